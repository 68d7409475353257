"""Keeps temporary arrays small, and cheap to allocate."""

from functools import cache

import numpy as np

VALUES_IN_CACHE = 2**16
_FEWEST_ROWS = 1024  # below this, the overhead of NumPy's calls outweighs the cache
_LARGEST_REUSED_BLOCK = 2**25 - 2**16  # just under glibc's limit of 32 MB


def row_chunks(n: int, width: int) -> list[slice]:
    """Split n rows of `width` numbers into runs whose temporaries stay in cache."""
    size = max(VALUES_IN_CACHE // width, _FEWEST_ROWS)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def batch_size(values_each: int) -> int:
    """Return how many data sets of this size to fit as one stack."""
    return max(1, VALUES_IN_CACHE // values_each)


@cache
def reuse_freed_memory() -> None:
    """Make glibc reuse the memory of temporaries, instead of mapping it afresh.

    It does so once it has freed one larger block. No page of this one is touched.
    """
    np.empty(_LARGEST_REUSED_BLOCK, dtype=np.uint8)
