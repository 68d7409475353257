"""Finds the model's covariates that a pipeline derives from some columns of X."""

from typing import Any

import numpy as np

from .._input.columns import categories_of, column_of, with_column
from .._input.labels import column_names
from .._input.selection import select_columns
from .._input.tables import table_width
from .._study.wrappers import Unwrapped
from .._support.messages import listing
from .._support.typing import Array, Table

# A column with more categories than this is probably an identifier.
MOST_CATEGORIES = 100


def trace_features(
    inner: Unwrapped, X: Table, features: Any
) -> tuple[Array, list[Any]]:
    """Return the indices of those covariates, and labels for what was asked."""
    names, derived = column_names(X), inner.feature_names(X)
    asked = [features] if isinstance(features, str) else features
    p = table_width(X, "X")
    direct = not inner.x_steps
    if inner.x_steps and np.iterable(asked):
        asked = list(asked)
        direct = all(x in derived for x in asked) and not set(asked) <= set(names or ())
        if direct:
            names, p = derived, len(derived)
    chosen = select_columns(asked, names, p, "features")
    if not chosen.size:
        raise ValueError("features is empty. Name the covariates to test.")
    labels = np.array(names or range(p), dtype=object)
    if direct:
        return chosen, list(labels[chosen])
    reach = reach_of_columns(inner, X)
    lost = lost_with(reach, chosen)
    if lost.size:
        raise ValueError(
            f"The pipeline mixes {listing('column', labels[chosen])} with "
            f"{listing('column', labels[lost])}, so the first cannot be dropped alone. "
            "Test them together, or transform them apart."
        )
    return np.flatnonzero(reach[chosen].any(axis=0)), list(labels[chosen])


def lost_with(reach: Array, chosen: Array) -> Array:
    """Return the other columns that have no covariate left once the chosen are gone."""
    others = np.setdiff1d(np.flatnonzero(reach.any(axis=1)), chosen)
    return others[~reach[others][:, ~reach[chosen].any(axis=0)].any(axis=1)]


def reach_of_columns(inner: Unwrapped, X: Table) -> Array:
    """Shuffle each column of X, and return the mask of the covariates that change."""
    p = table_width(X, "X")
    if not inner.x_steps:
        return np.eye(p, dtype=bool)
    W, rng = inner.covariates(X), np.random.default_rng(0)
    noise = 1e-9 * np.ptp(W, axis=0)
    reach = np.zeros((p, W.shape[1]), dtype=bool)
    for order in (np.roll(np.arange(len(W)), 1), rng.permutation(len(W))):
        for j in range(p):
            shuffled = inner.covariates(with_column(X, j, column_of(X, j)[order]))
            reach[j] |= (np.abs(shuffled - W) > noise).any(axis=0)
    return reach


def categories_for(inner: Unwrapped, X: Table, j: int) -> Array | None:
    """Return column j's categories: those of its type, or codes that a step encodes."""
    categories = categories_of(X, j)
    if categories is not None or not inner.x_steps:
        return categories
    values = column_of(X, j)
    if (values % 1).any() or len(np.unique(values)) > MOST_CATEGORIES:
        return None
    # An encoder refuses what lies between its codes, or takes it all for one unknown.
    halfway = np.minimum(values, values.max() - 1) + 0.5
    try:
        between = inner.covariates(with_column(X, j, halfway))
    except ValueError:
        return np.unique(values)
    unknown = inner.covariates(with_column(X, j, np.full(len(values), halfway[0])))
    is_used = not np.array_equal(between, inner.covariates(X))
    return np.unique(values) if is_used and np.array_equal(between, unknown) else None
