"""Expected shares: a model's own means, calibrated to the observed shares.

The calibration is softmax(log m(x) + Bᵀz), where m is the model's mean and z the row of
the design. B maximises the multinomial quasi-likelihood. So the expected shares average
to the observed ones in every level of every factor, whether or not the model is true.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from ..._support.typing import Array
from ..regression.design import ModelMatrix
from .curvature import Curvature
from .shares import usual_shares

# It keeps B finite where a part is absent. It is per mean share.
_TINY_RIDGE = 1e-7
_MOST_STEPS, _LONGEST_STEP, _TOL = 100, 4.0, 1e-5
_LONGER_FALL = 3


class Calibration(NamedTuple):
    """The quasi-likelihood of the m distinct rows of a design. The weights sum to 1."""

    offsets: Array  # (m, d)
    shares: Array  # (m, d) the mean of those rows' own
    weights: Array
    design: ModelMatrix
    alpha: float

    @property
    def _ridge(self) -> Array:
        """The (d, r) curvatures of the penalty."""
        usual = usual_shares(self.shares, self.weights)
        return np.outer(usual, _TINY_RIDGE + 2 * self.alpha * self.design.ridge[0])

    def _logits(self, B: Array) -> Array:
        return self.offsets + (B @ self.design.Z[0]).T

    def _objective(self, B: Array, ridge: Array) -> float:
        terms = (self.shares * log_softmax(self._logits(B), axis=1)).sum(axis=1)
        return float(self.weights @ terms - 0.5 * (ridge * B * B).sum())

    def _curvature(self, fitted: Array) -> Curvature:
        return Curvature.at(fitted, self.weights, self.design.Z[0].T, self._ridge)

    def solve(self) -> tuple[Array, bool]:
        """Return the (d, r) B, by Newton's steps, and whether they converged."""
        Z, ridge = self.design.Z[0], self._ridge
        usual, B = usual_shares(self.shares, self.weights), np.zeros(ridge.shape)
        B[:, 0] = np.log(usual / (self.weights @ softmax(self.offsets, axis=1)))
        for _ in range(_MOST_STEPS):
            fitted = softmax(self._logits(B), axis=1)
            gradient = ((self.shares - fitted).T * self.weights) @ Z.T - ridge * B
            # Rare parts hardly move the objective, so each is judged by its size.
            if np.abs(gradient / np.maximum(usual, 1e-9)[:, None]).max() < _TOL:
                return B, True
            step = self._curvature(fitted).solve(gradient)
            # A part may rise freely as far as its usual share.
            gaps = np.log(np.maximum(fitted, 1e-300) / np.maximum(fitted, usual))
            rises = np.maximum(((step @ Z).T + gaps).max(axis=0), _LONGEST_STEP)
            # Where it is absent, nothing else keeps a fall from overshooting.
            rises = np.maximum(rises, np.abs(step).max(axis=1) / _LONGER_FALL)
            held = step * (_LONGEST_STEP / rises[:, None])
            step = (
                held
                if (held * gradient).sum() > 0
                else step * _LONGEST_STEP / rises.max()
            )
            floor = self._objective(B, ridge) - 1e-13
            while self._objective(B + step, ridge) < floor:
                step /= 2
            B = B + step
            B -= usual @ B  # this changes no share, and leaves the least penalty
        return B, False
