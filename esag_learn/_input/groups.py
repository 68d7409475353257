"""Inputs that give each row a label: classes, and groups such as sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from .._support.messages import listing
from .._support.typing import Array, Table
from .arguments import is_integer
from .cells import as_array
from .frames import is_missing, row_index
from .pairing import check_row_order
from .selection import select_columns
from .sheet import Sheet
from .tables import as_matrix


def check_labelled(labels: Array, name: str) -> None:
    missing = ~np.isfinite(labels) if labels.dtype.kind == "f" else is_missing(labels)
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


def group_means(values: Array, groups: Array) -> Array:
    """Return each row's group's mean of (n, m) values, leaving out NaN."""
    known = ~np.isnan(values)
    counts = np.maximum(group_sums(known, groups), 1)
    return (group_sums(np.where(known, values, 0), groups) / counts)[groups]


def group_sums(values: Array, groups: Array) -> Array:
    """Sum (n, m) values within numbered groups."""
    rows = np.arange(len(groups))
    return sparse.csr_matrix((np.ones(len(rows)), (groups, rows))) @ values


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
