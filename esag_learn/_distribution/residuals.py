"""Sections 4.1 and 4.2 of the paper: the residuals, Q and T1."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._utils.arrays import Array, Stacked
from .._utils.linalg import dot
from .density import Density
from .laws import RadialLaw

if TYPE_CHECKING:
    from .frames import Frame


def directional_residuals(Y: Array, means: Array) -> Array:
    """Return r = (I - ŷŷᵀ) y, the part of y orthogonal to its mean: equation (8).

    The first axis of the rows y and of the unit means ŷ counts coordinates.
    """
    return Y - dot(Y, means) * means


def q_statistic(whitened_residuals: Array) -> Array:
    """Return Q = rᵀV⁻¹r, the residual's squared Mahalanobis length: equation (9).

    It takes the (..., d - 1, n) coordinates w_j = (v_j·r)/√λ_j of the residuals along
    V's eigenvectors, so that V is never inverted. Then Q = Σ w_j².
    """
    return np.einsum("...jn,...jn->...n", whitened_residuals, whitened_residuals)


def t1_statistic(rho: Array, trace: Array, Q: Array) -> Array:
    """Return T1 = (‖μ‖² + Σ_j λ_j) Q, which is roughly χ²_{d-1}: equation (11).

    The sum is over all d eigenvalues, as in that equation and in the authors' code.
    Steps 4 and 6 of their Algorithm 1 print it with d - 1.
    """
    return (rho**2 + trace) * Q


@dataclass(slots=True)
class WhitenedRows(Stacked):
    """B data sets of n rows. What all rows share has a last axis of length 1."""

    rho: Array  # (B, n)
    c: Array  # (B, n)
    w: Array  # (B, k, n), in a tangent basis that turns smoothly from row to row

    @classmethod
    def in_frames(cls, frames: "Frame", Y: Array) -> "WhitenedRows":
        """Whiten (B, d, n) columns by (B,) frames."""
        whitened, _ = frames.whiten(Y)
        return cls(frames.concentration[:, None], whitened[:, -1], whitened[:, :-1])

    @classmethod
    def each_in_own(cls, frames: "Frame", Y: Array) -> "WhitenedRows":
        """Whiten (B, d, n) columns by (B, n) frames, or by (B, 1)."""
        columns = Y.swapaxes(1, 2)[..., None]
        whitened = frames.to_whitened(columns)[..., 0].swapaxes(1, 2)
        return cls(frames.concentration, whitened[:, -1], whitened[:, :-1])

    @property
    def d(self) -> int:
        return self.w.shape[1] + 1

    @property
    def Q(self) -> Array:
        return q_statistic(self.w)

    def t1(self, traces: Array) -> Array:
        """Return T1, given the traces of the rows' V."""
        return t1_statistic(self.rho, traces, self.Q)

    def density(self, law: RadialLaw) -> Density:
        return law.density(self.d, self.rho, self.c, self.Q)

    def tails(self, law: RadialLaw) -> Array:
        return law.tail_probability(self.d, self.rho, self.c, self.Q)
