"""The fit without covariates. Nothing that comes of it can carry a label."""

from typing import NamedTuple

import numpy as np

from ..._support.typing import Array
from ..censored.rows import Amounts
from .fitting import ROUGH_TOL, solve
from .rows import Posterior, RowLikelihood
from .solver import FactorModel

_DF = 6.0


class UnconditionalFit(NamedTuple):
    rows: RowLikelihood
    found: Posterior

    @classmethod
    def of(cls, amounts: Amounts, power: float, rank: int) -> "UnconditionalFit":
        """Every part must be seen somewhere."""
        ones = np.ones(len(amounts.values))
        rank = min(rank, amounts.values.shape[1] - 1)
        model = FactorModel(ones[:, None], np.zeros(1, int), ones, rank)
        state = solve(model, amounts, power, _DF, ROUGH_TOL).state
        rows = state.rows._replace(variances_of_parts=None)
        return cls(rows, rows.step(state.found.mode)[0])

    def log_scales(self) -> Array:
        """Return the (n,) logs of what makes the rows' shares most alike."""
        logs = np.log(self.found.mode[:, 0] / self.found.mode[:, 1])
        return (logs - logs.mean()) / self.rows.cells.power

    def expected(self) -> Array:
        """Return (n, d) shares to the power, with hidden cells at their means."""
        return self.rows.completed(self.found, None)
