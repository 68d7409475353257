"""A model's own mean shares, from the same draws for every row."""

import numpy as np
from scipy.special import gammaincinv, ndtri

from ..._distribution.power_map import clipped_shares
from ..._distribution.stratified import stratified_uniforms
from ..._support.memory import VALUES_IN_CACHE
from ..._support.typing import Array
from ..censored.latent import Latent
from ..low_rank.law import means_of
from ..low_rank.rows import FactorParameters

_DRAWS = 128
# A mean from so few draws says nothing far below a part's usual share.
_FLOOR = 0.01
_LEAST_SHARE = 1e-12
# Past this many parts, the draws are fewer. The calibration takes up their noise.
_MANY_PARTS, _FEW_DRAWS = 1000, 32


def _noise(dimensions: int, df: float, count: int) -> Array:
    """Return (dimensions, count) points of a spherical t."""
    levels = stratified_uniforms(dimensions + 1, count)
    weights = 2 * gammaincinv(df / 2, levels[-1]) / df if df < np.inf else 1
    return ndtri(levels[:-1]) / np.sqrt(weights)


def _runs(n: int, width: int) -> list[slice]:
    size = max(VALUES_IN_CACHE // width, 1)
    return [slice(start, start + size) for start in range(0, n, size)]


def full_mean_shares(latent: Latent, power: float) -> Array:
    """Return the (n, d) means of one data set."""
    mu, (_, d, n) = latent.mu[0], latent.mu.shape
    noise, roots, means = _noise(d, latent.df, _DRAWS), latent.root(), np.empty((n, d))
    shared = (roots.shared[0] @ noise).T
    for rows in _runs(n, d * _DRAWS):
        left, right = roots.left[0, :, rows], roots.right[0, :, rows]
        own = (noise.T @ right.swapaxes(0, 1)) @ left.transpose(1, 2, 0)
        means[rows] = clipped_shares(mu.T[rows, None] + shared + own, power).mean(
            axis=1
        )
    return means


def low_rank_mean_shares(
    parts: FactorParameters, W: Array, df: float, power: float
) -> Array:
    (d, k), means = parts.loadings.shape, means_of(parts, W).T
    noise = _noise(k + d, df, _DRAWS if d <= _MANY_PARTS else _FEW_DRAWS)
    noise = (parts.loadings @ noise[:k] + noise[k:]).T / parts.precisions
    runs = (means[rows, None] + noise for rows in _runs(len(W), noise.size))
    return np.vstack([clipped_shares(x, power).mean(axis=1) for x in runs])


def log_offsets(means: Array, usual: Array) -> Array:
    return np.log(means + _FLOOR * usual)


def usual_shares(shares: Array, weights: Array) -> Array:
    """Return each part's mean share, or a trace of the least where it is never seen."""
    means = weights @ shares
    return np.where(means > 0, means, _LEAST_SHARE * means[means > 0].min())
