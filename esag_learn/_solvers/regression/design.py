"""A regression's specification, and its covariates in a form that is free of units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.arrays import Array, Stacked
from ..marginal.shape import Shape

# Columns that sum to another one in float32 still count as collinear.
RANK_TOLERANCE = 3e-7


@dataclass(slots=True)
class ModelMatrix(Stacked):
    """The designs of B data sets, or one that they share."""

    Z: Array  # (B, r, n)
    to_raw: Array  # (B, r, 1 + p) turns coefficients of Z into an intercept and slopes
    from_raw: Array  # (B, 1 + p, r)
    ridge: Array  # (B, r) what a unit coefficient adds to Σ (standardised slope)²
    centre: Array  # (B, r) Z at the mean covariates

    @property
    def rank(self) -> int:
        return self.Z.shape[1]

    @property
    def constant(self) -> bool:
        """Tell whether Z is one row of ones."""
        return self.rank == 1 and not self.ridge.any()

    def values(self, coefficients: Array, rows: slice = slice(None)) -> Array:
        """Turn (B, m, r) coefficients into (m, B, n) values; n is 1 for a constant."""
        if self.constant:
            return np.ascontiguousarray(coefficients.swapaxes(0, 1))
        Z = self.Z[..., rows]
        values = np.empty((coefficients.shape[1], len(coefficients), Z.shape[-1]))
        np.matmul(coefficients, Z, out=values.swapaxes(0, 1))
        return values

    def sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """Return the (B, m, r) products of (m, B, n) values with Z."""
        return values.swapaxes(0, 1) @ self.Z[..., rows].swapaxes(1, 2)


def make_design(
    W: Array, columns: Array, weights: Array, intercept: bool, orthonormal: bool = True
) -> ModelMatrix:
    """Standardise some columns of (n, p) covariates; the weights sum to 1.

    An `orthonormal` design is also free of collinearity, but mixes the covariates.
    Without an intercept nothing is centred, and a part with no columns still gets one.
    """
    n, p = W.shape
    intercept = intercept or not len(columns)
    X = W[:, columns]
    size = np.maximum(np.abs(X).max(axis=0), 1e-300)
    # Subtracting a row first is exact, so a constant column becomes exactly 0.
    origin = X[np.argmax(weights > 0)] * intercept
    X = (X - origin) / size
    shift = (weights @ X) * intercept
    X -= shift
    spread = np.sqrt(weights @ X**2)
    inverse = (spread > 1e-15) / np.maximum(spread, 1e-15)
    X *= inverse
    if orthonormal and inverse.any():
        triangle = np.linalg.qr(X * np.sqrt(weights)[:, None], mode="r")
        _, lengths, axes = np.linalg.svd(triangle, full_matrices=False)
        keep = lengths > RANK_TOLERANCE * lengths[0]
        slopes, back = axes[keep] / lengths[keep, None], axes[keep].T * lengths[keep]
    else:
        slopes = np.eye(len(columns))[inverse > 0]
        back = slopes.T
    means = origin + shift * size
    to_raw, from_raw = np.zeros((len(slopes), 1 + p)), np.zeros((1 + p, len(slopes)))
    to_raw[:, 1 + columns] = slopes * inverse / size
    to_raw[:, 0] = -to_raw[:, 1 + columns] @ means
    from_raw[1 + columns] = (spread * size)[:, None] * back
    Z, ridge = slopes @ X.T, (slopes * slopes).sum(axis=1)
    if intercept:
        Z, ridge = np.vstack([np.ones(n), Z]), np.append(0.0, ridge)
        to_raw = np.vstack([np.eye(1, 1 + p), to_raw])
        from_raw = np.column_stack([np.append(1, weights @ W), from_raw])
    else:
        from_raw[0] = Z @ weights
    return ModelMatrix(Z, to_raw, from_raw, ridge, Z @ weights)[None]


def constant_design(n: int) -> ModelMatrix:
    """Return the design of an intercept alone."""
    one = np.ones((1, 1, 1))
    return ModelMatrix(np.ones((1, 1, n)), one, one, np.zeros((1, 1)), one[0])


def predictors(coefficients: Array, W: Array) -> Array:
    """Return (..., m, n) values from (..., m, 1 + p) raw coefficients."""
    return coefficients[..., :1] + coefficients[..., 1:] @ W.T


class Specification(NamedTuple):
    """All that defines a regression, apart from its data."""

    link: str  # "isotropic", "gamma" or "log"
    mu_columns: Array
    shape_columns: Array
    intercept: bool = True
    alpha: float = 0.0
    l1_ratio: float = 0.0
    shape_alpha: float = 0.0
    n_init: int | None = None  # None: only the informed starts
    tol: float = 1e-10
    max_iter: int = 2000

    @property
    def lasso(self) -> float:
        return self.alpha * self.l1_ratio

    @property
    def has_kinks(self) -> bool:
        """Whether γ moves, which gives the likelihood many maxima."""
        return self.link == "gamma" and len(self.shape_columns) > 0

    def marginal_shape(self, d: int) -> Shape:
        is_round = self.link == "isotropic"
        return Shape.of_rank(0, d) if is_round else Shape.parse("full", d)

    def without_shape(self, tied: Shape) -> "Specification":
        if not tied.isotropic:
            raise ValueError(
                "A regression can only be tested against shape='isotropic'."
            )
        return self._replace(link="isotropic", shape_columns=np.arange(0))

    def without(self, columns: Array, in_mean: bool, in_shape: bool) -> "Specification":
        """Drop some covariates from μ, from the shape, or from both."""
        return self._replace(
            mu_columns=np.setdiff1d(self.mu_columns, columns if in_mean else []),
            shape_columns=np.setdiff1d(self.shape_columns, columns if in_shape else []),
        )

    def bases(self, W: Array) -> tuple[Array, Array]:
        """Return (r, n) orthonormal rows that span μ's design, and the shape's."""
        designs = self._replace(l1_ratio=0.0).designs(W, np.full(len(W), 1 / len(W)))
        return designs[0].Z[0] / np.sqrt(len(W)), designs[1].Z[0] / np.sqrt(len(W))

    def designs(self, W: Array, weights: Array) -> tuple[ModelMatrix, ModelMatrix]:
        """Return the designs of μ and of the shape; the n weights sum to 1."""
        options = weights, self.intercept, not self.lasso
        mean = make_design(W, self.mu_columns, *options)
        if np.array_equal(self.mu_columns, self.shape_columns):
            return mean, mean
        return mean, make_design(W, self.shape_columns, *options)
