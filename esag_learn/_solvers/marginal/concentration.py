"""The best ρ for rows whose whitened coordinates are given."""

import numpy as np

from ..._distribution.laws.base import Density, RadialLaw
from ..._support.typing import Array

_DIFFERENCE_STEP, _LONGEST_RHO_STEP, _MOST_RHO_STEPS = 1e-4, 1.0, 40
# Newton's method leaves the square of its last step.
_RHO_TOL = 1e-4
_LEAST_RHO, _MOST_RHO = 1e-100, 1e15


def best_concentration(
    d: int, c: Array, Q: Array, weights: Array, law: RadialLaw, rho: float | None = None
) -> Density:
    """Take Newton's steps in asinh ρ, for (..., n) rows. The result's ρ is (..., 1)."""
    if rho is None:
        spread = np.median(Q, axis=-1) / (d - 1)
        start = np.abs(c @ weights) / np.sqrt(spread + _MOST_RHO**-2)
    else:
        start = np.full(Q.shape[:-1], rho)
    position = np.arcsinh(start)
    for _ in range(_MOST_RHO_STEPS):
        pair = np.stack([position, position + _DIFFERENCE_STEP])
        scores = law.density(d, np.sinh(pair)[..., None], c, Q).rho_score() @ weights
        here, beside = scores * np.cosh(pair)
        curvature = np.maximum(
            (here - beside) / _DIFFERENCE_STEP, np.abs(here) / _LONGEST_RHO_STEP
        )
        moved = np.clip(
            position + here / (curvature + _LEAST_RHO), _LEAST_RHO, np.log(_MOST_RHO)
        )
        position, step = moved, np.abs(moved - position).max()
        if step < _RHO_TOL:
            break
    return law.density(d, np.sinh(position)[..., None], c, Q)
