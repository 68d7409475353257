"""Starting frames. Each turns with the data, so the fit does too."""

import numpy as np

from ..._distribution.eigenframe import EigenFrame, frame_from_tangent, unit_product
from ..._distribution.frame import Frame
from ..._distribution.rotations import orthonormal_completion
from ..._support.typing import Array
from .shapes import Shape
from .stack import Stack


def mean_direction(stack: Stack) -> Array:
    mean = sum(Y @ weights[..., None] for Y, weights in stack.chunks())
    mean = np.asarray(mean)[..., 0]
    mean[:, -1] += 1e-100  # rows that cancel exactly still need a direction
    return mean / np.sqrt((mean * mean).sum(axis=1, keepdims=True))


def starting_logs(variances: Array, alpha: Array) -> Array:
    """Return the logs of (B, k) ascending variances, evened out as a penalty would."""
    floor = np.minimum(alpha, 1e3)[:, None] / variances.shape[1] + 1e-14
    return np.log(np.abs(variances) + floor * variances[:, -1:] + 1e-36)


def start_about(u: Array, stack: Stack, shape: Shape) -> EigenFrame:
    """Match the mean of u·y, and the scatter in the tangent space at u."""
    basis = orthonormal_completion(u)
    B, d = u.shape
    scatter = np.zeros((B, d - 1, d - 1))
    mean_cosine, behind = np.zeros(B), np.zeros(B)
    for Y, weights in stack.chunks():
        coordinates = basis @ Y
        weighted = coordinates * weights[:, None]
        scatter += weighted[:, :-1] @ coordinates[:, :-1].swapaxes(1, 2)
        mean_cosine += weighted[:, -1].sum(axis=1)
        behind += ((coordinates[:, -1] < 0) * weights).sum(axis=1)
    variances, turn = np.linalg.eigh(scatter)
    logs = starting_logs(shape.average(np.abs(variances)), stack.alpha)
    rho = mean_cosine * np.exp(logs.sum(axis=1) / (-2 * (d - 1)))
    # A row in the far hemisphere costs ρ²/2, however small the tangent scatter is.
    rho /= np.sqrt(1 + rho * rho * np.abs(np.minimum(behind, 1 - behind)) / d)
    return frame_from_tangent(rho, basis, unit_product(logs), turn)


def has_ambiguous_mean(frame: Frame) -> Array:
    """Tell where the rows are so spread that another axis might serve as the mean."""
    return could_be_two_lobed(frame.concentration, frame.tangent_eigenvalues()[:, -1])


def could_be_two_lobed(rho: Array, largest_eigenvalue: Array) -> Array:
    return rho**2 < 4 + 2 * largest_eigenvalue
