"""Generalised EM for mixtures: each M-step is one step of the frame solver.

The objective is the mean log-likelihood less alpha times the mean over components of
Σ (log λ_j)². One pass over the rows serves both the E-step and the M-step's slope. If
the full step turns out to lower the objective, the solver's line search replaces it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._distribution.frame import Frame
from ..._distribution.laws.base import RadialLaw
from ..._support.memory import row_chunks
from ..._support.typing import Array
from ..distinct import label_distinct
from ..marginal.scores import (
    row_sums,
    score_from_sums,
    shape_penalty,
    whitened_density,
)
from ..marginal.shapes import Shape
from ..marginal.solver import DOUBTFUL_RATIO, fit_frames
from ..marginal.stack import Stack
from ..marginal.steps import inverse_spread, make_rho_positive, move, safe_length

# A component must rest on this many rows beyond the fewest that bound its likelihood.
_SPARE_ROWS = 0.5


class MixtureFit(NamedTuple):
    frame: Any  # the components that did not collapse
    shares: Array
    objectives: list[float]  # after each step since the last collapse
    converged: bool


def log_joint(frame: Frame, shares: Array, Y: Array, law: RadialLaw) -> Array:
    """Return the (K, n) logs of share times density."""
    with np.errstate(divide="ignore"):
        return frame.log_density(Y, law) + np.log(shares)[:, None]


def posterior(joint: Array) -> tuple[Array, Array]:
    """Return the (K, n) responsibilities and the (n,) log-densities."""
    top = joint.max(axis=0)
    # Subnormal weights would slow every product that they enter.
    odds = np.exp(np.maximum(joint - top, -300))
    total = odds.sum(axis=0)
    return odds / total, top + np.log(total)


class Expectation(NamedTuple):
    """The living components, and what an E-step finds about them."""

    frame: Any
    shares: Array
    objective: float
    weights: Array  # (K, n) responsibilities
    alphas: Array  # (K,) the penalty against each component's own mean log f
    slope: Any = None  # of the full frames
    fitted_to: Array | None = None  # the responsibilities behind each thin one


class EM:
    """A mixture of K components for (d, n) unit columns."""

    def __init__(self, Y: Array, K: int, shape: Shape, alpha: float) -> None:
        self._Y, self._shape, self._alpha_each = Y, shape, alpha / K
        self._labels = label_distinct(Y)
        self.n_distinct = int(self._labels.max()) + 1
        self.rows_needed = shape.min_rows(penalised=alpha > 0)

    def run(
        self,
        frame: Frame,
        shares: Array,
        law: RadialLaw,
        tol: float,
        max_iter: int,
    ) -> MixtureFit:
        """Climb from these components, and retire those that collapse."""
        state = self._e_step(frame, shares, law)
        objectives: list[float] = []
        converged = False
        while len(state.shares) > 1:
            support = self._support(state)
            if support.min() < self.rows_needed + _SPARE_ROWS:
                alive = np.arange(len(support)) != support.argmin()
                shares = state.shares[alive] / state.shares[alive].sum()
                state = self._e_step(state.frame[alive], shares, law)
                objectives, converged = [], False
            elif converged or len(objectives) == max_iter:
                break
            else:
                before, state = state.objective, self._m_step(state, law)
                objectives.append(state.objective)
                converged = abs(state.objective - before) < tol
        make_rho_positive(state.frame)
        return MixtureFit(
            state.frame, state.shares, objectives or [state.objective], converged
        )

    def _e_step(self, frame: Any, shares: Array, law: RadialLaw) -> Expectation:
        Y, (d, n), K = self._Y, self._Y.shape, len(shares)
        weights, total = np.empty((K, n)), 0.0
        terms, products = np.zeros((K, 1, 1)), np.zeros((K, 1, 1))
        for rows in row_chunks(n, K * d):
            whitened, density, log_f = whitened_density(frame, Y[:, rows], law)
            weights[:, rows], mixed = posterior(log_f + np.log(shares)[:, None])
            sums = row_sums(whitened, density, log_f, weights[:, rows])
            terms, products = terms + sums[0], products + sums[1]
            total += mixed.sum()
        sizes = weights.sum(axis=1)
        alphas, scale = self._alpha_each * n / sizes, sizes[:, None, None]
        slope = score_from_sums(
            frame, terms / scale, products / scale, alphas, self._shape
        )
        objective = total / n - shape_penalty(frame.eigenvalues, self._alpha_each).sum()
        return Expectation(frame, shares, float(objective), weights, alphas, slope)

    def _m_step(self, state: Expectation, law: RadialLaw) -> Expectation:
        shape, shares = self._shape, state.weights.mean(axis=1)
        step = state.slope.gradient / state.slope.scale
        step *= safe_length(step, shape.d - 1)[:, None]
        new = self._e_step(move(state.frame, step, shape)[0], shares, law)
        if new.objective >= state.objective:
            return new
        stack = Stack.of(self._Y[None], state.weights, state.alphas)
        fit = fit_frames(stack, shape, law, tol=0.0, max_iter=1, start=state.frame)
        return self._e_step(fit.frame, shares, law)

    def _support(self, state: Expectation) -> Array:
        """Return how many distinct rows each component rests on; 0 if it is flat."""
        weights, needed = state.weights, self.rows_needed
        tied = self.n_distinct < len(self._labels)
        if tied:
            weights = np.array([np.bincount(self._labels, row) for row in weights])
        totals = weights.sum(axis=1)
        effective = totals**2 / np.einsum("kn,kn->k", weights, weights)
        if tied:
            # Rounded rows heap on a few values. Enough of them beside the largest
            # heaps hold a component open, however uneven the heaps are.
            beside = np.sort(weights, axis=1)[:, :-needed].sum(axis=1)
            effective = np.maximum(effective, needed + beside - 1)
        values = state.frame.eigenvalues
        flat = values[:, -1] > DOUBTFUL_RATIO * values[:, 0]
        flat |= inverse_spread(state.frame) > DOUBTFUL_RATIO
        return np.where(flat, 0, np.minimum(totals, effective))
