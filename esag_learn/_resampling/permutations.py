"""Permutation tests of what the null design Z leaves of the tested columns x.

The clusters' means of x are permuted between clusters, and the rest within each.
Clusters with the same schedule of visits exchange it whole. Pairs are mixed by a random
rotation, which for one output is Student's paired test. The result is regressed on Z
again.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._design.contrasts import Hypothesis
from .._solvers.low_rank.tobit import mode_of, surest
from .._utils.arrays import group_sums
from .._utils.typing import Array, Streams

# A squared length that is only rounding, for columns of length 1.
_NEGLIGIBLE = 1e-9


def _has_groups(groups: Array) -> bool:
    return groups.max() + 1 < len(groups)


def permuted(hypothesis: Hypothesis, streams: Streams) -> Array:
    """Return (B, t, n) columns. Without streams, they are the observed ones."""
    null, x, groups = hypothesis.null, hypothesis.tested, hypothesis.groups
    if not streams:
        return x.T[None]
    G, visits = groups.max() + 1, hypothesis.layout.visits
    if hypothesis.is_paired:
        moved = (
            x * np.array([rng.standard_normal(G) for rng in streams])[:, groups, None]
        )
    elif visits is not None and hypothesis.moves_whole_groups:
        moved = np.empty((len(streams), *x.shape))
        moved[:, visits] = x[visits[np.array([rng.permutation(G) for rng in streams])]]
    else:
        moved = _between_and_within(x, groups, streams)
    moved = moved.swapaxes(1, 2).reshape(-1, len(x))
    return (moved - moved @ null.T @ null).reshape(len(streams), -1, len(x))


def _between_and_within(x: Array, groups: Array, streams: Streams) -> Array:
    G, n = groups.max() + 1, len(groups)
    means = group_sums(x, groups) / np.bincount(groups)[:, None]
    moved = means[np.array([rng.permutation(G) for rng in streams])[:, groups]]
    if _has_groups(groups):
        within = np.empty((len(streams), n), dtype=int)
        keys = groups + np.array([rng.random(n) for rng in streams])
        within[:, np.argsort(groups, kind="stable")] = keys.argsort(axis=1)
        moved += (x - means[groups])[within]
    return moved


def _orthonormal(columns: Array) -> Array:
    """A direction that has fallen into the null design becomes 0."""
    lengths, axes = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
    scales = (lengths > _NEGLIGIBLE) / np.sqrt(np.maximum(lengths, _NEGLIGIBLE))
    return (axes * scales[:, None]).swapaxes(1, 2) @ columns


def _times(columns: Array, values: Array) -> Array:
    B, t, n = columns.shape
    return (columns.reshape(-1, n) @ values).reshape(B, t, -1)


def shift_statistics(hypothesis: Hypothesis, U: Array, streams: Streams) -> Array:
    """Return (B, 2): n‖qᵀU‖² as the flips have it, and how much of x each q holds."""
    q = _orthonormal(permuted(hypothesis, streams))
    return np.column_stack(
        [
            (_times(q, values) ** 2).sum(axis=(1, 2))
            for values in (np.sqrt(len(U)) * U, hypothesis.tested)
        ]
    )


def spread_statistics(hypothesis: Hypothesis, errors: Array, streams: Streams) -> Array:
    """Return the share of the rows' squared distances that q explains.

    `errors` are the null design's. The distances are from each q's own fit, since rows
    that share a fitted mean also share its error.
    """
    q, null = _orthonormal(permuted(hypothesis, streams)), hypothesis.null
    slopes = _times(q, errors)
    pulls = 2 * _times(slopes, errors.T) - slopes @ slopes.swapaxes(1, 2) @ q
    squares = (errors**2).sum(axis=1) - (q * pulls).sum(axis=1)
    distances = scaled_distances(squares, (null**2).sum(axis=0) + (q**2).sum(axis=1))
    distances -= distances @ null.T @ null
    explained = ((q @ distances[..., None]) ** 2).sum(axis=(1, 2))
    return explained / np.maximum((distances**2).sum(axis=1), _NEGLIGIBLE)


def scaled_distances(squares: Array, leverage: Array) -> Array:
    """Return (..., n) values about 0. A row that is fitted exactly has no say.

    Only squares are flat in the error of the fitted mean. In skewed rows, ranks or
    plain distances pass that error off as a difference in spread.
    """
    is_free = leverage < 1 - 1e-6
    squares = is_free * squares / np.maximum(1 - leverage, 1e-6)
    mean = squares.sum(axis=-1) / np.maximum(is_free.sum(axis=-1), 1)
    return is_free * (squares - mean[..., None]) / np.maximum(mean[..., None], 1e-300)


class PermutationTestOfParts(NamedTuple):
    """A test of each output alone, whose values may be too skewed for sign flips.

    The statistic is the squared slope on one column, over its sandwich variance.
    """

    hypothesis: Hypothesis
    errors: Array  # (n, outputs) orthogonal to the null design
    unseen: Array | None = None  # likewise: variances that the errors do not show
    # With degrees of freedom, the variance is at least the pooled one. Otherwise a few
    # rows that all lack a part would seem sure of it.
    spare: float = np.inf
    # With the errors' slopes in the logs, each draw is tested beside its own mode.
    by_logs: Array | None = None

    def statistics(self, streams: Streams) -> Array:
        """Return the (B, outputs) squares of t."""
        products, variances = self.moments(streams)
        return products**2 / np.maximum(variances, 1e-12 * products**2 + 1e-300)

    def moments(self, streams: Streams) -> tuple[Array, Array]:
        x, y = permuted(self.hypothesis, streams)[:, 0], self.errors
        squares, products, groups = x * x, x @ y, self.hypothesis.groups
        slopes = products / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
        if _has_groups(groups):
            (B, n), G = x.shape, groups.max() + 1
            places = (np.arange(B)[:, None] * G + groups).ravel(), np.tile(range(n), B)
            by_group = sparse.csr_matrix((x.ravel(), places), shape=(B * G, n))
            lengths = np.bincount(places[0], squares.ravel()).reshape(B, G, 1)
            scores = (by_group @ y).reshape(B, G, -1) - slopes[:, None] * lengths
            variances = np.einsum("bgj,bgj->bj", scores, scores)
        else:
            variances = squares @ (y * y) - 2 * slopes * ((squares * x) @ y)
            variances += slopes**2 * (squares * squares).sum(axis=1, keepdims=True)
        pooled = (y * y).sum(axis=0) - slopes * products
        pooled *= squares.sum(axis=1, keepdims=True) / self.spare
        variances = np.maximum(variances, pooled.clip(0))
        if self.unseen is not None:
            variances += np.maximum(squares @ self.unseen, 0)
        if self.by_logs is not None:
            information = squares @ self.by_logs + 1e-300
            used = surest(self.by_logs, self.by_logs.sum(axis=0) > 0)
            folds, errors = (
                x[:, used] / information[:, used]
                for x in (products, np.sqrt(variances))
            )
            products = products - mode_of(folds, errors) * information
        return products, variances
