"""The rows with their regions: on the sphere, or on their two principal axes."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtri

from .._distribution.frames import Frame
from .._esag import Region, outline_of
from .._input.arguments import check_choice, check_flag, check_level
from .._input.cells import as_directions, check_same_length
from .._input.containers import as_array, check_row_order, column_names
from .._input.doubts import AXIAL, ELEVATION
from .._models.mixture import Components
from .._persistence import public
from .._study.study import DENSITIES, WITH_REGIONS, Study, read_study
from .._tables.angles import Angles
from .._tables.responses import Response, as_composition
from .._utils.arrays import Array, Table, group_sums
from .._utils.reports import short_names, shorten
from ..inference._standard_errors import mean_ellipses
from . import _canvas as canvas
from ._canvas import Display, legend, panels, percent, proxy
from ._views import (
    CIRCLE,
    POINT,
    Mean,
    Net,
    Pair,
    Rose,
    Sphere,
    Ternary,
    View,
    levels_density,
    principal_axes,
    split_by_level,
    study_levels,
)

# The path of a regression's mean along a number, on a net.

_POINTS, _LEVEL = 120, 0.95


class Path(NamedTuple):
    directions: Array  # (3, m)
    marks: Array  # (3, k) at round values
    labels: list[str]
    ellipses: list[Array]
    name: str
    held: str

    @classmethod
    def of(cls, study: Study, feature: int | str) -> "Path | None":
        """Return None unless d = 3, and the feature is a number or a time."""
        from matplotlib.ticker import MaxNLocator

        design = study.design
        variable, covariate = canvas.covariate_of(design, feature)
        if len(study.Y) != 3 or variable.levels:
            return None
        low, high = np.nanmin(variable.values), np.nanmax(variable.values)
        ticks = np.array(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        held = canvas.central_row(design)
        grid = np.append(np.linspace(low, high, _POINTS), ticks)
        W = design.with_values(variable, grid, held.take(np.zeros(len(grid), int)))
        along, marked = np.split(design.checked(W), [_POINTS])
        return cls(
            study.directions(along),
            study.directions(marked),
            [*map(covariate.text, ticks)],
            mean_ellipses(study, marked, _LEVEL) if study.has_sandwich else [],
            covariate.name,
            canvas.held_words(design, held, [variable]),
        )

    def draw(self, net: Net) -> list[Any]:
        """Return the marks' labels, to be placed once the figure is laid out."""
        thin: dict[str, Any] = {"color": "0.45", "lw": 0.8}
        for ellipse in self.ellipses:
            net.curve(ellipse, **thin)
        net.curve(self.directions, color="k", lw=2, zorder=4)
        points = net.project(self.marks)
        net.ax.plot(*points, "ko", ms=4, zorder=5)
        net.entries.append((proxy(color="k", lw=2), f"Mean along {self.name}"))
        if self.ellipses:
            words = f"Its {percent(_LEVEL)} confidence\nellipses"
            net.entries.append((proxy(**thin), words))
        if self.held:
            net.entries.append((proxy(ls=""), self.held))
        return [(points[:, k], x, {"color": "k"}) for k, x in enumerate(self.labels)]


# Directions with their regions.

_DIMENSIONS = {"circle": 2, "net": 3, "sphere": 3, "ternary": 3, "pairs": None}
_PERCENTILES = 10, 50, 90
_MEAN_STYLE: dict[str, Any] = {"color": "C3", "lw": 1.8, "zorder": 4}


@public("esag_learn.plotting")
@dataclass(repr=False, eq=False)
class RegionDisplay(Display):
    """Directions with elliptical regions. Components and classes get a colour each.

    The kinds are "circle" (d = 2: a rose diagram with the fitted density); "net"
    (equal-area), "sphere" and "ternary" (d = 3); and "pairs" of principal tangent
    coordinates (d >= 3). "auto" chooses by the dimension and by the pipeline's steps.

    A table model of angles is drawn with each sample's mean and its 95% arc or cone, as
    `AngleEstimator` gives them. Each level of a factor gets a rose, or a colour on the
    net. With several components, each gets a colour, and is named by its mode and its
    share. Lines, and the poles of planes, are drawn on the lower hemisphere.

    A net closes in on rows that lie near together.

    Above d = 3, each of a model's curves holds its level of the distribution as that
    panel sees it. A given `Region` is drawn as its outline, which holds more.

    Attributes
    ----------
    directions : ndarray of shape (n, d)
        The rows, as unit vectors.
    groups : ndarray of shape (n,)
        Each row's component, class or nearest value of `feature`, numbered from 0.
    kind : str
        The kind of picture that was drawn.
    ax_ : matplotlib Axes, or an array of them
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGClassifier
    >>> from esag_learn.plotting import RegionDisplay
    >>> X, y = load_iris(return_X_y=True)
    >>> RegionDisplay.from_estimator(ESAGClassifier().fit(X, y), X, y).kind
    'pairs'
    """

    directions: Array
    groups: Array
    frames: Frame
    angles: dict[float, Array]
    kind: str
    names: list[str]
    origin: Response
    group_names: Sequence[str] = ()
    density: Components | None = None
    mean_regions: Sequence[Region] = ()
    contours: bool = False
    means: Sequence[Mean] = ()
    path: Path | None = None

    def __post_init__(self) -> None:
        d, kind = self.frames.d, check_choice("kind", self.kind, ["auto", *_DIMENSIONS])
        if kind == "auto":
            three = "net" if self.contours else self.origin.picture
            self.kind = kind = {2: "circle", 3: three}.get(d, "pairs")
        if d != (_DIMENSIONS[kind] or max(d, 3)):
            raise ValueError(f"kind={kind!r} cannot show d = {d}. Use kind='auto'.")
        if check_flag("contours", self.contours) and kind != "net":
            raise ValueError(
                "contours are drawn on a net, and need d = 3 and kind='net'."
            )
        if any(np.shape(getattr(x, "center", 0)) != (d,) for x in self.mean_regions):
            raise ValueError(
                f"mean_region must be a single Region with d = {d}, or a list of them, "
                "such as bootstrap(...).mean_direction_region()."
            )

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table = None,
        *,
        kind: str = "auto",
        levels: float | Sequence[float] = (0.5, 0.95),
        mean_region: Region | Sequence[Region] | None = None,
        contours: bool = False,
        by: Any = None,
        feature: int | str | None = None,
        ax: Any = None,
    ) -> "RegionDisplay":
        """Plot data with a fitted model's regions.

        Parameters
        ----------
        estimator : a fitted model
            Any of this package's models, or a GoodnessOfFit of one.
        X : array-like of shape (n, d) or (n, p)
            The rows that the model describes, or a regression's covariates.
        y : array-like with n rows, default=None
            A regression's response, or a classifier's true labels. None colours by the
            predicted ones.
        kind : str, default="auto"
            The kind of picture, as listed for the class.
        levels : float or sequence of float, default=(0.5, 0.95)
            The probabilities that the regions hold.
        mean_region : Region or list of Region, default=None
            Confidence regions of means to add, from
            `bootstrap(...).mean_direction_region()`.
        contours : bool, default=False
            On a net, shade the contours of the whole fitted density that hold `levels`,
            in place of the regions.
        by : str or array-like of shape (n,), default=None
            For a table model of angles: a column of X, or a label for each row. None is
            the model's first factor, if it has one.
        feature : int or str, default=None
            For a regression, a column of X. The regions are drawn at its 10th, 50th and
            90th percentiles, or at each of its levels, with the other columns held at
            X's most central row. Rows take the colour of the nearest value. None is the
            first column, but an `AngleRegressor` with a factor is then split as `by`
            says. On a net, a number also gets the path of the mean, with its 95%
            confidence ellipses if these are the rows of an unpenalised fit.
        ax : matplotlib Axes, default=None
            For "pairs" it may be several, which get a pair each.

        Returns
        -------
        RegionDisplay
        """
        study = read_study(estimator, X, y, "RegionDisplay", WITH_REGIONS)
        if not study.has_covariates:
            check_row_order(X=X, y=y)
        Y = study.response.drawable(study.typical_directions)
        means: list[Mean] = []
        has_angles = isinstance(study.response, Angles)
        if feature is not None and (by is not None or not study.has_covariates):
            raise ValueError(
                "feature needs a regression, and takes the place of by. Leave one out."
            )
        path, is_net = None, kind in ("auto", "net") and study.response.picture == "net"
        if has_angles and study.has_covariates and feature is None and by is None:
            variables = study.design.used_variables
            used = [x for x in variables if not study.is_grouped_by(x)]
            if is_net and len(Y) == 3 and used and not any(x.levels for x in used):
                feature = int(used[0].columns[0])
        if study.mixture and by is not None:
            raise ValueError(
                "by cannot split components or axes, whose model has no levels. Fit "
                "and draw each level apart."
            )
        if study.mixture and study.mixture.axial:
            Y = Y * study.mixture.nearest(Y)[1]
        if has_angles and feature is None and not study.mixture:
            density, groups, group_names, means = split_by_level(study, by)
        elif by is not None:
            raise ValueError(
                "by is for AngleEstimator and AngleRegressor. Leave it out, or for "
                "another regression give feature."
            )
        elif study.has_covariates:
            density, groups, group_names = _along_covariate(study, feature or 0)
            path = Path.of(study, feature or 0) if is_net or kind == "net" else None
        else:
            density, groups, group_names = _split_into_groups(study, y)
        frames = density.frames
        levels = sorted(map(check_level, np.ravel(levels).tolist()))
        angle = partial(density.law.angle_with_tail, frames.d, frames.concentration)
        angles = {level: angle(1 - level) for level in levels}
        regions: Any = [] if mean_region is None else mean_region
        regions = regions if isinstance(regions, list | tuple) else [regions]
        shown = Y.T, groups, frames, angles, kind, study.response.names, study.response
        display = cls(*shown, group_names, density, regions, contours, means, path)
        return display.plot(ax)

    @classmethod
    def from_region(
        cls, region: Region, Y: Table = None, *, kind: str = "auto", ax: Any = None
    ) -> "RegionDisplay":
        """Plot a region, such as one from `esag_learn.inference`.

        Parameters
        ----------
        region : Region
            The region to draw.
        Y : array-like of shape (n, d), default=None
            Rows to show with it, as `Region.contains` takes them.
        kind : str, default="auto"
            The kind of picture, as listed for the class.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        RegionDisplay
        """
        frame, angle, response = outline_of(region)
        frames = frame if angle.ndim else frame[None]
        columns = np.empty((frames.d, 0))
        if Y is not None:
            rows, check = response.on_sphere(Y, frame)
            columns = response.folded(as_directions(rows, "Y", d=frames.d, check=check))
        names = response.names or column_names(Y) or [f"x{j}" for j in range(frames.d)]
        groups = np.zeros(columns.shape[1], int)
        angles = {region.level: np.ravel(angle)}
        return cls(columns.T, groups, frames, angles, kind, names, response).plot(ax)

    def _views(self, ax: Any) -> list[View]:
        names = self.names
        if self.kind == "pairs":
            axes = principal_axes(self.frames)
            pairs = [[i, j] for j in range(min(len(axes) - 1, 12)) for i in range(j)]
            count = min(len(pairs), 3)
            places = panels(ax, count, (4.2, 3.9) if count > 1 else (6.2, 4.6))
            shown = zip(places, pairs, strict=False)
            return [Pair(place, names, axes, pair) for place, pair in shown]
        projection = {"sphere": "3d", "circle": "polar"}.get(self.kind)
        (ax,) = panels(ax, 1, (6.6, 4.8), projection=projection)
        convention = getattr(self.origin, "convention", None)
        if self.kind == "circle":
            return [Rose(ax, self._dial, self.directions.T, self.density)]
        axial = convention in AXIAL or bool(self.density and self.density.axial)
        convention = "dec_inc" if convention in AXIAL else convention
        convention = convention if convention in ELEVATION else None
        if self.kind == "sphere":
            # Between the overall centre and the first cluster, neither is seen edge on.
            eye = principal_axes(self.frames)[-1] + 1.2 * self.frames.direction[0]
            return [Sphere(ax, names, eye / np.linalg.norm(eye), convention)]
        if self.kind == "net":
            return [Net(ax, names, convention, axial)]
        return [Ternary(ax, names, as_composition(self.origin).power)]

    @property
    def _dial(self) -> Angles:
        units = self.origin
        return units if isinstance(units, Angles) else Angles.named("circular", True, 1)

    def _plot_roses(self, ax: Any) -> list[Any]:
        """Give each level a panel, with its own fitted density."""
        assert self.density
        count, level = len(self.means), max(self.angles)
        axes = panels(ax, count, (3.9, 3.9), projection="polar")[:count]
        for j, (axis, mean) in enumerate(zip(axes, self.means, strict=True)):
            rows = self.directions[self.groups == j].T
            own = replace(self.density, frames=self.frames[[j]], shares=np.ones(1))
            rose = Rose(axis, self._dial, rows, own)
            rose.points(rows, f"C{j}")
            for angles in self.angles.values():
                rose.outline(self.frames[j], angles[j], color="0.7", lw=1.2, alpha=0.6)
            rose.mean(mean.frame, mean.half_width, "k")
            for region in self.mean_regions:
                rose.outline(*outline_of(region)[:2], **_MEAN_STYLE)
            name = shorten(self.group_names[j])
            canvas.title(axis, f"{name}, n = {rows.shape[1]}\n{mean.text}", pad=20)
        entries = [(proxy(color="k"), "Mean, 95% arc")]
        entries.append((proxy(color="0.7"), f"{percent(level)} region"))
        legend(axes[-1], entries + rose.entries, outside=True)
        return axes

    def _plot(self, ax: Any) -> list[Any]:
        count = len(self.means)
        if self.kind == "circle" and count > 1 and (ax is None or np.size(ax) >= count):
            return self._plot_roses(ax)
        views = self._views(ax)
        widths = np.linspace(1.1, 2.2, len(self.angles))[::-1].tolist()
        # Contours take the place of the regions, and so does the path of some angles.
        is_replaced = self.contours or (self.path and isinstance(self.origin, Angles))
        curves = {} if is_replaced else dict(zip(self.angles, widths, strict=True))
        labels = []
        for view in views:
            self._draw(view, curves)
            if isinstance(view, Net):
                labels = self.path.draw(view) if self.path else []
                if not self.contours:
                    view.close_in()
        names, texts = self.group_names, [x.text for x in self.means]
        if names and texts:
            names = [f"{shorten(x)}:\n{texts[j]}" for j, x in enumerate(names)]
        entries = [(proxy(color=f"C{j}", **POINT), x) for j, x in enumerate(names)]
        if texts and not names:
            entries.append((proxy(color="k", lw=2.5), f"Mean\n{texts[0]}"))
        what, outline = "region", " (outline)" if self.frames.d > 3 else ""
        if outline:
            what = "in this view" if self.density else "region (outline)"
        for level, width in curves.items():
            line = proxy(color="0.7" if self.means else "0.15", lw=width)
            entries.append((line, f"{percent(level)} {what}"))
        for level in sorted({region.level for region in self.mean_regions}):
            words = f"Mean, {percent(level)} confidence{outline}"
            entries.append((proxy(**_MEAN_STYLE), words))
        legend(views[-1].ax, entries + views[-1].entries, outside=True)
        if labels:
            canvas.lay_out(views[0].ax)
            canvas.place_labels(views[0].ax, labels)
        return [view.ax for view in views]

    def _draw(self, view: View, curves: dict[float, float]) -> None:
        frames, density = self.frames, self.density
        if self.contours and density and isinstance(view, Net):
            view.contours(density, list(self.angles))
        for j in range(frames.count):
            view.points(self.directions[self.groups == j].T, f"C{j}")
        for j, (level, width) in itertools.product(range(frames.count), curves.items()):
            style = {"color": f"C{j}" if self.group_names else "0.15", "lw": width}
            style["alpha"] = 0.35 if self.means else None
            if density and frames.d > 3 and isinstance(view, Pair):
                view.ellipse(frames[j], density.law, level, **style)
            else:
                view.outline(frames[j], self.angles[level][j], **style)
        for j, mean in enumerate(self.means if frames.d <= 3 else ()):
            view.mean(mean.frame, mean.half_width, f"C{j}" if self.group_names else "k")
        for region in self.mean_regions:
            view.outline(*outline_of(region)[:2], **_MEAN_STYLE)


def _along_covariate(
    study: Study, feature: int | str
) -> tuple[Components, Array, list[str]]:
    """Return the distributions at a few values, each row's nearest, and their names."""
    design = study.design
    variable, covariate = canvas.covariate_of(design, feature)
    x = covariate.positions
    values = np.unique(x[np.isfinite(x)])
    if covariate.categories is None and len(values) > len(_PERCENTILES):
        values = np.unique(np.nanpercentile(x, _PERCENTILES, method="nearest"))
    held = canvas.central_row(design).take(np.zeros(len(values), int))
    W = design.checked(design.with_values(variable, values, held))
    groups = np.abs(x - values[:, None]).argmin(axis=0)
    density = levels_density(study, W, groups)
    return density, groups, [f"{covariate.name} = {covariate.text(v)}" for v in values]


def _split_into_groups(study: Study, y: Table) -> tuple[Components, Array, list[str]]:
    """Return the living components or classes, each row's number, and their names."""
    fitted, Y, units = study.mixture, study.Y, study.response
    if fitted is None:
        density = Components(frames=study.frames(), shares=np.ones(1), df=study.law.df)
        return density, np.zeros(Y.shape[1], int), []
    alive, density = np.flatnonzero(fitted.shares), fitted.alive()
    groups = density.log_joint(Y).argmax(axis=0)
    if isinstance(units, Angles) and study.has_components:
        modes = zip(units.of(density.frames.direction), density.shares, strict=True)
        names = [f"{', '.join(map(units.text, x))} ({w:.0%})" for x, w in modes]
        return density, groups, names
    if not study.has_components:
        return density, groups, []
    if study.classes is None:
        return density, groups, [f"Component {j}" for j in alive]
    if y is not None:
        check_same_length(len(groups), len(y))
        matches = as_array(y, "y").reshape(-1, 1) == study.classes[alive]
        if not matches.any(axis=1).all():
            raise ValueError(
                "y has labels that the model has not seen, or gave no weight. Drop "
                "those rows."
            )
        groups = matches.argmax(axis=1)
    return density, groups, [str(label) for label in study.classes[alive]]


# The rows on their two principal axes.

_MOST_ARROWS = 8

_ARROW = {"arrowstyle": "->", "color": "0.25", "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
# More groups than there are colours are named at their centres.
_MOST_IN_LEGEND = 10
# The region of fewer rows is so vast that it would shrink the rest to a dot.
_FEWEST_FOR_REGION = 6


@public("esag_learn.plotting")
@dataclass(repr=False, eq=False)
class OrdinationDisplay(Display):
    """A biplot of the rows, with each group's region and the main parts as arrows.

    The axes are the principal components of the rows on the model's sphere. So a small
    power gives the usual biplot of log-ratios, and 0.5 that of Hellinger distances.
    Censored cells are at their expected values under a fit without covariates, and
    counts are rarefied to a common depth, so that neither can part the groups. One
    angle has no second axis, so a table model of it is drawn as a rose.

    Attributes
    ----------
    scores : ndarray of shape (n, 2)
        Each row's coordinates on the two axes.
    loadings : ndarray of shape (d, 2)
        Each column's weights on the two axes.
    explained : ndarray of shape (2,)
        Each axis's share of the variance.
    groups : ndarray of shape (n,)
        Each row's group, numbered from 0.
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import CompositionEstimator
    >>> from esag_learn.plotting import OrdinationDisplay
    >>> X, species = load_iris(return_X_y=True)
    >>> model = CompositionEstimator().fit(X)
    >>> OrdinationDisplay.from_estimator(model, X, by=species).scores.shape
    (150, 2)
    """

    scores: Array
    loadings: Array
    explained: Array
    groups: Array
    levels: list[str]
    names: list[str]
    level: float
    subjects: Array
    _rose: Callable[..., RegionDisplay] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table = None,
        *,
        by: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> "OrdinationDisplay":
        """Plot the rows as a fitted model sees them.

        Parameters
        ----------
        estimator : a fitted model
            ESAGMixture, ESAGEstimator, ESAGRegressor, CompositionEstimator,
            CompositionRegressor, AngleEstimator, AngleRegressor or
            ESAGCalibratedRegressor.
        X : array-like of shape (n, d) or (n, p)
            The rows that the model describes, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression's response.
        by : str, int or array-like of shape (n,), default=None
            A column of a regression's X, or a label for each row. None is the model's
            first factor, if it has one.
        level : float, default=0.95
            The share of a group's rows that its ellipse should hold. It takes six rows,
            or six of the model's `groups`.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        OrdinationDisplay
        """
        study = read_study(estimator, X, y, "OrdinationDisplay", DENSITIES)
        check_row_order(X=X, by=None if np.isscalar(by) else by)
        levels, groups = study_levels(study, by)
        rows = study.typical_directions.T
        rows = rows - rows.mean(axis=0)
        _, lengths, vectors = np.linalg.svd(rows, full_matrices=False)
        loadings = vectors[:2].T
        loadings = loadings * np.sign(loadings[np.abs(loadings).argmax(axis=0), [0, 1]])
        axes = rows @ loadings, loadings, lengths[:2] ** 2 / (lengths @ lengths)
        names, level = study.response.names, check_level(level)
        display = cls(*axes, groups, levels, names, level, study.groups)
        if isinstance(study.response, Angles) and len(study.Y) == 2:
            rose = RegionDisplay.from_estimator
            display._rose = partial(rose, estimator, X, y, by=by, levels=level)
        return display.plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        if self._rose:
            return list(np.ravel(self._rose(ax=ax).ax_))
        is_crowded = len(self.levels) > _MOST_IN_LEGEND
        (ax,) = panels(ax, size=(11, 8.5) if is_crowded else (8, 5.6))
        canvas.claim(ax, "principal axes", self.loadings.round(6).tolist())
        entries, labels, rings = [], [], []
        size = float(np.clip(80 / np.sqrt(len(self.scores)), 2, 5))
        for k, name in enumerate(self.levels or [""]):
            points, color = self.scores[self.groups == k], f"C{k}"
            style = {"marker": "o", "ls": "", "mew": 0, "color": color}
            ax.plot(*points.T, ms=size, alpha=0.25 if is_crowded else 0.7, **style)
            subjects = pd.factorize(self.subjects[self.groups == k])[0]
            if subjects.max() + 1 >= _FEWEST_FOR_REGION:
                ring = _ellipse(points, subjects, self.level, of_mean=is_crowded)
                ax.plot(*ring, color=color, lw=0.6 if is_crowded else 1.2)
                rings += list(ring.T)
            if is_crowded:
                bold = {"color": color, "weight": "bold"}
                labels.append((points.mean(axis=0), shorten(name, 12), bold))
            elif name:
                entries.append((proxy(ms=5, **style), shorten(name)))
        what = "of each mean" if is_crowded else "of the rows"
        if rings:
            region = f"{percent(self.level)} region\n{what}"
            entries.append((proxy(color="0.4", lw=1.2), region))
        if entries:
            legend(ax, entries, outside=True)
        titles = (f"Axis {j + 1} ({self.explained[j]:.0%})" for j in (0, 1))
        canvas.label_axes(ax, *titles)
        labels = [*self._draw_arrows(ax), *labels]
        marks = [point for point, *_ in labels]
        self._frame_the_rows(ax, marks, rings, is_crowded)
        canvas.lay_out(ax)
        canvas.place_labels(ax, labels)
        return [ax]

    def _frame_the_rows(
        self, ax: Any, marks: list[Array], rings: list[Array], is_crowded: bool
    ) -> None:
        """Many names need room, so the farthest rows then fall outside."""
        cut = 0.025 * is_crowded
        ends = np.vstack([np.quantile(self.scores, [cut, 1 - cut], axis=0), *marks])
        low, high = ends.min(axis=0), ends.max(axis=0)
        margin = 0.12 * (high - low).max()
        wanted = np.vstack([low - margin, high + margin, *rings])
        low, high = wanted.min(axis=0) - margin / 6, wanted.max(axis=0) + margin / 6
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")

    def _draw_arrows(self, ax: Any) -> list[Any]:
        """Return the arrows' labels."""
        names = short_names(self.names, 28)
        lengths = np.linalg.norm(self.loadings * self.scores.std(axis=0), axis=1)
        shown = np.argsort(-lengths)[:_MOST_ARROWS]
        radius = np.quantile(np.linalg.norm(self.scores, axis=1), 0.95)
        longest = np.linalg.norm(self.loadings[shown], axis=1).max()
        labels = []
        for j, tip in zip(shown, self.loadings[shown] * radius / longest, strict=True):
            ax.annotate("", tip, (0, 0), arrowprops=_ARROW)
            labels.append((tip, names[j], {"color": "0.1"}))
        return labels


def _ellipse(points: Array, subjects: Array, level: float, of_mean: bool) -> Array:
    """Return Hotelling's (2, m) ring, for a new row or for the mean."""
    n, sums = subjects.max() + 1, group_sums(points - points.mean(axis=0), subjects)
    scatter = sums.T @ sums * n / (n - 1) / len(points) ** 2
    variances, axes = np.linalg.eigh(scatter if of_mean else scatter + np.cov(points.T))
    size = 2 * (n - 1) / (n - 2) * fdtri(2, n - 2, level)
    ring = np.sqrt(size * np.maximum(variances, 0))[:, None] * CIRCLE
    return points.mean(axis=0)[:, None] + axes @ ring
