"""The record of a regression: its coefficients, and the distributions they give."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.gamma_map import equivalent_signs, gamma_size
from ..._distribution.whitened import WhitenedRows
from ..._support.messages import listing
from ..._support.saving import stored
from ..._support.typing import Array
from ..fitted import Refittable
from ..procedure import Fits
from .design import link_predictors, predictors
from .links import Link, make_link
from .model import Specification
from .procedure import RegressionProcedure
from .search import reference_axes
from .solver import Regression, RegressionMaxima
from .vectors import polar

COEFFICIENT_TABLES = "mu_intercept", "mu_coef", "gamma_intercept", "gamma_coef"


@stored("regression fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedRegression(Refittable):
    model: Specification
    mu_intercept: Array
    mu_coef: Array
    gamma_intercept: Array
    gamma_coef: Array
    reference_axes: Array
    marginal: EigenFrame | None  # format 1 kept none, but a study refits such a model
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
            reference_axes=reference_axes(regression.marginal),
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
        return make_link(self.model.link, self.reference_axes)

    @property
    def coefficients(self) -> Array:
        mu = np.column_stack([self.mu_intercept, self.mu_coef])
        shape = np.column_stack([self.gamma_intercept, self.gamma_coef])
        return np.vstack([mu, shape[: self.link.size]])

    def coefficient_tables(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in COEFFICIENT_TABLES}

    def predictors(self, W: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            mu, shape = link_predictors(self.coefficients, W, self.d)
        limit = 100 if self.model.link == "log" else 1e20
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

    def frames(self, W: Array) -> EigenFrame:
        return self.link.frames(*self.predictors(W))

    def whiten(self, W: Array, Y: Array) -> WhitenedRows:
        return self.link.whiten_in_runs(*self.predictors(W), Y)

    def log_densities(self, W: Array, Y: Array) -> Array:
        return self.link.log_density(*self.predictors(W), Y, self.law)

    def procedure(
        self, W: Array, n: int, penalises_leverage: bool = False
    ) -> RegressionProcedure:
        assert self.marginal is not None
        df = None if self.df_was_chosen else self.df
        return RegressionProcedure(self.model, W, self.marginal, df, penalises_leverage)

    def as_batch(self, n: int) -> Fits:
        mean = self.log_likelihood / n
        return Fits.of_one(self.objective, mean, self.df, self.coefficients)

    def with_fit(self, fit: Fits, n: int) -> "FittedRegression":
        centre = self.mean_covariates
        guide = predictors(self.coefficients[self.d :], centre[None])[:, 0]
        tables = _tables(fit.parameters, self.d, self.model.link, centre, guide)
        total = float(n * fit.log_likelihood)
        return replace(self, **tables, log_likelihood=total, df=float(fit.df))


def _tables(
    coefficients: Array, d: int, link: str, centre: Array, guide: Array | None = None
) -> dict[str, Any]:
    """Split raw coefficients. A `guide` γ sets the signs at the mean covariates."""
    mu, shape = coefficients[:d], coefficients[d:]
    if link == "isotropic":
        shape = np.zeros((gamma_size(d), mu.shape[1]))
    elif link == "gamma":
        gamma = predictors(shape, centre[None])[:, 0]
        shape = shape * equivalent_signs(gamma, d, guide)[:, None] + 0.0
    parts = mu[:, 0], mu[:, 1:], shape[:, 0], shape[:, 1:]
    return {name: x.copy() for name, x in zip(COEFFICIENT_TABLES, parts, strict=True)}
