"""The parts that the omnibus test adds to the pivot's two.

They work on normal scores ξ, of shape (B, k, n). Each has the direction of a row's
whitened residual, and the length of the χ_k quantile at its tail probability. So under
the model ξ ~ N(0, I), whatever the radial law.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from .._distribution.gamma_map import gamma_size
from .._distribution.whitened import WhitenedRows
from .._support.typing import Array
from .probes import Probes

# The χ_k quantiles are tabulated against normal deviates out to this size. It also
# bounds ξ, so that a single outlier speaks through "tails" and not through every part.
_FARTHEST_DEVIATE, _TABLE_SIZE = 6.0, 481
# Past this k, third moments cost too much, and rows are paired within blocks instead.
_MOST_MOMENTS, _BLOCK_ROWS = 16, 256


@lru_cache(maxsize=8)
def _chi_quantiles(k: int) -> tuple[Array, Array]:
    deviates = np.linspace(-_FARTHEST_DEVIATE, _FARTHEST_DEVIATE, _TABLE_SIZE)
    return deviates, np.sqrt(chdtri(k, ndtr(deviates)))


def normal_scores(rows: WhitenedRows, tails: Array) -> Array:
    lengths = np.interp(ndtri(tails), *_chi_quantiles(rows.d - 1))
    return rows.w * (lengths / np.maximum(np.sqrt(rows.Q), 1e-300))[:, None]


def _squared_length(values: Array) -> Array:
    return (values * values).sum(axis=(1, 2))


def skewness(scores: Array) -> Array:
    """Return Mardia's sum of (ξ_i·ξ_j)³ over pairs of different rows, divided by n."""
    _, k, n = scores.shape
    if k <= _MOST_MOMENTS:
        transposed = scores.swapaxes(1, 2)
        moments = ((scores * scores[:, j, None]) @ transposed for j in range(k))
        total = sum(map(_squared_length, moments))
    else:
        count = -(-n // _BLOCK_ROWS)
        blocks = (np.ascontiguousarray(scores[..., j::count]) for j in range(count))
        products = (block.swapaxes(1, 2) @ block for block in blocks)
        total = sum((x * x * x).sum(axis=(1, 2)) for x in products)
    # A row paired with itself adds ‖ξ‖⁶, which speaks of tails and blurs the skew.
    lengths = (scores * scores).sum(axis=1)
    return (total - (lengths * lengths * lengths).sum(axis=1)) / n


def trend(scores: Array, probes: Probes) -> Array:
    """Return the squared length of ξ's projection on what μ's design lacks."""
    return _squared_length(scores @ probes.trend)


def spread(scores: Array, probes: Probes) -> Array:
    """Return the clearer of two dependences on covariates: of size, or of shape."""
    k = scores.shape[1]
    sizes = (scores * scores).sum(axis=1, keepdims=True) / math.sqrt(2 * k)
    by_size = _deviate(_squared_length(sizes @ probes.size), probes.size.shape[1])
    if not probes.shape.size:
        return by_size
    total = np.zeros(len(scores))
    # With more columns than rows, the rows' own products are the smaller matrix.
    squares = (scores.swapaxes(1, 2) @ scores) ** 2 if k > scores.shape[2] else None
    for probe in probes.shape.T:
        if squares is None:
            length = _squared_length((scores * probe) @ scores.swapaxes(1, 2))
        else:
            length = squares @ probe @ probe
        total += 0.5 * (length - 2 * (sizes[:, 0] @ probe) ** 2)
    return np.maximum(
        by_size, _deviate(total, probes.shape.shape[1] * gamma_size(k + 1))
    )


def _deviate(chi_square: Array, df: int) -> Array:
    """Put χ² statistics on one scale, by Wilson and Hilferty's cube root."""
    if not df:
        return np.zeros_like(chi_square)
    variance = 2 / (9 * df)
    return (np.cbrt(chi_square / df) - 1 + variance) / math.sqrt(variance)
