"""Checks of single arguments, and selections of columns by name, index or mask."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._utils.arrays import Array, Seed
from .._utils.messages import doubt_input, listing, nearest, remedies

# With all d axes, and with a few.
MAX_DIMENSION, MAX_LOW_RANK_DIMENSION = 2000, 50_000
# Of a wide table, which a fit makes dense, and copies a dozen times.
_MOST_CELLS = 10**8


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def as_list(items: Any) -> list[Any]:
    """A name or a number stands for a list of one."""
    return [*items] if np.iterable(items) and not isinstance(items, str) else [items]


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be an integer >= {least}; got {value!r}.")
    return int(value)


def check_non_negative(name: str, value: Any, also: str = "") -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be {also}a finite number >= 0; got {value!r}.")
    return float(value)


def check_share(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1; got {value!r}.")
    return float(value)


def check_shrinkage(value: Any, also: str = "") -> float | None:
    if value is not None and not (is_positive(value) and value <= 1):
        raise ValueError(
            f"shrinkage must be {also}None for maximum likelihood, or a number in "
            f"(0, 1]; got {value!r}."
        )
    return None if value is None else float(value)


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_df(df: Any, also: str = "") -> float:
    if not isinstance(df, numbers.Real) or isinstance(df, bool) or not float(df) >= 1:
        raise ValueError(
            f"df must be {also}a number >= 1, or inf for Gaussian tails; got {df!r}."
        )
    return float(df)


def df_or_auto(df: Any) -> float | None:
    """Return None for "auto"."""
    return None if is_auto(df) else check_df(df, "'auto', ")


def penalty_or_auto(name: str, value: Any) -> float | None:
    """Return None for "auto"."""
    return None if is_auto(value) else check_non_negative(name, value, "'auto' or ")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_verbose(value: Any) -> bool | str:
    if is_auto(value):
        return value
    return bool(value) if is_integer(value) else check_flag("verbose", value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {options}; got {value!r}.")
    return value


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(
            f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}."
        )
    return float(level)


def check_dimension(d: int, name: str, most: int = MAX_DIMENSION) -> None:
    if d < 2:
        raise ValueError(
            f"{name} has {d} feature(s), but a direction needs at least 2 columns. "
            "Convert angles with esag_learn.preprocessing.AnglesToSphere."
        )
    if d > most:
        remedy = "Merge or select columns."
        if d <= MAX_LOW_RANK_DIMENSION:
            narrower = "merge or select columns"
            remedy = remedies("give a rank, such as rank='auto'", narrower)
        raise ValueError(
            f"{name} has {d:,} columns, and the limit is {most:,}. {remedy} Each row "
            "must be one direction: transpose the table if it is the other way round."
        )


def check_cells(shape: tuple[int, ...], name: str, remedy: str) -> None:
    if (cells := shape[0] * shape[1]) > _MOST_CELLS:
        raise ValueError(
            f"{name} has {cells:,} cells, and the limit is {_MOST_CELLS:,}. {remedy}"
        )


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a Generator; a RandomState or Generator that is passed in advances."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    if random_state is None:  # NumPy's global state, as in SciPy and scikit-learn
        return np.random.default_rng(np.random.randint(2**31 - 1, size=4))  # noqa: NPY002
    if isinstance(random_state, np.random.Generator):
        return random_state
    if is_integer(random_state) and random_state >= 0:
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, an integer >= 0, a RandomState or a Generator; "
        f"got {random_state!r}."
    )


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a count, or -1 for all cores; got {n_jobs!r}."
        )


def is_positive(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_number and 0 < value < np.inf


def power_or_auto(power: Any) -> float | None:
    """Return None for "auto"."""
    if not is_auto(power) and not (is_positive(power) and power <= 1):
        raise ValueError(f"power must be 'auto' or lie in (0, 1]; got {power!r}.")
    return None if is_auto(power) else float(power)


def rank_or_auto(rank: Any) -> int | str | None:
    if rank is None or is_auto(rank):
        return rank
    if not is_integer(rank) or rank < 0:
        raise ValueError(f"rank must be None, 'auto' or an integer >= 0; got {rank!r}.")
    return int(rank)


def select_columns(
    selection: Any, names: Sequence[str] | None, p: int, argument: str
) -> Array:
    """Return the sorted indices that `selection` picks from p columns; None is all."""
    if selection is None:
        return np.arange(p)
    items = as_list(selection)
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
        doubt_input(
            f"{argument} holds {x}, which is taken as a position from 0: the column "
            f"labelled {names[x]}. But another column is labelled {x}. Name the one "
            f"you mean as text: '{x}' or '{names[x]}'."
        )
    return items
