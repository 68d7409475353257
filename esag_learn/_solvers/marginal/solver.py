"""Maximum likelihood without covariates, for a stack of data sets at once.

It maximises the weighted mean of log f, less alpha Σ (log λ_j)², by scoring steps in
the current eigenframe. Steps that lower the objective are halved, and limited-memory
BFGS takes over if a few steps were not enough. A data set is done when the gain that
a scoring step predicts is below `tol`. No data set's path depends on the others.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._distribution.frame import Frame
from ..._support.typing import Array
from .acceleration import Accelerator, dot
from .lobes import FarSide, far_side
from .rivals import rival_starts
from .shapes import Shape
from .starts import is_ambiguous, mean_direction, start_about
from .steps import (
    Slope,
    Stack,
    make_forwards,
    move,
    penalty,
    safe_length,
    sharpness,
    slope_at,
)

TOL, MAX_ITER = 1e-10, 500
_PLAIN_STEPS = 4
_MOST_HALVINGS = 30
_TRIAL_STEPS = 4
# A start this far behind the best, in log-likelihood per row, is not pursued.
_HOPELESS = 0.5
# Past either of these, rounding decides the fit: the likelihood is running away.
_MAX_EIGENVALUE_RATIO = 1e16
_MAX_SHARPNESS = 1e13
# Past this, rounding in data stored as float32 may decide it.
DOUBTFUL_RATIO = 1e12


class FrameFit(NamedTuple):
    frame: Frame
    objective: Array  # (B,) the mean log-likelihood less the penalty
    n_iter: Array
    converged: Array
    degenerate: Array  # the spread collapsed in some direction
    unevenness: Array  # as in `Slope`

    def log_likelihood(self, alpha: float) -> Array:
        """Return the weighted mean log-likelihood."""
        return self.objective + penalty(self.frame.eigenvalues, np.asarray(alpha))


def fit_frames(
    Y: Array,
    shape: Shape,
    *,
    weights: Array | None = None,
    alpha: Array | float = 0.0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    start: Frame | None = None,
) -> FrameFit:
    """Fit (B, d, n) unit columns, or one (1, d, n) set under (B, n) weights.

    With a `start`, which must have the shape's ties, climb from there alone.
    """
    B = len(Y if weights is None else weights)
    if weights is not None:
        weights = weights / weights.max(axis=1, keepdims=True)
        weights /= weights.sum(axis=1, keepdims=True)
    stack = Stack(Y, weights, np.full(B, alpha, dtype=float))
    if start is None and not shape.isotropic:
        fit = _best_climb(stack, shape, tol, max_iter)
    else:  # an isotropic log-likelihood is concave in μ
        start = start or start_about(mean_direction(stack), stack, shape)
        fit = _climb(start, stack, shape, tol, max_iter)
    make_forwards(fit.frame)
    return fit


def _best_climb(stack: Stack, shape: Shape, tol: float, max_iter: int) -> FrameFit:
    """Climb from the mean direction, and from rival starts where that may not do."""
    start = start_about(mean_direction(stack), stack, shape)
    fit = _climb(start, stack, shape, tol, np.where(is_ambiguous(start), 0, max_iter))
    # Outliers, such as a few reversed rows, can also make another axis the better mean.
    outliers = fit.unevenness > 2 * shape.d
    doubtful = np.flatnonzero((is_ambiguous(fit.frame) | outliers) & ~fit.degenerate)
    if doubtful.size:
        part = stack if doubtful.size == outliers.size else stack.take(doubtful)
        best = _best_rival(_take(fit, doubtful), part, shape, tol, max_iter)
        _put(fit, doubtful, best)
    return fit


def _put(whole: tuple[Any, ...], index: Any, part: tuple[Any, ...]) -> None:
    """Write into every array of a tuple of arrays and frames."""
    for target, source in zip(whole, part, strict=True):
        if isinstance(target, tuple):
            _put(target, index, source)
        else:
            target[index] = source


def _take(whole: Any, index: Any) -> Any:
    return type(whole)(
        *(_take(x, index) if isinstance(x, tuple) else x[index] for x in whole)
    )


def _handicap(fit: FrameFit, side: FarSide) -> Array:
    """Rank maxima with an empty lobe last. A collapse still wins, to be reported."""
    return 1e6 * (side.has_empty_lobe(fit.frame) & ~fit.degenerate)


def _best_rival(
    fit: FrameFit, stack: Stack, shape: Shape, tol: float, max_iter: int
) -> FrameFit:
    """Climb from each promising start, and return the best of them and `fit`."""
    trials = [
        _climb(start, stack, shape, tol, min(_TRIAL_STEPS, max_iter))
        for start in (fit.frame, *rival_starts(stack, shape))
    ]
    side = far_side(stack)
    best = np.max([x.objective - _handicap(x, side) for x in trials], axis=0)
    # The first trial carries on from `fit`, so an unfinished `fit` has no claim.
    held = np.where(fit.converged, _handicap(fit, side), np.inf)
    for trial in trials:
        index = np.flatnonzero(trial.objective >= best - _HOPELESS)
        if index.size:
            part = stack if index.size == best.size else stack.take(index)
            spent = trial.n_iter[index]
            rival = _climb(trial.frame.take(index), part, shape, tol, max_iter - spent)
            rival.n_iter[:] += spent
            # Between two finds of one maximum, keep the first that converged.
            margin = 100 * tol * (fit.converged[index] * 1.0 - 0.5 * rival.converged)
            handicap = _handicap(rival, _take(side, index))
            lead = rival.objective - fit.objective[index]
            wins = lead >= margin + (handicap - held[index])
            _put(fit, index[wins], _take(rival, wins))
            held[index[wins]] = handicap[wins]
    return fit


def _climb(
    frame: Frame, stack: Stack, shape: Shape, tol: float, max_iter: Array | int
) -> FrameFit:
    B, k = frame.eigenvalues.shape
    active, stuck = np.arange(B), np.zeros(B, dtype=bool)
    result: FrameFit | None = None
    accelerator: Accelerator | None = None
    slope = slope_at(frame, stack, shape)
    budget = np.full(B, max_iter)
    for n_iter in itertools.count():
        sharp = sharpness(frame)
        # Rounding in the rows' coordinates, as the objective feels it.
        noise = 2e-15 * (sharp + k * k)
        degenerate = (sharp > _MAX_SHARPNESS) | (
            frame.eigenvalues[:, -1] > _MAX_EIGENVALUE_RATIO * frame.eigenvalues[:, 0]
        )
        flat = dot(slope.gradient, slope.gradient) < 2 * tol + noise * noise
        done = flat | degenerate | stuck | (n_iter >= budget[active])
        if done.any():
            counts = np.full(len(active), n_iter)
            status = flat & ~degenerate, degenerate, slope.unevenness
            now = FrameFit(frame, slope.objective, counts, *status)
            if result is None:
                result = _take(now, active)
            else:
                _put(result, active[done], _take(now, done))
            if done.all():
                break
            going = ~done
            active, noise, stack = active[going], noise[going], stack.take(going)
            frame, slope = frame.take(going), _take(slope, going)
            if accelerator:
                accelerator.keep(going)
        if n_iter == _PLAIN_STEPS:
            accelerator = Accelerator(slope.gradient, k)
        ascent = accelerator.direction() if accelerator else slope.gradient
        step = ascent / slope.scale
        frame, slope, turn, length = _search(frame, slope, step, noise, stack, shape)
        stuck = length == 0
        if accelerator:
            accelerator.record(length, turn, slope.gradient)
    assert result is not None
    return result


def _search(
    frame: Frame, slope: Slope, step: Array, noise: Array, stack: Stack, shape: Shape
) -> tuple[Frame, Slope, Array, Array]:
    """Halve each step until it does not lower the objective; length 0 if none did."""
    length, floor = safe_length(step, shape.d - 1), slope.objective - noise
    new_frame, turn = move(frame, length[:, None] * step, shape)
    new_slope = slope_at(new_frame, stack, shape)
    for halving in range(1, _MOST_HALVINGS + 1):
        rising = new_slope.objective >= floor
        if rising.all():
            break
        low = np.flatnonzero(~rising)
        length[low] *= 0.5 if halving < _MOST_HALVINGS else 0.0
        retry, turn[low] = move(frame.take(low), length[low, None] * step[low], shape)
        _put(new_frame, low, retry)
        _put(new_slope, low, slope_at(retry, stack.take(low), shape))
    return new_frame, new_slope, turn, length
