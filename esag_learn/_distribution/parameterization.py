"""The paper's map from (μ, γ) to V (its Section 2), and the way back.

γ has d - 2 groups of 2, 3, …, d - 1 numbers. Each group, read backwards, defines a
chain of rotations, and its norm is λ_{j+1}/λ_j - 1.

The d = 3 parameters (γ₁, γ₂) of Paine, Preston, Tsagris and Wood (2018).

In their basis ξ₁, ξ₂ the tangent part of V⁻¹ is √(1 + |γ|²) I + [[γ₁, γ₂], [γ₂, -γ₁]].
"""

import numpy as np

from .._utils.typing import Array
from .frames import EigenFrame, frame_from_tangent
from .plane_rotations import Chain, chain_of

# Eigenvalues this close, relatively, count as tied.
_TIE = 1e-12
# The norm given to a tied group that must still point somewhere: 1 + _TINY == 1.
_TINY = 1e-20


def gamma_size(d: int) -> int:
    return (d - 2) * (d + 1) // 2


def gamma_groups(d: int) -> list[slice]:
    return [slice(gamma_size(j), gamma_size(j + 1)) for j in range(2, d)]


def gamma_norms(eigenvalues: Array) -> Array:
    """Return the (..., d - 2) norms of γ's groups, which every equivalent γ shares."""
    return np.maximum(eigenvalues[..., 1:] / eigenvalues[..., :-1] - 1, 0)


def _centred(logs: Array) -> Array:
    return logs - logs.sum(axis=0) / len(logs)


def log_eigenvalues_of(norms: list[Array], shape: tuple[int, ...]) -> Array:
    """Return the (k, ...) log λ, from the norms of γ's groups; none is isotropy."""
    logs = np.zeros(shape)
    for j, norm in enumerate(norms):
        np.add(logs[j], np.log1p(norm), out=logs[j + 1])
    return _centred(logs) if norms else logs


class GammaRotation:
    """The rotation into the eigenframe of (μ, γ), held without matrices.

    The first axis of `mu`, `gamma` and every other array counts coordinates.
    `gamma=None` is isotropy.
    """

    def __init__(self, mu: Array, gamma: Array | None) -> None:
        self._basis = chain_of(mu)
        self.concentration = self._basis.norm
        # The paper reverses the first basis vector, and puts e_j where u_j is 0.
        self._signs = np.where(self._basis.sin == 0, self._basis.cos, 1.0)
        self._signs[0] = np.where(self._basis.inverse_norms[0] == 0, 1.0, -1.0)
        groups = [] if gamma is None else [gamma[s] for s in gamma_groups(len(mu))]
        self._groups: list[Chain] = [chain_of(group[::-1]) for group in groups]
        norms = [group.norm for group in self._groups]
        self.log_eigenvalues = log_eigenvalues_of(norms, (len(mu) - 1, *mu.shape[1:]))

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
        """Return the adjoints of μ and γ, stacked."""
        pair = np.stack([x, x_bar], axis=1)
        logs_bar = _centred(log_eigenvalues_bar)
        step_bar = np.zeros_like(rho_bar)
        parts = []
        for j, group in enumerate(self._groups):
            step_bar -= logs_bar[j]
            parts.append(group.pull_back(pair, step_bar / (1 + group.norm))[::-1])
        pair[:-1] *= self._signs[:, None]
        mu_bar = self._basis.pull_back(pair, rho_bar, sense=-1)
        return np.concatenate([mu_bar, *parts])


def frame_from_gamma(mu: Array, gamma: Array | None = None) -> EigenFrame:
    """Return the frames of (..., d) μ and (..., g) γ with the same leading axes."""

    def first(vectors: Array) -> Array:
        return np.moveaxis(vectors, -1, 0)[..., None]

    d = mu.shape[-1]
    rotation = GammaRotation(first(mu), None if gamma is None else first(gamma))
    axes = np.moveaxis(np.broadcast_to(np.eye(d), (*mu.shape, d)), -2, 0).copy()
    rotation.apply(axes)
    return EigenFrame(
        rotation.concentration[..., 0],
        np.exp(np.moveaxis(rotation.log_eigenvalues[..., 0], 0, -1)),
        np.ascontiguousarray(np.moveaxis(axes, 0, -2)),
    )


def gamma_from_frame(frame: EigenFrame, guide: Array | None = None) -> Array:
    """Return the (..., g) γ in which each group's largest entry is positive.

    With a `guide` γ, each group takes the sign that points along the guide's instead.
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
    vectors = frame_from_gamma(frame.mu).axes[..., :-1, :] @ frame.eigenvectors
    if tied.any():
        vectors = _settle_ties(vectors, tied)
    x = np.moveaxis(vectors, -2, 0).copy()
    for j, entries in reversed(list(enumerate(gamma_groups(d)))):
        # The group's chain must carry the last eigenvector left to the last axis.
        group = np.moveaxis(x[j + 1 :: -1, ..., j + 1], 0, -1) * (-1.0) ** np.arange(
            j + 2
        )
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


def _settle_ties(vectors: Array, tied: Array) -> Array:
    """Pick the eigenvectors in each tied space by a rule that depends on V alone."""
    k = vectors.shape[-1]
    block = np.zeros(vectors.shape[:-1])
    block[..., 1:] = np.cumsum(~tied, axis=-1)
    marker = vectors.swapaxes(-1, -2) @ (np.linspace(0, 1, k)[:, None] * vectors)
    marker *= block[..., :, None] == block[..., None, :]
    return vectors @ np.linalg.eigh(marker + 2 * block[..., None] * np.eye(k))[1]


def _basis(u: Array) -> Array:
    """Return the rows ξ₁, ξ₂, u. On the first axis, take the limit from μ₂ > 0."""
    bearing = np.arctan2(u[..., 2] + 0.0, u[..., 1] + 0.0)
    cos, sin = np.cos(bearing), np.sin(bearing)
    m = np.hypot(u[..., 1], u[..., 2])
    first = np.stack([-m, u[..., 0] * cos, u[..., 0] * sin], axis=-1)
    second = np.stack([np.zeros_like(m), -sin, cos], axis=-1)
    return np.stack([first, second, u], axis=-2)


def frame_from_paine(mu: Array, gamma: Array) -> EigenFrame:
    isotropic = frame_from_gamma(mu)
    spread = np.arcsinh(np.hypot(gamma[..., 0], gamma[..., 1]))
    half = 0.5 * np.arctan2(gamma[..., 1], gamma[..., 0])
    cos, sin = np.cos(half), np.sin(half)
    turn = np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], axis=-2)
    values = np.exp(np.stack([-spread, spread], axis=-1))
    basis = _basis(isotropic.direction)
    return frame_from_tangent(isotropic.concentration, basis, values, turn)


def paine_from_frame(frame: EigenFrame) -> Array:
    narrow = (_basis(frame.direction) * frame.axes[..., :1, :]).sum(axis=-1)
    cos, sin = narrow[..., 0], narrow[..., 1]
    size = 0.5 * (frame.eigenvalues[..., 1] - frame.eigenvalues[..., 0])
    return size[..., None] * np.stack([cos * cos - sin * sin, 2 * cos * sin], axis=-1)
