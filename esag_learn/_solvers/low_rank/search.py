"""The choice of the power and the tails, by the likelihood of a sample of the table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._distribution.power_map import power_log_jacobian
from ..._support.typing import Array
from ..censored.rows import Amounts
from ..folds import deal_folds
from ..grid import PILOT_DF, PILOT_POWER, POWERS, best_on_grid, usable_dfs
from .cells import PoweredTable
from .solver import EMState, FactorModel, at_power, first_state, iterate

_PILOT_ROUNDS, _ROUNDS = 4, 2
_MOST_PARTS, _MOST_ROWS, _ROWS_PER_COLUMN = 100, 300, 5


def chosen(
    model: FactorModel,
    amounts: Amounts,
    power: float | None,
    df: float | None,
    advance: Callable[[int], Any],
) -> tuple[float, float, EMState | None]:
    """Return the power and df, and a fit at them if the sample was the whole table."""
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
        values = rows.log_densities(found) + power_log_jacobian(
            shares, rows.cells.power
        )
        return float(model.weights @ values), state

    if power is None:
        state = best_on_grid(
            POWERS, PILOT_POWER, lambda x: judged(at_power(model, state, x))
        )
    advance(1)
    if df is None:
        state = best_on_grid(
            dfs,
            PILOT_DF,
            lambda x: judged(state._replace(rows=state.rows._replace(df=x))),
        )
    advance(1)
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
    parts = np.sort(
        order if len(order) <= _MOST_PARTS else np.append(order[:top], order[places])
    )
    return rows[shares[rows][:, parts].any(axis=1)], parts
