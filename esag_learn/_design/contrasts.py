"""Linear hypotheses and contrasts, and what the design says of their precision."""

from typing import NamedTuple

import numpy as np

from .._solvers.regression.design import make_design
from .._utils.arrays import group_means, group_sums
from .._utils.linalg import unit_columns
from .._utils.typing import Array

# A relative size that is only rounding, allowing for covariates stored as float32.
_NEGLIGIBLE = 1e-6


class CR2(NamedTuple):
    """Bell and McCaffrey's correction of a clustered sandwich: a scale a group."""

    scales: Array  # (G,) undo the shrinking of each group's residuals by the fit
    df: float  # Satterthwaite's; 0 if the contrast needs a group that is fitted exactly


class LeastSquares:
    """The span of some of the (n, p) covariates, and of an intercept."""

    def __init__(self, W: Array, columns: Array, intercept: bool = True) -> None:
        n = len(W)
        self._design = make_design(W, columns, np.full(n, 1 / n), intercept)[0]
        self._used, self._has_constant = np.append(0, 1 + columns), intercept
        self.basis = self._design.Z / np.sqrt(n)  # (r, n) orthonormal rows

    @property
    def leverage(self) -> Array:
        return (self.basis**2).sum(axis=0)

    def residuals(self, values: Array) -> Array:
        return residuals(self.basis, values)

    def determines(self, known: Array) -> Array:
        """Tell whether each row's fitted value follows from a mask of the rows."""
        lengths, axes = np.linalg.eigh(self.basis[:, known] @ self.basis[:, known].T)
        return ((axes[:, lengths < 1e-10].T @ self.basis) ** 2).sum(axis=0) < 1e-10

    def without(self, x: Array) -> Array:
        """Return the null design of a contrast's weights, the constant first."""
        kept, rest = np.split(self.basis, [int(self._has_constant)])
        turn = np.linalg.qr(rest @ x[:, None], mode="complete")[0]
        return np.vstack([kept, turn[:, 1:].T @ rest])

    def available_weights(self, x: Array, missing: Array) -> Array:
        """Return a contrast's (n, d) weights on the rows where each output is measured.

        They are NaN where those rows do not determine it, and (n, 1) if none is
        missing.
        """
        if not missing.any():
            return x[:, None]
        weights, wanted = np.tile(x[:, None], missing.shape[1]), self.basis @ x
        for j in np.flatnonzero(missing.any(axis=0)):
            own = self.basis * ~missing[:, j]
            weights[:, j] = _solved(own @ own.T, wanted) @ own
            if np.linalg.norm(own @ weights[:, j] - wanted) > 1e-4 * np.linalg.norm(x):
                weights[:, j] = np.nan
        return weights

    def contrast_weights(self, contrast: Array) -> Array | None:
        """Return the n weights by which least squares gives a contrast of coefficients.

        The contrast has 1 + p entries. None means that the rows do not determine it.
        """
        to_raw, from_raw = self._design.to_raw, self._design.from_raw[self._used]
        image, wanted = to_raw @ contrast, contrast[self._used]
        # Each slope is compared per standard deviation of its covariate.
        sizes = np.append(1, np.hypot.reduce(from_raw[1:, 1:], axis=1, initial=0))
        missed = np.abs(from_raw @ image - wanted)
        scale = np.abs(from_raw) @ np.abs(image) + sizes * np.linalg.norm(image)
        if not image.any() or (missed > _NEGLIGIBLE * scale).any():
            return None
        return image @ self.basis / np.sqrt(self.basis.shape[1])

    def cr2(self, x: Array, groups: Array) -> CR2:
        own = np.bincount(groups, x * x)
        fitted = group_sums(x[:, None] * self.basis.T, groups)
        left = own - (fitted**2).sum(axis=1)
        matters = own > _NEGLIGIBLE * own.sum()
        is_exact = left < _NEGLIGIBLE * own
        scales = np.sqrt(
            np.where(is_exact | ~matters, 1, own / np.maximum(left, 1e-300))
        )
        if own[is_exact].sum() > 0.05 * own.sum():
            return CR2(scales, 0.0)
        own, fitted = own * scales**2, fitted * scales[:, None]
        lengths = (fitted**2).sum(axis=1)
        squares = own @ own - 2 * own @ lengths + ((fitted.T @ fitted) ** 2).sum()
        return CR2(scales, float((own - lengths).sum() ** 2 / squares))


def _solved(gram: Array, right: Array) -> Array:
    return np.linalg.solve(gram + 1e-10 * np.eye(len(gram)), right)


def residuals(basis: Array, values: Array) -> Array:
    """Return the residuals of (n, d) values on orthonormal rows, with 0 for a NaN."""
    missing = np.isnan(values)
    known = np.where(missing, 0, values) if missing.any() else values
    coefficients = basis @ known
    for j in np.flatnonzero(missing.any(axis=0)):
        own = basis[:, ~missing[:, j]]
        coefficients[:, j] = _solved(own @ own.T, coefficients[:, j])
    return (known - basis.T @ coefficients) * ~missing


def absorbs(basis: Array, groups: Array) -> bool:
    """Tell whether a design gives every group a mean of its own."""
    sums, sizes = group_sums(basis.T, groups), np.bincount(groups)
    return bool(((sums**2).sum(axis=1) > (1 - _NEGLIGIBLE) * sizes).all())


def null_directions(basis: Array, Y: Array) -> Array:
    """Return the (d, n) directions of the least-squares fit to unit columns."""
    return unit_columns(Y @ basis.T @ basis + 1e-12 * np.cos(np.c_[: len(Y)]))


# A contrast with less of its information within clusters is made between them.
LEAST_WITHIN = 0.1
# Likewise, for what is left of a covariate after its clusters' means are removed.
_ROUNDING = 1e-9


class Clusters(NamedTuple):
    """The groups of rows that are not independent, and how covariates vary in them."""

    groups: Array
    within_covariates: Array | None = None  # (n, p) less their groups' means
    visits: Array | None = None  # (G, m) rows, if all groups have the same schedule

    @classmethod
    def of(cls, groups: Array, W: Array, variables: list[Array]) -> "Clusters":
        within = W - group_means(W, groups)
        within *= np.abs(within).max(axis=0) > _ROUNDING * np.abs(W).max(axis=0)
        first = np.unique(groups, return_index=True)[1][groups]
        varying, sizes = (
            [x for x in variables if (x != x[first]).any()],
            np.bincount(groups),
        )
        visits = None
        if varying and not np.ptp(sizes):
            visits = np.lexsort([*varying, groups]).reshape(len(sizes), -1)
            visits = (
                None
                if any(np.ptp(x[visits], axis=0).any() for x in varying)
                else visits
            )
        return cls(groups, within if within.any() else None, visits)


class Hypothesis(NamedTuple):
    """The hypothesis that some columns add nothing to a null design."""

    null: Array  # (r, n) orthonormal rows
    tested: Array  # (n, t) orthonormal, and orthogonal to those
    layout: Clusters
    is_within_clusters: bool = False  # then each group also has a mean of its own

    @property
    def groups(self) -> Array:
        return self.layout.groups

    @property
    def within(self) -> Array | None:
        return self.groups if self.is_within_clusters else None

    @property
    def design(self) -> Array:
        """The (r + t, n) orthonormal rows of the alternative."""
        return np.vstack([self.null, self.tested.T])

    @property
    def effective_clusters(self) -> float:
        """The effective number of clusters that inform each tested column."""
        leverage = np.bincount(self.groups, (self.tested**2).sum(axis=1))
        return float(leverage.sum() / (leverage @ leverage))

    @property
    def spare(self) -> int:
        """The degrees of freedom of the residuals."""
        n, t = self.tested.shape
        return max(
            n - t - len(self.null) - self.is_within_clusters * int(self.groups.max()), 1
        )

    @property
    def is_paired(self) -> bool:
        """Tell whether one column is symmetric about 0 in each group."""
        x = self.tested[:, 0]
        if (
            not self.is_within_clusters
            or self.tested.shape[1] > 1
            or self.moves_whole_groups
        ):
            return False
        skews = np.bincount(self.groups, x**3)
        return bool(np.abs(skews).sum() < 0.05 * (np.abs(x) ** 3).sum())

    @property
    def moves_whole_groups(self) -> bool:
        """Tell whether the columns set some groups' schedules against others'."""
        visits = self.layout.visits
        if visits is None:
            return False
        shared = len(visits) * (self.tested[visits].mean(axis=0) ** 2).sum()
        return bool(shared < self.tested.shape[1] / 2)

    def centred(self, values: Array) -> Array:
        return (
            values - group_means(values, self.groups)
            if self.is_within_clusters
            else values
        )


class Contrast(NamedTuple):
    """One combination of a linear model's coefficients."""

    linear: LeastSquares
    weights: Array  # (n,) by which least squares gives it
    layout: Clusters
    cr2: CR2
    is_within_clusters: bool = False

    @classmethod
    def of(
        cls,
        linear: LeastSquares,
        within: LeastSquares | None,
        multiples: Array,
        layout: Clusters,
    ) -> "Contrast | None":
        """Take 1 + p multiples. None means that the rows do not determine it."""
        x = linear.contrast_weights(multiples)
        if x is None:
            return None
        own = within.contrast_weights(multiples) if within else None
        if within and own is not None and x @ x >= LEAST_WITHIN * (own @ own):
            return cls(within, own, layout, within.cr2(own, layout.groups), True)
        return cls(linear, x, layout, linear.cr2(x, layout.groups))

    @property
    def unit(self) -> Array:
        return self.weights / np.linalg.norm(self.weights)

    @property
    def column(self) -> Array:
        """The covariate whose slope it is, less what the others say of that."""
        return self.weights / (self.weights @ self.weights)

    @property
    def hypothesis(self) -> Hypothesis:
        null = self.linear.without(self.weights)
        return Hypothesis(
            null, self.unit[:, None], self.layout, self.is_within_clusters
        )

    def variance(self, errors: Array) -> Array:
        """Return the CR2 sandwich of what each row adds to (n, d) estimates."""
        return self.cr2.scales**2 @ group_sums(errors, self.layout.groups) ** 2
