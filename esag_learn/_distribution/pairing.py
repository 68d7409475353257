"""n rows with G distributions, where G is 1 or n."""

import numpy as np

from .._support.typing import Array
from .frame import Frame


def paired(frames: Frame, Y: Array) -> Array:
    """Arrange (..., d, n) columns as (..., G, d, n/G), to go with (..., G) frames."""
    if frames.concentration.shape[-1] == 1:
        return Y[..., None, :, :]
    return Y.swapaxes(-1, -2)[..., None]


def draw(frames: Frame, rng: np.random.Generator, n: int) -> Array:
    """Return (d, n) directions from (G,) frames."""
    sample = frames.sample(rng, n // len(frames.axes))
    return sample.swapaxes(0, 1).reshape(frames.d, n)
