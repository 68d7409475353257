"""The log-density and its derivatives, as functions of ρ, c and Q.

R and E are the first two moments of the latent radius, given the direction.
"""

import math

import numpy as np

from .._support.typing import Array
from .laws.moments import moments


class Density:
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
        self._rho_sin2 = rho * self.sin2
        self._moments = moments(d - 1, self.a)

    def log(self) -> Array:
        """Return log f, with respect to surface area on the sphere."""
        value = self._moments.log_m - self.d * np.log(self.root_q)
        value -= (0.5 * self.rho) * self._rho_sin2
        value -= 0.5 * (self.d - 1) * math.log(2 * math.pi)
        return value

    def first_moment(self) -> Array:
        """Return R."""
        return self._moments.ratio

    def second_moment(self) -> Array:
        """Return E, which is -2q ∂log f/∂Q."""
        return self.a * self._moments.ratio + self.d

    def cosine_pull(self) -> Array:
        """Return ρR - Et, which is √q ∂log f/∂c."""
        return self._rho_sin2 * self._moments.ratio - self.d * self.t

    def rho_score(self) -> Array:
        """Return ∂log f/∂ρ = Rt - ρ."""
        return self._moments.excess * self.t - self._rho_sin2

    def rho_curvature(self) -> Array:
        """Return -∂²log f/∂ρ² = 1 - t²(E - R²)."""
        return self.sin2 + self.t * self.t * self.variance_deficit()

    def variance_deficit(self) -> Array:
        """Return 1 - (E - R²)."""
        _, _, excess, lower_excess = self._moments
        return excess * (excess - lower_excess)
