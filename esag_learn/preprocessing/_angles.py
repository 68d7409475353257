"""Angles to unit vectors and back."""

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._input.arguments import check_choice, check_dimension, check_flag
from .._input.labels import check_column_order, column_names
from .._input.tables import as_directions, as_matrix
from .._responses.angle_checks import (
    ELEVATION,
    check_angles,
    warn_about_names,
    warn_about_units,
)
from .._sphere_models.base import Estimator
from .._support.messages import warns_caller
from .._support.saving import public
from .._support.typing import Array, Table

_AXES = {
    "lat_lon": ["x", "y", "z"],
    "lon_lat": ["x", "y", "z"],
    "dec_inc": ["north", "east", "down"],
    "circular": ["cos", "sin"],
    "compass": ["north", "east"],
}


@public("esag_learn.preprocessing")
class AnglesToSphere(TransformerMixin, Estimator):
    """Map angles to unit vectors.

    Parameters
    ----------
    convention : str, default="lat_lon"
        - "lat_lon", "lon_lat": two columns, to (x, y, z), with x at longitude 0 and z
          at the north pole. The inverse gives longitudes in -180..180.
        - "dec_inc": declination and inclination, to (north, east, down). The inverse
          gives declinations in 0..360.
        - "circular": one column, to (cos, sin). The inverse gives 0..360.
        - "compass": the same for a bearing, clockwise from north, to (north, east).
        - "hyperspherical": d - 1 columns, to (cos φ₁, sin φ₁ cos φ₂, …, sin φ₁ ⋯
          sin φ_{d-1}). The last angle goes round 0..360; the others lie in 0..180.
    degrees : bool, default=True
        False means radians.

    Attributes
    ----------
    n_features_in_ : int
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

    def __init__(self, convention: str = "lat_lon", degrees: bool = True) -> None:
        self.convention = convention
        self.degrees = degrees

    @warns_caller
    def fit(self, X: Table, y: Table = None) -> "AnglesToSphere":
        """Check the angles, and note their columns.

        Parameters
        ----------
        X : array-like of shape (n, d - 1)
        y : ignored

        Returns
        -------
        self
        """
        check_choice("convention", self.convention, [*_AXES, "hyperspherical"])
        check_flag("degrees", self.degrees)
        self._radians(X)
        warn_about_units(as_matrix(X, "X"), column_names(X), self.degrees)
        warn_about_names(column_names(X) or [], self.convention)
        self._note_columns(X)
        return self

    def transform(self, X: Table) -> Array:
        """Map angles to unit vectors.

        Parameters
        ----------
        X : array-like of shape (n, d - 1)

        Returns
        -------
        ndarray of shape (n, d)
        """
        self._check_columns(X)
        angles = self._radians(X)
        if self.convention in ELEVATION:
            j, _ = ELEVATION[self.convention]
            up, around = angles[:, j], angles[:, 1 - j]
            flat = np.cos(up)
            return np.column_stack(
                [flat * np.cos(around), flat * np.sin(around), np.sin(up)]
            )
        Y = np.ones((len(angles), angles.shape[1] + 1))
        Y[:, 1:] = np.cumprod(np.sin(angles), axis=1)
        Y[:, :-1] *= np.cos(angles)
        return Y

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
        check_column_order(X, "X", _AXES.get(self.convention))
        Y = as_directions(X, "X", d=self.n_features_in_ + 1, doubt="") + 0.0
        if self.convention in ELEVATION:
            up, around = np.arctan2(Y[2], np.hypot(Y[0], Y[1])), np.arctan2(Y[1], Y[0])
            if self.convention == "dec_inc":
                around = _full_turn(around)
            latitude_first = self.convention == "lat_lon"
            angles = np.array([up, around] if latitude_first else [around, up])
        else:
            tails = np.hypot.accumulate(Y[::-1], axis=0)[::-1]
            angles = np.arctan2(tails[1:], Y[:-1])
            angles[-1] = _full_turn(angles[-1])
        return np.degrees(angles.T) if self.degrees else angles.T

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
        numbered = [f"x{j}" for j in range(len(names_in) + 1)]
        return np.array(_AXES.get(self.convention, numbered), dtype=object)

    def _radians(self, X: Table) -> Array:
        angles, names = as_matrix(X, "X"), column_names(X)
        check_dimension(angles.shape[1] + 1, "X")
        axes = _AXES.get(self.convention)
        if axes and angles.shape[1] != len(axes) - 1:
            raise ValueError(
                f"X has {angles.shape[1]} feature(s), but convention="
                f"{self.convention!r} takes {len(axes) - 1}. Select the angle columns."
            )
        check_angles(angles, names, self.convention, self.degrees)
        return np.radians(angles) if self.degrees else angles


def _full_turn(angles: Array) -> Array:
    """Map -π..π to 0..2π. What is 0 but for rounding stays 0."""
    return np.where(angles < -1e-14, angles + 2 * np.pi, np.maximum(angles, 0))
