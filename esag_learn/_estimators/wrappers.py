"""Sees through pipelines and their like to the ESAG model inside."""

import copy
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._distribution.frame import Frame
from .._input.tables import as_matrix, column_names, shape_of
from .._support.typing import Array, Table
from .classifier import ESAGClassifier
from .marginal import ESAGEstimator
from .mixture import ESAGMixture
from .regressor import ESAGRegressor

SINGLE = ESAGEstimator, ESAGRegressor
REGRESSION = (ESAGRegressor,)


def _inner_attribute(wrapper: Any, fitted: bool) -> str | None:
    if isinstance(wrapper, TransformedTargetRegressor):
        return "regressor_" if fitted else "regressor"
    if hasattr(wrapper, "refit") and hasattr(wrapper, "estimator"):  # a search
        return "best_estimator_" if fitted else "estimator"
    if getattr(wrapper, "_wraps_model", False):
        return "estimator_" if fitted else "_template"
    return None


def require(estimator: Any, kinds: tuple[type, ...], caller: str) -> Any:
    """Return the innermost model as it was configured, if it is of these kinds."""
    while True:
        if isinstance(estimator, Pipeline):
            estimator = estimator.steps[-1][1]
        elif attribute := _inner_attribute(estimator, fitted=False):
            estimator = getattr(estimator, attribute)
        else:
            return _check_kind(estimator, kinds, caller)


def _check_kind(model: Any, kinds: tuple[type, ...], caller: str) -> Any:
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


class Unwrapped:
    """A fitted model, with the fitted steps that its X and y pass through."""

    def __init__(self, outer: Any, kinds: tuple[type, ...], caller: str) -> None:
        self.outer = inner = outer
        self.x_steps: list[Any] = []
        self.y_steps: list[Any] = []
        while True:
            if isinstance(inner, Pipeline):
                self.x_steps += _leaves(inner)[:-1]
                inner = _leaves(inner)[-1]
            elif attribute := _inner_attribute(inner, fitted=True):
                check_is_fitted(inner, attribute)
                if isinstance(inner, TransformedTargetRegressor):
                    self.y_steps += _leaves(inner.transformer_)
                inner = getattr(inner, attribute)
            else:
                break
        self.model = _check_kind(inner, kinds, caller)
        check_is_fitted(self.model)
        self.regression = isinstance(self.model, ESAGRegressor)

    def features(self, X: Table) -> Table:
        """Return X as the model sees it."""
        for step in self.x_steps:
            X = step.transform(X)
        return X

    def covariates(self, X: Table) -> Array:
        return self.model._new_covariates(self.features(X))

    def response(self, y: Table) -> Table:
        """Return y as the model sees it."""
        if self.y_steps and y is not None:
            # TransformedTargetRegressor fits its transformer to a bare 2D array.
            y = as_matrix(np.asarray(y)[:, None] if len(shape_of(y)) == 1 else y, "y")
            for step in self.y_steps:
                y = step.transform(y)
        return y

    def data(self, X: Table, y: Table) -> tuple[Any, Array]:
        """Return the (n, p) covariates or None, and the (d, n) directions."""
        if self.regression:
            return self.model._new_pairs(self.features(X), self.response(y))
        return None, self.model._new_directions(self.features(X))

    def frames(self, W: Any) -> Frame:
        """Return one distribution for each row of W, or a stack of the only one."""
        return (
            self.model._frames(W) if self.regression else self.model._frame.take(None)
        )

    def feature_names(self, X: Table) -> list[str]:
        """Return the names of the columns that the model sees."""
        known = getattr(self.model, "feature_names_in_", None)
        names = _follow(column_names(X), self.x_steps) if known is None else list(known)
        return _or_numbered(names, "x", self.model.n_features_in_)

    def direction_names(self, X: Table, y: Table) -> list[str]:
        if not self.regression:
            return self.feature_names(X)
        names = _follow(column_names(y), self.y_steps) or self.model._target_names
        return _or_numbered(names, "y", len(self.model.mu_intercept_))

    def around(self, model: Any) -> Any:
        """Return the same wrappers around another fitted model."""

        def replace(wrapper: Any) -> Any:
            if wrapper is self.model:
                return model
            wrapper = copy.copy(wrapper)
            if isinstance(wrapper, Pipeline):
                *head, (name, last) = wrapper.steps
                wrapper.steps = [*head, (name, replace(last))]
            elif attribute := _inner_attribute(wrapper, fitted=True):
                setattr(wrapper, attribute, replace(getattr(wrapper, attribute)))
            return wrapper

        return replace(self.outer)


def _leaves(step: Any) -> list[Any]:
    if isinstance(step, Pipeline):
        return [leaf for _, inner in step.steps for leaf in _leaves(inner)]
    return [] if step is None or isinstance(step, str) else [step]


def _follow(names: list[str] | None, steps: list[Any]) -> list[str] | None:
    try:
        for step in steps:
            names = list(step.get_feature_names_out(names))
    except (AttributeError, ValueError):  # a step that cannot name its output
        return None
    return names


def _or_numbered(names: list[str] | None, prefix: str, count: int) -> list[str]:
    fits = names is not None and len(names) == count
    return list(names or ()) if fits else [f"{prefix}{j}" for j in range(count)]
