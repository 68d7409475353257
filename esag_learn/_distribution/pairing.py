"""n rows with G distributions, where G is 1 or n."""

import numpy as np

from .._support.typing import Array, Streams
from .frame import Frame
from .laws.base import RadialLaw


def draw(frames: Frame, streams: Streams, n: int, law: RadialLaw) -> Array:
    """Return (B, d, n) directions from (G,) frames, one data set for each stream."""
    each = n // len(frames.axes)
    whitened = np.stack([frames.sample_whitened(rng, each, law) for rng in streams])
    return frames.unwhiten(whitened).swapaxes(1, 2).reshape(len(streams), frames.d, n)
