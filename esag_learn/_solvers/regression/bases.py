"""Bases of the tangent space at each row's mean, in which a shape is expressed.

A name that ends in `_bar` is the derivative of log f by that quantity.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._distribution.gamma_map import GammaRotation, frame_from_gamma
from ..._distribution.laws.base import Density
from ..._support.typing import Array
from .vectors import dot, polar, times


class TangentRows(NamedTuple):
    rho: Array
    c: Array
    z: Array  # (k, ..., n) the rows' coordinates in the basis
    mu_bar: Callable[[Array, Density], Array]  # from z_bar and the rows' density


class Basis(Protocol):
    def locate(self, mu: Array, Y: Array) -> TangentRows:
        """Take (d, ..., n) means and directions."""

    def axes(self, mu: Array) -> Array:
        """Return (n, d, d) rows for (d, n) means: the basis, then u."""


def one_for_each(mu: Array, Y: Array) -> Array:
    """Return a copy of the directions for each data set, to be rotated in place."""
    return Y.repeat(mu.shape[1] // Y.shape[1], axis=1)


class PaperBasis:
    """The basis that the paper builds from μ. It jumps where μ₁ = μ₂ = 0."""

    def locate(self, mu: Array, Y: Array) -> TangentRows:
        rotation, x = GammaRotation(mu, None), one_for_each(mu, Y)
        rotation.apply(x)

        def mu_bar(z_bar: Array, rows: Density) -> Array:
            x_bar = np.concatenate([z_bar, [rows.cosine_score() / rows.root_q]])
            return rotation.pull_back(x, x_bar, rows.rho_score(), np.zeros(1))

        return TangentRows(rotation.concentration, x[-1], x[:-1], mu_bar)

    def axes(self, mu: Array) -> Array:
        return frame_from_gamma(mu.T).axes


class TransportedBasis(NamedTuple):
    """A fixed basis at u₀, carried to u by parallel transport; singular at -u₀."""

    reference: Array  # (d, d) rows: the basis, then u₀

    def mirror(self, u: Array) -> tuple[Array, Array]:
        """Return m = u + u₀ and 2m/|m|². The reflection along m is the transport."""
        normal = (u.T + self.reference[-1]).T
        return normal, normal * (2 / np.maximum(dot(normal, normal), 1e-300))

    def coordinates(self, u: Array, vectors: Array) -> Array:
        """Return the (k, ..., n) coordinates of the vectors' tangent parts at u."""
        normal, dual = self.mirror(u)
        return times(self.reference[:-1], vectors - dot(dual, vectors) * normal)

    def locate(self, mu: Array, Y: Array) -> TangentRows:
        rho, u = polar(mu)
        normal, dual = self.mirror(u)
        depth = dot(dual, Y)
        reflected = Y - depth * normal

        def mu_bar(z_bar: Array, rows: Density) -> Array:
            reflected_bar = times(self.reference[:-1].T, z_bar)
            u_bar = Y * (rows.cosine_score() / rows.root_q)
            u_bar -= depth * reflected_bar
            u_bar -= dot(reflected_bar, dual) * reflected
            u_bar /= np.maximum(rho, 1e-150)
            u_bar += u * (rows.rho_score() - dot(u, u_bar))
            return u_bar

        z = times(self.reference[:-1], reflected)
        return TangentRows(rho, dot(u, Y), z, mu_bar)

    def axes(self, mu: Array) -> Array:
        u = polar(mu)[1]
        normal, dual = self.mirror(u)
        along = (self.reference @ normal).T
        axes = self.reference - along[:, :, None] * dual.T[:, None]
        axes[:, -1] = u.T
        return axes
