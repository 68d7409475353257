"""The labels of rows and columns, and checks that two inputs agree about them.

Rows are paired by position, so their labels must not say otherwise.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Array, Table
from .._utils.messages import listing, warn
from ..exceptions import InputWarning
from .arguments import is_integer
from .data_frames import as_names, as_table, row_index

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
        warn(message, InputWarning)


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
