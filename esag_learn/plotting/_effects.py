"""A forest plot of effects."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._input.arguments import check_count
from .._support.saving import public
from .._support.typing import Array, Table
from ..inference._discoveries import DISCOVERY
from ..inference._effects import effects
from ..inference._effects_result import EffectsResult, ranking, sizes
from ._canvas import LITERAL, Display, legend, panels, percent, proxy, shorten

_MOST_PANELS = 8
# So few outputs keep the table's own order, which is the same in every panel.
_MOST_IN_ORDER = 6


class _Panel(NamedTuple):
    cells: list[tuple[int, int]]  # a feature and an output for each line
    labels: list[str]
    title: str


@public("esag_learn.plotting")
class EffectsDisplay(Display):
    """A forest plot, with a panel for each feature and a line for each output.

    Discoveries, whose q-value is at most 0.1, are filled and in colour. Ratios are on a
    logarithmic axis. With more than eight features, the panels are instead the outputs
    that change most, and the lines are the features.

    Attributes
    ----------
    result : EffectsResult
    ax_ : matplotlib Axes, or an array of them
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import effects
    >>> from esag_learn.plotting import EffectsDisplay
    >>> X, y = make_esag_regression(random_state=0)
    >>> result = effects(ESAGRegressor(gamma_features=[]), X, y, n_bootstrap=100)
    >>> EffectsDisplay.from_result(result).ax_.shape
    (2,)
    """

    def __init__(self, result: EffectsResult, *, max_outputs: int = 20) -> None:
        if not isinstance(result, EffectsResult):
            raise ValueError(
                "The result of esag_learn.inference.effects is needed; got "
                f"{type(result).__name__}."
            )
        self.result, self._max_outputs = result, check_count("max_outputs", max_outputs)

    @classmethod
    def from_result(
        cls, result: EffectsResult, *, max_outputs: int = 20, ax: Any = None
    ) -> "EffectsDisplay":
        """Plot the outcome of `effects`.

        Parameters
        ----------
        result : EffectsResult
        max_outputs : int, default=20
            With more outputs, each panel shows the clearest changes, sorted.
        ax : matplotlib Axes, or one for each feature, default=None
            A single one holds all the features.

        Returns
        -------
        EffectsDisplay
        """
        return cls(result, max_outputs=max_outputs).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Table, y: Table, *, ax: Any = None, **options: Any
    ) -> "EffectsDisplay":
        """Call `effects`, and plot its result.

        Parameters
        ----------
        estimator : a regression
        X : array-like of shape (n, p)
        y : array-like of shape (n, d)
        ax : matplotlib Axes, or one for each feature, default=None
        **options
            For `effects`.

        Returns
        -------
        EffectsDisplay
        """
        return cls(effects(estimator, X, y, **options)).plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        result, count = self.result, len(self.result.features)
        if ax is None and count > _MOST_PANELS:
            plan = self._by_output()
        else:
            given = count if ax is None else min(np.size(ax), count)
            plan = [
                self._by_feature(range(first, count, given)) for first in range(given)
            ]
        longest = max(len(label) for panel in plan for label in panel.labels)
        width = 3.0 + 0.075 * longest + 1.8 * (len(plan) == 1)  # the legend takes some
        size = width, 1.6 + 0.2 * max(len(x.cells) for x in plan)
        axes = panels(ax, len(plan), size, most_columns=4 if longest < 20 else 3)[
            : len(plan)
        ]
        for axis, panel in zip(axes, plan, strict=True):
            self._draw(axis, panel)
        if np.isfinite(result.part_qvalue).any():
            found = proxy(color="C0", marker="o", ms=5), f"q ≤ {DISCOVERY:g}"
            legend(
                axes[-1],
                [found, (proxy(color="0.6", marker="o", ms=5, mfc="w"), "others")],
                outside=True,
            )
        return axes

    def _by_feature(self, features: range) -> _Panel:
        result, cells, labels = self.result, [], []
        for i in features:
            shown = np.sort(ranking(result, i)[: self._max_outputs])
            if len(result.outputs) > _MOST_IN_ORDER:
                shown = shown[np.argsort(-result.estimate[i, shown])]
            prefix = f"{shorten(result.features[i])} → " if len(features) > 1 else ""
            cells += [(i, j) for j in shown]
            labels += [prefix + shorten(result.outputs[j]) for j in shown]
        if len(features) > 1:
            return _Panel(cells, labels, "")
        name, pvalue = result.features[features[0]], result.pvalue[features[0]]
        column = name.rpartition(": ")[0]
        is_shared = (
            column and sum(x.startswith(f"{column}: ") for x in result.features) > 1
        )
        return _Panel(
            cells,
            labels,
            f"{shorten(name, 44)}\np = {pvalue:.2g}"
            + " for all categories" * bool(is_shared),
        )

    def _by_output(self) -> list[_Panel]:
        result = self.result
        strength = (sizes(result) * (0.01 + (result.part_qvalue <= DISCOVERY))).sum(
            axis=0
        )
        # The levels of one factor are sorted, and labelled without what they share.
        splits = [
            re.fullmatch(r"(.*?): (.*) vs (.*)", name) for name in result.features
        ]
        families = [f"{x[1]} vs {x[3]}" if x else "" for x in splits]
        main = max(families, key=lambda x: families.count(x) * bool(x))
        labels = [
            x[2] if x and family == main else name
            for x, family, name in zip(splits, families, result.features, strict=True)
        ]
        blocks, plan = [families.index(x) for x in families], []
        for j in np.argsort(-strength, kind="stable")[
            : min(_MOST_PANELS, self._max_outputs)
        ]:
            order = np.lexsort(np.array([-result.estimate[:, j], blocks]))
            title = f"{shorten(result.outputs[j])}\n{shorten(main, 36)}".strip()
            plan.append(
                _Panel(
                    [(i, j) for i in order], [shorten(labels[i]) for i in order], title
                )
            )
        return plan

    def _draw(self, ax: Any, panel: _Panel) -> None:
        result = self.result
        index = tuple(np.transpose(panel.cells))
        rows = np.arange(len(panel.cells))
        estimate, low, high, q = (
            x[index]
            for x in (result.estimate, result.low, result.high, result.part_qvalue)
        )
        is_ratio, is_found = result.scale == "ratio", q <= DISCOVERY
        colors = np.where(is_found, "C0", "0.6")
        ax.axvline(float(is_ratio), color="0.3", lw=0.8)
        ax.hlines(rows, low, high, color=colors, lw=2)
        inside = np.isfinite(estimate) & ((estimate > 0) | (not is_ratio))
        faces = np.where(is_found, "C0", "w")[inside]
        ax.scatter(
            estimate[inside],
            rows[inside],
            s=24,
            color=faces,
            edgecolors=colors[inside],
            zorder=3,
        )
        ax.set_yticks(
            rows, panel.labels, size="small" if len(rows) > 12 else None, **LITERAL
        )
        ax.set_ylim(len(rows) - 0.4, -0.6)
        if is_ratio:
            _ratio_axis(ax, estimate[inside], np.append(low, high))
            for row in rows[
                ~inside & ~np.isnan(estimate)
            ]:  # a part that is absent on one side
                edge, marker = (0.98, ">") if estimate[row] else (0.02, "<")
                ax.plot(
                    edge,
                    row,
                    marker,
                    color=colors[row],
                    transform=ax.get_yaxis_transform(),
                )
        else:
            ax.locator_params(axis="x", nbins=4)
        what = "Ratio of shares" if is_ratio else f"Change in {result.units}"
        ax.set_xlabel(f"{what} ({percent(result.level)} interval)")
        if panel.title:
            ax.set_title(panel.title, size="medium", **LITERAL)


def _ratio_axis(ax: Any, estimates: Array, ends: Array) -> None:
    """Show every estimate, but cut off intervals that would squash the others."""
    ax.set_xscale("log")
    logs = np.log(np.append(estimates, 1.0))
    log_ends = np.log(np.append(ends[ends > 0], np.exp(logs)))
    room = max(np.ptp(logs), float(np.median(np.abs(log_ends))), np.log(2))
    low, high = (
        max(log_ends.min(), logs.min() - room),
        min(log_ends.max(), logs.max() + room),
    )
    margin = 0.06 * (high - low + 1e-9)
    low, high = low - margin, high + margin
    ax.set_xlim(np.exp([low, high]))
    if high - low > np.log(4):
        base = next((x for x in (2, 4, 10, 100) if high - low < 6 * np.log(x)), 1e4)
        powers = np.arange(np.ceil(low / np.log(base)), high / np.log(base))
        ticks = float(base) ** powers
    else:  # these steps all pass through 1
        from matplotlib.ticker import MaxNLocator

        locator = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10])
        ticks = np.array(locator.tick_values(np.exp(low), np.exp(high)))[1:-1]
    ax.set_xticks(ticks, [f"1/{1 / x:g}" if x < 0.2 else f"{x:.10g}" for x in ticks])
    ax.minorticks_off()
