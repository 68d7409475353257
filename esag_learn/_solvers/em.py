"""Mixtures, by generalised EM: one loop, and an M-step for each kind of shape.

The objective is the mean log-likelihood, less alpha times the components' mean of Σ
(log λ_j)².

An axis is y or -y, so its density is (f(y) + f(-y))/2. EM then works on both copies of
each row, and the responsibilities are shared among the copies as well as the
components.
"""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from .._distribution.frames import Frame, log_density
from .._distribution.laws import GAUSSIAN, RadialLaw, tabulated
from .._select import SEARCH_TOL
from .._utils import arrays
from .._utils.arrays import Array, as_shares, join, polar, unit_columns
from . import scoring
from .marginal import DOUBTFUL_RATIO, fit_frames, spiked_solver, start_about
from .rows import Rows
from .shrunk import Residuals, fit_shrunk

# Spherical k-means, which gives a mixture its starts.

# k-means only gives a start. Its greedy seeding tries this many rows for each centre.
_LLOYD_STEPS, _CANDIDATES = 10, 3
# In many dimensions EM hardly moves a row, so a start must miss no cluster.
_SEEDS_EACH = 3
_THIN_STARTS = 3  # of each kind
# At 3, a Gaussian's kurtosis, the descent is FastICA's, which also finds maxima.
_DAMPING = 4.0


def spherical_clusters(
    sample: Rows, K: int, rng: np.random.Generator, axial: bool, is_wide: bool
) -> tuple[Array, Array]:
    """Return spherical clusters' centres, and their (K, n) memberships.

    If it `is_wide`, it makes more clusters than are wanted, and merges them.
    """
    if axial:
        return _axial_k_means(sample, K, rng)
    if not is_wide:
        return _lloyd(sample, _seeds(sample, K, rng), _LLOYD_STEPS)
    count = min(_SEEDS_EACH * K, sample.Y.shape[1])
    members = _lloyd(sample, _seeds(sample, count, rng), _LLOYD_STEPS // 2)[1]
    return _lloyd(sample, _merged(_sums(sample, members), K), _LLOYD_STEPS // 2)


def _axial_k_means(
    sample: Rows, K: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Do the same for columns that hold each row and then its opposite.

    Only the copy that is nearer to a centre is a member. A single centre starts at the
    leading eigenvector of Σ yyᵀ.
    """
    Y, pairs = sample.Y, 2 * np.arange(sample.Y.shape[1] // 2)
    if K == 1:
        centres = arrays.leading_axes(Y * np.sqrt(sample.shares), 1)[1]
    else:
        centres = _seeds(sample, K, rng, np.abs)
    for _ in range(_LLOYD_STEPS if K > 1 else 1):
        cosines = centres @ Y
        is_nearer = np.zeros(Y.shape[1], bool)
        is_nearer[pairs + cosines.max(axis=0).reshape(-1, 2).argmax(axis=1)] = True
        members = _members(np.where(is_nearer, cosines.argmax(axis=0), -1), K)
        centres = unit_columns(_sums(sample, members).T + 1e-100).T
    return centres, members


def thin_clusters(sample: Rows, K: int, rng: np.random.Generator) -> Array:
    """Return the memberships of clusters whose pooled scatter has a small determinant.

    Plain k-means cuts long clusters across when they lie side by side. This criterion,
    Friedman and Rubin's (1967), does not depend on the axes' scales. Its search starts
    from slices across the least kurtotic directions, and from random centres.
    """
    Y, shares = sample.Y, sample.shares
    tangent = arrays.orthonormal_completion(polar(Y @ shares[:, None])[1].T)[0, :-1] @ Y
    variances, axes = np.linalg.eigh(tangent * shares @ tangent.T)
    X = (axes / np.sqrt(np.abs(variances) + 1e-12 * variances[-1])).T @ tangent

    ranks = (_least_kurtotic(X, shares) @ X).argsort(axis=1).argsort(axis=1)
    centres = X.T[rng.integers(len(shares), size=(_THIN_STARTS, K))]
    nearest = (centres @ X - 0.5 * (centres**2).sum(axis=2)[..., None]).argmax(axis=1)
    labels = np.vstack([ranks * K // len(shares), nearest])
    for _ in range(_LLOYD_STEPS):
        members = _members(labels, K)
        sizes = (members @ shares)[..., None]
        means = members @ (X * shares).T / sizes
        # The pooled scatter W is I less that of the means, so K × K matrices invert it.
        core = np.eye(K) * (1 + 1e-9) - sizes * means @ means.swapaxes(1, 2)
        solved = np.linalg.solve(core.swapaxes(1, 2), means)  # the means times W⁻¹
        offsets = 0.5 * (solved * means).sum(axis=2)[..., None]
        labels = (solved @ X - offsets).argmax(axis=1)
    return members[np.linalg.slogdet(core)[1].argmin()]


def _least_kurtotic(X: Array, shares: Array) -> Array:
    """Return a few directions of low kurtosis, as rows, for whitened (k, n) columns.

    Each axis starts a descent. Clusters of like size have a kurtosis well below 3.
    """
    directions = np.eye(len(X))
    for _ in range(_LLOYD_STEPS):
        along = directions @ X
        slope = (along * along * along * shares) @ X.T
        directions = unit_columns((_DAMPING * directions - slope).T).T
    kurtoses = (directions @ X) ** 4 @ shares
    return directions[kurtoses.argsort()[:_THIN_STARTS]]


def _members(labels: Array, K: int) -> Array:
    """A trace of every row keeps a cluster with few members from being flat."""
    return (labels[..., None, :] == np.arange(K)[:, None]) + 1e-4 / labels.shape[-1]


def _sums(sample: Rows, members: Array) -> Array:
    weights = members if sample.weights is None else members * sample.weights
    return weights @ sample.Y.T


def _seeds(
    sample: Rows, K: int, rng: np.random.Generator, fold: Any = np.asarray
) -> Array:
    """Greedy k-means++. For axes, the cosines are folded by their absolute value."""
    Y, n = sample.Y, sample.Y.shape[1]
    is_even = sample.weights is None
    first = rng.integers(n) if is_even else rng.choice(n, p=sample.shares)
    weights = np.ones(n) if sample.weights is None else sample.weights
    centres = Y[:, int(first)][None]
    gaps = np.abs(1 - fold(centres[0] @ Y))
    for _ in range(K - 1):
        odds = gaps * weights + 1e-300
        candidates = Y[:, rng.choice(n, size=_CANDIDATES, p=odds / odds.sum())].T
        options = np.minimum(gaps, np.abs(1 - fold(candidates @ Y)))
        best = (options * weights).sum(axis=1).argmin()
        centres, gaps = np.vstack([centres, candidates[best]]), options[best]
    return centres


def _lloyd(sample: Rows, centres: Array, steps: int) -> tuple[Array, Array]:
    nearest = None
    for _ in range(steps):
        before, nearest = nearest, (centres @ sample.Y).argmax(axis=0)
        if before is not None and (before == nearest).all():
            break
        members = _members(nearest, len(centres))
        centres = unit_columns(_sums(sample, members).T + 1e-100).T
    return centres, members


def _merged(sums: Array, K: int) -> Array:
    """Join the two clusters that lose the least resultant length, until K are left."""
    while len(sums) > K:
        products = sums @ sums.T
        squares = products.diagonal()
        joined = np.sqrt(np.abs(squares + squares[:, None] + 2 * products))
        losses = np.sqrt(squares) + np.sqrt(squares)[:, None] - joined
        np.fill_diagonal(losses, np.inf)
        i, j = np.unravel_index(losses.argmin(), losses.shape)
        sums = np.vstack([np.delete(sums, [i, j], axis=0), sums[i] + sums[j]])
    return unit_columns(sums.T + 1e-100).T


# A component must rest on this many rows beyond the fewest that bound its likelihood.
_SPARE_ROWS = 0.5
# Most fits end within this many EM steps. One that does not may be creeping along a
# ridge of a component's own likelihood, so each later M-step goes on towards its
# maximum.
_QUICK_STEPS = 100
_ROWS_FOR_THIN = 10  # for each column
# In many dimensions most responsibilities are far below this, beside the largest.
_NEGLIGIBLE = 1e-8
# A mean and a scatter, unlike a likelihood, hardly feel a row with this little weight.
_LEAST_RESPONSIBILITY = 1e-4
_FEW_MOVED = 0.1  # rows
# Of a fit inside an M-step, which later EM steps refine.
_TOL, _MOST_STEPS = 1e-2, 20
# Further starts, for when a component has collapsed from each of the usual ones.
_SPARE_STARTS = 3
_TRIAL_STEPS = 3
# Two maxima this far apart, in log-likelihood a row, are different clusterings.
DISAGREEMENT = 0.1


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


def with_both_ends(rows: Rows) -> Rows:
    """Add each row's opposite, under the same weight."""
    return Rows(with_opposites(rows.Y), rows.counts.repeat(2))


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
    """A mixture's settings, on one data set under one law."""

    def __init__(self, settings: Any, rows: Rows, law: RadialLaw) -> None:
        rows = rows.weighted(rows.counts)
        self.rows = with_both_ends(rows) if settings.axial else rows
        self.weights = self.rows.shares * self.rows.n  # with the mean 1
        self.copies = 1 + settings.axial
        self.settings = settings
        self.shape = settings.shape
        self.alpha_each = settings.alpha / settings.n_components
        kind = "spiked" if self.shape.is_low_rank else "full"
        self.kind = "shrunk" if settings.shrinkage else kind
        self.law = tabulated(law)  # quicker, since most rows are far from a component
        labels = arrays.label_distinct(self.rows.Y[:, :: self.copies])
        self._labels = labels.repeat(self.copies)
        self.n_distinct = int(self._labels.max()) + 1

    def best_start(self, rng: np.random.Generator) -> EMResult:
        """Return the best fit among those that kept the most components."""
        K, max_iter = self.settings.n_components, self.settings.max_iter
        # A shrunk M-step moves few rows, so its starts can be compared before any.
        fits, steps = [], 0 if self.kind == "shrunk" else max_iter
        n_init, d = self.settings.n_init if K > 1 else 1, self.rows.d
        for attempt in range(1, n_init + _SPARE_STARTS + 1):
            is_axial, is_wide = self.copies > 1, self.kind != "full"
            clusters = spherical_clusters(self.rows, K, rng, is_axial, is_wide)
            fits.append(self.run(*self._start(*clusters), steps))
            if attempt >= n_init and any(len(fit.shares) == K for fit in fits):
                break
        # A thin start is followed only if its first steps beat the others' ends.
        count, to_beat = max(map(_merit, fits))
        has_rows = self.n_distinct > _ROWS_FOR_THIN * d
        may_be_thin = self.copies == 1 and d > 2 and has_rows
        for _ in range(n_init if may_be_thin else 0):
            members = thin_clusters(self.rows, K, rng)
            centres = unit_columns(self.rows.Y @ (members * self.weights).T + 1e-100).T
            trial = self.run(*self._start(centres, members), min(steps, _TRIAL_STEPS))
            if _merit(trial) <= (count, to_beat + DISAGREEMENT):
                break
            fits.append(self.run(trial.frame, trial.shares, steps))
        best, *others = sorted(fits, key=_merit, reverse=True)
        rivals = [x.objectives[-1] for x in others if len(x.shares) == len(best.shares)]
        lead = best.objectives[-1] - rivals[0] if rivals else 0.0
        if not steps:
            best = self.run(best.frame, best.shares, max_iter)
        return best._replace(lead=lead)

    def _start(self, centres: Array, members: Array) -> tuple[Frame, Array]:
        frames = _STEPS[self.kind][0](self, centres, members)
        return frames, as_shares(members @ self.weights)

    def run(self, frame: Frame, shares: Array, max_iter: int) -> EMResult:
        """Iterate from these components, and drop those that collapse."""
        state, converged = self.expect(frame, shares), False
        objectives: list[float] = []
        # One component of directions is left to the solver that tries other starts.
        while len(state.shares) > 1 or self.copies > 1:
            support = self._support(state)
            needed = self.settings.rows_needed + _SPARE_ROWS
            if len(support) > 1 and support.min() < needed:
                alive = np.arange(len(support)) != support.argmin()
                state = self.expect(state.frame[alive], as_shares(state.shares[alive]))
                objectives, converged = [], False
            elif converged or len(objectives) == max_iter:
                break
            else:
                before = state
                state = _STEPS[self.kind][1](self, state, len(objectives))
                objectives.append(state.objective)
                converged = self._change(before, state) < self.settings.tol
        if self.kind == "full":
            scoring.make_rho_positive(state.frame)
        objectives = objectives or [state.objective]
        return EMResult(state.frame, state.shares, objectives, converged)

    def _change(self, before: Expectation, after: Expectation) -> float:
        if self.kind != "shrunk":
            return abs(after.objective - before.objective)
        # That M-step is no ascent. A hundredth of the share that moved suits `tol`.
        return float(np.abs(after.weights - before.weights).sum(axis=0).mean() / 200)

    def expect(self, frame: Any, shares: Array) -> Expectation:
        """For full shapes, the same pass over the rows gives the M-step's score."""
        (d, n), K, copies = self.rows.Y.shape, len(shares), self.copies
        weights, total, is_full = np.empty((K, n)), 0.0, self.kind == "full"
        terms, products = np.zeros((K, 1, 1)), np.zeros((K, 1, 1))
        width = K * d * copies
        runs = arrays.row_chunks(n // copies, width) if is_full else [slice(0, n)]
        for run in runs:
            rows = slice(copies * run.start, copies * run.stop)
            Y = self.rows.Y[:, rows]
            placed = scoring.whitened_density(frame, Y, self.law) if is_full else None
            log_f = placed[2] if placed else log_density(Y, frame, self.law)
            weights[:, rows], mixed = posterior(log_f + np.log(shares)[:, None], copies)
            weights[:, rows] *= self.weights[rows]
            total += float(mixed @ self.weights[rows])
            if placed:
                sums = scoring.row_sums(*placed, weights[:, rows])
                terms, products = terms + sums[0], products + sums[1]
        sizes, objective, slope = weights.sum(axis=1), total / n, None
        alphas, scale = self.alpha_each * n / sizes, sizes[:, None, None]
        if is_full:
            means = terms / scale, products / scale
            slope = scoring.score_from_sums(frame, *means, alphas, self.shape)
        if self.alpha_each:
            eigenvalues = frame.tangent_eigenvalues()
            objective -= scoring.shape_penalty(eigenvalues, self.alpha_each).sum()
        return Expectation(frame, shares, float(objective), weights, alphas, slope)

    def _support(self, state: Expectation) -> Array:
        """Return each component's effective number of rows, or 0 if it is flat."""
        weights, needed = state.weights / self.copies, self.settings.rows_needed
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
        if self.kind == "shrunk":
            return frame.concentration > DOUBTFUL_RATIO
        flat = frame.eigenvalues[:, -1] > DOUBTFUL_RATIO * frame.eigenvalues[:, 0]
        return flat | (scoring.inverse_spread(frame) > DOUBTFUL_RATIO)


def _merit(fit: EMResult) -> tuple[int, float]:
    return len(fit.shares), fit.objectives[-1]


def _full_start(em: EM, centres: Array, members: Array) -> Frame:
    stack = Rows(em.rows.Y, members * em.weights).stack(em.settings.alpha)
    return start_about(centres, stack, em.shape)


def _full_step(em: EM, state: Expectation, n_iter: int) -> Expectation:
    """Take a step of Fisher scoring; or a line search, if that lowers the objective."""
    shares = state.weights.mean(axis=1)
    if n_iter < _QUICK_STEPS:
        step = state.slope.gradient / state.slope.scale
        step *= scoring.safe_length(step, em.shape.d - 1)[:, None]
        new = em.expect(scoring.move(state.frame, step, em.shape)[0], shares)
        if new.objective >= state.objective:
            return new
    stack = Rows(em.rows.Y, state.weights).stack(state.alphas)
    limits = (0.0, 1) if n_iter < _QUICK_STEPS else (SEARCH_TOL, _MOST_STEPS)
    found = fit_frames(stack, em.shape, em.law, *limits, state.frame)
    return em.expect(found.frame, shares)


def _spiked_start(em: EM, centres: Array, members: Array) -> Frame:
    frames, settings = [], (em.settings.alpha, em.shape.rank, GAUSSIAN)
    for centre, each in zip(centres, members, strict=True):
        is_enough = each.round().sum() > em.shape.min_rows(penalised=False)
        weights = (each.round() if is_enough else each) * em.weights
        solver = spiked_solver(em.rows.Y, weights, *settings)
        frames.append(solver.shaped(solver.isotropic.start(centre)).frame[None])
    return join(frames)


def _spiked_step(em: EM, state: Expectation, n_iter: int) -> Expectation:
    """Refit the components whose rows have changed, each by the one-step fit.

    That is no exact maximum, so the objective can fall slightly on its way.
    """
    frames, fitted_to = deepcopy(state.frame), state.weights.copy()
    for j, weights in enumerate(state.weights):
        last = None if state.fitted_to is None else state.fitted_to[j]
        if last is not None and np.abs(weights - last).sum() < _FEW_MOVED:
            fitted_to[j] = last
            continue
        weights = np.where(weights > _NEGLIGIBLE * weights.max(), weights, 0)
        settings = state.alphas[j], em.shape.rank, em.law
        solver = spiked_solver(em.rows.Y, weights, *settings)
        frames[j] = solver.one_step(_TOL, _MOST_STEPS, frames.direction[j]).end.frame
    return em.expect(frames, state.weights.mean(axis=1))._replace(fitted_to=fitted_to)


def _shrunk_frames(em: EM, weights: Array) -> Frame:
    counts = weights > _LEAST_RESPONSIBILITY * weights.max(axis=1, keepdims=True)
    rows = Rows(em.rows.Y)
    classes = [Residuals.about_mean(rows.weighted(x)) for x in weights * counts]
    shrinkage, pooling = em.settings.shrinkage, em.settings.pooling
    return fit_shrunk(classes, shrinkage, pooling, em.law.df, rows.n)[0]


def _shrunk_start(em: EM, centres: Array, members: Array) -> Frame:
    return _shrunk_frames(em, members * em.weights)


def _shrunk_step(em: EM, state: Expectation, n_iter: int) -> Expectation:
    """Take the closed form, with the responsibilities as weights."""
    frames = _shrunk_frames(em, state.weights / em.copies)
    return em.expect(frames, state.weights.mean(axis=1))


# For each kind of shape: the frames of a start's clusters, and the M-step.
_STEPS = {
    "full": (_full_start, _full_step),
    "spiked": (_spiked_start, _spiked_step),
    "shrunk": (_shrunk_start, _shrunk_step),
}
