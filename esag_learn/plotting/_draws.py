"""Simulated directions from which bands and contours are read."""

from collections.abc import Sequence

import numpy as np

from .._distribution.frame import Frame, unit_columns
from .._distribution.laws.base import RadialLaw
from .._solvers.mixture.fitted import FittedComponents
from .._support.typing import Array


def smooth_draws(frame: Frame, law: RadialLaw, n: int) -> Array:
    """Return (d, n) draws that move smoothly with the frame, from one fixed noise."""
    rng = np.random.default_rng(0)
    noise, scales = rng.standard_normal((frame.d, n)), law.draw_scales(rng, (n,))
    full = frame.in_full()
    return unit_columns(full.mu[:, None] * scales + full.root() @ full.axes @ noise)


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
