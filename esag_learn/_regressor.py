"""`ESAGRegressor`: μ and the shape as functions of covariates (Section 7)."""

from dataclasses import replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags

from ._base import (
    DensityModel,
    FittedAttribute,
    RegressionScore,
    aic,
    bic,
    fitted_of,
    read_covariates,
    stopping_rule,
)
from ._checks.marginal import check_spread, warn_if_centred
from ._checks.regression import report_regression, report_shrunk_regression
from ._distribution.parameterization import gamma_size
from ._esag import ESAG, esag_of
from ._persistence import public
from ._regression_data import RegressionData, as_response, read_response
from ._search import PILOT_ALPHA
from ._settings import read_shrinkage
from ._solvers.candidates import LikelihoodFamily
from ._solvers.defaults import has_ample_rows, left_out_score, mean_strays
from ._solvers.marginal.solver import MAX_ITER, TOL
from ._solvers.regression.candidates import COORDINATES_EACH
from ._solvers.regression.design import Specification
from ._solvers.regression.fitted_regression import FittedRegression
from ._solvers.regression.likelihood import Problem
from ._solvers.regression.limits import check_size
from ._solvers.regression.solver import Regression, best_df
from ._solvers.regression.starts import has_varying_gamma
from ._solvers.shrunk.regression import FittedShrunkRegression, Ridge
from ._utils.messages import attempt
from ._utils.parallel import one_thread, progress_bar
from ._utils.typing import Array, Seed, Table
from ._validation.arguments import (
    MAX_DIMENSION,
    MAX_LOW_RANK_DIMENSION,
    as_generator,
    check_choice,
    check_count,
    check_flag,
    check_n_jobs,
    check_share,
    check_verbose,
    df_or_auto,
    is_auto,
    penalty_or_auto,
    select_columns,
)
from ._validation.labels import check_row_order, column_names, label_texts
from ._validation.misread_files import reads_tables
from ._validation.tables import is_uneven, table_width


class _ShapeTable(FittedAttribute):
    """An attribute that an isotropic fit builds only when it is asked for."""

    def read(self, fitted: FittedRegression) -> Array:
        return fitted.table(self.path)


@public("esag_learn")
class ESAGRegressor(RegressionScore, DensityModel):
    """ESAG regression: μ and the shape are linear in covariates.

    Parameters
    ----------
    mu_features : list of str, int or bool, default=None
        The covariates of μ. None is all columns, and [] is a constant.
    gamma_features : list of str, int or bool, None or "auto", default="auto"
        Those of the shape. "auto" takes the ones that pass a score test at the level
        0.05/p. It is all columns under a lasso or the γ link, and none under a
        shrinkage or without an intercept.
    shape : {"full", "isotropic"}, default="full"
        "isotropic" fixes V at the identity, and leaves only μ to be fitted. It takes
        any number of parameters, and up to 50,000 columns of y.
    link : {"log", "gamma"}, default="log"
        "log" makes the matrix logarithm of V's tangent part linear, is smooth, and does
        not depend on the order of y's columns. "gamma" makes the paper's γ linear in
        the covariates, and can have many local maxima.
    alpha : float or "auto", default="auto"
        A ridge: `alpha` times the sum of the squared slopes, each taken per standard
        deviation of its covariate, is subtracted from the mean log-likelihood. So it
        does not depend on the covariates' units. "auto" is 0 under maximum likelihood,
        and under a shrinkage the ridge that predicts left-out rows best.
    l1_ratio : float, default=0.0
        The share of `alpha` that is a group lasso: the sum, over covariates, of the
        lengths of their standardised slopes in μ and in the shape. A covariate then
        leaves either part whole. Tests on the rows that selected it are not valid.
    shape_alpha : float or "auto", default=0.0
        The `alpha` of `ESAGEstimator`, on the shape at the mean covariates. It lets
        fewer rows than columns of y be fitted.
    df : float or "auto", default="auto"
        Heavy tails, as in `ESAGEstimator`.
    shrinkage : float, "auto" or None, default="auto"
        None is maximum likelihood. A number in (0, 1] makes μ a multiple of the ridge
        regression of the unit rows, and shrinks the scatter of its left-out residuals
        as in `ESAGEstimator`. `alpha` is then the ridge of least squares. At 1, it
        takes up to 50,000 columns of y. "auto" chooses as in `ESAGEstimator`. It is
        None under the γ link, once `shape`, `alpha`, `shape_alpha` or `l1_ratio` is
        set, or if the shape is given a covariate. Set None to compare models by
        `log_likelihood_`, `aic` or `bic`.
    fit_intercept : bool, default=True
        If False, covariates are scaled by their root mean square and not centred. A
        part with no covariates is still a free constant.
    n_init : int, default=None
        The number of starts. None is 1; or if γ depends on covariates under the γ link,
        the two informed ones, each ended once it only creeps along the likelihood's
        kinks. A lasso, and a design that only tells groups apart, have one start.
    tol : float, default=1e-10
        Stop when a further step would gain less than this, per row.
    max_iter : int, default=2000
        The most steps from one start.
    warm_start : bool, default=False
        Start from the previous fit alone, if it has the same columns and link, and
        suits the data. It makes a path of `alpha` quick.
    n_jobs : int, default=None
        The number of starts that run at a time. It does not change the result.
    random_state : int, RandomState or Generator, default=0
        For the starts after the second.
    verbose : bool or "auto", default="auto"
        Show a progress bar over the searches. "auto" does so after three seconds, in
        a terminal or a notebook.

    Attributes
    ----------
    mu_intercept_ : ndarray of shape (d,)
        μ where every covariate is 0.
    mu_coef_ : ndarray of shape (d, p)
        μ = `mu_intercept_ + mu_coef_ @ x`. Unused covariates get 0.
    coef_ : ndarray of shape (d, p)
        `mu_coef_`, under the name that `RFE` and `SelectFromModel` look for.
    gamma_intercept_ : ndarray of shape (g,)
        The shape parameters where every covariate is 0.
    gamma_coef_ : ndarray of shape (g, p)
        The coordinates of log V are `gamma_intercept_ + gamma_coef_ @ x`. Under the γ
        link that is γ, with the signs that make each group's largest entry positive at
        the mean covariates. Under any link, `predict_distribution(X).gamma` is γ.
    gamma_features_ : list of str or int
        The shape's covariates, by name if X has names.
    reference_axes_ : ndarray of shape (d, d)
        The rows are the eigenvectors and the mean direction of the fit without
        covariates. The log link's coordinates refer to them.
    df_, alpha_, shape_alpha_ : float
        As given, or as chosen.
    shrinkage_ : float or None
        As given, or as chosen. None is maximum likelihood.
    log_likelihood_ : float
        The weighted sum over the training rows, without the penalty.
    start_log_likelihoods_ : ndarray of shape (n_starts,)
        What each start reached, less the penalty.
    n_iter_ : int
        The steps of the best start.
    converged_ : bool
        Whether the optimiser met `tol` within `max_iter` steps.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (p,)
        Only when X has column names.

    See Also
    --------
    ESAGRegressorCV : Chooses the covariates and the settings.
    esag_learn.inference.anova : Tests each covariate, without trusting the tails.
    esag_learn.inference.standard_errors : Gives errors and Wald tests.

    Notes
    -----
    Given its covariates x, a row is ESAG with μ = a + Bx. A slope can thus change the
    concentration ‖μ‖ as well as the mean direction. The rows are taken as independent.

    The model of Yu and Huang (2025) is `ESAGRegressor(link="gamma", df=np.inf)`.

    References
    ----------
    Yu and Huang (2025). Regression analysis of elliptically symmetric directional data.
    Computational Statistics & Data Analysis 208, 108167.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> X, y = make_esag_regression(300, random_state=0)
    >>> model = ESAGRegressor().fit(X, y)
    >>> model.predict(X[:5]).shape
    (5, 4)
    >>> model.predict_distribution(X[:5]).tail_probability(y[:5]).shape
    (5,)
    """

    # Under metadata routing, groups that are meant for a splitter must not be refused.
    __metadata_request__fit: ClassVar = {"groups": False}
    _fitted: FittedRegression
    mu_intercept_, mu_coef_ = FittedAttribute(), FittedAttribute()
    coef_ = FittedAttribute("mu_coef")
    gamma_intercept_, gamma_coef_ = _ShapeTable(), _ShapeTable()
    reference_axes_ = _ShapeTable()
    alpha_ = FittedAttribute("model.alpha")
    shape_alpha_ = FittedAttribute("model.shape_alpha")
    log_likelihood_, start_log_likelihoods_ = FittedAttribute(), FittedAttribute()
    n_iter_, converged_ = FittedAttribute(), FittedAttribute()

    def __init__(
        self,
        *,
        mu_features: Any = None,
        gamma_features: Any = "auto",
        shape: str = "full",
        link: str = "log",
        alpha: float | str = "auto",
        l1_ratio: float = 0.0,
        shape_alpha: float | str = 0.0,
        df: float | str = "auto",
        shrinkage: float | str | None = "auto",
        fit_intercept: bool = True,
        n_init: int | None = None,
        tol: float = TOL,
        max_iter: int = 2000,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        verbose: bool | str = "auto",
    ) -> None:
        self.mu_features = mu_features
        self.gamma_features = gamma_features
        self.shape = shape
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.shape_alpha = shape_alpha
        self.df = df
        self.shrinkage = shrinkage
        self.fit_intercept = fit_intercept
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    @reads_tables
    def fit(
        self, X: Table, y: Table, sample_weight: Table = None, groups: Table = None
    ) -> "ESAGRegressor":
        """Fit the regression.

        Parameters
        ----------
        X : array-like of shape (n, p)
            Covariates.
        y : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites. Whatever is "auto" leaves them out whole, so
            that the choices and the spread suit new groups.

        Returns
        -------
        self
        """
        check_n_jobs(self.n_jobs)
        check_verbose(self.verbose)
        shrinkage, df = _shrinkage_of(self), df_or_auto(self.df)

        # Scale y's rows to length 1, and find the covariates of μ and of the shape.
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        is_round = np.array_equal(self.shape, "isotropic") or shrinkage in (1, "auto")
        most = MAX_LOW_RANK_DIMENSION if is_round else MAX_DIMENSION
        Y = as_response(y, check="columns", most=most)
        model = specify(self, column_names(X), table_width(X, "X"), len(Y))
        if shrinkage is None:
            check_size(model, len(Y))
        data = RegressionData.read(X, y, Y, sample_weight, groups)

        with one_thread():
            if shrinkage is None:
                fitted = self._select_and_maximise(model, data, df)
            else:
                fitted = self._shrink(model, data, shrinkage, df)
        if isinstance(fitted, FittedShrunkRegression) or fitted.model.shape_alpha:
            warn_if_centred(Y, "y")

        fitted = replace(
            fitted,
            names=label_texts(y),
            df_was_chosen=df is None,
            n_parameters=fitted.n_parameters + (df is None),
            is_weighted=len(data.W) < Y.shape[1] or is_uneven(data.sample.weights),
        )
        self._keep(X, fitted)
        return self

    def _shrink(
        self,
        model: Specification,
        data: RegressionData,
        shrinkage: Any,
        df: float | None,
    ) -> FittedRegression:
        """Return the closed form; or under "auto", a sound likelihood maximum."""
        W, sample, d = data.W, data.sample, len(data.sample.Y)
        check_spread([sample], data.wording)
        ridge = Ridge(model, W, sample, data.groups)
        alpha = ridge.best_alpha() if is_auto(self.alpha) else model.alpha
        if is_auto(shrinkage):
            pilot = cache(partial(ridge.pilot, alpha, df))
            rank, own = len(ridge.design.Z), ridge.left_out(alpha)[0]
            size, (shares, inflation) = d * rank + gamma_size(d), ridge.inflations()
            is_ample = has_ample_rows(ridge.n_units, size)
            # The rows' number, as their leverage shows it. Groups can make it far less.
            n = rank / max(1 - np.exp(-shares @ np.log(inflation)), rank / len(W))

            def is_best(fitted: FittedRegression) -> bool:
                if not (is_sound := _is_sound(data, own, fitted)) or is_ample:
                    return is_sound
                placed = fitted.locate(W, sample.Y).rows, fitted.law
                score = left_out_score(*placed, shares, inflation)
                # That leaves out the slopes of ρ and of the shape, and a group's shape.
                others = (fitted.n_parameters - size + rank - 1) / n
                return not pilot().beats(
                    score - others - gamma_size(d) * (1 / n - 1 / len(W))
                )

            has_room = n * (d - 1) >= COORDINATES_EACH * size
            is_worth_it = is_ample or (has_room and LikelihoodFamily.suits([sample]))
            fit = partial(self._select_and_maximise, model, data, df)
            if is_worth_it and (fitted := attempt(fit, is_best)):
                return fitted
            shrinkage = pilot().shrinkage
        fitted = FittedShrunkRegression.in_closed_form(
            model._replace(alpha=alpha), W, sample, shrinkage, df, data.groups
        )
        report_shrunk_regression(fitted, data)
        return fitted

    def _select_and_maximise(
        self, model: Specification, data: RegressionData, df: float | None
    ) -> FittedRegression:
        """Under "auto", let the shape follow the covariates that move it, if any."""
        check_size(model, len(data.sample.Y))
        if is_auto(self.shape_alpha) and model.link != "isotropic":
            with progress_bar(None, "Shrinkage", self.verbose) as advance:
                model = data.with_best_shape_alpha(model, df, advance)
        found = selects_shape(self) and attempt(
            partial(data.shape_covariates, model, df)
        )
        if found:
            columns, own = found
            fit = partial(
                self._maximise, model._replace(shape_columns=columns), data, df
            )
            if moving := attempt(fit, partial(_is_sound, data, own)):
                return moving
        return self._maximise(model, data, df)

    def _maximise(
        self,
        model: Specification,
        data: RegressionData,
        df: float | None,
    ) -> FittedRegression:
        """Return the maximum-likelihood fit."""
        # The fit without covariates gives a start, and the log link's reference axes.
        regression, problem = data.set_up(model, df)
        start = None
        if df is None:
            rough, dfs = best_df(regression, problem, data.n_units)
            df, link = float(dfs[0]), regression.link
            regression, problem = data.set_up(model, df)
            if model.n_init is None and not has_varying_gamma(problem):
                start = regression.carry_over(problem, rough.coefficients[0], link)
        start = self._warm_start(regression, problem) if start is None else start

        # Maximise the likelihood by BFGS, and say if that went wrong.
        streams = [as_generator(self.random_state)]
        fit = regression.solve(
            problem, streams, start=start, n_jobs=self.n_jobs, verbose=self.verbose
        )[0]
        report_regression(fit, regression, problem, data)
        return FittedRegression.of(fit, regression, df, data.sample.total_weight)

    def _warm_start(self, regression: Regression, problem: Problem) -> Array | None:
        """Return the last fit's coefficients, if they are wanted and suit the rows."""
        last = getattr(self, "_fitted", None)
        if not (check_flag("warm_start", self.warm_start) and last):
            return None
        size = regression.link.d, regression.W.shape[1]
        if last.model.link != regression.model.link or last.mu_coef.shape != size:
            return None
        return regression.carry_over(problem, last.coefficients, last.link)

    @property
    def shrinkage_(self) -> float | None:
        return getattr(fitted_of(self), "shrinkage", None)

    @property
    def gamma_features_(self) -> list[Any]:
        columns = fitted_of(self).model.shape_columns
        names = getattr(self, "feature_names_in_", None)
        return (columns if names is None else names[columns]).tolist()

    def predict(self, X: Table) -> Array:
        """Return the mean directions.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return fitted_of(self).directions(read_covariates(self, X)).T

    def predict_distribution(self, X: Table) -> ESAG:
        """Return each row's distribution.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.

        Returns
        -------
        ESAG
            It holds n distributions.
        """
        W = read_covariates(self, X)
        if self._fitted.model.link == "gamma":
            mu, gamma = self._fitted.predictors(W)
            return ESAG(
                mu.T, np.broadcast_to(gamma.T, (len(W), len(gamma))), df=self.df_
            )
        return esag_of(self._fitted.frames(W), self.df_)

    def sample(self, X: Table, random_state: Seed = None) -> Array:
        """Draw one direction for each row.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        random_state : int, RandomState or Generator, default=None
            The seed of the random draws. An integer gives the same result every time.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return self.predict_distribution(X).rvs(random_state=random_state)

    def score_samples(self, X: Table, y: Table) -> Array:
        """Return each row's log-density, given its covariates.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_row_order(X=X, y=y)
        W = read_covariates(self, X)
        return self._fitted.log_densities(
            W, read_response(y, len(W), self._fitted.d, self._fitted.names)
        )

    def aic(self, X: Table, y: Table) -> float:
        """Return Akaike's criterion; lower is better. It ignores shrinkage.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        float
        """
        return aic(self.score_samples(X, y), self._fitted.n_parameters)

    def bic(self, X: Table, y: Table) -> float:
        """Return the Bayesian criterion; lower is better. It ignores shrinkage.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        float
        """
        return bic(self.score_samples(X, y), self._fitted.n_parameters)


def _is_sound(data: RegressionData, own: Array, fitted: FittedRegression) -> bool:
    """Tell whether a fit has a maximum whose means stay as near as the rows' `own`."""
    has_maximum = fitted.converged or fitted.model.max_iter < MAX_ITER
    return has_maximum and not mean_strays(fitted.directions(data.W), data.sample, own)


def _shrinkage_of(regressor: ESAGRegressor) -> Any:
    """Under "auto", a ridge or a shape that moves also asks for maximum likelihood."""
    shrinkage, features = read_shrinkage(regressor)[0], regressor.gamma_features
    is_constant = is_auto(features) or np.array_equal(features, [])
    yields = regressor.link != "log" or not is_constant or not is_auto(regressor.alpha)
    return None if is_auto(shrinkage) and yields else shrinkage


def selects_shape(regressor: ESAGRegressor) -> bool:
    """Tell whether the rows are to choose the shape's covariates."""
    takes_all = regressor.link == "gamma" or regressor.l1_ratio
    return is_auto(regressor.gamma_features) and not takes_all


def specify(
    regressor: ESAGRegressor, names: list[str] | None, p: int, d: int
) -> Specification:
    """Read the settings. A `shape_alpha` that is yet to be chosen gets a pilot."""
    shape_alpha = penalty_or_auto("shape_alpha", regressor.shape_alpha)
    link = check_choice("link", regressor.link, ["gamma", "log"])
    mu_columns = select_columns(regressor.mu_features, names, p, "mu_features")
    features = regressor.gamma_features
    if is_auto(features):
        features = [] if selects_shape(regressor) else None
    shape_columns = select_columns(features, names, p, "gamma_features")
    shape = check_choice("shape", regressor.shape, ["full", "isotropic"])
    is_shrunk = _shrinkage_of(regressor) is not None
    if is_shrunk and (link != "log" or len(shape_columns)):
        raise ValueError(
            "shrinkage gives a constant shape in the log link's basis. Leave link and "
            "gamma_features at their defaults, or set shrinkage=None."
        )
    if shape == "isotropic" or d == 2 or (is_shrunk and d > MAX_DIMENSION):
        link, shape_columns = "isotropic", np.arange(0)
    return Specification(
        link,
        mu_columns,
        shape_columns,
        check_flag("fit_intercept", regressor.fit_intercept),
        penalty_or_auto("alpha", regressor.alpha) or 0.0,
        check_share("l1_ratio", regressor.l1_ratio),
        0.0
        if link == "isotropic"
        else PILOT_ALPHA
        if shape_alpha is None
        else shape_alpha,
        n_init=None
        if regressor.n_init is None
        else check_count("n_init", regressor.n_init),
        **stopping_rule(regressor),
    )
