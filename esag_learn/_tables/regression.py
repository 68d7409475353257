"""A table model's regression on the sphere, and the choice of its settings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks.fits import checked_fit
from .._checks.tables import check_rows_suffice, warn_if_aliased
from .._design.clusters import Clusters
from .._design.contrasts import LeastSquares
from .._design.formula import FormulaDesign, learn_formula
from .._models.refusals import MAX_PARAMETERS, check_size
from .._models.regression import Regression
from .._rows import Rows, Wording
from .._select import PILOT_DF, PILOT_POWER, POWERS, first_df, select_one, usable_dfs
from .._solvers.censored.amounts import Amounts
from .._solvers.marginal.starts import mean_direction, start_about
from .._solvers.regression.design import Specification, make_design
from .._tuning import penalty_in_tangent_space
from .._utils.arrays import Array, Table, label_distinct
from .._utils.messages import warn
from .._utils.parallel import one_thread, progress_bar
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
from .._validation.sheet import as_sheet, groups_column, named_groups
from .._validation.tables import check_same_length
from ..exceptions import InputWarning
from .base import Options

# Neighbours on the grids differ by far more than this much a row.
_TOL, _MOST_STEPS = 1e-4, 200
# The imputations' own noise is far above this much a row.
_STACKED_TOL = 1e-6


class Settings(NamedTuple):
    """A setting that is None is yet to be chosen. Directions have the power 1."""

    power: Any
    df: Any
    shape_alpha: Any


def given_settings(options: Options) -> Settings:
    shape_alpha = penalty_or_auto("shape_alpha", options.shape_alpha)
    return Settings(power_or_auto(options.power), df_or_auto(options.df), shape_alpha)


def learn_design(
    options: Options, X: Table, weights: Array, most: int
) -> FormulaDesign:
    """Code X by the formula, and refuse more than `most` covariates."""
    sheet = as_sheet(X)
    check_same_length(len(sheet), len(weights))
    is_penalised = bool(check_non_negative("alpha", options.alpha))
    texts = options.formula, options.shape_formula
    groups = None if options.groups is None else groups_column(options.groups, sheet)
    if groups is not None:
        named_groups(groups, sheet)  # for its refusals
    grouping = groups, options.convention is None
    formula = learn_formula(X, texts, most, is_penalised, weights > 0, *grouping)
    return FormulaDesign(sheet, formula)


def most_for_full_shape(d: int) -> int:
    return MAX_PARAMETERS // d - 1


@contextmanager
def fitting(options: Options) -> Iterator[Callable[[int], Any]]:
    """Hold BLAS to one thread, and yield what advances the bar."""
    check_n_jobs(options.n_jobs)
    verbose = check_verbose(options.verbose)
    with one_thread(), progress_bar(4, "Fit", verbose) as advance:
        yield advance


def table_rows(
    options: Options, design: FormulaDesign, Y: Array, weights: Array, wording: Wording
) -> tuple[Rows, Specification]:
    """Return the rows that have weight, checked against the design, and their model.

    Y holds the (d, n) directions or shares of those rows.
    """
    model, numbers = _specify(options, design, len(Y)), np.flatnonzero(weights)
    rows = Rows(Y, weights[numbers], design.W[numbers])
    outline = make_design(rows.W, model.mu_columns, rows.shares, True)
    rows.repeats = label_distinct(np.vstack([Y, outline.Z[0]]), tolerance=1e-12)
    n_distinct = rows.repeats.max() + 1
    check_rows_suffice(rows.n, rows.n_distinct, n_distinct, outline.rank, model.alpha)
    warn_if_aliased(outline, design.names[: len(model.mu_columns)])
    remedies = ("leave the shrinkage on 'auto'",)
    wording = wording._replace(covariates=design.names, numbers=numbers)
    rows.wording = wording._replace(remedies=remedies)
    if options.groups is not None:
        groups = named_groups(options.groups, design.sheet)[numbers]
        rows.groups = np.unique(groups, return_inverse=True)[1]
    return rows, model


def group_ratio(rows: Rows, model: Specification, points: Array) -> float:
    """Estimate the groups' variance ratio from the residuals of (n, d) points."""
    if rows.groups is None:
        return 0.0
    errors = LeastSquares(rows.W, model.mu_columns).residuals(points)
    return Clusters(rows.groups).fitted_to(errors).ratio


def fit_full_shape(
    options: Options,
    model: Specification,
    rows: Rows,
    tables: Any,
    given: Settings,
    advance: Callable[[int], Any],
) -> tuple[Regression, float]:
    """Fit an uncensored table, or several (d, n) imputations together; and the power.

    A pilot is fitted at middling settings. The shape's penalty, the power and the tails
    are then chosen in turn.
    """
    check_size(model, rows.d)
    n = rows.repeats.max() + 1
    constant = model._replace(shape_columns=np.arange(0), l1_ratio=0.0)
    constant = constant._replace(max_iter=_MOST_STEPS)
    rough = Regression(specification=constant, penalises_leverage=True)
    distinct = rows.take(np.unique(rows.repeats, return_index=True)[1])
    dfs = usable_dfs(rough.least_df(distinct), n, rows.d)
    given = given._replace(shape_alpha=0.0) if rows.d == 2 else given
    penalty = min(rows.d / n, 1.0) if given.shape_alpha is None else given.shape_alpha
    df = given.df or first_df(dfs[0], PILOT_DF)
    pilot = Settings(given.power or PILOT_POWER, df, penalty)
    score = partial(_candidate, rough, rows, tables[0])
    best = score(pilot, "df", pilot.df, None)[1]
    for name, grid in ("power", POWERS), ("df", dfs):
        advance(1)
        settings, fit, placed = best
        if given.shape_alpha is None:
            penalty = penalty_in_tangent_space(fit, placed)
            settings = settings._replace(shape_alpha=penalty)
        best = settings, fit, placed
        if getattr(given, name) is None:
            moved = partial(_moved, partial(score, settings, name), best)
            now = getattr(settings, name)
            best = select_one(grid, now, moved, n_jobs=options.n_jobs)
    advance(1)

    settings, start, placed = best
    model = model._replace(shape_alpha=settings.shape_alpha)
    loose = model._replace(tol=_STACKED_TOL) if len(tables) > 1 else model
    whole = Regression(specification=loose, df=settings.df, penalises_leverage=True)
    streams = [as_generator(options.random_state)]
    fitted = checked_fit(whole, placed.tiled([placed.Y, *tables[1:]]), streams, start)
    return fitted.restricted(model), settings.power


def _moved(score: Callable[..., Any], pilot: Any, value: float, _: Any) -> Any:
    """Each candidate starts from the pilot, so that all are equally rough."""
    return score(value, pilot)


def _candidate(
    rough: Regression,
    rows: Rows,
    table: Any,
    settings: Settings,
    name: str,
    value: float,
    near: Any,
) -> tuple[float, tuple[Settings, Regression, Rows]]:
    """Fit roughly with one setting changed, and score it on the simplex."""
    settings, is_parts = settings._replace(**{name: value}), isinstance(table, Amounts)
    rows = replace(rows, Y=table.on_sphere(settings.power).Y[0] if is_parts else table)
    stack = rows.stack(settings.shape_alpha)
    shape = rough.specification.marginal_shape(rows.d)
    centre = start_about(mean_direction(stack), stack, shape)
    model = rough.penalised(settings.shape_alpha)
    model = replace(model, df=settings.df, marginal=centre)
    start = near[1] if near and near[0].power == settings.power else None
    fit = model.fit(rows, (), start, _TOL)
    jacobian = rows.shares @ table.log_jacobian(settings.power) if is_parts else 0
    merit = fit.objective[0] + jacobian
    is_sound = np.isfinite(merit) and not fit.degenerate[0]
    return merit if is_sound else -np.inf, (settings, fit, rows)


def _specify(options: Options, design: FormulaDesign, d: int) -> Specification:
    columns = np.split(np.arange(len(design.names)), [design.formula.n_mean])
    if d == 2 and len(columns[1]):
        warn(
            "shape_formula does nothing for one angle or two parts, since a circle has "
            "no shape. Put its terms in formula, where they also change the spread.",
            InputWarning,
        )
    link, in_shape = ("log", columns[1]) if d > 2 else ("isotropic", np.arange(0))
    alpha = check_non_negative("alpha", options.alpha)
    l1_ratio = check_share("l1_ratio", options.l1_ratio)
    return Specification(link, columns[0], in_shape, True, alpha, l1_ratio)
