"""Starting values for a regression, and the search among its local maxima."""

from functools import partial
from typing import Any

import numpy as np

from ..._distribution.frames import Frame
from ..._distribution.laws import GAUSSIAN
from ..._distribution.parameterization import gamma_groups
from ..._utils.arrays import Array, Streams, join, label_distinct, row_chunks
from ..._utils.linalg import dot, polar, row_dot
from ..._utils.parallel import ordered_map, progress_bar
from ..marginal.solver import MAX_ITER
from ..marginal.starts import starting_logs
from .design import Specification, constant_design
from .likelihood import ConstantShapeProblem, Problem
from .links import GammaLink, IsotropicLink, Link, LogLink, convert_shape, make_link
from .matrix_exponential import SERIES_LIMIT, norm_bounds
from .quasi_newton import CHEAP_SIZE, MOST_DENSE, Maximum, maximise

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
    if problem.mean_size > MOST_DENSE:  # mending it is dear, so it must be large
        mean = (Y * weights).sum(axis=-1)
        is_precise &= 1 - dot(mean, mean) > _FAR_APART * (d - 1) * variance
    precise = np.flatnonzero(is_precise)
    if precise.size:
        rough = maximise(isotropic[precise], theta[precise], _ROUGH_TOL, _ROUGH_STEPS)
        theta[precise] = rough.theta
    scatter = np.zeros((len(theta), d - 1, d - 1))
    for rows in row_chunks(problem.n, d):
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
    problem: Problem,
    marginal: Frame,
    tol: float | None,
    only_extreme: bool = False,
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
    bounds = norm_bounds(constant.split(theta)[1][..., 0].T, problem.link.d - 1)
    sets = np.flatnonzero((bounds > SERIES_LIMIT) | (not only_extreme))
    if tol is not None and sets.size:
        theta[sets] = maximise(constant[sets], theta[sets], tol, MAX_ITER).theta
    A, G = constant.split(theta)
    shape = convert_shape(G[..., 0].T, constant.link, problem.link)
    return problem.merge(A, shape.T[..., None] * problem.shape.centre[:, None])


def from_log_link(problem: Problem, reference: Array, constant: Array) -> Array:
    """Fit the log link, and regress its rows' γ on the covariates.

    `constant` is a θ of `problem` that gives every row the same γ.
    """
    link, log_link = problem.link, make_link("log", reference)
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
        for rows in row_chunks(problem.n, link.d**2):
            mu, shape = (x[:, 0] for x in one.predictors(theta[[b]], rows))
            gamma = link.shape_of(log_link.frames(mu, shape), guide)
            G[b] += one.shape.sums(gamma[:, None] * one.weights[:, rows], rows)[0]
    return problem.merge(smooth.split(theta)[0], G)


def perturbed(problem: Problem, theta: Array, rng: np.random.Generator) -> Array:
    """Disturb one or two groups of one data set's γ hard, and the rest a little.

    The noise is drawn for each distinct row and projected on the design. So it does not
    depend on the order of the rows, or on how the covariates are coded.
    """
    theta, labels = theta[None].copy(), label_distinct(problem.Y[0])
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


def best_of_starts(
    problem: Problem,
    marginal: Frame,
    model: Specification,
    streams: Streams,
    n_jobs: int | None,
    verbose: bool | str,
) -> tuple[Maximum, Array]:
    """Return each data set's best maximum, and all the (B, starts) objectives.

    The first start is the fit with a constant shape, so no fit ends below that one.
    Under the γ link the second comes from the log link. Any others perturb the better.
    """
    starts = [first_start(problem, marginal, n_starts=2)]
    if has_varying_gamma(problem):
        starts.append(from_log_link(problem, reference_axes(marginal), starts[0]))
    count, pace = model.n_init or len(starts), 0.0 if model.n_init else _LEAST_PACE
    limits: Any = {"tol": model.tol, "max_iter": model.max_iter}
    climb = partial(maximise, problem, least_pace=pace, **limits)
    ends = [*ordered_map(climb, starts, n_jobs)]
    informed = _best_end(problem, ends, model.tol).theta
    each = [(problem[[b]], x, streams[b]) for b, x in enumerate(informed)]
    n_random = count - len(starts)
    others = [np.array([perturbed(*x) for x in each]) for _ in range(n_random)]
    with progress_bar(count, "Starts", verbose) as advance:
        advance(len(starts))
        for end in ordered_map(climb, others, n_jobs):
            ends.append(end)
            advance(1)
    best = _best_end(problem, ends, model.tol)
    objectives = np.transpose([end.objective for end in ends])
    low = raise_to_constant_shape(problem, best, starts[0], marginal, **limits)
    objectives[low, 0] = best.objective[low]
    return best, objectives


def _best_end(problem: Problem, ends: list[Maximum], tol: float) -> Maximum:
    """Of maxima that only the tolerance tells apart, the first wins."""
    merits = [
        end.objective
        - 10 * tol * number
        - _COLLAPSE_HANDICAP * (end.degenerate | spikes(problem, end.theta).any(axis=1))
        for number, end in enumerate(ends)
    ]
    B = problem.n_sets
    return join(ends)[B * np.argmax(merits, axis=0) + np.arange(B)]


def first_start(problem: Problem, marginal: Frame, n_starts: int) -> Array:
    """Return a θ with one shape for all rows, fitted first where that saves work."""
    if n_starts == 1 and problem.size <= CHEAP_SIZE:
        return from_constant_shape(problem, marginal, None)
    # A pass by the series costs little more than one with a constant shape.
    is_series = n_starts == 1 and isinstance(problem.link, LogLink)
    return from_constant_shape(problem, marginal, _ROUGH_TOL, only_extreme=is_series)


def raise_to_constant_shape(
    problem: Problem,
    best: Maximum,
    start: Array,
    marginal: Frame,
    tol: float,
    max_iter: int,
) -> Array:
    """Refit in place whatever ended below the model with a constant shape.

    That model is nested in this one, so such an end is a poor local maximum. Return the
    numbers of those data sets.
    """
    if problem.shape.constant:
        return np.arange(0)
    # Any fit whose shape is held at its central value is a lower bound on that model.
    constant, lower_bound = with_constant_shape(problem), best.objective - np.inf
    for theta in [best.theta, start] if has_varying_gamma(problem) else [best.theta]:
        central = problem.central_predictors(theta)[1]
        S = convert_shape(central, problem.link, constant.link)
        flat = constant.evaluate(constant.merge(problem.split(theta)[0], S.T))
        lower_bound = np.maximum(lower_bound, flat.value)
    near = np.flatnonzero(best.objective < lower_bound + _CLEAR_GAIN)
    if not near.size:
        return near
    exact = from_constant_shape(problem[near], marginal, tol)
    is_low = problem[near].evaluate(exact).value > best.objective[near]
    low = near[is_low]
    if low.size:
        best[low] = maximise(problem[low], exact[is_low], tol, max_iter)
    return low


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
    return make_link(name, reference_axes(marginal))
