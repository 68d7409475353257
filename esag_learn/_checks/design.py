"""Checks of a table model's covariates, before it is fitted."""

import numpy as np

from .._solvers.regression.design import ModelMatrix
from .._support.messages import listing, warn
from .._support.typing import Array

# Two to show a spread, besides those that the coefficients use up.
_SPARE_ROWS = 2


def check_rows_suffice(
    n: int, n_directions: int, n_distinct: int, rank: int, alpha: float
) -> None:
    if n_directions < 3:
        raise ValueError(
            f"The table has {n} sample(s), of which {n_directions} differ, so there is "
            "no spread to estimate. It takes three distinct rows."
        )
    if n_distinct < rank + _SPARE_ROWS and not alpha:
        raise ValueError(
            f"The formula has {rank} coefficients for each part, which {n} sample(s) "
            "cannot hold. Drop terms, merge levels, or set alpha > 0."
        )


def aliased(design: ModelMatrix, count: int) -> Array:
    """Mask the first covariates whose slopes the rows do not determine."""
    kept = np.einsum("jr,rj->j", design.from_raw[0], design.to_raw[0])
    return kept[1 : 1 + count] < 1 - 1e-6


def warn_if_aliased(design: ModelMatrix, names: list[str]) -> None:
    if lost := [names[j] for j in np.flatnonzero(aliased(design, len(names)))]:
        warn(
            f"The {listing('covariate', lost, most=8)} cannot be told apart from each "
            "other, or from a constant, as when no row has some pair of levels. Their "
            "separate effects are not known, nor predictions for rows unlike these. "
            "Drop or merge the terms that repeat others."
        )
