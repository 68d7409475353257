"""Rows that a region is asked about, which may be in the table's own units."""

from typing import Any

import numpy as np

from .._distribution.frame import Frame, unit_columns
from .._input.cells import as_array
from .._input.labels import check_column_order
from .._input.tables import as_directions, as_matrix, shape_of
from .._responses.amounts import Detection, read_parts
from .._responses.angles import Angles
from .._solvers.censored.gibbs import completed_in
from .._support.typing import Array, Table

# Rounded tables keep their lengths, or their sums, this well.
_ROUNDING = 1e-3


def on_sphere(Y: Table, frame: Frame, origin: dict[str, Any]) -> tuple[Table, str]:
    """Return the rows as directions, and what is left to doubt about them."""
    shape = shape_of(Y)
    if "convention" in origin and (shape[-1:] != (frame.d,) or not shape):
        directions = _from_angles(Y, frame.d, origin)
        is_one_row = len(shape) < 2 and len(directions) == 1
        return directions[0] if is_one_row else directions, ""
    check_column_order(Y, "Y", origin.get("names"))
    if "power" not in origin:
        return Y, "scale"
    table = Y if len(shape) == 2 else np.reshape(as_array(Y, "Y"), (-1, shape[-1]))
    if shape[-1] != frame.d or _are_directions(as_array(table, "Y"), frame, origin):
        return Y, ""
    return _from_parts(table, frame, origin).reshape(shape), ""


def _from_angles(Y: Table, d: int, origin: dict[str, Any]) -> Array:
    if "degrees" not in origin:
        raise ValueError(
            "Y has the width of raw angles, and this region was saved without their "
            "unit. Pass the rows through the fitted transformer first."
        )
    check_column_order(Y, "Y", origin["outputs"])
    table = Y if len(shape_of(Y)) == 2 else np.reshape(as_array(Y, "Y"), (-1, d - 1))
    directions = Angles(origin["convention"], origin["degrees"], d - 1).directions(
        table, "Y"
    )
    if "axis" in origin:
        directions *= np.where(directions @ origin["axis"] < 0, -1, 1)[:, None]
    return directions


def _are_directions(cells: Array, frame: Frame, origin: dict[str, Any]) -> bool:
    is_table_model = "detection" in origin
    if is_table_model and (cells.dtype.kind not in "fiu" or np.isnan(cells).any()):
        return False
    rows = as_matrix(cells, "Y")
    lengths, sums = np.linalg.norm(rows, axis=1), rows.sum(axis=1)
    off_unit = np.abs(lengths - 1).max()
    if off_unit < min(_ROUNDING, np.abs(sums - 1).max()):
        return True
    if is_table_model or not lengths.all():
        return False
    if rows.min() < 0:
        return True
    # Behind a transformer, a region has always taken directions of any length.
    steadiness = np.ptp(lengths) / lengths.max(), np.ptp(sums) / sums.max()
    if min(steadiness) < _ROUNDING < max(steadiness):
        return steadiness[0] < steadiness[1]
    if np.abs(sums - 1).max() < _ROUNDING or np.abs(sums / 100 - 1).max() < _ROUNDING:
        return False
    # Were they raw, the map would bring them nearer to the regions' centre.
    directions = as_directions(rows, "Y", doubt="")
    centre = frame.direction.reshape(-1, frame.d).mean(axis=0)
    return (centre @ unit_columns(directions ** origin["power"])).mean() <= (
        centre @ directions
    ).mean()


def _from_parts(table: Table, frame: Frame, origin: dict[str, Any]) -> Array:
    cells = read_parts(table, "Y")
    if "detection" not in origin:
        return (
            np.where(cells.values > 0, cells.values, origin.get("replacement", 0))
            ** origin["power"]
        )
    amounts = Detection(**origin["detection"]).amounts(cells, None, table, "Y")
    frames, n = frame if frame.concentration.ndim else frame[None], len(cells.values)
    if frames.count not in (1, n) and amounts.hidden.any():
        raise ValueError(
            f"Y has {n} rows with hidden cells, for {frames.count} regions. Pass "
            "one row for each."
        )
    return completed_in(frames, np.inf, amounts.on_sphere(origin["power"]), []).T
