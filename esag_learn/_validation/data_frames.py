"""Reads pandas, polars and Arrow objects through narwhals; also AnnData and BIOM."""

import datetime
import numbers
from collections import Counter
from decimal import Decimal
from importlib import import_module
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.arrays import Array, Table
from .arguments import check_cells

DAY = np.timedelta64(86_400_000_000, "us")


class NamedArray:
    """An array with labels for its columns, for where no data frame is at hand."""

    def __init__(self, values: Array, labels: list[Any] | None) -> None:
        self.values, self.labels, self.shape = values, labels, values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype)


def container_of(table: Table) -> str | None:
    """Return "AnnData", "Table" for BIOM's, or None, without importing either."""
    known = ("anndata", "AnnData"), ("biom", "Table")
    kinds = ((x.__module__.partition(".")[0], x.__name__) for x in type(table).__mro__)
    return next((kind[1] for kind in kinds if kind in known), None)


def as_data_frame(table: Table) -> Table:
    """Return the table that another container holds, with a sample a row."""
    if type(table) is np.ndarray:
        return table
    if kind := container_of(table):
        check_cells(table.shape, "The table", "Merge or drop rare parts.")
        return table.to_df() if kind == "AnnData" else table.to_dataframe(dense=True).T
    if hasattr(type(table), "collect"):
        raise ValueError("This table is lazy, and has no rows yet. Call its collect().")
    if hasattr(getattr(table, "dtype", None), "inner"):  # polars' column of embeddings
        return np.array(table.to_list())
    if hasattr(table, "__arrow_c_array__") and not hasattr(table, "schema"):
        return import_module("pyarrow").chunked_array([table])
    return table


def _from_native(table: Table) -> Any:
    """Return a narwhals frame or series, or None for anything else."""
    plain = np.ndarray | list | tuple | NamedArray
    if table is None or isinstance(table, plain) or sparse.issparse(table):
        return None
    table = as_data_frame(table)
    try:
        found = nw.from_native(table, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError:
        names = _told_apart(_own_labels(table))
        is_pandas = hasattr(table, "set_axis")
        return nw.from_native(
            table.set_axis(names, axis=1) if is_pandas else table.rename_columns(names)
        )
    if isinstance(found, nw.DataFrame | nw.Series):
        return found
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):  # a batch
        return nw.from_arrow(table, backend="pyarrow")
    return None


def _own_labels(table: Table) -> list[str]:
    labels = getattr(table, "column_names", None) if hasattr(table, "schema") else None
    return [*map(str, getattr(table, "columns", ()) if labels is None else labels)]


def repeated_labels(table: Table) -> list[str]:
    return [name for name, count in Counter(_own_labels(table)).items() if count > 1]


def _told_apart(labels: list[str]) -> list[str]:
    """Number the repeats of a label, as pandas does in a file: a, a.1, a.2."""
    taken, seen, names = set(labels), Counter[str](), []
    for label in labels:
        name = label
        while seen[label] and name in taken:
            name = f"{label}.{seen[label]}"
            seen[label] += name in taken
        seen[label] += 1
        taken.add(name)
        names.append(name)
    return names


def as_frame(table: Table) -> Any:
    found = _from_native(table)
    return found if found is not None and len(found.shape) == 2 else None


def row_index(table: Table) -> Any:
    """Return the index of a pandas object, or None."""
    found = _from_native(table)
    return None if found is None else nw.maybe_get_index(found)


def objects(cells: Any) -> Array:
    """Return a vector of these very cells, even if they are lists."""
    return np.fromiter(cells, dtype=object, count=len(cells))


def with_inferred_dtype(cells: Array) -> Array:
    """Give a vector of objects the type of its cells, if all are numbers or times."""
    missing = pd.isna(cells)
    kinds = set(map(type, cells[~missing]))
    cells = np.where(missing, np.array(None), cells)
    are_numbers = all(issubclass(x, numbers.Real | np.bool_ | Decimal) for x in kinds)
    if are_numbers and np.timedelta64 not in kinds:
        return pd.to_numeric(cells)
    if all(issubclass(x, datetime.date | np.datetime64) for x in kinds):
        times = pd.to_datetime(cells, utc=True).tz_localize(None)
        return times.to_numpy("datetime64[us]")
    if all(issubclass(x, datetime.timedelta | np.timedelta64) for x in kinds):
        return pd.to_timedelta(cells).to_numpy("timedelta64[us]")
    return cells


def values_of(series: Any) -> Array:
    """Return a column's values, with NaN, NaT or None for whatever is missing."""
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        values = series.to_numpy()
        if values.dtype.kind != "O":
            return values
    # A missing category has a code, which to_numpy may pass off as a value.
    return with_inferred_dtype(objects(series.to_list()))


def local_values(table: Table) -> Array | None:
    """Return a lone column's timestamps in their own zone, or None if it has none."""
    found = _from_native(table)
    if found is None or found.shape[1:] not in ((), (1,)):
        return None
    series = found if len(found.shape) == 1 else found.get_column(found.columns[0])
    cells = [] if series.dtype.is_numeric() else series.to_list()
    has_zone = any(getattr(x, "tzinfo", None) for x in cells)
    return objects(cells)[:, None] if has_zone else None


def frame_values(table: Table) -> Array | None:
    """Return the cells of a frame or a series, or None if the table is neither."""
    found = _from_native(table)
    if found is None:
        return None
    if len(found.shape) == 1:
        return values_of(found)
    if not found.columns:
        return np.empty(found.shape)
    if all(kind.is_numeric() for kind in found.schema.values()):
        values = found.to_numpy()
        if values.dtype.kind != "O":
            return values
    columns = [values_of(series) for series in found.iter_columns()]
    if any(x.dtype.kind not in "fiubc" for x in columns):
        columns = [objects(x) for x in columns]
    return np.column_stack(columns)


def is_categorical(kind: Any) -> bool:
    return isinstance(kind, nw.Categorical | nw.Enum)


def declared_order(series: Any) -> list[str] | None:
    """Return a categorical column's categories as text, or None for another type."""
    if not is_categorical(series.dtype):
        return None
    if isinstance(series.dtype, nw.Enum):
        return [str(x) for x in series.dtype.categories]
    if series.implementation.is_polars():  # its categories have no order of their own
        return []
    try:
        categories = series.cat.get_categories().to_list()
    except AttributeError:  # an Arrow dictionary inside pandas
        categories = series.to_arrow().dictionary.to_pylist()
    return [str(x) for x in categories]


def series_like(series: Any, values: Array) -> Any:
    """Return numbers or times as a column of the same name, and of a like type."""
    kind = series.dtype
    new = nw.new_series(series.name, values, backend=series.implementation)
    if isinstance(kind, nw.Datetime) and kind.time_zone:
        return new.dt.replace_time_zone("UTC").dt.convert_time_zone(kind.time_zone)
    is_alike = kind.is_temporal() if values.dtype.kind in "Mm" else kind.is_float()
    return new.cast(kind) if is_alike else new
