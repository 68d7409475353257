"""All that inference and plots know of a call's model and tables."""

import copy
import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone, is_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .. import _base as base
from .._angles import AngleEstimator, AngleRegressor
from .._base import Estimator, fitted_of
from .._calibrated import ESAGCalibratedRegressor, as_covariates
from .._classifier import ESAGClassifier
from .._composition import CompositionEstimator, CompositionRegressor
from .._cross_validated import ModelSearch
from .._distribution.frames import Frame, directional_residuals
from .._distribution.laws import RadialLaw
from .._esag import ESAG, esag_of
from .._estimator import ESAGEstimator
from .._input import containers
from .._input import sheet as sheets
from .._input.arguments import is_auto
from .._input.cells import as_matrix, check_same_length, refuse_missing, shape_of
from .._mixture import ESAGMixture
from .._models.base import Located, Model
from .._models.calibration import CalibratedLaw
from .._models.factor import Factor
from .._models.mixture import Components, Mixture
from .._models.refusals import SmallGroupError
from .._regressor import ESAGRegressor, RegressionLaw
from .._solvers.amounts import Amounts
from .._solvers.em import at_fixed_ends
from .._solvers.factor_em import generous_rank
from .._solvers.regression.likelihood import Specification
from .._solvers.rows import Rows
from .._solvers.single_parts import RecordedTable
from .._tables.checks import warn_if_absent_from_level, warn_if_depth_differs
from .._tables.contrasts import Clusters, LeastSquares, absorbs
from .._tables.design import Design, ProbedDesign, Term, Variable
from .._tables.detection_limits import Cells, Detection
from .._tables.formula import FormulaDesign
from .._tables.model import TableModel, TableRecord, options_of
from .._tables.responses import Response, as_composition
from .._utils.arrays import Array, Table, unit_columns
from .._utils.messages import attempt, warns_caller
from . import wrappers
from .wrappers import Unwrapped


class Study:
    """A fitted model, its design and response, the rows and their groups.

    Each part is worked out when it is first asked for, and once.
    """

    def __init__(
        self, inner: Unwrapped, X: Table, y: Table, groups: Table = None
    ) -> None:
        self._inner, self._X, self._y, self._groups = inner, X, y, groups
        self.estimator, self.has_covariates = inner.outer, inner.has_covariates
        record = fitted_of(inner.model)
        # A table model brings its formula and its response.
        self._table: Any = record if isinstance(record, TableRecord) else None
        self.chosen: Any = record.sphere if self._table else record  # a `Model`
        self.model: Any = _alive(self.chosen)  # replicates need no empty component
        if wrappers.is_frozen(inner.outer):
            self.model = replace(self.model, is_frozen=True, ok=np.ones(1, bool))
        self._is_calibrated = isinstance(self.chosen, CalibratedLaw)
        self.classes: Array | None = getattr(inner.model, "classes_", None)
        self.has_groups = groups is not None or groups_of(inner.model) is not None

    @property
    def settings(self) -> dict[str, Any]:
        return self._inner.model.get_params()

    @cached_property
    def _features(self) -> Table:
        return self._inner.features(self._X)

    @cached_property
    def _formula_design(self) -> FormulaDesign:
        """The (n, p) covariates, or None."""
        return self._table.design(self._features, type(self._inner.model).__name__)

    @cached_property
    def W(self) -> Array:
        """The (n, p) covariates. Without any, p is 0."""
        if not self.has_covariates:
            return np.empty((shape_of(self._features)[0], 0))
        if self._table:
            return self._formula_design.W
        return self._inner.model._judged(self._encoded(self._X))

    def _encoded(self, X: Table) -> Array:
        features = wrappers.transformed(X, self._inner.x_steps)
        if self._table:
            return self._table.design(features).W
        return self._inner.model._covariates(features)

    @cached_property
    def _given(self) -> Any:
        """The rows as the model reads them: (d, n) directions, or `Amounts`."""
        inner, y = self._inner, self._y
        if not self.has_covariates and not self._table:
            return base.read_directions(inner.model, self._features)
        if not self.has_covariates:
            return self._table.response.read(self._features, "X", inner.model)
        containers.check_row_order(X=self._X, y=base.require_response(y))
        check_same_length(len(self.W), shape_of(y)[0])
        if self._table:
            return self._table.response.read(inner.response(y), "y", inner.model)
        known = len(self.W), self.model.d, self.model.names
        Y = base.read_response(inner.response(y), *known)
        lost_names = inner.y_steps and not base.labels_of(inner.y_steps[0])
        if lost_names and containers.column_names(y):
            wrappers.warn_if_reordered(self.model, inner.y_steps, self.W, y)
        return Y

    @cached_property
    def Y(self) -> Array:
        """The (d, n) directions, with one draw of any censored cells."""
        given = self._given
        return self.reported.completions(self.model, self.W, given, 1)[0]

    @cached_property
    def rows(self) -> Rows:
        groups = self.groups if self.has_groups else None
        rows = self.reported.rows(self.model, self.W, self._given)
        return replace(rows, Y=self.Y, groups=groups)

    @property
    def row_keys(self) -> Array:
        """`Rows.keys`, without the noise of drawn cells or the sign of an axis."""
        rows = self.reported.rows(self.model, self.W, self._given)
        is_axial = self.mixture and self.mixture.axial
        return replace(rows, Y=at_fixed_ends(rows.Y) if is_axial else rows.Y).keys

    @property
    def n(self) -> int:
        return self.Y.shape[1]

    @property
    def row_labels(self) -> list[Any]:
        """The table's own labels, if they are plain values, or else 0 to n - 1."""
        each = map(containers.row_index, (self._y, self._X))
        indexes = [x for x in each if x is not None]
        labels = indexes[0].tolist() if indexes else range(self.n)
        return [x if isinstance(x, int | float | str) else str(x) for x in labels]

    @cached_property
    def groups(self) -> Array:
        """Each row's group, numbered from 0. Without groups, each row is its own."""
        if self._groups is None and self.has_groups:
            sheet = sheets.as_sheet(self._features)
            return sheets.named_groups(groups_of(self._inner.model), sheet)
        return sheets.paired_groups(self._groups, self._X, self._y, self.n)

    @property
    def has_group_terms(self) -> bool:
        return self.has_groups and absorbs(self.linear.basis, self.groups)

    def is_grouped_by(self, variable: Variable) -> bool:
        is_factor = self.has_groups and variable.levels is not None
        return is_factor and sheets.is_same_partition(variable.values, self.groups)

    @cached_property
    def clusters(self) -> Clusters:
        has_visits = self.has_covariates and self.has_groups
        used = self.design.used_variables if has_visits else []
        return Clusters.with_schedule(self.groups, [x.values for x in used])

    @cached_property
    def design(self) -> Design:
        inner, X = self._inner, self._X
        if self._table and not inner.x_steps:
            return self._formula_design
        names = self._formula_design.names if self._table else inner.feature_names(X)
        if self._is_calibrated or not inner.x_steps:
            plain = Design(X, self._encoded, names, self.W)
            if self._is_calibrated:
                size = plain.sheet.shape[1], self.W.shape[1]
                plain.dependence = np.ones(size, bool)
            return plain
        design = ProbedDesign(X, self._encoded, names, self.W)
        steps = wrappers.nested_steps(inner.x_steps)
        design.categories = [x for s in steps for x in getattr(s, "categories_", ())]
        return design

    @cached_property
    def response(self) -> Any:
        """The user's units: a table model's, or those of a transformer."""
        if self._table:
            return self._table.response
        return wrappers.response_of(self._inner, self._X, self._y)

    @property
    def reported(self) -> Any:
        """The units of coefficients, residuals and densities: the model's own."""
        return self._table.response if self._table else Response([])

    @property
    def reported_names(self) -> list[str]:
        return self.reported.outputs or self.response.names

    @property
    def law(self) -> RadialLaw:
        return self.model.law

    def covariates_at(self, at: Table) -> Array | None:
        """Return the model's covariates for rows given in X's own columns."""
        if at is None:
            return None
        if not self.has_covariates:
            raise ValueError(
                "at gives covariates, but this model has none. Leave at out, or use a "
                "regression."
            )
        return self.design.checked(self.design.covariates(self.design.rows_of(at)))

    def frames(self, W: Array | None = None) -> Frame:
        """Return the distribution of each row or component, or the only one."""
        return self.model.distributions(self._at(W))

    def _at(self, W: Array | None) -> Array:
        return (self.W if W is None else W) if self.has_covariates else np.empty((1, 0))

    def directions(self, W: Array | None = None) -> Array:
        """Return the (d, n) mean directions, or the (d, 1) only one."""
        return self.model.directions(self._at(W))

    def located(self, Y: Array | None = None) -> Located:
        """Place the rows, or other (d, n) directions, in their own distributions."""
        return self.model.locate(self.rows if Y is None else Rows(Y, W=self.W))

    def tails(self) -> Array:
        """Return the rows' (n,) tail probabilities."""
        return self.located().rows.tails(self.law)[0]

    @property
    def row_directions(self) -> Array:
        """The (d, n) means that the rows are measured from, or the (d, 1) only one."""
        return self.located().directions if self.mixture else self.directions()

    @property
    def mixture(self) -> Components | None:
        """The density, if it is of components, classes or axes."""
        return self.chosen.first if isinstance(self.chosen, Mixture) else None

    @property
    def has_components(self) -> bool:
        """Whether the model reports its distributions along an axis of components."""
        mixture, is_mixture = self.mixture, isinstance(self._inner.model, ESAGMixture)
        return is_mixture or bool(mixture and len(mixture.shares) > 1)

    @property
    def missing(self) -> Array:
        """The (d, n) mask of the cells of which nothing is known."""
        if self.response.censors:
            return self.amounts.missing.T
        return np.zeros(self.Y.shape, dtype=bool)

    @property
    def has_censored_cells(self) -> bool:
        return self.response.censors and bool(self.amounts.censored.any())

    @property
    def typical_directions(self) -> Array:
        """The (d, n) directions, with censored cells that no covariate has a say in."""
        if not self.has_censored_cells:
            return self.Y
        return unit_columns(self.recorded.for_pictures(self.response.power).T)

    @cached_property
    def observed(self) -> Array:
        """The (n, outputs) rows in the user's units. Angles lie about their mean."""
        has_terms = self._table and self.has_covariates
        factors = self._formula_design.factors if has_terms else []
        return self.response.observed(self.model, self.W, self._given, factors)

    @cached_property
    def amounts(self) -> Amounts:
        """A composition's parts, before any were replaced."""
        if self.response.censors:
            return self._given
        to_sphere, table = wrappers.last_composition(self._inner, self._X, self._y)
        values = as_matrix(table, "y") if to_sphere else self.observed
        cells = Cells(values, np.full(values.shape, np.nan), None)
        return Detection.learn(cells, cells.stated).amounts(cells, cells.stated)

    @cached_property
    def recorded(self) -> RecordedTable:
        return RecordedTable(self.amounts)

    def comparable(self, tested: Array) -> tuple[Any, list[Rows]]:
        """Return a model, and rows that are recorded alike along orthonormal columns.

        The law has no counting noise. So counts are rarefied, several times, as far as
        their depth goes with the columns.
        """
        if not self.response.has_ratios:
            return self.model, [self.rows]
        tables = self.recorded.made_comparable(tested)
        if np.array_equal(tables[0].values, self.amounts.values, equal_nan=True):
            return self.model, [self.rows]
        model, (n, d) = self.model, tables[0].values.shape
        if isinstance(model, Factor):
            model = replace(model, rank=min(model.rank, d - 1))
        else:
            alone = [Term("", np.array([j]), (str(j),)) for j in range(self.W.shape[1])]
            terms = self._table.formula.terms if self._table else alone
            rank = generous_rank(n, d)
            model = Factor.of(terms, specification=self.specification, rank=rank)
            model = replace(model, power=self.response.power, df=self.law.df)
        rows = Rows(self.Y, W=self.W, power=model.power)
        return model, [replace(rows, Y=x.values.T, tables=[x]) for x in tables]

    @cached_property
    def points(self) -> Array:
        """The (n, d) rows, such that their sums of squares mean something."""
        if self.response.has_ratios:
            return np.sqrt(self.recorded.whole_shares)
        return self.Y.T

    def points_for_spread(self, tested: Array) -> list[Array]:
        """Return versions of them, recorded alike along (n, t) orthonormal columns."""
        if not self.response.has_ratios:
            return [self.points]
        tables = self.recorded.made_comparable(tested)
        return [np.sqrt(RecordedTable(x).whole_shares) for x in tables]

    def predict(self, W: Array) -> Array:
        """Return the (m, outputs) predictions in the user's units."""
        return self.response.predict(self.model, W)

    def residuals(self) -> Array:
        """Return the rows less their predictions, as they are `reported`.

        For vectors, those are the (n, d) parts that are orthogonal to their means.
        """
        if not self._table:
            return directional_residuals(self.Y, self.row_directions).T
        nearest = self.mixture and self.response.of_draws(self.row_directions.T)
        means = self.predict(self.W) if nearest is None else nearest
        return self.response.near(self.observed - means, 0.0)

    def log_densities(self) -> Array:
        """Return each row's log-density, as the model's `score_samples` does."""
        W = self._encoded(self._X) if self._is_calibrated else self.W
        return self.reported.log_densities(self.model, W, self._given)

    @property
    def has_sandwich(self) -> bool:
        """Whether the fit is a maximum of the likelihood of these very rows."""
        is_biased = self.response.censors or self.is_shrunk or self.specification.alpha
        return not (is_biased or self._is_calibrated) and self.is_of_fitted_rows()

    def is_of_fitted_rows(self) -> bool:
        """Tell whether the model is the unweighted fit to these very rows."""
        if self._table:
            options, weights = options_of(self._inner.model), np.ones(len(self.W))
            digest = options.fingerprint(self.W, self._given, weights)
            return digest == self._table.fingerprint
        total = base.total_log_likelihood(self.model)
        return bool(np.isclose(self.log_densities().sum(), total, 1e-9))

    def simplex_log_densities(self) -> Array:
        if self.response.censors:
            return self.log_densities()
        jacobian = wrappers.log_jacobian(self._inner, self._X, self._y)
        return jacobian + self.log_densities()

    def warn_if_zeros_decide(self, covariates: Array, what: str | None = None) -> None:
        """Doubt replaced zeros; and their depth, for `what` trusts the fit itself."""
        to_sphere = wrappers.last_composition(self._inner, self._X, self._y)[0]
        if to_sphere is None or (parts := self.amounts.values).all():
            return
        if what:
            tested = LeastSquares(self.W, covariates).basis[1:].T
            warn_if_depth_differs(parts, tested, what)
        if as_composition(self.response).replacement:
            sources = np.flatnonzero(self.design.dependence[:, covariates].any(axis=1))
            factors = self.design.variables(sources)
            warn_if_absent_from_level(parts, self.response.names, factors)

    # What resampling needs.
    def for_test(self, remedy: str | None) -> "Study":
        """Return the study without what the model chose for the sake of prediction.

        Shrinkage and the selection of μ's covariates would spoil a test. Where the
        likelihood has no maximum, the test is refused with its `remedy`. One without a
        remedy does not trust the shape, which then stays shrunk.
        """
        if self.model.is_frozen or not (undone := self._inner.choices_undone()):
            return self
        study, model = copy.copy(self), self._inner.model
        vars(study).pop("linear", None)

        def refit(**changes: Any) -> Model:
            tables = [containers.labelled(self.Y.T, [*self.response.names])]
            if self.has_covariates:
                tables.insert(0, containers.labelled(self.W, [*self.design.names]))
            return fitted_of(clone(model).set_params(**undone | changes).fit(*tables))

        if self.has_covariates:
            is_used = partial(np.isin, range(self.W.shape[1]))
            undone["gamma_features"] = is_used(self.specification.shape_columns)
            undone["concentration_features"] = is_used(self.specification.rho_columns)
        record = attempt(refit)
        if record is None and remedy:
            raise ValueError(
                "The likelihood has no maximum for these rows, and a shrunk fit would "
                f"not give this its stated level. {remedy}"
            )
        shrunk = partial(refit, alpha=0.0, gamma_features=[], concentration_features=[])
        study.chosen = record or shrunk(shrinkage=model.shrinkage_ or 0.1)
        study.model = _alive(study.chosen)
        return study

    @property
    def selects_shape(self) -> bool:
        """Whether the rows chose the shape's covariates, so others may be tried."""
        is_free = self.specification.link == "log" and not self.is_shrunk
        return is_free and self._inner.selects_shape

    @property
    def is_shrunk(self) -> bool:
        return bool(self.model.shrinkage)

    def of_observed_parts(self) -> tuple[Model, Rows]:
        """Return the model and rows, less a low rank's parts that were never seen."""
        if not isinstance(self.model, Factor):
            return self.model, self.rows
        kept = self.amounts.is_ever_observed
        model = self.model.with_law(self.model.first[kept])
        tables = [self.amounts.of_parts(kept)]
        return model, replace(self.rows, Y=unit_columns(self.Y[kept]), tables=tables)

    @property
    def probed(self) -> Array:
        """The (n, p) covariates to search for patterns. A law's means follow X's."""
        if not self._is_calibrated:
            return self.W
        means = self.W[:, : 1 + self.model.d]
        return np.c_[np.nan_to_num(as_covariates(self._features)), means]

    def sources_of(self, probed: int) -> list[str]:
        """Name the columns of X from which one of those comes."""
        if self._is_calibrated:
            return self.design.names[probed : probed + 1]
        names = sheets.sheet_names(self.design.sheet)
        return [names[j] for j in np.flatnonzero(self.design.dependence[:, probed])]

    def estimator_with(self, fit: Model, response: Response) -> Any:
        """Return the user's wrappers around one refit."""
        if self._table:
            fit = replace(self._table, sphere=fit, response=response, fingerprint="")
        return self._inner.around(fit)

    @property
    def specification(self) -> Specification:
        return self.model.specification

    @cached_property
    def linear(self) -> LeastSquares:
        """The span of μ's covariates."""
        if not self.has_covariates or self.model.is_frozen:
            return LeastSquares(np.empty((self.n, 0)), np.arange(0))
        model = self.specification
        return LeastSquares(self.W, model.mu_columns, model.intercept)


def _alive(model: Model) -> Model:
    return model.alive() if isinstance(model, Mixture) else model


def groups_of(estimator: Any) -> Any:
    """Return the column that a table model was given as its groups, or None."""
    model = wrappers.layers_of(estimator)[-1]
    return model.groups if isinstance(model, TableModel) else None


# Which models a function takes.

Kinds = tuple[type, ...]

REGRESSION: Kinds = (ESAGRegressor, CompositionRegressor, AngleRegressor)
COMPOSITION_REGRESSION: Kinds = (CompositionRegressor,)
MARGINAL: Kinds = (ESAGEstimator, CompositionEstimator, AngleEstimator)
SINGLE: Kinds = (*MARGINAL, *REGRESSION)  # one distribution a row
WITH_PARAMETERS: Kinds = (*SINGLE, ESAGMixture)
# Those that only need each row's law also take a calibrated regressor.
PREDICTIVE: Kinds = (*REGRESSION, ESAGCalibratedRegressor)
LAWS: Kinds = (*SINGLE, ESAGCalibratedRegressor)
DENSITIES: Kinds = (*LAWS, ESAGMixture)
WITH_REGIONS: Kinds = (*DENSITIES, ESAGClassifier)


def refuse_mixture(caller: str) -> NoReturn:
    raise ValueError(
        f"{caller} works on one distribution a row, and this model is a mixture, or is "
        "of axes. Use bootstrap for errors and regions of its means, GoodnessOfFit to "
        "test it, and bic to compare shapes or numbers of components."
    )


def check_kind(model: Any, kinds: Kinds, caller: str) -> Any:
    if isinstance(model, kinds):
        return model
    if isinstance(model, ESAGMixture) and kinds in (SINGLE, LAWS):
        refuse_mixture(caller)
    if isinstance(model, ESAGCalibratedRegressor):
        raise ValueError(
            f"{caller} needs coefficients, and ESAGCalibratedRegressor has none. Use "
            "ESAGRegressor, or rank the covariates by permutation_importance."
        )
    hint = " Apply it to each class apart." * isinstance(model, ESAGClassifier)
    raise ValueError(
        f"{caller} needs an {' or '.join(kind.__name__ for kind in kinds)}, or a "
        f"Pipeline that ends in one; got {type(model).__name__}.{hint}"
    )


def check_study(study: Study, kinds: Kinds, caller: str) -> Study:
    """Refuse axes and modes where a mixture would be refused."""
    if study.mixture and ESAGMixture not in kinds:
        refuse_mixture(caller)
    return study


# The ways to begin a study.

_CHOOSE_BY_GROUPS = ModelSearch, ESAGEstimator, RegressionLaw, AngleEstimator


def read_study(
    estimator: Any, X: Table, y: Table, caller: str, kinds: Kinds, groups: Table = None
) -> "Study":
    """Take a fitted estimator as it is."""
    inner = Unwrapped(estimator)
    check_is_fitted(check_kind(inner.model, kinds, caller))
    return check_study(Study(inner, X, y, groups), kinds, caller)


def fit_study(
    estimator: Any,
    X: Table,
    y: Table,
    caller: str,
    kinds: Kinds = SINGLE,
    groups: Table = None,
) -> "Study":
    """Fit a clone. Steps before the model are fitted here, and held fixed after.

    Whatever needs only each row's law takes a frozen estimator as it is.
    """
    if isinstance(groups, str):
        groups = sheets.named_groups(groups, sheets.as_sheet(X))
    if wrappers.is_frozen(estimator) and ESAGCalibratedRegressor in kinds:
        return read_study(estimator, X, y, caller, kinds, groups)
    check_refittable(estimator, X, y, kinds, caller)
    estimator = estimator if ESAGMixture in kinds else with_one_mode(estimator)
    if study := _already_fitted(estimator, X, y, groups):
        return check_study(study, kinds, caller)
    try:
        inner = fit_clone(estimator, X, y, groups)
    except ValueError:
        # Pairs of angles cannot pay for a heading each, and their tests need none.
        is_of_angles = type(estimator) is AngleRegressor
        column = _column_that_is(groups, X) if is_of_angles else None
        if column is None:
            raise
        inner = fit_clone(clone(estimator).set_params(groups=column), X, y, groups)
    return check_study(Study(inner, X, y, groups), kinds, caller)


@warns_caller
def predict_distribution(estimator: Any, X: Table) -> ESAG:
    """Return each row's distribution, from a regressor in any fitted wrappers.

    Parameters
    ----------
    estimator : a fitted regressor of this package
        It may be inside a `Pipeline`, a search or a `TransformedTargetRegressor`.
    X : array-like of shape (n, p)
        The covariates, as the outermost wrapper takes them.

    Returns
    -------
    ESAG
        It holds n distributions of unit vectors, after any transformer of y.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from esag_learn import ESAGRegressor, predict_distribution
    >>> from esag_learn.datasets import make_esag_regression
    >>> X, y = make_esag_regression(200, random_state=0)
    >>> model = make_pipeline(StandardScaler(), ESAGRegressor()).fit(X, y)
    >>> len(predict_distribution(model, X[:5]))
    5
    """
    inner = Unwrapped(estimator)
    if isinstance(inner.model, RegressionLaw):
        return inner.model.predict_distribution(wrappers.transformed(X, inner.x_steps))
    study = read_study(estimator, X, None, "predict_distribution", PREDICTIVE)
    return esag_of(study.frames(), study.law.df)


def with_one_mode(estimator: Any) -> Any:
    """Read n_components="auto" as 1, for whatever refuses mixtures."""
    count = getattr(wrappers.layers_of(estimator)[-1], "n_components", 1)
    if not is_auto(count) or wrappers.is_frozen(estimator):
        return estimator
    estimator = clone(estimator)
    wrappers.layers_of(estimator)[-1].set_params(n_components=1)
    return estimator


def _column_that_is(groups: Table, X: Table) -> str | None:
    if groups is None:
        return None
    numbers = sheets.paired_groups(groups, X, None, shape_of(X)[0])
    columns = sheets.columns_of(sheets.as_sheet(X))
    return next((x.name for x in columns if sheets.is_same_partition(x, numbers)), None)


def _already_fitted(estimator: Any, X: Table, y: Table, groups: Table) -> Study | None:
    """Return the study of a table model that was fitted to these very rows."""
    if not (isinstance(estimator, TableModel) and hasattr(estimator, "df_")):
        return None
    study = Study(Unwrapped(copy.copy(estimator)), X, y, groups)
    try:
        return study if study.is_of_fitted_rows() else None
    except ValueError:  # rows that it cannot even read
        return None


# Fits a clone of the user's estimator, and words what goes wrong in their terms.


def check_refittable(
    estimator: Any, X: Table, y: Table, kinds: Kinds, caller: str
) -> None:
    *layers, model = wrappers.layers_of(estimator)
    if wrappers.is_frozen(estimator):
        raise ValueError(
            f"{caller} fits the model to the rows it is given, which a FrozenEstimator "
            "forbids. Pass the model itself (frozen.estimator); steps before it may "
            "stay frozen."
        )
    if is_regressor(check_kind(model, kinds, caller)) and y is None:
        base.require_response(y)
    if _was_weighted(estimator):
        raise ValueError(
            f"This model was fitted with uneven sample_weight, which {caller} cannot "
            "use. For a test in which every row counts once, pass clone(model), and "
            "only the rows that should count."
        )
    if layers:
        containers.check_row_order(X=X, y=y)
    if any(isinstance(layer, TransformedTargetRegressor) for layer in layers):
        wrappers.as_target(y)


def _was_weighted(estimator: Any) -> bool:
    try:
        return Study(Unwrapped(estimator), None, None).chosen.is_weighted
    except NotFittedError:
        return False


def fit_clone(estimator: Any, X: Table, y: Table, groups: Table = None) -> Unwrapped:
    outer = clone(estimator)
    *layers, _ = wrappers.layers_of(outer)
    options = groups_argument(outer, groups)
    if not layers:
        return Unwrapped(outer.fit(X, y, **options))
    # Below a search, a transformer must stay where the grid's names point.
    above = itertools.takewhile(lambda layer: not wrappers.is_search(layer), layers)
    targets = [x for x in above if isinstance(x, TransformedTargetRegressor)]
    targets = [x for x in targets if x.transformer]
    for target in targets:
        labels = containers.column_labels(y)
        target.transformer = _NamingTransformer(target.transformer, labels)
    try:
        outer.fit(containers.private_copy(X), containers.private_copy(y), **options)
    except SmallGroupError as error:
        raise error.named(_level_of(error.rows, sheets.as_sheet(X))) from None
    except ValueError as error:
        if "NaN" in str(error):
            _refuse_missing(X)
        raise
    for target in targets:
        target.transformer = target.transformer.transformer
        target.transformer_ = target.transformer_.fitted_
    inner = Unwrapped(outer)
    refuse_missing_labels(inner, X)
    return inner


@dataclass(repr=False, eq=False)
class _NamingTransformer(BaseEstimator):
    """Gives y's transformer the names that a `TransformedTargetRegressor` strips.

    It also gives it the second argument of `fit`, which a frozen one demands.
    """

    transformer: Any
    labels: list[Any] | None

    def fit(self, y: Array) -> "_NamingTransformer":
        first = self.transformer
        first = first.steps[0][1] if isinstance(first, Pipeline) else first
        is_named = isinstance(first, Estimator) and len(self.labels or ()) == y.shape[1]
        table = containers.labelled(y, self.labels) if is_named else y
        self.fitted_ = clone(self.transformer).fit(table, None)
        return self

    def transform(self, y: Array) -> Table:
        return self.fitted_.transform(y)

    def inverse_transform(self, y: Array) -> Table:
        return self.fitted_.inverse_transform(y)


def groups_argument(estimator: Any, groups: Table) -> dict[str, Table]:
    """Return the argument of `fit` that takes the groups to whatever chooses by them.

    The estimator must be a clone, since under metadata routing it is made to ask.
    """
    path, is_routed = "", get_config()["enable_metadata_routing"]
    for layer in wrappers.layers_of(estimator) if groups is not None else ():
        if isinstance(layer, Pipeline) and not is_routed:
            path += f"{layer.steps[-1][0]}__"
        elif isinstance(layer, _CHOOSE_BY_GROUPS):
            if is_routed:
                layer.set_fit_request(groups=True)
            return {f"{path}groups": groups}
        elif wrappers.is_search(layer):
            routing = getattr(layer.cv, "get_metadata_routing", None)
            takes_them = routing and routing().consumes("split", ["groups"])
            return {f"{path}groups": groups} if takes_them else {}
    return {}


def _level_of(rows: Array, sheet: pd.DataFrame) -> str | None:
    """Name the level, or the cell of two factors, that has just these rows."""
    shared = {}
    for column in sheets.columns_of(sheet):
        labels = np.array(sheets.cell_labels(column))
        if len(set(labels[rows])) == 1:
            level = str(labels[rows[0]])
            shared[f"{column.name} = {level!r}"] = labels == level
    for size in 1, 2:
        for names in itertools.combinations(shared, size):
            if np.all([shared[name] for name in names], axis=0).sum() == len(rows):
                return " and ".join(names)
    return None


def _refuse_missing(X: Table, columns: Any = True) -> None:
    is_missing = sheets.as_sheet(X).isna().to_numpy() & columns
    refuse_missing(is_missing, "X", containers.column_names(X))


def refuse_missing_labels(inner: Unwrapped, X: Table) -> None:
    """Encoders take a missing value for one more category, without a word."""
    for step in wrappers.nested_steps(inner.x_steps):
        missing = [pd.isna(x).any() for x in getattr(step, "categories_", ())]
        if any(missing):
            every = getattr(step, "feature_names_in_", np.full(len(missing), ""))
            names = every[missing]
            own = np.isin(sheets.sheet_names(sheets.as_sheet(X)), names)
            _refuse_missing(X, own if own.any() else True)
