"""Maximum likelihood with covariates: the search over starts.

The first start is the fit with a constant shape, so no fit ends below that one. Under
the γ link the second comes from the log link. The rest, in rounds, disturb the best
fit so far.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._distribution.frame import Frame
from ..._support.typing import Array
from ..marginal.shapes import Shape
from ..marginal.solver import MAX_ITER, fit_frames
from .bfgs import Climb, climb
from .design import make_design, predictors, snapped
from .links import make_link, polar
from .problem import Problem
from .starts import (
    ROUGH_TOL,
    from_least_squares,
    from_log_link,
    from_marginal,
    kicked,
)

Mapper: TypeAlias = Callable[[Any, list[Array]], Iterable[Climb]]

_RUGGED_STARTS = 10
_ROUND = 4
# With less gain than this per row, the constant shape is fitted exactly as a check.
_CLEAR_GAIN = 0.02
# A row this much sharper than the median one is being fitted on its own.
_SPIKE = np.log(1e4)


class Model(NamedTuple):
    link: str  # "isotropic", "gamma" or "log"
    mu_columns: Array
    shape_columns: Array
    intercept: bool
    alpha: float
    n_init: int | None  # None: as many as the link needs
    tol: float
    max_iter: int

    def marginal_shape(self, d: int) -> Shape:
        return Shape.parse("isotropic" if self.link == "isotropic" else "full", d)


class RegressionFit(NamedTuple):
    coefficients: Array  # (d + g, 1 + p)
    objective: float  # the mean log-likelihood less the penalty
    log_likelihood: float  # the weighted mean
    start_objectives: Array
    n_iter: int
    converged: bool
    degenerate: bool
    spikes: Array  # the rows whose spread has all but collapsed
    concentration: float  # the median


def marginal_frame(model: Model, Y: Array, weights: Array) -> Frame:
    shape = model.marginal_shape(len(Y))
    return fit_frames(Y[None], shape, weights=weights[None]).frame


def reference_axes(marginal: Frame) -> Array:
    """Return a marginal fit's axes, with each eigenvector's largest entry positive."""
    axes = marginal.axes[0].copy()
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    axes[:-1] *= np.sign(largest[:-1])
    return axes


def pose(model: Model, W: Array, Y: Array, weights: Array, reference: Array) -> Problem:
    """Set up (n, p) covariates, (d, n) directions and n positive weights."""
    weights = weights / weights.max()
    weights /= weights.sum()
    mean = make_design(W, model.mu_columns, weights, model.intercept)
    shape = mean
    if not np.array_equal(model.mu_columns, model.shape_columns):
        shape = make_design(W, model.shape_columns, weights, model.intercept)
    link = make_link(model.link, len(Y), reference)
    return Problem(link, Y, weights, (mean, shape), model.alpha)


def theta_of(problem: Problem, coefficients: Array, W: Array) -> Array:
    """Return the θ for raw coefficients, which may lack the rows of the shape."""
    d, values = problem.link.d, predictors(coefficients, W)
    shape = values[d:] if len(values) > d else np.zeros((problem.link.size, 1))
    return problem.project(values[:d], shape)


def _constant_shape_start(problem: Problem, marginal: Frame, tol: float) -> Array:
    """Return a θ with one shape for all rows, fitted to `tol` if that restricts."""
    n = len(problem.weights)
    ones = make_design(np.empty((n, 0)), np.arange(0), problem.weights, True)
    constant = problem.variant(problem.link, ones)
    starts = from_marginal(constant, marginal), from_least_squares(constant)
    theta = max(starts, key=lambda theta: constant.evaluate(theta).value)
    if constant.size == problem.size and problem.designs[1].constant:
        return theta
    theta = climb(constant, theta, tol, MAX_ITER).theta
    return problem.project(*constant.predictors(theta))


def _spikes(problem: Problem, theta: Array) -> Array:
    sharpness = problem.log_sharpness(theta)
    return np.flatnonzero(sharpness > np.median(sharpness) + _SPIKE)


def _is_rugged(problem: Problem, model: Model) -> bool:
    return model.link == "gamma" and not problem.designs[1].constant


def _search(
    problem: Problem,
    model: Model,
    marginal: Frame,
    rng: np.random.Generator,
    mapper: Mapper,
) -> tuple[Climb, list[Climb]]:
    """Return the best climb, and all of them."""
    rugged = _is_rugged(problem, model)
    tol = max(model.tol, 1e-4 / len(problem.weights)) if rugged else model.tol
    ascend = partial(climb, problem, tol=tol, max_iter=model.max_iter)
    n_init = model.n_init or (_RUGGED_STARTS if rugged else 1)
    if not problem.link.size:  # isotropic models are concave
        n_init = 1
    start = _constant_shape_start(problem, marginal, ROUGH_TOL)
    starts = [start]
    if rugged and n_init > 1:
        starts.append(from_log_link(problem, reference_axes(marginal), start))
    ends: list[Climb] = []
    ranks = []
    while starts:
        for end in mapper(ascend, starts):
            sound = not end.degenerate and not _spikes(problem, end.theta).size
            # Of maxima that only the tolerance tells apart, the first wins.
            ranks.append((sound, end.objective - 10 * tol * len(ends)))
            ends.append(end)
        best = ends[ranks.index(max(ranks))]
        more = min(_ROUND, n_init - len(ends))
        starts = [kicked(problem, best.theta, rng) for _ in range(more)]
    if (
        not problem.designs[1].constant
        and best.objective < problem.evaluate(start).value + _CLEAR_GAIN
    ):
        exact = _constant_shape_start(problem, marginal, model.tol)
        if problem.evaluate(exact).value > best.objective:
            best = ends[0] = ascend(exact)
    return best, ends


def solve(
    problem: Problem,
    model: Model,
    marginal: Frame,
    rng: np.random.Generator,
    *,
    floor: Array | None = None,
    only: Array | None = None,
    mapper: Mapper = map,
) -> RegressionFit:
    """Return the best of several climbs.

    The result is no lower than the θ `floor`. With `only`, climb from there alone.
    """
    if only is not None:
        ends = [climb(problem, only, model.tol, model.max_iter)]
        best = ends[0]
    elif _is_rugged(problem, model):
        # A search on a rugged surface would amplify the rounding of the covariates.
        mean, shape = (
            snapped(x, problem.weights, not model.alpha) for x in problem.designs
        )
        rough = Problem(
            problem.link, problem.Y, problem.weights, (mean, shape), model.alpha
        )
        found, ends = _search(rough, model, marginal, rng, mapper)
        theta = problem.project(*rough.predictors(found.theta))
        best = climb(problem, theta, model.tol, model.max_iter - found.n_iter)
        best = best._replace(n_iter=best.n_iter + found.n_iter)
        ends = [best if end is found else end for end in ends]
    else:
        best, ends = _search(problem, model, marginal, rng, mapper)
    if floor is not None and problem.evaluate(floor).value > best.objective:
        best = climb(problem, floor, model.tol, model.max_iter)
    return RegressionFit(
        problem.coefficients(best.theta),
        best.objective,
        best.objective + problem.penalty(best.theta),
        np.array([end.objective for end in ends]),
        best.n_iter,
        best.converged,
        best.degenerate,
        _spikes(problem, best.theta),
        float(np.median(polar(problem.predictors(best.theta)[0])[0])),
    )
