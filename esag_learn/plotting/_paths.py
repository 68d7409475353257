"""The path of a regression's mean along a number, on a net."""

from typing import Any, NamedTuple

import numpy as np

from .._study.study import Study
from .._utils.arrays import Array
from ..inference._mean_errors import mean_ellipses
from ._axes import central_row, covariate_of, held_words
from ._canvas import percent, proxy
from ._views import Net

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
        variable, covariate = covariate_of(design, feature)
        if len(study.Y) != 3 or variable.levels:
            return None
        low, high = np.nanmin(variable.values), np.nanmax(variable.values)
        ticks = np.array(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks, held = ticks[(low <= ticks) & (ticks <= high)], central_row(design)
        grid = np.append(np.linspace(low, high, _POINTS), ticks)
        W = design.with_values(variable, grid, held.take(np.zeros(len(grid), int)))
        along, marked = np.split(design.checked(W), [_POINTS])
        # The sandwich holds at a maximum of the likelihood.
        is_biased = (
            study.response.censors or study.is_shrunk or study.specification.alpha
        )
        has_errors = not is_biased and study.is_of_fitted_rows()
        return cls(
            study.directions(along),
            study.directions(marked),
            [*map(covariate.text, ticks)],
            mean_ellipses(study, marked, _LEVEL) if has_errors else [],
            covariate.name,
            held_words(design, held, [variable]),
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
