"""What the estimators share: reading rows and settings, keeping a fit, and scoring."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax
from sklearn.base import (
    BaseEstimator,
    DensityMixin,
    RegressorMixin,
    is_classifier,
    is_regressor,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._defaults import best_rank, with_best_penalty
from ._esag import ESAG, esag_of
from ._input import arguments, cells, containers, misread_files
from ._input.arguments import is_auto
from ._input.containers import OURS, as_names, as_table, column_names
from ._input.sheet import paired_groups
from ._models.base import MOST_REPORTED_IN_FULL, Model
from ._models.checks import refuse_too_few
from ._models.mixture import Mixture
from ._persistence import Saved
from ._select import ROBUST_DF
from ._solvers.rows import Rows, Wording
from ._solvers.scoring import Shape
from ._utils.arrays import Array, Table

# These hold d × d numbers, and are built when they are asked for.
_SQUARE_ATTRIBUTES = {
    "covariance_",
    "eigenvectors_",
    "gamma_",
    "gamma_intercept_",
    "gamma_coef_",
    "reference_axes_",
    "regressor_",
}


VECTOR_TARGET = {"multi_output": True, "single_output": False}


class Estimator(Saved, BaseEstimator):
    """An estimator that reads tables in this package's way."""

    # BaseEstimator's own pair warns on every new version of scikit-learn, for nothing:
    # the state here is plain arrays.
    __getstate__ = Saved.__getstate__
    __setstate__ = Saved.__setstate__
    # Those of scikit-learn's tags in which a subclass differs.
    _INPUT_TAGS: ClassVar[dict[str, bool]] = {}
    _TARGET_TAGS: ClassVar[dict[str, bool]] = {}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = replace(tags.input_tags, sparse=True, **self._INPUT_TAGS)
        tags.target_tags = replace(tags.target_tags, **self._TARGET_TAGS)
        return tags

    def _note_columns(self, X: Table) -> None:
        """Record X's columns. Call it once the fit has succeeded."""
        X = cells.as_columns(X)
        self._labels = containers.label_texts(X)
        if type(X) is np.ndarray and not hasattr(self, "feature_names_in_"):
            self.n_features_in_ = X.shape[1]  # the general way is a tenth of a fit
        else:
            validate_data(self, _for_sklearn(X), skip_check_array=True)

    def _check_columns(self, X: Table) -> None:
        check_is_fitted(self)
        cells.table_width(X := as_table(X, "X"), "X")  # for its clearer message
        validate_data(self, _for_sklearn(X), skip_check_array=True, reset=False)
        containers.check_column_order(X, "X", self._labels)


def _for_sklearn(X: Table) -> Table:
    """Hide labels that repeat or are not all strings: scikit-learn may refuse them."""
    labels = containers.column_labels(X) or []
    are_names = labels == as_names(labels) and getattr(X, "columns", None) is not None
    return X if are_names and X.columns.name != OURS else np.empty((1, X.shape[1]))


def read_directions(model: Estimator, X: Table) -> Array:
    """Return the (d, n) unit columns of rows that a fitted model is asked about."""
    model._check_columns(X := as_table(X, "X"))
    return cells.as_directions(X, "X")


def read_covariates(model: Estimator, X: Table) -> Array:
    """Return the (n, p) covariates of rows that a fitted model is asked about."""
    model._check_columns(X := as_table(X, "X"))
    return cells.as_matrix(X, "X", as_covariates=True)


def labels_of(step: Any) -> list[str] | None:
    """Return the column labels that a step was fitted to, if it is one of ours."""
    return step._labels if isinstance(step, Estimator) else None


class RecordedEstimator(Estimator):
    """An estimator whose fit is one record, from which its attributes are read."""

    _fitted: Any

    def _keep(self, X: Table, fitted: Any) -> None:
        self._note_columns(X)
        self._fitted = fitted

    def __dir__(self) -> list[str]:
        """List the attributes, but not those that are slow to build for a wide fit.

        scikit-learn's display in a notebook reads every one that is listed.
        """
        model = getattr(self, "_fitted", None)
        is_wide = model and getattr(model, "sphere", model).d > MOST_REPORTED_IN_FULL
        names = set(object.__dir__(self)) - (_SQUARE_ATTRIBUTES if is_wide else set())
        return [name for name in names if hasattr(self, name)]


def fitted_of(model: RecordedEstimator) -> Any:
    """Return a model's record, or raise scikit-learn's NotFittedError."""
    check_is_fitted(model)
    return model._fitted


def with_fit(model: RecordedEstimator, fitted: Any, X: Table = None) -> Any:
    """Return a copy of the model with this record, and X's columns if given."""
    model = copy.copy(model)
    model._fitted = fitted
    if X is not None:
        model._note_columns(X)
    return model


def attribute(read: Callable[[Any], Any]) -> Any:
    """Return an attribute that is read from the record of the fit."""
    return property(lambda model: read(fitted_of(model)))


class DensityModel(RecordedEstimator):
    """A model of directions as they are given. Its record is a `Model`."""

    df_ = attribute(lambda x: float(x.dfs[0]))
    shrinkage_ = attribute(lambda x: x.shrinkage)
    n_iter_ = attribute(lambda x: max(int(x.n_iter[0]), 1))
    converged_ = attribute(lambda x: bool(x.converged[0]))

    def _count_parameters(self) -> int:
        return self._fitted.n_parameters + (self._fitted.df is None)

    def _last_fit(self) -> Any:
        """Return the last fit, if it is wanted as a start."""
        is_wanted = arguments.check_flag("warm_start", vars(self)["warm_start"])
        return getattr(self, "_fitted", None) if is_wanted else None


def total_log_likelihood(fitted: Model) -> float:
    return float(fitted.total_weight * fitted.log_likelihood[0])


class DensityScore(DensityMixin):
    score_samples: Callable[..., Array]

    @misread_files.reads_tables
    def score(self, X: Table, y: Table = None, sample_weight: Table = None) -> float:
        """Return the mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows, in the form that `fit` took.
        y : ignored
            It is accepted for the sake of pipelines.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        float
        """
        return cells.weighted_mean(self.score_samples(X), sample_weight)


class RegressionScore(RegressorMixin):
    score_samples: Callable[..., Array]

    @misread_files.reads_tables
    def score(self, X: Table, y: Table, sample_weight: Table = None) -> float:
        """Return the mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The covariates.
        y : array-like with n rows
            The response, in the form that `fit` took.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        float
        """
        return cells.weighted_mean(self.score_samples(X, y), sample_weight)


class SphereDensity(DensityScore, DensityModel):
    """A density of directions, with no covariates."""

    log_likelihood_ = attribute(total_log_likelihood)

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n,)
        """
        return fitted_of(self).log_density(Rows(read_directions(self, X)))

    def aic(self, X: Table) -> float:
        """Return Akaike's criterion; lower is better. It ignores shrinkage.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        float
        """
        return aic(self.score_samples(X), self._count_parameters())

    def bic(self, X: Table) -> float:
        """Return the Bayesian criterion; lower is better. It ignores shrinkage.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        float
        """
        return bic(self.score_samples(X), self._count_parameters())


def aic(log_densities: Array, n_parameters: int) -> float:
    return float(2 * n_parameters - 2 * log_densities.sum())


def bic(log_densities: Array, n_parameters: int) -> float:
    return float(math.log(len(log_densities)) * n_parameters - 2 * log_densities.sum())


class SeveralDensities(DensityModel):
    """A model that holds several distributions: a mixture, or a classifier."""

    _fitted: Mixture
    mu_ = attribute(lambda x: x.first.frames.mu)
    covariance_ = attribute(lambda x: x.first.frames.in_full().covariance)
    pooling_ = attribute(lambda x: x.pooling)

    @property
    def distributions_(self) -> list[ESAG]:
        frames = fitted_of(self).first.frames
        return [esag_of(frames[j], self.df_) for j in range(frames.count)]

    def predict_proba(self, X: Table) -> Array:
        """Return each class's or component's posterior probability.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n, n_classes) or (n, n_components)
        """
        return softmax(self._log_odds(X), axis=0).T

    def _log_odds(self, X: Table) -> Array:
        """Return the (K, n) log posterior probabilities, up to each row's constant."""
        temperature = getattr(self, "temperature_", 1.0)
        return fitted_of(self).first.log_joint(read_directions(self, X), temperature)


# Reads a sphere model's rows and settings, and chooses its rank and penalty.


def read_rows(
    X: Table, y: Table, Y: Array, sample_weight: Table, groups: Table
) -> tuple[Rows, bool]:
    """Return the rows that have weight, and whether the weights were uneven.

    The (d, n) directions Y were read from y, or from X if y is None.
    """
    if y is None:
        W, wording = None, Wording("X", column_names(X))
    else:
        W = cells.as_matrix(X, "X", as_covariates=True)
        cells.check_same_length(len(W), Y.shape[1])
        remedies = "set shape_alpha='auto'", "use shape='isotropic'"
        wording = Wording("y", column_names(y), remedies, column_names(X))
    groups = None if groups is None else paired_groups(groups, X, y, Y.shape[1])
    rows = Rows(Y, W=W, groups=groups, wording=wording)
    weights = cells.as_weights(sample_weight, Y.shape[1])
    if weights is None:
        return rows, False
    return rows.weighted(weights), cells.is_uneven(weights)


def require_response(y: Table) -> Table:
    if y is None:
        raise ValueError(
            "A regression requires y to be passed, but the target y is None. Pass the "
            "covariates as X, and the directions, angles or parts as y."
        )
    return y


def as_response(y: Table, most: int = arguments.MAX_DIMENSION, **options: Any) -> Array:
    if len(cells.shape_of(require_response(y))) == 1:
        raise ValueError(
            "y is 1-D, but it must hold one direction a row, with shape (n, d) and "
            "d >= 2. Convert angles with esag_learn.preprocessing.AnglesToSphere."
        )
    return cells.as_directions(y, "y", most=most, **options)


def read_response(y: Table, n: int, d: int, names: list[str] | None) -> Array:
    """Return the (d, n) directions that a model with these columns is asked about."""
    containers.check_same_names(y, "y", names)
    Y = as_response(y, max(d, arguments.MAX_DIMENSION), d=d)
    cells.check_same_length(n, Y.shape[1])
    return Y


def stopping_rule(estimator: Any) -> dict[str, Any]:
    tol = arguments.check_non_negative("tol", estimator.tol)
    max_iter = arguments.check_count("max_iter", estimator.max_iter)
    return {"tol": tol, "max_iter": max_iter}


def read_shrinkage(model: Any) -> tuple[Any, Any]:
    """Return `shrinkage`, which may stay "auto", and a `pooling` or None for "auto".

    "auto" yields to the settings of maximum likelihood, and a number refuses them.
    """
    pooling = getattr(model, "pooling", "auto")
    pooling = None if is_auto(pooling) else arguments.check_share("pooling", pooling)
    defaults: dict[str, Any] = {"shape": "full", "rank": None, "alpha": 0.0}
    if is_regressor(model):
        defaults = {"shape": "full", "shape_alpha": 0.0, "l1_ratio": 0.0}
    rivals = [k for k in defaults if not np.array_equal(getattr(model, k), defaults[k])]
    if not is_auto(model.shrinkage):
        shrinkage = arguments.check_shrinkage(model.shrinkage, "'auto', ")
    elif pooling or not (rivals or getattr(model, "axial", False)):
        shrinkage = model.shrinkage
    else:
        shrinkage = None
    if shrinkage is None and pooling:
        raise ValueError(
            f"pooling={pooling:g} needs a shrinkage, since maximum likelihood pools "
            "nothing. Leave shrinkage or pooling at 'auto'."
        )
    if shrinkage and rivals:
        raise ValueError(
            f"shrinkage takes the place of {rivals[0]}, but {rivals[0]}="
            f"{getattr(model, rivals[0])!r}. Leave it at {defaults[rivals[0]]!r}, or "
            "set shrinkage=None and no pooling."
        )
    return shrinkage, pooling if is_auto(shrinkage) else pooling or 0.0


def most_columns(model: Any) -> int:
    """Return how many columns a model with a `shape` and a `rank` takes."""
    is_low_rank = model.rank is not None or _is(model.shape, "isotropic")
    is_low_rank |= read_shrinkage(model)[0] is not None
    return arguments.MAX_LOW_RANK_DIMENSION if is_low_rank else arguments.MAX_DIMENSION


def _is(shape: Any, word: str) -> bool:
    return isinstance(shape, str) and shape == word


def with_shape(
    model: Any, estimator: Any, rows: Rows, n: Any = None
) -> tuple[Any, int | None]:
    """Give a model the estimator's ties and penalty. Also return any rank.

    What is "auto" is chosen on the `rows`, or on their classes. A low rank depends on
    the smallest one's distinct rows, unless n gives their number.
    """
    rank = arguments.rank_or_auto(estimator.rank)
    alpha = arguments.penalty_or_auto("alpha", estimator.alpha)
    if _is(estimator.shape, "isotropic") and not rank:
        rank = 0
    elif rank is not None and not _is(estimator.shape, "full"):
        raise ValueError(
            f"rank={rank!r} and shape={estimator.shape!r} both say which eigenvalues "
            "are tied. Give only one of them."
        )

    def tuned(shape: Shape) -> Any:
        found = replace(model, shape=shape, alpha=1.0 if alpha is None else alpha)
        if alpha is not None or shape.isotropic:
            return found.penalised(alpha or 0.0)
        refuse_too_few(found, rows)
        return with_best_penalty(found, rows)

    if rank is None:
        return tuned(Shape.parse(estimator.shape, rows.d)), None
    n = n or min(x.n_distinct for x in rows.by_class())

    def of_best_rank(df: float) -> Any:
        chosen = best_rank(rows, alpha or 0.0, df, n, is_classifier(estimator))
        return tuned(Shape.of_rank(chosen, rows.d, n))

    if not isinstance(rank, str):
        found = tuned(Shape.of_rank(rank, rows.d, n))
    else:
        found = of_best_rank(model.df or ROBUST_DF)
        # A rank must suit the df that is finally used.
        if model.df is None and not hasattr(estimator, "n_components"):
            refuse_too_few(found, rows)
            df = found.fit(rows).dfs[0]
            found = found if df == ROBUST_DF else of_best_rank(df)
    return found, found.shape.rank
