"""The sheet of samples: a table of covariates in any form, and its rows' groups."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.arrays import Array, Table
from .._utils.messages import listing
from .arguments import is_integer, select_columns
from .cells import as_array
from .column_checks import Seen
from .data_frames import (
    DAY,
    as_frame,
    declared_order,
    objects,
    repeated_labels,
    row_index,
    series_like,
    values_of,
    with_inferred_dtype,
)
from .doubts import warn_of_doubts
from .labels import check_row_order, column_labels, column_names, is_reordering
from .tables import as_matrix, check_is_table, shape_of

_EPOCH = np.datetime64(0, "us")


class Column(NamedTuple):
    name: str
    values: Array  # numbers, times, or objects with None for what is missing
    declared: list[str] | None = None  # a categorical type's order

    @property
    def missing(self) -> Array:
        return pd.isna(self.values)

    @property
    def is_time(self) -> bool:
        return self.values.dtype.kind in "Mm" and self.declared is None

    @property
    def has_scale(self) -> bool:
        return self.values.dtype.kind in "fiuMm" and self.declared is None

    def numbers(self) -> Array:
        """Return the values as floats. Times count days."""
        if self.values.dtype.kind == "M":
            return (self.values - _EPOCH) / DAY
        return self.values / DAY if self.is_time else self.values.astype(float)

    def from_numbers(self, numbers: Array) -> Array:
        """Reverse `numbers`."""
        if not self.is_time:
            return numbers
        return (
            numbers * DAY + _EPOCH if self.values.dtype.kind == "M" else numbers * DAY
        )

    def labels(self) -> list[str]:
        """Return each cell as the text by which its level goes."""
        if self.values.dtype.kind == "M":
            return np.datetime_as_string(self.values, unit="auto").tolist()
        return [level_name(x) for x in self.values.tolist()]

    def levels(self) -> tuple[list[str], Array]:
        """Return the levels that occur, in order, and each row's number or NaN."""
        labels, present = self.labels(), ~self.missing
        value_of = {labels[i]: self.values[i] for i in np.flatnonzero(present)}
        place = {name: k for k, name in enumerate(self.declared or ())}

        def order(level: str) -> tuple[Any, ...]:
            value = value_of[level]
            declared = place.get(level, place.get(str(value), len(place)))
            return declared, isinstance(value, str), value

        levels = sorted(value_of, key=order)
        number = {level: k for k, level in enumerate(levels)}
        return levels, np.where(present, [number.get(x, 0) for x in labels], np.nan)


def level_name(value: Any) -> str:
    """Spell a level so that 2 and 2.0 are one, and so are 0.1's two precisions."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else f"{value:.7g}"
    return str(value)


class Sheet:
    """The caller's table is only read. Whatever leaves through `native` is a copy."""

    def __init__(self, table: Table, name: str = "X") -> None:
        self._frame, self._is_sparse = as_frame(table), sparse.issparse(table)
        self.labels, self.given_names = column_labels(table), column_names(table)
        self.repeated = repeated_labels(table) if self.labels else []
        self._cells = as_array(table, name) if self._frame is None else np.empty(0)
        check_is_table(self.shape, name)
        self.names = self.given_names or [f"x{j}" for j in range(self.shape[1])]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._cells.shape if self._frame is None else self._frame.shape

    def __len__(self) -> int:
        return self.shape[0]

    def _series(self, j: int) -> Any:
        return self._frame.get_column(self._frame.columns[j])

    def column(self, j: int) -> Column:
        if self._frame is not None:
            series = self._series(j)
            return Column(self.names[j], values_of(series), declared_order(series))
        values = self._cells[:, j]
        if values.dtype.kind in "OUS":
            values = with_inferred_dtype(values.astype(object))
        return Column(self.names[j], values)

    @cached_property
    def columns(self) -> list[Column]:
        return [self.column(j) for j in range(self.shape[1])]

    def missing(self) -> Array:
        return (
            np.array([x.missing for x in self.columns], bool).reshape(-1, len(self)).T
        )

    def native(self) -> Table:
        """Return a copy in the caller's own form, for steps that may write to it."""
        if self._frame is not None:
            return self._frame.clone().to_native()
        return sparse.csr_matrix(self._cells) if self._is_sparse else self._cells.copy()

    def _holding(self, content: Any) -> "Sheet":
        sheet = copy.copy(self)
        vars(sheet).pop("columns", None)
        setattr(sheet, "_cells" if self._frame is None else "_frame", content)
        return sheet

    def take(self, rows: Array) -> "Sheet":
        return self._holding(
            self._cells[rows] if self._frame is None else self._frame[rows]
        )

    def in_order_of(self, other: "Sheet") -> "Sheet":
        """Put the columns in the other's order, if they have the same labels."""
        if not is_reordering(self.labels, other.labels):
            return self
        assert self.labels and other.labels
        order = [self.labels.index(label) for label in other.labels]
        return Sheet(self._frame[:, order].to_native())

    def with_cells(self, j: int, source: "Sheet", rows: Array) -> "Sheet":
        """Fill column j from these rows of the source's, so that its type is kept."""
        if self._frame is None:
            return self._with_array(j, source.column(j).values[rows])
        label, backend = self._frame.columns[j], self._frame.implementation
        if source._frame is not None and source._frame.implementation == backend:
            series = source._series(j)[rows].alias(label)
        else:
            cells = source.column(j).values[rows].tolist()
            series = nw.new_series(label, cells, backend=backend)
        return self._holding(self._frame.with_columns(series))

    def with_numbers(self, j: int, numbers: Array) -> "Sheet":
        """Put numbers in column j, or days if it holds times."""
        values = self.column(j).from_numbers(numbers)
        if self._frame is None:
            return self._with_array(j, values)
        return self._holding(
            self._frame.with_columns(series_like(self._series(j), values))
        )

    def _with_array(self, j: int, values: Array) -> "Sheet":
        kind: Any = self._cells.dtype
        if kind.kind in "iub" or values.dtype.kind == "O":
            kind = np.result_type(kind, values.dtype)
        cells = self._cells.astype(object if kind.kind in "US" else kind)
        cells[:, j] = list(values) if cells.dtype.kind == "O" else values
        return self._holding(cells)


def private_copy(table: Table) -> Table:
    """Return a copy for other people's steps, which may write to what they get."""
    frame = as_frame(table)
    return copy.deepcopy(table) if frame is None else frame.clone().to_native()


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
    check_row_order(X=X, groups=groups)
    check_row_order(y=y, groups=groups)
    if groups is None:
        return np.arange(n)
    labels = as_array(groups, "groups")
    if labels.shape != (n,):
        raise ValueError(
            f"groups has shape {labels.shape}, but there are {n} rows. Pass one label "
            "a row."
        )
    check_labelled(labels, "groups")
    seen: dict[Any, int] = {}
    numbered = np.array([seen.setdefault(x, len(seen)) for x in labels.tolist()])
    warn_of_doubts(Seen(objects([*seen]), "groups"), "labels")
    if len(seen) < 2:
        raise ValueError("groups has only one label. Resampling needs several groups.")
    return numbered


def groups_column(name: Any, sheet: Sheet) -> int:
    """Return the place of the column that a model's `groups` names."""
    if not (isinstance(name, str) or is_integer(name)):
        raise ValueError(
            'A model\'s groups must name one column of X, as in groups="subject"; got '
            f"a {type(name).__name__}. Put the labels in X."
        )
    return int(select_columns(name, sheet.names, sheet.shape[1], "groups")[0])


def named_groups(name: Any, sheet: Sheet) -> Array:
    labels = sheet.column(groups_column(name, sheet)).values
    return paired_groups(labels, None, None, len(sheet))


def is_same_partition(first: Array, second: Array) -> bool:
    pairs = set(zip(first.tolist(), second.tolist(), strict=True))
    return len(pairs) == len(set(first.tolist())) == len(set(second.tolist()))


def in_order_of(classes: Array, values: Any, name: str) -> Array:
    """Return one number a class. A dict or a labelled Series goes by label."""
    index, wanted = row_index(values), classes.tolist()
    labels = list(values) if isinstance(values, Mapping) else index
    if labels is not None and set(labels) == set(wanted):
        by_label = dict(values.items())
        values = [by_label[label] for label in wanted]
    elif labels is not None and (
        index is None or list(labels) != list(range(len(labels)))
    ):
        raise ValueError(
            f"{name} has the {listing('label', labels)}, but y has the "
            f"{listing('class', wanted)}. Give one number for each class."
        )
    return as_matrix(as_array(values, name).reshape(-1, 1), name)[:, 0]


def take_rows(table: Table, rows: Array) -> Table:
    """Return some rows of a table or a vector, with its columns' names and kinds."""
    if table is None or len(shape_of(table)) == 1:
        return None if table is None else as_array(table, "y")[rows]
    return (
        table[rows] if type(table) is np.ndarray else Sheet(table).take(rows).native()
    )
