"""The model by which hidden cells are filled in, for those who go on to log-ratios."""

import math

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._support.typing import Array
from ..censored.em import settled
from ..censored.rows import Amounts
from ..regression.model import Specification
from .search import Candidate, Settings, TableSearch, best_shape_alpha

# Near the logarithm. Larger powers put too many hidden cells near 0.
POWER = 0.02
_MOST_ROUNDS = 40


def typical_sizes(amounts: Amounts) -> Array:
    """Return each part's geometric mean. In these units, isotropy suits log-ratios."""
    guesses = amounts.on_sphere(1.0).Y[0]
    return np.exp(np.log(guesses).mean(axis=1))


def in_units(amounts: Amounts, sizes: Array) -> Amounts:
    return Amounts(amounts.values / sizes, amounts.limits / sizes, False)


def fit_for_imputation(
    amounts: Amounts, df: float, rng: np.random.Generator
) -> EigenFrame:
    """Return the (1,) distribution of rows that are in their typical sizes."""
    (n, d), none = amounts.values.shape, np.arange(0)
    model = Specification(
        "log" if d > 2 else "isotropic", none, none, True, 0.0, 0.0, 0.0, 1, 0.0, 1
    )
    search = TableSearch(
        model, np.empty((n, 0)), np.ones(n), np.zeros((1, n)), amounts, n, 0
    )
    settings = Settings(POWER, df, min(d / n, 1.0) * (d > 2))
    state = search.start(settings, None)
    if d > 2:
        pilot = Candidate(settings, state, math.nan)
        state = search.start(
            settings._replace(shape_alpha=best_shape_alpha(state)), pilot
        )
    if (hidden := amounts.hidden.mean(axis=0).max()) > 0:
        # EM's rate is about the share of a part that is hidden.
        state = settled(
            state, [rng], int(min(4 + 8 * hidden / (1.001 - hidden), _MOST_ROUNDS))
        )
    latent = state.latent
    return latent.link.frames(latent.mu[0, :, :1], latent.shape[0, :, :1])
