"""M_k(a) = ∫ x^k φ(x - a) dx over x > 0, and the ratios of its neighbours.

The ratios r_j = M_j/M_{j-1} obey r_{j+1} = a + j/r_j. The *excess* r_{j+1} - a is
carried as j/r_j, so it keeps its digits when a is large.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..._support.typing import Array

# A product of this many ratios stays in range for 1e-25 < |r| < 1e25.
_RATIOS_PER_LOG = 12


class RadialMoments(NamedTuple):
    log_m: Array  # log M_k
    ratio: Array  # r_{k+1}
    excess: Array  # r_{k+1} - a
    lower_excess: Array  # r_k - a


def first_moments(a: Array) -> tuple[Array, Array]:
    """Return M_0 and r_1 - a, for a that is not far below 0."""
    mass = ndtr(a)
    return mass, np.exp(-0.5 * a * a) / (math.sqrt(2 * math.pi) * mass)


def moments(k: int, a: Array) -> RadialMoments:
    """Return log M_k(a) and its ratios, for k >= 1 and any real a."""
    # Going up multiplies rounding errors by about exp(2|a|√k) when a < 0.
    edge = -3.5 / math.sqrt(k)
    if a.min() >= edge:
        return _upward(k, a)
    result = _upward(k, np.maximum(a, edge))
    # Going down needs fewer steps the lower a is, so the rows go in two bands.
    for top, band in (
        (edge, (a < edge) & (a >= 3 * edge)),
        (3 * edge, a < 3 * edge),
    ):
        index = np.flatnonzero(band)
        if index.size:
            parts = _downward(k, a.take(index), top)
            for whole, part in zip(result, parts, strict=True):
                whole.put(index, part)
    return result


def _upward(k: int, a: Array) -> RadialMoments:
    product, excess = first_moments(a)
    log_m: Array | float = 0.0
    for j in range(1, k + 1):
        lower_excess = excess
        ratio = a + excess
        product *= ratio
        excess = np.divide(j, ratio, out=ratio)
        if j % _RATIOS_PER_LOG == 0 and j < k:
            log_m += np.log(product)
            product.fill(1.0)
    return RadialMoments(log_m + np.log(product), a + excess, excess, lower_excess)


def _downward(k: int, a: Array, top: float) -> RadialMoments:
    """Run r_j = j/(r_{j+1} - a) down from far above k, for a <= top < 0."""
    start = math.ceil((math.sqrt(k + 1) - 9 / top) ** 2) + 4
    # r_j (r_j - a) = j - variance, and the variance is close to r_j/(2 r_j - a).
    root = np.sqrt(a * a + 4 * start)
    level = start - 2 * start / (root * (root - a))
    ratio = 2 * level / (np.sqrt(a * a + 4 * level) - a)
    for j in range(start - 1, k, -1):
        ratio -= a
        np.divide(j, ratio, out=ratio)
    upper, excess = ratio, ratio - a
    lower_excess = k / excess - a
    log_m, product = log_ndtr(a), np.ones_like(a)
    for j in range(k, 0, -1):
        ratio = j / (ratio - a)
        product *= ratio
        if j % _RATIOS_PER_LOG == 1:
            log_m += np.log(product)
            product.fill(1.0)
    return RadialMoments(log_m, upper, excess, lower_excess)
