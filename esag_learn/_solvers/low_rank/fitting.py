"""A whole fit: the parts that are seen, and a stand-in for those that are not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._support.typing import Array
from ..censored.rows import Amounts
from .cells import Cells
from .rows import Parts
from .search import chosen
from .solver import Model, State, first_state, settled

# Of the mean square change in r. A rough fit serves for scores and for replicates.
TOL, ROUGH_TOL, MOST_ROUNDS = 1e-4, 1e-3, 200


class Solution(NamedTuple):
    parts: Parts  # every one, with coefficients on the model's Z
    state: State  # of those that are seen


def solve(
    model: Model,
    amounts: Amounts,
    power: float | None,
    df: float | None,
    tol: float = TOL,
    advance: Callable[[int], Any] = bool,
) -> Solution:
    """Choose what is None."""
    is_seen, state = amounts.is_ever_seen, None
    seen = amounts if is_seen.all() else amounts.of_parts(is_seen)
    if power is None or df is None:
        power, df, state = chosen(model, seen, power, df, advance)
    state = state or first_state(model, Cells.of(seen, power), df)
    state = settled(model, state, tol, MOST_ROUNDS)
    return Solution(_with_unseen(model, state, amounts, is_seen), state)


def _with_unseen(model: Model, state: State, amounts: Amounts, is_seen: Array) -> Parts:
    """Give a part that is never seen the chance of half a row of being seen."""
    fitted = state.rows.parts
    if is_seen.all():
        return fitted
    parts = Parts(*(np.zeros((len(is_seen), *x.shape[1:])) for x in fitted.parts()))
    parts[is_seen] = fitted
    sides, weights = amounts.sides[:, ~is_seen], model.weights
    known = weights[:, None] * (sides != 0) + 1e-9
    scales = state.found.mode[:, :1] / state.found.mode[:, 1:2]
    limits = (
        scales
        * (amounts.limits[:, ~is_seen] / amounts.totals) ** state.rows.cells.power
    )
    chances = (weights @ (sides < 0) + 0.5) / (known.sum(axis=0) + 1)
    tau = np.exp(np.log(fitted.precisions).mean())
    parts.precisions[~is_seen] = tau
    centres = np.average(tau * limits, axis=0, weights=known)
    variances = np.average((tau * limits - centres) ** 2, axis=0, weights=known)
    parts.coefficients[~is_seen, 0] = centres + np.sqrt(1 + variances) * ndtri(chances)
    return parts
