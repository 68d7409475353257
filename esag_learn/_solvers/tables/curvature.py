"""The calibration's curvature, with no matrix larger than the rows are many.

It is D - UᵀU. D has an r × r block for each part, and U a row for each of m distinct
rows of the design, which ties the parts together. Coefficients are (..., d, r).
"""

from typing import NamedTuple

import numpy as np

from ..._support.typing import Array

_MOST_VALUES = 2**21
_MOST_CG_STEPS, _CG_TOL = 50, 1e-6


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
        for _ in range(_MOST_CG_STEPS):
            image = (self.blocks @ direction[..., None])[..., 0]
            image -= self._by_parts(self._by_rows(direction))
            if size <= _CG_TOL * first or (curve := (direction * image).sum()) <= 0:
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


def _by_part(values: Array, Z: Array) -> Array:
    """Return the (n, dr) products of (n, d) values with the rows of Z."""
    return (values[:, :, None] * Z[:, None]).reshape(len(Z), -1)
