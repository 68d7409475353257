"""Spherical k-means, which gives a mixture its starts."""

import numpy as np

from .._utils.linalg import unit_columns
from .._utils.typing import Array

# k-means only gives a start. Its greedy seeding tries this many rows for each centre.
_LLOYD_STEPS, _CANDIDATES = 10, 3
# In many dimensions EM hardly moves a row, so a start must miss no cluster.
_SEEDS_PER_LOW_RANK_COMPONENT = 3


def k_means(
    Y: Array, K: int, rng: np.random.Generator, is_low_rank: bool
) -> tuple[Array, Array]:
    """Return spherical clusters' centres and (K, n) weights."""
    if not is_low_rank:
        return _lloyd(Y, _seeds(Y, K, rng), _LLOYD_STEPS)
    n = Y.shape[1]
    seeds = _seeds(Y, min(_SEEDS_PER_LOW_RANK_COMPONENT * K, n), rng)
    weights = _lloyd(Y, seeds, _LLOYD_STEPS // 2)[1]
    return _lloyd(Y, _merged(weights @ Y.T, K), _LLOYD_STEPS // 2)


def _seeds(Y: Array, K: int, rng: np.random.Generator) -> Array:
    """Greedy k-means++."""
    n = Y.shape[1]
    centres = Y[:, [rng.integers(n)]].T
    gaps = np.abs(1 - centres[0] @ Y)
    for _ in range(K - 1):
        odds = gaps + 1e-300
        candidates = Y[:, rng.choice(n, size=_CANDIDATES, p=odds / odds.sum())].T
        options = np.minimum(gaps, np.abs(1 - candidates @ Y))
        best = options.sum(axis=1).argmin()
        centres, gaps = np.vstack([centres, candidates[best]]), options[best]
    return centres


def _lloyd(Y: Array, centres: Array, steps: int) -> tuple[Array, Array]:
    nearest = None
    for _ in range(steps):
        before, nearest = nearest, (centres @ Y).argmax(axis=0)
        if before is not None and (before == nearest).all():
            break
        members = nearest == np.arange(len(centres))[:, None]
        # A trace of every row keeps a cluster with few members from being flat.
        weights = members + 1e-4 / Y.shape[1]
        centres = unit_columns(Y @ weights.T + 1e-100).T
    return centres, weights


def _merged(sums: Array, K: int) -> Array:
    """Join the two clusters that lose the least resultant length, until K are left."""
    while len(sums) > K:
        products = sums @ sums.T
        squares = products.diagonal()
        joined = np.sqrt(np.abs(squares + squares[:, None] + 2 * products))
        losses = np.sqrt(squares) + np.sqrt(squares)[:, None] - joined
        np.fill_diagonal(losses, np.inf)
        i, j = np.unravel_index(losses.argmin(), losses.shape)
        sums = np.vstack([np.delete(sums, [i, j], axis=0), sums[i] + sums[j]])
    return unit_columns(sums.T + 1e-100).T
