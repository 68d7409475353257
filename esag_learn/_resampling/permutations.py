"""Resampling of what the null design Z leaves of the tested columns x.

A permutation moves whole rows, whole groups, or whole schedules of visits. A flip
multiplies each group's x by a random sign. A rotation multiplies it by a random normal,
which for pairs and one output is Student's paired test. The result is regressed on Z
again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._design.clusters import FLIPS, PERMUTATIONS, Hypothesis
from .._solvers.low_rank.tobit import mode_of, surest
from .._utils.arrays import group_sums
from .._utils.typing import Array, Streams

# A squared length that is only rounding, for columns of length 1.
_NEGLIGIBLE = 1e-9


def resampled(hypothesis: Hypothesis, scheme: str, streams: Streams) -> Array:
    """Return (B, t, n) columns. Without streams, they are the observed ones."""
    null, x, clusters = hypothesis.null, hypothesis.tested, hypothesis.clusters
    if not streams:
        return x.T[None]
    if scheme == PERMUTATIONS:
        moved = _permuted(hypothesis, streams).swapaxes(1, 2).reshape(-1, len(x))
        moved = clusters.decorrelated(moved.T).T
    else:
        factors = np.array([rng.standard_normal(clusters.n_groups) for rng in streams])
        factors = np.sign(factors) if scheme == FLIPS else factors
        moved = (x.T * factors[:, None, clusters.groups]).reshape(-1, len(x))
    moved -= moved @ null.T @ null
    return moved.reshape(len(streams), -1, len(x))


def _permuted(hypothesis: Hypothesis, streams: Streams) -> Array:
    """Return (B, n, t) columns. Groups that hold no compared row keep their own."""
    x, clusters, compared = hypothesis.columns, hypothesis.clusters, hypothesis.compared
    groups, visits = clusters.groups, clusters.visits
    orders = np.tile(np.arange(clusters.n_groups), (len(streams), 1))
    movable = np.unique(groups if compared is None else groups[compared])
    orders[:, movable] = [rng.permutation(movable) for rng in streams]
    if visits is not None and hypothesis.sets_schedules_apart:
        moved = np.empty((len(streams), *x.shape))
        moved[:, visits] = x[visits[orders]]
        return moved
    means = group_sums(x, groups) / np.bincount(groups)[:, None]
    if clusters.are_rows:
        return means[orders.take(groups, axis=1)]
    rest = x - means[groups]
    if not clusters.have_intercepts:
        # A sphere model's test of each output permutes the rest inside the groups.
        places = np.empty((len(streams), len(x)), dtype=int)
        keys = groups + np.array([rng.random(len(x)) for rng in streams])
        places[:, np.argsort(groups, kind="stable")] = keys.argsort(axis=1)
        rest = rest[places]
    return means[orders[:, groups]] + rest


def _orthonormal(columns: Array) -> Array:
    """A direction that has fallen into the null design becomes 0."""
    lengths, axes = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
    scales = (lengths > _NEGLIGIBLE) / np.sqrt(np.maximum(lengths, _NEGLIGIBLE))
    return (axes * scales[:, None]).swapaxes(1, 2) @ columns


def _times(columns: Array, values: Array) -> Array:
    B, t, n = columns.shape
    return (columns.reshape(-1, n) @ values).reshape(B, t, -1)


def shift_statistics(
    hypothesis: Hypothesis, scheme: str, U: Array, streams: Streams
) -> Array:
    """Return (B, 2): n‖qᵀU‖² as the flips have it, and how much of x each q holds."""
    q = _orthonormal(resampled(hypothesis, scheme, streams))
    return np.column_stack(
        [
            (_times(q, values) ** 2).sum(axis=(1, 2))
            for values in (np.sqrt(len(U)) * U, hypothesis.tested)
        ]
    )


def spread_statistics(
    hypothesis: Hypothesis, scheme: str, errors: Array, streams: Streams
) -> Array:
    """Return the share of the rows' squared distances that q explains.

    `errors` are the null design's. The distances are from each q's own fit, since rows
    that share a fitted mean also share its error.
    """
    q, null = _orthonormal(resampled(hypothesis, scheme, streams)), hypothesis.null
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


@dataclass
class StudentisedSlopes:
    """A test of each output alone.

    The statistic is the squared slope on one column, over its sandwich variance.
    """

    hypothesis: Hypothesis
    scheme: str
    errors: Array  # (n, outputs) orthogonal to the null design
    unseen: Array | None = None  # likewise: variances that the errors do not show
    # If so, the variance is at least the one that the compared rows have when pooled.
    # Otherwise a few rows that all lack a part would seem sure of it.
    has_floor: bool = False
    # With the errors' slopes in the logs, each draw is tested beside its own mode.
    by_logs: Array | None = None

    def statistics(self, streams: Streams) -> Array:
        """Return the (B, outputs) squares of t."""
        products, variances = self.moments(streams)
        return products**2 / np.maximum(variances, 1e-12 * products**2 + 1e-300)

    @cached_property
    def _pooled(self) -> tuple[Array, float]:
        """The compared rows' sums of squares, and their degrees of freedom.

        For a comparison inside groups, they are those inside the groups.
        """
        clusters, compared = self.hypothesis.clusters, self.hypothesis.compared
        errors = self.errors
        design = self.hypothesis.design.T
        free = np.ones(len(self.errors))
        if self.hypothesis.is_within_groups:
            errors, design = clusters.within(errors), clusters.within(design)
            free -= 1 / np.bincount(clusters.groups)[clusters.groups]
        rows = slice(None) if compared is None else compared
        spare = free[rows].sum() - (design[rows] ** 2).sum()
        return (errors[rows] ** 2).sum(axis=0), max(float(spare), 1.0)

    def moments(self, streams: Streams) -> tuple[Array, Array]:
        x, y = resampled(self.hypothesis, self.scheme, streams)[:, 0], self.errors
        squares, products, groups = x * x, x @ y, self.hypothesis.groups
        slopes = products / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
        if not self.hypothesis.clusters.are_rows:
            (B, n), G = x.shape, groups.max() + 1
            places = (np.arange(B)[:, None] * G + groups).ravel(), np.tile(range(n), B)
            by_group = sparse.csr_matrix((x.ravel(), places), shape=(B * G, n))
            lengths = np.bincount(places[0], squares.ravel()).reshape(B, G, 1)
            scores = (by_group @ y).reshape(B, G, -1) - slopes[:, None] * lengths
            variances = np.einsum("bgj,bgj->bj", scores, scores)
        else:
            variances = squares @ (y * y) - 2 * slopes * ((squares * x) @ y)
            variances += slopes**2 * (squares * squares).sum(axis=1, keepdims=True)
        if self.has_floor:
            total, spare = self._pooled
            pooled = (
                (total - slopes * products) * squares.sum(axis=1, keepdims=True) / spare
            )
            variances = np.maximum(variances, pooled)
        variances = np.maximum(variances, 0)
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
