"""Each row's μ and V, for B data sets. Rows of one shape need no matrix each."""

from typing import NamedTuple

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.frame import Frame
from ..._support.stacked import join
from ..._support.typing import Array
from ..regression.bases import TransportedBasis
from ..regression.links import Link, LogLink
from ..regression.vectors import polar


class RowMatrices(NamedTuple):
    """Row i's matrix is `shared` + left_i right_iᵀ."""

    shared: Array  # (B, d, d)
    left: Array  # (B, d, n, rank)
    right: Array

    def project(self, X: Array) -> Array:
        """Return the (B, n, rank) products of `right` with (B, d, n) columns."""
        return np.einsum("bjnk,bjn->bnk", self.right, X)

    def times(self, X: Array) -> Array:
        return self.shared @ X + np.einsum("bjnk,bnk->bjn", self.left, self.project(X))

    def diagonal(self) -> Array:
        own = np.einsum("bjnk,bjnk->bjn", self.left, self.right)
        return self.shared.diagonal(0, 1, 2)[..., None] + own

    def dense(self, b: int, rows: Array) -> Array:
        """Return the (m, d, d) matrices of some rows of one data set."""
        left, right = self.left[b][:, rows], self.right[b][:, rows]
        return self.shared[b] + left.swapaxes(0, 1) @ right.transpose(1, 2, 0)


class Latent(NamedTuple):
    link: Link
    mu: Array  # (B, d, n)
    shape: Array  # (B, g, n or 1)
    df: float

    def covariance(self) -> RowMatrices:
        return self._power_of_V(1)

    def root(self) -> RowMatrices:
        return self._power_of_V(0.5)

    def precision(self) -> RowMatrices:
        return self._power_of_V(-1)

    def _power_of_V(self, exponent: float) -> RowMatrices:
        link, (B, d, n) = self.link, self.mu.shape
        if not link.size:
            return _shared_matrices(np.broadcast_to(np.eye(d), (B, d, d)), n)
        if (
            self.shape.shape[2] > 1
            or not isinstance(link, LogLink)
            or not isinstance(link.basis, TransportedBasis)
        ):
            pairs = zip(self.mu, self.shape, strict=True)
            return _own_matrices(
                join([link.frames(*pair)[None] for pair in pairs]), exponent
            )
        # Transport is a reflection along m, so it changes a matrix by a rank of two.
        centre = np.repeat(link.basis.reference[-1][:, None], B, axis=1)
        shared = _matrices(link.frames(centre, self.shape[..., 0].T), exponent)
        mirror = link.basis.mirror(polar(self.mu.swapaxes(0, 1))[1])
        m, dual = (x.swapaxes(0, 1) for x in mirror)
        image = shared @ dual
        image -= 0.5 * (image * dual).sum(axis=1, keepdims=True) * m
        return RowMatrices(
            shared, -np.stack([m, image], axis=-1), np.stack([image, m], axis=-1)
        )


class FramedLatent(NamedTuple):
    """One data set of n rows, with a frame for each or one for all."""

    frames: Frame
    n: int
    df: float

    @property
    def mu(self) -> Array:
        return np.broadcast_to(self.frames.mu.T, (1, self.frames.d, self.n))

    def precision(self) -> RowMatrices:
        if self.frames.count > 1:
            return _own_matrices(self.frames.in_full()[None], -1)
        return _shared_matrices(_matrices(self.frames.in_full(), -1), self.n)


def _shared_matrices(shared: Array, n: int) -> RowMatrices:
    none = np.zeros((*shared.shape[:2], n, 0))
    return RowMatrices(shared, none, none)


def _own_matrices(frames: EigenFrame, exponent: float) -> RowMatrices:
    B, n, d, _ = frames.axes.shape
    identity = np.broadcast_to(np.eye(d)[:, None], (B, d, n, d))
    return RowMatrices(
        np.zeros((B, d, d)), _matrices(frames, exponent).swapaxes(1, 2), identity
    )


def _matrices(frames: EigenFrame, exponent: float) -> Array:
    scaled = frames.axes * frames.scales()[..., None] ** exponent
    return scaled.swapaxes(-1, -2) @ scaled
