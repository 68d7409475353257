"""Every output of one feature: its change against its p-value."""

from typing import Any

import numpy as np

from .._support.reports import short_names
from ..inference._discoveries import DISCOVERY
from ..inference._effects_result import EffectsResult, ranking
from ._ratios import ratio_axis

_MOST_NAMED = 8


def draw_volcano(ax: Any, result: EffectsResult, i: int, most: int) -> list[Any]:
    """Return the leaders' labels. A point's area grows with the part's mean share."""
    x, heights = (
        result.estimate[i],
        -np.log10(np.maximum(result.part_pvalue[i], 1e-300)),
    )
    is_ratio, is_found = result.scale == "ratio", result.part_qvalue[i] <= DISCOVERY
    is_drawn, areas = ~np.isnan(x + heights), np.full(len(x), 12.0)
    if result.mean_share is not None:
        areas = 4 + 70 * np.sqrt(result.mean_share / result.mean_share.max())
    is_edge = is_ratio & ((x == 0) | (x == np.inf))
    if is_ratio:
        ratio_axis(ax.xaxis, x[is_drawn & ~is_edge], np.empty(0))
        x = np.clip(x, *np.exp(np.log(ax.get_xlim()) @ [[0.98, 0.02], [0.02, 0.98]]))
    ax.axvline(float(is_ratio), color="0.3", lw=0.8)
    for marker, own in (
        ("o", ~is_edge),
        ("<", is_edge & (x < 1)),
        (">", is_edge & (x > 1)),
    ):
        for color, rows in ("0.7", ~is_found), ("C0", is_found):
            rows = rows & own & is_drawn
            style = {"color": color, "marker": marker, "alpha": 0.7, "linewidths": 0}
            ax.scatter(x[rows], heights[rows], areas[rows], **style)
    ax.set_ylim(0, 1.15 * heights[is_drawn].max(initial=2))
    ax.set_ylabel("-log10 p")
    names, leaders = short_names(result.outputs), ranking(result, i)
    return [
        (np.array([x[j], heights[j]]), names[j], {"color": "0.1"})
        for j in leaders[is_found[leaders]][: min(most, _MOST_NAMED)]
    ]
