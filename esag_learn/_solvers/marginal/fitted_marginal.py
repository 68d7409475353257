"""The record of a fit without covariates, and its `Fit`."""

from dataclasses import dataclass, replace

import numpy as np

from ..._distribution.density import log_density
from ..._distribution.frames import EigenFrame, Frame
from ..._distribution.laws import radial_law
from ..._distribution.low_rank_frames import SpikedFrame
from ..._distribution.residuals import WhitenedRows
from ..._fit import Estimates, Fit, Unimodal
from ..._search import least_df
from ..._utils.arrays import batch_size, by_value, count_distinct
from ..._utils.typing import Array, Streams
from ..regression.influence import Influence, marginal_influence
from ..regression.limits import check_hessian_size
from .samples import Sample, Shape, Stack
from .scores import shape_penalty
from .scoring import FrameFit
from .solver import fit_frames
from .tuning import fit_with_best_df

# With this many rows a parameter, and this much of n ρ², a replicate's best maximum is
# all but sure to be the one next to the truth.
_AMPLE_ROWS, _AMPLE_SIGNAL = 10, 400


@dataclass(eq=False)
class MarginalFit(Fit):
    """Its parameters are (B,) frames."""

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

    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: Fit | None
    ) -> Estimates:
        stack, start = Stack.of(Y, weights, self.alpha), None
        if source is not None and self._is_ample(source.distributions):
            start = source.distributions.in_full()[np.zeros(len(Y), dtype=int)]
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
                self.n,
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

    def refit_from(self, Y: Array, nested: Estimates) -> Estimates:
        stack, starts = Stack.of(Y, None, self.alpha), nested.parameters
        return by_value(nested.df, lambda df, i: self._fit(stack[i], df, starts[i]))

    def _is_ample(self, population: Frame) -> bool:
        """Tell whether replicates may start from the population alone."""
        enough = self.n >= _AMPLE_ROWS * self.n_parameters
        signal = self.n * population.concentration[0] ** 2
        return self.shape.full and enough and signal > _AMPLE_SIGNAL

    def _fit(self, stack: Stack, df: float, start: EigenFrame | None) -> Estimates:
        fit = fit_frames(
            stack,
            self.shape,
            radial_law(df),
            tol=self.tol,
            max_iter=self.max_iter,
            start=start,
        )
        return self._summarise(fit, np.full(len(stack), df))

    def _summarise(self, fit: FrameFit, dfs: Array) -> Estimates:
        log_likelihood = fit.log_likelihood(self.alpha)
        return Estimates(fit.converged, fit.objective, log_likelihood, dfs, fit.frame)

    def frames(self, at: Array | None = None) -> EigenFrame:
        return self.estimates.parameters[:, None]

    def whiten(self, Y: Array) -> WhitenedRows:
        return WhitenedRows.in_frames(self.estimates.parameters, Y)

    def influence(self, Y: Array) -> Influence:
        law, d = self.law, self.shape.d
        if self.shape.is_one_step:
            raise ValueError(
                f"With {self.n} rows of {d} columns the fit is no maximum of the "
                "likelihood, so its curvature gives no errors. Use bootstrap."
            )
        check_hessian_size(d if self.shape.isotropic else d * (d + 1) // 2 - 1)
        return marginal_influence(
            self.estimates.parameters.in_full(),
            Y,
            self.shape,
            law,
            self.alpha,
            self.df is None,
        )

    def with_shape(self, shape: Shape) -> "MarginalFit":
        if self.shape.is_low_rank and set(shape.blocks[1:]) <= {1}:
            shape = Shape(shape.blocks, True, self.shape.is_one_step and shape.rank > 0)
        return replace(self, shape=shape)

    def chi2_obstacle(self) -> str | None:
        if self.alpha:
            return "with a penalty"
        return None if self.shape.full else "against a shape that has ties of its own"


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMarginal(Unimodal):
    frame: Frame
    blocks: tuple[int, ...]  # the multiplicities of the eigenvalues
    alpha: float
    tol: float
    max_iter: int
    log_likelihood: float
    n_iter: int
    converged: bool
    is_one_step: bool = False

    @property
    def d(self) -> int:
        return self.frame.d

    @property
    def shape(self) -> Shape:
        return Shape(self.blocks, isinstance(self.frame, SpikedFrame), self.is_one_step)

    @property
    def n_parameters(self) -> int:
        return self.shape.n_parameters + self.df_was_chosen

    def log_densities(self, W: None, Y: Array) -> Array:
        return log_density(Y, self.frame, self.law)

    def frames(self, W: None) -> Frame:
        return self.frame[None]

    def as_fit(self, W: None, n: int) -> MarginalFit:
        df, mean = None if self.df_was_chosen else self.df, self.log_likelihood / n
        objective = mean - shape_penalty(self.frame.tangent_eigenvalues(), self.alpha)
        fit = MarginalFit(self.shape, n, df, self.alpha, self.tol, self.max_iter)
        return fit.having(Estimates.of_one(float(objective), mean, self.df, self.frame))

    def having(self, estimates: Estimates, n: int) -> "FittedMarginal":
        total, df = float(n * estimates.log_likelihood), float(estimates.df)
        return replace(self, frame=estimates.parameters, log_likelihood=total, df=df)
