"""Finds y's columns in a new order, where a wrapper kept their names from the model.

`TransformedTargetRegressor` fits its transformer to a bare array. So the only evidence
is that the columns, put in another order, would suit the model far better.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._models.base import Model
from .._rows import Rows
from .._utils.arrays import Array, Table
from .._utils.messages import listing, warn
from .._validation.labels import column_names
from .._validation.tables import as_directions, as_matrix
from ..exceptions import InputWarning
from .wrappers import transformed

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
        warn(
            "The columns of y seem to be in another order than in fit: the model suits "
            f"the {listing('column', names, most=20)}, in that order, far better. "
            "TransformedTargetRegressor goes by position, so keep the order of fit.",
            InputWarning,
        )
