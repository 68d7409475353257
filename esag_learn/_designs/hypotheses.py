"""What a test asks of the covariates: a whole term, or one contrast."""

from typing import NamedTuple

import numpy as np

from .._input.groups import group_means, group_sums
from .._support.typing import Array
from .least_squares import CR2, LeastSquares

# What has less of its variation inside the groups is compared between them.
LEAST_WITHIN = 0.1
_ROUNDING = 1e-9


class Clusters(NamedTuple):
    """How the rows lie in their groups."""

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
    """Some columns add nothing to a null design."""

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
        """The effective number of groups behind each tested column."""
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
