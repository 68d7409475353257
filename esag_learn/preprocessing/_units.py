"""The user's own units: shares, angles, or else coordinates on the sphere."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._distribution.power_map import sphere_to_shares
from .._support.typing import Array
from ._angles import AnglesToSphere
from ._compositions import CompositionToSphere
from ._hemisphere import FlipToHemisphere

_ANGLE_NAMES = {
    "lat_lon": ["latitude", "longitude"],
    "lon_lat": ["longitude", "latitude"],
    "dec_inc": ["declination", "inclination"],
    "circular": ["angle"],
    "compass": ["bearing"],
}


class Units:
    """What the last of a model's steps to the sphere had been given."""

    def __init__(self, steps: Sequence[Any] = (), power: float | None = None) -> None:
        steps = [step for step in steps if not isinstance(step, FlipToHemisphere)]
        last = steps[-1] if steps else None
        self._angles = last if isinstance(last, AnglesToSphere) else None
        self.power = last.power_ if isinstance(last, CompositionToSphere) else power
        self.convention = self._angles.convention if self._angles else None
        self.period, self.label = 0.0, "share" if self.power else "coordinate"
        if self._angles:
            in_degrees = self._angles.degrees
            self.period, self.label = (
                (360.0, "degrees") if in_degrees else (2 * np.pi, "radians")
            )

    def of(self, directions: Array) -> Array:
        """Convert (..., d) unit vectors."""
        if self._angles:
            flat = self._angles.inverse_transform(
                directions.reshape(-1, directions.shape[-1])
            )
            return flat.reshape(*directions.shape[:-1], -1)
        return sphere_to_shares(directions, self.power) if self.power else directions

    def near(self, values: Array, centre: Array | float) -> Array:
        """Move angles by whole turns, to within half a turn of the centre."""
        if not self.period:
            return values
        return values - self.period * np.round((values - centre) / self.period)

    def names(self, coordinates: list[str], given: list[str] | None) -> list[str]:
        """Name the outputs, from the names on the sphere and those of the raw table."""
        if not self._angles:
            return coordinates
        count = len(coordinates) - 1
        for known in getattr(self._angles, "feature_names_in_", ()), given or ():
            if len(known) == count:
                return list(known)
        return _ANGLE_NAMES.get(
            self.convention or "", [f"angle {j}" for j in range(count)]
        )

    def origin(self, coordinates: list[str]) -> dict[str, Any]:
        """Return what a `Region` needs to know raw rows from directions."""
        known = {
            "names": coordinates,
            "power": self.power,
            "convention": self.convention,
        }
        return {key: value for key, value in known.items() if value}
