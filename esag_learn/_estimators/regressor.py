"""Directions that depend on covariates."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from .._distribution.esag import ESAG
from .._distribution.frame import Frame, row_chunks
from .._distribution.gamma_map import equivalent_signs, gamma_size
from .._input.arguments import (
    as_generator,
    check_choice,
    check_count,
    check_flag,
    check_n_jobs,
)
from .._input.selection import select_columns
from .._input.tables import (
    as_directions,
    as_matrix,
    as_weights,
    check_same_length,
    column_names,
    shape_of,
    table_width,
    weighted_mean,
)
from .._solvers.marginal.solver import MAX_ITER, TOL
from .._solvers.regression.design import predictors
from .._solvers.regression.limits import check_enough_data, check_size
from .._solvers.regression.links import Link, LogLink, make_link, polar
from .._solvers.regression.solver import Model, pose, reference_axes, solve, theta_of
from .._support.messages import listing
from .._support.parallel import ordered_map
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .base import Estimator, akaike, schwarz, solver_settings
from .checked_fit import Subject, checked_fit
from .regression_report import report, warn_if_opposite


@public("esag_learn")
class ESAGRegressor(RegressorMixin, Estimator):
    """ESAG regression: μ and the shape are linear in covariates.

    Parameters
    ----------
    mu_features, gamma_features : list of str, int or bool, default=None
        The covariates of μ and of the shape. None is all columns; [] is a constant.
    shape : {"full", "isotropic"}, default="full"
    link : {"gamma", "log"}, default="gamma"
        "gamma" makes the paper's γ linear in the covariates, and can have many local
        maxima. "log" makes the matrix logarithm of V's tangent part linear, is smooth,
        and does not depend on the order of y's columns.
    alpha : float, default=0.0
        A ridge: `alpha` times the sum of the squared slopes, each taken per standard
        deviation of its covariate, is subtracted from the mean log-likelihood. So it
        does not depend on the covariates' units. Try 1e-4 to 1e-1.
    fit_intercept : bool, default=True
        If False, covariates are scaled by their root mean square and not centred. A
        part with no covariates is still a free constant.
    n_init : int, default=None
        The number of starts. None is 10 when γ depends on covariates under the γ link,
        and 1 otherwise.
    tol : float, default=1e-10
        Stop when a further step would gain less than this, per row.
    max_iter : int, default=2000
        The most steps from one start.
    warm_start : bool, default=False
        Climb from the previous fit alone, if it has the same columns and link.
    n_jobs : int, default=None
        Runs up to four starts at a time. It does not change the result.
    random_state : int, RandomState or Generator, default=0
        For the starts after the second.

    Attributes
    ----------
    mu_intercept_ : ndarray of shape (d,)
    mu_coef_ : ndarray of shape (d, p)
        μ = `mu_intercept_ + mu_coef_ @ x`. Unused covariates get 0.
    gamma_intercept_ : ndarray of shape (g,)
    gamma_coef_ : ndarray of shape (g, p)
        Under the γ link, γ = `gamma_intercept_ + gamma_coef_ @ x`, with the signs that
        make each group's largest entry positive at the mean covariates. Under the log
        link they give the coordinates of log V instead.
    reference_axes_ : ndarray of shape (d, d)
        The rows are the eigenvectors and the mean direction of the fit without
        covariates. The log link's coordinates refer to them.
    log_likelihood_ : float
        The weighted sum over the training rows, without the penalty.
    start_log_likelihoods_ : ndarray of shape (n_starts,)
        What each start reached, less the penalty.
    n_iter_ : int
        The steps of the best start.
    converged_ : bool
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (p,)
        Only when X has column names.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> X, y = make_esag_regression(300, random_state=0)
    >>> model = ESAGRegressor(link="log").fit(X, y)
    >>> model.predict(X[:5]).shape
    (5, 4)
    >>> model.predict_distribution(X[:5]).tail_probability(y[:5]).shape
    (5,)
    """

    reference_axes_: Array

    def __init__(
        self,
        *,
        mu_features: Any = None,
        gamma_features: Any = None,
        shape: str = "full",
        link: str = "gamma",
        alpha: float = 0.0,
        fit_intercept: bool = True,
        n_init: int | None = None,
        tol: float = TOL,
        max_iter: int = 2000,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.mu_features = mu_features
        self.gamma_features = gamma_features
        self.shape = shape
        self.link = link
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _model(self, names: list[str] | None, p: int, d: int) -> Model:
        link = check_choice("link", self.link, ["gamma", "log"])
        mu_columns = select_columns(self.mu_features, names, p, "mu_features")
        shape_columns = select_columns(self.gamma_features, names, p, "gamma_features")
        if check_choice("shape", self.shape, ["full", "isotropic"]) != "full" or d == 2:
            link, shape_columns = "isotropic", np.arange(0)
        return Model(
            link,
            mu_columns,
            shape_columns,
            check_flag("fit_intercept", self.fit_intercept),
            n_init=None if self.n_init is None else check_count("n_init", self.n_init),
            **solver_settings(self),
        )

    def fit(self, X: Table, y: Table, sample_weight: Table = None) -> "ESAGRegressor":
        """Fit the regression.

        Parameters
        ----------
        X : array-like of shape (n, p)
            Covariates.
        y : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        check_n_jobs(self.n_jobs)
        rng, names = as_generator(self.random_state), column_names(X)
        Y = as_response(y, fitting=True)
        model = self._model(names, table_width(X, "X"), len(Y))
        check_size(model, len(Y))
        W = as_matrix(X, "X", min_columns=0)
        check_same_length(len(W), Y.shape[1])
        weights = as_weights(sample_weight, len(W))
        weights = np.ones(len(W)) if weights is None else weights
        rows = np.flatnonzero(weights)
        W, Y, weights = W[rows], Y.take(rows, axis=1), weights[rows]

        subject = Subject("y", column_names(y), "or use shape='isotropic'")
        shape = model.marginal_shape(len(Y))
        marginal = checked_fit(
            Y,
            weights,
            shape,
            subject,
            alpha=0.0,
            tol=TOL,
            max_iter=MAX_ITER,
            final=False,
        ).frame
        warm = self._can_go_on(model, len(Y), W.shape[1])
        reference = self.reference_axes_ if warm else reference_axes(marginal)
        problem = pose(model, W, Y, weights, reference)
        check_enough_data(problem, model, W, rows, names)
        only = theta_of(problem, self._coefficients, W) if warm else None
        mapper = partial(ordered_map, n_jobs=self.n_jobs)
        fit = solve(problem, model, marginal, rng, only=only, mapper=mapper)
        report(fit, model, rows, weights.sum())
        if isinstance(problem.link, LogLink):
            mu = predictors(fit.coefficients[: len(Y)], W)
            warn_if_opposite(problem.link, mu, rows)

        self._note_columns(X)
        self._link_name, self.reference_axes_ = model.link, reference
        self._n_parameters, self._mean_covariates = problem.size, problem.weights @ W
        self._target_names, self._objective = column_names(y), fit.objective
        self._store(fit.coefficients, weights.sum() * fit.log_likelihood)
        self.start_log_likelihoods_ = weights.sum() * fit.start_objectives
        self.n_iter_, self.converged_ = max(fit.n_iter, 1), fit.converged
        return self

    def _can_go_on(self, model: Model, d: int, p: int) -> bool:
        return (
            check_flag("warm_start", self.warm_start)
            and getattr(self, "_link_name", None) == model.link
            and self.mu_coef_.shape == (d, p)
        )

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
        d = len(self.reference_axes_)
        return make_link(self._link_name, d, self.reference_axes_)

    @property
    def _coefficients(self) -> Array:
        mu = np.column_stack([self.mu_intercept_, self.mu_coef_])
        shape = np.column_stack([self.gamma_intercept_, self.gamma_coef_])
        return np.vstack([mu, shape[: self._link.size]])

    def _new_covariates(self, X: Table) -> Array:
        self._check_columns(X)
        return as_matrix(X, "X", min_columns=0)

    def _predictors(self, W: Array) -> list[Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            values = predictors(self._coefficients, W)
        mu, shape = np.split(values, [len(self.mu_intercept_)])
        limit = 100 if self._link_name == "log" else 1e20
        sane = (np.abs(mu) < 1e20).all(axis=0) & (np.abs(shape) < limit).all(axis=0)
        if not sane.all():
            raise ValueError(
                f"X is so far from the training covariates in "
                f"{listing('row', np.flatnonzero(~sane))} that the model overflows. "
                "Check the units of those rows."
            )
        return [mu, shape]

    def _frames(self, W: Array) -> Frame:
        return self._link.frames(*self._predictors(W))

    def predict(self, X: Table) -> Array:
        """Return the mean directions.

        Parameters
        ----------
        X : array-like of shape (n, p)

        Returns
        -------
        ndarray of shape (n, d)
        """
        return polar(self._predictors(self._new_covariates(X))[0])[1].T

    def predict_distribution(self, X: Table) -> ESAG:
        """Return each row's distribution.

        Parameters
        ----------
        X : array-like of shape (n, p)

        Returns
        -------
        ESAG
            It holds n distributions.
        """
        W = self._new_covariates(X)
        if self._link_name == "gamma":
            return ESAG(*(part.T for part in self._predictors(W)))
        return ESAG._from_frame(self._frames(W))

    def sample(self, X: Table, random_state: Seed = None) -> Array:
        """Draw one direction for each row.

        Parameters
        ----------
        X : array-like of shape (n, p)
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        ndarray of shape (n, d)
        """
        return self.predict_distribution(X).rvs(random_state=random_state)

    def _new_pairs(self, X: Table, y: Table) -> tuple[Array, Array]:
        W = self._new_covariates(X)
        names = column_names(y)
        if names and self._target_names and names != self._target_names:
            raise ValueError(
                f"y has the {listing('column', names)}, but the model was fitted to "
                f"the {listing('column', self._target_names)}. Pass them in that order."
            )
        Y = as_response(y, d=len(self.mu_intercept_))
        check_same_length(len(W), Y.shape[1])
        return W, Y

    def score_samples(self, X: Table, y: Table) -> Array:
        """Return each row's log-density, given its covariates.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)
        """
        W, Y = self._new_pairs(X, y)
        link, (mu, shape) = self._link, self._predictors(W)
        parts = [
            link.log_density(mu[:, rows], shape[:, rows], Y[:, rows])
            for rows in row_chunks(len(W), link.d + link.size)
        ]
        return np.concatenate(parts)

    def score(self, X: Table, y: Table, sample_weight: Table = None) -> float:
        """Return the mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like of shape (n, d)
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        float
        """
        return weighted_mean(self.score_samples(X, y), sample_weight)

    def aic(self, X: Table, y: Table) -> float:
        """Return Akaike's criterion; lower is better. It ignores `alpha`.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return akaike(self.score_samples(X, y), self._n_parameters)

    def bic(self, X: Table, y: Table) -> float:
        """Return the Bayesian criterion; lower is better. It ignores `alpha`.

        Parameters
        ----------
        X : array-like of shape (n, p)
        y : array-like of shape (n, d)

        Returns
        -------
        float
        """
        return schwarz(self.score_samples(X, y), self._n_parameters)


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
