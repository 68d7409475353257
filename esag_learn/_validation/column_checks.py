"""Doubts about columns that may not be the parts or coordinates that they seem.

Each returns its message, or None. `doubts.py` lists them.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from .._utils.arrays import Array, Table
from .data_frames import is_categorical
from .labels import (
    AZIMUTH_WORDS,
    ELEVATION_WORDS,
    UNNAMED,
    column_names,
    mentions,
    name_columns,
)

# What a doubt about a table may look at.


class Seen(NamedTuple):
    """A table as it was given. A part is 0 below its limit, and NaN if missing."""

    values: Array  # (n, d) numbers, or a vector of labels or weights
    name: str
    names: list[str] | None = None  # of the columns
    row_labels: Any = None
    has_limits: bool = False  # whether detection limits were stated
    convention: str = ""  # these three are for angles
    degrees: bool = True
    period: float | None = None


# Doubts about columns that may not be the parts or coordinates that they seem.

# Among fewer rows, each of these patterns can come by chance.
_FEWEST_ROWS = 6
# So many whole numbers are very seldom a permutation of consecutive ones by chance.
_FEWEST_SHUFFLED_ROWS = 12
# Fractions, percentages, per mille and ppm.
_USUAL_TOTALS = np.array([1, 100, 1000, 1e6])


def _numbers(seen: Seen, fewest: int = _FEWEST_ROWS) -> Array | None:
    """Return the rows with 0 for NaN, unless they are too few or too odd to judge."""
    rows = np.nan_to_num(seen.values) if np.isnan(seen.values).any() else seen.values
    if len(rows) < fewest or not 1e-100 < np.abs(rows).max() < 1e100:
        return None
    return None if fewest == _FEWEST_ROWS and _rows_are_proportional(rows) else rows


def transposed(seen: Seen) -> str | None:
    rows = _numbers(seen, 3)
    if rows is None or rows.shape[1] < 3 or rows.min() < 0 or not _is_transposed(rows):
        return None
    return (
        f"Each column of {seen.name} sums to about {rows.sum() / rows.shape[1]:.4g}, "
        "and its rows do not. A row must be one sample: transpose the table."
    )


def running_number(seen: Seen) -> str | None:
    """A column without a name is a saved index, whatever it holds."""
    if (rows := _numbers(seen)) is None:
        return None
    is_unnamed = [bool(UNNAMED.fullmatch(x)) for x in seen.names or ["x"]]
    if not (found := _running_numbers(rows) | is_unnamed).any():
        return None
    return (
        f"{seen.name} has a saved index or a running number in "
        f"{name_columns(found, seen.names)}, which is being read as a measurement. "
        "Drop it, or make it the index, as with index_col=0."
    )


def total_column(seen: Seen) -> str | None:
    rows = _numbers(seen)
    are_parts = rows is not None and rows.shape[1] > 2 and rows.min() >= 0
    if not are_parts or not (found := _totals(cast(Array, rows))).any():
        return None
    return (
        f"In {seen.name}, {name_columns(found, seen.names)} is the sum of the others, "
        "so it looks like a total and not a part. Drop it."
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


def angles_as_vectors(seen: Seen) -> str | None:
    rows, names = seen.values, seen.names
    if rows.shape[1] != 2 or len(rows) < _FEWEST_ROWS:
        return None
    sizes = np.abs(rows).max(axis=0)
    around = int(sizes.argmax())
    in_range = sizes[1 - around] <= 90 < sizes[around] <= 360
    in_range &= rows[:, around].min() >= 0
    words = f"{ELEVATION_WORDS}|{AZIMUTH_WORDS}|strike|dip"
    is_named = names and all(mentions(x, words) for x in names)
    if not (is_named or (in_range and not names)):
        return None
    return (
        f"The two columns of {seen.name} look like angles in degrees, but are being "
        "read as the coordinates of vectors. Put "
        "esag_learn.preprocessing.AnglesToSphere first, use AngleRegressor, or "
        "give a metric its convention."
    )


def shares_as_vectors(seen: Seen) -> str | None:
    rows = seen.values
    if len(rows) < 3 or rows.min() < 0:
        return None
    sums, lengths = rows.sum(axis=1), np.sqrt(np.einsum("nj,nj->n", rows, rows))
    # Rounded percentages miss 100 a little, but by far less than their lengths vary.
    of_sums, of_lengths = (x.max() / x.min() - 1 for x in (sums, lengths))
    if not of_sums < min(0.03, 0.25 * of_lengths):
        return None
    return (
        f"The rows of {seen.name} are non-negative and all sum to about "
        f"{sums.mean():.4g}, so they look like raw compositions. They are being "
        "scaled to length 1; for the square-root map, put "
        "esag_learn.preprocessing.CompositionToSphere first."
    )


def total_row(seen: Seen) -> str | None:
    rows = _numbers(seen)
    if rows is None or not np.allclose(rows[-1], rows[:-1].sum(axis=0), 1e-3, 0):
        return None
    return (
        f"The last row of {seen.name} is the sum of the others, so it looks like a "
        "total and not a sample. Drop it, as with [:-1]."
    )


def categories_as_numbers(table: Table, rows: Array, name: str) -> str | None:
    """Two categories are as good as an indicator, but more have no meaningful scale."""
    declared = np.array([*map(is_categorical, table.dtypes)], bool)
    for j in np.flatnonzero(declared):
        declared[j] = len(np.unique(rows[:, j])) > 2
    if not declared.any():
        return None
    return (
        f"{name} is categorical in {name_columns(declared, column_names(table))}, and "
        "the categories have no scale as numbers. Encode a covariate with "
        "OneHotEncoder, drop a label, or convert real numbers with astype(float)."
    )


def is_whole(values: Array) -> bool:
    return not (np.nan_to_num(values) % 1).any()
