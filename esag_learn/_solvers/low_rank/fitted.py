"""The record of a low-rank fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._distribution.frame import unit_columns
from ..._distribution.thin_frame import FactorFrame
from ..._distribution.whitened import WhitenedRows
from ..._support.saving import stored
from ..._support.typing import Array
from ..censored.rows import Amounts
from ..fitted import MOST_REPORTED_IN_FULL, Refittable
from ..procedure import Fits, Procedure
from ..regression.fitted import FittedRegression
from ..regression.links import make_link
from ..regression.model import Specification
from ..regression.search import reference_axes
from .fitting import TOL, solve
from .law import frames_of, means_of, rows_of
from .procedure import LowRankProcedure, padded
from .rows import FactorParameters
from .specification import LowRank

# A lasso leaves the slopes of a covariate that it drops below this, in units of noise.
_DROPPED = 1e-5


@stored("low-rank fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedLowRank(Refittable):
    specification: LowRank
    parts: FactorParameters  # with raw coefficients
    power: float
    mean_covariates: Array
    log_likelihood: float  # of the seen cells' directions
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
    ) -> "FittedLowRank":
        """Fit rows whose weights count them, and choose what is None."""
        model, to_raw = specification.on(W, weights)
        parts, state = solve(model, amounts, power, df, TOL, advance)
        rows, b = state.rows._replace(variances_of_parts=None), parts.coefficients
        if specification.regression.lasso:
            b = b * (np.abs(b).max(axis=0) > _DROPPED)
        values = rows.log_densities(rows.posterior(state.found.mode, TOL))
        return cls(
            specification=specification,
            parts=FactorParameters(parts.precisions, b @ to_raw, parts.loadings),
            power=rows.cells.power,
            df=rows.df,
            mean_covariates=weights @ W / weights.sum(),
            log_likelihood=float(weights @ values),
            n_iter=state.n_rounds,
            converged=bool(state.change < TOL),
        )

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

    def whiten(self, W: Array, Y: Array) -> WhitenedRows:
        return WhitenedRows.each_in_own(self.frames(W)[None], Y[None])

    def log_densities(self, W: Array, Y: Array) -> Array:
        return self.frames(W).log_density(Y.T[..., None], self.law)[:, 0]

    def observed_log_densities(self, W: Array, amounts: Amounts) -> Array:
        """Return Laplace's values, or the exact ones for rows with no hidden cell."""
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

    def procedure(self, W: Array, n: int) -> Procedure:
        raise NotImplementedError("a refit needs the table: see procedure_for")

    def procedure_for(self, W: Array, amounts: Amounts) -> LowRankProcedure:
        return LowRankProcedure(self.specification, W, amounts, self.power, self.df)

    def as_batch(self, n: int) -> Fits:
        mean, refit = (
            self.log_likelihood / n,
            padded(self.parts, self.specification.rank, None),
        )
        return Fits.of_one(mean, mean, self.df, refit)

    def with_fit(self, fit: Fits, n: int) -> "FittedLowRank":
        total = float(n * fit.log_likelihood)
        return replace(
            self, parts=fit.parameters.law, log_likelihood=total, origin=self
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
            log_likelihood=self.log_likelihood,
            start_log_likelihoods=np.array([self.log_likelihood]),
            n_parameters=sum(x.size for x in self.parts.parts()) - 1,
            n_iter=self.n_iter,
            converged=self.converged,
            names=self.names,
            df=self.df,
        )
