"""A table model's regression on the sphere, and the choice of its settings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks.marginal import Wording
from .._checks.regression import report_regression
from .._checks.tables import check_rows_suffice, warn_if_aliased, warn_if_not_converged
from .._design.clusters import Clusters
from .._design.contrasts import LeastSquares
from .._design.formula import FormulaDesign
from .._design.learning import learn_formula
from .._distribution.laws import radial_law
from .._regression_data import RegressionData
from .._search import (
    ALPHA_GRID,
    PILOT_DF,
    PILOT_POWER,
    POWERS,
    STRIDES,
    can_hold_out,
    maximise_on_grid,
    usable_dfs,
)
from .._solvers.censored.amounts import Amounts
from .._solvers.low_rank.fitted_low_rank import FittedLowRank
from .._solvers.low_rank.solver import LowRank
from .._solvers.marginal.samples import Sample, Stack
from .._solvers.marginal.solver import TOL
from .._solvers.marginal.starts import mean_direction, start_about
from .._solvers.marginal.tuning import best_of, held_out_scores
from .._solvers.regression.design import ModelMatrix, Specification, make_design
from .._solvers.regression.fitted_regression import FittedRegression
from .._solvers.regression.likelihood import (
    ConstantShapeProblem,
    Problem,
    leverage_penalty_weights,
)
from .._solvers.regression.limits import MAX_PARAMETERS, check_size
from .._solvers.regression.links import Link
from .._solvers.regression.quasi_newton import is_diverging
from .._solvers.regression.solver import Regression, regression_least_df
from .._solvers.regression.starts import from_constant_shape
from .._utils.arrays import as_shares, label_distinct
from .._utils.messages import warn
from .._utils.parallel import one_thread, progress_bar
from .._utils.typing import Array, Table
from .._validation.arguments import (
    as_generator,
    check_n_jobs,
    check_non_negative,
    check_share,
    check_verbose,
    df_or_auto,
    penalty_or_auto,
    power_or_auto,
)
from .._validation.sheet import Sheet, groups_column, named_groups
from .._validation.tables import check_same_length, is_uneven
from ..exceptions import InputWarning
from .base import Options

# Neighbours on the grids differ by far more than this much a row.
_TOL, _MOST_STEPS = 1e-4, 200


class Settings(NamedTuple):
    """A setting that is None is yet to be chosen. Directions have the power 1."""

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
        """The raw coefficients and their link, from which another fit can start."""
        return self.regression.coefficients(self.problem, self.theta)[
            0
        ], self.regression.link


class TableSearch(NamedTuple):
    """A coordinate search for a full shape's power, tails and shrinkage.

    A pilot is fitted at middling settings. Each setting then moves along its grid while
    the penalised likelihood rises.
    """

    model: Specification
    W: Array
    weights: Array
    leverage_weights: Array
    table: Amounts | Array  # with no censored cell, or else (d, n) directions
    n_distinct: int  # of the rows
    groups: Array | None = None  # are held out whole

    def directions(self, power: float) -> Array:
        table = self.table
        return table.on_sphere(power).Y if isinstance(table, Amounts) else table[None]

    def candidate(
        self, near: Candidate | None, settings: Settings
    ) -> tuple[float, Candidate]:
        """Fit these settings with a constant shape, and a ridge in place of a lasso.

        Return the penalised likelihood, on the simplex for compositions, and the fit.
        """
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
                best = maximise_on_grid(
                    grid, start, partial(self._moved, best, name), STRIDES, n_jobs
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


# The imputations' own noise is far above this much a row.
_STACKED_TOL, _MAX_ITER = 1e-6, 2000
_REMEDIES = ("leave the shrinkage on 'auto'",)


def learn_design(
    options: Options, X: Table, weights: Array, most: int
) -> FormulaDesign:
    """Code X by the formula, and refuse more than `most` covariates."""
    sheet = Sheet(X)
    check_same_length(len(sheet), len(weights))
    is_penalised = bool(check_non_negative("alpha", options.alpha))
    texts = options.formula, options.shape_formula
    groups = None if options.groups is None else groups_column(options.groups, sheet)
    if groups is not None:
        named_groups(groups, sheet)  # for its refusals
    grouping = groups, options.convention is None
    formula = learn_formula(sheet, *texts, most, is_penalised, weights > 0, *grouping)
    return FormulaDesign(sheet, formula)


def most_for_full_shape(d: int) -> int:
    return MAX_PARAMETERS // d - 1


@contextmanager
def fitting(options: Options) -> Iterator[Callable[[int], Any]]:
    """Hold BLAS to one thread, and yield what advances the bar."""
    check_n_jobs(options.n_jobs)
    with (
        one_thread(),
        progress_bar(4, "Fit", check_verbose(options.verbose)) as advance,
    ):
        yield advance


class TableRegression(NamedTuple):
    """The rows that have weight, checked against the design."""

    design: FormulaDesign
    model: Specification
    rows: Array  # their numbers in the caller's table
    W: Array
    weights: Array
    outline: ModelMatrix
    labels: Array  # repeats have the same
    wording: Wording
    is_weighted: bool

    @classmethod
    def of(
        cls,
        options: Options,
        design: FormulaDesign,
        Y: Array,
        weights: Array,
        wording: Wording,
    ) -> "TableRegression":
        """Y holds the (d, n) directions or shares of the rows that have weight."""
        model, rows = _specify(options, design, len(Y)), np.flatnonzero(weights)
        outline = make_design(
            design.W[rows], model.mu_columns, as_shares(weights[rows]), True
        )
        labels = label_distinct(np.vstack([Y, outline.Z[0]]), tolerance=1e-12)
        directions = len(set(label_distinct(Y)))
        check_rows_suffice(
            len(rows), directions, labels.max() + 1, outline.rank, model.alpha
        )
        warn_if_aliased(outline, design.names[: len(model.mu_columns)])
        own = design.W[rows], weights[rows], outline, labels
        return cls(
            design,
            model,
            rows,
            *own,
            wording._replace(remedies=_REMEDIES),
            is_uneven(weights),
        )

    @property
    def n_distinct(self) -> int:
        return int(self.labels.max()) + 1

    def group_ratio(self, options: Options, points: Array) -> float:
        """Estimate the groups' variance ratio from the residuals of (n, d) points."""
        if options.groups is None:
            return 0.0
        groups = named_groups(options.groups, self.design.sheet)[self.rows]
        clusters = Clusters(np.unique(groups, return_inverse=True)[1], True)
        errors = LeastSquares(self.W, self.model.mu_columns).residuals(points)
        return clusters.fitted_to(errors).ratio

    def fit_low_rank(
        self,
        amounts: Amounts,
        given: Settings,
        rank: int,
        advance: Callable[[int], Any],
    ) -> FittedLowRank:
        specification = LowRank.of(self.design.formula.terms, self.model, rank)
        # The priors count rows, so the weights' own scale must not matter.
        counts = self.n_distinct * as_shares(self.weights)
        fitted = FittedLowRank.of(
            specification, self.W, amounts, counts, *given[:2], advance
        )
        warn_if_not_converged(fitted)
        to_given_weights = self.weights.sum() / self.n_distinct
        return replace(
            fitted,
            names=self.wording.columns,
            is_weighted=self.is_weighted,
            log_likelihood=fitted.log_likelihood * to_given_weights,
            esag_log_likelihood=fitted.esag_log_likelihood * to_given_weights,
        )

    def fit_full_shape(
        self,
        options: Options,
        tables: list[Any],
        given: Settings,
        advance: Callable[[int], Any],
    ) -> tuple[FittedRegression, float]:
        """Fit an uncensored table, or several (d, n) imputations of one together.

        Also return the power.
        """
        d, count = len(self.wording.columns or ()), len(tables)
        check_size(self.model, d)
        leverage_weights = leverage_penalty_weights(
            self.outline, as_shares(self.weights), d, self.labels
        )
        groups = None
        if options.groups is not None:
            groups = named_groups(options.groups, self.design.sheet)[self.rows]
        search = TableSearch(
            self.model,
            self.W,
            self.weights,
            leverage_weights,
            tables[0],
            self.n_distinct,
            groups,
        )
        given = given._replace(shape_alpha=0.0) if d == 2 else given
        best = search.run(given, d, options.n_jobs, advance)
        model = self.model._replace(shape_alpha=best.settings.shape_alpha)
        data = RegressionData(
            np.tile(self.W, (count, 1)),
            Sample(
                np.hstack([best.problem.Y[0], *tables[1:]]),
                np.tile(self.weights, count) / count,
            ),
            np.tile(self.rows, count),
            self.design.names,
            self.wording,
            np.tile(leverage_weights, count),
        )
        loose = model._replace(tol=_STACKED_TOL) if count > 1 else model
        regression, problem = data.set_up(loose, best.settings.df)
        streams = [as_generator(options.random_state)]
        start = regression.carry_over(problem, *best.start)
        fit = regression.solve(problem, streams, start=start)[0]
        report_regression(fit, regression, problem, data)
        fitted = FittedRegression.of(
            fit, regression, best.settings.df, data.sample.total_weight
        )
        names, is_weighted = self.wording.columns, self.is_weighted
        return replace(
            fitted, model=model, names=names, is_weighted=is_weighted
        ), best.settings.power


def given_settings(options: Options) -> Settings:
    shape_alpha = penalty_or_auto("shape_alpha", options.shape_alpha)
    return Settings(power_or_auto(options.power), df_or_auto(options.df), shape_alpha)


def _specify(options: Options, design: FormulaDesign, d: int) -> Specification:
    columns = np.split(np.arange(len(design.names)), [design.formula.n_mean])
    if d == 2 and len(columns[1]):
        warn(
            "shape_formula does nothing for one angle or two parts, since a circle has "
            "no shape. Put its terms in formula, where they also change the spread.",
            InputWarning,
        )
    return Specification(
        "log" if d > 2 else "isotropic",
        columns[0],
        columns[1] if d > 2 else np.arange(0),
        True,
        check_non_negative("alpha", options.alpha),
        check_share("l1_ratio", options.l1_ratio),
        0.0,
        None,
        TOL,
        _MAX_ITER,
    )
