"""Refits of a regression."""

import copy
import math
from dataclasses import replace

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.frame import Frame
from ..._distribution.laws.choice import radial_law
from ..._distribution.whitened import WhitenedRows
from ..._support.memory import batch_size
from ..._support.stacked import by_value, join
from ..._support.typing import Array, Streams
from ..marginal.shapes import Shape
from ..marginal.stack import as_shares
from ..procedure import TRACE_WEIGHT, Covariates, Fits, fit_restricted
from .anchors import leverage_penalty_weights
from .design import link_predictors, make_design, predictors
from .effect_scores import EffectScores, effect_scores
from .influence import Influence, influence
from .limits import check_enough_data, check_hessian_size
from .model import Specification
from .problem import Problem
from .search import reference_axes
from .solver import Regression
from .tuning import best_df

# A rugged search stacks four starts for each replicate, and takes long enough that
# smaller batches share out better among workers.
_MULTISTART_DIVISOR = 2


class RegressionProcedure:
    """The `Procedure` whose parameters are raw (B, d + g, 1 + p) coefficients.

    Each replicate gets the same search over starts as the data did.
    """

    def __init__(
        self,
        model: Specification,
        W: Array,
        marginal: EigenFrame,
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
        self.n_parameters = self._regression.n_parameters

    def _leverage_weights(self, W: Array, weights: Array) -> Array:
        return leverage_penalty_weights(
            make_design(W, self.model.mu_columns, weights, True), weights, self.d
        )

    @property
    def _has_varying_gamma(self) -> bool:
        return self.model.link == "gamma" and not self._regression.designs[1].constant

    @property
    def batch_size(self) -> int:
        varies = not self._regression.designs[1].constant
        dense = (
            self.n_parameters if varies else self.d * self._regression.designs[0].rank
        )
        size = batch_size(max(self.n * self.d, dense * dense // 16))
        return max(1, size // _MULTISTART_DIVISOR) if self._has_varying_gamma else size

    @property
    def covariates(self) -> Covariates:
        W, weights = self._regression.W, self._regression.weights[0]
        designs = self.model._replace(l1_ratio=0.0).designs(W, weights)
        return Covariates(W, *(design.Z[0] / math.sqrt(self.n) for design in designs))

    def restricted(self, model: Specification) -> "RegressionProcedure":
        other = copy.copy(self)
        W, marginal = self._regression.W, self._regression.marginal
        penalises_leverage = self._regression.leverage_weights is not None
        RegressionProcedure.__init__(
            other, model, W, marginal, self._df, penalises_leverage
        )
        return other

    def for_fit_test(self) -> "RegressionProcedure":
        if not self._has_varying_gamma or self.model.n_init is not None:
            return self
        return self.restricted(self.model._replace(most_starts=1))

    def with_shape(self, shape: Shape) -> "RegressionProcedure":
        if not shape.isotropic:
            raise ValueError(
                "A regression can only be tested against shape='isotropic'."
            )
        model = self.model._replace(link="isotropic", shape_columns=np.arange(0))
        return self.restricted(model)

    def refit(
        self,
        Y: Array,
        streams: Streams,
        *,
        weights: Array | None = None,
        truth: Frame | None = None,
    ) -> Fits:
        problem = self._regression.problem(Y)
        if weights is None:
            return self._fit(problem, streams)
        if problem.leverage_weights is not None:
            weights = np.maximum(weights, TRACE_WEIGHT)
        resamples = [self._resample(problem, row) for row in as_shares(weights)]
        size = self.d + self._regression.link.size, 1 + self._regression.W.shape[1]
        B = len(weights)
        fits = Fits(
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

    def _fit(self, problem: Problem, streams: Streams) -> Fits:
        dfs, starts = np.full(problem.n_sets, self._df), None
        if self._df is None:
            rough, dfs = best_df(self._regression, problem, streams)
            starts = None if self._has_varying_gamma else rough.coefficients
        return self._finish(problem, streams, dfs, starts)

    def refit_from(self, Y: Array, restricted: Fits) -> Fits:
        problem = self._regression.problem(Y)
        return self._finish(problem, [], restricted.df, restricted.parameters)

    def _finish(
        self, problem: Problem, streams: Streams, dfs: Array, starts: Array | None
    ) -> Fits:
        def solve(df: float, index: Array) -> Fits:
            fit = self._regression.solve(
                replace(problem[index], law=radial_law(df)),
                [streams[b] for b in index] if starts is None else [],
                start=None if starts is None else starts[index],
            )
            ok = fit.converged & ~fit.spikes.any(axis=1)
            return Fits(
                ok, fit.objective, fit.log_likelihood, dfs[index], fit.coefficients
            )

        return by_value(dfs, solve)

    def completed(
        self, fits: Fits, Y: Array, streams: Streams, drawn: bool = True
    ) -> Array:
        return Y

    def frames(self, fits: Fits, at: Array | None = None) -> EigenFrame:
        link, W = self._regression.link, self._regression.W if at is None else at
        W = W if W.shape[1] else W[:1]
        pairs = (link_predictors(raw, W, self.d) for raw in fits.parameters)
        return join([link.frames(*pair)[None] for pair in pairs])

    def means(self, fits: Fits, at: Array | None = None) -> Array:
        return predictors(
            fits.parameters[:, : self.d], self._regression.W if at is None else at
        )

    def whiten(self, fits: Fits, Y: Array) -> WhitenedRows:
        shape, W = fits.parameters[:, self.d :], self._regression.W
        constant = self._regression.designs[1].constant
        parts = (
            self.means(fits),
            shape[..., :1] if constant else predictors(shape, W),
            Y,
        )
        return self._regression.link.whiten(*(x.swapaxes(0, 1).copy() for x in parts))

    def fit_for_scores(self, Y: Array, streams: Streams) -> Fits:
        return fit_restricted(self, Y, streams)

    def effect_scores(
        self, fit: Fits, Y: Array, whitened: bool, with_shape: bool
    ) -> EffectScores:
        regression = self._regression
        mu, shape = link_predictors(fit.parameters[0], regression.W, self.d)
        reference, law = reference_axes(regression.marginal), radial_law(fit.df[0])
        return effect_scores(
            regression.link, reference, mu, shape, Y, law, whitened, with_shape
        )

    def influence(self, fit: Fits, Y: Array) -> Influence:
        if self.model.lasso:
            raise ValueError(
                "Standard errors are not valid after a lasso has selected covariates. "
                "Refit the selected ones on new rows, with l1_ratio=0."
            )
        check_hessian_size(self.n_parameters)
        problem = self._regression.problem(Y[None], radial_law(fit.df[0]))
        theta = self._regression.theta_of(problem, fit.parameters)
        return influence(problem, theta, np.ones(problem.size, bool), self._df is None)

    def chi2_obstacle(self) -> str | None:
        model = self.model
        if model.alpha or model.shape_alpha:
            return "with a penalty"
        if model.link == "gamma" and len(model.shape_columns):
            return "for shape covariates under link='gamma' (unlike link='log')"
        return None
