"""Times, dates and compass points, as numbers in the unit of a period."""

import datetime
import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arrays import Array, Table, boxed
from .._validation.cells import TIMES, read_cell
from .._validation.data_frames import as_array, labelled
from .._validation.labels import column_labels, column_names, locate
from .._validation.sheet import as_sheet

# Text that pandas may read: a date that begins with its year, or a time of day.
_DATE = re.compile(r"\s*\d{4}[-/.](0?\d|1[0-2])[-/.]\d")
_TIME = re.compile(r"(^|[ T])\d\d?[:h]\d\d")
# Periods that are a whole day, in some unit.
_DAYS = 24, 1, 2 * math.pi, 360, 1440, 86400


def _is_year(period: float) -> bool:
    return 365 <= period <= 366


def hours_in(period: float) -> int | None:
    """Return the hours in a clock's period, or None for a week or a year."""
    if _is_year(period) or period in (7, 168):
        return None
    return int(period) if period in (6, 8, 12) else 24


def _where(mask: Array, cells: Array, table: Table) -> str:
    example, rows = str(cells.flat[mask.argmax()]), mask.reshape(len(cells), -1)
    return f"{example!r} in {locate(rows, column_names(table))}"


def with_times_as_numbers(table: Table, name: str, period: float) -> Table:
    """Read times and dates in the period, by their own zone. Other cells stay.

    A year gives the day of the year, from 1. A week gives days, or hours, from Monday.
    """
    if as_array(table, name).dtype.kind in "fiub":
        return table
    cells, hours = as_sheet(table, name).astype(object).to_numpy(), hours_in(period)
    times = [_as_time(x, needs_date=not hours) for x in cells.flat]
    is_unread = np.array([isinstance(x, str) and read_cell(x) is None for x in times])
    if is_unread.any():
        what = "time of day. Write it as '17:30' or '5:30 pm'"
        what = what if hours else "date. Write it as '2021-03-31'"
        raise ValueError(
            f"{name} holds {_where(is_unread, cells, table)}, which is no {what}, or "
            "drop those rows."
        )
    dates = {x for x in times if isinstance(x, pd.Timestamp)}
    if hours and len(dates) > 2 and not any(map(_day_fraction, dates)):
        raise ValueError(
            f"{name} holds dates with no time of day. For the day of the year, set "
            "period=365.25. For months, pass their numbers with period=12."
        )
    has_times = any(isinstance(x, TIMES) for x in times)
    if has_times and hours == 24 and not np.isclose(period, _DAYS).any():
        raise ValueError(
            f"{name} holds times, but period={period:g} is no day, week or year, so "
            "its unit is not known. Pass the time elapsed as numbers in that unit, as "
            "with durations / pd.Timedelta(hours=1)."
        )
    numbers = boxed([_in_period(x, period) for x in times])
    return labelled(numbers.reshape(cells.shape), column_labels(table))


def _as_time(cell: Any, needs_date: bool) -> Any:
    """Return pandas' timestamp or duration, or else the cell."""
    if not isinstance(cell, (str, *TIMES)) or pd.isna(cell):
        return np.nan if cell is pd.NaT else cell
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(cell)
    if not isinstance(cell, str | datetime.time):
        return pd.Timestamp(cell)
    text = str(cell)
    if _DATE.match(text) or (_TIME.search(text) and not needs_date):
        with suppress(ValueError):
            return pd.Timestamp(re.sub(r"(^| )24:", r"\g<1>00:", text))
    return text


def _day_fraction(time: pd.Timestamp) -> float:
    seconds = time.second + time.microsecond / 1e6
    return (time.hour + time.minute / 60 + seconds / 3600) / 24


def _in_period(time: Any, period: float) -> Any:
    hours = hours_in(period)
    if isinstance(time, pd.Timedelta):
        days = time / pd.Timedelta(days=1)
    elif isinstance(time, pd.Timestamp):
        whole_days = time.day_of_year if _is_year(period) else time.day_of_week
        days = _day_fraction(time) + (0 if hours else whole_days)
    else:
        return time
    cycles = days * 24 / hours if hours else days / (period if _is_year(period) else 7)
    return cycles % 1 * period


_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
_TURNS = {name: k / 16 for k, name in enumerate(_POINTS.split())}

_SPELT_OUT = re.compile(r"(?<=[NS])(OR|OU)TH|(?<=[EW])[AE]ST|[- ]")


def with_points_as_numbers(table: Table, name: str, turn: float) -> Table:
    """Read the sixteen points of the compass, as "NNE" or "north-east"."""
    cells = as_array(table, name)
    if cells.dtype.kind not in "OU":
        return table
    points = [_SPELT_OUT.sub("", str(x).upper()) for x in cells.flat]
    is_point = np.isin(points, [*_TURNS])
    is_word = ~is_point & [x.isalpha() and x not in ("NAN", "NONE") for x in points]
    if is_point.any() and is_word.any():
        raise ValueError(
            f"{name} holds {_where(is_word, cells, table)}, which is none of the "
            "sixteen compass points. Write it in degrees, or drop those rows, as for "
            "a calm."
        )
    numbers = cells.astype(object).ravel()
    numbers[is_point] = [turn * _TURNS[x] for x in points if x in _TURNS]
    return labelled(numbers.reshape(cells.shape), column_labels(table))
