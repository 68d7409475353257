"""Finds the size of one read, in rows of shares that were once counts."""

import numpy as np

from .._support.typing import Array

# Rounded shares still show whole multiples of a read, up to this many of them.
_FEW_READS, _SLACK = 10, 0.05
_FEWEST_MULTIPLES, _MOST_OF_THEM = 10, 0.9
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
        read[is_open] = least[is_open] / np.rint(
            least[is_open] / (read[is_open] * step)
        )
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
    if is_exact.mean() < _MOST_OF_THEM and not (
        len(small) >= _FEWEST_MULTIPLES
        and (np.abs(small - np.rint(small)) < _SLACK).mean() >= _MOST_OF_THEM
    ):
        return False
    # Measurements that are rounded to one grid are multiples too, but are not closed.
    totals = np.nansum(values, axis=1)
    is_one_grid = np.isclose(read, np.median(read)).mean() > 0.5
    if is_one_grid and np.ptp(totals) > 1e-6 * totals.max():
        return False
    return bool(np.median(reads[:, has_zeros].min(axis=0)) < _FEW_READS)
