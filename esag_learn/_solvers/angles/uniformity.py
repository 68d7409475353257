"""Tests that (d, n) directions are uniform.

Under that hypothesis each group is turned at random, as a whole. So a statistic is a
sum of the groups' means, over what their own lengths make of its variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from ..._input.groups import group_sums
from ..._support.typing import Array

# The share of the level that goes to two opposite modes.
_AXIAL_SHARE = 0.2


class Outcome(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def _group_means(Y: Array, groups: Array) -> Array:
    return group_sums(Y.T, groups) / np.bincount(groups)[:, None]


def rayleigh(Y: Array, groups: Array, weights: Array | None = None) -> Outcome:
    """Return d·n·R², with Jupp's (2001) correction in its p-value."""
    d, means = len(Y), _group_means(Y, groups)
    weights = np.ones(len(means)) if weights is None else weights
    squares = (means**2).sum(axis=1) + 1e-100
    S = d * ((weights @ means) ** 2).sum() / (weights @ squares)
    n = (weights @ squares) ** 2 / (weights @ squares**2)
    corrected = (1 - 1 / (2 * n)) * S + S**2 / (2 * n * (d + 2))
    return Outcome(float(S), d, float(chdtrc(d, corrected)))


def v_test(Y: Array, groups: Array, towards: Array) -> Outcome:
    """Return u, with Cornish and Fisher's correction for kurtosis in its p-value."""
    d, means = len(Y), _group_means(Y, groups)
    squares = (means**2).sum(axis=1) + 1e-100
    u = (means @ towards).sum() / np.sqrt(squares.sum() / d)
    n = squares.sum() ** 2 / (squares @ squares)
    return Outcome(float(u), 1, float(ndtr(-u - (u**3 - 3 * u) / (4 * n * (d + 2)))))


def _scatter_squared(Y: Array) -> float:
    """Return the sum of squares of YYᵀ less its isotropic part."""
    gram = Y @ Y.T if len(Y) < Y.shape[1] else Y.T @ Y
    return float((gram**2).sum() - np.trace(gram) ** 2 / len(Y))


def bingham(Y: Array, groups: Array, weights: Array | None = None) -> Outcome:
    """Test for an axis. On a circle this is Rayleigh's test of the doubled angles."""
    d, sizes = len(Y), np.bincount(groups)
    weights = np.ones(len(sizes)) if weights is None else weights
    own = np.full(len(sizes), 1 - 1 / d)
    for g in np.flatnonzero(sizes > 1):
        own[g] = _scatter_squared(Y[:, groups == g]) / sizes[g] ** 2
    df = (d - 1) * (d + 2) // 2
    if d == 2 and np.abs((Y[:, 0] @ Y) * (Y[::-1, 0] * [1, -1] @ Y)).max() < 1e-6:
        df = 1  # the four points of the compass give the axis only two values
    total = _scatter_squared(Y * np.sqrt((weights / sizes)[groups]))
    S = df * max(total, 0) / max(weights @ own, 1e-9)
    return Outcome(S, df, float(chdtrc(df, S)))


def one_or_two_modes(Y: Array, groups: Array, weights: Array | None = None) -> Outcome:
    """Join the two tests. The statistic is Rayleigh's."""
    first, second = rayleigh(Y, groups, weights), bingham(Y, groups, weights)
    pvalue = min(first.pvalue / (1 - _AXIAL_SHARE), second.pvalue / _AXIAL_SHARE)
    # They are nearly independent, so both pass together this often.
    pvalue *= 1 - pvalue * _AXIAL_SHARE * (1 - _AXIAL_SHARE)
    return first._replace(pvalue=pvalue)


def turned_at_random(Y: Array, groups: Array, rng: np.random.Generator) -> Array:
    turned = rng.standard_normal(Y.shape)
    turned /= np.linalg.norm(turned, axis=0)
    for g in np.flatnonzero(np.bincount(groups) > 1):
        coordinates = np.linalg.qr(Y[:, groups == g], mode="r")
        axes, triangle = np.linalg.qr(rng.standard_normal((len(Y), len(coordinates))))
        turned[:, groups == g] = axes * np.sign(triangle.diagonal()) @ coordinates
    return turned
