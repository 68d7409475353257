"""exp(-S) z for a symmetric S of trace 0 in every row, mostly without eigenvectors.

The log link's likelihood needs only products of exp(-tS) with one vector z a row. For
any b ≥ ‖S‖ and t in [0, 1], Chebyshev's expansion is

    exp(-tS) z = Σ' 2 I_m(-tb) T_m(S/b) z

where I_m is the modified Bessel function, and the first term is halved. Once it is cut
off, it is a polynomial in S. So the vectors z, Sz, S²z, … serve every t at once, and
each costs one product of S with a vector. The derivative of Q = zᵀ exp(-S) z is

    ∂Q/∂S = -∫₀¹ exp(-tS) z zᵀ exp(-(1 - t)S) dt

for which a few Gauss–Legendre nodes suffice.

The sum cancels like exp(2b), so rows with a large b are decomposed instead. In this
file the first axes count coordinates, and the last two count data sets and rows.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import sparse
from scipy.special import iv

from ..._utils.arrays import Array
from ..._utils.linalg import dot

# Up to this bound on ‖S‖, cancellation leaves the series eleven digits.
SERIES_LIMIT = 5.0
# Bounds are rounded up to a multiple of this, so that coefficients can be reused.
_BOUND_STEP = 0.5
# The series is cut off at a term this small. That leaves the gradient eight digits, and
# Q twelve, since Q needs only t = ½.
_TRUNCATION = 1e-9


class TracelessCoordinates:
    """An orthonormal basis of the symmetric k × k matrices of trace 0.

    First come Helmert contrasts of the diagonal, then √2 S_ij for i < j, row by row.
    """

    def __init__(self, k: int) -> None:
        self._k, (self._project, self._expand) = k, _traceless_basis(k)

    def matrices(self, coordinates: Array) -> Array:
        """Turn (g, ...) coordinates into (k, k, ...) matrices."""
        count = math.prod(coordinates.shape[1:])
        flat = self._expand @ coordinates.reshape(len(coordinates), count)
        return flat.reshape(self._k, self._k, *coordinates.shape[1:])

    def of(self, S: Array) -> Array:
        """Return the (g, ...) coordinates of (k, k, ...) matrices' symmetric parts."""
        flat = self._project @ S.reshape(self._k**2, -1)
        return flat.reshape(len(flat), *S.shape[2:])


@lru_cache(maxsize=16)
def _traceless_basis(k: int) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Return the basis as the sparse rows of a (g, k²) matrix, and its transpose."""
    j = np.arange(1, k)[:, None]
    helmert = ((np.arange(k) < j) - j * (np.arange(k) == j)) / np.sqrt(j * (j + 1))
    entries = sparse.identity(k * k, format="csr")
    row, column = np.triu_indices(k, 1)
    diagonal = sparse.csr_matrix(helmert) @ entries[:: k + 1]
    pairs = (entries[row * k + column] + entries[column * k + row]) / math.sqrt(2)
    basis = sparse.vstack([diagonal, pairs], format="csr")
    return basis, basis.T.tocsr()


def norm_bounds(coordinates: Array, k: int) -> Array:
    """Return upper bounds on ‖S‖: for a trace of 0, √(1 - 1/k) times Frobenius'."""
    return np.sqrt((1 - 1 / k) * dot(coordinates, coordinates))


def eigen(S: Array) -> tuple[Array, Array]:
    """Return the (..., k) eigenvalues of (k, k, ...) matrices, and eigenvectors."""
    return np.linalg.eigh(np.moveaxis(np.nan_to_num(S), (0, 1), (-2, -1)))


def exp_derivative(gaps: Array) -> Array:
    """Return sinh(x)/x at half these differences between S's eigenvalues.

    In S's eigenbasis, it scales each entry of the derivative of exp(-S) (the
    Daleckii–Krein formula).
    """
    half = np.maximum(0.5 * np.abs(gaps), 1e-8)
    return np.sinh(half) / half


class Products(NamedTuple):
    """What the likelihood needs of each row's S and z."""

    whitened: Array  # (k, B, n) exp(-S/2) z
    solved: Array  # (k, B, n) exp(-S) z
    # (k, k, B, n), whose symmetric part is -∂Q/∂S. It is empty unless it was asked for.
    integral: Array


def exp_products(S: Array, bounds: Array, z: Array, with_integral: bool) -> Products:
    """Take (k, k, B, n) matrices with their `norm_bounds`, and (k, B, n) vectors.

    One matrix may serve all n rows. Each data set gets its own length of series, so its
    result does not depend on the others.
    """
    if S.shape[-1] == 1:
        return _by_eigenvectors(S, z, with_integral)
    is_large = ~(bounds <= SERIES_LIMIT)
    steps = np.ceil(np.where(is_large, 0, bounds).max(axis=1) / _BOUND_STEP)
    steps *= len(S) > 2  # the closed form needs no bound
    if not is_large.any() and (steps == steps[0]).all():
        return _by_series(S, z, steps[0] * _BOUND_STEP, with_integral)

    shapes = z.shape, z.shape, (len(z) * with_integral, *z.shape)
    result = Products(*map(np.empty, shapes))
    needs_series = ~is_large.all(axis=1)
    for step in np.unique(steps[needs_series]):
        sets = needs_series & (steps == step)
        small = S[:, :, sets] * ~is_large[sets]
        parts = _by_series(small, z[:, sets], step * _BOUND_STEP, with_integral)
        for whole, part in zip(result, parts, strict=True):
            whole[..., sets, :] = part
    if is_large.any():
        rows = S[:, :, is_large, None], z[:, is_large, None]
        exact = _by_eigenvectors(*rows, with_integral)
        for whole, part in zip(result, exact, strict=True):
            whole[..., is_large] = part[..., 0]
    return result


@lru_cache(maxsize=16)
def _series_coefficients(bound: float) -> Array:
    """Return a row of coefficients of z, Sz, S²z, … for each t that is needed.

    The rows are for t = ½ and 1, for the quadrature's nodes below ½ times twice their
    weights, and then for 1 less those nodes.
    """
    bound = max(bound, _BOUND_STEP)
    orders = np.arange(40)
    orders = orders[iv(orders, bound) > _TRUNCATION]
    n_pairs = math.ceil(1.75 + bound / 2)  # for the same eight digits
    nodes, weights = (x[:n_pairs] for x in legendre.leggauss(2 * n_pairs))
    t = np.r_[0.5, 1, (1 + nodes) / 2, (1 - nodes) / 2]
    series = iv(orders, -bound * t[:, None]) * np.where(orders, 2, 1)
    series[2 : 2 + n_pairs] *= weights[:, None]
    return np.array([chebyshev.cheb2poly(row) for row in series]) / bound**orders


def _by_series(S: Array, z: Array, bound: float, with_integral: bool) -> Products:
    if len(S) == 2:
        return _in_closed_form(S, z, with_integral)
    coefficients, (k, B, n) = _series_coefficients(bound), z.shape
    coefficients = coefficients if with_integral else coefficients[:2]
    powers = np.empty((B, coefficients.shape[1], k, n))
    powers[:, 0] = z.swapaxes(0, 1)
    for m in range(1, powers.shape[1]):
        np.einsum("ijbn,bjn->bin", S, powers[:, m - 1], out=powers[:, m])
    values = (coefficients @ powers.reshape(B, -1, k * n)).reshape(B, -1, k, n)
    integral = np.empty((0, k, B, n))
    if with_integral:
        middle = 1 + len(coefficients) // 2
        integral = np.einsum("bain,bajn->ijbn", values[:, 2:middle], values[:, middle:])
    return Products(values[:, 0].swapaxes(0, 1), values[:, 1].swapaxes(0, 1), integral)


def _in_closed_form(S: Array, z: Array, with_integral: bool) -> Products:
    """At d = 3, S² = b²I. So exp(-tS) = cosh(tb) I - sinh(tb) S/b."""
    b = np.sqrt(dot(S[0], S[0]) + 1e-200)
    cosh, sinh = np.cosh(0.5 * b), np.sinh(0.5 * b)
    reflected = np.einsum("ij...,j...->i...", S, z) / b
    w, v = cosh * z - sinh * reflected, cosh * reflected - sinh * z  # v is Sw/b
    integral = np.empty((0, *z.shape))
    if with_integral:
        excess = sinh * cosh / b - 0.5
        integral = ((1 + excess) * w)[:, None] * w - (excess * v)[:, None] * v
    return Products(w, cosh * w - sinh * v, integral)


def _by_eigenvectors(S: Array, z: Array, with_integral: bool) -> Products:
    """Take (k, k, B, 1) matrices, each of which serves n rows."""
    logs, axes = eigen(S[..., 0])
    scales = np.exp(-0.5 * logs)[..., None]
    w = scales * (axes.swapaxes(1, 2) @ z.swapaxes(0, 1))
    whitened, solved = ((axes @ x).swapaxes(0, 1) for x in (w, scales * w))
    integral = np.empty((0, *z.shape))
    if with_integral:
        w, axes = w.swapaxes(1, 2), axes[:, None]
        inner = w[..., None] * w[..., None, :]
        inner *= exp_derivative(logs[:, :, None] - logs[:, None])[:, None]
        integral = (axes @ inner @ axes.swapaxes(2, 3)).transpose(2, 3, 0, 1)
    return Products(whitened, solved, integral)
