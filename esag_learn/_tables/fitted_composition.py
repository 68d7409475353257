"""The records of models of compositions: their expected shares, densities and draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from .._checks.tables import FEWEST_ABSENT
from .._design.clusters import Clusters
from .._design.design import Variable
from .._distribution.power_map import clipped_shares
from .._fit import FitWithCovariates
from .._responses.composition import CensoredComposition
from .._responses.parts_table import check_same_parts
from .._solvers.censored.amounts import Amounts, below_limits_to_zero, whole_counts
from .._solvers.censored.full_shape import CensoredFit
from .._solvers.censored.likelihood import (
    Latent,
    censored_log_density,
    draw_censored_cells,
)
from .._solvers.low_rank.fitted_low_rank import FittedLowRank, LowRankFit
from .._solvers.low_rank.likelihood import means_of
from .._solvers.low_rank.solver import LowRank, generous_rank
from .._solvers.regression.design import make_design, predictors
from .._solvers.regression.fitted_regression import FittedRegression
from .._utils.arrays import as_shares, distinct_rows, group_sums
from .._utils.messages import remedies, warn
from .._utils.parallel import one_thread
from .._utils.typing import Array, Table
from .._validation.cells import as_array
from .._validation.misread_files import explain_misread_files
from .._validation.tables import check_same_length
from .base import FittedTable
from .expected_shares import (
    Calibration,
    full_mean_shares,
    log_offsets,
    low_rank_mean_shares,
)

# The imputations over which a censored cell's share is averaged.
_COMPLETIONS = 15
# How far a shift of the logits may pass the highest that it is in the rows of fit.
_HEADROOM = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedComposition(FittedTable, ABC):
    """What a full shape and a low rank have in common."""

    response: CensoredComposition
    sphere: FittedRegression | FittedLowRank
    labels: list[str] | None  # of the table's columns
    average_shares: Array = field(
        default_factory=lambda: np.empty(0)
    )  # each part's mean share
    shifts: Array = field(default_factory=lambda: np.empty(0))  # (d, 1 + p), calibrate
    # The (d,) most that each shift may be. A model saved before format 11 has none.
    ceilings: Array | None = None

    def read(
        self, table: Table, name: str, limits: Any, model: str, n: int | None = None
    ) -> Amounts:
        """Read other rows of the same parts. `limits` is `detection_limits`."""
        with explain_misread_files(**{name: table}):
            check_same_parts(table, name, self.labels, len(self.response.names), model)
            amounts = self.response.detection.read(table, name, limits)
        check_same_length(n or len(amounts.values), len(amounts.values))
        return amounts

    # What differs between a full shape and a low rank.

    @abstractmethod
    def _mean_shares(self, W: Array) -> Array:
        """Return the model's own (n, d) means."""

    @abstractmethod
    def _points(self, W: Array, rng: np.random.Generator, clusters: Clusters) -> Array:
        """Draw (n, d) latent vectors."""

    @abstractmethod
    def _observed_log_densities(self, W: Array, amounts: Amounts) -> Array:
        """Return the (n,) values on the sphere of each row's observed parts."""

    @abstractmethod
    def _completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]: ...

    @abstractmethod
    def as_fit(self, W: Array, amounts: Amounts) -> FitWithCovariates: ...

    def factor_model(self, W: Array, amounts: Amounts) -> LowRankFit:
        """Return the factor model of any censored table, ready for `refit`."""
        sphere, (n, d) = self.sphere, amounts.values.shape
        if isinstance(sphere, FittedLowRank):
            specification = sphere.specification._replace(
                rank=min(sphere.specification.rank, d - 1)
            )
        else:
            specification = LowRank.of(
                self.formula.terms, sphere.model, generous_rank(n, d)
            )
        return LowRankFit(specification, W, amounts, self.response.power, sphere.df)

    def _offsets(self, W: Array) -> Array:
        return log_offsets(self._mean_shares(W), self.average_shares)

    def _expected(self, W: Array) -> Array:
        shifts = predictors(self.shifts, W).T
        shifts = shifts if self.ceilings is None else np.minimum(shifts, self.ceilings)
        return softmax(self._offsets(W) + shifts, axis=1)

    def predict(self, W: Array) -> Array:
        distinct, index = distinct_rows(W)
        return self._expected(distinct)[index]

    def _calibration(self, W: Array, shares: Array, weights: Array) -> Calibration:
        model, (distinct, index) = self.sphere.model, distinct_rows(W)
        columns, weights = model.mu_columns, as_shares(weights)
        if model.lasso:  # what the lasso left out stays out
            columns = np.flatnonzero(self.sphere.mu_coef.any(axis=0))
        totals = np.bincount(index, weights)
        means = group_sums(shares * weights[:, None], index) / totals[:, None]
        design = make_design(distinct, columns, totals, True)
        return Calibration(self._offsets(distinct), means, totals, design, model.alpha)

    def calibrated(
        self, W: Array, shares: Array, weights: Array
    ) -> "FittedComposition":
        """Return the record whose expected shares average to these."""
        shifts = _solved(self._calibration(W, shares, weights))
        # A rare part's shift must be very low in most rows, so it can soar between
        # them.
        highest = predictors(shifts, distinct_rows(W)[0]).max(axis=1)
        return replace(self, shifts=shifts, ceilings=highest + _HEADROOM)

    def imputed_shares(
        self, amounts: Amounts, W: Array, factors: list[Variable]
    ) -> Array:
        """Return (n, d) shares with censored cells imputed. A count of 0 stays 0."""
        missing = np.isnan(amounts.values)
        if not (missing if amounts.is_counts else amounts.censored).any():
            return amounts.observed_shares
        draws = [
            amounts.completed(Y, self.response.power)
            for Y in self.completions(amounts, W, _COMPLETIONS)
        ]
        values = amounts.values if amounts.is_counts else np.mean(draws, axis=0)
        # With no bound above it, a cell's mean may be infinite.
        values = np.where(missing, np.median(draws, axis=0), values)
        groups = [x.values == k for x in factors for k in range(len(x.levels or ()))]
        for rows in np.ones(len(W), bool), *groups:
            if rows.sum() >= FEWEST_ABSENT:  # the model cannot tell how low these lie
                below = (amounts.values[rows] == 0).any(axis=0)
                values[np.ix_(rows, below & amounts.censored[rows].all(axis=0))] = 0
        return values / values.sum(axis=1, keepdims=True)

    def completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]:
        """Return (d, n) directions with censored cells drawn, the same at each call."""
        if not amounts.censored.any():
            return [amounts.on_sphere(self.response.power).Y[0]]
        with one_thread():
            return self._completions(amounts, W, count)

    def log_densities(self, W: Array, amounts: Amounts) -> Array:
        with one_thread():
            on_sphere = self._observed_log_densities(W, amounts)
        return on_sphere + amounts.log_jacobian(self.response.power)

    def draw(
        self,
        W: Array,
        rng: np.random.Generator,
        totals: Table,
        clusters: Clusters | None = None,
    ) -> Array:
        points = self._points(W, rng, clusters or Clusters(np.arange(len(W))))
        shares = clipped_shares(points, self.response.power)
        detection = self.response.detection
        if totals is not None:
            totals = _as_totals(totals, len(W))
            limits = np.where(detection.is_counts, detection.limits, 0.5)
            amounts = below_limits_to_zero(shares * totals, limits)
            return whole_counts(amounts, totals).astype(np.int64)
        if detection.has_censored_cells:
            shares = below_limits_to_zero(
                shares, detection.limits / detection.totals[1]
            )
        return shares / shares.sum(axis=1, keepdims=True)


def _solved(calibration: Calibration) -> Array:
    """Return the raw (d, 1 + p) shifts."""
    B, converged = calibration.solve()
    if not converged:
        warn(
            "The expected shares did not converge to the observed ones. "
            + remedies(
                "drop parts that are detected in very few rows",
                l1_ratio="set alpha > 0",
            ),
            ConvergenceWarning,
        )
    return B @ calibration.design.to_raw[0]


def _as_totals(totals: Table, n: int) -> Array:
    values = as_array(totals, "totals")
    is_valid = values.dtype.kind in "fiu" and values.shape in ((), (n,))
    if not is_valid or not ((values >= 1) & (values % 1 == 0)).all():
        raise ValueError(
            f"totals must be a whole number >= 1, or one for each of the {n} rows."
        )
    return np.broadcast_to(values, (n,)).astype(float)[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankComposition(FittedComposition):
    sphere: FittedLowRank
    shape_alpha: float  # what a full shape of this table would start from

    @property
    def rank(self) -> int:
        return self.sphere.parts.loadings.shape[1]

    @property
    def loadings(self) -> Array:
        """In units of each part's own noise, with each axis's largest positive."""
        L = self.sphere.parts.loadings
        return L * np.sign(L[np.abs(L).argmax(axis=0), range(self.rank)])

    @property
    def regression(self) -> FittedRegression:
        return self.sphere.in_full

    def of_parts(self, kept: Array) -> "LowRankComposition":
        """Return the law of some parts, for resampling. It has no expected shares."""
        return replace(self, sphere=replace(self.sphere, parts=self.sphere.parts[kept]))

    def _mean_shares(self, W: Array) -> Array:
        return low_rank_mean_shares(
            self.sphere.parts, W, self.sphere.df, self.sphere.power
        )

    def _points(self, W: Array, rng: np.random.Generator, clusters: Clusters) -> Array:
        parts, n = self.sphere.parts, len(W)
        noise = clusters.draw_normals(rng, len(parts.precisions))
        noise += clusters.draw_normals(rng, parts.loadings.shape[1]) @ parts.loadings.T
        means = means_of(parts, W) * self.sphere.law.draw_scales(rng, (n,))
        return means.T + noise / parts.precisions

    def _observed_log_densities(self, W: Array, amounts: Amounts) -> Array:
        return self.sphere.observed_log_densities(W, amounts)

    def _completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]:
        return self.sphere.completions(W, amounts, [np.random.default_rng(0)] * count)

    def as_fit(self, W: Array, amounts: Amounts) -> FitWithCovariates:
        return self.sphere.as_fit(W, amounts)


@dataclass(frozen=True, eq=False, kw_only=True)
class FullShapeComposition(FittedComposition):
    sphere: FittedRegression
    # It filled the table's censored cells. Without one, the shape itself does so.
    imputation_model: FittedLowRank | None = None

    rank = loadings = None

    @property
    def shape_alpha(self) -> float:
        return self.sphere.model.shape_alpha

    @property
    def regression(self) -> FittedRegression:
        return self.sphere

    def _latent(self, W: Array) -> Latent:
        mu, shape = self.sphere.predictors(W)
        return Latent(self.sphere.link, mu[None], shape[None], self.sphere.df)

    def _mean_shares(self, W: Array) -> Array:
        return full_mean_shares(self._latent(W), self.response.power)

    def _points(self, W: Array, rng: np.random.Generator, clusters: Clusters) -> Array:
        latent = self._latent(W)
        normals = clusters.draw_normals(rng, self.d, by_column=True)
        noise = latent.root().times(normals.T[None])[0]
        return (latent.mu[0] * self.sphere.law.draw_scales(rng, (len(W),)) + noise).T

    def _observed_log_densities(self, W: Array, amounts: Amounts) -> Array:
        rows = amounts.on_sphere(self.response.power)
        if not rows.censored.any():
            return self.sphere.log_densities(W, rows.Y[0])
        return censored_log_density(rows, self._latent(W))[0]

    def _completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]:
        streams = [np.random.default_rng(0)]
        if self.imputation_model:
            return self.imputation_model.completions(W, amounts, streams * count)
        rows = amounts.on_sphere(self.response.power)
        return list(draw_censored_cells(rows, self._latent(W), streams, count)[:, 0])

    def as_fit(self, W: Array, amounts: Amounts) -> FitWithCovariates:
        sphere = self.sphere
        if not amounts.censored.any():
            return sphere.as_fit(W, len(W), penalises_leverage=True)
        # A study refits a model that lacks these.
        assert self.imputation_model and sphere.marginal
        imputation_model = self.imputation_model.as_fit(W, amounts)
        fit = CensoredFit(sphere.model, sphere.marginal, imputation_model)
        return fit.having(sphere.estimates(len(W)))
