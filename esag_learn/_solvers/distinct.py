"""Counts of distinct directions, which decide whether a likelihood is bounded."""

import numpy as np

from .._typing import Array


def _runs(Y: Array) -> tuple[Array, Array]:
    """Return an order that puts equal columns together, and where each run starts."""
    keys = np.sin(np.arange(1, len(Y) + 1)) @ Y
    order = np.argsort(keys)
    # Multiples of one row differ by rounding once they are scaled to length 1.
    return order, np.diff(keys[order], prepend=-np.inf) > 1e-14


def label_distinct(Y: Array) -> Array:
    """Number the distinct columns of a (d, n) array from 0."""
    order, starts = _runs(Y)
    labels = np.empty_like(order)
    labels[order] = np.cumsum(starts) - 1
    return labels


def count_distinct(Y: Array, weights: Array) -> Array:
    """Count the distinct columns of a (d, n) array under each of (B, n) weights."""
    order, starts = _runs(Y)
    totals = np.add.reduceat(weights[:, order], np.flatnonzero(starts), axis=1)
    return (totals > 0).sum(axis=1)


def distinct_up_to(enough: int, Y: Array, weights: Array | None = None) -> int:
    """Count distinct columns of positive weight, looking no further than needed."""
    n = Y.shape[1]
    for stop in (min(4 * enough, n), n):
        head = np.ones(stop) if weights is None else weights[:stop]
        count = int(count_distinct(Y[:, :stop], head[None])[0]) if stop else 0
        if count >= enough:
            break
    return min(count, enough)
