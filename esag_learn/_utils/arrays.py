"""Arrays: their types, stacks and repeated rows, and the shared linear algebra."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
# Anything that holds a table: a list, an array, a sparse matrix or a data frame.
Table: TypeAlias = Any
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
# One random generator for each data set of a stack.
Streams: TypeAlias = Sequence[np.random.Generator]


# Helpers for arrays: blocks that fit the cache, stacks, repeated rows and groups.
#
# A *stack* is B data sets, or their B fits, along the leading axis of every array.
# Fitting a stack at once is what makes a bootstrap cheap.

# 512 kB of doubles, which is a common size of a core's second-level cache.
VALUES_IN_CACHE = 2**16
_FEWEST_ROWS = 1024  # below this, the overhead of NumPy's calls outweighs the cache
_LARGEST_REUSED_BLOCK = 2**25 - 2**16  # just under glibc's limit of 32 MB


def row_chunks(n: int, width: int) -> list[slice]:
    """Split n rows of `width` numbers into runs whose temporaries stay in cache."""
    size = max(VALUES_IN_CACHE // width, _FEWEST_ROWS)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def batch_size(values_each: int) -> int:
    """Return how many data sets of this size to fit as one stack."""
    return max(1, VALUES_IN_CACHE // values_each)


@cache
def reuse_freed_memory() -> None:
    """Make glibc reuse the memory of temporaries, instead of mapping it afresh.

    It does so once it has freed one larger block. No page of this one is touched.
    """
    np.empty(_LARGEST_REUSED_BLOCK, dtype=np.uint8)


_Stacked = TypeVar("_Stacked", bound="Stacked")


class Stacked:
    """A base for dataclasses whose fields are arrays, or are stacked themselves.

    Indexing one indexes every field, so a stack of fits behaves like an array.
    """

    __slots__ = ()
    __match_args__: ClassVar[tuple[str, ...]]
    __iter__ = None  # indexing would otherwise pass for iteration

    def parts(self) -> tuple[Any, ...]:
        return tuple([getattr(self, name) for name in self.__match_args__])

    def with_parts(self: _Stacked, parts: Iterable[Any]) -> _Stacked:
        return type(self)(*parts)

    def __getitem__(self: _Stacked, index: Any) -> _Stacked:
        return self.with_parts([part[index] for part in self.parts()])

    def __setitem__(self: _Stacked, index: Any, other: _Stacked) -> None:
        for target, source in zip(self.parts(), other.parts(), strict=True):
            target[index] = source


def join(stacks: Sequence[Any]) -> Any:
    """Concatenate arrays, or stacked ones of one type, along the leading axis."""
    if not isinstance(stacks[0], Stacked):
        return np.concatenate(stacks)
    fields = zip(*(stack.parts() for stack in stacks), strict=True)
    return stacks[0].with_parts(map(join, fields))


def boxed(items: Any) -> Array:
    """Return a stack of any objects, for results whose sizes differ."""
    return np.fromiter(items, object, len(items))


def by_value(keys: Array, compute: Callable[[Any, Array], Any]) -> Any:
    """Call `compute(key, index)` for each distinct key, and restore the keys' order."""
    groups = {key: np.flatnonzero(keys == key) for key in np.unique(keys).tolist()}
    results = [compute(key, index) for key, index in groups.items()]
    if len(results) == 1:
        return results[0]
    return join(results)[np.argsort(np.concatenate(list(groups.values())))]


# Multiples of one row differ by rounding once they are scaled to length 1.
_ROUNDING = 1e-14


def _runs(Y: Array, tolerance: float = _ROUNDING) -> tuple[Array, Array]:
    """Return an order that puts equal columns together, and where each run starts."""
    keys = np.sin(np.arange(1, len(Y) + 1)) @ Y
    order = keys.argsort()
    keys, starts = keys[order], np.ones(len(keys), dtype=bool)
    starts[1:] = keys[1:] - keys[:-1] > tolerance
    return order, starts


def label_distinct(Y: Array, tolerance: float = _ROUNDING) -> Array:
    """Number the distinct columns of a (d, n) array from 0."""
    order, starts = _runs(Y, tolerance)
    labels = np.empty_like(order)
    labels[order] = np.cumsum(starts) - 1
    return labels


def merge_repeats(Y: Array, weights: Array | None) -> Array:
    """Return weights that give the first of equal columns the weight of them all."""
    labels = label_distinct(Y)
    merged = np.zeros(len(labels))
    merged[np.unique(labels, return_index=True)[1]] = np.bincount(labels, weights)
    return merged


def count_distinct(Y: Array, weights: Array) -> Array:
    """Count the distinct columns of a (d, n) array under each of (B, n) weights."""
    order, starts = _runs(Y)
    totals = np.add.reduceat(weights[:, order], np.flatnonzero(starts), axis=1)
    return (totals > 0).sum(axis=1)


def distinct_up_to(enough: int, Y: Array, weights: Array | None = None) -> int:
    """Count the distinct columns that have weight, but stop at `enough`."""
    if weights is not None and not weights.all():
        Y = Y[:, weights > 0]
    count = np.count_nonzero(_runs(Y[:, : 4 * enough])[1])
    if count < enough:
        count = np.count_nonzero(_runs(Y)[1])
    return min(int(count), enough)


def distinct_rows(W: Array) -> tuple[Array, Array]:
    """Return the rows that differ, and each row's place among them."""
    padded = np.ascontiguousarray(np.c_[W, np.zeros(len(W))])  # W may be empty
    keys = padded.view(f"V{padded[0].nbytes}").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return W[first], index.ravel()


def group_means(values: Array, groups: Array) -> Array:
    """Return each row's group's mean of (n, m) values, leaving out NaN."""
    known = ~np.isnan(values)
    counts = np.maximum(group_sums(known, groups), 1)
    return (group_sums(np.where(known, values, 0), groups) / counts)[groups]


def group_sums(values: Array, groups: Array) -> Array:
    """Sum (n, m) values within numbered groups."""
    starts = np.arange(len(groups) + 1)
    if np.array_equal(groups, starts[:-1]):
        return values * 1.0
    return sparse.csc_matrix((np.ones(len(groups)), groups, starts)) @ values


def evenly_spread(dimensions: int, count: int) -> Array:
    """Return (dimensions, count) points of the unit cube: Roberts's sequence."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return (0.5 + np.outer(steps, np.arange(1, count + 1))) % 1


def as_shares(weights: Array) -> Array:
    """Scale weights to a sum of 1 along the last axis, without overflow."""
    shares = weights / weights.max(axis=-1, keepdims=True)
    shares /= shares.sum(axis=-1, keepdims=True)
    return shares


# Linear algebra that the solvers share.
#
# `dot`, `times` and `polar` take arrays whose first axis counts coordinates and whose
# last counts rows. An axis between the two counts data sets.


def dot(a: Array, b: Array) -> Array:
    return np.einsum("j...,j...->...", a, b)


def times(matrix: Array, x: Array) -> Array:
    """Multiply by one matrix, or by one for each data set.

    Each data set gets a product of its own, so its rounding ignores the others.
    """
    product = np.empty((matrix.shape[-2], *x.shape[1:]))
    np.matmul(matrix, x.swapaxes(0, -2), out=product.swapaxes(0, -2))
    return product


def polar(mu: Array) -> tuple[Array, Array]:
    """Return ρ and u. Where μ is 0, u is the last axis."""
    rho = np.sqrt(dot(mu, mu))
    u = mu / np.maximum(rho, 1e-150)
    u[-1] += rho == 0
    return rho, u


def angles(means: Array, Y: Array) -> Array:
    """Return the angles from (d, n) or (d, 1) vectors of any length to unit columns."""
    gaps = Y - polar(means)[1]
    return 2 * np.arcsin(np.minimum(np.sqrt(dot(gaps, gaps)) / 2, 1))


def unit_columns(X: Array) -> Array:
    return X / np.sqrt(np.einsum("...jn,...jn->...n", X, X))[..., None, :]


def diagonal_view(matrices: Array) -> Array:
    """Return a writable view of the diagonals of contiguous (B, k, k) matrices."""
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]


def row_dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def lbfgs_direction(
    gradient: Array,
    pairs: list[tuple[Array, ...]],
    precondition: Callable[[Array], Array],
) -> Array:
    """Return L-BFGS directions by the two-loop recursion, for a stack of problems.

    Each pair holds a step, the change of gradient along it, and 1 over their product.
    """
    direction, shares = gradient, []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * row_dot(step, direction))
        direction = direction - shares[-1][:, None] * change
    direction = precondition(direction)
    for step, change, inverse in pairs:
        share = shares.pop() - inverse * row_dot(change, direction)
        direction = direction + share[:, None] * step
    return direction


def orthonormal_completion(u: Array) -> Array:
    """Return (B, d, d) orthonormal rows that end in u, by a Householder reflection."""
    sign = np.copysign(1.0, u[:, -1:])
    normal = u.copy()
    normal[:, -1:] += sign
    basis = normal[:, :, None] * (normal / (-sign * normal[:, -1:]))[:, None]
    basis += np.eye(u.shape[1])
    basis[:, -1] = u
    return basis


# What is left of a unit column after a regression is rounding, below this.
RESIDUAL_TOLERANCE = 1e-6


def orthogonal_directions(columns: Array, known: Array) -> Array:
    """Return an orthonormal basis of what (n, m) columns add to orthonormal rows."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    residuals = columns - known.T @ (known @ columns)
    if not residuals.size:
        return residuals
    basis, lengths, _ = np.linalg.svd(residuals, full_matrices=False)
    return np.ascontiguousarray(basis[:, lengths > RESIDUAL_TOLERANCE])


# Past this many rows and columns, iteration is cheaper than a whole decomposition.
_MOST_EXACT, _SPARE_AXES, _COLD_STEPS = 200, 5, 3


def is_exact(X: Array) -> bool:
    """Tell whether `leading_axes` decomposes X exactly, in one call."""
    return min(X.shape) <= _MOST_EXACT


def leading_axes(X: Array, k: int, start: Array | None = None) -> tuple[Array, Array]:
    """Return the k largest eigenvalues of XXᵀ, and (k, d) rows for them. X is (d, n).

    From a `start`, or for a large X, they are only improved: call again to go on.
    """
    d, n = X.shape
    if start is None and is_exact(X):
        if d <= n or k > n:
            span = np.eye(d) if d <= n else _basis(np.c_[X, np.eye(d, k)])
            return _within(X, span, k)
        rows = np.linalg.eigh(X.T @ X)[1][:, : -k - 1 : -1]
        return _within(X, _basis(X @ rows), k)
    if start is None:
        basis = np.random.default_rng(0).standard_normal((d, min(k + _SPARE_AXES, d)))
        for _ in range(_COLD_STEPS):
            basis = _basis(X @ (X.T @ basis))
    else:
        basis = start.T
    return _within(X, _basis(np.hstack([basis, X @ (X.T @ basis)])), k)


def _basis(columns: Array) -> Array:
    return np.linalg.qr(columns)[0]


def _within(X: Array, basis: Array, k: int) -> tuple[Array, Array]:
    """Take the best axes in the span of a basis (Rayleigh–Ritz)."""
    coordinates = basis.T @ X
    values, turn = np.linalg.eigh(coordinates @ coordinates.T)
    return np.maximum(values[: -k - 1 : -1], 0), (basis @ turn[:, : -k - 1 : -1]).T


def partly_whitened(E: Array) -> Array:
    """Return (n, m) residuals' principal components, with the large ones shrunk.

    Each is divided by the root of its variance plus the mean variance.
    """
    is_wide = E.shape[1] > len(E)
    variances, axes = np.linalg.eigh(E @ E.T if is_wide else E.T @ E)
    variances = np.maximum(variances, 0)
    columns = axes * np.sqrt(variances) if is_wide else E @ axes
    return columns / np.sqrt(variances + variances.mean() + 1e-300)
