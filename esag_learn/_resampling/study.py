"""A user's estimator, cloned and fitted, in the form that the tasks need."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from .._distribution.frame import Frame
from .._estimators.base import solver_settings
from .._estimators.regressor import ESAGRegressor, as_response
from .._estimators.wrappers import SINGLE, Unwrapped, require
from .._solvers.marginal.shapes import Shape
from .._solvers.marginal.steps import penalty
from .._solvers.regression.design import predictors
from .._solvers.regression.solver import marginal_frame
from .._support.typing import Array, Table
from .procedures import MarginalProcedure, Procedure, RegressionProcedure
from .runner import Results


class Study:
    """Steps before the model are fitted once, here, and are held fixed in resamples."""

    procedure: Procedure
    fit: Results  # the observed one, as a batch of one

    def __init__(
        self,
        estimator: Any,
        X: Table,
        y: Table,
        caller: str,
        kinds: tuple[type, ...] = SINGLE,
    ) -> None:
        if isinstance(require(estimator, kinds, caller), ESAGRegressor) and y is None:
            as_response(y)  # for its message
        self.inner = Unwrapped(clone(estimator).fit(X, y), kinds, caller)
        self.W, self.Y = self.inner.data(X, y)
        self.truth = self.inner.frames(self.W)
        model, (d, n) = self.inner.model, self.Y.shape
        log_likelihood = np.array([model.log_likelihood_ / n])
        if self.inner.regression:
            names = getattr(model, "feature_names_in_", None)
            spec = model._model(
                None if names is None else list(names), self.W.shape[1], d
            )
            marginal = marginal_frame(spec, self.Y, np.ones(n))
            reference = model.reference_axes_
            self.procedure = RegressionProcedure(spec, self.W, marginal, reference)
            objective = np.array([model._objective])
            parameters = {"coefficients": model._coefficients[None]}
        else:
            shape = Shape(model._blocks)
            self.procedure = MarginalProcedure(shape, n, **solver_settings(model))
            objective = log_likelihood - penalty(model.eigenvalues_, model.alpha)
            parameters = self.truth._asdict()
        self.fit = {
            "objective": objective,
            "log_likelihood": log_likelihood,
            **parameters,
        }

    def covariates_at(self, at: Table) -> Array | None:
        """Return the model's covariates for rows given in X's own columns."""
        if at is None:
            return None
        if not self.inner.regression:
            raise ValueError(
                "at gives covariates, but this model has none. Leave at out, or use "
                "ESAGRegressor."
            )
        return self.inner.covariates(at)

    def refitted_model(self, fits: Results, b: int) -> Any:
        """Return a copy of the fitted model that holds replicate b's parameters."""
        original = self.inner.model
        model = copy.copy(original)
        log_likelihood = self.procedure.n * fits["log_likelihood"][b]
        if self.inner.regression:
            centre = predictors(original._coefficients, original._mean_covariates[None])
            model._store(
                fits["coefficients"][b], log_likelihood, centre[len(self.Y) :, 0]
            )
        else:
            model._store(
                Frame(*(fits[name][b] for name in Frame._fields)), log_likelihood
            )
        return model
