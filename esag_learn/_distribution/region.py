"""Elliptical regions on the sphere."""

import numpy as np

from .._input.arguments import check_count
from .._support.saving import Saved, public
from .._support.typing import Array, Table
from .frame import Frame
from .rows import map_rows


@public("esag_learn")
class Region(Saved):
    """The directions within an elliptical cone about a centre.

    Regions come from `ESAG.region` and `esag_learn.inference`; they are not built
    directly. One that stands for m distributions has a leading axis of length m on
    every array.

    Attributes
    ----------
    level : float
        The coverage that was asked for.

    Examples
    --------
    >>> from esag_learn import ESAG
    >>> region = ESAG([0, 0, 10], [3, 0]).region(0.95)
    >>> region.contains([[0, 0.1, 1], [0, 1, 1]]).tolist()
    [True, False]
    >>> region.semi_axes.round(2).tolist()
    [0.18, 0.34]
    """

    def __init__(self, frame: Frame, angle: Array, level: float) -> None:
        self._parts = tuple(frame)
        self._angle = np.asarray(angle)
        self.level = level

    @property
    def _frame(self) -> Frame:
        return Frame(*self._parts)

    @property
    def center(self) -> Array:
        """The unit vector at the centre, of shape (d,)."""
        return self._frame.direction.copy()

    @property
    def axes(self) -> Array:
        """The directions of the semi-axes, as the columns of a (d, d - 1) array."""
        return self._frame.eigenvectors.copy()

    @property
    def semi_axes(self) -> Array:
        """The (d - 1,) angles from the centre to the edge, in radians, ascending.

        Beyond a hemisphere they exceed π/2, and descend.
        """
        angle = self._angle[..., None]
        spread = np.sqrt(self._frame.eigenvalues)
        return np.arctan2(spread * np.sin(angle), np.cos(angle))

    def contains(self, Y: Table) -> Array:
        """Tell which directions lie in the region.

        Parameters
        ----------
        Y : array-like of shape (n, d) or (d,)
            Directions, paired with regions as in `ESAG.logpdf`.

        Returns
        -------
        ndarray of bool, of shape (n,)
        """
        return map_rows(self._frame, Y, self._frame.angle) <= self._angle

    def boundary(self, n_points: int = 200) -> Array:
        """Return points on the edge, for d <= 3.

        Parameters
        ----------
        n_points : int, default=200
            The number of points at d = 3. The last repeats the first.

        Returns
        -------
        ndarray of shape (n_points, 3), or (2, 2) for the two ends of an arc
        """
        check_count("n_points", n_points, 2)
        d = self._frame.d
        if d > 3:
            raise ValueError(
                f"The boundary is a curve only for d <= 3, and here d = {d}. Use "
                "semi_axes and axes, or esag_learn.plotting.RegionDisplay."
            )
        turn = np.linspace(0, 2 * np.pi, n_points)
        ring = np.array([np.cos(turn), np.sin(turn)] if d == 3 else [[-1.0, 1.0]])
        angle = self._angle[..., None, None]
        height = np.cos(angle) * np.ones((1, ring.shape[1]))
        whitened = np.concatenate([np.sin(angle) * ring, height], axis=-2)
        return self._frame.unwhiten(whitened).swapaxes(-1, -2)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=24):
            return (
                f"Region(level={self.level:g}, center={self.center}, "
                f"semi_axes={self.semi_axes})"
            )
