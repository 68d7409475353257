"""The choice of the degrees of freedom by profile likelihood, on a grid.

A grid lets data sets share the tables of the radial integral, and be fitted as stacks.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._distribution.laws.base import RadialLaw
from .._distribution.laws.student import radial_law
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


def least_df(n_rows: int, n_exact: int, d: int) -> float:
    """Return twice the df below which a spike on `n_exact` rows has no bound."""
    return 2 * n_exact * (d - 1) / max(n_rows - n_exact, 1e-9)


def first_df(least: float) -> float:
    """Return the value at which a search begins."""
    return float(DF_GRID[np.searchsorted(DF_GRID, max(ROBUST_DF, least))])


def choose_df(fit: Fitter, B: int, least: float) -> tuple[Any, Array]:
    """Return the best fits of B data sets, and their (B,) df, none below `least`.

    Both a heavy tail and the Gaussian are fitted afresh, since their maxima can lie far
    apart. A golden-section search then goes on from the better one.
    """
    everyone, top = np.arange(B), len(DF_GRID) - 1
    best, at = fit(radial_law(np.inf), everyone, None), np.full(B, top)
    # The best point lies strictly between these two positions on the grid.
    below, above = np.full(B, np.searchsorted(DF_GRID, least) - 1), at + 1
    probe, fresh = np.full(B, np.searchsorted(DF_GRID, first_df(least))), True
    while (is_open := above - below > 2).any():
        for position in np.unique(probe[is_open]):
            index = np.flatnonzero(is_open & (probe == position))
            start = None if fresh else best[index]
            trial = fit(radial_law(DF_GRID[position]), index, start)
            wins = _merit(trial) > _merit(best)[index] + SEARCH_TOL
            best[index[wins]] = trial[wins]
            loser = np.where(wins, at[index], position)
            at[index[wins]] = position
            below[index] = np.where(loser < at[index], loser, below[index])
            above[index] = np.where(loser > at[index], loser, above[index])
        wider_side = np.where(above - at > at - below, above - at, below - at)
        probe, fresh = at + np.rint(_GOLDEN_SECTION * wider_side).astype(int), False
    return best, DF_GRID[at]


def _merit(fits: Any) -> Array:
    return np.where(fits.degenerate, -np.inf, fits.objective)
