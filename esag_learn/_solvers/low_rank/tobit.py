"""A Tobit regression for each part, and the log fold changes that follow from it.

This is the factor model with no factors, and with rows of known scale. Its generalised
residual e = -g has mean 0 at any depth or limit, and is 0 in a missing cell. So a test
of it sees no imputed value.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.arrays import Array
from .em import POOL, LatentMoments, first_parts, maximum, quadratic
from .likelihood import FactorParameters, Posterior, PoweredTable, RowLikelihood

# It is near the logarithm, but keeps a limit far below a part's usual share from
# dominating a test.
POWER = 0.2
# At that power the law has mass below 0, which no fold can lift above a limit: a rare
# part's fiftyfold rise is then misjudged twofold. So sizes are found nearer the
# logarithm.
POWER_FOR_SIZES = 0.05
# On standardised columns. It keeps b finite where a level lacks the part.
_RIDGE = 1.0
_MOST_STEPS, _TOL = 12, 0.01  # of the mean square step in r


class TobitRegressions(NamedTuple):
    """The fitted regressions of all the parts on one design."""

    rows: RowLikelihood

    @classmethod
    def of(cls, cells: PoweredTable) -> "TobitRegressions":
        """Fit a constant. Every part must be observed somewhere."""
        ones = np.ones((len(cells.logs), 1))
        start = first_parts(cells, ones[:, 0], 1)
        return cls(RowLikelihood(cells, ones, start, np.inf)).fit()

    def on(self, basis: Array) -> "TobitRegressions":
        """Refit to (r, n) orthonormal rows, of which the first is constant."""
        old, Z = self.rows, basis.T * np.sqrt(basis.shape[1])
        moved = old.parts.coefficients @ (old.Z.T @ Z) / len(Z)
        parts = FactorParameters(old.parts.precisions, moved, old.parts.loadings)
        return TobitRegressions(old._replace(Z=Z, parts=parts)).fit()

    def divided(self, logs: Array) -> "TobitRegressions":
        """Refit to amounts and limits that are divided by these (n, d) exponentials."""
        cells = self.rows.cells.times(-logs)
        return TobitRegressions(self.rows._replace(cells=cells)).fit()

    def fit(self) -> "TobitRegressions":
        rows, n = self.rows, len(self.rows.Z)
        known = Posterior(np.ones((n, 2)), np.zeros((n, 2, 2)))
        moments = LatentMoments.of(known, rows.Z, np.ones(n))
        products = moments.all_products()
        for _ in range(_MOST_STEPS):
            old = rows.parts
            new = _step(rows, moments, products)
            rows, growth = rows._replace(parts=new), new.precisions / old.precisions
            steps = new.coefficients / growth[:, None] - old.coefficients
            if ((steps**2).sum(axis=1) + np.log(growth) ** 2).mean() < _TOL:
                break
        return TobitRegressions(rows)

    def residuals(self) -> tuple[Array, Array]:
        """Return the (n, d) residuals e, and their slopes κ in the log amount."""
        rows, errors, slopes = self.rows, [], []
        for block in rows.cells.blocks:
            r, scaled, _ = rows.residuals(block, np.ones((len(rows.Z), 2)))
            g, c = block.slopes(r)
            errors.append(-g)
            slopes.append(rows.cells.power * c * scaled)
        return np.hstack(errors), np.hstack(slopes)


def _step(
    rows: RowLikelihood, moments: LatentMoments, products: Array | None
) -> FactorParameters:
    """Take the factor model's M-step, without the posterior variances."""
    old, r = rows.parts, rows.Z.shape[1]
    ridges, usual = _RIDGE * (np.arange(r) > 0), np.exp(np.log(old.precisions).mean())
    found = []
    for block in rows.cells.blocks:
        count, force, H, c = quadratic(rows, block, moments, products)
        diagonal = H.reshape(len(H), -1)[:, :: r + 2]
        diagonal += np.append(POOL / usual**2, ridges)
        used = (1 - ridges / diagonal[:, 1:]).sum(axis=1)
        count = count * np.maximum(1 - used / c.sum(axis=0), 0) + POOL
        found.append(maximum(count, force, H, partial(np.linalg.solve, H[:, 1:, 1:])))
    values = np.vstack(found)
    return FactorParameters(values[:, 0], values[:, 1:], old.loadings)


_BANDWIDTH = 1.3  # in standard errors
# Mean-shift steps towards the mode of the parts' folds, among so many parts.
_MODE_STEPS, _PARTS_FOR_MODE = 6, 150
# Safeguards of the secant method: its steps, their length, and their extrapolation.
_MOST_SECANT_STEPS, _LONGEST_STEP, _MOST_STRETCH = 4, 4.0, 3.0
# The residuals are linear over a change in the logs that is no larger.
_SMALL = 0.2
_PRIOR_LOG = 6.0  # the standard deviation of a log fold over the whole range of x
# A row's noise is shrunk to the average as by so many parts, and has this floor.
_PRIOR_PARTS, _LEAST_NOISE = 10, 0.3
# Under generalised least squares, the terms of a rare part's information can cancel.
_LEAST_INFORMATION = 0.1


def noise_weights(errors: Array) -> Array:
    """Return (n, d) weights, lower in rows whose other parts are noisy."""
    squares = errors**2 / ((errors**2).mean(axis=0) + 1e-300)
    others = squares.sum(axis=1, keepdims=True) - squares + _PRIOR_PARTS
    return (others / (squares.shape[1] + _PRIOR_PARTS) + _LEAST_NOISE) ** -0.5


class TobitNullFit(NamedTuple):
    """The null fit, after some fold changes along x are divided out of the amounts."""

    each: TobitRegressions
    x: Array  # (n,) what the null design leaves of the tested column
    weights: Array  # (n,) that give its slope: x/(x·x), unless rows are correlated
    errors: Array  # (n, d) e
    slopes: Array  # κ
    pending: float = 0.0  # a small log fold that is out of e, but not the amounts

    @classmethod
    def of(cls, each: TobitRegressions, x: Array, weights: Array) -> "TobitNullFit":
        return cls(each, x, weights, *each.residuals())

    @property
    def information(self) -> Array:
        """How fast each part's weighted residuals fall as its log fold rises."""
        products = self.weights * self.x
        least = _LEAST_INFORMATION * np.abs(products) @ self.slopes
        return np.maximum(products @ self.slopes, least + 1e-300)

    @property
    def step(self) -> Array:
        """The log folds that are left, to first order."""
        return self.weights @ self.errors / self.information

    @property
    def working_residuals(self) -> Array:
        """The (n, d) residuals after that step, on the scale of the log folds."""
        left = self.errors - np.outer(self.x, self.step) * self.slopes
        return left / self.information

    def less(self, logs: Array) -> "TobitNullFit":
        """Divide these further log folds out of the amounts, and refit."""
        divided = self.each.divided(np.outer(self.x, logs + self.pending))
        return self.of(divided, self.x, self.weights)

    def on_table(self, cells: PoweredTable, log_fold: float) -> "TobitNullFit":
        """Apply this fit to another rarefaction, with a log fold divided out of it."""
        rows = self.each.rows._replace(cells=cells.times(-log_fold * self.x[:, None]))
        return self.of(TobitRegressions(rows), self.x, self.weights)

    def beside_mode(self, is_used: Array) -> tuple[float, "TobitNullFit"]:
        """Return the modal log fold of the parts, and the fit with it divided out."""
        total, fit, used = 0.0, self, surest(self.slopes, is_used)
        for _ in range(_MOST_SECANT_STEPS):
            errors = np.sqrt(fit.weights**2 @ fit.working_residuals**2)
            shift = float(mode_of(fit.step[used], errors[used])[0])
            total += shift
            if abs(shift) < _SMALL:
                moved = fit.errors - shift * fit.x[:, None] * fit.slopes
                return total, fit._replace(errors=moved, pending=shift)
            fit = fit.less(np.array([shift]))
        return total, fit

    def solved(self) -> tuple[Array, "TobitNullFit"]:
        """Solve the score equations for the log folds, by the secant method.

        A weak prior keeps them finite where a level lacks a part.
        """
        span = np.ptp(self.x)
        variance = self.weights @ self.weights
        ridge = variance * (span / _PRIOR_LOG) ** 2 / (self.slopes.max(axis=0) + 1e-300)

        def step_of(fit: TobitNullFit, logs: Array | float) -> Array:
            return (fit.weights @ fit.errors - ridge * logs) / (fit.information + ridge)

        fit, step, longest = self, step_of(self, 0.0), _LONGEST_STEP / span
        total = move = np.clip(step, -longest, longest)
        for _ in range(_MOST_SECANT_STEPS):
            if np.abs(move).max() * span < _SMALL:
                break
            fit = fit.less(move)
            before, step = step, step_of(fit, total)
            gain = (before - step) / np.where(move, move, 1)
            stretch = 1 / np.clip(gain, 1 / _MOST_STRETCH, _MOST_STRETCH)
            move = np.clip(stretch * step, -longest, longest)
            total = total + move
        return total, fit


def mode_of(values: Array, errors: Array) -> Array:
    """Find a mode of (..., m) values by mean shift, with their errors as bandwidths."""
    least = 0.1 * np.median(errors, axis=-1, keepdims=True) + 1e-100
    precisions = np.maximum(errors, least) ** -2.0
    mode = np.median(values, axis=-1, keepdims=True)
    for _ in range(_MODE_STEPS):
        distances = (values - mode) ** 2 * precisions / (2 * _BANDWIDTH**2)
        weights = precisions * np.exp(distances.min(axis=-1, keepdims=True) - distances)
        weights /= weights.sum(axis=-1, keepdims=True)
        mode = (weights * values).sum(axis=-1, keepdims=True)
    return mode


def surest(slopes: Array, is_used: Array) -> Array:
    """Return the parts with most information, among which the mode is sought."""
    used = np.flatnonzero(is_used)
    return used[np.argsort(-slopes[:, used].sum(axis=0))[:_PARTS_FOR_MODE]]
