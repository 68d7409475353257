"""Compositions, on the sphere by a power of their shares."""

from dataclasses import dataclass

import numpy as np

from .._distribution.frames import Frame
from .._distribution.power_map import clipped_shares, sphere_to_shares
from .._solvers.censored.likelihood import impute
from .._utils.arrays import Array, Table
from .._utils.linalg import unit_columns
from .._validation.data_frames import as_array
from .._validation.labels import check_column_order
from .._validation.tables import as_directions, as_matrix, shape_of
from .detection_limits import Detection
from .parts_table import read_parts
from .vectors import Response

# Rounded tables keep their lengths, or their sums, this well.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Composition(Response):
    """A sphere model's, in which a constant replaces zeros."""

    power: float = 0.5
    replacement: float = 0.0

    mean_name, has_ratios, picture = "mean_composition", True, "ternary"
    label, axis_label = "share", "Proportion"

    def of(self, directions: Array) -> Array:
        return sphere_to_shares(directions, self.power)

    def on_sphere(self, Y: Table, frame: Frame) -> tuple[Table, str]:
        check_column_order(Y, "Y", self.names)
        shape = shape_of(Y)
        table = Y if len(shape) == 2 else np.reshape(as_array(Y, "Y"), (-1, shape[-1]))
        if shape[-1] != frame.d or self._are_directions(as_array(table, "Y"), frame):
            return Y, ""
        return self._from_parts(table, frame).reshape(shape), ""

    def _are_directions(self, cells: Array, frame: Frame) -> bool:
        rows = as_matrix(cells, "Y")
        lengths, sums = np.linalg.norm(rows, axis=1), rows.sum(axis=1)
        if not lengths.all():
            return False
        if _are_unit_vectors(rows) or rows.min() < 0:
            return True
        # Behind a transformer, a region has always taken directions of any length.
        steadiness = np.ptp(lengths) / lengths.max(), np.ptp(sums) / sums.max()
        if min(steadiness) < _ROUNDING < max(steadiness):
            return steadiness[0] < steadiness[1]
        if min(np.abs(sums / total - 1).max() for total in (1, 100)) < _ROUNDING:
            return False
        # Were they raw, the map would bring them nearer to the regions' centre.
        directions = as_directions(rows, "Y", check="")
        centre = frame.direction.reshape(-1, frame.d).mean(axis=0)
        mapped = unit_columns(directions**self.power)
        return (centre @ mapped).mean() <= (centre @ directions).mean()

    def _from_parts(self, table: Table, frame: Frame) -> Array:
        values = read_parts(table, "Y").values
        return np.where(values > 0, values, self.replacement) ** self.power


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredComposition(Composition):
    """A table model's, in which a zero lies below a limit."""

    detection: Detection

    def of_draws(self, directions: Array) -> Array:
        return clipped_shares(directions, self.power)

    def drawable(self, Y: Array) -> Array:
        """An absent part lies on the triangle's edge."""
        return unit_columns(np.maximum(Y, 0)) if len(Y) == 3 else Y

    def _are_directions(self, cells: Array, frame: Frame) -> bool:
        return cells.dtype.kind in "fiu" and _are_unit_vectors(cells)

    def _from_parts(self, table: Table, frame: Frame) -> Array:
        amounts = self.detection.read(table, "Y", None)
        frames = frame if frame.concentration.ndim else frame[None]
        if frames.count not in (1, len(amounts.values)) and amounts.censored.any():
            raise ValueError(
                f"Y has {len(amounts.values)} rows with censored cells, for "
                f"{frames.count} regions. Pass one row for each."
            )
        return impute(frames, np.inf, amounts, self.power, []).T


def _are_unit_vectors(rows: Array) -> bool:
    off_unit = np.abs(np.linalg.norm(rows, axis=1) - 1).max()
    return bool(off_unit < min(_ROUNDING, np.abs(rows.sum(axis=1) - 1).max()))


def as_composition(response: Response) -> Composition:
    """Take other directions for the square roots of shares."""
    return (
        response if isinstance(response, Composition) else Composition(response.names)
    )
