"""What the table models share: settings, record, summary and the sphere's fit."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._base import RecordedEstimator, RegressionScore, attribute, fitted_of, with_fit
from .._defaults import penalty_in_tangent_space
from .._input import arguments
from .._input.arguments import as_generator, check_n_jobs, check_non_negative
from .._input.cells import check_same_length, shape_of
from .._input.containers import as_table, labelled
from .._input.misread_files import explain_misread_files
from .._input.sheet import as_sheet, groups_column, named_groups, sheet_names
from .._models.checks import checked_fit
from .._models.factor import Factor
from .._models.refusals import MAX_PARAMETERS, check_size
from .._models.regression import Regression
from .._regressor import ESAGRegressor
from .._select import PILOT_DF, PILOT_POWER, POWERS, first_df, select_one, usable_dfs
from .._solvers.amounts import Amounts
from .._solvers.marginal import mean_direction, start_about
from .._solvers.regression.likelihood import Specification, make_design
from .._solvers.rows import Rows, Wording
from .._utils.arrays import Array, Seed, Table, label_distinct
from .._utils.messages import doubt_input
from .._utils.parallel import one_thread, progress_bar
from .._utils.reports import Report
from .checks import check_rows_suffice, warn_if_aliased
from .contrasts import Clusters, LeastSquares
from .formula import Formula, FormulaDesign, learn_formula


class Options(NamedTuple):
    """A table model's settings, as the user gave them."""

    formula: str | None = None
    shape_formula: str | None = None
    convention: str | None = None
    degrees: bool = True
    period: float | None = None
    detection_limits: Any = None
    power: Any = 1.0
    df: Any = "auto"
    alpha: Any = 0.0
    l1_ratio: Any = 0.0
    shape_alpha: Any = "auto"
    rank: Any = None
    groups: Any = None
    n_jobs: int | None = None
    random_state: Seed = 0
    verbose: bool | str = "auto"
    n_components: Any = 1
    concentration_formula: str | None = None

    def fingerprint(self, W: Array, given: Any, weights: Array) -> str:
        """Return a hash of the rows, and of the settings that bear on the answer."""
        digest = hashlib.sha256(repr(self._replace(n_jobs=None, verbose="")).encode())
        # Angles may round anew when they are read again.
        rows = given[:2] if isinstance(given, Amounts) else [given.astype(np.float32)]
        for array in W, *rows, weights:
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return digest.hexdigest()


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRecord:
    """The record of a table model: a formula, a response, and a fit on the sphere."""

    formula: Formula
    response: Any  # `Angles` or a `CensoredComposition`
    sphere: Any  # a `Model`
    fingerprint: str = ""  # of the settings and rows, so that a study need not refit
    group_ratio: float = 0.0  # the variance between groups, over that within them

    shape_alpha: float | None = None  # under a low rank, a full shape's first penalty

    def design(self, X: Table, model: str = "the model") -> FormulaDesign:
        with explain_misread_files(X=(X := as_table(X, "X"))):
            return FormulaDesign(X, self.formula, model)


def shape_penalty_of(record: TableRecord) -> float:
    return record.shape_alpha or record.sphere.specification.shape_alpha


class TableModel(RecordedEstimator):
    _SEARCHED: tuple[str, ...]  # the settings that may be "auto"
    df_ = attribute(lambda x: float(x.sphere.dfs[0]))
    # Those that lack one of these settings have this value for it.
    formula: str | None = None
    shape_formula: str | None = None
    groups: Any = None
    n_jobs: int | None = None
    verbose: bool | str = "auto"

    def _options(self) -> Options:
        """Read the settings by name, since a subclass's `get_params` may lack some."""
        names = [name for name in Options._fields if name in vars(self)]
        return Options(**{name: getattr(self, name) for name in names})

    def _log_densities(self, W: Array | None, table: Table, name: str) -> Array:
        record = fitted_of(self)
        given = record.response.read(table, name, self)
        n = shape_of(table)[0]
        check_same_length(n if W is None else len(W), n)
        W = np.empty((n, 0)) if W is None else W
        return record.response.log_densities(record.sphere, W, given)

    def _shown_settings(self) -> tuple[str, ...]:
        return self._SEARCHED

    def _summary(self) -> Report:
        values = {name: getattr(self, f"{name}_") for name in self._shown_settings()}
        given = {k for k, x in values.items() if x == getattr(self, k)}
        how = {k: " given" if k in given else "chosen" for k in values}
        rows = {name: f"{x:g}  {how[name]}" for name, x in values.items()}
        terms = ", ".join(self._fitted.formula.term_names)
        return Report("Fitted with", rows, [f"Terms: {terms}"] if terms else [])

    def __str__(self) -> str:
        is_fitted = hasattr(self, "_fitted")
        return repr(self) + (f"\n{self._summary().text()}" if is_fitted else "")

    def _repr_html_inner(self) -> str:
        return super()._repr_html_inner() + self._chosen_html()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = {**super()._repr_mimebundle_(**options), "text/plain": str(self)}
        if "text/html" in bundle:
            bundle["text/html"] += self._chosen_html()
        return bundle

    def _chosen_html(self) -> str:
        return self._summary().html() if hasattr(self, "_fitted") else ""


def options_of(model: TableModel) -> Options:
    return model._options()


class TableRegressor(RegressionScore, TableModel):
    _TARGET_TAGS: ClassVar = {"multi_output": True}
    terms_ = attribute(lambda x: x.formula.term_names)

    shape_alpha_ = attribute(shape_penalty_of)

    @property
    def regressor_(self) -> ESAGRegressor:
        sphere, names = fitted_of(self).sphere, self._fitted.formula.covariates
        sphere = sphere.nearest if isinstance(sphere, Factor) else sphere
        model = sphere.specification
        regressor = ESAGRegressor(
            mu_features=model.mu_columns.tolist(),
            gamma_features=model.shape_columns.tolist(),
            concentration_features=[*map(int, model.rho_columns)],
            alpha=model.alpha,
            l1_ratio=model.l1_ratio,
            shape_alpha=model.shape_alpha,
            df=self.df_,
            shrinkage=None,
        )
        plain = replace(sphere, penalises_leverage=False, imputer=None)
        return with_fit(regressor, plain, labelled(np.empty((1, len(names))), names))

    def _covariates(self, X: Table) -> tuple[Array, Array]:
        """Return them, and the mask of the rows for which the fit has no answer."""
        design = fitted_of(self).design(X, type(self).__name__)
        return design.W, design.formula.warn_if_undetermined(design.W)

    def _predict(self, X: Table) -> Array:
        (W, is_unknown), record = self._covariates(X), self._fitted
        predicted = record.response.predict(record.sphere, W)
        return np.where(is_unknown[:, None], np.nan, predicted)

    def _points(self, X: Table, random_state: Seed) -> Array:
        """Draw directions. If X has the groups, their rows share some noise."""
        W, sheet, rng = self._covariates(X)[0], as_sheet(X), as_generator(random_state)
        rows, ratio = Rows.to_draw(len(W), W=W), self._fitted.group_ratio
        if ratio and (
            arguments.is_integer(self.groups) or self.groups in sheet_names(sheet)
        ):
            rows.groups = named_groups(self.groups, sheet)
            rows.correlation = ratio / (1 + ratio)
        return self._fitted.sphere.draws(rows, [rng])[0].T


def sphere_of(model: ESAGRegressor) -> Regression:
    """Take the fit out of the regressor that a table model held in format 3."""
    return replace(fitted_of(model), penalises_leverage=True)


# A table model's regression on the sphere, and the choice of its settings.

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
    shape_alpha = arguments.penalty_or_auto("shape_alpha", options.shape_alpha)
    power = arguments.power_or_auto(options.power)
    return Settings(power, arguments.df_or_auto(options.df), shape_alpha)


def learn_design(
    options: Options, X: Table, weights: Array, most: int
) -> FormulaDesign:
    """Code X by the formula, and refuse more than `most` covariates."""
    sheet = as_sheet(X)
    check_same_length(len(sheet), len(weights))
    is_penalised = bool(check_non_negative("alpha", options.alpha))
    own = options.concentration_formula
    own = None if arguments.is_auto(own) else own
    texts = options.formula, {"shape": options.shape_formula, "concentration": own}
    groups = None if options.groups is None else groups_column(options.groups, sheet)
    if groups is not None:
        named_groups(groups, sheet)  # for its refusals
    grouping = groups, options.convention is None
    formula = learn_formula(X, *texts, most, is_penalised, weights > 0, *grouping)
    return FormulaDesign(sheet, formula)


def most_for_full_shape(d: int) -> int:
    return MAX_PARAMETERS // d - 1


@contextmanager
def fitting(options: Options) -> Iterator[Callable[[int], Any]]:
    """Hold BLAS to one thread, and yield what advances the bar."""
    check_n_jobs(options.n_jobs)
    verbose = arguments.check_verbose(options.verbose)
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
    best = score(pilot, None)[1]
    for name, grid in ("power", POWERS), ("df", dfs):
        advance(1)
        settings, fit, placed = best
        if given.shape_alpha is None:
            penalty = penalty_in_tangent_space(fit, placed)
            settings = settings._replace(shape_alpha=penalty)
        best = settings, fit, placed
        if getattr(given, name) is None:
            moved = partial(_moved, score, best, name)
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


def _moved(score: Any, pilot: Any, name: str, value: float, _: Any) -> Any:
    """Change one setting. Each starts from the pilot, so that all are equally rough."""
    return score(pilot[0]._replace(**{name: value}), pilot)


def _candidate(
    rough: Regression, rows: Rows, table: Any, settings: Settings, near: Any
) -> tuple[float, tuple[Settings, Regression, Rows]]:
    """Fit roughly, and score that on the simplex."""
    is_parts = isinstance(table, Amounts)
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
    in_shape, in_rho = map(design.formula.covariates_of, ("shape", "concentration"))
    if d == 2 and len(in_shape):
        doubt_input(
            "shape_formula does nothing for one angle or two parts, since a circle has "
            "no shape. Put its terms in formula, where they also change the spread."
        )
    link, in_shape = ("log", in_shape) if d > 2 else ("isotropic", np.arange(0))
    alpha = check_non_negative("alpha", options.alpha)
    l1_ratio = arguments.check_share("l1_ratio", options.l1_ratio)
    columns = np.arange(design.formula.n_mean), in_shape
    return Specification(link, *columns, True, alpha, l1_ratio, rho_columns=in_rho)
