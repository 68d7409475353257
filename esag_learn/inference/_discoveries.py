"""Control of false discoveries among many tests."""

import numpy as np

from .._support.typing import Array

# Tables and pictures call a q-value of at most this a discovery.
DISCOVERY = 0.1


def qvalues(pvalues: Array) -> Array:
    """Return Benjamini and Hochberg's adjusted values, along the last axis."""
    order, count = np.argsort(-pvalues, axis=-1), pvalues.shape[-1]
    scaled = (
        np.take_along_axis(pvalues, order, axis=-1) * count / np.arange(count, 0, -1)
    )
    result = np.empty_like(scaled)
    np.put_along_axis(result, order, np.minimum.accumulate(scaled, axis=-1), axis=-1)
    return result
