"""Tables of terms, effects, standard errors, tests, regions and outliers.

Each function takes a table model or a sphere model, which may be inside a `Pipeline`, a
`TransformedTargetRegressor` or a search. It fits a clone, unless it is given a table
model that was fitted to the same rows. Other steps are fitted once and held fixed.
"""

from .._persistence import restorer
from ._anova import AnovaResult, anova
from ._bootstrap import BootstrapResult, bootstrap
from ._changes import EffectsResult
from ._effects import effects
from ._fold_changes import fold_changes
from ._held_out import OutliersResult, outliers, prediction_region
from ._model_tests import HypothesisResult, covariate_test, isotropy_test
from ._sample_tests import ReversalResult, reversal_test, uniformity_test
from ._standard_errors import StandardErrors, standard_errors

_restore = restorer(__name__)
__all__ = [
    "AnovaResult",
    "BootstrapResult",
    "EffectsResult",
    "HypothesisResult",
    "OutliersResult",
    "ReversalResult",
    "StandardErrors",
    "anova",
    "bootstrap",
    "covariate_test",
    "effects",
    "fold_changes",
    "isotropy_test",
    "outliers",
    "prediction_region",
    "reversal_test",
    "standard_errors",
    "uniformity_test",
]
