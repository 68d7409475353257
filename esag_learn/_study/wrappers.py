"""Sees through pipelines and their like to the ESAG model inside."""

import copy
from typing import Any

from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._input.cells import as_array
from .._input.labels import check_column_order, column_names, label_texts
from .._input.pairing import check_row_order
from .._input.tables import as_matrix, shape_of
from .._sphere_models.base import Estimator
from .._sphere_models.classifier import ESAGClassifier
from .._sphere_models.marginal import ESAGEstimator
from .._sphere_models.mixture import ESAGMixture
from .._sphere_models.refittable import Restrictable
from .._sphere_models.regression_state import as_response
from .._sphere_models.regressor import ESAGRegressor
from .._support.typing import Array, Table
from .column_check import warn_if_reordered

SINGLE = ESAGEstimator, ESAGRegressor
REGRESSION = (ESAGRegressor,)


def _inner_attribute(wrapper: Any, fitted: bool) -> str | None:
    # A frozen estimator lends out its model's attributes, so it must come first.
    if isinstance(wrapper, FrozenEstimator):
        return "estimator"
    if isinstance(wrapper, TransformedTargetRegressor):
        return "regressor_" if fitted else "regressor"
    if hasattr(wrapper, "refit") and hasattr(wrapper, "estimator"):  # a search
        return "best_estimator_" if fitted else "estimator"
    if getattr(wrapper, "_wraps_model", False):
        return "estimator_" if fitted else "_template"
    return None


def layers_of(estimator: Any) -> list[Any]:
    """Return the wrappers as they were configured, and last the innermost model."""
    if isinstance(estimator, Pipeline):
        return [estimator, *layers_of(estimator.steps[-1][1])]
    attribute = _inner_attribute(estimator, fitted=False)
    return [estimator, *(layers_of(getattr(estimator, attribute)) if attribute else [])]


def fit_clone(
    estimator: Any, X: Table, y: Table, kinds: tuple[type, ...], caller: str
) -> "Unwrapped":
    """Fit a clone of an estimator whose innermost model is of these kinds."""
    _check_refittable(estimator, X, y, kinds, caller)
    inner = Unwrapped(clone(estimator).fit(X, y), kinds, caller)
    if inner.y_steps and isinstance(inner.y_steps[0], Estimator):
        inner.y_steps[0]._labels = inner.y_steps[0]._labels or label_texts(y)
    return inner


def fit_steps(
    estimator: Any, X: Table, y: Table, caller: str
) -> tuple["Unwrapped", Restrictable]:
    """Fit the steps about a regression, at least cost. Also return its settings."""
    _check_refittable(estimator, X, y, REGRESSION, caller)
    outline = clone(estimator)
    *wrappers, model = layers_of(outline)
    if not all(isinstance(x, Pipeline | TransformedTargetRegressor) for x in wrappers):
        inner = fit_clone(estimator, X, y, REGRESSION, caller)  # a search must be run
        return inner, inner.model
    settings = clone(model)
    model._simplify()
    return fit_clone(outline, X, y, REGRESSION, caller), settings


def _check_refittable(
    estimator: Any, X: Table, y: Table, kinds: tuple[type, ...], caller: str
) -> None:
    *wrappers, model = layers_of(estimator)
    if any(isinstance(layer, FrozenEstimator) for layer in wrappers):
        raise ValueError(
            f"{caller} fits the model to the rows it is given, which a FrozenEstimator "
            "forbids. Pass the model itself (frozen.estimator); steps before it may "
            "stay frozen."
        )
    if _check_kind(model, kinds, caller)._has_covariates and y is None:
        as_response(y)  # for its message
    # The steps would strip the labels before the model saw them.
    if wrappers:
        check_row_order(X=X, y=y)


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
                if not hasattr(inner, attribute):
                    check_is_fitted(inner, attribute)
                if isinstance(inner, TransformedTargetRegressor):
                    self.y_steps += _leaves(inner.transformer_)
                inner = getattr(inner, attribute)
            else:
                break
        self.model = _check_kind(inner, kinds, caller)
        check_is_fitted(self.model)
        self.regression = self.model._has_covariates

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
            check_column_order(y, "y", getattr(self.y_steps[0], "_labels", None))
            y = as_matrix(
                as_array(y, "y")[:, None] if len(shape_of(y)) == 1 else y, "y"
            )
            for step in self.y_steps:
                y = step.transform(y)
        return y

    def data(self, X: Table, y: Table) -> tuple[Any, Array]:
        """Return the (n, p) covariates or None, and the (d, n) directions."""
        if not self.regression:
            return self.model._observations(self.features(X), None)
        if self.x_steps or self.y_steps:
            check_row_order(X=X, y=y)
        W, Y = self.model._observations(self.features(X), self.response(y))
        if (
            self.y_steps
            and column_names(y)
            and not getattr(self.y_steps[0], "_labels", None)
        ):
            warn_if_reordered(self.model, self.y_steps, W, y)
        return W, Y

    def log_densities(self, X: Table, y: Table) -> Array:
        if not self.regression:
            return self.model.score_samples(self.features(X))
        return self.model._whiten(*self.data(X, y)).density(self.model._law).log()[0]

    @property
    def sphere_steps(self) -> list[Any]:
        """The steps that lead to the directions."""
        return self.y_steps if self.regression else self.x_steps

    def feature_names(self, X: Table) -> list[str]:
        """Return the names of the columns that the model sees."""
        known = getattr(self.model, "feature_names_in_", None)
        names = _follow(column_names(X), self.x_steps) if known is None else list(known)
        return _or_numbered(names, "x", self.model.n_features_in_)

    def direction_names(self, X: Table, y: Table) -> list[str]:
        if not self.regression:
            return self.feature_names(X)
        names = _follow(column_names(y), self.y_steps) or self.model._target_names
        if names == [str(j) for j in range(len(names or ()))]:
            names = None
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
    if isinstance(step, FrozenEstimator):
        return _leaves(step.estimator)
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
