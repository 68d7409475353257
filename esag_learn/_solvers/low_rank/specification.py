"""What defines a low-rank model, apart from its table."""

from typing import NamedTuple

import numpy as np

from ..._support.saving import stored
from ..._support.typing import Array
from ..regression.design import make_design
from ..regression.model import Specification
from .solver import POOL, FactorModel

_MOST_AXES, _ROWS_PER_AXIS = 12, 5


def generous_rank(n: int, d: int) -> int:
    """Return the axes from which a fit starts. It drops those that it does not need."""
    return min(_MOST_AXES, d - 1, max(n // _ROWS_PER_AXIS, 2))


@stored("low-rank specification")
class LowRank(NamedTuple):
    regression: Specification  # μ's columns and the penalties
    terms: Array  # (p,) each covariate's term
    contains: Array  # (terms, terms) whether the first contains the second
    rank: int  # the most axes
    pool: float = POOL

    def on(self, W: Array, weights: Array) -> tuple[FactorModel, Array]:
        """Return the model for these rows, and the map of b to raw coefficients."""
        shares, given = weights / weights.sum(), self.regression
        if given.alpha:  # the user's penalty is on each covariate
            design = make_design(W, given.mu_columns, shares, True, orthonormal=False)[
                0
            ]
            to_raw, terms = design.to_raw, np.arange(len(design.Z))
        else:
            bases = [np.eye(1, 1 + W.shape[1])]
            bases += [
                self._basis(W, shares, x)
                for x in np.unique(self.terms[given.mu_columns])
            ]
            to_raw = np.vstack(bases)
            terms = np.unique(
                np.repeat(range(len(bases)), [*map(len, bases)]), return_inverse=True
            )[1]
        Z = to_raw[:, 0] + W @ to_raw[:, 1:].T
        return FactorModel(
            Z, terms, weights, self.rank, given.alpha, given.l1_ratio, self.pool
        ), to_raw

    def _basis(self, W: Array, shares: Array, term: int) -> Array:
        """Return an orthonormal basis of what a term adds to its margins."""
        used = self.regression.mu_columns
        own = make_design(W, used[self.terms[used] == term], shares, True)[0]
        margins = make_design(
            W, used[self.contains[term, self.terms[used]]], shares, True
        )[0]
        overlap = (own.Z * shares) @ margins.Z.T
        left, axes = np.linalg.eigh(np.eye(len(own.Z)) - overlap @ overlap.T)
        new = axes[:, left > 1e-9] / np.sqrt(left[left > 1e-9])
        return new.T @ (own.to_raw - overlap @ margins.to_raw)
