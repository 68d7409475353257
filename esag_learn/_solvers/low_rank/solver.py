"""A whole fit of the factor model: its design, its power and tails, and then EM."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._distribution.power_map import power_log_jacobian
from ..._select import PILOT_DF, PILOT_POWER, POWERS, deal_folds, select_one, usable_dfs
from ..._utils.arrays import Array
from ..censored.amounts import Amounts
from .em import EMState, FactorModel, at_power, first_state, iterate
from .likelihood import FactorParameters, Posterior, PoweredTable, RowLikelihood

# EM starts from so many factors, or one for so many rows, and drops those that it does
# not need. The cost grows with their square.
_MOST_AXES, _ROWS_PER_AXIS = 12, 5


def generous_rank(n: int, d: int) -> int:
    """Return the number of factors from which a fit starts."""
    return min(_MOST_AXES, d - 1, max(n // _ROWS_PER_AXIS, 2))


# Of the mean square change in r. A rough fit serves for scores and for replicates.
FINAL_TOL, ROUGH_TOL, MOST_ROUNDS = 1e-4, 1e-3, 200


class Solution(NamedTuple):
    parts: FactorParameters  # every one, with coefficients on the model's Z
    state: EMState  # of those that are observed


def solve(
    model: FactorModel,
    amounts: Amounts,
    power: float | None,
    df: float | None,
    tol: float,
) -> Solution:
    """Fit the model, choosing a power or a df that is None."""
    is_observed, state = amounts.is_ever_observed, None
    observed = amounts if is_observed.all() else amounts.of_parts(is_observed)
    if power is None or df is None:
        power, df, state = chosen(model, observed, power, df)
    state = state or first_state(model, PoweredTable.of(observed, power), df)
    state = iterate(model, state, tol, MOST_ROUNDS)
    return Solution(_with_unobserved_parts(model, state, amounts, is_observed), state)


def _with_unobserved_parts(
    model: FactorModel, state: EMState, amounts: Amounts, is_observed: Array
) -> FactorParameters:
    """Add the parts that are never observed, each expected in half a row."""
    fitted = state.rows.parts
    if is_observed.all():
        return fitted
    zeros = (np.zeros((len(is_observed), *x.shape[1:])) for x in fitted.parts())
    parts = FactorParameters(*zeros)
    parts[is_observed] = fitted
    sides, weights = amounts.sides[:, ~is_observed], model.weights
    known = weights[:, None] * (sides != 0) + 1e-9
    scales = state.found.mode[:, :1] / state.found.mode[:, 1:2]
    as_shares = amounts.limits[:, ~is_observed] / amounts.totals
    limits = scales * as_shares**state.rows.cells.power
    chances = (weights @ (sides < 0) + 0.5) / (known.sum(axis=0) + 1)
    tau = np.exp(np.log(fitted.precisions).mean())
    parts.precisions[~is_observed] = tau
    centres = np.average(tau * limits, axis=0, weights=known)
    variances = np.average((tau * limits - centres) ** 2, axis=0, weights=known)
    margins = np.sqrt(1 + variances) * ndtri(chances)
    parts.coefficients[~is_observed, 0] = centres + margins
    return parts


# The EM steps that a search spends on its pilot, and on each candidate.
_PILOT_ROUNDS, _ROUNDS = 4, 2
# The search works on a subtable of about this size, so that its cost is bounded.
_MOST_PARTS, _MOST_ROWS, _ROWS_PER_COLUMN = 100, 300, 5


def chosen(
    model: FactorModel,
    amounts: Amounts,
    power: float | None,
    df: float | None,
) -> tuple[float, float, EMState | None]:
    """Choose the power and df by the likelihood of a subtable.

    Also return the fit at them, if the subtable was the whole table.
    """
    rows, parts = _sample(model, amounts)
    sample = amounts.take(rows).of_parts(parts)
    dfs = usable_dfs(2, model.weights.sum(), amounts.values.shape[1])
    model = model._replace(Z=model.Z[rows], weights=model.weights[rows])
    cells = PoweredTable.of(sample, power or PILOT_POWER)
    state = iterate(model, first_state(model, cells, df or PILOT_DF), 0, _PILOT_ROUNDS)
    shares = sample.observed_shares

    def judged(start: EMState) -> tuple[float, EMState]:
        state = iterate(model, start, 0, _ROUNDS)
        rows = state.rows._replace(variances_of_parts=None)
        found = rows.step(rows.step(state.found.mode)[0].mode)[0]
        jacobian = power_log_jacobian(shares, rows.cells.power)
        values = rows.log_densities(found) + jacobian
        return float(model.weights @ values), state

    if power is None:
        state = select_one(
            POWERS, PILOT_POWER, lambda x, _: judged(at_power(model, state, x))
        )
    if df is None:
        state = select_one(
            dfs,
            PILOT_DF,
            lambda x, _: judged(state._replace(rows=state.rows._replace(df=x))),
        )
    is_whole = sample.values.shape == amounts.values.shape
    return state.rows.cells.power, state.rows.df, state if is_whole else None


def _sample(model: FactorModel, amounts: Amounts) -> tuple[Array, Array]:
    """Take rows by their values, and parts evenly from the rarest to the commonest."""
    shares, (n, r) = amounts.observed_shares, model.Z.shape
    count = -(-n // max(_MOST_ROWS, _ROWS_PER_COLUMN * r))
    rows = np.flatnonzero(deal_folds(shares.T, count) == 0)
    order = np.argsort(-model.weights[rows] @ shares[rows], kind="stable")
    order = order[shares[rows][:, order].any(axis=0)]
    # The commonest hold the rows' scales in place.
    top = _MOST_PARTS // 5
    places = np.linspace(top, len(order) - 1, _MOST_PARTS - top).astype(int)
    is_few = len(order) <= _MOST_PARTS
    parts = np.sort(order if is_few else np.append(order[:top], order[places]))
    return rows[shares[rows][:, parts].any(axis=1)], parts


# Moderately heavy tails, so that outlying rows do not set the factors.
_DF = 6.0


class UnconditionalFit(NamedTuple):
    """The fit without covariates, which cannot leak a row's label into its cells."""

    rows: RowLikelihood
    found: Posterior

    @classmethod
    def of(cls, amounts: Amounts, power: float, rank: int) -> "UnconditionalFit":
        """Every part must be observed somewhere."""
        ones = np.ones(len(amounts.values))
        rank = min(rank, amounts.values.shape[1] - 1)
        model = FactorModel(ones[:, None], np.zeros(1, int), ones, rank)
        state = solve(model, amounts, power, _DF, ROUGH_TOL).state
        rows = state.rows._replace(variances_of_parts=None)
        return cls(rows, rows.step(state.found.mode)[0])

    def log_scales(self) -> Array:
        """Return the (n,) logs of the rows' estimated radii, about their mean."""
        logs = np.log(self.found.mode[:, 0] / self.found.mode[:, 1])
        return (logs - logs.mean()) / self.rows.cells.power

    def expected(self) -> Array:
        """Return (n, d) shares to the power, with censored cells at their means."""
        return self.rows.completed(self.found, None)
