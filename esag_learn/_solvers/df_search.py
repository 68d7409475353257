"""The choice of the degrees of freedom by profile likelihood, on a grid.

A grid lets data sets share the tables of the radial integral, and be fitted as stacks.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._distribution.laws.base import RadialLaw
from .._distribution.laws.choice import radial_law
from .._support.typing import Array

# fmt: off
DF_GRID = np.array([
    1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 25,
    30, 40, 60, 100, np.inf,
])
# fmt: on
# Heavy enough to ignore wild rows, and light enough to suit Gaussian ones.
ROBUST_DF = 4.0
# Fits that only compare neighbours on the grid need no more accuracy than this.
SEARCH_TOL = 1e-7
_GOLDEN_SECTION = 0.382

# Takes a law, the numbers of some data sets, and the fits to start from or None.
# Returns a record with the fields `objective` and `degenerate`.
Fitter: TypeAlias = Callable[[RadialLaw, Array, Any], Any]


def least_df(n_rows: float, n_exact: float, d: int) -> float:
    """Return twice the df below which a spike on `n_exact` rows has no bound."""
    return 2 * n_exact * (d - 1) / max(n_rows - n_exact, 1e-9 * n_rows)


def first_df(least: float) -> float:
    """Return the value at which a search begins."""
    return float(DF_GRID[np.searchsorted(DF_GRID, max(ROBUST_DF, least))])


def choose_df(fit: Fitter, B: int, least: float) -> tuple[Any, Array]:
    """Return the best fits of B data sets, and their (B,) df, none below `least`.

    A golden-section search begins at a heavy tail, where wild rows cannot mislead the
    first fit. Each later fit starts from the best so far.
    """
    first = int(np.searchsorted(DF_GRID, first_df(least)))
    best, at = fit(radial_law(DF_GRID[first]), np.arange(B), None), np.full(B, first)
    # The best point lies strictly between these two positions on the grid.
    below = np.full(B, np.searchsorted(DF_GRID, least) - 1)
    above = np.full(B, len(DF_GRID))
    while (is_open := above - below > 2).any():
        wider_side = np.where(above - at >= at - below, above - at, below - at)
        probe = at + np.rint(_GOLDEN_SECTION * wider_side).astype(int)
        # A collapse is no start, and only lighter tails can avoid it.
        kinds = np.column_stack([probe, best.degenerate])
        for position, afresh in np.unique(kinds[is_open], axis=0):
            index = np.flatnonzero(is_open & (kinds == (position, afresh)).all(axis=1))
            trial = fit(
                radial_law(DF_GRID[position]), index, None if afresh else best[index]
            )
            wins = _merit(trial) > _merit(best)[index]
            wins |= bool(afresh) & (position > at[index])
            best[index[wins]] = trial[wins]
            loser = np.where(wins, at[index], position)
            at[index[wins]] = position
            below[index] = np.where(loser < at[index], loser, below[index])
            above[index] = np.where(loser > at[index], loser, above[index])
    return best, DF_GRID[at]


def _merit(fits: Any) -> Array:
    return np.where(fits.degenerate, -np.inf, fits.objective)
