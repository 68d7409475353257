"""Angular error, and scorers that see through pipelines."""

from collections.abc import Callable
from functools import update_wrapper
from importlib import import_module
from operator import methodcaller
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from ._esag import esag_of
from ._input.arguments import check_flag, check_level
from ._input.cells import weighted_mean
from ._input.containers import check_column_order, check_row_order, label_texts
from ._input.doubts import AXIAL
from ._study.study import DENSITIES, LAWS, SINGLE, read_study, with_one_mode
from ._study.wrappers import Unwrapped, transformed
from ._tables.angles import read_either
from ._tables.model import TableModel
from ._utils.arrays import Array, Table

# Scoring functions that take part in scikit-learn's routing of weights.


class Scorer:
    """Wraps a function of (estimator, X, y, sample_weight). It asks for the weights."""

    __name__: str

    def __init__(self, function: Callable[..., float]) -> None:
        self._function = function
        self._request: bool | str | None = True
        update_wrapper(self, function)

    def __call__(
        self, estimator: Any, X: Table, y: Table = None, sample_weight: Table = None
    ) -> float:
        if self._request is False:  # without routing, a search passes them regardless
            sample_weight = None
        check_row_order(X=X, sample_weight=sample_weight)
        check_row_order(y=y, sample_weight=sample_weight)
        return self._function(estimator, X, y, sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> "Scorer":
        """Return a copy that declines routed weights, or takes them by another name."""
        scorer = Scorer(self._function)
        scorer._request = sample_weight
        return scorer

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=self.__name__)
        request.score.add_request(param="sample_weight", alias=self._request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Searches ask this of each scorer in a dictionary."""
        return True

    def __reduce__(self) -> Any:
        """Pickle by the public name, as a function would."""
        if self is self._public():
            return self.__name__
        request = methodcaller("set_score_request", sample_weight=self._request)
        return request, (self._public(),)

    def _public(self) -> "Scorer":
        return getattr(import_module(self.__module__), self.__name__)

    def __repr__(self) -> str:
        return self.__name__


__all__ = [
    "angular_error",
    "log_likelihood_scorer",
    "mean_angular_error",
    "neg_angular_error_scorer",
    "region_area",
    "region_coverage",
    "simplex_log_likelihood_scorer",
]


def angular_error(
    y_true: Table,
    y_pred: Table,
    *,
    degrees: bool = False,
    convention: str | None = None,
) -> Array:
    """Return the angle between each pair of directions.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n, d)
        Directions of any length.
    degrees : bool, default=False
        False gives radians.
    convention : str, default=None
        As in `AnglesToSphere`, for tables of angles. They are then in the unit that
        `degrees` names, or under "clock" in hours. None is vectors.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from esag_learn.metrics import angular_error
    >>> errors = angular_error([[1, 0], [1, 0]], [[1, 1], [-2, 0]], degrees=True)
    >>> errors.round().tolist()
    [45.0, 180.0]
    """
    check_row_order(y_true=y_true, y_pred=y_pred)
    check_column_order(y_pred, "y_pred", label_texts(y_true))
    unit = convention, degrees or convention in (None, "clock")
    a, _ = read_either(y_true, "y_true", *unit)
    b, _ = read_either(y_pred, "y_pred", *unit)
    if a.shape != b.shape:
        raise ValueError(
            f"y_true has shape {a.T.shape} and y_pred has shape {b.T.shape}. Pass one "
            "prediction for each direction."
        )
    # Unlike the arccosine, this keeps its digits near 0 and π.
    errors = 2 * np.arctan2(*np.linalg.norm([a - b, a + b], axis=1))
    angles = np.minimum(errors, np.pi - errors) if convention in AXIAL else errors
    return np.degrees(angles) if check_flag("degrees", degrees) else angles


def mean_angular_error(
    y_true: Table,
    y_pred: Table,
    *,
    sample_weight: Table = None,
    degrees: bool = False,
    convention: str | None = None,
) -> float:
    """Return the mean of `angular_error`.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n, d)
        The observed and the predicted directions, of any length.
    sample_weight : array-like of shape (n,), default=None
        A weight of 2 counts a row twice.
    degrees : bool, default=False
        Whether to answer in degrees, or else in radians.
    convention : str, default=None
        As in `AnglesToSphere`, for tables of angles. They are then in the unit that
        `degrees` names, or under "clock" in hours. None is vectors.

    Returns
    -------
    float

    Examples
    --------
    >>> from esag_learn.metrics import mean_angular_error
    >>> round(mean_angular_error([[1, 0], [1, 0]], [[1, 0], [0, 1]], degrees=True))
    45
    """
    check_row_order(y_true=y_true, sample_weight=sample_weight)
    errors = angular_error(y_true, y_pred, degrees=degrees, convention=convention)
    return weighted_mean(errors, sample_weight)


@Scorer
def log_likelihood_scorer(
    estimator: Any, X: Table, y: Table = None, sample_weight: Table = None
) -> float:
    """Return the mean log-density on the sphere. Pass it as `scoring=`.

    `TransformedTargetRegressor` needs it, since its own `score` is R². For a table
    model it is the model's own `score`.

    Parameters
    ----------
    estimator : a fitted model
        ESAGEstimator, ESAGRegressor, ESAGMixture, CompositionEstimator,
        CompositionRegressor, AngleEstimator, AngleRegressor or
        ESAGCalibratedRegressor.
        It may be inside a `Pipeline` or a `TransformedTargetRegressor`.
    X : array-like of shape (n, p)
        The covariates.
    y : array-like of shape (n, d), default=None
        For a regression.
    sample_weight : array-like of shape (n,), default=None
        A weight of 2 counts a row twice.

    Returns
    -------
    float

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.metrics import log_likelihood_scorer
    >>> X, y = make_esag_regression(200, random_state=0)
    >>> model = ESAGRegressor(gamma_features=[])
    >>> cross_val_score(model, X, y, scoring=log_likelihood_scorer).shape
    (5,)
    """
    study = read_study(estimator, X, y, "log_likelihood_scorer", DENSITIES)
    return weighted_mean(study.log_densities(), sample_weight)


@Scorer
def simplex_log_likelihood_scorer(
    estimator: Any, X: Table, y: Table = None, sample_weight: Table = None
) -> float:
    """Return the mean log-density of the first d - 1 shares. Pass it as `scoring=`.

    Unlike the density on the sphere, it can be compared between powers, and with any
    other model of compositions. Mass that the model puts outside the positive orthant
    counts against it.

    Parameters
    ----------
    estimator : a fitted model
        CompositionEstimator or CompositionRegressor; or ESAGEstimator, ESAGRegressor or
        ESAGMixture directly behind a `CompositionToSphere`, in a `Pipeline` or a
        `TransformedTargetRegressor`.
    X : array-like of shape (n, d) or (n, p)
        The rows that the model describes, or a regression's covariates.
    y : array-like of shape (n, d), default=None
        A regression's compositions.
    sample_weight : array-like of shape (n,), default=None
        A weight of 2 counts a row twice.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.pipeline import make_pipeline
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.metrics import simplex_log_likelihood_scorer
    >>> from esag_learn.preprocessing import CompositionToSphere
    >>> X = np.random.default_rng(0).dirichlet([30, 15, 10], 500)
    >>> model = make_pipeline(CompositionToSphere(power=0.4), ESAGEstimator()).fit(X)
    >>> round(simplex_log_likelihood_scorer(model, X))
    3
    """
    study = read_study(estimator, X, y, "simplex_log_likelihood_scorer", DENSITIES)
    return weighted_mean(study.simplex_log_densities(), sample_weight)


@Scorer
def neg_angular_error_scorer(
    estimator: Any, X: Table, y: Table = None, sample_weight: Table = None
) -> float:
    """Return minus the mean angle to the predicted direction. Pass it as `scoring=`.

    The angle is in radians, on the sphere: after any transformer of y. If an
    `AngleEstimator` found several modes by itself, it is to the nearest.

    Parameters
    ----------
    estimator : a fitted model
        Any regressor of vectors, such as a forest; ESAGEstimator; or a table model.
        It may be inside a `Pipeline` or a `TransformedTargetRegressor`.
    X : array-like of shape (n, p)
        The covariates.
    y : array-like of shape (n, d), default=None
        For a regression.
    sample_weight : array-like of shape (n,), default=None
        A weight of 2 counts a row twice.

    Returns
    -------
    float

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.metrics import neg_angular_error_scorer
    >>> X = load_iris().data
    >>> round(neg_angular_error_scorer(ESAGEstimator().fit(X), X), 2)
    -0.2
    """
    inner = Unwrapped(estimator)
    if inner.has_covariates and not isinstance(inner.model, TableModel):
        predicted = inner.model.predict(transformed(X, inner.x_steps))
        errors = angular_error(inner.response(y), predicted)
        return -weighted_mean(errors, sample_weight)
    has_auto_modes = with_one_mode(estimator) is not estimator
    kinds = DENSITIES if has_auto_modes else SINGLE
    study = read_study(estimator, X, y, "neg_angular_error_scorer", kinds)
    predicted = np.broadcast_to(study.row_directions, study.Y.shape)
    return -mean_angular_error(study.Y.T, predicted.T, sample_weight=sample_weight)


def region_coverage(
    estimator: Any, X: Table, y: Table = None, *, level: float = 0.9
) -> float:
    """Return the share of the rows that lie in their regions. It serves as `scoring=`.

    It should be near `level`, and not as high as can be.

    Parameters
    ----------
    estimator : a fitted model, with one distribution for each row
        It may be inside a `Pipeline`, a search or a `TransformedTargetRegressor`.
    X : array-like of shape (n, p)
        The covariates, or without any the rows themselves.
    y : array-like of shape (n, d), default=None
        For a regression.
    level : float, default=0.9
        The probability that each region holds under the model.

    Returns
    -------
    float

    Examples
    --------
    >>> from esag_learn import ESAG, ESAGEstimator
    >>> from esag_learn.metrics import region_coverage
    >>> X = ESAG([0, 0, 5]).rvs(2000, random_state=0)
    >>> round(region_coverage(ESAGEstimator().fit(X[:1000]), X[1000:]), 1)
    0.9
    """
    study = read_study(estimator, X, y, "region_coverage", LAWS)
    return float(np.mean(study.tails() >= 1 - check_level(level)))


def region_area(
    estimator: Any, X: Table, y: Table = None, *, level: float = 0.9
) -> float:
    """Return the regions' mean share of the sphere. It serves as `scoring=`.

    At the same coverage, less is better. So report it, and do not let a search choose
    by it.

    Parameters
    ----------
    estimator : a fitted model, with one distribution for each row
        It may be inside a `Pipeline`, a search or a `TransformedTargetRegressor`.
    X : array-like of shape (n, p)
        The covariates, or without any the rows themselves.
    y : array-like of shape (n, d), default=None
        For a regression.
    level : float, default=0.9
        The probability that each region holds under the model.

    Returns
    -------
    float

    Examples
    --------
    >>> from esag_learn import ESAG, ESAGEstimator
    >>> from esag_learn.metrics import region_area
    >>> X = ESAG([0, 0, 5]).rvs(2000, random_state=0)
    >>> round(region_area(ESAGEstimator().fit(X[:1000]), X[1000:]), 2)
    0.04
    """
    study = read_study(estimator, X, y, "region_area", LAWS)
    return float(np.mean(esag_of(study.frames(), study.law.df).region(level).area))
