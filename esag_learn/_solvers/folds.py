"""The one way to deal rows into folds."""

from typing import NamedTuple

import numpy as np

from .._input.groups import group_sums
from .._support.typing import Array
from .distinct import distinct_up_to, label_distinct

_N_FOLDS, _ENOUGH_HELD_OUT = 5, 500
_FEWEST_ROWS = 3  # two to fit a spread to, and one to hold out


def deal_folds(
    Y: Array,
    count: int,
    groups: Array | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """Number the fold of each column of Y, or of its group, by its values alone.

    So the folds need no seed, ignore the rows' order, and keep repeats together.
    """
    if groups is None:
        labels = label_distinct(Y)
    else:
        labels = label_distinct(group_sums(Y.T, groups).T)[groups]
    return (rng.permutation(labels.max() + 1)[labels] if rng else labels) % count


class Folds(NamedTuple):
    train: Array  # (folds, n) weights
    test: Array
    # A penalty against the mean log-likelihood must grow as the rows get fewer.
    penalty_factor: Array  # (folds,)


def can_fold(Y: Array, weights: Array | None) -> bool:
    return distinct_up_to(_FEWEST_ROWS, Y, weights) == _FEWEST_ROWS


def can_hold_out(Z: Array, groups: Array) -> bool:
    """Tell whether an (n, r) design leaves the means of enough groups to predict."""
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
    train = weights * ~held_out
    return Folds(train, weights * held_out, weights.sum() / train.sum(axis=1))


def enough_folds(n: int) -> slice:
    """Return as many folds as hold out enough of n rows for a rough comparison."""
    return slice(-(-_ENOUGH_HELD_OUT * _N_FOLDS // n))
