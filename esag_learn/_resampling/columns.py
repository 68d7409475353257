"""Resampling of what the null design Z leaves of the tested columns x.

A permutation moves whole rows, whole groups, or whole schedules of visits. A flip
multiplies each group's x by a random sign. A rotation multiplies it by a random normal,
which for pairs and one output is Student's paired test. Each statistic regresses the
result on Z again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .._solvers.single_parts import mode_of, surest
from .._tables.contrasts import FLIPS, PERMUTATIONS, Hypothesis
from .._utils import arrays, parallel
from .._utils.arrays import Array, Streams, group_sums
from .runner import Runner

# A squared length that is only rounding, for columns of length 1.
_NEGLIGIBLE = 1e-9
# With fewer rows than this for each score, an orthonormal U would say next to nothing.
_ROWS_PER_SCORE = 3


def resample(
    hypothesis: Hypothesis,
    scheme: str,
    statistic: Callable[[Array], Array],
    runner: Runner,
    width: int = 0,
) -> tuple[Array, Array]:
    """Return a statistic of (B, t, n) columns: that of x itself, and of B draws.

    `width` counts the numbers that it needs for each draw, if they outnumber x's.
    """
    with parallel.one_thread():
        observed = statistic(hypothesis.tested.T[None])[0]
    size = min(4 * arrays.batch_size(max(hypothesis.tested.size, 2 * width)), 256)
    task = partial(_of_draws, hypothesis, scheme, statistic)
    return observed, runner.run(task, size)[0]


def _of_draws(
    hypothesis: Hypothesis, scheme: str, statistic: Any, streams: Streams
) -> Array:
    x, clusters = hypothesis.tested, hypothesis.clusters
    if scheme == PERMUTATIONS:
        moved = _permuted(hypothesis, streams).swapaxes(1, 2).reshape(-1, len(x))
        moved = clusters.decorrelated(moved.T).T
        return statistic(moved.reshape(len(streams), -1, len(x)))
    if scheme == FLIPS:
        uniforms = np.array([rng.random(clusters.n_groups) for rng in streams])
        factors = np.sign(uniforms - 0.5)
    else:
        factors = np.array([rng.standard_normal(clusters.n_groups) for rng in streams])
    return statistic(x.T * factors.take(clusters.groups, axis=1)[:, None])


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
    return means[orders[:, groups]] + (x - means[groups])


def _whitening(columns: Array, null: Array) -> Array:
    """Return the (B, t, t) maps that make columns orthonormal, once regressed on Z.

    A direction that has fallen into the null design becomes 0.
    """
    fitted = _times(columns, null.T)
    products = columns @ columns.swapaxes(1, 2) - fitted @ fitted.swapaxes(1, 2)
    lengths, axes = np.linalg.eigh(products)
    scales = (lengths > _NEGLIGIBLE) / np.sqrt(np.maximum(lengths, _NEGLIGIBLE))
    return (axes * scales[:, None]).swapaxes(1, 2)


def _beside(null: Array, columns: Array) -> Array:
    return columns - _times(_times(columns, null.T), null)


def _times(columns: Array, values: Array) -> Array:
    B, t, n = columns.shape
    return (columns.reshape(B * t, n) @ values).reshape(B, t, values.shape[1])


def at_most_n_columns(U: Array) -> Array:
    """Return at most n columns with the same UUᵀ."""
    if U.shape[1] <= len(U):
        return U
    variances, axes = np.linalg.eigh(U @ U.T)
    return axes * np.sqrt(np.maximum(variances, 0))


def needs_whitening(n_scores: int, design: Array) -> bool:
    rank, n = design.shape
    return _ROWS_PER_SCORE * n_scores > n - rank


def standardised(
    scores: Array, is_whitened: bool, null: Array, balanced: bool
) -> Array:
    """Return U: what Z leaves of (n, m) scores, made orthonormal unless whitened.

    Several blocks are `balanced`, so that each has the same variance under the null.
    """
    if is_whitened:
        U = at_most_n_columns(scores - null.T @ (null @ scores))
    else:
        U = arrays.orthogonal_directions(scores, null)
    if balanced or is_whitened:
        U = U / np.sqrt(np.linalg.norm(U.T @ U) + 1e-300)
    return U


def score_statistics(
    blocks: Sequence[tuple[Hypothesis, Array]], columns: Array
) -> Array:
    """Return (B, 2): n‖qᵀU‖² for orthonormal columns q, and how much of x they hold.

    Each block has its own U, and its own run of the columns. They are added up.
    """
    total, start = np.zeros((len(columns), 2)), 0
    for hypothesis, U in blocks:
        own = columns[:, start : (start := start + hypothesis.tested.shape[1])]
        whitening = _whitening(own, hypothesis.null)
        for j, values in enumerate([np.sqrt(len(U)) * U, hypothesis.tested]):
            total[:, j] += ((whitening @ _times(own, values)) ** 2).sum(axis=(1, 2))
    return total


def spread_statistics(null: Array, errors: Array, columns: Array) -> Array:
    """Return the share of the rows' squared distances that q explains.

    `errors` are the null design's. The distances are from each q's own fit, since rows
    that share a fitted mean also share its error.
    """
    q = _whitening(columns, null) @ _beside(null, columns)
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
    errors: Array  # (n, outputs) orthogonal to the null design
    unseen: Array | None = None  # likewise: variances that the errors do not show
    # If so, the variance is at least the one that the compared rows have when pooled.
    # Otherwise a few rows that all lack a part would seem sure of it.
    has_floor: bool = False
    # With the errors' slopes in the logs, each draw is tested beside its own mode.
    by_logs: Array | None = None

    def __call__(self, columns: Array) -> Array:
        """Return the (B, outputs) squares of t, which are many, in single precision."""
        products, variances = self.moments(columns)
        variances = np.maximum(variances, 1e-12 * products**2 + 1e-300)
        return (products**2 / variances).astype(np.float32)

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

    def moments(self, columns: Array) -> tuple[Array, Array]:
        x, y = _beside(self.hypothesis.null, columns)[:, 0], self.errors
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
            length = squares.sum(axis=1, keepdims=True)
            pooled = (total - slopes * products) * length / spare
            variances = np.maximum(variances, pooled)
        variances = np.maximum(variances, 0)
        if self.unseen is not None:
            variances += np.maximum(squares @ self.unseen, 0)
        if self.by_logs is not None:
            information = squares @ self.by_logs + 1e-300
            used = surest(self.by_logs, self.by_logs.sum(axis=0) > 0)
            folds = products[:, used] / information[:, used]
            errors = np.sqrt(variances[:, used]) / information[:, used]
            products = products - mode_of(folds, errors) * information
        return products, variances
