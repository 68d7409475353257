"""Counts of distinct directions, which decide whether a likelihood is bounded."""

import numpy as np

from .._support.typing import Array

# Multiples of one row differ by rounding once they are scaled to length 1.
_ROUNDING = 1e-14


def _runs(Y: Array, tolerance: float = _ROUNDING) -> tuple[Array, Array]:
    """Return an order that puts equal columns together, and where each run starts."""
    keys = np.sin(np.arange(1, len(Y) + 1)) @ Y
    order = keys.argsort()
    keys, starts = keys[order], np.ones(len(keys), dtype=bool)
    starts[1:] = keys[1:] - keys[:-1] > tolerance
    return order, starts


def label_distinct(Y: Array, tolerance: float = _ROUNDING) -> Array:
    """Number the distinct columns of a (d, n) array from 0."""
    order, starts = _runs(Y, tolerance)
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
    if weights is not None and not weights.all():
        Y = Y[:, weights > 0]
    count = np.count_nonzero(_runs(Y[:, : 4 * enough])[1])
    if count < enough:
        count = np.count_nonzero(_runs(Y)[1])
    return min(int(count), enough)


def distinct_rows(W: Array) -> tuple[Array, Array]:
    """Return the rows that differ, and each row's place among them."""
    padded = np.ascontiguousarray(np.c_[W, np.zeros(len(W))])  # W may be empty
    keys = padded.view(f"V{padded[0].nbytes}").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return W[first], index.ravel()
