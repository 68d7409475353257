"""Linear algebra that the solvers share.

`dot`, `times` and `polar` take arrays whose first axis counts coordinates and whose
last counts rows. An axis between the two counts data sets.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Array


def dot(a: Array, b: Array) -> Array:
    return np.einsum("j...,j...->...", a, b)


def times(matrix: Array, x: Array) -> Array:
    """Multiply by one matrix, or by one for each data set.

    Each data set gets a product of its own, so its rounding ignores the others.
    """
    product = np.empty((matrix.shape[-2], *x.shape[1:]))
    np.matmul(matrix, x.swapaxes(0, -2), out=product.swapaxes(0, -2))
    return product


def polar(mu: Array) -> tuple[Array, Array]:
    """Return ρ and u. Where μ is 0, u is the last axis."""
    rho = np.sqrt(dot(mu, mu))
    u = mu / np.maximum(rho, 1e-150)
    u[-1] += rho == 0
    return rho, u


def angles(means: Array, Y: Array) -> Array:
    """Return the angles from (d, n) or (d, 1) vectors of any length to unit columns."""
    gaps = Y - polar(means)[1]
    return 2 * np.arcsin(np.minimum(np.sqrt(dot(gaps, gaps)) / 2, 1))


def unit_columns(X: Array) -> Array:
    return X / np.sqrt(np.einsum("...jn,...jn->...n", X, X))[..., None, :]


def diagonal_view(matrices: Array) -> Array:
    """Return a writable view of the diagonals of contiguous (B, k, k) matrices."""
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]


def row_dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def lbfgs_direction(
    gradient: Array,
    pairs: list[tuple[Array, ...]],
    precondition: Callable[[Array], Array],
) -> Array:
    """Return L-BFGS directions by the two-loop recursion, for a stack of problems.

    Each pair holds a step, the change of gradient along it, and 1 over their product.
    """
    direction, shares = gradient, []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * row_dot(step, direction))
        direction = direction - shares[-1][:, None] * change
    direction = precondition(direction)
    for step, change, inverse in pairs:
        share = shares.pop() - inverse * row_dot(change, direction)
        direction = direction + share[:, None] * step
    return direction


def orthonormal_completion(u: Array) -> Array:
    """Return (B, d, d) orthonormal rows that end in u, by a Householder reflection."""
    sign = np.copysign(1.0, u[:, -1:])
    normal = u.copy()
    normal[:, -1:] += sign
    basis = normal[:, :, None] * (normal / (-sign * normal[:, -1:]))[:, None]
    basis += np.eye(u.shape[1])
    basis[:, -1] = u
    return basis


# What is left of a unit column after a regression is rounding, below this.
RESIDUAL_TOLERANCE = 1e-6


def orthogonal_directions(columns: Array, known: Array) -> Array:
    """Return an orthonormal basis of what (n, m) columns add to orthonormal rows."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    residuals = columns - known.T @ (known @ columns)
    if not residuals.size:
        return residuals
    basis, lengths, _ = np.linalg.svd(residuals, full_matrices=False)
    return np.ascontiguousarray(basis[:, lengths > RESIDUAL_TOLERANCE])


# Past this many rows and columns, iteration is cheaper than a whole decomposition.
_MOST_EXACT, _SPARE_AXES, _COLD_STEPS = 200, 5, 3


def is_exact(X: Array) -> bool:
    """Tell whether `leading_axes` decomposes X exactly, in one call."""
    return min(X.shape) <= _MOST_EXACT


def leading_axes(X: Array, k: int, start: Array | None = None) -> tuple[Array, Array]:
    """Return the k largest eigenvalues of XXᵀ, and (k, d) rows for them. X is (d, n).

    From a `start`, or for a large X, they are only improved: call again to go on.
    """
    d, n = X.shape
    if start is None and is_exact(X):
        if d <= n or k > n:
            span = np.eye(d) if d <= n else _basis(np.c_[X, np.eye(d, k)])
            return _within(X, span, k)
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
    """Return (n, m) residuals' principal components, with the large ones shrunk.

    Each is divided by the root of its variance plus the mean variance.
    """
    is_wide = E.shape[1] > len(E)
    variances, axes = np.linalg.eigh(E @ E.T if is_wide else E.T @ E)
    variances = np.maximum(variances, 0)
    columns = axes * np.sqrt(variances) if is_wide else E @ axes
    return columns / np.sqrt(variances + variances.mean() + 1e-300)
