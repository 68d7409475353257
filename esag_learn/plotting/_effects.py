"""Pictures of effects and fold changes: forests, courses over time, and volcanoes."""

from typing import Any, NamedTuple

import numpy as np

from .._input.arguments import check_choice, check_count
from .._input.cells import read_cell
from .._persistence import public
from .._utils.arrays import Array, Table
from .._utils.reports import DISCOVERY, pvalue_text, short_names, shorten
from ..inference._changes import (
    ChangeName,
    EffectsResult,
    baseline_words,
    importance,
    ranking,
)
from ..inference._effects import effects
from . import _canvas as canvas
from ._canvas import LITERAL, Display, dot_proxy, title

_MOST_PANELS = 8

_FOUND = f"q ≤ {DISCOVERY:g}"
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
    that change most, and the lines are the features. For thousands of parts,
    `kind="volcano"` shows them all, and names the leaders. Changes `by` three or more
    times, or other numbers, are drawn along them, with a panel for each leading output.

    Attributes
    ----------
    result : EffectsResult
        The result to draw.
    ax_ : matplotlib Axes, or an array of them
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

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

    def __init__(
        self, result: EffectsResult, *, max_outputs: int = 20, kind: str = "forest"
    ) -> None:
        if not isinstance(result, EffectsResult):
            raise ValueError(
                "The result of effects or fold_changes is needed; got "
                f"{type(result).__name__}."
            )
        self.result, self._max_outputs = result, check_count("max_outputs", max_outputs)
        self._labels: list[Any] = []
        self._kind = check_choice("kind", kind, ["forest", "volcano"])

    @classmethod
    def from_result(
        cls,
        result: EffectsResult,
        *,
        max_outputs: int = 20,
        kind: str = "forest",
        ax: Any = None,
    ) -> "EffectsDisplay":
        """Plot the outcome of `effects` or `fold_changes`.

        Parameters
        ----------
        result : EffectsResult
            The result to draw.
        max_outputs : int, default=20
            With more outputs, each panel shows the leading changes, sorted: those that
            are large, sure, and in parts that are not traces.
        kind : {"forest", "volcano"}, default="forest"
            Intervals side by side, or each change against its p-value.
        ax : matplotlib Axes, or one for each feature, default=None
            A single one holds all the features.

        Returns
        -------
        EffectsDisplay
        """
        return cls(result, max_outputs=max_outputs, kind=kind).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Table, y: Table, *, ax: Any = None, **options: Any
    ) -> "EffectsDisplay":
        """Call `effects`, and plot its result.

        Parameters
        ----------
        estimator : CompositionRegressor, AngleRegressor or ESAGRegressor
            The model, fitted or not.
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d)
            The response: directions, angles or parts, as the model takes them.
        ax : matplotlib Axes, or one for each feature, default=None
            Where to draw. None makes a new figure.
        **options
            For `effects`.

        Returns
        -------
        EffectsDisplay
        """
        return cls(effects(estimator, X, y, **options)).plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        if self._kind == "forest" and has_course(self.result):
            return draw_courses(ax, self.result, self._max_outputs, self._measure())
        axes = self._volcanoes(ax) if self._kind == "volcano" else self._forests(ax)
        if np.isfinite(self.result.part_qvalue).any():
            other = dot_proxy("0.6", mfc="0.7" if self._kind == "volcano" else "w")
            entries = [(dot_proxy("C0"), _FOUND), (other, "others")]
            canvas.legend(axes[-1], entries, outside=True)
        canvas.thin_crowded_ticks(axes)
        for axis, labels in zip(axes, self._labels, strict=False):
            canvas.place_labels(axis, labels)
        return axes

    def _volcanoes(self, ax: Any) -> list[Any]:
        result, count = self.result, len(self.result.features)
        if ax is not None and np.size(ax) < count:
            raise ValueError(
                f"A volcano plot needs an Axes for each of the {count} features; got "
                f"{np.size(ax)}. Leave ax out, or ask for fewer features."
            )
        axes = canvas.panels(ax, count, (6, 4.6), most_columns=3)[:count]
        self._labels = []
        for i, axis in enumerate(axes):
            self._labels.append(draw_volcano(axis, result, i, self._max_outputs))
            title(axis, self._title(i))
            axis.set_xlabel(self._measure(), **LITERAL)
        return axes

    def _measure(self) -> str:
        result = self.result
        if result.baseline:
            return f"Fold change beside {baseline_words(result.baseline)}"
        is_ratio = result.scale == "ratio"
        return "Ratio of shares" if is_ratio else f"Change in {result.units}"

    def _title(self, i: int) -> str:
        name = ChangeName(*self.result._wordings[i])
        pvalue = self.result.contrast_pvalue[i]
        within = [f"{self.result.by} = {name.within}"] if name.within else []
        lines = [shorten(x, 44) for x in (name.change, *within)]
        if not np.isnan(pvalue):
            lines.append(f"p = {pvalue_text(pvalue)}".replace("= <", "< "))
        return "\n".join(lines)

    def _forests(self, ax: Any) -> list[Any]:
        count, self._labels = len(self.result.features), []
        if ax is None and count > _MOST_PANELS:
            plan = self._by_output()
        else:
            given = count if ax is None else min(np.size(ax), count)
            plan = [self._by_feature(range(k, count, given)) for k in range(given)]
        longest = max(len(label) for panel in plan for label in panel.labels)
        width = 3.0 + 0.075 * longest + 1.8 * (len(plan) == 1)  # the legend takes some
        size = width, 1.6 + 0.2 * max(len(x.cells) for x in plan)
        axes = canvas.panels(ax, len(plan), size, 4 if longest < 20 else 3)[: len(plan)]
        for axis, panel in zip(axes, plan, strict=True):
            self._draw(axis, panel)
        return axes

    def _by_feature(self, features: range) -> _Panel:
        result, cells, labels = self.result, [], []
        names = short_names(result.outputs)
        for i in features:
            shown = np.sort(ranking(result, i)[: self._max_outputs])
            if len(result.outputs) > self._max_outputs:
                is_known = ~np.isnan(result.estimate[i, shown])
                shown = shown[is_known] if is_known.any() else shown
            if len(result.outputs) > _MOST_IN_ORDER:
                shown = shown[np.argsort(-result.estimate[i, shown])]
            prefix = f"{shorten(result.features[i])} → " if len(features) > 1 else ""
            cells += [(i, j) for j in shown]
            labels += [prefix + names[j] for j in shown]
        return _Panel(cells, labels, "" if features[1:] else self._title(features[0]))

    def _by_output(self) -> list[_Panel]:
        result = self.result

        # The levels of one factor are sorted, and labelled without what they share.
        _, levels, families, _ = zip(*result._wordings, strict=True)
        main = max(families, key=lambda x: families.count(x) if x else 0)
        is_main = (np.array(families) == main) & bool(main)
        labels = np.where(is_main, levels, result.features)
        blocks, plan = [families.index(x) for x in families], []
        for j in _leaders(result)[: min(_MOST_PANELS, self._max_outputs)]:
            order = np.lexsort(np.array([-result.estimate[:, j], blocks]))
            heading = f"{shorten(result.outputs[j])}\n{shorten(main, 36)}".strip()
            cells = [(i, j) for i in order]
            plan.append(_Panel(cells, [shorten(labels[i]) for i in order], heading))
        return plan

    def _draw(self, ax: Any, panel: _Panel) -> None:
        canvas.claim(ax, "lines", panel.labels)
        result, index = self.result, tuple(np.transpose(panel.cells))
        estimate, ends = result.estimate[index], [result.low[index], result.high[index]]
        is_ratio = result.scale == "ratio"
        is_found = result.part_qvalue[index] <= DISCOVERY
        rows, colors = np.arange(len(estimate)), np.where(is_found, "C0", "0.6")
        ax.axvline(float(is_ratio), color="0.3", lw=0.8)
        drawn = np.clip(ends, 1e-30, 1e30) if is_ratio else ends
        ax.hlines(rows, *drawn, colors, lw=2)
        within = np.isfinite(estimate) & ((estimate > 0) | (not is_ratio))
        faces, edges = np.where(is_found, "C0", "w")[within], colors[within]
        ax.scatter(estimate[within], rows[within], 24, color=faces, ec=edges, zorder=3)
        size = "small" if len(rows) > 12 else None
        ax.set_yticks(rows, panel.labels, size=size, **LITERAL)
        ax.set_ylim(len(rows) - 0.4, -0.6)
        if is_ratio:
            canvas.ratio_axis(ax.xaxis, estimate[within], np.ravel(ends))
        else:
            ax.locator_params(axis="x", nbins=4)
        across = ax.get_yaxis_transform()
        for row in rows[~within & ~np.isnan(estimate)]:  # one side lacks the part
            edge, marker = (0.98, ">") if estimate[row] else (0.02, "<")
            ax.plot(edge, row, marker, color=colors[row], transform=across)
        ax.set_xlabel(_with_level(self._measure(), result), **LITERAL)
        title(ax, panel.title)


_MOST_COURSES, _FEWEST_VALUES, _MOST_TICKS = 6, 3, 6


def has_course(result: EffectsResult) -> bool:
    values = np.array([np.nan]) if result.by_values is None else result.by_values
    return not np.isnan(values).any() and len(set(values)) >= _FEWEST_VALUES


def _with_level(measure: str, result: EffectsResult) -> str:
    return f"{measure}\n({canvas.percent(result.level)} interval)"


def _leaders(result: EffectsResult) -> Array:
    return np.argsort(-importance(result).sum(axis=0), kind="stable")


def draw_courses(ax: Any, result: EffectsResult, most: int, measure: str) -> list[Any]:

    count = min(most, len(result.outputs), _MOST_COURSES if ax is None else np.size(ax))
    axes = canvas.panels(ax, count, (4, 3), 3)[:count]
    names = short_names(result.outputs)
    shown = canvas.outputs_on(axes, result.outputs) or _leaders(result)[:, None]
    for axis, (j, *_) in zip(axes, shown, strict=False):
        canvas.remember(axis, "outputs", [result.outputs[j]])
        entries = _draw(axis, result, j)
        title(axis, names[j])
        axis.set_xlabel(result.by, **LITERAL)
    axes[0].set_ylabel(_with_level(measure, result), **LITERAL)
    canvas.legend(axes[-1], [*entries, (dot_proxy("0.3"), _FOUND)], outside=True)
    return axes


def _draw(ax: Any, result: EffectsResult, j: int) -> list[tuple[Any, str]]:
    assert result.by_values is not None
    changes, _, _, labels = np.transpose(result._wordings)
    places, first = np.unique(result.by_values, return_index=True)
    estimate, low, high = (x[:, j] for x in (result.estimate, result.low, result.high))
    is_ratio, entries = result.scale == "ratio", []
    if is_ratio:
        estimate = np.where((estimate > 0) & (estimate < np.inf), estimate, np.nan)
        known = estimate[np.isfinite(estimate)]
        canvas.ratio_axis(ax.yaxis, known, np.append(low, high))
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
        entries.append((canvas.proxy(color=color), shorten(change)))
    if not all(read_cell(x) is not None for x in labels):  # dates keep their own names
        shown = np.unique(np.linspace(0, len(places) - 1, _MOST_TICKS).astype(int))
        ax.set_xticks(places[shown], labels[first[shown]], rotation=30, ha="right")
    return entries


_MOST_NAMED = 8


def draw_volcano(ax: Any, result: EffectsResult, i: int, most: int) -> list[Any]:
    """Return the leaders' labels. A point's area grows with the part's mean share."""
    x = result.estimate[i]
    heights = -np.log10(np.maximum(result.part_pvalue[i], 1e-300))
    is_ratio, is_found = result.scale == "ratio", result.part_qvalue[i] <= DISCOVERY
    is_drawn, areas = ~np.isnan(x + heights), np.full(len(x), 12.0)
    if result.mean_share is not None:
        areas = 4 + 70 * np.sqrt(result.mean_share / result.mean_share.max())
    is_edge = is_ratio & ((x == 0) | (x == np.inf))
    if is_ratio:
        canvas.ratio_axis(ax.xaxis, x[is_drawn & ~is_edge], np.empty(0))
        x = np.clip(x, *np.exp(np.log(ax.get_xlim()) @ [[0.98, 0.02], [0.02, 0.98]]))
    ax.axvline(float(is_ratio), color="0.3", lw=0.8)
    markers = {"o": ~is_edge, "<": is_edge & (x < 1), ">": is_edge & (x > 1)}
    for marker, own in markers.items():
        for color, rows in ("0.7", ~is_found), ("C0", is_found):
            rows = rows & own & is_drawn
            style = {"color": color, "marker": marker, "alpha": 0.7, "linewidths": 0}
            ax.scatter(x[rows], heights[rows], areas[rows], **style)
    ax.set_ylim(0, 1.15 * heights[is_drawn].max(initial=2))
    ax.set_ylabel("-log10 p")
    names, leaders = short_names(result.outputs), ranking(result, i)
    named = leaders[is_found[leaders]][: min(most, _MOST_NAMED)]
    return [(np.array([x[j], heights[j]]), names[j], {"color": "0.1"}) for j in named]
