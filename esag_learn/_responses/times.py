"""Times, dates and compass points, as numbers in the unit of a period."""

import datetime
import math
import re
from typing import Any

import numpy as np

from .._utils.arrays import Array, Table
from .._validation.cells import as_array, read_cell
from .._validation.data_frames import NamedArray, local_values, objects
from .._validation.labels import column_labels, column_names, locate

_DAY = datetime.timedelta(days=1)
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_TIME = re.compile(
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]+)?"
    r"(\d\d?)[:h]([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?"
    r"\s*(?:([ap])\.?m\.?|Z|[+-]\d\d:?\d\d)?",
    re.I,
)
# Periods that are a whole day, in some unit.
_DAYS = 24, 1, 2 * math.pi, 360, 1440, 86400


def _is_year(period: float) -> bool:
    return 365 <= period <= 366


def hours_in(period: float) -> int | None:
    """Return the hours in a clock's period, or None for a week or a year."""
    if _is_year(period) or period in (7, 168):
        return None
    return int(period) if period in (6, 8, 12) else 24


def _cells(table: Table, name: str) -> Array:
    cells = local_values(table)
    return as_array(table, name) if cells is None else cells


def _where(mask: Array, cells: Array, table: Table) -> str:
    example, rows = str(cells.flat[mask.argmax()]), mask.reshape(len(cells), -1)
    return f"{example!r} in {locate(rows, column_names(table))}"


def with_times_as_numbers(table: Table, name: str, period: float) -> Table:
    """Read times and dates in the period, by their own zone. Other cells stay.

    A year gives the day of the year, from 1. A week gives days, or hours, from Monday.
    """
    cells = _cells(table, name)
    if cells.dtype.kind in "fiub":
        return table
    times, hours = [_as_time(x) for x in cells.flat], hours_in(period)
    is_unread = [isinstance(x, str) and read_cell(x) is None for x in times]
    if not hours:  # a time of day has no place in a week or a year
        is_unread = [
            isinstance(x, datetime.time) or y
            for x, y in zip(times, is_unread, strict=True)
        ]
    if any(is_unread):
        what = (
            "time of day. Write it as '17:30' or '5:30 pm'"
            if hours
            else "date. Write it as '2021-03-31'"
        )
        raise ValueError(
            f"{name} holds {_where(np.array(is_unread), cells, table)}, which is no "
            f"{what}, or drop those rows."
        )
    dates = [x for x in times if isinstance(x, datetime.datetime)]
    if hours and len(set(dates)) > 2 and not any(_day_fraction(x) for x in dates):
        raise ValueError(
            f"{name} holds dates with no time of day. For the day of the year, set "
            "period=365.25. For months, pass their numbers with period=12."
        )
    kinds = datetime.time | datetime.date | datetime.timedelta
    has_times = any(isinstance(x, kinds) for x in times)
    if has_times and hours == 24 and not np.isclose(period, _DAYS).any():
        raise ValueError(
            f"{name} holds times, but period={period:g} is no day, week or year, so "
            "its unit is not known. Pass the time elapsed as numbers in that unit, as "
            "with durations / pd.Timedelta(hours=1)."
        )
    numbers = objects([_in_period(x, period) for x in times])
    return NamedArray(numbers.reshape(cells.shape), column_labels(table))


def _as_time(cell: Any) -> Any:
    """Return Python's own datetime, time or timedelta, or else the cell."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return (
            np.nan if np.isnat(cell) else cell.astype(f"{cell.dtype.kind}8[us]").item()
        )
    if isinstance(cell, datetime.datetime):
        return cell if cell == cell else np.nan  # NaT
    if isinstance(cell, datetime.date):
        return datetime.datetime.combine(cell, datetime.time())
    if not isinstance(cell, str):
        return cell
    text, time = cell.strip(), datetime.time()
    date, found = _DATE.match(text), _TIME.fullmatch(text)
    if found and int(found[1]) <= (12 if found[4] else 24):
        hour = (
            int(found[1]) % 12 + 12 * (found[4].lower() == "p")
            if found[4]
            else int(found[1]) % 24
        )
        seconds, fraction = divmod(float(found[3] or 0), 1)
        time = datetime.time(hour, int(found[2]), int(seconds), int(fraction * 1e6))
    elif not (date and date.end() == len(text)):
        return cell
    try:
        day = date and datetime.date(*map(int, date.groups()))
    except ValueError:  # no such day
        return cell
    return datetime.datetime.combine(day, time) if day else time


def _day_fraction(time: datetime.time | datetime.datetime) -> float:
    return (
        time.hour + time.minute / 60 + (time.second + time.microsecond / 1e6) / 3600
    ) / 24


def _in_period(time: Any, period: float) -> Any:
    hours = hours_in(period)
    if isinstance(time, datetime.timedelta):
        days = time / _DAY
    elif isinstance(time, datetime.time | datetime.datetime):
        days = _day_fraction(time)
        if isinstance(time, datetime.datetime) and not hours:
            days += time.timetuple().tm_yday if _is_year(period) else time.weekday()
    else:
        return time
    cycles = days * 24 / hours if hours else days / (period if _is_year(period) else 7)
    return cycles % 1 * period


_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_TURNS = {name: k / 16 for k, name in enumerate(_POINTS.split())}


def with_points_as_numbers(table: Table, name: str, turn: float) -> Table:
    """Read the sixteen points of the compass, as "NNE" or "north-east"."""
    cells = as_array(table, name)
    if cells.dtype.kind not in "OU":
        return table

    def read(cell: Any) -> Any:
        point = re.sub(
            r"(?<=[NS])(OR|OU)TH|(?<=[EW])[AE]ST|[- ]", "", str(cell).upper()
        )
        return turn * _TURNS[point] if point in _TURNS else cell

    numbers = objects([*map(read, cells.flat)])
    is_word = np.array(
        [
            isinstance(x, str) and x.strip().isalpha() and read_cell(x) is None
            for x in numbers
        ]
    )
    if is_word.any() and any(
        x is not y
        for x, y in zip(numbers, cells.flat, strict=True)
        if not isinstance(x, str)
    ):
        raise ValueError(
            f"{name} holds {_where(is_word, cells, table)}, which is none of the "
            "sixteen compass points. Write it in degrees, or drop those rows, as for "
            "a calm."
        )
    return NamedArray(numbers.reshape(cells.shape), column_labels(table))
