"""Directional data in any dimension, with the elliptically symmetric angular Gaussian.

The submodules are `preprocessing`, `inference`, `metrics`, `plotting` and `datasets`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._frozen.esag import ESAG
from ._frozen.region import Region
from ._support.saving import restorer

__version__ = "0.1.0"
__all__ = [
    "ESAG",
    "AngleEstimator",
    "AngleRegressor",
    "CompositionEstimator",
    "CompositionRegressor",
    "ESAGClassifier",
    "ESAGEstimator",
    "ESAGMixture",
    "ESAGRegressor",
    "GoodnessOfFit",
    "Region",
]

# These load on first use, so that bootstrap workers start without scikit-learn.
_HOMES = {
    "AngleEstimator": "._table_models.angle_estimator",
    "AngleRegressor": "._table_models.angle_regressor",
    "CompositionEstimator": "._table_models.composition_estimator",
    "CompositionRegressor": "._table_models.composition_regressor",
    "ESAGClassifier": "._sphere_models.classifier",
    "ESAGEstimator": "._sphere_models.marginal",
    "ESAGMixture": "._sphere_models.mixture",
    "ESAGRegressor": "._sphere_models.regressor",
    "GoodnessOfFit": ".inference._goodness_of_fit",
}
_restore = restorer(__name__)
_SUBMODULES = ("datasets", "inference", "metrics", "plotting", "preprocessing")

if TYPE_CHECKING:
    from ._sphere_models.classifier import ESAGClassifier
    from ._sphere_models.marginal import ESAGEstimator
    from ._sphere_models.mixture import ESAGMixture
    from ._sphere_models.regressor import ESAGRegressor
    from ._table_models.angle_estimator import AngleEstimator
    from ._table_models.angle_regressor import AngleRegressor
    from ._table_models.composition_estimator import CompositionEstimator
    from ._table_models.composition_regressor import CompositionRegressor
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
