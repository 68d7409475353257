"""The textbook statistics of (d, n) directions: tests of uniformity, and a summary.

Under uniformity each group is rotated at random, as a whole. So a test's statistic is a
sum of the groups' mean vectors, over its variance given their lengths.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtri, i0e, i1e, ndtr

from .._persistence import stored
from .._utils.arrays import group_sums
from .._utils.typing import Array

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
    """Combine Rayleigh's test with Bingham's. The statistic is Rayleigh's."""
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


# The level of the arcs and cones that papers report.
LEVEL = 0.95


@stored("summary of angles")
class Summary(NamedTuple):
    """A sample's mean direction, its 95% arc or cone, and its concentration."""

    n: float
    mean: Array  # (d,)
    resultant_length: float
    kappa: float
    half_width: float  # in radians; NaN if the rows may have no mean
    rayleigh_pvalue: float
    uniformity_pvalue: float

    @classmethod
    def of(
        cls, Y: Array, weights: Array | None = None, groups: Array | None = None
    ) -> "Summary":
        """Weights count rows. They cannot go with groups."""
        counts = np.ones(Y.shape[1]) if weights is None else weights
        n, resultant = counts.sum(), Y @ counts
        length = min(float(np.linalg.norm(resultant)) / n, 1)
        mean = resultant / (n * length) if length > 0 else Y[:, 0]
        units = np.arange(Y.shape[1]) if groups is None else groups
        pvalue, width = rayleigh(Y, units, weights).pvalue, np.nan
        if len(Y) == 3 and groups is None:
            width = _fishers_cone(n, length)
        elif pvalue <= 1 - LEVEL:
            width = _sandwich_cone(Y, counts, groups, mean, length)
        either = one_or_two_modes(Y, units, weights).pvalue
        return cls(
            float(n), mean, length, _kappa(len(Y), n, length), width, pvalue, either
        )

    @property
    def may_be_uniform(self) -> bool:
        return self.rayleigh_pvalue > 1 - LEVEL


def _kappa(d: int, n: float, R: float) -> float:
    if 1 - R < 1e-14:
        return np.inf
    if d == 2:  # von Mises's, by maximum likelihood
        return brentq(lambda k: i1e(k) / i0e(k) - R, 0, 2 / (1 - R))
    if d == 3:  # Fisher's k
        return (n - 1) / (n - n * R)
    return R * (d - R * R) / (1 - R * R)  # Banerjee et al. (2005)


def _fishers_cone(n: float, R: float) -> float:
    if n <= 1 or not R:
        return np.nan
    cosine = 1 - (1 - R) / R * np.expm1(-np.log(1 - LEVEL) / max(n - 1, 0.1))
    return float(np.arccos(cosine)) if cosine > -1 else np.nan


def _sandwich_cone(
    Y: Array, counts: Array, groups: Array | None, mean: Array, R: float
) -> float:
    """On a circle it is Fisher and Lewis's (1983) arc, with Student's t."""
    n, tangents = counts.sum(), Y.T - np.outer(mean @ Y, mean)
    units, scatter = n, counts @ (tangents**2).sum(axis=1)
    if groups is not None:
        units, scatter = groups.max() + 1, (group_sums(tangents, groups) ** 2).sum()
    k, spare = len(Y) - 1, max(units - 1, 1e-3)
    sine = np.sqrt(fdtri(k, k * spare, LEVEL) * scatter * units / spare) / (n * R)
    return float(np.arcsin(sine)) if sine < 1 else np.nan
