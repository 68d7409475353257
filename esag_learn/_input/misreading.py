"""Signs that a file was not read as the table that it holds."""

import re

import numpy as np

from .._support.messages import listing
from .cells import read_cell
from .marks import lower_limit
from .sheet import Column

UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|")


def check_header(names: list[str], table: str) -> None:
    unsplit = [name for name in names if re.search(r"\t|;.*;|\|.*\||^sep=", name)]
    if unsplit or (len(names) == 1 and names[0].count(",") > 2):
        raise ValueError(
            f"The header of {table} is an unsplit line "
            f"({(unsplit or names)[0][:40]!r}). Read the file with its own separator, "
            "as with sep=';' or sep='\\t'."
        )
    if names and names[0].startswith("```"):
        raise ValueError(
            f"The header of {table} is a Markdown fence ({names[0]!r}). Delete the "
            "file's first and last lines."
        )
    unnamed = [name for name in names if UNNAMED.fullmatch(name)]
    if len(unnamed) > max(len(names) / 2, 1):
        raise ValueError(
            f"Most columns of {table} have no name ({unnamed[0]!r}), as when a title "
            "stands above the header. Read the file with skiprows= or header=."
        )


def check_rows(columns: list[Column], table: str) -> None:
    """Refuse blank rows, and a row of units or a second header."""
    if len(columns) < 2:
        return
    blank = np.all([column.missing for column in columns], axis=0)
    if blank.any():
        raise ValueError(
            f"{table} is blank (NaN) in {listing('row', np.flatnonzero(blank))} "
            "(counting from 0). Drop those rows from the whole table, as with "
            "dropna(how='all')."
        )
    texts = [
        x.values for x in columns if x.values.dtype.kind == "O" and len(x.values) > 3
    ]
    words = [[isinstance(x, str) and _is_word(x) for x in cells] for cells in texts]
    # Only columns that are otherwise numbers can show such a row.
    odd = [x for x in words if 0 < sum(x) <= 2]
    if len(odd) >= max(2, len(columns) / 3) and (rows := np.all(odd, axis=0)).any():
        raise ValueError(
            f"{table} has text where numbers belong across "
            f"{listing('row', np.flatnonzero(rows))} (counting from 0), which looks "
            "like a row of units or a repeated header. Drop it, as with skiprows=[1]."
        )


def _is_word(text: str) -> bool:
    return read_cell(text) is None and lower_limit(text) is None
