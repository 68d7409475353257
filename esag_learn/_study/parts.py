"""The observed table of a model of compositions, as reports see it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._design.contrasts import LeastSquares
from .._distribution.frames import Frame
from .._models.base import TRACE_WEIGHT, Model
from .._solvers.censored.amounts import Amounts
from .._solvers.censored.likelihood import impute
from .._solvers.censored.rarefaction import RecordedTable
from .._tables.fitted_composition import CompositionRecord
from .._utils.arrays import Array, Streams

_LOST_WEIGHT = 0.01


@dataclass
class Parts:
    record: CompositionRecord
    amounts: Amounts
    table: RecordedTable

    @cached_property
    def has_censored_cells(self) -> bool:
        return bool(self.amounts.censored.any())

    def completed(
        self, rows: Array, frames: Frame, df: float, streams: Streams
    ) -> Array:
        """Return some rows' (d, m) directions, completed by `impute`."""
        power = self.record.response.power
        return impute(frames, df, self.amounts.take(rows), power, streams)

    @property
    def mean_shares(self) -> Array:
        """Of each part, in the rows that measured it. A censored cell counts as 0."""
        measured = (~self.amounts.missing).sum(axis=0)
        return self.amounts.observed_shares.sum(axis=0) / np.maximum(measured, 1)

    @property
    def prevalence(self) -> Array:
        return self.prevalence_in(np.ones(len(self.amounts.values), bool))

    @cached_property
    def _measured_and_found(self) -> Array:
        measured = ~self.amounts.missing
        return np.array([measured, measured & (self.amounts.sides <= 0)])

    def prevalence_in(self, rows: Array) -> Array:
        """Return the share of some rows' measured cells that have each part."""
        measured, found = self._measured_and_found[:, rows].sum(axis=1)
        return found / np.maximum(measured, 1)


class Recalibration(NamedTuple):
    """Finds the shifts that turn a replicate's mean shares into its expected ones.

    Their ceilings are one more column.
    """

    table: CompositionRecord
    W: Array
    shares: Array

    def of_cases(self, fit: Any, weights: Array, shares: Array | None = None) -> Array:
        table = replace(self.table, sphere=fit)
        shares = self.shares if shares is None else shares
        # A level that was not drawn keeps its rows, with next to no say.
        is_drawn = weights > 10 * TRACE_WEIGHT
        linear = LeastSquares(self.W, fit.specification.mu_columns)
        kept = is_drawn | ~linear.determines(is_drawn)
        weights = np.where(is_drawn, weights, _LOST_WEIGHT)
        table = table.calibrated(self.W[kept], shares[kept], weights[kept])
        return np.c_[table.shifts, table.ceilings]

    def of_draws(self, fit: Model, Y: Array) -> Array:
        return self.of_cases(
            fit, np.ones(len(self.W)), self.table.response.of_draws(Y.T)
        )
