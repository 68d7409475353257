"""A table model's settings."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from .._support.typing import Array, Seed


class Options(NamedTuple):
    """A table model's settings, as the user gave them."""

    formula: str | None = None
    shape_formula: str | None = None
    convention: str | None = None
    degrees: bool = True
    period: float | None = None
    detection_limits: Any = None
    power: Any = 1.0
    df: Any = "auto"
    alpha: Any = 0.0
    l1_ratio: Any = 0.0
    shape_alpha: Any = "auto"
    rank: Any = None
    groups: Any = None
    n_jobs: int | None = None
    random_state: Seed = 0
    verbose: bool | str = "auto"

    def fingerprint(self, *arrays: Array) -> str:
        """Sum up the rows, and the settings that bear on the answer."""
        digest = hashlib.sha256(repr(self._replace(n_jobs=None, verbose="")).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return digest.hexdigest()
