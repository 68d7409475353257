"""Plots, in the manner of scikit-learn's displays. They need the `plot` extra.

Make one with a `from_...` method, which computes and draws. `plot` draws it again.
"""

from .._persistence import restorer
from ._diagnostics import NullDistributionDisplay, QQDisplay, ResidualDisplay
from ._effects import EffectsDisplay
from ._prediction import PredictionDisplay
from ._regions import OrdinationDisplay, RegionDisplay

_restore = restorer(__name__)
__all__ = [
    "EffectsDisplay",
    "NullDistributionDisplay",
    "OrdinationDisplay",
    "PredictionDisplay",
    "QQDisplay",
    "RegionDisplay",
    "ResidualDisplay",
]
