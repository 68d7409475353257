"""Sees through pipelines to the model inside, and to the user's own units."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, fitted_of, labels_of, with_fit
from .._cross_validated import ModelSearch
from .._estimator import ESAGEstimator
from .._input import containers
from .._input.arguments import is_auto
from .._input.cells import as_directions, as_matrix, shape_of
from .._input.containers import as_array, as_table, check_column_order, column_names
from .._models.base import Model
from .._regressor import ESAGRegressor, selects_shape
from .._solvers.rows import Rows
from .._tables.angles import Angles
from .._tables.responses import Composition, Response
from .._utils.arrays import Array, Table
from .._utils.messages import doubt_input, listing
from ..preprocessing._compositions import CompositionToSphere
from ..preprocessing._directions import AnglesToSphere, FlipToHemisphere


class ModelTest(Estimator):
    """An estimator of this package that fits another, as `estimator_`."""

    estimator: Any

    @property
    def _template(self) -> Any:
        paper = ESAGEstimator(df=math.inf, shrinkage=None)
        return paper if self.estimator is None else self.estimator


def is_search(wrapper: Any) -> bool:
    is_foreign = hasattr(wrapper, "refit") and hasattr(wrapper, "estimator")
    return is_foreign or isinstance(wrapper, ModelSearch)


def _inner_attribute(wrapper: Any, fitted: bool) -> str | None:
    # A frozen estimator lends out its model's attributes, so it must come first.
    if isinstance(wrapper, FrozenEstimator):
        return "estimator"
    if isinstance(wrapper, TransformedTargetRegressor):
        return "regressor_" if fitted else "regressor"
    if isinstance(wrapper, ModelSearch):
        return "best_estimator_" if fitted else "_template"
    if is_search(wrapper):
        if not wrapper.refit:
            raise ValueError(
                f"This {type(wrapper).__name__} has refit=False, so it holds no model. "
                "Set refit=True, or pass the estimator with the best_params_ set."
            )
        return "best_estimator_" if fitted else "estimator"
    if isinstance(wrapper, ModelTest):
        return "estimator_" if fitted else "_template"
    return None


def layers_of(estimator: Any) -> list[Any]:
    """Return the wrappers as they were configured, and last the innermost model."""
    if isinstance(estimator, Pipeline):
        return [estimator, *layers_of(estimator.steps[-1][1])]
    attribute = _inner_attribute(estimator, fitted=False)
    return [estimator, *(layers_of(getattr(estimator, attribute)) if attribute else [])]


def is_frozen(estimator: Any) -> bool:
    return any(isinstance(layer, FrozenEstimator) for layer in layers_of(estimator))


def last_step(estimator: Any) -> Any:
    """Return what a pipeline ends in, frozen or not."""
    return (_leaves(estimator) or [estimator])[-1]


def with_chosen_settings(fitted: Any) -> Any:
    """Return an unfitted estimator that holds what a search or "auto" chose."""
    if isinstance(fitted, Pipeline):
        *head, (name, last) = fitted.steps
        return Pipeline([*head, (name, with_chosen_settings(last))])
    if is_search(fitted):
        return with_chosen_settings(fitted.best_estimator_)
    auto = [name for name, x in fitted.get_params(deep=False).items() if is_auto(x)]
    chosen = {x: getattr(fitted, f"{x}_") for x in auto if hasattr(fitted, f"{x}_")}
    return clone(fitted).set_params(**chosen)


class Unwrapped:
    """A fitted model, with the fitted steps that its X and y pass through."""

    def __init__(self, outer: Any) -> None:
        self.outer = inner = outer
        self.x_steps: list[Any] = []
        self.y_steps: list[Any] = []
        while True:
            if isinstance(inner, Pipeline):
                *steps, inner = _leaves(inner)
                self.x_steps += steps
            elif attribute := _inner_attribute(inner, fitted=True):
                if not hasattr(inner, attribute):
                    check_is_fitted(inner, attribute)
                if isinstance(inner, TransformedTargetRegressor):
                    self.y_steps += _leaves(inner.transformer_)
                inner = getattr(inner, attribute)
            else:
                break
        self.model, self.has_covariates = inner, isinstance(inner, RegressorMixin)

    @property
    def _own_search(self) -> Any:
        searches = (x for x in layers_of(self.outer) if isinstance(x, ModelSearch))
        return next(searches, None)

    @property
    def selects_shape(self) -> bool:
        is_plain = isinstance(self.model, ESAGRegressor) and selects_shape(self.model)
        return is_plain or self._own_search is not None

    def choices_undone(self) -> dict[str, Any]:
        """Return the settings that undo a choice of shrinkage or of μ's covariates."""
        model, search = self.model, self._own_search
        if search is None:
            is_chosen = getattr(model, "shrinkage_", None) and is_auto(model.shrinkage)
            return {"shrinkage": None} if is_chosen else {}
        undone: dict[str, Any] = {}
        if search.dfs is None or len(search.dfs) > 1:
            undone["df"] = "auto"
        if search.shrinkages is None or None in search.shrinkages:
            undone["shrinkage"] = None
        if self.has_covariates and (search.alphas is None or len(search.alphas) > 1):
            undone["alpha"] = 0.0
        return undone | ({"mu_features": None} if self.has_covariates else {})

    def features(self, X: Table) -> Table:
        """Return X as the model sees it."""
        return as_table(transformed(X, self.x_steps), "X")

    def response(self, y: Table) -> Table:
        """Return y as the model sees it."""
        if not self.y_steps or y is None:
            return as_table(y, "y")
        check_column_order(y, "y", labels_of(self.y_steps[0]))
        return transformed(as_target(y), self.y_steps)

    def feature_names(self, X: Table) -> list[str]:
        """Return the names of the columns that the model sees."""
        known = getattr(self.model, "feature_names_in_", None)
        given = column_names(X)
        names = names_after(given, self.x_steps) if known is None else [*known]
        return or_numbered(names, "x", self.model.n_features_in_)

    def around(self, fitted: Any) -> Any:
        """Return the same wrappers and model, around the record of another fit."""

        def replace(wrapper: Any) -> Any:
            if wrapper is self.model:
                return with_fit(wrapper, fitted)
            wrapper = copy.copy(wrapper)
            if isinstance(wrapper, Pipeline):
                *head, (name, last) = wrapper.steps
                wrapper.steps = [*head, (name, replace(last))]
            elif attribute := _inner_attribute(wrapper, fitted=True):
                setattr(wrapper, attribute, replace(getattr(wrapper, attribute)))
            return wrapper

        return replace(self.outer)


def as_target(y: Table) -> Table:
    """Return the bare 2D array that a `TransformedTargetRegressor` gives its steps."""
    return as_matrix(as_array(y, "y")[:, None] if len(shape_of(y)) == 1 else y, "y")


def transformed(table: Table, steps: list[Any]) -> Table:
    table = containers.private_copy(table) if steps else table
    for step in steps:
        table = step.transform(table)
    return table


def _leaves(step: Any) -> list[Any]:
    if isinstance(step, FrozenEstimator):
        return _leaves(step.estimator)
    if isinstance(step, Pipeline):
        return [leaf for _, inner in step.steps for leaf in _leaves(inner)]
    return [] if step is None or isinstance(step, str) else [step]


def names_after(names: list[str] | None, steps: list[Any]) -> list[str] | None:
    try:
        for step in steps:
            names = list(step.get_feature_names_out(names))
    except (AttributeError, ValueError):  # a step that cannot name its output
        return None
    return names


def or_numbered(names: list[str] | None, prefix: str, count: int) -> list[str]:
    fits = names is not None and len(names) == count
    return list(names or ()) if fits else [f"{prefix}{j}" for j in range(count)]


def nested_steps(steps: list[Any]) -> Iterator[Any]:
    """Yield each fitted step, and all the steps inside it."""
    for step in steps:
        yield step
        for attribute in "steps", "transformers_", "transformer_list":
            yield from nested_steps([x[1] for x in getattr(step, attribute, ())])


# Finds the user's own units from the steps that lead to the sphere.


def _sphere_steps(inner: Unwrapped) -> list[Any]:
    return inner.y_steps if inner.has_covariates else inner.x_steps


def _coordinate_names(inner: Unwrapped, X: Table, y: Table) -> list[str]:
    if not inner.has_covariates:
        return inner.feature_names(X)
    names = names_after(column_names(y), inner.y_steps) or fitted_of(inner.model).names
    if names == [str(j) for j in range(len(names or ()))]:
        names = None
    return or_numbered(names, "y", fitted_of(inner.model).d)


def response_of(inner: Unwrapped, X: Table, y: Table) -> Response:
    """Return what the last of the steps to the sphere had been given."""
    steps, names = _sphere_steps(inner), _coordinate_names(inner, X, y)
    others = [x for x in steps if not isinstance(x, FlipToHemisphere)]
    last, response = others[-1] if others else None, Response(names)
    if isinstance(last, CompositionToSphere):
        response = Composition(names, last.power_, last._replacement)
    elif isinstance(last, AnglesToSphere):
        raw = column_names(y if inner.has_covariates else X)
        given, count = [*getattr(last, "feature_names_in_", ())] or raw, len(names) - 1
        unit = last.convention, last.degrees
        response = Angles.named(*unit, count, given, last.period)
    if steps and isinstance(steps[-1], FlipToHemisphere):
        response = replace(response, axis=steps[-1].axis_)
    return response


def log_jacobian(inner: Unwrapped, X: Table, y: Table) -> Array:
    """Return what turns the rows' log-densities on the sphere into those of shares."""
    last, parts = last_composition(inner, X, y)
    if last is None:
        raise ValueError(
            "simplex_log_likelihood_scorer needs a CompositionToSphere directly before "
            "the model: in a Pipeline, or as a TransformedTargetRegressor's "
            "transformer. On the sphere, use log_likelihood_scorer."
        )
    return last.log_jacobian(parts)


def last_composition(
    inner: Unwrapped, X: Table, y: Table
) -> tuple[CompositionToSphere | None, Table]:
    """Return a map of compositions that directly precedes the model, and its input."""
    *before, last = _sphere_steps(inner) or [None]
    if not isinstance(last, CompositionToSphere):
        return None, None
    return last, transformed(as_target(y) if inner.has_covariates else X, before)


# Finds y's columns in a new order, where a wrapper kept their names from the model.
#
# `TransformedTargetRegressor` fits its transformer to a bare array. So the only
# evidence is that the columns, put in another order, would suit the model far better.

# The gains in log-likelihood, for each row and in all, that chance does not give.
_ROW_GAIN, _TOTAL_GAIN = 1.0, 20.0


def warn_if_reordered(fitted: Model, steps: list[Any], W: Array, y: Table) -> None:
    def directions(values: Array) -> Array:
        return as_directions(transformed(values, steps), "y", check="")

    def log_likelihood(Y: Array) -> float:
        return float(fitted.log_density(Rows(Y, W=W)).sum())

    values = as_matrix(y, "y")
    Y, order = directions(values), np.arange(values.shape[1])[::-1]
    if len(Y) == len(order):  # a coordinate for each column: match them by size
        predicted = fitted.directions(W)
        order = linear_sum_assignment(predicted @ Y.T, maximize=True)[1]
    if (order == np.arange(len(order))).all():
        return
    try:
        gain = log_likelihood(directions(values[:, order])) - log_likelihood(Y)
    except ValueError:  # angles that cannot be swapped
        return
    if gain > max(_ROW_GAIN * len(W), _TOTAL_GAIN):
        names = np.array(column_names(y))[order]
        doubt_input(
            "The columns of y seem to be in another order than in fit: the model suits "
            f"the {listing('column', names, most=20)}, in that order, far better. "
            "TransformedTargetRegressor goes by position, so keep the order of fit."
        )
