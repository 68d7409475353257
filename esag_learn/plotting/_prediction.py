"""A regression's prediction along a covariate."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._input import arguments
from .._input.arguments import as_list, check_choice, check_flag, check_level
from .._persistence import public
from .._study.study import (
    PREDICTIVE,
    REGRESSION,
    Study,
    check_kind,
    fit_study,
    read_study,
)
from .._study.wrappers import layers_of
from .._tables.angles import Angles
from .._tables.responses import Composition, Response, as_composition
from .._utils.arrays import Array, Table
from .._utils.reports import shorten
from ..inference import _standard_errors as standard_errors
from ..inference._changes import Stratum, strata_of
from ..inference._term_tests import warn_if_penalised
from . import _canvas as canvas
from ._canvas import Covariate, Display, Window, legend, panels, percent, proxy
from ._views import affordable, smooth_draws

_GRID_POINTS = 80
_DRAWS = 4000
_MOST_PANELS, _MOST_CURVES = 12, 8
# A part this many times smaller than another is lost on a shared linear axis.
_SQUASHED = 8
_BANDS = {"prediction": "{} of new rows", "mean": "{} confidence\nband of the mean"}


class Curves(NamedTuple):
    """How the curves of a display are named, and where they are drawn."""

    labels: list[str]  # of the levels of `by`; one empty label without it
    members: Array  # (levels, n) each level's rows
    is_drawn: Array  # (levels, m, outputs)
    shown: list[int] | None = None  # the outputs, if they were chosen
    band: str = "prediction"
    held: str = ""


@public("esag_learn.plotting")
@dataclass(repr=False, eq=False, kw_only=True)
class PredictionDisplay(Display):
    """The predicted direction, composition or angles along one column of X.

    The legend says which band is drawn, and where the other columns are held. A
    bearing has no curve where its mean is not clear. A second display on the first
    one's axes adds to the panels of the same outputs.

    Parts of very different sizes that share a panel get a logarithmic axis. Of more
    than eight outputs, the twelve that change most get a panel each. Angles have a
    panel each, which shows at most one turn.

    Attributes
    ----------
    grid : ndarray of shape (m,)
        The values of the covariate at which the model is drawn.
    prediction : ndarray of shape (m, n_outputs)
        The prediction at each value of the grid. With `by`, its shape is
        (n_levels, m, n_outputs).
    band : ndarray of shape (2, m, n_outputs)
        The lower and upper ends of the band; with `by`, (2, n_levels, m, n_outputs).
        A confidence band is NaN where it is not known, and for parts that are not
        drawn.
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

    grid: Array
    prediction: Array
    band: Array
    observed: Array | None
    covariate: Covariate
    names: list[str]
    label: str
    level: float
    separate: bool
    period: float | None
    azimuth: int | None
    curves: Curves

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
        by: Any = None,
        outputs: Any = None,
        band: str = "prediction",
        ax: Any = None,
    ) -> "PredictionDisplay":
        """Plot a fitted regression over the range of one column.

        Parameters
        ----------
        estimator : a fitted regression, or a GoodnessOfFit around one
            CompositionRegressor, AngleRegressor, ESAGRegressor or
            ESAGCalibratedRegressor.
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
        by : str or dict, default=None
            A factor, or values of any column as in {"dose": [0, 6]}. Each gets a curve,
            over the range of its own rows, and each output gets a panel.
        outputs : list of str or int, default=None
            The outputs to draw, each in a panel of its own.
        band : {"prediction", "mean"}, default="prediction"
            "prediction" holds `level` of new rows, with the fit taken as known. "mean"
            is a pointwise confidence band for the curve, which allows for the model's
            `groups`. It needs y, and refits the model unless these are its own rows.
        ax : matplotlib Axes, or several, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        PredictionDisplay
        """
        check_choice("kind", kind, ["auto", "direction", "composition"])
        level, separate = check_level(level), check_flag("separate", separate)
        study = read_study(estimator, X, y, "PredictionDisplay", PREDICTIVE)
        if check_choice("band", band, ["prediction", "mean"]) == "mean":
            check_kind(layers_of(estimator)[-1], REGRESSION, "band='mean'")
            if y is None:
                raise ValueError(
                    "band='mean' is found from the rows' residuals. Pass y."
                )
            if not study.is_of_fitted_rows():
                study = fit_study(estimator, X, y, "PredictionDisplay", REGRESSION)
            warn_if_penalised(study.specification)
        design, units = study.design, study.response
        if kind != "auto":
            is_plain = kind == "direction"
            units = Response(units.names) if is_plain else as_composition(units)

        # Code a grid of the feature, for each level of `by`.
        variable, covariate = canvas.covariate_of(design, feature)
        x = covariate.positions
        grid = np.unique(x[np.isfinite(x)])
        if variable.levels is None:
            grid = np.linspace(grid[0], grid[-1], _GRID_POINTS)
        held = canvas.central_row(design) if at is None else design.rows_of(at)
        if len(held) != 1:
            raise ValueError(
                f"at must be one row in X's columns; got {len(held)} rows."
            )
        strata = [] if by is None else strata_of(design, by)
        if strata and strata[0].variable.columns == variable.columns:
            raise ValueError(
                f"feature and by are both {variable.name!r}. Name two columns."
            )
        rows, size = held.take(np.zeros(len(grid), int)), len(grid)
        fixed = (np.full(size, s.value) for s in strata)
        sheets = (design.sheet_with(strata[0].variable, x, rows) for x in fixed)
        Ws = [design.with_values(variable, grid, s) for s in [*sheets] or [rows]]

        # Predict, choose the outputs, and find their bands.
        Ws, is_factor = [*map(design.checked, Ws)], bool(variable.levels)
        prediction = _predictions(study, Ws, units, is_factor)
        shown = _chosen(outputs, units.outputs, prediction, ax)
        find = partial(_mean_band, shown=shown) if band == "mean" else _new_rows_band
        curves = zip(Ws, prediction, strict=True)
        ends = np.stack([find(study, W, units, x, level) for W, x in curves], axis=1)

        members = _members(strata, len(x))
        is_drawn = np.ones(prediction.shape, bool)
        for k, W in enumerate(Ws):
            if strata and strata[k].variable.levels and not variable.levels:
                own, step = x[members[k]], (grid[1] - grid[0]) / 2
                low, high = np.nanmin(own) - step, np.nanmax(own) + step
                is_drawn[k] = ((low <= grid) & (grid <= high))[:, None]
            if isinstance(units, Angles) and units.azimuth is not None:
                is_clear = standard_errors.has_clear_bearing(study, W, units)
                is_drawn[k, :, units.azimuth] &= is_clear
        observed = None
        if y is not None:
            places = np.searchsorted(grid, x).clip(max=len(grid) - 1)
            nearest = prediction[members.argmax(axis=0), places]
            values = study.observed if units is study.response else units.of(study.Y.T)
            observed = units.near(values, nearest)

        period = getattr(units, "period", None)
        varied = [variable, *(s.variable for s in strata[:1])]
        words = canvas.held_words(design, held, varied)
        labels = [s.label for s in strata] or [""]
        are_angles = bool(period) and len(units.outputs) > 1
        separate = separate or bool(strata) or outputs is not None or are_angles
        return cls(
            grid=grid,
            prediction=prediction if strata else prediction[0],
            band=ends if strata else ends[:, 0],
            observed=observed,
            covariate=covariate,
            names=units.outputs,
            label=units.axis_label,
            level=level,
            separate=separate,
            period=period,
            azimuth=getattr(units, "azimuth", None),
            curves=Curves(labels, members, is_drawn, shown, band, words),
        ).plot(ax)

    @property
    def _predictions(self) -> Array:
        return self.prediction.reshape(self.curves.is_drawn.shape)

    def _panels(self, ax: Any) -> tuple[list[Any], list[list[int]]]:
        """Return the axes, and the outputs of each."""
        count, wider = len(self.names), self.covariate.extra_width
        shown = self.curves.shown or _chosen(None, self.names, self._predictions, ax)
        wants_panels = self.separate or count > (2 if wider else _MOST_CURVES)
        if ax is not None:
            axes = panels(ax)[: len(shown)]
        elif wants_panels and len(shown) > 1:
            width = 3.3 + wider + 2 / min(len(shown), 4)  # the legend takes some
            axes = panels(None, len(shown), (width, 2.9), 3 if wider else 4)
        else:
            axes = panels(None, size=(7 + wider, 4.2))
        if len(self.curves.labels) > 1 and len(axes) < len(shown):
            raise ValueError(
                f"With by, each output needs an Axes: there are {len(shown)} outputs "
                f"and {len(axes)} axes. Name fewer in outputs, or leave ax out."
            )
        return axes, [shown[k :: len(axes)] for k in range(len(axes))]

    def _plot(self, ax: Any) -> list[Any]:
        (axes, dealt), curves = self._panels(ax), self.curves
        is_by = bool(curves.labels[0])
        for ax, outputs in zip(axes, dealt, strict=True):
            # A second drawing goes on with the first one's colours and legend.
            first, entries = canvas.recall(ax, "curves") or (0, [])
            lines = [(k, j) for j in outputs for k in range(len(curves.labels))]
            is_titled = len(outputs) == 1 and (len(axes) > 1 or is_by)
            for place, (k, j) in enumerate(lines):
                line = self._draw(ax, k, j, first + place, place, len(lines))
                if is_by or not is_titled:
                    name = shorten(curves.labels[k] or self.names[j])
                    entries = [*entries, (line, name)]
            if curves.held:
                is_alone = len(lines) == 1 and is_titled and not is_by
                sample = line if is_alone else proxy(ls="")
                entries = [*entries, (sample, curves.held)]
            canvas.remember(ax, "curves", (first + len(lines), entries))
            canvas.remember(ax, "outputs", [self.names[j] for j in outputs])
            self.covariate.mark(ax)
            ax.set_ylabel(self.label)
            if self.label == Composition.axis_label:
                self._keep_minor_parts_readable(ax, outputs)
            if is_titled:
                canvas.title(ax, shorten(self.names[outputs[0]]))
            if not is_titled or ax is axes[-1]:
                what = _BANDS[curves.band].format(percent(self.level))
                legend(ax, [*entries, (proxy(color="0.85", lw=9), what)], outside=True)
        return axes

    def _draw(
        self, ax: Any, k: int, j: int, colour: int, place: int, count: int
    ) -> Any:
        """Draw output j at level k, as one of a panel's `count` curves."""
        smooth = self.covariate.categories is None
        color = f"C{colour}"
        curves = self.curves
        shift = 0 if smooth else 0.6 * (place + 0.5) / count - 0.3
        x, is_drawn = self.grid + shift, curves.is_drawn[k, :, j]
        turn = Window.with_fit(self._predictions[..., j], self.period)
        ends = self.band.reshape(2, *curves.is_drawn.shape)[:, k, :, j]
        for low, high in turn.bands(np.where(is_drawn, ends, np.nan)):
            if smooth:
                ax.fill_between(x, low, high, color=color, alpha=0.18, lw=0)
            else:
                width = 5 if self.covariate.extra_width else 9
                ax.vlines(x, low, high, color=color, alpha=0.25, lw=width)
        if self.observed is not None:
            rows, faint = curves.members[k], 0.5 if len(self.observed) < 500 else 0.2
            places = self.covariate.positions[rows] + shift
            points = places, turn.points(self.observed[rows, j])
            ax.plot(*points, "o", ms=2.5, mew=0, alpha=faint, color=color)
        # The colours repeat after ten.
        style = (["-", "--"] if smooth else ["D", "s"])[colour // 10 % 2]
        color = color if smooth or count > 1 or colour else "0.1"
        for curve in turn.curves(self._predictions[k, :, j]):
            heights = np.where(is_drawn, curve, np.nan)
            (line,) = ax.plot(x, heights, style, color=color, ms=4, zorder=3)
        if j == self.azimuth and count == len(curves.labels):
            turn.label(ax)
        return proxy(color=color, ls=line.get_ls(), marker=line.get_marker(), ms=4)

    def _keep_minor_parts_readable(self, ax: Any, outputs: list[int]) -> None:
        typical = np.median(self._predictions[..., outputs], axis=(0, 1))
        if 0 < _SQUASHED * typical.min() < typical.max():
            ax.set_yscale("log", nonpositive="clip")
            # Bands, and observed zeros, reach down without limit.
            top = np.nanmax([*self.band[..., outputs].ravel(), typical.max()])
            ax.set_ylim(typical.min() / 30, min(3 * top, 1.2))


def _predictions(
    study: Study, Ws: list[Array], units: Response, is_factor: bool
) -> Array:
    """Return (levels, m, outputs) values. Angles lie near each other."""
    found = np.array([units.predict(study.model, W) for W in Ws])
    if not isinstance(units, Angles):
        return found
    if is_factor:
        return units.in_one_piece(np.vstack([*found]))[0].reshape(found.shape)
    found = np.array([*map(units.unbroken, found)])
    means = found.mean(axis=1, keepdims=True)
    return found + (units.near(means, means[0]) - means)


def _chosen(outputs: Any, names: list[str], prediction: Array, ax: Any) -> list[int]:
    """Return those asked for, those that the axes show, or those that change most."""
    axes = [] if ax is None else [*np.ravel(ax)]
    drawn = [j for own in canvas.outputs_on(axes, names) or () for j in own]
    if outputs is not None:
        select = partial(arguments.select_columns, names=names, p=len(names))
        chosen = [int(select([x], argument="outputs")[0]) for x in as_list(outputs)]
        if not chosen or (len(axes) > 1 and drawn and drawn != chosen):
            raise ValueError(
                "outputs must name some outputs, and on a display's axes the ones "
                "that it shows."
            )
        return chosen
    if drawn and len(drawn) == len(axes):
        return drawn
    most = len(axes) or _MOST_PANELS
    if len(names) <= _MOST_PANELS or most == 1:
        return [*range(len(names))]
    return np.argsort(-np.ptp(prediction, axis=(0, 1)))[:most].tolist()


def _members(strata: list[Stratum], n: int) -> Array:
    """Give each row to its level, or to the nearest of the values of a number."""
    if not strata or strata[0].variable.levels:
        return np.array([x.members for x in strata] or [np.ones(n, bool)])
    gaps = np.abs([x.value - x.variable.values for x in strata])
    return gaps.argmin(axis=0) == np.arange(len(strata))[:, None]


def _new_rows_band(
    study: Study, W: Array, units: Response, prediction: Array, level: float
) -> Array:
    frames, ends = study.frames(W), []
    for i, centre in enumerate(prediction):
        draws = smooth_draws(frames[i], study.law, affordable(_DRAWS, 4 * frames.d))
        values = units.near(units.of_draws(draws.T), centre)
        ends.append(np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0))
    return np.swapaxes(ends, 0, 1)


def _mean_band(
    study: Study,
    W: Array,
    units: Response,
    prediction: Array,
    level: float,
    shown: list[int],
) -> Array:
    if study.response.censors:
        if units is not study.response:
            raise ValueError(
                "band='mean' is for the expected shares. Leave kind on 'auto'."
            )
        return standard_errors.share_band(study, W, shown, level)
    margins = standard_errors.direction_margins(study, W, units, level)
    return prediction + np.array([-margins, margins])
