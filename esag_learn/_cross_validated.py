"""The sphere models that choose their own settings, by cross-validation."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, DensityMixin, RegressorMixin
from sklearn.utils import Tags

from ._classifier import ESAGClassifier, read_classes
from ._estimator import ESAGEstimator
from ._model_search import ModelSearch, Results, delegated, read_grid
from ._persistence import public
from ._regression_data import as_response
from ._regressor import ESAGRegressor
from ._search import (
    CLASS_DFS,
    CLASS_SHRINKAGES,
    COARSE_DFS,
    POOLINGS,
    RIDGES,
    SHRINKAGES,
)
from ._solvers.candidates import (
    TEMPERATURES,
    Family,
    LikelihoodFamily,
    ShrunkFamily,
    held_out_likelihood,
    held_out_log_loss,
)
from ._solvers.defaults import MOST_ANGLE_LOST, mean_strays
from ._solvers.marginal.samples import Sample, by_class
from ._solvers.regression.candidates import (
    Rows,
    Selections,
    ShrunkRegressions,
    held_out_ridges,
)
from ._utils.arrays import row_keys
from ._utils.typing import Table
from ._validation.arguments import (
    MAX_DIMENSION,
    MAX_LOW_RANK_DIMENSION,
    check_df,
    check_non_negative,
    check_share,
    check_shrinkage,
)
from ._validation.labels import check_row_order, column_names
from ._validation.misread_files import reads_tables
from ._validation.tables import as_directions, as_matrix, check_same_length, weights_of

_REGRESSION_DFS = 2.0, 4.0, 8.0, 16.0, math.inf


def _families(
    classes: list[Sample],
    shrinkages: list[Any],
    poolings: Sequence[float],
    dfs: list[float],
) -> list[Family]:
    numbers = [x for x in shrinkages if x is not None]
    families: list[Family] = [ShrunkFamily(numbers, poolings, dfs)] if numbers else []
    if None in shrinkages and (not numbers or LikelihoodFamily.suits(classes)):
        families.append(LikelihoodFamily(dfs))
    return families


@public("esag_learn")
class ESAGEstimatorCV(DensityMixin, ModelSearch):
    """`ESAGEstimator`, with its shape and tails chosen by held-out likelihood.

    It compares shrunk shapes and maximum likelihood, under each `df`. It fits any rows
    that differ, with up to 50,000 columns. It has the methods and the fitted attributes
    of `ESAGEstimator`.

    Parameters
    ----------
    shrinkages : sequence of float or None, default=None
        The values of `shrinkage` to try, among which None is maximum likelihood. That
        is tried only with over two rows a column, and where it is affordable. The
        default is 25 values from 1 to 1e-8, and None.
    dfs : sequence of float, default=None
        The values of `df` to try. The default is 1, 2, 4, 8, 16, 40 and infinity.
    cv : int, splitter or iterable of (train, test), default=5
        A number of folds, which need no seed. They keep repeated rows and `groups`
        together, and are fewer if the rows, or the smallest class's, are too few.
    n_jobs : int, default=None
        The number of folds that are fitted at a time. It does not change the result.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so after three seconds, in a terminal or a
        notebook.

    Attributes
    ----------
    best_estimator_ : ESAGEstimator
        The fit to all the rows under the best settings.
    best_params_ : dict
        Those settings, which give the same fit on the plain class.
    best_score_ : float
        Their held-out score, as a mean over the rows. Higher is better.
    best_index_ : int
        Their place in `cv_results_`.
    cv_results_ : dict of columns
        One entry for each candidate, as in `GridSearchCV`. A score of NaN means that
        some fold had no fit. A candidate is not "eligible" if it was passed over, as
        maximum likelihood is when its fit to all the rows draws a warning.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when X has column names.

    See Also
    --------
    ESAGEstimator : The same model under given settings.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from esag_learn import ESAGEstimatorCV
    >>> X, y = load_digits(return_X_y=True)
    >>> model = ESAGEstimatorCV().fit(X[y == 3][:30])
    >>> model.score(X[y == 3][30:]) > model.score(X[y == 8])
    True
    """

    _PLAIN = ESAGEstimator
    aic, bic, sample, score, score_samples = delegated(
        ESAGEstimator, "aic bic sample score score_samples"
    )

    def __init__(
        self,
        *,
        shrinkages: Sequence[float | None] | None = None,
        dfs: Sequence[float] | None = None,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.shrinkages = shrinkages
        self.dfs = dfs
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose

    @reads_tables
    def fit(
        self,
        X: Table,
        y: Table = None,
        sample_weight: Table = None,
        groups: Table = None,
    ) -> "ESAGEstimatorCV":
        """Choose the settings, and fit all the rows under them.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
            It is passed to a splitter in `cv`.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites. The rows of one are held out together.

        Returns
        -------
        self
        """
        shrinkages = read_grid(
            "shrinkages", self.shrinkages, (*SHRINKAGES, None), check_shrinkage
        )
        dfs = read_grid("dfs", self.dfs, COARSE_DFS, check_df)
        check_row_order(X=X, sample_weight=sample_weight)
        Y = as_directions(X, "X")
        weights = weights_of(sample_weight, Y.shape[1])
        folds = self._folds(X, y, groups, Y, weights)

        families = _families([Sample(Y, weights)], shrinkages, [1.0], dfs)
        settings = [
            {"shrinkage": x["shrinkage"], "df": x["df"]}
            for family in families
            for x in family.settings
        ]
        criteria = [partial(held_out_likelihood, x, Y) for x in families]
        results = Results(
            settings, self._cross_validate(criteria, folds, len(settings), 2)
        )
        self._refit(results, results.best, X, None, sample_weight)
        return self

    def _strays(self, model: Any, X: Table, sample_weight: Table) -> bool:
        Y = as_directions(X, "X", check="")
        sample = Sample(Y, weights_of(sample_weight, Y.shape[1]))
        return mean_strays(model.mean_direction_[:, None], sample)


@public("esag_learn")
class ESAGClassifierCV(ClassifierMixin, ModelSearch):
    """`ESAGClassifier`, with its settings chosen by held-out log-loss.

    It chooses `shrinkage`, `pooling`, `df` and `temperature` together. In the loss,
    each of n labels is doubted by 1/n, so that folds without an error do not ask for
    certainty. It has the methods and the fitted attributes of `ESAGClassifier`.

    Parameters
    ----------
    shrinkages : sequence of float or None, default=None
        The values of `shrinkage` to try, among which None is maximum likelihood. That
        is tried only if every class has over two rows a column, and where it is
        affordable. The default is seven values from 1 to 1e-5, and None.
    poolings : sequence of float, default=None
        The values of `pooling` to try. The default is 1, 0.5 and 0.
    dfs : sequence of float, default=None
        The values of `df` to try. The default is 4, 16 and infinity.
    priors : array-like of shape (n_classes,), dict or Series, default=None
        As in `ESAGClassifier`. The search itself uses the classes' shares of the rows.
    cv : int, splitter or iterable of (train, test), default=5
        A number of folds, which need no seed. They keep repeated rows and `groups`
        together, and are fewer if the rows, or the smallest class's, are too few.
    n_jobs : int, default=None
        The number of folds that are fitted at a time. It does not change the result.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so after three seconds, in a terminal or a
        notebook.

    Attributes
    ----------
    best_estimator_ : ESAGClassifier
        The fit to all the rows under the best settings.
    best_params_ : dict
        Those settings, which give the same fit on the plain class.
    best_score_ : float
        Their held-out score, as a mean over the rows. Higher is better.
    best_index_ : int
        Their place in `cv_results_`.
    cv_results_ : dict of columns
        One entry for each candidate, as in `GridSearchCV`. A score of NaN means that
        some fold had no fit. A candidate is not "eligible" if it was passed over, as
        maximum likelihood is when its fit to all the rows draws a warning.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when X has column names.

    See Also
    --------
    ESAGClassifier : The same model under given settings.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from esag_learn import ESAGClassifierCV
    >>> X, y = load_digits(return_X_y=True)
    >>> model = ESAGClassifierCV().fit(X[::6], y[::6])
    >>> model.score(X[1::6], y[1::6]) > 0.9
    True
    """

    _PLAIN = ESAGClassifier
    predict, predict_log_proba, predict_proba, score, score_samples = delegated(
        ESAGClassifier, "predict predict_log_proba predict_proba score score_samples"
    )

    def __init__(
        self,
        *,
        shrinkages: Sequence[float | None] | None = None,
        poolings: Sequence[float] | None = None,
        dfs: Sequence[float] | None = None,
        priors: Table = None,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.shrinkages = shrinkages
        self.poolings = poolings
        self.dfs = dfs
        self.priors = priors
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose

    @reads_tables
    def fit(
        self, X: Table, y: Table, sample_weight: Table = None, groups: Table = None
    ) -> "ESAGClassifierCV":
        """Choose the settings, and fit all the rows under them.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : array-like of shape (n,)
            Labels.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites. The rows of one are held out together.

        Returns
        -------
        self
        """
        shrinkages = read_grid(
            "shrinkages", self.shrinkages, (*CLASS_SHRINKAGES, None), check_shrinkage
        )
        poolings = read_grid(
            "poolings", self.poolings, POOLINGS, partial(check_share, "pooling")
        )
        dfs = read_grid("dfs", self.dfs, CLASS_DFS, check_df)
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        Y = as_directions(X, "X")
        _, classes, weights = read_classes(y, sample_weight, Y.shape[1])
        folds = self._folds(X, y, groups, Y, weights, classes)

        families = _families(by_class(Y, weights, classes), shrinkages, poolings, dfs)
        settings = [x for family in families for x in family.settings]
        doubt = 1 / Sample(Y, weights).n_distinct
        criteria = [
            partial(held_out_log_loss, x, Y, classes, doubt, TEMPERATURES)
            for x in families
        ]
        sums = self._cross_validate(
            criteria, folds, len(settings), 1 + len(TEMPERATURES)
        )

        # Give each setting its best temperature.
        best = np.nan_to_num(sums.sum(axis=0)[:, 1:]).argmax(axis=1)
        given = {} if self.priors is None else {"priors": self.priors}
        settings = [
            {**x, "temperature": float(temperature), **given}
            for x, temperature in zip(settings, TEMPERATURES[best], strict=True)
        ]
        at_best = sums[:, np.arange(len(best)), 1 + best]
        results = Results(settings, np.stack([sums[..., 0], at_best], axis=-1))
        self._refit(results, results.best, X, y, sample_weight)
        return self


@public("esag_learn")
class ESAGRegressorCV(RegressorMixin, ModelSearch):
    """`ESAGRegressor` under the log link, with its settings and covariates chosen.

    It compares two kinds of fit, under each `df`. One is a ridge on all the covariates,
    with a shrunk constant shape; its `alpha` is chosen by held-out angle. The other is
    maximum likelihood, on nested sets of covariates for μ and for the shape, which
    backward elimination finds anew in each fold.

    A candidate is passed over if its predictions miss by half a degree more than the
    best do. Of those within one standard error of the best held-out likelihood, it
    takes the one with the fewest covariates. It has the methods and the fitted
    attributes of `ESAGRegressor`.

    Parameters
    ----------
    alphas : sequence of float, default=None
        The ridges to try. The default is twelve values from 1,000 to 1e-6.
    shrinkages : sequence of float or None, default=None
        The values of `shrinkage` to try, among which None is maximum likelihood. That
        is tried only with rows to spare, and up to 300 parameters. The default is 13
        values from 1 to 1e-8, and None. Past 2,000 columns of y, only 1 is possible.
    dfs : sequence of float, default=None
        The values of `df` to try. The default is 2, 4, 8, 16 and infinity.
    cv : int, splitter or iterable of (train, test), default=5
        A number of folds, which need no seed. They keep repeated rows and `groups`
        together, and are fewer if the rows, or the smallest class's, are too few.
    n_jobs : int, default=None
        The number of folds that are fitted at a time. It does not change the result.
    verbose : bool or "auto", default="auto"
        Show a progress bar. "auto" does so after three seconds, in a terminal or a
        notebook.

    Attributes
    ----------
    best_estimator_ : ESAGRegressor
        The fit to all the rows under the best settings. Tests on these rows do not
        allow for the choice of covariates.
    best_params_ : dict
        Those settings, which give the same fit on the plain class.
    best_score_ : float
        Their held-out score, as a mean over the rows. Higher is better.
    best_index_ : int
        Their place in `cv_results_`.
    cv_results_ : dict of columns
        One entry for each candidate, as in `GridSearchCV`. A score of NaN means that
        some fold had no fit. A candidate is not "eligible" if it was passed over, as
        maximum likelihood is when its fit to all the rows draws a warning.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when X has column names.

    See Also
    --------
    ESAGRegressor : The same model under given settings.

    Examples
    --------
    >>> from esag_learn import ESAGRegressorCV
    >>> from esag_learn.datasets import make_esag_regression
    >>> X, y = make_esag_regression(300, link="log", random_state=0)
    >>> ESAGRegressorCV(dfs=[30]).fit(X, y).predict(X[:5]).shape
    (5, 4)
    """

    _PLAIN = ESAGRegressor
    aic, bic, predict, predict_distribution, sample, score, score_samples = delegated(
        ESAGRegressor, "aic bic predict predict_distribution sample score score_samples"
    )

    def __init__(
        self,
        *,
        alphas: Sequence[float] | None = None,
        shrinkages: Sequence[float | None] | None = None,
        dfs: Sequence[float] | None = None,
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.alphas = alphas
        self.shrinkages = shrinkages
        self.dfs = dfs
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    @reads_tables
    def fit(
        self, X: Table, y: Table, sample_weight: Table = None, groups: Table = None
    ) -> "ESAGRegressorCV":
        """Choose the settings, and fit all the rows under them.

        Parameters
        ----------
        X : array-like of shape (n, p)
            Covariates.
        y : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites. The rows of one are held out together.

        Returns
        -------
        self
        """
        alphas = read_grid(
            "alphas", self.alphas, RIDGES, partial(check_non_negative, "alpha")
        )
        dfs = read_grid("dfs", self.dfs, _REGRESSION_DFS, check_df)
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        rows = Rows(
            as_matrix(X, "X", min_columns=0), as_response(y, MAX_LOW_RANK_DIMENSION)
        )
        check_same_length(len(rows.W), rows.Y.shape[1])
        default = (
            (*SHRINKAGES[::2], None)
            if 2 < len(rows.Y) <= MAX_DIMENSION
            else (1.0, None)
        )
        shrinkages = read_grid("shrinkages", self.shrinkages, default, check_shrinkage)
        weights = weights_of(sample_weight, len(rows.W))
        folds = self._folds(X, y, groups, row_keys(rows.Y, rows.W), weights)

        # The likelihood asks for too strong a ridge, so that goes by angle.
        criteria: list[Any] = []
        settings: list[Any] = []
        if numbers := [x for x in shrinkages if x is not None]:
            sums = self._cross_validate(
                [partial(held_out_ridges, rows, alphas)], folds, len(alphas), 3
            )
            alpha = alphas[int(sums[..., 2].sum(axis=0).argmin())]
            criteria.append(ShrunkRegressions(rows, alpha, numbers, dfs))
            settings += criteria[0].settings
        for shape_moves in (False, True) if None in shrinkages else ():
            family = Selections(rows, shape_moves, dfs)
            if family.suits(weights) or not criteria:
                # A moving shape is the costliest, so its df goes by all the rows' fit.
                family = family.at_likeliest_df(weights) if shape_moves else family
                criteria.append(family)
                settings += family.settings(weights)

        sums = self._cross_validate(criteria, folds, len(settings), 3)
        exist = [j for j, x in enumerate(settings) if x]
        if not exist:
            raise ValueError(
                "The likelihood has no maximum for these rows and covariates. Give "
                "shrinkages some numbers, or leave it at None."
            )
        results = Results(
            [_named(settings[j], column_names(X)) for j in exist], sums[:, exist]
        )
        results.columns["mean_test_angle"] = np.degrees(results.mean(2))
        self._refit(
            results,
            partial(_best_regression, results, rows.W.shape[1]),
            X,
            y,
            sample_weight,
        )
        return self


def _named(settings: dict[str, Any], names: list[str] | None) -> dict[str, Any]:
    """Return a regressor's settings, with its covariates by name if they have any."""
    named = {"link": "log", **settings}
    for key in "mu_features", "gamma_features":
        if names and len(set(names)) == len(names) and named[key]:
            named[key] = [names[j] for j in named[key]]
    return named


def _best_regression(results: Results, p: int) -> int:
    """Take the fewest covariates within one standard error of the best likelihood."""
    misses = np.where(results.eligible, results.columns["mean_test_angle"], np.inf)
    results.eligible &= ~(misses > np.fmin.reduce(misses) + MOST_ANGLE_LOST)
    near = results.near_best()
    df = results.settings[near[0]]["df"]

    def size(j: int) -> int:
        own = results.settings[j]
        return (
            p
            if own["mu_features"] is None
            else len(own["mu_features"] + own["gamma_features"])
        )

    return min((int(j) for j in near if results.settings[j]["df"] == df), key=size)
