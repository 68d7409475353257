"""The data sets that are fitted, and patterns of tied eigenvalues."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._search import least_df
from ..._utils.arrays import as_shares, distinct_up_to, label_distinct, row_chunks
from ..._utils.typing import Array
from ..._validation.arguments import is_integer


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
        equal = np.full((1, runs[0].stop), 1 / n)
        return [(self.Y[..., rows], equal[:, : n - rows.start]) for rows in runs]


class Sample(NamedTuple):
    """One data set, with its weights as the user gave them."""

    Y: Array  # (d, n)
    weights: Array | None = None

    @property
    def total_weight(self) -> float:
        return float(self.Y.shape[1] if self.weights is None else self.weights.sum())

    @property
    def shares(self) -> Array:
        n = self.Y.shape[1]
        return np.full(n, 1 / n) if self.weights is None else as_shares(self.weights)

    @property
    def n_rows(self) -> float:
        """Whole weights count rows. Others count by Kish's effective number."""
        weights = self.weights
        if weights is None or (weights == weights.round()).all():
            return self.total_weight
        return float(1 / (self.shares @ self.shares))

    @property
    def counts(self) -> Array:
        """The weights, scaled to add up to `n_rows`."""
        weights = np.ones(self.Y.shape[1]) if self.weights is None else self.weights
        return weights * (self.n_rows / self.total_weight)

    @property
    def least_df(self) -> float:
        """The least df at which the fit cannot collapse onto the most repeated row."""
        ties = np.bincount(label_distinct(self.Y), self.weights)
        return least_df(ties.sum(), ties.max(), len(self.Y))

    @property
    def n_distinct(self) -> int:
        """The rows that differ and have weight. So a weight of 2 is as a repeat."""
        return distinct_up_to(self.Y.shape[1], self.Y, self.weights)

    @property
    def spans_all_columns(self) -> bool:
        """Whether the rows lie in no subspace, as far as a double can tell."""
        variances = np.linalg.eigvalsh(self.Y * self.shares @ self.Y.T)
        return bool(variances[0] > 1e-15 * variances[-1])

    def with_mean_weight_1(self) -> "Sample":
        """Drop the rows that have no weight, and scale the weights of the others."""
        if self.weights is None or not np.ptp(self.weights):
            return Sample(self.Y)
        used = self.weights > 0
        return Sample(
            self.Y.compress(used, axis=1), as_shares(self.weights[used]) * used.sum()
        )

    def stack(self, alpha: float = 0.0) -> Stack:
        weights = None if self.weights is None else self.weights[None]
        return Stack.of(self.Y[None], weights, alpha)


def by_class(Y: Array, weights: Array, classes: Array) -> list[Sample]:
    """Split the rows that have any weight, by ascending numbers of their classes."""
    used = np.flatnonzero(weights)
    used = used[np.argsort(classes[used], kind="stable")]
    parts = np.split(used, np.flatnonzero(np.diff(classes[used])) + 1)
    return [Sample(Y.take(rows, axis=1), weights[rows]) for rows in parts]


# Up to this d, Fisher scoring is as quick as the spiked solver, and it tries more
# starts.
_MOST_HELD_IN_FULL = 64
# With no more rows than this for each column, free axes can close in on a few rows,
# and the likelihood may have no maximum.
FEW_ROWS = 2


class Shape:
    """The multiplicities of the ascending tangent eigenvalues.

    (1, 1, 1) is the full shape at d = 4, and (3,) is isotropy. Ties express the paper's
    partial isotropy (Section 3.1) in a way that does not depend on the columns' order.
    """

    def __init__(
        self,
        blocks: tuple[int, ...],
        is_low_rank: bool = False,
        is_one_step: bool = False,
    ) -> None:
        self.blocks, self.is_low_rank, self.is_one_step = (
            blocks,
            is_low_rank,
            is_one_step,
        )
        self.rank = len(blocks) - 1
        self.d = sum(blocks) + 1
        self.isotropic = len(blocks) == 1
        self.full = len(blocks) == self.d - 1

    @classmethod
    def parse(cls, shape: Any, d: int) -> "Shape":
        if isinstance(shape, str):
            if shape in ("full", "isotropic"):
                return cls((1,) * (d - 1) if shape == "full" else (d - 1,))
        elif np.ndim(shape) == 1 and all(is_integer(m) and m > 0 for m in shape):
            if sum(shape) != d - 1:
                raise ValueError(
                    f"The multiplicities in shape={shape!r} sum to {sum(shape)}. With "
                    f"{d} columns they must sum to {d - 1}, the number of tangent "
                    "eigenvalues."
                )
            return cls(tuple(int(m) for m in shape))
        raise ValueError(
            "shape must be 'full', 'isotropic' or the multiplicities of the ascending "
            f"tangent eigenvalues, such as (2, 1); got {shape!r}."
        )

    @classmethod
    def of_rank(cls, rank: int, d: int, n: float = math.inf) -> "Shape":
        """Return the shape whose `rank` largest eigenvalues are free, for n rows."""
        rank = min(rank, d - 2)
        is_one_step = rank > 0 and n <= FEW_ROWS * d
        is_low_rank = is_one_step or d > _MOST_HELD_IN_FULL
        return cls((d - 1 - rank, *[1] * rank), is_low_rank, is_one_step)

    @property
    def n_parameters(self) -> int:
        """Count μ, the distinct eigenvalues less one, and the orientation."""
        orientation = ((self.d - 1) ** 2 - sum(m * m for m in self.blocks)) // 2
        return self.d + len(self.blocks) - 1 + orientation

    def min_rows(self, penalised: bool) -> int:
        """Return the fewest distinct rows that can bound the likelihood."""
        return 2 if penalised or self.isotropic else self.d - self.blocks[0] + 2

    def refines(self, other: "Shape") -> bool:
        """Tell whether every tie in this shape is also one of `other`'s."""
        return set(np.cumsum(other.blocks)) <= set(np.cumsum(self.blocks))

    def average(self, values: Array) -> Array:
        """Replace (..., k) values by the means of their blocks."""
        if self.full:
            return values
        starts = np.cumsum((0, *self.blocks[:-1]))
        means = np.add.reduceat(values, starts, axis=-1) / self.blocks
        return np.repeat(means, self.blocks, axis=-1)

    def between_blocks(self) -> Array:
        """Return the (k, k) mask of pairs of eigenvalues that are not tied."""
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return block[:, None] != block


def samples_of(Y: Array, weights: Array | None) -> list[Sample]:
    """Split (B, d, n) columns, or (1, d, n) under (B, n) weights."""
    return [*map(Sample, Y)] if weights is None else [Sample(Y[0], w) for w in weights]
