"""Spherical k-means, which gives a mixture its starts."""

from typing import Any

import numpy as np

from .._rows import Rows
from .._utils.arrays import Array
from .._utils.linalg import leading_axes, orthonormal_completion, polar, unit_columns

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
        centres = leading_axes(Y * np.sqrt(sample.shares), 1)[1]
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
    tangent = orthonormal_completion(polar(Y @ shares[:, None])[1].T)[0, :-1] @ Y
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
