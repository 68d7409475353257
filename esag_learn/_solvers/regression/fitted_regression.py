"""The record of a regression, and its `Fit`."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._distribution.frames import Frame
from ..._distribution.laws import radial_law
from ..._distribution.parameterization import equivalent_signs, gamma_size
from ..._distribution.residuals import WhitenedRows
from ..._fit import (
    TRACE_WEIGHT,
    Covariates,
    Estimates,
    Fit,
    FitWithCovariates,
    Located,
    Unimodal,
)
from ..._utils.arrays import as_shares, batch_size, by_value, join
from ..._utils.linalg import polar
from ..._utils.messages import listing
from ..._utils.typing import Array, Streams
from ..marginal.samples import Shape
from .design import Specification, link_predictors, make_design, predictors
from .influence import EffectScores, Influence, effect_scores, influence
from .likelihood import Problem, leverage_penalty_weights
from .limits import MAX_PARAMETERS, check_enough_data, check_hessian_size
from .links import IsotropicLink, Link, make_link
from .solver import Regression, RegressionMaxima, best_df
from .starts import reference_axes


class RegressionFit(FitWithCovariates):
    """Its parameters are raw (B, d + g, 1 + p) coefficients.

    Wherever the data's fit searched over starts, each replicate gets the same search.
    """

    def __init__(
        self,
        model: Specification,
        W: Array,
        marginal: Frame,
        df: float | None,
        penalises_leverage: bool = False,
    ) -> None:
        self.model, self.n, self.d = model, len(W), marginal.d
        self._df = df  # None: chosen again for each replicate
        even = np.full(self.n, 1 / self.n)
        leverage_weights = (
            self._leverage_weights(W, even) if penalises_leverage else None
        )
        self._regression = Regression(
            model, W, marginal, np.ones(self.n), leverage_weights
        )
        self.shape = model.marginal_shape(self.d)

    @property
    def n_parameters(self) -> int:
        return self._regression.n_parameters

    def _leverage_weights(self, W: Array, weights: Array) -> Array:
        return leverage_penalty_weights(
            make_design(W, self.model.mu_columns, weights, True), weights, self.d
        )

    @property
    def _has_varying_gamma(self) -> bool:
        return self.model.link == "gamma" and not self._regression.designs[1].constant

    @property
    def _starts_from_source(self) -> bool:
        """The log link is smooth, so a replicate's maximum lies next to the truth."""
        model = self.model
        is_moving = model.link == "log" and not self._regression.designs[1].constant
        is_search = model.n_init not in (None, 1) or self._df is None
        return is_moving and not is_search and not model.lasso

    @property
    def batch_size(self) -> int:
        varies = not self._regression.designs[1].constant
        dense = (
            self.n_parameters if varies else self.d * self._regression.designs[0].rank
        )
        return batch_size(max(self.n * self.d, dense * dense // 16))

    @property
    def covariates(self) -> Covariates:
        W, weights = self._regression.W, self._regression.weights[0]
        designs = self.model._replace(l1_ratio=0.0).designs(W, weights)
        return Covariates(W, *(design.Z[0] / math.sqrt(self.n) for design in designs))

    def restricted(self, model: Specification) -> "RegressionFit":
        other = copy.copy(self)
        W, marginal = self._regression.W, self._regression.marginal
        penalises_leverage = self._regression.leverage_weights is not None
        RegressionFit.__init__(other, model, W, marginal, self._df, penalises_leverage)
        return other

    def with_shape(self, shape: Shape) -> "RegressionFit":
        if not shape.isotropic:
            raise ValueError(
                "A regression can only be tested against shape='isotropic'."
            )
        model = self.model._replace(link="isotropic", shape_columns=np.arange(0))
        return self.restricted(model)

    def estimate(
        self, Y: Array, streams: Streams, weights: Array | None, source: Fit | None
    ) -> Estimates:
        problem = self._regression.problem(Y)
        if source is not None and self._starts_from_source:
            link, frames = self._regression.link, source.distributions.in_full()
            theta = problem.project(
                frames.mu.T[:, None], link.shape_of(frames)[:, None]
            )
            starts = self._regression.coefficients(problem, theta)
            return self._finish(problem, [], np.full(len(Y), self._df), starts)
        if weights is None:
            return self._fit(problem, streams)
        if problem.leverage_weights is not None:
            weights = np.maximum(weights, TRACE_WEIGHT)
        resamples = [self._resample(problem, row) for row in as_shares(weights)]
        size = self.d + self._regression.link.size, 1 + self._regression.W.shape[1]
        B = len(weights)
        fits = Estimates(
            np.zeros(B, bool),
            np.zeros(B),
            np.zeros(B),
            np.zeros(B),
            np.zeros((B, *size)),
        )
        index = [b for b, resample in enumerate(resamples) if resample]
        if index:
            parts = {
                name: join([getattr(resamples[b], name) for b in index])
                for name in ("weights", "mean", "shape", "leverage_weights")
                if getattr(problem, name) is not None
            }
            fits[index] = self._fit(
                replace(problem, **parts), [streams[b] for b in index]
            )
        return fits

    def _resample(self, problem: Problem, weights: Array) -> Problem | None:
        """Return the problem under other weights, or None if they cannot be fitted."""
        W = self._regression.W
        mean, shape = self.model.designs(W, weights)
        resample = replace(problem, weights=weights[None], mean=mean, shape=shape)
        if problem.leverage_weights is not None:
            resample.leverage_weights = self._leverage_weights(W, weights)
        if resample.size < problem.size:  # a category was lost
            return None
        try:
            check_enough_data(resample, self.model, W, np.arange(self.n), None)
        except ValueError:
            return None
        return resample

    def _fit(self, problem: Problem, streams: Streams) -> Estimates:
        dfs, starts = np.full(problem.n_sets, self._df), None
        if self._df is None:
            rough, dfs = best_df(self._regression, problem, self.n)
            starts = None if self._has_varying_gamma else rough.coefficients
        return self._finish(problem, streams, dfs, starts)

    def refit_from(self, Y: Array, nested: Estimates) -> Estimates:
        problem = self._regression.problem(Y)
        return self._finish(problem, [], nested.df, nested.parameters)

    def _finish(
        self, problem: Problem, streams: Streams, dfs: Array, starts: Array | None
    ) -> Estimates:
        def solve(df: float, index: Array) -> Estimates:
            fit = self._regression.solve(
                replace(problem[index], law=radial_law(df)),
                [streams[b] for b in index] if starts is None else [],
                start=None if starts is None else starts[index],
            )
            ok = fit.converged & ~fit.spikes.any(axis=1)
            return Estimates(
                ok, fit.objective, fit.log_likelihood, dfs[index], fit.coefficients
            )

        return by_value(dfs, solve)

    def frames(self, at: Array | None = None) -> Frame:
        link, W = self._regression.link, self._regression.W if at is None else at
        W = W if W.shape[1] else W[:1]
        pairs = (link_predictors(raw, W, self.d) for raw in self.estimates.parameters)
        return join([link.frames(*pair)[None] for pair in pairs])

    def means(self, at: Array | None = None) -> Array:
        W = self._regression.W if at is None else at
        return predictors(self.estimates.parameters[:, : self.d], W)

    def whiten(self, Y: Array) -> WhitenedRows:
        shape, W = self.estimates.parameters[:, self.d :], self._regression.W
        constant = self._regression.designs[1].constant
        parts = (
            self.means(),
            shape[..., :1] if constant else predictors(shape, W),
            Y,
        )
        return self._regression.link.whiten(*(x.swapaxes(0, 1).copy() for x in parts))

    def refit_for_scores(
        self, Y: Array, streams: Streams, weights: Array | None = None
    ) -> "RegressionFit":
        return self.refit_to_data(Y, streams, weights)

    def scores(self, Y: Array, whitened: bool, with_shape: bool) -> EffectScores:
        regression = self._regression
        mu, shape = link_predictors(self.estimates.parameters[0], regression.W, self.d)
        reference, law = reference_axes(regression.marginal), self.law
        return effect_scores(
            regression.link, reference, mu, shape, Y, law, whitened, with_shape
        )

    def influence(self, Y: Array) -> Influence:
        if self.model.lasso:
            raise ValueError(
                "Standard errors are not valid after a lasso has selected covariates. "
                "Refit the selected ones on new rows, with l1_ratio=0."
            )
        check_hessian_size(self.n_parameters)
        problem = self._regression.problem(Y[None], self.law)
        theta = self._regression.theta_of(problem, self.estimates.parameters)
        return influence(problem, theta, np.ones(problem.size, bool), self._df is None)

    def chi2_obstacle(self) -> str | None:
        model = self.model
        if model.alpha or model.shape_alpha:
            return "with a penalty"
        if model.link == "gamma" and len(model.shape_columns):
            return "for shape covariates under link='gamma' (unlike link='log')"
        return None


COEFFICIENT_TABLES = "mu_intercept", "mu_coef", "gamma_intercept", "gamma_coef"


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedRegression(Unimodal):
    model: Specification
    mu_intercept: Array
    mu_coef: Array
    # An isotropic fit keeps no rows of these three, which would grow as d².
    gamma_intercept: Array
    gamma_coef: Array
    reference_axes: Array
    marginal: Frame | None  # format 1 kept none, but a study refits such a model
    mean_covariates: Array
    objective: float
    log_likelihood: float
    start_log_likelihoods: Array
    n_parameters: int
    n_iter: int
    converged: bool
    names: list[str] | None = None  # of y's columns

    @classmethod
    def of(
        cls,
        fit: RegressionMaxima,
        regression: Regression,
        df: float,
        total_weight: float,
    ) -> "FittedRegression":
        centre, model = regression.weights[0] @ regression.W, regression.model
        return cls(
            model=model,
            **_tables(fit.coefficients, regression.link.d, model.link, centre),
            reference_axes=reference_axes(regression.marginal)
            if regression.link.size
            else np.empty((0, regression.link.d)),
            marginal=regression.marginal,
            mean_covariates=centre,
            objective=float(fit.objective),
            log_likelihood=float(total_weight * fit.log_likelihood),
            start_log_likelihoods=total_weight * fit.start_objectives,
            n_parameters=regression.count_free(fit.coefficients),
            n_iter=max(int(fit.n_iter), 1),
            converged=bool(fit.converged),
            df=df,
        )

    @property
    def d(self) -> int:
        return len(self.mu_intercept)

    @cached_property
    def link(self) -> Link:
        if self.model.link == "isotropic":
            return IsotropicLink(self.d)
        return make_link(self.model.link, self.reference_axes)

    @property
    def coefficients(self) -> Array:
        mu = np.column_stack([self.mu_intercept, self.mu_coef])
        if not self.link.size:
            return mu
        return np.vstack([mu, np.c_[self.gamma_intercept, self.table("gamma_coef")]])

    def table(self, name: str) -> Array:
        """Return a field, with the rows of zeros that a wide fit does not keep."""
        kept = getattr(self, name)
        if len(kept):
            return kept
        if name == "reference_axes" and self.marginal is not None:
            return reference_axes(self.marginal)
        return np.zeros((gamma_size(self.d), *kept.shape[1:]))

    def coefficient_tables(self) -> dict[str, Array]:
        is_large = self.model.link == "isotropic" and self.n_parameters > MAX_PARAMETERS
        names = COEFFICIENT_TABLES[: 2 if is_large else None]  # γ's would be all zeros
        return {name: self.table(name) for name in names}

    def predictors(self, W: Array) -> tuple[Array, Array]:
        """Return μ and the shape, which has one column if it is constant."""
        shape = central = self.gamma_intercept[: self.link.size, None]
        with np.errstate(over="ignore", invalid="ignore"):
            mu = self.mu_intercept[:, None] + self.mu_coef @ W.T
            if self.gamma_coef.any():
                shape = shape + self.gamma_coef @ W.T
                central = central + self.gamma_coef @ self.mean_covariates[:, None]
        # A fit that did not converge can be extreme at its own rows.
        limit = (100 if self.model.link == "log" else 1e20) + 2 * np.abs(central)
        sane = (np.abs(mu) < 1e20).all(axis=0) & (np.abs(shape) < limit).all(axis=0)
        if not sane.all():
            raise ValueError(
                f"X is so far from the training covariates in "
                f"{listing('row', np.flatnonzero(~sane))} that the model overflows. "
                "Check the units of those rows."
            )
        return mu, shape

    def directions(self, W: Array) -> Array:
        return polar(self.predictors(W)[0])[1]

    def frames(self, W: Array) -> Frame:
        return self.link.frames(*self.predictors(W))

    def locate(self, W: Array, Y: Array) -> Located:
        mu, shape = self.predictors(W)
        rows = self.link.whiten_in_runs(mu, shape, Y)
        return Located(rows, polar(mu)[1], self.link.traces(shape))

    def log_densities(self, W: Array, Y: Array) -> Array:
        return self.link.log_density(*self.predictors(W), Y, self.law)

    def as_fit(
        self, W: Array, n: int, penalises_leverage: bool = False
    ) -> RegressionFit:
        assert self.marginal is not None
        df = None if self.df_was_chosen else self.df
        fit = RegressionFit(self.model, W, self.marginal, df, penalises_leverage)
        return fit.having(self.estimates(n))

    def estimates(self, n: int) -> Estimates:
        mean = self.log_likelihood / n
        return Estimates.of_one(self.objective, mean, self.df, self.coefficients)

    def having(self, estimates: Estimates, n: int) -> "FittedRegression":
        centre = self.mean_covariates
        guide = predictors(self.coefficients[self.d :], centre[None])[:, 0]
        tables = _tables(estimates.parameters, self.d, self.model.link, centre, guide)
        total = float(n * estimates.log_likelihood)
        return replace(self, **tables, log_likelihood=total, df=float(estimates.df))


def _tables(
    coefficients: Array, d: int, link: str, centre: Array, guide: Array | None = None
) -> dict[str, Any]:
    """Split raw coefficients. A `guide` γ sets the signs at the mean covariates."""
    mu, shape = coefficients[:d], coefficients[d:]
    if link == "gamma":
        gamma = predictors(shape, centre[None])[:, 0]
        shape = shape * equivalent_signs(gamma, d, guide)[:, None] + 0.0
    parts = mu[:, 0], mu[:, 1:], shape[:, 0], shape[:, 1:]
    return {name: x.copy() for name, x in zip(COEFFICIENT_TABLES, parts, strict=True)}
