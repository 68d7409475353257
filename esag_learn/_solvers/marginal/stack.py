"""A stack of data sets, which the solver fits at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._support.memory import row_chunks
from ..._support.typing import Array
from ..df_search import least_df
from ..distinct import label_distinct


@dataclass(slots=True)
class Stack:
    """B data sets. A leading axis of length 1 on `Y` is shared by all of them."""

    Y: Array  # (B, d, n)
    weights: Array | None  # (B, n), each row summing to 1; None is equal weights
    alpha: Array  # (B,) the penalty on Σ (log λ)², against the mean log-likelihood

    @classmethod
    def of(
        cls, Y: Array, weights: Array | None = None, alpha: Array | float = 0.0
    ) -> "Stack":
        """Take (B, d, n) unit columns, or one (1, d, n) set under (B, n) weights."""
        if weights is None:
            return cls(Y, None, np.full(len(Y), alpha, dtype=float))
        return cls(Y, as_shares(weights), np.full(len(weights), alpha, dtype=float))

    def __len__(self) -> int:
        return len(self.alpha)

    def __getitem__(self, index: Array) -> "Stack":
        """Select data sets by a mask or by ascending numbers."""
        alpha = self.alpha[index]
        if len(alpha) == len(self):
            return self
        Y = self.Y if len(self.Y) == 1 else self.Y[index]
        return Stack(Y, None if self.weights is None else self.weights[index], alpha)

    def each(self) -> Iterator[tuple[Array, Array]]:
        """Yield each data set's rows and weights."""
        n = self.Y.shape[-1]
        for b in range(len(self)):
            weights = np.full(n, 1 / n) if self.weights is None else self.weights[b]
            yield self.Y[b % len(self.Y)], weights

    def chunks(self) -> list[tuple[Array, Array]]:
        """Return runs of rows with their (B or 1, m) weights."""
        _, d, n = self.Y.shape
        runs = row_chunks(n, d)
        if self.weights is not None:
            return [(self.Y[..., rows], self.weights[:, rows]) for rows in runs]
        equal = _equal_weights(runs[0].stop, n)
        return [(self.Y[..., rows], equal[:, : n - rows.start]) for rows in runs]


def as_shares(weights: Array) -> Array:
    """Scale weights to a sum of 1 along the last axis, without overflow."""
    shares = weights / weights.max(axis=-1, keepdims=True)
    shares /= shares.sum(axis=-1, keepdims=True)
    return shares


@lru_cache(maxsize=4)
def _equal_weights(m: int, n: int) -> Array:
    return np.full((1, m), 1 / n)


class Sample(NamedTuple):
    """One data set, with its weights as the user gave them."""

    Y: Array  # (d, n)
    weights: Array | None = None

    @property
    def total_weight(self) -> float:
        return float(self.Y.shape[1] if self.weights is None else self.weights.sum())

    @property
    def least_df(self) -> float:
        """Allow for a spike on the heaviest heap of equal rows."""
        ties = np.bincount(label_distinct(self.Y), self.weights)
        return least_df(ties.sum(), ties.max(), len(self.Y))

    @property
    def n_used(self) -> int:
        return (
            self.Y.shape[1]
            if self.weights is None
            else int(np.count_nonzero(self.weights))
        )

    def stack(self, alpha: float = 0.0) -> Stack:
        weights = None if self.weights is None else self.weights[None]
        return Stack.of(self.Y[None], weights, alpha)
