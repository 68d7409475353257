"""A test of each output alone, by shuffling what is left of the tested column.

One part's shares are too skewed for sign flips. Here the outputs and the tested column
x are regressed on the other columns Z. What is left of x is shuffled and regressed on Z
again. The statistic is each output's slope on it, over its sandwich standard error.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.typing import Array, Streams


class Shuffles(NamedTuple):
    basis: Array  # (r, n) orthonormal rows that span the whole design
    tested: Array  # (m, n) unit vectors in that span, each orthogonal to its own Z
    values: Array  # (n, outputs)
    groups: Array

    @property
    def _has_groups(self) -> bool:
        return self.groups.max() + 1 < len(self.groups)

    def observed(self) -> Array:
        """Return the (m, outputs) squared statistics."""
        G, n = self.groups.max() + 1, len(self.groups)
        return self._statistics(np.arange(G)[None], np.arange(n)[None])[0]

    def task(self, streams: Streams) -> Array:
        """Shuffle the groups' means among the groups, and the rest inside each."""
        G, n = self.groups.max() + 1, len(self.groups)
        among = np.array([rng.permutation(G) for rng in streams])
        inside = np.arange(n)[None]
        if self._has_groups:
            inside = np.empty((len(streams), n), dtype=int)
            keys = self.groups + np.array([rng.random(n) for rng in streams])
            inside[:, np.argsort(self.groups, kind="stable")] = keys.argsort(axis=1)
        return self._statistics(among, inside)

    def _statistics(self, among: Array, inside: Array) -> Array:
        groups, result = self.groups, []
        errors = self.values - self.basis.T @ (self.basis @ self.values)
        sources = among[:, groups]
        for x in self.tested:
            means = np.bincount(groups, x) / np.bincount(groups)
            moved = means[sources]
            if self._has_groups:
                moved += (x - means[groups])[inside]
            moved += np.outer(moved @ x, x) - (moved @ self.basis.T) @ self.basis
            result.append(self._squared_t(moved, errors + np.outer(x, x @ self.values)))
        return np.stack(result, axis=1)

    def _squared_t(self, x: Array, y: Array) -> Array:
        """Take (B, n) columns and (n, outputs) values, both orthogonal to Z."""
        squares, products = x * x, x @ y
        slopes = products / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
        if self._has_groups:
            (B, n), G = x.shape, self.groups.max() + 1
            places = (
                (np.arange(B)[:, None] * G + self.groups).ravel(),
                np.tile(np.arange(n), B),
            )
            by_group = sparse.csr_matrix((x.ravel(), places), shape=(B * G, n))
            lengths = np.bincount(places[0], squares.ravel()).reshape(B, G, 1)
            scores = (by_group @ y).reshape(B, G, -1) - slopes[:, None] * lengths
            variances = (scores * scores).sum(axis=1)
        else:
            variances = squares @ (y * y) - 2 * slopes * ((squares * x) @ y)
            variances += slopes**2 * (squares * squares).sum(axis=1, keepdims=True)
        return products**2 / np.maximum(variances, 1e-12 * products**2 + 1e-300)
