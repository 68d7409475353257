"""Symmetric matrices of trace 0, one for each row: coordinates and eigenvectors."""

import itertools
import math

import numpy as np

from ..._distribution.plane_rotations import turn_plane
from ..._utils.linalg import times
from ..._utils.typing import Array

# Cyclic Jacobi brings a 3 × 3 matrix to rounding within this many sweeps.
_JACOBI_SWEEPS = {1: 0, 2: 1, 3: 4}


def symmetric_eigen(S: Array) -> tuple[Array, Array]:
    """Return the (k, ...) eigenvalues of (k, k, ...) matrices, in any order.

    Also return the eigenvectors: entry [i, j] is coordinate i of vector j.
    """
    if len(S) in _JACOBI_SWEEPS and S.shape[-1] > 1:
        return _jacobi(S)
    values, vectors = np.linalg.eigh(np.moveaxis(np.nan_to_num(S), (0, 1), (-2, -1)))
    vectors = np.ascontiguousarray(np.moveaxis(vectors, (-2, -1), (0, 1)))
    return np.ascontiguousarray(np.moveaxis(values, -1, 0)), vectors


def _jacobi(S: Array) -> tuple[Array, Array]:
    """Rotate all the rows' matrices at once: LAPACK's overhead dwarfs ones so small."""
    k = len(S)
    values = np.einsum("ii...->i...", S).copy()
    pairs = list(itertools.combinations(range(k), 2))
    off = {frozenset(pair): S[pair].copy() for pair in pairs}
    vectors = np.zeros(S.shape)
    np.einsum("ii...->i...", vectors)[:] = 1
    for p, q in pairs * _JACOBI_SWEEPS[k]:
        entry, gap = off[frozenset((p, q))], 0.5 * (values[p] - values[q])
        root = np.sqrt(gap * gap + entry * entry + 1e-300)
        tan = entry / (gap + np.copysign(root, gap))
        cos = 1 / np.sqrt(1 + tan * tan)
        sin, shift = tan * cos, tan * entry
        values[p] += shift
        values[q] -= shift
        entry.fill(0)
        for r in set(range(k)) - {p, q}:
            turn_plane(off[frozenset((r, p))], off[frozenset((r, q))], cos, sin)
        turn_plane(vectors[:, p], vectors[:, q], cos, sin)
    return values, vectors


class TracelessCoordinates:
    """An orthonormal basis of the symmetric k × k matrices of trace 0.

    First come Helmert contrasts of the diagonal, then √2 S_ij for i < j, row by row.
    """

    def __init__(self, k: int) -> None:
        j = np.arange(1, k)[:, None]
        contrasts = (np.arange(k) < j) - j * (np.arange(k) == j)
        self._helmert = contrasts / np.sqrt(j * (j + 1))
        row, column = np.triu_indices(k, 1)
        self._k, self._upper, self._lower = k, row * k + column, column * k + row

    def matrices(self, coordinates: Array) -> Array:
        """Turn (g, ...) coordinates into (k, k, ...) matrices."""
        k = self._k
        S = np.empty((k, k, *coordinates.shape[1:]))
        np.einsum("ii...->i...", S)[:] = times(self._helmert.T, coordinates[: k - 1])
        flat = S.reshape(k * k, *S.shape[2:])
        flat[self._upper] = flat[self._lower] = coordinates[k - 1 :] / math.sqrt(2)
        return S

    def of(self, S: Array) -> Array:
        """Project (k, k, ...) symmetric matrices on the basis."""
        diagonal = np.ascontiguousarray(np.einsum("ii...->i...", S))
        upper = S.reshape(self._k**2, *S.shape[2:]).take(self._upper, axis=0)
        parts = times(self._helmert, diagonal), math.sqrt(2) * upper
        return np.concatenate(parts)
