"""Starting frames, and the check for a maximum that misplaces the mean.

Every start rotates with the data, so the fit does too. The first matches moments. The
others are for rows so spread that the likelihood has several maxima.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._distribution.frames import EigenFrame, Frame, frame_from_tangent, unit_product
from ..._distribution.laws import RadialLaw
from ..._rows import Rows
from ..._utils.arrays import Array, Stacked, row_chunks
from ..._utils.linalg import orthonormal_completion, row_dot, unit_columns
from .shape import Shape


def mean_direction(stack: Rows) -> Array:
    """Return the (B, d) unit vectors along the rows' weighted sums."""
    mean = sum(Y @ weights[..., None] for Y, weights in stack.chunks())
    mean = np.asarray(mean)[..., 0]
    mean[:, -1] += 1e-100  # rows that cancel exactly still need a direction
    return mean / np.sqrt((mean * mean).sum(axis=1, keepdims=True))


def starting_logs(variances: Array, alpha: Array) -> Array:
    """Return the logs of (B, k) ascending variances, evened out as a penalty would."""
    floor = np.minimum(alpha, 1e3)[:, None] / variances.shape[1] + 1e-14
    return np.log(np.abs(variances) + floor * variances[:, -1:] + 1e-36)


def start_about(u: Array, stack: Rows, shape: Shape) -> EigenFrame:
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
    """Tell whether ρ is small beside the longest axis, as it is in a bimodal ESAG."""
    return rho**2 < 4 + 2 * largest_eigenvalue


# The most eigenvectors of Tyler's shape that are tried as the mean, for the cost.
_MOST_AXES = 6
# Limits on two iterations that only give starts, and so need not converge.
_TYLER_STEPS = 60
_CENTRE_STEPS = 60
# The gnomonic projection divides by a cosine, which is kept above this.
_LEAST_COSINE = 1e-5


def alternative_starts(stack: Rows, shape: Shape) -> list[EigenFrame]:
    return [_gnomonic_start(stack, shape), *_tyler_starts(stack, shape)]


def _gnomonic_start(stack: Rows, shape: Shape) -> EigenFrame:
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


def _tyler_starts(stack: Rows, shape: Shape) -> list[EigenFrame]:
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


def _tyler_whitener(stack: Rows) -> Array:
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


# Such a fit expects at least this much more weight on the far side than there is.
WASTED_MASS = 0.3


@dataclass(slots=True)
class FarSide(Stacked):
    """The hemisphere opposite to the rows' mean, for each of B data sets.

    With a small ρ and one very long axis, an ESAG has a lobe at each end of that axis.
    Rows with heavy tails can be likelier in one such lobe than about μ, although the
    other lobe holds half the probability and no rows. Then μ is at right angles to the
    rows.
    """

    mean: Array  # (B, 1, d)
    observed: Array  # (B,) the weight of the rows in it

    def expected(self, frame: Frame, law: RadialLaw) -> Array:
        """Return the (B,) probabilities that the fits give to this hemisphere."""
        variance = self.mean @ frame.times(self.mean.swapaxes(1, 2), 1)
        spread = np.sqrt(np.abs(variance[:, 0, 0]))
        return law.coordinate_cdf(-(self.mean[:, 0] * frame.mu).sum(axis=1) / spread)

    def has_empty_lobe(self, frame: EigenFrame, law: RadialLaw) -> Array:
        return (self.observed == 0) & (self.expected(frame, law) > WASTED_MASS)


def far_side(stack: Rows) -> FarSide:
    mean = mean_direction(stack)[:, None]
    behind = ((np.heaviside(-(mean @ Y)[:, 0], 0.5), w) for Y, w in stack.chunks())
    observed = sum(row_dot(*run) for run in behind)
    return FarSide(mean, np.asarray(observed))
