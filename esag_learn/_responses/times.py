"""Times and dates as numbers."""

import datetime
import re
from typing import Any

import numpy as np

from .._utils.typing import Table
from .._validation.cells import as_array, read_cell
from .._validation.data_frames import NamedArray, local_values, objects
from .._validation.labels import column_labels, column_names, locate

_DAY = np.timedelta64(1, "D")


_TIME = re.compile(
    r"(?:\d{4}-\d\d-\d\d[ T])?(\d\d?)[:h]([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?"
    r"\s*(?:([ap])\.?m\.?|Z|[+-]\d\d:?\d\d)?",
    re.I,
)


def with_times_as_numbers(table: Table, name: str, period: float) -> Table:
    """Turn times into their share of the period. Other cells stay as they are."""
    cells = local_values(table)
    cells = as_array(table, name) if cells is None else cells
    if cells.dtype.kind in "fiub":
        return table
    read = objects([_read(x, period) for x in cells.flat])
    is_text = np.array([isinstance(x, str) and read_cell(x) is None for x in read])
    if is_text.any():
        raise ValueError(
            f"{name} holds {str(read[is_text][0])!r} in "
            f"{locate(is_text.reshape(len(cells), -1), column_names(table))}, which is "
            f"no time of day. Write it as '17:30' or '5:30 pm', or drop those rows."
        )
    return NamedArray(read.reshape(cells.shape), column_labels(table))


def _read(cell: Any, period: float) -> Any:
    if isinstance(cell, np.datetime64):
        cell = cell - cell.astype("datetime64[D]")
    if isinstance(cell, np.timedelta64):
        return float(cell / _DAY % 1 * period)
    if isinstance(cell, datetime.datetime) and cell != cell:  # NaT
        return np.nan
    if isinstance(cell, datetime.time | datetime.datetime):
        return (cell.hour + cell.minute / 60 + cell.second / 3600) * period / 24
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() / 86400 % 1 * period
    found = _TIME.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if not found or int(found[1]) > (12 if found[4] else 24):
        return cell
    hours = int(found[1])
    if found[4]:
        hours = hours % 12 + 12 * (found[4].lower() == "p")
    return (hours + int(found[2]) / 60 + float(found[3] or 0) / 3600) * period / 24
