"""Generalised EM for mixtures: each M-step is one step of the frame solver.

The objective is the mean log-likelihood less alpha times the mean over components of
Σ (log λ_j)². The frame solver never lowers its part, so EM never lowers the whole.
"""

from typing import NamedTuple

import numpy as np

from .._distribution.frame import Frame
from .._typing import Array
from .frame_solver import DOUBTFUL_RATIO, fit_frames
from .frame_starts import mean_direction, start_about
from .frame_steps import Stack, penalty
from .shapes import Shape

_LLOYD_STEPS = 10


class MixtureFit(NamedTuple):
    frame: Frame  # (K,)
    shares: Array  # (K,) 0 for a component that collapsed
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
    frame, shares = Frame(*map(np.copy, start[0])), start[1].copy()
    K, needed = len(shares), shape.min_rows(penalised=alpha > 0)
    objectives: list[float] = []
    flat = np.zeros(K, dtype=bool)
    while True:
        alive = np.flatnonzero(shares)
        living = frame.take(alive)
        weights, log_f = posterior(log_joint(living, shares[alive], Y))
        support = np.where(flat[alive], 0, _support(weights, labels))
        if len(alive) > 1 and support.min() < needed + 0.5:
            shares[alive[support.argmin()]] = 0
            shares /= shares.sum()
            objectives = []
            continue
        cost = penalty(living.eigenvalues, np.asarray(alpha)).sum() / K
        objectives.append(float(log_f.mean() - cost))
        converged = len(objectives) > 1 and abs(objectives[-1] - objectives[-2]) < tol
        if converged or len(objectives) > max_iter:
            return MixtureFit(frame, shares, objectives[1:], converged)
        shares[alive] = weights.mean(axis=1)
        fit = fit_frames(
            Y[None],
            shape,
            weights=weights,
            alpha=alpha / (K * shares[alive]),
            tol=0.0,
            max_iter=1,
            start=living,
        )
        values = fit.frame.eigenvalues
        flat[alive] = fit.degenerate | (values[:, -1] > DOUBTFUL_RATIO * values[:, 0])
        for whole, part in zip(frame, fit.frame, strict=True):
            whole[alive] = part


def _support(weights: Array, labels: Array) -> Array:
    """Return how many distinct rows each component rests on."""
    if labels.max() + 1 < len(labels):
        weights = np.array([np.bincount(labels, weights=row) for row in weights])
    totals = weights.sum(axis=1)
    return np.minimum(totals, totals**2 / np.einsum("kn,kn->k", weights, weights))
