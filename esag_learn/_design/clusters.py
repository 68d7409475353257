"""Groups of rows that are not independent, and linear hypotheses about such rows.

Each group has a random intercept. With the ratio r of the variance
between groups to that within them, subtracting θ = 1 - 1/√(1 + mr) times the mean of a
group of m rows makes them uncorrelated: this is generalised least squares. The tests
then resample whole groups, which is valid whether or not that correlation is right.
"""

import math
from typing import NamedTuple

import numpy as np

from .._utils.arrays import Array, group_means, group_sums
from .._utils.linalg import RESIDUAL_TOLERANCE, orthogonal_directions

# Past this ratio, what is left of a group's mean would drown in rounding.
_MOST_RATIO = 1e6


class Clusters(NamedTuple):
    """Each row's group. Without groups, each row is its own."""

    groups: Array  # (n,) numbered from 0

    visits: Array | None = None  # (G, m) rows, if all groups have the same schedule
    ratio: float = 0.0  # r; infinity gives each group a free mean

    @classmethod
    def with_schedule(cls, groups: Array, variables: list[Array]) -> "Clusters":
        """`variables` hold the (n,) values of the design, which make the schedule."""
        first = np.unique(groups, return_index=True)[1][groups]
        sizes = np.bincount(groups)
        varying = [x for x in variables if (x != x[first]).any()]
        if not varying or np.ptp(sizes):
            return cls(groups)
        visits = np.lexsort([*varying, groups]).reshape(len(sizes), -1)
        is_shared = not any(np.ptp(x[visits], axis=0).any() for x in varying)
        return cls(groups, visits if is_shared else None)

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def are_rows(self) -> bool:
        return self.n_groups == len(self.groups)

    def within(self, values: Array) -> Array:
        """Return (n, m) values less their groups' means."""
        return values - group_means(values, self.groups)

    def fitted_to(self, residuals: Array) -> "Clusters":
        """Estimate r by the moments of a one-way analysis of (n, m) residuals.

        It is pooled over the columns, each of which counts alike.
        """
        if self.are_rows or self.n_groups < 2 or self.ratio:
            return self
        (n, _), G, sizes = residuals.shape, self.n_groups, np.bincount(self.groups)
        values = np.nan_to_num(residuals)
        values = values / (np.linalg.norm(values, axis=0) + 1e-300)
        between = ((group_sums(values, self.groups) ** 2).sum(axis=1) / sizes).sum()
        within = max((values**2).sum() - between, 1e-12)
        usual_size = (n - sizes @ sizes / n) / (G - 1)
        ratio = (between / (G - 1) / (within / (n - G)) - 1) / usual_size
        return self._replace(ratio=float(np.clip(ratio, 0, _MOST_RATIO)))

    def row_weights(self, residuals: Array) -> Array | None:
        """Return the (1, n) weights 1/(1 + mr) of a mean, scaled to average 1.

        None means that they are even. `residuals` are as in `fitted_to`.
        """
        sizes = np.bincount(self.groups)[self.groups]
        weights = 1 / (1 + sizes * self.fitted_to(residuals).ratio)
        return weights[None] / weights.mean() if np.ptp(weights) else None

    def decorrelated(self, values: Array) -> Array:
        """Subtract θ times each group's mean from (n, m) values. NaN stays NaN."""
        if not self.ratio:
            return values
        theta = 1 - (1 + np.bincount(self.groups) * self.ratio) ** -0.5
        return values - theta[self.groups, None] * group_means(values, self.groups)

    def span_of(self, basis: Array) -> Array:
        """Return orthonormal rows that span (r, n) such rows, once decorrelated."""
        if not self.ratio:
            return basis
        columns = self.decorrelated(basis.T)
        axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        return axes[:, lengths > RESIDUAL_TOLERANCE].T

    def on_common_scale(self, values: Array, sizes: Array, least: float) -> Array:
        """Divide (n, m) values' variation in each group by its level of `sizes`.

        A part varies in proportion to how much of it a group has, so this weights the
        groups efficiently. Levels are relative, and `least` is added to them. A change
        that is in proportion to the level keeps its average.
        """
        if self.are_rows:
            return values
        levels = group_means(sizes, self.groups)
        means = group_means(values, self.groups)
        levels = levels / (levels.mean(axis=0) + 1e-300)
        weights = 1 / (levels + least)
        weights /= (weights * levels).mean(axis=0) + 1e-300
        return means + (values - means) * weights

    def draw_normals(self, rng: np.random.Generator, width: int) -> Array:
        """Return (n, width) standard normals, correlated in groups as r says."""
        own = rng.standard_normal((len(self.groups), width))
        if not self.ratio:
            return own
        shared = rng.standard_normal((self.n_groups, width))[self.groups]
        return (own + math.sqrt(self.ratio) * shared) / math.sqrt(1 + self.ratio)


FLIPS, PERMUTATIONS, ROTATIONS = "sign flips", "permutations", "rotations"
# Below this many groups that are compared inside, flips lose power: at six pairs they
# have 0.43, where Student's test has 0.59.
_FEW_PAIRS = 20
# Columns with all but this share of their variance inside groups, or between them, are
# taken to lie wholly there.
_TRACE = 0.1


class Hypothesis(NamedTuple):
    """The hypothesis that some columns add nothing to a null design."""

    null: Array  # (r, n) orthonormal rows
    tested: Array  # (n, t) orthonormal, and orthogonal to those
    clusters: Clusters
    compared: Array | None = None  # the rows that carry the columns, if not all do
    plain: Array | None = None  # the columns as they were, if they are decorrelated

    def decorrelated(self, clusters: Clusters) -> "Hypothesis":
        """Return it for rows that these clusters have decorrelated."""
        if not clusters.ratio:
            return self
        null = clusters.span_of(self.null)
        tested = orthogonal_directions(clusters.decorrelated(self.tested), null)
        return Hypothesis(null, tested, clusters, self.compared, self.tested)

    @property
    def groups(self) -> Array:
        return self.clusters.groups

    @property
    def design(self) -> Array:
        """The (r + t, n) orthonormal rows of the alternative."""
        return np.vstack([self.null, self.tested.T])

    @property
    def columns(self) -> Array:
        """The tested columns, as the design alone gives them."""
        return self.tested if self.plain is None else self.plain

    @property
    def effective_clusters(self) -> float:
        """The effective number of clusters that inform the tested columns.

        A random intercept lets a large group count for little more than a small one.
        """
        leverage = np.bincount(self.groups, (self.columns**2).sum(axis=1))
        per_row = leverage / np.bincount(self.groups)
        counts = [x.sum() ** 2 / (x @ x) for x in (leverage, per_row)]
        return float(max(counts))

    @property
    def shares_within(self) -> Array:
        """The share of variance inside groups, along each of t directions."""
        within = self.clusters.within(self.columns)
        return np.linalg.eigvalsh(within.T @ within)

    @property
    def is_within_groups(self) -> bool:
        return bool(self.shares_within.min() > 1 - _TRACE)

    @property
    def sets_schedules_apart(self) -> bool:
        """Tell whether the columns set some groups' schedules against others'."""
        visits, x = self.clusters.visits, self.columns
        if visits is None:
            return False
        return bool(len(visits) * (x[visits].mean(axis=0) ** 2).sum() < x.shape[1] / 2)

    def scheme(self, fewest: float) -> str:
        """Say how the columns are resampled. The design alone decides.

        Flips need `fewest` effective clusters for each column. With fewer, whole rows,
        groups or schedules are permuted, if they can be. Visits never are.
        """
        count, within = self.effective_clusters, self.shares_within
        if self.is_within_groups and not self.sets_schedules_apart:
            return ROTATIONS if count < _FEW_PAIRS else FLIPS
        can_permute = self.sets_schedules_apart or within.max() < _TRACE
        return PERMUTATIONS if can_permute and count < fewest * len(within) else FLIPS
