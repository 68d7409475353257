"""The steps of a table model's fit."""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks.design import check_rows_suffice, warn_if_aliased
from .._checks.marginal import Wording
from .._designs.declared import FormulaDesign
from .._designs.learning import learn_formula
from .._input.arguments import (
    as_generator,
    check_n_jobs,
    check_non_negative,
    check_share,
    check_verbose,
    df_or_auto,
    penalty_or_auto,
    power_or_auto,
)
from .._input.labels import label_texts
from .._input.misreading import causes_sought
from .._input.sheet import Sheet
from .._input.tables import check_same_length, is_uneven, weights_of
from .._responses.amounts import read_parts
from .._responses.composition import CensoredComposition
from .._responses.detection import learn_amounts
from .._solvers.censored.rows import Amounts
from .._solvers.distinct import label_distinct
from .._solvers.marginal.solver import TOL
from .._solvers.marginal.stack import Sample, as_shares
from .._solvers.regression.anchors import anchors_for
from .._solvers.regression.design import make_design
from .._solvers.regression.fitted import FittedRegression
from .._solvers.regression.limits import MAX_PARAMETERS, check_size
from .._solvers.regression.model import Specification
from .._solvers.tables.search import Settings, TableSearch
from .._solvers.tables.shares import usual_shares
from .._sphere_models.regression_data import RegressionData
from .._support.progress import progress_bar
from .._support.threads import one_thread
from .._support.typing import Array, Seed, Table
from .fitted_parts import FittedParts

# The completions' own noise is far above this much a row.
_STACKED_TOL, _MAX_ITER = 1e-6, 2000
_REMEDY = "or leave the shrinkage on 'auto'"


class Options(NamedTuple):
    """A table model's settings, as the user gave them."""

    formula: str | None = None
    shape_formula: str | None = None
    convention: str | None = None
    degrees: bool = True
    detection_limits: Any = None
    power: Any = 1.0
    df: Any = "auto"
    alpha: Any = 0.0
    l1_ratio: Any = 0.0
    shape_alpha: Any = "auto"
    n_jobs: int | None = None
    random_state: Seed = 0
    verbose: bool | str = "auto"

    def fingerprint(self, *arrays: Array) -> str:
        """Sum up the rows, and the settings that bear on the answer."""
        digest = hashlib.sha256(repr(self._replace(n_jobs=None, verbose="")).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return digest.hexdigest()


def fit_parts(
    options: Options, X: Table, table: Table, name: str, sample_weight: Table
) -> FittedParts:
    """X is None without covariates."""
    with causes_sought(**{"X": X, name: table}):
        cells = read_parts(table, name)
        n, d = cells.values.shape
        weights = weights_of(sample_weight, n)
        design = learn_design(options, np.empty((n, 0)) if X is None else X, weights, d)
        detection, amounts = learn_amounts(
            cells, options.detection_limits, table, name, weights > 0
        )
    parts = cells.names or [f"{name.lower()}{j}" for j in range(d)]
    sphere, power = fit_sphere(options, design, amounts, Wording(name, parts), weights)
    fitted = FittedParts(
        formula=design.formula,
        response=CensoredComposition(parts, power, detection=detection),
        sphere=sphere,
        labels=label_texts(table),
        fingerprint=options.fingerprint(design.W, *amounts[:2], weights),
    )
    with one_thread():
        W, weights, used = design.W[weights > 0], weights[weights > 0], weights > 0
        factors = [x._replace(values=x.values[used]) for x in design.factors]
        shares = fitted.observed_shares(amounts, W, factors)
        fitted = replace(fitted, usual=usual_shares(shares, as_shares(weights)))
        return fitted.calibrated(W, shares, weights)


def learn_design(options: Options, X: Table, weights: Array, d: int) -> FormulaDesign:
    sheet, most = Sheet(X), MAX_PARAMETERS // d - 1
    check_same_length(len(sheet), len(weights))
    is_penalised = bool(check_non_negative("alpha", options.alpha))
    texts = options.formula, options.shape_formula
    return FormulaDesign(
        sheet, learn_formula(sheet, *texts, most, is_penalised, weights > 0)
    )


def fit_sphere(
    options: Options,
    design: FormulaDesign,
    table: Amounts | Array,
    wording: Wording,
    weights: Array,
) -> tuple[FittedRegression, float]:
    """Fit the amounts or (d, n) directions that have weight. Also return the power."""
    check_n_jobs(options.n_jobs)
    d, rng = len(wording.columns or ()), as_generator(options.random_state)
    model = _specify(options, design, d)
    shape_alpha = penalty_or_auto("shape_alpha", options.shape_alpha)
    given = Settings(
        power_or_auto(options.power),
        df_or_auto(options.df),
        0.0 if d == 2 else shape_alpha,
    )
    rows = np.flatnonzero(weights)
    search = _search_on(
        model, design, table, weights[rows], rows, int(rng.integers(2**31))
    )
    with (
        one_thread(),
        progress_bar(4, "Fit", check_verbose(options.verbose)) as advance,
    ):
        best = search.run(given, d, options.n_jobs, advance)
        model = model._replace(shape_alpha=best.settings.shape_alpha)
        state, completions = search._replace(model=model).finish(best, rng)
        count = len(completions)
        data = RegressionData(
            np.tile(search.W, (count, 1)),
            Sample(np.hstack(completions), np.tile(search.weights, count) / count),
            np.tile(rows, count),
            design.names,
            wording._replace(remedy=_REMEDY),
            np.tile(search.anchors, count),
        )
        fitted = data.fit(
            model._replace(tol=_STACKED_TOL) if count > 1 else model,
            best.settings.df,
            [rng],
            (state.coefficients[0], state.regression.link),
        )
        advance(1)
    fitted = replace(
        fitted, model=model, names=wording.columns, is_weighted=is_uneven(weights)
    )
    return fitted, best.settings.power


def _specify(options: Options, design: FormulaDesign, d: int) -> Specification:
    columns = np.split(np.arange(len(design.names)), [design.formula.n_mean])
    model = Specification(
        "log" if d > 2 else "isotropic",
        columns[0],
        columns[1] if d > 2 else np.arange(0),
        True,
        check_non_negative("alpha", options.alpha),
        check_share("l1_ratio", options.l1_ratio),
        0.0,
        None,
        TOL,
        _MAX_ITER,
    )
    check_size(model, d)
    return model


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
