"""The choice of the shrinkage towards isotropy, by held-out likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.typing import Array
from .distinct import distinct_up_to, label_distinct

# From all but isotropic to all but unpenalised, three values to a power of ten.
ALPHA_GRID = [float(f"{m}e{e}") for e in range(2, -5, -1) for m in (5, 2, 1)]
# Enough to bound any shape, for fits that only prepare the search.
PILOT_ALPHA = 1.0
# Held-out scores are far noisier than fits to this tolerance.
FOLD_TOL = 1e-3
# Up to this d, fits are cheap enough to start from cold and go down the whole grid.
CHEAP_D = 10
_N_FOLDS = 5
_FEWEST_ROWS = 3  # two to fit a spread to, and one to hold out
# A search from the strongest stops this many values after the best one.
_PATIENCE = 2


class Folds(NamedTuple):
    train: Array  # (folds, n) weights
    test: Array
    # A penalty against the mean log-likelihood must grow as the rows get fewer.
    penalty_factor: Array  # (folds,)


def can_fold(Y: Array, weights: Array | None) -> bool:
    return distinct_up_to(_FEWEST_ROWS, Y, weights) == _FEWEST_ROWS


def make_folds(Y: Array, weights: Array | None) -> Folds:
    """Deal the distinct rows out in an order of their own.

    So the folds need no seed, ignore the rows' order, and keep repeats together.
    """
    weights = np.ones(Y.shape[1]) if weights is None else weights
    labels, used = np.zeros(len(weights), dtype=int), weights > 0
    labels[used] = label_distinct(Y[:, used])
    count = min(_N_FOLDS, labels.max() + 1)
    held_out = labels % count == np.arange(count)[:, None]
    train = weights * ~held_out
    return Folds(train, weights * held_out, weights.sum() / train.sum(axis=1))


def choose_alpha(
    held_out: Callable[[float], float],
    guess: float | None = None,
    advance: Callable[[int], object] = lambda count: None,
) -> float:
    """Weaken the shrinkage until the held-out log-likelihood has passed its peak.

    A guess is near the peak, which may lie on either side of it.
    """
    scores: dict[int, float] = {}
    first = best = 0 if guess is None else ALPHA_GRID.index(guess)
    patience = _PATIENCE if guess is None else 1
    for places in range(first, len(ALPHA_GRID)), range(first - 1, -1, -1):
        for at in places if best == first else ():
            scores[at] = held_out(ALPHA_GRID[at])
            advance(1)
            best = max(sorted(scores), key=scores.__getitem__)
            if (scores[at] == -np.inf and at >= first) or (
                abs(at - best) >= patience and scores[best] > -np.inf
            ):
                break
    return ALPHA_GRID[best]
