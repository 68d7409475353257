"""What cross-validation compares for a regression: ridges, and sets of covariates.

Every criterion returns, for each setting, the held-out sums of three measures: the
weight, the log-density, and the angle from the prediction.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._distribution.laws import radial_law, tabulated
from ..._distribution.parameterization import gamma_size
from ..._search import FOLD_TOL, ROWS_FOR_RHO, SEARCH_TOL
from ..._utils.arrays import label_distinct, row_keys
from ..._utils.linalg import angles, dot, polar
from ..._utils.typing import Array
from ..marginal.samples import Sample
from ..marginal.solver import fit_frames
from ..shrunk.closed_form import Training
from ..shrunk.regression import Ridge
from .design import RANK_TOLERANCE, Specification, link_predictors, predictors
from .influence import inverse_information
from .likelihood import Problem
from .limits import check_enough_data
from .links import transported_residuals
from .solver import Regression


class Rows(NamedTuple):
    W: Array  # (n, p)
    Y: Array  # (d, n)

    def weighted(self, weights: Array) -> tuple[Array, Sample]:
        used = np.flatnonzero(weights)
        return self.W[used], Sample(self.Y.take(used, axis=1), weights[used])

    def ridge(self, weights: Array) -> Ridge:
        every = np.arange(self.W.shape[1])
        model = Specification("log", every, every[:0], True, 0, 0, 0, None, 0, 1)
        return Ridge(model, *self.weighted(weights))


def _sums(new: Sample, log_f: Array, means: Array) -> Array:
    """Return the measures of settings with these (G, m) log-densities of new rows."""
    weight, miss = new.total_weight, angles(means, new.Y) @ new.weights
    return np.array([[weight, x, miss] for x in log_f @ new.weights])


def held_out_ridges(
    rows: Rows, alphas: Sequence[float], train: Array, test: Array
) -> Array:
    """Measure the ridge's predictions under each alpha. They have no log-density."""
    ridge, (W, new) = rows.ridge(train), rows.weighted(test)
    Z, unknown = predictors(ridge.design.to_raw, W), np.full((1, len(W)), np.nan)
    return np.vstack([_sums(new, unknown, ridge.at(x, Z)) for x in alphas])


class ShrunkRegressions(NamedTuple):
    """One ridge, with each shrinkage of its shape under each df."""

    rows: Rows
    alpha: float
    shrinkages: Sequence[float]
    dfs: Sequence[float]

    @property
    def settings(self) -> list[dict[str, Any]]:
        shared: Any = {"alpha": self.alpha, "mu_features": None, "gamma_features": []}
        grid = itertools.product(self.dfs, self.shrinkages)
        return [{"shrinkage": x, "df": df, **shared} for df, x in grid]

    def __call__(self, train: Array, test: Array) -> Array:
        ridge, (W, new) = self.rows.ridge(train), self.rows.weighted(test)
        means = ridge.at(self.alpha, predictors(ridge.design.to_raw, W))
        log_f = np.full((len(self.dfs), len(self.shrinkages), len(W)), np.nan)
        reference = polar(self.rows.Y @ train[:, None])[1][:, 0]
        if residuals := ridge.residuals(self.alpha, reference):
            training, (lengths, u) = Training([residuals]), polar(means)
            shapes = training.scatters.shapes(self.shrinkages, 1.0)
            c, Q = (
                dot(u, new.Y),
                shapes.locate(transported_residuals(new.Y, u, reference))[1][0],
            )
            fits = training.concentrations(shapes, self.dfs, ROWS_FOR_RHO)
            for own, df, (kappa, _) in zip(log_f, self.dfs, fits, strict=True):
                own[:] = (
                    tabulated(radial_law(df))
                    .density(len(u), kappa.T * lengths, c, Q)
                    .log()
                )
        return _sums(new, log_f.reshape(-1, len(W)), means)


# A group of slopes stays if its Wald statistic exceeds this many times its size. 0
# keeps all, and 2 is Akaike's criterion. Rows in clusters inflate the statistics far
# beyond.
_THRESHOLDS = 0.0, 2.0, 4.0, 16.0, 64.0
# Set by hand: each parameter needs this many of the rows' n(d - 1) coordinates, and a
# search takes seconds up to this many parameters that are fitted by BFGS.
COORDINATES_EACH, _MOST_PARAMETERS = 5, 300
# A fit that needs more steps than this is all but unbounded, and no candidate.
_MAX_ITER = 300


class _FullFit(NamedTuple):
    """The fit with all the groups of slopes. It orders them, and starts the others."""

    regression: Regression
    problem: Problem
    coefficients: Array
    log_likelihood: float

    def nested_models(self) -> list[Specification]:
        """Return the model that each threshold selects, if the Hessian allows any."""
        model, problem = self.regression.model, self.problem
        theta = self.regression.theta_of(problem, self.coefficients)
        n = _count_distinct(self.regression.W, Sample(problem.Y[0]))
        try:
            of_mean, of_shape = group_strengths(problem, theta, model, n)
        except ValueError:
            return []
        return [
            model._replace(
                mu_columns=model.mu_columns[of_mean >= x],
                shape_columns=model.shape_columns[of_shape >= x],
            )
            for x in _THRESHOLDS
        ]

    def predict(self, model: Specification, W: Array, Y: Array) -> tuple[Array, Array]:
        """Fit a nested model, and return new rows' (1, m) log-densities and means."""
        full, law = self.regression, self.problem.law
        nested = Regression(model, full.W, full.marginal, full.weights[0])
        problem = nested.problem(self.problem.Y, law)
        fit = nested.solve(problem, [], start=self.coefficients)
        mu, shape = link_predictors(fit.coefficients[0], W, len(Y))
        with np.errstate(all="ignore"):  # a new row can lie far out
            log_f = nested.link.log_density(mu, shape, Y, law)
        return np.where(fit.converged, log_f, np.nan)[None], mu


class Selections(NamedTuple):
    """Maximum likelihood under the log link, on nested sets of covariates.

    A covariate's slopes in μ are one group, and those in the shape another. The sets
    are found anew in each fold, by backward elimination from the fit with all the
    groups.
    """

    rows: Rows
    shape_moves: bool
    dfs: Sequence[float]

    def suits(self, weights: Array) -> bool:
        """Tell whether the full model has rows to spare, and is affordable."""
        (d, _), p = self.rows.Y.shape, self.rows.W.shape[1]
        size = d * (1 + p) + gamma_size(d) * (1 + p * self.shape_moves)
        if size > _MOST_PARAMETERS or (self.shape_moves and not p * gamma_size(d)):
            return False
        return COORDINATES_EACH * size <= _count_distinct(
            *self.rows.weighted(weights)
        ) * (d - 1)

    def at_likeliest_df(self, weights: Array) -> "Selections":
        """Keep only the df under which the model with all the groups fits best."""
        fits = self._full_fits(*self.rows.weighted(weights))
        scores = [x.log_likelihood if x else -np.inf for x in fits]
        return self._replace(dfs=[self.dfs[int(np.argmax(scores))]])

    def settings(self, weights: Array) -> list[dict[str, Any] | None]:
        """Return what all the rows select, or None where there is no fit."""
        found: list[dict[str, Any] | None] = []
        for full in self._full_fits(*self.rows.weighted(weights)):
            models = full.nested_models() if full else []
            found += [
                {
                    "shrinkage": None,
                    "df": full and full.problem.law.df,
                    "alpha": 0.0,
                    "mu_features": model.mu_columns.tolist(),
                    "gamma_features": model.shape_columns.tolist(),
                }
                for model in models
            ]
            found += [None] * (len(_THRESHOLDS) - len(models))
        return found

    def __call__(self, train: Array, test: Array) -> Array:
        W, new = self.rows.weighted(test)
        sums = np.full((len(self.dfs), len(_THRESHOLDS), 3), np.nan)
        sums[..., 0] = new.total_weight
        for own, full in zip(
            sums, self._full_fits(*self.rows.weighted(train)), strict=True
        ):
            by_size: dict[int, Array] = {}  # the sets are nested, so a size names one
            for j, model in enumerate(full.nested_models() if full else []):
                size = len(model.mu_columns) + len(model.shape_columns)
                if full and size not in by_size:
                    by_size[size] = _sums(new, *full.predict(model, W, new.Y))
                own[j] = by_size[size]
        return sums.reshape(-1, 3)

    def _full_fits(self, W: Array, sample: Sample) -> list[_FullFit | None]:
        """Fit all the groups under each df in turn, until there is no maximum."""
        columns, d = _independent_columns(W, sample.shares), len(sample.Y)
        model = Specification(
            link="log" if d > 2 else "isotropic",
            mu_columns=columns,
            shape_columns=columns if self.shape_moves else columns[:0],
            intercept=True,
            alpha=0.0,
            l1_ratio=0.0,
            shape_alpha=0.0,
            n_init=1,
            tol=SEARCH_TOL,
            max_iter=_MAX_ITER,
        )
        fits: list[_FullFit | None] = [None] * len(self.dfs)
        # Light tails are the last to let a fit close in on a few rows, so they come
        # first.
        order, start = np.argsort(self.dfs)[::-1], None
        laws = [radial_law(df) for df in self.dfs]
        marginal = fit_frames(
            sample.stack(), model.marginal_shape(d), laws[order[0]], tol=FOLD_TOL
        )
        if marginal.degenerate[0]:
            return fits
        regression = Regression(model, W, marginal.frame, sample.shares)
        try:
            check_enough_data(
                regression.problem(sample.Y[None]), model, W, np.arange(len(W)), None
            )
        except ValueError:  # a model that the rows cannot determine is no candidate
            return fits
        for j in order:
            problem = regression.problem(sample.Y[None], laws[j])
            fit = regression.solve(problem, [np.random.default_rng(0)], start=start)
            if not fit.converged[0] or fit.spikes.any():
                break
            start = fit.coefficients
            fits[j] = _FullFit(regression, problem, start, float(fit.log_likelihood[0]))
        return fits


def _count_distinct(W: Array, sample: Sample) -> int:
    return int(label_distinct(row_keys(sample.Y, W)).max()) + 1


def _independent_columns(W: Array, shares: Array) -> Array:
    """Return the columns that add something to an intercept and the ones before."""
    centred = (W - W[0]) / (np.abs(W).max(axis=0) + 1e-300)
    centred = (centred - shares @ centred) * np.sqrt(shares)[:, None]
    basis = centred[:, :0]
    kept: list[int] = []
    for j, column in enumerate(centred.T):
        rest = column - basis @ (column @ basis)
        if (length := np.linalg.norm(rest)) > 10 * RANK_TOLERANCE * np.linalg.norm(
            column
        ):
            basis, kept = np.c_[basis, rest / length], [*kept, j]
    return np.array(kept, dtype=int)


def group_strengths(
    problem: Problem, theta: Array, model: Specification, n: int
) -> tuple[Array, Array]:
    """Return the threshold at which each covariate leaves μ, and each the shape.

    The group with the least Wald statistic for its size leaves first. The others are
    then conditioned on its being 0, which approximates their refit, and so on.
    """
    # Each group is a matrix that turns θ into its slopes.
    groups, identity = [], problem.split(np.eye(problem.size))
    parts = (problem.mean, model.mu_columns), (problem.shape, model.shape_columns)
    for coefficients, (design, columns) in zip(identity, parts, strict=True):
        for column in design.to_raw[0].T[1 + columns] if len(columns) else ():
            groups.append((coefficients @ (column / np.abs(column).max())).T)

    estimate, covariance = theta[0], inverse_information(problem, theta) / n
    strengths, left, highest = np.zeros(len(groups)), list(range(len(groups))), 0.0

    def wald_per_slope(j: int) -> float:
        slopes = groups[j] @ estimate
        variance = groups[j] @ covariance @ groups[j].T
        return slopes @ np.linalg.solve(variance, slopes) / len(slopes)

    while left:
        statistic, weakest = min((wald_per_slope(j), j) for j in left)
        strengths[weakest] = highest = max(highest, statistic)
        left.remove(weakest)
        cross = groups[weakest] @ covariance
        gain = np.linalg.solve(cross @ groups[weakest].T, cross).T
        estimate = estimate - gain @ (groups[weakest] @ estimate)
        covariance = covariance - gain @ cross
    of_mean, of_shape = np.split(strengths, [len(model.mu_columns)])
    return of_mean, of_shape
