"""The record of a model of compositions: hidden cells, expected shares and draws."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from .._checks.zeros import FEWEST_ABSENT
from .._designs.variables import Variable
from .._distribution.power_map import clipped_shares
from .._input.cells import as_array
from .._input.misreading import causes_sought
from .._input.tables import check_same_length
from .._responses.amounts import check_same_parts
from .._responses.composition import CensoredComposition
from .._solvers.censored.gibbs import completions
from .._solvers.censored.latent import Latent
from .._solvers.censored.likelihood import censored_log_density
from .._solvers.censored.procedure import CensoredProcedure
from .._solvers.censored.rows import Amounts, below_limits_to_zero, whole_counts
from .._solvers.marginal.stack import as_shares
from .._solvers.regression.design import make_design, predictors
from .._solvers.regression.procedure import RegressionProcedure
from .._solvers.tables.shares import Calibration, log_offsets, mean_shares
from .._support.messages import remedies, warn
from .._support.saving import stored
from .._support.threads import one_thread
from .._support.typing import Array, Table
from .fitted import FittedTable

_COMPLETIONS = 15


@stored("parts fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedParts(FittedTable):
    response: CensoredComposition
    labels: list[str] | None  # of the table's columns
    usual: Array = field(default_factory=lambda: np.empty(0))  # each part's mean share
    shifts: Array = field(default_factory=lambda: np.empty(0))  # (d, 1 + p), calibrate

    def read(
        self, table: Table, name: str, limits: Any, model: str, n: int | None = None
    ) -> Amounts:
        """Read other rows of the same parts. `limits` is `detection_limits`."""
        with causes_sought(**{name: table}):
            check_same_parts(table, name, self.labels, len(self.response.names), model)
            amounts = self.response.detection.read(table, name, limits)
        check_same_length(n or len(amounts.values), len(amounts.values))
        return amounts

    def _latent(self, W: Array) -> Latent:
        mu, shape = self.sphere.predictors(W)
        return Latent(self.sphere.link, mu[None], shape[None], self.sphere.df)

    def _offsets(self, W: Array) -> Array:
        padded = np.ascontiguousarray(np.c_[W, np.zeros(len(W))])  # W may be empty
        keys = padded.view(f"V{padded[0].nbytes}").ravel()
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        means = mean_shares(self._latent(W[first]), self.response.power)
        return log_offsets(means, self.usual)[index.ravel()]

    def predict(self, W: Array) -> Array:
        return softmax(self._offsets(W) + predictors(self.shifts, W).T, axis=1)

    def calibration(self, W: Array, shares: Array, weights: Array) -> Calibration:
        model, weights = self.sphere.model, as_shares(weights)
        columns = model.mu_columns
        if model.lasso:  # what the lasso left out stays out
            columns = np.flatnonzero(self.sphere.mu_coef.any(axis=0))
        design = make_design(W, columns, weights, True)
        return Calibration(self._offsets(W), shares, weights, design, model.alpha)

    def calibrated(self, W: Array, shares: Array, weights: Array) -> "FittedParts":
        """Return the record whose expected shares average to these."""
        calibration = self.calibration(W, shares, weights)
        B, converged = calibration.solve()
        if not converged:
            warn(
                "The expected shares did not converge to the observed ones. "
                + remedies(
                    "drop parts that are seen in very few rows",
                    l1_ratio="set alpha > 0",
                ),
                ConvergenceWarning,
            )
        return replace(self, shifts=B @ calibration.design.to_raw[0])

    def observed_shares(
        self, amounts: Amounts, W: Array, factors: list[Variable]
    ) -> Array:
        """Return (n, d) shares. A count of 0 stays 0; other hidden cells are filled."""
        unmeasured = np.isnan(amounts.values)
        if not (unmeasured if amounts.is_counts else amounts.hidden).any():
            return amounts.seen_shares
        draws = [
            amounts.completed(Y, self.response.power)
            for Y in self.completions(amounts, W, _COMPLETIONS)
        ]
        values = amounts.values if amounts.is_counts else np.mean(draws, axis=0)
        # With no bound above it, a cell's mean may be infinite.
        values = np.where(unmeasured, np.median(draws, axis=0), values)
        groups = [x.values == k for x in factors for k in range(len(x.levels or ()))]
        for rows in np.ones(len(W), bool), *groups:
            if rows.sum() >= FEWEST_ABSENT:  # the model cannot tell how low these lie
                below = (amounts.values[rows] == 0).any(axis=0)
                values[np.ix_(rows, below & amounts.hidden[rows].all(axis=0))] = 0
        return values / values.sum(axis=1, keepdims=True)

    def completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]:
        """Return (d, n) directions with hidden cells drawn, the same at each call."""
        rows = amounts.on_sphere(self.response.power)
        if not rows.hidden.any():
            return [rows.Y[0]]
        streams = [np.random.default_rng(0)]
        return [Y[0] for Y in completions(rows, self._latent(W), streams, count)]

    def log_densities(self, W: Array, amounts: Amounts) -> Array:
        rows = amounts.on_sphere(self.response.power)
        if not rows.hidden.any():
            on_sphere = self.sphere.log_densities(W, rows.Y[0])
        else:
            with one_thread():
                on_sphere = censored_log_density(rows, self._latent(W))[0]
        return on_sphere + amounts.log_jacobian(self.response.power)

    def draw(self, W: Array, rng: np.random.Generator, totals: Table) -> Array:
        latent, detection = self._latent(W), self.response.detection
        noise = latent.root().times(rng.standard_normal(latent.mu.shape))[0]
        points = latent.mu[0] * self.sphere.law.draw_scales(rng, (len(W),)) + noise
        shares = clipped_shares(points.T, self.response.power)
        if totals is not None:
            totals = _as_totals(totals, len(W))
            limits = np.where(detection.is_counts, detection.limits, 0.5)
            amounts = below_limits_to_zero(shares * totals, limits)
            return whole_counts(amounts, totals).astype(np.int64)
        if detection.hides:
            shares = below_limits_to_zero(
                shares, detection.limits / detection.totals[1]
            )
        return shares / shares.sum(axis=1, keepdims=True)

    def procedure(self, W: Array, amounts: Amounts) -> RegressionProcedure:
        sphere = self.sphere
        if not amounts.hidden.any():
            return sphere.procedure(W, len(W), anchored=True)
        assert sphere.marginal is not None
        return CensoredProcedure(
            sphere.model, W, sphere.marginal, sphere.df, amounts, self.response.power
        )


def _as_totals(totals: Table, n: int) -> Array:
    values = as_array(totals, "totals")
    is_valid = values.dtype.kind in "fiu" and values.shape in ((), (n,))
    if not is_valid or not ((values >= 1) & (values % 1 == 0)).all():
        raise ValueError(
            f"totals must be a whole number >= 1, or one for each of the {n} rows."
        )
    return np.broadcast_to(values, (n,)).astype(float)[:, None]
