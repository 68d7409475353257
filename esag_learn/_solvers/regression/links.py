"""Links: how a row's linear predictors become its distribution.

Each takes μ as a (d, n) array and g shape parameters as a (g, n) array, or (g, 1) when
they are constant. Scores are derivatives of log f, stacked as (d + g, n).
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._distribution.density import Density
from ..._distribution.frame import Frame, frame_from_tangent
from ..._distribution.gamma_map import (
    GammaRotation,
    frame_from_gamma,
    gamma_from_frame,
    gamma_size,
)
from ..._support.typing import Array


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("jn,jn->n", a, b)


def polar(mu: Array) -> tuple[Array, Array]:
    """Return ρ and u. Where μ is 0, u is the last axis."""
    rho = np.sqrt(_dot(mu, mu))
    u = mu / np.maximum(rho, 1e-150)
    u[-1] += rho == 0
    return rho, u


class Link(ABC):
    def __init__(self, d: int) -> None:
        self.d, self.size = d, gamma_size(d)

    @abstractmethod
    def scores(self, mu: Array, shape: Array, Y: Array) -> tuple[Array, Array]:
        """Return log f and its derivatives."""

    @abstractmethod
    def log_density(self, mu: Array, shape: Array, Y: Array) -> Array:
        """Return log f alone."""

    @abstractmethod
    def log_eigenvalues(self, shape: Array) -> Array:
        """Return the (k, n) ascending log λ."""

    @abstractmethod
    def frames(self, mu: Array, shape: Array) -> Frame:
        """Return the n distributions."""

    @abstractmethod
    def shape_of(self, frames: Frame) -> Array:
        """Return (g, n) shape parameters that give these n distributions."""

    def tangent(self, u: Array, Y: Array) -> Array:
        """Return (k, n) coordinates in the tangent basis that the shape refers to."""
        x = Y.copy()
        GammaRotation(u, None).apply(x)
        return x[:-1]


class IsotropicLink(Link):
    """V = I, which both links share."""

    def __init__(self, d: int) -> None:
        self.d, self.size = d, 0

    def _place(self, mu: Array, Y: Array) -> tuple[Density, Array, Array]:
        rho, u = polar(mu)
        c = _dot(u, Y)
        residual = Y - c * u
        return Density(self.d, rho, c, _dot(residual, residual)), u, residual

    def scores(self, mu: Array, shape: Array, Y: Array) -> tuple[Array, Array]:
        rows, u, residual = self._place(mu, Y)
        return rows.log(), rows.rho_score() * u + rows.first_moment() * residual

    def log_density(self, mu: Array, shape: Array, Y: Array) -> Array:
        return self._place(mu, Y)[0].log()

    def radius_variance(self, mu: Array, Y: Array) -> Array:
        """Return the v for which the Hessian in μ is v yyᵀ - I."""
        return np.maximum(1 - self._place(mu, Y)[0].variance_deficit(), 0)

    def log_eigenvalues(self, shape: Array) -> Array:
        return np.zeros((self.d - 1, 1))

    def frames(self, mu: Array, shape: Array) -> Frame:
        return frame_from_gamma(mu.T)

    def shape_of(self, frames: Frame) -> Array:
        return np.zeros((0, len(frames.axes)))


class GammaLink(Link):
    """The paper's γ, applied as plane rotations with no matrices."""

    def _place(
        self, mu: Array, shape: Array, Y: Array
    ) -> tuple[Density, GammaRotation, Array, Array]:
        rotation, x = GammaRotation(mu, shape), Y.copy()
        rotation.apply(x)
        force = x[:-1] * np.exp(-rotation.log_eigenvalues)  # V⁻¹y along v_1..v_k
        rows = Density(self.d, rotation.concentration, x[-1], _dot(force, x[:-1]))
        return rows, rotation, x, force

    def scores(self, mu: Array, shape: Array, Y: Array) -> tuple[Array, Array]:
        rows, rotation, x, force = self._place(mu, shape, Y)
        x_bar = np.empty_like(x)
        np.multiply(force, -rows.second_moment() / rows.q, out=x_bar[:-1])
        x_bar[-1] = rows.cosine_pull() / rows.root_q
        logs_bar = -0.5 * x_bar[:-1] * x[:-1]
        return rows.log(), rotation.pull_back(x, x_bar, rows.rho_score(), logs_bar)

    def log_density(self, mu: Array, shape: Array, Y: Array) -> Array:
        return self._place(mu, shape, Y)[0].log()

    def log_eigenvalues(self, shape: Array) -> Array:
        return GammaRotation(np.ones((self.d, shape.shape[1])), shape).log_eigenvalues

    def frames(self, mu: Array, shape: Array) -> Frame:
        return frame_from_gamma(mu.T, np.broadcast_to(shape.T, (len(mu.T), self.size)))

    def shape_of(self, frames: Frame, guide: Array | None = None) -> Array:
        return gamma_from_frame(frames, guide).T


class LogLink(Link):
    """The tangent part of V is exp S, in a basis carried from u₀ to u.

    `reference` has the rows of that basis at u₀, then u₀. The parameters are S's
    coordinates in an orthonormal basis of the symmetric matrices of trace 0: first
    Helmert contrasts of the diagonal, then √2 S_ij for i < j, row by row.
    """

    def __init__(self, reference: Array) -> None:
        super().__init__(len(reference))
        self.reference, k = reference, self.d - 1
        j = np.arange(1, k)[:, None]
        contrasts = (np.arange(k) < j) - j * (np.arange(k) == j)
        self._helmert = contrasts / np.sqrt(j * (j + 1))
        self._upper = np.triu_indices(k, 1)

    def _eigen(self, shape: Array) -> tuple[Array, Array]:
        k, (i, j) = self.d - 1, self._upper
        S = np.zeros((shape.shape[1], k, k))
        np.einsum("nii->ni", S)[:] = shape[: k - 1].T @ self._helmert
        S[:, j, i] = shape[k - 1 :].T / np.sqrt(2)
        return np.linalg.eigh(S)

    def _coordinates(self, S: Array) -> Array:
        i, j = self._upper
        diagonal = self._helmert @ np.einsum("nii->in", S)
        return np.vstack([diagonal, np.sqrt(2) * S[:, i, j].T])

    def _mirror(self, u: Array) -> tuple[Array, Array]:
        """Return m = u + u₀ and 2m/|m|², in the reference's coordinates.

        On tangent vectors, the reflection along m is the parallel transport.
        """
        normal = self.reference @ u
        normal[-1] += 1
        return normal, normal * (2 / np.maximum(_dot(normal, normal), 1e-300))

    def _place(self, mu: Array, shape: Array, Y: Array) -> tuple[Density, tuple]:
        rho, u = polar(mu)
        normal, dual = self._mirror(u)
        y = self.reference @ Y
        depth = _dot(dual, y)
        logs, turn = self._eigen(shape)
        scales = np.exp(-0.5 * logs.T)
        z = y[:-1] - depth * normal[:-1]
        w = np.einsum("nij,in->jn", turn, z) * scales
        rows = Density(self.d, rho, _dot(u, Y), _dot(w, w))
        return rows, (u, normal, dual, y, depth, logs, turn, scales, w)

    def scores(self, mu: Array, shape: Array, Y: Array) -> tuple[Array, Array]:
        rows, state = self._place(mu, shape, Y)
        u, normal, dual, y, depth, logs, turn, scales, w = state
        w_bar = w * (-rows.second_moment() / rows.q)
        z_bar = np.einsum("nij,jn->in", turn, w_bar * scales)
        normal_bar = (depth * normal - y) * _dot(z_bar, dual[:-1])
        normal_bar[:-1] -= depth * z_bar
        u_bar = self.reference.T @ normal_bar + Y * (rows.cosine_pull() / rows.root_q)
        mu_bar = (u_bar - u * _dot(u, u_bar)) / np.maximum(rows.rho, 1e-150)
        mu_bar += rows.rho_score() * u
        # The derivative of exp(-S) is a divided difference in S's eigenbasis.
        gap = np.maximum(0.5 * np.abs(logs[:, :, None] - logs[:, None]), 1e-8)
        inner = (-0.5 * w_bar.T)[:, :, None] * w.T[:, None] * (np.sinh(gap) / gap)
        S_bar = turn @ inner @ np.ascontiguousarray(turn.swapaxes(1, 2))
        return rows.log(), np.vstack([mu_bar, self._coordinates(S_bar)])

    def log_density(self, mu: Array, shape: Array, Y: Array) -> Array:
        return self._place(mu, shape, Y)[0].log()

    def log_eigenvalues(self, shape: Array) -> Array:
        return self._eigen(shape)[0].T

    def tangent(self, u: Array, Y: Array) -> Array:
        normal, dual = self._mirror(u)
        y = self.reference @ Y
        return y[:-1] - _dot(dual, y) * normal[:-1]

    def _basis(self, u: Array) -> Array:
        """Return (n, d, d) rows: the carried basis, then u."""
        normal, dual = self._mirror(u)
        reflections = np.eye(self.d) - normal.T[:, :, None] * dual.T[:, None]
        basis = reflections @ self.reference
        basis[:, -1] = u.T
        return basis

    def frames(self, mu: Array, shape: Array) -> Frame:
        rho, u = polar(mu)
        logs, turn = self._eigen(shape)
        values = np.exp(logs) * np.ones((len(rho), 1))
        return frame_from_tangent(rho, self._basis(u), values, turn)

    def shape_of(self, frames: Frame) -> Array:
        turn = self._basis(frames.direction.T)[:, :-1] @ frames.eigenvectors
        logs = np.log(frames.eigenvalues)[:, None]
        return self._coordinates((turn * logs) @ turn.swapaxes(1, 2))


def make_link(name: str, d: int, reference: Array | None) -> Link:
    """Return the link called "isotropic", "gamma" or "log"."""
    if name == "log":
        assert reference is not None
        return LogLink(reference)
    return GammaLink(d) if name == "gamma" else IsotropicLink(d)
