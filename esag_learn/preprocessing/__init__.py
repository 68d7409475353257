"""Maps from compositions, angles and axes to unit vectors, and an imputer."""

from .._persistence import restorer
from ._compositions import CompositionImputer, CompositionToSphere
from ._directions import AnglesToSphere, FlipToHemisphere, ProfilesToSphere

_restore = restorer(__name__)
__all__ = [
    "AnglesToSphere",
    "CompositionImputer",
    "CompositionToSphere",
    "FlipToHemisphere",
    "ProfilesToSphere",
]
