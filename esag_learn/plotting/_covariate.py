"""One column of X as a horizontal axis."""

from typing import Any, NamedTuple

import numpy as np

from .._input.columns import column_of
from .._input.labels import column_names
from .._input.selection import select_columns
from .._input.tables import table_width
from .._study.wrappers import Unwrapped
from .._support.typing import Array, Table
from ..inference._tracing import categories_for
from ._canvas import LITERAL


class Covariate(NamedTuple):
    column: int
    name: str
    positions: Array  # (n,) the values, or the numbers of their categories
    categories: Array | None

    def mark(self, ax: Any) -> None:
        ax.set_xlabel(self.name, **LITERAL)
        if self.categories is not None:
            labels = [str(category) for category in self.categories]
            slant = (
                {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 24 else {}
            )
            ax.set_xticks(range(len(labels)), labels, **slant, **LITERAL)
            ax.set_xlim(-0.5, len(labels) - 0.5)


def covariate_of(inner: Unwrapped, X: Table, feature: int | str) -> Covariate:
    names = column_names(X)
    chosen = select_columns([feature], names, table_width(X, "X"), "feature")
    j = int(chosen[0])
    values, name = column_of(X, j), names[j] if names else f"x{j}"
    categories = categories_for(inner, X, j)
    if categories is None:
        return Covariate(j, name, values.astype(float), None)
    numbered = {category: i for i, category in enumerate(categories.tolist())}
    return Covariate(
        j, name, np.array([numbered[x] for x in values.tolist()], float), categories
    )
