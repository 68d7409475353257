"""Selections of covariates by name, index or mask."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.messages import listing, nearest, warn
from .._support.typing import Array
from .arguments import is_integer


def select_columns(
    selection: Any, names: Sequence[str] | None, p: int, argument: str
) -> Array:
    """Return the sorted indices that `selection` picks from p columns; None is all."""
    if selection is None:
        return np.arange(p)
    single = isinstance(selection, str) or not np.iterable(selection)
    items: list[Any] = [selection] if single else list(selection)
    if items and all(isinstance(x, bool | np.bool_) for x in items):
        if len(items) != p:
            raise ValueError(
                f"{argument} is a mask of length {len(items)}, but X has {p} columns. "
                "Give one True or False a column."
            )
        return np.flatnonzero(items)
    if all(is_integer(x) for x in items):
        items = _positions(items, names or [], argument)
        outside = [x for x in items if not -p <= x < p]
        if outside:
            raise ValueError(
                f"{argument} asks for {listing('column', outside)}, but X has {p} "
                "columns. Count them from 0."
            )
        return np.unique(np.array([x % p for x in items], dtype=int))
    if not all(isinstance(x, str) for x in items):
        raise ValueError(
            f"{argument} must be None or a list of names, of indices or of booleans; "
            f"got {selection!r}."
        )
    if names is None:
        raise ValueError(
            f"{argument} names {listing('feature', items)}, but X has no column names. "
            "Use indices, or pass a data frame (in a pipeline, with "
            "set_output(transform='pandas'))."
        )
    unknown = [x for x in items if x not in names]
    if unknown:
        raise ValueError(
            f"{argument} names the unknown {listing('feature', unknown)}."
            f"{nearest(unknown[0], names)} Choose from the "
            f"{listing('column', names, most=20)}."
        )
    return np.flatnonzero([name in items for name in names])


def _positions(items: list[int], names: Sequence[str], argument: str) -> list[int]:
    """Integers are positions, unless they can only be the columns' labels."""
    p, labelled = len(names), {x: names.index(str(x)) for x in items if str(x) in names}
    if len(labelled) == len(set(items)) and not all(-p <= x < p for x in items):
        return [labelled[x] for x in items]
    unclear = [x for x, position in labelled.items() if position != x and -p <= x < p]
    if unclear:
        x = unclear[0]
        warn(
            f"{argument} holds {x}, which is taken as a position from 0: the column "
            f"labelled {names[x]}. But another column is labelled {x}. Name the one "
            f"you mean as text: '{x}' or '{names[x]}'."
        )
    return items
