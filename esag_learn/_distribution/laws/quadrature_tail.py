"""The tail of the whitened angle θ for any radial law, by quadrature of its density.

On the scale x = log tan(θ/2) the density has one peak and exponential tails, with a
bend at x = 0 that is sharp in many dimensions. Each row integrates away from the peak,
by double-exponential rules whose nodes gather at the row's own x and at the bend.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._support.memory import VALUES_IN_CACHE, row_chunks
from ..._support.stacked import by_value
from ..._support.typing import Array
from .base import RadialLaw

_MARGIN = 3  # of a grid, past the shortest scale at either end
_HALF_LINE_END = 6.4  # the log of the farthest node, in decay lengths
_NODES_PER_BLOCK = 8
_FARTHEST = 300  # keeps cosh x finite at the poles


class AngleQuadrature(NamedTuple):
    """Private methods take (m, 1) columns of ρ and x."""

    law: RadialLaw
    d: int
    step: float  # of the trapezoid rules

    def tail(self, rho: Array, c: Array, Q: Array) -> Array:
        """Return the chance of a whitened angle above atan2(√Q, c)."""
        x = -np.arcsinh(c / np.maximum(np.sqrt(Q), 1e-120))
        rho, x = np.broadcast_arrays(rho, x)
        flat_rho, flat_x = rho.reshape(-1, 1), x.reshape(-1, 1)
        chunks = row_chunks(x.size, VALUES_IN_CACHE)  # the shortest runs
        tails = [self._tail(flat_rho[rows], flat_x[rows]) for rows in chunks]
        return np.clip(np.concatenate(tails), 0, 1).reshape(x.shape)

    def _log_density(self, rho: Array, x: Array) -> Array:
        k, x = self.d - 1, np.clip(x, -_FARTHEST, _FARTHEST)
        log_area = math.log(2) + k / 2 * math.log(math.pi) - gammaln(k / 2)
        sin = 1 / np.cosh(x)
        rows = self.law.density(self.d, rho, -np.tanh(x), sin * sin)
        return rows.angular_term() + k * np.log(sin) + log_area

    def _decay_length(self, rho: Array, x: Array) -> Array:
        """Return roughly the distance over which the density changes by a factor e."""
        nudge = 1e-4
        change = np.diff(self._log_density(rho, x + np.array([0, nudge])), axis=1)
        return 1 / (np.abs(change) / nudge + math.sqrt(self.d - 1))

    def _tail(self, rho: Array, x: Array) -> Array:
        upper = x >= -np.arcsinh(rho / math.sqrt(self.d - 1))  # past the peak
        mass = self._half_line(rho, np.where(upper, np.maximum(x, 0), x), upper)
        before_bend = (upper & (x < 0))[:, 0]
        if before_bend.any():
            mass[before_bend] += self._up_to_bend(rho[before_bend], x[before_bend])
        return np.where(upper[:, 0], mass, 1 - mass)

    def _half_line(self, rho: Array, x: Array, upwards: Array) -> Array:
        grid = np.arange(-_MARGIN, _HALF_LINE_END, self.step)
        distances = self._decay_length(rho, x) * np.exp(grid - np.exp(-grid))
        weights = self.step * distances * (1 + np.exp(-grid))
        nodes = x + np.where(upwards, distances, -distances)
        return (np.exp(self._log_density(rho, nodes)) * weights).sum(axis=1)

    def _up_to_bend(self, rho: Array, x: Array) -> Array:
        """Integrate from x < 0 to 0, on the logit scale of that interval."""
        low = -np.log1p(-x / self._decay_length(rho, x))
        high = np.log1p(-x * math.sqrt(self.d - 1))
        blocks = np.ceil((high - low + 2 * _MARGIN) / (self.step * _NODES_PER_BLOCK))

        def integrate(count: float, rows: Array) -> Array:
            first, last = low[rows], high[rows]
            n_nodes = int(count) * _NODES_PER_BLOCK
            step = (last - first + 2 * _MARGIN) / (n_nodes - 1)
            grid = first - _MARGIN + step * np.arange(n_nodes)
            left, right = np.exp(first - grid), np.exp(grid - last)
            odds = np.exp(grid - left + right)
            remaining = 1 / (1 + odds)
            weights = -x[rows] * step * (1 + left + right) * odds * remaining**2
            density = np.exp(self._log_density(rho[rows], x[rows] * remaining))
            return (density * weights).sum(axis=1)

        return by_value(np.nan_to_num(blocks[:, 0], nan=1), integrate)
