"""Log fold changes, from each part's censored regression on a null design."""

from typing import NamedTuple

import numpy as np

from ..._support.typing import Array
from ..low_rank.each_part import TobitRegressions

_BANDWIDTH = 1.3  # in standard errors
_MODE_STEPS, _PARTS_FOR_MODE = 6, 150
_MOST_SECANT_STEPS, _LONGEST_STEP, _MOST_STRETCH = 4, 4.0, 3.0
# The residuals are linear over a change in the logs that is no larger.
_SMALL = 0.2
_PRIOR_LOG = 6.0  # the standard deviation of a log fold over the whole range of x
_PRIOR_PARTS, _LEAST_NOISE = 10, 0.3


class TobitNullFit(NamedTuple):
    """The fit once some fold changes along x have been taken out of the amounts."""

    each: TobitRegressions
    x: Array  # (n,) what the null design leaves of the tested column
    within: Array | None  # the groups, if it is compared inside them
    errors: Array  # (n, d) e
    slopes: Array  # κ

    @classmethod
    def of(
        cls, each: TobitRegressions, x: Array, within: Array | None
    ) -> "TobitNullFit":
        return cls(each, x, within, *each.residuals(within))

    @property
    def information(self) -> Array:
        return np.maximum(self.x**2 @ self.slopes, 1e-300)

    @property
    def step(self) -> Array:
        """The log folds that are left, to first order."""
        return self.x @ self.errors / self.information

    @property
    def influences(self) -> Array:
        """What each row adds to the error of that step."""
        left = self.errors - np.outer(self.x, self.step) * self.slopes
        return self.x[:, None] * left / self.information

    @property
    def weights(self) -> Array:
        """A row that is noisy in its other parts has less say, as under heavy tails."""
        if self.within is not None:
            return np.ones(1)
        squares = self.errors**2 / ((self.errors**2).mean(axis=0) + 1e-300)
        others = squares.sum(axis=1, keepdims=True) - squares + _PRIOR_PARTS
        return (others / (squares.shape[1] + _PRIOR_PARTS) + _LEAST_NOISE) ** -0.5

    def less(self, logs: Array) -> "TobitNullFit":
        return self.of(self.each.divided(np.outer(self.x, logs)), self.x, self.within)

    def beside_mode(self, is_used: Array) -> tuple[float, "TobitNullFit"]:
        """Return the typical part's log fold, and the fit that is left without it."""
        total, fit, used = 0.0, self, surest(self.slopes, is_used)
        for _ in range(_MOST_SECANT_STEPS):
            errors = np.linalg.norm(fit.influences, axis=0)
            shift = float(mode_of(fit.step[used], errors[used])[0])
            total += shift
            if abs(shift) < _SMALL:
                moved = fit.errors - shift * fit.x[:, None] * fit.slopes
                return total, fit._replace(errors=moved)
            fit = fit.less(np.array([shift]))
        return total, fit

    def solved(self) -> tuple[Array, "TobitNullFit"]:
        """Return the log folds that leave no slope, by the secant method.

        A weak prior keeps them finite where a level lacks a part.
        """
        span = np.ptp(self.x)
        ridge = (span / _PRIOR_LOG) ** 2 / (self.slopes.max(axis=0) + 1e-300)

        def step_of(fit: TobitNullFit, logs: Array | float) -> Array:
            return (fit.x @ fit.errors - ridge * logs) / (fit.information + ridge)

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
    """Climb from the median of (..., m) values, each as wide as its own error."""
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
    """Return the parts in which the mode is sought. The rest would hardly move it."""
    used = np.flatnonzero(is_used)
    return used[np.argsort(-slopes[:, used].sum(axis=0))[:_PARTS_FOR_MODE]]
