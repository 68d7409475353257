"""What keeps a pickle readable by later releases.

A pickle holds plain arrays, numbers and strings. It names its class by the public
module, and each record inside by its name in `_RECORDS`. So private code can move
freely. When what is stored changes after a release, `FORMAT_VERSION` rises, and one
more function in `_migrations` turns the old state into the new.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from importlib import import_module
from pkgutil import resolve_name
from typing import Any, TypeVar

import numpy as np

from ._migrations import MIGRATIONS, RECORD, State, is_record

FORMAT_VERSION = 12

# What builds each record from its fields. It is imported when a pickle asks for it.
_RECORDS = {
    "term": "_tables.design:Term",
    "source": "_tables.formula:Source",
    "formula": "_tables.formula:Formula",
    "side": "_tables.parsing:Side",
    "eigenframe": "_distribution.frames:EigenFrame",
    "thin frame": "_distribution.low_rank_frames:FactorFrame",
    "tied frame": "_distribution.low_rank_frames:SpikedFrame",
    "angles": "_tables.angles:Angles",
    "composition": "_tables.responses:Composition",
    "censored composition": "_tables.responses:CensoredComposition",
    "detection": "_tables.detection_limits:Detection",
    "vectors": "_tables.responses:Response",
    "summary of angles": "_solvers.circular:Summary",
    "low-rank law": "_solvers.factor_likelihood:FactorParameters",
    "specification": "_solvers.regression.likelihood:Specification",
    "scatters": "_solvers.shrunk:Scatters",
    "shrunk frames": "_solvers.shrunk:ShrunkFrames",
    "table fit": "_tables.model:TableRecord",
    "wald test": "inference._standard_errors:WaldTest",
    "shape": "_solvers.scoring:Shape",
    "marginal": "_models.marginal:Marginal",
    "regression": "_models.regression:Regression",
    "calibration": "_models.calibration:CalibratedLaw",
    "coefficients": "_models.regression:Coefficients",
    "mixture": "_models.mixture:Mixture",
    "components": "_models.mixture:Components",
    "factor": "_models.factor:Factor",
    "solved": "_models.factor:Solved",
    "objects": "_utils.arrays:boxed",
    # Only migrations and older formats write these.
    "isotropic frame": "_distribution.low_rank_frames:isotropic_frame",
    "fit of": "_tables.model:sphere_of",
    "named angles": "_tables.angles:Angles.named",
}
_NAMES = {f"esag_learn.{path}": name for name, path in _RECORDS.items()}
_PUBLIC_CLASSES: set[type] = set()
_Class = TypeVar("_Class", bound=type)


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
        _PUBLIC_CLASSES.add(cls)
        return cls

    return decorate


def _fields(record: Any) -> Sequence[str]:
    return [x.name for x in fields(record)] if is_dataclass(record) else record._fields


def _name_of(value: Any) -> str | None:
    return _NAMES.get(f"{type(value).__module__}:{type(value).__name__}")


def _plain(value: Any) -> Any:
    if name := _name_of(value):
        return {RECORD: name, **{x: _plain(getattr(value, x)) for x in _fields(value)}}
    if isinstance(value, np.ndarray) and value.size == 1 and _name_of(value.item()):
        return {RECORD: "objects", "items": (_plain(value.item()),)}
    return tuple(map(_plain, value)) if type(value) is tuple else value


def _typed(value: Any) -> Any:
    if is_record(value):
        content = {name: _typed(x) for name, x in value.items() if name != RECORD}
        return resolve_name(f"esag_learn.{_RECORDS[value[RECORD]]}")(**content)
    return tuple(map(_typed, value)) if type(value) is tuple else value


class Saved:
    """An object whose pickles carry a format version, and are migrated on loading."""

    def __getstate__(self) -> State:
        state = {name: _plain(value) for name, value in vars(self).items()}
        return {**state, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version not in (*MIGRATIONS, FORMAT_VERSION):
            remedy = "Upgrade esag-learn." if version > FORMAT_VERSION else "Refit it."
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this "
                f"release reads the formats {[*MIGRATIONS, FORMAT_VERSION]}. {remedy}"
            )
        # A user's subclass is migrated as the public class from which it derives.
        owner = next(x for x in type(self).__mro__ if x in _PUBLIC_CLASSES).__name__
        for old, migrate in MIGRATIONS.items():
            state = migrate(owner, state) if old >= version else state
        self.__dict__.update({name: _typed(value) for name, value in state.items()})
