"""The score and the information in the current eigenframe.

They are for the moves in `scoring`. Reflection symmetry makes the information nearly
diagonal in those coordinates. With z = w/√q and the cosine score C = ρR - Et, a row's
score is

- for a tilt of u towards v_j: z_j (√λ_j C + Et/√λ_j);
- for the shape S: the traceless part of E zzᵀ/2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._distribution.density import Density
from ..._distribution.frames import EigenFrame
from ..._distribution.laws import RadialLaw
from ..._rows import Rows
from ..._utils.arrays import Stacked
from ..._utils.linalg import diagonal_view
from ..._utils.typing import Array
from .shape import Shape

# Tilts are flat where ρ = 0 and λ = 1, so curvatures need a floor.
_LEAST_CURVATURE = 1e-8


@dataclass(slots=True)
class ScoreAndInformation(Stacked):
    objective: Array  # (B,) the mean log-likelihood less the penalty
    gradient: Array  # (B, 1 + k + k²), divided by `scale`
    scale: Array  # the square root of the curvature
    log_f_variance: Array  # (B,) over the rows


class RowTerms(NamedTuple):
    """What each row adds to the score and the information, or weighted sums of it."""

    log_f: Array
    log_f_squared: Array
    rho_score: Array
    rho_curvature: Array
    shape_score_squared: Array  # (E ‖z‖²)²
    # The three terms of a tilt's squared score, summed over j, without their λ_j.
    cosine_squared: Array  # ‖z‖² C²
    cosine_by_tangent: Array  # ‖z‖² C Et
    tangent_squared: Array  # ‖z‖² (Et)²


def shape_penalty(eigenvalues: Array, alpha: Array | float) -> Array:
    """Return alpha Σ (log λ_j)², which is 0 at isotropy."""
    return alpha * (np.log(eigenvalues) ** 2).sum(axis=-1)


def whitened_density(
    frame: EigenFrame, Y: Array, law: RadialLaw
) -> tuple[Array, Density, Array]:
    """Return the rows' whitened coordinates, their density and its log."""
    whitened, Q = frame.whiten(Y)
    rows = law.density(frame.d, frame.concentration[:, None], whitened[:, -1], Q)
    return whitened, rows, rows.log()


def row_sums(
    whitened: Array, rows: Density, log_f: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the weighted sums of the `RowTerms`, and the cross-products.

    The latter are (B, d, d + 1): of (z, t) with E (z, t), and then with C.
    """
    B, d, n = whitened.shape
    E, cosine_score = rows.second_moment(), rows.cosine_score()
    tangent_score, spread_by_cosine = E * rows.t, rows.sin2 * cosine_score
    buffer = np.empty((B, len(RowTerms._fields), n))  # one product then sums them all
    terms = RowTerms(*buffer.swapaxes(0, 1))
    terms.log_f[:] = log_f
    np.square(log_f, out=terms.log_f_squared)
    terms.rho_score[:] = rows.rho_score()
    terms.rho_curvature[:] = rows.rho_curvature()
    np.square(E * rows.sin2, out=terms.shape_score_squared)
    np.multiply(spread_by_cosine, cosine_score, out=terms.cosine_squared)
    np.multiply(spread_by_cosine, tangent_score, out=terms.cosine_by_tangent)
    np.multiply(rows.sin2 * tangent_score, tangent_score, out=terms.tangent_squared)
    factors = np.empty((B, d + 1, n))
    np.multiply(whitened, (weights * E / rows.q)[:, None], out=factors[:, :d])
    np.divide(weights * cosine_score, rows.root_q, out=factors[:, d])
    return buffer @ weights[..., None], whitened @ factors.swapaxes(1, 2)


def score_and_information(
    frame: EigenFrame, stack: Rows, shape: Shape, law: RadialLaw
) -> ScoreAndInformation:
    """Evaluate the objective, its score and its information in one pass."""
    sums = (
        row_sums(*whitened_density(frame, Y, law), weights)
        for Y, weights in stack.chunks()
    )
    terms, products = next(sums)
    for more_terms, more_products in sums:
        terms += more_terms
        products += more_products
    return score_from_sums(frame, terms, products, stack.alpha, shape)


def score_from_sums(
    frame: EigenFrame, terms: Array, products: Array, alpha: Array, shape: Shape
) -> ScoreAndInformation:
    """Finish that evaluation from `row_sums`, under weights that sum to 1."""
    mean = RowTerms(*terms.swapaxes(0, 1))
    B, k = frame.eigenvalues.shape
    gradient, curvature = np.zeros((2, B, 1 + k + k * k))
    scatter = products[:, :k, :k]
    # Curvatures are mean squared scores, with z_j² replaced by its mean over j. They
    # carry one factor too many of this whitened spread, Σ E z_j², which ends near k.
    spread = scatter.diagonal(0, 1, 2).sum(axis=1, keepdims=True) + 1e-100

    rho_per_step = np.hypot(1, frame.concentration[:, None])  # dρ/d asinh ρ
    gradient[:, :1] = mean.rho_score * rho_per_step
    curvature[:, :1] = mean.rho_curvature * rho_per_step * rho_per_step

    tilts = np.s_[:, 1 : k + 1]
    gradient[tilts], curvature[tilts] = _tilt_score(
        frame.eigenvalues, mean, products, spread
    )

    objective = mean.log_f[:, 0]
    if not shape.isotropic:
        information = mean.shape_score_squared / spread / (2 * (k + 2))
        if alpha.any():
            objective = objective - shape_penalty(frame.eigenvalues, alpha)
            score, information = _penalised_shape_score(
                scatter, information, np.log(frame.eigenvalues), alpha, shape
            )
        else:
            score = _shape_score(scatter, shape)
        gradient[:, k + 1 :] = score.reshape(B, -1)
        curvature[:, k + 1 :] = information.reshape(B, -1)

    scale = np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))
    log_f_variance = mean.log_f_squared - mean.log_f * mean.log_f
    return ScoreAndInformation(objective, gradient / scale, scale, log_f_variance[:, 0])


def _tilt_score(
    values: Array, mean: RowTerms, products: Array, spread: Array
) -> tuple[Array, Array]:
    """Return the (B, k) scores for the tilts, and their curvatures."""
    k, root = values.shape[1], np.sqrt(values)
    by_tangent, by_cosine = products[:, :k, k], products[:, :k, k + 1]
    score = root * by_cosine + by_tangent / root
    squared = (
        values * mean.cosine_squared
        + 2 * mean.cosine_by_tangent
        + mean.tangent_squared / values
    )
    # Σ E t² is at least 1 under the model. Below that, the scores miss some curvature.
    shortfall = np.maximum(1 - products[:, k:, k], 0)
    return score, squared / spread + shortfall * (root - 1 / root) ** 2


def _shape_score(scatter: Array, shape: Shape) -> Array:
    """Return the score for S, keeping the shape's ties and a determinant of 1."""
    score = 0.5 * scatter if shape.full else 0.5 * scatter * shape.between_blocks()
    along_axes = 0.5 * shape.average(scatter.diagonal(0, 1, 2))
    k = along_axes.shape[1]
    diagonal_view(score)[:] = along_axes - along_axes.sum(axis=1, keepdims=True) / k
    return score


def _penalised_shape_score(
    scatter: Array, information: Array, logs: Array, alpha: Array, shape: Shape
) -> tuple[Array, Array]:
    """Return the score for S and its (B, k, k) curvature, with the penalty's share."""
    strength = 2 * alpha[:, None]
    # At a penalised optimum the whitened rows are not equally spread.
    spread = shape.average(scatter.diagonal(0, 1, 2))
    share = spread / np.maximum(spread.mean(axis=1, keepdims=True), 1e-300)
    curvature = information[..., None] * 0.5 * (share[:, :, None] + share[:, None])
    half_gap = np.maximum(0.5 * np.abs(logs[:, :, None] - logs[:, None]), 1e-8)
    curvature += strength[..., None] * half_gap / np.tanh(half_gap)

    score = _shape_score(scatter, shape)
    along_axes = 0.5 * spread - strength * logs
    # The Lagrange multiplier that gives the step, not the score, a trace of 0.
    inverse = 1 / diagonal_view(curvature)
    multiplier = (along_axes * inverse).sum(axis=1) / inverse.sum(axis=1)
    diagonal_view(score)[:] = along_axes - multiplier[:, None]
    return score, curvature
