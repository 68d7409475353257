"""Single columns and rows of an array, or of a pandas, polars or Arrow table."""

import numbers
from typing import Any

import numpy as np

from .._support.typing import Array, Table
from .cells import as_array
from .groups import check_labelled
from .labels import categorical_columns, column_labels, is_reordering


def is_arrow(table: Table) -> bool:
    return type(table).__module__.startswith("pyarrow")


def with_column(table: Table, j: int, values: Any) -> Table:
    """Return a copy of a table, of the same kind, with column j replaced."""
    if is_arrow(table):
        return table.set_column(j, table.column_names[j], [np.asarray(values).tolist()])
    if hasattr(table, "with_columns"):
        column = table.to_series(j)
        return table.with_columns(type(column)(column.name, list(values), strict=False))
    if hasattr(table, "isetitem"):
        table, kind = table.copy(), table.dtypes.iloc[j]
        if str(kind) == "category":
            values = kind.construct_array_type()(values, dtype=kind)
        table.isetitem(j, values)
        return table
    table = _as_cells(table)
    table = table.astype(np.result_type(table, np.asarray(values)))
    table[:, j] = values
    return table


def column_of(table: Table, j: int) -> Array:
    if is_arrow(table):
        return np.array(table.column(j).to_pylist())
    if hasattr(table, "with_columns"):
        return table.to_series(j).to_numpy()
    return np.asarray(
        table.iloc[:, j] if hasattr(table, "iloc") else _as_cells(table)[:, j]
    )


def _as_cells(table: Table) -> Array:
    if isinstance(table, list):
        return np.array(table, dtype=object)
    return as_array(table, "X")


def repeat_row(table: Table, i: int, count: int) -> Table:
    rows = [i] * count
    if is_arrow(table):
        return table.take(rows)
    if hasattr(table, "with_columns"):
        return table[rows]
    return table.iloc[rows] if hasattr(table, "iloc") else _as_cells(table)[rows]


def in_columns_of(X: Table, at: Table) -> Table:
    """Return `at`, with its columns in X's order if they have the same labels."""
    labels = column_labels(X)
    if not is_reordering(labels, column_labels(at)):
        return at
    return at.select(labels) if is_arrow(at) else at[labels]


def categories_of(table: Table, j: int) -> Array | None:
    """Return the values that occur in a categorical column, in their declared order.

    A column is categorical if it is declared so, is not numbers, or has two values.
    """
    values = column_of(table, j)
    check_labelled(values, f"Column {j} of X")
    present = set(values.tolist())
    if categorical_columns(table)[j : j + 1].any():
        return np.array(
            [x for x in _declared_order(table, j) if x in present], values.dtype
        )
    numeric = values.dtype.kind in "fiu" or all(
        isinstance(x, numbers.Real) and not isinstance(x, bool) for x in present
    )
    return None if numeric and len(present) > 2 else np.unique(values)


def _declared_order(table: Table, j: int) -> list[Any]:
    if is_arrow(table):
        column = table.select([j]).column(0)
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return whole.dictionary.to_pylist()
    if hasattr(table, "with_columns"):
        return table.to_series(j).unique().sort().to_list()
    return table.dtypes.iloc[j].categories.tolist()
