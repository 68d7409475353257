"""BFGS on a stack of regressions, and the curvatures from which it starts."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._distribution.frames import frame_from_tangent
from ..._distribution.laws import GAUSSIAN, GaussianDensity
from ..._utils import arrays
from ..._utils.arrays import Array, Stacked, dot, polar, row_dot
from .likelihood import ConstantShapeProblem, Point, Problem, by_coefficient
from .links import LogLink

# Positive definite estimates of a regression's information, which scale its steps.

# With fewer rows than this for each coordinate, μ's scores do not fill their space.
_ROWS_PER_COORDINATE = 10

# Set by hand: at this spread of log-shapes, rows' variances differ about sevenfold.
_SIMILAR_SHAPES = 2.0
_KAPPA_MARGIN = 0.01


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
    for rows in arrays.row_chunks(problem.n, width * problem.mean.rank):
        scores = (scores_of(rows) * np.sqrt(problem.weights[:, rows])).swapaxes(0, 1)
        pooled = pooled + scores @ scores.swapaxes(1, 2)
        if dense:
            wide = problem.mean_scores(theta, scores[:, :d], rows)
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
    end = problem.linear_size
    # To first order κ repeats μ's radial slopes, so their products may be singular.
    arrays.diagonal_view(outer)[:, end:cut] *= 1 + _KAPPA_MARGIN
    in_mean = outer[:, :end, :end], share * pooled[:, :d, :d], problem.mean.rank
    for_shape = (pools_shape or share) * pooled[:, d:, d:]
    blocks = in_mean, (outer[:, cut:, cut:], for_shape, problem.shape.rank)
    for block, part, rank in blocks:
        for j in range(rank):
            block[:, j::rank, j::rank] += part
    return Information(outer, pooled)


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
    for rows in arrays.row_chunks(problem.n, problem.size):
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

    if not (problem.link.size or problem.factor) and problem.law == GAUSSIAN:
        return _with_ridge(problem, _isotropic_hessian(problem, theta))
    products = score_products(problem, theta, scores, pools_shape=pools_shape)
    # Exact for the log link with an intercept, and a fair guess otherwise.
    along_centre = np.tile(problem.shape.centre**2, problem.link.size)
    on_shape = arrays.diagonal_view(products.dense)[:, problem.mean_size :]
    on_shape += 2 * problem.shape_alpha[:, None] * along_centre
    return _with_ridge(problem, products.dense)


def _with_ridge(problem: Problem, curvature: Array) -> Array:
    diagonal = arrays.diagonal_view(curvature)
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
        along, weights = arrays.diagonal_view(step), arrays.diagonal_view(inverse)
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
    floor = 1e-10 * along.sum(axis=1, keepdims=True) + 1e-40
    arrays.diagonal_view(matrix)[:] += ridge + floor
    axes = frame_from_tangent(np.ones(len(theta)), basis, logs, turn).axes
    across = np.exp(-logs)[..., None] + ridge[:, None]
    distortion = along.sum(axis=1) / (row_dot(rho_score**2, problem.weights) + 1e-300)
    mean = PooledCurvature(axes, across, invert(matrix), distortion)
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
    for rows in arrays.row_chunks(problem.n, problem.row_width):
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
    arrays.diagonal_view(matrix)[:] += np.c_[across[:, 0], of_stretch] + 1e-13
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


# BFGS in cycles, each of which restarts from an estimate of the information.
#
# A fit has converged when a fresh cycle gains no more than about `tol`, or when one
# that took only whole steps predicts no more. The line search asks only for the weak
# Wolfe conditions, which copes with the kinks of the γ link. Data sets are fitted as a
# stack, and no one's path depends on the others.

# The steps that L-BFGS remembers.
_MEMORY = 20
# With more coefficients than this in μ, a matrix over them costs more than it saves,
MOST_DENSE = 100
# unless the rows' means lie so far apart that one curvature misjudges them this much.
_MOST_DISTORTION = 30
# Past this many, the same goes for a matrix over all the coefficients.
_MOST_IN_FULL = 600


class Memory(Protocol):
    """An approximation to the inverse Hessian of each data set of a stack."""

    keeps: bool  # whether a point should keep what `renew` needs of its pass

    def renew(self, index: Array, problem: Any, point: Point) -> None:
        """Restart some data sets from their own curvature at a point."""

    def direction(self, gradient: Array) -> Array:
        """Return the (B, P) ascent directions."""

    def record(self, step: Array, change: Array) -> None:
        """Learn from steps, and from the fall in the gradient along them."""

    def keep(self, index: Array) -> None:
        """Drop the data sets that have finished."""


def _inverse_curvature(step: Array, change: Array) -> Array:
    """Return 1/(step·change), or 0 where the surface was not concave."""
    curvature = row_dot(step, change)
    return (curvature > 1e-200) / np.maximum(curvature, 1e-200)


class FullMemory:
    """BFGS. It remembers every step, which the kinks of the γ link need."""

    def __init__(self, B: int, problem: Problem) -> None:
        self._inverse = np.zeros((B, problem.size, problem.size))
        self.keeps = B * problem.kept_size <= arrays.VALUES_IN_CACHE

    def renew(self, index: Array, problem: Problem, point: Point) -> None:
        for sets, block in problem.blocks(len(index)):
            curvature = partial(self._curvature, block, point[sets])
            is_similar = has_similar_shapes(block, point.theta[sets])
            self._inverse[index[sets]] = invert(arrays.by_value(is_similar, curvature))

    @staticmethod
    def _curvature(
        problem: Problem, point: Point, is_similar: bool, sets: Array
    ) -> Array:
        if len(sets) < len(point.theta):
            problem, point = problem[sets], point[sets]
        return dense_information(problem, point.theta, point.kept, is_similar)

    def direction(self, gradient: Array) -> Array:
        return (self._inverse @ gradient[..., None])[..., 0]

    def record(self, step: Array, change: Array) -> None:
        factor = _inverse_curvature(step, change)[:, None]
        image = self.direction(change) * factor
        half = 0.5 * (1 + row_dot(change, image)[:, None]) * factor * step - image
        self._inverse += np.stack([step, half], axis=2) @ np.stack([half, step], axis=1)

    def keep(self, index: Array) -> None:
        self._inverse = self._inverse[index]


class LimitedMemory(ABC):
    """L-BFGS: the last few steps, on top of a curvature that is cheap to apply."""

    keeps = False

    def __init__(self) -> None:
        self._pairs: list[tuple[Array, ...]] = []

    @abstractmethod
    def _renew(self, index: Array, problem: Any, point: Point) -> None: ...

    @abstractmethod
    def _precondition(self, gradient: Array) -> Array: ...

    def renew(self, index: Array, problem: Problem, point: Point) -> None:
        for sets, block in problem.blocks(len(index)):
            self._renew(index[sets], block, point[sets])
        for _, _, factor in self._pairs:
            factor[index] = 0
        self._pairs = [pair for pair in self._pairs if pair[2].any()]

    def direction(self, gradient: Array) -> Array:
        return arrays.lbfgs_direction(gradient, self._pairs, self._precondition)

    def record(self, step: Array, change: Array) -> None:
        pair = step, change, _inverse_curvature(step, change)
        self._pairs = [*self._pairs[1 - _MEMORY :], pair]

    def keep(self, index: Array) -> None:
        self._pairs = [tuple(part[index] for part in pair) for pair in self._pairs]


class IsotropicMemory(LimitedMemory):
    """For an isotropic model, in time and memory that are linear in d."""

    def __init__(self, B: int, problem: Problem) -> None:
        super().__init__()
        d, r = problem.link.d, problem.mean.rank
        zeros = np.zeros((B, d)), np.zeros((B, d, r)), np.zeros((B, r + 1, r + 1))
        self._curvature = RadialCurvature(*zeros, np.ones((B, 1, r)))

    def _renew(self, index: Array, problem: Problem, point: Point) -> None:
        self._curvature[index] = radial_information(problem, point.theta)

    def _precondition(self, gradient: Array) -> Array:
        by_column = gradient.reshape(self._curvature.stretch.shape)
        return self._curvature.solve(by_column).reshape(gradient.shape)

    def keep(self, index: Array) -> None:
        super().keep(index)
        self._curvature = self._curvature[index]


class ConstantShapeMemory(LimitedMemory):
    """For a constant shape, with no matrix over the shape's parameters."""

    def __init__(self, B: int, problem: ConstantShapeProblem) -> None:
        super().__init__()
        d, k, r = problem.link.d, problem.link.d - 1, problem.mean.rank
        self._problem = problem
        self._is_large = problem.mean_size > MOST_DENSE and not problem.factor
        self.keeps = self._is_large
        self._is_dense, self._mean = np.zeros(B, bool), np.zeros((B, 0, 0))
        matrices = np.zeros((B, d, d)), np.ones((B, k, r)), np.zeros((B, r, r))
        self._pooled = PooledCurvature(*matrices, np.ones(B))
        self._shape = ShapeCurvature(np.zeros((B, k, k)), np.ones((B, k, k)))

    def _renew(self, index: Array, problem: ConstantShapeProblem, point: Point) -> None:
        dense = np.arange(len(index))
        if self._is_large:
            pooled, self._shape[index] = pooled_information(problem, point)
            self._pooled[index], self._is_dense[index] = pooled, False
            dense = np.flatnonzero(pooled.distortion > _MOST_DISTORTION)
        if dense.size:
            blocks = block_information(problem[dense], point.theta[dense])
            mean, self._shape[index[dense]] = blocks
            if not self._mean.size:
                self._mean = np.zeros((len(self._is_dense), *mean.dense.shape[1:]))
            self._mean[index[dense]] = invert(mean.dense)
            self._is_dense[index[dense]] = True

    def _precondition(self, gradient: Array) -> Array:
        problem, cut = self._problem, self._problem.mean_size
        of_mean = gradient[:, :cut, None]
        mean = (self._mean @ of_mean)[..., 0] if self._mean.size else 0.0
        if self._is_large:
            pooled = self._pooled.solve(problem.split(gradient)[0]).reshape(-1, cut)
            mean = np.where(self._is_dense[:, None], mean, pooled)
        shape = self._shape.solve(problem.matrices(gradient[:, cut:]))
        return np.hstack([mean, problem.coordinates(shape)])

    def keep(self, index: Array) -> None:
        self._mean, self._shape = self._mean[index], self._shape[index]
        self._pooled, self._is_dense = self._pooled[index], self._is_dense[index]
        super().keep(index)


class MovingShapeMemory(LimitedMemory):
    """For a log link whose shape has very many slopes. They share one information."""

    def __init__(self, B: int, problem: Problem) -> None:
        super().__init__()
        self._mean = np.zeros((B, problem.mean_size, problem.mean_size))
        self._shape = np.zeros((B, problem.link.size, problem.link.size))

    def _renew(self, index: Array, problem: Problem, point: Point) -> None:
        curvature = dense_information(problem, point.theta, point.kept, True)
        cut, r = problem.mean_size, problem.shape.rank
        self._mean[index] = invert(curvature[:, :cut, :cut])
        self._shape[index] = invert(curvature[:, cut::r, cut::r])

    def _precondition(self, gradient: Array) -> Array:
        (B, cut, _), g = self._mean.shape, self._shape.shape[1]
        mean = self._mean @ gradient[:, :cut, None]
        shape = self._shape @ gradient[:, cut:].reshape(B, g, -1)
        return np.hstack([mean[..., 0], shape.reshape(B, -1)])

    def keep(self, index: Array) -> None:
        super().keep(index)
        self._mean, self._shape = self._mean[index], self._shape[index]


def memory_for(problem: Problem, B: int) -> Memory:
    if isinstance(problem, ConstantShapeProblem):
        return ConstantShapeMemory(B, problem)
    if not (problem.link.size or problem.factor) and problem.size > MOST_DENSE:
        return IsotropicMemory(B, problem)
    if isinstance(problem.link, LogLink) and problem.size > _MOST_IN_FULL:
        return MovingShapeMemory(B, problem)
    return FullMemory(B, problem)


# After this much gain per row, or this many steps, the curvature is out of date.
_STALE_GAIN = 0.01
_STALE_STEPS = 100
# Past this many parameters, a curvature matrix is too dear to renew as often.
CHEAP_SIZE, _MOST_DELAY = 30, 30
# The Wolfe conditions: the share of the initial slope to gain, and to have used up.
_SUFFICIENT_GAIN, _SUFFICIENT_FLATTENING = 1e-4, 0.9
# Of a line search. Each failed trial shortens the step at least twofold.
_MOST_TRIALS = 25
_ROUNDING = 1e-14  # of the objective, relative to its size
# Past this sharpness the likelihood is unbounded.
_DIVERGENCE = math.log(1e11)
_PACE_STEPS = 25
# Stands for the objective before the first step, so that the first cycle begins at
# once.
_LONG_AGO = -1e300


@dataclass(slots=True)
class Maximum(Stacked):
    """Where the optimiser ended, for each data set of a stack."""

    theta: Array
    objective: Array
    n_iter: Array
    converged: Array
    degenerate: Array


@dataclass(slots=True)
class _Progress(Stacked):
    """The state of the data sets that are still iterating."""

    number: Array
    point: Point
    budget: Array  # of steps
    pace_start: Array  # the objective when the pace was last taken
    cycle_start: Array  # the objective when the cycle began
    cycle_steps: Array
    stalled: Array  # the last line search found nothing
    smooth: Array  # every step of this cycle was taken whole, so it met no kink


def is_diverging(problem: Problem, theta: Array) -> Array:
    """Tell where some row's spread has collapsed, so that there is no maximum."""
    return ~(problem.log_inverse_spread(theta).max(axis=1) < _DIVERGENCE)


def maximise(
    problem: Problem,
    theta: Array,
    tol: float,
    max_iter: Array | int,
    least_pace: float = 0.0,
) -> Maximum:
    """Maximise the objective from (B, P) starts.

    A data set that gains less than `least_pace` over many steps has converged.
    """
    arrays.reuse_freed_memory()
    B = len(theta)
    stale_gain = _STALE_GAIN * np.clip((problem.size / CHEAP_SIZE) ** 2, 1, _MOST_DELAY)
    memory = memory_for(problem, B)
    point = problem.evaluate(theta, memory.keeps)
    converged, degenerate = np.zeros((2, B), bool)
    result = Maximum(theta.copy(), np.zeros(B), np.zeros(B, int), converged, degenerate)
    now = _Progress(
        number=np.arange(B),
        point=point,
        budget=np.full(B, max_iter),
        pace_start=np.full(B, _LONG_AGO),
        cycle_start=np.full(B, _LONG_AGO),
        cycle_steps=np.zeros(B, int),
        stalled=np.ones(B, bool),
        smooth=np.zeros(B, bool),
    )
    direction = np.zeros_like(theta)
    for n_iter in itertools.count():
        theta, value, gradient, _ = now.point.parts()
        least = np.maximum(tol, _ROUNDING * np.abs(value))
        gain = value - now.cycle_start
        degenerate = value == -np.inf
        exhausted = now.stalled | (now.cycle_steps >= _STALE_STEPS + 2 * problem.size)
        flat = np.zeros_like(exhausted)
        if n_iter:
            direction = problem.allowed(theta, memory.direction(gradient))
            flat = ~(row_dot(direction, gradient) > least)
        exhausted |= flat
        converged = exhausted & (gain < 10 * least)
        converged |= flat & now.smooth & (gain < stale_gain)

        is_spent = exhausted | (gain > stale_gain)
        ended = np.flatnonzero(is_spent & ~converged & ~degenerate)
        if ended.size and n_iter:
            degenerate[ended] = is_diverging(problem[ended], theta[ended])
            ended = ended[~degenerate[ended] & (n_iter < now.budget[ended])]
        if ended.size:
            memory.renew(ended, problem[ended], now.point[ended])
            now.cycle_start[ended], now.cycle_steps[ended] = value[ended], 0
            now.smooth[ended] = True
            direction = memory.direction(np.nan_to_num(gradient))
            direction = problem.allowed(theta, direction)
            converged[ended] = (row_dot(direction, gradient) <= least)[ended]

        if n_iter % _PACE_STEPS == 0:
            pace, now.pace_start = value - now.pace_start, value
            converged |= pace < least_pace
        done = converged | degenerate | (n_iter >= now.budget)
        if done.any():
            status = np.full(len(value), n_iter), converged & ~degenerate, degenerate
            result[now.number[done]] = Maximum(theta, value, *status)[done]
            if done.all():
                break
            now, problem, direction = now[~done], problem[~done], direction[~done]
            memory.keep(~done)

        old, now.point = now.point, _line_search(problem, now.point, direction)
        now.stalled = now.point.value == old.value
        now.smooth &= (now.point.theta == old.theta + direction).all(axis=1)
        now.cycle_steps += 1
        memory.record(now.point.theta - old.theta, old.gradient - now.point.gradient)
    return result


def _line_search(problem: Problem, start: Point, direction: Array) -> Point:
    """Return higher points along the directions, or the starts where there are none."""
    B, slope = len(direction), row_dot(start.gradient, direction)
    index = np.arange(B)  # the data sets that are still searching
    best, length, too_long = start[index], np.ones(B), np.full(B, np.inf)
    for _ in range(_MOST_TRIALS):
        base, expected = start.value[index], length * slope[index]
        step = length[:, None] * direction[index]
        trial = problem[index].evaluate(start.theta[index] + step, start.kept.size > 0)
        had_found = best.value[index] > base
        bar = np.maximum(base + _SUFFICIENT_GAIN * expected, best.value[index])
        higher = trial.value > bar
        with np.errstate(all="ignore"):  # where the trial overflowed
            steepness = row_dot(trial.gradient, step)
            still_steep = steepness >= _SUFFICIENT_FLATTENING * expected
            # The top of the parabola through what is known, within safe bounds.
            shrink = np.fmax(0.5 / (1 + (base - trial.value) / expected), 0.1)
        if len(index) == B and higher.all() and not still_steep.any():
            return trial
        best[index[higher]] = trial[higher]
        lengthen = higher & still_steep
        shorten = ~higher & ~had_found & (expected >= _ROUNDING * (1 + np.abs(base)))
        going = lengthen | shorten
        if not going.any():
            break
        too_long = np.where(shorten, length, too_long)
        longer = np.where(too_long == np.inf, 3 * length, 0.5 * (length + too_long))
        length = np.where(shorten, length * shrink, longer)
        index, length, too_long = index[going], length[going], too_long[going]
    return best
