"""What defines a regression, apart from its data."""

from typing import NamedTuple

import numpy as np

from ..._support.saving import stored
from ..._support.typing import Array
from ..marginal.shapes import Shape
from .design import ModelMatrix, make_design


@stored("specification")
class Specification(NamedTuple):
    link: str  # "isotropic", "gamma" or "log"
    mu_columns: Array
    shape_columns: Array
    intercept: bool
    alpha: float
    l1_ratio: float
    shape_alpha: float
    n_init: int | None  # None: as many as are worth their cost
    tol: float
    max_iter: int
    most_starts: int = 10  # of the default search

    @property
    def lasso(self) -> float:
        return self.alpha * self.l1_ratio

    def marginal_shape(self, d: int) -> Shape:
        return Shape.parse("isotropic" if self.link == "isotropic" else "full", d)

    def without(self, columns: Array, in_mean: bool, in_shape: bool) -> "Specification":
        """Drop some covariates from μ, from the shape, or from both."""
        return self._replace(
            mu_columns=np.setdiff1d(self.mu_columns, columns if in_mean else []),
            shape_columns=np.setdiff1d(self.shape_columns, columns if in_shape else []),
        )

    def designs(self, W: Array, weights: Array) -> tuple[ModelMatrix, ModelMatrix]:
        """Return the designs of μ and of the shape; the n weights sum to 1."""
        options = weights, self.intercept, not self.lasso
        mean = make_design(W, self.mu_columns, *options)
        if np.array_equal(self.mu_columns, self.shape_columns):
            return mean, mean
        return mean, make_design(W, self.shape_columns, *options)
