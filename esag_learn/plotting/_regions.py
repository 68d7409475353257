"""Directions with their regions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._distribution.frame import Frame
from .._distribution.laws.gaussian_tail import angle_with_tail
from .._distribution.region import Region
from .._estimators.classifier import ESAGClassifier
from .._estimators.marginal import ESAGEstimator
from .._estimators.mixture import ESAGMixture
from .._estimators.wrappers import Unwrapped
from .._input.arguments import check_choice, check_level
from .._input.tables import as_directions, check_same_length, column_names
from .._support.saving import public
from .._support.typing import Array, Table
from ..preprocessing import AnglesToSphere, CompositionToSphere
from ._canvas import Display, legend, panels, percent, proxy
from ._pairs import Pair, principal_axes
from ._views import POINT, Circle, Net, Sphere, Ternary, View

_DIMENSIONS = {"circle": 2, "net": 3, "sphere": 3, "ternary": 3, "pairs": None}


@public("esag_learn.plotting")
class RegionDisplay(Display):
    """Directions with elliptical regions. Components and classes get a colour each.

    The kinds are "circle" (d = 2); "net" (equal-area), "sphere" and "ternary" (d = 3);
    and "pairs" of principal tangent coordinates (d >= 3). Above d = 3 "pairs" shows a
    region's silhouette, which holds more points than its level. "auto" chooses by the
    dimension and by the pipeline's steps.

    Attributes
    ----------
    directions : ndarray of shape (n, d)
    groups : ndarray of shape (n,)
        Each row's component or class, numbered from 0.
    kind : str
    ax_ : matplotlib Axes, or an array of them
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGClassifier
    >>> from esag_learn.plotting import RegionDisplay
    >>> X, y = load_iris(return_X_y=True)
    >>> RegionDisplay.from_estimator(ESAGClassifier().fit(X, y), X, y).kind
    'pairs'
    """

    def __init__(
        self,
        directions: Array,
        groups: Array,
        *,
        frames: Frame,
        angles: dict[float, Array],
        kind: str,
        names: list[str],
        group_names: list[str],
        steps: Sequence[Any] = (),
    ) -> None:
        d, last = frames.d, steps[-1] if steps else None
        if check_choice("kind", kind, ["auto", *_DIMENSIONS]) == "auto":
            three = "ternary" if isinstance(last, CompositionToSphere) else "net"
            kind = {2: "circle", 3: three}.get(d, "pairs")
        if d != (_DIMENSIONS[kind] or max(d, 3)):
            raise ValueError(f"kind={kind!r} cannot show d = {d}. Use kind='auto'.")
        self.directions, self.groups, self.kind = directions, groups, kind
        self._frames, self._angles = frames, angles
        self._names, self._group_names = names, group_names
        geographic = isinstance(last, AnglesToSphere) and "_" in last.convention
        self._convention = getattr(last, "convention", None) if geographic else None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table = None,
        *,
        kind: str = "auto",
        levels: float | Sequence[float] = (0.5, 0.95),
        ax: Any = None,
    ) -> "RegionDisplay":
        """Plot data with a fitted model's regions.

        Parameters
        ----------
        estimator : fitted ESAGEstimator, ESAGMixture, ESAGClassifier or GoodnessOfFit
        X : array-like of shape (n, d)
        y : array-like of shape (n,), default=None
            A classifier's true labels. None colours by the predicted ones.
        kind : str, default="auto"
        levels : float or sequence of float, default=(0.5, 0.95)
        ax : matplotlib Axes, default=None
            For "pairs" it may be several, which get a pair each.

        Returns
        -------
        RegionDisplay
        """
        kinds = ESAGEstimator, ESAGMixture, ESAGClassifier
        inner = Unwrapped(estimator, kinds, "RegionDisplay")
        model, Y = inner.model, inner.data(X, None)[1]
        frames, groups, group_names = model._frame, np.zeros(Y.shape[1], dtype=int), []
        if isinstance(model, ESAGEstimator):
            frames = frames.take(None)
        else:
            groups = model.predict_proba(inner.features(X)).argmax(axis=1)
        if isinstance(model, ESAGMixture):
            frames = frames.take(model.weights_ > 0)
            group_names = [f"Component {j}" for j in range(len(frames.axes))]
        elif isinstance(model, ESAGClassifier):
            group_names = [str(label) for label in model.classes_]
            if y is not None:
                check_same_length(len(groups), len(y))
                matches = np.ravel(y)[:, None] == model.classes_
                if not matches.any(axis=1).all():
                    raise ValueError(
                        "y has labels that the model has not seen. Drop those rows."
                    )
                groups = matches.argmax(axis=1)
        angles = {
            level: angle_with_tail(frames.d, frames.concentration, 1 - level)
            for level in sorted(map(check_level, np.ravel(levels).tolist()))
        }
        return cls(
            Y.T,
            groups,
            frames=frames,
            angles=angles,
            kind=kind,
            names=inner.direction_names(X, None),
            group_names=group_names,
            steps=inner.x_steps,
        ).plot(ax)

    @classmethod
    def from_region(
        cls, region: Region, Y: Table = None, *, kind: str = "auto", ax: Any = None
    ) -> "RegionDisplay":
        """Plot a region, such as one from `esag_learn.inference`.

        Parameters
        ----------
        region : Region
        Y : array-like of shape (n, d), default=None
            Directions to show with it.
        kind : str, default="auto"
        ax : matplotlib Axes, default=None

        Returns
        -------
        RegionDisplay
        """
        frames, angles = region._frame, np.atleast_1d(region._angle)
        frames = frames if region._angle.ndim else frames.take(None)
        columns = (
            np.empty((frames.d, 0)) if Y is None else as_directions(Y, "Y", d=frames.d)
        )
        return cls(
            columns.T,
            np.zeros(columns.shape[1], dtype=int),
            frames=frames,
            angles={region.level: angles},
            kind=kind,
            names=column_names(Y) or [f"x{j}" for j in range(frames.d)],
            group_names=[],
        ).plot(ax)

    def _views(self, ax: Any) -> list[View]:
        names = self._names
        if self.kind == "pairs":
            axes = principal_axes(self._frames)
            pairs = [[i, j] for j in range(min(len(axes) - 1, 12)) for i in range(j)]
            count = min(len(pairs), 3)
            places = panels(ax, count, (4.2, 3.9) if count > 1 else (6.2, 4.6))
            return [
                Pair(a, names, axes, pair)
                for a, pair in zip(places, pairs, strict=False)
            ]
        options = {"projection": "3d"} if self.kind == "sphere" else {}
        (ax,) = panels(ax, 1, (6.6, 4.8), **options)
        if self.kind == "sphere":
            # Between the overall centre and the first cluster, neither is seen edge on.
            eye = principal_axes(self._frames)[-1] + 1.2 * self._frames.direction[0]
            return [Sphere(ax, names, eye / np.linalg.norm(eye), self._convention)]
        if self.kind == "net":
            return [Net(ax, names, self._convention)]
        return [Circle(ax, names) if self.kind == "circle" else Ternary(ax, names)]

    def plot(self, ax: Any = None) -> "RegionDisplay":
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, or several for "pairs", default=None

        Returns
        -------
        self
        """
        views = self._views(ax)
        widths = np.linspace(1.1, 2.2, len(self._angles))[::-1].tolist()
        for view in views:
            for j in range(len(self._frames.axes)):
                view.points(self.directions[self.groups == j].T, f"C{j}")
            for j in range(len(self._frames.axes)):
                color = f"C{j}" if self._group_names else "0.15"
                for angles, width in zip(self._angles.values(), widths, strict=True):
                    view.outline(self._frames.take(j), angles[j], color=color, lw=width)
        entries = [
            (proxy(color=f"C{j}", **POINT), name)
            for j, name in enumerate(self._group_names)
        ]
        entries += [
            (proxy(color="0.15", lw=width), f"{percent(level)} region")
            for level, width in zip(self._angles, widths, strict=True)
        ]
        legend(views[-1].ax, entries + views[-1].entries, outside=True)
        self._drawn_on([view.ax for view in views])
        return self
