"""All that inference and plots know of a call's model and tables."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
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
from .._design.design import Design, ProbedDesign, Variable
from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw
from .._distribution.residuals import directional_residuals
from .._mixture import ESAGMixture
from .._models.base import Located, Model
from .._models.factor import Factor
from .._models.mixture import Components, Mixture
from .._responses.angles import Angles
from .._responses.composition import as_composition
from .._responses.detection_limits import Detection
from .._responses.parts_table import Cells
from .._responses.vectors import Response
from .._rows import Rows
from .._settings import read_response
from .._solvers.censored.amounts import Amounts
from .._solvers.censored.rarefaction import RecordedTable
from .._solvers.em import at_fixed_ends
from .._solvers.low_rank.solver import generous_rank
from .._solvers.regression.design import Specification
from .._utils.arrays import Array, Table
from .._utils.messages import attempt
from .._validation.data_frames import labelled, row_index
from .._validation.labels import check_row_order, column_names
from .._validation.sheet import is_same_partition, paired_groups, take_rows
from .._validation.tables import as_matrix
from .column_check import warn_if_reordered
from .parts import Parts
from .units import last_composition, log_jacobian, response_of
from .wrappers import Unwrapped, nested_steps


class Study:
    """A fitted model, its design and response, the rows and their groups.

    Each part is worked out when it is first asked for, and once.
    """

    # A table model has terms, and reports its coefficients in the user's units.
    has_formula = False
    parts: "Parts | None" = None  # of a model of compositions

    def __init__(
        self,
        inner: Unwrapped,
        X: Table,
        y: Table,
        groups: Table = None,
    ) -> None:
        self._inner, self._X, self._y, self._groups = inner, X, y, groups
        self.estimator = inner.outer  # as the user wrapped it
        self.record = fitted_of(inner.model)
        self.chosen: Any = getattr(self.record, "sphere", self.record)  # a `Model`
        self.model: Any = _alive(self.chosen)  # replicates need no empty component
        self.classes: Array | None = getattr(inner.model, "classes_", None)
        self.has_covariates, self.has_groups = inner.has_covariates, groups is not None

    @cached_property
    def _features(self) -> Table:
        return self._inner.features(self._X)

    @cached_property
    def W(self) -> Any:
        """The (n, p) covariates, or None."""
        return (
            read_covariates(self._inner.model, self._features)
            if self.has_covariates
            else None
        )

    @cached_property
    def Y(self) -> Array:
        """The (d, n) directions."""
        inner, y = self._inner, self._y
        if not self.has_covariates:
            return read_directions(inner.model, self._features)
        check_row_order(X=self._X, y=y)
        Y = read_response(
            inner.response(y), len(self.W), self.model.d, self.model.names
        )
        if inner.y_steps and column_names(y) and not labels_of(inner.y_steps[0]):
            warn_if_reordered(self.model, inner.y_steps, self.W, y)
        return Y

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.Y, W=self.W, groups=self.groups if self.has_groups else None)

    @property
    def n(self) -> int:
        return self.Y.shape[1]

    @property
    def row_labels(self) -> list[Any]:
        """The table's own labels, if they are plain values, or else 0 to n - 1."""
        indexes = [x for x in map(row_index, (self._y, self._X)) if x is not None]
        labels = indexes[0].tolist() if indexes else range(self.n)
        return [x if isinstance(x, int | float | str) else str(x) for x in labels]

    @property
    def row_keys(self) -> Array:
        """The (m, n) numbers, of about unit size, that tell the rows apart."""
        W = np.empty((self.n, 0)) if self.W is None else self.W
        return np.vstack([self._seen, (W / (1 + np.abs(W).max(axis=0))).T])

    @property
    def _seen(self) -> Array:
        is_axial = self.mixture and self.mixture.axial
        return at_fixed_ends(self.Y) if is_axial else self.Y

    @cached_property
    def groups(self) -> Array:
        """Each row's group, numbered from 0. Without groups, each row is its own."""
        return paired_groups(self._groups, self._X, self._y, self.n)

    @property
    def has_angles(self) -> bool:
        return isinstance(self.response, Angles)

    @property
    def has_group_terms(self) -> bool:
        return self.has_groups and absorbs(self.linear.basis, self.groups)

    def is_grouped_by(self, variable: Variable) -> bool:
        is_factor = self.has_groups and variable.levels is not None
        return is_factor and is_same_partition(variable.values, self.groups)

    @cached_property
    def clusters(self) -> Clusters:
        used = (
            self.design.used_variables
            if self.has_covariates and self.has_groups
            else []
        )
        return Clusters.with_schedule(self.groups, [x.values for x in used])

    @cached_property
    def design(self) -> Design:
        inner = self._inner

        def encode(table: Table) -> Array:
            return read_covariates(self._inner.model, inner.features(table))

        if inner.x_steps:
            return self.probed(encode, inner.feature_names(self._X))
        return Design(self._X, encode, inner.feature_names(self._X), self.W)

    def probed(self, encode: Callable[[Table], Array], names: list[str]) -> Design:
        """Return the design that the user's own steps make."""
        design = ProbedDesign(self._X, encode, names, self.W)
        steps = (x for step in self._inner.x_steps for x in nested_steps(step))
        design.categories = [
            x for step in steps for x in getattr(step, "categories_", ())
        ]
        return design

    @cached_property
    def response(self) -> Response:
        return response_of(self._inner, self._X, self._y)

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
        return self.checked(self.design.covariates(self.design.rows_of(at)))

    def checked(self, W: Array) -> Array:
        """Warn of other covariates for which the fit has no answer."""
        return W

    def frames(self, W: Array | None = None) -> Frame:
        """Return the distribution of each row or component, or the only one."""
        return self.model.distributions(self.W if W is None else W)

    def directions(self, W: Array | None = None) -> Array:
        """Return the (d, n) mean directions, or the (d, 1) only one."""
        return self.model.directions(self.W if W is None else W)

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
        return np.zeros(self.Y.shape, dtype=bool)

    @property
    def typical_directions(self) -> Array:
        """The (d, n) directions, without the noise of drawn cells."""
        return self.Y

    @cached_property
    def observed(self) -> Array:
        """The (n, outputs) rows in the user's units. Angles lie about their mean."""
        values = self.response.of(self.Y.T)
        return self.response.near(values, self.response.centre(values))

    @cached_property
    def amounts(self) -> Amounts:
        """A composition's parts, before any were replaced."""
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
        model = self.factor_model(*tables[0].values.shape)
        rows = Rows(self.Y, W=self.W, power=model.power)
        return model, [replace(rows, Y=x.values.T, tables=[x]) for x in tables]

    def factor_model(self, n: int, d: int) -> Factor:
        p, units = self.W.shape[1], as_composition(self.response)
        return Factor(
            specification=self.specification,
            terms=np.arange(p),
            contains=np.eye(p, dtype=bool),
            rank=generous_rank(n, d),
            power=units.power,
            df=self.law.df,
        )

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
        return self.response.of(self.directions(W).T)

    def residuals(self) -> Array:
        """Return the (n, d) parts of the rows that are orthogonal to their means."""
        return directional_residuals(self.Y, self.row_directions).T

    @property
    def residual_names(self) -> list[str]:
        return self.response.names

    def log_densities(self) -> Array:
        """Return each row's log-density on the sphere."""
        return self.model.log_density(Rows(self.Y, W=self.W))

    def is_of_fitted_rows(self) -> bool:
        """Tell whether a regression is the unweighted fit to these very rows."""
        total = total_log_likelihood(self.model)
        return bool(np.isclose(self.log_densities().sum(), total, 1e-9))

    def simplex_log_densities(self) -> Array:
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
            warn_if_absent_from_level(
                parts, self.response.names, self.design.variables(sources)
            )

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
        shrunk: dict[str, Any] = {
            "shrinkage": model.shrinkage_ or 0.1,
            "alpha": 0.0,
            "gamma_features": [],
        }
        study.chosen = record or refit(**shrunk)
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

    def of_observed_parts(self) -> "Study":
        """Leave out parts of which the rows say nothing, if the model allows it."""
        return self

    def tables_of(self, rows: Array) -> tuple[Table, Table]:
        """Return X and y with only these rows."""
        return take_rows(self._X, rows), take_rows(self._y, rows)

    def estimator_with(self, fit: Model, shifts: Array) -> Any:
        """Return the user's wrappers around one refit."""
        return self._inner.around(self.record_with(fit, shifts))

    def record_with(self, fit: Model, shifts: Array) -> Any:
        return fit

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
