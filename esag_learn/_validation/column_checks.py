"""Warnings about columns that may not be the parts or coordinates that they seem.

Each takes the (n, d) numbers as the user gave them. In a table of parts, 0 lies below a
limit and NaN is missing.
"""

import re

import numpy as np

from .._utils.messages import listing, warn
from .._utils.typing import Array, Table
from ..exceptions import InputWarning
from .labels import (
    AZIMUTH_WORDS,
    ELEVATION_WORDS,
    categorical_columns,
    column_names,
    locate,
    mentions,
    name_columns,
)

# Among fewer rows, each of these patterns can come by chance.
_FEWEST_ROWS = 6
# So many whole numbers are very seldom a permutation of consecutive ones by chance.
_FEWEST_SHUFFLED_ROWS = 12
# Fractions, percentages, per mille and ppm.
_USUAL_TOTALS = np.array([1, 100, 1000, 1e6])


def warn_about_columns(rows: Array, name: str, names: list[str] | None) -> None:
    n, d = rows.shape
    if not 1e-100 < np.abs(rows).max() < 1e100:
        return
    positive = rows.min() >= 0
    if positive and min(n, d) >= 3 and _is_transposed(rows):
        warn(
            f"Each column of {name} sums to about {rows.sum() / d:.4g}, and its rows "
            "do not. A row must be one sample: transpose the table.",
            InputWarning,
        )
    if n < _FEWEST_ROWS or _rows_are_proportional(rows):
        return
    if (counters := _running_numbers(rows)).any():
        warn(
            f"{name} has a running number in {name_columns(counters, names)}, which is "
            "being read as a measurement. Drop it, or make it the index.",
            InputWarning,
        )
    if positive and d >= 3 and (totals := _totals(rows)).any():
        warn(
            f"In {name}, {name_columns(totals, names)} is the sum of the others, so it "
            "looks like a total and not a part. Drop it.",
            InputWarning,
        )


def _rows_are_proportional(rows: Array) -> bool:
    """Such rows have no spread, and get an error that says so."""
    return bool(np.linalg.matrix_rank(rows[:_FEWEST_ROWS]) < 2)


def _running_numbers(rows: Array) -> Array:
    found = np.zeros(rows.shape[1], dtype=bool)
    for j in np.flatnonzero((rows[:_FEWEST_ROWS] % 1 == 0).all(axis=0)):
        steps = np.diff(rows[:, j])
        steps *= np.sign(steps[0])
        found[j] = steps.min() > 0 and (steps == 1).mean() > 0.6  # rows may be dropped
        if len(rows) >= _FEWEST_SHUFFLED_ROWS and np.ptp(rows[:, j]) == len(rows) - 1:
            found[j] = (np.diff(np.sort(rows[:, j])) == 1).all()
    return found


def _totals(rows: Array) -> Array:
    """A total is half of its row's sum, far more steadily than a part could be."""
    shares = rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300)
    misses = np.abs(shares - 0.5)
    near_half = (misses < 0.01).mean(axis=0) >= 0.9
    if not near_half.any():
        return near_half
    usual = np.sqrt(shares[:, ~near_half].var(axis=0).sum())
    return near_half & (np.median(misses, axis=0) < 0.1 * usual)


def _is_transposed(rows: Array) -> bool:
    by_column, by_row = rows.sum(axis=0), rows.sum(axis=1)
    total, spread = by_column.mean(), np.ptp(by_column)
    if np.ptp(by_row) < 0.05 * by_row.mean():
        return False
    # Long columns of like parts have like sums too, but not as like as this.
    chance = np.sqrt(len(rows)) * rows.std()
    is_usual = np.abs(total / _USUAL_TOTALS - 1).min() < 0.01
    closed = is_usual and spread < min(0.05 * total, 0.15 * chance)
    return bool(closed or (spread < 1e-9 * total and rows.size > 30))


def warn_if_angles(rows: Array, name: str, names: list[str] | None) -> None:
    if rows.shape[1] != 2 or len(rows) < _FEWEST_ROWS:
        return
    sizes = np.abs(rows).max(axis=0)
    around = int(sizes.argmax())
    in_range = (
        sizes[1 - around] <= 90 < sizes[around] <= 360 and rows[:, around].min() >= 0
    )
    is_named = names and all(
        mentions(x, f"{ELEVATION_WORDS}|{AZIMUTH_WORDS}") for x in names
    )
    if is_named or (in_range and not names):
        warn(
            f"The two columns of {name} look like angles in degrees, but are being "
            "read as the coordinates of vectors. Put "
            "esag_learn.preprocessing.AnglesToSphere first, or use AngleRegressor.",
            InputWarning,
        )


def warn_if_compositions(rows: Array, lengths: Array, name: str) -> None:
    if len(rows) < 3 or rows.min() < 0:
        return
    sums, length_spread = rows.sum(axis=1), lengths.max() / lengths.min() - 1
    # Rounded percentages miss 100 a little, but by far less than their lengths vary.
    if sums.max() / sums.min() - 1 < min(0.03, 0.25 * length_spread):
        warn(
            f"The rows of {name} are non-negative and all sum to about "
            f"{sums.mean():.4g}, so they look like raw compositions. They are being "
            "scaled to length 1; for the square-root map, put "
            "esag_learn.preprocessing.CompositionToSphere first.",
            InputWarning,
        )


def warn_if_categorical(table: Table, rows: Array, name: str) -> None:
    """Two categories are as good as an indicator, but more have no meaningful scale."""
    declared = categorical_columns(table)
    for j in np.flatnonzero(declared):
        declared[j] = len(np.unique(rows[:, j])) > 2
    if declared.any():
        warn(
            f"{name} is categorical in {name_columns(declared, column_names(table))}, "
            "and the categories are being read as numbers. Encode a covariate with "
            "OneHotEncoder, drop a label, or convert real numbers with astype(float).",
            InputWarning,
        )


_CODES = 999, 999.9, 999.99, 8888, 9999, 9999.9, 9999.99, 32767, 99999, 999999
# By the power of ten that turns each into a fraction.
_UNITS = {
    2: r"pct|percent|%",
    6: r"ppm|mg[/_ ]?(kg|l)|[uµμ]g[/_ ]?g",
    9: r"ppb|[uµμ]g[/_ ]?(kg|l)|ng[/_ ]?g",
}
# So many of the least value, and no 0, do not come by chance.
_FEWEST_TIED, _LEAST_TIED_SHARE = 8, 0.01
# So many NaN beside counts of 1, or this share of NaN, suggest absences.
_FEW_READS, _MANY_MISSING = 3, 0.25


def is_whole(values: Array) -> bool:
    return not (np.nan_to_num(values) % 1).any()


def warn_about_preparation(values: Array, name: str, names: list[str] | None) -> None:
    """Warn of pseudocounts, codes for missing values, and mixed units."""
    has_no_zero = not (values == 0).any()
    if has_no_zero and _missing_are_absences(values):
        warn(
            f"{name} has {np.isnan(values).sum():,} NaN and not one 0, as when a pivot "
            "leaves absences empty. NaN is taken as not measured, and is filled in "
            "from the other parts. If these are absences, use fillna(0).",
            InputWarning,
        )
    elif has_no_zero:
        _warn_if_pseudocount(values, name)
    _warn_if_codes(values, name, names)
    _warn_if_units_differ(name, names or [])


def _missing_are_absences(values: Array) -> bool:
    missing = np.isnan(values)
    if missing.sum() < _FEW_READS:
        return False
    if is_whole(values):  # a part that is often seen once is also missed at times
        singles = (values[:, missing.any(axis=0)] == 1).sum()
        return singles >= _FEW_READS or missing.mean() > _MANY_MISSING
    totals = np.nansum(values, axis=1)  # the rest of each row leaves no room
    return np.ptp(totals) < 1e-4 * totals.max()


def _warn_if_pseudocount(values: Array, name: str) -> None:
    least = np.nanmin(values)
    n_tied = np.count_nonzero(values == least)
    if (
        n_tied < max(_FEWEST_TIED, _LEAST_TIED_SHARE * values.size)
        or not (values > least).any()
    ):
        return
    # Rounded measurements lie on a grid, and thin out towards their least value.
    above = values[values > least].min()
    steps, n_next = least / (above - least), np.count_nonzero(values == above)
    is_off_grid = not np.isclose(steps, round(steps), rtol=1e-3, atol=0)
    if is_off_grid or n_tied > (0.5 if least == 1 else 3) * n_next:
        warn(
            f"{name} has no 0, but its least value, {least:g}, comes {n_tied:,} times, "
            "as when a pseudocount is added or zeros are replaced. Those cells are "
            "taken as observed, so a difference in depth can pass for an effect. Pass "
            "the zeros as they were.",
            InputWarning,
        )


def _warn_if_codes(values: Array, name: str, names: list[str] | None) -> None:
    large = values >= min(_CODES)
    coded = np.zeros(values.shape, bool)
    coded[large] = np.isin(values[large].round(2), _CODES)
    if not coded.any():
        return
    others = np.where(coded, 0, np.nan_to_num(values))
    coded &= values > 2 * others.max(axis=0)
    # Counts reach such a value once by chance.
    coded &= (
        (coded.sum(axis=0) > 1) | (values > 2 * others.max()) | (not is_whole(others))
    )
    if coded.any():
        warn(
            f"{name} holds {values[coded][0]:g} in {locate(coded, names)}, which looks "
            "like a code for a missing value, and is being read as an amount. If it is "
            "one, write NaN.",
            InputWarning,
        )


def _warn_if_units_differ(name: str, names: list[str]) -> None:
    examples = []
    for unit in _UNITS.values():
        pattern = re.compile(rf"(?:(?<![a-z])|(?=%))({unit})[\])]?\s*$", re.I)
        examples += [x for x in names if pattern.search(x)][:1]
    if len(examples) > 1:
        warn(
            f"By their names, the {listing('column', examples)} of {name} are in "
            "different units, but the parts are summed as one. Convert them to one "
            "unit: 1% is 10,000 ppm.",
            InputWarning,
        )
