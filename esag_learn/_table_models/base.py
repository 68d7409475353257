"""What the table models share."""

from typing import Any, ClassVar

import numpy as np

from .._designs.formula import Formula
from .._input.frames import NamedArray
from .._responses.composition import CensoredComposition
from .._responses.detection import Detection
from .._solvers.censored.rows import Amounts
from .._sphere_models.base import (
    FittedAttribute,
    RecordedEstimator,
    fitted_of,
    taken,
    with_fit,
)
from .._sphere_models.regressor import ESAGRegressor
from .._sphere_models.scores import RegressionScore
from .._support.reports import Report
from .._support.typing import Array, Table
from .fitted_parts import FittedComposition
from .options import Options
from .shapes import FullShapeComposition


class TableModel(RecordedEstimator):
    _SEARCHED: tuple[str, ...]  # the settings that may be "auto"
    df_ = FittedAttribute("sphere.df")
    # Those that lack one of these settings have this value for it.
    formula: str | None = None
    shape_formula: str | None = None
    groups: Any = None
    n_jobs: int | None = None
    verbose: bool | str = "auto"

    def _options(self) -> Options:
        return Options(**self.get_params(deep=False))

    def _from_format_3(self, state: dict[str, Any]) -> dict[str, Any]:
        if "_sphere" in state:
            del state["df_"], state["_fingerprint"]
            formula, sphere = (
                Formula.of_format_3(state.pop("_coding")),
                state.pop("_sphere"),
            )
            state["_fitted"] = self._record_of_format_3(
                state, formula=formula, sphere=fitted_of(sphere)
            )
        return state

    def _record_of_format_3(self, state: dict[str, Any], **shared: Any) -> Any:
        raise NotImplementedError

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


class CompositionModel(TableModel):
    _fitted: FittedComposition
    detection_limits: Any
    parts_, power_ = (
        FittedAttribute("response.names"),
        FittedAttribute("response.power"),
    )

    rank_, loadings_ = FittedAttribute(), FittedAttribute()

    def _from_format_3(self, state: dict[str, Any]) -> dict[str, Any]:
        return super()._from_format_3({**state, "rank": "auto"})

    def _shown_settings(self) -> tuple[str, ...]:
        return self._SEARCHED if self.rank_ is None else ("power", "df", "rank")

    def _read(self, table: Table, name: str, n: int | None = None) -> Amounts:
        limits, model = self.detection_limits, type(self).__name__
        return fitted_of(self).read(table, name, limits, model, n)

    def _record_of_format_3(self, state: dict[str, Any], **shared: Any) -> Any:
        detection = Detection(**state.pop("_detection"))
        return FullShapeComposition(
            response=CensoredComposition(
                state.pop("parts_"), state.pop("power_"), detection=detection
            ),
            labels=state.pop("_part_labels"),
            **taken(state, "_usual _shifts"),
            **shared,
        )


class TableRegressor(RegressionScore, TableModel):
    _ADDED_IN_FORMAT_5: ClassVar[tuple[str, ...]] = ("groups",)
    terms_ = FittedAttribute("formula.term_names")

    @property
    def regressor_(self) -> ESAGRegressor:
        sphere, names = fitted_of(self).regression, self._fitted.formula.covariates
        regressor = ESAGRegressor(
            mu_features=sphere.model.mu_columns.tolist(),
            gamma_features=sphere.model.shape_columns.tolist(),
            link="log",
            alpha=sphere.model.alpha,
            l1_ratio=sphere.model.l1_ratio,
            shape_alpha=sphere.model.shape_alpha,
            df=sphere.df,
        )
        return with_fit(
            regressor, sphere, NamedArray(np.empty((1, len(names))), [*names])
        )

    def _covariates(self, X: Table) -> Array:
        design = fitted_of(self).design(X, type(self).__name__)
        design.formula.warn_if_undetermined(design.W)
        return design.W


def require_response(y: Table) -> Table:
    if y is None:
        raise ValueError(
            "A regression requires y to be passed, but the target y is None. Pass the "
            "sheet of samples as X, and the parts or angles as y."
        )
    return y
