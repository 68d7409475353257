"""Maximum likelihood with covariates: sets the problem up, and picks its solver."""

from dataclasses import dataclass

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.laws.base import RadialLaw
from ..._distribution.laws.gaussian import GAUSSIAN
from ..._support.stacked import Stacked, join
from ..._support.typing import Array, Streams
from ..df_search import SEARCH_TOL
from ..marginal.stack import as_shares
from .bfgs import Maximum, maximise
from .cells import find_cells, fit_cells
from .constant_shape import ConstantShapeProblem
from .design import predictors
from .lasso import group_lengths, maximise_with_lasso
from .links import Link, LogLink, convert_shape, make_link
from .model import Specification
from .problem import Problem
from .search import Search, reference_axes, spikes
from .starts import from_marginal, with_constant_shape

# An earlier fit this far behind, in log-likelihood per row, was to other data.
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


class Regression:
    """A model on fixed covariates, which can be fitted to any directions.

    `marginal` is the (1,) fit without covariates. It gives a start, and the log link's
    reference axes. `weights` are the n positive ones of the observed rows.
    """

    def __init__(
        self,
        model: Specification,
        W: Array,
        marginal: EigenFrame,
        weights: Array,
        leverage_weights: Array | None = None,
    ) -> None:
        self.model, self.W, self.marginal, self.leverage_weights = (
            model,
            W,
            marginal,
            leverage_weights,
        )
        self.link = make_link(model.link, reference_axes(marginal))
        self.weights = as_shares(weights)[None]
        self.designs = model.designs(W, self.weights[0])
        outline = self._general(np.empty((1, marginal.d, len(W))), GAUSSIAN)
        self.n_parameters = outline.size
        self._cells = None if model.lasso else find_cells(outline)

    def _general(self, Y: Array, law: RadialLaw) -> Problem:
        model = self.model
        ridge = model.alpha * (1 - model.l1_ratio)
        shape_alpha = np.array([model.shape_alpha])
        return Problem(
            self.link,
            law,
            Y,
            self.weights,
            *self.designs,
            ridge,
            shape_alpha,
            self.leverage_weights,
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
        rough: bool = False,
        n_jobs: int | None = None,
        verbose: bool | str = False,
    ) -> RegressionMaxima:
        """Return the best fits. From raw `start` coefficients, climb there alone.

        A `rough` fit, from one start, serves to compare settings.
        """
        model = self.model
        tol = max(model.tol, SEARCH_TOL) if rough else model.tol
        theta = None if start is None else self.theta_of(problem, start)
        objectives = None
        if self._cells is not None:
            best = fit_cells(problem, self._cells, self.marginal, tol, model.max_iter)
        elif model.lasso or theta is not None:
            theta = from_marginal(problem, self.marginal) if theta is None else theta
            best = self.maximise_from(problem, theta, tol, model.max_iter)
        else:
            n_init = 1 if rough else model.n_init
            search = Search(
                self.marginal,
                n_init,
                tol,
                model.max_iter,
                model.most_starts,
                n_jobs,
                verbose,
            )
            best, objectives = search.run(problem, streams)
        with np.errstate(all="ignore"):  # a fit may have run away
            penalty = problem.penalty(best.theta)[0]
            penalty += model.lasso * group_lengths(problem, best.theta)
            coefficients = self.coefficients(problem, best.theta)
        return RegressionMaxima(
            coefficients,
            best.objective,
            best.objective + penalty,
            best.objective[:, None] if objectives is None else objectives,
            best.n_iter,
            best.converged,
            best.degenerate,
            spikes(problem, best.theta),
        )

    def maximise_from(
        self, problem: Problem, theta: Array, tol: float, max_iter: int
    ) -> Maximum:
        """Climb from (B, P) starts, by the steps that the penalty needs."""
        if not self.model.lasso:
            return maximise(problem, theta, tol, max_iter)
        settings, sets = (self.model.lasso, tol, max_iter), range(len(theta))
        return join(
            [maximise_with_lasso(problem[[b]], theta[[b]], *settings) for b in sets]
        )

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
            return problem.merge(
                A, np.zeros((B, problem.link.size, problem.shape.rank))
            )
        if not isinstance(problem, ConstantShapeProblem):
            return problem.merge(A, shape @ problem.shape.from_raw)
        central = predictors(shape, self.weights @ self.W)[..., 0].T
        return problem.merge(A, convert_shape(central, self.link, problem.link).T)

    def carry_over(
        self, problem: Problem, coefficients: Array, link: Link
    ) -> Array | None:
        """Return an earlier fit as a start, unless no covariates would do better."""
        mean, shape = np.split(coefficients, [link.d])
        if isinstance(self.link, LogLink) and isinstance(link, LogLink):
            shape = self.link.adopt(shape, link)
        start = np.vstack([mean, shape])[None]
        with np.errstate(all="ignore"):  # the covariates may be in other units
            theta = self.theta_of(problem, start)
        alternative = from_marginal(problem, self.marginal)
        old, plain = (problem.evaluate(x).value[0] for x in (theta, alternative))
        return start if old >= plain - _STALE_START else None

    def count_free(self, coefficients: Array) -> int:
        """Count the parameters, less those that a lasso has set to 0."""
        if not self.model.lasso:
            return self.n_parameters
        return int(np.count_nonzero(coefficients))
