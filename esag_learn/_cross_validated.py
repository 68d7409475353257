"""The sphere models that choose their own settings, by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, ClassVar

import numpy as np
from scipy.stats import rankdata
from sklearn.base import ClassifierMixin, DensityMixin, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted

from . import _candidates as candidates
from . import _select as select
from ._base import VECTOR_TARGET, Estimator, as_response, fitted_of, read_rows
from ._candidates import Family, Selection
from ._classifier import ESAGClassifier, read_classes
from ._defaults import MOST_ANGLE_LOST, has_ample_rows, is_sound, suits_likelihood
from ._distribution.parameterization import gamma_size
from ._estimator import ESAGEstimator
from ._input import arguments
from ._input.arguments import MAX_LOW_RANK_DIMENSION, check_df, check_shrinkage
from ._input.cells import as_directions, shape_of
from ._input.containers import column_names
from ._input.misread_files import reads_tables
from ._persistence import public
from ._regressor import ESAGRegressor
from ._solvers.regression.likelihood import Specification
from ._solvers.rows import Rows
from ._utils.arrays import Array, Table
from ._utils.messages import attempt, doubt_fit, gathered_warnings
from ._utils.parallel import one_thread, progress_bar

# The search that the cross-validated classes share: folds, results and the refit.


class Results:
    """The candidates, with their (folds, candidates, m) sums over held-out rows.

    The first of the m measures is the rows' weight, and the second the score.
    """

    def __init__(self, settings: list[dict[str, Any]], sums: Array) -> None:
        self.settings, self._sums = settings, sums[sums[:, 0, 0] > 0]
        self.scores = self.mean(1)
        self.eligible = np.ones(len(settings), dtype=bool)
        self.columns: dict[str, Any] = {}

    def mean(self, measure: int) -> Array:
        """Return each candidate's mean over all the held-out rows."""
        if not len(self._sums):
            return np.full(len(self.settings), np.nan)
        return self._sums[..., measure].sum(axis=0) / self._sums[..., 0].sum(axis=0)

    @property
    def _by_fold(self) -> Array:
        return self._sums[..., 1] / self._sums[..., 0]

    def _in_order(self) -> Array:
        """Return the eligible candidates, best first. Ties keep the grid's order."""
        order = np.argsort(-self.scores, kind="stable")
        return order[self.eligible[order]]

    def best(self) -> int:
        return int(self._in_order()[0])

    def near_best(self) -> Array:
        """Return those within one standard error of the best, best first.

        The error is that of their difference from it, over the folds.
        """
        order = self._in_order()
        order = order[np.isfinite(self.scores[order]) | (order == order[0])]
        if len(self._sums) < 2 or len(order) < 2:
            return order[:1]
        gaps = self._by_fold[:, order[:1]] - self._by_fold[:, order]
        errors = gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps))
        return order[self.scores[order[0]] - self.scores[order] <= errors]

    def as_columns(self) -> dict[str, Any]:
        by_fold, known = self._by_fold, np.nan_to_num(self.scores, nan=-np.inf)
        with np.errstate(invalid="ignore"):  # a score may be -inf
            spread = by_fold.std(axis=0) if len(by_fold) else self.scores
        return {
            "params": self.settings,
            **{
                f"param_{key}": [x[key] for x in self.settings]
                for key in self.settings[0]
            },
            **{f"split{j}_test_score": x for j, x in enumerate(by_fold)},
            "mean_test_score": self.scores,
            "std_test_score": spread,
            "rank_test_score": rankdata(-known, method="min"),
            **self.columns,
            "eligible": self.eligible,
        }


def delegated(plain: type, names: str) -> list[Any]:
    """Return methods that call those of `best_estimator_`, under their docstrings."""

    def method(name: str) -> Callable[..., Any]:
        @wraps(getattr(plain, name))
        def call(self: "ModelSearch", *args: Any, **kwargs: Any) -> Any:
            check_is_fitted(self)
            return getattr(self.best_estimator_, name)(*args, **kwargs)

        return call

    return [method(name) for name in names.split()]


class ModelSearch(Estimator):
    """A model that holds a plain one, whose settings it chose on held-out rows."""

    # Under metadata routing, they go to the folds unasked, as in `LassoCV`.
    __metadata_request__fit: ClassVar = {"groups": True}
    _PLAIN: ClassVar[type]
    cv: Any
    n_jobs: int | None
    verbose: bool | str

    @property
    def _template(self) -> Any:
        return self._PLAIN()

    def __getattr__(self, name: str) -> Any:
        """Lend out the fitted attributes of the plain model."""
        is_learnt = name.endswith("_") and not name.startswith("_")
        if is_learnt and "best_estimator_" in vars(self):
            return getattr(self.best_estimator_, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def _grid(
        self, name: str, default: Sequence[Any], check: Callable[..., Any]
    ) -> Any:
        """Return the values to try, each checked as the plain class would."""
        given = default if getattr(self, name) is None else getattr(self, name)
        if isinstance(given, str) or not np.iterable(given) or not (values := [*given]):
            raise ValueError(
                f"{name} must be None, for the default grid, or a list of the values "
                f"to try; got {given!r}."
            )
        try:
            return [check(x) for x in values]
        except ValueError as error:
            raise ValueError(f"In {name}, each {error}") from None

    def _cross_validate(
        self, criteria: Any, rows: Rows, folds: Any, *shape: int
    ) -> Array:
        """Return the (folds, *shape) sums, with each criterion's settings in turn."""
        arguments.check_n_jobs(self.n_jobs)
        sums, verbose = [np.zeros((0, shape[1]))], arguments.check_verbose(self.verbose)
        tasks = [partial(_in_fold, x, rows, fold) for fold in folds for x in criteria]
        with progress_bar(len(tasks), "Cross-validation", verbose) as advance:
            for found in select.run_all(tasks, self.n_jobs):
                sums.append(found)
                advance(1)
        return np.concatenate(sums).reshape(len(folds), *shape)

    def _refit(
        self,
        results: Results,
        choose: Callable[[], int],
        X: Table,
        y: Table,
        is_sound: Callable[[Any], bool] = bool,
        **options: Table,
    ) -> None:
        """Fit all the rows under the chosen settings, and keep the results.

        Maximum likelihood may fail on all the rows, or leave its mean far from them. It
        is then passed over, if any other candidate is left.
        """

        def is_good(model: Any) -> bool:
            return model.converged_ and is_sound(model)

        while True:
            best = choose()
            settings = results.settings[best]
            is_same = np.array([x == settings for x in results.settings])
            fit = partial(self._PLAIN(**settings).fit, X, y, **options)
            has_rivals = (results.eligible & ~is_same).any()
            may_fail = settings["shrinkage"] is None and has_rivals
            with one_thread():
                model = attempt(fit, is_good) if may_fail else fit()
            if model:
                break
            results.eligible &= ~is_same
        if np.isnan(results.scores[best]):
            doubt_fit(
                "No candidate could be fitted to every fold, so nothing was compared, "
                f"and the first was taken: {settings}. Add rows that differ."
            )
        self._note_columns(X)
        self.best_estimator_, self.best_params_ = model, dict(settings)
        self.best_index_, self.best_score_ = best, float(results.scores[best])
        self.cv_results_ = results.as_columns()


def read_folds(cv: Any, rows: Rows, X: Table, y: Table, groups: Table) -> list[Any]:
    """Return each fold's training weights and held-out ones."""
    if cv is None or arguments.is_integer(cv):
        count = arguments.check_count("cv", cv or select.N_FOLDS, least=2)
        return select.make_folds(rows, count)
    gives_folds = hasattr(cv, "split") or np.iterable(cv)
    if isinstance(cv, str) or not gives_folds:
        raise ValueError(
            "cv must be a number of folds, a splitter such as GroupKFold(), or a "
            f"list of (train, test) indices; got {cv!r}."
        )
    n = shape_of(X)[0]
    try:
        pairs = check_cv(cv).split(X, y, groups)
        splits = [[np.arange(n)[x] for x in pair] for pair in pairs]
    except IndexError:
        raise ValueError(
            f"cv lists rows beyond these {n}, as when a test fits only some rows. "
            "Give a number of folds or a splitter."
        ) from None
    if not splits:
        raise ValueError(
            "cv gave no folds, as a generator does once it is spent. Give a list."
        )
    counts = [[np.bincount(x, minlength=n)[rows.numbers] for x in s] for s in splits]
    return [x * rows.counts for x in np.array(counts) if x.any(axis=1).all()]


def _in_fold(criterion: Callable[[Rows, Rows], Array], rows: Rows, fold: Any) -> Array:
    with gathered_warnings():
        return criterion(*map(rows.weighted, fold))


# Set by hand: a search of likelihoods takes seconds up to this many parameters.
_MOST_PARAMETERS = 600


def _families(
    rows: Rows, shrinkages: list[Any], poolings: Any, dfs: list[float]
) -> list[Family]:
    numbers = [x for x in shrinkages if x is not None]
    families = [Family(numbers, poolings, dfs)] if numbers else []
    if None in shrinkages and (not numbers or suits_likelihood(rows)):
        families.append(Family([None], [0.0], dfs))
    return families


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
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
        The values of `df` to try. The default is 1, 2, 4, 8, 20 and infinity.
    cv : int, None, splitter or iterable of (train, test), default=5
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
        Those settings, which give the same fit on the plain class, with any `groups`.
    best_score_ : float
        Their held-out score, as a mean over the rows. Higher is better.
    best_index_ : int
        Their place in `cv_results_`.
    cv_results_ : dict of columns
        One entry for each candidate, as in `GridSearchCV`. A score of NaN means that
        some fold had no fit. A candidate is not "eligible" if it was passed over, as
        maximum likelihood is when all the rows give it no sound maximum.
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

    shrinkages: Sequence[float | None] | None = None
    dfs: Sequence[float] | None = None
    cv: Any = 5
    n_jobs: int | None = None
    verbose: bool | str = "auto"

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
        usual = *select.SHRINKAGES, None
        shrinkages = self._grid("shrinkages", usual, check_shrinkage)
        dfs = self._grid("dfs", select.COARSE_DFS, check_df)
        with gathered_warnings():  # the plain class gives them
            Y = as_directions(X, "X", most=MAX_LOW_RANK_DIMENSION)
            rows = read_rows(X, None, Y, sample_weight, groups)[0]

        families = _families(rows, shrinkages, [1.0], dfs)
        settings = [x for family in families for x in family.settings_of_one]
        criteria = [partial(candidates.held_out_likelihood, x) for x in families]
        folds = read_folds(self.cv, rows, X, y, groups)
        sums = self._cross_validate(criteria, rows, folds, len(settings), 2)
        results, options = Results(settings, sums), {"sample_weight": sample_weight}

        def is_good(model: Any) -> bool:
            return is_sound(fitted_of(model), rows)

        self._refit(results, results.best, X, None, is_good, groups=groups, **options)
        return self


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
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
        The values of `df` to try. The default is 4, 12 and infinity.
    priors : array-like of shape (n_classes,), dict or Series, default=None
        As in `ESAGClassifier`. The search itself uses the classes' shares of the rows.
    cv : int, None, splitter or iterable of (train, test), default=5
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
        Those settings, which give the same fit on the plain class, with any `groups`.
    best_score_ : float
        Their held-out score, as a mean over the rows. Higher is better.
    best_index_ : int
        Their place in `cv_results_`.
    cv_results_ : dict of columns
        One entry for each candidate, as in `GridSearchCV`. A score of NaN means that
        some fold had no fit. A candidate is not "eligible" if it was passed over, as
        maximum likelihood is when all the rows give it no sound maximum.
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

    shrinkages: Sequence[float | None] | None = None
    poolings: Sequence[float] | None = None
    dfs: Sequence[float] | None = None
    priors: Table = None
    cv: Any = 5
    n_jobs: int | None = None
    verbose: bool | str = "auto"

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
        usual = *candidates.CLASS_SHRINKAGES, None
        shrinkages = self._grid("shrinkages", usual, check_shrinkage)
        check_pooling = partial(arguments.check_share, "pooling")
        poolings = self._grid("poolings", select.POOLINGS, check_pooling)
        dfs = self._grid("dfs", candidates.CLASS_DFS, check_df)
        with gathered_warnings():  # the plain class gives them
            rows = read_classes(X, y, sample_weight, groups, MAX_LOW_RANK_DIMENSION)[0]

        families = _families(rows, shrinkages, poolings, dfs)
        doubt = 1 / rows.n_distinct
        settings = [x for family in families for x in family.settings]
        loss = candidates.held_out_log_loss
        criteria = [partial(loss, x, doubt, select.TEMPERATURES) for x in families]
        folds = read_folds(self.cv, rows, X, y, groups)
        size = (len(settings), 1 + len(select.TEMPERATURES))
        sums = self._cross_validate(criteria, rows, folds, *size)

        # Give each setting its best temperature.
        best = np.nan_to_num(sums.sum(axis=0)[:, 1:]).argmax(axis=1)
        given = {} if self.priors is None else {"priors": self.priors}
        for own, temperature in zip(settings, select.TEMPERATURES[best], strict=True):
            own.update(temperature=float(temperature), **given)
        at_best = sums[:, np.arange(len(best)), 1 + best]
        results = Results(settings, np.stack([sums[..., 0], at_best], axis=-1))
        self._refit(results, results.best, X, y, sample_weight=sample_weight)
        return self


@public("esag_learn")
@dataclass(repr=False, eq=False, kw_only=True)
class ESAGRegressorCV(RegressorMixin, ModelSearch):
    """`ESAGRegressor` under the log link, with its settings and covariates chosen.

    It compares two kinds of fit, and their tails. One is a ridge on all the covariates,
    with a shrunk constant shape; its `alpha` is chosen by held-out angle. The other is
    maximum likelihood, on sets of covariates for μ and for the shape that forward
    score tests find anew in each fold, and under light ridges if the rows are few.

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
        is tried only with rows to spare, and up to 600 parameters. The default is 13
        values from 1 to 1e-8, and None. Past 2,000 columns of y, only 1 is possible.
    dfs : sequence of float, default=None
        The values of `df` to try. The default is 2, 4, 8, 20 and infinity.
    cv : int, None, splitter or iterable of (train, test), default=5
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
        The fit to all the rows under the best settings.
    best_params_ : dict
        Those settings, which give the same fit on the plain class, with any `groups`.
    best_score_ : float
        Their held-out score, as a mean over the rows. Higher is better.
    best_index_ : int
        Their place in `cv_results_`.
    cv_results_ : dict of columns
        One entry for each candidate, as in `GridSearchCV`. A score of NaN means that
        some fold had no fit. A candidate is not "eligible" if it was passed over, as
        maximum likelihood is when all the rows give it no sound maximum.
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

    _TARGET_TAGS = VECTOR_TARGET

    _PLAIN = ESAGRegressor
    aic, bic, predict, predict_distribution, sample, score, score_samples = delegated(
        ESAGRegressor, "aic bic predict predict_distribution sample score score_samples"
    )

    alphas: Sequence[float] | None = None
    shrinkages: Sequence[float | None] | None = None
    dfs: Sequence[float] | None = None
    cv: Any = 5
    n_jobs: int | None = None
    verbose: bool | str = "auto"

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
        check_alpha = partial(arguments.check_non_negative, "alpha")
        alphas = self._grid("alphas", select.RIDGES, check_alpha)
        dfs = self._grid("dfs", select.COARSE_DFS[1:], check_df)
        with gathered_warnings():  # the plain class gives them
            Y = as_response(y, MAX_LOW_RANK_DIMENSION)
            rows = read_rows(X, y, Y, sample_weight, groups)[0]
        has_shape = 2 < rows.d <= arguments.MAX_DIMENSION
        default = select.SHRINKAGES[::2] if has_shape else (1.0,)
        shrinkages = self._grid("shrinkages", (*default, None), check_shrinkage)
        folds, p = read_folds(self.cv, rows, X, y, groups), rows.W.shape[1]
        settings: list[dict[str, Any]] = []
        sums: list[Array] = []

        def compare(criterion: Any, added: list[dict[str, Any]]) -> Results:
            settings.extend(_named(x, column_names(X)) for x in added)
            sums.append(self._cross_validate([criterion], rows, folds, len(added), 3))
            results = Results(settings, np.hstack(sums))
            results.columns["mean_test_angle"] = np.degrees(results.mean(2))
            return results

        def compare_selections(
            selections: list[Selection], dfs: list[float]
        ) -> Results:
            with gathered_warnings(), one_thread():
                chosen = candidates.specifications(selections, dfs[0], rows)
            added = [_of_likelihood(x, df) for x in chosen for df in dfs]
            criterion = partial(candidates.held_out_selections, selections, dfs)
            return compare(criterion, added)

        # The likelihood asks for too strong a ridge, so that goes by angle.
        if numbers := [x for x in shrinkages if x is not None]:
            ridges = partial(candidates.held_out_ridges, alphas)
            misses = self._cross_validate([ridges], rows, folds, len(alphas), 3)
            alpha = alphas[misses[..., 2].sum(axis=0).argmin()]
            family = Family(numbers, [1.0], dfs)
            shared: Any = {"alpha": alpha, "mu_features": None, "gamma_features": []}
            added = [x | shared for x in family.settings_of_one]
            results = compare(partial(candidates.held_out_shrunk, family, alpha), added)

        # The sets of covariates are compared under one df, and the best under the rest.
        is_small = rows.d * (1 + p) + gamma_size(rows.d) <= _MOST_PARAMETERS
        is_suited = is_small and suits_likelihood(rows, None, p)
        if None in shrinkages and (not numbers or is_suited):
            penalised = [] if has_ample_rows(rows, p) else candidates.PENALISED
            selections = candidates.SELECTIONS + penalised
            first = len(settings)
            df, *others = sorted(dfs, key=lambda x: abs(1 / x - 1 / select.PILOT_DF))
            results = compare_selections(selections, [df])
            results.eligible[:first] = False
            best = selections[_best_regression(results, p) - first]
            results.eligible[:] = True
            results = compare_selections([best], others) if others else results
        choose = partial(_best_regression, results, p)
        self._refit(results, choose, X, y, sample_weight=sample_weight, groups=groups)
        return self


def _of_likelihood(model: Specification, df: float) -> dict[str, Any]:
    return {
        "shrinkage": None,
        "df": df,
        "alpha": model.alpha,
        "mu_features": model.mu_columns.tolist(),
        "gamma_features": model.shape_columns.tolist(),
    }


def _named(settings: dict[str, Any], names: list[str] | None) -> dict[str, Any]:
    """Return a regressor's settings, with its covariates by name if they have any."""
    named = {"link": "log", "concentration_features": [], **settings}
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
        in_mu = own["mu_features"]
        return p if in_mu is None else len(in_mu + own["gamma_features"])

    return min((int(j) for j in near if results.settings[j]["df"] == df), key=size)
