"""BFGS in cycles, each of which restarts from an estimate of the information.

A fit has converged when a fresh cycle gains no more than about `tol`, or when one that
took only whole steps predicts no more. The line search asks only for the weak Wolfe
conditions, which copes with the kinks of the γ link. Data sets are fitted as a stack,
and no one's path depends on the others.
"""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..._utils.arrays import (
    VALUES_IN_CACHE,
    Array,
    Stacked,
    by_value,
    reuse_freed_memory,
)
from ..._utils.linalg import lbfgs_direction, row_dot
from .information import (
    PooledCurvature,
    RadialCurvature,
    ShapeCurvature,
    block_information,
    dense_information,
    has_similar_shapes,
    invert,
    pooled_information,
    radial_information,
)
from .likelihood import ConstantShapeProblem, Point, Problem

# The steps that L-BFGS remembers.
_MEMORY = 20
# With more coefficients than this in μ, a matrix over them costs more than it saves,
MOST_DENSE = 100
# unless the rows' means lie so far apart that one curvature misjudges them this much.
_MOST_DISTORTION = 30


class Memory(Protocol):
    """An approximation to the inverse Hessian of each data set of a stack."""

    keeps: bool  # whether a point should keep what `renew` needs of its pass

    def renew(self, index: Array, problem: Any, point: Point) -> None:
        """Restart some data sets from their own curvature at a point."""

    def direction(self, gradient: Array) -> Array:
        """Return the (B, P) ascent directions."""

    def record(self, step: Array, change: Array) -> None:
        """Learn from steps, and from the fall in the gradient along them."""

    def keep(self, index: Array) -> None:
        """Drop the data sets that have finished."""


def _inverse_curvature(step: Array, change: Array) -> Array:
    """Return 1/(step·change), or 0 where the surface was not concave."""
    curvature = row_dot(step, change)
    return (curvature > 1e-200) / np.maximum(curvature, 1e-200)


class FullMemory:
    """BFGS. It remembers every step, which the kinks of the γ link need."""

    def __init__(self, B: int, problem: Problem) -> None:
        self._inverse = np.zeros((B, problem.size, problem.size))
        self.keeps = B * problem.kept_size <= VALUES_IN_CACHE

    def renew(self, index: Array, problem: Problem, point: Point) -> None:
        for sets, block in problem.blocks(len(index)):
            curvature = partial(self._curvature, block, point[sets])
            is_similar = has_similar_shapes(block, point.theta[sets])
            self._inverse[index[sets]] = invert(by_value(is_similar, curvature))

    @staticmethod
    def _curvature(
        problem: Problem, point: Point, is_similar: bool, sets: Array
    ) -> Array:
        if len(sets) < len(point.theta):
            problem, point = problem[sets], point[sets]
        return dense_information(problem, point.theta, point.kept, is_similar)

    def direction(self, gradient: Array) -> Array:
        return (self._inverse @ gradient[..., None])[..., 0]

    def record(self, step: Array, change: Array) -> None:
        factor = _inverse_curvature(step, change)[:, None]
        image = self.direction(change) * factor
        half = 0.5 * (1 + row_dot(change, image)[:, None]) * factor * step - image
        self._inverse += np.stack([step, half], axis=2) @ np.stack([half, step], axis=1)

    def keep(self, index: Array) -> None:
        self._inverse = self._inverse[index]


class LimitedMemory(ABC):
    """L-BFGS: the last few steps, on top of a curvature that is cheap to apply."""

    keeps = False

    def __init__(self) -> None:
        self._pairs: list[tuple[Array, ...]] = []

    @abstractmethod
    def _renew(self, index: Array, problem: Any, point: Point) -> None: ...

    @abstractmethod
    def _precondition(self, gradient: Array) -> Array: ...

    def renew(self, index: Array, problem: Problem, point: Point) -> None:
        for sets, block in problem.blocks(len(index)):
            self._renew(index[sets], block, point[sets])
        for _, _, factor in self._pairs:
            factor[index] = 0
        self._pairs = [pair for pair in self._pairs if pair[2].any()]

    def direction(self, gradient: Array) -> Array:
        return lbfgs_direction(gradient, self._pairs, self._precondition)

    def record(self, step: Array, change: Array) -> None:
        pair = step, change, _inverse_curvature(step, change)
        self._pairs = [*self._pairs[1 - _MEMORY :], pair]

    def keep(self, index: Array) -> None:
        self._pairs = [tuple(part[index] for part in pair) for pair in self._pairs]


class IsotropicMemory(LimitedMemory):
    """For an isotropic model, in time and memory that are linear in d."""

    def __init__(self, B: int, problem: Problem) -> None:
        super().__init__()
        d, r = problem.link.d, problem.mean.rank
        zeros = np.zeros((B, d)), np.zeros((B, d, r)), np.zeros((B, r + 1, r + 1))
        self._curvature = RadialCurvature(*zeros, np.ones((B, 1, r)))

    def _renew(self, index: Array, problem: Problem, point: Point) -> None:
        self._curvature[index] = radial_information(problem, point.theta)

    def _precondition(self, gradient: Array) -> Array:
        by_column = gradient.reshape(self._curvature.stretch.shape)
        return self._curvature.solve(by_column).reshape(gradient.shape)

    def keep(self, index: Array) -> None:
        super().keep(index)
        self._curvature = self._curvature[index]


class ConstantShapeMemory(LimitedMemory):
    """For a constant shape, with no matrix over the shape's parameters."""

    def __init__(self, B: int, problem: ConstantShapeProblem) -> None:
        super().__init__()
        d, k, r = problem.link.d, problem.link.d - 1, problem.mean.rank
        self._problem = problem
        self._is_large = self.keeps = problem.mean_size > MOST_DENSE
        self._is_dense, self._mean = np.zeros(B, bool), np.zeros((B, 0, 0))
        self._pooled = PooledCurvature(
            np.zeros((B, d, d)), np.ones((B, k, r)), np.zeros((B, r, r)), np.ones(B)
        )
        self._shape = ShapeCurvature(np.zeros((B, k, k)), np.ones((B, k, k)))

    def _renew(self, index: Array, problem: ConstantShapeProblem, point: Point) -> None:
        dense = np.arange(len(index))
        if self._is_large:
            pooled, self._shape[index] = pooled_information(problem, point)
            self._pooled[index], self._is_dense[index] = pooled, False
            dense = np.flatnonzero(pooled.distortion > _MOST_DISTORTION)
        if dense.size:
            blocks = block_information(problem[dense], point.theta[dense])
            mean, self._shape[index[dense]] = blocks
            if not self._mean.size:
                self._mean = np.zeros((len(self._is_dense), *mean.dense.shape[1:]))
            self._mean[index[dense]] = invert(mean.dense)
            self._is_dense[index[dense]] = True

    def _precondition(self, gradient: Array) -> Array:
        problem, cut = self._problem, self._problem.mean_size
        of_mean = gradient[:, :cut, None]
        mean = (self._mean @ of_mean)[..., 0] if self._mean.size else 0.0
        if self._is_large:
            pooled = self._pooled.solve(problem.split(gradient)[0]).reshape(-1, cut)
            mean = np.where(self._is_dense[:, None], mean, pooled)
        shape = self._shape.solve(problem.matrices(gradient[:, cut:]))
        return np.hstack([mean, problem.coordinates(shape)])

    def keep(self, index: Array) -> None:
        self._mean, self._shape = self._mean[index], self._shape[index]
        self._pooled, self._is_dense = self._pooled[index], self._is_dense[index]
        super().keep(index)


def memory_for(problem: Problem, B: int) -> Memory:
    if isinstance(problem, ConstantShapeProblem):
        return ConstantShapeMemory(B, problem)
    if not problem.link.size and problem.size > MOST_DENSE:
        return IsotropicMemory(B, problem)
    return FullMemory(B, problem)


# After this much gain per row, or this many steps, the curvature is out of date.
_STALE_GAIN = 0.01
_STALE_STEPS = 100
# Past this many parameters, a curvature matrix is too dear to renew as often.
CHEAP_SIZE, _MOST_DELAY = 30, 30
# The Wolfe conditions: the share of the initial slope to gain, and to have used up.
_SUFFICIENT_GAIN, _SUFFICIENT_FLATTENING = 1e-4, 0.9
# Of a line search. Each failed trial shortens the step at least twofold.
_MOST_TRIALS = 25
_ROUNDING = 1e-14  # of the objective, relative to its size
# Past this sharpness the likelihood is unbounded.
_DIVERGENCE = math.log(1e11)
_PACE_STEPS = 25
# Stands for the objective before the first step, so that the first cycle begins at
# once.
_LONG_AGO = -1e300


@dataclass(slots=True)
class Maximum(Stacked):
    """Where the optimiser ended, for each data set of a stack."""

    theta: Array
    objective: Array
    n_iter: Array
    converged: Array
    degenerate: Array


@dataclass(slots=True)
class _Progress(Stacked):
    """The state of the data sets that are still iterating."""

    number: Array
    point: Point
    budget: Array  # of steps
    pace_start: Array  # the objective when the pace was last taken
    cycle_start: Array  # the objective when the cycle began
    cycle_steps: Array
    stalled: Array  # the last line search found nothing
    smooth: Array  # every step of this cycle was taken whole, so it met no kink


def is_diverging(problem: Problem, theta: Array) -> Array:
    """Tell where some row's spread has collapsed, so that there is no maximum."""
    return ~(problem.log_inverse_spread(theta).max(axis=1) < _DIVERGENCE)


def maximise(
    problem: Problem,
    theta: Array,
    tol: float,
    max_iter: Array | int,
    least_pace: float = 0.0,
) -> Maximum:
    """Maximise the objective from (B, P) starts.

    A data set that gains less than `least_pace` over many steps has converged.
    """
    reuse_freed_memory()
    B = len(theta)
    stale_gain = _STALE_GAIN * np.clip((problem.size / CHEAP_SIZE) ** 2, 1, _MOST_DELAY)
    memory = memory_for(problem, B)
    point = problem.evaluate(theta, memory.keeps)
    converged, degenerate = np.zeros((2, B), bool)
    result = Maximum(theta.copy(), np.zeros(B), np.zeros(B, int), converged, degenerate)
    now = _Progress(
        number=np.arange(B),
        point=point,
        budget=np.full(B, max_iter),
        pace_start=np.full(B, _LONG_AGO),
        cycle_start=np.full(B, _LONG_AGO),
        cycle_steps=np.zeros(B, int),
        stalled=np.ones(B, bool),
        smooth=np.zeros(B, bool),
    )
    direction = np.zeros_like(theta)
    for n_iter in itertools.count():
        value, gradient = now.point.value, now.point.gradient
        least = np.maximum(tol, _ROUNDING * np.abs(value))
        gain = value - now.cycle_start
        degenerate = value == -np.inf
        exhausted = now.stalled | (now.cycle_steps >= _STALE_STEPS + 2 * problem.size)
        flat = np.zeros_like(exhausted)
        if n_iter:
            direction = memory.direction(gradient)
            flat = ~(row_dot(direction, gradient) > least)
        exhausted |= flat
        converged = exhausted & (gain < 10 * least)
        converged |= flat & now.smooth & (gain < stale_gain)

        is_spent = exhausted | (gain > stale_gain)
        ended = np.flatnonzero(is_spent & ~converged & ~degenerate)
        if ended.size and n_iter:
            degenerate[ended] = is_diverging(problem[ended], now.point.theta[ended])
            ended = ended[~degenerate[ended] & (n_iter < now.budget[ended])]
        if ended.size:
            memory.renew(ended, problem[ended], now.point[ended])
            now.cycle_start[ended], now.cycle_steps[ended] = value[ended], 0
            now.smooth[ended] = True
            direction = memory.direction(np.nan_to_num(gradient))
            converged[ended] = (row_dot(direction, gradient) <= least)[ended]

        if n_iter % _PACE_STEPS == 0:
            pace, now.pace_start = value - now.pace_start, value
            converged |= pace < least_pace
        done = converged | degenerate | (n_iter >= now.budget)
        if done.any():
            status = np.full(len(value), n_iter), converged & ~degenerate, degenerate
            result[now.number[done]] = Maximum(now.point.theta, value, *status)[done]
            if done.all():
                break
            now, problem, direction = now[~done], problem[~done], direction[~done]
            memory.keep(~done)

        old, now.point = now.point, _line_search(problem, now.point, direction)
        now.stalled = now.point.value == old.value
        now.smooth &= (now.point.theta == old.theta + direction).all(axis=1)
        now.cycle_steps += 1
        memory.record(now.point.theta - old.theta, old.gradient - now.point.gradient)
    return result


def _line_search(problem: Problem, start: Point, direction: Array) -> Point:
    """Return higher points along the directions, or the starts where there are none."""
    B, slope = len(direction), row_dot(start.gradient, direction)
    index = np.arange(B)  # the data sets that are still searching
    best, length, too_long = start[index], np.ones(B), np.full(B, np.inf)
    for _ in range(_MOST_TRIALS):
        base, expected = start.value[index], length * slope[index]
        step = length[:, None] * direction[index]
        trial = problem[index].evaluate(start.theta[index] + step, start.kept.size > 0)
        had_found = best.value[index] > base
        bar = np.maximum(base + _SUFFICIENT_GAIN * expected, best.value[index])
        higher = trial.value > bar
        with np.errstate(all="ignore"):  # where the trial overflowed
            steepness = row_dot(trial.gradient, step)
            still_steep = steepness >= _SUFFICIENT_FLATTENING * expected
            # The top of the parabola through what is known, within safe bounds.
            shrink = np.fmax(0.5 / (1 + (base - trial.value) / expected), 0.1)
        if len(index) == B and higher.all() and not still_steep.any():
            return trial
        best[index[higher]] = trial[higher]
        lengthen = higher & still_steep
        shorten = ~higher & ~had_found & (expected >= _ROUNDING * (1 + np.abs(base)))
        going = lengthen | shorten
        if not going.any():
            break
        too_long = np.where(shorten, length, too_long)
        longer = np.where(too_long == np.inf, 3 * length, 0.5 * (length + too_long))
        length = np.where(shorten, length * shrink, longer)
        index, length, too_long = index[going], length[going], too_long[going]
    return best
