"""Which models a function takes."""

from typing import Any, NoReturn

from .._angles import AngleEstimator, AngleRegressor
from .._classifier import ESAGClassifier
from .._composition import CompositionEstimator, CompositionRegressor
from .._estimator import ESAGEstimator
from .._mixture import ESAGMixture
from .._regressor import ESAGRegressor
from .study import Study

Kinds = tuple[type, ...]

REGRESSION: Kinds = (ESAGRegressor, CompositionRegressor, AngleRegressor)
COMPOSITION_REGRESSION: Kinds = (CompositionRegressor,)
MARGINAL: Kinds = (ESAGEstimator, CompositionEstimator, AngleEstimator)
SINGLE: Kinds = (*MARGINAL, *REGRESSION)  # one distribution a row
DENSITIES: Kinds = (*SINGLE, ESAGMixture)
WITH_REGIONS: Kinds = (*SINGLE, ESAGMixture, ESAGClassifier)


def refuse_mixture(caller: str) -> NoReturn:
    raise ValueError(
        f"{caller} works on one distribution a row, and this model is a mixture, or is "
        "of axes. Use bootstrap for errors and regions of its means, GoodnessOfFit to "
        "test it, and bic to compare shapes or numbers of components."
    )


def check_kind(model: Any, kinds: Kinds, caller: str) -> Any:
    if isinstance(model, kinds):
        return model
    if isinstance(model, ESAGMixture) and kinds == SINGLE:
        refuse_mixture(caller)
    hint = " Apply it to each class apart." * isinstance(model, ESAGClassifier)
    raise ValueError(
        f"{caller} needs an {' or '.join(kind.__name__ for kind in kinds)}, or a "
        f"Pipeline that ends in one; got {type(model).__name__}.{hint}"
    )


def check_study(study: Study, kinds: Kinds, caller: str) -> Study:
    """Refuse axes and modes where a mixture would be refused."""
    if study.mixture and ESAGMixture not in kinds:
        refuse_mixture(caller)
    return study
