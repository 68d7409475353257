"""The eigenframe: the form in which every ESAG is held and computed with."""

from dataclasses import dataclass

import numpy as np

from .._support.memory import row_chunks
from .._support.stacked import Stacked
from .._support.typing import Array
from .laws.base import RadialLaw


@dataclass(slots=True)
class Frame(Stacked):
    """Any number of distributions, along the leading axes."""

    concentration: Array  # (...,) ρ
    eigenvalues: Array  # (..., k) λ, ascending
    axes: Array  # (..., d, d) with the rows v_1..v_k, u

    @property
    def d(self) -> int:
        return self.axes.shape[-1]

    @property
    def direction(self) -> Array:
        return self.axes[..., -1, :]

    @property
    def eigenvectors(self) -> Array:
        return self.axes[..., :-1, :].swapaxes(-1, -2)

    @property
    def mu(self) -> Array:
        return self.concentration[..., None] * self.direction

    @property
    def covariance(self) -> Array:
        root = self.root()
        return root @ root.swapaxes(-1, -2)

    def scales(self) -> Array:
        """Return the (..., d) standard deviations along the axes."""
        scales = np.ones(self.axes.shape[:-1])
        np.sqrt(self.eigenvalues, out=scales[..., :-1])
        return scales

    def root(self) -> Array:
        """Return the matrix that maps whitened coordinates (w, c) back."""
        return self.axes.swapaxes(-1, -2) * self.scales()[..., None, :]

    def whiten(self, Y: Array) -> tuple[Array, Array]:
        """Return (w, c) stacked, and Q, for the columns of a (..., d, n) array."""
        whitened = (self.axes / self.scales()[..., None]) @ Y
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
        return np.concatenate(parts, axis=-1)

    def unwhiten(self, whitened: Array) -> Array:
        """Return the unit columns whose whitened directions are given."""
        return unit_columns(self.root() @ whitened)

    def sample(self, rng: np.random.Generator, n: int, law: RadialLaw) -> Array:
        """Return (..., d, n) random directions."""
        return self.unwhiten(self.sample_whitened(rng, n, law))

    def sample_whitened(
        self, rng: np.random.Generator, n: int, law: RadialLaw
    ) -> Array:
        noise = rng.standard_normal((*self.axes.shape[:-1], n))
        scales = law.draw_scales(rng, (*self.concentration.shape, n))
        noise[..., -1, :] += self.concentration[..., None] * scales
        return noise


def unit_columns(X: Array) -> Array:
    return X / np.sqrt(np.einsum("...jn,...jn->...n", X, X))[..., None, :]


def unit_product(log_eigenvalues: Array) -> Array:
    """Return eigenvalues in the given ratios whose product is 1."""
    k = log_eigenvalues.shape[-1]
    return np.exp(log_eigenvalues - log_eigenvalues.sum(axis=-1, keepdims=True) / k)


def frame_from_tangent(rho: Array, basis: Array, values: Array, turn: Array) -> Frame:
    """Return the frame whose eigenvectors are `turn`'s columns in `basis`'s rows."""
    tangent = turn.swapaxes(-1, -2) @ basis[..., :-1, :]
    return Frame(rho, values, np.concatenate([tangent, basis[..., -1:, :]], axis=-2))
