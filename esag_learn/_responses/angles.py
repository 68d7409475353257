"""Angles to unit vectors and back."""

from typing import Any

import numpy as np

from .._input.arguments import check_choice, check_dimension, check_flag
from .._input.labels import column_names
from .._input.tables import as_matrix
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


class Angles(Response):
    """`count` angles in one convention, under their `given` names if they have any."""

    def __init__(
        self, convention: str, degrees: bool, count: int, given: list[str] | None = None
    ) -> None:
        self.convention = check_choice(
            "convention", convention, [*AXES, "hyperspherical"]
        )
        self.degrees = check_flag("degrees", degrees)
        super().__init__(AXES.get(convention, [f"x{j}" for j in range(count + 1)]))
        usual = _ANGLE_NAMES.get(convention, [f"angle {j}" for j in range(count)])
        self.outputs = given if given and len(given) == count else usual
        self.period, self.label = (
            (360.0, "degrees") if degrees else (2 * np.pi, "radians")
        )

    def warn_if_misread(self, table: Table, name: str) -> None:
        """Doubt the units and the order that were stated."""
        warn_about_units(
            as_matrix(table, name), name, column_names(table), self.degrees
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
        check_angles(angles, name, column_names(table), self.convention, self.degrees)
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

    def near(self, values: Array, centre: Array | float) -> Array:
        return values - self.period * np.round((values - centre) / self.period)

    def origin(self) -> dict[str, Any]:
        return {
            **super().origin(),
            "convention": self.convention,
            "degrees": self.degrees,
            "outputs": self.outputs,
        }


def _full_turn(angles: Array) -> Array:
    """Map -π..π to 0..2π. What is 0 but for rounding stays 0."""
    return np.where(angles < -1e-14, angles + 2 * np.pi, np.maximum(angles, 0))
