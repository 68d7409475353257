"""The search over starts.

The first start is the fit with a constant shape, so no fit ends below that one. Under
the γ link the second comes from the log link. The rest, in rounds, perturb the best
fit so far. A round's starts, of all data sets, climb as one stack.

The default search is spent by its cost. It drops hopeless starts, and ends after a
round that leaves both informed starts unbeaten. A large problem gets only the log
link's.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._support.progress import progress_bar
from ..._support.typing import Array, Streams
from .bfgs import CHEAP_SIZE, Maximum, maximise, maximise_each_start
from .design import rounded
from .links import GammaLink
from .problem import Problem
from .starts import ROUGH_TOL, from_constant_shape, from_log_link, perturbed

# The default search spends about this much of rows × parameters × starts.
_DEFAULT_EFFORT = 2e5
# The starts in a round. The default search first probes with fewer.
_ROUND, _PROBING_ROUND = 4, 2
# Starts are compared to this much of the whole log-likelihood. The best is finished.
_COMPARISON_TOL = 1e-4
# Along the γ link's kinks a climb can go on for thousands of steps, fitting the noise
# of single rows. The default search ends one whose pace is below this much per row.
_CREEP = 5e-4
# Starts whose whole log-likelihoods differ by less than this found one maximum.
AGREEMENT = 0.05
# With less gain than this per row, the constant shape is fitted exactly as a check.
_CLEAR_GAIN = 0.02
# A row this much sharper than the median one is being fitted on its own.
_SPIKE = np.log(1e4)
# Larger than any gap in log-likelihood per row, so it ranks a collapse last.
_COLLAPSE_HANDICAP = 1e6


def spikes(problem: Problem, theta: Array) -> Array:
    """Return the (B, n) mask of rows whose spread has all but collapsed."""
    with np.errstate(all="ignore"):
        inverse_spread = problem.log_inverse_spread(theta)
    used = np.broadcast_to(problem.weights > 0, inverse_spread.shape)
    typical = [np.median(x[mask]) for x, mask in zip(inverse_spread, used, strict=True)]
    return inverse_spread > np.array(typical)[:, None] + _SPIKE


def has_varying_gamma(problem: Problem) -> bool:
    """Tell whether γ varies, which gives the likelihood kinks and local maxima."""
    return isinstance(problem.link, GammaLink)


def count_starts(problem: Problem, n_init: int | None, most: int) -> int:
    if not problem.link.size:  # there is no shape to perturb
        return 1
    if n_init is None and has_varying_gamma(problem):
        affordable = _DEFAULT_EFFORT // (problem.n * problem.size)
        return int(np.clip(affordable, 1, most))
    return n_init or 1


class _BestSoFar:
    """Each data set's best climb so far."""

    best: Maximum

    def __init__(self, problem: Problem, tol: float, screen: bool) -> None:
        self._problem, self._tol, self._screen = problem, tol, screen
        self.merit = np.full(problem.n_sets, -np.inf)
        self.winner = np.zeros(problem.n_sets, dtype=int)
        self.objectives: list[Array] = []  # for each start; NaN where it was not made

    def enter(self, sets: Array, end: Maximum) -> None:
        """Note where one start of these data sets ended."""
        number = len(self.objectives)
        # Of maxima that only the tolerance tells apart, the first wins.
        merit = end.objective - 10 * self._tol * number
        if self._screen:
            has_spikes = spikes(self._problem[sets], end.theta).any(axis=1)
            merit -= _COLLAPSE_HANDICAP * (end.degenerate | has_spikes)
        if not number:
            self.best = end[sets]
        wins = merit > self.merit[sets]
        self.best[sets[wins]] = end[wins]
        self.merit[sets[wins]], self.winner[sets[wins]] = merit[wins], number
        self.objectives.append(np.full(len(self.merit), np.nan))
        self.objectives[-1][sets] = end.objective

    def with_disagreeing_starts(self) -> Array:
        """Return the data sets on which one of the first two starts has been beaten."""
        shortfall = self.best.objective - np.min(self.objectives[:2], axis=0)
        return np.flatnonzero(shortfall > AGREEMENT / self._problem.n)

    def perturbed(self, sets: Array, streams: Streams) -> Array:
        """Return a start near each of these data sets' best climbs."""
        problem, theta = self._problem, self.best.theta
        return np.array([perturbed(problem[[b]], theta[b], streams[b]) for b in sets])


class Search(NamedTuple):
    marginal: EigenFrame  # (1,) the fit without covariates
    n_init: int | None  # None: as many as are worth their cost
    tol: float
    max_iter: int
    most_starts: int
    n_jobs: int | None = None
    verbose: bool | str = False

    def run(self, problem: Problem, streams: Streams) -> tuple[Maximum, Array]:
        """Return each data set's best climb, and the (B, starts) objectives of all."""
        if not has_varying_gamma(problem) or self.n_init == 1:
            best, objectives, _ = self._compare_starts(problem, streams, self.tol)
            return best, objectives
        # A search on a rugged surface would amplify the rounding of the covariates.
        mean, shape = (
            rounded(design, problem.weights, canonical=not problem.alpha)
            for design in (problem.mean, problem.shape)
        )
        coarse = replace(problem, mean=mean, shape=shape)
        tol = max(self.tol, _COMPARISON_TOL / problem.n)
        found, objectives, winner = self._compare_starts(coarse, streams, tol)
        theta = problem.project(*coarse.predictors(found.theta))
        best = maximise(
            problem,
            theta,
            self.tol,
            self.max_iter - found.n_iter,
            creep=self._creep(problem),
        )
        best.n_iter += found.n_iter
        objectives[np.arange(len(winner)), winner] = best.objective
        return best, objectives

    def _creep(self, problem: Problem) -> float:
        return _CREEP if self.n_init is None and has_varying_gamma(problem) else 0.0

    def _compare_starts(
        self, problem: Problem, streams: Streams, tol: float
    ) -> tuple[Maximum, Array, Array]:
        """Return the best climbs, every start's objective, and the winners' numbers."""
        count = count_starts(problem, self.n_init, self.most_starts)
        sets = np.arange(problem.n_sets)
        board = _BestSoFar(problem, tol, screen=count > 1)
        with progress_bar(count, "Starts", self.verbose) as advance:
            # For one start of a small model, a simpler fit saves less than it costs.
            is_quick = count == 1 and problem.size <= CHEAP_SIZE
            constant = from_constant_shape(
                problem, self.marginal, None if is_quick else ROUGH_TOL
            )
            starts = self._informed_starts(problem, constant, count)
            target = np.full(len(sets), -np.inf)
            while starts:
                for end in self._maximise_all(problem[sets], starts, tol, target):
                    board.enter(sets, end)
                    advance(1)
                made, size = len(board.objectives), _ROUND
                if self.n_init is None:
                    sets = sets if made <= 2 else board.with_disagreeing_starts()
                    size = _PROBING_ROUND if made == 2 else _ROUND
                    target = board.merit[sets]
                size = min(size, count - made) if sets.size else 0
                starts = [board.perturbed(sets, streams) for _ in range(size)]
        best, winner = board.best, board.winner
        objectives = np.transpose(board.objectives)
        if not problem.shape.constant:
            low = self._raise_to_constant_shape(problem, best, constant, tol)
            objectives[low, 0], winner[low] = best.objective[low], 0
        return best, objectives, winner

    def _informed_starts(
        self, problem: Problem, constant: Array, count: int
    ) -> list[Array]:
        if not has_varying_gamma(problem) or self.n_init == 1:
            return [constant]
        smooth = from_log_link(problem, reference_axes(self.marginal), constant)
        return [constant, smooth] if count > 1 else [smooth]

    def _maximise_all(
        self, problem: Problem, starts: list[Array], tol: float, target: Array
    ) -> Iterator[Maximum]:
        """Yield the climbs from each (B, P) start."""
        owners = np.tile(np.arange(problem.n_sets), len(starts))
        stack = problem[owners], np.vstack(starts), target[owners]
        maximise_from = partial(
            maximise, tol=tol, max_iter=self.max_iter, creep=self._creep(problem)
        )
        return maximise_each_start(maximise_from, *stack, len(starts), self.n_jobs)

    def _raise_to_constant_shape(
        self, problem: Problem, best: Maximum, first: Array, tol: float
    ) -> Array:
        """Redo in place the fits that ended below the exact constant-shape one."""
        A = problem.split(best.theta)[0]
        central = problem.central_predictors(best.theta)[1]
        flattened = problem.merge(
            A, central.T[..., None] * problem.shape.centre[:, None]
        )
        alternative = np.maximum(
            *(problem.evaluate(x).value for x in (first, flattened))
        )
        near = np.flatnonzero(best.objective < alternative + _CLEAR_GAIN)
        if not near.size:
            return near
        exact = from_constant_shape(problem[near], self.marginal, self.tol)
        is_low = problem[near].evaluate(exact).value > best.objective[near]
        low = near[is_low]
        if low.size:
            best[low] = maximise(problem[low], exact[is_low], tol, self.max_iter)
        return low


def reference_axes(marginal: EigenFrame) -> Array:
    """Return a marginal fit's axes, with each eigenvector's largest entry positive."""
    axes = marginal.axes[0].copy()
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    axes[:-1] *= np.sign(largest[:-1])
    return axes
