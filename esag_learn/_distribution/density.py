"""The density of the angular Gaussian and of the projected t, with its derivatives.

Both are laws of the direction of X = Sμ + V^½ Z, for a standard normal Z and a positive
scale S. Their log-density is -d/2 log q + g(ρ, t), and they differ only in g. The
symbols are defined in this folder's `__init__`.

Two derived quantities recur: R = (∂g/∂t)/ρ and E = aR + d. For the Gaussian law they
are the first two moments of the latent radius ‖X‖, given the direction.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import betaln, gammaln

from .._utils.arrays import Array, row_chunks
from .radial_integrals import moments, radial_table

if TYPE_CHECKING:
    from .frames import Frame
    from .laws import RadialLaw


def log_density(Y: Array, frame: "Frame", law: "RadialLaw") -> Array:
    """Return log f(y | μ, V) for (..., d, n) unit columns: equation (3).

    The paper's density, with respect to surface area, is

        f = (2π)^(-(d-1)/2) q^(-d/2) exp{(a² - ρ²)/2} M_{d-1}(a)

    where q = yᵀV⁻¹y, a = yᵀμ/√q, and M_k(a) = ∫ x^k φ(x - a) dx over x > 0. Here the
    exponent is computed as -ρ²Q/(2q), which is equal and does not cancel at large ρ,
    and M_{d-1} by its logarithm, since it overflows in many dimensions.

    Two things go beyond the paper. Another `law` gives heavier tails, and a frame
    whose det V is not 1 gets the factor (det V)^(-1/2).
    """
    runs = (Y[..., rows] for rows in row_chunks(Y.shape[-1], frame.d))
    parts = [law.density(frame.d, *frame.locate(run)).log() for run in runs]
    return np.concatenate(parts, axis=-1) - 0.5 * frame.log_determinant[..., None]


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
