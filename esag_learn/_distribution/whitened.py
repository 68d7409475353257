"""Rows in the whitened coordinates of their own distributions."""

from dataclasses import dataclass

import numpy as np

from .._support.stacked import Stacked
from .._support.typing import Array
from .frame import Frame
from .laws.base import Density, RadialLaw


@dataclass(slots=True)
class WhitenedRows(Stacked):
    """B data sets of n rows. What all rows share has a last axis of length 1."""

    rho: Array  # (B, n)
    c: Array  # (B, n)
    w: Array  # (B, k, n), in a tangent basis that turns smoothly from row to row
    trace: Array  # (B, n), of V

    @classmethod
    def in_frames(cls, frames: Frame, Y: Array) -> "WhitenedRows":
        """Whiten (B, d, n) columns by (B,) frames."""
        whitened, _ = frames.whiten(Y)
        rho, trace = frames.concentration[:, None], frames.trace[:, None]
        return cls(rho, whitened[:, -1], whitened[:, :-1], trace)

    @classmethod
    def each_in_own(cls, frames: Frame, Y: Array) -> "WhitenedRows":
        """Whiten (B, d, n) columns by (B, n) frames, or by (B, 1)."""
        whitened = frames.to_whitened(Y.swapaxes(1, 2)[..., None])[..., 0].swapaxes(
            1, 2
        )
        return cls(
            frames.concentration, whitened[:, -1], whitened[:, :-1], frames.trace
        )

    @property
    def d(self) -> int:
        return self.w.shape[1] + 1

    @property
    def Q(self) -> Array:
        return np.einsum("bjn,bjn->bn", self.w, self.w)

    def t1(self) -> Array:
        """Return the paper's (‖μ‖² + the sum of all d eigenvalues) Q."""
        return (self.rho**2 + self.trace) * self.Q

    def density(self, law: RadialLaw) -> Density:
        return law.density(self.d, self.rho, self.c, self.Q)

    def tails(self, law: RadialLaw) -> Array:
        return law.tail_probability(self.d, self.rho, self.c, self.Q)
