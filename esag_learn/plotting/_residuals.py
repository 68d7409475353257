"""A regression's residuals against a covariate."""

from typing import Any

import numpy as np

from .._persistence import public
from .._study.kinds import REGRESSION
from .._study.reading import read_study
from .._utils.reports import shorten
from .._utils.typing import Array, Table
from ._axes import Covariate, covariate_of
from ._canvas import LITERAL, Display, legend, outputs_on, panels, remember

_MOST_PANELS = 12


@public("esag_learn.plotting")
class ResidualDisplay(Display):
    """Each coordinate of the directional residuals, against one column of X.

    A line joins their local means. It should stay near 0. A table model's residuals
    are in shares or angles.

    Attributes
    ----------
    residuals : ndarray of shape (n, d)
        The residual of each row and output.
    ax_ : matplotlib Axes, or an array of them
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.plotting import ResidualDisplay
    >>> X, y = make_esag_regression(random_state=0)
    >>> model = ESAGRegressor(link="log").fit(X, y)
    >>> ResidualDisplay.from_estimator(model, X, y, feature=0).ax_.shape
    (4,)
    """

    def __init__(
        self, residuals: Array, *, covariate: Covariate, names: list[str]
    ) -> None:
        self.residuals, self._covariate, self._names = residuals, covariate, names

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table,
        *,
        feature: int | str = 0,
        ax: Any = None,
    ) -> "ResidualDisplay":
        """Plot a fitted regression's residuals.

        Parameters
        ----------
        estimator : a fitted regression, or a GoodnessOfFit around one
            CompositionRegressor, AngleRegressor or ESAGRegressor.
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d)
            The response: directions, angles or parts, as the model takes them.
        feature : int or str, default=0
            A column of X, numeric or categorical. The model need not use it.
        ax : matplotlib Axes, or several, default=None
            None makes a panel for each coordinate, or for the 12 that vary most.

        Returns
        -------
        ResidualDisplay
        """
        study = read_study(estimator, X, y, "ResidualDisplay", REGRESSION)
        return cls(
            study.residuals(),
            covariate=covariate_of(study.design, feature)[1],
            names=study.residual_names,
        ).plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        (n, d), x = self.residuals.shape, self._covariate.positions
        shown, wider = np.arange(d), self._covariate.extra_width
        if ax is None and d > _MOST_PANELS:
            shown = np.argsort(-self.residuals.std(axis=0))[:_MOST_PANELS]
        axes = panels(
            ax, len(shown), (3.2 + wider, 2.9), most_columns=3 if wider else 4
        )[:d]
        smooth = self._covariate.categories is None
        if smooth:
            bins = np.array_split(
                np.argsort(x)[: np.isfinite(x).sum()], int(np.clip(n // 25, 1, 10))
            )
        else:
            bins = [
                np.flatnonzero(x == value) for value in np.unique(x[np.isfinite(x)])
            ]
        dealt = [shown[k :: len(axes)].tolist() for k in range(len(axes))]
        for ax, coordinates in zip(
            axes, outputs_on(axes, self._names) or dealt, strict=True
        ):
            remember(ax, "outputs", [self._names[j] for j in coordinates])
            alone, entries = len(coordinates) == 1, []
            ax.axhline(0, color="0.6", lw=0.8)
            for j in coordinates:
                values = self.residuals[:, j]
                ax.plot(
                    x,
                    values,
                    "o",
                    ms=3,
                    alpha=0.4,
                    mew=0,
                    color="C0" if alone else f"C{j}",
                )
                means = np.transpose([(x[i].mean(), values[i].mean()) for i in bins])
                style = {"color": "0.1" if alone else f"C{j}", "ms": 4, "zorder": 3}
                (line,) = ax.plot(*means, "o-" if smooth else "D", **style)
                entries.append((line, self._names[j]))
            self._covariate.mark(ax)
            ax.set_ylabel("Residual")
            if alone:
                ax.set_title(
                    shorten(self._names[coordinates[0]]), size="medium", **LITERAL
                )
            else:
                legend(ax, entries, outside=True)
        return axes
