"""Profiles whose level and size mean nothing, such as a gene's course of expression."""

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator
from .._persistence import public
from .._utils.linalg import unit_columns
from .._utils.messages import listing
from .._utils.typing import Array, Table
from .._validation.arguments import MAX_LOW_RANK_DIMENSION, check_dimension
from .._validation.misread_files import reads_tables
from .._validation.tables import as_directions, as_matrix


@public("esag_learn.preprocessing")
class ProfilesToSphere(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Centre each row, and give its d - 1 Helmert coordinates, scaled to length 1.

    The cosine between two results is Pearson's correlation between the two profiles.
    Centred rows lie in a subspace, where an ESAG in all d columns has no likelihood.

    Coordinate j is (x_1 + ... + x_j - j x_{j+1})/√(j(j + 1)), for j from 1 to d - 1.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (d,)
        Only when X has column names.

    Examples
    --------
    >>> from esag_learn.preprocessing import ProfilesToSphere
    >>> to_sphere = ProfilesToSphere()
    >>> y = to_sphere.fit_transform([[1, 2, 6], [10, 30, 20]])
    >>> y.shape
    (2, 2)
    >>> to_sphere.inverse_transform(y)[0].round(2).tolist()
    [-0.53, -0.27, 0.8]
    """

    @reads_tables
    def fit(self, X: Table, y: Table = None) -> "ProfilesToSphere":
        """Note the columns.

        Parameters
        ----------
        X : array-like of shape (n, d)
            One profile a row, with d >= 3.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
        """
        d = as_matrix(X, "X").shape[1]
        check_dimension(d, "X", MAX_LOW_RANK_DIMENSION)
        self._note_columns(X)
        self._n_features_out = d - 1
        return self

    def transform(self, X: Table) -> Array:
        """Return the directions of the centred profiles.

        Parameters
        ----------
        X : array-like of shape (n, d)
            One profile a row.

        Returns
        -------
        ndarray of shape (n, d - 1)
        """
        self._check_columns(X)
        profiles = as_matrix(X, "X")
        # Subtracting the first column is exact for a flat row, and keeps the digits.
        profiles = profiles / 2 - profiles[:, :1] / 2
        sizes = np.abs(profiles).max(axis=1, keepdims=True)
        if not sizes.all():
            raise ValueError(
                f"X is constant in {listing('row', np.flatnonzero(sizes == 0))} "
                "(counting from 0), and a flat profile has no direction. Drop those "
                "rows."
            )
        profiles, j = profiles / sizes, np.arange(1, profiles.shape[1])
        contrasts = profiles[:, :-1].cumsum(axis=1) - j * profiles[:, 1:]
        return unit_columns((contrasts / np.sqrt(j * (j + 1))).T).T

    def inverse_transform(self, X: Table) -> Array:
        """Return profiles with the mean 0 and the length 1.

        Parameters
        ----------
        X : array-like of shape (n, d - 1)
            Directions; rows are scaled to length 1.

        Returns
        -------
        ndarray of shape (n, d)
        """
        check_is_fitted(self)
        j = np.arange(1, self.n_features_in_)
        scaled = as_directions(X, "X", d=len(j), check="").T / np.sqrt(j * (j + 1))
        from_later = scaled[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.pad(from_later, [(0, 0), (0, 1)]) - np.pad(
            j * scaled, [(0, 0), (1, 0)]
        )
