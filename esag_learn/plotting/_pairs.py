"""Pairs of principal tangent coordinates, for any dimension."""

from typing import Any

import numpy as np

from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw
from .._utils.linalg import unit_columns
from .._utils.reports import shorten
from .._utils.typing import Array
from ._canvas import label_axes, recall, remember
from ._views import N_POINTS, POINT, TURN, View, affordable, smooth_draws

_DRAWS = 20_000


# Of many coordinates, only so many axes are sought, by so many steps of iteration.
_MOST_AXES, _STEPS = 64, 8


def principal_axes(frames: Frame) -> Array:
    """Return the rows of tangent axes, widest first, then the point of contact."""
    centres, d = frames.direction, frames.d
    centre = centres.mean(axis=0)

    def spread(X: Array) -> Array:
        each = (
            frames[j].times(X, 1) / (1 + rho**2)
            for j, rho in enumerate(frames.concentration)
        )
        return sum(each, np.zeros(X.shape))

    if np.linalg.norm(centre) < 0.3 and d <= _MOST_AXES:
        # Opposite clusters are both best seen from the side.
        centre = np.linalg.eigh(centres.T @ centres + 1e-3 * spread(np.eye(d)))[1][:, 0]
    centre = unit_columns(centre[:, None] + 1e-100)[:, 0]
    offsets = _offsets(centre, centres.T)

    def scatter(X: Array) -> Array:
        moved = offsets @ (offsets.T @ X) + spread(X)
        return moved - np.outer(centre, centre @ moved)

    basis = np.random.default_rng(0).standard_normal((d, min(d - 1, _MOST_AXES)))
    for _ in range(_STEPS):
        basis = np.linalg.qr(np.c_[centre, basis])[0][:, 1:]
        held, basis = basis, scatter(basis)
    axes = np.linalg.eigh(held.T @ basis)[1].T[::-1] @ held.T
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    return np.vstack([axes, centre])


def _offsets(centre: Array, Y: Array) -> Array:
    """Return tangent vectors whose length is the angle from the point of contact."""
    cosine = centre @ Y
    tangent = Y - np.outer(centre, cosine)
    sine = np.maximum(np.linalg.norm(tangent, axis=0), 1e-100)
    return tangent * (np.arctan2(sine, cosine) / sine)


class Pair(View):
    def __init__(self, ax: Any, names: list[str], axes: Array, pair: list[int]) -> None:
        super().__init__(ax)
        old = recall(ax, "tangent axes")  # a second drawing keeps the first one's view
        axes, pair = old if old and old[0].shape[1] == axes.shape[1] else (axes, pair)
        remember(ax, "tangent axes", (axes, pair))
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
        return np.degrees(self._axes[self._pair] @ _offsets(self._axes[-1], Y))

    def points(self, Y: Array, color: str) -> None:
        self.ax.plot(*self._project(Y), color=color, **POINT)

    def _jacobian(self, frame: Frame) -> tuple[Array, Array]:
        """Return, but for a factor, how whitened tangent moves show in this panel.

        Only those in a small space show at all. Also return its (d - 1, m) basis.
        """
        u = frame.direction[:, None]
        seen = np.c_[self._axes[[*self._pair, -1]].T, u]
        basis = np.linalg.qr(frame.to_whitened(frame.times(seen, 1))[:-1])[0]
        moves = frame.from_whitened(np.vstack([basis, np.zeros(basis.shape[1])]))
        nearby = unit_columns(u + 1e-6 * moves / np.abs(moves).max())
        return self._project(nearby) - self._project(u), basis

    def ellipse(self, frame: Frame, law: RadialLaw, level: float, **style: Any) -> None:
        """Draw the ellipse that holds `level` of the distribution, as seen here."""
        centre = self._project(frame.direction[:, None])
        axes, lengths, _ = np.linalg.svd(self._jacobian(frame)[0], full_matrices=False)
        offsets = (
            self._project(smooth_draws(frame, law, affordable(_DRAWS, frame.d)))
            - centre
        )
        size = np.quantile(np.linalg.norm((axes / lengths).T @ offsets, axis=0), level)
        ring = (axes * lengths) @ np.array([np.cos(TURN), np.sin(TURN)])
        self.ax.plot(*(centre + size * ring), **style)

    def outline(self, frame: Frame, angle: Array, **style: Any) -> None:
        """Draw the ring of the boundary that forms the region's silhouette."""
        jacobian, basis = self._jacobian(frame)
        plane = np.linalg.svd(jacobian)[2][:2] @ basis.T
        ring = np.sin(angle) * plane.T @ np.array([np.cos(TURN), np.sin(TURN)])
        whitened = np.vstack([ring, np.full(N_POINTS, np.cos(angle))])
        curve = self._project(frame.unwhiten(whitened))
        # The map tears at the point opposite to the point of contact.
        curve[:, 1:][:, np.linalg.norm(np.diff(curve), axis=0) > 90] = np.nan
        self.ax.plot(*curve, **style)
