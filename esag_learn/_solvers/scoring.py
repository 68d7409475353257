"""Fisher scoring in the eigenframe, under any ties among the eigenvalues."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._distribution.frames import EigenFrame, unit_product
from .._distribution.laws import Density, RadialLaw
from .._input.arguments import is_integer
from .._utils.arrays import Array, Stacked, diagonal_view, lbfgs_direction, row_dot
from .rows import Rows

# Patterns of tied eigenvalues.

# Up to this d, Fisher scoring is as quick as the spiked solver, and it tries more
# starts.
_MOST_HELD_IN_FULL = 64
# With no more rows than this for each column, free axes can close in on a few rows,
# and the likelihood may have no maximum.
FEW_ROWS = 2


@dataclass(frozen=True)
class Shape:
    """The multiplicities of the ascending tangent eigenvalues.

    (1, 1, 1) is the full shape at d = 4, and (3,) is isotropy. Ties express the paper's
    partial isotropy (Section 3.1) in a way that does not depend on the columns' order.
    """

    blocks: tuple[int, ...]
    is_low_rank: bool = False  # only the free axes are held
    is_one_step: bool = False  # and they take one EM step from isotropy

    @cached_property
    def d(self) -> int:
        return sum(self.blocks) + 1

    @property
    def rank(self) -> int:
        return len(self.blocks) - 1

    @property
    def isotropic(self) -> bool:
        return len(self.blocks) == 1

    @property
    def full(self) -> bool:
        return len(self.blocks) == self.d - 1

    @classmethod
    def parse(cls, shape: Any, d: int) -> "Shape":
        if isinstance(shape, str):
            if shape in ("full", "isotropic"):
                return cls((1,) * (d - 1) if shape == "full" else (d - 1,))
        elif np.ndim(shape) == 1 and all(is_integer(m) and m > 0 for m in shape):
            if sum(shape) != d - 1:
                raise ValueError(
                    f"The multiplicities in shape={shape!r} sum to {sum(shape)}. With "
                    f"{d} columns they must sum to {d - 1}, the number of tangent "
                    "eigenvalues."
                )
            return cls(tuple(int(m) for m in shape))
        raise ValueError(
            "shape must be 'full', 'isotropic' or the multiplicities of the ascending "
            f"tangent eigenvalues, such as (2, 1); got {shape!r}."
        )

    @classmethod
    def of_rank(cls, rank: int, d: int, n: float = math.inf) -> "Shape":
        """Return the shape whose `rank` largest eigenvalues are free, for n rows."""
        rank = min(rank, d - 2)
        is_one_step = rank > 0 and n <= FEW_ROWS * d
        is_low_rank = is_one_step or d > _MOST_HELD_IN_FULL
        return cls((d - 1 - rank, *[1] * rank), is_low_rank, is_one_step)

    @property
    def n_parameters(self) -> int:
        """Count μ, the distinct eigenvalues less one, and the orientation."""
        orientation = ((self.d - 1) ** 2 - sum(m * m for m in self.blocks)) // 2
        return self.d + len(self.blocks) - 1 + orientation

    def min_rows(self, penalised: bool) -> int:
        """Return the fewest distinct rows that can bound the likelihood."""
        return 2 if penalised or self.isotropic else self.d - self.blocks[0] + 2

    def refines(self, other: "Shape") -> bool:
        """Tell whether every tie in this shape is also one of `other`'s."""
        return set(np.cumsum(other.blocks)) <= set(np.cumsum(self.blocks))

    def average(self, values: Array) -> Array:
        """Replace (..., k) values by the means of their blocks."""
        if self.full:
            return values
        starts = np.cumsum((0, *self.blocks[:-1]))
        means = np.add.reduceat(values, starts, axis=-1) / self.blocks
        return np.repeat(means, self.blocks, axis=-1)

    def between_blocks(self) -> Array:
        """Return the (k, k) mask of pairs of eigenvalues that are not tied."""
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return block[:, None] != block


# Fisher scoring from a given start, for a stack of data sets at once.
#
# A step is a vector of 1 + k + k² numbers:
#
# - a change of asinh ρ (ρ may turn negative on the way, which reverses u); - a tilt of
# u towards each v_j, which carries the other axes along; - a symmetric S of trace 0,
# for Λ → Λ^½ exp(S) Λ^½.
#
# Steps that lower the objective are halved, and L-BFGS takes over if a few steps were
# not enough. A data set has converged when the gain that a scoring step predicts is
# below `tol`. No data set's path depends on the others.

# The score and the information in the current eigenframe.
#
# They are for the moves in `scoring`. Reflection symmetry makes the information nearly
# diagonal in those coordinates. With z = w/√q and the cosine score C = ρR - Et, a row's
# score is
#
# - for a tilt of u towards v_j: z_j (√λ_j C + Et/√λ_j);
# - for the shape S: the traceless part of E zzᵀ/2.

# Tilts are flat where ρ = 0 and λ = 1, so curvatures need a floor.
_LEAST_CURVATURE = 1e-8


@dataclass(slots=True)
class ScoreAndInformation(Stacked):
    objective: Array  # (B,) the mean log-likelihood less the penalty
    gradient: Array  # (B, 1 + k + k²), divided by `scale`
    scale: Array  # the square root of the curvature
    log_f_variance: Array  # (B,) over the rows


class RowTerms(NamedTuple):
    """What each row adds to the score and the information, or weighted sums of it."""

    log_f: Array
    log_f_squared: Array
    rho_score: Array
    rho_curvature: Array
    shape_score_squared: Array  # (E ‖z‖²)²
    # The three terms of a tilt's squared score, summed over j, without their λ_j.
    cosine_squared: Array  # ‖z‖² C²
    cosine_by_tangent: Array  # ‖z‖² C Et
    tangent_squared: Array  # ‖z‖² (Et)²


def shape_penalty(eigenvalues: Array, alpha: Array | float) -> Array:
    """Return alpha Σ (log λ_j)², which is 0 at isotropy."""
    return alpha * (np.log(eigenvalues) ** 2).sum(axis=-1)


def whitened_density(
    frame: EigenFrame, Y: Array, law: RadialLaw
) -> tuple[Array, Density, Array]:
    """Return the rows' whitened coordinates, their density and its log."""
    whitened, Q = frame.whiten(Y)
    rows = law.density(frame.d, frame.concentration[:, None], whitened[:, -1], Q)
    return whitened, rows, rows.log()


def row_sums(
    whitened: Array, rows: Density, log_f: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the weighted sums of the `RowTerms`, and the cross-products.

    The latter are (B, d, d + 1): of (z, t) with E (z, t), and then with C.
    """
    B, d, n = whitened.shape
    E, cosine_score = rows.second_moment(), rows.cosine_score()
    tangent_score, spread_by_cosine = E * rows.t, rows.sin2 * cosine_score
    buffer = np.empty((B, len(RowTerms._fields), n))  # one product then sums them all
    terms = RowTerms(*buffer.swapaxes(0, 1))
    terms.log_f[:] = log_f
    np.square(log_f, out=terms.log_f_squared)
    terms.rho_score[:] = rows.rho_score()
    terms.rho_curvature[:] = rows.rho_curvature()
    np.square(E * rows.sin2, out=terms.shape_score_squared)
    np.multiply(spread_by_cosine, cosine_score, out=terms.cosine_squared)
    np.multiply(spread_by_cosine, tangent_score, out=terms.cosine_by_tangent)
    np.multiply(rows.sin2 * tangent_score, tangent_score, out=terms.tangent_squared)
    factors = np.empty((B, d + 1, n))
    np.multiply(whitened, (weights * E / rows.q)[:, None], out=factors[:, :d])
    np.divide(weights * cosine_score, rows.root_q, out=factors[:, d])
    return buffer @ weights[..., None], whitened @ factors.swapaxes(1, 2)


def score_and_information(
    frame: EigenFrame, stack: Rows, shape: Shape, law: RadialLaw
) -> ScoreAndInformation:
    """Evaluate the objective, its score and its information in one pass."""
    runs = stack.chunks()
    sums = (row_sums(*whitened_density(frame, Y, law), weights) for Y, weights in runs)
    terms, products = next(sums)
    for more_terms, more_products in sums:
        terms += more_terms
        products += more_products
    return score_from_sums(frame, terms, products, stack.alpha, shape)


def score_from_sums(
    frame: EigenFrame, terms: Array, products: Array, alpha: Array, shape: Shape
) -> ScoreAndInformation:
    """Finish that evaluation from `row_sums`, under weights that sum to 1."""
    mean = RowTerms(*terms.swapaxes(0, 1))
    B, k = frame.eigenvalues.shape
    gradient, curvature = np.zeros((2, B, 1 + k + k * k))
    scatter = products[:, :k, :k]
    # Curvatures are mean squared scores, with z_j² replaced by its mean over j. They
    # carry one factor too many of this whitened spread, Σ E z_j², which ends near k.
    spread = scatter.diagonal(0, 1, 2).sum(axis=1, keepdims=True) + 1e-100

    rho_per_step = np.hypot(1, frame.concentration[:, None])  # dρ/d asinh ρ
    gradient[:, :1] = mean.rho_score * rho_per_step
    curvature[:, :1] = mean.rho_curvature * rho_per_step * rho_per_step

    tilts = np.s_[:, 1 : k + 1]
    of_tilts = _tilt_score(frame.eigenvalues, mean, products, spread)
    gradient[tilts], curvature[tilts] = of_tilts

    objective = mean.log_f[:, 0]
    if not shape.isotropic:
        information = mean.shape_score_squared / spread / (2 * (k + 2))
        if alpha.any():
            objective = objective - shape_penalty(frame.eigenvalues, alpha)
            penalty = np.log(frame.eigenvalues), alpha, shape
            score, information = _penalised_shape_score(scatter, information, *penalty)
        else:
            score = _shape_score(scatter, shape)
        gradient[:, k + 1 :] = score.reshape(B, -1)
        curvature[:, k + 1 :] = information.reshape(B, -1)

    scale = np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))
    log_f_variance = mean.log_f_squared - mean.log_f * mean.log_f
    return ScoreAndInformation(objective, gradient / scale, scale, log_f_variance[:, 0])


def _tilt_score(
    values: Array, mean: RowTerms, products: Array, spread: Array
) -> tuple[Array, Array]:
    """Return the (B, k) scores for the tilts, and their curvatures."""
    k, root = values.shape[1], np.sqrt(values)
    by_tangent, by_cosine = products[:, :k, k], products[:, :k, k + 1]
    score = root * by_cosine + by_tangent / root
    squared = values * mean.cosine_squared + 2 * mean.cosine_by_tangent
    squared += mean.tangent_squared / values
    # Σ E t² is at least 1 under the model. Below that, the scores miss some curvature.
    shortfall = np.maximum(1 - products[:, k:, k], 0)
    return score, squared / spread + shortfall * (root - 1 / root) ** 2


def _shape_score(scatter: Array, shape: Shape) -> Array:
    """Return the score for S, keeping the shape's ties and a determinant of 1."""
    score = 0.5 * scatter if shape.full else 0.5 * scatter * shape.between_blocks()
    along_axes = 0.5 * shape.average(scatter.diagonal(0, 1, 2))
    k = along_axes.shape[1]
    diagonal_view(score)[:] = along_axes - along_axes.sum(axis=1, keepdims=True) / k
    return score


def _penalised_shape_score(
    scatter: Array, information: Array, logs: Array, alpha: Array, shape: Shape
) -> tuple[Array, Array]:
    """Return the score for S and its (B, k, k) curvature, with the penalty's share."""
    strength = 2 * alpha[:, None]
    # At a penalised optimum the whitened rows are not equally spread.
    spread = shape.average(scatter.diagonal(0, 1, 2))
    share = spread / np.maximum(spread.mean(axis=1, keepdims=True), 1e-300)
    curvature = information[..., None] * 0.5 * (share[:, :, None] + share[:, None])
    half_gap = np.maximum(0.5 * np.abs(logs[:, :, None] - logs[:, None]), 1e-8)
    curvature += strength[..., None] * half_gap / np.tanh(half_gap)

    score = _shape_score(scatter, shape)
    along_axes = 0.5 * spread - strength * logs
    # The Lagrange multiplier that gives the step, not the score, a trace of 0.
    inverse = 1 / diagonal_view(curvature)
    multiplier = (along_axes * inverse).sum(axis=1) / inverse.sum(axis=1)
    diagonal_view(score)[:] = along_axes - multiplier[:, None]
    return score, curvature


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
        is_gaussian = self.law.df == np.inf
        plain_steps = _PLAIN_STEPS if is_gaussian else _PLAIN_STEPS_WITH_HEAVY_TAILS
        for n_iter in itertools.count():
            sharp, values = inverse_spread(frame), frame.eigenvalues
            noise = _ROUNDING * (sharp + k * k)  # as the objective feels it
            is_flat = values[:, -1] > _MAX_EIGENVALUE_RATIO * values[:, 0]
            degenerate = (sharp > _MAX_INVERSE_SPREAD) | is_flat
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
            aim = ascent / slope.scale, slope.objective - noise
            frame, slope, turn, length = self._halving_search(frame, *aim, stack)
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
