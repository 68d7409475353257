"""Frames whose V is a diagonal plus a low rank, so that nothing in them is d × d.

V is κ²Σ, for Σ = D (I + Σ_j (variance_j - 1) a_j a_jᵀ) D with orthonormal axes a_j and
a diagonal D of scales. A direction's law does not depend on κ, which is chosen so that
uᵀV⁻¹u = 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.arrays import Array, orthonormal_completion, row_dot
from .frames import EigenFrame, Frame, frame_from_tangent, unit_product

# The most numbers in the eigenvectors of `in_full`: 1 GB.
_MOST_IN_FULL = 2**27
# A squared length found by subtraction keeps eleven digits down to this share.
_LEAST_REST = 1e-5


def _check_size_in_full(frame: Frame) -> None:
    if frame.count * frame.d**2 > _MOST_IN_FULL:
        raise ValueError(
            f"This needs {frame.count:,} matrices of {frame.d:,} × {frame.d:,} "
            "numbers, which is too many. Ask for fewer rows, or use the low-rank "
            "attributes."
        )


class _LowRankFrame(Frame):
    __slots__ = ()
    scales: Array  # (..., d)
    axes: Array  # (..., k, d)
    variances: Array  # (..., k)

    def _stretched(self, X: Array, exponent: float) -> Array:
        """Multiply by a power of I + Σ_j (variance_j - 1) a_j a_jᵀ."""
        factors = self.variances[..., None] ** exponent - 1
        return X + self.axes.swapaxes(-1, -2) @ (factors * (self.axes @ X))

    def _whitened_mean(self) -> tuple[Array, Array]:
        """Return Σ^(-1/2) u as a (..., d, 1) unit vector, and its length κ."""
        mean = self._stretched((self.direction / self.scales)[..., None], -0.5)
        kappa = np.linalg.norm(mean, axis=-2, keepdims=True)
        return mean / kappa, kappa

    @property
    def trace(self) -> Array:
        along = ((self.axes * self.scales[..., None, :]) ** 2).sum(axis=-1)
        total = (self.scales**2).sum(axis=-1) + row_dot(along, self.variances - 1)
        return total * self._whitened_mean()[1][..., 0, 0] ** 2

    @property
    def log_determinant(self) -> Array:
        logs = 2 * np.log(self.scales).sum(axis=-1)
        logs += np.log(self.variances).sum(axis=-1)
        return logs + 2 * self.d * np.log(self._whitened_mean()[1][..., 0, 0])

    def times(self, X: Array, exponent: float) -> Array:
        scales = self.scales[..., None] * self._whitened_mean()[1]
        if exponent == 0.5:
            return scales * self._stretched(X, 0.5)
        return scales**exponent * self._stretched(scales**exponent * X, exponent)

    def precisions(self) -> Array:
        inner = 1 + ((1 / self.variances[..., None] - 1) * self.axes**2).sum(axis=-2)
        return inner / (self.scales * self._whitened_mean()[1][..., 0]) ** 2

    def to_whitened(self, Y: Array) -> Array:
        mean, kappa = self._whitened_mean()
        X = _reflected(self._stretched(Y / self.scales[..., None], -0.5) / kappa, mean)
        X[..., -1, :] *= -1
        return X

    def from_whitened(self, whitened: Array) -> Array:
        X = whitened.copy()
        X[..., -1, :] *= -1
        return self.times(_reflected(X, self._whitened_mean()[0]), 0.5)

    def locate(self, Y: Array) -> tuple[Array, Array, Array]:
        """Use matrix products with the rows, so that no frame needs a copy of them."""
        mean, kappa = self._whitened_mean()
        scales = self.scales[..., None, :]
        along = (self.axes / scales) @ Y
        q = scales**-2 @ (Y * Y) + (1 / self.variances[..., None, :] - 1) @ along**2
        c = (self._stretched(mean, -0.5).swapaxes(-1, -2) / scales) @ Y
        c, Q = c / kappa, np.maximum(q - c * c, 0) / kappa**2
        return self.concentration[..., None], c[..., 0, :], Q[..., 0, :]

    def in_full(self) -> EigenFrame:
        """Keep V's tangent part, and scale it and μ together to a determinant of 1."""
        d, lead = self.d, self.concentration.shape
        _check_size_in_full(self)
        directions = self.direction.reshape(-1, d)
        basis = orthonormal_completion(directions).reshape(*lead, d, d)
        tangent = basis[..., :-1, :]
        values, turn = np.linalg.eigh(tangent @ self.times(tangent.swapaxes(-1, -2), 1))
        rho = self.esag_concentration
        return frame_from_tangent(rho, basis, unit_product(np.log(values)), turn)

    def _size(self) -> Array:
        """Return the geometric mean of the tangent standard deviations."""
        return np.exp(self.log_determinant / (2 * (self.d - 1)))

    @property
    def esag_concentration(self) -> Array:
        return self.concentration / self._size()

    def tangent_spreads(self) -> Array:
        return super().tangent_spreads() * self._size()[..., None]


def _reflected(X: Array, u: Array) -> Array:
    """Swap the unit vector u with minus the last axis, smoothly in u."""
    normal, last = u.copy(), u[..., -1:, :]
    rest = (u[..., :-1, :] ** 2).sum(axis=-2, keepdims=True)
    normal[..., -1:, :] = np.where(last < 0, rest / (1 + np.abs(last)), 1 + last)
    half_square = np.maximum(normal[..., -1:, :], 1e-300)
    return X - normal * (normal.swapaxes(-1, -2) @ X / half_square)


@dataclass(slots=True)
class FactorFrame(_LowRankFrame):
    """A factor model: Σ is a diagonal plus rank k, and need not have u as an axis.

    Where many distributions share one Σ, its three fields have leading axes of length
    1.
    """

    concentration: Array
    unit_mean: Array
    scales: Array
    axes: Array
    variances: Array

    @classmethod
    def of(cls, means: Array, scales: Array, loadings: Array) -> "FactorFrame":
        """Take (n, d) means, (d,) scales, and (d, k) loadings in those scales."""
        axes, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
        sizes = np.linalg.norm(means, axis=1)
        shape = scales[None], axes.T[None], 1 + lengths[None] ** 2
        frame = cls(sizes, means / sizes[:, None], *shape)
        frame.concentration = sizes * frame._whitened_mean()[1][:, 0, 0]
        return frame

    @property
    def direction(self) -> Array:
        return self.unit_mean

    @property
    def means(self) -> Array:
        """The latent means that go with Σ."""
        return self.mu / self._whitened_mean()[1][..., 0]

    def __getitem__(self, index: Any) -> "FactorFrame":
        """Select distributions, without copying a Σ that they share."""
        shared, sizes = [], iter(self.scales.shape)
        for item in index if isinstance(index, tuple) else (index,):
            is_shared = item is not None and next(sizes) == 1
            is_one = isinstance(item, int | np.integer)
            shared.append((0 if is_one else slice(None)) if is_shared else item)
        own = self.concentration[index], self.unit_mean[index]
        return FactorFrame(*own, *(x[tuple(shared)] for x in self.parts()[2:]))


@dataclass(slots=True)
class SpikedFrame(_LowRankFrame):
    """An exact ESAG whose tangent eigenvalues are equal, but for the k largest.

    This is a spiked covariance model, as in probabilistic principal components.
    """

    concentration: Array
    eigenvalues: Array  # (..., 1 + k) the tied one, and then the others ascending
    axes: Array  # (..., k + 1, d) the rows v_1..v_k, u

    @property
    def direction(self) -> Array:
        return self.axes[..., -1, :]

    @property
    def scales(self) -> Array:  # type: ignore[override]
        return np.broadcast_to(np.sqrt(self.eigenvalues[..., :1]), self.direction.shape)

    @property
    def variances(self) -> Array:  # type: ignore[override]
        tied = self.eigenvalues[..., :1]
        untied = np.concatenate([self.eigenvalues[..., 1:], np.ones_like(tied)], -1)
        return untied / tied

    @property
    def log_determinant(self) -> Array:
        return np.zeros(self.concentration.shape)

    @property
    def rank(self) -> int:
        return self.eigenvalues.shape[-1] - 1

    def locate(self, Y: Array) -> tuple[Array, Array, Array]:
        """Find the tied axes' share of Q by subtraction, unless that would cancel."""
        if Y.ndim == 2:  # one product then serves all the frames
            flat = self.axes.reshape(-1, self.d) @ Y
            along = flat.reshape(*self.axes.shape[:-1], -1)
        else:
            along = self.axes @ Y
        squares, lengths = along * along, np.einsum("...jn,...jn->...n", Y, Y)
        rest = lengths - squares.sum(axis=-2)
        if (rest < _LEAST_REST * lengths).any():
            rest = ((Y - self.axes.swapaxes(-1, -2) @ along) ** 2).sum(axis=-2)
        free = (squares[..., :-1, :] / self.eigenvalues[..., 1:, None]).sum(axis=-2)
        Q = rest / self.eigenvalues[..., :1] + free
        return self.concentration[..., None], along[..., -1, :], Q

    def tangent_eigenvalues(self) -> Array:
        counts = [self.d - 1 - self.rank, *[1] * self.rank]
        return self.eigenvalues.repeat(counts, axis=-1)


def isotropic_frame(concentration: Array, unit_mean: Array) -> SpikedFrame:
    """Return ESAGs with V = I, given (...,) ρ and (..., d) directions."""
    ones = np.ones_like(unit_mean[..., :1])
    return SpikedFrame(concentration, ones, unit_mean[..., None, :])
