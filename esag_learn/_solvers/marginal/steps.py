"""Moves of an eigenframe.

A step is a vector of 1 + k + k² numbers:

- a change of asinh ρ (ρ may turn negative on the way, which reverses u);
- a tilt of u towards each v_j, which carries the frame along;
- a symmetric S of trace 0, for Λ → Λ^½ exp(S) Λ^½.
"""

import numpy as np
from scipy import linalg

from ..._distribution.eigenframe import EigenFrame, unit_product
from ..._support.typing import Array
from .shapes import Shape

# No step changes a log-scale by much more than this.
_LONGEST_STEP = 1.5


def diagonal_view(matrices: Array) -> Array:
    """Return a writable view of the diagonals of contiguous (B, k, k) matrices."""
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]


def split_step(step: Array, k: int) -> tuple[Array, Array, Array]:
    return step[:, 0], step[:, 1 : k + 1], step[:, k + 1 :].reshape(-1, k, k)


def safe_length(step: Array, k: int) -> Array:
    """Return the (B,) factors, at most 1, that keep steps within bounds."""
    if np.abs(step).max() * k < _LONGEST_STEP:
        return np.ones(len(step))
    change, tilt, S = split_step(step, k)
    squares = np.maximum((tilt * tilt).sum(axis=1), (S * S).sum(axis=2).max(axis=1))
    size = np.maximum(np.abs(change), np.sqrt(squares))
    return _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)


def _svd(matrices: Array) -> tuple[Array, ...]:
    """LAPACK's quick method can fail when many values tie; its slow one does not."""
    try:
        return tuple(np.linalg.svd(matrices))
    except np.linalg.LinAlgError:
        each = [linalg.svd(x, lapack_driver="gesvd") for x in matrices]
        return tuple(map(np.array, zip(*each, strict=True)))


def move(frame: EigenFrame, step: Array, shape: Shape) -> tuple[EigenFrame, Array]:
    """Take a step. Also return the rotation from old whitened axes to new ones."""
    B, k = frame.eigenvalues.shape
    change, tilt, S = split_step(step, k)
    rho = np.sinh(np.arcsinh(frame.concentration) + change)

    tangent, u = frame.axes[:, :-1], frame.axes[:, -1:]
    row, column = tilt[:, None], tilt[..., None]
    length = np.sqrt(1 + row @ column)
    new_u = (u + row @ tangent) / length
    tangent = tangent - column * ((u + new_u) / (1 + length))

    if shape.isotropic:
        values, turn = frame.eigenvalues, np.tile(np.eye(k), (B, 1, 1))
    else:
        half = S @ S / 8 + S / 2  # exp(S/2) to second order, always positive definite
        diagonal_view(half)[:] += 1
        # Decomposing the root of V, not V, keeps the small eigenvalues' digits.
        left, roots, right = _svd(np.sqrt(frame.eigenvalues)[..., None] * half)
        values = unit_product(shape.average(2 * np.log(roots[:, ::-1])))
        tangent, turn = left.swapaxes(1, 2)[:, ::-1] @ tangent, right[:, ::-1]
    return EigenFrame(rho, values, np.concatenate([tangent, new_u], axis=1)), turn


def turned(step: Array, turn: Array) -> Array:
    """Express steps or gradients in whitened axes rotated by `turn`."""
    _, tilt, S = split_step(step, turn.shape[-1])
    S = turn @ S @ turn.swapaxes(1, 2)
    tilt = (turn @ tilt[..., None])[..., 0]
    return np.concatenate([step[:, :1], tilt, S.reshape(len(step), -1)], axis=1)


def inverse_spread(frame: EigenFrame) -> Array:
    """Return roughly 1 over the smallest angular spread."""
    values = frame.eigenvalues
    return np.sqrt((frame.concentration**2 + values[:, -1]) / values[:, 0])


def make_rho_positive(frame: EigenFrame) -> None:
    """Make ρ positive, so that μ carries the direction even for symmetric rows."""
    rho, _, axes = frame.parts()
    axes[:, -1] *= np.copysign(1.0, rho)[:, None]
    np.maximum(np.abs(rho), 1e-100, out=rho)
