"""A regression's prediction along a covariate."""

from typing import Any

import numpy as np

from .._persistence import public
from .._responses.angles import Angles
from .._responses.composition import Composition, as_composition
from .._responses.vectors import Response
from .._study.kinds import REGRESSION
from .._study.reading import read_study
from .._utils.reports import shorten
from .._utils.typing import Array, Table
from .._validation.arguments import check_choice, check_flag, check_level
from ._axes import Covariate, Window, central_row, covariate_of
from ._canvas import LITERAL, Display, legend, panels, percent, proxy
from ._views import affordable, smooth_draws

_GRID_POINTS = 80
_DRAWS = 4000
_MOST_PANELS, _MOST_CURVES = 12, 8
# A part this many times smaller than another is lost on a shared linear axis.
_SQUASHED = 8


@public("esag_learn.plotting")
class PredictionDisplay(Display):
    """The predicted direction, composition or angles along one column of X.

    Each curve's band holds `level` of new observations, with the fit taken as known.
    Parts of very different sizes that share a panel get a logarithmic axis. Of more
    than eight outputs, the twelve that change most get a panel each. Angles have a
    panel each, which shows at most one turn.

    Attributes
    ----------
    grid : ndarray of shape (m,)
        The values of the covariate at which the model is drawn.
    prediction : ndarray of shape (m, n_outputs)
        The prediction at each value of the grid.
    band : ndarray of shape (2, m, n_outputs)
        The lower and upper ends of the band about the prediction.
    ax_ : matplotlib Axes, or an array of them
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.plotting import PredictionDisplay
    >>> X, y = make_esag_regression(n_features=1, random_state=0)
    >>> model = ESAGRegressor(link="log").fit(X, y)
    >>> PredictionDisplay.from_estimator(model, X, y).prediction.shape
    (80, 4)
    """

    def __init__(
        self,
        grid: Array,
        prediction: Array,
        band: Array,
        *,
        observed: Array | None,
        covariate: Covariate,
        names: list[str],
        label: str,
        level: float,
        separate: bool = False,
        period: float | None = None,
        azimuth: int | None = None,
    ) -> None:
        self._separate = separate
        self.grid, self.prediction, self.band = grid, prediction, band
        self._observed, self._covariate = observed, covariate
        self._period, self._azimuth = period, azimuth
        self._names, self._label, self._level = names, label, level

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table = None,
        *,
        feature: int | str = 0,
        at: Table = None,
        kind: str = "auto",
        level: float = 0.95,
        separate: bool = False,
        ax: Any = None,
    ) -> "PredictionDisplay":
        """Plot a fitted regression over the range of one column.

        Parameters
        ----------
        estimator : a fitted regression, or a GoodnessOfFit around one
            CompositionRegressor, AngleRegressor or ESAGRegressor.
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d), default=None
            Observations to show as points. They are not adjusted for the other columns,
            so they can spread wider than the band.
        feature : int or str, default=0
            A column of X, numeric or categorical.
        at : array-like of shape (1, p), default=None
            Where the other columns are held. None is the most central row of X.
        kind : {"auto", "direction", "composition"}, default="auto"
            "auto" shows the units of a table model or a `TransformedTargetRegressor`.
            Without either, "composition" squares the coordinates.
        level : float, default=0.95
            The coverage, between 0 and 1.
        separate : bool, default=False
            Give each output a panel, and so a scale, of its own.
        ax : matplotlib Axes, or several, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        PredictionDisplay
        """
        check_choice("kind", kind, ["auto", "direction", "composition"])
        study = read_study(estimator, X, y, "PredictionDisplay", REGRESSION)
        design, level = study.design, check_level(level)
        variable, covariate = covariate_of(design, feature)
        x = covariate.positions
        grid = np.unique(x[np.isfinite(x)])
        if variable.levels is None:
            grid = np.linspace(grid[0], grid[-1], _GRID_POINTS)
        if at is None:
            held = central_row(design)
        elif len(held := design.rows_of(at)) != 1:
            raise ValueError(
                f"at must be one row in X's columns; got {len(held)} rows."
            )
        W = design.with_values(variable, grid, held.take(np.zeros(len(grid), int)))
        frames, law, units = study.frames(study.checked(W)), study.law, study.response
        if kind == "direction":
            units = Response(units.names)
        elif kind == "composition":
            units = as_composition(units)
        prediction = (
            study.predict(W) if units is study.response else units.of(frames.direction)
        )
        period = units.period if isinstance(units, Angles) else None
        if isinstance(units, Angles) and variable.levels:
            prediction = units.in_one_piece(prediction)[0]
        else:
            prediction = units.unbroken(prediction)
        ends = 0.5 + np.array([-0.5, 0.5]) * level
        band = [
            np.quantile(
                units.near(
                    units.of_draws(
                        smooth_draws(frames[i], law, affordable(_DRAWS, 4 * frames.d)).T
                    ),
                    centre,
                ),
                ends,
                axis=0,
            )
            for i, centre in enumerate(prediction)
        ]
        observed = None
        if y is not None:
            nearest = prediction[np.searchsorted(grid, x).clip(max=len(grid) - 1)]
            observed = units.near(
                study.observed if units is study.response else units.of(study.Y.T),
                nearest,
            )
        return cls(
            grid,
            prediction,
            np.swapaxes(band, 0, 1),
            observed=observed,
            covariate=covariate,
            names=units.outputs,
            label=units.axis_label,
            level=level,
            separate=check_flag("separate", separate)
            or (bool(period) and frames.d > 2),
            period=period,
            azimuth=units.azimuth if isinstance(units, Angles) else None,
        ).plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        count, wider = len(self._names), self._covariate.extra_width
        shown = list(range(count))
        if ax is None and (
            self._separate or count > _MOST_CURVES or (wider and count > 2)
        ):
            if count > _MOST_PANELS:
                shown = np.argsort(-np.ptp(self.prediction, axis=0))[
                    :_MOST_PANELS
                ].tolist()
            axes = panels(
                None, len(shown), (3.3 + wider, 2.7), most_columns=3 if wider else 4
            )
        else:
            axes = panels(ax, size=(7 + wider, 4.2))[:count]
        for first, ax in enumerate(axes):
            outputs = shown[first :: len(axes)]
            entries = [self._draw(ax, j, outputs) for j in outputs]
            self._covariate.mark(ax)
            if self._label == Composition.axis_label:
                self._keep_minor_parts_readable(ax, outputs)
            if len(outputs) == 1 < len(axes):
                ax.set_title(shorten(self._names[outputs[0]]), size="medium", **LITERAL)
                entries = []
            if entries or ax is axes[-1]:
                band = proxy(color="0.85", lw=9), f"{percent(self._level)} band"
                legend(ax, [*entries, band], outside=True)
            ax.set_ylabel(self._label)
        return axes

    def _draw(self, ax: Any, j: int, outputs: list[int]) -> tuple[Any, str]:
        smooth, color = self._covariate.categories is None, f"C{outputs.index(j)}"
        shift = 0 if smooth else 0.6 * (outputs.index(j) + 0.5) / len(outputs) - 0.3
        x, turn = (
            self.grid + shift,
            Window.with_fit(self.prediction[:, j], self._period),
        )
        for low, high in turn.bands(self.band[..., j]):
            if smooth:
                ax.fill_between(x, low, high, color=color, alpha=0.18, lw=0)
            else:
                width = 5 if self._covariate.extra_width else 9
                ax.vlines(x, low, high, color=color, alpha=0.25, lw=width)
        if self._observed is not None:
            points = (
                self._covariate.positions + shift,
                turn.points(self._observed[:, j]),
            )
            ax.plot(*points, "o", ms=2.5, mew=0, alpha=0.5, color=color)
        # The colours repeat after ten.
        style = (["-", "--"] if smooth else ["D", "s"])[outputs.index(j) // 10 % 2]
        color = color if smooth or len(outputs) > 1 else "0.1"
        for curve in turn.curves(self.prediction[:, j]):
            (line,) = ax.plot(x, curve, style, color=color, ms=4, zorder=3)
        if j == self._azimuth and len(outputs) == 1:
            turn.label(ax)
        return line, shorten(self._names[j])

    def _keep_minor_parts_readable(self, ax: Any, outputs: list[int]) -> None:
        typical = np.median(self.prediction[:, outputs], axis=0)
        if 0 < _SQUASHED * typical.min() < typical.max():
            ax.set_yscale("log", nonpositive="clip")
            # Bands, and observed zeros, reach down without limit.
            ax.set_ylim(typical.min() / 30, min(3 * self.band[..., outputs].max(), 1.2))
