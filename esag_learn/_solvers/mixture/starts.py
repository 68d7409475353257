"""Starting components for EM."""

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._support.typing import Array
from ..marginal.shapes import Shape
from ..marginal.stack import Stack
from ..marginal.starts import mean_direction, start_about

_LLOYD_STEPS = 10


def spread_start(
    Y: Array, K: int, shape: Shape, alpha: float, rng: np.random.Generator
) -> tuple[EigenFrame, Array]:
    """Return frames and shares from spherical k-means with greedy k-means++ seeds."""
    n = Y.shape[1]
    centres = Y[:, [rng.integers(n)]].T
    gaps = np.abs(1 - centres[0] @ Y)
    for _ in range(K - 1):
        odds = gaps + 1e-300
        candidates = Y[:, rng.choice(n, size=3, p=odds / odds.sum())].T
        options = np.minimum(gaps, np.abs(1 - candidates @ Y))
        best = options.sum(axis=1).argmin()
        centres, gaps = np.vstack([centres, candidates[best]]), options[best]
    for _ in range(_LLOYD_STEPS):
        members = (centres @ Y).argmax(axis=0) == np.arange(K)[:, None]
        # A trace of every row keeps a cluster with few members from being flat.
        weights = members + 1e-4 / n
        totals = weights.sum(axis=1)
        stack = Stack(Y[None], weights / totals[:, None], np.full(K, alpha))
        centres = mean_direction(stack)
    return start_about(centres, stack, shape), totals / totals.sum()
