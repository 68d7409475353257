"""The textbook statistics of (d, n) directions: tests of uniformity, and a summary.

Under uniformity each group is rotated at random, as a whole. So a test's statistic is a
sum of the groups' mean vectors, over its variance given their lengths.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtri, i0e, i1e, ndtr

from .._utils.arrays import Array, group_sums

# The share of the level that goes to one mode. Degree j + 1 gets 1/(j(j + 1)) of the
# rest.
_ONE_MODE = 0.75
_MOST_HARMONICS, _MOST_DEGREES = 24, 8  # on a circle; on a sphere
# The higher degrees of a sphere take all pairs of rows, so they use about this many.
_MOST_PAIRED = 1000


class Outcome(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    degree: int = 1  # of the harmonics behind the statistic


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


def _lattice(turns: Array) -> float:
    """Return how many points of a circle some complex angles were rounded to."""
    counts = np.arange(4, 2 * _MOST_HARMONICS + 1)
    paired = turns[:_MOST_PAIRED]
    powers = np.cumprod(np.broadcast_to(paired, (counts[-1], len(paired))), axis=0)
    is_on = np.abs(powers[3:].mean(axis=1)) > 0.99
    return counts[is_on.argmax()] if is_on.any() else np.inf


def _harmonics(Y: Array, groups: Array, weights: Array | None) -> list[Outcome]:
    """Apply Rayleigh's test to 3, 4, ... times the angles, while rounding allows."""
    turns, found = Y[0] + 1j * Y[1], []
    multiple, most = turns * turns, min(_MOST_HARMONICS, (_lattice(turns) - 1) / 2)
    for _ in range(3, int(most) + 1):
        multiple = multiple * turns
        points = np.array([multiple.real, multiple.imag])
        found.append(rayleigh(points, groups, weights))
    return found


def _higher_degrees(Y: Array, groups: Array, weights: Array | None) -> list[Outcome]:
    """Test the spherical harmonics of degree 3, 4, ..., by Gegenbauer's polynomials.

    The χ² law of a degree holds only while its dimension is small beside the pairs.
    """
    d, rows = len(Y), groups % -(-len(groups) // _MOST_PAIRED) == 0
    rows[np.flatnonzero(rows)[2 * _MOST_PAIRED :]] = False
    weights = np.ones(groups.max() + 1) if weights is None else weights
    Y, groups = Y[:, rows], groups[rows]
    sizes, n = np.bincount(groups)[groups], weights[np.unique(groups)].sum()
    degrees = range(3, _MOST_DEGREES + 1)
    dimensions = [
        math.comb(k + d - 1, k) - math.comb(k + d - 3, k - 2) for k in degrees
    ]
    dimensions = [x for x in dimensions if x <= n * n / 4]
    if not dimensions:
        return []
    shares, (i, j) = weights[groups] / sizes, np.nonzero(groups[:, None] == groups)
    cosines, found = Y.T @ Y, []
    before, last = cosines, (d * cosines * cosines - 1) / (d - 1)
    for k, df in enumerate(dimensions, 2):
        following = ((2 * k + d - 2) * cosines * last - k * before) / (k + d - 2)
        before, last = last, following
        S = df * (shares @ last @ shares) / max(last[i, j] @ (shares / sizes)[i], 1e-9)
        found.append(Outcome(float(S), df, float(chdtrc(df, max(S, 0)))))
    return found


def any_modes(
    Y: Array, groups: Array, weights: Array | None = None, axial: bool = False
) -> Outcome:
    """Combine the tests of each degree of harmonics, and give the decisive statistic.

    Degree 1 is Rayleigh's test, and degree 2 Bingham's. Axes have only even degrees.
    """
    higher = (_harmonics if len(Y) == 2 else _higher_degrees)(Y, groups, weights)
    tests = [rayleigh(Y, groups, weights), bingham(Y, groups, weights), *higher]
    tests = tests[1::2] if axial else tests
    j = np.arange(1, len(tests))
    shares = np.append(_ONE_MODE, (1 - _ONE_MODE) / (j * (j + 1)))
    ratios = np.array([x.pvalue for x in tests]) / shares
    least, k = ratios.min(), int(ratios.argmin())
    # The degrees are nearly independent, so some one passes its bar this often.
    pvalue = -np.expm1(np.log1p(-np.minimum(least * shares, 1 - 1e-16)).sum())
    return tests[k]._replace(pvalue=float(pvalue), degree=(1 + k) * (1 + axial))


# A second mode is clear if the rows between it and the first are fewer by so many
# standard errors, by this factor, and by this share of all the rows.
_CLEAR_ERRORS, _CLEAR_FACTOR, _CLEAR_SHARE = 4.0, 0.6, 0.04
_CLEAR_HARMONIC = 9  # nR², which uniform rows pass once in 8,000 times
_MOST_ARCS = 4000


def has_several_modes(
    turns: Array, weights: Array, centres: Array | complex = 1
) -> bool:
    """Tell whether complex angles, taken about some centres, have a clear second mode.

    Rows are counted in a sliding arc of an eighth of a turn, or of their spread if that
    is less. The arc holds a whole number of rounding steps. Broad modes that lie evenly
    round the circle show better in a harmonic.
    """
    n, angles = weights.sum(), np.angle(turns / centres) % (2 * np.pi)
    R = np.clip(np.abs(weights @ np.exp(1j * angles)) / n, 1e-9, 1 - 1e-12)
    for k in 2, 3:  # about one mode, the first harmonic is the largest
        higher = np.abs(weights @ np.exp(1j * k * angles)) / n
        if higher > R / _CLEAR_FACTOR and n * higher**2 > _CLEAR_HARMONIC:
            return True
    step = np.diff(np.unique(np.angle(turns).round(9))).min(initial=np.pi / 2)
    width = step * np.ceil(0.99 * min(np.pi / 4, np.sqrt(-2 * np.log(R))) / step)

    # The arcs overlap by three quarters. An odd offset keeps their ends off round
    # angles.
    count = int(min(8 * np.pi / width, _MOST_ARCS))
    starts, order = (np.arange(count) + 0.382) * 2 * np.pi / count, np.argsort(angles)
    twice = np.append(angles[order], angles[order] + 2 * np.pi)
    totals = np.append(0, np.cumsum(np.tile(weights[order], 2)))
    first, last = np.searchsorted(twice, [starts, starts + width])
    counts = totals[last] - totals[first]

    # From the fullest arc, take the shallower of the two ways round to each other one.
    counts = np.roll(counts, -counts.argmax())
    one_way, other_way = map(np.minimum.accumulate, (counts, counts[::-1]))
    dips = np.maximum(one_way, other_way[::-1])
    least = np.maximum(_CLEAR_ERRORS * np.sqrt(counts + dips), _CLEAR_SHARE * n)
    return bool(((counts - dips > least) & (dips < _CLEAR_FACTOR * counts)).any())


def circular_median(angles: Array, weights: Array) -> float:
    """Return the angle, in radians, with the least mean arc to the others."""
    angles, index = np.unique(angles % (2 * np.pi), return_inverse=True)
    n, weights = len(angles), np.bincount(index, weights)
    thrice = (angles + 2 * np.pi * np.array([[-1], [0], [1]])).ravel()
    counts, sums = (np.r_[0, np.cumsum(np.tile(weights, 3) * x)] for x in (1, thrice))
    low, middle = np.searchsorted(thrice, angles - np.pi), n + np.arange(n)

    def after_less_before(totals: Array) -> Array:
        return totals[low + n] - 2 * totals[middle] + totals[low]

    arcs = after_less_before(sums) - angles * after_less_before(counts)
    best = angles[(arcs <= arcs.min() + 1e-9 * counts[-1]) & (weights > 0)]
    return float(np.angle(np.exp(1j * best).sum()))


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


class Summary(NamedTuple):
    """A sample's mean direction, its 95% arc or cone, and its concentration."""

    n: float
    mean: Array  # (d,)
    resultant_length: float
    kappa: float
    half_width: float  # in radians; NaN if the rows may have no mean
    rayleigh_pvalue: float  # for axes, Bingham's
    uniformity_pvalue: float
    # A summary that was saved before format 10 lacks these.
    median: float = np.nan  # on a circle, in radians
    principal_values: Array | None = None  # of the orientation tensor, descending
    principal_axes: Array | None = None  # as rows

    @classmethod
    def of(
        cls,
        Y: Array,
        weights: Array | None = None,
        groups: Array | None = None,
        axial: bool = False,
    ) -> "Summary":
        """Weights count rows. They cannot go with groups.

        The mean of axes is their principal axis. Their R and κ are those of the rows
        turned to its side.
        """
        counts = np.ones(Y.shape[1]) if weights is None else weights
        d, n = len(Y), counts.sum()
        more: dict[str, Any] = {}
        if d == 2:
            more["median"] = circular_median(np.arctan2(Y[1], Y[0]), counts)
        elif d == 3:
            values, axes = np.linalg.eigh(Y * counts @ Y.T / n)
            values, axes = np.maximum(values[::-1], 0), axes.T[::-1]
            more = {"principal_values": values, "principal_axes": axes}
        Y = Y * np.where(axes[0] @ Y < 0, -1, 1) if axial else Y
        resultant = Y @ counts
        length = min(float(np.linalg.norm(resultant)) / n, 1)
        mean = axes[0] if axial else resultant / (n * length) if length > 0 else Y[:, 0]
        units = np.arange(Y.shape[1]) if groups is None else groups
        pvalue = (bingham if axial else rayleigh)(Y, units, weights).pvalue
        width = np.nan
        if axial:  # each row's influence on the eigenvector
            errors = (mean @ Y * (axes[1:] @ Y)).T / (values[0] - values[1:] + 1e-100)
            width = _sandwich_cone(errors, counts, groups, 2)
        elif d == 3 and groups is None:
            width = _fishers_cone(n, length)
        elif pvalue <= 1 - LEVEL:
            errors = (Y.T - np.outer(mean @ Y, mean)) / length
            width = _sandwich_cone(errors, counts, groups, d - 1)
        either = any_modes(Y, units, weights, axial).pvalue
        kappa = _kappa(d, n, length)
        return cls(float(n), mean, length, kappa, width, pvalue, either, **more)

    @property
    def may_be_uniform(self) -> bool:
        return self.rayleigh_pvalue > 1 - LEVEL

    @property
    def fabric_shape(self) -> float:
        """Woodcock's (1977) K: above 1 for a cluster, and below it for a girdle."""
        assert self.principal_values is not None
        first, second = -np.diff(np.log(self.principal_values + 1e-15))
        return float(first / max(second, 1e-15))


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


def _sandwich_cone(errors: Array, counts: Array, groups: Array | None, k: int) -> float:
    """Take each row's influence on a mean with k degrees of freedom.

    On a circle it is Fisher and Lewis's (1983) arc, with Student's t.
    """
    n = counts.sum()
    units, scatter = n, counts @ (errors**2).sum(axis=1)
    if groups is not None:
        units, scatter = groups.max() + 1, (group_sums(errors, groups) ** 2).sum()
    spare = max(units - 1, 1e-3)
    sine = np.sqrt(fdtri(k, k * spare, LEVEL) * scatter * units / spare) / n
    return float(np.arcsin(sine)) if sine < 1 else np.nan
