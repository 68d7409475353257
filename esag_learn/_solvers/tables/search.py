"""The choice of a full shape's power, tails and shrinkage, along one path.

A pilot is fitted at middling settings. Each setting then moves along its grid while the
penalised likelihood rises.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._distribution.laws.choice import radial_law
from ..._support.typing import Array
from ..alpha_search import ALPHA_GRID
from ..censored.rows import Amounts
from ..folds import can_hold_out
from ..grid import PILOT_DF, PILOT_POWER, POWERS, best_on_grid, usable_dfs
from ..marginal.stack import Sample, Stack
from ..marginal.starts import mean_direction, start_about
from ..regression.bfgs import is_diverging
from ..regression.constant_shape import ConstantShapeProblem
from ..regression.links import Link
from ..regression.model import Specification
from ..regression.problem import Problem
from ..regression.solver import Regression
from ..regression.starts import from_constant_shape
from ..regression.tuning import regression_least_df
from ..tangent_folds import best_of, held_out_scores

# Neighbours on the grids differ by far more than this much a row.
_TOL, _MOST_STEPS = 1e-4, 200


class Settings(NamedTuple):
    """None is yet to be chosen. Directions have the power 1."""

    power: Any
    df: Any
    shape_alpha: Any


class Candidate(NamedTuple):
    settings: Settings
    regression: Regression
    problem: Problem
    theta: Array

    @property
    def start(self) -> tuple[Array, Link]:
        """The raw coefficients and their link, from which another fit can climb."""
        return self.regression.coefficients(self.problem, self.theta)[
            0
        ], self.regression.link


class TableSearch(NamedTuple):
    model: Specification
    W: Array
    weights: Array
    leverage_weights: Array
    table: Amounts | Array  # with no hidden cell, or else (d, n) directions
    n_distinct: int  # of the rows
    groups: Array | None = None  # are held out whole

    def directions(self, power: float) -> Array:
        table = self.table
        return table.on_sphere(power).Y if isinstance(table, Amounts) else table[None]

    def candidate(
        self, near: Candidate | None, settings: Settings
    ) -> tuple[float, Candidate]:
        """Return a fit with its merit. Its shape is constant, and a lasso a ridge."""
        model = self.model._replace(
            shape_alpha=settings.shape_alpha, shape_columns=np.arange(0), l1_ratio=0.0
        )
        Y = self.directions(settings.power)
        stack = Stack.of(Y, self.weights[None], settings.shape_alpha)
        centre = start_about(
            mean_direction(stack), stack, model.marginal_shape(Y.shape[1])
        )
        regression = Regression(
            model, self.W, centre, self.weights, self.leverage_weights
        )
        problem, start = regression.problem(Y, radial_law(settings.df)), None
        if near and near.settings.power == settings.power:
            start = regression.carry_over(problem, *near.start)
        if start is None:
            theta = from_constant_shape(problem, centre, None)
        else:
            theta = regression.theta_of(problem, start)
        best = regression.maximise_from(problem, theta, _TOL, _MOST_STEPS)
        merit = float(best.objective[0])
        if isinstance(self.table, Amounts):
            merit += float(problem.weights[0] @ self.table.log_jacobian(settings.power))
        is_sound = np.isfinite(merit) and not is_diverging(problem, best.theta)[0]
        return merit if is_sound else -np.inf, Candidate(
            settings, regression, problem, best.theta
        )

    def _moved(self, near: Candidate, name: str, value: Any) -> tuple[float, Candidate]:
        return self.candidate(near, near.settings._replace(**{name: value}))

    def run(
        self, given: Settings, d: int, n_jobs: int | None, advance: Callable[[int], Any]
    ) -> Candidate:
        n = self.n_distinct
        rank = min(1 + len(self.model.mu_columns), n - 1)
        dfs = usable_dfs(regression_least_df(self.model, n, d, rank), n, d)
        pilot = Settings(
            given.power or PILOT_POWER,
            given.df or next(df for df in dfs if df >= PILOT_DF),
            min(d / n, 1.0) if given.shape_alpha is None else given.shape_alpha,
        )
        best = self.candidate(None, pilot)[1]
        advance(1)
        for name, grid in ("power", POWERS), ("df", dfs):
            if given.shape_alpha is None:
                settings = best.settings._replace(
                    shape_alpha=best_shape_alpha(best, self.groups)
                )
                best = best._replace(settings=settings)
            if getattr(given, name) is None:
                start = getattr(best.settings, name)
                best = best_on_grid(
                    grid, start, partial(self._moved, best, name), n_jobs
                )
            advance(1)
        return best


def best_shape_alpha(candidate: Candidate, groups: Array | None) -> float:
    problem, theta = candidate.problem, candidate.theta
    assert isinstance(problem, ConstantShapeProblem)
    tangent = problem.link.basis.locate(
        problem.predictors(theta)[0], problem.directions()
    )
    residuals = (tangent.z * np.hypot(1, tangent.rho))[:, 0].T
    distances = ((residuals @ problem.factors(theta).whitener[0].T) ** 2).sum(axis=1)
    sample, Z = Sample(problem.Y[0], problem.weights[0]), problem.mean.Z[0].T
    if groups is not None and not can_hold_out(Z, groups):
        groups = None
    rest = distances, problem.law.df, ALPHA_GRID, groups
    return best_of(held_out_scores(sample, Z, residuals, *rest))
