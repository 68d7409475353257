"""Quasi-Newton memories, each for a stack of data sets."""

from typing import Any, Protocol

import numpy as np

from ..._support.memory import VALUES_IN_CACHE
from ..._support.typing import Array
from ..lbfgs import lbfgs_direction, row_dot
from .constant_shape import ConstantShapeProblem
from .information import (
    PooledCurvature,
    ShapeCurvature,
    block_information,
    dense_information,
    invert,
    pooled_information,
)
from .problem import Point, Problem

_MEMORY = 20
# With more coefficients than this in μ, a matrix over them costs more than it saves,
MOST_DENSE = 100
# unless the rows' means lie so far apart that one curvature misjudges them this much.
_MOST_DISTORTION = 30


class Memory(Protocol):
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
            curvature = dense_information(block, point.theta[sets], point.kept[sets])
            self._inverse[index[sets]] = invert(curvature)

    def direction(self, gradient: Array) -> Array:
        return (self._inverse @ gradient[..., None])[..., 0]

    def record(self, step: Array, change: Array) -> None:
        factor = _inverse_curvature(step, change)[:, None]
        image = self.direction(change) * factor
        half = 0.5 * (1 + row_dot(change, image)[:, None]) * factor * step - image
        self._inverse += np.stack([step, half], axis=2) @ np.stack([half, step], axis=1)

    def keep(self, index: Array) -> None:
        self._inverse = self._inverse[index]


class LimitedMemory:
    """L-BFGS for a constant shape, with no matrix over the shape's parameters."""

    def __init__(self, B: int, problem: ConstantShapeProblem) -> None:
        d, k, r = problem.link.d, problem.link.d - 1, problem.mean.rank
        self._problem = problem
        self._is_large = self.keeps = problem.mean_size > MOST_DENSE
        self._is_dense, self._mean = np.zeros(B, bool), np.zeros((B, 0, 0))
        self._pooled = PooledCurvature(
            np.zeros((B, d, d)), np.ones((B, k, r)), np.zeros((B, r, r)), np.ones(B)
        )
        self._shape = ShapeCurvature(np.zeros((B, k, k)), np.ones((B, k, k)))
        self._pairs: list[tuple[Array, ...]] = []

    def renew(self, index: Array, problem: ConstantShapeProblem, point: Point) -> None:
        for sets, block in problem.blocks(len(index)):
            self._renew(index[sets], block, point[sets])
        for _, _, factor in self._pairs:
            factor[index] = 0
        self._pairs = [pair for pair in self._pairs if pair[2].any()]

    def _renew(self, index: Array, problem: ConstantShapeProblem, point: Point) -> None:
        dense = np.arange(len(index))
        if self._is_large:
            pooled, self._shape[index] = pooled_information(problem, point)
            self._pooled[index], self._is_dense[index] = pooled, False
            dense = np.flatnonzero(pooled.distortion > _MOST_DISTORTION)
        if dense.size:
            mean, self._shape[index[dense]] = block_information(
                problem[dense], point.theta[dense]
            )
            if not self._mean.size:
                self._mean = np.zeros((len(self._is_dense), *mean.dense.shape[1:]))
            self._mean[index[dense]] = invert(mean.dense)
            self._is_dense[index[dense]] = True

    def _precondition(self, gradient: Array) -> Array:
        problem, cut = self._problem, self._problem.mean_size
        mean = (
            (self._mean @ gradient[:, :cut, None])[..., 0] if self._mean.size else 0.0
        )
        if self._is_large:
            pooled = self._pooled.solve(problem.split(gradient)[0]).reshape(-1, cut)
            mean = np.where(self._is_dense[:, None], mean, pooled)
        shape = self._shape.solve(problem.matrices(gradient[:, cut:]))
        return np.hstack([mean, problem.coordinates(shape)])

    def direction(self, gradient: Array) -> Array:
        return lbfgs_direction(gradient, self._pairs, self._precondition)

    def record(self, step: Array, change: Array) -> None:
        pair = step, change, _inverse_curvature(step, change)
        self._pairs = [*self._pairs[1 - _MEMORY :], pair]

    def keep(self, index: Array) -> None:
        self._mean, self._shape = self._mean[index], self._shape[index]
        self._pooled, self._is_dense = self._pooled[index], self._is_dense[index]
        self._pairs = [tuple(part[index] for part in pair) for pair in self._pairs]


def memory_for(problem: Problem, B: int) -> Memory:
    if isinstance(problem, ConstantShapeProblem):
        return LimitedMemory(B, problem)
    return FullMemory(B, problem)
