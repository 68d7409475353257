"""Axes and polarities."""

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, read_directions
from .._persistence import public
from .._utils.messages import warn
from .._utils.typing import Array, Table
from .._validation.arguments import MAX_DIMENSION
from .._validation.labels import check_column_order
from .._validation.misread_files import reads_tables
from .._validation.tables import as_directions
from ..exceptions import InputWarning

# The main axis must hold this many times the scatter of the next, or it is arbitrary.
_CLEAR_AXIS = 1.5


@public("esag_learn.preprocessing")
class FlipToHemisphere(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Reverse the rows that point against the main axis.

    Use it on directions of two polarities, or on axes whose sign means nothing. Rows
    are scaled to length 1.

    Attributes
    ----------
    axis_ : ndarray of shape (d,)
        The leading eigenvector of the rows' scatter, pointing where most of them do.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from esag_learn.preprocessing import FlipToHemisphere
    >>> X = [[0, 1, 9], [1, 0, 9], [0, 1, -9]]
    >>> flip = FlipToHemisphere().fit(X)
    >>> flip.polarity(X).tolist()
    [1, 1, -1]
    >>> (flip.transform(X)[:, 2] > 0).tolist()
    [True, True, True]
    """

    @reads_tables
    def fit(self, X: Table, y: Table = None) -> "FlipToHemisphere":
        """Find the main axis.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
        """
        Y = as_directions(X, "X", check="columns", most=MAX_DIMENSION)
        scatter, axes = np.linalg.eigh(Y @ Y.T)
        if scatter[-1] < _CLEAR_AXIS * scatter[-2]:
            warn(
                "The rows of X have no clear main axis, so which of them are reversed "
                "is arbitrary. Fit them as they are, or with ESAGMixture.",
                InputWarning,
            )
        axis = axes[:, -1] * np.sign(axes[np.abs(axes[:, -1]).argmax(), -1])
        self._note_columns(X)
        self.axis_ = axis if np.sign(axis @ Y).sum() >= 0 else -axis
        return self

    def _signs(self, Y: Array) -> Array:
        return np.where(self.axis_ @ Y >= 0, 1, -1)

    def polarity(self, X: Table) -> Array:
        """Return 1 for the rows that point along `axis_`, and -1 for the others.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of int, of shape (n,)
        """
        return self._signs(read_directions(self, X))

    def transform(self, X: Table) -> Array:
        """Return unit vectors in the hemisphere about `axis_`.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n, d)
        """
        Y = read_directions(self, X)
        return (Y * self._signs(Y)).T

    def inverse_transform(self, X: Table) -> Array:
        """Return the directions unchanged, since their polarities are not kept.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n, d)
        """
        check_is_fitted(self)
        check_column_order(X, "X", self._labels)
        return as_directions(X, "X", d=self.n_features_in_).T
