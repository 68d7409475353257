"""The record of a shrunk fit to one sample, and its `Fit`."""

from dataclasses import dataclass
from typing import NoReturn

from ..._distribution.density import log_density
from ..._distribution.laws import radial_law, tabulated
from ..._fit import Estimates, Fit
from ..._utils.arrays import join
from ..._utils.typing import Array, Streams
from ..marginal.fitted_marginal import FittedMarginal, MarginalFit
from ..marginal.samples import Sample, Shape, samples_of
from .closed_form import Residuals, fit_shrunk


def refuse_errors() -> NoReturn:
    raise ValueError(
        "A fit with shrinkage is no maximum of the likelihood, so its curvature gives "
        "no errors. Use bootstrap, or fit a plain model with shrinkage=None."
    )


def refuse_isotropy_test() -> NoReturn:
    raise ValueError(
        "Shrinkage draws the shape towards isotropy, which is the hypothesis to be "
        "tested. Test a plain model with shrinkage=None; if rows are few, give a rank."
    )


def shrunk_batch(sample: Sample, shrinkage: float, df: float | None) -> Estimates:
    """Fit one sample, as a batch of one."""
    rows = Residuals.about_mean(*sample)
    is_usable = bool(rows.divisor)
    if not is_usable:  # a resample of one row: it keeps its place, and is not used
        rows = Residuals.about_mean(sample.Y, None)
    frames, df = fit_shrunk([rows], shrinkage, 1.0, df, sample.n_rows)
    mean = log_density(sample.Y, frames, tabulated(radial_law(df)))[0] @ rows.shares
    fit = Estimates.of_one(mean, mean, df, frames[0])
    fit.ok[0] = is_usable
    return fit


@dataclass(eq=False)
class ShrunkFit(MarginalFit):
    shrinkage: float

    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: Fit | None
    ) -> Estimates:
        return join(
            [shrunk_batch(x, self.shrinkage, self.df) for x in samples_of(Y, weights)]
        )

    def influence(self, Y: Array) -> NoReturn:
        refuse_errors()

    def with_shape(self, shape: Shape) -> NoReturn:
        refuse_isotropy_test()


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedShrunk(FittedMarginal):
    shrinkage: float

    @classmethod
    def of(cls, sample: Sample, shrinkage: float, df: float | None) -> "FittedShrunk":
        fit = shrunk_batch(sample, shrinkage, df)[0]
        frame = fit.parameters
        rank = len(frame.eigenvalues) - 1
        return cls(
            frame=frame,
            blocks=Shape.of_rank(rank, frame.d).blocks,
            shrinkage=shrinkage,
            df=float(fit.df),
            log_likelihood=float(sample.total_weight * fit.log_likelihood),
            alpha=0.0,
            tol=0.0,
            max_iter=1,
            n_iter=1,
            converged=True,
        )

    def as_fit(self, W: None, n: int) -> ShrunkFit:
        plain = super().as_fit(W, n)
        settings = plain.shape, n, plain.df, plain.alpha, plain.tol, plain.max_iter
        return ShrunkFit(*settings, self.shrinkage).having(plain.estimates)
