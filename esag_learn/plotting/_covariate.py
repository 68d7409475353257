"""One column of X as a horizontal axis."""

from typing import Any, NamedTuple

from .._designs.design import Design
from .._designs.variables import Variable
from .._support.reports import shorten
from .._support.typing import Array
from ._canvas import LITERAL

_MANY_LEVELS = 10


class Covariate(NamedTuple):
    name: str
    positions: Array  # (n,) the values, or the numbers of their categories
    categories: list[str] | None
    is_date: bool = False

    @property
    def extra_width(self) -> float:
        """The inches that a panel needs for its many levels."""
        return 0.11 * max(len(self.categories or ()) - _MANY_LEVELS, 0)

    def mark(self, ax: Any) -> None:
        ax.set_xlabel(self.name, **LITERAL)
        if self.is_date:  # matplotlib counts days from 1970, as designs do
            ax.xaxis_date()
            ax.tick_params(axis="x", labelrotation=30)
        if self.categories is not None:
            labels = [shorten(x, 18) for x in self.categories]
            slant: dict[str, Any] = {}
            if len(labels) > _MANY_LEVELS:
                slant = {"rotation": 90, "size": "x-small"}
            elif sum(map(len, labels)) > 24:
                slant = {"rotation": 30, "ha": "right"}
            ax.set_xticks(range(len(labels)), labels, **slant, **LITERAL)
            ax.set_xlim(-0.5, len(labels) - 0.5)


def covariate_of(design: Design, feature: int | str) -> tuple[Variable, Covariate]:
    j = int(design.select([feature], "feature")[0])
    variable = design.variable(j)
    is_date = variable.is_time and design.columns[j].values.dtype.kind == "M"
    return variable, Covariate(variable.name, variable.values, variable.levels, is_date)
