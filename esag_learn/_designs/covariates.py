"""Reads each column that a formula uses as a number, a time or a factor."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from .._input.cells import read_cell, read_cells
from .._input.marks import says_missing
from .._input.misreading import UNNAMED
from .._input.sheet import Column
from .._support.messages import listing, warn
from .._support.typing import Array

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_OTHER_DATE = re.compile(
    r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ,]+\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4})([T ]\d.*)?"
)
_DECIMAL = re.compile(r"[<>+\-−]?\s*\d[\d\s']*[.,]\d+.*")
_ID_NAME = re.compile(r"(.*[ _.])?id|index|no\.?|nr\.?", re.I)
# A factor with a level for this share of the rows, among enough of them, names them.
_ID_SHARE, _FEWEST_ROWS = 0.9, 6


def read_covariate(column: Column, as_factor: bool) -> Column:
    """Return the column with the type that it means. Text is a factor, as a rule."""
    values = column.values
    if values.dtype.kind == "O":
        blank = list(map(says_missing, values))
        column = column._replace(values=np.where(blank, np.array(None), values))
    _refuse_gaps(column)
    if values.dtype.kind != "O" or as_factor or column.declared is not None:
        return column
    if not all(isinstance(x, str | int | float | np.number) for x in values):
        read_cells(values[:, None], "X", [column.name])  # for its message
    texts = [str(x).strip() for x in values]
    if all(map(_ISO_DATE.fullmatch, texts)):
        return column._replace(values=np.array(texts, dtype="datetime64[us]"))
    dates = [x for x in texts if _OTHER_DATE.fullmatch(x)]
    if 2 * len(dates) > len(texts):
        raise ValueError(
            f"The column {column.name!r} of X holds dates as text ({dates[0]!r}), "
            "whose order of day and month is not certain. Convert it, as with "
            "pd.to_datetime(column, dayfirst=True)."
        )
    decimals = sum(map(bool, map(_DECIMAL.fullmatch, texts)))
    numbers = sum(read_cell(x) is not None for x in texts)
    has_stray_word = 0.8 * len(texts) < numbers < len(texts) and len(set(texts)) > 10
    if 2 * decimals > len(texts) or has_stray_word:
        return column._replace(
            values=read_cells(values[:, None], "X", [column.name])[:, 0]
        )
    return column


def _refuse_gaps(column: Column) -> None:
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
    """Doubt a number that only counts the rows."""
    name, values = column.name, column.values
    is_label = UNNAMED.fullmatch(name) or _ID_NAME.fullmatch(name)
    if is_label and values.dtype.kind in "iu" and len(np.unique(values)) == len(values):
        warn(
            f"The column {name!r} of X looks like an id or a row number, and is being "
            "used as a covariate. Make it the index, or give a formula without it."
        )


def check_factor(name: str, levels: list[str], codes: Array) -> None:
    if len(codes) >= _FEWEST_ROWS and len(levels) > _ID_SHARE * len(codes):
        raise ValueError(
            f"The column {name!r} of X has {len(levels)} levels in {len(codes)} rows "
            f"({levels[0]!r}, ...), so it looks like an id and not a factor. Make it "
            "the index, or give a formula without it."
        )
    spellings = defaultdict(list)
    for level in levels:
        spellings[unicodedata.normalize("NFKC", level).strip().casefold()].append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"In the column {name!r} of X, the levels "
                f"{', '.join(map(ascii, alike))} differ only by case, outer spaces or "
                "Unicode form, and are being taken as different. If they are one "
                "level, spell them alike."
            )
    single = [levels[k] for k in np.flatnonzero(np.bincount(codes.astype(int)) == 1)]
    if single:
        warn(
            f"In the column {name!r} of X, there is only one row for the "
            f"{listing('level', single)}. Such a level is fitted exactly, and has no "
            "interval. Merge it with another if you need one."
        )
