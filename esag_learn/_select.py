"""How settings are chosen: the grids, the folds, and one search along a grid.

Folds need no seed. A grid of df lets data sets share the tables of the radial integral,
and be fitted together.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ._solvers.rows import Rows
from ._utils.arrays import Array, boxed, distinct_up_to, group_sums, label_distinct
from ._utils.parallel import ordered_map

# One grid for each setting, about evenly spaced in the logarithm. Those of the shrunk
# closed form were set on simulated rows, sentence embeddings, scikit-learn's digits,
# wine and breast cancer, and gut genera.
DFS = 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0, 8.0, 12.0, 20.0, 40.0, np.inf
COARSE_DFS = 1.0, 2.0, 4.0, 8.0, 20.0, np.inf  # where a whole table is worked out
POWERS = 0.02, 0.05, 0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0
ALPHAS = [float(f"{m}e{e}") for e in range(2, -5, -1) for m in (5, 2, 1)]
RANKS = 0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32
RIDGES = 1e3, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6
POOLINGS = 1.0, 0.5, 0.0
TEMPERATURES = 2 ** np.arange(0, 12.5, 0.5)  # the best grows as the columns do
# fmt: off
SHRINKAGES = (
    1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.14, 0.1, 0.07, 0.05, 0.03, 0.02,
    0.01, 0.005, 0.002, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8,
)
# fmt: on

# Where searches begin. ROBUST_DF ignores outliers, and still suits Gaussian rows.
PILOT_POWER, PILOT_DF, ROBUST_DF = 0.25, 8.0, 4.0
# Held-out scores are far noisier than fits to the first tolerance. Neighbours on a grid
# differ by far more than the second.
FOLD_TOL, SEARCH_TOL = 1e-3, 1e-7
# From this many rows, the error of ρ costs about 0.001 a row. A search uses no more.
ROWS_FOR_RHO = 500
# A search looks two places either way, and then one.
STRIDES = (-2, 2), (-1, 1)

_Result = TypeVar("_Result")


def select(
    grid: Sequence[Any],
    start: Any,
    score: Callable[[Any, Array, Any], tuple[Array, Any]],
    n_sets: int,
    moves: Sequence[Sequence[int]] = STRIDES,
    n_jobs: int | None = None,
) -> Any:
    """Find a local maximum on a grid for each data set, and return its result.

    `score` takes a value, the numbers of some data sets, and their best results so far
    or None. It returns their merits and a stack of results. Each of the `moves` is a
    set of steps from the best place so far, which are tried together. The first move
    that reaches a new place is taken, until none does.
    """
    sets, at = np.arange(n_sets), np.full(n_sets, grid.index(start))
    merits, best = score(start, sets, None)
    is_tried = at[:, None] == np.arange(len(grid))
    while True:
        is_due = np.zeros_like(is_tried)
        for move in moves:
            places = np.clip(at[:, None] + np.array(move), 0, len(grid) - 1)
            is_new = ~is_tried[sets[:, None], places] & ~is_due.any(axis=1)[:, None]
            is_due[sets[:, None], places] |= is_new
        trials = [np.flatnonzero(x) for x in is_due.T]
        due = [j for j, index in enumerate(trials) if index.size]
        if not due:
            return best
        tasks = [partial(score, grid[j], trials[j], best[trials[j]]) for j in due]
        for j, (merit, found) in zip(due, [*run_all(tasks, n_jobs)], strict=True):
            wins = merit > merits[trials[j]]
            index = trials[j][wins]
            merits[index], at[index], best[index] = merit[wins], j, found[wins]
        is_tried |= is_due


def select_one(
    grid: Sequence[Any],
    start: Any,
    score: Callable[[Any, Any], tuple[float, _Result]],
    **options: Any,
) -> _Result:
    """Do the same for one data set, whose `score` takes a value and the best result."""
    return select(grid, start, partial(_as_stack, score), 1, **options)[0]


def _as_stack(score: Any, value: Any, _: Array, near: Any) -> tuple[Array, Array]:
    merit, result = score(value, None if near is None else near[0])
    return np.array([merit], float), boxed([result])


def run_all(tasks: Sequence[Callable[[], Any]], n_jobs: int | None) -> Iterator[Any]:
    return ordered_map(_run, tasks, n_jobs or 1)


def _run(task: Callable[[], Any]) -> Any:
    return task()


def least_df(n_rows: float, n_exact: float, d: int) -> float:
    """Return twice the df below which the likelihood is unbounded.

    It is unbounded if the fit can close in on `n_exact` of the rows, and the heavy
    tails let it give up the others.
    """
    return 2 * n_exact * (d - 1) / max(n_rows - n_exact, 1e-9 * n_rows)


def first_df(least: float, usual: float = ROBUST_DF) -> float:
    """Return the value of the grid at which a search begins."""
    return next(df for df in DFS if df >= max(usual, least))


def cost_of_tails(dfs: Any, n: float) -> Array:
    """Return what a finite df must gain a row, by BIC, over Gaussian tails."""
    return np.isfinite(dfs) * np.log(max(n, 2)) / (2 * n)


# A shape that is fitted to few rows evens out their distances, so light tails suit them
# and not new rows. df is kept below this multiple of the rows for each part.
_DF_PER_ROW = 3


def usable_dfs(least: float, n: float, d: int) -> list[float]:
    """Return the values of the grid that n rows of d parts can support."""
    first, *others = (df for df in DFS if df >= least)
    most = max(_DF_PER_ROW * n / d, PILOT_DF)
    return [first, *(df for df in others if min(df, 60) <= most)]


# Five folds, as is usual. A rough comparison stops once it has held out the second
# number of rows, at which a mean's standard error is under 5% of the rows' spread.
N_FOLDS, _ENOUGH_HELD_OUT = 5, 500
_FEWEST_ROWS = 3  # two to fit a spread to, and one to hold out


def deal_folds(
    Y: Array,
    count: int,
    groups: Array | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """Return the fold of each column of Y, dealing whole groups if there are any.

    It goes by the values alone. So the folds need no seed, ignore the rows' order, and
    keep repeated rows together.
    """
    if groups is None:
        labels = label_distinct(Y)
    else:
        labels = label_distinct(group_sums(Y.T, groups).T)[groups]
    return (rng.permutation(labels.max() + 1)[labels] if rng else labels) % count


def deal_within(
    Y: Array, count: int, groups: Array, rng: np.random.Generator | None
) -> Array:
    """Deal each group's rows into different folds."""
    order = np.lexsort([deal_folds(Y, Y.shape[1], x, rng) for x in (None, groups)])
    return np.argsort(order) % count


def fold_masks(folds: Any) -> list[Array]:
    return [folds == k for k in np.unique(folds)]


def can_fold(rows: Rows) -> bool:
    return distinct_up_to(_FEWEST_ROWS, rows.Y, rows.weights) == _FEWEST_ROWS


def can_hold_out(Z: Array, groups: Array) -> bool:
    """Tell whether enough groups lack a parameter of their own in an (n, r) design."""
    basis, groups = np.linalg.qr(Z)[0], np.unique(groups, return_inverse=True)[1]
    fitted = (group_sums(basis, groups) ** 2).sum(axis=1) / np.bincount(groups)
    return bool((fitted < 1 - 1e-6).sum() >= max(_FEWEST_ROWS, len(fitted) / 2))


def make_folds(rows: Rows, count: int = N_FOLDS) -> list[tuple[Array, Array]]:
    """Return each fold's training weights and held-out ones, for rows that have any.

    The folds share out each class, and keep groups whole. They are no more than the
    smallest class has distinct rows, or groups. A class with one is never held out.
    """
    classes = np.zeros(rows.n, int) if rows.classes is None else rows.classes
    keys = rows.keys if rows.groups is None else rows.keys * rows.shares
    units = deal_folds(keys, rows.n, rows.groups)
    pairs = np.unique(np.c_[classes, units], axis=0)
    sizes = np.bincount(pairs[:, 0])
    count = min(count, min(sizes[sizes > 1], default=0))

    # Deal the units in the order of their classes. One in several goes by the smallest.
    pairs = pairs[np.lexsort([pairs[:, 1], pairs[:, 0], sizes[pairs[:, 0]]])]
    turns = np.argsort(np.argsort(np.unique(pairs[:, 1], return_index=True)[1]))
    folds = np.where(sizes[classes] > 1, turns[units] % max(count, 1), -1)
    weights = np.ones(rows.n) if rows.weights is None else rows.weights
    return [(weights * (folds != k), weights * (folds == k)) for k in range(count)]


def enough_folds(n: int) -> slice:
    """Return as many folds as hold out enough of n rows for a rough comparison."""
    return slice(-(-_ENOUGH_HELD_OUT * N_FOLDS // n))
