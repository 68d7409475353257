"""`ESAGRegressor`: μ and the shape as functions of covariates (Section 7)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from . import _base as base
from . import _defaults as defaults
from ._base import DensityModel, RecordedEstimator, RegressionScore, attribute
from ._esag import ESAG, esag_of
from ._input import arguments, misread_files
from ._input.arguments import is_auto
from ._input.cells import table_width
from ._input.containers import column_names, label_texts
from ._models.checks import checked_fit, refuse_too_few, warn_if_centred
from ._models.refusals import check_size, check_spread
from ._models.regression import COEFFICIENT_TABLES, Coefficients, Regression
from ._persistence import public
from ._solvers.marginal import TOL
from ._solvers.regression.likelihood import Specification
from ._solvers.regression.solver import reference_axes
from ._solvers.rows import Rows
from ._solvers.shrunk import Ridge
from ._utils.arrays import Array, Seed, Table
from ._utils.messages import attempt
from ._utils.parallel import one_thread


def _table(name: str) -> Any:
    """Return one of the tables of coefficients, which a user may also set."""

    def write(model: Any, values: Array) -> None:
        fitted = base.fitted_of(model)
        tables = {x: fitted.table(x) for x in COEFFICIENT_TABLES} | {name: values}
        a, B, kappa, c, G = tables.values()
        shape, factor = np.c_[c, G][: fitted.link.size], np.r_[0, kappa][None]
        parameters = Coefficients(np.c_[a, B], shape, factor)[None]
        model._fitted = replace(fitted, parameters=parameters)

    return property(lambda model: base.fitted_of(model).table(name), write)


def _features(part: str) -> Any:
    def read(model: Any) -> list[Any]:
        columns = np.array(getattr(base.fitted_of(model).specification, part), int)
        names = getattr(model, "feature_names_in_", None)
        return (columns if names is None else names[columns]).tolist()

    return property(read)


class RegressionLaw(RegressionScore, RecordedEstimator):
    """A regressor of directions, whose record is a `Regression`."""

    _TARGET_TAGS = base.VECTOR_TARGET

    def _covariates(self, X: Table) -> Array:
        return base.read_covariates(self, X)

    def _judged(self, W: Array) -> Array:
        """Return the covariates by which diagnostics are to judge these rows."""
        return W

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
        return base.fitted_of(self).directions(self._covariates(X)).T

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
        W, fitted = self._covariates(X), self._fitted
        frames, (df,), table = fitted.distributions(W), fitted.dfs, fitted.table
        if fitted.specification.link != "gamma":
            return esag_of(frames, df)
        gamma = table("gamma_intercept") + W @ table("gamma_coef").T
        return ESAG(frames.mu, gamma, df=df)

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
        W, rng = self._covariates(X), arguments.as_generator(random_state)
        return self._fitted.draws(Rows.to_draw(len(W), W=W), [rng])[0].T

    @misread_files.reads_tables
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
        W = self._covariates(X)
        Y = base.read_response(y, len(W), self._fitted.d, self._fitted.names)
        return self._fitted.log_density(Rows(Y, W=W))


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
class ESAGRegressor(RegressionLaw, DensityModel):
    """ESAG regression: μ and the shape are linear in covariates.

    Parameters
    ----------
    mu_features : list of str, int or bool, default=None
        The covariates of μ. None is all columns, and [] is a constant.
    gamma_features : list of str, int or bool, None or "auto", default="auto"
        Those of the shape. "auto" takes the ones that pass a score test at the level
        0.05/p. It is all columns under a lasso or the γ link, and none under a
        shrinkage or without an intercept.
    concentration_features : list of str, int or bool, None or "auto", default="auto"
        Those of a factor on μ, which changes the spread and not the direction. "auto"
        selects them as the shape's. It is none under the γ link, or once `mu_features`,
        `gamma_features`, `fit_intercept`, a penalty or a shrinkage is set.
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
        does not depend on the covariates' units. μ's slopes give only the directions:
        one factor on μ, and the shape, are then fitted without their penalty. "auto" is
        0 under maximum likelihood, and under a shrinkage the ridge that predicts
        left-out rows best.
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
        set, or if the shape or the concentration is given a covariate. Set None to
        compare models by `log_likelihood_`, `aic` or `bic`.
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
        μ = `exp(concentration_coef_ @ x) * (mu_intercept_ + mu_coef_ @ x)`. Unused
        covariates get 0.
    concentration_coef_ : ndarray of shape (p,)
        Those slopes of log ‖μ‖. Where one is not 0, the scale of the other two depends
        on that covariate's origin, so centre it before you read them.
    coef_ : ndarray of shape (d, p)
        `mu_coef_`, under the name that `RFE` and `SelectFromModel` look for.
    gamma_intercept_ : ndarray of shape (g,)
        The shape parameters where every covariate is 0.
    gamma_coef_ : ndarray of shape (g, p)
        The coordinates of log V are `gamma_intercept_ + gamma_coef_ @ x`. Under the γ
        link that is γ, with the signs that make each group's largest entry positive at
        the mean covariates. Under any link, `predict_distribution(X).gamma` is γ.
    gamma_features_, concentration_features_ : list of str or int
        The covariates of the shape and of the factor, by name if X has names.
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
    Given its covariates x, a row is ESAG with μ = exp(κ·x)(a + Bx). A slope in B can
    change the concentration ‖μ‖ as well as the mean direction. The rows are taken as
    independent.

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
    mu_intercept_, mu_coef_ = _table("mu_intercept"), _table("mu_coef")
    gamma_intercept_, gamma_coef_ = _table("gamma_intercept"), _table("gamma_coef")
    concentration_coef_ = _table("concentration_coef")
    gamma_features_ = _features("shape_columns")
    concentration_features_ = _features("rho_columns")
    coef_ = mu_coef_
    reference_axes_ = attribute(lambda x: reference_axes(x.marginal))
    alpha_ = attribute(lambda x: x.specification.alpha)
    shape_alpha_ = attribute(lambda x: x.specification.shape_alpha)
    log_likelihood_ = attribute(base.total_log_likelihood)
    start_log_likelihoods_ = attribute(lambda x: x.total_weight * x.start_objectives)

    mu_features: Any = None
    gamma_features: Any = "auto"
    concentration_features: Any = "auto"
    shape: str = "full"
    link: str = "log"
    alpha: float | str = "auto"
    l1_ratio: float = 0.0
    shape_alpha: float | str = 0.0
    df: float | str = "auto"
    shrinkage: float | str | None = "auto"
    fit_intercept: bool = True
    n_init: int | None = None
    tol: float = TOL
    max_iter: int = 2000
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: Seed = 0
    verbose: bool | str = "auto"

    @misread_files.reads_tables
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
        arguments.check_n_jobs(self.n_jobs)
        shrinkage, verbose = _shrinkage_of(self), arguments.check_verbose(self.verbose)
        is_round = np.array_equal(self.shape, "isotropic") or shrinkage in (1, "auto")
        most = arguments.MAX_LOW_RANK_DIMENSION if is_round else arguments.MAX_DIMENSION
        Y = base.as_response(y, most, check="columns")
        specification = specify(self, column_names(X), table_width(X, "X"), len(Y))
        if shrinkage is None:  # before X is copied
            check_size(specification, len(Y))
        rows, is_weighted = base.read_rows(X, y, Y, sample_weight, groups)
        df = arguments.df_or_auto(self.df)
        model = Regression(specification=specification, df=df)
        model = replace(model, n_jobs=self.n_jobs, verbose=verbose)

        with one_thread():
            if shrinkage is None:
                fitted = self._maximise(model, rows)
            else:
                fitted = self._shrink(model, rows, shrinkage)
        if fitted.shrinkage or fitted.specification.shape_alpha:
            warn_if_centred(rows)

        notes: Any = {"names": label_texts(y), "is_weighted": is_weighted}
        self._keep(X, replace(fitted, n_jobs=None, verbose=False, **notes))
        return self

    def _shrink(self, model: Regression, rows: Rows, shrinkage: Any) -> Regression:
        """Return the closed form; or under "auto", a sound likelihood maximum."""
        check_spread(rows)
        spec = model.specification
        ridge = Ridge(rows, spec.mu_columns, spec.intercept)
        alpha = ridge.best_alpha() if is_auto(self.alpha) else spec.alpha
        ridged = model.restricted(spec._replace(alpha=alpha))
        if is_auto(shrinkage):
            maximise = partial(self._maximise, model, rows)
            return defaults.likeliest_or_shrunk(ridged, rows, maximise, ridge)
        return checked_fit(replace(ridged, shrinkage=shrinkage), rows)

    def _maximise(self, model: Regression, rows: Rows) -> Regression:
        terms = [[j] for j in range(rows.W.shape[1] * _selects_concentration(self))]
        fit_linear = partial(self._with_shape, model, rows)
        return defaults.with_concentration_covariates(fit_linear, rows, terms, model.df)

    def _with_shape(self, model: Regression, rows: Rows) -> Regression:
        """Choose the shape's penalty and covariates, if they are "auto", and fit."""
        refuse_too_few(model, rows)
        if is_auto(self.shape_alpha) and model.specification.link != "isotropic":
            model = defaults.with_best_penalty(model, rows)
        start, size = self._last_fit(), (rows.d, rows.W.shape[1])
        link = model.specification.link
        if start and (start.specification.link, start.mu_coef.shape) != (link, size):
            start = None
        streams = [arguments.as_generator(self.random_state)]
        fit = partial(checked_fit, rows=rows, streams=streams, start=start)
        select_shape = partial(defaults.with_shape_covariates, model, rows)
        if selects_shape(self) and (found := attempt(select_shape)):
            moving, own = found
            is_good = partial(defaults.is_sound, rows=rows, own=own)
            if fitted := attempt(partial(fit, moving), is_good):
                return fitted
        return fit(model)

    def _count_parameters(self) -> int:
        """Count those that a lasso has not set to 0."""
        fitted = self._fitted
        if not fitted.specification.lasso:
            return super()._count_parameters()
        return int(np.count_nonzero(fitted.parameters.joined)) + (fitted.df is None)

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
        return base.aic(self.score_samples(X, y), self._count_parameters())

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
        return base.bic(self.score_samples(X, y), self._count_parameters())


def _shrinkage_of(regressor: ESAGRegressor) -> Any:
    """Under "auto", a ridge or a spread that moves also asks for maximum likelihood."""
    shrinkage = base.read_shrinkage(regressor)[0]
    features = regressor.gamma_features, regressor.concentration_features
    is_constant = all(is_auto(x) or np.array_equal(x, []) for x in features)
    yields = regressor.link != "log" or not is_constant or not is_auto(regressor.alpha)
    return None if is_auto(shrinkage) and yields else shrinkage


def selects_shape(regressor: ESAGRegressor) -> bool:
    """Tell whether the rows are to choose the shape's covariates."""
    takes_all = regressor.link == "gamma" or regressor.l1_ratio
    return is_auto(regressor.gamma_features) and not takes_all


def _selects_concentration(regressor: ESAGRegressor) -> bool:
    is_free = is_auto(regressor.concentration_features) and regressor.link == "log"
    is_free &= regressor.mu_features is None and is_auto(regressor.gamma_features)
    is_penalised = regressor.alpha not in ("auto", 0) or regressor.shape_alpha
    return bool(is_free and regressor.fit_intercept and not is_penalised)


def specify(
    regressor: ESAGRegressor, names: list[str] | None, p: int, d: int
) -> Specification:
    """Read the settings. A `shape_alpha` that is yet to be chosen gets a pilot."""
    shape_alpha = arguments.penalty_or_auto("shape_alpha", regressor.shape_alpha)
    link = arguments.check_choice("link", regressor.link, ["gamma", "log"])
    select = arguments.select_columns
    mu_columns = select(regressor.mu_features, names, p, "mu_features")
    features = regressor.gamma_features
    if is_auto(features):
        features = [] if selects_shape(regressor) else None
    shape_columns = arguments.select_columns(features, names, p, "gamma_features")
    features, argument = regressor.concentration_features, "concentration_features"
    features = [] if is_auto(features) else features
    rho_columns = arguments.select_columns(features, names, p, argument)
    shape = arguments.check_choice("shape", regressor.shape, ["full", "isotropic"])
    is_shrunk = _shrinkage_of(regressor) is not None
    if is_shrunk and (link != "log" or len(shape_columns) or len(rho_columns)):
        raise ValueError(
            "shrinkage gives a constant shape in the log link's basis. Leave link, "
            f"gamma_features and {argument} at their defaults, or set shrinkage=None."
        )
    if shape == "isotropic" or d == 2 or (is_shrunk and d > arguments.MAX_DIMENSION):
        link, shape_columns = "isotropic", np.arange(0)
    n_init = regressor.n_init
    return Specification(
        link,
        mu_columns,
        shape_columns,
        arguments.check_flag("fit_intercept", regressor.fit_intercept),
        arguments.penalty_or_auto("alpha", regressor.alpha) or 0.0,
        arguments.check_share("l1_ratio", regressor.l1_ratio),
        0.0 if link == "isotropic" else 1.0 if shape_alpha is None else shape_alpha,
        None if n_init is None else arguments.check_count("n_init", n_init),
        rho_columns=rho_columns,
        **base.stopping_rule(regressor),
    )
