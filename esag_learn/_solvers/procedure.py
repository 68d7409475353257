"""What an estimator hands over, so that its fit can be repeated on other directions.

Procedures hold no scikit-learn objects, so that workers start without that library.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._distribution.frame import Frame
from .._distribution.whitened import WhitenedRows
from .._support.messages import remedies
from .._support.stacked import Stacked
from .._support.threads import one_thread
from .._support.typing import Array, Streams
from .marginal.shapes import Shape
from .regression.effect_scores import EffectScores
from .regression.influence import Influence
from .regression.model import Specification

# A row of this weight has no say, unless it is all that is left of its level.
TRACE_WEIGHT = 1e-6


@dataclass(slots=True)
class Fits(Stacked):
    """A batch of B fits. The log-likelihoods are means over the rows."""

    ok: Array
    objective: Array  # the log-likelihood less the penalties
    log_likelihood: Array
    df: Array
    parameters: Any  # an array or a record, which only the procedure reads

    @classmethod
    def of_one(
        cls, objective: float, mean: float, df: float, parameters: Any
    ) -> "Fits":
        objectives, means, dfs = np.array([[objective], [mean], [df]])
        return cls(np.ones(1, bool), objectives, means, dfs, parameters[None])

    def __len__(self) -> int:
        return len(self.ok)


class Procedure(Protocol):
    @property
    def n(self) -> int:
        """The number of rows."""

    @property
    def shape(self) -> Shape: ...

    @property
    def batch_size(self) -> int:
        """The number of replicates that are best fitted as one stack."""

    @property
    def n_parameters(self) -> int: ...

    @property
    def covariates(self) -> "Covariates | None": ...

    def refit(
        self,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        truth: Frame | None = None,
    ) -> Fits:
        """Fit (B, d, n) columns, or (1, d, n) under (B, n) weights.

        `truth` is the (G,) frames that Y was drawn from, if any.
        """

    def refit_from(self, Y: Array, restricted: Fits) -> Fits:
        """Fit (B, d, n) columns, starting from a nested model's fits."""

    def completed(
        self, fits: Fits, Y: Array, streams: Streams, drawn: bool = True
    ) -> Array:
        """Return (B, d, n) columns in which what a table hides is drawn from the fits.

        Y was `drawn` from a model, or else is the observed table.
        """

    def frames(self, fits: Fits, at: Array | None = None) -> Frame:
        """Return (B, G) distributions: G is 1, or counts the rows of covariates."""

    def means(self, fits: Fits, at: Array | None = None) -> Array:
        """Return the (B, d, G) μ."""

    def whiten(self, fits: Fits, Y: Array) -> WhitenedRows:
        """Place (B, d, n) columns in their fitted distributions."""

    def influence(self, fit: Fits, Y: Array) -> Influence:
        """Return the large-sample errors of μ's coefficients, for one fit to (d, n)."""

    def for_fit_test(self) -> "Procedure":
        """Return a quicker way, if any, to fit the data and replicates alike."""

    def with_shape(self, shape: Shape) -> "Procedure":
        """Return the same model with more ties among its eigenvalues."""

    def chi2_obstacle(self) -> str | None:
        """Say why Wilks' theorem fails for tests within this model, if it does."""


@runtime_checkable
class WithCovariates(Procedure, Protocol):
    """A regression's procedure, whose covariates can be dropped and tested."""

    @property
    def model(self) -> Specification: ...

    @property
    def covariates(self) -> "Covariates": ...

    def restricted(self, model: Specification) -> "WithCovariates": ...

    def fit_for_scores(self, Y: Array, streams: Streams) -> Fits:
        """Fit (d, n) directions as well as `effect_scores` needs."""

    def effect_scores(
        self, fit: Fits, Y: Array, whitened: bool, with_shape: bool
    ) -> EffectScores:
        """Take a batch of one fit, and its (d, n) directions."""


class Covariates(NamedTuple):
    W: Array  # (n, p)
    mean_basis: Array  # (r, n) orthonormal rows that span μ's design
    shape_basis: Array

    def is_nested_in(self, other: "Covariates") -> bool:
        """Tell whether the other's designs span these."""
        pairs = zip(self[1:], other[1:], strict=True)
        return all(((a @ b.T) ** 2).sum() > len(a) - 1e-6 for a, b in pairs)


def refit_above(procedure: Procedure, Y: Array, fits: Fits, restricted: Fits) -> Fits:
    """Return the fits, with those that ended below a nested model's done again."""
    low = np.flatnonzero(fits.objective < restricted.objective)
    if low.size:
        fits = fits[np.arange(len(Y))]
        fits[low] = procedure.refit_from(Y[low], restricted[low])
    return fits


def fit_restricted(null: Procedure, Y: Array, streams: Streams) -> Fits:
    with one_thread():
        low = null.refit(Y[None], streams)
    if not low.ok[0]:
        raise ValueError(
            "The restricted model did not converge. "
            + remedies("add rows", max_iter="raise max_iter", alpha="raise alpha")
        )
    return low
