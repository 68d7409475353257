"""Ways of showing directions: roses, nets, globes, triangles and pairs of axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._distribution.frames import INDEPENDENT, Frame
from .._distribution.laws import RadialLaw
from .._distribution.low_rank_frames import isotropic_frame
from .._esag import Region
from .._input.cells import one_a_row
from .._input.containers import values_of
from .._input.sheet import as_column, check_labelled, levels_of
from .._models.mixture import Components
from .._solvers.amounts import sphere_to_shares
from .._solvers.circular import Summary
from .._study.study import Study
from .._tables.angles import Angles
from .._utils.arrays import Array, unit_columns
from .._utils.reports import shorten
from ._canvas import CENTRED, LITERAL, label_axes, percent, proxy, recall, remember

# Ways of showing the ordinary sphere.
#
# A view draws its background when it is made. Directions are (d, n) columns.

N_POINTS = 721
POINT = {"marker": "o", "ms": 3.5, "ls": "", "alpha": 0.65}
_GRID = {"color": "0.85", "lw": 0.6, "zorder": 0}

_NEAR = {"color": "0.3", "marker": "o", "ms": 4, "lw": 1}
_FAR = {**_NEAR, "mfc": "w", "ls": "--"}
_CONTOUR_GRID = 501
_TIGHT = 0.7  # of the net's radius
TURN = np.linspace(0, 2 * np.pi, N_POINTS)

CIRCLE = np.array([np.cos(TURN), np.sin(TURN)])
_GRID_TEXT = {"color": "0.5", "size": 8, **CENTRED}
_RIM_PLACES = [
    (1, 0, "left", "center"),
    (0, 1, "center", "bottom"),
    (-1, 0, "right", "center"),
    (0, -1, "center", "top"),
]


def _direction(around: Any, up: Any) -> Array:
    """Return the unit vectors at these azimuths and elevations, in radians."""
    around, up = np.broadcast_arrays(around, up)
    flat = np.cos(up)
    return np.array([flat * np.cos(around), flat * np.sin(around), np.sin(up)])


def _part(curve: Array, keep: Array) -> Array:
    """Blank the points that are not kept, but for the next one, so that parts meet."""
    return np.where(keep | np.roll(keep, 1), curve, np.nan)


class View:
    def __init__(self, ax: Any) -> None:
        self.ax = ax
        self.entries: list[tuple[Any, str]] = []  # for the legend

    def points(self, Y: Array, color: str) -> None:
        raise NotImplementedError

    def outline(self, frame: Frame, angle: Array, **style: Any) -> None:
        self.curve(Region(frame, angle, 0).boundary(N_POINTS).T, **style)

    def mean(self, frame: Frame, angle: float, color: str) -> None:
        """Draw a sample's mean, and its cone unless that is NaN."""
        star = {"marker": "*", "ms": 11, "mec": "k", "zorder": 5}
        self.curve(frame.direction[:, None], color=color, **star)
        if not np.isnan(angle):
            self.outline(frame, np.array(angle), color=color, lw=2.5, zorder=4)

    def curve(self, Y: Array, **style: Any) -> None:
        raise NotImplementedError


class Net(View):
    """Lambert's equal-area net. The far hemisphere is drawn open and dashed.

    Axes are drawn by their end on the near one.
    """

    def __init__(
        self, ax: Any, names: list[str], convention: str | None, axial: bool
    ) -> None:
        super().__init__(ax)
        self._order, self._axial = [1, 0] if convention == "dec_inc" else [0, 1], axial
        self._sides: set[bool] = set()  # of the rows; True is the near one
        self._is_fresh, self._convention = not ax.has_data(), convention
        x, y, z = names
        rim, sides = [f"+{x}", f"+{y}", f"−{x}", f"−{y}"], [f"{z} ≥ 0", f"{z} < 0"]
        if convention == "dec_inc":
            rim, sides = ["E", "N", "W", "S"], ["Downward", "Upward"]
        elif convention:
            rim, sides = ["0°", "90°E", "180°", "90°W"], ["North", "South"]
        for elevation in 0, 30, 60:
            radius = np.sqrt(1 - np.sin(np.radians(elevation)))
            style = _GRID if elevation else {"color": "0.2", "lw": 1}
            ax.plot(*(radius * CIRCLE), **style)
            if elevation:
                spot = -0.5 * radius, 0.87 * radius
                ax.text(*spot, f"{elevation}°", color="0.5", size=8)
        for spoke in np.radians(np.arange(0, 180, 30)):
            ax.plot(*np.outer([np.cos(spoke), np.sin(spoke)], [-1, 1]), **_GRID)
        for label, (a, b, ha, va) in zip(rim, _RIM_PLACES, strict=True):
            turn = 90 if a and len(label) > 5 else 0
            ax.text(1.03 * a, 1.03 * b, label, ha=ha, va=va, rotation=turn, **LITERAL)
        self._background = [*ax.lines, *ax.texts]
        ax.set(aspect="equal", xlim=(-1.22, 1.16), ylim=(-1.12, 1.12))
        ax.set_axis_off()
        self.entries = [(proxy(**_NEAR), sides[0]), (proxy(**_FAR), sides[1])]
        if axial:
            side = "Lower hemisphere" if convention == "dec_inc" else sides[0]
            self.entries = [(proxy(ls=""), side)]

    def project(self, Y: Array) -> Array:
        return Y[self._order] / np.sqrt(1 + np.abs(Y[2]))

    def points(self, Y: Array, color: str) -> None:
        Y = np.where(Y[2] < 0, -Y, Y) if self._axial else Y
        near = Y[2] >= 0
        self._sides |= set(near.tolist())
        self.ax.plot(*self.project(Y[:, near]), color=color, **POINT)
        self.ax.plot(*self.project(Y[:, ~near]), color=color, mfc="w", **POINT)

    def curve(self, Y: Array, **style: Any) -> None:
        self.ax.plot(*_part(self.project(Y), Y[2] >= 0), **style)
        far, style = (-Y, style) if self._axial else (Y, {"ls": "--", **style})
        self.ax.plot(*_part(self.project(far), Y[2] < 0), **style)

    def close_in(self) -> None:
        """Show only the part of a new net that was drawn on, if it is small."""
        drawn = [x.get_xydata() for x in self.ax.lines if x not in self._background]
        points = np.vstack([np.empty((0, 2)), *drawn])
        points = points[np.isfinite(points).all(axis=1)]
        is_new = self._is_fresh and len(points)
        if not is_new or np.ptp(points, axis=0).max() > _TIGHT:
            return
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        half = max(0.58 * np.ptp(points, axis=0).max(), 1e-3)
        for artist in self._background:
            artist.remove()
        self._draw_fine_grid(centre, half)
        (left, low), (right, high) = centre - half, centre + half
        self.ax.set(xlim=(left, right), ylim=(low, high), xticks=[], yticks=[])
        self.ax.set_axis_on()

    def _draw_fine_grid(self, centre: Array, half: float) -> None:
        """Draw labelled parallels and meridians, for a square about the centre."""
        from matplotlib.ticker import MaxNLocator

        def place(around: Any, up: Any) -> Array:
            return self.project(_direction(np.radians(around), np.radians(up)))

        square = centre[:, None] + half * np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1)
        first, second = square[self._order]
        middle = np.degrees(np.arctan2(*centre[self._order][::-1]))
        around = np.degrees(np.arctan2(second, first))
        around = (around - middle + 180) % 360 - 180 + middle
        up = np.degrees(np.arcsin(np.maximum(1 - first**2 - second**2, 0)))
        ticks = MaxNLocator(6, steps=[1, 2, 3, 5, 10]).tick_values
        names = ("D", "I") if self._convention == "dec_inc" else ("lon", "lat")
        sign = "±" if len(self._sides) != 1 else "" if True in self._sides else "−"
        lines = [
            (place(x, np.linspace(0, 90, N_POINTS)), f"{names[0]} {x % 360:g}°")
            for x in ticks(around.min(), around.max())
        ]
        lines += [
            (place(middle - np.degrees(TURN), x), f"{names[1]} {sign}{x:g}°")
            for x in ticks(up.min(), up.max())
            if 0 <= x < 90
        ]
        for line, label in lines:
            self.ax.plot(*line, **_GRID)
            seen = line[:, (np.abs(line.T - centre) < 0.88 * half).all(axis=1)]
            if seen.size:
                self.ax.text(*seen[:, 0], label, **_GRID_TEXT)

    def contours(self, density: Components, levels: list[float]) -> None:
        """Shade the densest areas that hold each of the ascending levels."""
        plane = np.array(np.meshgrid(*[np.linspace(-1, 1, _CONTOUR_GRID)] * 2))
        squares = np.minimum((plane * plane).sum(axis=0), 1)
        heights = contour_heights(density, levels)[::-1]
        shades = np.linspace(0.9, 0.62, len(levels)).astype(str)
        for side in (1,) if self._axial else (1, -1):
            flat = (plane * np.sqrt(2 - squares))[self._order]
            Y = np.array([*flat, side * (1 - squares)])
            values = densities(density, unit_columns(Y.reshape(3, -1) + 1e-12))
            values = np.ma.masked_where(squares == 1, values.reshape(squares.shape))
            for height, shade in zip(heights, shades, strict=True):
                if values.max() > height:
                    limits = [height, 2 * values.max()]
                    depth = -float(shade)
                    self.ax.contourf(*plane, values, limits, colors=shade, zorder=depth)
                    if side < 0 and values.min() < height:
                        style = {"colors": "0.5", "linewidths": 0.6, "linestyles": "--"}
                        self.ax.contour(*plane, values, [height], zorder=0, **style)
        for level, shade in zip(levels, shades[::-1], strict=True):
            self.entries.append((proxy(color=shade, lw=9), f"Densest {percent(level)}"))


class Sphere(View):
    """A globe seen from `eye`. What lies behind it is drawn open and dashed."""

    def __init__(
        self, ax: Any, names: list[str], eye: Array, convention: str | None
    ) -> None:
        super().__init__(ax)
        if ax.name != "3d":
            raise ValueError("kind='sphere' needs axes made with projection='3d'.")
        upright = np.array([1, -1, -1] if convention == "dec_inc" else [1, 1, 1])
        eye = eye * upright
        # From too near a pole or the equator, one axis would be seen end on.
        elevation = np.clip(np.abs(np.arcsin(np.clip(eye[2], -1, 1))), 0.3, 0.7)
        elevation = np.copysign(elevation, eye[2])
        azimuth = np.arctan2(eye[1], eye[0])
        quarter = np.floor(azimuth / (np.pi / 2)) * np.pi / 2
        azimuth = np.clip(azimuth, quarter + 0.45, quarter + np.pi / 2 - 0.45)
        self._eye = upright * _direction(azimuth, elevation)
        ax.view_init(np.degrees(elevation), np.degrees(azimuth))
        ax.set_proj_type("ortho")
        for a in np.radians(np.arange(-90, 90, 30)):
            for line in _direction(TURN, a), _direction(a, TURN):
                ax.plot(*_part(line, self._eye @ line >= 0), **_GRID)
        rim = np.linalg.svd(self._eye[None])[2][1:]
        ax.plot(*(rim.T @ CIRCLE), color="0.5", lw=0.8)
        for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), names, strict=True):
            axis.set_label_text(name, **LITERAL)
            axis.set_ticks([-1, 0, 1])
            axis.pane.set_visible(False)
        ax.grid(False)
        xlim, ylim, zlim = np.outer(upright, [-1, 1])
        ax.set(xlim=xlim, ylim=ylim, zlim=zlim)
        ax.set_box_aspect((1, 1, 1), zoom=0.88)
        self.entries = [(proxy(**_FAR), "Far side")]

    def points(self, Y: Array, color: str) -> None:
        near = self._eye @ Y >= 0
        self.ax.plot(*Y[:, ~near], color=color, mfc="w", **POINT)
        self.ax.plot(*Y[:, near], color=color, **POINT)

    def curve(self, Y: Array, **style: Any) -> None:
        self.ax.plot(*_part(Y, self._eye @ Y >= 0), **style)
        self.ax.plot(*_part(Y, self._eye @ Y < 0), ls="--", **style)


class Ternary(View):
    """Three proportions: those that map to a direction in the positive octant."""

    _CORNERS = np.array([[0, 1, 0.5], [0, 0, np.sqrt(0.75)]])

    _NAME_PLACES = (-0.06, -0.1, "left"), (1.06, -0.1, "right"), (0.5, 0.9, "center")

    def __init__(self, ax: Any, names: list[str], power: float) -> None:
        super().__init__(ax)
        self._power = power
        for j in range(3):
            a, b, c = np.roll(self._CORNERS, -j, axis=1).T
            for share in 0.2, 0.4, 0.6, 0.8:
                start, end = share * a + (1 - share) * c, share * a + (1 - share) * b
                ax.plot(*np.transpose([start, end]), **_GRID)
                spot = start + 0.045 * (c - b)
                ax.text(*spot, f"{share:g}", **_GRID_TEXT)
            x, y, ha = self._NAME_PLACES[j]
            ax.text(x, y, names[j], ha=ha, **LITERAL)
        ax.plot(*self._CORNERS[:, [0, 1, 2, 0]], color="0.2", lw=1)
        ax.set(aspect="equal", xlim=(-0.1, 1.1), ylim=(-0.13, 0.97))
        ax.set_axis_off()

    def _project(self, Y: Array) -> Array:
        return self._CORNERS @ sphere_to_shares(Y.T, self._power).T

    def points(self, Y: Array, color: str) -> None:
        if Y.size and Y.min() < -1e-12:
            raise ValueError(
                "Some directions have negative coordinates, so they are not the square "
                "roots of compositions. Use kind='net'."
            )
        self.ax.plot(*self._project(Y), color=color, **POINT)

    def curve(self, Y: Array, **style: Any) -> None:
        self.ax.plot(*_part(self._project(Y), Y.min(axis=0) >= 0), **style)


# The draws of a picture hold at most about this many numbers.
_MOST_VALUES = 2**20


def smooth_draws(frame: Frame, law: RadialLaw, n: int) -> Array:
    """Return (d, n) draws that move smoothly with the frame, from one fixed noise."""
    noise, scales = INDEPENDENT.noise(np.random.default_rng(0), (frame.d, n), law.df)
    return unit_columns(frame.mu[:, None] * scales + frame.times(noise, 0.5))


def affordable(n: int, d: int) -> int:
    """Return n draws, or fewer of very many coordinates."""
    return min(n, max(_MOST_VALUES // d, 200))


def densities(fitted: Components, Y: Array) -> Array:
    return np.exp(fitted.log_densities(Y))


def contour_heights(
    fitted: Components, levels: Sequence[float], n_draws: int = 20_000
) -> Array:
    """Return the densities whose contours enclose these probabilities."""
    counts = np.ceil(n_draws * fitted.shares).astype(int)
    frames, law = fitted.frames, fitted.law
    draws = [smooth_draws(frames[j], law, n) for j, n in enumerate(counts)]
    return np.quantile(densities(fitted, np.hstack(draws)), 1 - np.array(levels))


# Pairs of principal tangent coordinates, for any dimension.

_DRAWS = 20_000


# Of many coordinates, only so many axes are sought, by so many steps of iteration.
_MOST_AXES, _STEPS = 64, 8


def principal_axes(frames: Frame) -> Array:
    """Return the rows of tangent axes, widest first, then the point of contact."""
    centres, d = frames.direction, frames.d
    centre = centres.mean(axis=0)

    def spread(X: Array) -> Array:
        squares = 1 + frames.concentration**2
        each = (frames[j].times(X, 1) / x for j, x in enumerate(squares))
        return sum(each, np.zeros(X.shape))

    if np.linalg.norm(centre) < 0.3 and d <= _MOST_AXES:
        # Opposite clusters are both best seen from the side.
        centre = np.linalg.eigh(centres.T @ centres + 1e-3 * spread(np.eye(d)))[1][:, 0]
    centre = unit_columns(centre[:, None] + 1e-100)[:, 0]
    offsets = _offsets(centre, centres.T)

    def scatter(X: Array) -> Array:
        moved = offsets @ (offsets.T @ X) + spread(X)
        return moved - np.outer(centre, centre @ moved)

    basis = np.random.default_rng(0).standard_normal((d, min(d - 1, _MOST_AXES)))
    for _ in range(_STEPS):
        basis = np.linalg.qr(np.c_[centre, basis])[0][:, 1:]
        held, basis = basis, scatter(basis)
    axes = np.linalg.eigh(held.T @ basis)[1].T[::-1] @ held.T
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    return np.vstack([axes, centre])


def _offsets(centre: Array, Y: Array) -> Array:
    """Return tangent vectors whose length is the angle from the point of contact."""
    cosine = centre @ Y
    tangent = Y - np.outer(centre, cosine)
    sine = np.maximum(np.linalg.norm(tangent, axis=0), 1e-100)
    return tangent * (np.arctan2(sine, cosine) / sine)


class Pair(View):
    def __init__(self, ax: Any, names: list[str], axes: Array, pair: list[int]) -> None:
        super().__init__(ax)
        old = recall(ax, "tangent axes")  # a second drawing keeps the first one's view
        axes, pair = old if old and old[0].shape[1] == axes.shape[1] else (axes, pair)
        remember(ax, "tangent axes", (axes, pair))
        self._axes, self._pair = axes, pair
        labels = []
        for j in pair:
            largest = np.argsort(-np.abs(axes[j]))[:2]
            weights = {i: f"{axes[j, i]:+.2f}".replace("-", "−") for i in largest}
            terms = [f"{x} {shorten(names[i], 24)}" for i, x in weights.items()]
            # Long names would run past the panel on one line.
            gap = "\n" if sum(map(len, terms)) > 30 else " "
            labels.append(f"Tangent axis {j + 1} (degrees)\n{gap.join(terms)} …")
        label_axes(ax, *labels)
        ax.set_aspect("equal", adjustable="datalim")

    def _project(self, Y: Array) -> Array:
        return np.degrees(self._axes[self._pair] @ _offsets(self._axes[-1], Y))

    def points(self, Y: Array, color: str) -> None:
        self.ax.plot(*self._project(Y), color=color, **POINT)

    def _jacobian(self, frame: Frame) -> tuple[Array, Array]:
        """Return, but for a factor, how whitened tangent moves show in this panel.

        Only those in a small space show at all. Also return its (d - 1, m) basis.
        """
        u = frame.direction[:, None]
        seen = np.c_[self._axes[[*self._pair, -1]].T, u]
        basis = np.linalg.qr(frame.to_whitened(frame.times(seen, 1))[:-1])[0]
        moves = frame.from_whitened(np.vstack([basis, np.zeros(basis.shape[1])]))
        nearby = unit_columns(u + 1e-6 * moves / np.abs(moves).max())
        return self._project(nearby) - self._project(u), basis

    def ellipse(self, frame: Frame, law: RadialLaw, level: float, **style: Any) -> None:
        """Draw the ellipse that holds `level` of the distribution, as seen here."""
        centre = self._project(frame.direction[:, None])
        axes, lengths, _ = np.linalg.svd(self._jacobian(frame)[0], full_matrices=False)
        draws = smooth_draws(frame, law, affordable(_DRAWS, frame.d))
        offsets = self._project(draws) - centre
        size = np.quantile(np.linalg.norm((axes / lengths).T @ offsets, axis=0), level)
        ring = (axes * lengths) @ CIRCLE
        self.ax.plot(*(centre + size * ring), **style)

    def outline(self, frame: Frame, angle: Array, **style: Any) -> None:
        """Draw the ring of the boundary that forms the region's silhouette."""
        jacobian, basis = self._jacobian(frame)
        plane = np.linalg.svd(jacobian)[2][:2] @ basis.T
        ring = np.sin(angle) * plane.T @ CIRCLE
        whitened = np.vstack([ring, np.full(N_POINTS, np.cos(angle))])
        curve = self._project(frame.unwhiten(whitened))
        # The map tears at the point opposite to the point of contact.
        curve[:, 1:][:, np.linalg.norm(np.diff(curve), axis=0) > 90] = np.nan
        self.ax.plot(*curve, **style)


# Samples of angles, level by level: rose diagrams, and each level's mean.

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
    frame: Frame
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
    frame = isotropic_frame(np.array(1.0), found.mean)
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
