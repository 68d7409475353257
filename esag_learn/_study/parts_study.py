"""The study of a model of compositions."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._design.contrasts import LeastSquares
from .._distribution.frames import Frame
from .._fit import TRACE_WEIGHT, Fits, WithCovariates
from .._solvers.censored.amounts import Amounts
from .._solvers.censored.imputation import impute
from .._solvers.censored.rarefaction import RecordedTable
from .._solvers.regression.fitted_regression import RegressionProcedure
from .._tables.fitted_composition import FittedComposition, LowRankComposition
from .._utils.linalg import unit_columns
from .._utils.parallel import one_thread
from .._utils.typing import Array, Streams
from .._validation.labels import check_row_order
from .table_study import TableStudy

_LOST_WEIGHT = 0.01


class PartsStudy(TableStudy):
    """Y is one imputation of the censored cells, drawn from the model."""

    table: FittedComposition

    @cached_property
    def _rows(self) -> Any:
        settings = self._options.detection_limits, type(self._inner.model).__name__
        if not self.has_covariates:
            return self.table.read(self._features, "X", *settings)
        check_row_order(X=self._X, y=self._y)
        return self.table.read(
            self._inner.response(self._y), "y", *settings, len(self.W)
        )

    @cached_property
    def Y(self) -> Array:
        return self.table.completions(self._rows, self.W, 1)[0]

    def _data(self) -> tuple[Array, ...]:
        return self._rows[:2]

    @property
    def _seen(self) -> Array:
        return self._rows.observed_shares.T

    @property
    def missing(self) -> Array:
        return self._rows.missing.T

    @cached_property
    def has_censored_cells(self) -> bool:  # type: ignore[override]
        return bool(self._rows.censored.any())

    @cached_property
    def recorded_table(self) -> RecordedTable:
        return RecordedTable(self._rows)

    @property
    def mean_shares(self) -> Array:
        """Of each part, in the rows that measured it. A censored cell counts as 0."""
        measured = (~self._rows.missing).sum(axis=0)
        return self._rows.observed_shares.sum(axis=0) / np.maximum(measured, 1)

    @property
    def prevalence(self) -> Array:
        return self.prevalence_in(np.ones(self.n, bool))

    @cached_property
    def _measured_and_found(self) -> Array:
        measured = ~self._rows.missing
        return np.array([measured, measured & (self._rows.sides <= 0)])

    def prevalence_in(self, rows: Array) -> Array:
        """Return the share of some rows' measured cells that have each part."""
        measured, found = self._measured_and_found[:, rows].sum(axis=1)
        return found / np.maximum(measured, 1)

    @property
    def typical_directions(self) -> Array:
        """No covariate has a say in the censored cells."""
        if not self.has_censored_cells:
            return self.Y
        return unit_columns(
            self.recorded_table.for_pictures(self.table.response.power).T
        )

    @cached_property
    def points(self) -> Array:
        return np.sqrt(self.recorded_table.whole_shares)

    def points_for_spread(self, tested: Array) -> list[Array]:
        tables = self.recorded_table.made_comparable(tested)
        return [np.sqrt(RecordedTable(x).whole_shares) for x in tables]

    def procedure_on(self, amounts: Amounts) -> WithCovariates:
        """Return the way to fit the model to another record of the same rows."""
        is_same = np.array_equal(amounts.values, self._rows.values, equal_nan=True)
        return (
            self.procedure if is_same else self.table.factor_procedure(self.W, amounts)
        )

    def completed(
        self, rows: Array, frames: Frame, df: float, streams: Streams
    ) -> Array:
        return impute(
            frames, df, self._rows.take(rows), self.table.response.power, streams
        )

    @cached_property
    def observed(self) -> Array:
        factors = self._formula_design.factors if self.has_covariates else []
        return self.table.imputed_shares(self._rows, self.W, factors)

    def simplex_log_densities(self) -> Array:
        return self.log_densities()

    def fit_as_replicate(self, streams: Streams) -> Fits:
        if type(self.procedure) is RegressionProcedure:
            return self.fit  # it has no noise of its own
        with one_thread():
            return self.procedure.refit(self.Y[None], streams)

    def of_observed_parts(self) -> "PartsStudy":
        is_observed = self._rows.is_ever_observed
        if is_observed.all() or not isinstance(self.table, LowRankComposition):
            return self
        study = PartsStudy(self._inner, self._X, self._y, self._groups)
        study._rows, study.table = (
            self._rows.of_parts(is_observed),
            self.table.of_parts(is_observed),
        )
        study.sphere = study.table.sphere
        return study

    @property
    def recalibration(self) -> "Recalibration":
        return Recalibration(self.table, self.W, self.observed)

    def record_with(self, fit: Fits, shifts: Array | None) -> Any:
        return replace(self.table.with_fit(fit, self.n), shifts=shifts)


class Recalibration(NamedTuple):
    """Finds the shifts that turn a replicate's mean shares into its expected ones."""

    table: FittedComposition
    W: Array
    shares: Array

    def of_cases(self, fit: Fits, weights: Array, shares: Array | None = None) -> Array:
        table = self.table.with_fit(fit, len(self.W))
        shares = self.shares if shares is None else shares
        # A level that was not drawn keeps its rows, with next to no say.
        is_drawn = weights > 10 * TRACE_WEIGHT
        linear = LeastSquares(self.W, table.sphere.model.mu_columns)
        kept = is_drawn | ~linear.determines(is_drawn)
        weights = np.where(is_drawn, weights, _LOST_WEIGHT)
        return table.calibrated(self.W[kept], shares[kept], weights[kept]).shifts

    def of_draws(self, fit: Fits, Y: Array) -> Array:
        return self.of_cases(
            fit, np.ones(len(self.W)), self.table.response.of_draws(Y.T)
        )
