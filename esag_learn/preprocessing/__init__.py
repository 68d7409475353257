"""Maps from compositions, angles and axes to unit vectors, and an imputer."""

from .._persistence import restorer
from ._angles import AnglesToSphere
from ._compositions import CompositionToSphere
from ._hemisphere import FlipToHemisphere
from ._imputer import CompositionImputer
from ._profiles import ProfilesToSphere

_restore = restorer(__name__)
__all__ = [
    "AnglesToSphere",
    "CompositionImputer",
    "CompositionToSphere",
    "FlipToHemisphere",
    "ProfilesToSphere",
]
