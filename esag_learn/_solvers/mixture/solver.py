"""A mixture's search over starts, and over the degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._distribution.frame import Frame
from ..._distribution.laws.base import RadialLaw
from ..._support.stacked import Stacked
from ..._support.typing import Array
from ..df_search import choose_df
from .em import MixtureFit

# Further starts, for when a component has collapsed from each of the usual ones.
_SPARE_STARTS = 3
# Larger than any gap in log-likelihood per row, so it ranks fewer components last.
_RETIREMENT_HANDICAP = 1e6


def _merit(fit: MixtureFit) -> tuple[int, float]:
    return len(fit.shares), fit.objectives[-1]


def best_start(
    run: Callable[[Frame, Array], MixtureFit],
    draw_start: Callable[[], tuple[Frame, Array]],
    K: int,
    n_init: int,
) -> MixtureFit:
    """Return the best fit among those that kept the most components."""
    fits = []
    for attempt in range(1, n_init + _SPARE_STARTS + 1):
        fits.append(run(*draw_start()))
        if attempt >= n_init and any(len(fit.shares) == K for fit in fits):
            break
    return max(fits, key=_merit)


@dataclass(slots=True)
class _Candidate(Stacked):
    """A mixture, as the one data set of a search over df."""

    fit: Array  # (1,) holding a MixtureFit
    objective: Array
    degenerate: Array


def mixture_with_best_df(
    fit_afresh: Callable[[RadialLaw], MixtureFit],
    go_on: Callable[[Frame, Array, RadialLaw], MixtureFit],
    least: float,
) -> tuple[MixtureFit, float]:
    """Choose one df for all components."""

    def fit(law: RadialLaw, _: Array, near: _Candidate | None) -> _Candidate:
        boxed = np.empty(1, dtype=object)
        if near is None:
            boxed[0] = fit_afresh(law)
        else:
            boxed[0] = go_on(near.fit[0].frame, near.fit[0].shares, law)
        alive, objective = _merit(boxed[0])
        merit = np.array([objective + _RETIREMENT_HANDICAP * alive])
        return _Candidate(boxed, merit, np.zeros(1, dtype=bool))

    best, df = choose_df(fit, 1, least)
    return best.fit[0], float(df[0])
