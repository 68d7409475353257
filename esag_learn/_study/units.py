"""Finds the user's own units from the steps that lead to the sphere."""

from dataclasses import replace
from typing import Any

from .._base import fitted_of
from .._responses.angles import Angles
from .._responses.composition import Composition
from .._responses.vectors import Response
from .._utils.arrays import Array, Table
from .._validation.labels import column_names
from ..preprocessing._compositions import CompositionToSphere
from ..preprocessing._directions import AnglesToSphere, FlipToHemisphere
from .wrappers import Unwrapped, as_target, names_after, or_numbered, transformed


def _sphere_steps(inner: Unwrapped) -> list[Any]:
    return inner.y_steps if inner.has_covariates else inner.x_steps


def _coordinate_names(inner: Unwrapped, X: Table, y: Table) -> list[str]:
    if not inner.has_covariates:
        return inner.feature_names(X)
    names = names_after(column_names(y), inner.y_steps) or fitted_of(inner.model).names
    if names == [str(j) for j in range(len(names or ()))]:
        names = None
    return or_numbered(names, "y", len(inner.model.mu_intercept_))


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
