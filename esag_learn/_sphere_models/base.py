"""What the estimators share."""

import math
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._distribution.laws.base import RadialLaw
from .._distribution.laws.student import radial_law
from .._input.arguments import check_count, check_non_negative, is_auto
from .._input.frames import NamedArray
from .._input.labels import check_column_order, column_labels, label_texts
from .._input.tables import as_directions, table_width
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
        """Stacked X's columns. Call it once the fit has succeeded."""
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

    def _new_directions(self, X: Table) -> Array:
        """Return the (d, n) unit columns of rows that a fitted model is asked about."""
        self._check_columns(X)
        return as_directions(X, "X")


def _for_sklearn(X: Table) -> Table:
    """Hide labels that are not all strings, which scikit-learn ignores or refuses."""
    labels = column_labels(X)
    if isinstance(X, NamedArray):
        return X.values
    if labels and not all(isinstance(label, str) for label in labels):
        return np.empty((1, len(labels)))
    return X


class DensityModel(Estimator):
    """An estimator that fits ESAG distributions. Wrappers see only these members."""

    _ADDED_IN_FORMAT_2: ClassVar = {"df": math.inf}
    _has_covariates = False
    df: float | str

    def _fitted_in_format_1(self, state: dict[str, Any]) -> dict[str, Any]:
        return {"df_": math.inf, "_df_was_chosen": False}

    def _note_df(self, df: float) -> None:
        self.df_, self._df_was_chosen = df, is_auto(self.df)

    @property
    def _law(self) -> RadialLaw:
        check_is_fitted(self)
        return radial_law(self.df_)


def stopping_rule(estimator: Any) -> dict[str, Any]:
    return {
        "tol": check_non_negative("tol", estimator.tol),
        "max_iter": check_count("max_iter", estimator.max_iter),
    }


def akaike(log_densities: Array, n_parameters: int) -> float:
    return float(2 * n_parameters - 2 * log_densities.sum())


def schwarz(log_densities: Array, n_parameters: int) -> float:
    return float(math.log(len(log_densities)) * n_parameters - 2 * log_densities.sum())
