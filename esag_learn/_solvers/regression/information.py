"""Positive definite estimates of a regression's information, which scale its steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._distribution.density import GaussianDensity
from ..._distribution.frames import frame_from_tangent
from ..._distribution.laws import GAUSSIAN
from ..._utils.arrays import Array, Stacked, row_chunks
from ..._utils.linalg import diagonal_view, dot, polar, row_dot
from .likelihood import ConstantShapeProblem, Point, Problem
from .links import IsotropicLink, LogLink

# With fewer rows than this for each coordinate, μ's scores do not fill their space.
_ROWS_PER_COORDINATE = 10

# Set by hand: at this spread of log-shapes, rows' variances differ about sevenfold.
_SIMILAR_SHAPES = 2.0


class Information(NamedTuple):
    dense: Array  # (B, P, P) over the coefficients, if it was asked for
    pooled: Array  # (B, m, m) over the linear predictors, as if no row differed


def score_products(
    problem: Problem,
    theta: Array,
    scores_of: Callable[[slice], Array],
    dense: bool = True,
    pools_shape: bool = False,
) -> Information:
    """Sum the outer products of (m, B, rows) scores, for μ alone or for all of θ.

    If it `pools_shape`, every column of the shape's design gets the pooled matrix, and
    the shape is taken to be orthogonal to μ, as it is in expectation.
    """
    B, d, cut = len(theta), problem.link.d, problem.mean_size
    outer = pooled = np.zeros((B, 1, 1))
    width = d if pools_shape else problem.row_width
    for rows in row_chunks(problem.n, width * problem.mean.rank):
        scores = (scores_of(rows) * np.sqrt(problem.weights[:, rows])).swapaxes(0, 1)
        pooled = pooled + scores @ scores.swapaxes(1, 2)
        if dense:
            wide = by_coefficient(scores[:, :d], problem.mean.Z[..., rows])
            if not pools_shape:
                of_shape = by_coefficient(scores[:, d:], problem.shape.Z[..., rows])
                wide = np.hstack([wide, of_shape])
            outer = outer + wide @ wide.swapaxes(1, 2)
    if problem.n < _ROWS_PER_COORDINATE * d:
        pooled[:, :d, :d] += _model_information(problem, theta, pooled[:, :d, :d])
    if not dense:
        return Information(outer, pooled)
    # With few rows the products are singular. Pooling them over rows fills in.
    share = min(1.0, (outer.shape[1] / problem.n) ** 2)
    if pools_shape:
        outer, of_mean = np.zeros((B, problem.size, problem.size)), outer
        outer[:, :cut, :cut] = of_mean
    in_mean = outer[:, :cut, :cut], share * pooled[:, :d, :d], problem.mean.rank
    for_shape = (pools_shape or share) * pooled[:, d:, d:]
    blocks = in_mean, (outer[:, cut:, cut:], for_shape, problem.shape.rank)
    for block, part, rank in blocks:
        for j in range(rank):
            block[:, j::rank, j::rank] += part
    return Information(outer, pooled)


def by_coefficient(scores: Array, Z: Array) -> Array:
    """Turn (B, m, n) scores into the (B, mr, n) ones of their coefficients."""
    B, m, n = scores.shape
    return (scores[:, :, None] * Z[:, None]).reshape(B, m * Z.shape[1], n)


def _model_information(problem: Problem, theta: Array, pooled: Array) -> Array:
    """Return a regulariser for μ's information, equal on all whitened tangent axes."""
    frames = problem.link.frames(*problem.central_predictors(theta)).in_full()
    root, whitener = frames.root(), frames.axes / frames.scales()[..., None]
    levels = (root * (pooled @ root)).sum(axis=1)
    levels[:, :-1] = levels[:, :-1].mean(axis=1, keepdims=True)
    share = min(1.0, problem.link.d / problem.n)
    return whitener.swapaxes(1, 2) @ (share * levels[..., None] * whitener)


def _isotropic_hessian(problem: Problem, theta: Array) -> Array:
    """Return minus the Gaussian's Hessian, which takes precise data in a few steps.

    For one row it is I - v yyᵀ, where v is the variance of the latent radius.
    """
    Z, weights, d = problem.mean.Z, problem.weights, problem.link.d
    gram = (Z * weights[:, None]) @ Z.swapaxes(1, 2)
    curvature = np.kron(np.eye(d), gram) * np.ones((len(theta), 1, 1))
    for rows in row_chunks(problem.n, problem.size):
        rho, u = polar(problem.predictors(theta, rows)[0])
        Y = problem.directions(rows)
        c = dot(u, Y)
        density = GaussianDensity(d, rho, c, dot(Y - c * u, Y - c * u))
        variance = np.maximum(1 - density.variance_deficit(), 0) * weights[:, rows]
        wide = by_coefficient((Y * np.sqrt(variance)).swapaxes(0, 1), Z[..., rows])
        curvature -= wide @ wide.swapaxes(1, 2)
    return curvature


def has_similar_shapes(problem: Problem, theta: Array) -> Array:
    """Tell where one matrix describes every row's information about its shape.

    The pooled matrix is then cheaper than the products of the coefficients' scores, and
    less noisy, so that it takes fewer steps.
    """
    if not isinstance(problem.link, LogLink):
        return np.zeros(len(theta), bool)
    # On an orthonormal design, this is the root mean square of ‖S - the mean S‖.
    slopes = problem.split(theta)[1] * (1 - problem.shape.centre[:, None] ** 2)
    return np.linalg.norm(slopes, axis=(1, 2)) < _SIMILAR_SHAPES


def dense_information(
    problem: Problem, theta: Array, kept: Array, pools_shape: bool
) -> Array:
    """Return the (B, P, P) curvature of the log-likelihood and the penalties.

    `kept` holds the (B, m, n) scores at θ, if they are at hand.
    """

    def scores(rows: slice) -> Array:
        if kept.size:
            return kept.reshape(len(theta), -1, problem.n)[..., rows].swapaxes(0, 1)
        return problem.scores(theta, rows)[1]

    if isinstance(problem.link, IsotropicLink) and problem.law == GAUSSIAN:
        return _with_ridge(problem, _isotropic_hessian(problem, theta))
    products = score_products(problem, theta, scores, pools_shape=pools_shape)
    # Exact for the log link with an intercept, and a fair guess otherwise.
    along_centre = np.tile(problem.shape.centre**2, problem.link.size)
    on_shape = diagonal_view(products.dense)[:, problem.mean_size :]
    on_shape += 2 * problem.shape_alpha[:, None] * along_centre
    return _with_ridge(problem, products.dense)


def _with_ridge(problem: Problem, curvature: Array) -> Array:
    diagonal = diagonal_view(curvature)
    diagonal += 2 * problem.ridge()[:, : diagonal.shape[1]] + 1e-13 * diagonal + 1e-40
    return curvature


def invert(curvature: Array) -> Array:
    """Invert matrices whose rows differ greatly in scale."""
    scale = 1 / np.sqrt(curvature.diagonal(0, 1, 2))
    scale = scale[:, :, None] * scale[:, None]
    return np.linalg.inv(curvature * scale) * scale


@dataclass(slots=True)
class ShapeCurvature(Stacked):
    """The curvature in a constant S. It is diagonal in S's eigenbasis."""

    turn: Array  # (B, k, k)
    entries: Array  # (B, k, k)

    def solve(self, gradient: Array) -> Array:
        """Turn (B, k, k) gradients into Newton steps of trace 0."""
        inverse = 1 / self.entries
        step = (self.turn.swapaxes(1, 2) @ gradient @ self.turn) * inverse
        along, weights = diagonal_view(step), diagonal_view(inverse)
        along -= weights * (along.sum(axis=1) / weights.sum(axis=1))[:, None]
        return self.turn @ step @ self.turn.swapaxes(1, 2)


def block_information(
    problem: ConstantShapeProblem, theta: Array, dense: bool = True
) -> tuple[Information, ShapeCurvature]:
    """Return the curvatures in μ's coefficients and in a constant shape."""
    logs, turn, whitener = problem.factors(theta)
    spread = np.zeros_like(logs)

    def mu_scores(rows: slice) -> Array:
        scores = problem.row_scores(theta, whitener, rows)
        spread[:] += scores.scatter.diagonal(0, 1, 2)
        return scores.mu_bar

    information = score_products(problem, theta, mu_scores, dense)
    if dense:
        _with_ridge(problem, information.dense)
    return information, _shape_curvature(problem, logs, turn, spread)


@dataclass(slots=True)
class PooledCurvature(Stacked):
    """μ's information as if every row had the axes of the mean covariates.

    It is diagonal across the mean direction. Along it, each row's ρ counts.
    """

    axes: Array  # (B, d, d) rows: the tangent axes, then the mean direction
    across: Array  # (B, d - 1, r)
    inverse_along: Array  # (B, r, r)
    distortion: Array  # (B,) its curvature along μ, over that of the rows' own scores

    def solve(self, gradient: Array) -> Array:
        """Turn (B, d, r) gradients into Newton steps."""
        step = self.axes @ gradient
        step[:, :-1] /= self.across
        step[:, -1:] = step[:, -1:] @ self.inverse_along
        return self.axes.swapaxes(1, 2) @ step


def pooled_information(
    problem: ConstantShapeProblem, point: Point
) -> tuple[PooledCurvature, ShapeCurvature]:
    """Return curvatures with no matrix over μ's coefficients, from a kept pass."""
    theta, (logs, turn, _) = point.theta, problem.factors(point.theta)
    basis = problem.link.basis.axes(problem.central_predictors(theta)[0])
    rho, rho_score, sideways, spread = problem.kept_parts(point)
    along = (_rho_curvatures(problem, rho, rho_score) + sideways**2) * problem.weights
    Z, ridge = problem.mean.Z, 2 * problem.alpha * problem.mean.ridge
    matrix = (Z * along[:, None]) @ Z.swapaxes(1, 2)
    diagonal_view(matrix)[:] += ridge + 1e-10 * along.sum(axis=1, keepdims=True) + 1e-40
    mean = PooledCurvature(
        frame_from_tangent(np.ones(len(theta)), basis, logs, turn).axes,
        np.exp(-logs)[..., None] + ridge[:, None],
        invert(matrix),
        along.sum(axis=1) / (row_dot(rho_score**2, problem.weights) + 1e-300),
    )
    return mean, _shape_curvature(problem, logs, turn, spread)


@dataclass(slots=True)
class RadialCurvature(Stacked):
    """An isotropic model's information, with no matrix over μ's coefficients.

    On an orthonormal design it is near I, but for the steps that change the rows' ρ and
    hardly turn them. Those are the r steps along the central direction, and the one
    that stretches all the means alike.
    """

    centre: Array  # (B, d) the direction at the mean covariates
    stretch: Array  # (B, d, r) the coefficients less their part along it, at length 1
    inverse: Array  # (B, r + 1, r + 1) of the information in those steps
    across: Array  # (B, 1, r) the information in all other steps

    def solve(self, gradient: Array) -> Array:
        """Turn (B, d, r) gradients into Newton steps."""
        stretch = (self.stretch * gradient).sum(axis=(1, 2))[:, None, None]
        along = np.concatenate([self.centre[:, None] @ gradient, stretch], axis=2)
        rest = (gradient - self._steps(along)) / self.across
        return rest + self._steps(along @ self.inverse)

    def _steps(self, along: Array) -> Array:
        return self.centre[..., None] * along[..., :-1] + self.stretch * along[..., -1:]


def radial_information(problem: Problem, theta: Array) -> RadialCurvature:
    """Give each row the information 1 across its mean, and that of ρ along it."""
    A, Z = problem.split(theta)[0], problem.mean.Z
    centre = polar(problem.central_predictors(theta)[0])[1].T
    stretch = A - centre[..., None] * (centre[:, None] @ A)
    stretch /= np.linalg.norm(stretch, axis=(1, 2), keepdims=True) + 1e-300
    parts = []
    for rows in row_chunks(problem.n, problem.row_width):
        rho, u = polar(problem.predictors(theta, rows)[0])
        rho_score = dot(u, problem.scores(theta, rows)[1])
        stretched = dot(u, problem.mean.values(stretch, rows))
        parts.append([rho, rho_score, dot(u, centre.T[..., None]), stretched])
    rho, rho_score, cosines, stretched = np.concatenate(parts, axis=-1)
    radial = np.concatenate([cosines[:, None] * Z, stretched[:, None]], axis=1)
    deficit = (1 - _rho_curvatures(problem, rho, rho_score)) * problem.weights
    matrix = -(radial * deficit[:, None]) @ radial.swapaxes(1, 2)
    across = 1 + 2 * problem.alpha * problem.mean.ridge[:, None] + 0 * A[:, :1]
    of_stretch = (across * stretch**2).sum(axis=(1, 2)).clip(min=1)
    diagonal_view(matrix)[:] += np.c_[across[:, 0], of_stretch] + 1e-13
    return RadialCurvature(centre, stretch, invert(matrix), across)


def _rho_curvatures(problem: Problem, rho: Array, scores: Array) -> Array:
    """Return the (B, n) curvatures in each row's ρ.

    A Gaussian's is near 2k/(ρ² + 2k), and heavy tails lower it. Squared scores show by
    how much, but a few outliers can make them far too large.
    """
    twice_k = 2 * (problem.link.d - 1)
    gaussian = twice_k / (rho * rho + twice_k)
    share = np.minimum(row_dot(scores**2 / gaussian, problem.weights), 1)
    given = problem.leverage_weights
    leverage_weights = 0 if given is None else 2 * given / (1 + rho * rho)
    return share[:, None] * gaussian + leverage_weights


def _shape_curvature(
    problem: Problem, logs: Array, turn: Array, spread: Array
) -> ShapeCurvature:
    # Half the second derivative of exp(-S)'s entry i, by S_ij. It is ½ with no gap.
    gaps = logs[:, :, None] - logs[:, None]
    gaps = np.where(np.abs(gaps) < 1e-4, 1e-4, gaps)
    one_sided = np.abs(spread)[..., None] * (np.expm1(gaps) - gaps) / gaps**2
    entries = 0.5 * (one_sided + one_sided.swapaxes(1, 2))
    entries += 2 * problem.shape_alpha[:, None, None] + 1e-3
    return ShapeCurvature(turn, entries)
