"""Links: how a row's linear predictors become its distribution.

A link takes μ as a (d, ..., n) array, and g shape parameters as a (g, ..., n) array
whose last axis has length 1 when they are constant. The shape is expressed in a basis
of the tangent space at each row's mean.

Scores are derivatives of log f, stacked as (d + g, ..., n). As in reverse-mode
differentiation, `x_bar` is the derivative of log f by x.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import sparse
from scipy.special import iv

from ..._distribution import parameterization
from ..._distribution.frames import (
    EigenFrame,
    Frame,
    WhitenedRows,
    directional_residuals,
    frame_from_tangent,
)
from ..._distribution.laws import Density, RadialLaw
from ..._distribution.low_rank_frames import isotropic_frame
from ..._distribution.parameterization import Chain, chain_of, gamma_groups
from ..._utils.arrays import Array, dot, polar, row_chunks, times

# exp(-S) z for a symmetric S of trace 0 in every row, mostly without eigenvectors.
#
# The log link's likelihood needs only products of exp(-tS) with one vector z a row. For
# any b ≥ ‖S‖ and t in [0, 1], Chebyshev's expansion is
#
#     exp(-tS) z = Σ' 2 I_m(-tb) T_m(S/b) z
#
# where I_m is the modified Bessel function, and the first term is halved. Once it is
# cut off, it is a polynomial in S. So the vectors z, Sz, S²z, … serve every t at once,
# and each costs one product of S with a vector. The derivative of Q = zᵀ exp(-S) z is
#
#     ∂Q/∂S = -∫₀¹ exp(-tS) z zᵀ exp(-(1 - t)S) dt
#
# for which a few Gauss–Legendre nodes suffice.
#
# The sum cancels like exp(2b), so rows with a large b are decomposed instead. In this
# file the first axes count coordinates, and the last two count data sets and rows.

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


class GammaRotation:
    """The paper's basis and rotation, applied to each row without forming a matrix.

    It gives the coordinates that `frame_from_gamma(mu, gamma).axes @ y` would, in O(d²)
    steps a row and with no trigonometry, and it can be differentiated in reverse. The
    basis (5) and the rotation (6) are both products of plane rotations, whose sines and
    cosines are ratios of the entries of μ, or of one group of γ, to their partial
    norms.

    The first axis of every array counts coordinates. `gamma=None` is isotropy.
    """

    def __init__(self, mu: Array, gamma: Array | None) -> None:
        self._basis = chain_of(mu)
        self.concentration = self._basis.norm
        self._signs = self._basis.basis_signs()
        groups = [] if gamma is None else [gamma[s] for s in gamma_groups(len(mu))]
        self._groups: list[Chain] = [chain_of(group[::-1]) for group in groups]
        norms = [group.norm for group in self._groups]
        rows = np.broadcast_shapes(mu.shape[1:], *(norm.shape for norm in norms))
        size = len(mu) - 1, *rows
        self.log_eigenvalues = parameterization.log_eigenvalues(norms, size)

    def apply(self, x: Array) -> None:
        """Replace directions by their coordinates along v_1..v_k, u."""
        self._basis.apply(x, sense=-1)
        x[:-1] *= self._signs
        for group in reversed(self._groups):
            group.apply(x)

    def to_basis(self, x: Array) -> None:
        """Replace coordinates along v_1..v_k by those in the paper's basis at μ."""
        for group in self._groups:
            group.undo(x)

    def pull_back(
        self, x: Array, x_bar: Array, rho_bar: Array, log_eigenvalues_bar: Array
    ) -> Array:
        """Turn derivatives by the coordinates, ρ and log λ into those by μ and γ."""
        pair = np.stack([x, x_bar], axis=1)
        logs_bar = log_eigenvalues_bar - log_eigenvalues_bar.mean(axis=0)
        step_bar = np.zeros_like(rho_bar)
        parts = []
        for j, group in enumerate(self._groups):
            step_bar -= logs_bar[j]
            parts.append(group.pull_back(pair, step_bar / (1 + group.norm))[::-1])
        pair[:-1] *= self._signs[:, None]
        mu_bar = self._basis.pull_back(pair, rho_bar, sense=-1)
        return np.concatenate([mu_bar, *parts])


class TangentRows(NamedTuple):
    """Rows in the tangent basis at their means, and the way back to μ's score."""

    rho: Array
    c: Array
    z: Array  # (k, ..., n) the rows' coordinates in the basis
    mu_bar: Callable[[Array, Density], Array]  # from z_bar and the rows' density


class Basis(Protocol):
    def locate(self, mu: Array, Y: Array) -> TangentRows:
        """Take (d, ..., n) means and directions."""

    def axes(self, mu: Array) -> Array:
        """Return (n, d, d) rows for (d, n) means: the basis, then u."""


def one_for_each(mu: Array, Y: Array) -> Array:
    """Return a copy of the directions for each data set, to be rotated in place."""
    return Y.repeat(mu.shape[1] // Y.shape[1], axis=1)


class PaperBasis:
    """The paper's basis at μ, equation (5). It jumps where μ₁ = μ₂ = 0."""

    def locate(self, mu: Array, Y: Array) -> TangentRows:
        rotation, x = GammaRotation(mu, None), one_for_each(mu, Y)
        rotation.apply(x)

        def mu_bar(z_bar: Array, rows: Density) -> Array:
            x_bar = np.concatenate([z_bar, [rows.cosine_score() / rows.root_q]])
            return rotation.pull_back(x, x_bar, rows.rho_score(), np.zeros(1))

        return TangentRows(rotation.concentration, x[-1], x[:-1], mu_bar)

    def axes(self, mu: Array) -> Array:
        return parameterization.mean_basis(mu.T)


def _mirror(u: Array, reference: Array) -> tuple[Array, Array]:
    """Return m = u + u₀ and 2m/|m|². The reflection along m is the transport."""
    normal = (u.T + reference).T
    return normal, normal * (2 / np.maximum(dot(normal, normal), 1e-300))


def transported_residuals(Y: Array, u: Array, reference: Array) -> Array:
    """Carry the (d, n) rows' residuals from their means u to one direction u₀."""
    residuals, (normal, dual) = directional_residuals(Y, u), _mirror(u, reference)
    return residuals - dot(dual, residuals) * normal


class TransportedBasis(NamedTuple):
    """A fixed basis at u₀, carried to u by parallel transport; singular at -u₀."""

    reference: Array  # (d, d) rows: the basis, then u₀

    def mirror(self, u: Array) -> tuple[Array, Array]:
        return _mirror(u, self.reference[-1])

    def coordinates(self, u: Array, vectors: Array) -> Array:
        """Return the (k, ..., n) coordinates of the vectors' tangent parts at u."""
        normal, dual = self.mirror(u)
        return times(self.reference[:-1], vectors - dot(dual, vectors) * normal)

    def locate(self, mu: Array, Y: Array) -> TangentRows:
        rho, u = polar(mu)
        normal, dual = self.mirror(u)
        depth = dot(dual, Y)
        reflected = Y - depth * normal

        def mu_bar(z_bar: Array, rows: Density) -> Array:
            reflected_bar = times(self.reference[:-1].T, z_bar)
            u_bar = Y * (rows.cosine_score() / rows.root_q)
            u_bar -= depth * reflected_bar
            u_bar -= dot(reflected_bar, dual) * reflected
            u_bar /= np.maximum(rho, 1e-150)
            u_bar += u * (rows.rho_score() - dot(u, u_bar))
            return u_bar

        z = times(self.reference[:-1], reflected)
        return TangentRows(rho, dot(u, Y), z, mu_bar)

    def axes(self, mu: Array) -> Array:
        u = polar(mu)[1]
        normal, dual = self.mirror(u)
        along = (self.reference @ normal).T
        axes = self.reference - along[:, :, None] * dual.T[:, None]
        axes[:, -1] = u.T
        return axes


def _for_each_shape(mu: Array, shape: Array) -> Array:
    return np.broadcast_to(mu, (len(mu), max(mu.shape[1], shape.shape[1])))


class Link(ABC):
    d: int
    size: int  # g
    basis: Basis

    @abstractmethod
    def scores(
        self, mu: Array, shape: Array, Y: Array, law: RadialLaw, with_shape: bool = True
    ) -> tuple[Array, Array]:
        """Return log f and its derivatives. The shape's may be left out if unwanted."""

    @abstractmethod
    def whiten(self, mu: Array, shape: Array, Y: Array) -> WhitenedRows:
        """Whiten (d, B, n) directions by V's symmetric root, in the link's basis."""

    @abstractmethod
    def log_eigenvalues(self, shape: Array) -> Array:
        """Return the (k, ..., n) log λ, in any order."""

    @abstractmethod
    def anisotropy(self, shape: Array) -> tuple[Array, Array]:
        """Return Σ (log λ)², and its gradient."""

    @abstractmethod
    def frames(self, mu: Array, shape: Array) -> Frame:
        """Return the n distributions of (d, n) means and (g, n) shapes.

        Either may have one column, which then serves all.
        """

    @abstractmethod
    def shape_of(self, frames: Frame) -> Array:
        """Return (g, n) shape parameters that give these n distributions."""

    def log_eigenvalue_range(self, shape: Array) -> tuple[Array, Array]:
        """Return bounds on each row's log λ, which are exact where it is extreme."""
        logs = self.log_eigenvalues(shape)
        return logs.min(axis=0), logs.max(axis=0)

    def traces(self, shape: Array) -> Array:
        """Return the sums of V's eigenvalues, for (g, n) shapes."""
        runs = row_chunks(shape.shape[1], self.d**2)
        sums = [np.exp(self.log_eigenvalues(shape[:, x])).sum(axis=0) for x in runs]
        return 1 + np.concatenate(sums)

    def whiten_in_runs(self, mu: Array, shape: Array, Y: Array) -> WhitenedRows:
        """Whiten one data set's (d, n) directions, in bounded memory."""
        varies, runs = shape.shape[1] > 1, []
        for rows in row_chunks(Y.shape[1], self.d + self.size * varies):
            parts = mu[:, rows], shape[:, rows] if varies else shape, Y[:, rows]
            runs.append(self.whiten(*(part[:, None] for part in parts)).parts())
        whole = (np.concatenate(x, axis=-1) for x in zip(*runs, strict=True))
        return WhitenedRows(*whole)

    def log_density(self, mu: Array, shape: Array, Y: Array, law: RadialLaw) -> Array:
        """Return log f for (d, n) directions."""
        return self.whiten_in_runs(mu, shape, Y).density(law).log()[0]


class IsotropicLink(Link):
    """V = I, which both links share."""

    def __init__(self, d: int) -> None:
        self.d, self.size, self.basis = d, 0, PaperBasis()

    def scores(
        self, mu: Array, shape: Array, Y: Array, law: RadialLaw, with_shape: bool = True
    ) -> tuple[Array, Array]:
        rho, u = polar(mu)
        c = dot(u, Y)
        residual = Y - c * u
        rows = law.density(self.d, rho, c, dot(residual, residual))
        return rows.log(), rows.rho_score() * u + rows.first_moment() * residual

    def whiten(self, mu: Array, shape: Array, Y: Array) -> WhitenedRows:
        rho, c, z, _ = self.basis.locate(mu, Y)
        return WhitenedRows(rho, c, z.swapaxes(0, 1))

    def log_eigenvalues(self, shape: Array) -> Array:
        return np.zeros((self.d - 1, *shape.shape[1:]))

    def anisotropy(self, shape: Array) -> tuple[Array, Array]:
        return np.zeros(shape.shape[1:]), shape

    def frames(self, mu: Array, shape: Array) -> Frame:
        rho, u = polar(mu)
        return isotropic_frame(rho, u.T)

    def log_density(self, mu: Array, shape: Array, Y: Array, law: RadialLaw) -> Array:
        return self.scores(mu, shape, Y, law)[0]

    def shape_of(self, frames: Frame) -> Array:
        return np.zeros((0, frames.count))


class GammaLink(Link):
    """The paper's γ, applied as plane rotations with no matrices."""

    def __init__(self, d: int) -> None:
        self.d, self.size, self.basis = d, parameterization.gamma_size(d), PaperBasis()

    def _rotate(self, mu: Array, shape: Array, Y: Array) -> tuple[GammaRotation, Array]:
        rotation, x = GammaRotation(mu, shape), one_for_each(mu, Y)
        rotation.apply(x)
        return rotation, x

    def scores(
        self, mu: Array, shape: Array, Y: Array, law: RadialLaw, with_shape: bool = True
    ) -> tuple[Array, Array]:
        rotation, x = self._rotate(mu, shape, Y)
        solved = x[:-1] * np.exp(-rotation.log_eigenvalues)  # V⁻¹y along v_1..v_k
        rows = law.density(self.d, rotation.concentration, x[-1], dot(solved, x[:-1]))
        x_bar = np.empty_like(x)
        np.multiply(solved, -rows.second_moment() / rows.q, out=x_bar[:-1])
        x_bar[-1] = rows.cosine_score() / rows.root_q
        logs_bar = -0.5 * x_bar[:-1] * x[:-1]
        return rows.log(), rotation.pull_back(x, x_bar, rows.rho_score(), logs_bar)

    def whiten(self, mu: Array, shape: Array, Y: Array) -> WhitenedRows:
        rotation, x = self._rotate(mu, shape, Y)
        w = x[:-1] * np.exp(-0.5 * rotation.log_eigenvalues)
        rotation.to_basis(w)
        return WhitenedRows(rotation.concentration, x[-1], w.swapaxes(0, 1))

    def log_eigenvalues(self, shape: Array) -> Array:
        norms = [np.sqrt(dot(shape[x], shape[x])) for x in gamma_groups(self.d)]
        return parameterization.log_eigenvalues(norms, (self.d - 1, *shape.shape[1:]))

    def anisotropy(self, shape: Array) -> tuple[Array, Array]:
        logs, gradient = self.log_eigenvalues(shape), np.empty_like(shape)
        for j, group in enumerate(gamma_groups(self.d)):
            norm = np.sqrt(dot(shape[group], shape[group])) + 1e-300
            # A group's norm raises the logs of all the eigenvalues above it.
            norm_bar = 2 * logs[j + 1 :].sum(axis=0) / (1 + norm)
            gradient[group] = shape[group] / norm * norm_bar
        return dot(logs, logs), gradient

    def frames(self, mu: Array, shape: Array) -> EigenFrame:
        mu = _for_each_shape(mu, shape)
        if shape.shape[1] == mu.shape[1]:
            return parameterization.frame_from_gamma(mu.T, shape.T)
        # One γ turns every row's basis alike, so its rotation is built only once.
        one = parameterization.frame_from_gamma(mu.T[:1], shape.T)
        turn = self.basis.axes(mu[:, :1])[:, :-1] @ one.eigenvectors
        values = np.repeat(one.eigenvalues, mu.shape[1], axis=0)
        return frame_from_tangent(polar(mu)[0], self.basis.axes(mu), values, turn)

    def shape_of(self, frames: Frame, guide: Array | None = None) -> Array:
        return parameterization.gamma_from_frame(frames.in_full(), guide).T


class LogLink(Link):
    """The tangent part of V is exp S, for a symmetric S of trace 0.

    The parameters are S's coordinates. In the transported basis, the model is smooth
    and does not depend on the order of the response's columns.
    """

    def __init__(self, d: int, basis: Basis) -> None:
        self.d, self.size, self.basis = d, parameterization.gamma_size(d), basis
        self.coordinates = TracelessCoordinates(d - 1)

    def _products(self, shape: Array, z: Array, with_integral: bool) -> Products:
        S, bounds = self.coordinates.matrices(shape), norm_bounds(shape, self.d - 1)
        if (is_loose := bounds > SERIES_LIMIT).any():
            # With many eigenvalues, the eighth root of Σ λ⁸ is far nearer the largest.
            powers = np.linalg.matrix_power(S[:, :, is_loose].T.copy(), 4)
            bounds[is_loose] = np.einsum("nij,nij->n", powers, powers) ** (1 / 8)
        return exp_products(S, bounds, z, with_integral)

    def scores(
        self, mu: Array, shape: Array, Y: Array, law: RadialLaw, with_shape: bool = True
    ) -> tuple[Array, Array]:
        tangent = self.basis.locate(mu, Y)
        w, solved, integral = self._products(shape, tangent.z, with_shape)
        rows = law.density(self.d, tangent.rho, tangent.c, dot(w, w))
        Q_bar = -0.5 * rows.second_moment() / rows.q
        scores = np.empty((self.d + self.size * with_shape, *Q_bar.shape))
        scores[: self.d] = tangent.mu_bar(solved * (2 * Q_bar), rows)
        if with_shape:
            np.multiply(self.coordinates.of(integral), -Q_bar, out=scores[self.d :])
        return rows.log(), scores

    def whiten(self, mu: Array, shape: Array, Y: Array) -> WhitenedRows:
        rho, c, z, _ = self.basis.locate(mu, Y)
        w = self._products(shape, z, with_integral=False).whitened
        return WhitenedRows(rho, c, w.swapaxes(0, 1))

    def log_eigenvalues(self, shape: Array) -> Array:
        matrices = np.nan_to_num(self.coordinates.matrices(shape))
        S = np.moveaxis(matrices, (0, 1), (-2, -1))
        return np.moveaxis(np.linalg.eigvalsh(S), -1, 0)

    def log_eigenvalue_range(self, shape: Array) -> tuple[Array, Array]:
        """Decompose only the matrices that are too large for the series."""
        largest = norm_bounds(shape, self.d - 1)
        smallest, is_large = -largest, largest > SERIES_LIMIT
        if is_large.any():
            logs = self.log_eigenvalues(shape[:, is_large])
            smallest[is_large], largest[is_large] = logs[0], logs[-1]
        return smallest, largest

    def adopt(self, shape: Array, source: "LogLink") -> Array:
        """Turn (g, m) coordinates about another reference into those about this one."""
        assert isinstance(self.basis, TransportedBasis)
        reference = self.basis.reference
        turn = reference[:-1] @ source.basis.axes(reference[-1:].T)[0, :-1].T
        S = np.moveaxis(self.coordinates.matrices(shape), -1, 0)
        return self.coordinates.of(np.moveaxis(turn @ S @ turn.T, 0, -1))

    def anisotropy(self, shape: Array) -> tuple[Array, Array]:
        return dot(shape, shape), 2 * shape

    def frames(self, mu: Array, shape: Array) -> EigenFrame:
        S = self.coordinates.matrices(shape[..., None])[..., 0]
        logs, turn = np.linalg.eigh(np.moveaxis(S, -1, 0))
        mu = _for_each_shape(mu, shape)
        values = np.exp(logs) * np.ones((mu.shape[1], 1))
        return frame_from_tangent(polar(mu)[0], self.basis.axes(mu), values, turn)

    def shape_of(self, frames: Frame) -> Array:
        full = frames.in_full()
        turn = self.basis.axes(full.direction.T)[:, :-1] @ full.eigenvectors
        return self.shape_from(np.log(full.eigenvalues), turn)

    def shape_from(self, values: Array, turn: Array) -> Array:
        """Return the (g, m) coordinates of matrices with these (m, k) eigenvalues."""
        S = (turn * values[:, None]) @ turn.swapaxes(1, 2)
        return self.coordinates.of(np.moveaxis(S, 0, -1)[..., None])[..., 0]


def make_link(name: str, reference: Array) -> Link:
    """Return the link called "isotropic", "gamma" or "log"."""
    d = len(reference)
    if name == "log":
        return LogLink(d, TransportedBasis(reference))
    return GammaLink(d) if name == "gamma" else IsotropicLink(d)


def convert_shape(shape: Array, source: Link, target: Link) -> Array:
    """Turn (g, m) shape parameters into those of another link on the same basis."""
    if type(source) is type(target):
        return shape
    return target.shape_of(source.frames(np.ones((source.d, shape.shape[1])), shape))
