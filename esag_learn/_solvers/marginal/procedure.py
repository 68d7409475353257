"""Refits of a model without covariates."""

from typing import NamedTuple

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.frame import Frame
from ..._distribution.laws.choice import radial_law
from ..._distribution.whitened import WhitenedRows
from ..._support.memory import batch_size
from ..._support.stacked import by_value
from ..._support.typing import Array, Streams
from ..df_search import least_df
from ..distinct import count_distinct
from ..procedure import Fits
from ..regression.influence import Influence, marginal_influence
from ..regression.limits import check_hessian_size
from .climb import FrameFit
from .shapes import Shape
from .solver import fit_frames
from .stack import Sample, Stack
from .tuning import fit_with_best_df

# With this many rows a parameter, and this much of n ρ², a replicate's best maximum is
# all but sure to be the one next to the truth.
_AMPLE_ROWS, _AMPLE_SIGNAL = 10, 400


class MarginalProcedure(NamedTuple):
    """The `Procedure` whose parameters are (B,) frames."""

    shape: Shape
    n: int
    df: float | None  # None: chosen again for each replicate
    alpha: float
    tol: float
    max_iter: int

    @property
    def batch_size(self) -> int:
        width = self.n if self.shape.is_low_rank else max(self.n, self.shape.d)
        return batch_size(self.shape.d * width)

    @property
    def n_parameters(self) -> int:
        return self.shape.n_parameters

    @property
    def covariates(self) -> None:
        return None

    def refit(
        self,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        truth: Frame | None = None,
    ) -> Fits:
        stack, start = Stack.of(Y, weights, self.alpha), None
        if truth is not None and self._is_ample(truth):
            start = truth.in_full()[np.zeros(len(Y), dtype=int)]
        if self.df is None:
            least = (
                least_df(self.n, 1, self.shape.d)
                if weights is None
                else Sample(Y[0]).least_df
            )
            fit, dfs = fit_with_best_df(
                stack,
                self.shape,
                least,
                tol=self.tol,
                max_iter=self.max_iter,
                start=start,
            )
            fits = self._summarise(fit, dfs)
        else:
            fits = self._fit(stack, self.df, start)
        if weights is not None:
            needed = self.shape.min_rows(penalised=self.alpha > 0)
            fits.ok &= count_distinct(Y[0], weights) >= needed
        return fits

    def refit_from(self, Y: Array, restricted: Fits) -> Fits:
        stack, starts = Stack.of(Y, None, self.alpha), restricted.parameters
        return by_value(restricted.df, lambda df, i: self._fit(stack[i], df, starts[i]))

    def _is_ample(self, truth: Frame) -> bool:
        enough = self.n >= _AMPLE_ROWS * self.n_parameters
        signal = self.n * truth.concentration[0] ** 2
        return self.shape.full and enough and signal > _AMPLE_SIGNAL

    def _fit(self, stack: Stack, df: float, start: EigenFrame | None) -> Fits:
        fit = fit_frames(
            stack,
            self.shape,
            radial_law(df),
            tol=self.tol,
            max_iter=self.max_iter,
            start=start,
        )
        return self._summarise(fit, np.full(len(stack), df))

    def _summarise(self, fit: FrameFit, dfs: Array) -> Fits:
        log_likelihood = fit.log_likelihood(self.alpha)
        return Fits(fit.converged, fit.objective, log_likelihood, dfs, fit.frame)

    def completed(
        self, fits: Fits, Y: Array, streams: Streams, drawn: bool = True
    ) -> Array:
        return Y

    def frames(self, fits: Fits, at: Array | None = None) -> EigenFrame:
        return fits.parameters[:, None]

    def means(self, fits: Fits, at: Array | None = None) -> Array:
        return fits.parameters.mu[..., None]

    def whiten(self, fits: Fits, Y: Array) -> WhitenedRows:
        return WhitenedRows.in_frames(fits.parameters, Y)

    def influence(self, fit: Fits, Y: Array) -> Influence:
        law, d = radial_law(fit.df[0]), self.shape.d
        if self.shape.is_one_step:
            raise ValueError(
                f"With {self.n} rows of {d} columns the fit is no maximum of the "
                "likelihood, so its curvature gives no errors. Use bootstrap."
            )
        check_hessian_size(d if self.shape.isotropic else d * (d + 1) // 2 - 1)
        return marginal_influence(
            fit.parameters.in_full(), Y, self.shape, law, self.alpha, self.df is None
        )

    def for_fit_test(self) -> "MarginalProcedure":
        return self

    def with_shape(self, shape: Shape) -> "MarginalProcedure":
        if self.shape.is_low_rank and set(shape.blocks[1:]) <= {1}:
            shape = Shape(shape.blocks, True, self.shape.is_one_step and shape.rank > 0)
        return self._replace(shape=shape)

    def chi2_obstacle(self) -> str | None:
        if self.alpha:
            return "with a penalty"
        return None if self.shape.full else "against a shape that has ties of its own"
