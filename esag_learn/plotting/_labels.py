"""Names that are placed about their points without overlapping."""

from typing import Any

import numpy as np

from ._canvas import LITERAL


def place_labels(ax: Any, labels: list[Any]) -> None:
    """Put each label at the nearest free place. The figure must be laid out."""
    taken: list[Any] = []
    frame = ax.get_window_extent()
    box = {"boxstyle": "square,pad=0.05", "fc": "w", "ec": "none", "alpha": 0.7}
    for point, name, style in labels:
        line = {"arrowstyle": "-", "color": style["color"], "lw": 0.5, "shrinkB": 0}
        text = ax.annotate(
            name,
            point,
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            size="small",
            bbox=box,
            **style,
            **LITERAL,
        )
        own = text.get_window_extent().padded(2)
        bearing = np.arctan2(point[1], point[0])
        for step in range(96):
            angle, radius = bearing + step % 8 * np.pi / 4, 1 + step // 8 * 0.6
            shift = (
                radius
                * np.array([np.cos(angle), np.sin(angle)])
                * own.size
                * [0.55, 0.7]
            )
            place = own.translated(*shift)
            if (
                not place.count_overlaps(taken)
                and frame.contains(*place.min)
                and frame.contains(*place.max)
            ):
                break
        taken.append(place)
        text.xyann = shift * 72 / ax.figure.dpi
        text.set_in_layout(False)
        if radius > 1:
            ax.annotate(
                "",
                point,
                text.xyann,
                textcoords="offset points",
                arrowprops=line,
                zorder=2,
            )
