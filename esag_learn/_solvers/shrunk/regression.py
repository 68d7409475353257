"""The shrunk regression: μ(x) is κ times the ridge regression of the unit rows.

Its constant shape is the shrunk scatter of the leave-one-out residuals, carried to the
log link's reference by parallel transport, and κ maximises their likelihood. So it is a
member of the family with the log link and a constant shape.
"""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from ..._distribution.laws import radial_law, tabulated
from ..._fit import Estimates, Fit
from ..._utils.arrays import as_shares, join, merge_repeats, row_keys
from ..._utils.linalg import dot, polar
from ..._utils.messages import fit_remedies
from ..._utils.typing import Array, Streams
from ..marginal.samples import Sample, Shape, samples_of
from ..regression.design import ModelMatrix, Specification, make_design, predictors
from ..regression.fitted_regression import FittedRegression, RegressionFit
from ..regression.links import Link, transported_residuals
from ..regression.starts import link_about, reference_axes
from .closed_form import Residuals, fit_shrunk
from .fitted_shrunk import refuse_errors, refuse_isotropy_test, shrunk_batch

# A row whose leverage is this near to 1 has a coefficient of its own, and no residual.
_OWN_COEFFICIENT = 1e-8


class Ridge:
    """Least squares of (d, n) unit rows, under any penalty on standardised slopes.

    It minimises the mean of ‖y - b - Bx‖², plus alpha ‖B‖². One decomposition of the
    covariates serves every alpha.
    """

    def __init__(self, design: ModelMatrix, Y: Array, shares: Array) -> None:
        """The design must be orthonormal under the rows' shares of the weight."""
        self.design, self._Y, self.shares = design, Y, shares
        self._unpenalised = (Y * shares) @ design.Z.T

    @classmethod
    def of(cls, W: Array, sample: Sample, columns: Array, intercept: bool) -> "Ridge":
        """Repeats count as one row, with all their weight."""
        shares = as_shares(merge_repeats(row_keys(sample.Y, W), sample.weights))
        return cls(make_design(W, columns, shares, intercept)[0], sample.Y, shares)

    def _factors(self, alpha: float) -> Array:
        return 1 / (1 + alpha * self.design.ridge)

    def at(self, alpha: float, Z: Array) -> Array:
        """Return the (d, m) predictions at (r, m) columns of the design."""
        return (self._unpenalised * self._factors(alpha)) @ Z

    def coefficients(self, alpha: float) -> Array:
        """Return the (d, 1 + p) intercepts and slopes, in the covariates' units."""
        return self.at(alpha, self.design.to_raw)

    def left_out(self, alpha: float) -> tuple[Array, Array]:
        """Return each row's prediction from the others, and its weight if any."""
        Z = self.design.Z
        free = 1 - self.shares * (self._factors(alpha) @ (Z * Z))
        errors = (self._Y - self.at(alpha, Z)) / np.maximum(free, _OWN_COEFFICIENT)
        return self._Y - errors, self.shares * (free > _OWN_COEFFICIENT)

    def residuals(self, alpha: float, reference: Array) -> Residuals | None:
        """Return the leave-one-out residuals, carried to a (d,) direction, if any."""
        means, weights = self.left_out(alpha)
        if np.count_nonzero(weights) < 2:
            return None
        lengths, u = polar(means)
        return Residuals(
            reference,
            transported_residuals(self._Y, u, reference),
            as_shares(weights),
            weight=1.0,
            divisor=1.0,  # the residuals have been left out already
            inflation=np.ones(len(weights)),
            cosines=dot(u, self._Y),
            lengths=lengths,
        )


def shrunk_regression(
    model: Specification,
    W: Array,
    sample: Sample,
    link: Link,
    reference: Array,
    shrinkage: float,
    df: float | None,
) -> tuple[Array, Array, float, float]:
    """Return μ's (d, 1 + p) coefficients, the (g,) shape, df and the mean of log f."""
    ridge = Ridge.of(W, sample, model.mu_columns, model.intercept)
    if (residuals := ridge.residuals(model.alpha, reference)) is None:
        raise ValueError(
            "The covariates fit all rows of y exactly, so no residual is left to show "
            "their spread. " + fit_remedies("set alpha > 0", "use fewer covariates")
        )
    frames, df = fit_shrunk([residuals], shrinkage, 1.0, df)
    mean = frames.concentration[0] * ridge.coefficients(model.alpha)
    # In the transported basis, the rows' laws differ only in ρ.
    lengths, u = polar(predictors(mean, W))
    Q = frames.locate(transported_residuals(sample.Y, u, reference))[2][0]
    log_f = (
        tabulated(radial_law(df)).density(link.d, lengths, dot(u, sample.Y), Q).log()
    )
    shape = link.shape_of(frames)[:, 0]
    return mean, shape, df, float(log_f @ ridge.shares)


class ShrunkRegressionFit(RegressionFit):
    shrinkage: float

    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: Fit | None
    ) -> Estimates:
        return join([self._one(sample) for sample in samples_of(Y, weights)])

    def _one(self, sample: Sample) -> Estimates:
        own, link = self._regression, self._regression.link
        raw = np.zeros((link.d + link.size, 1 + own.W.shape[1]))
        settings = link, own.marginal.direction[0], self.shrinkage, self._df
        try:
            raw[: link.d], raw[link.d :, 0], df, mean = shrunk_regression(
                self.model, own.W, sample, *settings
            )
        except ValueError:  # a resample may have too few rows, and is then not used
            return replace(Estimates.of_one(0.0, 0.0, 1.0, raw), ok=np.zeros(1, bool))
        return Estimates.of_one(mean, mean, df, raw)

    def refit_from(self, Y: Array, nested: Estimates) -> Estimates:
        return self.estimate(Y, [], None, None)

    def influence(self, Y: Array) -> NoReturn:
        refuse_errors()

    def with_shape(self, shape: Shape) -> NoReturn:
        refuse_isotropy_test()

    def chi2_obstacle(self) -> str:
        return "with shrinkage"


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedShrunkRegression(FittedRegression):
    """It keeps no rows of `gamma_coef`, which would be d²p/2 zeros."""

    shrinkage: float

    @classmethod
    def in_closed_form(
        cls,
        model: Specification,
        W: Array,
        sample: Sample,
        shrinkage: float,
        df: float | None,
    ) -> "FittedShrunkRegression":
        marginal = shrunk_batch(sample, shrinkage, df).parameters
        link = link_about(model.link, marginal)
        mean, shape, df, log_likelihood = shrunk_regression(
            model, W, sample, link, marginal.direction[0], shrinkage, df
        )
        total = sample.total_weight * log_likelihood
        return cls(
            model=model,
            shrinkage=shrinkage,
            df=df,
            mu_intercept=mean[:, 0],
            mu_coef=mean[:, 1:],
            gamma_intercept=shape,
            gamma_coef=np.empty((0, W.shape[1])),
            reference_axes=reference_axes(marginal)
            if link.size
            else np.empty((0, link.d)),
            marginal=marginal,
            mean_covariates=np.average(W, axis=0, weights=sample.weights)
            if W.size
            else np.empty(0),
            objective=log_likelihood,
            log_likelihood=total,
            start_log_likelihoods=np.array([total]),
            n_parameters=link.d * int(mean.any(axis=0).sum()) + link.size,
            n_iter=1,
            converged=True,
        )

    def as_fit(self, W: Array, n: int, *_: Any) -> ShrunkRegressionFit:
        assert self.marginal is not None
        df = None if self.df_was_chosen else self.df
        fit = ShrunkRegressionFit(self.model, W, self.marginal, df)
        fit.shrinkage = self.shrinkage
        return fit.having(self.estimates(n))
