"""The d = 3 parameters (γ₁, γ₂) of Paine, Preston, Tsagris and Wood (2018).

In their basis ξ₁, ξ₂ the tangent part of V⁻¹ is √(1 + |γ|²) I + [[γ₁, γ₂], [γ₂, -γ₁]].
"""

import numpy as np

from .._support.typing import Array
from .eigenframe import EigenFrame, frame_from_tangent
from .gamma_map import frame_from_gamma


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
