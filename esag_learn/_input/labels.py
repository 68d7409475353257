"""The labels of rows and columns, and checks that two inputs agree about them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.messages import listing
from .._support.typing import Array, Table
from .arguments import is_integer
from .frames import NamedArray, as_frame, is_categorical

ELEVATION_WORDS = r"lat(itude)?|[pvs]lat|inc(l|lination)?|plunge|elev(ation)?"
AZIMUTH_WORDS = r"lon(g|gitude)?|lng|[pvs]lon|dec(l|lination)?|az(imuth)?|trend|bearing"


def column_labels(table: Table) -> list[Any] | None:
    """Return the labels of a pandas, polars or Arrow table, of whatever type."""
    if isinstance(table, NamedArray):
        return table.labels
    frame = as_frame(table)
    return None if frame is None else list(frame.columns) or None


def label_texts(table: Table) -> list[str] | None:
    labels = column_labels(table)
    return [str(label) for label in labels] if labels else None


def column_names(table: Table) -> list[str] | None:
    """Return the columns' labels as text, unless they only count from 0."""
    labels = column_labels(table)
    return None if not labels or only_count(labels) else label_texts(table)


def only_count(labels: Sequence[Any]) -> bool:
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


def categorical_columns(table: Table) -> Array:
    """Return the mask of the columns whose declared type is categorical."""
    frame = as_frame(table)
    kinds = [] if frame is None else frame.schema.values()
    return np.array([is_categorical(kind) for kind in kinds], bool)


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def mentions(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))
