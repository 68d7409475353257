"""The detection limit of each cell."""

from typing import Any, NamedTuple

import numpy as np

from .._input.labels import (
    name_columns,
)
from .._solvers.censored.rows import Amounts
from .._support.messages import listing, warn
from .._support.saving import stored
from .._support.typing import Array, Table
from .amounts import Cells, check_parts_for_fit, read_parts
from .given_limits import GivenLimits
from .habits import is_whole
from .reads import one_read, were_counts

_HALF_A_READ = 0.5
# Totals this many times outside the range of fit are in another unit.
_OTHER_UNIT = 3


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

    # Of limits that were given for each cell: their checksum, and their rows' owners.
    checksum: int | None = None
    owners: Array | None = None
    were_counts: bool = False  # so that each row has half of its own read as its limit

    @classmethod
    def learn(cls, cells: Cells, own: Array) -> "Detection":
        """`own` holds each cell's given limit, or NaN."""
        values, names = cells.values, cells.names
        stated = np.where(cells.above, np.nan, cells.stated)
        observed = np.where(values > 0, values, np.inf)
        is_counted = is_whole(values) and np.isnan(stated).all()
        limits = (
            np.full(values.shape[1], _HALF_A_READ)
            if is_counted
            else observed.min(axis=0)
        )
        limits[np.isinf(limits)] = observed.min()
        is_free = np.isnan(stated).all() and np.isnan(own).all()
        by_row = bool(is_free and not is_counted and were_counts(values))
        if by_row:
            limits[:] = _HALF_A_READ * np.median(one_read(values)[0])
        for source in stated, own:
            known = ~np.isnan(source).all(axis=0)
            limits[known] = np.nanmedian(source[:, known], axis=0)
        below = (observed < own).sum(axis=0) > 0.5 * (values > 0).sum(axis=0)
        if below.any():
            warn(
                f"detection_limits lies above most of the seen values in "
                f"{name_columns(below, names)}. Give the limits in the table's own "
                "units."
            )
        totals = np.quantile(np.nansum(values, axis=1), [0, 0.5, 1])
        is_counts = bool(is_counted and limits.max() <= 1)
        return cls(
            limits, is_counts, totals, bool((values == 0).any()), were_counts=by_row
        )

    def read(self, table: Table, name: str, given: Any) -> Amounts:
        """Read other rows of the same parts. `given` is `detection_limits`."""
        cells = read_parts(table, name)
        needs_limit = (cells.values == 0) & np.isnan(cells.stated)
        if not needs_limit.any():
            return self.amounts(cells, cells.stated)
        if not (
            self._goes_by_row(cells.values)
            and (self.were_counts or were_counts(cells.values))
        ):
            self._check_unit(cells.values, name)
        limits = GivenLimits.read(given, cells, table)
        if self.owners is None or limits.checksum != self.checksum:
            return self.amounts(cells, limits.of_cells())
        own = limits.of_owners(self.owners, cells)
        was_given = ~np.isnan(limits.limits).all(axis=0)
        is_uneven = (limits.limits != limits.limits[0]).any(axis=0) & was_given
        if (
            lacking := (needs_limit & is_uneven).any(axis=1) & np.isnan(own).all(axis=1)
        ).any():
            warn(
                "detection_limits belongs to the rows of fit, and not to "
                f"{listing('row', np.flatnonzero(lacking))} of {name}. Their zeros get "
                "each column's median limit. Write them as '<0.01', or set "
                "detection_limits to this table's own."
            )
        return self.amounts(cells, own)

    def _goes_by_row(self, values: Array) -> bool:
        """Counts and their shares stand for each other."""
        has_reads = self.is_counts and (self.limits == _HALF_A_READ).all()
        return self.were_counts or (has_reads and not is_whole(values))

    def amounts(self, cells: Cells, own: Array) -> Amounts:
        values, stated, _ = cells
        read = one_read(values)[0] if self._goes_by_row(values) else None
        usual = self.limits if read is None else _HALF_A_READ * read
        limits = np.where(np.isnan(stated), np.where(np.isnan(own), usual, own), stated)
        is_counts = read is not None or (self.is_counts and is_whole(values))
        return Amounts(
            values, limits, is_counts, cells.above if cells.above.any() else None, read
        )

    def _check_unit(self, values: Array, name: str) -> None:
        total, (least, usual, most) = np.median(np.nansum(values, axis=1)), self.totals
        if not is_other_unit(values, self.is_counts, least, most):
            return
        warn(
            f"{name} has zeros, whose detection limits were fitted to "
            f"{'whole counts with ' if self.is_counts else ''}totals of about "
            f"{usual:.4g}. Its own totals are about {total:.4g}, so it seems to be "
            "in another unit. Pass it in the unit of fit, or refit."
        )


def learn_amounts(
    cells: Cells, given: Any, table: Table, name: str, used: Array | slice = slice(None)
) -> tuple[Detection, Amounts]:
    """Check the rows that are to be fitted, and return their limits and amounts."""
    kept = Cells(cells.values[used], cells.stated[used], cells.names)
    check_parts_for_fit(kept, name)
    limits = GivenLimits.read(given, cells, table)
    own = limits.of_cells()[used]
    detection = Detection.learn(kept, own)
    if len(limits.limits) > 1:
        detection = detection._replace(
            checksum=limits.checksum, owners=limits.owners(cells)
        )
    return detection, detection.amounts(kept, own)
