"""Rows in the whitened coordinates of their own distributions.

Rows as turns from their own groups' means.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.arrays import Stacked, group_sums
from .._utils.linalg import unit_columns
from .._utils.typing import Array
from .density import Density
from .frames import Frame
from .laws import RadialLaw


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


def about_group_means(Y: Array, groups: Array) -> Array:
    """Return (d, n) tangent vectors at one point, as long as each row's angle.

    They get there from their groups' means by the shortest rotation.
    """
    means = unit_columns(group_sums(Y.T, groups).T + 1e-12)[:, groups]
    cosines = (Y * means).sum(axis=0)
    tangents = Y - cosines * means
    sines = np.linalg.norm(tangents, axis=0)
    tangents *= np.arctan2(sines, cosines) / np.maximum(sines, 1e-300)
    # A point off the axes, so that no mean of rounded angles lies just opposite to it.
    centre = unit_columns(
        means.mean(axis=1, keepdims=True) + 1e-4 * np.cos(np.c_[: len(Y)])
    )
    between = means + centre
    return tangents - between * (centre.T @ tangents) / (1 + centre.T @ means)
