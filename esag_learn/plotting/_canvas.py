"""Figures, legends, literal text, and labels that do not overlap."""

from collections.abc import Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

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
