"""What keeps a pickle readable by later releases."""

from collections.abc import Callable
from typing import Any, TypeVar

FORMAT_VERSION = 1

_Class = TypeVar("_Class", bound=type)


def public(module: str) -> Callable[[_Class], _Class]:
    """Make pickles name a class by its public module, so that its file can move."""

    def rename(cls: _Class) -> _Class:
        cls.__module__ = module
        return cls

    return rename


class Saved:
    """Stamps pickles with a format version. Migrations belong in `__setstate__`."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this "
                f"release reads formats up to {FORMAT_VERSION}. Upgrade esag-learn."
            )
        self.__dict__.update(state)
