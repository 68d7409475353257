"""What the estimators share."""

import math
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._input.arguments import check_count, check_non_negative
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

    def _note_columns(self, X: Table) -> None:
        """Record X's columns. Call it once the fit has succeeded."""
        if type(X) is np.ndarray and not hasattr(self, "feature_names_in_"):
            self.n_features_in_ = X.shape[1]  # the general way is a tenth of a fit
        else:
            validate_data(self, X, skip_check_array=True)

    def _check_columns(self, X: Table) -> None:
        check_is_fitted(self)
        table_width(X, "X")  # for its clearer message
        validate_data(self, X, skip_check_array=True, reset=False)

    def _new_directions(self, X: Table) -> Array:
        """Return the (d, n) unit columns of rows that a fitted model is asked about."""
        self._check_columns(X)
        return as_directions(X, "X")


def solver_settings(estimator: Any) -> dict[str, Any]:
    return {
        "alpha": check_non_negative("alpha", estimator.alpha),
        "tol": check_non_negative("tol", estimator.tol),
        "max_iter": check_count("max_iter", estimator.max_iter),
    }


def akaike(log_densities: Array, n_parameters: int) -> float:
    return float(2 * n_parameters - 2 * log_densities.sum())


def schwarz(log_densities: Array, n_parameters: int) -> float:
    return float(math.log(len(log_densities)) * n_parameters - 2 * log_densities.sum())
