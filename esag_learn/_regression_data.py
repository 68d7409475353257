"""A regression's training rows, and the likelihoods that are set up on them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ._checks.marginal import Wording, checked_fit
from ._distribution.laws import radial_law
from ._search import ALPHA_GRID, CHEAP_D, can_fold, choose_alpha, first_df
from ._settings import has_few_rows, warn_if_too_weak
from ._solvers.marginal.samples import Sample
from ._solvers.marginal.tuning import best_of, scores_without_a_fit
from ._solvers.regression.design import Specification, make_design
from ._solvers.regression.likelihood import Problem
from ._solvers.regression.limits import check_enough_data
from ._solvers.regression.solver import (
    HeldOutRegression,
    Regression,
    best_df,
    regression_least_df,
)
from ._utils.arrays import as_shares
from ._utils.typing import Array, Table
from ._validation.arguments import MAX_DIMENSION, as_generator
from ._validation.labels import check_same_names, column_names
from ._validation.tables import (
    as_directions,
    as_matrix,
    check_same_length,
    shape_of,
    weights_of,
)

_SHRINK = "set shape_alpha='auto'", "use shape='isotropic'"


class RegressionData(NamedTuple):
    """The rows that have any weight."""

    W: Array  # (n, p)
    sample: Sample
    rows: Array  # their numbers in the caller's table
    covariate_names: list[str] | None
    wording: Wording
    leverage_weights: Array | None = None

    @classmethod
    def read(
        cls, X: Table, y: Table, Y: Array, sample_weight: Table
    ) -> "RegressionData":
        W = as_matrix(X, "X", min_columns=0)
        check_same_length(len(W), Y.shape[1])
        weights = weights_of(sample_weight, len(W))
        rows = np.flatnonzero(weights)
        sample = Sample(Y.take(rows, axis=1), weights[rows])
        return cls(
            W[rows],
            sample,
            rows,
            column_names(X),
            Wording("y", column_names(y), _SHRINK),
        )

    def set_up(self, model: Specification, df: float) -> tuple[Regression, Problem]:
        """Fit the marginal model, and refuse a regression that has no maximum."""
        (Y, weights), law = self.sample, radial_law(df)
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

    def choose_settings(
        self,
        model: Specification,
        df: float | None,
        choose_shrinkage: bool,
        n_jobs: int | None,
        advance: Callable[[int], object],
    ) -> tuple[Specification, float]:
        """Choose `shape_alpha` by cross-validation if asked, and a df that is None."""
        d, n = self.sample.Y.shape
        least = regression_least_df(model, n, d, min(1 + len(model.mu_columns), n - 1))
        choose_shrinkage &= model.link != "isotropic"
        few_rows = bool(model.shape_alpha) and has_few_rows(
            self.sample, model.marginal_shape(d)
        )
        if choose_shrinkage and not can_fold(*self.sample):
            self.set_up(model, df or first_df(least))  # for its clearer refusals
            raise ValueError("shape_alpha='auto' needs three distinct rows. Add rows.")

        def held_out(df: float) -> HeldOutRegression:
            self.set_up(model, df)  # for its refusals
            return HeldOutRegression(model, self.W, self.sample, radial_law(df), n_jobs)

        def choose(df: float, guess: float | None = None) -> float:
            if d <= CHEAP_D:
                return choose_alpha(held_out(df), None, advance)
            if guess is None:
                design = self._design(model)
                guess = best_of(
                    scores_without_a_fit(self.sample, design, df, ALPHA_GRID)
                )
            return choose_alpha(held_out(df), guess, advance)

        shape_alpha = model.shape_alpha
        if choose_shrinkage:
            shape_alpha = choose(df or first_df(least))
        if df is None:
            pilot = self.set_up(
                model._replace(shape_alpha=shape_alpha), first_df(least)
            )
            df = float(best_df(*pilot, [as_generator(0)])[1][0])
            if choose_shrinkage and df != first_df(least):
                shape_alpha = choose(df, shape_alpha)
        if few_rows and not choose_shrinkage:
            warn_if_too_weak(
                partial(held_out, df),
                shape_alpha,
                self.sample,
                self._design(model),
                df,
                "shape_alpha",
            )
        return model._replace(shape_alpha=shape_alpha), df

    def _design(self, model: Specification) -> Array:
        """Return μ's (n, r) design."""
        assert self.sample.weights is not None
        return (
            make_design(self.W, model.mu_columns, as_shares(self.sample.weights), True)
            .Z[0]
            .T
        )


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
