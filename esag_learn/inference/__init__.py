"""Standard errors, hypothesis tests and prediction regions.

Each function fits a clone of the estimator, which may be inside a `Pipeline` or a
`TransformedTargetRegressor`. The other steps are fitted once and held fixed.
"""

from .._support.saving import restorer
from ._bootstrap import bootstrap
from ._bootstrap_result import BootstrapResult
from ._hypotheses import covariate_test, isotropy_test
from ._hypothesis_result import HypothesisResult
from ._prediction import prediction_region

_restore = restorer(__name__)
__all__ = [
    "BootstrapResult",
    "HypothesisResult",
    "bootstrap",
    "covariate_test",
    "isotropy_test",
    "prediction_region",
]
