"""The interface behind which each radial law stands, so that no solver asks which.

Every law here is that of the direction of X = Sμ + V^½ Z, for a standard normal Z and
a positive scale S. Its log-density is -d/2 log q + g(ρ, t), and a law supplies g.
Two derived quantities recur: R = (∂g/∂t)/ρ and E = aR + d. For the Gaussian law they
are the first two moments of the latent radius ‖X‖, given the direction.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._support.typing import Array

# Bisection on log tan(θ/2) over ±80, down to the rounding of a double.
_FIRST_STRIDE, _BISECTIONS = 40.0, 54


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
