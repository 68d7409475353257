"""A regression's training rows, and the likelihoods that are set up on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._checks.marginal import Wording, checked_fit
from ._distribution.laws import radial_law
from ._distribution.parameterization import gamma_size
from ._search import CHEAP_D, FOLD_TOL, can_fold, choose_alpha, first_df
from ._solvers.defaults import covariates_that_move
from ._solvers.marginal.samples import Sample
from ._solvers.regression.design import Specification, link_predictors
from ._solvers.regression.likelihood import Problem
from ._solvers.regression.limits import MAX_PARAMETERS, check_enough_data
from ._solvers.regression.solver import (
    HeldOutRegression,
    Regression,
    best_df,
    regression_least_df,
)
from ._utils.typing import Array, Table
from ._validation.arguments import MAX_DIMENSION
from ._validation.labels import check_same_names, column_names
from ._validation.sheet import paired_groups
from ._validation.tables import (
    as_directions,
    as_matrix,
    check_same_length,
    shape_of,
    weights_of,
)

_SHRINK = "set shrinkage='auto'", "set shape_alpha='auto'", "use shape='isotropic'"


class RegressionData(NamedTuple):
    """The rows that have any weight."""

    W: Array  # (n, p)
    sample: Sample
    rows: Array  # their numbers in the caller's table
    covariate_names: list[str] | None
    wording: Wording
    leverage_weights: Array | None = None
    groups: Array | None = None  # numbered from 0

    @classmethod
    def read(
        cls, X: Table, y: Table, Y: Array, sample_weight: Table, groups: Table
    ) -> "RegressionData":
        W = as_matrix(X, "X", min_columns=0)
        check_same_length(len(W), Y.shape[1])
        weights = weights_of(sample_weight, len(W))
        rows = np.flatnonzero(weights)
        sample = Sample(Y.take(rows, axis=1), weights[rows])
        if groups is not None:
            numbers = paired_groups(groups, X, y, len(W))[rows]
            groups = np.unique(numbers, return_inverse=True)[1]
        return cls(
            W[rows],
            sample,
            rows,
            column_names(X),
            Wording("y", column_names(y), _SHRINK),
            groups=groups,
        )

    @property
    def n_units(self) -> float:
        """The number of rows, or of groups."""
        return self.sample.n_rows if self.groups is None else self.groups.max() + 1.0

    def set_up(
        self, model: Specification, df: float | None
    ) -> tuple[Regression, Problem]:
        """Fit the marginal model, and refuse a regression that has no maximum.

        A df that is yet to be chosen is taken as heavy, so that no outlier turns it.
        """
        (Y, weights), law = self.sample, radial_law(df or self._robust_df(model))
        assert weights is not None
        shape = model.marginal_shape(len(Y))
        marginal = checked_fit(
            self.sample, shape, law, self.wording, alpha=model.shape_alpha, final=False
        )
        regression = Regression(
            model, self.W, marginal.frame, weights, self.leverage_weights
        )
        problem = regression.problem(Y[None], law)
        check_enough_data(problem, model, self.W, self.rows, self.covariate_names)
        return regression, problem

    def _robust_df(self, model: Specification) -> float:
        d, n = self.sample.Y.shape
        rank = min(1 + len(model.mu_columns), n - 1)
        return first_df(regression_least_df(model, n, d, rank))

    def with_best_shape_alpha(
        self, model: Specification, df: float | None, advance: Callable[[int], object]
    ) -> Specification:
        """Choose `shape_alpha` by cross-validation, and again under its best df."""

        def under(df: float, model: Specification) -> Specification:
            self.set_up(model, df)  # for its refusals
            if not can_fold(*self.sample):
                raise ValueError(
                    "shape_alpha='auto' needs three distinct rows. Add rows."
                )
            held_out = HeldOutRegression(model, self.W, self.sample, radial_law(df))
            guess = model.shape_alpha if len(self.sample.Y) > CHEAP_D else None
            return model._replace(shape_alpha=choose_alpha(held_out, guess, advance))

        model = under(df or self._robust_df(model), model)
        if df is None:
            model = under(best_df(*self.set_up(model, None), self.n_units)[1][0], model)
        return model

    def shape_covariates(
        self, model: Specification, df: float | None
    ) -> tuple[Array, Array] | None:
        """Return any columns that move the shape, and μ under a constant shape."""
        (d, n), p = self.sample.Y.shape, self.W.shape[1]
        # The shape stays under a parameter for every two rows, and the limit of size.
        g, room = (
            gamma_size(d),
            min(self.sample.n_rows / 2, MAX_PARAMETERS - d * (1 + p)),
        )
        if not (model.link == "log" and model.intercept and p and room >= 2 * g):
            return None
        regression, problem = self.set_up(model, df)
        fit = regression.solve(problem, [], rough_tol=FOLD_TOL)
        mu, shape = link_predictors(fit.coefficients[0], self.W, d)
        stacked = mu[:, None], shape[:, None], self.sample.Y[:, None]
        scores = regression.link.scores(*stacked, problem.law)[1][d:, 0].T
        groups = np.arange(n) if self.groups is None else self.groups
        chosen = covariates_that_move(
            scores, self.W, self.sample, groups, int(room // g) - 1
        )
        return (np.array(chosen), mu) if chosen else None


def as_response(y: Table, most: int = MAX_DIMENSION, **options: Any) -> Array:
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
    return as_directions(y, "y", most=most, **options)


def read_response(y: Table, n: int, d: int, names: list[str] | None) -> Array:
    """Return the (d, n) directions that a model with these columns is asked about."""
    check_same_names(y, "y", names)
    Y = as_response(y, max(d, MAX_DIMENSION), d=d)
    check_same_length(n, Y.shape[1])
    return Y
