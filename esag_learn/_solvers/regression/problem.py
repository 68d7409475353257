"""A regression's objective: the weighted mean of log f, less the smooth penalties.

The unknown θ is (B, P): for each of B data sets, μ's coefficients on one design, then
the shape's on another.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from ..._distribution.laws.base import RadialLaw
from ..._support.memory import batch_size, row_chunks
from ..._support.stacked import Stacked
from ..._support.typing import Array
from ..lbfgs import row_dot
from .anchors import leverage_penalty
from .design import ModelMatrix
from .links import Link
from .vectors import dot

_Problem = TypeVar("_Problem", bound="Problem")
_Shared = TypeVar("_Shared", Array, ModelMatrix)


@dataclass(slots=True)
class Point(Stacked):
    theta: Array
    value: Array  # -inf where the objective overflows
    gradient: Array
    kept: Array  # (B, m) what the curvature needs of this pass, if it was asked for


def _select(part: _Shared, index: Any) -> _Shared:
    shared = len(part.Z if isinstance(part, ModelMatrix) else part) == 1
    return part if shared else part[index]


@dataclass
class Problem:
    """A stack of data sets. A leading axis of length 1 is shared by all of them."""

    link: Link
    law: RadialLaw
    Y: Array  # (B, d, n)
    weights: Array  # (B, n), each row summing to 1
    mean: ModelMatrix
    shape: ModelMatrix
    alpha: float  # on Σ (standardised slope)²
    shape_alpha: Array  # (B,) on Σ (log λ)² at the mean covariates
    leverage_weights: Array | None = (
        None  # (B, n) on how far each row's log ρ is from the mean
    )

    def __getitem__(self: _Problem, index: Any) -> _Problem:
        if self.n_sets == 1:  # everything is shared
            return self
        return type(self)(
            self.link,
            self.law,
            _select(self.Y, index),
            _select(self.weights, index),
            _select(self.mean, index),
            _select(self.shape, index),
            self.alpha,
            _select(self.shape_alpha, index),
            None
            if self.leverage_weights is None
            else _select(self.leverage_weights, index),
        )

    def variant(self, kind: type[_Problem], **changes: Any) -> _Problem:
        """Return the same data under another model."""
        given = {x.name: getattr(self, x.name) for x in fields(self)}
        return kind(**{**given, **changes})

    @property
    def n_sets(self) -> int:
        return max(len(self.Y), len(self.weights))

    @property
    def n(self) -> int:
        return self.Y.shape[-1]

    @property
    def mean_size(self) -> int:
        return self.link.d * self.mean.rank

    @property
    def size(self) -> int:
        return self.mean_size + self.link.size * self.shape.rank

    @property
    def row_width(self) -> int:
        """The number of values that a pass holds for each row, roughly."""
        return self.link.d + self.link.size

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return views of the (B, d, r) and (B, g, r') coefficients."""
        B, cut = len(theta), self.mean_size
        return (
            theta[:, :cut].reshape(B, self.link.d, self.mean.rank),
            theta[:, cut:].reshape(B, self.link.size, self.shape.rank),
        )

    def merge(self, A: Array, G: Array) -> Array:
        """Reverse `split`. A single data set's coefficients serve them all."""
        B = max(len(A), len(G), self.n_sets)
        flat = [x.reshape(len(x), -1) for x in (A, G)]
        return np.hstack([np.broadcast_to(x, (B, x.shape[1])) for x in flat])

    def predictors(
        self, theta: Array, rows: slice = slice(None)
    ) -> tuple[Array, Array]:
        A, G = self.split(theta)
        return self.mean.values(A, rows), self.shape.values(G, rows)

    def central_predictors(self, theta: Array) -> tuple[Array, Array]:
        """Return the (d, B) μ and the (g, B) shape at the mean covariates."""
        A, G = self.split(theta)
        return _at_centre(A, self.mean), _at_centre(G, self.shape)

    def directions(self, rows: slice = slice(None)) -> Array:
        return self.Y[..., rows].swapaxes(0, 1)

    def project(self, mu: Array, shape: Array) -> Array:
        """Return the θ whose predictors come closest to these, by least squares."""
        parts = [
            x.swapaxes(0, 1) * design.centre[:, None]
            if x.shape[-1] == 1
            else design.sums(x * self.weights)
            for x, design in ((mu, self.mean), (shape, self.shape))
        ]
        return self.merge(*parts)

    def ridge(self) -> Array:
        """Return the (B or 1, P) weights of the squared coefficients in the penalty."""
        sizes = (self.mean, self.link.d), (self.shape, self.link.size)
        parts = [np.tile(design.ridge, count) for design, count in sizes]
        B = max(map(len, parts))
        return self.alpha * np.hstack(
            [np.broadcast_to(x, (B, x.shape[1])) for x in parts]
        )

    def penalty(self, theta: Array) -> tuple[Array, Array]:
        """Return the (B,) penalties and their gradients."""
        value, gradient = np.zeros(len(theta)), np.zeros(theta.shape)
        if self.alpha:
            gradient += 2 * self.ridge() * theta
            value += 0.5 * row_dot(gradient, theta)
        if self.shape_alpha.any():
            central = _at_centre(self.split(theta)[1], self.shape)
            size, size_bar = self.link.anisotropy(central[..., None])
            value += self.shape_alpha * size[:, 0]
            factors = self.shape_alpha[:, None, None] * self.shape.centre[:, None]
            self.split(gradient)[1][:] += size_bar.swapaxes(0, 1) * factors
        if self.leverage_weights is not None and self.leverage_weights.any():
            mu = self.mean.values(self.split(theta)[0])
            size, mu_bar = leverage_penalty(mu, self.leverage_weights, self.weights)
            value += size
            self.split(gradient)[0][:] += self.mean.sums(mu_bar)
        return value, gradient

    def blocks(self: _Problem, B: int) -> Iterator[tuple[slice, _Problem]]:
        """Yield runs of data sets whose temporaries stay in cache."""
        size = batch_size(self.n * self.row_width)
        for start in range(0, B, size):
            sets = slice(start, start + size)
            yield sets, self if size >= B else self[sets]

    @property
    def kept_size(self) -> int:
        """The number of values that a point keeps: here, the rows' scores."""
        return self.row_width * self.n

    def evaluate(self, theta: Array, keep: bool = False) -> Point:
        kept = np.empty((len(theta), self.kept_size * keep))
        with np.errstate(all="ignore"):  # a trial step may be absurdly long
            value, gradient = (-x for x in self.penalty(theta))
            for sets, block in self.blocks(len(theta)):
                block.accumulate(Point(theta, value, gradient, kept)[sets])
            value[~np.isfinite(value + gradient.sum(axis=1))] = -np.inf
        return Point(theta, value, gradient, kept)

    def scores(self, theta: Array, rows: slice) -> tuple[Array, Array]:
        """Return log f and the scores."""
        mu, shape = self.predictors(theta, rows)
        return self.link.scores(mu, shape, self.directions(rows), self.law)

    def accumulate(self, point: Point) -> None:
        """Add the log-likelihood and its gradient to a point, in place."""
        d, (A_bar, G_bar) = self.link.d, self.split(point.gradient)
        for rows in row_chunks(self.n, 2 * self.row_width):
            log_f, scores = self.scores(point.theta, rows)
            point.value += row_dot(log_f, self.weights[:, rows])
            if point.kept.size:
                kept = point.kept.reshape(-1, self.row_width, self.n)
                kept[..., rows] = scores.swapaxes(0, 1)
            scores *= self.weights[:, rows]
            A_bar += self.mean.sums(scores[:d], rows)
            G_bar += self.shape.sums(scores[d:], rows)

    def spreads(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return each row's ρ, and the logs of its smallest and largest λ."""
        parts = []
        for rows in row_chunks(self.n, self.row_width):
            mu, shape = self.predictors(theta, rows)
            rho, logs = np.sqrt(dot(mu, mu)), self.link.log_eigenvalues(shape)
            parts.append(np.broadcast_arrays(rho, logs.min(axis=0), logs.max(axis=0)))
        if self.mean.constant and self.shape.constant:  # each run gave the one value
            del parts[1:]
        rho, smallest, largest = np.concatenate(parts, axis=-1)
        return rho, smallest, largest

    def log_inverse_spread(self, theta: Array) -> Array:
        """Return, for each row, roughly minus the log of its smallest spread.

        It is 0 for rows without weight.
        """
        rho, smallest, largest = self.spreads(theta)
        widest = np.logaddexp(np.log1p(rho * rho), largest)
        return np.where(self.weights > 0, 0.5 * (widest - smallest), 0)


def _at_centre(coefficients: Array, design: ModelMatrix) -> Array:
    return (coefficients * design.centre[:, None]).sum(axis=-1).T
