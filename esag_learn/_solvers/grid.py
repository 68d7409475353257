"""The grids along which a table model's power and tails are chosen."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from .._support.parallel import ordered_map

POWERS = 0.02, 0.05, 0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0
DFS = 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 20.0, 40.0, np.inf
PILOT_POWER, PILOT_DF = 0.25, 8.0
# A shape that is fitted to few rows evens out their distances, so light tails suit them
# and not new rows. df is kept below this multiple of the rows for each part.
_DF_PER_ROW = 3
_Fit = TypeVar("_Fit")


def usable_dfs(least: float, n: float, d: int) -> list[float]:
    first, *others = (df for df in DFS if df >= least)
    most = max(_DF_PER_ROW * n / d, PILOT_DF)
    return [first, *(df for df in others if min(df, 60) <= most)]


def best_on_grid(
    grid: Sequence[float],
    start: float,
    fit: Callable[[float], tuple[float, _Fit]],
    n_jobs: int | None = None,
) -> _Fit:
    """Climb by the fits' merits in strides of two, and then of one."""
    tried: dict[int, tuple[float, _Fit]] = {}
    at = grid.index(start)
    for stride in 2, 1:
        while places := sorted(
            {min(max(at + x, 0), len(grid) - 1) for x in (-stride, 0, stride)}
            - set(tried)
        ):
            found = ordered_map(fit, [grid[j] for j in places], n_jobs)
            tried |= zip(places, found, strict=True)
            at = max(tried, key=lambda j: tried[j][0])
    return tried[at][1]
