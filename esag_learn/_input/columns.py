"""Single columns and rows of an array, or of a pandas or polars frame."""

from typing import Any

import numpy as np
from scipy import sparse

from .._support.typing import Array, Table


def with_column(table: Table, j: int, values: Any) -> Table:
    """Return a copy of a table, of the same kind, with column j replaced."""
    if hasattr(table, "with_columns"):
        column = table.to_series(j)
        return table.with_columns(type(column)(column.name, list(values), strict=False))
    if hasattr(table, "isetitem"):
        table = table.copy()
        table.isetitem(j, values)
        return table
    table = _as_cells(table)
    table = table.astype(np.result_type(table, np.asarray(values)))
    table[:, j] = values
    return table


def column_of(table: Table, j: int) -> Array:
    if hasattr(table, "with_columns"):
        return table.to_series(j).to_numpy()
    return np.asarray(
        table.iloc[:, j] if hasattr(table, "iloc") else _as_cells(table)[:, j]
    )


def _as_cells(table: Table) -> Array:
    if isinstance(table, list):
        return np.array(table, dtype=object)
    return table.toarray() if sparse.issparse(table) else np.asarray(table)


def repeat_row(table: Table, i: int, count: int) -> Table:
    rows = [i] * count
    if hasattr(table, "with_columns"):
        return table[rows]
    return table.iloc[rows] if hasattr(table, "iloc") else _as_cells(table)[rows]
