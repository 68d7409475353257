"""Radial laws: ESAG, and the heavy-tailed projected t.

Each is the law of the direction of X = Sμ + V^½ Z, for a standard normal Z and a
positive scale S. Solvers see only the `RadialLaw` interface.

Since V^(-1/2) μ = μ, the whitened angle θ = atan2(√Q, c) has a law that depends on ρ
and d alone. Its upper tail is an exact pivot, where the paper's T1 is an approximate
one.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import betaln, gammaln, log_ndtr, ndtr, owens_t, stdtr, zeta

from .._utils.arrays import VALUES_IN_CACHE, Array, by_value, row_chunks

# The integrals over the latent radius that the two densities contain.
#
# ESAG's is M_k(a) = ∫ x^k φ(x - a) dx over x > 0. The ratios r_j = M_j/M_{j-1} obey the
# recurrence r_{j+1} = a + j/r_j. The *excess* r_{j+1} - a is carried as j/r_j, so it
# keeps its digits when a is large.
#
# The projected t's is tabulated once for each d and ν:
#
#     L(α) = log ∫ r^{d-1} (1 + (r - α)²/ν)^{-(d+ν)/2} dr over r > 0
#
# It is smooth in z = asinh α, with straight asymptotes of slope ν and d - 1. So a
# polynomial on each short interval of z gives it to about 1e-10.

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
    is_near = a >= 3 * edge
    for top, band in (edge, (a < edge) & is_near), (3 * edge, a < 3 * edge):
        index = np.flatnonzero(band)
        if index.size:
            parts = _downward(k, a.take(index), top)
            for whole, part in zip(result, parts, strict=True):
                whole.put(index, part)
    return result


def _upward(k: int, a: Array) -> RadialMoments:
    """Run the recurrence up from M_0, which is stable unless a is well below 0."""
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


# The intervals of z, and the polynomials' degree, that give that accuracy.
_WIDEST_CELL, _DEGREE = 0.25, 8
# This far past log(d + ν) in z, L is within 1e-11 of its asymptote.
_TO_ASYMPTOTE = 13
# Of the trapezoid nodes for log r, in widths of the peak.
_STEP = 0.125
# A cell's Chebyshev points, and the map from values there to power coefficients.
_POINTS = 0.5 * chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_POINTS))


class RadialTable(NamedTuple):
    """L, as a polynomial on each interval of z."""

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
    half = math.ceil((_TO_ASYMPTOTE + math.log(d + df)) / width)
    z = width * (np.arange(-half, half + 1) + _POINTS[:, None])
    values = _integrate(d, df, np.sinh(z).ravel()).reshape(z.shape)
    centres = values[_DEGREE // 2]
    coefficients = _TO_COEFFICIENTS @ (values - centres)
    coefficients[-1] += centres
    # The two end cells are the asymptotes, and serve everything beyond them.
    coefficients[:-1, [0, -1]] = 0
    coefficients[-2, [0, -1]] = width * df, width * (d - 1)
    return RadialTable(width, coefficients)


class RadialPeak(NamedTuple):
    """L's integrand in log r, about its mode. d may differ from row to row."""

    d: Array  # (m, 1), like the other arrays
    df: float
    mode: Array
    excess: Array  # the mode less α
    width: Array

    @classmethod
    def at(cls, d: Array | int, df: float, alpha: Array) -> "RadialPeak":
        d, alpha = np.reshape(d, (-1, 1)), alpha[:, None]
        # The mode r, and r - α, each solve a quadratic.
        ratio = d / df
        excess = _positive_root((ratio + 1) * alpha, d)
        mode = _positive_root((ratio - 1) * alpha, ratio * alpha * alpha + d)
        spread = df + excess * excess
        curvature = d + (d + df) * (mode / spread) ** 2 * (df - excess * excess)
        width = 1 / np.sqrt(np.maximum(curvature, 0.5 * np.minimum(d, df)))
        return cls(d, df, mode, excess, width)

    def log_ratios(self, grid: Array) -> Array:
        """Return the logs of r over its mode. sinh spreads a grid over the tails."""
        return np.clip(self.width * np.sinh(grid), -100, 100)

    def heights(self, grid: Array) -> Array:
        """Return the integrand on the grid's own scale, over its value at the mode."""
        log_ratio, excess = self.log_ratios(grid), self.excess
        shift = self.mode * np.expm1(log_ratio)
        growth = shift * (shift + 2 * excess) / (self.df + excess * excess)
        decay = (self.d + self.df) / 2 * np.log1p(np.maximum(growth, -1 + 1e-16))
        return np.exp(np.clip(self.d * log_ratio - decay, -200, 0)) * np.cosh(grid)

    def log_integral(self, heights: Array, step: float) -> Array:
        total = heights.sum(axis=1, keepdims=True) * (step * self.width)
        decay = (self.d + self.df) / 2 * np.log1p(self.excess**2 / self.df)
        return (self.d * np.log(self.mode) - decay + np.log(total))[:, 0]


def _integrate(d: int, df: float, alpha: Array) -> Array:
    half_width = 5 + 26 / (d + df - 1)  # the smaller the power, the longer the tails
    peak = RadialPeak.at(d, df, alpha)
    nodes = np.arange(-half_width, half_width, _STEP)
    return peak.log_integral(peak.heights(nodes), _STEP)


def _positive_root(b: Array, c: Array) -> Array:
    """Solve x² + bx = c > 0, without cancellation."""
    larger = 0.5 * (np.abs(b) + np.sqrt(b * b + 4 * c))
    return np.where(b > 0, c / larger, larger)


# The density of the angular Gaussian and of the projected t, with its derivatives.
#
# Both are laws of the direction of X = Sμ + V^½ Z, for a standard normal Z and a
# positive scale S. Their log-density is -d/2 log q + g(ρ, t), and they differ only in
# g. The symbols are defined in this folder's `__init__`.
#
# Two derived quantities recur: R = (∂g/∂t)/ρ and E = aR + d. For the Gaussian law they
# are the first two moments of the latent radius ‖X‖, given the direction.


class Density(ABC):
    """The log-density and its derivatives at many rows, given their c and Q.

    `rho`, `c` and `Q` broadcast together. Every expression is arranged so that nothing
    cancels at large ρ.
    """

    def __init__(self, d: int, rho: Array, c: Array, Q: Array) -> None:
        self.d, self.rho = d, rho
        self.q = c * c + Q
        self.root_q = np.sqrt(self.q)
        self.t = c / self.root_q
        self.sin2 = Q / self.q  # 1 - t²
        self.a = rho * self.t
        self.rho_sin2 = rho * self.sin2

    @abstractmethod
    def angular_term(self) -> Array:
        """Return g(ρ, t), as a new array."""

    @abstractmethod
    def first_moment(self) -> Array:
        """Return R."""

    @abstractmethod
    def rho_score(self) -> Array:
        """Return ∂log f/∂ρ."""

    def rho_curvature(self) -> Array:
        """Return positive values whose mean is the information about ρ."""
        return self.rho_score() ** 2

    def log(self) -> Array:
        """Return log f, with respect to surface area on the sphere."""
        value = self.angular_term()
        value -= self.d * np.log(self.root_q)
        return value

    def second_moment(self) -> Array:
        """Return E, which is -2q ∂log f/∂Q."""
        return self.a * self.first_moment() + self.d

    def cosine_score(self) -> Array:
        """Return ρR - Et, which is √q ∂log f/∂c."""
        return self.rho_sin2 * self.first_moment() - self.d * self.t

    def variance_score(self) -> Array:
        """Return twice the score for V's eigenvalue along μ, which ESAG fixes at 1."""
        # Stretching that axis divides c, ρ and the density by one factor.
        return -1 - self.t * self.cosine_score() - self.rho * self.rho_score()


class GaussianDensity(Density):
    """ESAG's own, in which g = log M_{d-1}(a) - ρ²(1 - t²)/2 - (d - 1)/2 log 2π."""

    def __init__(self, d: int, rho: Array, c: Array, Q: Array) -> None:
        super().__init__(d, rho, c, Q)
        self._moments = moments(d - 1, self.a)

    def angular_term(self) -> Array:
        value = self._moments.log_m - (0.5 * self.rho) * self.rho_sin2
        value -= 0.5 * (self.d - 1) * math.log(2 * math.pi)
        return value

    def first_moment(self) -> Array:
        return self._moments.ratio

    def rho_score(self) -> Array:
        """Return Rt - ρ."""
        return self._moments.excess * self.t - self.rho_sin2

    def rho_curvature(self) -> Array:
        """Return -∂²log f/∂ρ² = 1 - t²(E - R²)."""
        return self.sin2 + self.t * self.t * self.variance_deficit()

    def variance_score(self) -> Array:
        # The heat equation gives a form that keeps its digits at large ρ.
        return self.rho_score() ** 2 - self.rho_curvature()

    def variance_deficit(self) -> Array:
        """Return 1 - (E - R²), which is 1 less the latent radius's variance."""
        _, _, excess, lower_excess = self._moments
        return excess * (excess - lower_excess)


def angular_term(d: Array | int, df: float, integral: Array, inflation: Array) -> Array:
    """Return the projected t's g, from L(α) and σ² - 1."""
    log_gamma_ratio = gammaln(d / 2) - betaln(df / 2, d / 2)
    constant = log_gamma_ratio - d / 2 * math.log(df * math.pi)
    return integral - df / 2 * np.log1p(inflation) + constant


class StudentDensity(Density):
    """The projected t's, for S = √(χ²_ν/ν). It tends to ESAG's as ν grows.

    With σ² = 1 + ρ²(1 - t²)/ν, α = a/σ and the tabulated radial integral L,

        g = L(α) - ν log σ + log Γ((d + ν)/2) - log Γ(ν/2) - d/2 log νπ

    No term grows with ν, so nothing cancels in the limit.
    """

    def __init__(self, df: float, d: int, rho: Array, c: Array, Q: Array) -> None:
        super().__init__(d, rho, c, Q)
        self._df = df
        self._inflation = (rho / df) * self.rho_sin2  # σ² - 1
        self._sigma2 = 1 + self._inflation
        self._sigma = np.sqrt(self._sigma2)
        self._integral, self._slope = radial_table(d, df)(self.a / self._sigma)

    def angular_term(self) -> Array:
        return angular_term(self.d, self._df, self._integral, self._inflation)

    @cached_property
    def _first_moment(self) -> Array:
        stretch = (1 + self.rho * self.rho / self._df) / self._sigma
        return (self.a + self._slope * stretch) / self._sigma2

    def first_moment(self) -> Array:
        return self._first_moment

    def rho_score(self) -> Array:
        return (self._slope * self.t / self._sigma - self.rho_sin2) / self._sigma2


# Radial laws: ESAG, and the heavy-tailed projected t.

# Bisection on log tan(θ/2) over ±80, down to the rounding of a double.
_FIRST_STRIDE, _BISECTIONS = 40.0, 54


class RadialLaw(ABC):
    """The law of the scale S, with all that follows from it."""

    df: float

    @abstractmethod
    def density(self, d: int, rho: Array, c: Array, Q: Array) -> Density:
        """Return the log-density and its derivatives."""

    @abstractmethod
    def tail_probability(self, d: int, rho: Array, c: Array, Q: Array) -> Array:
        """Return the chance of a whitened angle above atan2(√Q, c)."""

    @abstractmethod
    def coordinate_cdf(self, x: Array) -> Array:
        """Return the distribution function of one coordinate of Z/S."""

    @abstractmethod
    def log_density_variance(self, d: int) -> float:
        """Return the variance of log f at large ρ. Rows with outliers show more."""

    def angle_with_tail(self, d: int, rho: Array, tail: Array | float) -> Array:
        """Return the whitened angle that is exceeded with probability `tail`."""
        shape = np.broadcast_shapes(np.shape(rho), np.shape(tail))
        # On the scale of log tan(θ/2), the relative accuracy is the same at every ρ.
        position, stride = np.zeros(shape or 1), _FIRST_STRIDE
        for _ in range(_BISECTIONS):
            angle = 2 * np.arctan(np.exp(position))
            beyond = self.tail_probability(d, rho, np.cos(angle), np.sin(angle) ** 2)
            position += np.where(beyond > tail, stride, -stride)
            stride /= 2
        return angle.reshape(shape)


# Trapezoid nodes for log s, in units of 1/√k about the mode. They spread out
# towards the long left tail.
_GRID = np.arange(-9.4, 5.5, 0.2)
_NODES = 3 * np.sinh(_GRID / 3)
_LOG_WEIGHTS = np.log(0.2 * np.cosh(_GRID / 3))


def gaussian_tail(d: int, rho: Array, c: Array, Q: Array) -> Array:
    """Return ESAG's chance of a whitened angle above atan2(√Q, c).

    It is G_k(θ) = E Φ(s cot θ - ρ) for s ~ χ_k, a noncentral t probability. SciPy's own
    returns NaN at values that are ordinary here.
    """
    length = np.sqrt(c * c + Q)
    # The floor keeps cot θ and log sin θ finite at the two poles.
    sin = np.maximum(np.sqrt(Q) / length, 1e-150)
    rho, cos, sin = np.broadcast_arrays(rho, c / length, sin)
    tail = _acute_tail(d - 1, rho, np.abs(cos), sin)
    obtuse = np.flatnonzero(cos < 0)
    for rows in row_chunks(len(obtuse), len(_NODES)):
        at = obtuse[rows]
        tail.flat[at] = _obtuse_tail(d - 1, rho.flat[at], -cos.flat[at] / sin.flat[at])
    return np.minimum(tail, 1.0)


def _acute_tail(k: int, rho: Array, cos: Array, sin: Array) -> Array:
    """Sum a finite series of positive terms.

    G_0 = Φ(-ρ), G_1 = Φ(-h) + 2T(h, cot θ) with h = ρ sin θ and Owen's T, and
    G_{j+2} - G_j = cos θ sin^j θ exp(-h²/2) M_j(ρ cos θ) / (2^{j/2} Γ(j/2 + 1)).
    """
    h, a = rho * sin, rho * cos
    tail = ndtr(-h) + 2 * owens_t(h, cos / sin) if k % 2 else ndtr(-rho)
    if k == 1:
        return tail
    mass, excess = first_moments(a)
    log_term = np.log(mass) - 0.5 * h * h
    for j in range(k - 1):
        if j:
            ratio = a + excess
            excess = j / ratio
            log_term += np.log(sin * ratio)
        if (k - j) % 2 == 0:
            tail += cos * np.exp(log_term - j / 2 * math.log(2) - gammaln(j / 2 + 1))
    return tail


def _obtuse_tail(k: int, rho: Array, slope: Array) -> Array:
    """Integrate E Φ(-slope·s - ρ), where the series would cancel."""
    # The mode, with the normal hazard at x taken as linear from its value at ρ.
    pull = slope * 0.5 * (rho + np.sqrt(rho * rho + 2.5))
    mode = 2 * k / (pull + np.hypot(pull, 2 * math.sqrt(k) * np.hypot(1, slope)))
    log_s = np.log(mode)[:, None] + _NODES / math.sqrt(k)
    s = np.exp(log_s)
    terms = k * log_s - 0.5 * s * s + log_ndtr(-slope[:, None] * s - rho[:, None])
    constant = (k / 2 - 1) * math.log(2) + gammaln(k / 2) + 0.5 * math.log(k)
    return np.exp(terms + (_LOG_WEIGHTS - constant)).sum(axis=1)


_MARGIN = 3  # of a grid, past the shortest scale at either end
_HALF_LINE_END = 6.4  # the log of the farthest node, in decay lengths
# Numbers of nodes are rounded up to a multiple of this, so that rows can share a rule.
_NODES_PER_BLOCK = 8
_FARTHEST = 300  # keeps cosh x finite at the poles


class AngleQuadrature(NamedTuple):
    """The tail of the whitened angle under any law, by quadrature of its density.

    On the scale x = log tan(θ/2) the density has one peak and exponential tails, with a
    bend at x = 0 that is sharp in many dimensions. Each row integrates away from the
    peak, by double-exponential rules whose nodes gather at the row's own x and at the
    bend. Private methods take (m, 1) columns of ρ and x.
    """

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


@dataclass(frozen=True)
class StudentLaw(RadialLaw):
    """The projected t, in which S = √(χ²_ν/ν)."""

    df: float

    def density(self, d: int, rho: Array, c: Array, Q: Array) -> Density:
        return StudentDensity(self.df, d, rho, c, Q)

    def tail_probability(self, d: int, rho: Array, c: Array, Q: Array) -> Array:
        # Lighter tails fall off more abruptly, and need a finer rule for six digits.
        step = 0.3 if self.df <= 6 else 0.17
        return AngleQuadrature(self, d, step).tail(rho, c, Q)

    def coordinate_cdf(self, x: Array) -> Array:
        return stdtr(self.df, x)

    def log_density_variance(self, d: int) -> float:
        # The trigammas cancel at large ν, where the variance has all but settled.
        df = min(self.df, 1e6)
        power = (df + d - 1) / 2
        return float(power**2 * (zeta(2, df / 2) - zeta(2, power)))


# The recurrences take a step for each dimension. Past this many, a table is quicker.
_MOST_RECURRED = 2000
# It agrees with ESAG to about d²/ν, and its cost does not grow with d.
ALL_BUT_GAUSSIAN = StudentLaw(1e18)


@dataclass(frozen=True)
class GaussianLaw(RadialLaw):
    """The paper's ESAG, in which S = 1."""

    df = math.inf

    def density(self, d: int, rho: Array, c: Array, Q: Array) -> Density:
        if d > _MOST_RECURRED:
            return ALL_BUT_GAUSSIAN.density(d, rho, c, Q)
        return GaussianDensity(d, rho, c, Q)

    def tail_probability(self, d: int, rho: Array, c: Array, Q: Array) -> Array:
        if d > _MOST_RECURRED:
            return ALL_BUT_GAUSSIAN.tail_probability(d, rho, c, Q)
        return gaussian_tail(d, rho, c, Q)

    def coordinate_cdf(self, x: Array) -> Array:
        return ndtr(x)

    def log_density_variance(self, d: int) -> float:
        return (d - 1) / 2


GAUSSIAN = GaussianLaw()

# Past this, the two laws agree to rounding wherever the Gaussian density is above 0.
_AS_GOOD_AS_INFINITE = 1e22


def radial_law(df: float) -> RadialLaw:
    """Return the law with these degrees of freedom."""
    return GAUSSIAN if df > _AS_GOOD_AS_INFINITE else StudentLaw(float(df))


def tabulated(law: RadialLaw) -> RadialLaw:
    """Return the law in a form whose cost does not grow with d."""
    return ALL_BUT_GAUSSIAN if law == GAUSSIAN else law
