"""Limited-memory BFGS for a stack of frames."""

from typing import Any

import numpy as np

from ..._support.typing import Array
from ..lbfgs import lbfgs_direction, row_dot
from .steps import turned

_MEMORY = 10
# Powell's damping keeps at least this share of the curvature that was expected.
_DAMPING = 0.2
# A step that had to be cut shorter than this shows that the history misleads.
_TRUSTED_LENGTH = 0.01


class Accelerator:
    """Learns what the diagonal curvature misses, from the last few steps.

    The eigenvectors turn at every step, so the history is kept in the whitened axes
    of the moment at which it began.
    """

    def __init__(self, gradient: Array, k: int) -> None:
        self._gradient = gradient
        self._turn = np.tile(np.eye(k), (len(gradient), 1, 1))
        self._direction = gradient
        self._pairs: list[tuple[Array, ...]] = []

    def direction(self) -> Array:
        """Return the next ascent direction, in the current axes."""
        self._direction = lbfgs_direction(self._gradient, self._pairs, lambda x: x)
        return turned(self._direction, self._turn)

    def record(self, length: Array, turn: Array, gradient: Array) -> None:
        """Note a step of `length` times the last direction, and the new gradient."""
        self._turn = turn @ self._turn
        gradient = turned(gradient, self._turn.swapaxes(1, 2))
        step, change = length[:, None] * self._direction, self._gradient - gradient
        # Where the surface is not concave, damping makes the next step longer.
        expected = length * row_dot(step, self._gradient)
        curvature = row_dot(step, change)
        shortfall = np.maximum(_DAMPING * expected - curvature, 0)
        damping = shortfall / np.maximum(expected, 1e-300) * length
        change += damping[:, None] * self._gradient
        curvature += shortfall
        trust = length > _TRUSTED_LENGTH
        inverse = (curvature > 1e-100) / np.maximum(curvature, 1e-100)
        kept = [(s, y, r * trust) for s, y, r in self._pairs[1 - _MEMORY :]]
        self._pairs = [*kept, (step, change, inverse)]
        self._gradient = gradient

    def keep(self, index: Any) -> None:
        """Drop the data sets that have finished."""
        self._gradient, self._turn = self._gradient[index], self._turn[index]
        self._pairs = [tuple(part[index] for part in pair) for pair in self._pairs]
