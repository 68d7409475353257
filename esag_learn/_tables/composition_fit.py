"""The fit of a model of compositions."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks.marginal import Wording
from .._responses.composition import CensoredComposition
from .._responses.detection_limits import learn_amounts
from .._responses.parts_table import parts_shape, read_parts
from .._solvers.censored.amounts import Amounts
from .._solvers.low_rank.solver import generous_rank
from .._utils.arrays import as_shares
from .._utils.typing import Array, Table
from .._validation.arguments import as_generator, is_auto, rank_or_auto
from .._validation.labels import label_texts
from .._validation.tables import weights_of
from .base import Options
from .expected_shares import usual_shares
from .fitted_composition import (
    FittedComposition,
    FullShapeComposition,
    LowRankComposition,
)
from .regression import (
    TableRegression,
    fitting,
    given_settings,
    learn_design,
    most_for_full_shape,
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
) -> FittedComposition:
    """Fit a model of compositions. X is None without covariates."""
    rank = _given_rank(options)

    # Code the covariates by the formula, and find each cell's detection limit.
    n, d = parts_shape(table, name)
    weights = weights_of(sample_weight, n)
    sheet = np.empty((n, 0)) if X is None else X
    design = learn_design(options, sheet, weights, _most_covariates(rank, d))
    cells = read_parts(table, name)
    detection, amounts = learn_amounts(
        cells, options.detection_limits, table, name, weights > 0
    )
    parts = cells.names or [f"{name.lower()}{j}" for j in range(d)]
    rows = TableRegression.of(
        options, design, amounts.observed_shares.T, weights, Wording(name, parts)
    )

    # Choose between a full shape and a low rank, and fit it on the sphere.
    if rank == "auto":
        rank = (
            None
            if _suits_full_shape(rows, amounts)
            else generous_rank(rows.n_distinct, d)
        )
    with fitting(options) as advance:
        kind, power, own = _fit_shape(options, rows, amounts, rank, advance)
        fitted = kind(
            formula=design.formula,
            response=CensoredComposition(parts, power, detection=detection),
            labels=label_texts(table),
            fingerprint=options.fingerprint(design.W, *amounts[:2], weights),
            group_ratio=rows.group_ratio(options, _as_points(amounts, power)),
            **own,
        )

        # Calibrate the expected shares, so that they average to the observed ones.
        factors = [x._replace(values=x.values[rows.rows]) for x in design.factors]
        shares = fitted.imputed_shares(amounts, rows.W, factors)
        fitted = replace(
            fitted, average_shares=usual_shares(shares, as_shares(rows.weights))
        )
        return fitted.calibrated(rows.W, shares, rows.weights)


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


def _suits_full_shape(rows: TableRegression, amounts: Amounts) -> bool:
    d, p = amounts.values.shape[1], rows.W.shape[1]
    if p > most_for_full_shape(d) or p > _most_for_low_rank(d):
        return p <= most_for_full_shape(d)
    has_rows = rows.n_distinct - rows.outline.rank >= _ROWS_PER_PART * d
    censored = as_shares(rows.weights) @ amounts.censored.mean(axis=1)
    return d <= _FEW_PARTS and has_rows and censored <= _FEW_CENSORED


def _fit_shape(
    options: Options,
    rows: TableRegression,
    amounts: Amounts,
    rank: Any,
    advance: Callable[[int], Any],
) -> tuple[type[FittedComposition], float, dict[str, Any]]:
    """Return the kind of record, the power, and the fields that are that kind's own."""
    given, d = given_settings(options), amounts.values.shape[1]
    if rank is not None:
        low = rows.fit_low_rank(amounts, given, min(rank, d - 1), advance)
        return (
            LowRankComposition,
            low.power,
            {"sphere": low, "shape_alpha": min(d / rows.n_distinct, 1.0)},
        )
    if not amounts.censored.any():
        full, power = rows.fit_full_shape(options, [amounts], given, advance)
        return FullShapeComposition, power, {"sphere": full}
    low = rows.fit_low_rank(amounts, given, generous_rank(rows.n_distinct, d), bool)
    streams = [as_generator(options.random_state)] * _COMPLETIONS
    given = given._replace(power=low.power, df=low.df)
    full, _ = rows.fit_full_shape(
        options, low.completions(rows.W, amounts, streams), given, advance
    )
    return FullShapeComposition, low.power, {"sphere": full, "imputation_model": low}
