"""BFGS in cycles, each of which starts from the problem's own curvature.

The line search asks only for the weak Wolfe conditions, which copes with the kinks of
the γ link. A climb has converged when a fresh cycle can gain no more than `tol`.
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .regression_problem import Problem

# After this much gain per row, or this many steps, the curvature is out of date.
_STALE_GAIN = 0.3
_STALE_STEPS = 100
_MOST_TRIALS = 25
# Past this sharpness the likelihood is running away.
_RUNAWAY = math.log(1e11)


class Climb(NamedTuple):
    theta: Array
    objective: float
    n_iter: int
    converged: bool
    degenerate: bool


def climb(problem: Problem, theta: Array, tol: float, max_iter: int) -> Climb:
    value, gradient = problem.evaluate(theta)
    n_iter = 0
    while value > -np.inf and problem.log_sharpness(theta).max() < _RUNAWAY:
        information = problem.information(theta)
        scale = 1 / np.sqrt(information.diagonal())
        scale = np.outer(scale, scale)
        inverse = np.linalg.inv(information * scale) * scale
        before, least = value, max(tol, 1e-14 * abs(value))
        for _ in range(_STALE_STEPS + 2 * problem.size):
            direction = inverse @ gradient
            if not direction @ gradient > least:
                break
            if n_iter == max_iter:
                return Climb(theta, value, n_iter, False, False)
            length, value, new_gradient = _search(
                problem, theta, value, gradient, direction
            )
            if not length:
                break
            step, change = length * direction, gradient - new_gradient
            theta, gradient, n_iter = theta + step, new_gradient, n_iter + 1
            if value > before + _STALE_GAIN:
                break
            _update(inverse, step, change)
        if value - before < 10 * least:
            return Climb(theta, value, n_iter, True, False)
    return Climb(theta, value, n_iter, False, True)


def _update(inverse: Array, step: Array, change: Array) -> None:
    bend = step @ change
    if bend > 0:
        pushed = inverse @ change / bend
        half = 0.5 * (1 + change @ pushed) / bend * step - pushed
        inverse += np.array([step, half]).T @ np.array([half, step])


def _search(
    problem: Problem, theta: Array, value: float, gradient: Array, direction: Array
) -> tuple[float, float, Array]:
    """Return a length, with the value and gradient there; length 0 if none gains."""
    slope = float(gradient @ direction)
    best, high, length = (0.0, value, gradient), math.inf, 1.0
    for _ in range(_MOST_TRIALS):
        trial, trial_gradient = problem.evaluate(theta + length * direction)
        low = best[0]
        if trial <= max(value + 1e-4 * length * slope, best[1]):
            high = length
            if low:
                break
            # The top of the parabola through what is known, within safe bounds.
            length *= max(0.5 / (1 + (value - trial) / (length * slope)), 0.1)
            if length * slope < 1e-15 * (1 + abs(value)):
                break
        else:
            best = length, trial, trial_gradient
            if trial_gradient @ direction < 0.9 * slope:
                break
            length = 3 * length if high == math.inf else 0.5 * (length + high)
    return best
