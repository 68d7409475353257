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
from ..._search import RIDGES, can_hold_out, deal_folds, fold_masks
from ..._utils.arrays import as_shares, join, merge_repeats, row_keys
from ..._utils.linalg import angles, dot, polar
from ..._utils.messages import remedies
from ..._utils.typing import Array, Streams
from ..._validation.arguments import MAX_DIMENSION
from ..defaults import Pilot
from ..marginal.samples import Sample, Shape, samples_of
from ..regression.design import Specification, make_design, predictors
from ..regression.fitted_regression import FittedRegression, RegressionFit
from ..regression.links import Link, transported_residuals
from ..regression.starts import link_about, reference_axes
from .closed_form import Residuals, fit_shrunk
from .fitted_shrunk import refuse_errors, refuse_isotropy_test, shrunk_batch

# A row whose leverage is this near to 1 has a coefficient of its own, and no residual.
_OWN_COEFFICIENT = 1e-8
# Groups are left out in up to this many folds.
_GROUP_FOLDS = 10


class Ridge:
    """Least squares of (d, n) unit rows, under any penalty on standardised slopes.

    It minimises the mean of ‖y - b - Bx‖², plus alpha ‖B‖². One decomposition of the
    covariates serves every alpha.
    """

    def __init__(
        self,
        model: Specification,
        W: Array,
        sample: Sample,
        groups: Array | None = None,
    ) -> None:
        """Repeats count as one row, with all their weight."""
        self._Y, keys = sample.Y, row_keys(sample.Y, W)
        self.shares = as_shares(merge_repeats(keys, sample.weights))
        self.design = make_design(W, model.mu_columns, self.shares, model.intercept)[0]
        self._unpenalised = (self._Y * self.shares) @ self.design.Z.T
        self.n_units, self._folds = sample.n_rows, None  # the rows, or their groups
        if groups is not None and can_hold_out(self.design.Z.T, groups):
            self.n_units = len(np.unique(groups[self.shares > 0]))
            self._folds = deal_folds(keys * self.shares, _GROUP_FOLDS, groups)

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
        Z, errors = self.design.Z, self._Y - self.at(alpha, self.design.Z)
        if self._folds is None:
            free = 1 - self.shares * (self._factors(alpha) @ (Z * Z))
            errors /= np.maximum(free, _OWN_COEFFICIENT)
            return self._Y - errors, self.shares * (free > _OWN_COEFFICIENT)
        curvature = np.diag(1 / self._factors(alpha) + _OWN_COEFFICIENT)
        for is_out in fold_masks(self._folds):
            own = Z[:, is_out]
            weighted = own * self.shares[is_out]
            pull = weighted @ errors[:, is_out].T
            errors[:, is_out] += (
                np.linalg.solve(curvature - weighted @ own.T, pull).T @ own
            )
        return self._Y - errors, self.shares

    def inflations(self) -> tuple[Array, Array]:
        """Return the rows' shares, and the factors by which left-out residuals grow."""
        means, weights = self.left_out(0)
        inside = self._Y - self.at(0, self.design.Z)
        lengths = [
            np.linalg.norm(x, axis=0) + 1e-100 for x in (self._Y - means, inside)
        ]
        # A row with a coefficient of its own has no residual to grow, and no share.
        return as_shares(weights + 1e-100), np.where(
            weights > 0, lengths[0] / lengths[1], 1
        )

    def pilot(self, alpha: float, df: float | None) -> Pilot:
        """Return the best shrinkage of the residuals. Too wide a shape stays round."""
        rows = self.residuals(alpha, polar(self._Y @ self.shares[:, None])[1][:, 0])
        has_shape = len(self._Y) <= MAX_DIMENSION
        return Pilot.of(rows, df) if rows and has_shape else Pilot(1.0, np.inf)

    def best_alpha(self) -> float:
        """Return the penalty whose left-out predictions miss by the least angle."""

        def miss(alpha: float) -> float:
            return float(angles(self.left_out(alpha)[0], self._Y) @ self.shares)

        return min(RIDGES, key=miss)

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
            folds=self._folds,
        )


def shrunk_regression(
    model: Specification,
    W: Array,
    sample: Sample,
    link: Link,
    reference: Array,
    shrinkage: float,
    df: float | None,
    groups: Array | None,
) -> tuple[Array, Array, float, float]:
    """Return μ's (d, 1 + p) coefficients, the (g,) shape, df and the mean of log f."""
    ridge = Ridge(model, W, sample, groups)
    if (residuals := ridge.residuals(model.alpha, reference)) is None:
        raise ValueError(
            "The covariates fit all rows of y exactly, so no residual is left to show "
            "their spread. " + remedies("set alpha > 0", "use fewer covariates")
        )
    frames, df = fit_shrunk([residuals], shrinkage, 1.0, df, ridge.n_units)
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
    groups: Array | None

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
                self.model, own.W, sample, *settings, self.groups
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
    groups: Array | None = None  # of the training rows, which refits leave out whole

    @classmethod
    def in_closed_form(
        cls,
        model: Specification,
        W: Array,
        sample: Sample,
        shrinkage: float,
        df: float | None,
        groups: Array | None,
    ) -> "FittedShrunkRegression":
        marginal = shrunk_batch(sample, shrinkage, df).parameters
        link = link_about(model.link, marginal)
        mean, shape, df, log_likelihood = shrunk_regression(
            model, W, sample, link, marginal.direction[0], shrinkage, df, groups
        )
        total = sample.total_weight * log_likelihood
        return cls(
            model=model,
            shrinkage=shrinkage,
            groups=groups,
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
        fit.shrinkage, fit.groups = self.shrinkage, self.groups
        return fit.having(self.estimates(n))
