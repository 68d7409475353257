"""The model by which hidden cells are filled in, for those who go on to log-ratios."""

import numpy as np

from ..._support.typing import Array
from ..censored.rows import Amounts
from ..low_rank.fitted import FittedLowRank
from ..low_rank.specification import LowRank, generous_rank
from ..regression.model import Specification

# Near the logarithm. Larger powers put too many hidden cells near 0.
POWER = 0.02
# In their typical sizes the parts have like spreads, so these are pooled more strongly.
_POOL = 30.0


def typical_sizes(amounts: Amounts) -> Array:
    """Return each part's geometric mean. In these units, isotropy suits log-ratios."""
    guesses = amounts.on_sphere(1.0).Y[0]
    return np.exp(np.log(guesses).mean(axis=1))


def in_units(amounts: Amounts, sizes: Array) -> Amounts:
    return Amounts(amounts.values / sizes, amounts.limits / sizes, False, amounts.above)


def fit_for_imputation(amounts: Amounts, df: float) -> FittedLowRank:
    """Fit rows that are in their typical sizes."""
    (n, d), none = amounts.values.shape, np.arange(0)
    model = Specification("log", none, none, True, 0.0, 0.0, 0.0, 1, 0.0, 1)
    specification = LowRank(
        model, none, np.empty((0, 0), bool), generous_rank(n, d), _POOL
    )
    return FittedLowRank.of(
        specification, np.empty((n, 0)), amounts, np.ones(n), POWER, df
    )
