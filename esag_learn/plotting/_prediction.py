"""A regression's prediction along a covariate."""

from typing import Any

import numpy as np

from .._distribution.frame import Frame, unit_columns
from .._estimators.wrappers import REGRESSION, Unwrapped
from .._input.arguments import check_choice, check_level
from .._input.columns import repeat_row, with_column
from .._input.tables import column_names
from .._support.saving import public
from .._support.typing import Array, Table
from ..preprocessing import AnglesToSphere, CompositionToSphere
from ._canvas import Display, legend, panels, percent, proxy
from ._covariate import Covariate, covariate_of

_GRID_POINTS = 80
_DRAWS = 4000


@public("esag_learn.plotting")
class PredictionDisplay(Display):
    """The predicted direction, composition or angles along one column of X.

    Each curve's band holds `level` of new observations, with the fit taken as known.

    Attributes
    ----------
    grid : ndarray of shape (m,)
    prediction : ndarray of shape (m, n_outputs)
    band : ndarray of shape (2, m, n_outputs)
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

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
    ) -> None:
        self.grid, self.prediction, self.band = grid, prediction, band
        self._observed, self._covariate = observed, covariate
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
        ax: Any = None,
    ) -> "PredictionDisplay":
        """Plot a fitted regression over the range of one column.

        Parameters
        ----------
        estimator : fitted ESAGRegressor, or a GoodnessOfFit around one
        X : array-like of shape (n, p)
        y : array-like of shape (n, d), default=None
            Observations to show as points. They are not adjusted for the other columns,
            so they can spread wider than the band.
        feature : int or str, default=0
            A column of X, numeric or categorical.
        at : array-like of shape (1, p), default=None
            Where the other columns are held. None is the most central row of X.
        kind : {"auto", "direction", "composition"}, default="auto"
            "composition" squares the coordinates. "auto" shows compositions or angles
            if a `TransformedTargetRegressor` converts them.
        level : float, default=0.95
        ax : matplotlib Axes, default=None

        Returns
        -------
        PredictionDisplay
        """
        check_choice("kind", kind, ["auto", "direction", "composition"])
        inner = Unwrapped(estimator, REGRESSION, "PredictionDisplay")
        level = check_level(level)
        covariate = covariate_of(X, feature)
        x, values = covariate.positions, covariate.categories
        grid = (
            np.linspace(x.min(), x.max(), _GRID_POINTS)
            if values is None
            else np.unique(x)
        )
        if at is None:
            rows = repeat_row(X, _central_row(inner.covariates(X)), len(grid))
        elif len(at) == 1:
            rows = repeat_row(at, 0, len(grid))
        else:
            raise ValueError(f"at must be one row in X's columns; got {len(at)} rows.")
        rows = with_column(rows, covariate.column, grid if values is None else values)
        frames = inner.frames(inner.covariates(rows))
        scale = _Scale(kind, inner.y_steps)
        prediction = scale.unwrapped(scale.convert(frames.direction))
        ends = 0.5 + np.array([-0.5, 0.5]) * level
        band = [
            np.quantile(
                scale.near(scale.convert(_draws(frames.take(i))), centre), ends, axis=0
            )
            for i, centre in enumerate(prediction)
        ]
        observed = None
        if y is not None:
            nearest = prediction[np.searchsorted(grid, x).clip(max=len(grid) - 1)]
            observed = scale.near(scale.convert(inner.data(X, y)[1].T), nearest)
        names = inner.direction_names(X, y)
        if scale.angles:
            names = column_names(y) or [f"Angle {j}" for j in range(len(names) - 1)]
        return cls(
            grid,
            prediction,
            np.swapaxes(band, 0, 1),
            observed=observed,
            covariate=covariate,
            names=names,
            label=scale.label,
            level=level,
        ).plot(ax)

    def plot(self, ax: Any = None) -> "PredictionDisplay":
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, default=None

        Returns
        -------
        self
        """
        (ax,), entries = panels(ax, size=(7, 4.2)), []
        smooth, count = self._covariate.categories is None, len(self._names)
        for j, name in enumerate(self._names):
            color, shift = f"C{j}", 0 if smooth else 0.6 * (j + 0.5) / count - 0.3
            x, (low, high) = self.grid + shift, self.band[..., j]
            if smooth:
                ax.fill_between(x, low, high, color=color, alpha=0.18, lw=0)
            else:
                ax.vlines(x, low, high, color=color, alpha=0.25, lw=9)
            if self._observed is not None:
                points = self._covariate.positions + shift, self._observed[:, j]
                ax.plot(*points, "o", ms=2.5, mew=0, alpha=0.5, color=color)
            (line,) = ax.plot(
                x, self.prediction[:, j], "-" if smooth else "D", color=color
            )
            entries.append((line, name))
        entries.append((proxy(color="0.85", lw=9), f"{percent(self._level)} band"))
        self._covariate.mark(ax)
        ax.set_ylabel(self._label)
        legend(ax, entries, outside=True)
        self._drawn_on([ax])
        return self


def _central_row(W: Array) -> int:
    scores = (W - W.mean(axis=0)) / (W.std(axis=0) + 1e-300)
    return int((scores**2).sum(axis=1).argmin())


def _draws(frame: Frame) -> Array:
    """Return the same noise, shaped by V's symmetric root, so that bands are smooth."""
    noise = np.random.default_rng(0).standard_normal((frame.d, _DRAWS))
    return unit_columns(frame.mu[:, None] + frame.root() @ frame.axes @ noise).T


class _Scale:
    """The vertical axis: coordinates, proportions, or angles that wrap round."""

    def __init__(self, kind: str, steps: list[Any]) -> None:
        last = steps[-1] if steps and kind == "auto" else None
        self.angles = last if isinstance(last, AnglesToSphere) else None
        self.squared = kind == "composition" or isinstance(last, CompositionToSphere)
        self.label = "Proportion" if self.squared else "Coordinate of the direction"
        if self.angles:
            self.period = 360 if self.angles.degrees else 2 * np.pi
            self.label = "Degrees" if self.angles.degrees else "Radians"

    def convert(self, directions: Array) -> Array:
        if self.angles:
            return self.angles.inverse_transform(directions)
        return directions**2 if self.squared else directions

    def unwrapped(self, values: Array) -> Array:
        return np.unwrap(values, axis=0, period=self.period) if self.angles else values

    def near(self, values: Array, centre: Array) -> Array:
        if not self.angles:
            return values
        return values - self.period * np.round((values - centre) / self.period)
