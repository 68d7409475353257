"""EM for components that are held thin.

Any component may come to have few rows, so each M-step is the one-step fit. That is no
exact maximum, and the objective can fall slightly on its way to the fixed point.
"""

from copy import deepcopy

import numpy as np

from ..._distribution.laws.base import RadialLaw
from ..._distribution.laws.choice import tabulated
from ..._distribution.thin_frame import SpikedFrame
from ..._support.typing import Array
from ..marginal.scores import shape_penalty
from ..marginal.thin import spiked_solver
from .em import EM, Expectation, log_joint, posterior

# In many dimensions most responsibilities are far below this, beside the largest.
_NEGLIGIBLE = 1e-8
_FEW_MOVED = 0.1  # rows
_TOL, _MOST_STEPS = 1e-2, 20


class SpikedEM(EM):
    def _e_step(self, frame: SpikedFrame, shares: Array, law: RadialLaw) -> Expectation:
        weights, mixed = posterior(log_joint(frame, shares, self._Y, tabulated(law)))
        alphas = self._alpha_each / weights.mean(axis=1)
        penalty = shape_penalty(frame.tangent_eigenvalues(), self._alpha_each).sum()
        return Expectation(
            frame, shares, float(mixed.mean() - penalty), weights, alphas
        )

    def _m_step(self, state: Expectation, law: RadialLaw) -> Expectation:
        """Refit only the components whose rows have changed."""
        frames, fitted_to = deepcopy(state.frame), state.weights.copy()
        for j, weights in enumerate(state.weights):
            if (
                state.fitted_to is not None
                and np.abs(weights - state.fitted_to[j]).sum() < _FEW_MOVED
            ):
                fitted_to[j] = state.fitted_to[j]
                continue
            weights = np.where(weights > _NEGLIGIBLE * weights.max(), weights, 0)
            solver = spiked_solver(
                self._Y, weights, state.alphas[j], self._shape.rank, law
            )
            frames[j] = solver.one_step(
                _TOL, _MOST_STEPS, frames.direction[j]
            ).end.frame
        return self._e_step(frames, state.weights.mean(axis=1), law)._replace(
            fitted_to=fitted_to
        )
