"""Maximum likelihood without covariates, and the choice among its local maxima.

The objective is the weighted mean of log f, less alpha Σ (log λ_j)².
"""

import numpy as np

from ..._distribution.frames import Frame
from ..._distribution.laws import RadialLaw
from ..._rows import Rows
from ..._utils.arrays import Array
from .scoring import FrameMaxima, FrameSolver, make_rho_positive
from .shape import Shape
from .spiked import fit_spiked
from .starts import (
    FarSide,
    alternative_starts,
    far_side,
    has_ambiguous_mean,
    mean_direction,
    start_about,
)

# The estimators' defaults. A gain of 1e-10 a row fixes the parameters to about 1e-5.
TOL, MAX_ITER = 1e-10, 500
# Past this ratio of eigenvalues, rounding in data stored as float32 may decide the fit.
DOUBTFUL_RATIO = 1e12
# Every start gets this many steps, which is enough to tell the promising ones.
_TRIAL_STEPS = 4
# A start this far behind the best, in log-likelihood per row, is not pursued.
_HOPELESS = 0.5
# Larger than any gap in log-likelihood per row, so it ranks a maximum last.
_EMPTY_LOBE_HANDICAP = 1e6
# Objectives within this many `tol` are two finds of one maximum.
_SAME_MAXIMUM = 100


def fit_frames(
    stack: Rows,
    shape: Shape,
    law: RadialLaw,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    start: Frame | None = None,
    try_other_starts: bool = False,
) -> FrameMaxima:
    """Fit each data set of a stack.

    A `start` must have the shape's ties, and is the only start unless
    `try_other_starts` is set. Other starts are tried only where the likelihood may have
    several maxima.
    """
    if shape.is_low_rank:
        return fit_spiked(stack, shape, law, tol, max_iter, start)
    solver = FrameSolver(shape, law, tol)
    if start is not None:
        fit = solver.maximise(start.in_full(), stack, max_iter)
    else:
        start, try_other_starts = start_about(mean_direction(stack), stack, shape), True
        # An isotropic model has no other axis that could serve as the mean.
        postponed = has_ambiguous_mean(start) & (not shape.isotropic)
        fit = solver.maximise(start, stack, np.where(postponed, 0, max_iter))
    if try_other_starts:
        doubtful = np.flatnonzero(_may_have_other_maxima(fit, solver))
        if doubtful.size:
            again = _best_of_starts(fit[doubtful], stack[doubtful], solver, max_iter)
            fit[doubtful] = again
    make_rho_positive(fit.frame)
    return fit


def _may_have_other_maxima(fit: FrameMaxima, solver: FrameSolver) -> Array:
    """Tell where another axis of the rows might serve better as their mean."""
    # Outliers, such as a few reversed rows, can also make another axis the better mean.
    # They show as a log-density that varies four times as much as it should.
    usual = solver.law.log_density_variance(solver.shape.d)
    has_outliers = fit.log_f_variance > 4 * usual + 2
    suspect = has_ambiguous_mean(fit.frame) | has_outliers
    return suspect & ~fit.degenerate & (not solver.shape.isotropic)


def _best_of_starts(
    best: FrameMaxima, stack: Rows, solver: FrameSolver, max_iter: int
) -> FrameMaxima:
    """Try every start briefly, finish the promising ones, and keep the best."""
    starts = best.frame, *alternative_starts(stack, solver.shape)
    trials = [solver.maximise(x, stack, min(_TRIAL_STEPS, max_iter)) for x in starts]
    side = far_side(stack)

    def handicap(fit: FrameMaxima, side: FarSide) -> Array:
        # A collapse is not handicapped: it must win, so that it is reported.
        empty = side.has_empty_lobe(fit.frame, solver.law) & ~fit.degenerate
        return _EMPTY_LOBE_HANDICAP * empty

    leader = np.max([x.objective - handicap(x, side) for x in trials], axis=0)
    # The first trial carries on from `best`, so an unfinished `best` has no claim.
    best_handicap = np.where(best.converged, handicap(best, side), np.inf)
    for trial in trials:
        index = np.flatnonzero(trial.objective >= leader - _HOPELESS)
        if not index.size:
            continue
        spent = trial.n_iter[index]
        candidate = solver.maximise(trial.frame[index], stack[index], max_iter - spent)
        candidate.n_iter += spent
        candidate_handicap = handicap(candidate, side[index])
        # Between two finds of one maximum, keep the first that converged.
        priority = best.converged[index] * 1.0 - 0.5 * candidate.converged
        needed = _SAME_MAXIMUM * solver.tol * priority
        needed += candidate_handicap - best_handicap[index]
        wins = candidate.objective - best.objective[index] >= needed
        best[index[wins]] = candidate[wins]
        best_handicap[index[wins]] = candidate_handicap[wins]
    return best
