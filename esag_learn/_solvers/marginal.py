"""Fits without covariates, by Fisher scoring in the current eigenframe.

The paper's Section 3 runs BFGS on (μ, γ), which is slow and stops short of the maximum
from about d = 10. These solvers move the eigenframe itself, and γ is derived from it
afterwards.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._distribution.frames import EigenFrame, Frame, frame_from_tangent, unit_product
from .._distribution.laws import Density, RadialLaw, tabulated
from .._distribution.low_rank_frames import SpikedFrame
from .._utils import arrays
from .._utils.arrays import Array, Stacked, join, row_dot, unit_columns
from .rows import Rows
from .scoring import FrameMaxima, FrameSolver, Shape, make_rho_positive, shape_penalty

# Starting frames, and the check for a maximum that misplaces the mean.
#
# Every start rotates with the data, so the fit does too. The first matches moments. The
# others are for rows so spread that the likelihood has several maxima.


def mean_direction(stack: Rows) -> Array:
    """Return the (B, d) unit vectors along the rows' weighted sums."""
    mean = sum(Y @ weights[..., None] for Y, weights in stack.chunks())
    mean = np.asarray(mean)[..., 0]
    mean[:, -1] += 1e-100  # rows that cancel exactly still need a direction
    return mean / np.sqrt((mean * mean).sum(axis=1, keepdims=True))


def starting_logs(variances: Array, alpha: Array) -> Array:
    """Return the logs of (B, k) ascending variances, evened out as a penalty would."""
    floor = np.minimum(alpha, 1e3)[:, None] / variances.shape[1] + 1e-14
    return np.log(np.abs(variances) + floor * variances[:, -1:] + 1e-36)


def start_about(u: Array, stack: Rows, shape: Shape) -> EigenFrame:
    """Match the mean of u·y, and the scatter in the tangent space at u."""
    basis = arrays.orthonormal_completion(u)
    B, d = u.shape
    scatter = np.zeros((B, d - 1, d - 1))
    mean_cosine, behind = np.zeros(B), np.zeros(B)
    for Y, weights in stack.chunks():
        coordinates = basis @ Y
        weighted = coordinates * weights[:, None]
        scatter += weighted[:, :-1] @ coordinates[:, :-1].swapaxes(1, 2)
        mean_cosine += weighted[:, -1].sum(axis=1)
        behind += ((coordinates[:, -1] < 0) * weights).sum(axis=1)
    variances, turn = np.linalg.eigh(scatter)
    logs = starting_logs(shape.average(np.abs(variances)), stack.alpha)
    rho = mean_cosine * np.exp(logs.sum(axis=1) / (-2 * (d - 1)))
    # A row in the far hemisphere costs ρ²/2, however small the tangent scatter is.
    rho /= np.sqrt(1 + rho * rho * np.abs(np.minimum(behind, 1 - behind)) / d)
    return frame_from_tangent(rho, basis, unit_product(logs), turn)


def has_ambiguous_mean(frame: Frame) -> Array:
    """Tell where the rows are so spread that another axis might serve as the mean."""
    return could_be_two_lobed(frame.concentration, frame.tangent_eigenvalues()[:, -1])


def could_be_two_lobed(rho: Array, largest_eigenvalue: Array) -> Array:
    """Tell whether ρ is small beside the longest axis, as it is in a bimodal ESAG."""
    return rho**2 < 4 + 2 * largest_eigenvalue


# The most eigenvectors of Tyler's shape that are tried as the mean, for the cost.
_MOST_AXES = 6
# Limits on two iterations that only give starts, and so need not converge.
_TYLER_STEPS = 60
_CENTRE_STEPS = 60
# The gnomonic projection divides by a cosine, which is kept above this.
_LEAST_COSINE = 1e-5


def alternative_starts(stack: Rows, shape: Shape) -> list[EigenFrame]:
    return [_gnomonic_start(stack, shape), *_tyler_starts(stack, shape)]


def _gnomonic_start(stack: Rows, shape: Shape) -> EigenFrame:
    """Return the limit of the fit at large ρ, which suits rows along a long arc.

    There the points y/(u·y) are Gaussian with mean u. That u maximises the concave
    mean of log(u·y) - |u|²/2. The log is continued as a parabola near and below 0.
    """
    u = mean_direction(stack)
    active = np.arange(len(u))
    for _ in range(_CENTRE_STEPS):
        gradient, hessian = -u[active, :, None], np.eye(shape.d)
        for Y, weights in stack[active].chunks():
            cosines = u[active, None] @ Y
            inverse = 1 / np.maximum(cosines, _LEAST_COSINE)
            score = weights[:, None] * inverse * (2 - cosines * inverse)
            gradient = gradient + Y @ score.swapaxes(1, 2)
            hessian = hessian + (Y * (weights[:, None] * inverse**2)) @ Y.swapaxes(1, 2)
        step = np.linalg.solve(hessian, gradient)
        u[active] += step[..., 0]
        active = active[(step * gradient).sum(axis=(1, 2)) > 1e-6]
        if not active.size:
            break
    u[:, -1] += 1e-100
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    points = stack.Y / np.maximum(np.abs(u[:, None] @ stack.Y), _LEAST_COSINE)
    return start_about(u, replace(stack, Y=points), shape)


def _tyler_starts(stack: Rows, shape: Shape) -> list[EigenFrame]:
    """Return starts about the rows' mean and about their main axes.

    Scaled by Tyler's shape matrix, the rows resemble the Gaussian points that they
    are projections of. Its eigenvectors are those of V, and one of them is u.
    """
    whitener = _tyler_whitener(stack)
    B, d, _ = whitener.shape
    points = np.empty((B, *stack.Y.shape[1:]))
    for rows in arrays.row_chunks(points.shape[-1], d):
        Y = stack.Y[..., rows]
        points[..., rows] = Y / np.linalg.norm(whitener @ Y, axis=1, keepdims=True)
    # The longest points get length 1, as the floors in `start_about` assume.
    _, inverse_scales, axes = np.linalg.svd(whitener)
    points *= inverse_scales[:, -1:, None]
    stack = replace(stack, Y=points)
    mean = mean_direction(stack)
    if d > _MOST_AXES:
        # The two widest axes, the two that the rows lean along, the two with λ near 1.
        logs = np.log(inverse_scales)
        lean = np.abs(axes @ mean[..., None])[..., 0] * inverse_scales
        ranks = [logs, -lean, np.abs(logs - logs.mean(axis=1, keepdims=True))]
        picks = np.hstack([np.argsort(rank, axis=1)[:, :2] for rank in ranks])
        axes = np.take_along_axis(axes, picks[..., None], axis=1)
    return [start_about(u, stack, shape) for u in (mean, *axes.swapaxes(0, 1))]


def _tyler_whitener(stack: Rows) -> Array:
    """Return matrices A for which the directions of Ay have a round scatter."""
    B, d = len(stack.alpha), stack.Y.shape[1]
    whitener, active = np.tile(np.eye(d), (B, 1, 1)), np.arange(B)
    for _ in range(_TYLER_STEPS):
        scatter = np.zeros((len(active), d, d))
        for Y, weights in stack[active].chunks():
            Z = unit_columns(whitener[active] @ Y)
            scatter += (Z * weights[:, None]) @ Z.swapaxes(1, 2)
        values, turn = np.linalg.eigh(d * scatter)
        scales = np.sqrt(np.maximum(values, 1e-12))
        whitener[active] = turn.swapaxes(1, 2) @ whitener[active] / scales[..., None]
        # Rows in a subspace, which a penalty allows, have no Tyler shape: stop early.
        bounded = np.abs(whitener[active]).max(axis=(1, 2)) < 1e10
        uneven = values[:, -1] > 1.05 * values[:, 0]
        active = active[uneven & bounded & (values[:, 0] > 1e-12)]
        if not active.size:
            break
    return whitener


# Such a fit expects at least this much more weight on the far side than there is.
WASTED_MASS = 0.3


@dataclass(slots=True)
class FarSide(Stacked):
    """The hemisphere opposite to the rows' mean, for each of B data sets.

    With a small ρ and one very long axis, an ESAG has a lobe at each end of that axis.
    Rows with heavy tails can be likelier in one such lobe than about μ, although the
    other lobe holds half the probability and no rows. Then μ is at right angles to the
    rows.
    """

    mean: Array  # (B, 1, d)
    observed: Array  # (B,) the weight of the rows in it

    def expected(self, frame: Frame, law: RadialLaw) -> Array:
        """Return the (B,) probabilities that the fits give to this hemisphere."""
        variance = self.mean @ frame.times(self.mean.swapaxes(1, 2), 1)
        spread = np.sqrt(np.abs(variance[:, 0, 0]))
        return law.coordinate_cdf(-(self.mean[:, 0] * frame.mu).sum(axis=1) / spread)

    def has_empty_lobe(self, frame: EigenFrame, law: RadialLaw) -> Array:
        return (self.observed == 0) & (self.expected(frame, law) > WASTED_MASS)


def far_side(stack: Rows) -> FarSide:
    mean = mean_direction(stack)[:, None]
    behind = ((np.heaviside(-(mean @ Y)[:, 0], 0.5), w) for Y, w in stack.chunks())
    observed = sum(row_dot(*run) for run in behind)
    return FarSide(mean, np.asarray(observed))


# The fit of a spiked ESAG, whose tangent eigenvalues are equal but for the k largest.
#
# It is EM with each row's latent radius as the missing datum, and ρ is maximised
# exactly at every step. Given the radii, the free axes are the leading eigenvectors of
# the tangent scatter, and u takes a Newton step. Nothing larger than the rows is
# formed.
#
# With few rows the likelihood is unbounded. Then the radii and u stay those of the
# isotropic fit, and the shape takes one EM step.

# Axes beyond the free ones widen the gap on which their iteration's speed depends.
_SPARE_AXES = 5
_LENGTHS = 1, 0.25, 0.05, 0  # of the tilts that are tried
# As a tangent: no step turns u by more than 45°.
_LONGEST_TILT = 1.0
# The tied variance is what the axes leave of the total, so rounding limits the ratio.
_MAX_EIGENVALUE_RATIO, _MAX_CONCENTRATION = 1e13, 1e13
# The rounding error of one coordinate, with a margin of ten.
_ROUNDING = 2e-15


class Position(NamedTuple):
    """One iterate: a frame, with the rows' density under it."""

    frame: SpikedFrame
    tangent: Array  # (d, n) the rows less their part along u
    density: Density
    objective: float
    axes: Array  # the free ones, and then the spare ones


class SpikedMaximum(NamedTuple):
    end: Position
    n_iter: int
    is_flat: bool


class SpikedSolver(NamedTuple):
    """One data set, and the model for it."""

    Y: Array  # (d, n)
    weights: Array  # (n,), summing to 1
    alpha: float
    rank: int
    law: RadialLaw

    @property
    def isotropic(self) -> "SpikedSolver":
        return self._replace(rank=0)

    def radii(self, now: Position) -> Array:
        """Return the rows' expected squared latent radii, times their weights."""
        return self.weights * now.density.second_moment() / now.density.q

    def start(self, u: Array | None = None) -> Position:
        """Begin about u, or else about the rows' mean."""
        if u is None:
            u = mean_direction(Rows(self.Y, self.weights).stack())[0]
        return self._position(u, self.weights, None, None)

    def at(self, frame: SpikedFrame) -> Position:
        """Return the iterate with this frame's axes, and the best ρ for them."""
        u = frame.direction
        tangent = self.Y - np.outer(u, u @ self.Y)
        axes, rho = frame.axes[:-1][::-1], float(frame.concentration)
        return self._placed(u, tangent, frame.eigenvalues, axes, rho)

    def step(self, now: Position, axes: Array | None) -> Position:
        """Take one EM step. The new axes are iterated from `axes`, or found afresh."""
        radii = self.radii(now)
        tilt, rho = self._tilt(now, radii), float(now.frame.concentration)
        for length in _LENGTHS:
            u = now.frame.direction + length * tilt
            new = self._position(u / np.linalg.norm(u), radii, rho, axes)
            if new.objective >= now.objective - self._noise(now):
                break
        return new

    def shaped(self, isotropic: Position) -> Position:
        """Take the shape's M-step from an isotropic iterate."""
        u, rho = isotropic.frame.direction, float(isotropic.frame.concentration)
        return self._position(u, self.radii(isotropic), rho, None)

    def one_step(
        self, tol: float, max_iter: int, u: Array | None = None
    ) -> SpikedMaximum:
        """Fit the isotropic model, and then take one M-step for the shape."""
        maximum = self.isotropic.maximise(self.isotropic.start(u), tol, max_iter)
        return maximum._replace(end=self.shaped(maximum.end)) if self.rank else maximum

    def maximise(self, now: Position, tol: float, max_iter: int) -> SpikedMaximum:
        before, n_iter, gain = now, 0, np.inf
        while n_iter < max_iter and gain > tol and not is_collapsed(now.frame):
            # The step before gives the search for axes its momentum.
            is_exact = arrays.is_exact(self.Y)
            axes = None if is_exact else np.vstack([now.axes, before.axes])
            before, now, n_iter = now, self.step(now, axes), n_iter + 1
            gain = now.objective - before.objective - self._noise(now)
        return SpikedMaximum(now, n_iter, gain <= tol)

    def summary(self, maximum: SpikedMaximum) -> FrameMaxima:
        """Return a stack of one fit."""
        end, n_iter, is_flat = maximum
        collapsed, log_f = is_collapsed(end.frame), end.density.log()
        variance = self.weights @ (log_f - self.weights @ log_f) ** 2
        status = end.objective, n_iter, is_flat and not collapsed, collapsed, variance
        return FrameMaxima(end.frame[None], *(np.array([x]) for x in status))

    def _noise(self, now: Position) -> float:
        """Return the rounding error of the objective."""
        values = now.frame.eigenvalues
        inverse_spread = now.frame.concentration + values[-1] / values[0]
        return _ROUNDING * (abs(now.objective) + len(self.Y) + float(inverse_spread))

    def _tilt(self, now: Position, radii: Array) -> Array:
        """Return Newton's step for u on EM's bound, with the axes carried along."""
        frame, rows, d = now.frame, now.density, len(self.Y)
        axes, c = frame.axes[:-1], rows.t * rows.root_q
        cosine_scores = self.weights * rows.cosine_score() / rows.root_q
        pulls = now.tangent @ np.c_[cosine_scores, radii * c]
        along = axes @ pulls
        free = ((axes @ now.tangent) ** 2) @ radii
        total = np.einsum("jn,jn->n", now.tangent, now.tangent) @ radii
        scatter = np.r_[(total - free.sum()) / (d - 1 - self.rank), free]
        precisions = 1 / frame.eigenvalues
        curvature = cosine_scores @ c + precisions * (radii @ (c * c))
        curvature = np.abs(curvature - (precisions - 1) * scatter) + 1e-8
        tilt = (pulls - axes.T @ along) @ [1, precisions[0]] / curvature[0]
        tilt += (along[:, 0] + precisions[1:] * along[:, 1]) / curvature[1:] @ axes
        return tilt / max(1, np.linalg.norm(tilt) / _LONGEST_TILT)

    def _position(
        self, u: Array, radii: Array, rho: float | None, axes: Array | None
    ) -> Position:
        """Take the M-step for the shape about u, given weighted squared radii."""
        d, k = len(self.Y), self.rank
        tangent = self.Y - np.outer(u, u @ self.Y)
        if not k:
            return self._placed(u, tangent, np.ones(1), np.empty((0, d)), rho)
        X = tangent * np.sqrt(radii)
        count = min(k + _SPARE_AXES, d - 1, d if axes is None else len(axes))
        variances, axes = arrays.leading_axes(X, count, axes)
        axes = np.linalg.qr(np.c_[u, axes.T])[0].T[1:]
        total = np.einsum("jn,jn->", X, X)
        # Radii that are only weights have no scale, which the penalty needs.
        scale = (d - 1) / (total + 1e-300) if rho is None else 1
        values = spiked_eigenvalues(scale * variances[:k], scale * total, d, self.alpha)
        return self._placed(u, tangent, values, axes, rho)

    def _placed(
        self, u: Array, tangent: Array, values: Array, axes: Array, rho: float | None
    ) -> Position:
        """Maximise over ρ, and evaluate the objective."""
        free = axes[: self.rank][::-1]
        squares = (free @ tangent) ** 2
        rest = np.einsum("jn,jn->n", tangent, tangent) - squares.sum(axis=0)
        Q = np.maximum(rest, 0) / values[0] + (1 / values[1:]) @ squares
        density = best_concentration(len(u), u @ self.Y, Q, self.weights, self.law, rho)
        frame = SpikedFrame(density.rho[0], values, np.vstack([free, u]))
        penalty = shape_penalty(frame.tangent_eigenvalues(), self.alpha)
        objective = float(self.weights @ density.log() - penalty)
        return Position(frame, tangent, density, objective, axes)


def is_collapsed(frame: SpikedFrame) -> bool:
    values = frame.eigenvalues
    is_flat = values[-1] > _MAX_EIGENVALUE_RATIO * values[0]
    return bool(is_flat or frame.concentration > _MAX_CONCENTRATION)


def spiked_solver(
    Y: Array, weights: Array, alpha: float, rank: int, law: RadialLaw
) -> SpikedSolver:
    """Leave out the rows that have no weight."""
    used = weights > 0
    Y, weights = (Y, weights) if used.all() else (Y[:, used], weights[used])
    return SpikedSolver(Y, weights / weights.sum(), float(alpha), rank, tabulated(law))


def fit_spiked(
    stack: Rows, given: FrameSolver, max_iter: int, starts: Frame | None
) -> FrameMaxima:
    """Fit each data set in turn."""
    shape, law, tol, fits = given.shape, given.law, given.tol, []
    for b, rows in enumerate(stack.each()):
        solver = spiked_solver(rows.Y, rows.shares, stack.alpha[b], shape.rank, law)
        start = None if starts is None else starts[b]
        if shape.is_one_step:
            fits.append(solver.summary(solver.one_step(tol, max_iter)))
        else:
            fits.append(_best_fit(solver, start, tol, max_iter))
    return join(fits)


def _best_fit(
    solver: SpikedSolver, start: Frame | None, tol: float, max_iter: int
) -> FrameMaxima:
    if isinstance(start, SpikedFrame) and start.rank == solver.rank:
        return solver.summary(solver.maximise(solver.at(start), tol, max_iter))
    maxima = [solver.maximise(solver.start(), tol, max_iter)]
    frame = maxima[0].end.frame
    if solver.rank and could_be_two_lobed(frame.concentration, frame.eigenvalues[-1]):
        axis = arrays.leading_axes(solver.Y * np.sqrt(solver.weights), 1)[1][0]
        axis *= np.copysign(1, axis @ solver.Y @ solver.weights)
        maxima.append(solver.maximise(solver.start(axis), tol, max_iter))
    return solver.summary(max(maxima, key=lambda maximum: maximum.end.objective))


# Safeguards of Newton's method on the log-eigenvalues, whose objective is concave.
_MOST_NEWTON_STEPS, _LONGEST_LOG_STEP, _LOG_TOL = 100, 2.0, 1e-7
# Keeps the tied variance positive where rounding leaves nothing of the total.
_LEAST_SHARE = 1e-18


def spiked_eigenvalues(variances: Array, total: float, d: int, alpha: float) -> Array:
    """Return the tied value and then the k others ascending, with a product of 1.

    They minimise Σ s_j / 2λ_j + alpha (log λ_j)², over all d - 1 axes, for the scatter
    s whose k largest `variances` descend, and whose trace is `total`.
    """
    counts = np.r_[d - 1 - len(variances), np.ones(len(variances))]
    tied = max((total - variances.sum()) / counts[0], _LEAST_SHARE * total, 1e-300)
    scatter = np.r_[tied, np.maximum(variances[::-1], tied)]
    if not alpha:
        logs = np.log(scatter)
        return np.exp(logs - counts @ logs / (d - 1))
    logs = np.zeros(len(scatter))
    for _ in range(_MOST_NEWTON_STEPS):
        pull = 0.5 * scatter * np.exp(-logs)
        slope, curvature = pull - 2 * alpha * logs, pull + 2 * alpha
        multiplier = counts @ (slope / curvature) / (counts @ (1 / curvature))
        step = (slope - multiplier) / curvature
        longest = np.abs(step).max()
        logs += step / max(1, longest / _LONGEST_LOG_STEP)
        if longest < _LOG_TOL:
            break
    return np.exp(logs)


# Newton's method in asinh ρ: its finite difference, longest step and most steps.
_DIFFERENCE_STEP, _LONGEST_RHO_STEP, _MOST_RHO_STEPS = 1e-4, 1.0, 40
# Newton's method leaves the square of its last step.
_RHO_TOL = 1e-4
# They keep ρ positive, and within what a double can resolve of an angle.
_LEAST_RHO, _MOST_RHO = 1e-100, 1e15


def best_concentration(
    d: int,
    c: Array,
    Q: Array,
    weights: Array,
    law: RadialLaw,
    rho: Array | float | None = None,
    lengths: Array | float = 1.0,
) -> Density:
    """Return the density at the ρ that is best for (..., n) rows of given c and Q.

    `rho` is a start. In a regression, each row's ρ is that times its own of `lengths`.
    """
    if rho is None:
        spread = np.median(Q, axis=-1) / (d - 1)
        start = np.abs(c @ weights) / np.sqrt(spread + _MOST_RHO**-2)
    else:
        start = np.full(Q.shape[:-1], rho)
    position, pulls = np.arcsinh(start), weights * lengths
    for _ in range(_MOST_RHO_STEPS):
        pair = np.stack([position, position + _DIFFERENCE_STEP])
        rows = law.density(d, np.sinh(pair)[..., None] * lengths, c, Q)
        here, beside = rows.rho_score() @ pulls * np.cosh(pair)
        least = np.abs(here) / _LONGEST_RHO_STEP
        curvature = np.maximum((here - beside) / _DIFFERENCE_STEP, least)
        newton = position + here / (curvature + _LEAST_RHO)
        moved = np.clip(newton, _LEAST_RHO, np.log(_MOST_RHO))
        position, step = moved, np.abs(moved - position).max()
        if step < _RHO_TOL:
            break
    return law.density(d, np.sinh(position)[..., None] * lengths, c, Q)


# Maximum likelihood without covariates, and the choice among its local maxima.
#
# The objective is the weighted mean of log f, less alpha Σ (log λ_j)².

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
    solver = FrameSolver(shape, law, tol)
    if shape.is_low_rank:
        return fit_spiked(stack, solver, max_iter, start)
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
