"""What the models of angles and of compositions share: settings, record and summary."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base import RecordedEstimator, RegressionScore, attribute, fitted_of, with_fit
from .._design.clusters import Clusters
from .._design.formula import Formula, FormulaDesign
from .._models.factor import Factor
from .._models.regression import Regression
from .._regressor import ESAGRegressor
from .._solvers.censored.amounts import Amounts
from .._utils.arrays import Array, Seed, Table
from .._utils.reports import Report
from .._validation.arguments import as_generator, is_integer
from .._validation.data_frames import as_table, labelled
from .._validation.misread_files import explain_misread_files
from .._validation.sheet import as_sheet, named_groups, sheet_names
from .._validation.tables import check_same_length, shape_of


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
        how = {
            k: " given" if x == getattr(self, k) else "chosen"
            for k, x in values.items()
        }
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
        """Draw latent vectors. If X has the groups, their rows share some noise."""
        W, sheet, rng = self._covariates(X)[0], as_sheet(X), as_generator(random_state)
        clusters, ratio = Clusters(np.arange(len(W))), self._fitted.group_ratio
        if ratio and (is_integer(self.groups) or self.groups in sheet_names(sheet)):
            clusters = Clusters(named_groups(self.groups, sheet), ratio=ratio)
        return self._fitted.sphere.points(W, rng, partial(clusters.draw_normals, rng))


def sphere_of(model: ESAGRegressor) -> Regression:
    """Take the fit out of the regressor that a table model held in format 3."""
    return replace(fitted_of(model), penalises_leverage=True)
