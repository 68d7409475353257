"""Angles to unit vectors and back."""

from dataclasses import dataclass

import numpy as np

from .._distribution.frame import Frame
from .._input.arguments import check_choice, check_dimension, check_flag
from .._input.cells import as_array
from .._input.groups import group_sums
from .._input.labels import check_column_order, column_names
from .._input.tables import as_matrix, shape_of
from .._support.saving import stored
from .._support.typing import Array, Table
from .angle_checks import ELEVATION, check_angles, warn_about_names, warn_about_units
from .vectors import Response

AXES = {
    "lat_lon": ["x", "y", "z"],
    "lon_lat": ["x", "y", "z"],
    "dec_inc": ["north", "east", "down"],
    "circular": ["cos", "sin"],
    "compass": ["north", "east"],
}
_ANGLE_NAMES = {
    "lat_lon": ["latitude", "longitude"],
    "lon_lat": ["longitude", "latitude"],
    "dec_inc": ["declination", "inclination"],
    "circular": ["angle"],
    "compass": ["bearing"],
}


@stored("angles")
@dataclass(frozen=True, eq=False)
class Angles(Response):
    convention: str
    degrees: bool | None  # None for a region that was saved without its unit
    angle_names: list[str]

    mean_name, outputs_are_coordinates = "mean_angles", False

    @classmethod
    def named(
        cls, convention: str, degrees: bool, count: int, given: list[str] | None = None
    ) -> "Angles":
        """Take `count` angles, under their `given` names if they have any."""
        check_choice("convention", convention, [*AXES, "hyperspherical"])
        usual = _ANGLE_NAMES.get(convention, [f"angle {j}" for j in range(count)])
        return cls(
            AXES.get(convention, [f"x{j}" for j in range(count + 1)]),
            convention,
            check_flag("degrees", degrees),
            given if given and len(given) == count else usual,
        )

    @property
    def outputs(self) -> list[str]:
        return self.angle_names

    @property
    def label(self) -> str:
        return "degrees" if self.degrees else "radians"

    @property
    def axis_label(self) -> str:
        return self.label.capitalize()

    @property
    def period(self) -> float:
        return 360.0 if self.degrees else 2 * np.pi

    def warn_if_misread(self, table: Table, name: str) -> None:
        """Doubt the units and the order that were stated."""
        warn_about_units(
            as_matrix(table, name), name, column_names(table), bool(self.degrees)
        )
        warn_about_names(column_names(table) or [], self.convention)

    def directions(self, table: Table, name: str) -> Array:
        """Return the (n, d) unit vectors of a table of angles."""
        angles, axes = as_matrix(table, name), AXES.get(self.convention)
        check_dimension(angles.shape[1] + 1, name)
        if axes and angles.shape[1] != len(axes) - 1:
            raise ValueError(
                f"{name} has {angles.shape[1]} feature(s), but convention="
                f"{self.convention!r} takes {len(axes) - 1}. Select the angle columns."
            )
        check_angles(
            angles, name, column_names(table), self.convention, bool(self.degrees)
        )
        angles = np.radians(angles) if self.degrees else angles
        if self.convention in ELEVATION:
            j, _ = ELEVATION[self.convention]
            up, around = angles[:, j], angles[:, 1 - j]
            flat = np.cos(up)
            return np.column_stack(
                [flat * np.cos(around), flat * np.sin(around), np.sin(up)]
            )
        Y = np.ones((len(angles), angles.shape[1] + 1))
        Y[:, 1:] = np.cumprod(np.sin(angles), axis=1)
        Y[:, :-1] *= np.cos(angles)
        return Y

    def of(self, directions: Array) -> Array:
        Y = np.moveaxis(directions, -1, 0) + 0.0  # no negative zeros
        if self.convention in ELEVATION:
            up, around = np.arctan2(Y[2], np.hypot(Y[0], Y[1])), np.arctan2(Y[1], Y[0])
            if self.convention == "dec_inc":
                around = _full_turn(around)
            angles = np.array(
                [up, around] if self.convention == "lat_lon" else [around, up]
            )
        else:
            tails = np.hypot.accumulate(Y[::-1], axis=0)[::-1]
            angles = np.arctan2(tails[1:], Y[:-1])
            angles[-1] = _full_turn(angles[-1])
        return np.moveaxis(np.degrees(angles) if self.degrees else angles, 0, -1)

    def centre(self, values: Array) -> Array:
        turns = np.exp(2j * np.pi * values / self.period).mean(axis=0)
        return np.angle(turns) * self.period / (2 * np.pi)

    def resultants(self, values: Array, groups: Array) -> Array:
        """Sum each of (n, outputs) angles within groups, as complex numbers."""
        return group_sums(np.exp(2j * np.pi * values / self.period), groups)

    def near(self, values: Array, centre: Array | float) -> Array:
        return values - self.period * np.round((values - centre) / self.period)

    def unbroken(self, curve: Array) -> Array:
        return np.unwrap(curve, axis=0, period=self.period)

    def jacobian(self, mu: Array) -> Array:
        """Return the (outputs, d) derivatives of the angles of μ."""
        nudge = 1e-6 * np.linalg.norm(mu)
        up, down = (self.of(mu + x * np.eye(len(mu))) for x in (nudge, -nudge))
        return self.near(up - down, 0.0).T / (2 * nudge)

    def on_sphere(self, Y: Table, frame: Frame) -> tuple[Table, str]:
        shape = shape_of(Y)
        if shape[-1:] == (frame.d,):
            return super().on_sphere(Y, frame)
        if self.degrees is None:
            raise ValueError(
                "Y has the width of raw angles, and this region was saved without "
                "their unit. Pass the rows through the fitted transformer first."
            )
        check_column_order(Y, "Y", self.outputs)
        table = Y if len(shape) == 2 else as_array(Y, "Y").reshape(-1, frame.d - 1)
        rows = self.directions(table, "Y")
        if self.axis is not None:
            rows *= np.where(rows @ self.axis < 0, -1, 1)[:, None]
        return rows[0] if len(shape) < 2 and len(rows) == 1 else rows, ""


def _full_turn(angles: Array) -> Array:
    """Map -π..π to 0..2π. What is 0 but for rounding stays 0."""
    return np.where(angles < -1e-14, angles + 2 * np.pi, np.maximum(angles, 0))
