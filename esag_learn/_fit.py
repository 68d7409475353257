"""What a fitted model is to the rest of the package.

A `Fitted` record is all that an estimator keeps. A `Procedure` repeats that fit on
other directions, for the bootstrap and for cross-validation. Procedures hold no
scikit-learn objects, so that workers start without that library.

W is the (n, p) covariates, which a model without any ignores, and Y the (d, n) rows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ._distribution.frames import Frame
from ._distribution.laws import RadialLaw, radial_law
from ._distribution.residuals import WhitenedRows
from ._solvers.marginal.samples import Shape
from ._solvers.regression.design import Specification
from ._solvers.regression.influence import EffectScores, Influence
from ._utils.arrays import Stacked
from ._utils.messages import remedies
from ._utils.parallel import one_thread
from ._utils.typing import Array, Streams

# The weight of a left-out row. It is too small to move the fit, but keeps a level that
# has no other rows estimable.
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
    """A model with its settings and covariates, ready to be fitted to other rows."""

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
        population: Frame | None = None,
    ) -> Fits:
        """Fit (B, d, n) columns, or (1, d, n) under (B, n) weights.

        `truth` is the (G,) frames that Y was drawn from, if any.
        """

    def refit_from(self, Y: Array, restricted: Fits) -> Fits:
        """Fit (B, d, n) columns, starting from a nested model's fits."""

    def completed(
        self, fits: Fits, Y: Array, streams: Streams, drawn: bool = True
    ) -> Array:
        """Return (B, d, n) columns whose censored cells are drawn from the fits.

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
        """Return the procedure by which a fit test treats data and replicates alike.

        It may leave out work that the test does not need.
        """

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

    def fit_for_scores(
        self, Y: Array, streams: Streams, weights: Array | None = None
    ) -> Fits:
        """Fit (d, n) directions, under (1, n) weights, as `effect_scores` needs."""

    def effect_scores(
        self, fit: Fits, Y: Array, whitened: bool, with_shape: bool
    ) -> EffectScores:
        """Take a batch of one fit, and its (d, n) directions."""


class Covariates(NamedTuple):
    """A regression's covariates, and orthonormal bases of its two designs."""

    W: Array  # (n, p)
    mean_basis: Array  # (r, n) orthonormal rows that span μ's design
    shape_basis: Array

    def is_nested_in(self, other: "Covariates") -> bool:
        """Tell whether the other's designs span these."""
        pairs = zip(self[1:], other[1:], strict=True)
        return all(((a @ b.T) ** 2).sum() > len(a) - 1e-6 for a, b in pairs)


def refit_above(procedure: Procedure, Y: Array, fits: Fits, restricted: Fits) -> Fits:
    """Refit, from the nested model's estimates, the fits that ended below them."""
    low = np.flatnonzero(fits.objective < restricted.objective)
    if low.size:
        fits = fits[np.arange(len(Y))]
        fits[low] = procedure.refit_from(Y[low], restricted[low])
    return fits


def fit_restricted(
    null: Procedure, Y: Array, streams: Streams, weights: Array | None = None
) -> Fits:
    """Fit a null model to the observed (d, n) rows, or say that it failed."""
    with one_thread():
        low = null.refit(Y[None], streams, weights=weights)
    if not low.ok[0]:
        raise ValueError(
            "The restricted model did not converge. "
            + remedies("add rows", max_iter="raise max_iter", alpha="raise alpha")
        )
    return low


# Past this d, quantities that are d × d are left out of reports and displays.
MOST_REPORTED_IN_FULL = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(ABC):
    """The record of a fit: plain arrays and numbers, which are never changed."""

    df: float
    df_was_chosen: bool = False
    is_weighted: bool = False

    @property
    def law(self) -> RadialLaw:
        return radial_law(self.df)

    @abstractmethod
    def log_densities(self, W: Any, Y: Array) -> Array:
        """Return the (n,) values on the sphere."""


class Refittable(Fitted):
    """A fit with one distribution a row, which can be repeated on other rows."""

    @abstractmethod
    def frames(self, W: Any) -> Frame:
        """Return one distribution for each row of W, or a stack of the only one."""

    def directions(self, W: Any) -> Array:
        """Return the (d, n) mean directions, or the (d, 1) only one."""
        return self.frames(W).direction.T

    def traces(self, W: Any) -> Array:
        """Return the (n,) traces of V, or the (1,) only one."""
        return self.frames(W).trace

    @abstractmethod
    def whiten(self, W: Any, Y: Array) -> WhitenedRows:
        """Place the rows in their distributions, as a batch of one."""

    @abstractmethod
    def procedure(self, W: Any, n: int) -> Procedure:
        """Return the way to repeat this fit on n other rows."""

    @abstractmethod
    def as_batch(self, n: int) -> Fits:
        """Return this fit to n rows, as the procedure's batch of one."""

    @abstractmethod
    def with_fit(self, fit: Fits, n: int) -> "Refittable":
        """Return this record with the estimates of one of the procedure's fits."""

    def coefficient_tables(self) -> dict[str, Array]:
        """Return the fitted quantities that no single distribution shows."""
        return {}
