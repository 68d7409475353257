"""`ESAGCalibratedRegressor`: any regressor's mean, and a law for its errors."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import clone, get_config
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from ._base import as_response, attribute, fitted_of, read_rows
from ._cross_validated import read_folds
from ._defaults import best_shrinkage
from ._distribution.frames import directional_residuals
from ._distribution.low_rank_frames import isotropic_frame
from ._input.arguments import as_generator, check_n_jobs, check_verbose
from ._input.cells import as_columns
from ._input.containers import label_texts, private_copy
from ._input.misread_files import reads_tables
from ._input.sheet import as_numbers, as_sheet, columns_of, has_scale, take_rows
from ._models.calibration import LEAST_ERROR, CalibratedLaw
from ._models.regression import Regression
from ._persistence import public
from ._regressor import RegressionLaw
from ._select import run_all
from ._solvers.regression.likelihood import Specification
from ._solvers.rows import Rows
from ._utils.arrays import Array, Seed, Table, angles, polar, row_chunks
from ._utils.parallel import one_thread, progress_bar

# Past this d, the entries of rrᵀ are too many for a forest, and the shape is constant.
_MOST_FOR_SHAPES = 10
# It is added to eigenvalues of mean 1, so that their logs are finite.
_FLOOR = 0.02


@public("esag_learn")
@dataclass(repr=False, eq=False)
class ESAGCalibratedRegressor(RegressionLaw):
    """Any regressor's mean direction, with an ESAG law fitted to its held-out errors.

    Two forests predict the size and the shape of those errors from the covariates. The
    weight of each, and the tails, maximise the held-out likelihood. So a forest that
    has found nothing gets a weight near 0. Above ten columns of y, the shape is one
    shrunk scatter and only the size moves.

    Parameters
    ----------
    estimator : a scikit-learn regressor, default=None
        It is fitted to the unit rows of y, or to each column if it takes only one. It
        gets X as it came. None is extra trees, with five rows or more in each leaf.
    cv : int, splitter or list of (train, test), default=5
        The folds, which must hold each row out once. A number keeps groups whole.
    n_jobs : int, default=None
        The number of folds that run at a time. It does not change the result.
    random_state : int, RandomState or Generator, default=0
        For the forests. A given `estimator` keeps its own.
    verbose : bool or "auto", default="auto"
        "auto" shows a progress bar after three seconds, in a terminal or a notebook.

    Attributes
    ----------
    estimator_ : regressor
        The fit to all the rows.
    df_ : float
        The tails' degrees of freedom; infinity is Gaussian.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (p,)
        Only when X has column names.

    See Also
    --------
    ESAGRegressor : A linear μ, with coefficients and their tests.

    Notes
    -----
    Given the rows of `fit`, `GoodnessOfFit`, `prediction_region`, `outliers` and the
    plots judge each by its held-out law. Their replicates refit the law, and not the
    regressor. A saved model holds scikit-learn's own objects, so open it under the
    same version of scikit-learn.

    Examples
    --------
    >>> from esag_learn import ESAGCalibratedRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> X, y = make_esag_regression(200, random_state=0)
    >>> model = ESAGCalibratedRegressor().fit(X, y)
    >>> model.predict_distribution(X[:5]).region(0.9).area.shape
    (5,)
    """

    __metadata_request__fit: ClassVar = {"groups": True}
    _KEEPS_X = True
    df_ = attribute(lambda x: float(x.dfs[0]))

    estimator: Any = None
    _: KW_ONLY
    cv: Any = 5
    n_jobs: int | None = None
    random_state: Seed = 0
    verbose: bool | str = "auto"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self._regressor(0)).input_tags
        return tags

    def _regressor(self, seed: int) -> Any:
        given = self.estimator
        if given is None:
            return ExtraTreesRegressor(min_samples_leaf=5, random_state=seed)
        takes_all = get_tags(given).target_tags.multi_output
        return given if takes_all else MultiOutputRegressor(given)

    @reads_tables
    def fit(
        self, X: Table, y: Table, sample_weight: Table = None, groups: Table = None
    ) -> "ESAGCalibratedRegressor":
        """Fit the regressor, and the law of its errors.

        Parameters
        ----------
        X : array-like of shape (n, p)
            Covariates, in any form that the regressor takes.
        y : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        sample_weight : array-like of shape (n,), default=None
            The regressor and the law both get them.
        groups : array-like of shape (n,), default=None
            Labels of subjects or sites, which are held out whole. The law then suits
            new groups.

        Returns
        -------
        self
        """
        check_n_jobs(self.n_jobs)
        seed = int(as_generator(self.random_state).integers(2**31))
        numbers, Y = as_covariates(X), as_response(y, check="columns")
        keys = np.nan_to_num(numbers)
        rows, is_weighted = read_rows(keys, y, Y, sample_weight, groups)
        masks = [test > 0 for _, test in read_folds(self.cv, rows, X, y, groups)]
        if len(masks) < 2 or (np.sum(masks, axis=0) != 1).any():
            raise ValueError(
                f"The folds must hold each of the {rows.n} sample(s) out once, as "
                "KFold and GroupKFold do. Use such a cv, or add rows or groups."
            )
        used = take_rows(X, rows.numbers) if rows.n < len(numbers) else X
        forest = ExtraTreesRegressor(50, min_samples_leaf=20, random_state=seed)
        count = (len(masks) + 1) * (2 + (2 < rows.d <= _MOST_FOR_SHAPES))
        with progress_bar(count, "Folds", check_verbose(self.verbose)) as advance:
            cross_fit = partial(self._cross_fit, masks, rows.weights, advance)
            self.estimator_, means = cross_fit(self._regressor(seed), used, rows.Y.T)
            features = _features(numbers[rows.numbers], means)
            targets = _errors(rows.Y, polar(means.T)[1])
            results = [cross_fit(forest, features, x) for x in targets]
            self._forests, found = zip(*results, strict=True)
        self._averages = [rows.shares @ x for x in targets]
        with one_thread():
            fitted = self._calibrate(rows, means, found)
        self._keep(X, replace(fitted, names=label_texts(y), is_weighted=is_weighted))
        self._seen = self._covariates(used)[:, : 1 + rows.d]
        return self

    def _cross_fit(
        self, masks: Any, weights: Any, advance: Any, model: Any, X: Table, y: Array
    ) -> tuple[Any, Array]:
        """Return the fit to all the rows, and each row's held-out prediction."""
        every = [*masks, np.zeros(len(y), bool)]
        tasks = [partial(_fit_without, model, X, y, weights, x) for x in every]
        predicted, results = np.empty(y.shape), run_all(tasks, self.n_jobs)
        for mask, result in zip(every, results, strict=True):
            predicted[mask] = result if mask.any() else 0
            advance(1)
        return result, predicted

    def _calibrate(self, rows: Rows, means: Array, found: Any) -> Regression:
        none, reference = np.arange(0), polar((rows.Y @ rows.shares)[:, None])[1].T
        model = CalibratedLaw(
            specification=Specification(
                "log" if rows.d > 2 else "isotropic", none, none
            ),
            marginal=isotropic_frame(np.ones(1), reference),
            df=None,
        )
        self._held_out = self._encoded(model, means, found)
        rows = replace(rows, W=self._held_out)
        shrinkage = None
        if rows.d > _MOST_FOR_SHAPES:
            shrinkage = best_shrinkage(model.residuals(rows)[0], None)[0]
        model = replace(model, centre=rows.shares @ rows.W, shrinkage=shrinkage)
        return model.fit(rows)

    def _encoded(self, model: CalibratedLaw, means: Array, found: Any) -> Array:
        """Return the law's covariates, given the predictions of y and of its errors."""
        u = polar(means.T)[1]
        scatters = [*self._averages[1:], *found[1:]]
        shapes = [_log_shapes(model.link, u, x) for x in scatters]
        return np.column_stack([found[0] - self._averages[0], u.T, *shapes])

    def _covariates(self, X: Table) -> Array:
        fitted = fitted_of(self)
        means = self.estimator_.predict(private_copy(X))
        self._check_columns(as_columns(X))
        features = _features(as_covariates(X), means)
        found = [forest.predict(features) for forest in self._forests]
        return self._encoded(fitted, means, found)

    def _judged(self, W: Array) -> Array:
        """Return the held-out covariates, if these are of the rows of `fit`."""
        own = W[:, : self._seen.shape[1]]
        is_seen = own.shape == self._seen.shape and np.allclose(own, self._seen)
        return self._held_out if is_seen else W


def _fit_without(model: Any, X: Table, y: Array, weights: Any, mask: Array) -> Any:
    """Return the predictions of a mask of rows, or the fit if it is empty."""
    train, last, path = np.flatnonzero(~mask), getattr(model, "estimator", model), ""
    if isinstance(last, Pipeline) and not get_config()["enable_metadata_routing"]:
        path = f"{last.steps[-1][0]}__"
    options = {} if weights is None else {f"{path}sample_weight": weights[train]}
    fit = clone(model).fit(take_rows(X, train), y[train], **options)
    return fit.predict(take_rows(X, np.flatnonzero(mask))) if mask.any() else fit


def as_covariates(X: Table) -> Array:
    """Return X for the forests. Text gets codes, and a sparse X is projected."""
    if sparse.issparse(X):
        return X @ np.random.default_rng(0).standard_normal((X.shape[1], 8))

    def coded(column: pd.Series) -> Array:
        return pd.util.hash_array(column.astype(str).to_numpy(object)) % 2**20

    columns = columns_of(as_sheet(as_columns(X)))
    numbers = [(as_numbers if has_scale(x) else coded)(x) for x in columns]
    return np.column_stack(numbers)


def _features(numbers: Array, means: Array) -> Array:
    """A short mean of unit rows is one whose rows were scattered."""
    lengths, u = polar(means.T)
    return np.column_stack([numbers, u.T, lengths])


def _errors(Y: Array, u: Array) -> list[Array]:
    """Return the log-angles and, if the shape may move, the unit residuals' rrᵀ."""
    targets = [np.log(angles(u, Y) + LEAST_ERROR)]
    if 2 < len(Y) <= _MOST_FOR_SHAPES:
        r, (i, j) = polar(directional_residuals(Y, u))[1], np.triu_indices(len(Y))
        targets.append((r[i] * r[j]).T)
    return targets


def _log_shapes(link: Any, u: Array, entries: Array) -> Array:
    """Project means of rrᵀ on the tangent spaces, and return their (n, g) logs.

    They lie in the space of y, so no basis had to be carried round the sphere.
    """
    (d, n), (i, j), runs = u.shape, np.triu_indices(len(u)), []
    for rows in row_chunks(n, d * d):
        basis = link.basis.axes(u[:, rows])[:, :-1]
        C = np.zeros((len(basis), d, d))
        C[:, i, j] = C[:, j, i] = entries[rows] if entries.ndim == 2 else entries
        values, turn = np.linalg.eigh(basis @ C @ basis.swapaxes(1, 2))
        values = values / (values.mean(axis=1, keepdims=True) + 1e-12)
        runs.append(link.shape_from(np.log(np.abs(values) + _FLOOR), turn))
    return np.hstack(runs).T
