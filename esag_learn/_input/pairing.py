"""Rows are paired by position, so their labels must not say otherwise."""

import itertools
import re
from typing import Any

import numpy as np

from .._support.messages import warn
from .._support.typing import Table
from .arguments import is_integer
from .frames import row_index
from .labels import is_reordering, label_texts, only_count

# The names that transformers give to the columns of what was a bare array.
_GENERATED = re.compile(r"x\d+|[xyz]|north|east|down|cos|sin")
# So many shared labels do not fall into one order by chance.
_TELLING_RUN = 10


def check_row_order(**tables: Table) -> None:
    """Object to two inputs that put one label in different rows."""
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
        warn(message)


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

    `permutation_test_score` shuffles y with its labels, and then takes folds of it.
    """
    if not all(map(is_integer, first + second)):
        return False
    place = {label: i for i, label in enumerate(second)}
    steps = np.diff([place[label] for label in first if label in place])
    return len(steps) < _TELLING_RUN or not ((steps > 0).all() or (steps < 0).all())
