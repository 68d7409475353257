"""One ascent from a given start, for a stack of data sets at once.

It takes scoring steps in the current eigenframe. Steps that lower the objective are
halved, and limited-memory BFGS takes over if a few steps were not enough. A data set is
done when the gain that a scoring step predicts is below `tol`. No data set's path
depends on the others.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.laws.base import RadialLaw
from ..._support.stacked import Stacked
from ..._support.typing import Array
from ..lbfgs import row_dot
from .acceleration import Accelerator
from .scores import ScoreAndInformation, score_and_information, shape_penalty
from .shapes import Shape
from .stack import Stack
from .steps import inverse_spread, move, safe_length

# Data that follow the model converge in this many, and need no acceleration. A given df
# seldom suits the data as closely, so heavy tails get it sooner.
_PLAIN_STEPS, _PLAIN_STEPS_WITH_HEAVY_TAILS = 4, 2
_MOST_HALVINGS = 30
# Past either of these, rounding decides the fit: the likelihood is running away.
_MAX_EIGENVALUE_RATIO = 1e16
_MAX_INVERSE_SPREAD = 1e13
# The rounding error of one coordinate, with a margin.
_ROUNDING = 2e-15


@dataclass(slots=True)
class FrameFit(Stacked):
    frame: Any  # an EigenFrame, or a TiedFrame for a thin shape
    objective: Array  # (B,) the mean log-likelihood less the penalty
    n_iter: Array
    converged: Array
    degenerate: Array  # the spread collapsed in some direction
    log_f_variance: Array

    def log_likelihood(self, alpha: float) -> Array:
        """Return the weighted mean log-likelihood."""
        return self.objective + shape_penalty(self.frame.tangent_eigenvalues(), alpha)


class FrameSolver(NamedTuple):
    """The model that is fitted, and when to stop."""

    shape: Shape
    law: RadialLaw
    tol: float

    def maximise(
        self, frame: EigenFrame, stack: Stack, max_iter: Array | int
    ) -> FrameFit:
        B, k = frame.eigenvalues.shape
        active, stuck = np.arange(B), np.zeros(B, dtype=bool)
        result: FrameFit | None = None
        accelerator: Accelerator | None = None
        slope = score_and_information(frame, stack, self.shape, self.law)
        budget = np.full(B, max_iter)
        plain_steps = (
            _PLAIN_STEPS if self.law.df == np.inf else _PLAIN_STEPS_WITH_HEAVY_TAILS
        )
        for n_iter in itertools.count():
            sharp, values = inverse_spread(frame), frame.eigenvalues
            noise = _ROUNDING * (sharp + k * k)  # as the objective feels it
            degenerate = (sharp > _MAX_INVERSE_SPREAD) | (
                values[:, -1] > _MAX_EIGENVALUE_RATIO * values[:, 0]
            )
            flat = row_dot(slope.gradient, slope.gradient) < 2 * self.tol + noise**2
            done = flat | degenerate | stuck | (n_iter >= budget[active])
            if done.any():
                counts = np.full(len(active), n_iter)
                status = flat & ~degenerate, degenerate, slope.log_f_variance
                now = FrameFit(frame, slope.objective, counts, *status)
                if result is None:
                    result = now[active]
                else:
                    result[active[done]] = now[done]
                if done.all():
                    break
                going = ~done
                active, noise, stack = active[going], noise[going], stack[going]
                frame, slope = frame[going], slope[going]
                if accelerator:
                    accelerator.keep(going)
            if n_iter == plain_steps:
                accelerator = Accelerator(slope.gradient, k)
            ascent = accelerator.direction() if accelerator else slope.gradient
            frame, slope, turn, length = self._halving_search(
                frame, ascent / slope.scale, slope.objective - noise, stack
            )
            stuck = length == 0
            if accelerator:
                accelerator.record(length, turn, slope.gradient)
        assert result is not None
        return result

    def _halving_search(
        self, frame: EigenFrame, step: Array, floor: Array, stack: Stack
    ) -> tuple[EigenFrame, ScoreAndInformation, Array, Array]:
        """Halve each step until the objective stays above `floor`.

        Return the new frames and slopes, the turns of the axes, and the steps'
        lengths, which are 0 where no step would do.
        """
        shape, law = self.shape, self.law
        length = safe_length(step, shape.d - 1)
        moved, turn = move(frame, length[:, None] * step, shape)
        slope = score_and_information(moved, stack, shape, law)
        for halving in range(1, _MOST_HALVINGS + 1):
            accepted = slope.objective >= floor
            if accepted.all():
                break
            again = np.flatnonzero(~accepted)
            length[again] *= 0.5 if halving < _MOST_HALVINGS else 0.0
            shorter = length[again, None] * step[again]
            moved[again], turn[again] = move(frame[again], shorter, shape)
            slope[again] = score_and_information(moved[again], stack[again], shape, law)
        return moved, slope, turn, length
