"""The best ρ for rows whose whitened coordinates are given."""

import numpy as np

from ..._distribution.laws.base import Density, RadialLaw
from ..._support.typing import Array

_NUDGE, _LONGEST_STEP, _MOST_STEPS = 1e-4, 1.0, 40
# Newton's method leaves the square of its last step.
_LAST_STEP = 1e-4
_LEAST, _MOST = 1e-100, 1e15


def best_concentration(
    d: int, c: Array, Q: Array, weights: Array, law: RadialLaw, rho: float | None = None
) -> Density:
    """Take Newton's steps in asinh ρ, for (..., n) rows. The result's ρ is (..., 1)."""
    if rho is None:
        spread = np.median(Q, axis=-1) / (d - 1)
        start = np.abs(c @ weights) / np.sqrt(spread + _MOST**-2)
    else:
        start = np.full(Q.shape[:-1], rho)
    position = np.arcsinh(start)
    for _ in range(_MOST_STEPS):
        pair = np.stack([position, position + _NUDGE])
        scores = law.density(d, np.sinh(pair)[..., None], c, Q).rho_score() @ weights
        here, beside = scores * np.cosh(pair)
        curvature = np.maximum((here - beside) / _NUDGE, np.abs(here) / _LONGEST_STEP)
        moved = np.clip(position + here / (curvature + _LEAST), _LEAST, np.log(_MOST))
        position, step = moved, np.abs(moved - position).max()
        if step < _LAST_STEP:
            break
    return law.density(d, np.sinh(position)[..., None], c, Q)
