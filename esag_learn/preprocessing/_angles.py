"""Angles to unit vectors and back."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator
from .._persistence import public
from .._responses.angles import AXES, Angles
from .._utils.typing import Array, Table
from .._validation.labels import check_column_order
from .._validation.misread_files import reads_tables
from .._validation.tables import as_columns, as_directions, table_width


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
        response = self._response(table_width(X, "X"))
        response.directions(X, "X")
        response.warn_if_misread(X, "X")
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
        is_one = (
            isinstance(self.convention, str) and len(AXES.get(self.convention, ())) == 2
        )
        return as_columns(X) if is_one else X

    def _response(self, count: int) -> Angles:
        return Angles.named(self.convention, self.degrees, count, None, self.period)
