"""`Region`, an elliptical region on the sphere."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ._distribution.frames import Frame
from ._persistence import Saved, public
from ._responses.angles import Angles
from ._responses.vectors import Response
from ._utils.arrays import Array, Table
from ._utils.reports import Report
from ._validation.arguments import check_count
from ._validation.data_frames import as_array
from ._validation.tables import as_directions, shape_of

# The regions that are printed.
_MOST_SHOWN = 10
_MOST_PRINTED = 200  # coordinates; the semi-axes of more may take a d × d matrix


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

    def __init__(
        self,
        frame: Frame,
        angle: Array,
        level: float,
        origin: Response | None = None,
    ) -> None:
        self._response = origin or Response([])
        self._frame = frame
        self._angle = np.asarray(angle)
        self.level = level

    @property
    def center(self) -> Array:
        """The unit vector at the centre, of shape (d,)."""
        return self._frame.direction.copy()

    @property
    def axes(self) -> Array:
        """The directions of the semi-axes, as the columns of a (d, d - 1) array."""
        return self._frame.in_full().eigenvectors.copy()

    @property
    def semi_axes(self) -> Array:
        """The (d - 1,) angles from the centre to the edge, in radians, ascending.

        Beyond a hemisphere they exceed π/2, and descend.
        """
        angle = self._angle[..., None]
        spread = self._frame.tangent_spreads()
        return np.arctan2(spread * np.sin(angle), np.cos(angle))

    def contains(self, Y: Table) -> Array:
        """Tell which rows lie in the region.

        Parameters
        ----------
        Y : array-like of shape (n, d) or (d,)
            Rows, paired with regions as in `ESAG.logpdf`. A region that was made from
            compositions or angles takes them in the table's units, or as unit vectors.
            A row with censored cells is inside if any values for them put it there.
            Under a low rank, they take their expected values instead.

        Returns
        -------
        ndarray of bool, of shape (n,)
        """
        frame = self._frame
        directions, check = self._response.on_sphere(Y, frame)
        folded = self._response.folded
        angles = map_rows(frame, directions, lambda x: frame.angle(folded(x)), check)
        return angles <= self._angle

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

    def _axis_table(self) -> Any:
        d, degrees = self._frame.d, np.degrees(self.semi_axes)
        names = [f"center[{name}]" for name in self._response.names or range(d)]
        names += [f"semi_axis_degrees[{j}]" for j in range(d - 1)]
        values = np.c_[self.center.reshape(-1, d), degrees.reshape(-1, d - 1)]
        values = np.insert(values, 0, self.level, axis=1)
        return pd.DataFrame(values, columns=["level", *names])

    def to_frame(self) -> Any:
        """Return the level, the centre and the semi-axes in degrees.

        A region of angles also has its centre in their own unit, under their names.
        An arc has its ends, "from" and "to".

        Returns
        -------
        pandas.DataFrame with one row for each region
        """
        table, units, d = self._axis_table(), self._response, self._frame.d
        if not isinstance(units, Angles) or units.degrees is None:
            return table
        centres = units.of(self.center.reshape(-1, d))
        columns = dict(zip(units.outputs, centres.T, strict=True))
        if d == 2:
            ends = centres + units.in_unit(self.semi_axes.reshape(-1, 1)) * [-1, 1]
            columns["from"], columns["to"] = ends.T % units.period
        return table.join(pd.DataFrame(columns), rsuffix="_angle")

    def _repr_html_(self) -> str | None:
        if self._frame.d > _MOST_PRINTED or self._in_angles():
            return None
        table = self._axis_table()
        title = f"{len(table)} region(s) on the sphere"
        return Report(title, table[:_MOST_SHOWN]).html()

    def _in_angles(self) -> list[str]:
        """Describe each region of angles in their own unit."""
        units, d = self._response, self._frame.d
        if not isinstance(units, Angles) or units.degrees is None or d > _MOST_SHOWN:
            return []
        centres = units.of(self.center.reshape(-1, d)[:_MOST_SHOWN])
        widths, texts = units.in_unit(self.semi_axes.reshape(-1, d - 1)), []
        for centre, width in zip(centres, widths, strict=False):
            words = [*map("{} {}".format, units.outputs, map(units.text, centre))]
            if (width >= units.period / 2 * (1 - 1e-9)).all():
                words.append("every direction")
            elif d == 2:
                words.append(f"from {units.arc_text(centre[0], width[0])}")
            else:
                words.append(f"semi-axes {' and '.join(map(units.text, width))}")
            texts.append(", ".join(words))
        return texts + ["…"] * (len(widths) > _MOST_SHOWN)

    def __repr__(self) -> str:
        if texts := self._in_angles():
            return f"Region(level={self.level:g}: {'; '.join(texts)})"
        with np.printoptions(precision=4, threshold=24):
            is_narrow = self._frame.d <= _MOST_PRINTED
            axes = f", semi_axes={self.semi_axes}" if is_narrow else ""
            return f"Region(level={self.level:g}, center={self.center}{axes})"


def outline_of(region: Region) -> tuple[Frame, Array, Response]:
    """Return what a picture needs: the frames, the whitened angles and the units."""
    return region._frame, region._angle, region._response


def map_rows(
    frame: Frame, Y: Table, function: Callable[[Array], Array], check: str = "scale"
) -> Array:
    """Validate Y, and apply a function that takes (..., d, n) and gives (..., n)."""
    lead, stack = shape_of(Y)[:-1], frame.concentration.shape
    if len(lead) != 1:
        Y = np.reshape(as_array(Y, "Y"), (math.prod(lead), -1))
    columns = as_directions(Y, "Y", d=frame.d, check=check)
    if not stack:
        return function(columns).reshape(lead)[()]
    if lead and 1 not in (lead[-1], stack[0]) and lead[-1] != stack[0]:
        raise ValueError(
            f"Y has {lead[-1]} rows for {stack[0]} distributions. Pass one row for "
            "each, or a single direction."
        )
    return function(columns.T.reshape(*lead, frame.d, 1))[..., 0]
