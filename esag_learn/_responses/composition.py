"""Compositions, on the sphere by a power of their shares."""

from typing import Any

from .._distribution.power_map import sphere_to_shares
from .._support.typing import Array
from .vectors import Response


class Composition(Response):
    label = "share"
    power: float

    def __init__(self, names: list[str], power: float) -> None:
        super().__init__(names)
        self.power = power

    def of(self, directions: Array) -> Array:
        return sphere_to_shares(directions, self.power)

    def origin(self) -> dict[str, Any]:
        return {**super().origin(), "power": self.power}
