"""Directions as they are, and the base of the other responses."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from .._distribution.frames import Frame
from .._models.base import Model
from .._rows import Rows
from .._utils.arrays import Array, Table
from .._utils.linalg import unit_columns
from .._validation.labels import check_column_order

_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Response:
    """The user's own units, and how values in them are compared, tested and printed."""

    names: list[str]  # of the d coordinates on the sphere
    _: KW_ONLY
    axis: Array | None = None  # to whose side the rows are flipped

    mean_name: ClassVar[str | None] = None  # of the mean direction in these units
    has_ratios: ClassVar[bool] = False

    # A zero lies below a limit, rows are read as `Amounts`, and predictions are means.
    censors: ClassVar[bool] = False
    outputs_are_coordinates: ClassVar[bool] = True
    picture: ClassVar[str] = "net"  # of three coordinates

    @property
    def outputs(self) -> list[str]:
        return self.names

    @property
    def label(self) -> str:
        return "coordinate"

    @property
    def axis_label(self) -> str:
        return "Coordinate of the direction"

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

    def unbroken(self, curve: Array) -> Array:
        """Return (m, outputs) values along a curve, without false steps."""
        return curve

    def changes(self, means: Array, steps: Array) -> Array:
        """Return what (n, d) steps from (n, d) or (1, d) means add, to first order."""
        ends = (unit_columns((means + x * steps).T).T for x in (_NUDGE, -_NUDGE))
        return self.near(np.subtract(*map(self.of_draws, ends)), 0.0) / (2 * _NUDGE)

    def folded(self, Y: Array) -> Array:
        """Turn (..., d, n) rows to the model's side, if they are axes."""
        if self.axis is None:
            return Y
        return Y * np.where(self.axis @ Y < 0, -1, 1)[..., None, :]

    def drawable(self, Y: Array) -> Array:
        """Return (d, n) rows as the picture can hold them."""
        return Y

    def on_sphere(self, Y: Table, frame: Frame) -> tuple[Table, str]:
        """Return rows in either form as directions, and what is left to check."""
        check_column_order(Y, "Y", self.names)
        return Y, "scale"

    # A model's rows, `given` as (d, n) directions, and its predictions.

    def rows(self, model: Model, W: Array, given: Any) -> Rows:
        return Rows(given, W=W)

    def completions(self, model: Model, W: Array, given: Any, count: int) -> Array:
        """Return some (d, n) directions of the rows, with any censored cells drawn."""
        return given[None]

    def log_densities(self, model: Model, W: Array, given: Any) -> Array:
        return model.log_density(self.rows(model, W, given))

    def observed(self, model: Model, W: Array, given: Any, factors: Any) -> Array:
        """Return the (n, outputs) rows in these units. Angles lie about their mean."""
        values = self.of(given.T)
        return self.near(values, self.centre(values))

    def predict(self, model: Model, W: Array) -> Array:
        return self.of(model.directions(W).T)

    def refitted(self, model: Model, rows: Rows, observed: Array) -> "Response":
        """Return the response of a replicate's fit to these rows."""
        return self
