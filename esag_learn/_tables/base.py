"""What the models of angles and of compositions share: settings, record and summary."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import RecordedEstimator, RegressionScore, attribute, fitted_of, with_fit
from .._design.clusters import Clusters
from .._design.formula import Formula, FormulaDesign
from .._models.regression import Regression
from .._regressor import ESAGRegressor
from .._responses.angles import Angles
from .._responses.vectors import Response
from .._rows import Rows
from .._settings import read_response
from .._utils.arrays import Array, Seed, Table
from .._utils.reports import Report
from .._validation.data_frames import as_table, labelled
from .._validation.labels import check_column_order
from .._validation.misread_files import explain_misread_files
from .._validation.sheet import as_sheet, named_groups, sheet_names
from .._validation.tables import as_columns, check_width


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

    def fingerprint(self, *arrays: Array) -> str:
        """Return a hash of the rows, and of the settings that bear on the answer."""
        text = repr(self._replace(n_jobs=None, verbose=""))
        digest = hashlib.sha256(text.encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return digest.hexdigest()


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRecord:
    """The record of a table model: a formula, a response, and a fit on the sphere."""

    formula: Formula
    response: Response
    sphere: Any  # a `Model`
    fingerprint: str = ""  # of the settings and rows, so that a study need not refit
    group_ratio: float = 0.0  # the variance between groups, over that within them

    @property
    def d(self) -> int:
        return len(self.response.names)

    @property
    def is_weighted(self) -> bool:
        return self.sphere.is_weighted

    def design(self, X: Table, model: str = "the model") -> FormulaDesign:
        with explain_misread_files(X=(X := as_table(X, "X"))):
            return FormulaDesign(X, self.formula, model)


@dataclass(frozen=True, eq=False, kw_only=True)
class AngleRecord(TableRecord):
    response: Angles
    is_flat: bool  # y had one axis

    @property
    def regression(self) -> Regression:
        return self.sphere

    def read(self, table: Table, name: str, n: int | None = None) -> Array:
        """Return the (d, n) directions of other rows."""
        table = as_columns(table)
        check_column_order(table, name, self.response.outputs)
        if n is None:
            check_width(table, name, len(self.response.outputs), "AngleEstimator")
        Y = self.response.directions(table, name)
        return read_response(Y, len(Y) if n is None else n, self.d, None)

    def as_given(self, angles: Array) -> Array:
        """Drop the last axis of angles, if the table had none."""
        return angles[..., 0][()] if self.is_flat else angles

    def predict(self, W: Array) -> Array:
        return self.response.of(self.sphere.directions(W).T)

    def log_densities(self, W: Array, Y: Array) -> Array:
        return self.sphere.log_density(Rows(Y, W=W))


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

    def _shown_settings(self) -> tuple[str, ...]:
        return self._SEARCHED

    def _summary(self) -> Report:
        rows = []
        for name in self._shown_settings():
            source = (
                "given"
                if getattr(self, name) == getattr(self, f"{name}_")
                else "chosen"
            )
            rows.append([name, f"{getattr(self, f'{name}_'):g}", source])
        terms = self._fitted.formula.term_names
        return Report(
            "Fitted with", rows, [f"Terms: {', '.join(terms)}"] if terms else []
        )

    def __str__(self) -> str:
        return (
            f"{self!r}\n{self._summary().text()}"
            if hasattr(self, "_fitted")
            else repr(self)
        )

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
    terms_ = attribute(lambda x: x.formula.term_names)

    @property
    def regressor_(self) -> ESAGRegressor:
        sphere, names = fitted_of(self).regression, self._fitted.formula.covariates
        model = sphere.specification
        regressor = ESAGRegressor(
            mu_features=model.mu_columns.tolist(),
            gamma_features=model.shape_columns.tolist(),
            alpha=model.alpha,
            l1_ratio=model.l1_ratio,
            shape_alpha=model.shape_alpha,
            df=sphere.df,
            shrinkage=None,
        )
        plain = replace(sphere, penalises_leverage=False, imputer=None)
        return with_fit(regressor, plain, labelled(np.empty((1, len(names))), names))

    def _covariates(self, X: Table) -> Array:
        design = fitted_of(self).design(X, type(self).__name__)
        design.formula.warn_if_undetermined(design.W)
        return design.W

    def _predict(self, X: Table) -> Array:
        design = fitted_of(self).design(X, type(self).__name__)
        is_unknown = design.formula.warn_if_undetermined(design.W)
        return np.where(is_unknown[:, None], np.nan, self._fitted.predict(design.W))

    def _clusters(self, X: Table, n: int) -> Clusters:
        """Return the groups of rows that are to be drawn. Without the column, none."""
        ratio, sheet = fitted_of(self).group_ratio, as_sheet(X)
        is_absent = isinstance(self.groups, str) and self.groups not in sheet_names(
            sheet
        )
        if not ratio or self.groups is None or is_absent:
            return Clusters(np.arange(n))
        return Clusters(named_groups(self.groups, sheet), ratio=ratio)


def sphere_of(model: ESAGRegressor) -> Regression:
    """Take the fit out of the regressor that a table model held in format 3."""
    return replace(fitted_of(model), penalises_leverage=True)
