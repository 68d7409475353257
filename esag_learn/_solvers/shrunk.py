"""The shrunk closed form: of one sample, of classes, and of a ridge regression."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._distribution.frames import EigenFrame, Frame, unit_product
from .._distribution.laws import RadialLaw, radial_law, tabulated
from .._distribution.low_rank_frames import SpikedFrame
from .._select import DFS, RIDGES, can_hold_out, cost_of_tails, deal_folds, fold_masks
from .._utils import arrays
from .._utils.arrays import Array, as_shares, dot, join, polar
from .marginal import best_concentration
from .regression.likelihood import make_design
from .regression.links import transported_residuals
from .rows import Rows

# The shrunk shape, which is Friedman's (1989) regularised discriminant on the sphere.
#
# Class k has the mean direction u_k of its rows. S_k is the scatter of their tangent
# residuals z = y - (u_k·y) u_k, S is the pool of all the S_k, and s² = tr S/(d - 1).
# With the shrinkage δ and the pooling π,
#
#     Σ_k = (1 - δ)(π S + (1 - π) S_k) + δ s² I
#
# Projected off u_k, and divided by the geometric mean g of its tangent variances, this
# is the shape of an exact ESAG. Rows lie too near their own fit, so ρ_k maximises their
# likelihood when each is left out of u_k and Σ_k. One sample is one class.

# Below this shrinkage, the rounding error of the scatter would outweigh δ s².
_LEAST_SHRINKAGE = 1e-12
# A row with all but this share of its class's weight leaves no other row to go by.
_ALONE = 1e-6
# Rows are placed in runs of this many cache sizes, which keeps the products efficient.
_RUN = 32
# Groups are left out in up to this many folds.
_GROUP_FOLDS = 10


def has_spread(rows: Rows) -> bool:
    """Tell whether leaving any one row out leaves another."""
    merged = arrays.merge_repeats(rows.Y, rows.weights)
    return bool(as_shares(merged).max() <= 1 - _ALONE)


def group_folds(rows: Rows, design: Array) -> Array | None:
    """Return the folds of the groups, if an (n, r) design can predict a new group."""
    if rows.groups is None or not can_hold_out(design, rows.groups):
        return None
    return deal_folds(rows.keys * rows.shares, _GROUP_FOLDS, rows.groups)


class Residuals(NamedTuple):
    """One class's rows, as residuals from their means."""

    mean: Array  # (d,) u
    Z: Array  # (d, n) tangent residuals at u
    shares: Array  # (n,) weights that sum to 1
    weight: float  # of the whole class
    divisor: float  # of the scatter: (n - 1)/n for equal weights, and 0 for one row
    # What changes when each row is left out:
    inflation: Array  # (n,) f, by which its residual grows
    cosines: Array  # (n,) its cosine to its mean
    lengths: Array  # (n,) its ρ, as a multiple of the one that is fitted
    folds: Array | None = None  # (n,) if whole groups are left out, and not single rows

    @classmethod
    def about_mean(cls, rows: Rows) -> "Residuals":
        """Repeats count as one row, with all their weight."""
        Y, weights = rows.Y, arrays.merge_repeats(rows.Y, rows.weights)
        shares = as_shares(weights)
        resultant, u = polar((Y @ shares)[:, None])
        c, u = u[:, 0] @ Y, u[:, 0]
        Z = Y - np.outer(u, c)
        along = resultant - shares * c  # the others' resultant is along·u - share·z
        across = shares * np.einsum("jn,jn->n", Z, Z)
        length = np.sqrt(along**2 + shares * across)
        folds = group_folds(rows, np.ones((rows.n, 1)))
        for is_out in fold_masks(folds) if folds is not None else ():
            pull = Z[:, is_out] @ shares[is_out] / max(1 - shares[is_out].sum(), _ALONE)
            Z[:, is_out] += pull[:, None]  # the mean moves away from a group left out
        return cls(
            u,
            Z,
            shares,
            weight=float(weights.sum()),
            divisor=0.0 if shares.max() > 1 - _ALONE else float(1 - shares @ shares),
            inflation=1 / np.maximum(1 - shares, _ALONE),
            cosines=(along * c - across) / np.maximum(length, 1e-300),
            lengths=np.ones(len(c)),
            folds=folds,
        )


class Scatters(NamedTuple):
    """The classes' means and scatters, along the m axes of their pool.

    With fewer rows than columns, those axes span the rows, and nothing is d × d.
    """

    axes: Array  # (m, d) orthonormal rows
    pool: Array  # (m,) the eigenvalues of S
    means: Array  # (K, m)
    roots: tuple[Array, ...]  # (m, r) matrices R, with S_k = RRᵀ; or none, to use S

    @property
    def d(self) -> int:
        return self.axes.shape[1]

    def shapes(self, shrinkages: Any, poolings: Any) -> "ShrunkShapes":
        """Return every class's Σ_k, under G pairs of a shrinkage and a pooling."""
        delta = np.maximum(np.atleast_1d(shrinkages), _LEAST_SHRINKAGE)
        floor = delta * self.pool.sum() / (self.d - 1)
        shapes = []
        for mean, root in zip(self.means, self.roots, strict=True):
            own = 1 - np.asarray(poolings) if root.size else 0.0
            weights = (1 - delta) * (1 - own), (1 - delta) * own, floor
            shapes.append(ShrunkShape(self, mean, root, *weights))
        return ShrunkShapes(self, shapes, delta)


class ShrunkShape:
    """One class's G matrices Σ = of_pool·S + of_class·RRᵀ + floor·I.

    Along the pool's axes each is a diagonal D plus a low rank. So by Woodbury's
    identity its inverse is P = D⁻¹ - AᵀA, and only r × r matrices are decomposed.
    """

    def __init__(
        self, scatters: Scatters, mean: Array, root: Array, *weights: Array
    ) -> None:
        of_pool, of_class, floor = weights
        self.mean, self.of_pool, self.of_class = mean, of_pool, of_class
        self._axes, self._floor, self._root = scatters.axes, floor, root
        self._diagonal = np.outer(of_pool, scatters.pool) + floor[:, None]
        (m, d), r = scatters.axes.shape, root.shape[1]

        log_determinant = np.log(self._diagonal).sum(axis=1) + (d - m) * np.log(floor)
        self._Pu = mean / self._diagonal
        # The settings under which the class's own scatter counts.
        self._updated = at = np.flatnonzero(of_class)
        if at.size:
            scaled = root.T / self._diagonal[at, None]
            core = np.eye(r) + of_class[at, None, None] * (scaled @ root)
            triangle = np.linalg.cholesky(core)
            solver = np.linalg.inv(triangle) * np.sqrt(of_class[at, None, None])
            self._A = solver @ scaled
            log_determinant[at] += 2 * np.log(triangle.diagonal(0, 1, 2)).sum(axis=1)
            self._Pu[at] -= ((self._A @ mean)[:, None] @ self._A)[:, 0]
        self._uPu = self._Pu @ mean
        # The determinant of Σ's tangent part is det Σ · uᵀPu.
        self.size = np.exp((log_determinant + np.log(self._uPu)) / (d - 1))  # g

    def distances(self, Z: Array, outside: Array | float = 0.0) -> Array:
        """Return the (G, n) squared Mahalanobis lengths of (m, n) tangent residuals.

        They are zᵀPz - (uᵀPz)²/uᵀPu. `outside` is their squared length off the axes.
        """
        squares = (1 / self._diagonal) @ (Z * Z) + outside / self._floor[:, None]
        squares -= (self._Pu @ Z) ** 2 / self._uPu[:, None]
        if self._updated.size:
            G, r, m = self._A.shape
            run = _RUN * arrays.batch_size(G * r)
            for rows in (slice(j, j + run) for j in range(0, Z.shape[1], run)):
                along = (self._A.reshape(G * r, m) @ Z[:, rows]).reshape(G, r, -1)
                squares[self._updated, rows] -= np.einsum("grn,grn->gn", along, along)
        return np.maximum(squares, 0)

    def frame(self, concentration: Array) -> Frame:
        """Return the ESAG under the first setting, by its eigenvectors."""
        m, d = self._axes.shape
        tangent = arrays.orthonormal_completion(self.mean[None])[0, :-1]
        own = self.of_class[0] * self._root @ self._root.T
        sigma = np.diag(self._diagonal[0]) + own
        values, turn = np.linalg.eigh(tangent @ sigma @ tangent.T)
        values = np.r_[[self._floor[0]] * (d - m), np.maximum(values, self._floor[0])]
        values = unit_product(np.log(values))
        axes = np.vstack([turn.T @ tangent, self.mean]) @ self._axes
        if m == d:
            return EigenFrame(concentration, values, axes)
        return SpikedFrame(concentration, values[-m:], axes)


class ShrunkShapes(NamedTuple):
    """The shapes of K classes, under each of G settings."""

    scatters: Scatters
    each: list[ShrunkShape]
    shrinkages: Array

    def locate(self, Y: Array) -> tuple[Array, Array]:
        """Return the (K, 1, n) cosines and the (K, G, n) Q of (d, n) new rows."""
        axes = self.scatters.axes
        X, outside = axes @ Y, np.zeros(Y.shape[1])
        if len(axes) < len(Y):
            outside = ((Y - axes.T @ X) ** 2).sum(axis=0)
        cosines = self.scatters.means @ X
        Q = [
            shape.size[:, None] * shape.distances(X - np.outer(shape.mean, c), outside)
            for shape, c in zip(self.each, cosines, strict=True)
        ]
        return cosines[:, None], np.array(Q)


class LeftOut(NamedTuple):
    """A class's rows, each placed under the fit without it."""

    c: Array  # (n,)
    Q: Array  # (G, n)
    shares: Array  # (n,)
    lengths: Array  # (n,)


class Training:
    """The rows that shrunk shapes are fitted to. At least one class must have two."""

    def __init__(self, classes: Sequence[Residuals], pools_all: bool = False) -> None:
        """If it `pools_all`, it skips the classes' own scatters."""
        d, count = len(classes[0].mean), sum(1 + len(x.shares) for x in classes)
        basis = None
        if count < d:
            basis = np.linalg.qr(np.hstack([np.c_[x.mean, x.Z] for x in classes]))[0].T
            classes = [x._replace(mean=basis @ x.mean, Z=basis @ x.Z) for x in classes]

        # Each class enters the pool by its degrees of freedom.
        weights = as_shares(np.array([x.weight for x in classes]))
        self._pool_weights = weights / (weights @ [x.divisor for x in classes])
        pairs = zip(classes, self._pool_weights, strict=True)
        rows = np.hstack([x.Z * np.sqrt(weight * x.shares) for x, weight in pairs])
        pool, turn = np.linalg.eigh(rows @ rows.T)
        turned = [x._replace(mean=x.mean @ turn, Z=turn.T @ x.Z) for x in classes]
        self._classes = turned
        pools_all |= len(classes) == 1
        self.scatters = Scatters(
            turn.T if basis is None else turn.T @ basis,
            np.maximum(pool, 1e-32),  # the rounding of a unit vector, squared
            np.array([x.mean for x in self._classes]),
            tuple(
                x.Z[:, :0] if pools_all or not x.divisor else _root_of_scatter(x)
                for x in self._classes
            ),
        )

    def left_out(self, shapes: ShrunkShapes, most: int | None = None) -> list[LeftOut]:
        """Place each row, or `most` of each class's, under the fit without it.

        A row adds w z zᵀ to Σ. By Sherman and Morrison's formula, leaving it out turns
        its squared distance m into f² m/(1 - f w m). A class of one row has no spread
        to measure, and takes the distances of all the other classes' rows.
        """
        if (rows := self._classes[0]).folds is not None and len(self._classes) == 1:
            return [_left_out_by_fold(rows, self.scatters.d, shapes.shrinkages)]
        placed: dict[int, LeftOut] = {}
        for k, (rows, shape) in enumerate(zip(self._classes, shapes.each, strict=True)):
            if rows.divisor:
                from_pool = shape.of_pool * self._pool_weights[k]
                w = from_pool + shape.of_class / rows.divisor
                at = np.flatnonzero(rows.shares)
                at = at[:: 1 + (len(at) - 1) // (most or len(at))]
                m, f = shape.distances(rows.Z[:, at]), rows.inflation[at]
                rest = np.maximum(1 - f * np.outer(w, rows.shares[at]) * m, 1e-16)
                shares = as_shares(rows.shares[at])
                Q = f * f * m / rest
                placed[k] = LeftOut(rows.cosines[at], Q, shares, rows.lengths[at])
        if len(placed) < len(self._classes):
            c, m, shares, lengths = map(np.hstack, zip(*placed.values(), strict=True))
            placed[-1] = LeftOut(c, m, as_shares(shares), lengths)
        found = [placed.get(k) or placed[-1] for k in range(len(self._classes))]
        pairs = zip(found, shapes.each, strict=True)
        return [x._replace(Q=shape.size[:, None] * x.Q) for x, shape in pairs]

    def concentrations(
        self, shapes: ShrunkShapes, dfs: Sequence[float], most: int | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield, for each df, the (K, G) best ρ and the (G,) left-out likelihoods."""
        placed, d = self.left_out(shapes, most), self.scatters.d
        weights = as_shares(np.array([x.weight for x in self._classes]))
        starts: Sequence[Array | None] = [None] * len(placed)
        for df in dfs:
            law = tabulated(radial_law(df))
            fits = [_fit_rho(d, *x, law) for x in zip(placed, starts, strict=True)]
            starts, likelihoods = zip(*fits, strict=True)
            yield np.array(starts), weights @ np.array(likelihoods)


def _left_out_by_fold(rows: Residuals, d: int, shrinkages: Array) -> LeftOut:
    """Place each row of a single class under the shape of the other folds' rows."""
    Q, m = np.empty((len(shrinkages), len(rows.shares))), len(rows.Z)
    for is_out in fold_masks(rows.folds):
        others = rows.Z[:, ~is_out] * np.sqrt(as_shares(rows.shares[~is_out] + 1e-300))
        pool, turn = np.linalg.eigh(others @ others.T)
        # Only their size counts.
        axes, mean = np.empty((m, d)), (rows.mean @ turn)[None]
        scatters = Scatters(axes, np.maximum(pool, 1e-32), mean, (np.empty((m, 0)),))
        shape = scatters.shapes(shrinkages, 1.0).each[0]
        Q[:, is_out] = shape.size[:, None] * shape.distances(turn.T @ rows.Z[:, is_out])
    return LeftOut(rows.cosines, Q, rows.shares, rows.lengths)


def _fit_rho(
    d: int, rows: LeftOut, start: Array | None, law: RadialLaw
) -> tuple[Array, Array]:
    c, Q, shares, lengths = rows
    density = best_concentration(d, c, Q, shares, law, start, lengths)
    return density.rho.mean(axis=1) / np.mean(lengths), density.log() @ shares


def _root_of_scatter(rows: Residuals) -> Array:
    """Return R, with S_k = RRᵀ. Its columns are orthogonal, which keeps P accurate."""
    X = rows.Z * np.sqrt(rows.shares / rows.divisor)
    if X.shape[1] < len(X):
        return X @ np.linalg.eigh(X.T @ X)[1]
    values, turn = np.linalg.eigh(X @ X.T)
    return turn * np.sqrt(np.maximum(values, 0))


@dataclass
class ShrunkFrames(Frame):
    """K laws with shrunk shapes, held as their scatters.

    Densities need no eigenvectors, so those are found only for what else is asked.
    """

    concentration: Array  # (K,)
    scatters: Scatters
    shrinkage: float
    pooling: float

    @cached_property
    def _shapes(self) -> ShrunkShapes:
        return self.scatters.shapes(self.shrinkage, self.pooling)

    @cached_property
    def _decomposed(self) -> Frame:
        return join([self[k][None] for k in range(self.count)])

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return self._shapes.each[index].frame(np.array(self.concentration[index]))
        at, old = np.arange(self.count)[index], self.scatters
        if at.ndim != 1:
            return self._decomposed[index]
        new = old._replace(means=old.means[at], roots=tuple(old.roots[k] for k in at))
        return replace(self, concentration=self.concentration[at], scatters=new)

    @property
    def d(self) -> int:
        return self.scatters.d

    @property
    def direction(self) -> Array:
        return self.scatters.means @ self.scatters.axes

    def locate(self, Y: Array) -> tuple[Array, Array, Array]:
        if Y.ndim > 2:
            return self._decomposed.locate(Y)
        c, Q = self._shapes.locate(Y)
        return self.concentration[:, None], c[:, 0], Q[:, 0]

    @property
    def trace(self) -> Array:
        return self._decomposed.trace

    def to_whitened(self, Y: Array) -> Array:
        return self._decomposed.to_whitened(Y)

    def from_whitened(self, whitened: Array) -> Array:
        return self._decomposed.from_whitened(whitened)

    def times(self, X: Array, exponent: float) -> Array:
        return self._decomposed.times(X, exponent)

    def precisions(self) -> Array:
        return self._decomposed.precisions()

    def tangent_eigenvalues(self) -> Array:
        return self._decomposed.tangent_eigenvalues()

    def in_full(self) -> EigenFrame:
        return self._decomposed.in_full()


def fit_shrunk(
    classes: Sequence[Residuals],
    shrinkage: float,
    pooling: float,
    df: float | None,
    n: float,
) -> tuple[ShrunkFrames, float]:
    """Return the classes' laws and df. One that is None goes by BIC for n rows."""
    training = Training(classes, pools_all=pooling == 1)
    shapes = training.scatters.shapes(shrinkage, pooling)
    dfs = DFS if df is None else [df]
    rhos, likelihoods = zip(*training.concentrations(shapes, dfs), strict=True)
    best = int(np.argmax(np.ravel(likelihoods) - cost_of_tails(dfs, n)))
    frames = ShrunkFrames(rhos[best][:, 0], training.scatters, shrinkage, pooling)
    return frames, dfs[best]


# The shrunk regression: μ(x) is κ times the ridge regression of the unit rows.
#
# Its constant shape is the shrunk scatter of the leave-one-out residuals, carried to
# the log link's reference by parallel transport, and κ maximises their likelihood. So
# it is a member of the family with the log link and a constant shape.

# A row whose leverage is this near to 1 has a coefficient of its own, and no residual.
_OWN_COEFFICIENT = 1e-8


class Ridge:
    """Least squares of (d, n) unit rows, under any penalty on standardised slopes.

    It minimises the mean of ‖y - b - Bx‖², plus alpha ‖B‖². One decomposition of the
    covariates serves every alpha.
    """

    def __init__(self, rows: Rows, columns: Array, intercept: bool = True) -> None:
        """Repeats count as one row, with all their weight."""
        self._Y = rows.Y
        self.shares = as_shares(arrays.merge_repeats(rows.keys, rows.weights))
        W = np.empty((rows.n, 0)) if rows.W is None else rows.W
        self.design = make_design(W, columns, self.shares, intercept)[0]
        self._unpenalised = (rows.Y * self.shares) @ self.design.Z.T
        self._folds = group_folds(rows, self.design.Z.T)
        self.n_units = rows.n_rows if self._folds is None else rows.n_units
        self.mean = polar(rows.Y @ self.shares[:, None])[1][:, 0]

    def _factors(self, alpha: float) -> Array:
        return 1 / (1 + alpha * self.design.ridge)

    def at(self, alpha: float, Z: Array) -> Array:
        """Return the (d, m) predictions at (r, m) columns of the design."""
        return (self._unpenalised * self._factors(alpha)) @ Z

    def coefficients(self, alpha: float) -> Array:
        """Return the (d, 1 + p) intercepts and slopes, in the covariates' units."""
        return self.at(alpha, self.design.to_raw)

    def left_out(self, alpha: float) -> tuple[Array, Array]:
        """Return each row's prediction from the others, and its weight if any."""
        Z, errors = self.design.Z, self._Y - self.at(alpha, self.design.Z)
        if self._folds is None:
            free = 1 - self.shares * (self._factors(alpha) @ (Z * Z))
            errors /= np.maximum(free, _OWN_COEFFICIENT)
            return self._Y - errors, self.shares * (free > _OWN_COEFFICIENT)
        curvature = np.diag(1 / self._factors(alpha) + _OWN_COEFFICIENT)
        for is_out in fold_masks(self._folds):
            own = Z[:, is_out]
            weighted = own * self.shares[is_out]
            pull = weighted @ errors[:, is_out].T
            change = np.linalg.solve(curvature - weighted @ own.T, pull)
            errors[:, is_out] += change.T @ own
        return self._Y - errors, self.shares

    def inflations(self) -> tuple[Array, Array]:
        """Return the rows' shares, and the factors by which left-out residuals grow."""
        means, weights = self.left_out(0)
        inside = self._Y - self.at(0, self.design.Z)
        outside = self._Y - means
        lengths = [np.linalg.norm(x, axis=0) + 1e-100 for x in (outside, inside)]
        # A row with a coefficient of its own has no residual to grow, and no share.
        factors = np.where(weights > 0, lengths[0] / lengths[1], 1)
        return as_shares(weights + 1e-100), factors

    def best_alpha(self) -> float:
        """Return the penalty whose left-out predictions miss by the least angle."""

        def miss(alpha: float) -> float:
            return float(arrays.angles(self.left_out(alpha)[0], self._Y) @ self.shares)

        return min(RIDGES, key=miss)

    def residuals(self, alpha: float, reference: Array) -> Residuals | None:
        """Return the leave-one-out residuals, carried to a (d,) direction, if any."""
        means, weights = self.left_out(alpha)
        if np.count_nonzero(weights) < 2:
            return None
        lengths, u = polar(means)
        return Residuals(
            reference,
            transported_residuals(self._Y, u, reference),
            as_shares(weights),
            weight=1.0,
            divisor=1.0,  # the residuals have been left out already
            inflation=np.ones(len(weights)),
            cosines=dot(u, self._Y),
            lengths=lengths,
            folds=self._folds,
        )
