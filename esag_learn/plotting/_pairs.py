"""Pairs of principal tangent coordinates, for any dimension."""

from typing import Any

import numpy as np

from .._distribution.frame import Frame, unit_columns
from .._distribution.gamma_map import frame_from_gamma
from .._distribution.laws.base import RadialLaw
from .._support.typing import Array
from ._canvas import label_axes, shorten
from ._draws import smooth_draws
from ._views import N_POINTS, POINT, TURN, View

_DRAWS = 20_000


def principal_axes(frames: Frame) -> Array:
    """Return the rows of a tangent basis, widest first, then the point of contact."""
    centres, d = frames.direction, frames.d
    spreads = frames.in_full().covariance / (1 + frames.concentration**2)[:, None, None]
    centre = centres.mean(axis=0)
    if np.linalg.norm(centre) < 0.3:
        # Opposite clusters are both best seen from the side.
        _, sides = np.linalg.eigh(centres.T @ centres + 1e-3 * spreads.sum(axis=0))
        centre = sides[:, 0]
    basis = frame_from_gamma(centre).axes
    offsets = tangent_coordinates(basis, centres.T)
    scatter = offsets @ offsets.T + basis[:-1] @ spreads.sum(axis=0) @ basis[:-1].T
    axes = np.linalg.eigh(scatter)[1].T[::-1] @ basis[:-1]
    axes *= np.sign(axes[np.arange(d - 1), np.abs(axes).argmax(axis=1)])[:, None]
    return np.vstack([axes, basis[-1]])


def tangent_coordinates(axes: Array, Y: Array) -> Array:
    """Return coordinates whose length is the angle from the point of contact."""
    tangent, cosine = axes[:-1] @ Y, axes[-1] @ Y
    sine = np.maximum(np.linalg.norm(tangent, axis=0), 1e-100)
    return tangent * (np.arctan2(sine, cosine) / sine)


class Pair(View):
    def __init__(self, ax: Any, names: list[str], axes: Array, pair: list[int]) -> None:
        super().__init__(ax)
        self._axes, self._pair = axes, pair
        labels = []
        for j in pair:
            largest = np.argsort(-np.abs(axes[j]))[:2]
            terms = [
                f"{axes[j, i]:+.2f} ".replace("-", "−") + shorten(names[i], 24)
                for i in largest
            ]
            # Long names would run past the panel on one line.
            gap = "\n" if sum(map(len, terms)) > 30 else " "
            labels.append(f"Tangent axis {j + 1} (degrees)\n{gap.join(terms)} …")
        label_axes(ax, *labels)
        ax.set_aspect("equal", adjustable="datalim")

    def _project(self, Y: Array) -> Array:
        return np.degrees(tangent_coordinates(self._axes, Y)[self._pair])

    def points(self, Y: Array, color: str) -> None:
        self.ax.plot(*self._project(Y), color=color, **POINT)

    def _jacobian(self, frame: Frame) -> Array:
        """Return, but for a factor, how whitened tangent moves show in this panel."""
        u, root = frame.direction[:, None], frame.in_full().root()[:, :-1]
        nearby = unit_columns(u + 1e-6 * root / np.abs(root).max())
        return self._project(nearby) - self._project(u)

    def ellipse(self, frame: Frame, law: RadialLaw, level: float, **style: Any) -> None:
        """Draw the ellipse that holds `level` of the distribution, as seen here."""
        centre = self._project(frame.direction[:, None])
        axes, lengths, _ = np.linalg.svd(self._jacobian(frame), full_matrices=False)
        offsets = self._project(smooth_draws(frame, law, _DRAWS)) - centre
        size = np.quantile(np.linalg.norm((axes / lengths).T @ offsets, axis=0), level)
        ring = (axes * lengths) @ np.array([np.cos(TURN), np.sin(TURN)])
        self.ax.plot(*(centre + size * ring), **style)

    def outline(self, frame: Frame, angle: Array, **style: Any) -> None:
        """Draw the ring of the boundary that forms the region's silhouette."""
        plane = np.linalg.svd(self._jacobian(frame))[2][:2]
        ring = np.sin(angle) * plane.T @ np.array([np.cos(TURN), np.sin(TURN)])
        whitened = np.vstack([ring, np.full(N_POINTS, np.cos(angle))])
        curve = self._project(frame.unwhiten(whitened))
        # The map tears at the point opposite to the point of contact.
        curve[:, 1:][:, np.linalg.norm(np.diff(curve), axis=0) > 90] = np.nan
        self.ax.plot(*curve, **style)
