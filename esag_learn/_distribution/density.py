"""Moved."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.special import betaln, gammaln

from .._utils.typing import Array
from .radial_integrals import moments, radial_table


class Density(ABC):
    """The density at many rows; `rho`, `c` and `Q` broadcast together.

    Every expression is arranged so that nothing cancels at large ρ.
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
    """Return g, from L and σ² - 1."""
    log_gamma_ratio = gammaln(d / 2) - betaln(df / 2, d / 2)
    constant = log_gamma_ratio - d / 2 * math.log(df * math.pi)
    return integral - df / 2 * np.log1p(inflation) + constant


class StudentDensity(Density):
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
