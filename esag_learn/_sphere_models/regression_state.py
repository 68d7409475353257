"""A fitted regression: its coefficients, and the distributions that they give."""

import copy
from typing import Any

import numpy as np

from .._distribution.frame import Frame
from .._distribution.gamma_map import equivalent_signs, gamma_size
from .._distribution.whitened import WhitenedRows
from .._input.labels import check_column_order, column_names
from .._input.tables import as_directions, as_matrix, check_same_length, shape_of
from .._solvers.procedure import Fits
from .._solvers.regression.design import link_predictors, predictors
from .._solvers.regression.links import Link, make_link
from .._solvers.regression.search import reference_axes
from .._solvers.regression.solver import Maxima, Regression
from .._solvers.regression.vectors import polar
from .._support.messages import listing
from .._support.typing import Array, Table
from .base import DensityModel
from .refittable import COEFFICIENT_TABLES


class RegressionState(DensityModel):
    _has_covariates = True
    _target_names: list[str] | None

    def _record(
        self,
        fit: Maxima,
        regression: Regression,
        total_weight: float,
    ) -> None:
        """Keep one fit, as plain arrays and numbers."""
        model = regression.model
        self._link_name = model.link
        self._columns = model.mu_columns, model.shape_columns
        self._marginal_parts = regression.marginal.parts()
        self._mean_covariates = regression.weights[0] @ regression.W
        self._objective = float(fit.objective)
        self._n_parameters = (
            regression.count_free(fit.coefficients) + self._df_was_chosen
        )
        self.reference_axes_ = reference_axes(regression.marginal)
        self.shape_alpha_ = model.shape_alpha
        self.start_log_likelihoods_ = total_weight * fit.start_objectives
        self.n_iter_, self.converged_ = max(int(fit.n_iter), 1), bool(fit.converged)
        self._store(fit.coefficients, float(total_weight * fit.log_likelihood))

    def _fitted_in_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        # Inference fits a clone, so it never asks an opened model for the last two.
        added = {"shape_alpha_": 0.0, "_columns": (), "_marginal_parts": ()}
        return {**super()._fitted_in_format_1(state), **added}

    def _store(
        self, coefficients: Array, log_likelihood: float, guide: Array | None = None
    ) -> None:
        """Keep raw coefficients. A `guide` γ sets the signs at the mean covariates."""
        d = len(self.reference_axes_)
        mu, shape = coefficients[:d], coefficients[d:]
        if self._link_name == "isotropic":
            shape = np.zeros((gamma_size(d), mu.shape[1]))
        elif self._link_name == "gamma":
            gamma = predictors(shape, self._mean_covariates[None])[:, 0]
            shape = shape * equivalent_signs(gamma, d, guide)[:, None] + 0.0
        self.mu_intercept_, self.mu_coef_ = mu[:, 0].copy(), mu[:, 1:].copy()
        self.gamma_intercept_ = shape[:, 0].copy()
        self.gamma_coef_ = shape[:, 1:].copy()
        self.log_likelihood_ = float(log_likelihood)

    @property
    def _link(self) -> Link:
        return make_link(self._link_name, self.reference_axes_)

    @property
    def _coefficients(self) -> Array:
        mu = np.column_stack([self.mu_intercept_, self.mu_coef_])
        shape = np.column_stack([self.gamma_intercept_, self.gamma_coef_])
        return np.vstack([mu, shape[: self._link.size]])

    def _new_covariates(self, X: Table) -> Array:
        self._check_columns(X)
        return as_matrix(X, "X", min_columns=0)

    def _predictors(self, W: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            mu, shape = link_predictors(self._coefficients, W, len(self.mu_intercept_))
        limit = 100 if self._link_name == "log" else 1e20
        sane = (np.abs(mu) < 1e20).all(axis=0) & (np.abs(shape) < limit).all(axis=0)
        if not sane.all():
            raise ValueError(
                f"X is so far from the training covariates in "
                f"{listing('row', np.flatnonzero(~sane))} that the model overflows. "
                "Check the units of those rows."
            )
        return mu, shape

    # The members of `Refittable` that read the fit.
    def _directions(self, W: Array) -> Array:
        return polar(self._predictors(W)[0])[1]

    def _frames(self, W: Array) -> Frame:
        return self._link.frames(*self._predictors(W))

    def _whiten(self, W: Array, Y: Array) -> WhitenedRows:
        return self._link.whiten_in_runs(*self._predictors(W), Y)

    def _new_response(self, y: Table, n: int) -> Array:
        """Return the (d, n) directions that a fitted model is asked about."""
        names, known = column_names(y), self._target_names
        check_column_order(y, "y", known)
        if (
            names
            and known
            and names != known
            and not (_numbered(names) or _numbered(known))
        ):
            raise ValueError(
                f"y has the {listing('column', names)}, but the model was fitted to "
                f"the {listing('column', known)}. Pass them in that order."
            )
        Y = as_response(y, d=len(self.mu_intercept_))
        check_same_length(n, Y.shape[1])
        return Y

    def _fits(self, n: int) -> Fits:
        figures = np.array([[self._objective], [self.log_likelihood_ / n], [self.df_]])
        objective, mean, df = figures
        return Fits(np.ones(1, bool), objective, mean, df, self._coefficients[None])

    def _with_fit(self, fit: Fits, n: int) -> "RegressionState":
        model, d = copy.copy(self), len(self.mu_intercept_)
        guide = predictors(self._coefficients[d:], self._mean_covariates[None])[:, 0]
        model._store(fit.parameters, float(n * fit.log_likelihood), guide)
        model.df_ = float(fit.df)
        return model

    def _coefficient_tables(self) -> dict[str, Array]:
        return {name: getattr(self, f"{name}_") for name in COEFFICIENT_TABLES}


def _numbered(names: list[str]) -> bool:
    """Tell whether the labels are numbers, which need not match from table to table."""
    return all(name.isdigit() for name in names)


def as_response(y: Table, **options: Any) -> Array:
    if y is None:
        raise ValueError(
            "A regression requires y to be passed, but the target y is None. Pass the "
            "covariates as X and the (n, d) directions as y."
        )
    if len(shape_of(y)) == 1:
        raise ValueError(
            "y is 1-D, but it must hold one direction a row, with shape (n, d) and "
            "d >= 2. Convert angles with esag_learn.preprocessing.AnglesToSphere."
        )
    return as_directions(y, "y", **options)
