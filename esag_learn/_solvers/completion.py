"""Completes rows with hidden cells, under the distributions that they are given."""

import numpy as np

from .._distribution.frame import Frame
from .._distribution.thin_frame import FactorFrame
from .._support.typing import Array, Streams
from .censored.gibbs import impute_full_shape
from .censored.rows import Amounts
from .low_rank.law import impute_low_rank


def impute(
    frames: Frame,
    df: float,
    amounts: Amounts,
    power: float,
    streams: Streams,
    by_means: bool = False,
) -> Array:
    """Return (d, n) directions, with the hidden cells drawn.

    With no streams they are put at their expected values. Under a full shape that takes
    `by_means`: otherwise the rows lie as near to their means as they can.
    """
    if isinstance(frames, FactorFrame) and amounts.censored.any():
        df = df if streams or by_means else np.inf  # a region knows no df
        return impute_low_rank(
            frames, df, amounts, power, streams[0] if streams else None
        )
    return impute_full_shape(frames, df, amounts.on_sphere(power), streams, by_means)
