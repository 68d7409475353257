"""The values of one variable, within each of which a change is reported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._design.design import Design, Variable
from .._utils.messages import listing, nearest
from .._utils.typing import Array
from .._validation.sheet import Column, Sheet, level_name

_MOST_VALUES = 100


class Stratum(NamedTuple):
    variable: Variable
    label: str
    value: float  # the number, or that of the level
    position: float  # on a scale, such as time; NaN for a category
    sheet: Sheet  # X, with that value in every row
    members: Array  # the mask of the rows that have the level, or else of all


def strata_of(design: Design, by: Any) -> list[Stratum]:
    if isinstance(by, Mapping) and len(by) == 1:
        ((name, wanted),) = by.items()
    elif isinstance(by, str | int):
        name, wanted = by, None
    else:
        raise ValueError(
            f"by must be one column of X, or a dict such as {{'week': [0, 4]}}; "
            f"got {by!r}."
        )
    j = int(design.select([name], "by")[0])
    if not design.dependence[j].any():
        raise ValueError(
            f"by names {name!r}, which the model does not use. Put it in the formula, "
            f"with an interaction such as 'dose * {name}'."
        )
    variable, column = design.variable(j), design.columns[j]
    if wanted is not None:
        wanted = (
            [*wanted]
            if np.iterable(wanted) and not isinstance(wanted, str)
            else [wanted]
        )
    if variable.levels is None:
        values, labels = _numbers(column, wanted)
    else:
        values, labels = _levels(variable, wanted)

    def stratum(value: float, label: str) -> Stratum:
        members, position = np.ones(len(design.W), bool), value
        if variable.levels:
            members = variable.values == value
            position = column.numbers()[members][0] if column.has_scale else np.nan
        sheet = design.sheet_with(variable, np.full(len(members), value))
        return Stratum(
            variable, f"{variable.name} = {label}", value, position, sheet, members
        )

    return [*map(stratum, values, labels)]


def _levels(variable: Variable, wanted: list[Any] | None) -> tuple[Array, list[str]]:
    levels = variable.levels or []
    labels = levels if wanted is None else [*map(level_name, wanted)]
    unknown = [x for x in labels if x not in levels]
    if unknown or not 0 < len(labels) <= _MOST_VALUES:
        raise ValueError(
            f"by needs 1 to {_MOST_VALUES} levels of {variable.name!r}, and has the "
            f"{listing('level', unknown or labels or [None])}."
            f"{nearest(''.join(unknown[:1]), levels)} Choose from the "
            f"{listing('level', levels, most=20)}."
        )
    return np.array([levels.index(x) for x in labels]), labels


def _numbers(column: Column, wanted: list[Any] | None) -> tuple[Array, list[str]]:
    try:
        kind = column.values.dtype if column.is_time else float
        given = Column(column.name, np.array(wanted or [None], dtype=kind))
    except (TypeError, ValueError):
        given = Column(column.name, np.array([np.nan]))
    if not np.isfinite(given.numbers()).all():
        example = column._replace(values=np.sort(column.values)[[0, -1]]).labels()
        shown = example if column.is_time else f"[{', '.join(example)}]"
        raise ValueError(
            f"{column.name!r} is not a factor, so by needs its values, as in "
            f"by={{{column.name!r}: {shown}}}."
        )
    return given.numbers(), given.labels()
