"""What a test asks of the covariates: a whole term, or one contrast."""

from typing import NamedTuple

import numpy as np

from .._input.groups import group_sums
from .._support.typing import Array
from .least_squares import CR2, LeastSquares


class Hypothesis(NamedTuple):
    """Some columns add nothing to a null design."""

    null: Array  # (r, n) orthonormal rows
    tested: Array  # (n, t) orthonormal, and orthogonal to those
    groups: Array

    @property
    def carriers(self) -> float:
        """The effective number of groups behind each tested column."""
        leverage = np.bincount(self.groups, (self.tested**2).sum(axis=1))
        return float(leverage.sum() / (leverage @ leverage))


class Contrast(NamedTuple):
    """One combination of a linear model's coefficients."""

    linear: LeastSquares
    weights: Array  # (n,) by which least squares gives it
    groups: Array
    cr2: CR2

    @classmethod
    def of(
        cls, linear: LeastSquares, multiples: Array, groups: Array
    ) -> "Contrast | None":
        """Take 1 + p multiples. None means that the rows do not determine it."""
        x = linear.carrier(multiples)
        return None if x is None else cls(linear, x, groups, linear.cr2(x, groups))

    @property
    def unit(self) -> Array:
        return self.weights / np.linalg.norm(self.weights)

    @property
    def column(self) -> Array:
        """The covariate whose slope it is, less what the others say of that."""
        return self.weights / (self.weights @ self.weights)

    @property
    def hypothesis(self) -> Hypothesis:
        null = self.linear.without(self.weights)
        return Hypothesis(null, self.unit[:, None], self.groups)

    def variance(self, errors: Array) -> Array:
        """Return the CR2 sandwich of what each row adds to (n, d) estimates."""
        return self.cr2.scales**2 @ group_sums(errors, self.groups) ** 2
