"""Changes along the times, or other numbers, within which they were found."""

import re
from typing import Any

import numpy as np

from .._support.reports import short_names, shorten
from ..inference._discoveries import DISCOVERY
from ..inference._effects_result import EffectsResult, importance
from ._canvas import LITERAL, legend, panels, percent, proxy
from ._ratios import ratio_axis

_MOST_COURSES, _FEWEST_VALUES, _MOST_TICKS = 6, 3, 6


def has_course(result: EffectsResult) -> bool:
    values = result.by_values
    if values is None or np.isnan(values).any():
        return False
    return len(set(values)) >= _FEWEST_VALUES


def draw_courses(ax: Any, result: EffectsResult, most: int, measure: str) -> list[Any]:
    strength = importance(result).sum(axis=0)
    count = min(most, len(strength), _MOST_COURSES if ax is None else np.size(ax))
    axes, names = panels(ax, count, (4, 3), 3)[:count], short_names(result.outputs)
    for axis, j in zip(axes, np.argsort(-strength, kind="stable"), strict=False):
        entries = _draw(axis, result, j)
        axis.set_title(names[j], size="medium", **LITERAL)
        axis.set_xlabel(result.by, **LITERAL)
    axes[0].set_ylabel(f"{measure}\n({percent(result.level)} interval)", **LITERAL)
    filled = proxy(color="0.3", marker="o", ms=5, ls=""), f"q ≤ {DISCOVERY:g}"
    legend(axes[-1], [*entries, filled], outside=True)
    return axes


def _draw(ax: Any, result: EffectsResult, j: int) -> list[tuple[Any, str]]:
    assert result.by_values is not None
    splits = [x.rpartition(f" | {result.by} = ") for x in result.features]
    changes, _, labels = np.transpose(splits)
    places, first = np.unique(result.by_values, return_index=True)
    estimate, low, high = (x[:, j] for x in (result.estimate, result.low, result.high))
    is_ratio, entries = result.scale == "ratio", []
    if is_ratio:
        estimate = np.where((estimate > 0) & (estimate < np.inf), estimate, np.nan)
        ratio_axis(ax.yaxis, estimate[np.isfinite(estimate)], np.append(low, high))
    ax.axhline(float(is_ratio), color="0.3", lw=0.8)
    distinct = [*dict.fromkeys(changes)]
    for k, change in enumerate(distinct):
        rows, color = np.flatnonzero(changes == change), f"C{k}"
        rows = rows[np.argsort(result.by_values[rows])]
        shift = 0.6 * np.diff(places).min() * ((k + 0.5) / len(distinct) - 0.5)
        x = result.by_values[rows] + shift
        ax.vlines(x, low[rows], high[rows], color=color, alpha=0.35)
        ax.plot(x, estimate[rows], color=color, lw=1.2)
        faces = np.where(result.part_qvalue[rows, j] <= DISCOVERY, color, "w")
        ax.scatter(x, estimate[rows], 20, color=faces, edgecolors=color, zorder=3)
        entries.append((proxy(color=color), shorten(change)))
    if not all(_is_number(x) for x in labels):  # dates keep their own names
        shown = np.unique(np.linspace(0, len(places) - 1, _MOST_TICKS).astype(int))
        ax.set_xticks(places[shown], labels[first[shown]], rotation=30, ha="right")
    return entries


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", text))
