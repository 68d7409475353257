"""The projected t, S = √(χ²_ν/ν). It tends to the Gaussian law as ν grows.

With σ² = 1 + ρ²(1 - t²)/ν, α = a/σ and the tabulated radial integral L,

    g = L(α) - ν log σ + log Γ((d + ν)/2) - log Γ(ν/2) - d/2 log νπ

No term grows with ν, so nothing cancels in the limit.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln, gammaln, stdtr, zeta

from ..._support.typing import Array
from .base import Density, RadialLaw
from .quadrature_tail import AngleQuadrature
from .student_table import radial_table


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


@dataclass(frozen=True)
class StudentLaw(RadialLaw):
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
