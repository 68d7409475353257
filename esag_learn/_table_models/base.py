"""What the table models share: a formula, and a regression on the sphere beneath."""

import copy
import hashlib
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks.design import check_rows_suffice, warn_if_aliased
from .._checks.marginal import Wording
from .._designs.declared import FormulaDesign
from .._designs.formula import Formula, learn_formula
from .._distribution.eigenframe import EigenFrame
from .._input.arguments import (
    as_generator,
    check_n_jobs,
    check_verbose,
    df_or_auto,
    penalty_or_auto,
)
from .._input.frames import NamedArray
from .._input.sheet import Sheet
from .._input.tables import as_weights, check_same_length
from .._solvers.censored.latent import Latent
from .._solvers.censored.rows import Amounts
from .._solvers.distinct import label_distinct
from .._solvers.marginal.stack import Sample, as_shares
from .._solvers.procedure import Fits
from .._solvers.regression.anchors import anchors_for
from .._solvers.regression.design import make_design
from .._solvers.regression.limits import MAX_PARAMETERS, check_size
from .._solvers.regression.model import Specification
from .._solvers.tables.search import Settings, TableSearch
from .._sphere_models.base import Estimator
from .._sphere_models.regression_data import RegressionData
from .._sphere_models.regressor import ESAGRegressor
from .._support.progress import progress_bar
from .._support.reports import Report
from .._support.threads import one_thread
from .._support.typing import Array, Seed, Table

# The completions' own noise is far above this much a row.
_STACKED_TOL = 1e-6
_REMEDY = "or leave the shrinkage on 'auto'"


class TableModel(Estimator):
    _has_covariates = True
    _SEARCHED: tuple[str, ...]  # the settings that may be "auto"
    # Those that lack one of these settings have this value for it.
    formula: str | None = None
    shape_formula: str | None = None
    n_jobs: int | None = None
    verbose: bool | str = "auto"
    df: float | str
    random_state: Seed

    def _penalties(self) -> tuple[Any, Any, float | None]:
        """Return alpha, l1_ratio, and the shrinkage of the shape or None for "auto"."""
        given: Any = self
        return (
            given.alpha,
            given.l1_ratio,
            penalty_or_auto("shape_alpha", given.shape_alpha),
        )

    def _learn_design(self, X: Table, n: int, d: int) -> FormulaDesign:
        sheet = Sheet(X)
        check_same_length(len(sheet), n)
        formula = learn_formula(
            sheet, self.formula, self.shape_formula, MAX_PARAMETERS // d - 1
        )
        return FormulaDesign(sheet, formula)

    def _fit_sphere(
        self,
        design: FormulaDesign,
        table: Amounts | Array,
        names: list[str],
        weights: Array,
        power: float | None,
    ) -> tuple[ESAGRegressor, float]:
        """Fit amounts or (d, n) directions. Return the regression and the power."""
        check_n_jobs(self.n_jobs)
        alpha, l1_ratio, shape_alpha = self._penalties()
        n_mean, p, d = design.formula.n_mean, len(design.names), len(names)
        sphere = ESAGRegressor(
            mu_features=list(range(n_mean)),
            gamma_features=list(range(n_mean, p)),
            link="log",
            alpha=alpha,
            l1_ratio=l1_ratio,
        )
        model = sphere._specify(None, p, d)
        check_size(model, d)
        given = Settings(power, df_or_auto(self.df), 0.0 if d == 2 else shape_alpha)
        rows, rng = np.flatnonzero(weights), as_generator(self.random_state)
        table = table.take(rows) if isinstance(table, Amounts) else table[:, rows]
        search = _search_on(
            model, design, table, weights[rows], rows, int(rng.integers(2**31))
        )
        with (
            one_thread(),
            progress_bar(4, "Fit", check_verbose(self.verbose)) as advance,
        ):
            best = search.run(given, d, self.n_jobs, advance)
            model = model._replace(shape_alpha=best.settings.shape_alpha)
            state, completions = search._replace(model=model).finish(best, rng)
            count = len(completions)
            data = RegressionData(
                np.tile(search.W, (count, 1)),
                Sample(np.hstack(completions), np.tile(search.weights, count) / count),
                np.tile(rows, count),
                design.names,
                Wording("y" if self._has_covariates else "X", names, _REMEDY),
                np.tile(search.anchors, count),
            )
            sphere.set_params(df=best.settings.df, shape_alpha=model.shape_alpha)
            sphere._solve(
                data,
                model._replace(tol=_STACKED_TOL) if count > 1 else model,
                best.settings.df,
                [rng],
                lambda new, problem: new.carry_over(
                    problem, state.coefficients[0], state.regression.link
                ),
                False,
            )
            advance(1)
        sphere._note_columns(NamedArray(design.W, list(design.names)))
        sphere._target_names = names
        return sphere, best.settings.power

    def _keep(
        self, X: Table, design: FormulaDesign, sphere: ESAGRegressor, *data: Array
    ) -> None:
        """Store a fit that has succeeded."""
        self._note_columns(X)
        self._coding = design.formula._asdict()
        self._sphere = sphere
        self.df_ = sphere.df_
        self._fingerprint = self._digest(design.W, *data)

    def _digest(self, *arrays: Array) -> str:
        """Sum up the settings and the rows, so that inference need not refit them."""
        settings = {
            k: v for k, v in self.get_params().items() if k not in ("n_jobs", "verbose")
        }
        digest = hashlib.sha256(repr(settings).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return digest.hexdigest()

    # What a study asks.
    def _design(self, X: Table) -> FormulaDesign:
        check_is_fitted(self)
        sheet, formula = Sheet(X), Formula(**self._coding)
        formula.check_width(sheet, type(self).__name__)
        return FormulaDesign(sheet, formula)

    def _with_fit(self, fit: Fits, n: int, shifts: Array | None) -> Any:
        """Return a copy that holds one of the procedure's fits."""
        model: Any = copy.copy(self)
        model._sphere, model._fingerprint = self._sphere._with_fit(fit, n), ""
        if shifts is not None:
            model._shifts = shifts
        return model

    def _latent(self, W: Array) -> Latent:
        mu, shape = self._sphere._predictors(W)
        return Latent(self._sphere._link, mu[None], shape[None], self.df_)

    def _specification(
        self, W: Array
    ) -> tuple[Specification, Array, EigenFrame, float]:
        """Return the arguments of a procedure that repeats this fit."""
        sphere = self._sphere
        model = sphere._specify(None, W.shape[1], len(sphere.mu_intercept_))
        return model, W, EigenFrame(*sphere._marginal_parts), self.df_

    @property
    def _terms(self) -> list[str]:
        return [term["name"] for term in self._coding["terms"] if term["in_mean"]]

    def _summary(self) -> Report:
        rows = []
        for name in self._SEARCHED:
            source = "chosen" if isinstance(getattr(self, name), str) else "given"
            rows.append([name, f"{getattr(self, f'{name}_'):g}", source])
        terms = self._terms
        return Report(
            "Fitted with", rows, [f"Terms: {', '.join(terms)}"] if terms else []
        )

    def __str__(self) -> str:
        return (
            f"{self!r}\n{self._summary().text()}"
            if hasattr(self, "_sphere")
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
        return self._summary().html() if hasattr(self, "_sphere") else ""


def weights_of(sample_weight: Table, n: int) -> Array:
    weights = as_weights(sample_weight, n)
    return np.ones(n) if weights is None else weights


def _search_on(
    model: Specification,
    design: FormulaDesign,
    table: Amounts | Array,
    weights: Array,
    rows: Array,
    seed: int,
) -> TableSearch:
    W, shares = design.W[rows], as_shares(weights)
    outline = make_design(W, model.mu_columns, shares, True)
    values = table.seen_shares.T if isinstance(table, Amounts) else table
    labels = label_distinct(np.vstack([values, outline.Z[0]]), tolerance=1e-12)
    check_rows_suffice(
        len(W),
        len(set(label_distinct(values))),
        labels.max() + 1,
        outline.rank,
        model.alpha,
    )
    warn_if_aliased(outline, design.names[: len(model.mu_columns)])
    anchors = anchors_for(outline, shares, len(values), labels)
    return TableSearch(model, W, weights, anchors, table, int(labels.max()) + 1, seed)
