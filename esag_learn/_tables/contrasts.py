"""Linear hypotheses and contrasts about rows that may come in groups."""

from typing import NamedTuple

import numpy as np

from .._solvers.regression.likelihood import make_design
from .._utils import arrays
from .._utils.arrays import Array, group_sums, unit_columns

# Groups of rows that are not independent, and linear hypotheses about such rows.
#
# Each group has a random intercept. With the ratio r of the variance between groups to
# that within them, subtracting θ = 1 - 1/√(1 + mr) times the mean of a group of m rows
# makes them uncorrelated: this is generalised least squares. The tests then resample
# whole groups, which is valid whether or not that correlation is right.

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
        return values - arrays.group_means(values, self.groups)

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
        means = arrays.group_means(values, self.groups)
        return values - theta[self.groups, None] * means

    def span_of(self, basis: Array) -> Array:
        """Return orthonormal rows that span (r, n) such rows, once decorrelated."""
        if not self.ratio:
            return basis
        columns = self.decorrelated(basis.T)
        axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        return axes[:, lengths > arrays.RESIDUAL_TOLERANCE].T

    def on_common_scale(self, values: Array, sizes: Array, least: float) -> Array:
        """Divide (n, m) values' variation in each group by its level of `sizes`.

        A part varies in proportion to how much of it a group has, so this weights the
        groups efficiently. Levels are relative, and `least` is added to them. A change
        that is in proportion to the level keeps its average.
        """
        if self.are_rows:
            return values
        levels = arrays.group_means(sizes, self.groups)
        means = arrays.group_means(values, self.groups)
        levels = levels / (levels.mean(axis=0) + 1e-300)
        weights = 1 / (levels + least)
        weights /= (weights * levels).mean(axis=0) + 1e-300
        return means + (values - means) * weights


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
        tested = arrays.orthogonal_directions(clusters.decorrelated(self.tested), null)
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


# Contrasts of a linear model, and what the design says of their precision.

# A relative size that is only rounding, allowing for covariates stored as float32.
_NEGLIGIBLE = 1e-6


class LeastSquares:
    """The span of some of the (n, p) covariates, and of an intercept."""

    def __init__(self, W: Array, columns: Array, intercept: bool = True) -> None:
        n = len(W)
        design = make_design(W, columns, np.full(n, 1 / n), intercept)[0]
        self._used, self._has_constant = np.append(0, 1 + columns), intercept
        self.basis = design.Z / np.sqrt(n)  # (r, n) orthonormal rows
        self._to_raw, self._from_raw = design.to_raw, design.from_raw[self._used]
        spreads = np.hypot.reduce(self._from_raw[1:, 1:], axis=1, initial=0)
        self._sizes = np.append(1, spreads)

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

    def slope_weights(self, units: Array) -> list[Array | None]:
        """Return `contrast_weights` for each coefficient, in its unit."""
        return [*map(self.contrast_weights, np.diag(1 / units))]

    def contrast_weights(self, contrast: Array) -> Array | None:
        """Return the n weights by which least squares gives a contrast of coefficients.

        The contrast has 1 + p entries. None means that the rows do not determine it.
        """
        image, from_raw = self._to_raw @ contrast, self._from_raw
        # Each slope is compared per standard deviation of its covariate.
        missed = np.abs(from_raw @ image - contrast[self._used])
        scale = np.abs(from_raw) @ np.abs(image) + self._sizes * np.linalg.norm(image)
        if not image.any() or (missed > _NEGLIGIBLE * scale).any():
            return None
        return image @ self.basis / np.sqrt(self.basis.shape[1])


class CR2:
    """Bell and McCaffrey's (2002) correction of a sandwich, on (r, n) orthonormal rows.

    It multiplies group g's residuals by (I - H_gg)^(-1/2), for the hat matrix H. That
    is as if the group's rows had other weights in a contrast.
    """

    def __init__(self, basis: Array, groups: Array) -> None:
        self._basis, self._groups = basis, groups
        self._adjusted = np.empty(basis.shape[::-1])
        sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
        for size in np.unique(sizes):
            members = order[np.cumsum(sizes)[sizes == size, None] - 1 - np.arange(size)]
            rows = basis.T[members]  # (groups, size, r)
            if size == 1:
                axes, lengths = np.ones((len(rows), 1, 1)), np.linalg.norm(rows, axis=2)
            else:
                axes, lengths, _ = np.linalg.svd(rows, full_matrices=False)
            free = 1 - lengths**2
            factors = np.maximum(free, _NEGLIGIBLE) ** -0.5 * (free > _NEGLIGIBLE)
            along = axes.swapaxes(1, 2) @ rows
            self._adjusted[members] = axes * factors[:, None] @ along

    def of(self, x: Array) -> tuple[Array, float]:
        """Return a contrast's adjusted (n,) weights, and Satterthwaite's df.

        The df are 0 if the contrast needs a group that is fitted exactly.
        """
        adjusted = self._adjusted @ (self._basis @ x)
        own = np.bincount(self._groups, adjusted**2)
        fitted = group_sums(adjusted[:, None] * self._basis.T, self._groups)
        lengths = arrays.dot(fitted.T, fitted.T)
        if (mean := (own - lengths).sum()) < 0.95 * (x @ x):
            return adjusted, 0.0
        squares = own @ own - 2 * own @ lengths + ((fitted.T @ fitted) ** 2).sum()
        return adjusted, float(mean**2 / max(squares, 1e-300))


class Sandwich:
    """The errors of contrasts, from the rows' (n, outputs, 1 + p) influence values.

    Coefficients are in the (1 + p,) `units`, which keep their squares in range.
    """

    def __init__(
        self, linear: LeastSquares, groups: Array, influence: Array, units: Array
    ) -> None:
        self._linear, self._groups, self._units = linear, groups, units
        self._cr2, n = CR2(linear.basis, groups), len(groups)
        sums = group_sums(influence.reshape(n, -1), groups)
        self.sums = sums.reshape(len(sums), *influence.shape[1:])
        # The residuals that would have this influence on least squares.
        each = linear.slope_weights(units)
        weights = np.array([np.zeros(n) if x is None else x for x in each])
        weights /= (weights**2).sum(axis=0) + 1e-300
        self._residuals = np.einsum("iok,ki->oi", influence, weights, order="C")

    def errors(self, multiples: Array) -> tuple[Array, float]:
        """Return what each group adds to the (outputs,) errors, and the df.

        The df are NaN if the rows do not determine the contrast.
        """
        sums = np.tensordot(self.sums, multiples * 1.0, 1)
        x = self._linear.contrast_weights(multiples / self._units)
        if x is None:
            return sums, np.nan
        adjusted, df = self._cr2.of(x)
        return sums + group_sums((self._residuals * (adjusted - x)).T, self._groups), df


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


# The compared rows carry a contrast if they hold this share of its squared weights.
_CARRIED = 0.9


class Contrast(NamedTuple):
    """One combination of a linear model's coefficients."""

    linear: LeastSquares
    weights: Array  # (n,) by which least squares gives it
    hypothesis: Hypothesis  # that it is 0

    @classmethod
    def of(
        cls,
        linear: LeastSquares,
        multiples: Array,
        clusters: Clusters,
        compared: Array | None,
    ) -> "Contrast | None":
        """Take 1 + p multiples. None means that the rows do not determine it."""
        x = linear.contrast_weights(multiples)
        if x is None:
            return None
        unit = x / np.linalg.norm(x)
        if compared is not None and (compared.all() or compared @ unit**2 < _CARRIED):
            compared = None
        hypothesis = Hypothesis(linear.without(x), unit[:, None], clusters, compared)
        return cls(linear, x, hypothesis)

    @property
    def column(self) -> Array:
        """The covariate whose slope it is, less what the others say of that."""
        return self.weights / (self.weights @ self.weights)

    def generalised(self, clusters: Clusters) -> "GeneralisedContrast":
        """Return its estimator by generalised least squares, under the clusters' r."""
        hypothesis = self.hypothesis.decorrelated(clusters)
        x, design = hypothesis.tested[:, 0], hypothesis.design
        weights = x / (x @ clusters.decorrelated(self.column[:, None]))
        adjusted, df = CR2(design, clusters.groups).of(weights)
        return GeneralisedContrast(hypothesis, weights, adjusted, df)


class GeneralisedContrast(NamedTuple):
    """A contrast of rows that have been decorrelated."""

    hypothesis: Hypothesis
    weights: Array  # (n,) that give its estimate
    adjusted: Array  # (n,) those under the CR2 correction
    df: float

    @property
    def row_weights(self) -> Array:
        """The (n,) weights that give its estimate from the rows as they are."""
        return self.hypothesis.clusters.decorrelated(self.weights[:, None])[:, 0]

    def variance(self, errors: Array) -> Array:
        """Return the CR2 sandwich, given (n, d) residuals of decorrelated rows."""
        sums = group_sums(self.adjusted[:, None] * errors, self.hypothesis.groups)
        return (sums**2).sum(axis=0)

    def error(self, values: Array) -> Array:
        """Return its standard error for (n, d) values, with NaN in missing cells."""
        decorrelated = self.hypothesis.clusters.decorrelated(values)
        squares = self.weights**2
        variance = self.variance(residuals(self.hypothesis.design, decorrelated))
        # The measured rows must then make up the whole of the weights.
        measured = squares @ ~np.isnan(values) + 1e-300
        return np.sqrt(variance) * squares.sum() / measured
