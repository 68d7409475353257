"""Directional data in any dimension, with the elliptically symmetric angular Gaussian.

The submodules are `preprocessing`, `inference`, `metrics`, `plotting` and `datasets`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._distribution.esag import ESAG
from ._distribution.region import Region
from ._support.saving import restorer

__version__ = "0.1.0"
__all__ = [
    "ESAG",
    "ESAGClassifier",
    "ESAGEstimator",
    "ESAGMixture",
    "ESAGRegressor",
    "GoodnessOfFit",
    "Region",
]

# These load on first use, so that bootstrap workers start without scikit-learn.
_HOMES = {
    "ESAGClassifier": "._estimators.classifier",
    "ESAGEstimator": "._estimators.marginal",
    "ESAGMixture": "._estimators.mixture",
    "ESAGRegressor": "._estimators.regressor",
    "GoodnessOfFit": ".inference._goodness_of_fit",
}
_restore = restorer(__name__)
_SUBMODULES = ("datasets", "inference", "metrics", "plotting", "preprocessing")

if TYPE_CHECKING:
    from ._estimators.classifier import ESAGClassifier
    from ._estimators.marginal import ESAGEstimator
    from ._estimators.mixture import ESAGMixture
    from ._estimators.regressor import ESAGRegressor
    from .inference._goodness_of_fit import GoodnessOfFit
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(_HOMES[name], __name__), name)
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES, *_SUBMODULES})
