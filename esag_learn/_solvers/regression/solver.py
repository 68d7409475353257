"""Finds a regression's maximum: its starts, the lasso, and the choice of a route."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._distribution.frames import Frame
from ..._distribution.laws import GAUSSIAN, RadialLaw
from ..._distribution.parameterization import gamma_groups
from ..._utils import arrays, parallel
from ..._utils.arrays import Array, Stacked, Streams, dot, join, polar, row_dot
from ..marginal import MAX_ITER, fit_frames, starting_logs
from ..rows import Rows
from ..scoring import Shape
from . import bfgs, links
from .bfgs import Maximum, ShapeCurvature, is_diverging, maximise
from .likelihood import (
    ConstantShapeProblem,
    ModelMatrix,
    Point,
    Problem,
    Specification,
    constant_design,
    factor_design,
    predictors,
)
from .links import GammaLink, IsotropicLink, Link, LogLink

# The group lasso, by accelerated proximal gradient steps in the scores' metric.
#
# A group is one covariate's standardised slopes in μ, or in the shape. The penalty is
# `strength` times the sum of the groups' lengths. Steps run in cycles, each with a
# fresh metric. The fit has converged when a whole cycle gains no more than `tol`.

# The steps between two renewals of the metric.
_CYCLE_STEPS = 40
# A safeguard: that iteration converges in a few.
_NEWTON_STEPS = 30
# A cycle ends at a step that promises less than this share of `tol`.
_SETTLED = 0.01
# The metric is scaled up by the first factor after a step that was too long, and is
# let down by the second after one that was not.
_STIFFEN, _RELAX = 2.0, 0.9


def group_lengths(problem: Problem, theta: Array) -> Array:
    """Return the (B,) sums of the groups' lengths."""
    parts = zip(problem.split(theta), (problem.mean, problem.shape), strict=True)
    mean, shape = (row_dot(np.linalg.norm(x, axis=1), y.ridge) for x, y in parts)
    return mean + shape


class _GroupMetric:
    """One information matrix for all the covariates of μ, or of the shape."""

    def __init__(self, pooled: Array, design: ModelMatrix, alpha: float) -> None:
        values, self._axes = np.linalg.eigh(pooled)
        values = np.maximum(values, 1e-10 * values.max(initial=0))
        self._penalised = design.ridge[0] > 0
        self._values = values[:, None] + 2 * alpha * design.ridge[0]

    def step(
        self, current: Array, gradient: Array, stiffness: float, strength: float
    ) -> tuple[Array, float]:
        """Return the (m, r) proximal point, and the move's squared length."""
        values, old = stiffness * self._values, self._axes.T @ current
        force = values * old + self._axes.T @ gradient
        new = force / values
        stays = self._penalised & (np.linalg.norm(force, axis=0) > strength)
        new[:, self._penalised & ~stays] = 0
        new[:, stays] = _shrink(force[:, stays], values[:, stays], strength)
        return self._axes @ new, float((values * (new - old) ** 2).sum())


def _shrink(force: Array, values: Array, strength: float) -> Array:
    """Solve (values + strength/‖b‖) b = force for each column, by Newton on ‖b‖."""
    length = np.zeros(force.shape[1])
    for _ in range(_NEWTON_STEPS):
        divisors = values * length + strength
        squares = (force / divisors) ** 2
        total = squares.sum(axis=0)  # 1 at the solution, and 1/√total is nearly linear
        if np.abs(total - 1).max(initial=0) < 1e-13:
            break
        rate = (squares * values / divisors).sum(axis=0)
        length += total * (np.sqrt(total) - 1) / rate
    return force * length / (values * length + strength)


class _Metric:
    def __init__(self, problem: Problem, theta: Array, strength: float) -> None:
        self._problem, self._strength, d = problem, strength, problem.link.d
        self._shape: ShapeCurvature | _GroupMetric
        if isinstance(problem, ConstantShapeProblem):
            blocks = bfgs.block_information(problem, theta, dense=False)
            (_, pooled), self._shape = blocks
        else:
            _, pooled = bfgs.score_products(
                problem, theta, lambda rows: problem.scores(theta, rows)[1], dense=False
            )
            ridge = 2 * problem.shape_alpha * np.eye(problem.link.size)
            on_shape = pooled[0, d:, d:] + ridge
            self._shape = _GroupMetric(on_shape, problem.shape, problem.alpha)
        self._mean = _GroupMetric(pooled[0, :d, :d], problem.mean, problem.alpha)

    def step(self, point: Point, stiffness: float) -> tuple[Array, float]:
        """Return the proximal point, and the move's squared length."""
        problem, settings = self._problem, (stiffness, self._strength)
        (A, G), (A_bar, G_bar) = map(problem.split, (point.theta, point.gradient))
        A, mean_move = self._mean.step(A[0], A_bar[0], *settings)
        if isinstance(self._shape, _GroupMetric):
            G, shape_move = self._shape.step(G[0], G_bar[0], *settings)
        else:
            assert isinstance(problem, ConstantShapeProblem)
            newton = self._shape.solve(problem.matrices(G_bar[..., 0]))
            change = problem.coordinates(newton)[..., None] / stiffness
            G, shape_move = G + change, float((change * G_bar).sum())
        return np.append(A, G)[None], mean_move + shape_move


def maximise_with_lasso(
    problem: Problem, theta: Array, strength: float, tol: float, max_iter: int
) -> Maximum:
    """Fit one data set, from a (1, P) start. Its designs must not mix covariates."""

    def objective(point: Point) -> float:
        return float((point.value - strength * group_lengths(problem, point.theta))[0])

    best, n_iter, stiffness, converged = problem.evaluate(theta), 0, 1.0, False
    while (
        n_iter < max_iter and not converged and not is_diverging(problem, best.theta)[0]
    ):
        metric, before = _Metric(problem, best.theta, strength), objective(best)
        ahead, run = best, 0  # the extrapolated point, and the steps that built it up
        for _ in range(min(_CYCLE_STEPS, max_iter - n_iter)):
            n_iter += 1
            new, stiffness, move = _proximal_step(problem, metric, ahead, stiffness)
            if objective(new) < objective(best) and run:  # the momentum overshot
                ahead, run = best, 0
                continue
            momentum = run / (run + 3) * (new.theta - best.theta)
            best, run = new, run + 1
            if move < _SETTLED * tol:
                break
            ahead = problem.evaluate(best.theta + momentum) if run > 1 else best
            if ahead.value[0] == -np.inf:
                ahead, run = best, 0
        converged = objective(best) - before < max(tol, 1e-14 * abs(before))
    degenerate = is_diverging(problem, best.theta)
    status = np.array([n_iter]), converged & ~degenerate, degenerate
    return Maximum(best.theta, np.array([objective(best)]), *status)


def _proximal_step(
    problem: Problem, metric: _Metric, start: Point, stiffness: float
) -> tuple[Point, float, float]:
    """Take a step, scaling the metric up until it majorises the loss along it."""
    slack = 1e-14 * (1 + np.abs(start.value))
    while True:
        theta, move = metric.step(start, stiffness)
        new = problem.evaluate(theta)
        promised = row_dot(start.gradient, theta - start.theta) - 0.5 * move
        if new.value >= start.value + promised - slack:
            return new, stiffness * _RELAX, move
        if not move > slack:
            return start, stiffness, 0.0
        stiffness *= _STIFFEN


# Starting values for a regression, and the search among its local maxima.

# Starts need no more accuracy, and no more patience, than this.
_ROUGH_TOL, _ROUGH_STEPS = 1e-3, 100
# The tangent variance of rows that lie within a few degrees of their means.
_PRECISE = 5e-3
# The rows' scatter about their overall mean, over that about their own.
_FAR_APART = 10
# A perturbation's size, relative to a group's coefficients, and its least base.
_LARGE_PERTURBATION, _SMALL_PERTURBATION, _LEAST_NORM = 1.0, 0.2, 0.3


def with_constant_shape(problem: Problem) -> Problem:
    """Return the same mean model, with one shape for all rows."""
    link, design = problem.link, constant_design(problem.n)
    if not link.size or isinstance(problem, ConstantShapeProblem):
        return problem
    matrix_link = LogLink(link.d, link.basis)
    return problem.variant(ConstantShapeProblem, link=matrix_link, shape=design)


def from_marginal(problem: Problem, marginal: Frame) -> Array:
    """Return the θ that gives every row the (1,) marginal fit."""
    parts = marginal.mu.T, problem.link.shape_of(marginal)
    return problem.project(*(part[..., None] for part in parts))


def from_isotropic(problem: Problem) -> Array:
    """Fit an isotropic Gaussian, which is concave, and take its residuals' shape.

    The problem must have a constant shape.
    """
    link, d, weights = problem.link, problem.link.d, problem.weights
    isotropic = problem.variant(Problem, link=IsotropicLink(d), law=GAUSSIAN)
    Y = problem.directions()
    theta = isotropic.project(Y, np.zeros((0, 1, 1)))
    errors = Y - polar(isotropic.predictors(theta)[0])[1]
    variance = row_dot(dot(errors, errors), weights) / (d - 1)
    theta = theta / np.sqrt(np.maximum(variance, 1e-18))[:, None]
    if not isinstance(link, LogLink):
        return theta
    # Least squares misses how ρ varies, and that error swamps the noise of precise
    # rows.
    is_precise = variance < _PRECISE
    if problem.mean_size > bfgs.MOST_DENSE:  # mending it is dear, so it must be large
        mean = (Y * weights).sum(axis=-1)
        is_precise &= 1 - dot(mean, mean) > _FAR_APART * (d - 1) * variance
    precise = np.flatnonzero(is_precise)
    if precise.size:
        rough = maximise(isotropic[precise], theta[precise], _ROUGH_TOL, _ROUGH_STEPS)
        theta[precise] = rough.theta
    scatter = np.zeros((len(theta), d - 1, d - 1))
    for rows in arrays.row_chunks(problem.n, d):
        mu = isotropic.predictors(theta, rows)[0]
        rho, _, z, _ = link.basis.locate(mu, problem.directions(rows))
        z = (z * (np.hypot(1, rho) * np.sqrt(weights[:, rows]))).swapaxes(0, 1)
        scatter += z @ z.swapaxes(1, 2)
    variances, turn = np.linalg.eigh(scatter)
    logs = starting_logs(variances, problem.shape_alpha)
    # With det V = 1, ρ follows the geometric mean of the variances.
    gain = np.sqrt(np.abs(variances).mean(axis=1) / np.exp(logs.mean(axis=1)))
    return np.hstack([gain[:, None] * theta, link.shape_from(logs, turn).T])


def from_constant_shape(
    problem: Problem, marginal: Frame, tol: float | None, only_extreme: bool = False
) -> Array:
    """Return a θ with one shape for all rows, fitted to any `tol` if that restricts.

    `only_extreme` leaves unfitted the shapes that the log link's series can take.
    """
    constant = with_constant_shape(problem)
    candidates = from_marginal(constant, marginal), from_isotropic(constant)
    first, second = (constant.evaluate(theta).value for theta in candidates)
    theta = np.where((first >= second)[:, None], *candidates)
    if constant is problem:
        return theta
    bounds = links.norm_bounds(constant.split(theta)[1][..., 0].T, problem.link.d - 1)
    sets = np.flatnonzero((bounds > links.SERIES_LIMIT) | (not only_extreme))
    if tol is not None and sets.size:
        theta[sets] = maximise(constant[sets], theta[sets], tol, MAX_ITER).theta
    A, G = constant.split(theta)
    shape = links.convert_shape(G[..., 0].T, constant.link, problem.link)
    return problem.merge(A, shape.T[..., None] * problem.shape.centre[:, None])


def from_log_link(problem: Problem, reference: Array, constant: Array) -> Array:
    """Fit the log link, and regress its rows' γ on the covariates.

    `constant` is a θ of `problem` that gives every row the same γ.
    """
    link, log_link = problem.link, links.make_link("log", reference)
    assert isinstance(link, GammaLink)
    smooth = problem.variant(Problem, link=log_link)
    S = log_link.shape_of(link.frames(*problem.central_predictors(constant)))
    G = S.T[..., None] * problem.shape.centre[:, None]
    theta = smooth.merge(problem.split(constant)[0], G)
    theta = maximise(smooth, theta, _ROUGH_TOL, _ROUGH_STEPS).theta
    guides = link.shape_of(log_link.frames(*smooth.central_predictors(theta))).T
    G = np.zeros(G.shape)
    for b, guide in enumerate(guides):
        one = smooth[[b]]
        for rows in arrays.row_chunks(problem.n, link.d**2):
            mu, shape = (x[:, 0] for x in one.predictors(theta[[b]], rows))
            gamma = link.shape_of(log_link.frames(mu, shape), guide)
            G[b] += one.shape.sums(gamma[:, None] * one.weights[:, rows], rows)[0]
    return problem.merge(smooth.split(theta)[0], G)


def perturbed(problem: Problem, theta: Array, rng: np.random.Generator) -> Array:
    """Disturb one or two groups of one data set's γ hard, and the rest a little.

    The noise is drawn for each distinct row and projected on the design. So it does not
    depend on the order of the rows, or on how the covariates are coded.
    """
    theta, labels = theta[None].copy(), arrays.label_distinct(problem.Y[0])
    G, Z = problem.split(theta)[1][0], problem.shape.Z[0]
    groups = gamma_groups(problem.link.d)
    chosen = rng.integers(len(groups), size=2)
    for j, group in enumerate(groups):
        strength = _LARGE_PERTURBATION if j in chosen else _SMALL_PERTURBATION
        noise = rng.standard_normal((len(G[group]), labels.max() + 1))[:, labels]
        change = (noise * problem.weights) @ Z.T
        size = strength * max(float(np.linalg.norm(G[group])), _LEAST_NORM)
        G[group] += change * (size * np.sqrt(len(Z)) / np.linalg.norm(change))
    return theta[0]


# Along the γ link's kinks a fit can go on for thousands of steps, fitting the noise
# of single rows. Without `n_init`, it ends one whose pace is below this much per row.
_LEAST_PACE = 5e-4
# Starts whose whole log-likelihoods differ by less than this found one maximum.
AGREEMENT = 0.05
# With less gain than this per row, the constant shape is fitted exactly as a check.
_CLEAR_GAIN = 0.02
# A row this much sharper than the median one is being fitted on its own.
_SPIKE = np.log(1e4)
# Larger than any gap in log-likelihood per row, so it ranks a collapse last.
_COLLAPSE_HANDICAP = 1e6


def spikes(problem: Problem, theta: Array) -> Array:
    """Return the (B, n) mask of rows that the fit passes through almost exactly."""
    with np.errstate(all="ignore"):
        inverse_spread = problem.log_inverse_spread(theta)
    used = np.broadcast_to(problem.weights > 0, inverse_spread.shape)
    typical = [np.median(x[mask]) for x, mask in zip(inverse_spread, used, strict=True)]
    return inverse_spread > np.array(typical)[:, None] + _SPIKE


def has_varying_gamma(problem: Problem) -> bool:
    """Tell whether γ varies, which gives the likelihood kinks and local maxima."""
    return isinstance(problem.link, GammaLink)


def _best_end(problem: Problem, ends: list[Maximum], tol: float) -> Maximum:
    """Of maxima that only the tolerance tells apart, the first wins."""
    collapsed = [x.degenerate | spikes(problem, x.theta).any(axis=1) for x in ends]
    handicaps = 10 * tol * np.c_[: len(ends)] + _COLLAPSE_HANDICAP * np.array(collapsed)
    merits = np.array([end.objective for end in ends]) - handicaps
    B = problem.n_sets
    return join(ends)[B * np.argmax(merits, axis=0) + np.arange(B)]


def first_start(problem: Problem, marginal: Frame, n_starts: int) -> Array:
    """Return a θ with one shape for all rows, fitted first where that saves work."""
    if n_starts == 1 and problem.size <= bfgs.CHEAP_SIZE:
        return from_constant_shape(problem, marginal, None)
    # A pass by the series costs little more than one with a constant shape.
    is_series = n_starts == 1 and isinstance(problem.link, LogLink)
    return from_constant_shape(problem, marginal, _ROUGH_TOL, only_extreme=is_series)


def reference_axes(marginal: Frame) -> Array:
    """Return the log link's reference: a marginal fit's axes, with fixed signs."""
    axes = marginal.in_full().axes[0].copy()
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    axes[:-1] *= np.sign(largest[:-1])
    return axes


def link_about(name: str, marginal: Frame) -> Link:
    """Return the named link. An isotropic one needs no d × d reference."""
    if name == "isotropic":
        return IsotropicLink(marginal.d)
    return links.make_link(name, reference_axes(marginal))


# A ridge counts as residual scatter, which lowers ρ. So only the directions are taken
# from the penalised fit, and its spread is then fitted without that penalty.

# This penalty already leaves a shape all but round.
_ROUND = 100.0


def with_rounder_shape(problem: Problem) -> Problem:
    """Penalise the shape too, by as much as the ridge would cost least squares.

    Otherwise a tiny μ, which the ridge hardly sees, could aim two narrow lobes.
    """
    isotropic = problem.variant(Problem, link=IsotropicLink(problem.link.d))
    cost = row_dot(isotropic.ridge(), from_isotropic(isotropic) ** 2)
    return replace(problem, shape_alpha=problem.shape_alpha + np.minimum(cost, _ROUND))


def with_spread_refitted(
    problem: Problem, ridged: Maximum, n: float, tol: float, max_iter: int
) -> Maximum:
    """Fit one factor on μ, and the shape, in a problem that holds the directions.

    New rows lie further out than these, by about 1/(1 - the ridge's mean leverage). The
    factor allows for that. Where a fit without the ridge exists, it stops at the
    penalised fit's own, so that a tiny ridge gives maximum likelihood.
    """
    best = maximise(problem, ridged.theta, tol, max_iter)
    before, after = (problem.split(x.theta)[0] for x in (ridged, best))
    fitted = (1 / (1 + 2 * problem.alpha * problem.mean.ridge)).sum(axis=1)
    least = np.linalg.norm(before, axis=(1, 2)) / np.linalg.norm(after, axis=(1, 2))
    least *= problem.size < n * (problem.link.d - 1)
    after *= np.clip(least, 1 - fitted / n, 1)[:, None, None]
    status = ridged.converged & best.converged, ridged.degenerate | best.degenerate
    # Fits are compared with the ridge's cost in a form that is free of μ's length.
    mu, Y = problem.means(best.theta), problem.directions()
    scatter = row_dot(((mu - dot(mu, Y) * Y) ** 2).sum(axis=0), problem.weights)
    added = 2 * problem.alpha * row_dot((after**2).sum(axis=1), problem.mean.ridge)
    cost = 0.5 * (problem.link.d - 1) * np.log1p(added / (scatter + 1e-300))
    objective = problem.evaluate(best.theta).value - cost
    return Maximum(best.theta, objective, ridged.n_iter, *status)


# Maximum likelihood with covariates: sets the problem up, and picks its optimiser.

# A warm start this far behind, in log-likelihood per row, is taken to be of other data.
_STALE_START = 0.05


@dataclass(slots=True)
class RegressionMaxima(Stacked):
    coefficients: Array  # (B, d + g + 1, 1 + p) in raw units; the last row is κ's
    objective: Array  # the mean log-likelihood less the penalties
    log_likelihood: Array  # the weighted mean
    start_objectives: Array  # (B, starts)
    n_iter: Array
    converged: Array
    degenerate: Array
    spikes: Array  # (B, n) the rows whose spread has all but collapsed


@dataclass(eq=False)
class RegressionSolver:
    """A model on fixed covariates, which can be fitted to any directions.

    `marginal` is the (1,) fit without covariates. It gives a start, and the log link's
    reference axes. `counts` are the n positive weights of the observed rows.
    """

    model: Specification
    W: Array
    marginal: Frame
    counts: Array
    leverage_weights: Array | None = None

    def __post_init__(self) -> None:
        model, W, marginal = self.model, self.W, self.marginal
        self.link = link_about(model.link, marginal)
        self.weights = arrays.as_shares(self.counts)[None]
        self.designs = model.designs(W, self.weights[0])
        self._factor, columns = None, model.rho_columns
        if len(columns):
            self._factor = factor_design(W, columns, self.weights[0], self.designs[0])
        outline = self._general(np.empty((1, marginal.d, len(W))), GAUSSIAN)
        self.n_parameters = outline.size
        self._cells = None if model.lasso else find_cells(outline)

    def _general(self, Y: Array, law: RadialLaw) -> Problem:
        model = self.model
        ridge = model.alpha * (1 - model.l1_ratio)
        shape_alpha = np.array([model.shape_alpha])
        rest = *self.designs, ridge, shape_alpha, self.leverage_weights, self._factor
        return Problem(self.link, law, Y, self.weights, *rest)

    def problem(self, Y: Array, law: RadialLaw = GAUSSIAN) -> Problem:
        """Set up (B, d, n) directions."""
        problem = self._general(Y, law)
        return with_constant_shape(problem) if problem.shape.constant else problem

    def solve(
        self,
        problem: Problem,
        streams: Streams,
        *,
        start: Array | None = None,
        rough_tol: float = 0.0,
        n_jobs: int | None = None,
        verbose: bool | str = False,
    ) -> RegressionMaxima:
        """Fit each data set. Raw `start` coefficients, if given, are the only start.

        A fit to a `rough_tol`, from one start, serves to compare settings.
        """
        model = self.model
        tol = max(model.tol, rough_tol)
        n_init = 1 if rough_tol or not self.link.size else model.n_init
        objectives, given = None, problem
        if problem.factor and start is None:
            linear = replace(problem, factor=None)
            start = self.solve(linear, streams, rough_tol=rough_tol).coefficients
        if is_ridged := model.alpha and not (model.lasso or problem.mean.constant):
            problem = with_rounder_shape(problem)
        if self._cells is not None and not problem.factor:
            best = self._fit_cells(problem, self._cells, tol)
        elif start is not None:
            best = self.maximise_from(problem, self.theta_of(problem, start), tol)
        elif model.lasso:
            theta = from_marginal(problem, self.marginal)
            best = self.maximise_from(problem, theta, tol)
        elif n_init == 1 or (n_init is None and not has_varying_gamma(problem)):
            theta = first_start(problem, self.marginal, n_starts=1)
            best = maximise(problem, theta, tol, model.max_iter)
            self._raise_to_constant_shape(problem, best, theta, tol)
        else:
            best, objectives = self._best_of_starts(problem, streams, n_jobs, verbose)
        objectives = best.objective[:, None] if objectives is None else objectives
        if is_ridged:
            problem, ridged = replace(given, holds_directions=True), best
            limits = tol, model.max_iter
            best = with_spread_refitted(problem, ridged, self.counts.sum(), *limits)
            objectives = objectives + (best.objective - ridged.objective)[:, None]
        smooth = problem.evaluate(best.theta).value if model.alpha else best.objective
        with np.errstate(all="ignore"):  # a fit may have diverged
            likelihood = smooth + problem.penalty(best.theta)[0]
            coefficients = self.coefficients(problem, best.theta)
        scores = best.objective, likelihood, objectives
        status = best.n_iter, best.converged, best.degenerate
        sharp = spikes(problem, best.theta)
        return RegressionMaxima(coefficients, *scores, *status, sharp)

    def _best_of_starts(
        self, problem: Problem, streams: Streams, n_jobs: int | None, verbose: Any
    ) -> tuple[Maximum, Array]:
        """Return each data set's best maximum, and all the (B, starts) objectives.

        The first start is the fit with a constant shape, so none ends below that one.
        Under the γ link the second comes from the log link. Others perturb the better.
        """
        model, marginal = self.model, self.marginal
        starts = [first_start(problem, marginal, n_starts=2)]
        if has_varying_gamma(problem):
            starts.append(from_log_link(problem, reference_axes(marginal), starts[0]))
        count, pace = model.n_init or len(starts), 0.0 if model.n_init else _LEAST_PACE
        climb = partial(maximise, problem, tol=model.tol, max_iter=model.max_iter)
        climb = partial(climb, least_pace=pace)
        ends = [*parallel.ordered_map(climb, starts, n_jobs)]
        informed = _best_end(problem, ends, model.tol).theta
        each = [(problem[[b]], x, streams[b]) for b, x in enumerate(informed)]
        n_random = count - len(starts)
        others = [np.array([perturbed(*x) for x in each]) for _ in range(n_random)]
        with parallel.progress_bar(count, "Starts", verbose) as advance:
            advance(len(starts))
            for end in parallel.ordered_map(climb, others, n_jobs):
                ends.append(end)
                advance(1)
        best = _best_end(problem, ends, model.tol)
        objectives = np.transpose([end.objective for end in ends])
        low = self._raise_to_constant_shape(problem, best, starts[0], model.tol)
        objectives[low, 0] = best.objective[low]
        return best, objectives

    def _raise_to_constant_shape(
        self, problem: Problem, best: Maximum, start: Array, tol: float
    ) -> Array:
        """Refit in place whatever ended below the model with a constant shape.

        That model is nested in this one, so such an end is a poor local maximum. Return
        the numbers of those data sets.
        """
        if problem.shape.constant:
            return np.arange(0)
        # A fit whose shape is held at its central value is a lower bound on that model.
        constant, lower_bound = with_constant_shape(problem), best.objective - np.inf
        for theta in (
            [best.theta, start] if has_varying_gamma(problem) else [best.theta]
        ):
            central = problem.central_predictors(theta)[1]
            S = links.convert_shape(central, problem.link, constant.link)
            flat = constant.evaluate(constant.merge(problem.split(theta)[0], S.T))
            lower_bound = np.maximum(lower_bound, flat.value)
        near = np.flatnonzero(best.objective < lower_bound + _CLEAR_GAIN)
        if not near.size:
            return near
        exact = from_constant_shape(problem[near], self.marginal, tol)
        is_low = problem[near].evaluate(exact).value > best.objective[near]
        low = near[is_low]
        if low.size:
            best[low] = maximise(problem[low], exact[is_low], tol, self.model.max_iter)
        return low

    def _fit_cells(self, problem: Problem, cells: Array, tol: float) -> Maximum:
        """Fit a saturated design by one marginal fit for each cell."""
        link, B, designs = problem.link, problem.n_sets, (problem.mean, problem.shape)
        shape = Shape.parse("full", link.d) if link.size else Shape.of_rank(0, link.d)
        fits, (A, G) = [], np.zeros((2, B, 1, 1))
        for cell in range(cells.max() + 1):
            members = np.flatnonzero(cells == cell)
            weights = problem.weights[:, members] * np.ones((B, 1))
            own = Rows(problem.Y.take(members, axis=2), weights)
            stack = own.stack(problem.shape_alpha)
            fit = fit_frames(stack, shape, problem.law, tol, self.model.max_iter)
            if isinstance(link, GammaLink):  # keep the cells' γ on one side
                values = link.shape_of(fit.frame, link.shape_of(self.marginal).T)
            else:
                values = link.shape_of(fit.frame)
            share = weights.sum(axis=1)[:, None, None]
            of_mean, of_shape = (x.Z[..., members[0]] for x in designs)
            A = A + share * fit.frame.mu[..., None] * of_mean[:, None]
            G = G + share * values.T[..., None] * of_shape[:, None]
            fits.append(fit)
        theta = problem.merge(A, G)
        ends = join(fits)[np.arange(len(fits) * B).reshape(-1, B)]
        status = ends.n_iter.max(0), ends.converged.all(0), ends.degenerate.any(0)
        return Maximum(theta, problem.evaluate(theta).value, *status)

    def maximise_from(self, problem: Problem, theta: Array, tol: float) -> Maximum:
        """Maximise from (B, P) starts: by BFGS, or under a lasso by proximal steps."""
        if not self.model.lasso:
            return maximise(problem, theta, tol, self.model.max_iter)
        settings, sets = (self.model.lasso, tol, self.model.max_iter), range(len(theta))
        fits = [maximise_with_lasso(problem[[b]], theta[[b]], *settings) for b in sets]
        return join(fits)

    def coefficients(self, problem: Problem, theta: Array) -> Array:
        """Return intercepts and slopes, in the covariates' units."""
        A, G = problem.split(theta)
        mean = A @ problem.mean.to_raw
        kappa = np.zeros_like(mean[:, :1])
        if problem.factor:
            kappa = problem.kappa(theta) @ problem.factor.to_raw
        if not isinstance(problem, ConstantShapeProblem):
            return np.hstack([mean, G @ problem.shape.to_raw, kappa])
        shape = np.zeros((*G.shape[:2], mean.shape[2]))
        shape[..., 0] = links.convert_shape(G[..., 0].T, problem.link, self.link).T
        return np.hstack([mean, shape, kappa])

    def theta_of(self, problem: Problem, coefficients: Array) -> Array:
        """Reverse `coefficients`. Without the shape's rows, the shape is isotropic."""
        mean, shape, kappa = np.split(coefficients, [self.link.d, -1], axis=1)
        if not shape.size:
            G = np.zeros((len(mean), problem.link.size, problem.shape.rank))
        elif isinstance(problem, ConstantShapeProblem):
            central = predictors(shape, self.weights @ self.W)[..., 0].T
            G = links.convert_shape(central, self.link, problem.link).T
        else:
            G = shape @ problem.shape.from_raw
        theta = problem.merge(mean @ problem.mean.from_raw, G)
        if problem.factor:
            problem.kappa(theta)[:] = kappa @ problem.factor.from_raw
        return theta

    def is_stale(self, problem: Problem, start: Array) -> bool:
        """Tell whether the marginal fit is a better start than these coefficients."""
        with np.errstate(all="ignore"):  # the covariates may be in other units
            fresh = from_marginal(problem, self.marginal)
            thetas = self.theta_of(problem, start), fresh
        old, plain = (problem.evaluate(x).value[0] for x in thetas)
        return not old >= plain - _STALE_START


def find_cells(problem: Problem) -> Array | None:
    """Number each row's cell, if the design is saturated: each has its own μ and V."""
    mean, shape = problem.mean, problem.shape
    if problem.leverage_weights is not None and problem.leverage_weights.any():
        return None
    if problem.alpha and not (mean.constant and shape.constant):
        return None
    if problem.link.size and shape.rank != mean.rank:
        return None
    if problem.link.size and problem.shape_alpha.any() and not mean.constant:
        return None
    cells = arrays.label_distinct(np.vstack([mean.Z[0], shape.Z[0]]), tolerance=1e-10)
    return cells if cells.max() + 1 == mean.rank else None
