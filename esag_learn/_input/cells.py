"""Reads a table's cells as numbers or limits, and tables as matrices or directions."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Array, Table, boxed
from .._utils.messages import doubt_input, listing
from .arguments import MAX_LOW_RANK_DIMENSION, check_dimension
from .containers import (
    OURS,
    as_array,
    as_table,
    column_names,
    locate,
    name_columns,
    row_index,
)
from .doubts import Seen, categories_as_numbers, warn_of_doubts

# Reads a table's cells as numbers or as limits.

# Stricter than float(), which reads "2021_07" as 202107.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I)
_REMEDIES = {
    r"[-+\d.,\s]+%": "Strip the percent sign, and convert the column to numbers.",
    r"[+-]?\d[\d.\s]*(,\d+)+(\.\d*)?": (
        "That has a decimal comma or a thousands separator. Read the file with "
        "decimal=',' or thousands=','."
    ),
    r"none|[-–—]+|tr(ace)?\.?": (
        "That may mean a small amount or no value. Write 0 for the first, and NaN for "
        "the second."
    ),
    r"[\d.]+\s*\(?uj?\)?|u\s*[\d.]+": (
        "A laboratory's U means not detected at that limit: write '0.1 U' as '<0.1'."
    ),
    r"[ns]?[ns]?[ew]|[ew][ns][ew]|[ns]": (
        "That is a compass point, which is read under convention='compass'."
    ),
    r"[-+−\d.]+\s*(°.*|[a-zµμ/*]+)": (
        "Strip the unit or mark, and convert the column to numbers."
    ),
    r"\d+([-_/:]\d+)+.*": (
        "That looks like a date or an identifier. Drop the column, make it the index, "
        "or convert it to a number such as days elapsed."
    ),
}
_GENERAL_REMEDY = (
    "Drop such columns or convert them to numbers (a categorical covariate with "
    "OneHotEncoder)."
)

TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_TEXT_OR_TIME = str, bytes, *TIMES


class CellError(ValueError, TypeError):
    """A cell of the wrong type, for which scikit-learn expects a TypeError."""


def read_cell(cell: Any) -> float | None:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return float(cell) if _NUMBER.fullmatch(cell.strip()) else None
    if isinstance(cell, np.datetime64 | np.timedelta64 | complex):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def read_cells(
    cells: Array, name: str, names: list[str] | None, remedy: str = _GENERAL_REMEDY
) -> Array:
    """Return an (n, p) array of numbers, text or objects as floats."""
    if cells.dtype.kind in "fiub":
        return cells.astype(float, copy=False)
    read = boxed([*map(read_cell, cells.flat)]).reshape(cells.shape)
    unreadable = np.equal(read, np.array(None)) & ~pd.isna(cells)
    if not unreadable.any():
        return read.astype(float)
    example, where = cells[unreadable][0], locate(unreadable, names)
    if not isinstance(example, _TEXT_OR_TIME):
        raise CellError(
            f"{name} holds a {type(example).__name__} in {where}. Each cell of this "
            "argument must be a string of digits or a number: give each value a column."
        )
    if unreadable.mean(axis=0).max() <= 0.5:  # a few odd cells are no column of labels
        remedy = "Put a number in its place, or drop those rows."
    text = str(example).strip()
    raise ValueError(
        f"{name} holds text or dates ({text!r}) in {where}, where numbers are needed. "
        f"{remedy_for(text) or remedy}"
    )


def remedy_for(text: str) -> str | None:
    if says_missing(text):
        return (
            "That is a spreadsheet error or a missing value. Correct it at the source, "
            "or drop those rows."
        )
    if lower_limit(text) is not None or upper_limit(text):
        return (
            "That marks a detection limit, which is read only among the parts of "
            "CompositionRegressor, CompositionEstimator and CompositionImputer. Here, "
            "put a number in its place."
        )
    if text.startswith(("<", "≤", ">", "≥")):
        return "Write a limit as '<1250' or '>5', with no unit or thousands separator."
    fitting = (x for form, x in _REMEDIES.items() if re.fullmatch(form, text, re.I))
    return next(fitting, None)


_MISSING = re.compile(
    r"|n/?a|n\.[am]\.?|nan|null|missing|[?.]|#(n/a|[a-z/0]+[!?])"
    r"|not (provided|measured|analy[sz]ed|available|applicable|collected|recorded)",
    re.I,
)
_NOT_DETECTED = (
    r"n\.?\s?d\.?|b\.?d\.?(?:l\.?)?|<?\s*(?:lo[dq]|m?dl)|(?:not |un|non-?)detect(?:ed)?"
    r"|below (?:lo[dq]|detection(?: limit)?)"
)
# A comma before exactly three digits may part thousands, so it is left to be refused.
_LIMIT = r"\s*(?![1-9]\d{0,2},\d{3}\b)((?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)"
_BELOW = re.compile(
    rf"{_NOT_DETECTED}|(?:{_NOT_DETECTED})?\s*\(?(?:<=?|≤){_LIMIT}\)?", re.I
)
_ABOVE = re.compile(rf"(?:>=?|≥){_LIMIT}", re.I)


def says_missing(cell: object) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell.strip()))


def lower_limit(cell: object) -> float | None:
    """Return the limit that a cell lies below, 0 if it states none, or else None."""
    match = _BELOW.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return float((match[1] or "0").replace(",", ".")) if match else None


def upper_limit(cell: object) -> float | None:
    """Return the limit that a cell lies above, or None."""
    match = _ABOVE.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return (float(match[1].replace(",", ".")) or None) if match else None


# The one place where users' tables become float arrays.


def check_is_table(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be a 2D table with one sample a row; got shape "
            f"{shape}. Reshape your data with reshape(1, -1) if it is one "
            "sample, or reshape(-1, 1) if it is one column."
        )
    if shape[0] == 0:
        raise ValueError(f"{name} has 0 samples. Pass at least one row.")


def refuse_missing(missing: Array, name: str, names: list[str] | None) -> None:
    if len(missing) > 1 and (empty := missing.all(axis=0)).any() and not empty.all():
        raise ValueError(
            f"{name} is empty (NaN) in {name_columns(empty, names)}, as when each "
            "line of a file ends in a separator. Drop that column, as with "
            "dropna(axis=1, how='all')."
        )
    if missing.any():
        raise ValueError(
            f"{name} contains NaN (missing values) in {locate(missing, names)}. "
            "Drop those rows or impute the values."
        )


def as_matrix(table: Table, name: str, *, as_covariates: bool = False) -> Array:
    """Return a finite (n, p) float array. It may be the caller's: do not write."""
    values = as_array(table := as_table(table, name), name)
    check_is_table(values.shape, name)
    if not (values.shape[1] or as_covariates):
        raise ValueError(
            f"{name} has 0 feature(s) (shape={values.shape}) while a minimum of 1 is "
            "required. Pass more columns."
        )
    values = read_cells(values, name, names := column_names(table))
    if not np.isfinite(values).all():
        refuse_missing(np.isnan(values), name, names)
        refuse_infinite(values, name, names)
    is_frame = isinstance(table, pd.DataFrame)
    if is_frame and (doubt := categories_as_numbers(table, values, name)):
        if as_covariates:
            raise ValueError(doubt)
        doubt_input(doubt)
    return values


def refuse_infinite(values: Array, name: str, names: list[str] | None) -> None:
    if np.isinf(values).any():
        where = locate(np.isinf(values), names)
        raise ValueError(f"{name} contains infinity in {where}. Correct those cells.")


def check_no_zero_rows(sizes: Array, name: str) -> None:
    if not sizes.all():
        raise ValueError(
            f"{name} is all zero in {listing('row', np.flatnonzero(sizes == 0))} "
            "(counting from 0), and such a row has no direction. Drop those rows."
        )


def as_directions(
    table: Table,
    name: str,
    *,
    d: int | None = None,
    check: str = "scale",
    most: int = MAX_LOW_RANK_DIMENSION,
) -> Array:
    """Return the rows scaled to length 1, as the columns of a new (d, n) array.

    `check` says what to warn of: the rows' "scale", their "columns" too, or nothing
    ("").
    """
    shape = shape_of(table := as_table(table, name))
    if len(shape) == 2 and shape[1] > 1:
        check_dimension(shape[1], name, most)  # before anything is copied
    rows = as_matrix(table, name)
    check_dimension(rows.shape[1], name, most)
    if d not in (None, rows.shape[1]):
        raise ValueError(
            f"{name} has {rows.shape[1]} columns, where directions with d = {d} are "
            "expected. Pass one direction a row."
        )
    columns = np.array(rows.T, order="C")
    squares = np.einsum("jn,jn->n", columns, columns)
    least, most = squares.min(), squares.max()
    if not 1e-200 < least <= most < 1e200:
        largest = np.maximum(columns.max(axis=0), -columns.min(axis=0))
        check_no_zero_rows(largest, name)
        columns /= largest
        squares = np.einsum("jn,jn->n", columns, columns)
    elif check and not 0.999 < least <= most < 1.001:
        seen = Seen(columns.T, name, column_names(table))
        warn_of_doubts(seen, "scale", *["vectors"] * (check != "scale"))
    if check == "columns":
        warn_of_doubts(Seen(rows, name, row_labels=row_index(table)), "rows")
    columns /= np.sqrt(squares, out=squares)
    return columns


def as_weights(sample_weight: Table, n: int) -> Array | None:
    """Return None, or n finite weights >= 0 that are not all zero."""
    if sample_weight is None:
        return None
    weights = as_array(sample_weight, "sample_weight")
    weights = np.full(n, weights) if weights.ndim == 0 else weights
    weights = one_a_row(weights, "sample_weight", n, "weight")
    weights = as_matrix(weights[:, None], "sample_weight")[:, 0]
    if (weights < 0).any():
        rows = listing("row", np.flatnonzero(weights < 0))
        raise ValueError(f"sample_weight is negative in {rows}. Use weights >= 0.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give some rows a weight.")
    return weights


def weights_of(sample_weight: Table, n: int) -> Array:
    weights = as_weights(sample_weight, n)
    return np.ones(n) if weights is None else weights


def is_uneven(weights: Array | None) -> bool:
    return weights is not None and bool(np.ptp(weights))


def weighted_mean(values: Array, sample_weight: Table) -> float:
    return float(np.average(values, weights=as_weights(sample_weight, len(values))))


def check_same_length(n_rows: int, n_targets: int) -> None:
    if n_rows != n_targets:
        raise ValueError(
            f"X has {n_rows} rows and y has {n_targets}: inconsistent numbers of "
            "samples. Pass one row of y for each row of X."
        )


def shape_of(table: Table) -> tuple[int, ...]:
    """Return a table's shape, without a copy where the table knows it."""
    return () if table is None else as_table(table).shape


def as_columns(y: Table) -> Table:
    """Make a vector a table of one column, under its name if it has one."""
    if len(shape_of(y := as_table(y))) != 1:
        return y
    return y.to_frame().rename_axis(columns=OURS) if hasattr(y, "name") else y[:, None]


def table_width(table: Table, name: str) -> int:
    check_is_table(shape := shape_of(table), name)
    return shape[1]


def one_a_row(vector: Table, name: str, n: int, what: str = "label") -> Array:
    values = as_array(vector, name)
    if values.shape != (n,):
        raise ValueError(
            f"{name} has shape {values.shape}, but there are {n} rows. Pass one {what} "
            "a row."
        )
    return values


def check_width(table: Table, name: str, width: int, model: str) -> None:
    if (given := table_width(table, name)) != width:
        raise ValueError(
            f"{name} has {given} features, but {model} is expecting {width} features "
            "as input. Pass the columns of fit."
        )
