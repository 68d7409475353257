"""Effects, standard errors, hypothesis tests and prediction regions.

Each function fits a clone of the estimator, which may be inside a `Pipeline` or a
`TransformedTargetRegressor`. The other steps are fitted once and held fixed.
"""

from .._support.saving import restorer
from ._bootstrap import bootstrap
from ._bootstrap_result import BootstrapResult
from ._covariate_test import covariate_test
from ._effects import effects
from ._effects_result import EffectsResult
from ._hypothesis_result import HypothesisResult
from ._isotropy_test import isotropy_test
from ._prediction import prediction_region
from ._standard_errors import StandardErrors, standard_errors

_restore = restorer(__name__)
__all__ = [
    "BootstrapResult",
    "EffectsResult",
    "HypothesisResult",
    "StandardErrors",
    "bootstrap",
    "covariate_test",
    "effects",
    "isotropy_test",
    "prediction_region",
    "standard_errors",
]
