"""All that inference and plots know of a call's model and tables."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.base import clone

from .._base import (
    fitted_of,
    labels_of,
    read_covariates,
    read_directions,
    total_log_likelihood,
)
from .._checks.tables import warn_if_absent_from_level, warn_if_depth_differs
from .._design.clusters import Clusters
from .._design.contrasts import LeastSquares, absorbs
from .._design.design import Design, ProbedDesign, Term, Variable
from .._design.formula import FormulaDesign
from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw
from .._distribution.residuals import directional_residuals
from .._mixture import ESAGMixture
from .._models.base import Located, Model
from .._models.factor import Factor
from .._models.mixture import Components, Mixture
from .._responses.composition import as_composition
from .._responses.detection_limits import Detection
from .._responses.parts_table import Cells
from .._responses.vectors import Response
from .._rows import Rows
from .._settings import read_response, require_response
from .._solvers.censored.amounts import Amounts
from .._solvers.censored.rarefaction import RecordedTable
from .._solvers.em import at_fixed_ends
from .._solvers.low_rank.solver import generous_rank
from .._solvers.regression.design import Specification
from .._tables.base import TableModel, TableRecord, options_of
from .._utils.arrays import Array, Table
from .._utils.linalg import unit_columns
from .._utils.messages import attempt
from .._validation.data_frames import labelled, row_index
from .._validation.labels import check_row_order, column_names
from .._validation.sheet import (
    as_sheet,
    is_same_partition,
    named_groups,
    paired_groups,
    take_rows,
)
from .._validation.tables import as_matrix, check_same_length, shape_of
from .column_check import warn_if_reordered
from .units import last_composition, log_jacobian, response_of
from .wrappers import Unwrapped, layers_of, nested_steps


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
        return self._formula_design.W if self._table else self._encoded(self._X)

    def _encoded(self, X: Table) -> Array:
        features = self._inner.features(X)
        if self._table:
            return self._table.design(features).W
        return read_covariates(self._inner.model, features)

    @cached_property
    def _given(self) -> Any:
        """The rows as the model reads them: (d, n) directions, or `Amounts`."""
        inner, y = self._inner, self._y
        if not self.has_covariates and not self._table:
            return read_directions(inner.model, self._features)
        if not self.has_covariates:
            return self._table.response.read(self._features, "X", inner.model)
        check_row_order(X=self._X, y=require_response(y))
        check_same_length(len(self.W), shape_of(y)[0])
        if self._table:
            return self._table.response.read(inner.response(y), "y", inner.model)
        known = len(self.W), self.model.d, self.model.names
        Y = read_response(inner.response(y), *known)
        if inner.y_steps and column_names(y) and not labels_of(inner.y_steps[0]):
            warn_if_reordered(self.model, inner.y_steps, self.W, y)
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
        indexes = [x for x in map(row_index, (self._y, self._X)) if x is not None]
        labels = indexes[0].tolist() if indexes else range(self.n)
        return [x if isinstance(x, int | float | str) else str(x) for x in labels]

    @cached_property
    def groups(self) -> Array:
        """Each row's group, numbered from 0. Without groups, each row is its own."""
        if self._groups is None and self.has_groups:
            return named_groups(groups_of(self._inner.model), as_sheet(self._features))
        return paired_groups(self._groups, self._X, self._y, self.n)

    @property
    def has_group_terms(self) -> bool:
        return self.has_groups and absorbs(self.linear.basis, self.groups)

    def is_grouped_by(self, variable: Variable) -> bool:
        is_factor = self.has_groups and variable.levels is not None
        return is_factor and is_same_partition(variable.values, self.groups)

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
        if not inner.x_steps:
            return Design(X, self._encoded, names, self.W)
        design = ProbedDesign(X, self._encoded, names, self.W)
        steps = (x for step in inner.x_steps for x in nested_steps(step))
        design.categories = [x for s in steps for x in getattr(s, "categories_", ())]
        return design

    @cached_property
    def response(self) -> Any:
        """The user's units: a table model's, or those of a transformer."""
        if self._table:
            return self._table.response
        return response_of(self._inner, self._X, self._y)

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
        to_sphere, table = last_composition(self._inner, self._X, self._y)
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
            model = Factor.of(
                terms, specification=self.specification, rank=generous_rank(n, d)
            )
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
        given = self._given
        return self.reported.log_densities(self.model, self.W, given)

    def is_of_fitted_rows(self) -> bool:
        """Tell whether the model is the unweighted fit to these very rows."""
        if self._table:
            options, weights = options_of(self._inner.model), np.ones(len(self.W))
            digest = options.fingerprint(self.W, self._given, weights)
            return digest == self._table.fingerprint
        total = total_log_likelihood(self.model)
        return bool(np.isclose(self.log_densities().sum(), total, 1e-9))

    def simplex_log_densities(self) -> Array:
        if self.response.censors:
            return self.log_densities()
        return log_jacobian(self._inner, self._X, self._y) + self.log_densities()

    def warn_if_zeros_decide(self, covariates: Array, what: str | None = None) -> None:
        """Doubt replaced zeros; and their depth, for `what` trusts the fit itself."""
        to_sphere = last_composition(self._inner, self._X, self._y)[0]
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
        if not (undone := self._inner.choices_undone()):
            return self
        study, model = copy.copy(self), self._inner.model
        vars(study).pop("linear", None)

        def refit(**changes: Any) -> Model:
            tables = [labelled(self.Y.T, [*self.response.names])]
            if self.has_covariates:
                tables.insert(0, labelled(self.W, [*self.design.names]))
            return fitted_of(clone(model).set_params(**undone | changes).fit(*tables))

        if self.has_covariates:
            used = np.isin(range(self.W.shape[1]), self.specification.shape_columns)
            undone["gamma_features"] = used
        record = attempt(refit)
        if record is None and remedy:
            raise ValueError(
                "The likelihood has no maximum for these rows, and a shrunk fit would "
                f"not give this its stated level. {remedy}"
            )
        shrunk = partial(refit, alpha=0.0, gamma_features=[])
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
        return model, self.response.rows(model, self.W, self.amounts.of_parts(kept))

    def tables_of(self, rows: Array) -> tuple[Table, Table]:
        """Return X and y with only these rows."""
        return take_rows(self._X, rows), take_rows(self._y, rows)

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
        if not self.has_covariates:
            return LeastSquares(np.empty((self.n, 0)), np.arange(0))
        model = self.specification
        return LeastSquares(self.W, model.mu_columns, model.intercept)


def _alive(model: Model) -> Model:
    return model.alive() if isinstance(model, Mixture) else model


def groups_of(estimator: Any) -> Any:
    """Return the column that a table model was given as its groups, or None."""
    model = layers_of(estimator)[-1]
    return model.groups if isinstance(model, TableModel) else None
