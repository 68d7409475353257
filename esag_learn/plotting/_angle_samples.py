"""Samples of angles, level by level: rose diagrams, and each level's mean."""

from typing import Any, NamedTuple

import numpy as np

from .._distribution.frames import Frame
from .._distribution.low_rank_frames import SpikedFrame
from .._models.mixture import Components
from .._responses.angles import Angles
from .._solvers.circular import Summary
from .._study.study import Study
from .._utils.arrays import Array
from .._validation.data_frames import values_of
from .._validation.sheet import as_column, check_labelled, levels_of
from .._validation.tables import one_a_row
from ._canvas import CENTRED
from ._views import CIRCLE, N_POINTS, POINT, TURN, View, densities

_COMPASS_POINTS = {0: "N", 90: "E", 180: "S", 270: "W"}
# Samples from this size on get the narrow petals.
_MANY_ROWS, _NARROW_PETAL, _WIDE_PETAL = 150, 10, 22.5
_HOUR = 15


class Rose(View):
    """Petals and a density curve inside the unit circle, and regions as arcs outside.

    Radii are square roots of densities, so that areas are proportional to counts.
    """

    def __init__(
        self, ax: Any, units: Angles, Y: Array, density: Components | None
    ) -> None:
        super().__init__(ax)
        self._units, self._polar, self._n = units, ax.name == "polar", Y.shape[1]
        self._compass = units.convention in ("compass", "clock")
        self._ends = 1 + units.is_axial  # an axis is drawn both ways
        petal = _NARROW_PETAL if self._n >= _MANY_ROWS else _WIDE_PETAL
        self._petal = np.radians(_HOUR if units.convention == "clock" else petal)
        self._stacked = np.zeros(round(2 * np.pi / self._petal))
        self._radii: dict[str, float] = {}
        curve = np.zeros(1)
        if density:
            curve = densities(density, CIRCLE)
        self._top = max(self._histogram(Y).max(), curve.max(), 1e-9) * 1.05
        self._draw_dial(1.12 + 0.07 * (len(density.shares) if density else 1))
        if density:
            line = self._line(TURN, np.sqrt(curve / self._top), color="C3", lw=1.6)
            self.entries = [(line, "Fitted density")]

    def _place(self, angles: Array, radii: Any) -> Array:
        """Return coordinates for polar axes, or for ordinary ones that a user gave."""
        if self._polar:
            return np.array(np.broadcast_arrays(angles, radii))
        points = radii * np.array([np.cos(angles), np.sin(angles)])
        return points[::-1] if self._compass else points

    def _places(self, angles: Array, radii: Any) -> list[Array]:
        """Place the model's angles, which go once round for each period."""
        copies = (angles + 2 * np.pi * k for k in range(self._ends))
        return [self._place(x / self._ends, radii) for x in copies]

    def _line(self, angles: Array, radii: Any, **style: Any) -> Any:
        for points in self._places(angles, radii):
            (line,) = self.ax.plot(*points, **style)
        return line

    def _label(self, tick: int) -> str:
        units = self._units
        if units.convention == "clock":
            return units.text(tick / 360 * units.period)
        if units.cycle and not units.is_axial:
            return f"{tick / 360 * units.period:.3g}"
        return f"{_COMPASS_POINTS.get(tick, '') * self._compass} {tick}°".strip()

    def _draw_dial(self, rim: float) -> None:
        ax, ticks = self.ax, np.arange(0, 360, 30)
        labels = [*map(self._label, ticks.tolist())]
        ax.plot(*self._place(TURN, 1), color="0.6", lw=0.8, zorder=0)
        if self._polar:
            ax.set_theta_zero_location("N" if self._compass else "E")
            ax.set_theta_direction(-1 if self._compass else 1)
            ax.set_thetagrids(ticks, labels)
            ax.set(ylim=(0, rim), yticks=[], axisbelow=True)
            ax.tick_params(pad=6)
            ax.grid(color="0.88")
            ax.spines["polar"].set_visible(False)
            return
        spots = self._place(np.radians(ticks), rim + 0.12).T
        for spot, label in zip(spots, labels, strict=True):
            ax.text(*spot, label, **CENTRED)
        width, height = rim + 0.3, rim + 0.2
        ax.set(aspect="equal", xlim=(-width, width), ylim=(-height, height))
        ax.set_axis_off()

    def _histogram(self, Y: Array) -> Array:
        """Return densities, in petals that are centred on round angles."""
        count = len(self._stacked)
        petals = np.rint(np.arctan2(Y[1], Y[0]) / self._petal).astype(int) % count
        return np.bincount(petals, minlength=count) / (max(self._n, 1) * self._petal)

    def points(self, Y: Array, color: str) -> None:
        below, self._stacked = self._stacked, self._stacked + self._histogram(Y)
        for j in np.flatnonzero(self._stacked > below):
            arc = self._petal * (j + np.linspace(-0.5, 0.5, 5))
            radii = np.sqrt(np.repeat([below[j], self._stacked[j]], 5) / self._top)
            for corners in self._places(np.append(arc, arc[::-1]), radii):
                self.ax.fill(*corners, color=color, alpha=0.5, ec="w", lw=0.5)
        self._line(np.arctan2(Y[1], Y[0]), 1, color=color, **POINT)

    def mean(self, frame: Frame, angle: float, color: str) -> None:
        x, y = frame.direction
        centre, radius = np.arctan2(y, x), 1.05
        style = {"color": color, "lw": 1.6, "ls": ":" if np.isnan(angle) else "-"}
        self._line(np.full(2, centre), np.array([0, radius]), **style)
        arc = centre + np.linspace(-angle, angle, N_POINTS)
        self._line(arc, radius, color=color, lw=3, solid_capstyle="butt")

    def outline(self, frame: Frame, angle: Array, **style: Any) -> None:
        radius = self._radii.setdefault(style["color"], 1.12 + 0.07 * len(self._radii))
        x, y = frame.direction
        arc = np.arctan2(y, x) + np.linspace(-angle, angle, N_POINTS)
        style["lw"] *= style["lw"]  # the arcs overlap, so they must differ more
        self._line(arc, radius, solid_capstyle="butt", clip_on=False, **style)


class Mean(NamedTuple):
    frame: SpikedFrame
    half_width: float
    text: str


def split_by_level(
    study: Study, by: Any
) -> tuple[Components, Array, list[str], list[Mean]]:
    """A level's distribution is the model's at its mean covariates."""
    names, codes = study_levels(study, by)
    members = [codes == k for k in range(len(names) or 1)]
    W = np.array([study.W[rows].mean(axis=0) for rows in members])
    means = [_mean(study, rows) for rows in members]
    return levels_density(study, W, codes), codes, names, means


def levels_density(study: Study, W: Array, codes: Array) -> Components:
    """Return the distributions at these covariates, with the shares of their rows."""
    frames, shares = study.frames(W), np.bincount(codes, minlength=len(W)) / len(codes)
    return Components(frames[np.arange(len(W)) % frames.count], shares, study.law.df)


def _mean(study: Study, rows: Array) -> Mean:
    units = study.response
    groups = np.unique(study.groups[rows], return_inverse=True)[1]
    assert isinstance(units, Angles)
    found = Summary.of(study.Y[:, rows], groups=groups if study.has_groups else None)
    angles, width = units.of(found.mean), units.in_unit(found.half_width)
    if np.isnan(width):
        is_uneven = found.uniformity_pvalue <= 0.05
        bounds = "no single mode" if is_uneven else "may be uniform"
    elif len(angles) == 1:
        bounds = units.arc_text(angles[0], width)
    else:
        bounds = f"α95 {units.text(width)}" + ", may be uniform" * found.may_be_uniform
    text = f"{', '.join(map(units.text, angles))} ({bounds})"
    frame = SpikedFrame(np.array(1.0), np.ones(1), found.mean[None])
    return Mean(frame, found.half_width, text)


def study_levels(study: Study, by: Any) -> tuple[list[str], Array]:
    """Return the levels of `by`, or else of the first factor, and each row's."""
    if by is None:
        factors = study.design.factors if study.has_covariates else []
        for factor in factors:
            if not study.is_grouped_by(factor):
                return factor.levels or [], factor.values.astype(int)
        return [], np.zeros(study.n, dtype=int)
    if not np.isscalar(by):
        column = as_column(values_of(one_a_row(by, "by", study.n)), "by")
    elif study.has_covariates:
        column = study.design.columns[study.design.select([by], "by")[0]]
    else:
        raise ValueError(
            "by names a column, but this model has no covariates. Pass one label a row."
        )
    check_labelled(values_of(column), "by")
    levels, codes = levels_of(column)
    if 2 * len(levels) > study.n:
        raise ValueError(
            f"by has {len(levels)} values in {study.n} rows. Pass a factor, or cut a "
            "number into bands."
        )
    return levels, codes.astype(int)
