"""The density (Section 2.1), and the radial integrals that it rests on."""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import betaln, gammaln, log_ndtr, ndtr

from .._utils.arrays import Array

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
