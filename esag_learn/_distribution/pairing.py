"""n rows with G distributions, where G is 1 or n."""

from typing import NamedTuple

import numpy as np

from .._support.typing import Array, Streams
from .frame import Frame
from .laws.base import RadialLaw


def draw(frames: Frame, streams: Streams, n: int, law: RadialLaw) -> Array:
    """Return (B, d, n) directions from (G,) frames, one data set for each stream."""
    each = n // frames.count
    whitened = np.stack([frames.sample_whitened(rng, each, law) for rng in streams])
    return frames.unwhiten(whitened).swapaxes(1, 2).reshape(len(streams), frames.d, n)


class Population(NamedTuple):
    """The distributions that a parametric bootstrap draws from."""

    frames: Frame  # (G,), where G is 1 or counts the rows
    law: RadialLaw

    def draw(self, streams: Streams, n: int) -> Array:
        """Return (B, d, n) directions."""
        return draw(self.frames, streams, n, self.law)
