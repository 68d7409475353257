"""Special axes: a column of X, the logarithm of a ratio, and one turn of an angle."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._design.design import Design, Variable
from .._utils.arrays import Array
from .._utils.reports import shorten
from .._validation.sheet import cell_labels, column_of
from ._canvas import LITERAL, lay_out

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
