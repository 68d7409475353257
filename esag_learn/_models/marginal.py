"""One distribution for all the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._distribution.frames import Frame, WhitenedRows, log_density
from .._distribution.laws import radial_law, tabulated
from .._distribution.low_rank_frames import SpikedFrame
from .._distribution.parameterization import gamma_size
from .._solvers.marginal import MAX_ITER, TOL, fit_frames, has_ambiguous_mean
from .._solvers.regression.influence import Influence, marginal_influence
from .._solvers.rows import Rows
from .._solvers.scoring import Shape, shape_penalty
from .._solvers.shrunk import Residuals, fit_shrunk
from .._utils.arrays import Array, Streams, batch_size, count_distinct, join
from .base import Model
from .refusals import check_hessian_size, refuse_errors

# With this many rows a parameter, and this much of n ρ², a replicate's best maximum is
# all but sure to be the one next to the truth.
_AMPLE_ROWS, _AMPLE_SIGNAL = 10, 400


@dataclass(frozen=True, eq=False, kw_only=True)
class Marginal(Model):
    """Its parameters are (B,) frames."""

    shape: Shape
    alpha: float = 0.0  # the penalty on Σ (log λ)²
    tol: float = TOL
    max_iter: int = MAX_ITER

    @property
    def d(self) -> int:
        return self.shape.d

    @property
    def n_parameters(self) -> int:
        return self.shape.n_parameters

    def batch_size(self, rows: Rows) -> int:
        width = rows.n if self.shape.is_low_rank else max(rows.n, rows.d)
        return batch_size(rows.d * width)

    def penalised(self, alpha: float) -> "Marginal":
        return replace(self, alpha=alpha)

    def with_shape(self, shape: Shape) -> "Marginal":
        """Return the model with more ties among its eigenvalues."""
        if self.shape.is_low_rank and set(shape.blocks[1:]) <= {1}:
            shape = Shape(shape.blocks, True, self.shape.is_one_step and shape.rank > 0)
        return replace(self, shape=shape)

    def fit(
        self, rows: Rows, streams: Streams = (), start: Any = None, tol: float = 0.0
    ) -> "Marginal":
        if self.shrinkage:
            return join([self._in_closed_form(x, self.shrinkage) for x in rows.each()])
        return super().fit(rows, streams, start, tol)

    def _fit(
        self, rows: Rows, df: float, streams: Streams, start: Any, tol: float
    ) -> "Marginal":
        frames = start and start.parameters[np.arange(len(rows)) % len(start)]
        stack, limits = rows.stack(self.alpha), (max(self.tol, tol), self.max_iter)
        found = fit_frames(stack, self.shape, radial_law(df), *limits, frames, not tol)
        has_rows: Any = True
        if rows.has_own_weights:
            needed = self.shape.min_rows(penalised=self.alpha > 0)
            has_rows = count_distinct(stack.Y[0], rows.weights) >= needed
        penalty = shape_penalty(found.frame.tangent_eigenvalues(), self.alpha)
        scores = found.objective, found.objective + penalty
        status = found.n_iter, found.converged, found.degenerate, has_rows
        return self._ended(found.frame, df, *scores, *status)

    def _in_closed_form(self, rows: Rows, shrinkage: float) -> "Marginal":
        residuals = Residuals.about_mean(rows)
        has_spread = bool(residuals.divisor)
        if not has_spread:  # a resample of one row: it keeps its place, and is not used
            residuals = Residuals.about_mean(Rows(rows.Y))
        frames, df = fit_shrunk([residuals], shrinkage, 1.0, self.df, rows.n_units)
        mean = log_density(rows.Y, frames, tabulated(radial_law(df)))[0] @ rows.shares
        frame = frames[0][None]
        blocks = Shape.of_rank(frame.eigenvalues.shape[1] - 1, rows.d).blocks
        model = replace(self, shape=Shape(blocks, isinstance(frame, SpikedFrame)))
        return model._ended(frame, df, mean, mean, is_usable=has_spread)

    def _is_doubtful(self) -> Array:
        return has_ambiguous_mean(self.parameters)

    def start_for(self, rows: Rows, source: Any) -> Model | None:
        if source is None or not self.shape.full:
            return None
        signal = rows.n * source.parameters.concentration[0] ** 2
        is_ample = rows.n >= _AMPLE_ROWS * self.n_parameters and signal > _AMPLE_SIGNAL
        return source if is_ample else None

    def frames(self, W: Any = None) -> Frame:
        return self.parameters[:, None]

    def whiten(self, rows: Rows) -> WhitenedRows:
        return WhitenedRows.in_frames(self.parameters, rows.stack().Y)

    def log_density(self, rows: Rows) -> Array:
        return log_density(rows.Y, self.parameters[0], self.law)

    def influence(self, rows: Rows) -> Influence:
        """Return the large-sample errors of μ."""
        refuse_errors(self.shrinkage)
        if self.shape.is_one_step:
            raise ValueError(
                f"With {rows.n} rows of {rows.d} columns the fit is no maximum of the "
                "likelihood, so its curvature gives no errors. Use bootstrap."
            )
        check_hessian_size(rows.d + (0 if self.shape.isotropic else gamma_size(rows.d)))
        return marginal_influence(self, rows.Y)

    def chi2_obstacle(self) -> str | None:
        """Say why Wilks' theorem fails for tests within this model, if it does."""
        if self.alpha:
            return "with a penalty"
        return None if self.shape.full else "against a shape that has ties of its own"
