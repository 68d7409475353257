"""How settings are chosen: folds, grids, and the searches along them.

Folds need no seed. A grid of df lets data sets share the tables of the radial integral,
and be fitted together.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ._distribution.laws import GAUSSIAN, RadialLaw, radial_law
from ._utils.arrays import as_shares, distinct_up_to, group_sums, label_distinct
from ._utils.parallel import ordered_map
from ._utils.typing import Array

# Five folds, as is usual. A rough comparison stops once it has held out the second
# number of rows, at which a mean's standard error is under 5% of the rows' spread.
_N_FOLDS, _ENOUGH_HELD_OUT = 5, 500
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


def fold_masks(folds: Any) -> list[Array]:
    return [folds == k for k in np.unique(folds)]


class Folds(NamedTuple):
    """Cross-validation as weights: a held-out row has the training weight 0."""

    train: Array  # (folds, n) weights
    test: Array
    # A penalty against the mean log-likelihood must grow as the rows get fewer.
    penalty_factor: Array  # (folds,)

    @classmethod
    def of(cls, train: Array, test: Array) -> "Folds":
        return cls(train, test, (train + test).sum(axis=1) / train.sum(axis=1))


def can_fold(Y: Array, weights: Array | None) -> bool:
    return distinct_up_to(_FEWEST_ROWS, Y, weights) == _FEWEST_ROWS


def can_hold_out(Z: Array, groups: Array) -> bool:
    """Tell whether enough groups lack a parameter of their own in an (n, r) design."""
    basis, groups = np.linalg.qr(Z)[0], np.unique(groups, return_inverse=True)[1]
    fitted = (group_sums(basis, groups) ** 2).sum(axis=1) / np.bincount(groups)
    return bool((fitted < 1 - 1e-6).sum() >= max(_FEWEST_ROWS, len(fitted) / 2))


def deal_within(
    Y: Array, count: int, groups: Array, rng: np.random.Generator | None
) -> Array:
    """Deal each group's rows into different folds."""
    order = np.lexsort(
        [deal_folds(Y, Y.shape[1], None, rng), deal_folds(Y, Y.shape[1], groups, rng)]
    )
    return np.argsort(order) % count


def make_folds(Y: Array, weights: Array | None, groups: Array | None = None) -> Folds:
    weights = np.ones(Y.shape[1]) if weights is None else weights
    folds, used = np.zeros(len(weights), dtype=int), weights > 0
    if groups is not None:
        groups = np.unique(groups[used], return_inverse=True)[1]
    folds[used] = deal_folds(Y[:, used], _N_FOLDS, groups)
    held_out = folds == np.arange(folds.max() + 1)[:, None]
    return Folds.of(weights * ~held_out, weights * held_out)


def enough_folds(n: int) -> slice:
    """Return as many folds as hold out enough of n rows for a rough comparison."""
    return slice(-(-_ENOUGH_HELD_OUT * _N_FOLDS // n))


def split_classes(
    Y: Array, weights: Array, count: int, groups: Array | None, classes: Array
) -> Folds:
    """Return up to `count` folds that share out each class, and keep groups whole.

    There are no more folds than the smallest class has distinct rows, or groups. A
    class with only one is never held out.
    """
    used = np.flatnonzero(weights)
    keys, classes = Y[:, used], classes[used]
    if groups is None:
        units = label_distinct(keys)
    else:
        numbers = np.unique(groups[used], return_inverse=True)[1]
        units = deal_folds(keys * as_shares(weights[used]), len(used), numbers)
    pairs = np.unique(np.c_[classes, units], axis=0)
    sizes = np.bincount(pairs[:, 0])
    count = (
        min(count, sizes[sizes > 1].min(initial=len(used))) if sizes.max() > 1 else 0
    )
    # Deal the units in the order of their classes. One in several goes by the smallest.
    pairs = pairs[np.lexsort([pairs[:, 1], pairs[:, 0], sizes[pairs[:, 0]]])]
    first = np.unique(pairs[:, 1], return_index=True)[1]
    turns = np.zeros(units.max() + 1, dtype=int)
    turns[pairs[first, 1]] = np.argsort(np.argsort(first))
    folds = np.full(len(weights), -1)
    folds[used] = np.where(sizes[classes] > 1, turns[units] % max(count, 1), -1)
    held_out = folds == np.arange(count)[:, None]
    return Folds.of(weights * ~held_out, weights * held_out)


# Takes a fold's (n,) training weights and its held-out ones. Returns (G, m) sums over
# the held-out rows: m measures for each of the G settings that share the fold's work.
Criterion: TypeAlias = Callable[[Array, Array], Array]


def cross_validate(
    criteria: Sequence[Criterion],
    folds: Folds,
    n_jobs: int | None = None,
    advance: Callable[[int], object] = lambda count: None,
) -> Array:
    """Return the (folds, G, m) sums, with the settings of all the criteria in turn."""
    count = len(folds.train)
    tasks = [
        partial(criterion, train, test)
        for train, test in zip(folds.train, folds.test, strict=True)
        for criterion in criteria
    ]
    sums = []
    for found in ordered_map(_run, tasks, n_jobs):
        sums.append(found)
        advance(1)
    return np.concatenate(sums).reshape(count, -1, sums[0].shape[1])


def _run(task: Callable[[], Array]) -> Array:
    return task()


_Fit = TypeVar("_Fit")


def maximise_on_grid(
    grid: Sequence[float],
    start: float,
    criterion: Callable[[float], tuple[float, _Fit]],
    moves: Sequence[Sequence[int]],
    n_jobs: int | None = None,
) -> _Fit:
    """Find a local maximum on a grid, where trying all of it would cost too much.

    `criterion` returns a score, and the result to keep if that is the highest. Each of
    the `moves` is a set of steps from the best place so far, which are tried together.
    The first move that reaches a new place is taken, until none does.
    """
    tried: dict[int, tuple[float, _Fit]] = {}
    best = grid.index(start)
    while True:
        reached = (
            sorted(
                {min(max(best + x, 0), len(grid) - 1) for x in (0, *move)} - set(tried)
            )
            for move in moves
        )
        if not (places := next(filter(None, reached), None)):
            return tried[best][1]
        found = ordered_map(criterion, [grid[j] for j in places], n_jobs)
        tried |= zip(places, found, strict=True)
        best = max(sorted(tried), key=lambda j: tried[j][0])


# From all but isotropic to all but unpenalised, three values to a power of ten.
ALPHA_GRID = [float(f"{m}e{e}") for e in range(2, -5, -1) for m in (5, 2, 1)]
# Enough to bound any shape, for fits that only prepare the search.
PILOT_ALPHA = 1.0
# Held-out scores are far noisier than fits to this tolerance.
FOLD_TOL = 1e-3
# Up to this d, fits are cheap enough to go down the whole grid with no first guess.
CHEAP_D = 10
# From this many rows, the error of ρ costs about 0.001 a row. A search uses no more.
ROWS_FOR_RHO = 500


def choose_alpha(
    held_out: Callable[[float], float],
    guess: float | None = None,
    advance: Callable[[int], object] = lambda count: None,
) -> float:
    """Go along the grid of penalties until the held-out likelihood has peaked.

    From the strongest penalty it looks two values ahead. From a `guess` it looks one
    value either way.
    """
    failed = 0.0  # the strongest penalty under which a fit collapsed

    def criterion(alpha: float) -> tuple[float, float]:
        nonlocal failed
        score = held_out(alpha) if alpha > failed else -np.inf
        failed = max(failed, alpha) if score == -np.inf else failed
        advance(1)
        return score, alpha

    moves = [[0], [1], [2]] if guess is None else [[0], [1], [-1]]
    return maximise_on_grid(
        ALPHA_GRID, guess or ALPHA_GRID[0], criterion, moves, n_jobs=1
    )


# fmt: off
DF_GRID = np.array([
    1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 25,
    30, 40, 60, 100, np.inf,
])
# fmt: on
# Heavy enough to ignore outliers, and light enough to suit Gaussian ones.
ROBUST_DF = 4.0
# Fits that only compare neighbours on the grid need no more accuracy than this.
SEARCH_TOL = 1e-7
# Of the whole log-likelihood, for fits that compare values of df.
_DF_TOL = 0.01
# (3 - √5)/2, the share of an interval at which a golden-section search probes it.
_GOLDEN_SECTION = 0.382

# Takes a law, the numbers of some data sets, the fits to start from or None, and a
# tolerance. Returns a record with the fields `objective` and `degenerate`.
Fitter: TypeAlias = Callable[[RadialLaw, Array, Any, float], Any]


def least_df(n_rows: float, n_exact: float, d: int) -> float:
    """Return twice the df below which the likelihood is unbounded.

    It is unbounded if the fit can close in on `n_exact` of the rows, and the heavy
    tails let it give up the others.
    """
    return 2 * n_exact * (d - 1) / max(n_rows - n_exact, 1e-9 * n_rows)


def first_df(least: float) -> float:
    """Return the value at which a search begins."""
    return float(DF_GRID[np.searchsorted(DF_GRID, max(ROBUST_DF, least))])


def cost_of_tails(dfs: Any, n: float) -> Array:
    """Return what a finite df must gain a row, by BIC, over Gaussian tails."""
    return np.isfinite(dfs) * np.log(max(n, 2)) / (2 * n)


def choose_df(
    fit: Fitter,
    B: int,
    least: float,
    n: float,
    d: int,
    is_doubtful: Callable[[Any], Array | bool],
) -> tuple[Any, Array]:
    """Return the best fits of B data sets of n rows by BIC, and their (B,) df.

    The profile likelihood is searched only if a slightly heavier tail gains on the
    Gaussian fit, or if that fit `is_doubtful`, as one that outliers have turned is.
    """
    tol = _DF_TOL / n
    best, dfs = fit(GAUSSIAN, np.arange(B), None, tol), np.full(B, np.inf)
    is_open = best.degenerate | is_doubtful(best)
    if (index := np.flatnonzero(~is_open)).size:
        probe = fit(radial_law(_probe_df(least, n, d)), index, best[index], 10 * tol)
        is_open[index] = probe.objective - best.objective[index] > 0.2 * np.log(n) / n
    if (index := np.flatnonzero(is_open)).size:
        heavy, found = _likeliest_df(fit, index, least, tol)
        wins = _merit(heavy) - cost_of_tails(found, n) > _merit(best)[index]
        best[index[wins]], dfs[index[wins]] = heavy[wins], found[wins]
    return best, dfs


def _probe_df(least: float, n: float, d: int) -> float:
    """Return a df that gains over log(n)/5 whenever any could win by BIC.

    The log-likelihood is nearly a parabola in 1/df, with the information (d² - 1)/2 a
    row. One that peaks above log(n)/2 is past log(n)/5 from 0.25 to 1.75 times
    √(log n) standard errors, and diffuse rows have less information than that.
    """
    df = np.sqrt(n * (d * d - 1) / 2 / np.log(max(n, 2))) / 1.5
    return DF_GRID[min(np.searchsorted(DF_GRID, max(df, least)), len(DF_GRID) - 2)]


def _likeliest_df(
    fit: Fitter, sets: Array, least: float, tol: float
) -> tuple[Any, Array]:
    """Choose each data set's df by profile likelihood, with none below `least`.

    A golden-section search begins at a heavy tail, where outliers cannot mislead the
    first fit. Each later fit starts from the best so far.
    """
    first, B = int(np.searchsorted(DF_GRID, first_df(least))), len(sets)
    best = fit(radial_law(DF_GRID[first]), sets, None, tol)
    at = np.full(B, first)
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
            near = None if afresh else best[index]
            trial = fit(radial_law(DF_GRID[position]), sets[index], near, tol)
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


# A table model's grids, which are about evenly spaced in the logarithm.
POWERS = 0.02, 0.05, 0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0
DFS = 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 20.0, 40.0, np.inf
# The middle of each grid, where its search begins.
PILOT_POWER, PILOT_DF = 0.25, 8.0
# Its moves: two places either way, and then one.
STRIDES = (-2, 2), (-1, 1)
# A shape that is fitted to few rows evens out their distances, so light tails suit them
# and not new rows. df is kept below this multiple of the rows for each part.
_DF_PER_ROW = 3


def usable_dfs(least: float, n: float, d: int) -> list[float]:
    """Return the values of the grid that n rows of d parts can support."""
    first, *others = (df for df in DFS if df >= least)
    most = max(_DF_PER_ROW * n / d, PILOT_DF)
    return [first, *(df for df in others if min(df, 60) <= most)]


# The grids of the shrunk closed form. They were set on simulated rows, sentence
# embeddings, scikit-learn's digits, wine and breast cancer, and gut genera.
# fmt: off
SHRINKAGES = (
    1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.14, 0.1, 0.07, 0.05, 0.03, 0.02,
    0.01, 0.005, 0.002, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8,
)
# fmt: on
COARSE_DFS = 1.0, 2.0, 4.0, 8.0, 16.0, 40.0, np.inf
RIDGES = 1e3, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6
# Classes cost more for each setting, and their labels depend less on it.
CLASS_SHRINKAGES = 1.0, 0.7, 0.4, 0.2, 0.05, 0.003, 1e-5
CLASS_DFS, POOLINGS = (4.0, 16.0, np.inf), (1.0, 0.5, 0.0)
