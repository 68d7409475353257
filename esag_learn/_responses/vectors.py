"""Directions as they are, and the base of the other responses."""

from typing import Any

from .._support.typing import Array


class Response:
    """The user's own units. `names` are those of the d coordinates on the sphere."""

    label = "coordinate"
    period = 0.0  # of an angle
    power: float | None = None  # of a composition

    def __init__(self, names: list[str]) -> None:
        self.names = self.outputs = names
        self.axis: Array | None = None  # to whose side the rows are flipped

    def of(self, directions: Array) -> Array:
        """Turn (..., d) unit vectors into (..., outputs) values."""
        return directions

    def of_draws(self, directions: Array) -> Array:
        """Do the same for draws from a model, which may lie where no row does."""
        return self.of(directions)

    def centre(self, values: Array) -> Array:
        """Return the mean of (n, outputs) values."""
        return values.mean(axis=0)

    def near(self, values: Array, centre: Array | float) -> Array:
        """Return the values that are the same as these, and nearest to the centre."""
        return values

    def origin(self) -> dict[str, Any]:
        """Return what a saved result keeps of this, as plain values."""
        flips = {} if self.axis is None else {"axis": self.axis}
        return {"names": self.names, **flips}
