"""A logarithmic axis of ratios."""

from itertools import pairwise
from typing import Any

import numpy as np

from .._support.typing import Array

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
    axes[0].figure.draw_without_rendering()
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
