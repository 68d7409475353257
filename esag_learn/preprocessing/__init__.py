"""Maps from compositions, angles and axes to unit vectors."""

from .._support.saving import restorer
from ._angles import AnglesToSphere
from ._compositions import CompositionToSphere
from ._hemisphere import FlipToHemisphere

_restore = restorer(__name__)
__all__ = ["AnglesToSphere", "CompositionToSphere", "FlipToHemisphere"]
