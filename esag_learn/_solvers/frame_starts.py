"""Starting frames. Each turns with the data, so the fit does too."""

import numpy as np

from .._distribution.frame import Frame, frame_from_tangent, unit_product
from .._typing import Array
from .frame_steps import Stack
from .shapes import Shape

_MOST_RIVALS = 4


def _completion(u: Array) -> Array:
    """Return (B, d, d) orthonormal rows that end in u, by one reflection."""
    sign = np.copysign(1.0, u[:, -1:])
    normal = u.copy()
    normal[:, -1:] += sign
    basis = normal[:, :, None] * (normal / (-sign * normal[:, -1:]))[:, None]
    basis += np.eye(u.shape[1])
    basis[:, -1] = u
    return basis


def mean_direction(stack: Stack) -> Array:
    mean = sum(Y @ weights[..., None] for Y, weights in stack.chunks())
    mean = np.asarray(mean)[..., 0]
    mean[:, -1] += 1e-100  # rows that cancel exactly still need a direction
    return mean / np.sqrt((mean * mean).sum(axis=1, keepdims=True))


def start_about(u: Array, stack: Stack, shape: Shape) -> Frame:
    """Match the mean of u·y, and the scatter in the tangent space at u."""
    basis = _completion(u)
    B, d = u.shape
    scatter, mean_cosine = np.zeros((B, d - 1, d - 1)), np.zeros(B)
    for Y, weights in stack.chunks():
        coordinates = basis @ Y
        weighted = coordinates * weights[:, None]
        scatter += weighted[:, :-1] @ coordinates[:, :-1].swapaxes(1, 2)
        mean_cosine += weighted[:, -1].sum(axis=1)
    variances, turn = np.linalg.eigh(scatter)
    floor = np.minimum(stack.alpha, 1e3)[:, None] / (d - 1) + 1e-14
    logs = np.log(shape.average(np.abs(variances) + floor * variances[:, -1:] + 1e-36))
    rho = mean_cosine * np.exp(logs.sum(axis=1) / (-2 * (d - 1)))
    return frame_from_tangent(rho, basis, unit_product(logs), turn)


def is_ambiguous(frame: Frame) -> Array:
    """Tell where the rows are so spread that another axis might serve as the mean."""
    return frame.concentration**2 < 4 + frame.eigenvalues[:, -1]


def rival_directions(frame: Frame, stack: Stack) -> list[Array]:
    """Return the eigenvectors most likely to be the mean direction of a better fit."""
    B, k = frame.eigenvalues.shape
    if k <= _MOST_RIVALS:
        return list(frame.axes[:, :-1].swapaxes(0, 1))
    drift = np.zeros((B, k))
    for Y, weights in stack.chunks():
        signs = np.sign(frame.axes[:, :-1] @ Y)
        drift += (signs @ weights[..., None])[..., 0]
    # The widest axis, the one the rows lean along, and the two with λ nearest to 1.
    nearest = np.argsort(np.abs(np.log(frame.eigenvalues)), axis=1)
    picks = [np.full(B, k - 1), np.abs(drift).argmax(axis=1), *nearest[:, :2].T]
    return [frame.axes[np.arange(B), pick] for pick in picks]
