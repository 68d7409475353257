"""Simulated directions from which bands and contours are read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._distribution.frame import Frame, unit_columns
from .._distribution.laws.base import RadialLaw
from .._solvers.mixture.em import log_joint
from .._support.typing import Array


def smooth_draws(frame: Frame, law: RadialLaw, n: int) -> Array:
    """Return (d, n) draws that move smoothly with the frame, from one fixed noise."""
    rng = np.random.default_rng(0)
    noise, scales = rng.standard_normal((frame.d, n)), law.draw_scales(rng, (n,))
    full = frame.in_full()
    return unit_columns(full.mu[:, None] * scales + full.root() @ full.axes @ noise)


class FittedDensity(NamedTuple):
    """One distribution, or a mixture of components or classes."""

    frames: Frame  # (K,)
    shares: Array
    law: RadialLaw

    def parts(self, Y: Array) -> Array:
        """Return the (K, n) densities, each times its share."""
        return np.exp(log_joint(self.frames, self.shares, Y, self.law))

    def heights(self, levels: Sequence[float], n_draws: int = 20_000) -> Array:
        """Return the densities whose contours enclose these probabilities."""
        counts = np.ceil(n_draws * self.shares).astype(int)
        draws = [
            smooth_draws(self.frames[j], self.law, n) for j, n in enumerate(counts)
        ]
        return np.quantile(
            self.parts(np.hstack(draws)).sum(axis=0), 1 - np.array(levels)
        )
