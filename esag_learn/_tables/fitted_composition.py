"""The records of models of compositions: their expected shares, densities and draws."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from .._checks.tables import FEWEST_ABSENT
from .._design.clusters import Clusters
from .._design.design import Variable
from .._distribution.power_map import clipped_shares
from .._models.factor import Factor
from .._models.regression import Regression
from .._responses.composition import CensoredComposition
from .._rows import Rows
from .._solvers.censored.amounts import Amounts, below_limits_to_zero, whole_counts
from .._solvers.low_rank.solver import generous_rank
from .._solvers.regression.design import make_design, predictors
from .._utils.arrays import Array, Table, as_shares, distinct_rows, group_sums
from .._utils.messages import remedies, warn
from .._utils.parallel import one_thread
from .._validation.data_frames import as_array
from .._validation.labels import check_same_names
from .._validation.misread_files import explain_misread_files
from .._validation.tables import check_same_length, check_width
from .base import TableRecord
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
class CompositionRecord(TableRecord):
    """Its `sphere` is a `Regression` for a full shape, or a `Factor` for a low rank."""

    response: CensoredComposition
    shape_alpha: float | None  # under a low rank, what a full shape would start from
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
            check_width(table, name, len(self.response.names), model)
            check_same_names(table, name, self.labels)
            amounts = self.response.detection.read(table, name, limits)
        check_same_length(n or len(amounts.values), len(amounts.values))
        return amounts

    @property
    def is_low_rank(self) -> bool:
        return isinstance(self.sphere, Factor)

    @property
    def loadings(self) -> Array | None:
        """In units of each part's own noise, with each axis's largest positive."""
        if not self.is_low_rank:
            return None
        L = self.sphere.first.loadings
        return L * np.sign(L[np.abs(L).argmax(axis=0), range(L.shape[1])])

    @property
    def regression(self) -> Regression:
        return self.sphere.nearest if self.is_low_rank else self.sphere

    def rows(self, W: Array, amounts: Amounts) -> Rows:
        """A model that reads the table itself gets only its shares as directions."""
        power = self.response.power
        if self.is_low_rank or amounts.censored.any():
            return Rows(amounts.observed_shares.T, W=W, tables=[amounts], power=power)
        return Rows(amounts.on_sphere(power).Y[0], W=W)

    def factor_model(self, n: int, d: int) -> Factor:
        """Return the factor model for any censored table of this size, ready to fit."""
        if self.is_low_rank:
            return replace(self.sphere, rank=min(self.sphere.rank, d - 1))
        settings = {"specification": self.sphere.specification, "df": self.sphere.df}
        return Factor.of(
            self.formula.terms,
            rank=generous_rank(n, d),
            power=self.response.power,
            **settings,
        )

    def _offsets(self, W: Array) -> Array:
        sphere, power = self.sphere, self.response.power
        if self.is_low_rank:
            means = low_rank_mean_shares(sphere.first, W, sphere.df, power)
        else:
            sphere.predictors(W)  # for its refusal of an overflow
            means = full_mean_shares(sphere.latent(W), power)
        return log_offsets(means, self.average_shares)

    def _expected(self, W: Array) -> Array:
        shifts = predictors(self.shifts, W).T
        shifts = shifts if self.ceilings is None else np.minimum(shifts, self.ceilings)
        return softmax(self._offsets(W) + shifts, axis=1)

    def predict(self, W: Array) -> Array:
        distinct, index = distinct_rows(W)
        return self._expected(distinct)[index]

    def _calibration(self, W: Array, shares: Array, weights: Array) -> Calibration:
        model, (distinct, index) = self.sphere.specification, distinct_rows(W)
        columns, weights = model.mu_columns, as_shares(weights)
        if model.lasso:  # what the lasso left out stays out
            columns = np.flatnonzero(self.sphere.mu_coef.any(axis=0))
        totals = np.bincount(index, weights)
        means = group_sums(shares * weights[:, None], index) / totals[:, None]
        design = make_design(distinct, columns, totals, True)
        return Calibration(self._offsets(distinct), means, totals, design, model.alpha)

    def calibrated(
        self, W: Array, shares: Array, weights: Array
    ) -> "CompositionRecord":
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

    def completions(self, amounts: Amounts, W: Array, count: int) -> Array:
        """Return (d, n) directions with censored cells drawn, the same at each call."""
        if not amounts.censored.any():
            return amounts.on_sphere(self.response.power).Y
        with one_thread():
            return self.sphere.completions(
                self.rows(W, amounts), np.random.default_rng(0), count
            )

    def log_densities(self, W: Array, amounts: Amounts) -> Array:
        with one_thread():
            on_sphere = self.sphere.log_density(self.rows(W, amounts))
        return on_sphere + amounts.log_jacobian(self.response.power)

    def draw(
        self,
        W: Array,
        rng: np.random.Generator,
        totals: Table,
        clusters: Clusters | None = None,
    ) -> Array:
        normals = partial((clusters or Clusters(np.arange(len(W)))).draw_normals, rng)
        points = self.sphere.points(W, rng, normals)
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
