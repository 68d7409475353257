"""Products of plane (Givens) rotations, applied without forming matrices.

A vector g of length m defines a *chain* of m - 1 rotations. With s_1 = g_1 and s_i =
‖(g_1..g_i)‖, the i-th turns the coordinates i and i + 1, and has the cosine
g_{i+1}/s_{i+1} and the sine s_i/s_{i+1}. It is the identity where s_{i+1} = 0.

In this file the *first* axis of an array counts coordinates, and the others broadcast,
so each row of a regression can have a chain of its own.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array


class Chain(NamedTuple):
    cos: Array  # (m - 1, ...)
    sin: Array
    inverse_norms: Array  # 1/s_2..1/s_m, or 0 where s is 0
    norm: Array  # (...,) |g|

    def apply(self, x: Array, sense: int = 1) -> None:
        """Rotate x in place; `sense=-1` turns each plane the other way."""
        sin = self.sin if sense > 0 else -self.sin
        for i in range(len(sin)):
            turn_plane(x[i], x[i + 1], self.cos[i], sin[i])

    def undo(self, x: Array, sense: int = 1) -> None:
        """Reverse `apply`, in place."""
        sin = -self.sin if sense > 0 else self.sin
        for i in reversed(range(len(sin))):
            turn_plane(x[i], x[i + 1], self.cos[i], sin[i])

    def basis_signs(self) -> Array:
        """Return the signs that turn μ's chain into the paper's basis, equation (5).

        That has the opposite sign in its first vector, and e_j where u_j is 0.
        """
        signs = np.where(self.sin == 0, self.cos, 1.0)
        signs[0] = np.where(self.inverse_norms[0] == 0, 1.0, -1.0)
        return signs

    def pull_back(self, pair: Array, norm_bar: Array, sense: int = 1) -> Array:
        """Differentiate `apply` in reverse: undo it, and return the derivative by g.

        The second axis of `pair` holds x, and the derivative of some function by x.
        `norm_bar` is that function's derivative by ‖g‖.
        """
        x, x_bar = pair[:, 0], pair[:, 1]
        g_bar = np.empty((len(self.cos) + 1, *x.shape[1:]))
        for i in reversed(range(len(self.cos))):
            cos, sin = self.cos[i], self.sin[i]
            angle_bar = x_bar[i] * x[i + 1] - x_bar[i + 1] * x[i]
            angle_bar *= self.inverse_norms[i] if sense > 0 else -self.inverse_norms[i]
            np.subtract(norm_bar * cos, angle_bar * sin, out=g_bar[i + 1])
            norm_bar = norm_bar * sin + angle_bar * cos
            turn_plane(pair[i], pair[i + 1], cos, -sin if sense > 0 else sin)
        g_bar[0] = norm_bar
        return g_bar


def turn_plane(first: Array, second: Array, cos: Array, sin: Array) -> None:
    """Rotate two coordinates in place."""
    product = sin * first
    first *= cos
    first += sin * second
    second *= cos
    second -= product


def chain_of(g: Array) -> Chain:
    """Return the rotations that g defines."""
    squares = g * g
    if squares[1].min() > 1e-280 and squares.max() < 1e280:
        for i in range(1, len(g)):
            squares[i] += squares[i - 1]
        norms = np.sqrt(squares)
        inverse = 1 / norms[1:]
        norms[0] = g[0]
        return Chain(g[1:] * inverse, norms[:-1] * inverse, inverse, norms[-1])
    # The slow way survives zeros, and squares that would leave the range.
    norms = np.hypot.accumulate(g, axis=0)
    empty = norms[1:] == 0
    safe = np.where(empty, 1.0, norms[1:])
    inverse = np.where(empty, 0.0, 1 / np.maximum(safe, 1e-300))
    cos = np.where(empty, 1.0, g[1:] / safe)
    return Chain(cos, norms[:-1] / safe, inverse, norms[-1])
