"""Reads a table's cells as numbers or as limits."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Array, boxed
from .labels import locate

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
