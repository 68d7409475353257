"""The choice of the shrinkage towards isotropy, by held-out likelihood."""

from collections.abc import Callable

import numpy as np

# From all but isotropic to all but unpenalised, three values to a power of ten.
ALPHA_GRID = [float(f"{m}e{e}") for e in range(2, -5, -1) for m in (5, 2, 1)]
# Enough to bound any shape, for fits that only prepare the search.
PILOT_ALPHA = 1.0
# Held-out scores are far noisier than fits to this tolerance.
FOLD_TOL = 1e-3
# Up to this d, fits are cheap enough to start from cold and go down the whole grid.
CHEAP_D = 10
# A search from the strongest stops this many values after the best one.
_PATIENCE = 2


def choose_alpha(
    held_out: Callable[[float], float],
    guess: float | None = None,
    advance: Callable[[int], object] = lambda count: None,
) -> float:
    """Weaken the shrinkage until the held-out log-likelihood has passed its peak.

    A guess is near the peak, which may lie on either side of it.
    """
    scores: dict[int, float] = {}
    first = best = 0 if guess is None else ALPHA_GRID.index(guess)
    patience = _PATIENCE if guess is None else 1
    for places in range(first, len(ALPHA_GRID)), range(first - 1, -1, -1):
        for at in places if best == first else ():
            scores[at] = held_out(ALPHA_GRID[at])
            advance(1)
            best = max(sorted(scores), key=scores.__getitem__)
            if (scores[at] == -np.inf and at >= first) or (
                abs(at - best) >= patience and scores[best] > -np.inf
            ):
                break
    return ALPHA_GRID[best]
