"""Further starts, for rows so spread that the likelihood has several maxima."""

from dataclasses import replace

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.frame import unit_columns
from ..._support.memory import row_chunks
from ..._support.typing import Array
from .shapes import Shape
from .stack import Stack
from .starts import mean_direction, start_about

_MOST_AXES = 6
_TYLER_STEPS = 60
_CENTRE_STEPS = 60
_LEAST_COSINE = 1e-5


def alternative_starts(stack: Stack, shape: Shape) -> list[EigenFrame]:
    return [_gnomonic_start(stack, shape), *_tyler_starts(stack, shape)]


def _gnomonic_start(stack: Stack, shape: Shape) -> EigenFrame:
    """Return the limit of the fit at large ρ, which suits rows along a long arc.

    There the points y/(u·y) are Gaussian with mean u. That u maximises the concave
    mean of log(u·y) - |u|²/2. The log is continued as a parabola near and below 0.
    """
    u = mean_direction(stack)
    active = np.arange(len(u))
    for _ in range(_CENTRE_STEPS):
        gradient, hessian = -u[active, :, None], np.eye(shape.d)
        for Y, weights in stack[active].chunks():
            cosines = u[active, None] @ Y
            inverse = 1 / np.maximum(cosines, _LEAST_COSINE)
            score = weights[:, None] * inverse * (2 - cosines * inverse)
            gradient = gradient + Y @ score.swapaxes(1, 2)
            hessian = hessian + (Y * (weights[:, None] * inverse**2)) @ Y.swapaxes(1, 2)
        step = np.linalg.solve(hessian, gradient)
        u[active] += step[..., 0]
        active = active[(step * gradient).sum(axis=(1, 2)) > 1e-6]
        if not active.size:
            break
    u[:, -1] += 1e-100
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    points = stack.Y / np.maximum(np.abs(u[:, None] @ stack.Y), _LEAST_COSINE)
    return start_about(u, replace(stack, Y=points), shape)


def _tyler_starts(stack: Stack, shape: Shape) -> list[EigenFrame]:
    """Return starts about the rows' mean and about their main axes.

    Scaled by Tyler's shape matrix, the rows resemble the Gaussian points that they
    are projections of. Its eigenvectors are those of V, and one of them is u.
    """
    whitener = _tyler_whitener(stack)
    B, d, _ = whitener.shape
    points = np.empty((B, *stack.Y.shape[1:]))
    for rows in row_chunks(points.shape[-1], d):
        Y = stack.Y[..., rows]
        points[..., rows] = Y / np.linalg.norm(whitener @ Y, axis=1, keepdims=True)
    # The longest points get length 1, as the floors in `start_about` assume.
    _, inverse_scales, axes = np.linalg.svd(whitener)
    points *= inverse_scales[:, -1:, None]
    stack = replace(stack, Y=points)
    mean = mean_direction(stack)
    if d > _MOST_AXES:
        # The two widest axes, the two that the rows lean along, the two with λ near 1.
        logs = np.log(inverse_scales)
        lean = np.abs(axes @ mean[..., None])[..., 0] * inverse_scales
        ranks = [logs, -lean, np.abs(logs - logs.mean(axis=1, keepdims=True))]
        picks = np.hstack([np.argsort(rank, axis=1)[:, :2] for rank in ranks])
        axes = np.take_along_axis(axes, picks[..., None], axis=1)
    return [start_about(u, stack, shape) for u in (mean, *axes.swapaxes(0, 1))]


def _tyler_whitener(stack: Stack) -> Array:
    """Return matrices A for which the directions of Ay have a round scatter."""
    B, d = len(stack.alpha), stack.Y.shape[1]
    whitener, active = np.tile(np.eye(d), (B, 1, 1)), np.arange(B)
    for _ in range(_TYLER_STEPS):
        scatter = np.zeros((len(active), d, d))
        for Y, weights in stack[active].chunks():
            Z = unit_columns(whitener[active] @ Y)
            scatter += (Z * weights[:, None]) @ Z.swapaxes(1, 2)
        values, turn = np.linalg.eigh(d * scatter)
        scales = np.sqrt(np.maximum(values, 1e-12))
        whitener[active] = turn.swapaxes(1, 2) @ whitener[active] / scales[..., None]
        # Rows in a subspace, which a penalty allows, have no Tyler shape: stop early.
        bounded = np.abs(whitener[active]).max(axis=(1, 2)) < 1e10
        uneven = values[:, -1] > 1.05 * values[:, 0]
        active = active[uneven & bounded & (values[:, 0] > 1e-12)]
        if not active.size:
            break
    return whitener
