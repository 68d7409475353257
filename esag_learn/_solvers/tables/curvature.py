"""The calibration's curvature, with no matrix larger than the rows are many.

It is D - UᵀU. D has an r × r block for each part, and U a row for each of m distinct
rows of the design, which ties the parts together. Coefficients are (..., d, r).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._support.typing import Array

_MOST_VALUES = 2**21
_MOST_STEPS, _TOL = 50, 1e-6


class MeanShares(NamedTuple):
    """The weighted mean of expected shares, as a function of the coefficients."""

    shares: Array  # (m, d)
    weights: Array
    Z: Array  # (m, r)

    @property
    def value(self) -> Array:
        return self.weights @ self.shares

    def change(self, steps: Array) -> Array:
        """Return the (c, d) changes that (c, d, r) small steps make."""
        weighted = self.shares * self.weights[:, None]
        common = ((self.shares @ steps) * self.Z).sum(axis=-1)
        return np.einsum("cjr,jr->cj", steps, weighted.T @ self.Z) - common @ weighted

    def gradient(self) -> Array:
        """Return the (dr, d) derivatives."""
        weighted, d = self.shares * self.weights[:, None], self.shares.shape[1]
        gradient = -_by_part(self.shares, self.Z).T @ weighted
        np.einsum("jaj->ja", gradient.reshape(d, -1, d))[:] += weighted.T @ self.Z
        return gradient


class Curvature(NamedTuple):
    shares: Array  # (m, d)
    roots: Array  # (m,) of the weights
    Z: Array  # (m, r)
    blocks: Array  # (d, r, r)
    inverses: Array

    @classmethod
    def at(cls, shares: Array, weights: Array, Z: Array, ridge: Array) -> "Curvature":
        (d, r), weighted = ridge.shape, shares * weights[:, None]
        if len(Z) * r * r <= _MOST_VALUES:
            blocks = (weighted.T @ _by_part(Z, Z)).reshape(d, r, r)
        else:
            blocks = np.array([(Z.T * column) @ Z for column in weighted.T])
        blocks.reshape(d, -1)[:, :: r + 1] += ridge
        return cls(shares, np.sqrt(weights), Z, blocks, np.linalg.inv(blocks))

    def _by_rows(self, steps: Array) -> Array:
        """Multiply by U."""
        return ((self.shares @ steps) * self.Z).sum(axis=-1) * self.roots

    def _by_parts(self, values: Array) -> Array:
        """Multiply (..., m) values by Uᵀ."""
        return self.shares.T @ ((values * self.roots)[..., None] * self.Z)

    def _divided(self, right: Array) -> Array:
        """Multiply by the inverse of D."""
        columns = right.reshape(-1, *right.shape[-2:]).swapaxes(0, 1)
        return (columns @ self.inverses).swapaxes(0, 1).reshape(right.shape)

    def solve(self, gradient: Array) -> Array:
        """Return a Newton step, by conjugate gradients with D as the preconditioner."""
        step, left = np.zeros(gradient.shape), gradient.copy()
        direction = guess = self._divided(left)
        first = size = (left * guess).sum()
        for _ in range(_MOST_STEPS):
            image = (self.blocks @ direction[..., None])[..., 0]
            image -= self._by_parts(self._by_rows(direction))
            if size <= _TOL * first or (curve := (direction * image).sum()) <= 0:
                break
            step, left = step + size / curve * direction, left - size / curve * image
            guess = self._divided(left)
            before, size = size, (left * guess).sum()
            direction = guess + size / before * direction
        step += (
            guess  # a rare part weighs nothing in `size`, and gets its own step here
        )
        # What all parts share changes no share.
        return step - (self.roots**2 @ self.shares) @ step

    def influences(
        self, errors: Array, index: Array, means: list[MeanShares]
    ) -> Iterator[Array]:
        """Yield the (n, d) changes of each mean that the rows' (n, d) errors make."""
        (d, r, _), Z = self.blocks.shape, self.Z[index]
        if d * r <= len(index):
            U = _by_part(self.shares, self.Z) * self.roots[:, None]
            matrix = -U.T @ U
            np.einsum("jajb->jab", matrix.reshape(d, r, d, r))[:] += self.blocks
            steps = cho_solve(cho_factor(matrix), _by_part(errors, Z).T).T
            return (steps @ mean.gradient() for mean in means)
        # By Woodbury's identity, the inverse is D⁻¹ + D⁻¹Uᵀ(I - UD⁻¹Uᵀ)⁻¹UD⁻¹.
        identity, size = np.eye(len(self.Z)), max(_MOST_VALUES // (d * r), 1)
        runs = np.array_split(identity, -(-len(identity) // size))
        inner = np.linalg.inv(
            identity
            - np.vstack([self._by_rows(self._divided(self._by_parts(x))) for x in runs])
        )
        found = np.empty((len(means), *errors.shape))
        for start in range(0, len(index), size):
            rows = slice(start, start + size)
            steps = self._divided(errors[rows, :, None] * Z[rows, None])
            steps = steps + self._divided(self._by_parts(self._by_rows(steps) @ inner))
            found[:, rows] = [mean.change(steps) for mean in means]
        return iter(found)


def _by_part(values: Array, Z: Array) -> Array:
    """Return the (n, dr) products of (n, d) values with the rows of Z."""
    return (values[:, :, None] * Z[:, None]).reshape(len(Z), -1)
