"""Which models a function takes."""

from typing import Any

from .._angles import AngleEstimator, AngleRegressor
from .._classifier import ESAGClassifier
from .._composition import CompositionEstimator, CompositionRegressor
from .._estimator import ESAGEstimator
from .._mixture import ESAGMixture
from .._regressor import ESAGRegressor

Kinds = tuple[type, ...]

REGRESSION: Kinds = (ESAGRegressor, CompositionRegressor, AngleRegressor)
COMPOSITION_REGRESSION: Kinds = (CompositionRegressor,)
MARGINAL: Kinds = (ESAGEstimator, CompositionEstimator, AngleEstimator)
SINGLE: Kinds = (*MARGINAL, *REGRESSION)  # one distribution a row
DENSITIES: Kinds = (*SINGLE, ESAGMixture)
WITH_REGIONS: Kinds = (*SINGLE, ESAGMixture, ESAGClassifier)


def check_kind(model: Any, kinds: Kinds, caller: str) -> Any:
    if isinstance(model, kinds):
        return model
    hint = ""
    if isinstance(model, ESAGMixture | ESAGClassifier):
        hint = (
            " It works on one distribution a row. Apply it to each cluster or class "
            "apart, or compare numbers of components with bic."
        )
    raise ValueError(
        f"{caller} needs an {' or '.join(kind.__name__ for kind in kinds)}, or a "
        f"Pipeline that ends in one; got {type(model).__name__}.{hint}"
    )
