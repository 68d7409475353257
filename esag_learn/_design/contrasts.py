"""Contrasts of a linear model, and what the design says of their precision."""

from typing import NamedTuple

import numpy as np

from .._solvers.regression.design import make_design
from .._utils.arrays import Array, group_sums
from .._utils.linalg import unit_columns
from .clusters import Clusters, Hypothesis

# A relative size that is only rounding, allowing for covariates stored as float32.
_NEGLIGIBLE = 1e-6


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

    def slope_weights(self, units: Array) -> list[Array | None]:
        """Return `contrast_weights` for each coefficient, in its unit."""
        return [*map(self.contrast_weights, np.diag(1 / units))]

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
        lengths = (fitted**2).sum(axis=1)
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
        squares = (weights**2).sum(axis=0)[:, None] + 1e-300
        self._residuals = np.einsum("iok,ki->io", influence, weights) / squares

    def errors(self, multiples: Array) -> tuple[Array, float]:
        """Return what each group adds to the (outputs,) errors, and the df.

        The df are NaN if the rows do not determine the contrast.
        """
        sums = self.sums @ multiples
        x = self._linear.contrast_weights(multiples / self._units)
        if x is None:
            return sums, np.nan
        adjusted, df = self._cr2.of(x)
        corrections = (adjusted - x)[:, None] * self._residuals
        return sums + group_sums(corrections, self._groups), df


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
