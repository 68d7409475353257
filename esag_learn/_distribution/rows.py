"""Pairs users' rows with one distribution, or with one distribution a row."""

from collections.abc import Callable

import numpy as np

from .._tables import as_directions
from .._typing import Array, Table
from .frame import Frame


def map_rows(frame: Frame, Y: Table, function: Callable[[Array], Array]) -> Array:
    """Validate Y, and apply a function that takes (..., d, n) and gives (..., n)."""
    shape = np.shape(Y) if not isinstance(Y, list) else np.shape(Y[:1])
    stack = frame.concentration.shape
    if len(shape) == 1:
        lead, Y = (), np.asarray(Y)[None]
    elif len(shape) > 2:
        Y = np.asarray(Y)
        lead, Y = Y.shape[:-1], Y.reshape(-1, Y.shape[-1])
    else:
        lead = (shape[0] if not isinstance(Y, list) else len(Y),) if shape else ()
    columns = as_directions(Y, "Y", d=frame.d)
    if not stack:
        return function(columns).reshape(lead)[()]
    if lead and 1 not in (lead[-1], stack[0]) and lead[-1] != stack[0]:
        raise ValueError(
            f"Y has {lead[-1]} rows for {stack[0]} distributions. Pass one row for "
            "each, or a single direction."
        )
    return function(columns.T.reshape(*lead, frame.d, 1))[..., 0]
