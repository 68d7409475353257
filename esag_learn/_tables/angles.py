"""The response of angles, times and compass points: to unit vectors, and back."""

import datetime
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._distribution.frames import Frame
from .._input import containers
from .._input.arguments import check_choice, check_dimension, check_flag, is_positive
from .._input.cells import (
    TIMES,
    as_columns,
    as_directions,
    as_matrix,
    check_width,
    read_cell,
    shape_of,
    table_width,
)
from .._input.containers import as_array, check_column_order, column_names
from .._input.doubts import AXIAL, ELEVATION, PLANES, Seen, check_angles, warn_of_doubts
from .._input.sheet import as_sheet
from .._utils.arrays import Array, Table, boxed
from .responses import Response

# Times, dates and compass points, as numbers in the unit of a period.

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
    return f"{example!r} in {containers.locate(rows, column_names(table))}"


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
    labels = containers.column_labels(table)
    return containers.labelled(numbers.reshape(cells.shape), labels)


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
    labels = containers.column_labels(table)
    return containers.labelled(numbers.reshape(cells.shape), labels)


# Angles and times of day, to unit vectors and back.

_GLOBE, _LOCAL = ["x", "y", "z"], ["north", "east", "down"]
# The names of each convention's angles, and of its coordinates.
_CONVENTIONS = {
    "lat_lon": (["latitude", "longitude"], _GLOBE),
    "lon_lat": (["longitude", "latitude"], _GLOBE),
    "dec_inc": (["declination", "inclination"], _LOCAL),
    "trend_plunge": (["trend", "plunge"], _LOCAL),
    "strike_dip": (["strike", "dip"], _LOCAL),
    "dip_direction_dip": (["dip direction", "dip"], _LOCAL),
    "circular": (["angle"], ["cos", "sin"]),
    "compass": (["bearing"], ["north", "east"]),
    "clock": (["time"], ["midnight", "morning"]),
}
AXES = {name: axes for name, (_, axes) in _CONVENTIONS.items()}
_HOURS = 24.0


@dataclass(frozen=True, eq=False)
class Angles(Response):
    convention: str
    degrees: bool | None  # None for a region that was saved without its unit
    angle_names: list[str]
    cycle: float | None = None  # the period, if it is not a whole turn

    is_flat: bool = False  # a table model's y had one axis

    mean_name, outputs_are_coordinates = "mean_angles", False

    @classmethod
    def named(
        cls,
        convention: str,
        degrees: bool,
        count: int,
        given: list[str] | None = None,
        period: float | None = None,
        is_flat: bool = False,
    ) -> "Angles":
        """Take `count` angles, under their `given` names if they have any."""
        check_choice("convention", convention, [*AXES, "hyperspherical"])
        usual = [f"angle {j}" for j in range(count)]
        usual = _CONVENTIONS[convention][0] if convention in AXES else usual
        return cls(
            AXES.get(convention, [f"x{j}" for j in range(count + 1)]),
            convention,
            check_flag("degrees", degrees),
            given if given and len(given) == count else usual,
            _checked_period(period, convention, degrees, count),
            is_flat,
        )

    @property
    def outputs(self) -> list[str]:
        return self.angle_names

    @property
    def label(self) -> str:
        if self.cycle is None or self.is_axial:
            return "degrees" if self.degrees else "radians"
        if self.cycle in (_HOURS, self.hours):
            return "hours"
        return "days" if 365 <= self.cycle <= 366 else "units"

    @property
    def axis_label(self) -> str:
        return self.label.capitalize()

    @property
    def period(self) -> float:
        return self.cycle or self._turn

    @property
    def _turn(self) -> float:
        return 360.0 if self.degrees else 2 * np.pi

    @property
    def hours(self) -> int | None:
        """The hours that a clock's face shows, unless it counts days or months."""
        return hours_in(self.period) if self.convention == "clock" else None

    @property
    def is_axial(self) -> bool:
        return self.convention != "clock" and math.isclose(2 * self.period, self._turn)

    @property
    def is_fabric(self) -> bool:
        """Whether the rows are lines or planes in space, which have no sign."""
        return self.convention in AXIAL

    @property
    def points_down(self) -> bool:
        """Whether the coordinates are north, east and down."""
        return self.is_fabric or self.convention == "dec_inc"

    @property
    def azimuth(self) -> int | None:
        """The output that runs from 0 to the period, if one does."""
        if self.convention in ELEVATION:
            return 0 if self.points_down else None
        return len(self.outputs) - 1

    def in_unit(self, radians: Any) -> Any:
        return radians * (self.period / (2 * np.pi))

    def text(self, value: float) -> str:
        """Write one angle as a paper would."""
        if self.hours:
            minutes = round(value / self.period * self.hours * 60) % (self.hours * 60)
            return f"{minutes // 60:02}:{minutes % 60:02}"
        return f"{value:.1f}°" if self.label == "degrees" else f"{value:.4g}"

    def arc_text(self, centre: float, half_width: float) -> str:
        ends = np.array([centre - half_width, centre + half_width]) % self.period
        return " to ".join(map(self.text, ends))

    def _numbers(self, table: Table, name: str) -> Array:
        is_season = self.label == "days" and len(self.outputs) == 1
        if self.convention == "clock" or is_season:
            table = with_times_as_numbers(table, name, self.period)
        elif self.convention == "compass":
            turn = 2 * self.period if self.is_axial else self.period
            table = with_points_as_numbers(table, name, turn)
        return as_matrix(table, name)

    def as_given(self, angles: Array) -> Array:
        """Drop the last axis of angles, if the table had none."""
        return angles[..., 0][()] if self.is_flat else angles

    def read(self, table: Table, name: str, estimator: Any) -> Array:
        """Return the (d, n) directions that a fitted estimator is asked about."""
        check_column_order(table := as_columns(table), name, self.outputs)
        check_width(table, name, len(self.outputs), type(estimator).__name__)
        return self.directions(table, name).T

    def directions(self, table: Table, name: str, is_new: bool = False) -> Array:
        """Return (n, d) unit vectors. The unit and order of new angles are doubted."""
        angles, axes = self._numbers(table, name), AXES.get(self.convention)
        check_dimension(angles.shape[1] + 1, name)
        if axes and angles.shape[1] != len(axes) - 1:
            raise ValueError(
                f"{name} has {angles.shape[1]} feature(s), but convention="
                f"{self.convention!r} takes {len(axes) - 1}. Select the angle columns."
            )
        check_angles(angles, name, column_names(table), self.convention, self.period)
        if is_new:
            seen = Seen(angles, name, column_names(table), containers.row_index(table))
            unit: Any = {"degrees": self.degrees, "period": self.cycle}
            seen = seen._replace(convention=self.convention, **unit)
            warn_of_doubts(seen, "angles")
        return self.directions_of(angles)

    def directions_of(self, angles: Array) -> Array:
        angles = angles * (2 * np.pi / self.period)
        if self.convention in ELEVATION:
            j, _ = ELEVATION[self.convention]
            up, around = angles[:, j], angles[:, 1 - j]
            if self.convention in PLANES:
                up = np.pi / 2 - up
                around = around + 2 * np.pi * PLANES[self.convention]
            flat = np.cos(up)
            return np.c_[flat * np.cos(around), flat * np.sin(around), np.sin(up)]
        Y = np.ones((len(angles), angles.shape[1] + 1))
        Y[:, 1:] = np.cumprod(np.sin(angles), axis=1)
        Y[:, :-1] *= np.cos(angles)
        return Y

    def of(self, directions: Array) -> Array:
        if self.is_fabric:  # an axis is named by its lower end
            directions = np.where(directions[..., 2:] < 0, -directions, directions)
        return self.of_draws(directions)

    def of_draws(self, directions: Array) -> Array:
        """An axis past the horizon gets a plunge below 0, or a dip over 90°."""
        Y = np.moveaxis(directions, -1, 0) + 0.0  # no negative zeros
        if self.convention in ELEVATION:
            up, around = np.arctan2(Y[2], np.hypot(Y[0], Y[1])), np.arctan2(Y[1], Y[0])
            if self.convention in PLANES:
                to_pole = 2 * np.pi * PLANES[self.convention]
                around = np.angle(np.exp(1j * (around - to_pole)))
                up = np.pi / 2 - up
            if self.points_down:
                around = _full_turn(around)
            is_up_first = self.convention == "lat_lon"
            angles = np.array([up, around] if is_up_first else [around, up])
        else:
            tails = np.hypot.accumulate(Y[::-1], axis=0)[::-1]
            angles = np.arctan2(tails[1:], Y[:-1])
            angles[-1] = _full_turn(angles[-1])
        return np.moveaxis(self.in_unit(angles), 0, -1)

    def centre(self, values: Array) -> Array:
        turns = np.exp(2j * np.pi * values / self.period).mean(axis=0)
        return self.in_unit(np.angle(turns))

    def near(self, values: Array, centre: Array | float) -> Array:
        return values - self.period * np.round((values - centre) / self.period)

    def unbroken(self, curve: Array) -> Array:
        return np.unwrap(curve, axis=0, period=self.period)

    def in_one_piece(self, values: Array) -> tuple[Array, Array]:
        """Cut each of (n, outputs) angles at its widest gap. Also return those gaps."""
        ordered = np.sort(values % self.period, axis=0)
        gaps = np.diff(ordered, axis=0, append=ordered[:1] + self.period)
        before = np.take_along_axis(ordered, gaps.argmax(axis=0)[None], axis=0)
        middle = self.near(before + (gaps.max(axis=0) - self.period) / 2, values[:1])
        return self.near(values, middle), gaps.max(axis=0)

    def within_rounding(self, Y: Array, offsets: Array) -> tuple[Array, Array] | None:
        """An angle that has ties was rounded to its least gap."""
        angles = self.of(Y.T)
        gaps = np.diff(np.sort(angles % self.period, axis=0), axis=0)
        is_tie = gaps < 1e-9 * self.period
        steps = np.where(is_tie, self.period, gaps).min(axis=0, initial=self.period)
        steps *= is_tie.any(axis=0) & (steps < self.period / 3)
        if not steps.any():
            return None
        moved = (angles + steps * offsets).reshape(-1, len(steps))
        points, nudges = self.directions_of(moved), 1e-6 * np.eye(len(steps))
        sides = (self.directions_of(moved + x * self.period) - points for x in nudges)
        areas = np.prod([np.linalg.norm(x, axis=1) for x in sides], axis=0)
        points = points.reshape(len(offsets), -1, len(Y)).swapaxes(1, 2)
        return self.folded(points), areas.reshape(len(offsets), -1)

    def jacobian(self, mu: Array) -> Array:
        """Return the (n, d, outputs) derivatives of the angles of (n, d) means."""
        nudges = 1e-6 * np.linalg.norm(mu, axis=1)[:, None, None]
        steps = nudges * np.eye(mu.shape[1])
        up, down = self.of(mu[:, None] + steps), self.of(mu[:, None] - steps)
        return self.near(up - down, 0.0) / (2 * nudges)

    def on_sphere(self, Y: Table, frame: Frame) -> tuple[Table, str]:
        shape = shape_of(Y)
        if shape[-1:] == (frame.d,) and not self._are_two_angles(Y, frame):
            return super().on_sphere(Y, frame)
        if self.degrees is None:
            raise ValueError(
                "Y has the width of raw angles, and this region was saved without "
                "their unit. Pass the rows through the fitted transformer first."
            )
        check_column_order(Y, "Y", self.outputs)
        table = Y if len(shape) == 2 else as_array(Y, "Y").reshape(-1, frame.d - 1)
        rows = self.directions(table, "Y")
        return rows[0] if len(shape) < 2 and len(rows) == 1 else rows, ""

    def _are_two_angles(self, Y: Table, frame: Frame) -> bool:
        """On a circle, two numbers are a vector only if it is a unit one, or μ."""
        if shape_of(Y) != (2,) or self.degrees is None:
            return False
        cells = as_array(Y, "Y")
        if cells.dtype.kind not in "fiu":
            return True
        length = np.linalg.norm(cells)
        is_mu = np.max(frame.direction @ cells) > length * (1 - 1e-12)
        return not (is_mu or math.isclose(length, 1, rel_tol=1e-3))


def _checked_period(
    period: Any, convention: str, degrees: bool, count: int
) -> float | None:
    if convention == "clock" and not degrees:
        raise ValueError(
            "convention='clock' reads hours, so degrees=False has no meaning. For "
            "times in radians, give period=2 * math.pi."
        )
    if period is None:
        return _HOURS if convention == "clock" else None
    if not is_positive(period):
        raise ValueError(
            f"period must be a number > 0, such as 180 or 24; got {period!r}."
        )
    if count != 1 or convention in ELEVATION:
        raise ValueError(
            "period is for one angle, with convention='compass', 'circular' or "
            "'clock'. For axes in space, use convention='trend_plunge'."
        )
    return float(period)


def _full_turn(angles: Array) -> Array:
    """Map -π..π to 0..2π. What is 0 but for rounding stays 0."""
    return np.where(angles < -1e-14, angles + 2 * np.pi, np.maximum(angles, 0))


def read_either(
    table: Table,
    name: str,
    convention: str | None,
    degrees: bool,
    period: float | None = None,
) -> tuple[Array, Angles | None]:
    """Return the (d, n) directions of vectors; or of angles, with their units."""
    if convention is not None or period is not None:
        return read_angles(table, name, convention or "circular", degrees, period)
    table = containers.as_table(table, name)
    if len(table.shape) == 1 or table_width(table, name) == 1 or not degrees:
        raise ValueError(
            f"Without a convention, {name} is taken for vectors, one a row. For "
            "angles, give one such as convention='compass'."
        )
    return as_directions(table, name, check="vectors"), None


def read_angles(
    table: Table, name: str, convention: Any, degrees: bool, period: float | None = None
) -> tuple[Array, Angles]:
    """Return the (d, n) directions of a new table of angles, and their response."""
    is_flat, table = len(shape_of(table)) == 1, as_columns(table)
    width, names = table_width(table, name), column_names(table)
    response = Angles.named(convention, degrees, width, names, period, is_flat)
    return response.directions(table, name, is_new=True).T, response
