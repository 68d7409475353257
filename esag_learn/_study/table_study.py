"""The study of a table model. Its sphere model is the regression beneath."""

from functools import cached_property
from typing import Any

import numpy as np

from .._design.clusters import Clusters
from .._design.design import Design, ProbedDesign
from .._design.formula import FormulaDesign
from .._distribution.frames import Frame
from .._fit import Fits, WithCovariates, fit_restricted
from .._responses.vectors import Response
from .._solvers.regression.design import Specification
from .._tables.base import options_of
from .._utils.typing import Array, Streams, Table
from .._validation.labels import check_row_order
from .._validation.sheet import Sheet, named_groups
from .study import Study
from .wrappers import Unwrapped


class TableStudy(Study):
    """Without covariates, W has no columns."""

    is_table = True

    def __init__(
        self, inner: Unwrapped, X: Table, y: Table, groups: Table = None
    ) -> None:
        super().__init__(inner, X, y, groups)
        self.table, self.sphere = self.sphere, self.sphere.sphere
        self._options = options_of(inner.model)
        self.has_groups = self.has_groups or self._options.groups is not None

    @cached_property
    def groups(self) -> Array:
        if self._groups is None and self.has_groups:
            return named_groups(self._options.groups, Sheet(self._features))
        return super().groups

    @cached_property
    def clusters(self) -> Clusters:
        used = (
            self.design.used_variables
            if self.has_covariates and self.has_groups
            else []
        )
        return Clusters.with_intercepts(self.groups, [x.values for x in used])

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

        return ProbedDesign(Sheet(self._X), encode, own.names, self.W)

    @cached_property
    def response(self) -> Response:
        return self.table.response

    def checked(self, W: Array) -> Array:
        self.table.formula.warn_if_undetermined(W)
        return W

    def _covariates(self, W: Array | None) -> Array:
        return (self.W if W is None else W) if self.has_covariates else np.empty((1, 0))

    def frames(self, W: Array | None = None) -> Frame:
        return self.sphere.frames(self._covariates(W))

    def directions(self, W: Array | None = None) -> Array:
        return self.sphere.directions(self._covariates(W))

    def predict(self, W: Array) -> Array:
        return self.table.predict(W)

    def residuals(self) -> Array:
        """Return the (n, outputs) rows less their predictions, in the user's units."""
        return self.response.near(self.observed - self.predict(self.W), 0.0)

    @property
    def residual_names(self) -> list[str]:
        return self.response.outputs

    def log_densities(self) -> Array:
        return self.table.log_densities(self.W, self._rows)

    @cached_property
    def procedure(self) -> WithCovariates:
        return self.table.procedure(self.W, self._rows)

    def record_with(self, fit: Fits, shifts: Array | None) -> Any:
        return self.table.with_fit(fit, self.n)

    @cached_property
    def specification(self) -> Specification:
        return self.procedure.model

    def restricted(
        self, null: Specification, streams: Streams
    ) -> tuple[WithCovariates, Fits]:
        """Fit the same rows with fewer covariates, at the same settings."""
        procedure = self.procedure.restricted(null)
        return procedure, fit_restricted(procedure, self.Y, streams)
