"""What the estimators share."""

import copy
import math
from dataclasses import replace
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._input.arguments import check_count, check_non_negative
from .._input.frames import NamedArray, repeated_labels
from .._input.labels import check_column_order, column_labels, label_texts
from .._input.tables import as_columns, as_directions, as_matrix, table_width
from .._support.saving import Saved
from .._support.typing import Array, Table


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

    def _from_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        if "n_features_in_" in state:
            state = {"_labels": None, **self._fitted_in_format_1(state), **state}
        return super()._from_format_1(state)

    def _fitted_in_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the fitted attributes that format 2 added."""
        return {}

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
        table_width(X, "X")  # for its clearer message
        validate_data(self, _for_sklearn(X), skip_check_array=True, reset=False)
        check_column_order(X, "X", self._labels)


def _for_sklearn(X: Table) -> Table:
    """Hide labels that repeat or are not all strings: scikit-learn may refuse them."""
    labels = column_labels(X)
    if isinstance(X, NamedArray):
        return X.values
    if labels and (repeated_labels(X) or not all(isinstance(x, str) for x in labels)):
        return np.empty((1, len(labels)))
    return X


def read_directions(model: Estimator, X: Table) -> Array:
    """Return the (d, n) unit columns of rows that a fitted model is asked about."""
    model._check_columns(X)
    return as_directions(X, "X")


def read_covariates(model: Estimator, X: Table) -> Array:
    model._check_columns(X)
    return as_matrix(X, "X", min_columns=0)


def labels_of(step: Any) -> list[str] | None:
    """Return the column labels that a step was fitted to, if it is one of ours."""
    return step._labels if isinstance(step, Estimator) else None


class RecordedEstimator(Estimator):
    """An estimator that keeps the record of its fit, and shows that record's fields."""

    _fitted: Any

    def _keep(self, X: Table, fitted: Any) -> None:
        self._note_columns(X)
        self._fitted = fitted


def fitted_of(model: RecordedEstimator) -> Any:
    check_is_fitted(model)
    return model._fitted


def with_fit(model: RecordedEstimator, fitted: Any, X: Table = None) -> Any:
    """Return a copy of the model that holds this record, made from X if given."""
    model = copy.copy(model)
    model._fitted = fitted
    if X is not None:
        model._note_columns(X)
    return model


class FittedAttribute:
    """A fitted attribute: the record's field of the same name, or one on a path."""

    def __init__(self, path: str = "") -> None:
        self._path = path

    def __set_name__(self, owner: type, name: str) -> None:
        self._path = self._path or name.removesuffix("_")

    def __get__(
        self, model: RecordedEstimator | None, owner: type | None = None
    ) -> Any:
        return self if model is None else attrgetter(self._path)(fitted_of(model))

    def __set__(self, model: RecordedEstimator, value: Any) -> None:
        model._fitted = replace(fitted_of(model), **{self._path: value})


class DensityModel(RecordedEstimator):
    """A model of directions as they are given."""

    _ADDED_IN_FORMAT_2: ClassVar = {"df": math.inf}
    df_ = FittedAttribute()

    def _fitted_in_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        return {"df_": math.inf, "_df_was_chosen": False}

    def _from_format_3(self, state: dict[str, Any]) -> dict[str, Any]:
        if "df_" in state:
            tails = taken(state, "df_ _df_was_chosen")
            state["_fitted"] = self._record_of_format_3(state, tails)
        return state

    def _record_of_format_3(self, state: dict[str, Any], tails: dict[str, Any]) -> Any:
        """Take the fitted attributes out of the state, and return them as a record."""
        raise NotImplementedError


def taken(state: dict[str, Any], names: str) -> dict[str, Any]:
    """Pop attributes, under their names as fields."""
    return {name.strip("_"): state.pop(name) for name in names.split()}


def stopping_rule(estimator: Any) -> dict[str, Any]:
    return {
        "tol": check_non_negative("tol", estimator.tol),
        "max_iter": check_count("max_iter", estimator.max_iter),
    }
