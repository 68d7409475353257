"""Reads each column that a formula uses as a number, a time or a factor.

A column's type decides. Text is a factor, unless it can be nothing else.
"""

import re

import numpy as np
import pandas as pd

from .._utils.arrays import Array, boxed
from .._utils.messages import listing, warn
from .._validation.cells import read_cell, read_cells, remedy_for, says_missing
from .._validation.column_checks import Seen
from .._validation.data_frames import is_categorical, values_of
from .._validation.doubts import warn_of_doubts
from .._validation.labels import UNNAMED, locate
from .._validation.sheet import as_column, has_scale, is_time, levels_of
from .._validation.tables import refuse_infinite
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


def kind_of(column: pd.Series, is_declared: bool, is_computed_with: bool) -> str:
    """Return "number", "time" or "factor"."""
    if is_declared or is_categorical(column.dtype) or column.dtype.kind == "b":
        return "factor"
    if has_scale(column):
        return "time" if is_time(column) else "number"
    cells = _filled_in(column).to_numpy()
    if not all(isinstance(x, str | int | float | np.number) for x in cells):
        read_cells(cells[:, None], "X", [column.name])  # for its message
    texts = {str(x).strip() for x in cells}
    is_no_factor = is_computed_with or 2 * len(texts) > len(cells)
    are_times = all(map(_DAY.fullmatch, texts)) or (is_no_factor and _are_months(texts))
    if are_times and _as_times(column).notna().all():
        return "time"
    are_numbers = _are_mostly(_DECIMAL, texts) and None not in map(read_cell, texts)
    return "number" if is_no_factor and are_numbers else "factor"


def _are_months(texts: set[str]) -> bool:
    """A season, such as 2010-11, ends in the next year."""
    are_seasons = ((int(x[:4]) + 1) % 100 == int(x[5:]) for x in texts)
    return all(map(_MONTH.fullmatch, texts)) and not all(are_seasons)


def _are_mostly(form: re.Pattern[str], texts: set[str]) -> bool:
    return 2 * sum(bool(form.fullmatch(x)) for x in texts) > len(texts)


def _as_times(column: pd.Series) -> pd.Series:
    texts = column.astype(str).str.strip()
    return pd.to_datetime(texts, format="ISO8601", errors="coerce")


def read_as(column: pd.Series, kind: str) -> pd.Series:
    """Check a column, and convert its text to the kind that it had in fit."""
    if _filled_in(column).dtype.kind != "O" or kind == "factor":
        return column
    if kind == "number":
        cells = read_cells(values_of(column)[:, None], "X", [column.name])
        return _filled_in(as_column(cells[:, 0], column.name))
    times = _as_times(column)
    return times if times.notna().all() else column


def _filled_in(column: pd.Series) -> pd.Series:
    """Return a column, unless some cell is missing, blank or infinite."""
    values = values_of(column)
    missing = pd.isna(values)
    if values.dtype.kind == "O":
        missing |= [isinstance(x, str) and not x.strip() for x in values]
    if missing.all():
        raise ValueError(
            f"The column {column.name!r} of X is empty (NaN). Drop it, or leave it out "
            "of the formula."
        )
    if missing.any():
        hint = (
            " pandas also reads a level called 'None' or 'NA' as missing, unless it is "
            "given keep_default_na=False."
        )
        hint = "" if has_scale(column) else hint
        raise ValueError(
            f"X has no value (NaN) in {locate(missing[:, None], [column.name])}. Drop "
            f"those rows from X and y, or fill them in.{hint}"
        )
    if values.dtype.kind == "f":
        refuse_infinite(values[:, None], "X", [column.name])
    return column


def check_number(column: pd.Series) -> None:
    """Warn of a covariate that only numbers the rows."""
    name = column.name
    is_label = UNNAMED.fullmatch(name) or _ID_NAME.fullmatch(name)
    if is_label and column.dtype.kind in "iu" and column.is_unique:
        warn(
            f"The column {name!r} of X looks like an id or a row number, and is being "
            "used as a covariate. Make it the index, or give a formula without it.",
            InputWarning,
        )


def _other_reading(levels: list[str]) -> str | None:
    """Say what else a column of text may be, and how to make it so."""
    texts = {x.strip() for x in levels}
    if _are_mostly(_OTHER_DATE, texts) or _are_months(texts):
        order = "" if re.match(r"\d{4}", levels[0].strip()) else ", dayfirst=True"
        return (
            f"seems to hold dates as text ({levels[0]!r}). For a time, convert it, "
            f"as with pd.to_datetime(column{order})."
        )
    words = [x for x in levels if read_cell(x) is None]
    has_many_numbers = len(levels) - len(words) > max(_MANY_CODES, len(words))
    if not (has_many_numbers or _are_mostly(_DECIMAL, texts)):
        return None
    if not words:
        return (
            "seems to hold numbers as text. For a slope, convert it with astype(float)."
        )
    remedy = (
        remedy_for(words[0].strip()) or "For a slope, drop those rows and convert it."
    )
    return f"seems to hold numbers, but for the {listing('text', words, 3)}. {remedy}"


def check_is_factor(column: pd.Series, is_declared: bool, is_penalised: bool) -> None:
    """Warn of a column that may not be a factor. Refuse one with a level a row."""
    levels, n = levels_of(column)[0], len(column)
    is_text = not is_declared and not is_categorical(column.dtype)
    check = _other_reading(levels) if is_text else None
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
    warn_of_doubts(Seen(boxed(levels), f"the column {name!r} of X"), "labels")
    single = [levels[k] for k in np.flatnonzero(np.bincount(codes.astype(int)) == 1)]
    if single:
        warn(
            f"In the column {name!r} of X, there is only one row for the "
            f"{listing('level', single)}. Such a level is fitted exactly, and has no "
            "interval. Merge it with another if you need one.",
            InputWarning,
        )
