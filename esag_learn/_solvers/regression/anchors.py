"""Bounds the concentration of rows that have parameters almost to themselves.

μ can pass through the one row of a level, and its ρ then grows without limit. A penalty
holds such a row's log ρ near the mean of all. Rows of ordinary leverage feel none.
"""

import numpy as np

from ..._support.typing import Array
from .design import ModelMatrix
from .vectors import dot

# The leverage of a row in a level of seven.
_ORDINARY_LEVERAGE = 0.15
# A row that is fitted exactly ends with a log ρ that is 1/(2 × this) above the mean.
_STRENGTH = 4.0


def leverage_penalty_weights(
    design: ModelMatrix, weights: Array, d: int, labels: Array | None = None
) -> Array:
    """Return the (1, n) strengths, for a design that is orthonormal under the weights.

    Rows with the same label are repeats, which count as one.
    """
    leverage = weights * (design.Z[0] ** 2).sum(axis=0)
    if labels is not None:
        leverage = np.bincount(labels, leverage)[labels]
    excess = np.maximum(leverage - _ORDINARY_LEVERAGE, 0) / (1 - _ORDINARY_LEVERAGE)
    return _STRENGTH * (d - 1) * excess[None] * (not design.constant)


def leverage_penalty(
    mu: Array, leverage_weights: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the (B,) penalties on (d, B, n) means, and their derivatives."""
    squares = dot(mu, mu)
    logs = 0.5 * np.log(squares)
    gaps = logs - (weights * logs).sum(axis=1, keepdims=True)
    pull = weights * leverage_weights * gaps
    logs_bar = 2 * (pull - weights * pull.sum(axis=1, keepdims=True))
    return (pull * gaps).sum(axis=1), mu * (logs_bar / squares)
