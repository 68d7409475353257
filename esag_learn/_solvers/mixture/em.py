"""Generalised EM for mixtures: each M-step is one step of the frame solver.

The objective is the mean log-likelihood less alpha times the mean over components of
Σ (log λ_j)². One pass over the rows serves both the E-step and the M-step's slope. If
the full step turns out to lower the objective, the solver's line search replaces it.
"""

from typing import NamedTuple

import numpy as np

from ..._distribution.frame import Frame, row_chunks
from ..._support.typing import Array
from ..marginal.shapes import Shape
from ..marginal.solver import DOUBTFUL_RATIO, fit_frames
from ..marginal.starts import mean_direction, start_about
from ..marginal.steps import (
    Slope,
    Stack,
    make_forwards,
    measure,
    move,
    penalty,
    row_sums,
    safe_length,
    sharpness,
    slope_from,
)

_LLOYD_STEPS = 10


class MixtureFit(NamedTuple):
    frame: Frame  # the components that did not collapse
    shares: Array
    objectives: list[float]  # after each step since the last collapse
    converged: bool


def log_joint(frame: Frame, shares: Array, Y: Array) -> Array:
    """Return the (K, n) logs of share times density."""
    with np.errstate(divide="ignore"):
        return frame.log_density(Y) + np.log(shares)[:, None]


def posterior(joint: Array) -> tuple[Array, Array]:
    """Return the (K, n) responsibilities and the (n,) log-densities."""
    top = joint.max(axis=0)
    # Subnormal weights would slow every product that they enter.
    odds = np.exp(np.maximum(joint - top, -300))
    total = odds.sum(axis=0)
    return odds / total, top + np.log(total)


def spread_start(
    Y: Array, K: int, shape: Shape, alpha: float, rng: np.random.Generator
) -> tuple[Frame, Array]:
    """Return frames and shares from spherical k-means with greedy k-means++ seeds."""
    n = Y.shape[1]
    centres = Y[:, [rng.integers(n)]].T
    gaps = np.abs(1 - centres[0] @ Y)
    for _ in range(K - 1):
        odds = gaps + 1e-300
        candidates = Y[:, rng.choice(n, size=3, p=odds / odds.sum())].T
        options = np.minimum(gaps, np.abs(1 - candidates @ Y))
        best = options.sum(axis=1).argmin()
        centres, gaps = np.vstack([centres, candidates[best]]), options[best]
    for _ in range(_LLOYD_STEPS):
        members = (centres @ Y).argmax(axis=0) == np.arange(K)[:, None]
        # A trace of every row keeps a cluster with few members from being flat.
        weights = members + 1e-4 / n
        totals = weights.sum(axis=1)
        stack = Stack(Y[None], weights / totals[:, None], np.full(K, alpha))
        centres = mean_direction(stack)
    return start_about(centres, stack, shape), totals / totals.sum()


class _State(NamedTuple):
    """The living components, and what an E-step finds about them."""

    frame: Frame
    shares: Array
    objective: float
    weights: Array  # (K, n) responsibilities
    alphas: Array  # (K,) the penalty against each component's own mean log f
    slope: Slope


def _expect(
    frame: Frame, shares: Array, Y: Array, shape: Shape, alpha: float
) -> _State:
    """`alpha` is the penalty on each component."""
    (d, n), K = Y.shape, len(shares)
    weights, total = np.empty((K, n)), 0.0
    scalars, products = np.zeros((K, 1, 1)), np.zeros((K, 1, 1))
    for rows in row_chunks(n, K * d):
        whitened, density, log_f = measure(frame, Y[:, rows])
        weights[:, rows], mixed = posterior(log_f + np.log(shares)[:, None])
        sums = row_sums(whitened, density, log_f, weights[:, rows])
        scalars, products = scalars + sums[0], products + sums[1]
        total += mixed.sum()
    sizes = weights.sum(axis=1)
    alphas, scale = alpha * n / sizes, sizes[:, None, None]
    slope = slope_from(frame, scalars / scale, products / scale, alphas, shape)
    objective = total / n - penalty(frame.eigenvalues, np.asarray(alpha)).sum()
    return _State(frame, shares, float(objective), weights, alphas, slope)


def _advance(state: _State, Y: Array, shape: Shape, alpha: float) -> _State:
    shares, step = state.weights.mean(axis=1), state.slope.gradient / state.slope.scale
    frame, _ = move(state.frame, safe_length(step, shape.d - 1)[:, None] * step, shape)
    new = _expect(frame, shares, Y, shape, alpha)
    if new.objective >= state.objective:
        return new
    fit = fit_frames(
        Y[None],
        shape,
        weights=state.weights,
        alpha=state.alphas,
        tol=0.0,
        max_iter=1,
        start=state.frame,
    )
    return _expect(fit.frame, shares, Y, shape, alpha)


def run_em(
    Y: Array,
    labels: Array,
    start: tuple[Frame, Array],
    shape: Shape,
    *,
    alpha: float,
    tol: float,
    max_iter: int,
) -> MixtureFit:
    """Fit (d, n) unit columns; `labels` numbers the distinct ones from 0."""
    needed, alpha = shape.min_rows(penalised=alpha > 0), alpha / len(start[1])
    state = _expect(*start, Y, shape, alpha)
    objectives: list[float] = []
    converged = False
    while len(state.shares) > 1:
        values = state.frame.eigenvalues
        flat = values[:, -1] > DOUBTFUL_RATIO * values[:, 0]
        flat |= sharpness(state.frame) > DOUBTFUL_RATIO
        support = np.where(flat, 0, _support(state.weights, labels))
        if support.min() < needed + 0.5:
            alive = np.arange(len(support)) != support.argmin()
            shares = state.shares[alive] / state.shares[alive].sum()
            state = _expect(state.frame.take(alive), shares, Y, shape, alpha)
            objectives, converged = [], False
        elif converged or len(objectives) == max_iter:
            break
        else:
            before, state = state.objective, _advance(state, Y, shape, alpha)
            objectives.append(state.objective)
            converged = abs(state.objective - before) < tol
    make_forwards(state.frame)
    return MixtureFit(
        state.frame, state.shares, objectives or [state.objective], converged
    )


def _support(weights: Array, labels: Array) -> Array:
    """Return how many distinct rows each component rests on."""
    if labels.max() + 1 < len(labels):
        weights = np.array([np.bincount(labels, weights=row) for row in weights])
    totals = weights.sum(axis=1)
    return np.minimum(totals, totals**2 / np.einsum("kn,kn->k", weights, weights))
