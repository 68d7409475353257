"""Covariates in an orthonormal form, free of their units and of collinearity."""

from typing import NamedTuple

import numpy as np

from ..._support.typing import Array

# Columns that sum to another one in float32 still count as collinear.
_RANK_TOLERANCE = 3e-7
_GRID = 2.0**-23


class Design(NamedTuple):
    Z: Array  # (r, n) orthonormal under the weights
    to_raw: Array  # (r, 1 + p) turns coefficients of Z into an intercept and slopes
    ridge: Array  # (r,) what a unit coefficient adds to Σ (standardised slope)²
    constant: bool  # Z is one row of ones

    def at(self, rows: slice) -> Array:
        """Return some rows of the design, or a single one if all are alike."""
        return self.Z[:, :1] if self.constant else self.Z[:, rows]


def make_design(W: Array, columns: Array, weights: Array, intercept: bool) -> Design:
    """Orthonormalise some columns of (n, p) covariates; the weights sum to 1.

    Without an intercept nothing is centred, and a part with no columns still gets one.
    """
    n, p = W.shape
    intercept = intercept or not len(columns)
    X = W[:, columns]
    size = np.maximum(np.abs(X).max(axis=0), 1e-300)
    # Subtracting a row first is exact, so a constant column becomes exactly 0.
    origin = X[0] * intercept
    X = (X - origin) / size
    shift = (weights @ X) * intercept
    X -= shift
    spread = np.sqrt(weights @ X**2)
    inverse = (spread > 1e-15) / np.maximum(spread, 1e-15)
    X *= inverse
    slopes = np.zeros((0, len(columns)))
    if inverse.any():
        triangle = np.linalg.qr(X * np.sqrt(weights)[:, None], mode="r")
        _, lengths, axes = np.linalg.svd(triangle, full_matrices=False)
        keep = lengths > _RANK_TOLERANCE * lengths[0]
        slopes = axes[keep] / lengths[keep, None]
    to_raw = np.zeros((len(slopes), 1 + p))
    to_raw[:, 1 + columns] = slopes * inverse / size
    to_raw[:, 0] = -to_raw[:, 1 + columns] @ (origin + shift * size)
    Z, ridge = slopes @ X.T, (slopes * slopes).sum(axis=1)
    if intercept:
        Z, ridge = np.vstack([np.ones(n), Z]), np.append(0.0, ridge)
        to_raw = np.vstack([np.eye(1, 1 + p), to_raw])
    return Design(Z, to_raw, ridge, intercept and len(Z) == 1)


def snapped(design: Design, weights: Array, canonical: bool) -> Design:
    """Return the design rounded, so that a change of units alters no bit of it.

    A `canonical` basis also depends only on the span, but has no ridge or raw form.
    """
    if design.constant:
        return design
    Z, ridge = design.Z, design.ridge
    if canonical:
        probes = np.random.default_rng(0).standard_normal(Z.shape)
        turn, triangle = np.linalg.qr((Z * weights) @ probes.T)
        Z = (turn * np.sign(triangle.diagonal())).T @ Z
    # Singular vectors have arbitrary signs.
    Z = Z * np.where(Z @ np.sin(np.arange(1, len(weights) + 1)) < 0, -1, 1)[:, None]
    return design._replace(
        Z=np.round(Z / _GRID) * _GRID, ridge=ridge.astype(np.float32)
    )


def predictors(coefficients: Array, W: Array) -> Array:
    """Return (outputs, n) values from (outputs, 1 + p) raw coefficients."""
    return coefficients[:, :1] + coefficients[:, 1:] @ W.T
