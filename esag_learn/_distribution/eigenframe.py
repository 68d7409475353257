"""The eigenframe: an ESAG held by all its axes."""

from dataclasses import dataclass

import numpy as np

from .._support.saving import stored
from .._support.typing import Array
from .frame import Frame


@stored("eigenframe")
@dataclass(slots=True)
class EigenFrame(Frame):
    concentration: Array  # (...,) ρ
    eigenvalues: Array  # (..., k) λ, ascending
    axes: Array  # (..., d, d) with the rows v_1..v_k, u

    @property
    def direction(self) -> Array:
        return self.axes[..., -1, :]

    @property
    def trace(self) -> Array:
        return 1 + self.eigenvalues.sum(axis=-1)

    @property
    def eigenvectors(self) -> Array:
        return self.axes[..., :-1, :].swapaxes(-1, -2)

    @property
    def covariance(self) -> Array:
        root = self.root()
        return root @ root.swapaxes(-1, -2)

    def in_full(self) -> "EigenFrame":
        return self

    def scales(self) -> Array:
        """Return the (..., d) standard deviations along the axes."""
        scales = np.ones(self.axes.shape[:-1])
        np.sqrt(self.eigenvalues, out=scales[..., :-1])
        return scales

    def root(self) -> Array:
        """Return the matrix that maps whitened coordinates (w, c) back."""
        return self.axes.swapaxes(-1, -2) * self.scales()[..., None, :]

    def times(self, X: Array, exponent: float) -> Array:
        factors = self.scales()[..., None] ** (2 * exponent)
        return self.axes.swapaxes(-1, -2) @ (factors * (self.axes @ X))

    def precisions(self) -> Array:
        return ((self.axes / self.scales()[..., None]) ** 2).sum(axis=-2)

    def to_whitened(self, Y: Array) -> Array:
        return (self.axes / self.scales()[..., None]) @ Y

    def from_whitened(self, whitened: Array) -> Array:
        return self.root() @ whitened


def unit_product(log_eigenvalues: Array) -> Array:
    """Return eigenvalues in the given ratios whose product is 1."""
    k = log_eigenvalues.shape[-1]
    return np.exp(log_eigenvalues - log_eigenvalues.sum(axis=-1, keepdims=True) / k)


def frame_from_tangent(
    rho: Array, basis: Array, values: Array, turn: Array
) -> EigenFrame:
    """Return the frame whose eigenvectors are `turn`'s columns in `basis`'s rows."""
    tangent = turn.swapaxes(-1, -2) @ basis[..., :-1, :]
    return EigenFrame(
        rho, values, np.concatenate([tangent, basis[..., -1:, :]], axis=-2)
    )
