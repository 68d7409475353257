"""The rows that are fitted: one data set, or a stack of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._distribution.frames import Dependence
from .._utils.arrays import Array, as_shares, distinct_up_to, row_chunks
from .._utils.messages import remedies


class Wording(NamedTuple):
    """How messages speak of the rows."""

    name: str = "X"
    columns: list[str] | None = None
    # For a shape that the rows cannot determine.
    remedies: tuple[str, ...] = ("set alpha='auto'", "use shape='isotropic'")
    covariates: list[str] | None = None
    classes: Sequence[Any] = ()  # their labels
    numbers: Any = None  # of the rows, in the caller's table

    def advice(self, *more: str, **by_argument: str) -> str:
        return remedies("set shrinkage='auto'", *self.remedies, *more, **by_argument)


@dataclass(slots=True)
class Rows:
    """Directions, and all that is known of each.

    A stack has (B, d, n) directions, (B, n) weights, or both. Its B data sets share
    whatever lacks that leading axis, or has one of length 1.
    """

    Y: Array  # (d, n) unit columns
    weights: Any = None  # (n,); None is equal weights
    W: Any = None  # (n, p) covariates
    groups: Any = None  # (n,) numbered from 0
    correlation: float = 0.0  # that draws of these rows have within a group
    classes: Any = None  # (n,) numbered from 0, if the components are known
    repeats: Any = None  # (n,) labels of copies, whose leverage is one row's
    tables: Sequence[Any] = ()  # the `Amounts`, if they hold bounds for censored cells
    power: float = 1.0  # that takes those to the sphere
    alpha: Any = 0.0  # a solver's (B,) penalties on Σ (log λ)²
    wording: Wording = field(default_factory=Wording)
    # A regression's last one, which a search along a grid uses again. No copy has it.
    solver: Any = field(default=None, init=False, repr=False)

    @property
    def d(self) -> int:
        return self.Y.shape[-2]

    @property
    def n(self) -> int:
        return self.Y.shape[-1]

    # A stack.

    @property
    def has_own_weights(self) -> bool:
        """Whether each data set has them, as a resample or a fold does."""
        return np.ndim(self.weights) == 2

    def __len__(self) -> int:
        count = len(self.Y) if self.Y.ndim == 3 else 1
        return max(count, len(self.weights)) if self.has_own_weights else count

    def __getitem__(self, index: Any) -> "Rows":
        """Select data sets by a mask or by ascending numbers."""
        index = np.arange(len(self))[index]
        if len(index) == len(self):
            return self
        return replace(
            self,
            Y=self.Y[index] if self.Y.ndim == 3 and len(self.Y) > 1 else self.Y,
            weights=self.weights[index] if self.has_own_weights else self.weights,
            tables=[self.tables[b] for b in index] if self.tables[1:] else self.tables,
            alpha=self.alpha[index] if np.ndim(self.alpha) else self.alpha,
        )

    def each(self) -> Iterator["Rows"]:
        Y = self.Y.reshape(-1, self.d, self.n)
        for b in range(len(self)):
            weights = self.weights[b] if self.has_own_weights else self.weights
            tables = self.tables[b : b + 1] or self.tables
            yield replace(self, Y=Y[b % len(Y)], weights=weights, tables=tables)

    def stack(self, alpha: Array | float = 0.0) -> "Rows":
        """Return what a solver takes: leading axes, and weights that sum to 1."""
        weights = None if self.weights is None else np.atleast_2d(self.shares)
        if weights is not None and len(weights) < len(self):
            weights = np.repeat(weights, len(self), axis=0)
        Y = self.Y.reshape(-1, self.d, self.n)
        return Rows(Y, weights, alpha=np.full(len(self), alpha, dtype=float))

    def chunks(self) -> list[tuple[Array, Array]]:
        """Return runs of rows with their (B or 1, m) weights."""
        _, d, n = self.Y.shape
        runs = row_chunks(n, d)
        if self.weights is not None:
            return [(self.Y[..., rows], self.weights[:, rows]) for rows in runs]
        equal = np.full((1, runs[0].stop), 1 / n)
        return [(self.Y[..., rows], equal[:, : n - rows.start]) for rows in runs]

    @property
    def dependence(self) -> Dependence:
        return Dependence(self.groups, self.correlation)

    @classmethod
    def to_draw(cls, n: int, **known: Any) -> "Rows":
        """Return rows that have no directions yet."""
        return cls(np.empty((0, n)), **{"W": np.empty((n, 0)), **known})

    # One data set.

    def take(self, index: Any) -> "Rows":
        """Select rows by their numbers or by a mask."""
        index = np.arange(self.n)[index]
        names = "weights", "W", "groups", "classes", "repeats"
        each = {k: x[index] for k in names if (x := getattr(self, k)) is not None}
        if self.groups is not None:
            each["groups"] = np.unique(each["groups"], return_inverse=True)[1]
        each["wording"] = self.wording._replace(numbers=self.numbers[index])
        tables = [x.take(index) for x in self.tables]
        return replace(self, Y=self.Y.take(index, axis=-1), tables=tables, **each)

    def weighted(self, weights: Array) -> "Rows":
        """Give the rows these weights, and drop those that get none."""
        rows = replace(self, weights=weights)
        return rows if weights.all() else rows.take(weights > 0)

    def by_class(self) -> list["Rows"]:
        if self.classes is None:
            return [self]
        order = np.argsort(self.classes, kind="stable")
        starts = np.flatnonzero(np.diff(self.classes[order])) + 1
        return [self.take(members) for members in np.split(order, starts)]

    def tiled(self, completions: Sequence[Array]) -> "Rows":
        """Let several (..., d, n) imputations share each row's weight."""
        count, repeats = len(completions), self.repeats
        each = np.tile(range(self.n), count)
        rows = replace(self, weights=None, tables=()).take(each)
        weights = np.ones(self.n) if self.weights is None else self.weights
        Y, weights = np.concatenate(completions, axis=-1), weights[..., each] / count
        repeats = each if repeats is None else repeats[each]
        return replace(rows, Y=Y, weights=weights, repeats=repeats)

    @property
    def numbers(self) -> Array:
        numbers = self.wording.numbers
        return np.arange(self.n) if numbers is None else numbers

    @property
    def keys(self) -> Array:
        """The (m, n) numbers, of about unit size, that tell the rows apart."""
        if self.W is None:
            return self.Y
        return np.vstack([self.Y, (self.W / (1e-300 + np.abs(self.W).max(axis=0))).T])

    @property
    def total_weight(self) -> float:
        return float(self.n if self.weights is None else self.weights.sum())

    @property
    def shares(self) -> Array:
        weights = self.weights
        return np.full(self.n, 1 / self.n) if weights is None else as_shares(weights)

    @property
    def n_rows(self) -> float:
        """Whole weights count rows. Others count by Kish's effective number."""
        weights = self.weights
        if weights is None or (weights == weights.round()).all():
            return self.total_weight
        return float(1 / (self.shares @ self.shares))

    @property
    def counts(self) -> Array:
        """The weights, scaled to add up to `n_rows`."""
        weights = np.ones(self.n) if self.weights is None else self.weights
        return weights * (self.n_rows / self.total_weight)

    @property
    def n_distinct(self) -> int:
        """The rows that differ and have weight. So a weight of 2 is as a repeat."""
        return distinct_up_to(self.n, self.Y, self.weights)

    @property
    def spans_all_columns(self) -> bool:
        """Whether the rows lie in no subspace, as far as a double can tell."""
        variances = np.linalg.eigvalsh(self.Y * self.shares @ self.Y.T)
        return bool(variances[0] > 1e-15 * variances[-1])

    @property
    def n_units(self) -> float:
        """The number of rows, or of groups."""
        return self.n_rows if self.groups is None else self.groups.max() + 1.0
