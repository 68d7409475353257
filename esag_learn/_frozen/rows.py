"""Pairs users' rows with one distribution, or with one distribution a row."""

import math
from collections.abc import Callable

import numpy as np

from .._distribution.frame import Frame
from .._input.cells import as_array
from .._input.tables import as_directions, shape_of
from .._support.typing import Array, Table


def map_rows(
    frame: Frame, Y: Table, function: Callable[[Array], Array], check: str = "scale"
) -> Array:
    """Validate Y, and apply a function that takes (..., d, n) and gives (..., n)."""
    lead, stack = shape_of(Y)[:-1], frame.concentration.shape
    if len(lead) != 1:
        Y = np.reshape(as_array(Y, "Y"), (math.prod(lead), -1))
    columns = as_directions(Y, "Y", d=frame.d, check=check)
    if not stack:
        return function(columns).reshape(lead)[()]
    if lead and 1 not in (lead[-1], stack[0]) and lead[-1] != stack[0]:
        raise ValueError(
            f"Y has {lead[-1]} rows for {stack[0]} distributions. Pass one row for "
            "each, or a single direction."
        )
    return function(columns.T.reshape(*lead, frame.d, 1))[..., 0]
