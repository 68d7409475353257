"""The parts of the omnibus test of fit. Each costs the rows times a constant.

They work on normal scores ξ, of shape (B, d - 1, n): each has the direction of a row's
whitened residual, and the length of the χ_{d-1} quantile at its tail probability. So
under the model ξ ~ N(0, I), whatever the radial law. (B, n) weights count the rows.
"""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from .._distribution.frames import WhitenedRows
from .._distribution.laws import RadialLaw
from .._solvers.rows import Rows
from .._utils import arrays
from .._utils.arrays import RESIDUAL_TOLERANCE, Array, group_sums, leading_axes

# Tails are tabulated for ρ at these steps of asinh(ρ/√k), and at so many angles. The
# replicates share the error: at most 0.002, or 0.02 for heavy tails in 300 columns.
_RHO_STEP, _ANGLES = 0.0625, 320
# It bounds ξ, so that a single outlier speaks through "tails" and not every part.
_FARTHEST_DEVIATE = 6.0


@lru_cache(maxsize=1024)
def _table(law: RadialLaw, k: int, step: int) -> Array:
    """Return the deviates, and the χ_k quantiles that go with them."""
    centre, grid = step * _RHO_STEP, np.linspace(-1, 1, _ANGLES + 1)
    x = np.sinh(grid * math.asinh(16 * math.sqrt(k))) / math.sqrt(k) - centre
    rho = np.array(math.sqrt(k) * math.sinh(centre))
    tails = law.tail_probability(k + 1, rho, -np.tanh(x), np.cosh(x) ** -2)
    deviates = ndtri(tails.clip(1e-300, 1 - 1e-15))
    bounded = ndtr(deviates.clip(-_FARTHEST_DEVIATE, _FARTHEST_DEVIATE))
    return np.array([deviates, np.sqrt(chdtri(k, bounded))])


def normal_scores(rows: WhitenedRows, law: RadialLaw) -> tuple[Array, Array]:
    """Return ξ, and the (B, n) tail probabilities.

    They are interpolated in log tan(θ/2), whose law peaks near -asinh(ρ/√k).
    """
    k, length = rows.d - 1, np.maximum(np.sqrt(rows.Q), 1e-150)
    centre = np.arcsinh(rows.rho / math.sqrt(k))
    x = np.arcsinh((centre - np.arcsinh(rows.c / length)) * math.sqrt(k))
    x = (x / math.asinh(16 * math.sqrt(k)) + 1).clip(0, 2 - 1e-9) * (_ANGLES / 2)
    place, step = x.astype(np.intp), (centre / _RHO_STEP).astype(np.intp)
    along, across, first = x - place, centre / _RHO_STEP - step, step.min()
    table = np.hstack([_table(law, k, j) for j in range(first, step.max() + 2)])
    place += (step - first) * (_ANGLES + 1)
    low, high = (
        table.take(at, axis=1) * (1 - along) + table.take(at + 1, axis=1) * along
        for at in (place, place + _ANGLES + 1)
    )
    deviates, lengths = low + (high - low) * across
    return rows.w * (lengths / length)[:, None], ndtr(deviates)


def anderson_darling(uniforms: Array, weights: Array | None = None) -> Array:
    """Return A² of (..., n) values."""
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


# Past this k, third moments cost too much, and rows are paired within blocks instead.
_MOST_MOMENTS, _BLOCK_ROWS = 16, 256


def skewness(scores: Array, weights: Array | None = None) -> Array:
    """Return Mardia's sum of (ξ_i·ξ_j)³ over pairs of different rows, divided by n."""
    _, k, n = scores.shape
    size = n if weights is None else weights.sum(axis=1)
    scores = scores if weights is None else scores * np.cbrt(weights)[:, None]
    if k <= _MOST_MOMENTS:
        transposed = scores.swapaxes(1, 2)
        moments = ((scores * scores[:, j, None]) @ transposed for j in range(k))
        total = sum((x * x).sum(axis=(1, 2)) for x in moments)
    else:
        count = -(-n // _BLOCK_ROWS)
        blocks = (np.ascontiguousarray(scores[..., j::count]) for j in range(count))
        products = (block.swapaxes(1, 2) @ block for block in blocks)
        total = sum((x * x * x).sum(axis=(1, 2)) for x in products)
    # A row paired with itself adds ‖ξ‖⁶, which speaks of tails and blurs the skew.
    lengths = (scores * scores).sum(axis=1)
    return (total - (lengths * lengths * lengths).sum(axis=1)) / size


# Clumps and moving shapes are sought along this many of the rows' longest axes. Past
# the second number of columns, those are found among the principal components.
_MOST_AXES, _MOST_COLUMNS = 10, 64


def along_leading_axes(scores: Array, Y: Array, weights: Array | None) -> Array:
    """Turn ξ to the longest axes of the (B, d, n) rows, and point each to its skew.

    The result then does not depend on the order or the rotation of the columns.
    """
    Y = Y - Y.mean(axis=2, keepdims=True)
    if Y.shape[1] > _MOST_COLUMNS:
        Y = np.stack([leading_axes(x, _MOST_AXES)[1] @ x for x in Y])
    counted = 1.0 if weights is None else weights[:, None]
    axes = np.linalg.svd(scores * counted @ Y.swapaxes(1, 2), full_matrices=False)[0]
    turned = axes[..., :_MOST_AXES].swapaxes(1, 2) @ scores
    skews = (turned * turned * turned * counted).sum(axis=2, keepdims=True)
    return (turned * np.copysign(1, skews)).astype(np.float32)


_N_FREQUENCIES, _USUAL_FREQUENCY = 48, 2.2


@lru_cache(maxsize=_MOST_AXES)
def _waves(k: int) -> tuple[Array, Array, Array]:
    """Return (m, k) frequencies t, phases b, and the normal's mean of cos(t·ξ + b)."""
    *levels, turns = arrays.evenly_spread(k + 1, _N_FREQUENCIES)
    # Clumps lengthen an axis, so the first axes get the highest frequencies.
    variances = 1 / np.arange(1, k + 1)
    t = ndtri(levels).T * _USUAL_FREQUENCY * np.sqrt(variances / variances.sum())
    phases = np.pi * turns[:, None]
    means = np.exp(-0.5 * (t * t).sum(axis=1)) * np.cos(phases[:, 0])
    return t.astype(np.float32), phases.astype(np.float32), means


def clumps(leading: Array, weights: Array | None) -> Array:
    """Compare ξ's characteristic function with the normal's, at fixed frequencies.

    It is the test of Baringhaus, Henze, Epps and Pulley, by Fourier features.
    """
    B, k, n = leading.shape
    t, phases, means = _waves(k)
    weights = np.ones((B, n)) if weights is None else weights
    totals, sums = weights.sum(axis=1), np.empty((B, len(t)))
    for b, counts in enumerate(weights.astype(np.float32)):  # one fits in the cache
        waves = t @ leading[b]
        waves += phases
        sums[b] = np.cos(waves, out=waves) @ counts
    return 2 * ((sums - totals[:, None] * means) ** 2).mean(axis=1) / totals


# A regression's residuals are searched along smooth functions of each covariate.

# The cosines of its ranks, for a trend in the mean, the size and the shape. Each needs
# so many rows.
_COSINES, _ROWS_PER_COSINE = {"mean": 12, "size": 6, "shape": 2}, 8
# More covariates than these give way to their principal components: the first for
# cosines, the second for products.
_MOST_COVARIATES, _MOST_CROSSED = 64, 8


class Probe(NamedTuple):
    """Where a pattern was sought."""

    of: str  # "mean", "size" or "shape"
    covariates: tuple[int, ...]  # one, two for a product, or none for a component


def _cosines(x: Array, count: int) -> Array:
    _, index, ties = np.unique(x, return_inverse=True, return_counts=True)
    levels = (np.cumsum(ties) - ties / 2) / len(x)
    count = min(count, len(ties) - 1, max(len(x) // _ROWS_PER_COSINE, 2))
    return np.cos(np.pi * np.outer(levels, np.arange(1, count + 1)))[index]


def _added_in_turn(columns: Array, known: Array) -> Array:
    """Return what each column adds to orthonormal rows, and to those before it."""
    rest = (columns - known.T @ (known @ columns)) / math.sqrt(len(columns))
    is_new = np.abs(np.linalg.qr(rest)[1].diagonal()) > RESIDUAL_TOLERANCE
    return np.linalg.qr(rest[:, is_new])[0].astype(np.float32)


def _at_most(count: int, X: Array) -> list[tuple[tuple[int, ...], Array]]:
    """Return standardised covariates with their numbers, or their components."""
    n, used = len(X), np.flatnonzero(np.ptp(X, axis=0))
    Z = ((X[:, used] - X[:, used].mean(axis=0)) / np.ptp(X[:, used], axis=0)).T
    Z /= Z.std(axis=1, keepdims=True)
    if len(Z) <= count:
        return [((j,), z) for j, z in zip(used.tolist(), Z, strict=True)]
    variances, axes = leading_axes(Z, min(count, n - 1))
    return [((), z) for z in axes[variances > RESIDUAL_TOLERANCE * n] @ Z]


class Probes:
    """Runs of orthonormal columns, each of them from the smoothest to the roughest."""

    def __init__(self, runs: list[tuple[Probe, Array]], groups: Any) -> None:
        widths = [x.shape[1] for _, x in runs]
        self.labels = [label for label, x in runs for _ in x.T]
        self._columns, self._groups = np.hstack([x for _, x in runs]), groups
        self._first = np.repeat(np.cumsum(widths) - widths, widths)
        self._kinds = np.array([label.of for label in self.labels])

    def search(self, scores: Array, leading: Array) -> Array:
        """Return (B, 3): the clearest pattern's deviate, the largest χ², and a place.

        As in Neyman's smooth test, each run may stop after any of its columns.
        """
        found = []
        for kind in dict.fromkeys(self._kinds):
            values, df = _signals(kind, scores, leading)
            squares, variances = self._projected(values, self._kinds == kind)
            ratios = df * squares / np.maximum(variances, 1e-30)
            found.append(np.broadcast_arrays(ratios, squares, df))
        each = np.concatenate(found, axis=2)
        totals = np.cumsum(each, axis=2)
        ratios, squares, df = totals - (totals - each)[..., self._first]
        # Wilson and Hilferty's cube root puts the χ² on one scale.
        deviates = (np.cbrt(ratios / df) - 1) * np.sqrt(4.5 * df) + np.sqrt(2 / 9 / df)
        return np.c_[deviates.max(1), (squares - df).max(1), deviates.argmax(1)]

    def _projected(self, values: Array, chosen: Array) -> tuple[Array, Array]:
        """Return the (B, m) squared projections, and their sandwich variances.

        Those hold under any spread, and any dependence inside a group.
        """
        (B, q, n), (first, last) = values.shape, np.flatnonzero(chosen)[[0, -1]]
        columns = self._columns[:, first : last + 1]
        squares = ((values @ columns).astype(float) ** 2).sum(axis=1)
        if self._groups is None:
            lengths = (values * values).sum(axis=1, keepdims=True)
            return squares, (lengths @ (columns * columns))[:, 0]
        flat = values.reshape(-1, n).T.copy()
        sums = (group_sums(flat * x[:, None], self._groups) for x in columns.T)
        variances = np.array([np.einsum("gj,gj->j", x, x) for x in sums])
        return squares, variances.reshape(-1, B, q).sum(axis=2).T


def _signals(kind: str, scores: Array, leading: Array) -> tuple[Array, int]:
    """Return (B, q, n) values of mean 0, and the sum of their variances."""
    k, m = scores.shape[1], leading.shape[1]
    if kind == "mean":
        return scores.astype(np.float32), k
    if kind == "size":
        values, df = (scores * scores).sum(axis=1, keepdims=True) / math.sqrt(2 * k), 1
    else:  # ξξᵀ, less its trace
        (i, j), squares = np.triu_indices(m, 1), leading * leading / math.sqrt(2)
        squares -= squares.mean(axis=1, keepdims=True)
        values, df = np.hstack([squares, leading[:, i] * leading[:, j]]), len(i) + m - 1
    return (values - values.mean(axis=2, keepdims=True)).astype(np.float32), df


def make_probes(model: Any, rows: Rows, covariates: Array | None) -> dict[str, Probes]:
    """Return those of "trend" and of "spread", less what the model's designs hold."""
    X = rows.W if covariates is None else covariates
    mean, shape = model.specification.bases(rows.W)
    known = {"mean": mean, "size": np.full((1, rows.n), rows.n**-0.5), "shape": shape}
    single, pairs = _at_most(_MOST_COVARIATES, X), _at_most(_MOST_CROSSED, X)
    runs: dict[str, list[tuple[Probe, Array]]] = {}
    for kind in ("mean", "size", "shape")[: rows.d]:  # a circle has no shape
        curves: Any = ((j, _cosines(x, _COSINES[kind])) for j, x in single)
        crossed = itertools.combinations(pairs if kind == "mean" else (), 2)
        products = ((i + j, (x * y)[:, None]) for (i, x), (j, y) in crossed)
        for j, columns in itertools.chain(curves, products):
            if (new := _added_in_turn(columns, known[kind])).size:
                part = "trend" if kind == "mean" else "spread"
                runs.setdefault(part, []).append((Probe(kind, j), new))
    return {part: Probes(x, rows.groups) for part, x in runs.items()}
