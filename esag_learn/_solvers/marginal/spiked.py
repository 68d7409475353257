"""The fit of a spiked ESAG, whose tangent eigenvalues are equal but for the k largest.

It is EM with each row's latent radius as the missing datum, and ρ is maximised exactly
at every step. Given the radii, the free axes are the leading eigenvectors of the
tangent scatter, and u takes a Newton step. Nothing larger than the rows is formed.

With few rows the likelihood is unbounded. Then the radii and u stay those of the
isotropic fit, and the shape takes one EM step.
"""

from typing import NamedTuple

import numpy as np

from ..._distribution.density import Density
from ..._distribution.frames import Frame
from ..._distribution.laws import RadialLaw, tabulated
from ..._distribution.low_rank_frames import SpikedFrame
from ..._rows import Rows
from ..._utils.arrays import Array, join
from ..._utils.linalg import is_exact, leading_axes
from .scoring import FrameMaxima, shape_penalty
from .shape import Shape
from .starts import could_be_two_lobed, mean_direction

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
            axes = None if is_exact(self.Y) else np.vstack([now.axes, before.axes])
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
        variances, axes = leading_axes(X, count, axes)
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
    stack: Rows,
    shape: Shape,
    law: RadialLaw,
    tol: float,
    max_iter: int,
    starts: Frame | None,
) -> FrameMaxima:
    """Fit each data set in turn."""
    fits = []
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
        axis = leading_axes(solver.Y * np.sqrt(solver.weights), 1)[1][0]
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
