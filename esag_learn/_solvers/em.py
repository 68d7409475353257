"""Mixtures, by generalised EM: each M-step is one step of Fisher scoring.

The objective is the mean log-likelihood, less alpha times the components' mean of Σ
(log λ_j)². One pass over the rows serves both the E-step and the M-step's score. If the
full step lowers the objective, a line search replaces it.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._distribution.density import log_density
from .._distribution.frames import Frame
from .._distribution.laws import GAUSSIAN, RadialLaw, tabulated
from .._distribution.low_rank_frames import SpikedFrame
from .._fit import Fitted
from .._persistence import stored
from .._search import choose_df
from .._utils.arrays import Stacked, join, label_distinct, row_chunks
from .._utils.typing import Array
from .k_means import k_means
from .marginal.samples import Shape, Stack
from .marginal.scores import row_sums, score_from_sums, shape_penalty, whitened_density
from .marginal.scoring import inverse_spread, make_rho_positive, move, safe_length
from .marginal.solver import DOUBTFUL_RATIO, fit_frames
from .marginal.spiked import spiked_solver
from .marginal.starts import start_about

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
        return log_density(Y, frame, law) + np.log(shares)[:, None]


def posterior(joint: Array) -> tuple[Array, Array]:
    """Return the (K, n) responsibilities and the (n,) log-densities."""
    top = joint.max(axis=0)
    # Subnormal weights would slow every product that they enter.
    odds = np.exp(np.maximum(joint - top, -300))
    total = odds.sum(axis=0)
    return odds / total, top + np.log(total)


class Expectation(NamedTuple):
    """The components that have not collapsed, and an E-step's results for them."""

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
        """Iterate from these components, and drop those that collapse."""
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
        """Return each component's effective number of rows, or 0 if it is flat."""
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


# In many dimensions most responsibilities are far below this, beside the largest.
_NEGLIGIBLE = 1e-8
_FEW_MOVED = 0.1  # rows
# Of the isotropic fit inside an M-step, which later EM steps refine.
_TOL, _MOST_STEPS = 1e-2, 20


class SpikedEM(EM):
    """EM for components of low rank.

    Any component may come to have few rows, so each M-step is the one-step fit. That is
    no exact maximum, and the objective can fall slightly on its way to the fixed point.
    """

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


def k_means_start(
    Y: Array, K: int, shape: Shape, alpha: float, rng: np.random.Generator
) -> tuple[Frame, Array]:
    """Return starting frames and shares, from the clusters of spherical k-means."""
    centres, weights = k_means(Y, K, rng, shape.is_low_rank)
    totals = weights.sum(axis=1)
    shares = totals / totals.sum()
    if not shape.is_low_rank:
        stack = Stack(Y[None], weights / totals[:, None], np.full(K, alpha))
        return start_about(centres, stack, shape), shares
    frames = []
    for centre, each in zip(centres, weights, strict=True):
        members = each.round()
        each = members if members.sum() > shape.min_rows(penalised=False) else each
        solver = spiked_solver(Y, each, alpha, shape.rank, GAUSSIAN)
        frames.append(solver.shaped(solver.isotropic.start(centre)).frame[None])
    return join(frames), shares


# Further starts, for when a component has collapsed from each of the usual ones.
_SPARE_STARTS = 3
# Larger than any gap in log-likelihood per row, so it ranks fewer components last.
_COLLAPSE_HANDICAP = 1e6


def _merit(fit: MixtureFit) -> tuple[int, float]:
    return len(fit.shares), fit.objectives[-1]


def best_start(
    run: Callable[[Frame, Array], MixtureFit],
    draw_start: Callable[[], tuple[Frame, Array]],
    K: int,
    n_init: int,
) -> MixtureFit:
    """Return the best fit among those that kept the most components."""
    fits = []
    for attempt in range(1, n_init + _SPARE_STARTS + 1):
        fits.append(run(*draw_start()))
        if attempt >= n_init and any(len(fit.shares) == K for fit in fits):
            break
    return max(fits, key=_merit)


@dataclass(slots=True)
class _Candidate(Stacked):
    """A mixture, as the one data set of a search over df."""

    fit: Array  # (1,) holding a MixtureFit
    objective: Array
    degenerate: Array


def mixture_with_best_df(
    fit_afresh: Callable[[RadialLaw], MixtureFit],
    resume: Callable[[Frame, Array, RadialLaw], MixtureFit],
    least: float,
) -> tuple[MixtureFit, float]:
    """Choose one df for all components."""

    def fit(law: RadialLaw, _: Array, near: _Candidate | None) -> _Candidate:
        boxed = np.empty(1, dtype=object)
        if near is None:
            boxed[0] = fit_afresh(law)
        else:
            boxed[0] = resume(near.fit[0].frame, near.fit[0].shares, law)
        alive, objective = _merit(boxed[0])
        merit = np.array([objective + _COLLAPSE_HANDICAP * alive])
        return _Candidate(boxed, merit, np.zeros(1, dtype=bool))

    best, df = choose_df(fit, 1, least)
    return best.fit[0], float(df[0])


@stored("components")
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedComponents(Fitted):
    """The record of a mixture, or of a classifier's classes."""

    frames: Frame  # (K,)
    shares: Array

    @property
    def d(self) -> int:
        return self.frames.d

    def log_joint(self, Y: Array) -> Array:
        return log_joint(self.frames, self.shares, Y, self.law)

    def log_densities(self, W: None, Y: Array) -> Array:
        return posterior(self.log_joint(Y))[1]
