"""Compositions, on the sphere by a power of their shares."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.special import softmax

from .._design.contrasts import LeastSquares
from .._distribution.frames import Frame
from .._distribution.power_map import clipped_shares, sphere_to_shares
from .._models.base import TRACE_WEIGHT
from .._models.factor import Factor
from .._rows import Rows
from .._solvers.censored.amounts import (
    FEWEST_ABSENT,
    Amounts,
    below_limits_to_zero,
    whole_counts,
)
from .._solvers.censored.likelihood import impute
from .._solvers.regression.design import make_design, predictors
from .._utils.arrays import Array, Table, as_shares, distinct_rows, group_sums
from .._utils.linalg import unit_columns
from .._utils.parallel import one_thread
from .._validation.data_frames import as_array, as_table
from .._validation.labels import check_column_order, check_same_names
from .._validation.misread_files import explain_misread_files
from .._validation.tables import as_directions, as_matrix, check_width, shape_of
from .detection_limits import Detection
from .expected_shares import (
    Calibration,
    full_mean_shares,
    log_offsets,
    low_rank_mean_shares,
)
from .parts_table import read_parts
from .vectors import Response

# Rounded tables keep their lengths, or their sums, this well.
_ROUNDING = 1e-3
# The imputations over which a censored cell's share is averaged.
_COMPLETIONS = 15
# How far a shift of the logits may pass the highest that it is in the rows of fit.
_HEADROOM = 1.0
# The weight of a level that a resample lacks.
_LOST_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Composition(Response):
    """A sphere model's, in which a constant replaces zeros."""

    power: float = 0.5
    replacement: float = 0.0

    mean_name, has_ratios, picture = "mean_composition", True, "ternary"
    label, axis_label = "share", "Proportion"

    def of(self, directions: Array) -> Array:
        return sphere_to_shares(directions, self.power)

    def on_sphere(self, Y: Table, frame: Frame) -> tuple[Table, str]:
        check_column_order(Y, "Y", self.names)
        shape = shape_of(Y)
        table = Y if len(shape) == 2 else np.reshape(as_array(Y, "Y"), (-1, shape[-1]))
        if shape[-1] != frame.d or self._are_directions(as_array(table, "Y"), frame):
            return Y, ""
        return self._from_parts(table, frame).reshape(shape), ""

    def _are_directions(self, cells: Array, frame: Frame) -> bool:
        rows = as_matrix(cells, "Y")
        lengths, sums = np.linalg.norm(rows, axis=1), rows.sum(axis=1)
        if not lengths.all():
            return False
        if _are_unit_vectors(rows) or rows.min() < 0:
            return True
        # Behind a transformer, a region has always taken directions of any length.
        steadiness = np.ptp(lengths) / lengths.max(), np.ptp(sums) / sums.max()
        if min(steadiness) < _ROUNDING < max(steadiness):
            return steadiness[0] < steadiness[1]
        if min(np.abs(sums / total - 1).max() for total in (1, 100)) < _ROUNDING:
            return False
        # Were they raw, the map would bring them nearer to the regions' centre.
        directions = as_directions(rows, "Y", check="")
        centre = frame.direction.reshape(-1, frame.d).mean(axis=0)
        mapped = unit_columns(directions**self.power)
        return (centre @ mapped).mean() <= (centre @ directions).mean()

    def _from_parts(self, table: Table, frame: Frame) -> Array:
        values = read_parts(table, "Y").values
        return np.where(values > 0, values, self.replacement) ** self.power


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredComposition(Composition):
    """A table model's, in which a zero lies below a limit.

    Its model is a `Regression` for a full shape, or a `Factor` for a low rank."""

    detection: Detection

    labels: list[str] | None = None  # of the table's columns
    average_shares: Any = None  # (d,)
    shifts: Any = None  # (d, 1 + p) of the logits, which calibrate the expected shares
    # The (d,) most that each shift may be. A model saved before format 11 has none.
    ceilings: Any = None

    censors = True

    def of_draws(self, directions: Array) -> Array:
        return clipped_shares(directions, self.power)

    def drawable(self, Y: Array) -> Array:
        """An absent part lies on the triangle's edge."""
        return unit_columns(np.maximum(Y, 0)) if len(Y) == 3 else Y

    def _are_directions(self, cells: Array, frame: Frame) -> bool:
        return cells.dtype.kind in "fiu" and _are_unit_vectors(cells)

    def _from_parts(self, table: Table, frame: Frame) -> Array:
        amounts = self.detection.read(table, "Y", None)
        frames = frame if frame.concentration.ndim else frame[None]
        if frames.count not in (1, len(amounts.values)) and amounts.censored.any():
            raise ValueError(
                f"Y has {len(amounts.values)} rows with censored cells, for "
                f"{frames.count} regions. Pass one row for each."
            )
        return impute(frames, np.inf, amounts, self.power, []).T

    def read(self, table: Table, name: str, estimator: Any) -> Amounts:
        """Read the rows that a fitted estimator is asked about."""
        with explain_misread_files(**{name: (table := as_table(table, name))}):
            check_width(table, name, len(self.names), type(estimator).__name__)
            check_same_names(table, name, self.labels)
            return self.detection.read(table, name, estimator.detection_limits)

    def rows(self, model: Any, W: Array, given: Amounts) -> Rows:
        """A model that reads the table itself gets only its shares as directions."""
        if isinstance(model, Factor) or given.censored.any():
            return Rows(given.observed_shares.T, W=W, tables=[given], power=self.power)
        return Rows(given.on_sphere(self.power).Y[0], W=W)

    def completions(self, model: Any, W: Array, given: Amounts, count: int) -> Array:
        if not given.censored.any():
            return given.on_sphere(self.power).Y
        rng = np.random.default_rng(0)  # so that they are the same at each call
        with one_thread():
            return model.completions(self.rows(model, W, given), rng, count)

    def log_densities(self, model: Any, W: Array, given: Amounts) -> Array:
        with one_thread():
            on_sphere = super().log_densities(model, W, given)
        return on_sphere + given.log_jacobian(self.power)

    def predict(self, model: Any, W: Array) -> Array:
        W, index = distinct_rows(W)
        shifts = predictors(self.shifts, W).T
        shifts = shifts if self.ceilings is None else np.minimum(shifts, self.ceilings)
        return softmax(self._offsets(model, W) + shifts, axis=1)[index]

    def _offsets(self, model: Any, W: Array) -> Array:
        if isinstance(model, Factor):
            means = low_rank_mean_shares(model.first, W, model.dfs[0], self.power)
        else:
            model.predictors(W)  # for its refusal of an overflow
            means = full_mean_shares(model.latent(W), self.power)
        return log_offsets(means, self.average_shares)

    def calibrated(self, model: Any, W: Array, shares: Array, weights: Array) -> Any:
        """Return the response whose expected shares average to these."""
        (W, index), spec = distinct_rows(W), model.specification
        columns, weights = spec.mu_columns, as_shares(weights)
        if spec.lasso:  # what the lasso left out stays out
            columns = np.flatnonzero(model.mu_coef.any(axis=0))
        totals = np.bincount(index, weights)
        means = group_sums(shares * weights[:, None], index) / totals[:, None]
        design, offsets = make_design(W, columns, totals, True), self._offsets(model, W)
        shifts = Calibration(offsets, means, totals, design, spec.alpha).solve()
        # A rare part's shift is very low in most rows, so it can soar between them.
        highest = predictors(shifts, W).max(axis=1)
        return replace(self, shifts=shifts, ceilings=highest + _HEADROOM)

    def refitted(self, model: Any, rows: Rows, observed: Array) -> Response:
        W, weights = rows.W, rows.weights
        if weights is None:  # the rows are draws, and no resample
            return self.calibrated(model, W, self.of_draws(rows.Y.T), np.ones(len(W)))
        # A level that was not drawn keeps its rows, with next to no say.
        is_drawn = weights > 10 * TRACE_WEIGHT
        linear = LeastSquares(W, model.specification.mu_columns)
        kept = is_drawn | ~linear.determines(is_drawn)
        weights = np.where(is_drawn, weights, _LOST_WEIGHT)
        return self.calibrated(model, W[kept], observed[kept], weights[kept])

    def observed(self, model: Any, W: Array, given: Amounts, factors: Any) -> Array:
        """Return (n, d) shares with censored cells imputed. A count of 0 stays 0."""
        missing = np.isnan(given.values)
        if not (missing if given.is_counts else given.censored).any():
            return given.observed_shares
        completions = self.completions(model, W, given, _COMPLETIONS)
        draws = [given.completed(Y, self.power) for Y in completions]
        values = given.values if given.is_counts else np.mean(draws, axis=0)
        # With no bound above it, a cell's mean may be infinite.
        values = np.where(missing, np.median(draws, axis=0), values)
        levels = [x.values == k for x in factors for k in range(len(x.levels or ()))]
        for rows in np.ones(len(W), bool), *levels:
            if rows.sum() >= FEWEST_ABSENT:  # the model cannot tell how low these lie
                below = (given.values[rows] == 0).any(axis=0)
                values[np.ix_(rows, below & given.censored[rows].all(axis=0))] = 0
        return values / values.sum(axis=1, keepdims=True)

    def recorded(self, points: Array, totals: Table) -> Array:
        """Return (n, d) draws as shares, or as counts with these totals."""
        shares, detection = clipped_shares(points, self.power), self.detection
        if totals is not None:
            totals = _as_totals(totals, len(points))
            limits = np.where(detection.is_counts, detection.limits, 0.5)
            amounts = below_limits_to_zero(shares * totals, limits)
            return whole_counts(amounts, totals).astype(np.int64)
        if detection.has_censored_cells:
            limits = detection.limits / detection.totals[1]
            shares = below_limits_to_zero(shares, limits)
        return shares / shares.sum(axis=1, keepdims=True)


def _are_unit_vectors(rows: Array) -> bool:
    off_unit = np.abs(np.linalg.norm(rows, axis=1) - 1).max()
    return bool(off_unit < min(_ROUNDING, np.abs(rows.sum(axis=1) - 1).max()))


def as_composition(response: Response) -> Composition:
    """Take other directions for the square roots of shares."""
    is_one = isinstance(response, Composition)
    return cast(Composition, response) if is_one else Composition(response.names)


def _as_totals(totals: Table, n: int) -> Array:
    values = as_array(totals, "totals")
    is_valid = values.dtype.kind in "fiu" and values.shape in ((), (n,))
    if not is_valid or not ((values >= 1) & (values % 1 == 0)).all():
        raise ValueError(
            f"totals must be a whole number >= 1, or one for each of the {n} rows."
        )
    return np.broadcast_to(values, (n,)).astype(float)[:, None]
