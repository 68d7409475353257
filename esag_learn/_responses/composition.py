"""Compositions, on the sphere by a power of their shares."""

from typing import Any

from .._distribution.power_map import clipped_shares, sphere_to_shares
from .._support.typing import Array
from .amounts import Detection
from .vectors import Response


class Composition(Response):
    label = "share"
    power: float

    def __init__(
        self,
        names: list[str],
        power: float,
        *,
        replacement: float = 0.0,
        detection: Detection | None = None,
    ) -> None:
        """A sphere model has a `replacement` for zeros, and a table model limits."""
        super().__init__(names)
        self.power, self.replacement, self.detection = power, replacement, detection

    def of(self, directions: Array) -> Array:
        return sphere_to_shares(directions, self.power)

    def of_draws(self, directions: Array) -> Array:
        return (
            clipped_shares(directions, self.power)
            if self.detection
            else self.of(directions)
        )

    def origin(self) -> dict[str, Any]:
        limits = {"detection": self.detection._asdict()} if self.detection else {}
        return {
            **super().origin(),
            "power": self.power,
            "replacement": self.replacement,
            **limits,
        }
