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
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr, owens_t, stdtr, zeta

from .._utils.arrays import VALUES_IN_CACHE, Array, by_value, row_chunks
from .density import Density, GaussianDensity, StudentDensity, first_moments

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
    def draw_scales(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Return values of S that broadcast to `shape`."""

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

    def draw_scales(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.sqrt(rng.chisquare(self.df, shape) / self.df)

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

    def draw_scales(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.ones(1)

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
