"""The record of a fit without covariates."""

from dataclasses import dataclass, replace

from ..._distribution.frame import Frame
from ..._distribution.thin_frame import SpikedFrame
from ..._distribution.whitened import WhitenedRows
from ..._support.saving import stored
from ..._support.typing import Array
from ..fitted import Refittable
from ..procedure import Fits
from .procedure import MarginalProcedure
from .scores import shape_penalty
from .shapes import Shape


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
    def shape(self) -> Shape:
        return Shape(self.blocks, isinstance(self.frame, SpikedFrame), self.is_one_step)

    @property
    def n_parameters(self) -> int:
        return self.shape.n_parameters + self.df_was_chosen

    def log_densities(self, W: None, Y: Array) -> Array:
        return self.frame.log_density(Y, self.law)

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
