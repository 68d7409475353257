"""Invertible maps from compositions and angles to unit vectors."""

from ._angles import AnglesToSphere
from ._compositions import CompositionToSphere

__all__ = ["AnglesToSphere", "CompositionToSphere"]
