"""A test of covariates by flipping signs, with one fit and no refits.

The null model's scores are regressed on its design Z, and what is left is made
orthonormal: U. The tested columns are regressed on Z too, leaving x. Each draw flips x
by one sign a group, regresses it on Z again and makes it orthonormal: q. The statistic
is n‖qᵀU‖², and the unflipped x gives the observed value.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._utils.linalg import orthogonal_directions
from .._utils.typing import Array, Streams

# With fewer rows than this for each score, an orthonormal U would say next to nothing.
_ROWS_PER_SCORE = 3
# A flipped x with less than this share left outside Z has nothing left but rounding.
_NEGLIGIBLE = 1e-9


class FlipBlock(NamedTuple):
    """Some scores and their t tested columns, as sums within each of G groups."""

    with_scores: Array  # (G, t, m) of xᵀU
    with_design: Array  # (G, t, r) of xᵀZ
    n_parameters: int
    used: Array  # (G,) the groups in which x is not 0

    def statistics(self, signs: Array) -> Array:
        """Take (B, G) signs."""
        G, t, _ = self.with_scores.shape
        on_scores = (signs @ self.with_scores.reshape(G, -1)).reshape(len(signs), t, -1)
        on_design = (signs @ self.with_design.reshape(G, -1)).reshape(len(signs), t, -1)
        # Flips keep xᵀx = I, and U is orthogonal to Z, so only x's length changes.
        left, axes = np.linalg.eigh(np.eye(t) - on_design @ on_design.swapaxes(1, 2))
        squares = ((axes.swapaxes(1, 2) @ on_scores) ** 2).sum(axis=2)
        shares = squares * (left > _NEGLIGIBLE) / np.maximum(left, _NEGLIGIBLE)
        return shares.sum(axis=1)


def at_most_n_columns(U: Array) -> Array:
    """Return at most n columns with the same UUᵀ."""
    if U.shape[1] <= len(U):
        return U
    variances, axes = np.linalg.eigh(U @ U.T)
    return axes * np.sqrt(np.maximum(variances, 0))


def needs_whitening(n_scores: int, design: Array) -> bool:
    rank, n = design.shape
    return _ROWS_PER_SCORE * n_scores > n - rank


class Effect(NamedTuple):
    """What is tested in one part of the model."""

    scores: Array  # (n, m)
    is_whitened: bool  # by the model's shape, as `needs_whitening` asks
    tested: Array  # (n, t) orthonormal, and orthogonal to the design
    design: Array  # (r, n) orthonormal

    def standardised(self, balanced: bool) -> Array:
        """Return U."""
        if not self.is_whitened:
            U = orthogonal_directions(self.scores, self.design)
        else:
            U = self.scores - self.design.T @ (self.design @ self.scores)
            U = at_most_n_columns(U)
        if balanced or self.is_whitened:  # give each block the same null variance
            U = U / math.sqrt(np.linalg.norm(U.T @ U) + 1e-300)
        return U

    def block(self, groups: Array, balanced: bool) -> FlipBlock:
        (n, m), U = self.scores.shape, self.standardised(balanced)
        # One product with the groups' indicators sums every tested column's at once.
        t, G = self.tested.shape[1], int(groups.max()) + 1
        places = (
            (groups[:, None] * t + np.arange(t)).ravel(),
            np.repeat(np.arange(n), t),
        )
        by_group = sparse.csr_matrix((self.tested.ravel(), places), shape=(G * t, n))
        sums = [
            (by_group @ x).reshape(G, t, -1) for x in (math.sqrt(n) * U, self.design.T)
        ]
        used = np.bincount(groups, (self.tested**2).sum(axis=1)) > _NEGLIGIBLE
        return FlipBlock(sums[0], sums[1], m * t, used)


def make_blocks(effects: list[Effect], groups: Array) -> list[FlipBlock]:
    """Keep μ and the shape apart: joint scores would cost power in small samples."""
    return [effect.block(groups, balanced=len(effects) > 1) for effect in effects]


def flip_statistics(blocks: list[FlipBlock], signs: Array) -> Array:
    return np.sum([block.statistics(signs) for block in blocks], axis=0)


def flip_task(blocks: list[FlipBlock], streams: Streams) -> Array:
    uniforms = np.empty((len(streams), len(blocks[0].used)))
    for rng, row in zip(streams, uniforms, strict=True):
        rng.random(out=row)
    return flip_statistics(blocks, 2.0 * (uniforms < 0.5) - 1)
