"""Reads a table of parts, with its zeros, stated limits and missing cells."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.arrays import Array, Table
from .._utils.messages import listing
from .._validation.arguments import check_cells
from .._validation.cells import lower_limit, read_cells, says_missing, upper_limit
from .._validation.column_checks import Seen
from .._validation.data_frames import as_array
from .._validation.doubts import warn_of_doubts
from .._validation.labels import column_names, locate, name_columns
from .._validation.part_checks import remedy_for_negatives
from .._validation.tables import refuse_infinite, shape_of, table_width

# As for a low rank of vectors. With 2,000 rows it is the limit on cells.
MAX_PARTS = 50_000


_CODES = (
    "If they are codes, write '<0.01' or 0 for a value below its limit, and NaN for "
    "one that was not measured."
)


class Cells(NamedTuple):
    values: Array  # (n, d): 0 below a limit, and NaN above one or if not measured
    stated: Array  # the limit that a cell gives for itself, or NaN
    names: list[str] | None

    @property
    def above(self) -> Array:
        return np.isnan(self.values) & ~np.isnan(self.stated)


def parts_shape(table: Table, name: str) -> tuple[int, ...]:
    """Refuse a table past the limits, before a sparse one is made dense."""
    d, shape = table_width(table, name), shape_of(table)
    if not 2 <= d <= MAX_PARTS:
        if d < 2:
            as_array(table, name)  # for the clearer message about complex numbers
        raise ValueError(
            f"{name} has {d:,} feature(s) (shape={shape}) while a minimum of 2 "
            f"is required, and the limit is {MAX_PARTS:,} parts. Give one sample a row "
            "and one part a column; merge or drop rare parts."
        )
    if d > 1000:
        check_cells(shape, name, "Merge or drop rare parts.")
    return shape


def read_parts(table: Table, name: str) -> Cells:
    shape, names = parts_shape(table, name), column_names(table)
    values, stated = as_array(table, name), np.full(shape, np.nan)
    if values.dtype.kind not in "fiub":
        values = values.astype(object)
        for cell, text in np.ndenumerate(values):
            if (limit := lower_limit(text)) is not None:
                values[cell], stated[cell] = 0, limit or np.nan
            elif limit := upper_limit(text):
                values[cell], stated[cell] = None, limit
            elif says_missing(text):
                values[cell] = None
        remedy = "Drop a column of ids or labels, or make it the index."
        values = read_cells(values, name, names, remedy)
    values = values.astype(float)
    check_amounts(values, name, names, _CODES)
    return Cells(values, stated, names)


def check_amounts(values: Array, name: str, names: list[str] | None, hint: str) -> None:
    """Refuse what is no composition. The `hint` is for codes below 0."""
    refuse_infinite(values, name, names)
    if (values < 0).any():
        raise ValueError(
            f"Negative values in data: {name} has negative parts in "
            f"{locate(values < 0, names)}. "
            + (remedy_for_negatives(values, name) or hint)
        )
    if (empty := ~(values > 0).any(axis=1)).any():
        is_blank = np.isnan(values[empty]).all()
        state = "blank (NaN)" if is_blank else "all zero"
        raise ValueError(
            f"{name} is {state} in {listing('row', np.flatnonzero(empty))} (counting "
            "from 0), so there is no composition there. Drop those rows from the whole "
            "table."
        )


def check_parts_for_fit(cells: Cells, name: str, labels: Any, has_limits: bool) -> None:
    values = np.where(cells.above, cells.stated, cells.values)
    if (empty := np.isnan(values).all(axis=0)).any():
        where = name_columns(empty, cells.names)
        raise ValueError(f"{name} is empty (NaN) in {where}. Drop it.")
    has_limits = has_limits or not np.isnan(cells.stated).all()
    seen = Seen(values, name, cells.names, labels, has_limits)
    warn_of_doubts(seen, "amounts", "censored parts")
