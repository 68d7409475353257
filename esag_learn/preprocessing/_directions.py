"""Angles, axes and profiles, to unit vectors."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, read_directions
from .._input.arguments import MAX_DIMENSION, MAX_LOW_RANK_DIMENSION, check_dimension
from .._input.cells import as_columns, as_directions, as_matrix, table_width
from .._input.containers import check_column_order
from .._input.misread_files import reads_tables
from .._persistence import public
from .._tables.angles import AXES, Angles
from .._utils.arrays import Array, Table, unit_columns
from .._utils.messages import doubt_input, listing

# Angles to unit vectors and back.


@public("esag_learn.preprocessing")
@dataclass(repr=False, eq=False)
class AnglesToSphere(TransformerMixin, Estimator):
    """Map angles to unit vectors.

    Parameters
    ----------
    convention : str, default="lat_lon"
        - "lat_lon", "lon_lat": two columns, to (x, y, z), with x at longitude 0 and z
          at the north pole. The inverse gives longitudes in -180..180.
        - "dec_inc": declination and inclination, to (north, east, down). The inverse
          gives declinations in 0..360.
        - "trend_plunge": the same for lines. "strike_dip" (by the right-hand rule) and
          "dip_direction_dip": planes, to their downward poles. These three have no
          sign, so a sphere model needs `axial=True`.
        - "circular": one column, to (cos, sin). The inverse gives 0..360.
        - "compass": the same for a bearing, clockwise from north, to (north, east).
        - "clock": one column of hours, to (midnight, morning). It also reads "17:30",
          times and timestamps. The inverse gives 0..24.
        - "hyperspherical": d - 1 columns, to (cos φ₁, sin φ₁ cos φ₂, …, sin φ₁ ⋯
          sin φ_{d-1}). The last angle goes round 0..360; the others lie in 0..180.
    degrees : bool, default=True
        False means radians.
    period : float, default=None
        Of one angle, in its own unit: 180 for strikes, or 365.25 for days of the year.
        Answers come in that unit. None is a whole turn, or 24 on a clock.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when X has column names.

    Examples
    --------
    >>> from esag_learn.preprocessing import AnglesToSphere
    >>> to_sphere = AnglesToSphere("dec_inc")
    >>> Y = to_sphere.fit_transform([[90, 30]])
    >>> Y.round(3).tolist()
    [[0.0, 0.866, 0.5]]
    >>> to_sphere.inverse_transform(Y).round(6).tolist()
    [[90.0, 30.0]]
    """

    convention: str = "lat_lon"
    degrees: bool = True
    _: KW_ONLY
    period: float | None = None

    @reads_tables
    def fit(self, X: Table, y: Table = None) -> "AnglesToSphere":
        """Check the angles, and note their columns.

        Parameters
        ----------
        X : array-like of shape (n, d - 1) or (n,)
            The angles.
        y : ignored
            It is accepted for the sake of pipelines.

        Returns
        -------
        self
        """
        X = self._as_table(X)
        self._response(table_width(X, "X")).directions(X, "X", is_new=True)
        self._note_columns(X)
        return self

    def transform(self, X: Table) -> Array:
        """Map angles to unit vectors.

        Parameters
        ----------
        X : array-like of shape (n, d - 1) or (n,)
            The angles.

        Returns
        -------
        ndarray of shape (n, d)
        """
        X = self._as_table(X)
        self._check_columns(X)
        return self._response(self.n_features_in_).directions(X, "X")

    def inverse_transform(self, X: Table) -> Array:
        """Map directions to angles.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Directions of any length.

        Returns
        -------
        ndarray of shape (n, d - 1)
        """
        check_is_fitted(self)
        check_column_order(X, "X", AXES.get(self.convention))
        Y = as_directions(X, "X", d=self.n_features_in_ + 1, check="")
        return self._response(self.n_features_in_).of(Y.T)

    def get_feature_names_out(self, input_features: Table = None) -> Array:
        """Return the names of the coordinates.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the columns seen in `fit`.

        Returns
        -------
        ndarray of str, of shape (d,)
        """
        names_in = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(self._response(len(names_in)).names, dtype=object)

    def _as_table(self, X: Table) -> Table:
        """A convention of one angle also takes a bare column."""
        is_one = len(AXES.get(str(self.convention), ())) == 2
        return as_columns(X) if is_one else X

    def _response(self, count: int) -> Angles:
        return Angles.named(self.convention, self.degrees, count, None, self.period)


# Axes and polarities.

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
            doubt_input(
                "The rows of X have no clear main axis, so which of them are reversed "
                "is arbitrary. Fit them as they are, or with ESAGMixture."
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


# Profiles whose level and size mean nothing, such as a gene's course of expression.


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
        from_own = np.pad(j * scaled, [(0, 0), (1, 0)])
        return np.pad(from_later, [(0, 0), (0, 1)]) - from_own
