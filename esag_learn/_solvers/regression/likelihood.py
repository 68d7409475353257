"""A regression's objective: the weighted mean of log f, less the smooth penalties.

The unknown θ is (B, P). For each of B data sets it holds the coefficients A of a + Bx,
any slopes κ of the factor in μ = exp(κ·x)(a + Bx), and the shape's coefficients G. Each
part has a design of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._distribution.laws import RadialLaw
from ..._utils import arrays
from ..._utils.arrays import Array, Stacked, dot, polar, row_dot, times
from ..scoring import Shape
from .links import Link, LogLink, exp_derivative

# A regression's specification, and its covariates in a form that is free of units.

# Columns that sum to another one in float32 still count as collinear.
RANK_TOLERANCE = 3e-7


@dataclass(slots=True)
class ModelMatrix(Stacked):
    """The designs of B data sets, or one that they share."""

    Z: Array  # (B, r, n)
    to_raw: Array  # (B, r, 1 + p) turns coefficients of Z into an intercept and slopes
    from_raw: Array  # (B, 1 + p, r)
    ridge: Array  # (B, r) what a unit coefficient adds to Σ (standardised slope)²
    centre: Array  # (B, r) Z at the mean covariates

    @property
    def rank(self) -> int:
        return self.Z.shape[1]

    @property
    def constant(self) -> bool:
        """Tell whether Z is one row of ones."""
        return self.rank == 1 and not self.ridge.any()

    def values(self, coefficients: Array, rows: slice = slice(None)) -> Array:
        """Turn (B, m, r) coefficients into (m, B, n) values; n is 1 for a constant."""
        if self.constant:
            return np.ascontiguousarray(coefficients.swapaxes(0, 1))
        Z = self.Z[..., rows]
        values = np.empty((coefficients.shape[1], len(coefficients), Z.shape[-1]))
        np.matmul(coefficients, Z, out=values.swapaxes(0, 1))
        return values

    def sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """Return the (B, m, r) products of (m, B, n) values with Z."""
        return values.swapaxes(0, 1) @ self.Z[..., rows].swapaxes(1, 2)


def make_design(
    W: Array, columns: Array, weights: Array, intercept: bool, orthonormal: bool = True
) -> ModelMatrix:
    """Standardise some columns of (n, p) covariates; the weights sum to 1.

    An `orthonormal` design is also free of collinearity, but mixes the covariates.
    Without an intercept nothing is centred, and a part with no columns still gets one.
    """
    n, p = W.shape
    intercept = intercept or not len(columns)
    X = W[:, columns]
    size = np.maximum(np.abs(X).max(axis=0), 1e-300)
    # Subtracting a row first is exact, so a constant column becomes exactly 0.
    origin = X[np.argmax(weights > 0)] * intercept
    X = (X - origin) / size
    shift = (weights @ X) * intercept
    X -= shift
    spread = np.sqrt(weights @ X**2)
    inverse = (spread > 1e-15) / np.maximum(spread, 1e-15)
    X *= inverse
    if orthonormal and inverse.any():
        triangle = np.linalg.qr(X * np.sqrt(weights)[:, None], mode="r")
        _, lengths, axes = np.linalg.svd(triangle, full_matrices=False)
        keep = lengths > RANK_TOLERANCE * lengths[0]
        slopes, back = axes[keep] / lengths[keep, None], axes[keep].T * lengths[keep]
    else:
        slopes = np.eye(len(columns))[inverse > 0]
        back = slopes.T
    means = origin + shift * size
    to_raw, from_raw = np.zeros((len(slopes), 1 + p)), np.zeros((1 + p, len(slopes)))
    to_raw[:, 1 + columns] = slopes * inverse / size
    to_raw[:, 0] = -to_raw[:, 1 + columns] @ means
    from_raw[1 + columns] = (spread * size)[:, None] * back
    Z, ridge = slopes @ X.T, (slopes * slopes).sum(axis=1)
    if intercept:
        Z, ridge = np.vstack([np.ones(n), Z]), np.append(0.0, ridge)
        to_raw = np.vstack([np.eye(1, 1 + p), to_raw])
        from_raw = np.column_stack([np.append(1, weights @ W), from_raw])
    else:
        from_raw[0] = Z @ weights
    return ModelMatrix(Z, to_raw, from_raw, ridge, Z @ weights)[None]


def factor_design(W: Array, columns: Array, weights: Array, mean: ModelMatrix) -> Any:
    """Return the centred design of κ, or None if μ's own slopes can do all its work.

    They can for a factor whose levels each have a μ of their own.
    """
    design = make_design(W, columns, weights, True)[0]
    typical = np.sqrt(np.arange(2, 2 + mean.rank)) @ mean.Z[0] * np.sqrt(weights)
    changes, known = design.Z[1:] * typical, mean.Z[0] * np.sqrt(weights)
    changes -= changes @ known.T @ known
    sizes, axes = np.linalg.eigh(changes @ changes.T)
    axes = np.pad(axes[:, sizes > RANK_TOLERANCE**2 * mean.rank**2], [(1, 0), (0, 0)])
    if not axes.size:
        return None
    maps = axes.T @ design.Z, axes.T @ design.to_raw, design.from_raw @ axes
    return ModelMatrix(*maps, design.ridge @ axes**2, design.centre @ axes)[None]


def constant_design(n: int) -> ModelMatrix:
    """Return the design of an intercept alone."""
    one = np.ones((1, 1, 1))
    return ModelMatrix(np.ones((1, 1, n)), one, one, np.zeros((1, 1)), one[0])


def predictors(coefficients: Array, W: Array) -> Array:
    """Return (..., m, n) values from (..., m, 1 + p) raw coefficients."""
    return coefficients[..., :1] + coefficients[..., 1:] @ W.T


class Specification(NamedTuple):
    """All that defines a regression, apart from its data."""

    link: str  # "isotropic", "gamma" or "log"
    mu_columns: Array
    shape_columns: Array
    intercept: bool = True
    alpha: float = 0.0
    l1_ratio: float = 0.0
    shape_alpha: float = 0.0
    n_init: int | None = None  # None: only the informed starts
    tol: float = 1e-10
    max_iter: int = 2000
    rho_columns: Any = ()  # those of the factor exp(κ·x), which moves only ρ

    @property
    def lasso(self) -> float:
        return self.alpha * self.l1_ratio

    @property
    def has_kinks(self) -> bool:
        """Whether γ moves, which gives the likelihood many maxima."""
        return self.link == "gamma" and len(self.shape_columns) > 0

    def marginal_shape(self, d: int) -> Shape:
        is_round = self.link == "isotropic"
        return Shape.of_rank(0, d) if is_round else Shape.parse("full", d)

    def without_shape(self, tied: Shape) -> "Specification":
        if not tied.isotropic:
            raise ValueError(
                "A regression can only be tested against shape='isotropic'."
            )
        return self._replace(link="isotropic", shape_columns=np.arange(0))

    def without(self, columns: Array, in_mean: bool, in_shape: bool) -> "Specification":
        """Drop some covariates from μ, from the shape, or from both."""
        from_mean = columns if in_mean else columns[:0]
        return self._replace(
            mu_columns=np.setdiff1d(self.mu_columns, from_mean),
            rho_columns=np.setdiff1d(self.rho_columns, from_mean).astype(int),
            shape_columns=np.setdiff1d(self.shape_columns, columns if in_shape else []),
        )

    def bases(self, W: Array) -> tuple[Array, Array]:
        """Return (r, n) orthonormal rows that span μ's design, and the shape's."""
        designs = self._replace(l1_ratio=0.0).designs(W, np.full(len(W), 1 / len(W)))
        return designs[0].Z[0] / np.sqrt(len(W)), designs[1].Z[0] / np.sqrt(len(W))

    def designs(self, W: Array, weights: Array) -> tuple[ModelMatrix, ModelMatrix]:
        """Return the designs of μ and of the shape; the n weights sum to 1."""
        options = weights, self.intercept, not self.lasso
        mean = make_design(W, self.mu_columns, *options)
        if np.array_equal(self.mu_columns, self.shape_columns):
            return mean, mean
        return mean, make_design(W, self.shape_columns, *options)


_Problem = TypeVar("_Problem", bound="Problem")
_Shared = TypeVar("_Shared", Array, ModelMatrix)


@dataclass(slots=True)
class Point(Stacked):
    """A θ, with the objective and its gradient there."""

    theta: Array
    value: Array  # -inf where the objective overflows
    gradient: Array
    kept: Array  # (B, m) what the curvature needs of this pass, if it was asked for


def _select(part: _Shared, index: Any) -> _Shared:
    shared = len(part.Z if isinstance(part, ModelMatrix) else part) == 1
    return part if shared else part[index]


@dataclass
class Problem:
    """The objective of a stack of data sets.

    A leading axis of length 1 on any field is shared by all of them.
    """

    link: Link
    law: RadialLaw
    Y: Array  # (B, d, n)
    weights: Array  # (B, n), each row summing to 1
    mean: ModelMatrix
    shape: ModelMatrix
    alpha: float  # on Σ (standardised slope)²
    shape_alpha: Array  # (B,) on Σ (log λ)² at the mean covariates
    # Of shape (B, n), on how far each row's log ρ is from the mean.
    leverage_weights: Array | None = None
    factor: Any = None  # the design of κ, which all the data sets share
    holds_directions: bool = False  # then A may only be scaled, and has no ridge

    def __getitem__(self: _Problem, index: Any) -> _Problem:
        if self.n_sets == 1 or len(np.arange(self.n_sets)[index]) == self.n_sets:
            return self  # everything is shared, or kept
        names = "Y", "weights", "mean", "shape", "shape_alpha", "leverage_weights"
        stacked = {k: x for k in names if (x := getattr(self, k)) is not None}
        return replace(self, **{k: _select(x, index) for k, x in stacked.items()})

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
    def linear_size(self) -> int:
        return self.link.d * self.mean.rank

    @property
    def mean_size(self) -> int:
        """The number of coefficients in A and κ."""
        return self.linear_size + (self.factor.rank if self.factor else 0)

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
        A = theta[:, : self.linear_size].reshape(B, self.link.d, self.mean.rank)
        return A, theta[:, cut:].reshape(B, self.link.size, self.shape.rank)

    def kappa(self, theta: Array) -> Array:
        """Return a (B, 1, c) view."""
        return theta[:, None, self.linear_size : self.mean_size]

    def merge(self, A: Array, G: Array) -> Array:
        """Reverse `split`, with κ = 0. One data set's coefficients serve them all."""
        B = max(len(A), len(G), self.n_sets)
        kappa = np.zeros((1, self.mean_size - self.linear_size))
        flat = [x.reshape(len(x), -1) for x in (A, kappa, G)]
        return np.hstack([np.broadcast_to(x, (B, x.shape[1])) for x in flat])

    def predictors(
        self, theta: Array, rows: slice = slice(None)
    ) -> tuple[Array, Array]:
        return self.means(theta, rows), self.shape.values(self.split(theta)[1], rows)

    def means(self, theta: Array, rows: slice = slice(None)) -> Array:
        linear = self.mean.values(self.split(theta)[0], rows)
        return linear * self._factors(theta, rows) if self.factor else linear

    def _factors(self, theta: Array, rows: slice) -> Array:
        return np.exp(self.factor.values(self.kappa(theta), rows))[0]

    def scaled_design(self, theta: Array, rows: slice) -> Array:
        """Return the (B or 1, r, n) derivatives of each coordinate of μ by its A."""
        Z = self.mean.Z[..., rows]
        return Z * self._factors(theta, rows)[:, None] if self.factor else Z

    def mean_scores(self, theta: Array, mu_bar: Array, rows: slice) -> Array:
        """Turn (B, d, n) scores of μ into the (B, `mean_size`, n) ones of A and κ."""
        of_linear = by_coefficient(mu_bar, self.scaled_design(theta, rows))
        if not self.factor:
            return of_linear
        radial = dot(self.means(theta, rows), mu_bar.swapaxes(0, 1))
        return np.hstack([of_linear, radial[:, None] * self.factor.Z[..., rows]])

    def add_mean_gradient(
        self, gradient: Array, theta: Array, mu_bar: Array, rows: slice = slice(None)
    ) -> None:
        """Add the sums of weighted (d, B, n) scores, in place."""
        if self.factor:
            radial = dot(self.means(theta, rows), mu_bar)[None]
            self.kappa(gradient)[:] += self.factor.sums(radial, rows)
            mu_bar = mu_bar * self._factors(theta, rows)
        self.split(gradient)[0][:] += self.mean.sums(mu_bar, rows)

    def allowed(self, theta: Array, steps: Array) -> Array:
        """Return (B, P) steps from θ, less whatever would turn directions it holds."""
        if self.holds_directions:
            A, of_A = theta[:, : self.linear_size], steps[:, : self.linear_size]
            of_A[:] = A * (row_dot(A, of_A) / row_dot(A, A))[:, None]
        return steps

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
        """Return the (B, P) weights of the squared coefficients in the penalty."""
        sizes = (self.mean, self.link.d), (self.shape, self.link.size)
        of_mean, of_shape = (np.tile(design.ridge, count) for design, count in sizes)
        weights = self.merge(of_mean * (not self.holds_directions), of_shape)
        self.kappa(weights)[:] = self.factor.ridge if self.factor else 0
        return self.alpha * weights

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
            mu = self.means(theta)
            size, mu_bar = leverage_penalty(mu, self.leverage_weights, self.weights)
            value += size
            self.add_mean_gradient(gradient, theta, mu_bar)
        return value, gradient

    def blocks(self: _Problem, B: int) -> Iterator[tuple[slice, _Problem]]:
        """Yield runs of data sets whose temporaries stay in cache."""
        size = arrays.batch_size(self.n * self.row_width)
        for start in range(0, B, size):
            sets = slice(start, start + size)
            yield sets, self if size >= B else self[sets]

    @property
    def kept_size(self) -> int:
        """The number of values that a point keeps: here, the rows' scores."""
        return self.row_width * self.n

    def evaluate(self, theta: Array, keep: bool = False) -> Point:
        """Return the objective and its gradient at (B, P) values of θ."""
        kept = np.empty((len(theta), self.kept_size * keep))
        with np.errstate(all="ignore"):  # a trial step may be absurdly long
            value, gradient = (-x for x in self.penalty(theta))
            for sets, block in self.blocks(len(theta)):
                block.accumulate(Point(theta, value, gradient, kept)[sets])
            value[~np.isfinite(value + gradient.sum(axis=1))] = -np.inf
            return Point(theta, value, self.allowed(theta, gradient), kept)

    def scores(self, theta: Array, rows: slice) -> tuple[Array, Array]:
        """Return log f and the scores."""
        mu, shape = self.predictors(theta, rows)
        return self.link.scores(mu, shape, self.directions(rows), self.law)

    def accumulate(self, point: Point) -> None:
        """Add the log-likelihood and its gradient to a point, in place."""
        d, G_bar = self.link.d, self.split(point.gradient)[1]
        for rows in arrays.row_chunks(self.n, 2 * self.row_width):
            log_f, scores = self.scores(point.theta, rows)
            point.value += row_dot(log_f, self.weights[:, rows])
            if point.kept.size:
                kept = point.kept.reshape(-1, self.row_width, self.n)
                kept[..., rows] = scores.swapaxes(0, 1)
            scores *= self.weights[:, rows]
            self.add_mean_gradient(point.gradient, point.theta, scores[:d], rows)
            G_bar += self.shape.sums(scores[d:], rows)

    def spreads(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return each row's ρ, and bounds on the logs of its smallest and largest λ."""
        parts = []
        for rows in arrays.row_chunks(self.n, self.row_width):
            mu, shape = self.predictors(theta, rows)
            rho, logs = np.sqrt(dot(mu, mu)), self.link.log_eigenvalue_range(shape)
            parts.append(np.broadcast_arrays(rho, *logs))
        if self.mean.constant and self.shape.constant and not self.factor:
            del parts[1:]  # each run gave the one value
        rho, smallest, largest = np.concatenate(parts, axis=-1)
        return rho, smallest, largest

    def log_inverse_spread(self, theta: Array) -> Array:
        """Return roughly minus the log of each row's smallest angular deviation.

        It is 0 for rows without weight.
        """
        rho, smallest, largest = self.spreads(theta)
        widest = np.logaddexp(np.log1p(rho * rho), largest)
        return np.where(self.weights > 0, 0.5 * (widest - smallest), 0)


def by_coefficient(scores: Array, Z: Array) -> Array:
    """Turn (B, m, n) scores into the (B, mr, n) ones of their coefficients."""
    B, m, n = scores.shape
    return (scores[:, :, None] * Z[:, None]).reshape(B, m * Z.shape[1], n)


def _at_centre(coefficients: Array, design: ModelMatrix) -> Array:
    return (coefficients * design.centre[:, None]).sum(axis=-1).T


class ShapeFactors(NamedTuple):
    logs: Array  # (B, k) S's eigenvalues
    turn: Array  # (B, k, k) its eigenvectors, as columns
    whitener: Array  # (B, k, k) from the basis to w


class RowScores(NamedTuple):
    log_f: Array  # (B, n)
    mu_bar: Array  # (d, B, n)
    mu: Array
    rho: Array  # (B, n)
    rho_score: Array
    scatter: Array  # (B, k, k) the weighted sum of E wwᵀ/q


class ConstantShapeProblem(Problem):
    """A regression whose rows share one shape, so that a pass costs O(nd²).

    Under either link, the tangent part of V is then one matrix exp S in the link's
    basis. So the unknown shape is S, and the rows' scores for it sum to a scatter
    matrix.
    """

    link: LogLink

    @property
    def row_width(self) -> int:
        return 2 * self.link.d

    @property
    def kept_size(self) -> int:
        return 3 * self.n + self.link.d - 1

    def kept_parts(self, point: Point) -> list[Array]:
        """Return views: each row's ρ, score for ρ and sideways score; the spread."""
        return np.split(point.kept, self.n * np.arange(1, 4), axis=1)

    def matrices(self, coordinates: Array) -> Array:
        """Turn (B, g) coordinates into (B, k, k) matrices."""
        S = self.link.coordinates.matrices(coordinates.T.copy()[..., None])[..., 0]
        return np.ascontiguousarray(S.transpose(2, 0, 1))

    def coordinates(self, matrices: Array) -> Array:
        S = matrices.transpose(1, 2, 0)[..., None]
        return self.link.coordinates.of(S)[..., 0].T

    def factors(self, theta: Array) -> ShapeFactors:
        S = self.matrices(theta[:, self.mean_size :])
        logs, turn = np.linalg.eigh(S if np.isfinite(S).all() else np.nan_to_num(S))
        whitener = turn.swapaxes(1, 2) * np.exp(-0.5 * logs)[..., None]
        return ShapeFactors(logs, turn, np.ascontiguousarray(whitener))

    def row_scores(self, theta: Array, whitener: Array, rows: slice) -> RowScores:
        mu = self.means(theta, rows)
        tangent = self.link.basis.locate(mu, self.directions(rows))
        w = times(whitener, tangent.z)
        density = self.law.density(self.link.d, tangent.rho, tangent.c, dot(w, w))
        w_bar = w * (-density.second_moment() / density.q)
        mu_bar = tangent.mu_bar(times(whitener.swapaxes(1, 2), w_bar), density)
        w_bar *= -self.weights[:, rows]
        scatter = w_bar.swapaxes(0, 1) @ w.transpose(1, 2, 0)
        radial = tangent.rho, density.rho_score()
        return RowScores(density.log(), mu_bar, mu, *radial, scatter)

    def accumulate(self, point: Point) -> None:
        logs, turn, whitener = self.factors(point.theta)
        scatter = np.zeros_like(turn)
        for rows in arrays.row_chunks(self.n, self.row_width):
            scores = self.row_scores(point.theta, whitener, rows)
            point.value += row_dot(scores.log_f, self.weights[:, rows])
            mu_bar = scores.mu_bar * self.weights[:, rows]
            self.add_mean_gradient(point.gradient, point.theta, mu_bar, rows)
            scatter += scores.scatter
            if point.kept.size:
                self._keep(point, scores, rows, scatter)
        scatter *= 0.5 * exp_derivative(logs[:, :, None] - logs[:, None])
        S_bar = turn @ scatter @ turn.swapaxes(1, 2)
        point.gradient[:, self.mean_size :] += self.coordinates(S_bar)

    def _keep(
        self, point: Point, scores: RowScores, rows: slice, scatter: Array
    ) -> None:
        rho, rho_score, sideways, spread = self.kept_parts(point)
        rho[:, rows], rho_score[:, rows] = scores.rho, scores.rho_score
        spread[:] = scatter.diagonal(0, 1, 2)
        # A step along the central direction also turns the other rows' means.
        centre = polar(self.central_predictors(point.theta)[0])[1][..., None]
        radial = dot(centre, scores.mu) * scores.rho_score / scores.rho
        sideways[:, rows] = dot(centre, scores.mu_bar) - radial


# The leverage of a row in a level of seven.
_ORDINARY_LEVERAGE = 0.15
# A row that is fitted exactly ends with a log ρ that is 1/(2 × this) above the mean.
_STRENGTH = 4.0


def leverage_penalty_weights(
    design: ModelMatrix, weights: Array, d: int, labels: Array | None = None
) -> Array:
    """Return the (1, n) strengths of the penalty on rows of high leverage.

    μ can pass exactly through the only row of a level, whose ρ then grows without
    limit. The penalty holds such a row's log ρ near the mean of all. Rows of ordinary
    leverage get none.

    The design must be orthonormal under the weights. Rows with the same label are
    repeats, which count as one.
    """
    leverage = weights * (design.Z[0] ** 2).sum(axis=0)
    if labels is not None:
        leverage = np.bincount(labels, leverage)[labels]
    excess = np.maximum(leverage - _ORDINARY_LEVERAGE, 0) / (1 - _ORDINARY_LEVERAGE)
    return _STRENGTH * (d - 1) * excess[None] * (not design.constant)


def leverage_penalty(
    mu: Array, leverage_weights: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the (B,) penalties of (d, B, n) means, and their derivatives."""
    squares = dot(mu, mu)
    logs = 0.5 * np.log(squares)
    gaps = logs - (weights * logs).sum(axis=1, keepdims=True)
    pull = weights * leverage_weights * gaps
    logs_bar = 2 * (pull - weights * pull.sum(axis=1, keepdims=True))
    return (pull * gaps).sum(axis=1), mu * (logs_bar / squares)
