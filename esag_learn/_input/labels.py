"""The labels of rows and columns, and checks that two inputs agree about them."""

import itertools
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.messages import listing, warn
from .._support.typing import Array, Table
from .arguments import is_integer


def column_labels(table: Table) -> list[Any] | None:
    """Return the labels of a pandas, polars or Arrow table, of whatever type."""
    if isinstance(table, np.ndarray):
        return None
    # An Arrow table's `columns` are its data.
    labels = getattr(table, "column_names" if is_arrow(table) else "columns", ())
    return list(labels) or None


def is_arrow(table: Table) -> bool:
    return type(table).__module__.startswith("pyarrow")


def label_texts(table: Table) -> list[str] | None:
    labels = column_labels(table)
    return [str(label) for label in labels] if labels else None


def column_names(table: Table) -> list[str] | None:
    """Return the columns' labels as text, unless they only count from 0."""
    labels = column_labels(table)
    return None if not labels or _only_count(labels) else label_texts(table)


def _only_count(labels: Sequence[Any]) -> bool:
    return all(is_integer(label) and label == j for j, label in enumerate(labels))


def locate(bad: Array, names: Sequence[str] | None) -> str:
    """Say which rows and columns of an (n, p) mask are set."""
    rows = listing("row", np.flatnonzero(bad.any(axis=1)))
    return f"{rows} (counting from 0), {name_columns(bad.sum(axis=0) > 0, names)}"


def name_columns(mask: Array, names: Sequence[str] | None) -> str:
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


def row_index(table: Table) -> Any:
    """Return the index of a pandas object, or None."""
    return table.index if hasattr(table, "iloc") else None


def check_row_order(**tables: Table) -> None:
    """Rows are paired by position, so object to the same labels in another order."""
    indexes = {name: row_index(x) for name, x in tables.items() if hasattr(x, "iloc")}
    for (one, first), (other, second) in itertools.combinations(indexes.items(), 2):
        if first.equals(second) or not is_reordering(list(first), list(second)):
            continue
        if _in_permutation_test():
            return
        row = int(np.flatnonzero(np.asarray(first != second))[0])
        message = (
            f"{one} and {other} have the same index labels in a different order (row "
            f"{row} is {first.tolist()[row]!r} in one and {second.tolist()[row]!r} in "
            "the other), but rows are paired by position. Align them, as with "
            f"{other}.loc[{one}.index]; or pass arrays if the positions are right."
        )
        # A table that was rebuilt from an array counts from 0, and may be in step.
        if not (_only_count(first) or _only_count(second)):
            raise ValueError(message)
        warn(message)


def _in_permutation_test() -> bool:
    """Tell whether scikit-learn shuffled y on purpose. It keeps y's labels."""
    frame: Any = sys._getframe()
    while frame and not frame.f_code.co_name.endswith("permutation_test_score"):
        frame = frame.f_back
    return frame is not None


def categorical_columns(table: Table) -> Array:
    """Return the mask of the columns whose declared type is categorical."""
    if is_arrow(table):
        kinds = table.schema.types if column_labels(table) else []
    else:
        kinds = table.dtypes if column_labels(table) else []
    declared = "categor", "enum", "dictionary"
    return np.array([str(kind).lower().startswith(declared) for kind in kinds], bool)
