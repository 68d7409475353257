"""The map y = p^λ/‖p^λ‖ from shares p to the sphere. Here compositions are rows."""

import math

import numpy as np

from .._support.typing import Array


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
    """Return the log of surface area for each unit volume of the first d - 1 shares."""
    ratios = np.log(shares_to_sphere(shares, power)) - np.log(shares)
    return (shares.shape[-1] - 1) * math.log(power) + ratios.sum(axis=-1)
