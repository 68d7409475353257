"""Quasi-Newton memories, each for a stack of data sets."""

from typing import Any, Protocol

import numpy as np

from ..._support.typing import Array
from ..lbfgs import row_dot, two_loop
from .constant_shape import ConstantShapeProblem
from .information import ShapeCurvature, block_information, dense_information, invert
from .problem import Problem

_MEMORY = 20


class Memory(Protocol):
    def renew(self, index: Array, problem: Any, theta: Array) -> None:
        """Restart some data sets from their own curvature at θ."""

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

    def __init__(self, B: int, size: int) -> None:
        self._inverse = np.zeros((B, size, size))

    def renew(self, index: Array, problem: Problem, theta: Array) -> None:
        for sets, block in problem.blocks(len(index)):
            self._inverse[index[sets]] = invert(dense_information(block, theta[sets]))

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
        k, cut = problem.link.d - 1, problem.mean_size
        self._problem, self._mean = problem, np.zeros((B, cut, cut))
        self._shape = ShapeCurvature(np.zeros((B, k, k)), np.ones((B, k, k)))
        self._pairs: list[tuple[Array, ...]] = []

    def renew(self, index: Array, problem: ConstantShapeProblem, theta: Array) -> None:
        for sets, block in problem.blocks(len(index)):
            mean, self._shape[index[sets]] = block_information(block, theta[sets])
            self._mean[index[sets]] = invert(mean.dense)
        for _, _, factor in self._pairs:
            factor[index] = 0
        self._pairs = [pair for pair in self._pairs if pair[2].any()]

    def _precondition(self, gradient: Array) -> Array:
        problem, cut = self._problem, self._problem.mean_size
        mean = (self._mean @ gradient[:, :cut, None])[..., 0]
        shape = self._shape.solve(problem.matrices(gradient[:, cut:]))
        return np.hstack([mean, problem.coordinates(shape)])

    def direction(self, gradient: Array) -> Array:
        return two_loop(gradient, self._pairs, self._precondition)

    def record(self, step: Array, change: Array) -> None:
        pair = step, change, _inverse_curvature(step, change)
        self._pairs = [*self._pairs[1 - _MEMORY :], pair]

    def keep(self, index: Array) -> None:
        self._mean, self._shape = self._mean[index], self._shape[index]
        self._pairs = [tuple(part[index] for part in pair) for pair in self._pairs]


def memory_for(problem: Problem, B: int) -> Memory:
    if isinstance(problem, ConstantShapeProblem):
        return LimitedMemory(B, problem)
    return FullMemory(B, problem.size)
