"""Contrasts of a linear model, and what the design says of their precision."""

from typing import NamedTuple

import numpy as np

from .._solvers.regression.design import make_design
from .._utils.arrays import group_sums
from .._utils.linalg import unit_columns
from .._utils.typing import Array
from .clusters import Clusters, Hypothesis

# A relative size that is only rounding, allowing for covariates stored as float32.
_NEGLIGIBLE = 1e-6


class CR2(NamedTuple):
    """Bell and McCaffrey's correction, cut down to one scale for each group.

    It is exact for single rows. The sphere models use it; `adjusted_contrasts` is
    whole.
    """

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
        return CR2(scales, _satterthwaite(self.basis, x * scales[groups], groups))


def _satterthwaite(basis: Array, adjusted: Array, groups: Array) -> float:
    """Return the degrees of freedom of a sandwich with these (n,) weights."""
    own = np.bincount(groups, adjusted**2)
    fitted = group_sums(adjusted[:, None] * basis.T, groups)
    lengths = (fitted**2).sum(axis=1)
    squares = own @ own - 2 * own @ lengths + ((fitted.T @ fitted) ** 2).sum()
    return float((own - lengths).sum() ** 2 / max(squares, 1e-300))


def adjusted_contrasts(basis: Array, x: Array, groups: Array) -> tuple[Array, float]:
    """Apply Bell and McCaffrey's (2002) CR2 correction to a contrast's (n,) weights.

    It multiplies group g's residuals by (I - H_gg)^(-1/2), for the hat matrix H. That
    is as if the group had a contrast of its own. Return those (G, r) contrasts of the
    orthonormal basis, and Satterthwaite's degrees of freedom. These are 0 if the
    contrast needs a group that is fitted exactly.
    """
    contrast = basis @ x
    sizes = np.bincount(groups)
    order = np.argsort(groups, kind="stable")
    adjusted, ends, lost = np.tile(contrast, (len(sizes), 1)), np.cumsum(sizes), 0.0
    for size in np.unique(sizes):
        own = np.flatnonzero(sizes == size)
        rows = basis.T[
            order[ends[own, None] - 1 - np.arange(size)]
        ]  # (groups, size, r)
        if size == 1:
            lengths = np.linalg.norm(rows, axis=2)
            axes = rows / np.maximum(lengths[..., None], 1e-300)
        else:
            _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
        along, free = axes @ contrast, 1 - lengths**2
        is_exact = free < _NEGLIGIBLE
        lost += (along[is_exact] ** 2).sum()
        factors = np.maximum(free, _NEGLIGIBLE) ** -0.5 * ~is_exact
        adjusted[own] += np.einsum("gk,gkr->gr", (factors - 1) * along, axes)
    if lost > 0.05 * contrast @ contrast:
        return adjusted, 0.0
    weights = (adjusted[groups] * basis.T).sum(axis=1)
    return adjusted, _satterthwaite(basis, weights, groups)


def fitted_errors(
    basis: Array, at: Array, errors: Array, groups: Array
) -> tuple[Array, Array]:
    """Return the CR2 errors of least squares at m points, and their degrees of freedom.

    `at` holds their (m, r) coordinates in the basis, and `errors` the (n,) residuals.
    """
    # The correction is linear in the contrast, so it is found once for each of r.
    each = (adjusted_contrasts(basis, x, groups)[0] for x in basis)
    weights = at @ np.array([(x[groups] * basis.T).sum(axis=1) for x in each])
    sums = group_sums((weights * errors).T, groups)
    dfs = [_satterthwaite(basis, x, groups) for x in weights]
    return np.linalg.norm(sums, axis=0), np.array(dfs)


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
        return cls(
            linear, x, Hypothesis(linear.without(x), unit[:, None], clusters, compared)
        )

    @property
    def column(self) -> Array:
        """The covariate whose slope it is, less what the others say of that."""
        return self.weights / (self.weights @ self.weights)

    def generalised(self, clusters: Clusters) -> "GeneralisedContrast":
        """Return its estimator by generalised least squares, under the clusters' r."""
        hypothesis = self.hypothesis.decorrelated(clusters)
        x, design = hypothesis.tested[:, 0], hypothesis.design
        weights = x / (x @ clusters.decorrelated(self.column[:, None]))
        adjusted, df = adjusted_contrasts(design, weights, clusters.groups)
        adjusted = (adjusted[clusters.groups] * design.T).sum(axis=1)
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
        return (
            np.sqrt(variance) * squares.sum() / (squares @ ~np.isnan(values) + 1e-300)
        )
