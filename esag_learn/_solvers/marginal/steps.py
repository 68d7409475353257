"""The gradient in the current eigenframe, and the move along it.

A step is a vector of 1 + k + k² numbers:

- a change of asinh ρ (ρ may turn negative on the way, which reverses u);
- a tilt of u towards each v_j, which carries the frame along;
- a symmetric S of trace 0, for Λ → Λ^½ exp(S) Λ^½.

Reflection symmetry makes the information nearly diagonal in these coordinates. With
z = w/√q, a row's scores are Rt - ρ for ρ, z_j (√λ_j (ρR - Et) + Et/√λ_j) for a tilt,
and the traceless part of E zzᵀ/2 for S.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._distribution.density import Density
from ..._distribution.frame import Frame, row_chunks, unit_product
from ..._support.typing import Array
from .shapes import Shape

# No step changes a log-scale by much more than this.
_LONGEST_STEP = 1.5


class Stack(NamedTuple):
    """B data sets. A leading axis of length 1 on `Y` is shared by all of them."""

    Y: Array  # (B, d, n)
    weights: Array | None  # (B, n), each row summing to 1; None is equal weights
    alpha: Array  # (B,) the penalty on Σ (log λ)², against the mean log-likelihood

    def take(self, index: Any) -> "Stack":
        return Stack(
            self.Y if len(self.Y) == 1 else self.Y[index],
            None if self.weights is None else self.weights[index],
            self.alpha[index],
        )

    def chunks(self) -> list[tuple[Array, Array]]:
        """Return runs of rows with their (B or 1, m) weights."""
        _, d, n = self.Y.shape
        runs = row_chunks(n, d)
        if self.weights is not None:
            return [(self.Y[..., rows], self.weights[:, rows]) for rows in runs]
        equal = _equal_weights(min(n, runs[0].stop), n)
        return [(self.Y[..., rows], equal[:, : n - rows.start]) for rows in runs]


@lru_cache(maxsize=4)
def _equal_weights(m: int, n: int) -> Array:
    return np.full((1, m), 1 / n)


class Slope(NamedTuple):
    objective: Array  # (B,) the mean log-likelihood less the penalty
    gradient: Array  # (B, 1 + k + k²), divided by `scale`
    scale: Array  # the square root of the curvature
    unevenness: Array  # (B,) the variance of log f, about k/2 if the model holds


def penalty(eigenvalues: Array, alpha: Array) -> Array:
    return alpha * (np.log(eigenvalues) ** 2).sum(axis=-1)


def measure(frame: Frame, Y: Array) -> tuple[Array, Density, Array]:
    """Return the rows' whitened coordinates, their density and its log."""
    whitened, Q = frame.whiten(Y)
    rows = Density(frame.d, frame.concentration[:, None], whitened[:, -1], Q)
    return whitened, rows, rows.log()


def row_sums(
    whitened: Array, rows: Density, log_f: Array, weights: Array
) -> tuple[Array, Array]:
    """Return weighted sums of eight scalars, and of (w, c) times the forces on it."""
    B, d, n = whitened.shape
    E, pull = rows.second_moment(), rows.cosine_pull()
    scalars = np.empty((B, 8, n))
    scalars[:, 0] = log_f
    scalars[:, 1] = rows.rho_score()
    scalars[:, 2] = rows.rho_curvature()
    np.square(E * rows.sin2, out=scalars[:, 3])
    push, spread_pull = E * rows.t, rows.sin2 * pull
    np.multiply(spread_pull, pull, out=scalars[:, 4])
    np.multiply(spread_pull, push, out=scalars[:, 5])
    np.multiply(rows.sin2 * push, push, out=scalars[:, 6])
    np.square(log_f, out=scalars[:, 7])
    forces = np.empty((B, d + 1, n))
    np.multiply(whitened, (weights * E / rows.q)[:, None], out=forces[:, :d])
    np.divide(weights * pull, rows.root_q, out=forces[:, d])
    return scalars @ weights[..., None], whitened @ forces.swapaxes(1, 2)


def slope_at(frame: Frame, stack: Stack, shape: Shape) -> Slope:
    """Make one pass over the rows."""
    sums = (row_sums(*measure(frame, Y), weights) for Y, weights in stack.chunks())
    scalars, products = next(sums)
    for more_scalars, more_products in sums:
        scalars += more_scalars
        products += more_products
    return slope_from(frame, scalars, products, stack.alpha, shape)


def slope_from(
    frame: Frame, scalars: Array, products: Array, alpha: Array, shape: Shape
) -> Slope:
    """Turn `row_sums`, under weights that sum to 1, into a slope."""
    means = scalars.swapaxes(0, 1)
    log_f, rho_score, rho_curvature, fourth, pulls, cross, pushes, log_f2 = means
    B, k = frame.eigenvalues.shape
    axial, products = products[:, k:, k], products[:, :k]
    gradient, curvature = np.zeros((2, B, 1 + k + k * k))

    stretch = np.hypot(1, frame.concentration[:, None])
    gradient[:, :1] = rho_score * stretch
    curvature[:, :1] = rho_curvature * stretch * stretch

    values = frame.eigenvalues
    root = np.sqrt(values)
    gradient[:, 1 : k + 1] = root * products[..., k + 1] + products[..., k] / root
    # Curvatures are mean squared scores, with z_j² replaced by its mean over j. They
    # carry one factor too many of the whitened spread Σ E z_j², which ends near k.
    spread = products.diagonal(0, 1, 2).sum(axis=1, keepdims=True) + 1e-100
    tilt = (values * pulls + 2 * cross + pushes / values) / spread
    # Σ E t² is at least 1 under the model. Below that, the scores miss some curvature.
    curvature[:, 1 : k + 1] = tilt + np.maximum(1 - axial, 0) * (root - 1 / root) ** 2

    objective = log_f[:, 0]
    if not shape.isotropic:
        penalised = bool(np.count_nonzero(alpha))
        score, bend = _shape_slope(
            products[..., :k],
            fourth / spread,
            values,
            alpha if penalised else None,
            shape,
        )
        gradient[:, k + 1 :] = score.reshape(B, -1)
        curvature[:, k + 1 :] = bend.reshape(B, -1)
        if penalised:
            objective = objective - penalty(values, alpha)
    # Tilts are flat where ρ = 0 and λ = 1.
    scale = np.sqrt(np.maximum(curvature, 1e-8))
    return Slope(objective, gradient / scale, scale, (log_f2 - log_f * log_f)[:, 0])


def _diagonal(matrices: Array) -> Array:
    """Return a writable view of the diagonals of contiguous (B, k, k) matrices."""
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]


def _shape_slope(
    scatter: Array, fourth: Array, values: Array, alpha: Array | None, shape: Shape
) -> tuple[Array, Array]:
    """Return the score for S within the shape's constraints, and its curvature."""
    k = values.shape[1]
    spread = shape.average(scatter.diagonal(0, 1, 2))
    bend = fourth[..., None] / (2 * (k + 2))
    score = 0.5 * scatter if shape.full else 0.5 * scatter * shape.between_blocks()
    if alpha is not None:
        logs, weight = np.log(values), 2 * alpha[:, None]
        # At a penalised optimum the whitened rows are not equally spread.
        share = spread / np.maximum(spread.mean(axis=1, keepdims=True), 1e-300)
        gap = np.maximum(0.5 * np.abs(logs[:, :, None] - logs[:, None]), 1e-8)
        bend = bend * 0.5 * (share[:, :, None] + share[:, None])
        bend += weight[..., None] * gap / np.tanh(gap)
        along, ease = 0.5 * spread - weight * logs, 1 / _diagonal(bend)
        level = (along * ease).sum(axis=1) / ease.sum(axis=1)
    else:
        along = 0.5 * spread
        level = along.sum(axis=1) / k
    _diagonal(score)[:] = along - level[:, None]  # keeps the determinant at 1
    return score, bend


def _split(step: Array, k: int) -> tuple[Array, Array, Array]:
    return step[:, 0], step[:, 1 : k + 1], step[:, k + 1 :].reshape(-1, k, k)


def safe_length(step: Array, k: int) -> Array:
    """Return the (B,) factors, at most 1, that keep steps within bounds."""
    if np.abs(step).max() * k < _LONGEST_STEP:
        return np.ones(len(step))
    change, tilt, S = _split(step, k)
    squares = np.maximum((tilt * tilt).sum(axis=1), (S * S).sum(axis=2).max(axis=1))
    size = np.maximum(np.abs(change), np.sqrt(squares))
    return _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)


def move(frame: Frame, step: Array, shape: Shape) -> tuple[Frame, Array]:
    """Take a step. Also return the rotation from old whitened axes to new ones."""
    B, k = frame.eigenvalues.shape
    change, tilt, S = _split(step, k)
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
        _diagonal(half)[:] += 1
        # Decomposing the root of V, not V, keeps the small eigenvalues' digits.
        left, roots, right = np.linalg.svd(np.sqrt(frame.eigenvalues)[..., None] * half)
        values = unit_product(shape.average(2 * np.log(roots[:, ::-1])))
        tangent, turn = left.swapaxes(1, 2)[:, ::-1] @ tangent, right[:, ::-1]
    return Frame(rho, values, np.concatenate([tangent, new_u], axis=1)), turn


def turned(step: Array, turn: Array) -> Array:
    """Express steps or gradients in whitened axes rotated by `turn`."""
    _, tilt, S = _split(step, turn.shape[-1])
    S = turn @ S @ turn.swapaxes(1, 2)
    tilt = (turn @ tilt[..., None])[..., 0]
    return np.concatenate([step[:, :1], tilt, S.reshape(len(step), -1)], axis=1)


def sharpness(frame: Frame) -> Array:
    """Return roughly 1 over the smallest angular spread."""
    values = frame.eigenvalues
    return np.sqrt((frame.concentration**2 + values[:, -1]) / values[:, 0])


def make_forwards(frame: Frame) -> None:
    """Make ρ positive, so that μ carries the direction even for symmetric rows."""
    rho, _, axes = frame
    axes[:, -1] *= np.copysign(1.0, rho)[:, None]
    np.maximum(np.abs(rho), 1e-100, out=rho)
