"""The one place where users' tables become float arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._support.messages import listing, warn
from .._support.typing import Array, Table
from .arguments import check_dimension

_MISSING = "None", "nan", "<NA>", "NaT"


def column_names(table: Table) -> list[str] | None:
    """Return a data frame's column names, if they are all strings."""
    names = list(getattr(table, "columns", ()))
    return names if names and all(isinstance(x, str) for x in names) else None


def locate(bad: Array, names: Sequence[str] | None) -> str:
    """Say which rows and columns of an (n, p) mask are set."""
    columns = np.flatnonzero(bad.any(axis=0))
    labels = [names[j] for j in columns.tolist()] if names is not None else columns
    rows = listing("row", np.flatnonzero(bad.any(axis=1)))
    return f"{rows} (counting from 0), {listing('column', labels)}"


def as_matrix(table: Table, name: str, *, min_columns: int = 1) -> Array:
    """Return a finite (n, p) float array. It may be the caller's: do not write."""
    if sparse.issparse(table):
        table = table.toarray()
    values = _as_array(table, name)
    if values.ndim != 2:
        raise ValueError(
            f"{name} must be a 2D table with one sample a row; got shape "
            f"{values.shape}. Reshape your data with reshape(1, -1) if it is one "
            "sample, or reshape(-1, 1) if it is one column."
        )
    if len(values) == 0:
        raise ValueError(f"{name} has 0 samples. Pass at least one row.")
    if values.shape[1] < min_columns:
        raise ValueError(
            f"{name} has {values.shape[1]} feature(s) (shape={values.shape}) while a "
            f"minimum of {min_columns} is required. Pass more columns."
        )
    if values.dtype.kind not in "fiub":
        values = _read_cells(values, name, column_names(table))
    values = values.astype(float, copy=False)
    if not np.isfinite(values).all():
        missing = np.isnan(values)
        what = "NaN (missing values)" if missing.any() else "infinity"
        bad = missing if missing.any() else np.isinf(values)
        raise ValueError(
            f"{name} contains {what} in {locate(bad, column_names(table))}. "
            "Drop those rows or impute the values."
        )
    return values


def _as_array(table: Table, name: str) -> Array:
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.filled(table.astype(float), np.nan)
    # polars would turn dates into numbers without a word.
    schema = getattr(table, "schema", None)
    if isinstance(schema, dict):
        dates = [column for column, kind in schema.items() if kind.is_temporal()]
        if dates:
            raise ValueError(_not_numeric(name, dates, "dates or times"))
    try:
        values = np.asarray(table)
    except ValueError as error:
        raise ValueError(
            f"The rows of {name} differ in length. Give each row the same columns."
        ) from error
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: pass {name} as real columns.")
    return values


def _not_numeric(name: str, columns: Sequence[Any], what: str) -> str:
    return (
        f"{name} holds {what} in {listing('column', columns)}, where numbers are "
        "needed. Drop such columns or convert them to numbers (a categorical "
        "covariate with OneHotEncoder)."
    )


def _read_cells(values: Array, name: str, names: list[str] | None) -> Array:
    """Convert an array of objects, as mixed and nullable frames give."""
    out = np.empty(values.shape)
    unreadable: dict[Any, Any] = {}
    for j, column in enumerate(values.T):
        for i, cell in enumerate(column):
            if cell is None or type(cell).__name__ == "NAType":
                out[i, j] = np.nan
            elif isinstance(cell, np.datetime64 | np.timedelta64) or hasattr(
                cell, "isoformat"
            ):
                unreadable[names[j] if names else j] = str(cell)
                break
            else:
                try:
                    out[i, j] = float(cell)
                except ValueError:
                    unreadable[names[j] if names else j] = str(cell)
                    break
    if unreadable:
        example = next(iter(unreadable.values()))
        raise ValueError(
            _not_numeric(name, list(unreadable), f"text or dates ({example!r})")
        )
    return out


def check_no_zero_rows(sizes: Array, name: str) -> None:
    if not sizes.all():
        raise ValueError(
            f"{name} is all zero in {listing('row', np.flatnonzero(sizes == 0))} "
            "(counting from 0), and such a row has no direction. Drop those rows."
        )


def as_directions(
    table: Table, name: str, *, d: int | None = None, fitting: bool = False
) -> Array:
    """Return the rows scaled to length 1, as the columns of a new (d, n) array."""
    shape: Any = getattr(table, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        check_dimension(shape[1], name)  # before anything is copied
    rows = as_matrix(table, name)
    check_dimension(rows.shape[1], name)
    if d not in (None, rows.shape[1]):
        raise ValueError(
            f"{name} has {rows.shape[1]} columns, where directions with d = {d} are "
            "expected. Pass one direction a row."
        )
    columns = np.array(rows.T, order="C")
    squares = np.einsum("jn,jn->n", columns, columns)
    least, most = squares.min(), squares.max()
    if not 1e-200 < least <= most < 1e200:
        largest = np.maximum(columns.max(axis=0), -columns.min(axis=0))
        check_no_zero_rows(largest, name)
        columns /= largest
        squares = np.einsum("jn,jn->n", columns, columns)
    elif fitting and not 0.999 < least <= most < 1.001:
        _warn_if_compositions(columns, np.sqrt(most / least) - 1, name)
    columns /= np.sqrt(squares, out=squares)
    return columns


def _warn_if_compositions(columns: Array, length_spread: float, name: str) -> None:
    if columns.min() < 0 or columns.shape[1] < 3:
        return
    sums = columns.sum(axis=0)
    # Rounded percentages miss 100 a little, but by far less than their lengths vary.
    if sums.max() / sums.min() - 1 < min(0.03, 0.25 * length_spread):
        warn(
            f"The rows of {name} are non-negative and all sum to about "
            f"{sums.mean():.4g}, so they look like raw compositions. They are being "
            "scaled to length 1; for the square-root map, put "
            "esag_learn.preprocessing.CompositionToSphere first."
        )


def as_weights(sample_weight: Table, n: int) -> Array | None:
    """Return None, or n finite weights >= 0 that are not all zero."""
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight)
    if weights.ndim == 0:
        weights = np.full(n, weights)
    if weights.shape != (n,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but there are {n} rows. "
            "Pass one weight a row."
        )
    weights = as_matrix(weights[:, None], "sample_weight")[:, 0]
    if (weights < 0).any():
        rows = listing("row", np.flatnonzero(weights < 0))
        raise ValueError(f"sample_weight is negative in {rows}. Use weights >= 0.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give some rows a weight.")
    return weights


def weighted_mean(values: Array, sample_weight: Table) -> float:
    return float(np.average(values, weights=as_weights(sample_weight, len(values))))


def check_same_length(n_rows: int, n_targets: int) -> None:
    if n_rows != n_targets:
        raise ValueError(
            f"X has {n_rows} rows and y has {n_targets}: inconsistent numbers of "
            "samples. Pass one row of y for each row of X."
        )


def shape_of(table: Table) -> tuple[int, ...]:
    """Return a table's shape, without a copy where the table knows it."""
    shape = getattr(table, "shape", None)
    return tuple(shape) if shape is not None else _as_array(table, "the table").shape


def table_width(table: Table, name: str) -> int:
    shape = shape_of(table)
    return shape[1] if len(shape) == 2 else as_matrix(table, name).shape[1]


def check_labelled(labels: Array, name: str) -> None:
    if labels.dtype.kind == "f":
        missing = ~np.isfinite(labels)
    elif labels.dtype.kind == "O":
        missing = np.array(
            [not isinstance(x, str) and str(x) in _MISSING for x in labels]
        )
    else:
        return
    if missing.any():
        raise ValueError(
            f"{name} contains NaN, None or infinity in "
            f"{listing('row', np.flatnonzero(missing))} (counting from 0). Drop the "
            "rows that have no label."
        )
