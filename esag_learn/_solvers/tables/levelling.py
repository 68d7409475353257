"""Evens out what a table hides, so that rows can differ only in what they hold."""

import numpy as np
from scipy.special import fdtrc

from ..._support.typing import Array
from ..censored.rows import Amounts

# The limits of so small a share of the rows do not set the common one.
_STRAY = 0.05
_CLEAR = 0.001


def at_common_limits(amounts: Amounts) -> Amounts:
    """Hide what the strictest limit of its part would have hidden. Counts stay."""
    values, limits, is_counts, *_ = amounts
    sides = amounts.sides
    if is_counts or not sides.any():
        return amounts
    floors, ceilings = (
        np.quantile(np.where(sides == side, limits, none), q, axis=0, method="nearest")
        for side, none, q in ((1, 0, 1 - _STRAY), (-1, 1e300, _STRAY))
    )
    below, above = values < floors, (values > ceilings) | (sides < 0)
    # A row keeps a seen part in any case.
    is_lost = ~((values > 0) & ~below & ~above).any(axis=1, keepdims=True)
    below, above = below & ~is_lost, np.where(is_lost, sides < 0, above)
    limits = np.where(below, np.maximum(floors, limits * (sides > 0)), limits)
    limits = np.where(above, np.fmin(ceilings, np.where(sides, limits, np.inf)), limits)
    values = np.where(below, 0, np.where(above, np.nan, values))
    return Amounts(values, limits, False, above if above.any() else None)


def rarefy(
    amounts: Amounts, logs: Array, rng: np.random.Generator, beyond: float
) -> Amounts:
    """Thin counts to even out these (n,) logs, if they span a fold `beyond` this."""
    logs = np.maximum(logs - np.quantile(logs, _STRAY, method="lower"), 0)
    if not amounts.is_counts or np.quantile(logs, 1 - _STRAY) < np.log(beyond):
        return amounts
    counts = amounts.values if amounts.read is None else amounts.values / amounts.read
    observed, kept = np.nonzero(counts > 0), 0 * counts
    kept[observed] = rng.binomial(
        np.rint(counts[observed]).astype(int), np.exp(-logs)[observed[0]]
    )
    kept = np.where((kept > 0).any(axis=1, keepdims=True), kept, counts)
    limits = amounts.limits if amounts.read is None else amounts.limits / amounts.read
    return Amounts(kept, limits, True, amounts.above)


def without_informative_missingness(amounts: Amounts, tested: Array) -> Amounts:
    """Drop the parts whose gaps go with (n, t) orthonormal columns that sum to 0."""
    (n, t), missing = tested.shape, amounts.missing
    if not missing.any() or n <= t + 1:
        return amounts
    explained = ((tested.T @ missing) ** 2).sum(axis=0)
    noise = np.maximum(n * missing.var(axis=0) - explained, 1e-9) / (n - t - 1)
    kept = fdtrc(t, n - t - 1, explained / t / noise) > _CLEAR
    is_usable = kept.sum() > 1 and (amounts.values[:, kept] > 0).any(axis=1).all()
    return amounts.of_parts(kept) if is_usable else amounts
