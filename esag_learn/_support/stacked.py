"""Arrays that share their leading axis, and are indexed together."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from .typing import Array

_Stacked = TypeVar("_Stacked", bound="Stacked")


class Stacked:
    """A base for dataclasses whose fields are arrays, or are stacked themselves.

    Indexing one indexes every field, so a stack of fits behaves like an array.
    """

    __slots__ = ()
    __match_args__: ClassVar[tuple[str, ...]]
    __iter__ = None  # indexing would otherwise pass for iteration

    def parts(self) -> tuple[Any, ...]:
        return tuple([getattr(self, name) for name in self.__match_args__])

    def __getitem__(self: _Stacked, index: Any) -> _Stacked:
        return type(self)(*[part[index] for part in self.parts()])

    def __setitem__(self: _Stacked, index: Any, other: _Stacked) -> None:
        for target, source in zip(self.parts(), other.parts(), strict=True):
            target[index] = source


def join(stacks: Sequence[Any]) -> Any:
    """Concatenate arrays, or stacked ones of one type, along the leading axis."""
    if not isinstance(stacks[0], Stacked):
        return np.concatenate(stacks)
    fields = zip(*(stack.parts() for stack in stacks), strict=True)
    return type(stacks[0])(*map(join, fields))


def by_value(keys: Array, compute: Callable[[Any, Array], Any]) -> Any:
    """Call `compute(key, index)` for each distinct key, and restore the keys' order."""
    groups = {key: np.flatnonzero(keys == key) for key in np.unique(keys).tolist()}
    results = [compute(key, index) for key, index in groups.items()]
    if len(results) == 1:
        return results[0]
    return join(results)[np.argsort(np.concatenate(list(groups.values())))]
