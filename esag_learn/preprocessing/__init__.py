"""Invertible maps from compositions and angles to unit vectors."""

from .._support.saving import restorer
from ._angles import AnglesToSphere
from ._compositions import CompositionToSphere

_restore = restorer(__name__)
__all__ = ["AnglesToSphere", "CompositionToSphere"]
