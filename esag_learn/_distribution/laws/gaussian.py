"""The Gaussian law, S = 1, which is the paper's ESAG.

g = log M_{d-1}(a) - ρ²(1 - t²)/2 - (d - 1)/2 log 2π
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..._support.typing import Array
from .base import Density, RadialLaw
from .gaussian_tail import gaussian_tail
from .moments import moments
from .student import StudentLaw

# The recurrences take a step for each dimension. Past this many, a table is quicker.
_MOST_RECURRED = 2000
ALL_BUT_GAUSSIAN = StudentLaw(1e18)


class GaussianDensity(Density):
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


@dataclass(frozen=True)
class GaussianLaw(RadialLaw):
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
