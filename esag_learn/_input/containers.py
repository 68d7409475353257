"""The door: whatever holds a table becomes an array or a pandas object here, once.

Only a user's own steps get it back in its first form, from `in_form_of`.
"""

import copy
import datetime
import itertools
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.arrays import Array, Table, boxed
from .._utils.messages import doubt_input, listing
from .arguments import check_cells, is_integer

# The name of an axis whose labels this package gave, and not the user.
OURS = "(esag_learn)"


def as_table(table: Table, name: str = "the table") -> Table:
    """Return an array, a sparse matrix, a data frame or a series. None stays None."""
    is_pandas = isinstance(table, pd.DataFrame | pd.Series)
    is_array = type(table) is np.ndarray or sparse.issparse(table)
    if is_pandas or is_array or table is None:
        return table
    libraries = {x.__module__.partition(".")[0] for x in type(table).__mro__}
    if libraries & {"anndata", "biom"}:
        check_cells(table.shape, "The table", "Merge or drop rare parts.")
        is_biom = "biom" in libraries  # which has a sample in each column
        return table.to_dataframe(dense=True).T if is_biom else table.to_df()
    if hasattr(type(table), "collect"):
        raise ValueError("This table is lazy, and has no rows yet. Call its collect().")
    if "pyarrow" in libraries:
        return _without_row_labels(table.to_pandas(ignore_metadata=True))
    found = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(found, nw.DataFrame):
        columns = {x.name: _values(x) for x in found.iter_columns()}
        return _without_row_labels(pd.DataFrame(columns, range(len(found))))
    if isinstance(found, nw.Series) and not found.dtype.is_nested():
        return _without_row_labels(pd.Series(_values(found), name=found.name or None))
    try:
        rows = table.to_list() if isinstance(found, nw.Series) else table
        return _from_sequence(rows)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The rows of {name} differ in length. Give each row the same columns."
        ) from error


def _values(series: Any) -> Any:
    """polars' own conversion to pandas would need pyarrow."""
    if isinstance(series.dtype, nw.Categorical | nw.Enum):
        order = getattr(series.dtype, "categories", None)
        return pd.Categorical(series.to_list(), order)
    return series.to_numpy() if series.dtype.is_numeric() else series.to_list()


def _without_row_labels(table: Any) -> Any:
    return table.set_axis(pd.RangeIndex(len(table), name=OURS))


def _from_sequence(table: Table) -> Array:
    """Return an array, with NaN or None for whatever was masked."""
    is_list = isinstance(table, list | tuple)
    if is_list and any(map(np.ma.isMaskedArray, table)):
        table = np.ma.stack(table)
    if np.ma.isMaskedArray(table) and np.ma.is_masked(table):
        gap = np.array(np.nan if table.dtype.kind in "fiub" else None)
        return np.where(table.mask, gap, table.data)
    values = np.asarray(table)
    if is_list and values.dtype.kind in "US":  # NumPy spells numbers and NaN as text
        cells = np.array(table, dtype=object)
        return values if all(isinstance(x, str) for x in cells.flat) else cells
    return values


def in_form_of(given: Table, sheet: pd.DataFrame) -> Table:
    """Return a copy of some changed rows, in the container that the user gave."""
    if isinstance(given, pd.DataFrame):
        labels = dict(zip(as_names(given.columns), given, strict=True))
        return sheet.rename(columns=labels)
    native = nw.from_native(given, pass_through=True)
    if isinstance(native, nw.DataFrame):
        cells = sheet.astype(object).where(sheet.notna(), None).to_dict("list")
        kinds = {x: native.schema.get(x) for x in sheet}
        whole = [x for x, kind in kinds.items() if kind and kind.is_integer()]
        kinds |= dict.fromkeys(sheet[whole].select_dtypes(float), nw.Float64())
        return nw.from_dict(cells, kinds, backend=native.implementation).to_native()
    if isinstance(as_table(given), pd.DataFrame):  # it cannot be built again
        return sheet.copy()
    values = sheet.to_numpy(copy=True)
    return sparse.csr_matrix(values) if sparse.issparse(given) else values


def private_copy(table: Table) -> Table:
    """Return a copy for other people's steps, which may write to what they get."""
    return copy.deepcopy(table)


def labelled(values: Array, labels: Sequence[Any] | None) -> Table:
    """Give a 2D array labels for our own messages, which scikit-learn is not shown."""
    if not labels:
        return values
    columns = pd.Index(labels, name=OURS)
    frame = pd.DataFrame(values, columns=columns, dtype=values.dtype)
    return _without_row_labels(frame)


def as_names(labels: Iterable[Any]) -> list[str]:
    """Return labels as text. Repeats are numbered as pandas does in a file: a, a.1."""
    names, turns = [*map(str, labels)], Counter[str]()
    taken = set(names)
    for j, name in enumerate(names):
        while turns[name] and names[j] in taken:
            names[j], turns[name] = f"{name}.{turns[name]}", turns[name] + 1
        turns[name] = turns[name] or 1
    return names


def row_index(table: Table) -> Any:
    """Return the rows' labels, if the user gave any."""
    table = as_table(table)
    is_pandas = isinstance(table, pd.DataFrame | pd.Series)
    has_labels = is_pandas and table.index.name != OURS
    return table.index if has_labels else None


def as_array(table: Table, name: str) -> Array:
    """Return an array of any type, with NaN, NaT or None for whatever is missing."""
    values = table = as_table(table, name)
    if sparse.issparse(table):
        check_cells(table.shape, name, "Take fewer rows or columns.")
        values = table.toarray()
    elif isinstance(table, pd.Series):
        values = values_of(table)
    elif isinstance(table, pd.DataFrame):
        values = _cells_of(table)
    values = np.asarray(values)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: pass {name} as real columns.")
    return values


def _cells_of(frame: pd.DataFrame) -> Array:
    kinds = set(frame.dtypes)
    if all(x.kind in "fiub" for x in kinds):
        is_plain = len(kinds) == 1 and isinstance(kinds.pop(), np.dtype)
        return frame.to_numpy() if is_plain else frame.to_numpy(float, na_value=np.nan)
    columns = [values_of(x) for _, x in frame.items()]
    are_numbers = all(x.dtype.kind in "fiubc" for x in columns)
    return np.column_stack(columns if are_numbers else [*map(boxed, columns)])


def values_of(column: Any) -> Array:
    """Return a vector in the type of its cells, if all are numbers or all are times."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind not in "OUS":
        return np.asarray(column)
    cells = np.asarray(column.astype(object))
    missing = pd.isna(cells)
    kinds = set(map(type, cells[~missing]))
    cells = np.where(missing, np.array(None), cells)
    if all(issubclass(x, datetime.timedelta | np.timedelta64) for x in kinds) and kinds:
        return pd.to_timedelta(cells).to_numpy("timedelta64[us]")
    if all(issubclass(x, numbers.Real | np.bool_ | Decimal) for x in kinds):
        return pd.to_numeric(cells)
    if all(issubclass(x, datetime.date | np.datetime64) for x in kinds):
        times = pd.to_datetime(cells, utc=True).tz_localize(None)
        return times.to_numpy("datetime64[us]")
    return cells


def is_categorical(kind: Any) -> bool:
    """An Arrow dictionary inside pandas is one too."""
    return str(kind).startswith(("category", "dictionary"))


# The labels of rows and columns, and checks that two inputs agree about them.
#
# Rows are paired by position, so their labels must not say otherwise.

UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|")
ELEVATION_WORDS = r"lat(itude)?|[pvs]lat|inc(l|lination)?|plunge|elev(ation)?"
AZIMUTH_WORDS = r"lon(g|gitude)?|lng|[pvs]lon|dec(l|lination)?|az(imuth)?|trend|bearing"


def column_labels(table: Table) -> list[Any] | None:
    """Return the labels of a data frame, of whatever type."""
    table = as_table(table)
    return table.columns.tolist() or None if isinstance(table, pd.DataFrame) else None


def label_texts(table: Table) -> list[str] | None:
    return as_names(column_labels(table) or ()) or None


def column_names(table: Table) -> list[str] | None:
    """Return the columns' labels as text, unless they only count from 0."""
    labels = column_labels(table) or []
    return None if only_count(labels) else as_names(labels)


def only_count(labels: Sequence[Any]) -> bool:
    return all(is_integer(label) and label == j for j, label in enumerate(labels))


def locate(bad: Array, names: Sequence[str] | None) -> str:
    """Say which rows and columns of an (n, p) mask are set."""
    rows = listing("row", np.flatnonzero(bad.any(axis=1)))
    return f"{rows} (counting from 0), {name_columns(bad.sum(axis=0) > 0, names)}"


def name_columns(mask: Any, names: Sequence[str] | None) -> str:
    columns = np.flatnonzero(mask).tolist()
    return listing("column", [names[j] for j in columns] if names else columns)


def is_reordering(first: Sequence[Any] | None, second: Sequence[Any] | None) -> bool:
    if first is None or second is None or list(first) == list(second):
        return False
    return Counter(first) == Counter(second)


def check_column_order(table: Table, name: str, known: Sequence[str] | None) -> None:
    """Refuse a table that has the `known` columns in another order."""
    labels = label_texts(table)
    if known and labels and is_reordering(labels, known):
        raise ValueError(
            f"{name} has the {listing('column', labels)}, where the "
            f"{listing('column', known)} are expected. Pass them in that order."
        )


def check_same_names(table: Table, name: str, known: Sequence[str] | None) -> None:
    """Also refuse other names. Labels that are numbers need not match."""
    check_column_order(table, name, known)
    names, known = column_names(table) or [], list(known or ())
    if names != known and not any(all(map(str.isdigit, x)) for x in (names, known)):
        others = [x for x in names if x not in known] or names
        raise ValueError(
            f"{name} has the {listing('column', others)}, "
            f"but the model was fitted to the {listing('column', known)}. Pass them in "
            "that order."
        )


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def mentions(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))


# The names that transformers give to the columns of what was a bare array.
_GENERATED = re.compile(r"x\d+|[xyz]|north|east|down|cos|sin")
# So many shared labels do not fall into one order by chance.
_TELLING_RUN = 10


def check_row_order(**tables: Table) -> None:
    """Refuse, or warn of, two inputs that put one label in different rows."""
    indexes = {name: x for name, table in tables.items() if (x := _labels(table))}
    for (one, first), (other, second) in itertools.combinations(indexes.items(), 2):
        if first == second or set(first).isdisjoint(second):
            continue
        if is_reordering(first, second):
            problem = "the same index labels in a different order"
            remedy = f"{other}.loc[{one}.index]"
        elif len(first) != len(second) or _is_shuffled_fold(first, second):
            continue
        else:
            shared = len(set(first) & set(second))
            problem = f"only {shared} of their index labels in common"
            remedy = f"{one}.align({other}, join='inner', axis=0)"
        row = next(i for i, label in enumerate(first) if label != second[i])
        message = (
            f"{one} and {other} have {problem} (row {row} is {first[row]!r} in one and "
            f"{second[row]!r} in the other), but rows are paired by position. Align "
            f"them, as with {remedy}; or pass arrays if the positions are right, as in "
            "a permutation test."
        )
        # A table that was rebuilt from an array counts from 0, and may be in step.
        if not (only_count(first) or only_count(second) or _is_permuted(first, second)):
            raise ValueError(message)
        doubt_input(message)


def _labels(table: Table) -> list[Any] | None:
    index = row_index(table)
    if index is None:
        return None
    labels, columns = list(index), label_texts(table) or [""]
    is_rebuilt = all(map(_GENERATED.fullmatch, columns)) and only_count(labels)
    return None if is_rebuilt else labels


def _is_permuted(first: list[Any], second: list[Any]) -> bool:
    """Tell whether ascending row numbers meet a shuffle, as one within groups gives."""
    return _is_shuffled_fold(first, second) and first == sorted(first)


def _is_shuffled_fold(first: list[Any], second: list[Any]) -> bool:
    """Tell row numbers in a random order from those of a table that has slipped.

    `permutation_test_score` permutes y with its labels, and then takes folds of it.
    """
    if not all(map(is_integer, first + second)):
        return False
    place = {label: i for i, label in enumerate(second)}
    steps = np.diff([place[label] for label in first if label in place])
    return len(steps) < _TELLING_RUN or not ((steps > 0).all() or (steps < 0).all())
