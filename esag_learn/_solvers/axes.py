"""The leading axes of a scatter, with no matrix larger than the rows themselves."""

import numpy as np

from .._support.typing import Array

# Past this many rows and columns, iteration is cheaper than a whole decomposition.
_MOST_EXACT, _SPARE_AXES, _COLD_STEPS = 200, 5, 3


def is_exact(X: Array) -> bool:
    """Tell whether X's axes are found in one call."""
    return min(X.shape) <= _MOST_EXACT


def leading_axes(X: Array, k: int, start: Array | None = None) -> tuple[Array, Array]:
    """Return the k largest eigenvalues of XXᵀ, and (k, d) rows for them. X is (d, n).

    From a `start`, or for a large X, they are only improved: call again to go on.
    """
    d, n = X.shape
    if start is None and is_exact(X):
        if d <= n or k > n:
            return _within(
                X, np.eye(d) if d <= n else _basis(np.c_[X, np.eye(d, k)]), k
            )
        rows = np.linalg.eigh(X.T @ X)[1][:, : -k - 1 : -1]
        return _within(X, _basis(X @ rows), k)
    if start is None:
        basis = np.random.default_rng(0).standard_normal((d, min(k + _SPARE_AXES, d)))
        for _ in range(_COLD_STEPS):
            basis = _basis(X @ (X.T @ basis))
    else:
        basis = start.T
    return _within(X, _basis(np.hstack([basis, X @ (X.T @ basis)])), k)


def _basis(columns: Array) -> Array:
    return np.linalg.qr(columns)[0]


def _within(X: Array, basis: Array, k: int) -> tuple[Array, Array]:
    """Take the best axes in the span of a basis (Rayleigh–Ritz)."""
    coordinates = basis.T @ X
    values, turn = np.linalg.eigh(coordinates @ coordinates.T)
    return np.maximum(values[: -k - 1 : -1], 0), (basis @ turn[:, : -k - 1 : -1]).T


def partly_whitened(E: Array) -> Array:
    """Level the axes of (n, m) residuals that are longer than their average."""
    is_wide = E.shape[1] > len(E)
    variances, axes = np.linalg.eigh(E @ E.T if is_wide else E.T @ E)
    variances = np.maximum(variances, 0)
    columns = axes * np.sqrt(variances) if is_wide else E @ axes
    return columns / np.sqrt(variances + variances.mean() + 1e-300)
