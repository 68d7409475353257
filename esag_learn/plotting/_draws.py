"""Simulated directions from which bands and contours are read."""

from collections.abc import Sequence

import numpy as np

from .._distribution.frame import Frame, unit_columns
from .._distribution.laws.base import RadialLaw
from .._solvers.mixture.fitted import FittedComponents
from .._support.typing import Array

# The draws of a picture hold at most about this many numbers.
_MOST_VALUES = 2**20


def smooth_draws(frame: Frame, law: RadialLaw, n: int) -> Array:
    """Return (d, n) draws that move smoothly with the frame, from one fixed noise."""
    rng = np.random.default_rng(0)
    noise, scales = rng.standard_normal((frame.d, n)), law.draw_scales(rng, (n,))
    return unit_columns(frame.mu[:, None] * scales + frame.times(noise, 0.5))


def affordable(n: int, d: int) -> int:
    """Return n draws, or fewer of very many coordinates."""
    return min(n, max(_MOST_VALUES // d, 200))


def densities(fitted: FittedComponents, Y: Array) -> Array:
    return np.exp(fitted.log_densities(None, Y))


def contour_heights(
    fitted: FittedComponents, levels: Sequence[float], n_draws: int = 20_000
) -> Array:
    """Return the densities whose contours enclose these probabilities."""
    counts = np.ceil(n_draws * fitted.shares).astype(int)
    draws = [
        smooth_draws(fitted.frames[j], fitted.law, n) for j, n in enumerate(counts)
    ]
    return np.quantile(densities(fitted, np.hstack(draws)), 1 - np.array(levels))
