"""Maximum likelihood with covariates: sets the problem up, and picks its optimiser."""

from dataclasses import dataclass

import numpy as np

from ..._distribution.frames import Frame
from ..._distribution.laws import GAUSSIAN, RadialLaw
from ..._rows import Rows
from ..._utils.arrays import Array, Stacked, Streams, as_shares, join, label_distinct
from ..marginal.shape import Shape
from ..marginal.solver import fit_frames
from .design import Specification, predictors
from .lasso import group_lengths, maximise_with_lasso
from .likelihood import ConstantShapeProblem, Problem
from .links import GammaLink, convert_shape
from .quasi_newton import Maximum, maximise
from .starts import (
    best_of_starts,
    first_start,
    from_marginal,
    has_varying_gamma,
    link_about,
    raise_to_constant_shape,
    spikes,
    with_constant_shape,
)

# A warm start this far behind, in log-likelihood per row, is taken to be of other data.
_STALE_START = 0.05


@dataclass(slots=True)
class RegressionMaxima(Stacked):
    coefficients: Array  # (B, d + g, 1 + p) intercepts and slopes, in raw units
    objective: Array  # the mean log-likelihood less the penalties
    log_likelihood: Array  # the weighted mean
    start_objectives: Array  # (B, starts)
    n_iter: Array
    converged: Array
    degenerate: Array
    spikes: Array  # (B, n) the rows whose spread has all but collapsed


class RegressionSolver:
    """A model on fixed covariates, which can be fitted to any directions.

    `marginal` is the (1,) fit without covariates. It gives a start, and the log link's
    reference axes. `weights` are the n positive ones of the observed rows.
    """

    def __init__(
        self,
        model: Specification,
        W: Array,
        marginal: Frame,
        weights: Array,
        leverage_weights: Array | None = None,
    ) -> None:
        self.model = model
        self.W = W
        self.marginal = marginal
        self.leverage_weights = leverage_weights
        self.link = link_about(model.link, marginal)
        self.weights = as_shares(weights)[None]
        self.designs = model.designs(W, self.weights[0])
        outline = self._general(np.empty((1, marginal.d, len(W))), GAUSSIAN)
        self.n_parameters = outline.size
        self._cells = None if model.lasso else find_cells(outline)

    def _general(self, Y: Array, law: RadialLaw) -> Problem:
        model = self.model
        ridge = model.alpha * (1 - model.l1_ratio)
        shape_alpha = np.array([model.shape_alpha])
        designs, penalties = self.designs, (ridge, shape_alpha, self.leverage_weights)
        return Problem(
            self.link, law, Y, self.weights, designs[0], designs[1], *penalties
        )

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
        objectives = None
        if self._cells is not None:
            best = fit_cells(problem, self._cells, self.marginal, tol, model.max_iter)
        elif start is not None:
            theta = self.theta_of(problem, start)
            best = self.maximise_from(problem, theta, tol, model.max_iter)
        elif model.lasso:
            theta = from_marginal(problem, self.marginal)
            best = self.maximise_from(problem, theta, tol, model.max_iter)
        elif n_init == 1 or (n_init is None and not has_varying_gamma(problem)):
            theta = first_start(problem, self.marginal, n_starts=1)
            best = maximise(problem, theta, tol, model.max_iter)
            limits = tol, model.max_iter
            raise_to_constant_shape(problem, best, theta, self.marginal, *limits)
        else:
            search = model, streams, n_jobs, verbose
            best, objectives = best_of_starts(problem, self.marginal, *search)
        with np.errstate(all="ignore"):  # a fit may have diverged
            penalty = problem.penalty(best.theta)[0]
            penalty += model.lasso * group_lengths(problem, best.theta)
            coefficients = self.coefficients(problem, best.theta)
        objectives = best.objective[:, None] if objectives is None else objectives
        scores = best.objective, best.objective + penalty, objectives
        status = best.n_iter, best.converged, best.degenerate
        return RegressionMaxima(
            coefficients, *scores, *status, spikes(problem, best.theta)
        )

    def maximise_from(
        self, problem: Problem, theta: Array, tol: float, max_iter: int
    ) -> Maximum:
        """Maximise from (B, P) starts: by BFGS, or under a lasso by proximal steps."""
        if not self.model.lasso:
            return maximise(problem, theta, tol, max_iter)
        settings, sets = (self.model.lasso, tol, max_iter), range(len(theta))
        fits = [maximise_with_lasso(problem[[b]], theta[[b]], *settings) for b in sets]
        return join(fits)

    def coefficients(self, problem: Problem, theta: Array) -> Array:
        """Return (B, d + g, 1 + p) intercepts and slopes, in the covariates' units."""
        A, G = problem.split(theta)
        mean = A @ problem.mean.to_raw
        if not isinstance(problem, ConstantShapeProblem):
            return np.hstack([mean, G @ problem.shape.to_raw])
        shape = np.zeros((*G.shape[:2], mean.shape[2]))
        shape[..., 0] = convert_shape(G[..., 0].T, problem.link, self.link).T
        return np.hstack([mean, shape])

    def theta_of(self, problem: Problem, coefficients: Array) -> Array:
        """Reverse `coefficients`. Without the shape's rows, the shape is isotropic."""
        d, B = self.link.d, len(coefficients)
        A, shape = coefficients[:, :d] @ problem.mean.from_raw, coefficients[:, d:]
        if not shape.size:
            round_shape = np.zeros((B, problem.link.size, problem.shape.rank))
            return problem.merge(A, round_shape)
        if not isinstance(problem, ConstantShapeProblem):
            return problem.merge(A, shape @ problem.shape.from_raw)
        central = predictors(shape, self.weights @ self.W)[..., 0].T
        return problem.merge(A, convert_shape(central, self.link, problem.link).T)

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
    cells = label_distinct(np.vstack([mean.Z[0], shape.Z[0]]), tolerance=1e-10)
    return cells if cells.max() + 1 == mean.rank else None


def fit_cells(
    problem: Problem, cells: Array, marginal: Frame, tol: float, max_iter: int
) -> Maximum:
    """Fit a saturated design by one marginal fit for each cell."""
    link, B = problem.link, problem.n_sets
    shape = Shape.parse("full", link.d) if link.size else Shape.of_rank(0, link.d)
    fits, A, G = [], np.zeros((B, 1, 1)), np.zeros((B, 1, 1))
    for cell in range(cells.max() + 1):
        members = np.flatnonzero(cells == cell)
        weights = np.broadcast_to(problem.weights[:, members], (B, len(members))).copy()
        own = Rows(problem.Y.take(members, axis=2), weights)
        stack = own.stack(problem.shape_alpha)
        fit = fit_frames(stack, shape, problem.law, tol=tol, max_iter=max_iter)
        if isinstance(link, GammaLink):  # keep the cells' γ on one side
            values = link.shape_of(fit.frame, link.shape_of(marginal).T)
        else:
            values = link.shape_of(fit.frame)
        share = weights.sum(axis=1)[:, None, None]
        A = A + share * fit.frame.mu[..., None] * problem.mean.Z[:, None, :, members[0]]
        G = G + share * values.T[..., None] * problem.shape.Z[:, None, :, members[0]]
        fits.append(fit)
    theta = problem.merge(A, G)
    return Maximum(
        theta,
        problem.evaluate(theta).value,
        np.max([fit.n_iter for fit in fits], axis=0),
        np.all([fit.converged for fit in fits], axis=0),
        np.any([fit.degenerate for fit in fits], axis=0),
    )
