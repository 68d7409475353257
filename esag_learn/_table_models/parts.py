"""What the models of compositions share: hidden cells, expected shares and draws."""

from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._checks.zeros import FEWEST_ABSENT
from .._designs.variables import Variable
from .._distribution.power_map import clipped_shares
from .._input.arguments import as_generator, power_or_auto
from .._input.cells import as_array
from .._input.labels import label_texts
from .._input.misreading import check_header
from .._input.tables import check_same_length
from .._responses.amounts import (
    Detection,
    check_same_parts,
    learn_amounts,
    read_parts,
)
from .._responses.composition import CensoredComposition, Composition
from .._solvers.censored.gibbs import completions
from .._solvers.censored.likelihood import censored_log_density
from .._solvers.censored.procedure import CensoredProcedure
from .._solvers.censored.rows import Amounts, below_limits_to_zero, whole_counts
from .._solvers.marginal.stack import as_shares
from .._solvers.regression.design import make_design, predictors
from .._solvers.regression.procedure import RegressionProcedure
from .._solvers.tables.shares import Calibration, log_offsets, mean_shares, usual_shares
from .._support.messages import warn
from .._support.threads import one_thread
from .._support.typing import Array, Seed, Table
from .base import TableModel, weights_of

_COMPLETIONS = 15


class PartsModel(TableModel):
    detection_limits: Any
    power: float | str

    @property
    def _table_name(self) -> str:
        return "y" if self._has_covariates else "X"

    def _fit_parts(self, X: Table, table: Table, sample_weight: Table) -> None:
        """X is None without covariates."""
        power, name = power_or_auto(self.power), self._table_name
        if X is not None:  # a file read wrongly shows there first
            check_header(label_texts(X) or [], "X")
        cells = read_parts(table, name)
        n, d = cells.values.shape
        weights = weights_of(sample_weight, n)
        design = self._learn_design(np.empty((n, 0)) if X is None else X, n, d)
        detection, amounts = learn_amounts(cells, self.detection_limits, table, name)
        parts = cells.names or [f"{name.lower()}{j}" for j in range(d)]
        sphere, self.power_ = self._fit_sphere(design, amounts, parts, weights, power)
        self._keep(table if X is None else X, design, sphere, *amounts[:2], weights)
        self.parts_, self._part_labels = parts, label_texts(table)
        self._detection = detection._asdict()
        with one_thread():
            shares = self._observed_shares(amounts, design.W, design.factors)
            self._usual = usual_shares(shares, as_shares(weights))
            self._shifts = self._shifts_of(self._calibration(design.W, shares, weights))

    def _calibration(self, W: Array, shares: Array, weights: Array) -> Calibration:
        sphere, weights = self._sphere, as_shares(weights)
        columns = sphere._columns[0]
        if sphere.alpha * sphere.l1_ratio:  # what the lasso left out stays out
            columns = np.flatnonzero(sphere.mu_coef_.any(axis=0))
        design = make_design(W, columns, weights, True)
        return Calibration(self._offsets(W), shares, weights, design, sphere.alpha)

    def _shifts_of(self, calibration: Calibration) -> Array:
        """Return the (d, 1 + p) raw coefficients of the calibration."""
        B, converged = calibration.solve()
        if not converged:
            warn(
                "The expected shares did not converge to the observed ones. Drop parts "
                "that are seen in very few rows, or set alpha > 0.",
                ConvergenceWarning,
            )
        return B @ calibration.design.to_raw[0]

    def _offsets(self, W: Array) -> Array:
        padded = np.ascontiguousarray(np.c_[W, np.zeros(len(W))])  # W may be empty
        keys = padded.view(f"V{padded[0].nbytes}").ravel()
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        means = mean_shares(self._latent(W[first]), self.power_)
        return log_offsets(means, self._usual)[index.ravel()]

    def _predict(self, W: Array) -> Array:
        return softmax(self._offsets(W) + predictors(self._shifts, W).T, axis=1)

    def _observed_shares(
        self, amounts: Amounts, W: Array, factors: list[Variable]
    ) -> Array:
        """Return (n, d) shares. A count of 0 stays 0; other hidden cells are filled."""
        unmeasured = np.isnan(amounts.values)
        if not (unmeasured if amounts.is_counts else amounts.hidden).any():
            return amounts.seen_shares
        draws = [
            amounts.completed(Y, self.power_)
            for Y in self._completions(amounts, W, _COMPLETIONS)
        ]
        values = amounts.values if amounts.is_counts else np.mean(draws, axis=0)
        # With no bound above it, a cell's mean may be infinite.
        values = np.where(unmeasured, np.median(draws, axis=0), values)
        groups = [x.values == k for x in factors for k in range(len(x.levels or ()))]
        for rows in np.ones(len(W), bool), *groups:
            if rows.sum() >= FEWEST_ABSENT:  # the model cannot tell how low these lie
                below = amounts.values[rows] == 0
                values[
                    np.ix_(rows, below.any(axis=0) & amounts.hidden[rows].all(axis=0))
                ] = 0
        return values / values.sum(axis=1, keepdims=True)

    def _completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]:
        """Return (d, n) directions with hidden cells drawn, the same at each call."""
        rows = amounts.on_sphere(self.power_)
        if not rows.hidden.any():
            return [rows.Y[0]]
        streams = [np.random.default_rng(0)]
        return [Y[0] for Y in completions(rows, self._latent(W), streams, count)]

    def _read(self, table: Table, n: int | None = None) -> Amounts:
        """Read rows that a fitted model is asked about."""
        check_is_fitted(self)
        name = self._table_name
        check_same_parts(
            table, name, self._part_labels, len(self.parts_), type(self).__name__
        )
        amounts = Detection(**self._detection).read(table, name, self.detection_limits)
        check_same_length(n or len(amounts.values), len(amounts.values))
        return amounts

    def _log_densities(self, W: Array, amounts: Amounts) -> Array:
        rows = amounts.on_sphere(self.power_)
        if not rows.hidden.any():
            on_sphere = self._sphere._log_densities(W, rows.Y[0])
        else:
            with one_thread():
                on_sphere = censored_log_density(rows, self._latent(W))[0]
        return on_sphere + amounts.log_jacobian(self.power_)

    def _draw(self, W: Array, random_state: Seed, totals: Table) -> Array:
        latent, rng = self._latent(W), as_generator(random_state)
        noise = latent.root().times(rng.standard_normal(latent.mu.shape))[0]
        points = latent.mu[0] * self._sphere._law.draw_scales(rng, (len(W),)) + noise
        shares = clipped_shares(points.T, self.power_)
        detection = Detection(**self._detection)
        if totals is not None:
            totals = _as_totals(totals, len(W))
            limits = np.where(detection.is_counts, detection.limits, 0.5)
            return whole_counts(
                below_limits_to_zero(shares * totals, limits), totals
            ).astype(np.int64)
        if detection.hides:
            shares = below_limits_to_zero(
                shares, detection.limits / detection.totals[1]
            )
        return shares / shares.sum(axis=1, keepdims=True)

    @property
    def _response(self) -> Composition:
        return CensoredComposition(
            self.parts_, self.power_, detection=Detection(**self._detection)
        )

    def _procedure(self, W: Array, amounts: Amounts) -> RegressionProcedure:
        if amounts.hidden.any():
            return CensoredProcedure(*self._specification(W), amounts, self.power_)
        return RegressionProcedure(*self._specification(W), anchored=True)


def _as_totals(totals: Table, n: int) -> Array:
    values = as_array(totals, "totals")
    is_valid = values.dtype.kind in "fiu" and values.shape in ((), (n,))
    if not is_valid or not ((values >= 1) & (values % 1 == 0)).all():
        raise ValueError(
            f"totals must be a whole number >= 1, or one for each of the {n} rows."
        )
    return np.broadcast_to(values, (n,)).astype(float)[:, None]
