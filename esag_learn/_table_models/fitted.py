"""The record of a table model: a formula, a response, and a fit on the sphere."""

from dataclasses import dataclass, replace
from typing import Any

from .._designs.declared import FormulaDesign
from .._designs.formula import Formula
from .._input.labels import check_column_order
from .._input.misreading import explain_misread_files
from .._input.sheet import Sheet
from .._input.tables import as_columns, table_width
from .._responses.angles import Angles
from .._responses.vectors import Response
from .._solvers.procedure import Fits
from .._solvers.regression.fitted import FittedRegression
from .._solvers.regression.procedure import RegressionProcedure
from .._sphere_models.regression_data import read_response
from .._support.saving import stored
from .._support.typing import Array, Table


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTable:
    formula: Formula
    response: Response
    sphere: Any  # the record of the regression on the sphere
    fingerprint: str = ""  # of the settings and rows, so that a study need not refit

    @property
    def is_weighted(self) -> bool:
        return self.sphere.is_weighted

    def design(self, X: Table, model: str = "the model") -> FormulaDesign:
        with explain_misread_files(X=X):
            sheet = Sheet(X)
            self.formula.check_width(sheet, model)
            return FormulaDesign(sheet, self.formula)

    def with_fit(self, fit: Fits, n: int) -> Any:
        """Return the record of one of the procedure's fits."""
        return replace(self, sphere=self.sphere.with_fit(fit, n), fingerprint="")


@stored("angles fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedAngles(FittedTable):
    response: Angles
    sphere: FittedRegression
    is_flat: bool  # y had one axis

    @property
    def regression(self) -> FittedRegression:
        return self.sphere

    def read(self, table: Table, name: str, n: int | None = None) -> Array:
        """Return the (d, n) directions of other rows."""
        table = as_columns(table)
        check_column_order(table, name, self.response.outputs)
        width, wanted = table_width(table, name), len(self.response.outputs)
        if width != wanted and n is None:
            raise ValueError(
                f"{name} has {width} features, but AngleEstimator is expecting "
                f"{wanted} features as input. Pass the angles of fit."
            )
        Y = self.response.directions(table, name)
        return read_response(self.sphere, Y, len(Y) if n is None else n)

    def as_given(self, angles: Array) -> Array:
        """Drop the last axis of angles, if the table had none."""
        return angles[..., 0][()] if self.is_flat else angles

    def predict(self, W: Array) -> Array:
        return self.response.of(self.sphere.directions(W).T)

    def log_densities(self, W: Array, Y: Array) -> Array:
        return self.sphere.log_densities(W, Y)

    def procedure(self, W: Array, Y: Array) -> RegressionProcedure:
        return self.sphere.procedure(W, len(W), penalises_leverage=True)
