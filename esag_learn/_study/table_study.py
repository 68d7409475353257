"""How a study reads the rows of a table model: angles, or the parts of a whole."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design.design import Design
from .._design.formula import FormulaDesign
from .._distribution.frames import Frame
from .._models.base import Model
from .._models.factor import Factor
from .._responses.vectors import Response
from .._rows import Rows
from .._solvers.censored.amounts import Amounts
from .._tables.base import options_of
from .._tables.fitted_composition import CompositionRecord
from .._utils.arrays import Array, Table
from .._utils.linalg import unit_columns
from .._validation.labels import check_row_order
from .._validation.sheet import as_sheet, named_groups
from .parts import Parts
from .study import Study
from .wrappers import Unwrapped


class TableStudy(Study):
    """Without covariates, W has no columns."""

    has_formula = True

    def __init__(
        self, inner: Unwrapped, X: Table, y: Table, groups: Table = None
    ) -> None:
        super().__init__(inner, X, y, groups)
        self.table = self.record
        self._options = options_of(inner.model)
        self.has_groups = self.has_groups or self._options.groups is not None

    @cached_property
    def groups(self) -> Array:
        if self._groups is None and self.has_groups:
            return named_groups(self._options.groups, as_sheet(self._features))
        return super().groups

    @cached_property
    def _formula_design(self) -> FormulaDesign:
        return self.table.design(self._features, type(self._inner.model).__name__)

    @cached_property
    def W(self) -> Any:
        return (
            self._formula_design.W
            if self.has_covariates
            else np.empty((len(self._rows[0]), 0))
        )

    @cached_property
    def _rows(self) -> Any:
        """y as the table model reads it."""
        if not self.has_covariates:
            return self.table.read(self._features, "X")
        check_row_order(X=self._X, y=self._y)
        return self.table.read(self._inner.response(self._y), "y", len(self.W))

    @cached_property
    def Y(self) -> Array:
        return self._rows

    def _data(self) -> tuple[Array, ...]:
        return (self._rows.astype(np.float32),)  # reading them again may round anew

    def is_of_fitted_rows(self) -> bool:
        digest = self._options.fingerprint(self.W, *self._data(), np.ones(len(self.W)))
        return digest == self.table.fingerprint

    @cached_property
    def design(self) -> Design:
        inner, own = self._inner, self._formula_design
        if not inner.x_steps:
            return own

        def encode(table: Table) -> Array:
            return self.table.design(inner.features(table)).W

        return self.probed(encode, own.names)

    @cached_property
    def response(self) -> Response:
        return self.table.response

    def checked(self, W: Array) -> Array:
        self.table.formula.warn_if_undetermined(W)
        return W

    def _covariates(self, W: Array | None) -> Array:
        return (self.W if W is None else W) if self.has_covariates else np.empty((1, 0))

    def frames(self, W: Array | None = None) -> Frame:
        return self.model.distributions(self._covariates(W))

    def directions(self, W: Array | None = None) -> Array:
        return self.model.directions(self._covariates(W))

    def predict(self, W: Array) -> Array:
        return self.table.predict(W)

    def residuals(self) -> Array:
        """Return the (n, outputs) rows less their predictions, in the user's units."""
        expected = (
            self.response.of_draws(self.row_directions.T)
            if self.mixture
            else self.predict(self.W)
        )
        return self.response.near(self.observed - expected, 0.0)

    @property
    def residual_names(self) -> list[str]:
        return self.response.outputs

    def log_densities(self) -> Array:
        return self.table.log_densities(self.W, self._rows)

    def record_with(self, fit: Model, shifts: Array) -> Any:
        return replace(self.table, sphere=fit, fingerprint="")


class PartsStudy(TableStudy):
    """Y is one imputation of the censored cells, drawn from the model."""

    table: CompositionRecord

    @cached_property
    def _rows(self) -> Any:
        settings = self._options.detection_limits, type(self._inner.model).__name__
        if not self.has_covariates:
            return self.table.read(self._features, "X", *settings)
        check_row_order(X=self._X, y=self._y)
        return self.table.read(
            self._inner.response(self._y), "y", *settings, len(self.W)
        )

    @cached_property
    def amounts(self) -> Amounts:
        return self._rows

    def factor_model(self, n: int, d: int) -> Factor:
        return self.table.factor_model(n, d)

    @cached_property
    def parts(self) -> Parts:  # type: ignore[override]
        return Parts(self.table, self._rows, self.recorded)

    @cached_property
    def Y(self) -> Array:
        return self.table.completions(self._rows, self.W, 1)[0]

    def _data(self) -> tuple[Array, ...]:
        return self._rows[:2]

    @property
    def _seen(self) -> Array:
        return self._rows.observed_shares.T

    @property
    def missing(self) -> Array:
        return self._rows.missing.T

    @property
    def typical_directions(self) -> Array:
        """No covariate has a say in the censored cells."""
        if not self.parts.has_censored_cells:
            return self.Y
        return unit_columns(self.parts.table.for_pictures(self.table.response.power).T)

    @cached_property
    def observed(self) -> Array:
        factors = self._formula_design.factors if self.has_covariates else []
        return self.table.imputed_shares(self._rows, self.W, factors)

    def simplex_log_densities(self) -> Array:
        return self.log_densities()

    @cached_property
    def rows(self) -> Rows:
        return replace(self.table.rows(self.W, self._rows), Y=self.Y)

    def of_observed_parts(self) -> "PartsStudy":
        is_observed = self._rows.is_ever_observed
        if is_observed.all() or not self.table.is_low_rank:
            return self
        study = PartsStudy(self._inner, self._X, self._y, self._groups)
        study.model = self.model.with_law(self.model.first[is_observed])
        study._rows = self._rows.of_parts(is_observed)
        study.table = replace(self.table, sphere=study.model)
        return study

    def record_with(self, fit: Model, shifts: Array) -> Any:
        record = super().record_with(fit, shifts)
        return replace(record, shifts=shifts[:, :-1], ceilings=shifts[:, -1])
