"""Fixed points that stand for random ones, so that an integral is repeatable."""

from functools import lru_cache

import numpy as np

from .._support.typing import Array


@lru_cache(maxsize=16)
def stratified_uniforms(dimensions: int, count: int) -> Array:
    """Return a (dimensions, count) Latin hypercube in mirrored pairs. Do not write."""
    # NumPy keeps this generator's stream for good, and saved models rely on it.
    rng, half = np.random.RandomState(0), count // 2
    strata = np.array([rng.permutation(half) for _ in range(dimensions)])
    points = (strata + 0.5) / count
    points = np.where(rng.random_sample(points.shape) < 0.5, points, 1 - points)
    return np.hstack([points, 1 - points])
