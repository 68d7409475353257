"""What a fitted model is to the rest of the package.

An estimator keeps a `Fitted` record of plain arrays. At some rows' covariates, that
record gives a `Fit`, from which every draw, refit, score and tail probability follows.
A `Fit` holds no scikit-learn object, so that workers start without that library.

W is the (n, p) covariates, which a model without any ignores, and Y the (d, n) rows.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ._distribution.frames import Frame, draw
from ._distribution.laws import RadialLaw, radial_law
from ._distribution.residuals import WhitenedRows
from ._solvers.marginal.samples import Shape
from ._solvers.regression.design import Specification
from ._solvers.regression.influence import EffectScores, Influence
from ._utils.arrays import Stacked, by_value
from ._utils.messages import remedies
from ._utils.parallel import one_thread
from ._utils.typing import Array, Streams

# The weight of a left-out row. It is too small to move the fit, but keeps a level that
# has no other rows estimable.
TRACE_WEIGHT = 1e-6


@dataclass(slots=True)
class Estimates(Stacked):
    """B sets of estimates. The log-likelihoods are means over the rows."""

    ok: Array
    objective: Array  # the log-likelihood less the penalties
    log_likelihood: Array
    df: Array
    parameters: Any  # an array or a record, which only their own `Fit` reads

    @classmethod
    def of_one(
        cls, objective: float, mean: float, df: float, parameters: Any
    ) -> "Estimates":
        objectives, means, dfs = np.array([[objective], [mean], [df]])
        return cls(np.ones(1, bool), objectives, means, dfs, parameters[None])

    def __len__(self) -> int:
        return len(self.ok)


_Fit = TypeVar("_Fit", bound="Fit")


class Fit(ABC):
    """A model with its settings, the covariates of n rows, and B sets of estimates.

    B is 1 for the fit to the data, and counts the replicates after `refit`.
    """

    n: int
    estimates: Estimates

    @property
    @abstractmethod
    def batch_size(self) -> int:
        """The number of replicates that are best fitted as one stack."""

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    @abstractmethod
    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: "Fit | None"
    ) -> Estimates:
        """Do the work of `refit`."""

    @abstractmethod
    def frames(self, at: Array | None = None) -> Frame:
        """Return (B, G) distributions. G counts rows of covariates, or components."""

    @abstractmethod
    def whiten(self, Y: Array) -> WhitenedRows:
        """Place (B, d, n) columns in their fitted distributions."""

    @abstractmethod
    def influence(self, Y: Array) -> Influence:
        """Return the large-sample errors of μ's coefficients, for (d, n) rows."""

    @abstractmethod
    def with_shape(self, shape: Shape) -> "Fit":
        """Return the model with more ties among its eigenvalues, ready for `refit`."""

    @abstractmethod
    def refit_from(self, Y: Array, nested: Estimates) -> Estimates:
        """Fit (B, d, n) columns, starting from a nested model's estimates."""

    @abstractmethod
    def chi2_obstacle(self) -> str | None:
        """Say why Wilks' theorem fails for tests within this model, if it does."""

    shape: Shape

    @property
    def covariates(self) -> "Covariates | None":
        return None

    def having(self: _Fit, estimates: Estimates) -> _Fit:
        """Return the same model with other estimates."""
        other = copy.copy(self)
        other.estimates = estimates
        vars(other).pop("distributions", None)
        return other

    def __getitem__(self: _Fit, index: Any) -> _Fit:
        return self.having(self.estimates[index])

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def ok(self) -> Array:
        return self.estimates.ok

    @property
    def law(self) -> RadialLaw:
        """That of the first estimates."""
        return radial_law(self.estimates.df[0])

    @cached_property
    def distributions(self) -> Frame:
        """The (G,) frames of the first estimates."""
        return self.frames()[0]

    def sample(self, streams: Streams, n: int | None = None) -> Array:
        """Draw (B, d, n) rows from the first estimates, a data set for each stream."""
        return draw(self.distributions, streams, n or self.n, self.law)

    def refit(
        self: _Fit,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        source: "Fit | None" = None,
    ) -> _Fit:
        """Fit (B, d, n) columns, or (1, d, n) under (B, n) weights, in the same way.

        `source` is the fit that Y was drawn from, if any.
        """
        return self.having(self.estimate(Y, streams, weights, source))

    def refit_to_data(
        self: _Fit, Y: Array, streams: Streams, weights: Array | None = None
    ) -> _Fit:
        """Fit the observed (d, n) rows, or say that it failed."""
        with one_thread():
            fit = self.refit(Y[None], streams, weights=weights)
        if not fit.ok[0]:
            raise ValueError(
                "The restricted model did not converge. "
                + remedies("add rows", max_iter="raise max_iter", alpha="raise alpha")
            )
        return fit

    def at_least(self: _Fit, nested: "Fit", Y: Array) -> _Fit:
        """Refit, from a nested model's estimates, those that ended below them."""
        low = np.flatnonzero(self.estimates.objective < nested.estimates.objective)
        if not low.size:
            return self
        estimates = self.estimates[np.arange(len(Y))]
        estimates[low] = self.refit_from(Y[low], nested.estimates[low])
        return self.having(estimates)

    def means(self, at: Array | None = None) -> Array:
        """Return the (B, d, G) μ."""
        return self.frames(at).mu.swapaxes(1, 2)

    def components(self, Y: Array) -> tuple[WhitenedRows, Array | None]:
        """Return `whiten`; or for a mixture the weighted rows of each component."""
        return self.whiten(Y), None

    def own_frames(self, Y: Array, at: Array | None) -> tuple[Frame, Array]:
        """Return the distributions of m rows, or one for all; and the (d, m) rows."""
        return self.frames(at)[0], Y

    def tail_probabilities(self, Y: Array, at: Array | None = None) -> Array:
        """Return the (B, G, m) chances of lying further out than (B, G, d, m) rows."""

        def under(df: float, index: Array) -> Array:
            frames = self[index].frames(at)
            return radial_law(df).tail_probability(frames.d, *frames.locate(Y[index]))

        return by_value(self.estimates.df, under)

    def completed(self, Y: Array, streams: Streams, drawn: bool = True) -> Array:
        """Return (B, d, n) columns whose censored cells are drawn from the fit.

        Y was `drawn` from a model, or else is the observed table.
        """
        return Y

    def for_fit_test(self: _Fit) -> _Fit:
        """Return the way in which a fit test treats data and replicates alike.

        It may leave out work that the test does not need.
        """
        return self


class FitWithCovariates(Fit):
    """A regression, whose covariates can be dropped and tested."""

    model: Specification

    @property
    @abstractmethod
    def covariates(self) -> "Covariates": ...

    @abstractmethod
    def restricted(self, model: Specification) -> "FitWithCovariates":
        """Return a model with fewer covariates, ready for `refit`."""

    @abstractmethod
    def scores(self, Y: Array, whitened: bool, with_shape: bool) -> EffectScores:
        """Return the (d, n) rows' scores, each for its own mean and shape."""

    def refit_for_scores(
        self: _Fit, Y: Array, streams: Streams, weights: Array | None = None
    ) -> _Fit:
        """Fit the observed (d, n) rows, under (1, n) weights, as `scores` needs."""
        with one_thread():
            return self.for_fit_test().refit(Y[None], streams, weights=weights)


class Covariates(NamedTuple):
    """A regression's covariates, and orthonormal bases of its two designs."""

    W: Array  # (n, p)
    mean_basis: Array  # (r, n) orthonormal rows that span μ's design
    shape_basis: Array

    def is_nested_in(self, other: "Covariates") -> bool:
        """Tell whether the other's designs span these."""
        pairs = zip(self[1:], other[1:], strict=True)
        return all(((a @ b.T) ** 2).sum() > len(a) - 1e-6 for a, b in pairs)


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

    @abstractmethod
    def distributions(self, W: Any) -> Frame:
        """Return a distribution for each row of W or component, or the only one."""

    def directions(self, W: Any) -> Array:
        """Return their mean directions, as columns."""
        return self.distributions(W).direction.T

    @abstractmethod
    def locate(self, W: Any, Y: Array) -> "Located":
        """Place each row in its own distribution."""

    def sorted_tails(self, W: Any, Y: Array) -> Array:
        """Return n ascending tail probabilities, which are uniform under the model."""
        return np.sort(self.locate(W, Y).rows.tails(self.law)[0])

    @abstractmethod
    def as_fit(self, W: Any, n: int) -> Fit:
        """Return the fit at the covariates of the n rows that it was made from."""

    @abstractmethod
    def having(self, estimates: Estimates, n: int) -> "Fitted":
        """Return this record with one set of a refit's estimates."""

    def coefficient_tables(self) -> dict[str, Array]:
        """Return the fitted quantities that no single distribution shows."""
        return {}


class Located(NamedTuple):
    """n rows in their own distributions. What all share has a last axis of length 1."""

    rows: WhitenedRows  # a batch of one
    directions: Array  # (d, n) the means
    traces: Array  # (n,) of V

    @property
    def t1(self) -> Array:
        return self.rows.t1(self.traces)[0]


class Unimodal(Fitted):
    """A record with one distribution a row."""

    @abstractmethod
    def frames(self, W: Any) -> Frame:
        """Return one distribution for each row of W, or a stack of the only one."""

    def distributions(self, W: Any) -> Frame:
        return self.frames(W)

    def locate(self, W: Any, Y: Array) -> Located:
        frames = self.frames(W)
        place = (
            WhitenedRows.in_frames(frames, Y[None])
            if frames.count == 1
            else WhitenedRows.each_in_own(frames[None], Y[None])
        )
        return Located(place, frames.direction.T, frames.trace)
