"""The map y = p^λ/‖p^λ‖ from shares p to the sphere. Here compositions are rows."""

import math

import numpy as np

from .._utils.arrays import Array


def shares_to_sphere(shares: Array, power: float) -> Array:
    if power == 0.5:  # the length is 1 already
        return np.sqrt(shares)
    powers = shares**power
    return powers / np.linalg.norm(powers, axis=-1, keepdims=True)


def sphere_to_shares(directions: Array, power: float) -> Array:
    sizes = np.abs(directions)
    parts = (sizes / sizes.max(axis=-1, keepdims=True)) ** (1 / power)
    return parts / parts.sum(axis=-1, keepdims=True)


def power_log_jacobian(shares: Array, power: float) -> Array:
    """Return the log of surface area for each unit volume of the first d - 1 shares.

    Parts that are 0 are left out, so d counts the others.
    """
    observed = shares > 0
    logs = np.log(np.where(observed, shares_to_sphere(shares, power), 1))
    ratios = logs - np.log(np.where(observed, shares, 1))
    return (observed.sum(axis=-1) - 1) * math.log(power) + ratios.sum(axis=-1)


def clipped_shares(points: Array, power: float) -> Array:
    """Return shares in which a negative coordinate is a part that is absent."""
    # A point with no positive coordinate is nearest to the corner of its largest.
    floor = 1e-300 * (points == points.max(axis=-1, keepdims=True))
    return sphere_to_shares(np.maximum(points, floor), power)
