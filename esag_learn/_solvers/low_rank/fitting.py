"""A whole fit: the parts that are seen, and a stand-in for those that are not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._support.typing import Array
from ..censored.rows import Amounts
from .cells import PoweredTable
from .rows import FactorParameters
from .search import chosen
from .solver import EMState, FactorModel, first_state, iterate

# Of the mean square change in r. A rough fit serves for scores and for replicates.
TOL, ROUGH_TOL, MOST_ROUNDS = 1e-4, 1e-3, 200


class Solution(NamedTuple):
    parts: FactorParameters  # every one, with coefficients on the model's Z
    state: EMState  # of those that are seen


def solve(
    model: FactorModel,
    amounts: Amounts,
    power: float | None,
    df: float | None,
    tol: float = TOL,
    advance: Callable[[int], Any] = bool,
) -> Solution:
    """Choose what is None."""
    is_observed, state = amounts.is_ever_observed, None
    observed = amounts if is_observed.all() else amounts.of_parts(is_observed)
    if power is None or df is None:
        power, df, state = chosen(model, observed, power, df, advance)
    state = state or first_state(model, PoweredTable.of(observed, power), df)
    state = iterate(model, state, tol, MOST_ROUNDS)
    return Solution(_with_unobserved_parts(model, state, amounts, is_observed), state)


def _with_unobserved_parts(
    model: FactorModel, state: EMState, amounts: Amounts, is_observed: Array
) -> FactorParameters:
    """Give a part that is never seen the chance of half a row of being seen."""
    fitted = state.rows.parts
    if is_observed.all():
        return fitted
    parts = FactorParameters(
        *(np.zeros((len(is_observed), *x.shape[1:])) for x in fitted.parts())
    )
    parts[is_observed] = fitted
    sides, weights = amounts.sides[:, ~is_observed], model.weights
    known = weights[:, None] * (sides != 0) + 1e-9
    scales = state.found.mode[:, :1] / state.found.mode[:, 1:2]
    limits = (
        scales
        * (amounts.limits[:, ~is_observed] / amounts.totals) ** state.rows.cells.power
    )
    chances = (weights @ (sides < 0) + 0.5) / (known.sum(axis=0) + 1)
    tau = np.exp(np.log(fitted.precisions).mean())
    parts.precisions[~is_observed] = tau
    centres = np.average(tau * limits, axis=0, weights=known)
    variances = np.average((tau * limits - centres) ** 2, axis=0, weights=known)
    parts.coefficients[~is_observed, 0] = centres + np.sqrt(1 + variances) * ndtri(
        chances
    )
    return parts
