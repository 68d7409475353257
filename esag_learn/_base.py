"""What the estimators share: reading tables, keeping a fit, and scoring rows."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, DensityMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._esag import ESAG, esag_of
from ._models.base import MOST_REPORTED_IN_FULL, Model
from ._models.mixture import Mixture
from ._persistence import Saved
from ._rows import Rows
from ._utils.arrays import Array, Table
from ._validation.arguments import check_flag
from ._validation.data_frames import OURS, as_names, as_table
from ._validation.labels import check_column_order, column_labels, label_texts
from ._validation.misread_files import reads_tables
from ._validation.tables import (
    as_columns,
    as_directions,
    as_matrix,
    table_width,
    weighted_mean,
)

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


class Estimator(Saved, BaseEstimator):
    """An estimator that reads tables in this package's way."""

    # BaseEstimator's own pair warns on every new version of scikit-learn, for nothing:
    # the state here is plain arrays.
    __getstate__ = Saved.__getstate__
    __setstate__ = Saved.__setstate__

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _note_columns(self, X: Table) -> None:
        """Record X's columns. Call it once the fit has succeeded."""
        X = as_columns(X)
        self._labels = label_texts(X)
        if type(X) is np.ndarray and not hasattr(self, "feature_names_in_"):
            self.n_features_in_ = X.shape[1]  # the general way is a tenth of a fit
        else:
            validate_data(self, _for_sklearn(X), skip_check_array=True)

    def _check_columns(self, X: Table) -> None:
        check_is_fitted(self)
        table_width(X := as_table(X, "X"), "X")  # for its clearer message
        validate_data(self, _for_sklearn(X), skip_check_array=True, reset=False)
        check_column_order(X, "X", self._labels)


def _for_sklearn(X: Table) -> Table:
    """Hide labels that repeat or are not all strings: scikit-learn may refuse them."""
    labels = column_labels(X) or []
    are_names = labels == as_names(labels) and getattr(X, "columns", None) is not None
    return X if are_names and X.columns.name != OURS else np.empty((1, X.shape[1]))


def read_directions(model: Estimator, X: Table) -> Array:
    """Return the (d, n) unit columns of rows that a fitted model is asked about."""
    model._check_columns(X := as_table(X, "X"))
    return as_directions(X, "X")


def read_covariates(model: Estimator, X: Table) -> Array:
    """Return the (n, p) covariates of rows that a fitted model is asked about."""
    model._check_columns(X := as_table(X, "X"))
    return as_matrix(X, "X", as_covariates=True)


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
        is_wanted = check_flag("warm_start", vars(self)["warm_start"])
        return getattr(self, "_fitted", None) if is_wanted else None


def total_log_likelihood(fitted: Model) -> float:
    return float(fitted.total_weight * fitted.log_likelihood[0])


class DensityScore(DensityMixin):
    score_samples: Callable[..., Array]

    @reads_tables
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
        return weighted_mean(self.score_samples(X), sample_weight)


class RegressionScore(RegressorMixin):
    score_samples: Callable[..., Array]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @reads_tables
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
        return weighted_mean(self.score_samples(X, y), sample_weight)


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
    pooling_ = attribute(lambda x: x.pooling)

    @property
    def covariance_(self) -> Array:
        return fitted_of(self).first.frames.in_full().covariance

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
