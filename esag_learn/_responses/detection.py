"""The detection limit of each cell."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._input.cells import as_array, read_cells
from .._input.frames import row_index
from .._input.labels import (
    check_column_order,
    label_texts,
    name_columns,
    only_count,
)
from .._solvers.censored.rows import Amounts
from .._support.messages import listing, nearest, warn
from .._support.saving import stored
from .._support.typing import Array, Table
from .amounts import Cells, check_parts_for_fit, read_parts

_HALF_A_READ = 0.5
# Totals this many times outside the range of fit are in another unit.
_OTHER_UNIT = 3


def is_whole(values: Array) -> bool:
    return not (np.nan_to_num(values) % 1).any()


def is_other_unit(values: Array, were_counts: bool, least: float, most: float) -> bool:
    """Compare rows with those of a fit, whose totals ran from `least` to `most`."""
    if were_counts:  # half a read is half a read at any depth
        return not is_whole(values)
    return (
        not least / _OTHER_UNIT
        < np.median(np.nansum(values, axis=1))
        < most * _OTHER_UNIT
    )


@stored("detection")
class Detection(NamedTuple):
    """The limits of a fit, and what tells the unit that they are in."""

    limits: Array  # (d,)
    is_counts: bool
    totals: Array  # the least, the median and the largest
    hides: bool  # whether the table had any cell below its limit

    @classmethod
    def learn(cls, cells: Cells, given: Any, table: Table) -> "Detection":
        values, stated, names = cells
        seen = np.where(values > 0, values, np.inf)
        is_counted = is_whole(values) and np.isnan(stated).all()
        limits = (
            np.full(values.shape[1], _HALF_A_READ) if is_counted else seen.min(axis=0)
        )
        limits[np.isinf(limits)] = seen.min()
        for source in stated, _given_limits(given, cells, table):
            known = ~np.isnan(source).all(axis=0)
            limits[known] = np.nanmedian(source[:, known], axis=0)
        is_seen = values > 0
        below = (is_seen & (values < limits)).sum(axis=0) > 0.5 * is_seen.sum(axis=0)
        if given is not None and below.any():
            warn(
                f"detection_limits lies above most of the seen values in "
                f"{name_columns(below, names)}. Give the limits in the table's own "
                "units."
            )
        totals = np.quantile(np.nansum(values, axis=1), [0, 0.5, 1])
        return cls(
            limits,
            bool(is_counted and limits.max() <= 1),
            totals,
            bool((values == 0).any()),
        )

    def read(self, table: Table, name: str, given: Any) -> Amounts:
        """Read other rows of the same parts. `given` is `detection_limits`."""
        return self.amounts(read_parts(table, name), given, table, name)

    def amounts(self, cells: Cells, given: Any, table: Table, name: str) -> Amounts:
        values, stated, _ = cells
        needs_limit = ((values == 0) & np.isnan(stated)).any()
        if needs_limit:
            self._check_unit(values, name)
        own = _given_limits(given, cells, table) if needs_limit else stated
        limits = np.where(
            np.isnan(stated), np.where(np.isnan(own), self.limits, own), stated
        )
        return Amounts(values, limits, self.is_counts and is_whole(values))

    def _check_unit(self, values: Array, name: str) -> None:
        total, (least, usual, most) = np.median(np.nansum(values, axis=1)), self.totals
        if not is_other_unit(values, self.is_counts, least, most):
            return
        message = (
            f"{name} has zeros, whose detection limits were fitted to "
            f"{'whole counts with ' if self.is_counts else ''}totals of about "
            f"{usual:.4g}. Its own totals are about {total:.4g}, so it seems to be "
            "in another unit. Pass it in the unit of fit, or refit."
        )
        if self.is_counts and total <= 1 + 1e-6:  # half a read would hide nothing
            raise ValueError(message)
        warn(message)


def learn_amounts(
    cells: Cells, given: Any, table: Table, name: str
) -> tuple[Detection, Amounts]:
    """Check a table that is to be fitted, and settle its limits."""
    check_parts_for_fit(cells, name)
    detection = Detection.learn(cells, given, table)
    return detection, detection.amounts(cells, given, table, name)


def _given_limits(given: Any, cells: Cells, table: Table) -> Array:
    """Return the (n or 1, d) `detection_limits`, with NaN where there is none."""
    (n, d), names = cells.values.shape, cells.names or []
    if given is None:
        return np.full((1, d), np.nan)
    labels = row_index(given)
    if isinstance(given, Mapping) or (
        labels is not None
        and np.ndim(given) == 1
        and names
        and not only_count(list(labels))
    ):
        by_name = {str(key): value for key, value in given.items()}
        known = names or [str(j) for j in range(d)]
        if unknown := [x for x in by_name if x not in known]:
            raise ValueError(
                f"detection_limits names {listing('column', unknown)}, which the table "
                f"lacks.{nearest(unknown[0], known)} Use the names of its parts."
            )
        given = [by_name.get(x, np.nan) for x in known]
    elif labels is not None and np.ndim(given) == 2:
        check_column_order(given, "detection_limits", label_texts(table))
        wanted = row_index(table)
        if (
            wanted is not None
            and labels.is_unique
            and (labels.get_indexer(wanted) >= 0).all()
        ):
            given = as_array(given, "detection_limits")[labels.get_indexer(wanted)]
    limits = as_array(given, "detection_limits")
    if limits.shape not in ((), (d,), (1, d), (n, d)):
        raise ValueError(
            f"detection_limits has the shape {limits.shape}, and the table {(n, d)}. "
            "Give a number, one for each column, or a table of the same shape. In "
            "cross-validation such a table must be a data frame with y's index."
        )
    limits = np.broadcast_to(limits, (n if limits.shape == (n, d) else 1, d))
    limits = (
        read_cells(limits, "detection_limits", None)
        if limits.dtype.kind not in "fiu"
        else limits.astype(float)
    )
    if (limits <= 0).any() or np.isinf(limits).any():
        raise ValueError(
            "detection_limits must be positive and finite. Use NaN, or leave a name "
            "out of a dict, for a part that needs no limit."
        )
    return limits
