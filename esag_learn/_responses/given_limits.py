"""Reads `detection_limits`, and pairs them with a table's columns and rows."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._input.cells import as_array, read_cells
from .._input.frames import row_index
from .._input.labels import column_names, only_count
from .._input.pairing import check_row_order
from .._input.tables import shape_of
from .._support.messages import listing, nearest
from .._support.typing import Array, Table
from .amounts import Cells


class GivenLimits(NamedTuple):
    limits: Array  # (1 or m, d), with NaN where there is none
    places: Array | None  # each row's own among them, by its label or its position

    @classmethod
    def read(cls, given: Any, cells: Cells, table: Table) -> "GivenLimits":
        n, d = cells.values.shape
        if _is_by_row(given, cells, table):
            limits = _checked(
                as_array(given, "detection_limits").reshape(-1, 1), None
            ).repeat(d, axis=1)
        else:
            limits = _by_column(given, cells)
        if len(limits) == 1:
            return cls(limits, np.zeros(n, int))
        labels, wanted = row_index(given), row_index(table)
        if labels is not None and wanted is not None and labels.is_unique:
            places = labels.get_indexer(wanted)
            if (places >= 0).all():
                return cls(limits, places)
        if len(limits) != n:
            return cls(limits, None)
        check_row_order(table=table, detection_limits=given)
        return cls(limits, np.arange(n))

    def of_cells(self) -> Array:
        if self.places is None:
            raise ValueError(
                f"detection_limits has the shape {self.limits.shape}, which is not the "
                "table's. Give one row of limits, or one for each row. In "
                "cross-validation they must be a data frame with y's index."
            )
        return self.limits[self.places]

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.limits.tobytes())

    def owners(self, cells: Cells) -> Array:
        """Return the checksum of the row that has each row of limits, or -1."""
        owners = np.full(len(self.limits), -1)
        owners[self.places] = _checksums(cells)
        return owners

    def of_owners(self, owners: Array, cells: Cells) -> Array:
        """Return the cells' limits. A row of fit keeps its own, and lends none."""
        checksums = _checksums(cells)
        if self.places is not None:
            known = owners[self.places]
            if ((known == checksums) | (known < 0)).all():
                return self.of_cells()
        place = {checksum: i for i, checksum in enumerate(owners.tolist())}
        none = np.full(self.limits.shape[1], np.nan)
        return np.array(
            [self.limits[place[x]] if x in place else none for x in checksums.tolist()]
        )


def _checksums(cells: Cells) -> Array:
    rows = np.ascontiguousarray(np.nan_to_num(cells.values, nan=-1))
    return np.array([zlib.crc32(row.tobytes()) for row in rows])


def _by_column(given: Any, cells: Cells) -> Array:
    d, names = cells.values.shape[1], _part_names(given, cells)
    values = list(given.values()) if isinstance(given, Mapping) else given
    limits = np.atleast_2d(
        as_array(np.nan if given is None else values, "detection_limits")
    )
    if limits.ndim > 2 or (names is None and limits.shape[1] != d and limits.size != 1):
        raise ValueError(
            f"detection_limits has the shape {np.shape(values)}, and the table "
            f"{cells.values.shape}. Give a number, one for each column, or a table of "
            "the same shape."
        )
    limits = _checked(limits, names)
    known = cells.names or [str(j) for j in range(d)]
    if unknown := [x for x in names or () if x not in known]:
        raise ValueError(
            f"detection_limits names {listing('column', unknown)}, which the table "
            f"lacks.{nearest(unknown[0], known)} Use the names of its parts."
        )
    paired = np.full((len(limits), d), np.nan)
    paired[:, slice(None) if names is None else [*map(known.index, names)]] = limits
    return paired


def _part_names(given: Any, cells: Cells) -> list[str] | None:
    """Return the parts that the limits name. None means that they go by position."""
    if isinstance(given, Mapping):
        return [*map(str, given)]
    labels = row_index(given)
    if labels is None or np.ndim(given) == 2:
        return column_names(given) if cells.names else None
    return [*map(str, labels)] if cells.names and not only_count(labels) else None


def _checked(limits: Array, names: list[str] | None) -> Array:
    if limits.dtype.kind not in "fiu":
        limits = read_cells(limits, "detection_limits", names)
    if (limits <= 0).any() or np.isinf(limits).any():
        raise ValueError(
            "detection_limits must be positive and finite. Use NaN, or leave a name "
            "out of a dict, for a part that needs no limit."
        )
    return limits.astype(float)


def _is_by_row(given: Any, cells: Cells, table: Table) -> bool:
    """Tell one column that names no part, or a series with the table's own labels."""
    shape = () if given is None or isinstance(given, Mapping) else shape_of(given)
    if len(shape) == 2:
        return shape[1] == 1 and not {*(column_names(given) or ())} & {
            *(cells.names or ())
        }
    labels, wanted = row_index(given), row_index(table)
    if (
        labels is None
        or wanted is None
        or (only_count(labels) and len(labels) == cells.values.shape[1])
    ):
        return False
    return set(wanted) <= set(labels) and not {*map(str, labels)} <= {
        *(cells.names or ())
    }
