"""The bootstrap test of fit: the paper's Algorithm 1, and the statistics that it ranks.

The paper's statistic compares T1 with one random reference sample. The others have no
such noise. "pivot" rests on the exact law of the whitened angle. "omnibus" adds parts
that work on normal scores ξ, of shape (B, d - 1, n): each has the direction of a row's
whitened residual, and the length of the χ_{d-1} quantile at its tail probability. So
under the model ξ ~ N(0, I), whatever the radial law.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from .._distribution.frames import WhitenedRows, draw
from .._distribution.parameterization import gamma_size
from .._models.base import Model
from .._solvers.regression.likelihood import Specification, make_design
from .._solvers.rows import Rows
from .._utils import arrays, parallel
from .._utils.arrays import Array, Streams
from .runner import Runner, parametric_task

# More covariates than these give way to their principal components: the first for
# squares and slopes, the second for cubes and products.
_MOST_SQUARED, _MOST_CROSSED = 24, 5
# Each costs a d × d scatter matrix for every replicate.
_MOST_SHAPE_PROBES = 8


class FitTest(NamedTuple):
    """What `bootstrap_fit_test` finds."""

    statistics: dict[str, Array]  # each on the data, and then on every replicate
    part_pvalues: dict[str, float]  # of the parts of the last statistic that has any
    n_failed: int


def bootstrap_fit_test(
    model: Model, rows: Rows, names: Sequence[str], runner: Runner
) -> FitTest:
    """Test a fit by parametric bootstrap: Algorithm 1, in Section 4.3.

    The replicates are drawn from the fitted `model`. They and the rows are then fitted
    in exactly the same way.

    With the name "ks" this is the paper's test, but for two things. A replicate is
    ranked by its Kolmogorov–Smirnov distance and not by that distance's p-value, which
    orders samples of one size alike. And `bootstrap_pvalue` takes the place of step
    16's s/B, which can be 0, and which counts the frequent ties towards rejection.
    """
    statistics, rough = FitStatistics(names, model, rows), model.roughly()

    # Steps 2 to 7: the statistics of the data.
    with parallel.one_thread():
        streams = runner.own_stream()
        fit = rough.refit(rows, streams) if rows.tables else model
        observed = statistics(rows, fit, streams)

    # Steps 11 to 13: draw from the fit, refit, and compute them again, B times.
    replicate = partial(parametric_task, rough, rows, statistics)
    null, n_failed = runner.run(replicate, model.batch_size(rows))

    # A statistic of several parts is their least p-value, which is ranked in turn.
    pooled = dict(zip(statistics.columns, np.vstack([observed, null]).T, strict=True))
    part_pvalues = {}
    for name, parts in statistics.parts.items():
        pooled[name], pvalues = combine_parts({part: pooled[part] for part in parts})
        part_pvalues = dict(zip(parts, pvalues[:, 0].tolist(), strict=True))
    return FitTest(pooled, part_pvalues, n_failed)


def compare_with_reference_sample(
    fits: Model, given: Rows, rows: WhitenedRows, streams: Streams
) -> dict[str, Array]:
    """Steps 5 to 7 of Algorithm 1, for B fits and their own whitened rows.

    Draw a reference sample from each fit, find its T1 under that same fit, and return
    the Kolmogorov–Smirnov and Cramér–von Mises distances between the two samples.
    """
    frames = fits.frames(given.W)
    draws = [draw(frames[b], [x], given.n, fits.law) for b, x in enumerate(streams)]
    reference = np.vstack(draws)
    both = rows, fits.whiten(replace(given, Y=reference))
    return two_sample_statistics(*(x.t1(frames.trace) for x in both))


class Probes(NamedTuple):
    """Functions of the covariates, along which residuals are searched for a pattern.

    Each has n rows and orthonormal columns, which may be none.
    """

    trend: Array  # curves, interactions and unused covariates, less μ's design
    size: Array  # the covariates and their curves, less a constant
    shape: Array  # the covariates, less the shape's design


def _at_most(count: int, X: Array) -> Array:
    if X.shape[1] <= count:
        return X
    components, lengths, _ = np.linalg.svd(X, full_matrices=False)
    return components[:, lengths > arrays.RESIDUAL_TOLERANCE * lengths[0]][:, :count]


def make_probes(model: Specification, W: Array, d: int) -> Probes:
    n, (mean_basis, shape_basis) = len(W), model.bases(W)
    every, shares = np.arange(W.shape[1]), np.full(n, 1 / n)
    design = make_design(W, every, shares, True, orthonormal=False)
    constant, X = design.Z[0, :1] / math.sqrt(n), design.Z[0, 1:].T
    many, few = _at_most(_MOST_SQUARED, X), _at_most(_MOST_CROSSED, X)
    first, second = np.triu_indices(few.shape[1], 1)
    curves = np.hstack([constant.T, many, many**2])
    richer = np.hstack([curves, few**3, few[:, first] * few[:, second]])
    unused = arrays.orthogonal_directions(_at_most(_MOST_SHAPE_PROBES, X), shape_basis)
    trends = arrays.orthogonal_directions(richer, mean_basis)
    sizes = arrays.orthogonal_directions(curves, constant)
    return Probes(trends, sizes, unused if d > 2 else unused[:, :0])


# The χ_k quantiles are tabulated against normal deviates out to this size. It also
# bounds ξ, so that a single outlier speaks through "tails" and not through every part.
_FARTHEST_DEVIATE, _TABLE_SIZE = 6.0, 481
# Past this k, third moments cost too much, and rows are paired within blocks instead.
_MOST_MOMENTS, _BLOCK_ROWS = 16, 256


@lru_cache(maxsize=8)
def _chi_quantiles(k: int) -> tuple[Array, Array]:
    deviates = np.linspace(-_FARTHEST_DEVIATE, _FARTHEST_DEVIATE, _TABLE_SIZE)
    return deviates, np.sqrt(chdtri(k, ndtr(deviates)))


def normal_scores(rows: WhitenedRows, tails: Array) -> Array:
    lengths = np.interp(ndtri(tails), *_chi_quantiles(rows.d - 1))
    return rows.w * (lengths / np.maximum(np.sqrt(rows.Q), 1e-300))[:, None]


def _squared_length(values: Array) -> Array:
    return (values * values).sum(axis=(1, 2))


def skewness(scores: Array, weights: Array | None = None) -> Array:
    """Return Mardia's sum of (ξ_i·ξ_j)³ over pairs of different rows, divided by n.

    (B, n) weights count the rows.
    """
    _, k, n = scores.shape
    size = n if weights is None else weights.sum(axis=1)
    scores = scores if weights is None else scores * np.cbrt(weights)[:, None]
    if k <= _MOST_MOMENTS:
        transposed = scores.swapaxes(1, 2)
        moments = ((scores * scores[:, j, None]) @ transposed for j in range(k))
        total = sum(map(_squared_length, moments))
    else:
        count = -(-n // _BLOCK_ROWS)
        blocks = (np.ascontiguousarray(scores[..., j::count]) for j in range(count))
        products = (block.swapaxes(1, 2) @ block for block in blocks)
        total = sum((x * x * x).sum(axis=(1, 2)) for x in products)
    # A row paired with itself adds ‖ξ‖⁶, which speaks of tails and blurs the skew.
    lengths = (scores * scores).sum(axis=1)
    return (total - (lengths * lengths * lengths).sum(axis=1)) / size


def trend(scores: Array, probes: Probes) -> Array:
    """Return the squared length of ξ's projection on what μ's design lacks."""
    return _squared_length(scores @ probes.trend)


def spread(scores: Array, probes: Probes) -> Array:
    """Return the clearer of two dependences on covariates: of size, or of shape."""
    k = scores.shape[1]
    sizes = (scores * scores).sum(axis=1, keepdims=True) / math.sqrt(2 * k)
    by_size = _deviate(_squared_length(sizes @ probes.size), probes.size.shape[1])
    if not probes.shape.size:
        return by_size
    total = np.zeros(len(scores))
    # With more columns than rows, the rows' own products are the smaller matrix.
    squares = (scores.swapaxes(1, 2) @ scores) ** 2 if k > scores.shape[2] else None
    for probe in probes.shape.T:
        if squares is None:
            length = _squared_length((scores * probe) @ scores.swapaxes(1, 2))
        else:
            length = squares @ probe @ probe
        total += 0.5 * (length - 2 * (sizes[:, 0] @ probe) ** 2)
    df = probes.shape.shape[1] * gamma_size(k + 1)
    return np.maximum(by_size, _deviate(total, df))


def _deviate(chi_square: Array, df: int) -> Array:
    """Put χ² statistics on one scale, by Wilson and Hilferty's cube root."""
    if not df:
        return np.zeros_like(chi_square)
    variance = 2 / (9 * df)
    return (np.cbrt(chi_square / df) - 1 + variance) / math.sqrt(variance)


PIVOT_PARTS = "tails", "variance"


def anderson_darling(uniforms: Array, weights: Array | None = None) -> Array:
    """Return A² of (..., n) values, whose weights count them."""
    u, n = np.clip(uniforms, 1e-300, 1 - 1e-16), uniforms.shape[-1]
    if weights is None:
        u, weights = np.sort(u, axis=-1), np.ones(n)
    else:
        order = np.argsort(u, axis=-1)
        u, weights = (np.take_along_axis(x, order, axis=-1) for x in (u, weights))
    total = weights.sum(axis=-1)
    # Twice the weighted distribution function, halfway up each of its steps.
    twice = (2 * np.cumsum(weights, axis=-1) - weights) / total[..., None]
    terms = twice * np.log(u) + (2 - twice) * np.log1p(-u)
    return -total - (weights * terms).sum(axis=-1)


def _ecdf_gaps(first: Array, second: Array) -> Array:
    """Return the gap between two empirical CDFs at each of the pooled values."""
    n = first.shape[-1]
    order = np.argsort(np.concatenate([first, second], axis=-1), axis=-1)
    return np.cumsum(np.where(order < n, 1, -1), axis=-1) / n


def two_sample_statistics(first: Array, second: Array) -> dict[str, Array]:
    gaps = _ecdf_gaps(first, second)
    return {"ks": np.abs(gaps).max(axis=-1), "cvm": 0.25 * (gaps * gaps).sum(axis=-1)}


class FitStatistics:
    """Computes what some of "pivot", "omnibus", "ks" and "cvm" need, as `columns`."""

    def __init__(self, names: Sequence[str], model: Any, rows: Rows) -> None:
        self._probes = None
        if "omnibus" in names and rows.W is not None and rows.W.size:
            self._probes = make_probes(model.specification, rows.W, rows.d)
        self.parts: dict[str, tuple[str, ...]] = {}
        if "pivot" in names:
            self.parts["pivot"] = PIVOT_PARTS
        if "omnibus" in names:
            regression = ("trend", "spread") if self._probes else ()
            self.parts["omnibus"] = *PIVOT_PARTS, "skewness", *regression
        self.columns = list(self.parts.get("omnibus") or self.parts.get("pivot", ()))
        self.columns += [name for name in ("ks", "cvm") if name in names]

    def __call__(self, rows: Rows, fits: Model, streams: Streams) -> Array:
        """Return (B, columns) values for a stack of data sets and their fits."""
        rows = replace(rows, Y=fits.completed(rows, streams))

        def under(df: float, index: Array) -> Array:
            values = self._values(rows[index], fits[index], [streams[b] for b in index])
            return np.column_stack([values[name] for name in self.columns])

        return arrays.by_value(fits.dfs, under)

    def _values(self, given: Rows, fits: Model, streams: Streams) -> dict[str, Array]:
        (rows, weights), law, values = fits.components(given), fits.law, {}
        if self.parts:
            tails = rows.tails(law)
            values["tails"] = anderson_darling(tails, weights)
            each = rows.density(law).variance_score()
            each = each if weights is None else each * weights
            values["variance"] = each.sum(axis=-1)
        if "omnibus" in self.parts:
            scores = normal_scores(rows, tails)
            values["skewness"] = skewness(scores, weights)
            if self._probes:
                values["trend"] = trend(scores, self._probes)
                values["spread"] = spread(scores, self._probes)
        if "ks" in self.columns or "cvm" in self.columns:
            values |= compare_with_reference_sample(fits, given, rows, streams)
        if weights is not None:  # add up a mixture's components
            values = {name: x.sum(keepdims=True) for name, x in values.items()}
        return values


def combine_parts(parts: dict[str, Array]) -> tuple[Array, Array]:
    """Return -log10 of each sample's least p-value, and the (parts, B + 1) p-values.

    The arguments pool the data with the B replicates, and treat them all alike, which
    keeps the size. Equal ranks are ordered by how far out the statistic lies.
    """
    sizes = np.array([_extremeness(name, values) for name, values in parts.items()])
    sizes /= np.sqrt((sizes * sizes).mean(axis=1, keepdims=True)) + 1e-300
    count = sizes.shape[1]
    ranks = count - np.array([np.searchsorted(np.sort(x), x) for x in sizes])
    nudge = 0.5 - 0.5 / (1 + sizes.max(axis=0))
    return -np.log10((ranks.min(axis=0) - nudge) / count), ranks / count


def _extremeness(name: str, values: Array) -> Array:
    values = np.log(values) if name == "tails" else values
    centred = values - values.mean()
    return np.abs(centred) if name == "variance" else centred
