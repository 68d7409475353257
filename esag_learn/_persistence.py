"""What keeps a pickle readable by later releases."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import Any, ClassVar, TypeVar

FORMAT_VERSION = 5

_Class = TypeVar("_Class", bound=type)
_RECORD = "_record"
_RECORDS: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def restorer(module: str) -> Callable[[str], Any]:
    """Return a public module's `_restore`. Pickles call it, so it must stay."""

    def restore(name: str) -> Any:
        return object.__new__(getattr(import_module(module), name))

    restore.__module__, restore.__name__ = module, "_restore"
    restore.__qualname__ = restore.__name__
    return restore


def public(module: str) -> Callable[[_Class], _Class]:
    """Make pickles name a class by its public module, so that its file can move.

    `__module__` stays true, since `inspect` finds the source by it.
    """

    def decorate(cls: Any) -> Any:
        def reduce(self: Any, protocol: int) -> Any:
            usual = object.__reduce_ex__(self, max(protocol, 2))
            if type(self) is not cls:  # a user's subclass has its own home
                return usual
            return import_module(module)._restore, (cls.__name__,), *usual[2:]

        cls.__reduce_ex__ = reduce
        return cls

    return decorate


def stored(name: str) -> Callable[[_Class], _Class]:
    """Let pickles hold a record as a plain dict, under a name that must not change."""

    def register(cls: _Class) -> _Class:
        _RECORDS[name], _NAMES[cls] = cls, name
        return cls

    return register


def _fields(record: Any) -> Sequence[str]:
    return [x.name for x in fields(record)] if is_dataclass(record) else record._fields


def _plain(value: Any) -> Any:
    if type(value) in _NAMES:
        content = {name: _plain(getattr(value, name)) for name in _fields(value)}
        return {_RECORD: _NAMES[type(value)], **content}
    return tuple(map(_plain, value)) if type(value) is tuple else value


def _typed(value: Any) -> Any:
    if type(value) is dict and _RECORD in value:
        content = {name: _typed(x) for name, x in value.items() if name != _RECORD}
        return _RECORDS[value[_RECORD]](**content)
    return tuple(map(_typed, value)) if type(value) is tuple else value


class Saved:
    """Stamps pickles with a format version. Migrations belong in `__setstate__`."""

    # What format 2 added to a class, with the values that keep format 1's behaviour.
    _ADDED_IN_FORMAT_2: ClassVar[dict[str, Any]] = {}
    # What format 5 added. The class's own value keeps the older behaviour.
    _ADDED_IN_FORMAT_5: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        state = {name: _plain(value) for name, value in vars(self).items()}
        return {**state, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this "
                f"release reads formats up to {FORMAT_VERSION}. Upgrade esag-learn."
            )
        state = {name: _typed(value) for name, value in state.items()}
        migrations = (
            self._from_format_1,
            self._from_format_2,
            self._from_format_3,
            self._from_format_4,
        )
        for migrate in migrations[version - 1 :]:
            state = migrate(state)
        self.__dict__.update(state)

    def _from_format_4(self, state: dict[str, Any]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._ADDED_IN_FORMAT_5} | state

    def _from_format_3(self, state: dict[str, Any]) -> dict[str, Any]:
        return state

    def _from_format_2(self, state: dict[str, Any]) -> dict[str, Any]:
        return state

    def _from_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        return {**self._ADDED_IN_FORMAT_2, **state}
