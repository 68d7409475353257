"""Reads a table of parts, and finds each cell's detection limit."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._input.arguments import check_cells
from .._input.cells import (
    lower_limit,
    read_cells,
    refuse_infinite,
    says_missing,
    shape_of,
    table_width,
    upper_limit,
)
from .._input.containers import (
    as_array,
    check_row_order,
    column_names,
    locate,
    name_columns,
    only_count,
    row_index,
)
from .._input.doubts import Seen, is_whole, remedy_for_negatives, warn_of_doubts
from .._solvers.amounts import Amounts
from .._utils.arrays import Array, Table
from .._utils.messages import doubt_input, listing, nearest

# As for a low rank of vectors. With 2,000 rows it is the limit on cells.
MAX_PARTS = 50_000


_CODES = (
    "If they are codes, write '<0.01' or 0 for a value below its limit, and NaN for "
    "one that was not measured."
)


class Cells(NamedTuple):
    values: Array  # (n, d): 0 below a limit, and NaN above one or if not measured
    stated: Array  # the limit that a cell gives for itself, or NaN
    names: list[str] | None

    @property
    def above(self) -> Array:
        return np.isnan(self.values) & ~np.isnan(self.stated)


def parts_shape(table: Table, name: str) -> tuple[int, ...]:
    """Refuse a table past the limits, before a sparse one is made dense."""
    d, shape = table_width(table, name), shape_of(table)
    if not 2 <= d <= MAX_PARTS:
        if d < 2:
            as_array(table, name)  # for the clearer message about complex numbers
        raise ValueError(
            f"{name} has {d:,} feature(s) (shape={shape}) while a minimum of 2 "
            f"is required, and the limit is {MAX_PARTS:,} parts. Give one sample a row "
            "and one part a column; merge or drop rare parts."
        )
    if d > 1000:
        check_cells(shape, name, "Merge or drop rare parts.")
    return shape


def read_parts(table: Table, name: str) -> Cells:
    shape, names = parts_shape(table, name), column_names(table)
    values, stated = as_array(table, name), np.full(shape, np.nan)
    if values.dtype.kind not in "fiub":
        values = values.astype(object)
        for cell, text in np.ndenumerate(values):
            if (limit := lower_limit(text)) is not None:
                values[cell], stated[cell] = 0, limit or np.nan
            elif limit := upper_limit(text):
                values[cell], stated[cell] = None, limit
            elif says_missing(text):
                values[cell] = None
        remedy = "Drop a column of ids or labels, or make it the index."
        values = read_cells(values, name, names, remedy)
    values = values.astype(float)
    check_amounts(values, name, names, _CODES)
    return Cells(values, stated, names)


def check_amounts(values: Array, name: str, names: list[str] | None, hint: str) -> None:
    """Refuse what is no composition. The `hint` is for codes below 0."""
    refuse_infinite(values, name, names)
    if (values < 0).any():
        raise ValueError(
            f"Negative values in data: {name} has negative parts in "
            f"{locate(values < 0, names)}. "
            + (remedy_for_negatives(values, name) or hint)
        )
    if (empty := ~(values > 0).any(axis=1)).any():
        is_blank = np.isnan(values[empty]).all()
        state = "blank (NaN)" if is_blank else "all zero"
        raise ValueError(
            f"{name} is {state} in {listing('row', np.flatnonzero(empty))} (counting "
            "from 0), so there is no composition there. Drop those rows from the whole "
            "table."
        )


def check_parts_for_fit(cells: Cells, name: str, labels: Any, has_limits: bool) -> None:
    values = np.where(cells.above, cells.stated, cells.values)
    if (empty := np.isnan(values).all(axis=0)).any():
        where = name_columns(empty, cells.names)
        raise ValueError(f"{name} is empty (NaN) in {where}. Drop it.")
    has_limits = has_limits or not np.isnan(cells.stated).all()
    seen = Seen(values, name, cells.names, labels, has_limits)
    warn_of_doubts(seen, "amounts", "censored parts")


# The detection limit of each cell: given, stated in the table, or inferred from it.

# A count of 0 stands for an amount that rounds to 0.
_HALF_A_READ = 0.5
# Totals this many times outside the range of fit are in another unit.
_OTHER_UNIT = 3


def is_other_unit(values: Array, were_counts: bool, least: float, most: float) -> bool:
    """Compare rows with those of a fit, whose totals ran from `least` to `most`."""
    if were_counts:  # half a read is half a read at any depth
        return not is_whole(values)
    total = np.median(np.nansum(values, axis=1))
    return not least / _OTHER_UNIT < total < most * _OTHER_UNIT


class Detection(NamedTuple):
    """The limits of a fit, and what tells the unit that they are in."""

    limits: Array  # (d,)
    is_counts: bool
    totals: Array  # the least, the median and the largest
    has_censored_cells: bool  # whether the table had any cell below its limit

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
        limits = np.where(is_counted, _HALF_A_READ, observed.min(axis=0))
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
            doubt_input(
                "detection_limits lies above most of the observed values in "
                f"{name_columns(below, names)}. Give them in the table's own units."
            )
        totals = np.quantile(np.nansum(values, axis=1), [0, 0.5, 1])
        is_counts = bool(is_counted and limits.max() <= 1)
        has_zeros = bool((values == 0).any())
        return cls(limits, is_counts, totals, has_zeros, were_counts=by_row)

    def read(self, table: Table, name: str, given: Any) -> Amounts:
        """Read other rows of the same parts. `given` is `detection_limits`."""
        cells = read_parts(table, name)
        needs_limit = (cells.values == 0) & np.isnan(cells.stated)
        if not needs_limit.any():
            return self.amounts(cells, cells.stated)
        by_row = self._goes_by_row(cells.values)
        if not (by_row and (self.were_counts or were_counts(cells.values))):
            self._check_unit(cells.values, name)
        limits = GivenLimits.read(given, cells, table)
        if self.owners is None or limits.checksum != self.checksum:
            return self.amounts(cells, limits.of_cells())
        own = limits.of_owners(self.owners, cells)
        was_given = ~np.isnan(limits.limits).all(axis=0)
        is_uneven = (limits.limits != limits.limits[0]).any(axis=0) & was_given
        lacking = (needs_limit & is_uneven).any(axis=1) & np.isnan(own).all(axis=1)
        if lacking.any():
            doubt_input(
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
        above = cells.above if cells.above.any() else None
        return Amounts(values, limits, is_counts, above, read)

    def _check_unit(self, values: Array, name: str) -> None:
        total, (least, usual, most) = np.median(np.nansum(values, axis=1)), self.totals
        if not is_other_unit(values, self.is_counts, least, most):
            return
        doubt_input(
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
    labels = row_index(table)
    labels = None if labels is None else labels[used]
    check_parts_for_fit(kept, name, labels, given is not None)
    limits = GivenLimits.read(given, cells, table)
    own = limits.of_cells()[used]
    detection = Detection.learn(kept, own)
    if len(limits.limits) > 1:
        owners = limits.owners(cells)
        detection = detection._replace(checksum=limits.checksum, owners=owners)
    return detection, detection.amounts(kept, own)


class GivenLimits(NamedTuple):
    """`detection_limits`, paired with a table's columns and rows."""

    limits: Array  # (1 or m, d), with NaN where there is none
    places: Array | None  # each row's own among them, by its label or its position

    @classmethod
    def read(cls, given: Any, cells: Cells, table: Table) -> "GivenLimits":
        n, d = cells.values.shape
        if _is_by_row(given, cells, table):
            column = as_array(given, "detection_limits").reshape(-1, 1)
            limits = _checked(column, None).repeat(d, axis=1)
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
        sums = checksums.tolist()
        own = [self.limits[place[x]] if x in place else none for x in sums]
        return np.array(own)


def _checksums(cells: Cells) -> Array:
    rows = np.ascontiguousarray(np.nan_to_num(cells.values, nan=-1))
    return np.array([zlib.crc32(row.tobytes()) for row in rows])


def _by_column(given: Any, cells: Cells) -> Array:
    d, names = cells.values.shape[1], _part_names(given, cells)
    values = list(given.values()) if isinstance(given, Mapping) else given
    values = np.nan if given is None else values
    limits = np.atleast_2d(as_array(values, "detection_limits"))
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
    limits = read_cells(limits, "detection_limits", names)
    if (limits <= 0).any() or np.isinf(limits).any():
        raise ValueError(
            "detection_limits must be positive and finite. Use NaN, or leave a name "
            "out of a dict, for a part that needs no limit."
        )
    return limits


def _is_by_row(given: Any, cells: Cells, table: Table) -> bool:
    """Tell one column that names no part, or a series with the table's own labels."""
    shape = () if given is None or isinstance(given, Mapping) else shape_of(given)
    if len(shape) == 2:
        named = set(column_names(given) or ())
        return shape[1] == 1 and named.isdisjoint(cells.names or ())
    labels, wanted = row_index(given), row_index(table)
    d = cells.values.shape[1]
    if labels is None or wanted is None or (only_count(labels) and len(labels) == d):
        return False
    are_parts = set(map(str, labels)) <= set(cells.names or ())
    return set(wanted) <= set(labels) and not are_parts


# Rounded shares still show whole multiples of a read, up to this many of them.
_FEW_READS, _SLACK = 10, 0.05
# The evidence that shares were counts: so many small cells, this share of them whole.
_FEWEST_MULTIPLES, _MOST_OF_THEM = 10, 0.9
# A remainder that is only rounding, and the steps of Euclid's algorithm.
_EXACT, _MOST_DIVISIONS = 1e-4, 20


def one_read(values: Array) -> tuple[Array, Array]:
    """Return each row's (n, 1) read, and the mask of the rows that prove theirs.

    It is the greatest common divisor of the row, or else its least positive value.
    """
    seen = np.where(values > 0, values, 0)
    least = np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
    read, is_open = least.copy(), np.arange(len(values))
    is_exact = np.zeros(len(values), bool)
    for _ in range(_MOST_DIVISIONS):  # Euclid's algorithm
        ratios = seen[is_open] / read[is_open]
        left = np.abs(ratios - np.rint(ratios))
        is_done = left.max(axis=1) < _EXACT
        is_exact[is_open[is_done]] = True
        step = np.where(left < _EXACT, 1, left).min(axis=1, keepdims=True)
        n_reads = np.rint(least[is_open] / (read[is_open] * step))
        read[is_open] = least[is_open] / n_reads
        is_open = is_open[~is_done & (read[is_open, 0] > 1e-4 * least[is_open, 0])]
    # A power of ten below the least value is more likely to be the rounding.
    powers = np.log10(read[:, 0])
    is_round = np.abs(powers - np.rint(powers)) < 1e-9
    is_exact &= ~(is_round & (read[:, 0] < least[:, 0] / _FEW_READS))
    return np.where(is_exact[:, None], read, least), is_exact


def were_counts(values: Array) -> bool:
    """Tell whether rows are multiples of a read, and their zeros lie next to one."""
    has_zeros = (values == 0).any(axis=0) & (values > 0).any(axis=0)
    if not has_zeros.any():
        return False
    read, is_exact = one_read(values)
    reads = np.where(values > 0, values / read, np.inf)
    small = reads[(reads > 1 + _SLACK) & (reads < _FEW_READS + 0.5)]
    is_whole = np.abs(small - np.rint(small)) < _SLACK
    look_whole = len(small) >= _FEWEST_MULTIPLES and is_whole.mean() >= _MOST_OF_THEM
    if is_exact.mean() < _MOST_OF_THEM and not look_whole:
        return False
    # Measurements that are rounded to one grid are multiples too, but are not closed.
    totals = np.nansum(values, axis=1)
    is_one_grid = np.isclose(read, np.median(read)).mean() > 0.5
    if is_one_grid and np.ptp(totals) > 1e-6 * totals.max():
        return False
    return bool(np.median(reads[:, has_zeros].min(axis=0)) < _FEW_READS)
