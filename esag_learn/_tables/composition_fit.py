"""The fit of a model of compositions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks.tables import warn_if_not_converged
from .._models.factor import Factor
from .._responses.composition import CensoredComposition
from .._responses.detection_limits import learn_amounts
from .._responses.expected_shares import usual_shares
from .._responses.parts_table import parts_shape, read_parts
from .._rows import Rows, Wording
from .._solvers.censored.amounts import Amounts
from .._solvers.low_rank.solver import generous_rank
from .._solvers.regression.design import Specification
from .._utils.arrays import Array, Table
from .._validation.arguments import as_generator, is_auto, rank_or_auto
from .._validation.labels import label_texts
from .._validation.tables import is_uneven, weights_of
from .base import Options, TableRecord
from .regression import (
    fit_full_shape,
    fitting,
    given_settings,
    group_ratio,
    learn_design,
    most_for_full_shape,
    table_rows,
)

# A full shape has d²/2 parameters, and each step decomposes a d × d matrix.
_MOST_PARTS_IN_FULL = 1000
# Under a low rank, each part has a matrix over the covariates.
_MOST_COVARIATES, _MOST_VALUES = 500, 1e8
# "auto" is the full shape with at most so many parts and so large a share of censored
# cells, and with so many spare rows for each part.
_FEW_PARTS, _FEW_CENSORED, _ROWS_PER_PART = 100, 0.02, 2.5
_COMPLETIONS = 6  # to which a full shape is fitted


def fit_composition(
    options: Options, X: Table, table: Table, name: str, sample_weight: Table
) -> TableRecord:
    """Fit a model of compositions. X is None without covariates."""
    rank = _given_rank(options)

    # Code the covariates by the formula, and find each cell's detection limit.
    n, d = parts_shape(table, name)
    weights = weights_of(sample_weight, n)
    sheet = np.empty((n, 0)) if X is None else X
    design = learn_design(options, sheet, weights, _most_covariates(rank, d))
    cells = read_parts(table, name)
    limits = options.detection_limits
    detection, amounts = learn_amounts(cells, limits, table, name, weights > 0)
    parts = cells.names or [f"{name.lower()}{j}" for j in range(d)]
    wording = Wording(name, parts)
    rows, model = table_rows(
        options, design, amounts.observed_shares.T, weights, wording
    )

    # Choose between a full shape and a low rank, and fit it on the sphere.
    n_distinct = rows.repeats.max() + 1
    if rank == "auto" and _suits_full_shape(rows, model, amounts):
        rank = None
    most = min(rank, d - 1) if isinstance(rank, int) else generous_rank(n_distinct, d)
    given, low = given_settings(options), None
    with fitting(options) as advance:
        if rank is not None or amounts.censored.any():
            factors = Factor.of(design.formula.terms, specification=model, rank=most)
            factors = replace(factors, power=given.power, df=given.df)
            low = _fit_factors(factors, replace(rows, tables=[amounts]))
            given = given._replace(power=low.power, df=low.df)
        sphere: Any = low
        power = given.power
        if rank is None:
            tables: Any = [amounts]
            if low:
                rng = as_generator(options.random_state)
                censored = replace(rows, tables=tables)
                tables = low.completions(censored, rng, _COMPLETIONS)
            sphere, power = fit_full_shape(options, model, rows, tables, given, advance)
            sphere = replace(sphere, imputer=low)
        # Calibrate the expected shares, so that they average to the observed ones.
        response = CensoredComposition(parts, power, detection=detection)
        levels = [x._replace(values=x.values[rows.numbers]) for x in design.factors]
        shares = response.observed(sphere, rows.W, amounts, levels)
        usual, labels = usual_shares(shares, rows.shares), label_texts(table)
        response = replace(response, average_shares=usual, labels=labels)
        response = response.calibrated(sphere, rows.W, shares, rows.weights)
        return TableRecord(
            formula=design.formula,
            response=response,
            sphere=replace(sphere, names=parts, is_weighted=is_uneven(weights)),
            shape_alpha=None if rank is None else min(d / n_distinct, 1.0),
            fingerprint=options.fingerprint(design.W, amounts, weights),
            group_ratio=group_ratio(rows, model, _as_points(amounts, power)),
        )


def _fit_factors(model: Factor, rows: Rows) -> Factor:
    # The priors count rows, so the weights' own scale must not matter.
    counted = replace(rows, weights=(rows.repeats.max() + 1) * rows.shares)
    fitted = model.fit(counted)
    warn_if_not_converged(fitted)
    return replace(fitted.for_keeping(counted), total_weight=rows.total_weight)


def _as_points(amounts: Amounts, power: float) -> Array:
    """Return the (n, d) shares to the power, with NaN where nothing was measured."""
    return np.where(np.isnan(amounts.values), np.nan, amounts.observed_shares**power)


def _given_rank(options: Options) -> int | str | None:
    rank = rank_or_auto(options.rank)
    if options.shape_formula is None and is_auto(options.shape_alpha):
        return rank
    if isinstance(rank, int):
        raise ValueError(
            f"rank={rank} is a low rank, but a shape_formula, and a number for the "
            "shape's shrinkage, are for a full shape. Leave one or the other out."
        )
    return None


def _most_for_low_rank(d: int) -> int:
    return min(_MOST_COVARIATES, int(math.sqrt(_MOST_VALUES / d)))


def _most_covariates(rank: int | str | None, d: int) -> int:
    if rank is None and d > _MOST_PARTS_IN_FULL:
        raise ValueError(
            f"A full shape takes at most {_MOST_PARTS_IN_FULL:,} parts, and the table "
            f"has {d:,}. Leave rank and the shape's shrinkage on 'auto', with no "
            "shape_formula."
        )
    full, low = most_for_full_shape(d), _most_for_low_rank(d)
    return full if rank is None else max(full, low) if rank == "auto" else low


def _suits_full_shape(rows: Rows, model: Specification, amounts: Amounts) -> bool:
    d, p = amounts.values.shape[1], rows.W.shape[1]
    if p > most_for_full_shape(d) or p > _most_for_low_rank(d):
        return p <= most_for_full_shape(d)
    spare = rows.repeats.max() + 1 - len(model.bases(rows.W)[0])
    has_rows = spare >= _ROWS_PER_PART * d
    censored = rows.shares @ amounts.censored.mean(axis=1)
    return d <= _FEW_PARTS and has_rows and censored <= _FEW_CENSORED
