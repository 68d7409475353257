"""The two kinds of model of compositions: a full ESAG shape, and a low rank."""

from dataclasses import dataclass, replace

import numpy as np

from .._solvers.censored.gibbs import completions
from .._solvers.censored.latent import Latent
from .._solvers.censored.likelihood import censored_log_density
from .._solvers.censored.procedure import CensoredProcedure
from .._solvers.censored.rows import Amounts
from .._solvers.low_rank.fitted import FittedLowRank
from .._solvers.low_rank.law import means_of
from .._solvers.procedure import WithCovariates
from .._solvers.regression.fitted import FittedRegression
from .._solvers.tables.shares import full_mean_shares, low_rank_mean_shares
from .._support.saving import stored
from .._support.typing import Array
from .fitted_parts import FittedComposition


@stored("low-rank parts fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankComposition(FittedComposition):
    sphere: FittedLowRank
    shape_alpha: float  # what a full shape of this table would start from

    @property
    def rank(self) -> int:
        return self.sphere.parts.loadings.shape[1]

    @property
    def loadings(self) -> Array:
        """In units of each part's own noise, with each axis's largest positive."""
        L = self.sphere.parts.loadings
        return L * np.sign(L[np.abs(L).argmax(axis=0), range(self.rank)])

    @property
    def regression(self) -> FittedRegression:
        return self.sphere.in_full

    def of_parts(self, kept: Array) -> "LowRankComposition":
        """Return the law of some parts, for resampling. It has no expected shares."""
        return replace(self, sphere=replace(self.sphere, parts=self.sphere.parts[kept]))

    def _mean_shares(self, W: Array) -> Array:
        return low_rank_mean_shares(
            self.sphere.parts, W, self.sphere.df, self.sphere.power
        )

    def _points(self, W: Array, rng: np.random.Generator) -> Array:
        parts, n = self.sphere.parts, len(W)
        noise = rng.standard_normal((n, len(parts.precisions)))
        noise += rng.standard_normal((n, parts.loadings.shape[1])) @ parts.loadings.T
        means = means_of(parts, W) * self.sphere.law.draw_scales(rng, (n,))
        return means.T + noise / parts.precisions

    def _observed_log_densities(self, W: Array, amounts: Amounts) -> Array:
        return self.sphere.observed_log_densities(W, amounts)

    def _completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]:
        return self.sphere.completions(W, amounts, [np.random.default_rng(0)] * count)

    def procedure(self, W: Array, amounts: Amounts) -> WithCovariates:
        return self.sphere.procedure_for(W, amounts)


@stored("full parts fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class FullShapeComposition(FittedComposition):
    sphere: FittedRegression
    # It filled the table's hidden cells. Without one, the shape itself does so.
    filler: FittedLowRank | None = None

    rank = loadings = None

    @property
    def shape_alpha(self) -> float:
        return self.sphere.model.shape_alpha

    @property
    def regression(self) -> FittedRegression:
        return self.sphere

    def _latent(self, W: Array) -> Latent:
        mu, shape = self.sphere.predictors(W)
        return Latent(self.sphere.link, mu[None], shape[None], self.sphere.df)

    def _mean_shares(self, W: Array) -> Array:
        return full_mean_shares(self._latent(W), self.response.power)

    def _points(self, W: Array, rng: np.random.Generator) -> Array:
        latent = self._latent(W)
        noise = latent.root().times(rng.standard_normal(latent.mu.shape))[0]
        return (latent.mu[0] * self.sphere.law.draw_scales(rng, (len(W),)) + noise).T

    def _observed_log_densities(self, W: Array, amounts: Amounts) -> Array:
        rows = amounts.on_sphere(self.response.power)
        if not rows.censored.any():
            return self.sphere.log_densities(W, rows.Y[0])
        return censored_log_density(rows, self._latent(W))[0]

    def _completions(self, amounts: Amounts, W: Array, count: int) -> list[Array]:
        streams = [np.random.default_rng(0)]
        if self.filler:
            return self.filler.completions(W, amounts, streams * count)
        rows = amounts.on_sphere(self.response.power)
        return [Y[0] for Y in completions(rows, self._latent(W), streams, count)]

    def procedure(self, W: Array, amounts: Amounts) -> WithCovariates:
        sphere = self.sphere
        if not amounts.censored.any():
            return sphere.procedure(W, len(W), penalises_leverage=True)
        assert self.filler and sphere.marginal  # a study refits a model that lacks them
        filler = self.filler.procedure_for(W, amounts)
        return CensoredProcedure(sphere.model, sphere.marginal, filler)
