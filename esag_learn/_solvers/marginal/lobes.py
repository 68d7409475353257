"""Fits that place a second lobe where there are no rows.

With a small ρ and one very long axis, an ESAG has a lobe at each end of that axis. Rows
with heavy tails can be likelier in one such lobe than about μ, although the other lobe
wastes half the mass. Then μ is at right angles to the rows, and describes none of them.
"""

from dataclasses import dataclass

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.frame import Frame
from ..._distribution.laws.base import RadialLaw
from ..._support.stacked import Stacked
from ..._support.typing import Array
from .stack import Stack
from .starts import mean_direction

# Such a fit expects at least this much more weight on the far side than there is.
WASTED_MASS = 0.3


@dataclass(slots=True)
class FarSide(Stacked):
    """The hemisphere opposite to the rows' mean, for each of B data sets."""

    mean: Array  # (B, 1, d)
    observed: Array  # (B,) the weight of the rows in it

    def expected(self, frame: Frame, law: RadialLaw) -> Array:
        """Return the (B,) probabilities of it."""
        variance = self.mean @ frame.times(self.mean.swapaxes(1, 2), 1)
        spread = np.sqrt(np.abs(variance[:, 0, 0]))
        return law.coordinate_cdf(-(self.mean[:, 0] * frame.mu).sum(axis=1) / spread)

    def has_empty_lobe(self, frame: EigenFrame, law: RadialLaw) -> Array:
        return (self.observed == 0) & (self.expected(frame, law) > WASTED_MASS)


def far_side(stack: Stack) -> FarSide:
    mean = mean_direction(stack)[:, None]
    observed = sum(
        (np.heaviside(-(mean @ Y)[:, 0], 0.5) * weights).sum(axis=1)
        for Y, weights in stack.chunks()
    )
    return FarSide(mean, np.asarray(observed))
