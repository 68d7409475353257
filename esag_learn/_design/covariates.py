"""Reads each column that a formula uses as a number, a time or a factor.

A column's type decides. Text is a factor, unless it can be nothing else.
"""

import re

import numpy as np

from .._utils.arrays import Array
from .._utils.messages import listing, warn
from .._validation.cells import read_cell, read_cells, remedy_for, says_missing
from .._validation.column_checks import Seen
from .._validation.doubts import warn_of_doubts
from .._validation.labels import UNNAMED
from .._validation.sheet import Column
from ..exceptions import InputWarning

_DAY = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_OTHER_DATE = re.compile(
    r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ,]+\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4})([T ]\d.*)?"
)
_DECIMAL = re.compile(r"[<>+\-−]?\s*\d[\d\s']*[.,]\d+.*")
_ID_NAME = re.compile(r"(.*[ _.])?id|index|no\.?|nr\.?", re.I)
# A factor with a level for this share of the rows, among enough of them, names them.
_ID_SHARE, _FEWEST_ROWS = 0.9, 6
# More levels than this that are whole numbers are seldom codes.
_MANY_CODES = 10


def kind_of(column: Column, is_declared: bool, is_computed_with: bool) -> str:
    """Return "number", "time" or "factor"."""
    if is_declared or column.declared is not None or column.values.dtype.kind == "b":
        return "factor"
    if column.has_scale:
        return "time" if column.is_time else "number"
    cells = _without_blanks(column).values
    if not all(isinstance(x, str | int | float | np.number) for x in cells):
        read_cells(cells[:, None], "X", [column.name])  # for its message
    texts = {str(x).strip() for x in cells}
    is_no_factor = is_computed_with or 2 * len(texts) > len(cells)
    is_time = all(map(_DAY.fullmatch, texts)) or (is_no_factor and _are_months(texts))
    if is_time and _as_times(cells) is not None:
        return "time"
    are_numbers = all(read_cell(x) is not None for x in texts)
    return (
        "number" if is_no_factor and are_numbers and _have_decimals(texts) else "factor"
    )


def _are_months(texts: set[str]) -> bool:
    """A season, such as 2010-11, ends in the next year."""
    return all(map(_MONTH.fullmatch, texts)) and any(
        (int(x[:4]) + 1) % 100 != int(x[5:]) for x in texts
    )


def _have_decimals(texts: set[str]) -> bool:
    return 2 * sum(map(bool, map(_DECIMAL.fullmatch, texts))) > len(texts)


def _as_times(cells: Array) -> Array | None:
    texts = [str(x).strip() for x in cells]
    if not all(_DAY.fullmatch(x) or _MONTH.fullmatch(x) for x in texts):
        return None
    try:
        return np.array(texts, dtype="datetime64[us]")
    except ValueError:  # no such day
        return None


def read_as(column: Column, kind: str) -> Column:
    """Check a column, and convert its text to the kind that it had in fit."""
    column = _without_blanks(column)
    if column.values.dtype.kind != "O" or kind == "factor":
        return column
    if kind == "number":
        cells = read_cells(column.values[:, None], "X", [column.name])
        return _without_blanks(Column(column.name, cells[:, 0]))
    times = _as_times(column.values)
    return column if times is None else Column(column.name, times)


def _without_blanks(column: Column) -> Column:
    if column.values.dtype.kind == "O":
        blank = [isinstance(x, str) and not x.strip() for x in column.values]
        column = column._replace(values=np.where(blank, np.array(None), column.values))
    _refuse_missing(column)
    return column


def _refuse_missing(column: Column) -> None:
    missing = column.missing
    if missing.all():
        raise ValueError(
            f"The column {column.name!r} of X is empty (NaN). Drop it, or leave it out "
            "of the formula."
        )
    if missing.any():
        hint = (
            ""
            if column.has_scale
            else (
                " pandas also reads a level called 'None' or 'NA' as missing, unless "
                "it is given keep_default_na=False."
            )
        )
        raise ValueError(
            f"X has no value (NaN) in {listing('row', np.flatnonzero(missing))} "
            f"(counting from 0), column {column.name!r}. Drop those rows from X and y, "
            f"or fill them in.{hint}"
        )
    if column.values.dtype.kind == "f" and np.isinf(column.values).any():
        rows = listing("row", np.flatnonzero(np.isinf(column.values)))
        raise ValueError(
            f"X is infinite (inf) in {rows}, column {column.name!r}. Correct it."
        )


def check_number(column: Column) -> None:
    """Warn of a covariate that only numbers the rows."""
    name, values = column.name, column.values
    is_label = UNNAMED.fullmatch(name) or _ID_NAME.fullmatch(name)
    if is_label and values.dtype.kind in "iu" and len(np.unique(values)) == len(values):
        warn(
            f"The column {name!r} of X looks like an id or a row number, and is being "
            "used as a covariate. Make it the index, or give a formula without it.",
            InputWarning,
        )


def _other_reading(column: Column, levels: list[str]) -> str | None:
    """Say what else a column of text may be, and how to make it so."""
    texts = {x.strip() for x in levels}
    if 2 * sum(map(bool, map(_OTHER_DATE.fullmatch, texts))) > len(
        texts
    ) or _are_months(texts):
        order = "" if re.match(r"\d{4}", levels[0].strip()) else ", dayfirst=True"
        return (
            f"seems to hold dates as text ({levels[0]!r}). For a time, convert it, "
            f"as with pd.to_datetime(column{order})."
        )
    words = [x for x in levels if read_cell(x) is None]
    if not (
        _have_decimals(texts) or len(levels) - len(words) > max(_MANY_CODES, len(words))
    ):
        return None
    if not words:
        return (
            "seems to hold numbers as text. For a slope, convert it with astype(float)."
        )
    remedy = (
        remedy_for(words[0].strip()) or "For a slope, drop those rows and convert it."
    )
    return f"seems to hold numbers, but for the {listing('text', words, 3)}. {remedy}"


def check_is_factor(column: Column, is_declared: bool, is_penalised: bool) -> None:
    """Warn of a column that may not be a factor. Refuse one with a level a row."""
    levels, n = column.levels()[0], len(column.values)
    is_text = not is_declared and column.declared is None
    check = _other_reading(column, levels) if is_text else None
    if not check and n >= _FEWEST_ROWS and len(levels) > _ID_SHARE * n:
        check = (
            f"looks like an id ({levels[0]!r}, ...). Make it the index, or give a "
            "formula without it."
        )
    if not check:
        return
    start = f"The column {column.name!r} of X has {len(levels)} levels in {n} rows"
    if len(levels) > n - 2 and not is_penalised:
        raise ValueError(f"{start}, which is too many for a factor. It {check}")
    warn(f"{start}, and is being taken as a factor. But it {check}", InputWarning)


def check_factor(name: str, levels: list[str], codes: Array) -> None:
    if marks := [x for x in levels if says_missing(x)]:
        warn(
            f"In the column {name!r} of X, the {listing('text', marks)} may mean that "
            "there is no value, but is being taken as a level. If it does, drop those "
            "rows from X and y.",
            InputWarning,
        )
    warn_of_doubts(
        Seen(np.array(levels, object), f"the column {name!r} of X"), "labels"
    )
    single = [levels[k] for k in np.flatnonzero(np.bincount(codes.astype(int)) == 1)]
    if single:
        warn(
            f"In the column {name!r} of X, there is only one row for the "
            f"{listing('level', single)}. Such a level is fitted exactly, and has no "
            "interval. Merge it with another if you need one.",
            InputWarning,
        )
