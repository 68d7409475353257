"""Directional data in any dimension, with the elliptically symmetric angular Gaussian.

The submodules are `preprocessing`, `inference`, `metrics`, `plotting`, `datasets` and
`exceptions`.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING

from ._persistence import restorer

__version__ = "0.6.0"
__all__ = [
    "ESAG",
    "AngleEstimator",
    "AngleRegressor",
    "CompositionEstimator",
    "CompositionRegressor",
    "ESAGCalibratedRegressor",
    "ESAGClassifier",
    "ESAGClassifierCV",
    "ESAGEstimator",
    "ESAGEstimatorCV",
    "ESAGMixture",
    "ESAGOutlierDetector",
    "ESAGRegressor",
    "ESAGRegressorCV",
    "GoodnessOfFit",
    "Region",
    "predict_distribution",
]

# These load on first use, so that workers start without scikit-learn or pandas.
_HOMES = {
    "ESAG": "._esag",
    "Region": "._esag",
    "AngleEstimator": "._angles",
    "AngleRegressor": "._angles",
    "CompositionEstimator": "._composition",
    "CompositionRegressor": "._composition",
    "ESAGCalibratedRegressor": "._calibrated",
    "predict_distribution": "._study.study",
    "ESAGClassifier": "._classifier",
    "ESAGEstimator": "._estimator",
    "ESAGMixture": "._mixture",
    "ESAGRegressor": "._regressor",
    "ESAGClassifierCV": "._cross_validated",
    "ESAGEstimatorCV": "._cross_validated",
    "ESAGRegressorCV": "._cross_validated",
    "ESAGOutlierDetector": "._outlier_detector",
    "GoodnessOfFit": "._goodness_of_fit",
}
_restore = restorer(__name__)
_SUBMODULES = [x.name for x in iter_modules(__path__) if not x.name.startswith("_")]

if TYPE_CHECKING:
    from ._angles import AngleEstimator, AngleRegressor
    from ._calibrated import ESAGCalibratedRegressor
    from ._classifier import ESAGClassifier
    from ._composition import CompositionEstimator, CompositionRegressor
    from ._cross_validated import ESAGClassifierCV, ESAGEstimatorCV, ESAGRegressorCV
    from ._esag import ESAG, Region
    from ._estimator import ESAGEstimator
    from ._goodness_of_fit import GoodnessOfFit
    from ._mixture import ESAGMixture
    from ._outlier_detector import ESAGOutlierDetector
    from ._regressor import ESAGRegressor
    from ._study.study import predict_distribution
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(_HOMES[name], __name__), name)
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES, *_SUBMODULES})
