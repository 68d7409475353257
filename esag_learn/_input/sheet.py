"""The sheet of samples: a table of covariates in any form, and its rows' groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.arrays import Array, Table, boxed
from .._utils.messages import listing
from . import containers
from .arguments import is_integer, select_columns
from .cells import as_matrix, one_a_row, shape_of, table_width
from .doubts import Seen, warn_of_doubts

_DAY = np.timedelta64(86_400_000_000, "us")


def level_name(value: Any) -> str:
    """Spell a level so that 2 and 2.0 are one, and so are 0.1's two precisions."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else f"{value:.7g}"
    return str(value)


def as_sheet(table: Table, name: str = "X") -> pd.DataFrame:
    """Return a data frame, whose columns have distinct names or else count from 0."""
    table_width(table := containers.as_table(table, name), name)
    if not isinstance(table, pd.DataFrame):
        cells = containers.as_array(table, name)
        return pd.DataFrame(cells, dtype=object if cells.dtype.kind in "OUS" else None)
    names = containers.column_names(table)
    return table if names in (None, [*table]) else table.set_axis(names, axis=1)


def sheet_names(sheet: pd.DataFrame) -> list[str]:
    return containers.column_names(sheet) or [f"x{j}" for j in range(sheet.shape[1])]


def column_of(sheet: pd.DataFrame, j: int) -> pd.Series:
    """Return a column of numbers, of times, of categories or of objects, by name."""
    column = sheet.iloc[:, j]
    name = column.name if isinstance(column.name, str) else f"x{j}"
    if not containers.is_categorical(column.dtype):
        return as_column(containers.values_of(column), name)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas()
    return pd.Series(column.array, name=name)


def columns_of(sheet: pd.DataFrame) -> list[pd.Series]:
    return [column_of(sheet, j) for j in range(sheet.shape[1])]


def as_column(values: Array, name: Any) -> pd.Series:
    """pandas 3 would give text a type of its own."""
    kind = object if values.dtype == object else None
    return pd.Series(values, name=name, dtype=kind)


def is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "Mm"


def has_scale(column: pd.Series) -> bool:
    return column.dtype.kind in "fiuMm"


def _origin(column: pd.Series) -> Any:
    return np.zeros((), f"{column.dtype.kind}8[us]")


def as_numbers(column: pd.Series) -> Array:
    """Return the values as floats. Times count days."""
    if is_time(column):
        return (containers.values_of(column) - _origin(column)) / _DAY
    return containers.values_of(column).astype(float)


def from_numbers(column: pd.Series, numbers: Array) -> Array:
    """Reverse `as_numbers`."""
    return numbers * _DAY + _origin(column) if is_time(column) else numbers


def cell_labels(column: Any) -> list[str]:
    """Return each cell as the text by which its level goes."""
    values = containers.values_of(column)
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto").tolist()
    return [*map(level_name, values.tolist())]


def levels_of(column: pd.Series) -> tuple[list[str], Array]:
    """Return the levels that occur, in order, and each row's number or NaN."""
    factor = pd.Categorical(column).remove_unused_categories()
    places, levels = pd.factorize(boxed(cell_labels(factor.categories)))
    return levels.tolist(), np.append(places, np.nan)[factor.codes]


def check_labelled(labels: Array, name: str) -> None:
    missing = ~np.isfinite(labels) if labels.dtype.kind == "f" else pd.isna(labels)
    if missing.any():
        raise ValueError(
            f"{name} contains NaN, None or infinity in "
            f"{listing('row', np.flatnonzero(missing))} (counting from 0). Drop the "
            "rows that have no label."
        )


def paired_groups(groups: Table, X: Table, y: Table, n: int) -> Array:
    """Number each row's group from 0. Without groups, each row is its own."""
    containers.check_row_order(X=X, groups=groups)
    containers.check_row_order(y=y, groups=groups)
    if groups is None:
        return np.arange(n)
    labels = one_a_row(groups, "groups", n)
    check_labelled(labels, "groups")
    numbered, distinct = pd.factorize(labels)
    warn_of_doubts(Seen(distinct, "groups"), "labels")
    if len(distinct) < 2:
        raise ValueError("groups has only one label. Resampling needs several groups.")
    return numbered


def groups_column(name: Any, sheet: pd.DataFrame) -> int:
    """Return the place of the column that a model's `groups` names."""
    if not (isinstance(name, str) or is_integer(name)):
        raise ValueError(
            'A model\'s groups must name one column of X, as in groups="subject"; got '
            f"a {type(name).__name__}. Put the labels in X."
        )
    return int(select_columns(name, sheet_names(sheet), sheet.shape[1], "groups")[0])


def named_groups(name: Any, sheet: pd.DataFrame) -> Array:
    labels = column_of(sheet, groups_column(name, sheet))
    return paired_groups(labels, None, None, len(sheet))


def is_same_partition(first: Array, second: Array) -> bool:
    pairs = set(zip(first.tolist(), second.tolist(), strict=True))
    return len(pairs) == len(set(first.tolist())) == len(set(second.tolist()))


def in_order_of(classes: Array, values: Any, name: str) -> Array:
    """Return one number a class. A dict or a labelled Series goes by label."""
    index, wanted = containers.row_index(values), classes.tolist()
    labels = list(values) if isinstance(values, Mapping) else index
    if labels is not None and set(labels) == set(wanted):
        by_label = dict(values.items())
        values = [by_label[label] for label in wanted]
    elif labels is not None and (index is None or not containers.only_count(labels)):
        raise ValueError(
            f"{name} has the {listing('label', labels)}, but y has the "
            f"{listing('class', wanted)}. Give one number for each class."
        )
    return as_matrix(containers.as_array(values, name).reshape(-1, 1), name)[:, 0]


def take_rows(table: Table, rows: Array) -> Table:
    """Return some rows of a table or a vector, with its columns' names and kinds."""
    if table is None or len(shape_of(table)) == 1:
        return None if table is None else containers.as_array(table, "y")[rows]
    if type(table) is np.ndarray or sparse.issparse(table):
        return (table.tocsr() if sparse.issparse(table) else table)[rows]
    return containers.in_form_of(table, as_sheet(table).iloc[rows])
