"""Figures, legends, literal text and labels, and special axes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._input.sheet import cell_labels, column_of
from .._tables.design import Design, Variable
from .._utils.arrays import Array
from .._utils.reports import shorten

# Keeps matplotlib from reading users' names as mathematics.
LITERAL = {"parse_math": False, "usetex": False}

CENTRED = {"ha": "center", "va": "center"}
_OFFSET = {"textcoords": "offset points"}
_BOX = {"boxstyle": "square,pad=0.05", "fc": "w", "ec": "none", "alpha": 0.7}
_LABEL = {"size": "small", "bbox": _BOX, **_OFFSET, **CENTRED}


_Display = TypeVar("_Display", bound="Display")


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install the plot extra: "
            "pip install 'esag-learn[plot]'"
        ) from error
    return plt


def panels(
    ax: Any,
    count: int = 1,
    size: tuple[float, float] = (5.6, 4.6),
    most_columns: int = 4,
    **options: Any,
) -> list[Any]:
    """Return the given axes as a list, or `count` new ones of `size` inches."""
    if ax is not None:
        return list(np.ravel(ax))
    rows = -(-count // most_columns)
    columns = -(-count // rows)
    inches = size[0] * columns, size[1] * rows
    figure = pyplot().figure(figsize=inches, layout="compressed")
    return [figure.add_subplot(rows, columns, j + 1, **options) for j in range(count)]


# What each Axes shows. The key is its title, which is replaced when it is cleared.
_DRAWN: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()


def remember(ax: Any, kind: str, content: Any) -> None:
    """Note what a panel shows, so that a second drawing can add to it."""
    _DRAWN.setdefault(ax.title, {})[kind] = content


def recall(ax: Any, kind: str) -> Any:
    """Return what `remember` was told of a panel of this kind, or None."""
    return _DRAWN.get(ax.title, {}).get(kind)


def claim(ax: Any, kind: str, content: Any) -> None:
    """Refuse to draw over a panel whose axes mean something else."""
    if (old := recall(ax, kind)) is not None and old != content:
        raise ValueError(
            f"These axes already show other {kind}, so the two drawings cannot share "
            "them. Pass new axes, or leave ax out."
        )
    remember(ax, kind, content)


def outputs_on(axes: list[Any], names: list[str]) -> list[list[int]] | None:
    """Return the outputs that each panel already shows, unless none has been drawn."""
    known = [recall(ax, "outputs") for ax in axes]
    if not any(known):
        return None
    if not all(known) or not {x for own in known for x in own} <= set(names):
        if len(axes) == 1:  # its legend names every curve
            return None
        raise ValueError(
            "These axes already show other outputs. Pass the axes of a display of "
            "the same outputs, or new ones."
        )
    return [[*map(names.index, own)] for own in known]


def lay_out(ax: Any) -> None:
    """Place everything on the page. The Axes may belong to a SubFigure."""
    ax.figure.figure.draw_without_rendering()


def label_axes(ax: Any, x: str, y: str) -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def title(ax: Any, text: str, **style: Any) -> None:
    ax.set_title(text, size="medium", **style, **LITERAL)


def dot_proxy(color: str, **style: Any) -> Any:
    return proxy(color=color, marker="o", ms=5, ls="", **style)


def proxy(**style: Any) -> Any:
    """Return a line that appears only in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def legend(ax: Any, entries: Sequence[tuple[Any, str]], outside: bool = False) -> None:
    gap = 1.12 if ax.name == "polar" else 1.02  # past the labels on the rim
    place = {"loc": "upper left", "bbox_to_anchor": (gap, 1)} if outside else {}
    # matplotlib would drop a label that starts with an underscore, so set them after.
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["-"] * len(entries), frameon=False, **place)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **LITERAL)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


class Display:
    """Every display has `ax_` (an array if there are several) and `figure_`."""

    def _plot(self, ax: Any) -> list[Any]:
        """Draw, and return the axes that were used."""
        raise NotImplementedError

    def plot(self: _Display, ax: Any = None) -> _Display:
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, or several, default=None
            As in the `from_...` methods.

        Returns
        -------
        self
        """
        axes = self._plot(ax)
        self.ax_ = axes[0] if len(axes) == 1 else np.array(axes)
        self.figure_ = axes[0].figure
        return self


def place_labels(ax: Any, labels: list[Any]) -> None:
    """Put each label at the nearest free place. The figure must be laid out."""
    taken: list[Any] = []
    frame = ax.get_window_extent()
    for point, name, style in labels:
        text = ax.annotate(name, point, (0, 0), **_LABEL, **style, **LITERAL)
        own = text.get_window_extent().padded(2)
        bearing = np.arctan2(point[1], point[0])
        for step in range(96):
            angle, radius = bearing + step % 8 * np.pi / 4, 1 + step // 8 * 0.6
            shift = radius * own.size * [0.55 * np.cos(angle), 0.7 * np.sin(angle)]
            place = own.translated(*shift)
            is_inside = frame.contains(*place.min) and frame.contains(*place.max)
            if is_inside and not place.count_overlaps(taken):
                break
        taken.append(place)
        text.xyann = shift * 72 / ax.figure.dpi
        text.set_in_layout(False)
        if radius > 1:
            line = {"arrowstyle": "-", "color": style["color"], "lw": 0.5, "shrinkB": 0}
            ax.annotate("", point, text.xyann, arrowprops=line, zorder=2, **_OFFSET)


# Special axes: a column of X, the logarithm of a ratio, and one turn of an angle.

_MANY_LEVELS, _MOST_HELD = 10, 6


class Covariate(NamedTuple):
    name: str
    positions: Array  # (n,) the values, or the numbers of their categories
    categories: list[str] | None
    is_date: bool = False

    @property
    def extra_width(self) -> float:
        """The inches that a panel needs for its many levels."""
        return 0.11 * max(len(self.categories or ()) - _MANY_LEVELS, 0)

    def text(self, position: float) -> str:
        if self.categories is not None:
            return self.categories[int(position)]
        if self.is_date:
            return str(np.datetime64(int(position), "D"))
        return f"{position:.4g}"

    def mark(self, ax: Any) -> None:
        ax.set_xlabel(self.name, **LITERAL)
        if self.is_date:  # matplotlib counts days from 1970, as designs do
            ax.xaxis_date()
            ax.tick_params(axis="x", labelrotation=30)
        if self.categories is not None:
            labels = [shorten(x, 18) for x in self.categories]
            slant: dict[str, Any] = {}
            if len(labels) > _MANY_LEVELS:
                slant = {"rotation": 90, "size": "x-small"}
            elif sum(map(len, labels)) > 24:
                slant = {"rotation": 30, "ha": "right"}
            ax.set_xticks(range(len(labels)), labels, **slant, **LITERAL)
            ax.set_xlim(-0.5, len(labels) - 0.5)


def covariate_of(design: Design, feature: int | str) -> tuple[Variable, Covariate]:
    j = int(design.select([feature], "feature")[0])
    variable = design.variable(j)
    is_date = variable.is_time and design.columns[j].dtype.kind == "M"
    return variable, Covariate(variable.name, variable.values, variable.levels, is_date)


def central_row(design: Design) -> pd.DataFrame:
    """Return the row of X whose standardised covariates are nearest to their mean."""
    scores = (design.W - design.W.mean(axis=0)) / (design.W.std(axis=0) + 1e-300)
    return design.sheet.take((scores**2).sum(axis=1).argmin(keepdims=True))


def held_words(design: Design, held: pd.DataFrame, varied: list[Variable]) -> str:
    """Say at which values a row holds the other columns that the model uses."""
    moving = {j for x in varied for j in x.columns}
    used = np.flatnonzero(design.dependence.any(axis=1)).tolist()
    others = [j for j in used if j not in moving]
    lines, labels = [], design.sheet.columns
    for j in others[:_MOST_HELD]:
        column = column_of(held, held.columns.get_loc(labels[j]))
        is_float = column.dtype.kind == "f"
        value = f"{column[0]:.4g}" if is_float else cell_labels(column)[0]
        lines.append(f"{shorten(column.name, 20)} = {shorten(value, 20)}")
    more = [f"and {len(others) - _MOST_HELD} more"] * (len(others) > _MOST_HELD)
    return "\n".join(["Held at", *lines, *more]) if lines else ""


_MOST_TICKS = 5


def ratio_axis(axis: Any, estimates: Array, ends: Array) -> None:
    """Show every estimate, but cut off intervals that would squash the others."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    logs = np.log(np.append(estimates, 1.0))
    log_ends = np.append(np.log(ends[(ends > 0) & (ends < np.inf)]), logs)
    room = max(np.ptp(logs) / 2, float(np.median(np.abs(log_ends))), np.log(2))
    low = max(log_ends.min(), logs.min() - room)
    high = min(log_ends.max(), logs.max() + room)
    margin = 0.06 * (high - low) if high > low else 1
    low, high = low - margin, high + margin
    axis.axes.set(**{f"{axis.axis_name}lim": np.exp([low, high])})
    ticks = _ticks(low, high)
    axis.set_ticks(ticks, [*map(_label, ticks)])
    axis.set_ticks([], minor=True)


def _ticks(low: float, high: float) -> Array:
    """Take the logs of the limits. All these steps pass through 1."""
    from matplotlib.ticker import MaxNLocator

    if high - low <= np.log(4):
        locator = MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 2.5, 5, 10])
        return np.array(locator.tick_values(np.exp(low), np.exp(high)))[1:-1]
    steps = np.log([2, 4, *10.0 ** np.arange(1, 150)])
    step = steps[np.argmax(high - low < (_MOST_TICKS - 0.5) * steps)]
    return np.exp(step * np.arange(np.ceil(low / step), high / step))


def _label(ratio: float) -> str:
    if not 1e-3 / 2 < ratio < 2e3:
        return f"1e{np.log10(ratio):.0f}"
    return f"1/{1 / ratio:g}" if ratio < 0.2 else f"{ratio:.10g}"


def thin_crowded_ticks(axes: list[Any]) -> None:
    """Leave out ticks of a ratio axis, counting from 1, until no labels touch."""
    lay_out(axes[0])
    for ax in axes:
        ticks, labels = ax.get_xticks(), ax.get_xticklabels()
        if ax.get_xscale() != "log":
            continue
        boxes = [x.get_window_extent().padded(3) for x in labels]
        places = np.arange(len(ticks)) - np.abs(np.log(ticks)).argmin()
        for every in range(1, len(ticks) + 1):
            kept = np.flatnonzero(places % every == 0)
            if all(boxes[a].x1 < boxes[b].x0 for a, b in pairwise(kept)):
                break
        ax.set_xticks(ticks[kept], [labels[k].get_text() for k in kept])


class Window(NamedTuple):
    """What leaves at one end comes back at the other. With no period, nothing does."""

    low: float
    period: float | None

    @classmethod
    def with_fit(cls, values: Array, period: float | None) -> "Window":
        return cls((values.min() + values.max() - (period or 0)) / 2, period)

    def _copies(self, values: Array) -> list[Array]:
        assert self.period
        known = np.append(values[np.isfinite(values)], self.low + self.period / 2)
        first, last = (np.array([known.min(), known.max()]) - self.low) // self.period
        return [values - k * self.period for k in np.arange(first, last + 1)]

    def points(self, values: Array) -> Array:
        return (values - self.low) % self.period + self.low if self.period else values

    def curves(self, values: Array) -> list[Array]:
        if not self.period:
            return [values]
        high = self.low + self.period
        copies = self._copies(values)
        return [np.where((x < self.low) | (x > high), np.nan, x) for x in copies]

    def bands(self, ends: Array) -> list[Array]:
        if not self.period:
            return [ends]
        high = self.low + self.period
        return [np.clip(x, self.low, high) for x in self._copies(ends)]

    def label(self, ax: Any) -> None:
        """Name each tick by its angle from 0 to the period."""
        from matplotlib.ticker import MaxNLocator

        period = self.period or np.inf
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, self.low), min(high, self.low + period))
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 2, 3, 6, 10]))
        ax.yaxis.set_major_formatter(lambda x, _: f"{round(x, 9) % period:.4g}")
