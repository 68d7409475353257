"""The shrinkage of a constant shape, by cross-validation in the tangent space.

There a shrunken shape has the eigenvectors of the residuals' scatter. So one
decomposition for each fold serves every candidate, and nothing is refitted.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import wrightomega

from .._distribution.rotations import orthonormal_completion
from .._support.typing import Array
from .alpha_search import ALPHA_GRID
from .folds import make_folds
from .marginal.stack import Sample
from .marginal.starts import mean_direction

_NEWTON_STEPS = 12


def shrunken_logs(variances: Array, alphas: Array) -> Array:
    """Return the (m, k) logs x that are best for k variances s, under m penalties.

    They maximise -Σ (s exp(-x) + x)/2 - alpha Σ (x - mean x)².
    """
    room = 0.25 / alphas[:, None]
    logs = np.log(np.maximum(variances, 1e-16 * variances.max()))
    centre = np.full(room.shape, logs.mean())
    for _ in range(_NEWTON_STEPS):
        omega = wrightomega(np.log(room) + logs + room - centre).real
        slope = (omega / (1 + omega)).mean(axis=1, keepdims=True)
        centre += (omega.mean(axis=1, keepdims=True) - room) / slope
    return centre - room + omega


def held_out_scores(
    sample: Sample,
    Z: Array,
    residuals: Array,
    distances: Array,
    df: float,
    alphas: Sequence[float],
    groups: Array | None = None,
) -> Array:
    """Return each penalty's held-out log-likelihood per row, but for a constant.

    Z is the (n, r) design. The (n, k) residuals have these squared whitened lengths.
    """
    df, k, scores = min(df, 1e9), residuals.shape[1], np.zeros(len(alphas))
    tail_weights = (df + k) / (df + distances)
    for train, test, factor in zip(*make_folds(*sample, groups), strict=True):
        roots = np.sqrt(train * tail_weights / train.sum())[:, None]
        errors = (
            residuals - Z @ np.linalg.lstsq(roots * Z, roots * residuals, rcond=1e-6)[0]
        )
        variances, axes = np.linalg.eigh((roots * errors).T @ (roots * errors))
        logs = shrunken_logs(variances + 1e-300, factor * np.array(alphas))
        held_out = (errors[test > 0] @ axes) ** 2 @ np.exp(-logs).T
        scores -= test[test > 0] @ (
            logs.sum(axis=1) + (df + k) * np.log1p(held_out / df)
        )
    return 0.5 * scores / sample.total_weight


def scores_without_a_fit(
    sample: Sample, Z: Array, df: float, alphas: Sequence[float]
) -> Array:
    """Take the rows' coordinates in the tangent space at their mean for residuals."""
    coordinates = (
        orthonormal_completion(mean_direction(sample.stack()))[0, :-1] @ sample.Y
    ).T
    return held_out_scores(
        sample, Z, coordinates, np.full(len(Z), coordinates.shape[1]), df, alphas
    )


def best_of(scores: Array) -> float:
    """Take the scores of the whole grid."""
    return ALPHA_GRID[int(np.nanargmax(scores))]
