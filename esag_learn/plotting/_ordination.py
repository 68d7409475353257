"""The rows on their two principal axes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtri

from .._persistence import public
from .._responses.angles import Angles
from .._study.kinds import DENSITIES
from .._study.reading import read_study
from .._utils.arrays import Array, Table, group_sums
from .._utils.reports import short_names, shorten
from .._validation.arguments import check_level
from .._validation.labels import check_row_order
from ._angle_samples import study_levels
from ._canvas import (
    Display,
    claim,
    label_axes,
    lay_out,
    legend,
    panels,
    percent,
    place_labels,
    proxy,
)
from ._regions import RegionDisplay
from ._views import CIRCLE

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
            CompositionRegressor, AngleEstimator or AngleRegressor.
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
        claim(ax, "principal axes", self.loadings.round(6).tolist())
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
        label_axes(ax, *(f"Axis {j + 1} ({self.explained[j]:.0%})" for j in (0, 1)))
        labels = [*self._draw_arrows(ax), *labels]
        marks = [point for point, *_ in labels]
        self._frame_the_rows(ax, marks, rings, is_crowded)
        lay_out(ax)
        place_labels(ax, labels)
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
