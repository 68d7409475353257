"""Section 2 of the paper: the map from (μ, γ) to V, and the way back.

V must satisfy Vμ = μ and det V = 1, the constraints (1) and (2). `frame_from_gamma`
meets them for any γ, in four steps that are each a function here. Equation numbers are
those of Yu and Huang (2024), as in arXiv 2212.05634.

The end of the file converts to and from the parameters of Paine, Preston, Tsagris and
Wood (2018), which other software uses at d = 3.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._utils.arrays import Array
from .frames import EigenFrame, frame_from_tangent

# Products of plane (Givens) rotations, applied without forming matrices.
#
# A vector g of length m defines a *chain* of m - 1 rotations. With s_1 = g_1 and s_i =
# ‖(g_1..g_i)‖, the i-th turns the coordinates i and i + 1, and has the cosine
# g_{i+1}/s_{i+1} and the sine s_i/s_{i+1}. It is the identity where s_{i+1} = 0.
#
# In this file the *first* axis of an array counts coordinates, and the others
# broadcast, so each row of a regression can have a chain of its own.


class Chain(NamedTuple):
    cos: Array  # (m - 1, ...)
    sin: Array
    inverse_norms: Array  # 1/s_2..1/s_m, or 0 where s is 0
    norm: Array  # (...,) |g|

    def apply(self, x: Array, sense: int = 1) -> None:
        """Rotate x in place; `sense=-1` turns each plane the other way."""
        sin = self.sin if sense > 0 else -self.sin
        for i in range(len(sin)):
            turn_plane(x[i], x[i + 1], self.cos[i], sin[i])

    def undo(self, x: Array, sense: int = 1) -> None:
        """Reverse `apply`, in place."""
        sin = -self.sin if sense > 0 else self.sin
        for i in reversed(range(len(sin))):
            turn_plane(x[i], x[i + 1], self.cos[i], sin[i])

    def basis_signs(self) -> Array:
        """Return the signs that turn μ's chain into the paper's basis, equation (5).

        That has the opposite sign in its first vector, and e_j where u_j is 0.
        """
        signs = np.where(self.sin == 0, self.cos, 1.0)
        signs[0] = np.where(self.inverse_norms[0] == 0, 1.0, -1.0)
        return signs

    def pull_back(self, pair: Array, norm_bar: Array, sense: int = 1) -> Array:
        """Differentiate `apply` in reverse: undo it, and return the derivative by g.

        The second axis of `pair` holds x, and the derivative of some function by x.
        `norm_bar` is that function's derivative by ‖g‖.
        """
        x, x_bar = pair[:, 0], pair[:, 1]
        g_bar = np.empty((len(self.cos) + 1, *x.shape[1:]))
        for i in reversed(range(len(self.cos))):
            cos, sin = self.cos[i], self.sin[i]
            angle_bar = x_bar[i] * x[i + 1] - x_bar[i + 1] * x[i]
            angle_bar *= self.inverse_norms[i] if sense > 0 else -self.inverse_norms[i]
            np.subtract(norm_bar * cos, angle_bar * sin, out=g_bar[i + 1])
            norm_bar = norm_bar * sin + angle_bar * cos
            turn_plane(pair[i], pair[i + 1], cos, -sin if sense > 0 else sin)
        g_bar[0] = norm_bar
        return g_bar


def turn_plane(first: Array, second: Array, cos: Array, sin: Array) -> None:
    """Rotate two coordinates in place."""
    product = sin * first
    first *= cos
    first += sin * second
    second *= cos
    second -= product


def chain_of(g: Array) -> Chain:
    """Return the rotations that g defines."""
    squares = g * g
    if squares[1].min() > 1e-280 and squares.max() < 1e280:
        for i in range(1, len(g)):
            squares[i] += squares[i - 1]
        norms = np.sqrt(squares)
        inverse = 1 / norms[1:]
        norms[0] = g[0]
        return Chain(g[1:] * inverse, norms[:-1] * inverse, inverse, norms[-1])
    # The slow way survives zeros, and squares that would leave the range.
    norms = np.hypot.accumulate(g, axis=0)
    empty = norms[1:] == 0
    safe = np.where(empty, 1.0, norms[1:])
    inverse = np.where(empty, 0.0, 1 / np.maximum(safe, 1e-300))
    cos = np.where(empty, 1.0, g[1:] / safe)
    return Chain(cos, norms[:-1] / safe, inverse, norms[-1])


# Eigenvalues whose ratio is within this of 1 count as tied. It is a few thousand times
# the rounding of a double.
_TIE = 1e-12
# The norm of a group that must point somewhere although its eigenvalues are tied. It is
# so small that 1 + _TINY == 1.
_TINY = 1e-20


def gamma_size(d: int) -> int:
    """Return the length of γ, which is 2 + 3 + … + (d - 1)."""
    return (d - 2) * (d + 1) // 2


def gamma_groups(d: int) -> list[slice]:
    """Return the slices of γ's d - 2 groups. Group j has j + 1 entries."""
    return [slice(gamma_size(j), gamma_size(j + 1)) for j in range(2, d)]


def gamma_norms(eigenvalues: Array) -> Array:
    """Return the (..., d - 2) norms of γ's groups, which every equivalent γ shares."""
    return np.maximum(eigenvalues[..., 1:] / eigenvalues[..., :-1] - 1, 0)


def mean_basis(mu: Array) -> Array:
    """Return the orthonormal basis that the paper builds from μ: equation (5).

    It normalises the vectors

        u_1 = (-μ_2, μ_1, 0, …, 0)
        u_j = (μ_1 μ_{j+1}, …, μ_j μ_{j+1}, -Σ_{k≤j} μ_k², 0, …, 0),  1 < j < d
        u_d = μ

    and takes the coordinate axis e_j where u_j is 0. The paper leaves μ = 0 open; here
    that rule covers it too. Lengths are divided out before anything is multiplied, so
    no μ overflows. The result is (..., d, d), with one vector a row.
    """
    d = mu.shape[-1]
    norms = np.hypot.accumulate(np.abs(mu), axis=-1)  # of μ_1..μ_j
    divisors = np.where(norms > 0, norms, 1.0)
    # Row j holds μ_1..μ_j at length 1, and then zeros.
    heads = np.tril(np.broadcast_to(mu[..., None, :], (*mu.shape, d)))
    basis = heads / divisors[..., None]
    middle = np.arange(1, d - 1)
    basis[..., middle, :] *= (mu[..., 2:] / divisors[..., 2:])[..., None]
    basis[..., middle, middle + 1] = -norms[..., 1:-1] / divisors[..., 2:]
    basis[..., 0, 0] = -mu[..., 1] / divisors[..., 1]
    basis[..., 0, 1] = mu[..., 0] / divisors[..., 1]
    is_zero = norms[..., [1, *range(1, d)]] == 0
    return np.where(is_zero[..., None], np.eye(d), basis)


class SphericalParameters(NamedTuple):
    """The radial and orientation parameters of Section 2.3."""

    r: Array  # (..., d - 2) radial parameters: λ_{j+1}/λ_j - 1
    theta: Array  # (..., d - 2) longitudes, in [-π, π]
    phi: Array  # (..., (d - 2)(d - 3)/2) latitudes, in [0, π], group after group


def spherical_parameters(gamma: Array, d: int) -> SphericalParameters:
    """Return the spherical coordinates of each group of γ: Section 2.3.

    For group j, whose entries are γ_{j,1}..γ_{j,j+1},

        r_j = its norm
        θ_j = atan2(γ_{j,j+1}, γ_{j,j})
        φ_{j,k} = atan2(‖(γ_{j,k+1}, …, γ_{j,j+1})‖, γ_{j,k}),  k < j

    The paper writes the same angles as arc cosines, which lose half their digits near
    0 and π. As there, an angle is 0 where its entries all are.
    """
    lead = gamma.shape[:-1]
    r, theta, phi = np.empty((*lead, d - 2)), np.empty((*lead, d - 2)), []
    for j, entries in enumerate(gamma_groups(d)):
        group = gamma[..., entries] + 0.0  # a negative zero would give π for 0
        tail_norms = np.hypot.accumulate(np.abs(group[..., ::-1]), axis=-1)[..., ::-1]
        r[..., j] = tail_norms[..., 0]
        theta[..., j] = np.arctan2(group[..., -1], group[..., -2])
        phi.append(np.arctan2(tail_norms[..., 1:-1], group[..., :-2]))
    return SphericalParameters(r, theta, np.concatenate([r[..., :0], *phi], axis=-1))


def rotation_matrix(theta: Array, phi: Array) -> Array:
    """Return the rotation from the basis at μ to V's eigenvectors: equation (6).

    With R_{i,i+1}(a) the rotation by a in the plane of coordinates i and i + 1, it is
    the product, over the groups j from d - 2 down to 1, of

        R_{1,2}(θ_j) R_{2,3}(φ_{j,j-1}) R_{3,4}(φ_{j,j-2}) ⋯ R_{j,j+1}(φ_{j,1})

    The result is (..., d - 1, d - 1).
    """
    lead, k = theta.shape[:-1], theta.shape[-1] + 1
    # Multiplying by a plane rotation mixes two columns, so those come first in memory.
    columns = np.moveaxis(np.broadcast_to(np.eye(k), (*lead, k, k)), -1, 0).copy()
    for j in range(k - 1, 0, -1):
        latitudes = phi[..., (j - 1) * (j - 2) // 2 : j * (j - 1) // 2]
        angles = np.concatenate([theta[..., j - 1 : j], latitudes[..., ::-1]], axis=-1)
        cos, sin = np.cos(angles), np.sin(angles)
        for i in range(j):
            turn_plane(columns[i], columns[i + 1], cos[..., i, None], sin[..., i, None])
    return np.moveaxis(columns, 0, -1)


def log_eigenvalues(radii: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """Return the logs of V's ascending tangent eigenvalues: equation (7).

    λ_{j+1} = (1 + r_j) λ_j, and λ_1 is such that their product is 1. They are kept as
    logs, since the product of the ratios can overflow. The result has this `shape`,
    whose first axis counts the d - 1 eigenvalues. No radii at all is isotropy.
    """
    logs = np.zeros(shape)
    for j, radius in enumerate(radii):
        logs[j + 1] = logs[j] + np.log1p(radius)
    return logs - logs.sum(axis=0) / len(logs)


def frame_from_gamma(mu: Array, gamma: Array | None = None) -> EigenFrame:
    """Return the distribution that (μ, γ) describes: the map of Section 2.

    V = Σ_j λ_j v_j v_jᵀ, equation (4), where λ_d = 1, v_d = μ/‖μ‖, and the other
    eigenvectors are the basis at μ times the rotation. V itself is not formed: its
    condition number can pass 1e10 on real data, and its eigenframe keeps all digits.

    `mu` is (..., d) and `gamma` is (..., g), or None for isotropy.
    """
    lead, d = mu.shape[:-1], mu.shape[-1]
    concentration, basis = np.asarray(np.hypot.reduce(mu, axis=-1)), mean_basis(mu)
    if gamma is None:
        return EigenFrame(concentration, np.ones((*lead, d - 1)), basis)
    r, theta, phi = spherical_parameters(gamma, d)
    logs = log_eigenvalues(np.moveaxis(r, -1, 0), (d - 1, *lead))
    eigenvalues = np.exp(np.moveaxis(logs, 0, -1))
    rotation = rotation_matrix(theta, phi)
    return frame_from_tangent(concentration, basis, eigenvalues, rotation)


def gamma_from_frame(frame: EigenFrame, guide: Array | None = None) -> Array:
    """Return a (..., g) γ that gives the frame's V.

    Several do, since an eigenvector's sign is free (Section 3.1). This is the one in
    which each group's largest entry is positive, or with a `guide`, the one whose
    groups point along the guide's.

    The map jumps where a group is 0, because the group's direction also orients the
    eigenvectors. So tied eigenvalues get a tiny group in the right direction.
    """
    d = frame.d
    gamma = np.zeros((*frame.concentration.shape, gamma_size(d)))
    norms = gamma_norms(frame.eigenvalues)
    tied = norms < _TIE
    if tied.all():
        return gamma
    # A group among the smallest, tied eigenvalues turns nothing, so it can be 0.
    idle = np.logical_and.accumulate(tied, axis=-1)
    norms = np.where(idle, 0.0, np.where(tied, _TINY, norms))
    vectors = mean_basis(frame.mu)[..., :-1, :] @ frame.eigenvectors
    if tied.any():
        vectors = _break_ties(vectors, tied)
    x = np.moveaxis(vectors, -2, 0).copy()
    for j, entries in reversed(list(enumerate(gamma_groups(d)))):
        # The group's chain must carry the last eigenvector left to the last axis.
        alternating = (-1.0) ** np.arange(j + 2)
        group = np.moveaxis(x[j + 1 :: -1, ..., j + 1], 0, -1) * alternating
        group *= _sign(group, None if guide is None else guide[..., entries])
        gamma[..., entries] = norms[..., j, None] * group
        x = x[..., : j + 1]
        chain_of(np.moveaxis(group, -1, 0)[::-1, ..., None]).apply(x)
    return gamma + 0.0  # no negative zeros


def equivalent_signs(gamma: Array, d: int, guide: Array | None = None) -> Array:
    """Return the signs that turn one γ into the representative of the same V.

    They are those of a symmetry, so they also hold for γ's regression coefficients.
    """
    signs = np.ones(len(gamma))
    groups = gamma_groups(d)
    for j, entries in reversed(list(enumerate(groups))):
        target = None if guide is None else guide[entries]
        if _sign(signs[entries] * gamma[entries], target)[0] < 0:
            # Reversing a group mirrors the first axis for all the groups below it.
            signs[entries] *= -1
            signs[[lower.stop - 1 for lower in groups[:j]]] *= -1
    return signs


def _sign(group: Array, guide: Array | None) -> Array:
    if guide is not None:
        lead = (group * guide).sum(axis=-1, keepdims=True)
    else:
        size = np.abs(group)
        # Among entries that only rounding tells apart, the first one decides.
        largest = size >= (1 - 1e-9) * size.max(axis=-1, keepdims=True)
        lead = np.take_along_axis(group, largest.argmax(axis=-1)[..., None], axis=-1)
    return np.where(lead < 0, -1.0, 1.0)


def _break_ties(vectors: Array, tied: Array) -> Array:
    """Choose the eigenvectors of tied eigenvalues by a rule that depends on V alone."""
    k = vectors.shape[-1]
    block = np.zeros(vectors.shape[:-1])
    block[..., 1:] = np.cumsum(~tied, axis=-1)
    marker = vectors.swapaxes(-1, -2) @ (np.linspace(0, 1, k)[:, None] * vectors)
    marker *= block[..., :, None] == block[..., None, :]
    return vectors @ np.linalg.eigh(marker + 2 * block[..., None] * np.eye(k))[1]


def _paine_basis(u: Array) -> Array:
    """Return Paine's ξ₁ and ξ₂, and then u, as rows.

    With m = √(u₂² + u₃²), ξ₁ = (-m, u₁u₂/m, u₁u₃/m) and ξ₂ = (0, -u₃, u₂)/m. At m = 0
    this takes the limit from u₂ > 0.
    """
    bearing = np.arctan2(u[..., 2] + 0.0, u[..., 1] + 0.0)
    cos, sin = np.cos(bearing), np.sin(bearing)
    m = np.hypot(u[..., 1], u[..., 2])
    first = np.stack([-m, u[..., 0] * cos, u[..., 0] * sin], axis=-1)
    second = np.stack([np.zeros_like(m), -sin, cos], axis=-1)
    return np.stack([first, second, u], axis=-2)


def frame_from_paine(mu: Array, gamma: Array) -> EigenFrame:
    """Return the frames of (..., 3) μ and Paine's (..., 2) γ.

    In the basis ξ₁, ξ₂, the tangent part of V⁻¹ is √(1 + ‖γ‖²) I + [[γ₁, γ₂], [γ₂,
    -γ₁]].
    """
    isotropic = frame_from_gamma(mu)
    spread = np.arcsinh(np.hypot(gamma[..., 0], gamma[..., 1]))
    half = 0.5 * np.arctan2(gamma[..., 1], gamma[..., 0])
    cos, sin = np.cos(half), np.sin(half)
    turn = np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], axis=-2)
    values = np.exp(np.stack([-spread, spread], axis=-1))
    basis = _paine_basis(isotropic.direction)
    return frame_from_tangent(isotropic.concentration, basis, values, turn)


def paine_from_frame(frame: EigenFrame) -> Array:
    """Reverse `frame_from_paine`."""
    narrow = (_paine_basis(frame.direction) * frame.axes[..., :1, :]).sum(axis=-1)
    cos, sin = narrow[..., 0], narrow[..., 1]
    size = 0.5 * (frame.eigenvalues[..., 1] - frame.eigenvalues[..., 0])
    return size[..., None] * np.stack([cos * cos - sin * sin, 2 * cos * sin], axis=-1)
