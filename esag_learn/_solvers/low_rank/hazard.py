"""The slope and curvature of log Φ, from a table: a sparse fit is mostly these."""

import math

import numpy as np
from scipy.special import erfcx

from ..._support.typing import Array

# Straight lines between these nodes are within 4e-8 of the slope.
_REACH, _NODES_PER_UNIT = 9, 1024


def _exact(x: Array) -> Array:
    return math.sqrt(2 / math.pi) / erfcx(x * -math.sqrt(0.5))


_NODES = np.arange(2 * _REACH * _NODES_PER_UNIT + 2) / _NODES_PER_UNIT - _REACH
_VALUES = _exact(_NODES)
_RISES = np.diff(_VALUES)


def normal_hazard(x: Array) -> tuple[Array, Array]:
    """Return φ(x)/Φ(x), and minus its derivative."""
    places = np.fmax(np.minimum(x, _REACH), -_REACH)
    places += _REACH
    places *= _NODES_PER_UNIT
    nodes = places.astype(np.intp)
    places -= nodes
    places *= _RISES.take(nodes)
    hazard = np.add(places, _VALUES.take(nodes), out=places)
    if x.size and x.min() < -_REACH:
        hazard[x < -_REACH] = _exact(x[x < -_REACH])
    curvature = hazard + x
    curvature *= hazard
    return hazard, np.minimum(curvature, 1, out=curvature)
