"""BFGS in cycles, each of which starts from the problem's own curvature.

The line search asks only for the weak Wolfe conditions, which copes with the kinks of
the γ link. A climb has converged when a fresh cycle can gain no more than `tol`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support.typing import Array
from .problem import Point, Problem

# After this much gain per row, or this many steps, the curvature is out of date.
_STALE_GAIN = 0.01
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
    point, n_iter = problem.evaluate(theta), 0
    # A large curvature matrix is too dear to renew as often.
    stale = _STALE_GAIN * float(np.clip((problem.size / 30) ** 2, 1, 30))
    while point.value > -np.inf and problem.log_sharpness(point.theta).max() < _RUNAWAY:
        information = problem.information(point)
        scale = 1 / np.sqrt(information.diagonal())
        scale = np.outer(scale, scale)
        inverse = np.linalg.inv(information * scale) * scale
        before, least = point.value, max(tol, 1e-14 * abs(point.value))
        for _ in range(_STALE_STEPS + 2 * problem.size):
            direction = inverse @ point.gradient
            if not direction @ point.gradient > least:
                break
            if n_iter == max_iter:
                return Climb(point.theta, point.value, n_iter, False, False)
            old, point = point, _search(problem, point, direction)
            if point is old:
                break
            n_iter += 1
            if point.value > before + stale:
                break
            _update(inverse, point.theta - old.theta, old.gradient - point.gradient)
        if point.value - before < 10 * least:
            return Climb(point.theta, point.value, n_iter, True, False)
    return Climb(point.theta, point.value, n_iter, False, True)


def _update(inverse: Array, step: Array, change: Array) -> None:
    bend = step @ change
    if bend > 0:
        pushed = inverse @ change / bend
        half = 0.5 * (1 + change @ pushed) / bend * step - pushed
        inverse += np.array([step, half]).T @ np.array([half, step])


def _search(problem: Problem, start: Point, direction: Array) -> Point:
    """Return a higher point along the direction, or `start` if there is none."""
    slope = float(start.gradient @ direction)
    best, high, length = start, math.inf, 1.0
    for _ in range(_MOST_TRIALS):
        trial = problem.evaluate(start.theta + length * direction)
        if trial.value > max(start.value + 1e-4 * length * slope, best.value):
            best = trial
            if trial.gradient @ direction < 0.9 * slope:
                break
            length = 3 * length if high == math.inf else 0.5 * (length + high)
        elif best is not start or length * slope < 1e-14 * (1 + abs(start.value)):
            break
        else:
            # The top of the parabola through what is known, within safe bounds.
            high, drop = length, (start.value - trial.value) / (length * slope)
            length *= max(0.5 / (1 + drop), 0.1)
    return best
