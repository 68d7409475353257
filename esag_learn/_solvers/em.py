"""Mixtures, by generalised EM: each M-step is one step of Fisher scoring.

The objective is the mean log-likelihood, less alpha times the components' mean of Σ
(log λ_j)². One pass over the rows serves both the E-step and the M-step's score. If the
full step lowers the objective, a line search replaces it.

An axis is y or -y, so its density is (f(y) + f(-y))/2. EM then works on both copies of
each row, and the responsibilities are shared among the copies as well as the
components.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._distribution.density import log_density
from .._distribution.frames import EigenFrame, Frame
from .._distribution.laws import GAUSSIAN, RadialLaw, radial_law, tabulated
from .._distribution.low_rank_frames import SpikedFrame
from .._search import SEARCH_TOL, choose_df, least_df
from .._utils.arrays import Stacked, as_shares, join, label_distinct, row_chunks
from .._utils.linalg import unit_columns
from .._utils.typing import Array
from .k_means import axial_k_means, k_means, thin_clusters
from .marginal.samples import Sample, Shape, Stack
from .marginal.scores import row_sums, score_from_sums, shape_penalty, whitened_density
from .marginal.scoring import inverse_spread, make_rho_positive, move, safe_length
from .marginal.solver import DOUBTFUL_RATIO, fit_frames
from .marginal.spiked import spiked_solver
from .marginal.starts import start_about
from .shrunk.closed_form import Residuals, fit_shrunk

# A component must rest on this many rows beyond the fewest that bound its likelihood.
_SPARE_ROWS = 0.5
# Most fits end within this many EM steps. One that does not may be creeping along a
# ridge of a component's own likelihood, so each later M-step goes on towards its
# maximum.
_QUICK_STEPS = 100
_ROWS_FOR_THIN = 10  # for each column


class EMResult(NamedTuple):
    frame: Any  # the components that did not collapse
    shares: Array
    objectives: list[float]  # after each step since the last collapse
    converged: bool
    lead: float = 0.0  # of the objective, over the best of the other starts


def log_joint(
    frame: Frame, shares: Array, Y: Array, law: RadialLaw, temperature: float = 1.0
) -> Array:
    """Return the (K, n) logs of share times density, to the power 1/temperature."""
    with np.errstate(divide="ignore"):
        return log_density(Y, frame, law) / temperature + np.log(shares)[:, None]


def posterior(joint: Array, copies: int = 1) -> tuple[Array, Array]:
    """Return the (K, n) responsibilities and the (n,) log-densities.

    Runs of `copies` columns stand for one row. Their responsibilities sum to `copies`,
    and each is given that row's log-density.
    """
    if copies > 1:
        K, by_copy = len(joint), joint.reshape(len(joint), -1, copies).swapaxes(1, 2)
        weights, totals = posterior(by_copy.reshape(K * copies, -1))
        weights = weights.reshape(K, copies, -1).swapaxes(1, 2).reshape(K, -1)
        return copies * weights, (totals - np.log(copies)).repeat(copies)
    top = joint.max(axis=0)
    # Subnormal weights would slow every product that they enter.
    odds = np.exp(np.maximum(joint - top, -300))
    total = odds.sum(axis=0)
    return odds / total, top + np.log(total)


def at_fixed_ends(Y: Array) -> Array:
    """Give each of (d, n) axes the same end, whichever was given."""
    return Y * np.sign(Y[np.abs(Y).argmax(axis=0), np.arange(Y.shape[1])])


def with_opposites(Y: Array) -> Array:
    """Return (d, 2n) columns: each row and its opposite, whichever was given."""
    return (at_fixed_ends(Y)[..., None] * [1, -1]).reshape(len(Y), -1)


def with_both_ends(sample: Sample) -> Sample:
    """Add each row's opposite, under the same weight."""
    Y, weights = sample
    return Sample(with_opposites(Y), None if weights is None else weights.repeat(2))


class Expectation(NamedTuple):
    """The components that have not collapsed, and an E-step's results for them."""

    frame: Any
    shares: Array
    objective: float
    weights: Array  # (K, n) responsibilities
    alphas: Array  # (K,) the penalty against each component's own mean log f
    slope: Any = None  # of the full frames
    fitted_to: Array | None = None  # the responsibilities behind each of low rank


class EM:
    """A mixture of K components for (d, n) unit columns."""

    moves_few_rows = False  # if so, starts can be compared before any step

    def __init__(
        self, sample: Sample, K: int, shape: Shape, alpha: float, axial: bool
    ) -> None:
        self.d, self.n_rows = len(sample.Y), sample.n_rows
        sample = sample.with_mean_weight_1()
        Y, weights = with_both_ends(sample) if axial else sample
        self._copies = 2 if axial else 1
        self._sample, self._K, self._shape = Sample(Y, weights), K, shape
        self._Y, self._alpha_each = Y, alpha / K
        self._weights = np.ones(Y.shape[1]) if weights is None else weights
        self._labels = label_distinct(Y[:, :: self._copies]).repeat(self._copies)
        self.n_distinct = int(self._labels.max()) + 1
        self.rows_needed = shape.min_rows(penalised=alpha > 0)

    @property
    def can_find_thin(self) -> bool:
        """Tell whether there are rows enough to look for thin clusters."""
        has_rows = self.n_distinct > _ROWS_FOR_THIN * self.d
        return self._copies == 1 and self.d > 2 and has_rows

    def start(self, rng: np.random.Generator, law: RadialLaw) -> tuple[Frame, Array]:
        """Return frames and shares from the clusters of spherical k-means."""
        if self._copies > 1:
            centres, members = axial_k_means(self._sample, self._K, rng)
        else:
            is_wide = self._shape.is_low_rank
            centres, members = k_means(self._sample, self._K, rng, is_wide)
        weights = members * self._weights
        return self._frames_of(centres, members, law), as_shares(weights.sum(axis=1))

    def thin_start(
        self, rng: np.random.Generator, law: RadialLaw
    ) -> tuple[Frame, Array]:
        """Return a start for thin clusters that lie side by side."""
        members = thin_clusters(self._sample, self._K, rng)
        weights = members * self._weights
        centres = unit_columns(self._Y @ weights.T + 1e-100).T
        return self._frames_of(centres, members, law), as_shares(weights.sum(axis=1))

    def _frames_of(self, centres: Array, members: Array, law: RadialLaw) -> Frame:
        stack = Stack.of(
            self._Y[None], members * self._weights, self._K * self._alpha_each
        )
        return start_about(centres, stack, self._shape)

    def run(
        self,
        frame: Frame,
        shares: Array,
        law: RadialLaw,
        tol: float,
        max_iter: int,
    ) -> EMResult:
        """Iterate from these components, and drop those that collapse."""
        state = self._e_step(frame, shares, law)
        objectives: list[float] = []
        converged = False
        # One component of directions is left to the solver that tries other starts.
        while len(state.shares) > 1 or self._K == 1 or self._copies > 1:
            support = self._support(state)
            if len(support) > 1 and support.min() < self.rows_needed + _SPARE_ROWS:
                alive = np.arange(len(support)) != support.argmin()
                shares = state.shares[alive] / state.shares[alive].sum()
                state = self._e_step(state.frame[alive], shares, law)
                objectives, converged = [], False
            elif converged or len(objectives) == max_iter:
                break
            else:
                before, state = state, self._m_step(state, law, len(objectives))
                objectives.append(state.objective)
                converged = self._change(before, state) < tol
        if isinstance(state.frame, EigenFrame):
            make_rho_positive(state.frame)
        return EMResult(
            state.frame, state.shares, objectives or [state.objective], converged
        )

    def _change(self, before: Expectation, after: Expectation) -> float:
        return abs(after.objective - before.objective)

    def _e_step(self, frame: Any, shares: Array, law: RadialLaw) -> Expectation:
        Y, (d, n), K = self._Y, self._Y.shape, len(shares)
        weights, total, copies = np.empty((K, n)), 0.0, self._copies
        terms, products = np.zeros((K, 1, 1)), np.zeros((K, 1, 1))
        for run in row_chunks(n // copies, K * d * copies):
            rows = slice(copies * run.start, copies * run.stop)
            whitened, density, log_f = whitened_density(frame, Y[:, rows], law)
            weights[:, rows], mixed = posterior(log_f + np.log(shares)[:, None], copies)
            weights[:, rows] *= self._weights[rows]
            sums = row_sums(whitened, density, log_f, weights[:, rows])
            terms, products = terms + sums[0], products + sums[1]
            total += float(mixed @ self._weights[rows])
        sizes = weights.sum(axis=1)
        alphas, scale = self._alpha_each * n / sizes, sizes[:, None, None]
        slope = score_from_sums(
            frame, terms / scale, products / scale, alphas, self._shape
        )
        objective = total / n - shape_penalty(frame.eigenvalues, self._alpha_each).sum()
        return Expectation(frame, shares, float(objective), weights, alphas, slope)

    def _m_step(self, state: Expectation, law: RadialLaw, n_iter: int) -> Expectation:
        shape, shares = self._shape, state.weights.mean(axis=1)
        if n_iter < _QUICK_STEPS:
            step = state.slope.gradient / state.slope.scale
            step *= safe_length(step, shape.d - 1)[:, None]
            new = self._e_step(move(state.frame, step, shape)[0], shares, law)
            if new.objective >= state.objective:
                return new
        stack = Stack.of(self._Y[None], state.weights, state.alphas)
        tol, steps = (0.0, 1) if n_iter < _QUICK_STEPS else (SEARCH_TOL, _MOST_STEPS)
        fit = fit_frames(stack, shape, law, tol=tol, max_iter=steps, start=state.frame)
        return self._e_step(fit.frame, shares, law)

    def _support(self, state: Expectation) -> Array:
        """Return each component's effective number of rows, or 0 if it is flat."""
        weights, needed = state.weights / self._copies, self.rows_needed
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
        return np.where(self._is_flat(state.frame), 0, np.minimum(totals, effective))

    def _is_flat(self, frame: Any) -> Array:
        flat = frame.eigenvalues[:, -1] > DOUBTFUL_RATIO * frame.eigenvalues[:, 0]
        return flat | (inverse_spread(frame) > DOUBTFUL_RATIO)


# In many dimensions most responsibilities are far below this, beside the largest.
_NEGLIGIBLE = 1e-8
# A mean and a scatter, unlike a likelihood, hardly feel a row with this little weight.
_LEAST_RESPONSIBILITY = 1e-4
_FEW_MOVED = 0.1  # rows
# Of a fit inside an M-step, which later EM steps refine.
_TOL, _MOST_STEPS = 1e-2, 20


class SpikedEM(EM):
    """EM for components of low rank.

    Any component may come to have few rows, so each M-step is the one-step fit. That is
    no exact maximum, and the objective can fall slightly on its way to the fixed point.
    """

    def _frames_of(self, centres: Array, members: Array, law: RadialLaw) -> Frame:
        frames, alpha = [], self._K * self._alpha_each
        for centre, each in zip(centres, members, strict=True):
            is_enough = each.round().sum() > self._shape.min_rows(penalised=False)
            weights = (each.round() if is_enough else each) * self._weights
            solver = spiked_solver(self._Y, weights, alpha, self._shape.rank, GAUSSIAN)
            frames.append(solver.shaped(solver.isotropic.start(centre)).frame[None])
        return join(frames)

    def _e_step(self, frame: SpikedFrame, shares: Array, law: RadialLaw) -> Expectation:
        joint = log_joint(frame, shares, self._Y, tabulated(law))
        weights, mixed = posterior(joint, self._copies)
        weights, mixed = weights * self._weights, mixed * self._weights
        alphas = self._alpha_each / weights.mean(axis=1)
        penalty = shape_penalty(frame.tangent_eigenvalues(), self._alpha_each).sum()
        return Expectation(
            frame, shares, float(mixed.mean() - penalty), weights, alphas
        )

    def _m_step(self, state: Expectation, law: RadialLaw, n_iter: int) -> Expectation:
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


class ShrunkEM(EM):
    """EM whose M-step is the shrunk shape, with the responsibilities as weights.

    That is no ascent of the likelihood, so it stops on the responsibilities.
    """

    moves_few_rows = True

    def __init__(
        self, sample: Sample, K: int, shrinkage: float, pooling: float, axial: bool
    ) -> None:
        shape = Shape((len(sample.Y) - 1,), is_low_rank=True)
        super().__init__(sample, K, shape, 0.0, axial)
        self._settings = shrinkage, pooling

    def _frames_of(self, centres: Array, members: Array, law: RadialLaw) -> Frame:
        return self._fit(members * self._weights, law)

    def _fit(self, weights: Array, law: RadialLaw) -> Frame:
        counts = weights > _LEAST_RESPONSIBILITY * weights.max(axis=1, keepdims=True)
        classes = [
            Residuals.about_mean(self._Y.compress(used, axis=1), each[used])
            for each, used in zip(weights, counts, strict=True)
        ]
        return fit_shrunk(classes, *self._settings, law.df, self.n_rows)[0]

    def _e_step(self, frame: Any, shares: Array, law: RadialLaw) -> Expectation:
        joint = log_joint(frame, shares, self._Y, tabulated(law))
        weights, mixed = posterior(joint, self._copies)
        objective = float(np.mean(mixed * self._weights))
        return Expectation(
            frame, shares, objective, weights * self._weights, 0 * shares
        )

    def _m_step(self, state: Expectation, law: RadialLaw, n_iter: int) -> Expectation:
        return self._e_step(
            self._fit(state.weights / self._copies, law),
            state.weights.mean(axis=1),
            law,
        )

    def _change(self, before: Expectation, after: Expectation) -> float:
        """Return a hundredth of the share of the rows that moved, to suit `tol`."""
        return (
            float(np.abs(after.weights - before.weights).sum(axis=0).mean() / 2) / 100
        )

    def _is_flat(self, frame: Any) -> Array:
        return frame.concentration > DOUBTFUL_RATIO


class MixtureSettings(NamedTuple):
    """All that EM needs to be told, but for the tails."""

    n_components: int
    blocks: tuple[int, ...]  # these three are the `Shape`
    is_low_rank: bool
    is_one_step: bool
    alpha: float = 0.0
    shrinkage: float | None = None
    pooling: float = 0.0
    axial: bool = False
    tol: float = 1e-5
    max_iter: int = 500

    @classmethod
    def of(cls, n_components: int, shape: Shape, **rest: Any) -> "MixtureSettings":
        ties = shape.blocks, shape.is_low_rank, shape.is_one_step
        return cls(n_components, *ties, **rest)

    @property
    def shape(self) -> Shape:
        return Shape(self.blocks, self.is_low_rank, self.is_one_step)

    def em(self, sample: Sample) -> EM:
        """Take rows with any weights."""
        K = self.n_components
        if self.shrinkage:
            return ShrunkEM(sample, K, self.shrinkage, self.pooling, self.axial)
        kind = SpikedEM if self.is_low_rank else EM
        return kind(sample, K, self.shape, self.alpha, self.axial)

    def resume(
        self, em: EM, frames: Frame, shares: Array, df: float | None, n: int
    ) -> tuple[EMResult, float]:
        """Run EM on n rows from these components. Choose df anew if it is None."""
        return self.under_best_df(em, partial(self._run, em, frames, shares), df, n)

    def _run(self, em: EM, frames: Frame, shares: Array, law: RadialLaw) -> EMResult:
        return em.run(deepcopy(frames), shares, law, self.tol, self.max_iter)

    def under_best_df(
        self, em: EM, fit: Callable[[RadialLaw], EMResult], df: float | None, n: int
    ) -> tuple[EMResult, float]:
        if df is not None:
            return fit(radial_law(df)), df
        least = least_df(n, self.n_components, self.shape.d)
        return mixture_with_best_df(fit, partial(self._run, em), least, em)


# Further starts, for when a component has collapsed from each of the usual ones.
_SPARE_STARTS = 3
_TRIAL_STEPS = 3
# Two maxima this far apart, in log-likelihood a row, are different clusterings.
DISAGREEMENT = 0.1
# Larger than any gap in log-likelihood per row, so it ranks fewer components last.
_COLLAPSE_HANDICAP = 1e6


def _merit(fit: EMResult) -> tuple[int, float]:
    return len(fit.shares), fit.objectives[-1]


def best_start(
    em: EM,
    K: int,
    n_init: int,
    rng: np.random.Generator,
    law: RadialLaw,
    tol: float,
    max_iter: int,
) -> EMResult:
    """Return the best fit among those that kept the most components."""
    fits, steps = [], 0 if em.moves_few_rows else max_iter
    for attempt in range(1, n_init + _SPARE_STARTS + 1):
        fits.append(em.run(*em.start(rng, law), law, tol, steps))
        if attempt >= n_init and any(len(fit.shares) == K for fit in fits):
            break
    # A thin start is followed only if its first steps already beat the others' ends.
    count, to_beat = max(map(_merit, fits))
    for _ in range(n_init if em.can_find_thin else 0):
        trial = em.run(*em.thin_start(rng, law), law, tol, min(steps, _TRIAL_STEPS))
        if _merit(trial) <= (count, to_beat + DISAGREEMENT):
            break
        fits.append(em.run(trial.frame, trial.shares, law, tol, steps))
    best, *others = sorted(fits, key=_merit, reverse=True)
    rivals = [x.objectives[-1] for x in others if len(x.shares) == len(best.shares)]
    lead = best.objectives[-1] - rivals[0] if rivals else 0.0
    if not steps:
        best = em.run(best.frame, best.shares, law, tol, max_iter)
    return best._replace(lead=lead)


@dataclass(slots=True)
class _Candidate(Stacked):
    """A mixture, as the one data set of a search over df."""

    fit: Array  # (1,) holding an EMResult
    objective: Array
    degenerate: Array


def mixture_with_best_df(
    fit_afresh: Callable[[RadialLaw], EMResult],
    resume: Callable[[Frame, Array, RadialLaw], EMResult],
    least: float,
    em: EM,
) -> tuple[EMResult, float]:
    """Choose one df for all components."""

    def fit(
        law: RadialLaw, _: Array, near: _Candidate | None, tol: float
    ) -> _Candidate:
        boxed = np.empty(1, dtype=object)
        if near is None:
            boxed[0] = fit_afresh(law)
        else:
            last = near.fit[0]
            boxed[0] = resume(last.frame, last.shares, law)._replace(lead=last.lead)
        alive, objective = _merit(boxed[0])
        merit = np.array([objective + _COLLAPSE_HANDICAP * alive])
        return _Candidate(boxed, merit, np.zeros(1, dtype=bool))

    # Under Gaussian tails, outliers can take a component of their own.
    best, df = choose_df(fit, 1, least, em.n_rows, em.d, lambda _: True)
    return best.fit[0], float(df[0])
