"""The projected t's radial integral, tabulated once for each d and ν.

    L(α) = log ∫ r^{d-1} (1 + (r - α)²/ν)^{-(d+ν)/2} dr over r > 0

It is smooth in z = asinh α, with straight asymptotes of slope ν and d - 1. So a
polynomial on each short cell of z gives it to about 1e-10.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._support.typing import Array

_WIDEST_CELL, _DEGREE = 0.25, 8
# This far past log(d + ν) in z, L is within 1e-11 of its asymptote.
_REACH = 13
# Trapezoid nodes for log r, in widths of the peak. sinh spreads them over the tails.
_STEP = 0.125
# A cell's Chebyshev points, and the map from values there to power coefficients.
_POINTS = 0.5 * chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_POINTS))


class RadialTable(NamedTuple):
    width: float  # of a cell
    coefficients: Array  # (degree + 1, cells), the highest power first

    def __call__(self, alpha: Array) -> tuple[Array, Array]:
        """Return L(α) and its derivative."""
        cells = self.coefficients.shape[1]
        position = np.arcsinh(alpha) / self.width + (cells - 1) / 2
        # NaN, from an absurd trial step, must not become an index.
        cell = np.rint(np.fmin(np.fmax(position, 0), cells - 1))
        offset = position - cell
        value, *lower = self.coefficients.take(cell.astype(np.intp), axis=1)
        slope = np.zeros_like(value)
        for coefficient in lower:  # Horner's rule, with the derivative
            slope *= offset
            slope += value
            value *= offset
            value += coefficient
        return value, slope / (self.width * np.sqrt(1 + alpha * alpha))


@lru_cache(maxsize=256)
def radial_table(d: int, df: float) -> RadialTable:
    # L turns from one asymptote to the other within about √(ν/d) of 0.
    width = _WIDEST_CELL / math.ceil(math.sqrt(d / df) / 4)
    half = math.ceil((_REACH + math.log(d + df)) / width)
    z = width * (np.arange(-half, half + 1) + _POINTS[:, None])
    values = _integrate(d, df, np.sinh(z).ravel()).reshape(z.shape)
    centres = values[_DEGREE // 2]
    coefficients = _TO_COEFFICIENTS @ (values - centres)
    coefficients[-1] += centres
    # The two end cells are the asymptotes, and serve everything beyond them.
    coefficients[:-1, [0, -1]] = 0
    coefficients[-2, [0, -1]] = width * df, width * (d - 1)
    return RadialTable(width, coefficients)


def _integrate(d: int, df: float, alpha: Array) -> Array:
    """Return L by quadrature in log r, about the integrand's mode."""
    power = (d + df) / 2
    # The mode r, and r - α, each solve a quadratic.
    ratio = d / df
    excess = _positive_root((ratio + 1) * alpha, np.array(d))
    mode = _positive_root((ratio - 1) * alpha, ratio * alpha * alpha + d)
    spread = df + excess * excess
    curvature = d + 2 * power * (mode / spread) ** 2 * (df - excess * excess)
    width = 1 / np.sqrt(np.maximum(curvature, 0.5 * min(d, df)))

    reach = 5 + 26 / (d + df - 1)  # the smaller the power, the longer the tails
    grid = np.arange(-reach, reach, _STEP)
    log_ratio = np.clip(width[:, None] * np.sinh(grid), -100, 100)
    shift = mode[:, None] * np.expm1(log_ratio)
    growth = shift * (shift + 2 * excess[:, None]) / spread[:, None]
    terms = d * log_ratio - power * np.log1p(np.maximum(growth, -1 + 1e-16))
    total = np.exp(np.clip(terms, -200, 0)) @ np.cosh(grid) * (_STEP * width)
    return d * np.log(mode) - power * np.log1p(excess * excess / df) + np.log(total)


def _positive_root(b: Array, c: Array) -> Array:
    """Solve x² + bx = c > 0, without cancellation."""
    larger = 0.5 * (np.abs(b) + np.sqrt(b * b + 4 * c))
    return np.where(b > 0, c / larger, larger)
