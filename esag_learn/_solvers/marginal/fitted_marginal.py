"""The record of a fit without covariates, and the procedure that repeats it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._distribution.density import log_density
from ..._distribution.frames import EigenFrame, Frame
from ..._distribution.laws import radial_law
from ..._distribution.low_rank_frames import SpikedFrame
from ..._distribution.residuals import WhitenedRows
from ..._fit import Fits, Refittable
from ..._persistence import stored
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


@dataclass(frozen=True)
class MarginalProcedure:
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
        population: Frame | None = None,
    ) -> Fits:
        stack, start = Stack.of(Y, weights, self.alpha), None
        if population is not None and self._is_ample(population):
            start = population.in_full()[np.zeros(len(Y), dtype=int)]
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

    def _is_ample(self, population: Frame) -> bool:
        """Tell whether replicates may start from the population alone."""
        enough = self.n >= _AMPLE_ROWS * self.n_parameters
        signal = self.n * population.concentration[0] ** 2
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
        return replace(self, shape=shape)

    def chi2_obstacle(self) -> str | None:
        if self.alpha:
            return "with a penalty"
        return None if self.shape.full else "against a shape that has ties of its own"


@stored("marginal fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMarginal(Refittable):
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

    def whiten(self, W: None, Y: Array) -> WhitenedRows:
        return WhitenedRows.in_frames(self.frames(W), Y[None])

    def procedure(self, W: None, n: int) -> MarginalProcedure:
        df = None if self.df_was_chosen else self.df
        return MarginalProcedure(self.shape, n, df, self.alpha, self.tol, self.max_iter)

    def as_batch(self, n: int) -> Fits:
        mean = self.log_likelihood / n
        objective = mean - shape_penalty(self.frame.tangent_eigenvalues(), self.alpha)
        return Fits.of_one(float(objective), mean, self.df, self.frame)

    def with_fit(self, fit: Fits, n: int) -> "FittedMarginal":
        total = float(n * fit.log_likelihood)
        return replace(
            self, frame=fit.parameters, log_likelihood=total, df=float(fit.df)
        )
