"""The choice of the power for compositions, by likelihood on the simplex."""

from collections.abc import Callable

import numpy as np

from .._distribution.laws.choice import radial_law
from .._distribution.power_map import power_log_jacobian, shares_to_sphere
from .._support.typing import Array
from .df_search import SEARCH_TOL
from .distinct import distinct_up_to
from .folds import can_fold
from .marginal.shapes import Shape
from .marginal.solver import fit_frames
from .marginal.stack import Sample
from .marginal.tuning import HeldOut

POWER_GRID = (
    0.02,
    0.035,
    0.05,
    0.075,
    0.1,
    0.15,
    0.2,
    0.25,
    0.3,
    0.4,
    0.5,
    0.6,
    0.8,
    1.0,
)
# Choosing the power under these moderate tails, and df later, matches a joint search.
_PILOT_DF = 8.0
# With fewer distinct rows than this for each part, the shape is shrunk.
_ROWS_PER_PART = 2
# The shrinkages that are tried, at each power, when the rows are few.
_WIDE_ALPHAS = 10.0, 1.0, 0.3, 0.1, 0.03


def best_power(shares: Array) -> float:
    """Return the power under which a projected t gives (n, d) shares most density."""
    d, rough = shares.shape[1], shares_to_sphere(shares, 0.5).T
    if not can_fold(rough, None):
        raise ValueError(
            f"power='auto' needs three distinct rows, and X has {len(shares)} "
            "sample(s) that do not give them. Add rows, or give the power."
        )
    law, shape = radial_law(_PILOT_DF), Shape.parse("full", d)

    def fitted(sample: Sample) -> float:
        fit = fit_frames(sample.stack(), shape, law, tol=SEARCH_TOL)
        return -np.inf if fit.degenerate[0] else float(fit.objective[0])

    def held_out(sample: Sample) -> float:
        # A shrunken fit flatters its own rows, by more at some powers than at others.
        return max(map(HeldOut(sample, shape, law), _WIDE_ALPHAS)) / len(shares)

    def profile(score: Callable[[Sample], float]) -> list[float]:
        return [
            score(Sample(np.ascontiguousarray(shares_to_sphere(shares, power).T)))
            + power_log_jacobian(shares, power).mean()
            for power in POWER_GRID
        ]

    enough = _ROWS_PER_PART * d
    scores = profile(fitted) if distinct_up_to(enough, rough) == enough else [-np.inf]
    if min(scores) == -np.inf:
        scores = profile(held_out)
    return POWER_GRID[int(np.argmax(scores))]
