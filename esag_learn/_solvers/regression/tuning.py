"""A regression's df and shrinkage, chosen from the data."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._distribution.laws.base import RadialLaw
from ..._support.stacked import join
from ..._support.typing import Array, Streams
from ..alpha_search import CHEAP_D, FOLD_TOL, PILOT_ALPHA
from ..df_search import choose_df, least_df
from ..folds import make_folds
from ..marginal.solver import MAX_ITER, fit_frames
from ..marginal.stack import Sample, as_shares
from .bfgs import maximise, maximise_each_start
from .model import Specification
from .problem import Problem
from .solver import Regression, RegressionMaxima
from .starts import from_constant_shape


def regression_least_df(model: Specification, n: int, d: int, rank: int) -> float:
    # Without a penalty, μ can pass exactly through as many rows as it has columns.
    return least_df(n, 1 if model.alpha else rank, d)


def best_df(
    regression: Regression, problem: Problem, streams: Streams
) -> tuple[RegressionMaxima, Array]:
    """Return each data set's rough fit, and its df."""

    def fit(
        law: RadialLaw, index: Array, near: RegressionMaxima | None
    ) -> RegressionMaxima:
        start = None if near is None else near.coefficients
        part = replace(problem[index], law=law)
        return regression.solve(
            part, [streams[b] for b in index], start=start, rough=True
        )

    sizes = problem.n, problem.link.d, problem.mean.rank
    return choose_df(fit, problem.n_sets, regression_least_df(regression.model, *sizes))


class HeldOutRegression:
    """The cross-validated log-likelihood with a constant shape, by shape_alpha.

    A lasso would slow every fold down, and a ridge of the same size stands in for it.
    """

    def __init__(
        self,
        model: Specification,
        W: Array,
        sample: Sample,
        law: RadialLaw,
        n_jobs: int | None = None,
    ) -> None:
        self._n_jobs = n_jobs
        Y, shape = sample.Y, model.marginal_shape(len(sample.Y))
        self._folds = make_folds(Y, sample.weights)
        self._marginal = fit_frames(sample.stack(PILOT_ALPHA), shape, law).frame
        model = model._replace(shape_columns=np.arange(0), l1_ratio=0.0)
        weights = np.ones(len(W)) if sample.weights is None else sample.weights
        whole = Regression(model, W, self._marginal, weights).problem(Y[None], law)
        self._whole = whole
        self._problem = replace(whole, weights=as_shares(self._folds.train))
        self._last: Array | None = None

    def __call__(self, alpha: float) -> float:
        """Return the weighted sum. Each call starts from the fits of the one before."""
        folds, start = self._folds, self._last
        problem = replace(self._problem, shape_alpha=alpha * folds.penalty_factor)
        if start is None and problem.link.d <= CHEAP_D:
            start = from_constant_shape(problem, self._marginal, FOLD_TOL)
        elif start is None:
            # Each fold lies near the fit to all the rows, which costs a fifth as much.
            whole = replace(self._whole, shape_alpha=np.array([alpha]))
            cold = from_constant_shape(whole, self._marginal, FOLD_TOL)
            start = maximise(whole, cold, FOLD_TOL, MAX_ITER).theta.repeat(
                len(folds.train), axis=0
            )
        maximise_from = partial(maximise, tol=FOLD_TOL, max_iter=MAX_ITER)
        stack = problem, start, np.full(len(start), -np.inf)
        fit = join(
            [*maximise_each_start(maximise_from, *stack, len(start), self._n_jobs)]
        )
        if fit.degenerate.any():
            return -np.inf
        self._last = fit.theta
        rows = problem.link.whiten(*problem.predictors(fit.theta), problem.directions())
        return float((rows.density(problem.law).log() * folds.test).sum())
