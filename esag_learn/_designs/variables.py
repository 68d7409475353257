"""The things that were recorded about each row: numbers, times and factors."""

from typing import NamedTuple

import numpy as np

from .._input.sheet import Column
from .._support.typing import Array

# Independent flags would share this many rows. If they share none, they are dummies.
_TELLING_OVERLAP = 3
_SEPARATORS = "_.=:[ -"


class Variable(NamedTuple):
    """One column of X, or all the dummies of one factor."""

    name: str
    columns: list[int]
    values: Array  # (n,) numbers, days, or each row's level; NaN where it is missing
    levels: list[str] | None = None
    is_time: bool = False

    def rows_with(self, levels: Array) -> Array:
        """Return a row that has each of these levels."""
        return np.unique(self.values, return_index=True)[1][levels.astype(int)]

    def levels_in(self, columns: Array) -> list[int]:
        """Return the levels that these columns of X stand for."""
        count = len(self.levels or ())
        if set(self.columns) <= set(columns.tolist()):
            return list(range(count))
        first = count - len(self.columns)  # 1 if a level has no dummy
        return [first + k for k, j in enumerate(self.columns) if j in columns]


def variable_of(column: Column, j: int, is_factor: bool) -> Variable:
    if is_factor:
        levels, codes = column.levels()
        return Variable(column.name, [j], codes, levels)
    return Variable(column.name, [j], column.numbers(), is_time=column.is_time)


def dummy_factors(columns: dict[int, Column]) -> list[Variable]:
    """Gather the 0/1 columns of which no row has two, as `get_dummies` makes them."""
    flags = {j: x.values == 1 for j, x in columns.items() if _is_flag(x)}
    sets: list[list[int]] = []
    for j, flag in flags.items():
        # A factor's dummies lie side by side, so the latest set has the first claim.
        home = next(
            (x for x in sets[::-1] if not any((flags[k] & flag).any() for k in x)), None
        )
        if home is None:
            sets.append([j])
        else:
            home.append(j)
    factors = (
        _factor([columns[j].name for j in x], x, np.array([flags[j] for j in x]))
        for x in sets
        if len(x) > 1
    )
    return [factor for factor in factors if factor]


def _is_flag(column: Column) -> bool:
    values = column.values
    return values.dtype.kind in "fiub" and np.array_equal(np.unique(values), [0, 1])


def _shared_stem(names: list[str]) -> str:
    """Return what all the names begin with, up to its last separator."""
    stem = names[0]
    while stem and not (
        stem[-1] in _SEPARATORS and all(name.startswith(stem) for name in names)
    ):
        stem = stem[:-1]
    return stem


def _factor(names: list[str], columns: list[int], flags: Array) -> Variable | None:
    prefix = _shared_stem(names)
    counts, has_reference = flags.sum(axis=1), not flags.any(axis=0).all()
    overlap = (counts.sum() ** 2 - counts @ counts) / (2 * flags.shape[1])
    if has_reference and not prefix and overlap < _TELLING_OVERLAP:
        return None
    levels = [name.removeprefix(prefix) for name in names]
    codes = (np.arange(len(names)) + has_reference) @ flags
    name = prefix.rstrip(_SEPARATORS) or "/".join(names)
    return Variable(
        name, columns, codes.astype(float), ["reference"] * has_reference + levels
    )
