"""Patterns of tied eigenvalues."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._utils.arrays import Array
from ..._validation.arguments import is_integer

# Up to this d, Fisher scoring is as quick as the spiked solver, and it tries more
# starts.
_MOST_HELD_IN_FULL = 64
# With no more rows than this for each column, free axes can close in on a few rows,
# and the likelihood may have no maximum.
FEW_ROWS = 2


@dataclass(frozen=True)
class Shape:
    """The multiplicities of the ascending tangent eigenvalues.

    (1, 1, 1) is the full shape at d = 4, and (3,) is isotropy. Ties express the paper's
    partial isotropy (Section 3.1) in a way that does not depend on the columns' order.
    """

    blocks: tuple[int, ...]
    is_low_rank: bool = False  # only the free axes are held
    is_one_step: bool = False  # and they take one EM step from isotropy

    @cached_property
    def d(self) -> int:
        return sum(self.blocks) + 1

    @property
    def rank(self) -> int:
        return len(self.blocks) - 1

    @property
    def isotropic(self) -> bool:
        return len(self.blocks) == 1

    @property
    def full(self) -> bool:
        return len(self.blocks) == self.d - 1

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
