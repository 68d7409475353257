"""The square-root map."""

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import Estimator
from .._input.arguments import check_dimension
from .._input.tables import (
    as_directions,
    as_matrix,
    check_no_zero_rows,
    column_names,
    locate,
)
from .._support.saving import public
from .._support.typing import Array, Table


@public("esag_learn.preprocessing")
class CompositionToSphere(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Close each row to a sum of 1, and take square roots.

    Proportions, percentages, counts and ppm give the same result, and parts may be 0.
    The inverse squares each coordinate, so a direction outside the positive orthant
    is folded back into it: its signs are dropped.

    Attributes
    ----------
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from esag_learn.preprocessing import CompositionToSphere
    >>> to_sphere = CompositionToSphere()
    >>> to_sphere.fit_transform([[36, 64, 0]]).tolist()
    [[0.6, 0.8, 0.0]]
    >>> to_sphere.inverse_transform([[0.6, -0.8, 0]]).round(2).tolist()
    [[0.36, 0.64, 0.0]]
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    def fit(self, X: Table, y: Table = None) -> "CompositionToSphere":
        """Check the compositions, and note their columns.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Parts >= 0.
        y : ignored

        Returns
        -------
        self
        """
        _close(X)
        self._note_columns(X)
        return self

    def transform(self, X: Table) -> Array:
        """Map compositions to unit vectors.

        Parameters
        ----------
        X : array-like of shape (n, d)

        Returns
        -------
        ndarray of shape (n, d)
        """
        self._check_columns(X)
        return np.sqrt(_close(X))

    def inverse_transform(self, X: Table) -> Array:
        """Map directions to proportions that sum to 1.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions of any length, so `[model.mu_]` gives the mean composition.

        Returns
        -------
        ndarray of shape (n, d)
        """
        check_is_fitted(self)
        return np.square(as_directions(X, "X", d=self.n_features_in_).T)


def _close(X: Table) -> Array:
    parts = as_matrix(X, "X")
    check_dimension(parts.shape[1], "X")
    if parts.min() < 0:
        raise ValueError(
            f"Negative values in data: X has negative parts in "
            f"{locate(parts < 0, column_names(X))}. They are often codes for values "
            "below the detection limit: replace them by 0 or a fraction of the limit."
        )
    largest = parts.max(axis=1)
    check_no_zero_rows(largest, "X")
    parts = parts / largest[:, None]  # so that the sum cannot overflow
    return parts / parts.sum(axis=1, keepdims=True)
