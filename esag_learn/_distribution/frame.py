"""The form in which a distribution is computed with, whatever holds its shape."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from .._support.memory import row_chunks
from .._support.stacked import Stacked
from .._support.typing import Array
from .laws.base import RadialLaw

if TYPE_CHECKING:
    from .eigenframe import EigenFrame


class Frame(Stacked, ABC):
    """Any number of distributions, along the leading axes.

    A frame is a linear map to whitened coordinates (w, c), in which the latent vector
    is isotropic about (0, ρ).
    """

    __slots__ = ()
    concentration: Array  # (...,) ρ

    @property
    @abstractmethod
    def direction(self) -> Array:
        """The (..., d) mean directions."""

    @property
    @abstractmethod
    def trace(self) -> Array:
        """The (...,) sums of V's eigenvalues."""

    @property
    def log_determinant(self) -> Array:
        """The (...,) logs of det V, which ESAG's constraint sets to 0."""
        return np.zeros(self.concentration.shape)

    @abstractmethod
    def to_whitened(self, Y: Array) -> Array:
        """Return (w, c) stacked, for the columns of a (..., d, n) array."""

    @abstractmethod
    def from_whitened(self, whitened: Array) -> Array:
        """Reverse `to_whitened`."""

    @abstractmethod
    def times(self, X: Array, exponent: float) -> Array:
        """Multiply (..., d, n) columns by V, by its inverse, or by a root (0.5)."""

    @abstractmethod
    def precisions(self) -> Array:
        """Return the (..., d) diagonal of V's inverse."""

    @property
    def esag_concentration(self) -> Array:
        """The (...,) ρ of the nearest ESAG."""
        return self.concentration

    def tangent_eigenvalues(self) -> Array:
        """Return the (..., d - 1) ascending eigenvalues of the nearest ESAG."""
        return self.in_full().eigenvalues

    def tangent_spreads(self) -> Array:
        """Return how far whitened tangent steps reach along that ESAG's axes."""
        return np.sqrt(self.tangent_eigenvalues())

    @abstractmethod
    def in_full(self) -> "EigenFrame":
        """Return the nearest ESAG with all its axes, which takes d × d numbers."""

    @property
    def d(self) -> int:
        return self.direction.shape[-1]

    @property
    def count(self) -> int:
        return self.concentration.size

    @property
    def mu(self) -> Array:
        return self.concentration[..., None] * self.direction

    def whiten(self, Y: Array) -> tuple[Array, Array]:
        """Return (w, c) stacked, and Q."""
        whitened = self.to_whitened(Y)
        w = whitened[..., :-1, :]
        return whitened, np.einsum("...jn,...jn->...n", w, w)

    def locate(self, Y: Array) -> tuple[Array, Array, Array]:
        """Return ρ, c and Q, which broadcast to (..., n)."""
        whitened, Q = self.whiten(Y)
        return self.concentration[..., None], whitened[..., -1, :], Q

    def angle(self, Y: Array) -> Array:
        """Return the (..., n) whitened angles from the mean direction."""
        _, c, Q = self.locate(Y)
        return np.arctan2(np.sqrt(Q), c)

    def log_density(self, Y: Array, law: RadialLaw) -> Array:
        """Return the (..., n) log-densities."""
        parts = [
            law.density(self.d, *self.locate(Y[..., rows])).log()
            for rows in row_chunks(Y.shape[-1], self.d)
        ]
        return np.concatenate(parts, axis=-1) - 0.5 * self.log_determinant[..., None]

    def unwhiten(self, whitened: Array) -> Array:
        """Return the unit columns whose whitened directions are given."""
        return unit_columns(self.from_whitened(whitened))

    def sample(self, rng: np.random.Generator, n: int, law: RadialLaw) -> Array:
        """Return (..., d, n) random directions."""
        return self.unwhiten(self.sample_whitened(rng, n, law))

    def sample_whitened(
        self, rng: np.random.Generator, n: int, law: RadialLaw
    ) -> Array:
        noise = rng.standard_normal((*self.direction.shape, n))
        scales = law.draw_scales(rng, (*self.concentration.shape, n))
        noise[..., -1, :] += self.concentration[..., None] * scales
        return noise


def unit_columns(X: Array) -> Array:
    return X / np.sqrt(np.einsum("...jn,...jn->...n", X, X))[..., None, :]
