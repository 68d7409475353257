"""A forest plot of effects."""

from typing import Any

import numpy as np

from .._input.arguments import check_count
from .._support.saving import public
from .._support.typing import Table
from ..inference._effects import effects
from ..inference._effects_result import EffectsResult
from ._canvas import LITERAL, Display, panels, percent

_AXIS_LABELS = {
    "share": "Change in share",
    "degrees": "Change in degrees",
    "radians": "Change in radians",
    "coordinate": "Change in coordinate",
}


@public("esag_learn.plotting")
class EffectsDisplay(Display):
    """A forest plot, with a panel for each feature and a line for each output.

    Intervals that exclude 0 are in colour.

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
            With more outputs, each panel shows those that change most.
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
        estimator : ESAGRegressor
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

    def plot(self, ax: Any = None) -> "EffectsDisplay":
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each feature, default=None

        Returns
        -------
        self
        """
        result, (count, outputs) = self.result, self.result.estimate.shape
        height = 1.6 + 0.24 * min(outputs, self._max_outputs)
        width = 3.3 + 0.07 * max(map(len, result.outputs))
        axes = panels(ax, count, (width, height))[:count]
        for first, ax in enumerate(axes):
            self._draw(ax, range(first, count, len(axes)))
        self._drawn_on(axes)
        return self

    def _draw(self, ax: Any, features: range) -> None:
        result, cells, labels = self.result, [], []
        for i in features:
            shown = np.sort(
                np.argsort(-np.abs(result.estimate[i]))[: self._max_outputs]
            )
            prefix = f"{result.features[i]} → " if len(features) > 1 else ""
            cells += [(i, j) for j in shown]
            labels += [prefix + result.outputs[j] for j in shown]
        index, rows = tuple(np.transpose(cells)), np.arange(len(cells))
        low, high = result.low[index], result.high[index]
        colors = np.where(low * high > 0, "C0", "0.6")
        ax.axvline(0, color="0.3", lw=0.8)
        ax.hlines(rows, low, high, color=colors, lw=2)
        ax.scatter(result.estimate[index], rows, s=22, color=colors, zorder=3)
        ax.set_yticks(rows, labels, **LITERAL)
        ax.set_ylim(len(rows) - 0.4, -0.6)
        ax.locator_params(axis="x", nbins=4)
        ax.set_xlabel(
            f"{_AXIS_LABELS[result.units]} ({percent(result.level)} interval)"
        )
        if len(features) == 1:
            name, pvalue = result.features[features[0]], result.pvalue[features[0]]
            column = name.rpartition(": ")[0]
            shared = (
                column and sum(x.startswith(f"{column}: ") for x in result.features) > 1
            )
            title = f"{name}\np = {pvalue:.2g}" + (
                " for all categories" if shared else ""
            )
            ax.set_title(title, size="medium", **LITERAL)
