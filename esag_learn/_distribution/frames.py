"""Eigenframes: distributions held as ρ and the spectral decomposition of V.

`Frame` is the interface, and `EigenFrame` holds all d axes. The frames that hold only a
few are in `low_rank_frames`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._utils.arrays import Array, Stacked, Streams, dot, row_chunks, unit_columns
from .laws import Density, RadialLaw

# Sections 4.1 and 4.2 of the paper: the residuals, Q and T1.


def directional_residuals(Y: Array, means: Array) -> Array:
    """Return r = (I - ŷŷᵀ) y, the part of y orthogonal to its mean: equation (8).

    The first axis of the rows y and of the unit means ŷ counts coordinates.
    """
    return Y - dot(Y, means) * means


def q_statistic(whitened_residuals: Array) -> Array:
    """Return Q = rᵀV⁻¹r, the residual's squared Mahalanobis length: equation (9).

    It takes the (..., d - 1, n) coordinates w_j = (v_j·r)/√λ_j of the residuals along
    V's eigenvectors, so that V is never inverted. Then Q = Σ w_j².
    """
    return np.einsum("...jn,...jn->...n", whitened_residuals, whitened_residuals)


def t1_statistic(rho: Array, trace: Array, Q: Array) -> Array:
    """Return T1 = (‖μ‖² + Σ_j λ_j) Q, which is roughly χ²_{d-1}: equation (11).

    The sum is over all d eigenvalues, as in that equation and in the authors' code.
    Steps 4 and 6 of their Algorithm 1 print it with d - 1.
    """
    return (rho**2 + trace) * Q


@dataclass(slots=True)
class WhitenedRows(Stacked):
    """B data sets of n rows. What all rows share has a last axis of length 1."""

    rho: Array  # (B, n)
    c: Array  # (B, n)
    w: Array  # (B, k, n), in a tangent basis that turns smoothly from row to row

    @classmethod
    def in_frames(cls, frames: "Frame", Y: Array) -> "WhitenedRows":
        """Whiten (B, d, n) columns by (B,) frames."""
        whitened, _ = frames.whiten(Y)
        return cls(frames.concentration[:, None], whitened[:, -1], whitened[:, :-1])

    @classmethod
    def each_in_own(cls, frames: "Frame", Y: Array) -> "WhitenedRows":
        """Whiten (B, d, n) columns by (B, n) frames, or by (B, 1)."""
        columns = Y.swapaxes(1, 2)[..., None]
        whitened = frames.to_whitened(columns)[..., 0].swapaxes(1, 2)
        return cls(frames.concentration, whitened[:, -1], whitened[:, :-1])

    @property
    def d(self) -> int:
        return self.w.shape[1] + 1

    @property
    def Q(self) -> Array:
        return q_statistic(self.w)

    def t1(self, traces: Array) -> Array:
        """Return T1, given the traces of the rows' V."""
        return t1_statistic(self.rho, traces, self.Q)

    def density(self, law: RadialLaw) -> Density:
        return law.density(self.d, self.rho, self.c, self.Q)

    def tails(self, law: RadialLaw) -> Array:
        return law.tail_probability(self.d, self.rho, self.c, self.Q)


class Dependence(NamedTuple):
    """The rows of a group share a part r of their noise. Each row's law stays exact."""

    groups: Any = None  # (n,) numbered from 0
    r: float = 0.0

    def noise(
        self, rng: np.random.Generator, shape: tuple[int, ...], df: float
    ) -> tuple[Array, Array]:
        """Draw Z and S, for the X = Sμ + V^½ Z of all the rows in a (..., d, m) array.

        Z is √r Z_group + √(1 - r) Z_row. The χ² in S adds up likewise.
        """
        (*lead, d, m), r = shape, self.r
        normals, scales = rng.standard_normal(shape), np.ones((*lead, 1, m))
        if r:
            shared = rng.standard_normal((self.groups.max() + 1, d))[self.groups]
            normals *= math.sqrt(1 - r)
            normals += math.sqrt(r) * shared.reshape(*lead, m, d).swapaxes(-1, -2)
        if df < math.inf:
            squares = rng.chisquare((1 - r) * df, scales.size)
            if r:
                squares += rng.chisquare(r * df, self.groups.max() + 1)[self.groups]
            scales = np.sqrt(squares / df).reshape(scales.shape)
        return normals, scales


INDEPENDENT = Dependence()


class Frame(Stacked, ABC):
    """Any number of distributions, along the leading axes.

    A frame is a linear map to whitened coordinates (w, c), in which the latent Gaussian
    vector has the mean (0, ρ) and the identity as its covariance.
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
        """Multiply (..., d, n) columns by V to the power 1, -1 or 0.5."""

    @abstractmethod
    def precisions(self) -> Array:
        """Return the (..., d) diagonal of V's inverse."""

    @property
    def esag_concentration(self) -> Array:
        """The (...,) ρ of the nearest ESAG, which is what `in_full` returns."""
        return self.concentration

    def tangent_eigenvalues(self) -> Array:
        """Return the (..., d - 1) ascending eigenvalues of the nearest ESAG."""
        return self.in_full().eigenvalues

    def tangent_spreads(self) -> Array:
        """Return the latent standard deviations along that ESAG's tangent axes."""
        return np.sqrt(self.tangent_eigenvalues())

    @abstractmethod
    def in_full(self) -> "EigenFrame":
        """Return the nearest ESAG, with all d axes. An ESAG is its own nearest."""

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
        """Return the (..., d, n) whitened coordinates (w, c), and Q."""
        whitened = self.to_whitened(Y)
        return whitened, q_statistic(whitened[..., :-1, :])

    def locate(self, Y: Array) -> tuple[Array, Array, Array]:
        """Return ρ, c and Q, which are all that the density needs of a row."""
        whitened, Q = self.whiten(Y)
        return self.concentration[..., None], whitened[..., -1, :], Q

    def angle(self, Y: Array) -> Array:
        """Return the (..., n) whitened angles from the mean direction."""
        _, c, Q = self.locate(Y)
        return np.arctan2(np.sqrt(Q), c)

    def unwhiten(self, whitened: Array) -> Array:
        """Return the unit columns whose whitened directions are given."""
        return unit_columns(self.from_whitened(whitened))

    def sample(self, rng: np.random.Generator, n: int, law: RadialLaw) -> Array:
        """Return (..., d, n) random directions."""
        shape = *self.direction.shape, n
        return self.from_noise(*INDEPENDENT.noise(rng, shape, law.df))

    def from_noise(self, normals: Array, scales: Array) -> Array:
        """Return the directions of Sμ + V^½ Z. It overwrites Z."""
        normals[..., -1:, :] += self.concentration[..., None, None] * scales
        return self.unwhiten(normals)


@dataclass(slots=True)
class EigenFrame(Frame):
    """An ESAG, held by all its eigenvalues and eigenvectors."""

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
    """Build a frame from a tangent basis, and eigenvectors expressed in it.

    The rows of `basis` are the tangent basis and then u. The columns of `turn` are the
    eigenvectors' coordinates in that basis.
    """
    tangent = turn.swapaxes(-1, -2) @ basis[..., :-1, :]
    all_axes = np.concatenate([tangent, basis[..., -1:, :]], axis=-2)
    return EigenFrame(rho, values, all_axes)


def draw_noise(
    streams: Streams, shape: tuple[int, ...], df: float, dependence: Dependence
) -> tuple[Array, Array]:
    """Return Z and S, with a leading axis for the streams."""
    each = [dependence.noise(rng, shape, df) for rng in streams]
    return np.stack([Z for Z, _ in each]), np.stack([S for _, S in each])


def draw(
    frames: Frame,
    streams: Streams,
    n: int,
    law: RadialLaw,
    dependence: Dependence = INDEPENDENT,
) -> Array:
    """Draw n rows from one distribution, or one row from each of n.

    The result is (B, d, n), with a data set for each of the B streams.
    """
    shape = *frames.direction.shape, n // frames.count
    Y = frames.from_noise(*draw_noise(streams, shape, law.df, dependence))
    return Y.swapaxes(1, 2).reshape(len(streams), frames.d, n)


def log_density(Y: Array, frame: Frame, law: RadialLaw) -> Array:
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
