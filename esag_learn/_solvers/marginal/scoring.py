"""Fisher scoring from a given start, for a stack of data sets at once.

A step is a vector of 1 + k + k² numbers:

- a change of asinh ρ (ρ may turn negative on the way, which reverses u);
- a tilt of u towards each v_j, which carries the other axes along;
- a symmetric S of trace 0, for Λ → Λ^½ exp(S) Λ^½.

Steps that lower the objective are halved, and L-BFGS takes over if a few steps were not
enough. A data set has converged when the gain that a scoring step predicts is below
`tol`. No data set's path depends on the others.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..._distribution.frames import EigenFrame, unit_product
from ..._distribution.laws import RadialLaw
from ..._rows import Rows
from ..._utils.arrays import Stacked
from ..._utils.linalg import diagonal_view, lbfgs_direction, row_dot
from ..._utils.typing import Array
from .scores import ScoreAndInformation, score_and_information
from .shape import Shape

# No step changes a log-scale by much more than this.
_LONGEST_STEP = 1.5


def split_step(step: Array, k: int) -> tuple[Array, Array, Array]:
    return step[:, 0], step[:, 1 : k + 1], step[:, k + 1 :].reshape(-1, k, k)


def safe_length(step: Array, k: int) -> Array:
    """Return the (B,) factors, at most 1, that keep steps within bounds."""
    change, tilt, S = split_step(step, k)
    squares = np.maximum((tilt * tilt).sum(axis=1), (S * S).sum(axis=2).max(axis=1))
    size = np.maximum(np.abs(change), np.sqrt(squares))
    return _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)


def _svd(matrices: Array) -> tuple[Array, ...]:
    """Decompose matrices, by LAPACK's slower method if its quick one fails on ties."""
    try:
        return tuple(np.linalg.svd(matrices))
    except np.linalg.LinAlgError:
        each = [linalg.svd(x, lapack_driver="gesvd") for x in matrices]
        return tuple(map(np.array, zip(*each, strict=True)))


def move(frame: EigenFrame, step: Array, shape: Shape) -> tuple[EigenFrame, Array]:
    """Take a step. Also return the rotation from old whitened axes to new ones."""
    B, k = frame.eigenvalues.shape
    change, tilt, S = split_step(step, k)
    rho = np.sinh(np.arcsinh(frame.concentration) + change)

    tangent, u = frame.axes[:, :-1], frame.axes[:, -1:]
    row, column = tilt[:, None], tilt[..., None]
    length = np.sqrt(1 + row @ column)
    new_u = (u + row @ tangent) / length
    tangent = tangent - column * ((u + new_u) / (1 + length))

    if shape.isotropic:
        values, turn = frame.eigenvalues, np.tile(np.eye(k), (B, 1, 1))
    else:
        half = S @ S / 8 + S / 2  # exp(S/2) to second order, always positive definite
        diagonal_view(half)[:] += 1
        # Decomposing the root of V, not V, keeps the small eigenvalues' digits.
        left, roots, right = _svd(np.sqrt(frame.eigenvalues)[..., None] * half)
        values = unit_product(shape.average(2 * np.log(roots[:, ::-1])))
        tangent, turn = left.swapaxes(1, 2)[:, ::-1] @ tangent, right[:, ::-1]
    return EigenFrame(rho, values, np.concatenate([tangent, new_u], axis=1)), turn


def turned(step: Array, turn: Array) -> Array:
    """Express steps or gradients in whitened axes rotated by `turn`."""
    _, tilt, S = split_step(step, turn.shape[-1])
    S = turn @ S @ turn.swapaxes(1, 2)
    tilt = (turn @ tilt[..., None])[..., 0]
    return np.concatenate([step[:, :1], tilt, S.reshape(len(step), -1)], axis=1)


def inverse_spread(frame: EigenFrame) -> Array:
    """Return roughly 1 over the smallest angular standard deviation."""
    values = frame.eigenvalues
    return np.sqrt((frame.concentration**2 + values[:, -1]) / values[:, 0])


def make_rho_positive(frame: EigenFrame) -> None:
    """Make ρ positive, so that μ carries the direction even for symmetric rows."""
    rho, _, axes = frame.parts()
    axes[:, -1] *= np.copysign(1.0, rho)[:, None]
    np.maximum(np.abs(rho), 1e-100, out=rho)


# The steps that L-BFGS remembers. Ten is the usual choice, as in SciPy.
_MEMORY = 10
# Powell's damping keeps at least this share of the curvature that was expected.
_DAMPING = 0.2
# A step that had to be cut shorter than this shows that the history misleads.
_TRUSTED_LENGTH = 0.01


class Accelerator:
    """L-BFGS, which learns the part of the information that is not diagonal.

    The eigenvectors turn at every step, so the history is kept in the whitened axes of
    the moment at which it began.
    """

    def __init__(self, gradient: Array, k: int) -> None:
        self._gradient = gradient
        self._turn = np.tile(np.eye(k), (len(gradient), 1, 1))
        self._direction = gradient
        self._pairs: list[tuple[Array, ...]] = []

    def direction(self) -> Array:
        """Return the next ascent direction, in the current axes."""
        self._direction = lbfgs_direction(self._gradient, self._pairs, lambda x: x)
        return turned(self._direction, self._turn)

    def record(self, length: Array, turn: Array, gradient: Array) -> None:
        """Note a step of `length` times the last direction, and the new gradient."""
        self._turn = turn @ self._turn
        gradient = turned(gradient, self._turn.swapaxes(1, 2))
        step, change = length[:, None] * self._direction, self._gradient - gradient
        # Where the surface is not concave, damping makes the next step longer.
        expected = length * row_dot(step, self._gradient)
        curvature = row_dot(step, change)
        shortfall = np.maximum(_DAMPING * expected - curvature, 0)
        damping = shortfall / np.maximum(expected, 1e-300) * length
        change += damping[:, None] * self._gradient
        curvature += shortfall
        trust = length > _TRUSTED_LENGTH
        inverse = (curvature > 1e-100) / np.maximum(curvature, 1e-100)
        kept = [(s, y, r * trust) for s, y, r in self._pairs[1 - _MEMORY :]]
        self._pairs = [*kept, (step, change, inverse)]
        self._gradient = gradient

    def keep(self, index: Any) -> None:
        """Drop the data sets that have finished."""
        self._gradient, self._turn = self._gradient[index], self._turn[index]
        self._pairs = [tuple(part[index] for part in pair) for pair in self._pairs]


# Data that follow the model converge in this many, and need no acceleration. A given df
# seldom suits the data as closely, so heavy tails get it sooner.
_PLAIN_STEPS, _PLAIN_STEPS_WITH_HEAVY_TAILS = 4, 2
# After this many, a step is a billionth of its first length.
_MOST_HALVINGS = 30
# Past either of these, a double's sixteen digits are used up: the likelihood is
# unbounded.
_MAX_EIGENVALUE_RATIO = 1e16
_MAX_INVERSE_SPREAD = 1e13
# The rounding error of one coordinate, with a margin.
_ROUNDING = 2e-15


@dataclass(slots=True)
class FrameMaxima(Stacked):
    """A stack of fits without covariates."""

    frame: Any  # an EigenFrame, or a SpikedFrame for a low rank
    objective: Array  # (B,) the mean log-likelihood less the penalty
    n_iter: Array
    converged: Array
    degenerate: Array  # the spread collapsed in some direction
    log_f_variance: Array


class FrameSolver(NamedTuple):
    """The model that is fitted, and when to stop."""

    shape: Shape
    law: RadialLaw
    tol: float

    def maximise(
        self, frame: EigenFrame, stack: Rows, max_iter: Array | int
    ) -> FrameMaxima:
        """Iterate each data set until it converges, collapses or runs out of steps."""
        B, k = frame.eigenvalues.shape
        active, stuck = np.arange(B), np.zeros(B, dtype=bool)
        result: FrameMaxima | None = None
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
                now = FrameMaxima(frame, slope.objective, counts, *status)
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
        self, frame: EigenFrame, step: Array, floor: Array, stack: Rows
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
