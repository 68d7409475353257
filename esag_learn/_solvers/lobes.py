"""Fits that place a second lobe where there are no rows.

With a small ρ and one very long axis, an ESAG has a lobe at each end of that axis. Rows
with heavy tails can be likelier in one such lobe than about μ, although the other lobe
wastes half the mass. Then μ is at right angles to the rows, and describes none of them.
"""

import numpy as np
from scipy.special import ndtr

from .._distribution.frame import Frame
from .._typing import Array
from .frame_starts import mean_direction
from .frame_steps import Stack

# Such a fit expects at least this much more weight on the far side than there is.
WASTED_MASS = 0.3


def far_side(frame: Frame, stack: Stack) -> tuple[Array, Array]:
    """Return the (B,) expected and observed weight over 90° from the rows' mean."""
    mean = mean_direction(stack)[:, None]
    spread = np.linalg.norm(mean @ frame.root(), axis=(1, 2))
    expected = ndtr(-(mean[:, 0] * frame.mu).sum(axis=1) / spread)
    observed = sum(
        (np.heaviside(-(mean @ Y)[:, 0], 0.5) * weights).sum(axis=1)
        for Y, weights in stack.chunks()
    )
    return expected, np.asarray(observed)


def has_empty_lobe(frame: Frame, stack: Stack) -> Array:
    expected, observed = far_side(frame, stack)
    return (observed == 0) & (expected > WASTED_MASS)
