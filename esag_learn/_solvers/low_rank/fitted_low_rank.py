"""The record of a factor model, and its `Fit`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._distribution.density import log_density
from ..._distribution.frames import Frame
from ..._distribution.low_rank_frames import FactorFrame
from ..._distribution.residuals import WhitenedRows
from ..._fit import (
    MOST_REPORTED_IN_FULL,
    TRACE_WEIGHT,
    Covariates,
    Estimates,
    Fit,
    FitWithCovariates,
    Unimodal,
)
from ..._utils.arrays import Stacked, join
from ..._utils.linalg import dot, polar, unit_columns
from ..._utils.typing import Array, Streams
from ..censored.amounts import Amounts
from ..marginal.samples import Shape
from ..regression.design import Specification, make_design, predictors
from ..regression.fitted_regression import FittedRegression
from ..regression.influence import EffectScores, Influence
from ..regression.links import make_link, transported_residuals
from ..regression.starts import reference_axes
from .likelihood import (
    FactorParameters,
    Posterior,
    RowLikelihood,
    frames_of,
    means_of,
    rows_of,
)
from .solver import ROUGH_TOL, TOL, LowRank, solve

# So strong a pull ties the parts' noise.
_TIED = 1e9


@dataclass(slots=True)
class Refit(Stacked):
    law: FactorParameters  # with raw coefficients, and loadings padded to the most axes
    mode: Array  # (n, 2 + k) each row's own, or none if some rows had no weight
    covariance: Array


@dataclass(eq=False)
class LowRankFit(FitWithCovariates):
    """A factor model of one observed table.

    Directions that were drawn from a model are first censored and rounded as the
    observed table was. Any other directions stand for that table itself.
    """

    specification: LowRank
    W: Array
    amounts: Amounts
    power: float
    df: float
    is_rough: bool = False  # then no likelihood is worked out

    batch_size = 1

    def __post_init__(self) -> None:
        self.model, self.n = self.specification.regression, len(self.W)
        self.shape = self.model.marginal_shape(self.amounts.values.shape[1])

    @property
    def n_parameters(self) -> int:
        d, k = self.shape.d, self.specification.rank
        scales = 0 if self.shape.isotropic else d - 1
        return d * (len(self.covariates.mean_basis) + k) + scales - k * (k - 1) // 2

    @property
    def covariates(self) -> Covariates:
        even = np.full(self.n, 1 / self.n)
        Z = make_design(self.W, self.model.mu_columns, even, True).Z[0] / math.sqrt(
            self.n
        )
        return Covariates(self.W, Z, Z[:1])

    def restricted(self, model: Specification) -> "LowRankFit":
        return replace(
            self, specification=self.specification._replace(regression=model)
        )

    def with_shape(self, shape: Shape) -> "LowRankFit":
        if not shape.isotropic:
            raise ValueError("A low rank can only be tested against shape='isotropic'.")
        model = self.model._replace(link="isotropic")
        tied = self.specification._replace(regression=model, rank=0, pool=_TIED)
        return replace(self, specification=tied)

    def for_fit_test(self) -> "LowRankFit":
        return replace(self, is_rough=True)

    def chi2_obstacle(self) -> str | None:
        return "under a low rank, which shrinks its parameters"

    def influence(self, Y: Array) -> Influence:
        raise NotImplementedError("the errors of shares need no Hessian")

    def table(self, Y: Array, drawn: bool) -> Amounts:
        return self.amounts.recorded(Y, self.power) if drawn else self.amounts

    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: Fit | None
    ) -> Estimates:
        if weights is not None:
            return join([self._fit(self.amounts, x) for x in weights])
        return join([self._fit(self.table(x, source is not None), None) for x in Y])

    def _fit(self, amounts: Amounts, weights: Array | None) -> Estimates:
        counts = np.ones(self.n) if weights is None else weights
        used, tol = counts > 10 * TRACE_WEIGHT, ROUGH_TOL if self.is_rough else TOL
        model, to_raw = self.specification.on(self.W[used], counts[used])
        amounts = amounts if used.all() else amounts.take(used)
        parts, state = solve(model, amounts, self.power, self.df, tol)
        mean = math.nan
        if not self.is_rough:
            rows = state.rows._replace(variances_of_parts=None)
            values = rows.log_densities(rows.posterior(state.found.mode, TOL))
            mean = float(np.average(values, weights=model.weights))
        parts = FactorParameters(
            parts.precisions, parts.coefficients @ to_raw, parts.loadings
        )
        fit = Estimates.of_one(
            mean,
            mean,
            self.df,
            padded(parts, model.rank, state.found if weights is None else None),
        )
        fit.ok[0] = state.change < tol
        return fit

    def refit_from(self, Y: Array, nested: Estimates) -> Estimates:
        """Return the nested fits themselves: only the shrinkage put them ahead."""
        rank, each = self.specification.rank, _each(nested)
        stack = join([padded(x.law, rank, self._found(x))[None] for x in each])
        return replace(nested, parameters=stack)

    def _found(self, refit: Refit) -> Posterior | None:
        return Posterior(refit.mode, refit.covariance) if len(refit.mode) else None

    def _placed(
        self, refit: Refit, amounts: Amounts
    ) -> tuple[RowLikelihood, Posterior]:
        rows = rows_of(refit.law, self.W, amounts, self.power, self.df)
        return rows, self._found(refit) or rows.posterior()

    def completed(self, Y: Array, streams: Streams, drawn: bool = True) -> Array:
        placed = (
            self._placed(x, self.table(y, drawn))
            for x, y in zip(_each(self.estimates), Y, strict=True)
        )
        values = [
            rows.completed(found, rng).T
            for (rows, found), rng in zip(placed, streams, strict=True)
        ]
        return unit_columns(np.array(values))

    def frames(self, at: Array | None = None) -> Frame:
        W = self.W if at is None else at
        return join([frames_of(x.law, W)[None] for x in _each(self.estimates)])

    def whiten(self, Y: Array) -> WhitenedRows:
        return WhitenedRows.each_in_own(self.frames(), Y)

    def scores(self, Y: Array, whitened: bool, with_shape: bool) -> EffectScores:
        """Return the scores for each row's b·z: -βg, which needs no imputation."""
        rows, (mode, _) = self._placed(self.estimates.parameters[0], self.amounts)
        return self._scores(self.estimates.parameters[0].law, rows, mode)

    def scores_of_table(self, amounts: Amounts) -> EffectScores:
        """Return them under the same fit, for another record of the same rows."""
        refit = self.estimates.parameters[0]
        rows = rows_of(refit.law, self.W, amounts, self.power, self.df)
        return self._scores(refit.law, rows, rows.posterior(refit.mode, ROUGH_TOL).mode)

    def _scores(
        self, law: FactorParameters, rows: RowLikelihood, mode: Array
    ) -> EffectScores:
        is_observed = self.amounts.is_ever_observed
        precisions, coefficients, loadings = law[is_observed].parts()
        axes, lengths, _ = np.linalg.svd(loadings, full_matrices=False)

        def stretched(X: Array, exponent: float) -> Array:
            return X + (X @ axes * ((1 + lengths**2) ** exponent - 1)) @ axes.T

        scores = stretched(mode[:, 1:2] * rows.noise(mode)[:, is_observed], 0.5)
        means = unit_columns(stretched(rows.Z @ coefficients.T, -0.5).T).T
        tangent = scores - means * (scores * means).sum(axis=1, keepdims=True)
        return EffectScores(
            scores, tangent, scores[:, :0], stretched(tangent, 0.5) / precisions
        )


def _each(fits: Estimates) -> list[Refit]:
    return [fits.parameters[b] for b in range(len(fits))]


def padded(parts: FactorParameters, rank: int, found: Posterior | None) -> Refit:
    """Add factors with zero loadings, so that fits of any rank make one stack."""
    k = parts.loadings.shape[1]
    loadings = np.pad(parts.loadings, [(0, 0), (0, rank - k)])
    n = len(found.mode) if found else 0
    mode, covariance = np.zeros((n, 2 + rank)), np.tile(np.eye(2 + rank), (n, 1, 1))
    if found:
        mode[:, : 2 + k], covariance[:, : 2 + k, : 2 + k] = found
    return Refit(
        FactorParameters(parts.precisions, parts.coefficients, loadings),
        mode,
        covariance,
    )


# A lasso leaves the slopes of a covariate that it drops below this, in units of noise.
_DROPPED = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedLowRank(Unimodal):
    specification: LowRank
    parts: FactorParameters  # with raw coefficients
    power: float
    mean_covariates: Array
    log_likelihood: float  # of the observed cells' directions
    esag_log_likelihood: float  # of `in_full`, with censored cells at their means
    n_iter: int
    converged: bool
    names: list[str] | None = None
    # The fit whose axes a replicate's coefficients of the shape refer to.
    origin: "FittedLowRank | None" = None

    @classmethod
    def of(
        cls,
        specification: LowRank,
        W: Array,
        amounts: Amounts,
        weights: Array,
        power: float | None,
        df: float | None,
        advance: Callable[[int], Any] = bool,
        only_imputes: bool = False,
    ) -> "FittedLowRank":
        """Fit rows whose weights count them, and choose what is None.

        A fit that `only_imputes` is never asked for its nearest ESAG.
        """
        model, to_raw = specification.on(W, weights)
        parts, state = solve(model, amounts, power, df, TOL, advance)
        rows, b = state.rows._replace(variances_of_parts=None), parts.coefficients
        if specification.regression.lasso:
            b = b * (np.abs(b).max(axis=0) > _DROPPED)
        values = rows.log_densities(rows.posterior(state.found.mode, TOL))
        fitted = cls(
            esag_log_likelihood=math.nan,
            specification=specification,
            parts=FactorParameters(parts.precisions, b @ to_raw, parts.loadings),
            power=rows.cells.power,
            df=rows.df,
            mean_covariates=weights @ W / weights.sum(),
            log_likelihood=float(weights @ values),
            n_iter=state.n_rounds,
            converged=bool(state.change < TOL),
        )
        if only_imputes:
            return fitted
        Y = np.zeros(amounts.values.shape)
        Y[:, amounts.is_ever_observed] = rows.completed(state.found, None)
        total = weights @ fitted.esag_log_densities(W, unit_columns(Y.T))
        return replace(fitted, esag_log_likelihood=float(total))

    @property
    def model(self) -> Specification:
        return self.specification.regression

    @property
    def mu_coef(self) -> Array:
        return self.parts.coefficients[:, 1:] / self.parts.precisions[:, None]

    def frames(self, W: Array) -> FactorFrame:
        return frames_of(self.parts, W)

    def directions(self, W: Array) -> Array:
        return unit_columns(means_of(self.parts, W))

    def log_densities(self, W: Array, Y: Array) -> Array:
        return log_density(Y.T[..., None], self.frames(W), self.law)[:, 0]

    def observed_log_densities(self, W: Array, amounts: Amounts) -> Array:
        """Return Laplace's values, or the exact ones for rows with no censored cell."""
        values, whole = np.empty(len(W)), amounts.censored.sum(axis=1) == 0
        if whole.any():
            Y = unit_columns(amounts.take(whole).observed_shares.T ** self.power)
            values[whole] = self.log_densities(W[whole], Y)
        if not whole.all():
            rows = rows_of(
                self.parts, W[~whole], amounts.take(~whole), self.power, self.df
            )
            values[~whole] = rows.log_densities(rows.posterior())
        # A lone part says nothing, which Laplace only nearly finds.
        values[((amounts.values > 0) | (amounts.sides != 0)).sum(axis=1) == 1] = 0
        return values

    def completions(
        self, W: Array, amounts: Amounts, streams: list[Any]
    ) -> list[Array]:
        """Return (d, n) directions for each stream. None gives the expected values."""
        rows = rows_of(self.parts, W, amounts, self.power, self.df)
        found = rows.posterior(tol=TOL)
        return [unit_columns(rows.completed(found, rng).T) for rng in streams]

    def as_fit(self, W: Array, amounts: Amounts) -> LowRankFit:  # type: ignore[override]
        """It needs the observed table, whose limits and totals its replicates get."""
        mean = self.log_likelihood / len(W)
        refit = padded(self.parts, self.specification.rank, None)
        fit = LowRankFit(self.specification, W, amounts, self.power, self.df)
        return fit.having(Estimates.of_one(mean, mean, self.df, refit))

    def having(self, estimates: Estimates, n: int) -> "FittedLowRank":
        total = float(n * estimates.log_likelihood)
        return replace(
            self,
            parts=estimates.parameters.law,
            log_likelihood=total,
            esag_log_likelihood=math.nan,
            origin=self,
        )

    def coefficient_tables(self) -> dict[str, Array]:
        if len(self.parts.precisions) <= MOST_REPORTED_IN_FULL:
            return self.in_full.coefficient_tables()
        mu = self._nearest_mu()
        return {"mu_intercept": mu[:, 0], "mu_coef": mu[:, 1:]}

    def _nearest_mu(self) -> Array:
        """Scale the coefficients as the nearest ESAG at the mean covariates is."""
        centre = self.frames(self.mean_covariates[None])
        scale = centre.esag_concentration[0] / np.linalg.norm(centre.means[0])
        return scale * self.parts.coefficients / self.parts.precisions[:, None]

    @cached_property
    def in_full(self) -> FittedRegression:
        """The nearest ESAG regression with a constant shape."""
        mu, marginal = (
            self._nearest_mu(),
            self.frames(self.mean_covariates[None]).in_full(),
        )
        axes = (
            self.origin.in_full.reference_axes
            if self.origin
            else reference_axes(marginal)
        )
        shape = make_link(self.model.link, axes).shape_of(marginal)[:, 0]
        return FittedRegression(
            model=self.model,
            mu_intercept=mu[:, 0],
            mu_coef=mu[:, 1:],
            gamma_intercept=shape,
            gamma_coef=np.zeros((len(shape), mu.shape[1] - 1)),
            reference_axes=axes,
            marginal=marginal,
            mean_covariates=self.mean_covariates,
            objective=np.nan,
            log_likelihood=self.esag_log_likelihood,
            start_log_likelihoods=np.array([self.esag_log_likelihood]),
            n_parameters=sum(x.size for x in self.parts.parts()) - 1,
            n_iter=self.n_iter,
            converged=self.converged,
            names=self.names,
            df=self.df,
        )

    def esag_log_densities(self, W: Array, Y: Array) -> Array:
        """Return `in_full.log_densities` of (d, n) directions, with nothing d × d."""
        centre = self.frames(self.mean_covariates[None])
        rho, means = polar(predictors(self._nearest_mu(), W))
        residuals = transported_residuals(Y, means, centre.direction[0])
        to_unit_determinant = (centre.concentration / centre.esag_concentration) ** 2
        Q = centre.locate(residuals)[2][0] * to_unit_determinant
        return self.law.density(len(Y), rho, dot(Y, means), Q).log()
