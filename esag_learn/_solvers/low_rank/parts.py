"""Each part's own θ = (τ, b, l), given what is known of the rows.

A part maximises the weighted sum of h(r) - c·Var(r)/2, with c held fixed. Without the
second term, an axis could explain a part away.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._support.typing import Array
from .cells import Block
from .rows import FactorParameters, Posterior, RowLikelihood, outer_products

# The most numbers in the products of a run of rows.
_MOST_VALUES = 2**22


class LatentMoments(NamedTuple):
    """The rows' weighted moments of α, and of x = (βz, φ): r is αAτ - x·(b, l)."""

    weights: Array
    mode: Array
    x: Array  # (n, q)
    alpha_squared: Array  # (n,)
    alpha_x: Array  # (n, q)
    Z: Array
    covariance: Array

    @classmethod
    def of(cls, found: Posterior, Z: Array, weights: Array) -> "LatentMoments":
        mode, C = found
        x = np.hstack([mode[:, 1:2] * Z, mode[:, 2:]])
        alpha_x = mode[:, :1] * x + np.hstack([C[:, 0, 1:2] * Z, C[:, 0, 2:]])
        squared = mode[:, 0] ** 2 + C[:, 0, 0]
        return cls(
            weights, mode, x, weights * squared, weights[:, None] * alpha_x, Z, C
        )

    def all_products(self) -> Array | None:
        """Return those of every row, if they are few enough to keep."""
        n, q = self.x.shape
        return self.products(slice(None)) if n * q * q <= _MOST_VALUES else None

    def products(self, rows: slice) -> Array:
        """Return the (rows, q²) weighted second moments of x."""
        Z, mode, r = self.Z[rows], self.mode[rows, 1:], self.Z.shape[1]
        second = self.covariance[rows, 1:, 1:] + mode[:, :, None] * mode[:, None]
        second *= self.weights[rows, None, None]
        products = np.empty((len(Z), self.x.shape[1], self.x.shape[1]))
        products[:, :r, :r] = (second[:, 0, :1] * Z)[:, :, None] * Z[:, None]
        products[:, :r, r:] = Z[:, :, None] * second[:, :1, 1:]
        products[:, r:, :r] = products[:, :r, r:].swapaxes(1, 2)
        products[:, r:, r:] = second[:, 1:, 1:]
        return products.reshape(len(Z), -1)


class Quadratic(NamedTuple):
    """m parts' objectives about where they stand: n_seen·log τ + force·θ - θᵀHθ/2."""

    n_observed: Array  # (m,) the weight of the seen cells
    force: Array  # (m, 1 + q)
    H: Array  # (m, 1 + q, 1 + q)
    c: Array  # (n, m)


def quadratic(
    rows: RowLikelihood, block: Block, moments: LatentMoments, products: Array | None
) -> Quadratic:
    """`products` are those of all the rows, if they are few enough to keep."""
    r = rows.residuals(block, moments.mode)[0]
    (g, c), (n, q) = block.slopes(r), moments.x.shape
    # Newton's working response. It is 0 in a seen cell.
    g += c * r
    g *= moments.weights[:, None]
    force = np.column_stack([moments.mode[:, 0] @ (g * block.A), -g.T @ moments.x])
    H, by_tau = np.empty((len(force), 1 + q, 1 + q)), c * block.A
    H[:, 0, 0] = moments.alpha_squared @ (by_tau * block.A)
    H[:, 0, 1:] = H[:, 1:, 0] = -by_tau.T @ moments.alpha_x
    if products is None:
        size = max(_MOST_VALUES // q**2, 1)
        runs = (slice(i, i + size) for i in range(0, n, size))
        H[:, 1:, 1:] = np.reshape(
            sum(c[x].T @ moments.products(x) for x in runs), (-1, q, q)
        )
    else:
        H[:, 1:, 1:] = (c.T @ products).reshape(-1, q, q)
    return Quadratic(moments.weights @ block.observed, force, H, c)


class PartStep(NamedTuple):
    parts: FactorParameters
    variances: Array  # (d, q) of b and l
    curvatures: Array  # (d, q) of the likelihood in each
    forces: Array  # (d, q) its slope in each, were that one 0
    mean_variances: Array  # (n,)


def part_step(
    rows: RowLikelihood, found: Posterior, weights: Array, ridges: Array, pool: float
) -> PartStep:
    """Maximise each part's quadratic. τ is drawn to the others' as by `pool` rows."""
    moments, old = LatentMoments.of(found, rows.Z, weights), rows.parts
    (n, q), r = moments.x.shape, rows.Z.shape[1]
    mean_variances = np.zeros(n)
    products = moments.all_products()
    usual = np.exp(np.log(old.precisions).mean())
    before = np.column_stack(old.parts())
    after, (variances, curvatures, forces) = (
        before.copy(),
        np.empty((3, len(before), q)),
    )
    for block in rows.cells.blocks:
        count, force, H, c = quadratic(rows, block, moments, products)
        own, diagonal = block.parts, H.reshape(len(H), -1)[:, :: q + 2]
        curvatures[own] = diagonal[:, 1:]
        forces[own] = (
            force - (H @ before[own, :, None])[..., 0] + diagonal * before[own]
        )[:, 1:]
        diagonal += np.append(pool / usual**2, ridges)
        inverse = np.linalg.inv(H[:, 1:, 1:])
        variances[own] = inverse.diagonal(0, 1, 2)
        # As in REML, the coefficients use up some of the rows that measure the noise.
        used = (1 - ridges * variances[own]).sum(axis=1)
        count = count * np.maximum(1 - used / (weights @ c), 0) + pool
        mean_variances += _mean_variances(rows.Z, c, inverse[:, :r, :r])
        after[own] = maximum(count, force, H, partial(np.matmul, inverse))
    parts = FactorParameters(after[:, 0], after[:, 1 : 1 + r], after[:, 1 + r :])
    return PartStep(parts, variances, curvatures, forces, mean_variances)


def _mean_variances(Z: Array, c: Array, covariances: Array) -> Array:
    """Return each row's Σ_j c·zᵀVz, for the parts' (m, r, r) covariances of b."""
    (n, r), flat = Z.shape, covariances.reshape(len(covariances), -1)
    runs = np.array_split(np.arange(n), -(-n * r * r // _MOST_VALUES))
    return np.hstack(
        [np.einsum("ik,ik->i", c[x] @ flat, outer_products(Z[x])) for x in runs]
    )


def maximum(
    count: Array, force: Array, H: Array, solve: Callable[[Array], Array]
) -> Array:
    """b and l are linear in τ, and what is left for τ is a quadratic equation."""
    cross = H[:, 1:, 0]
    at_zero, per_tau = np.moveaxis(
        solve(np.stack([force[:, 1:], -cross], axis=2)), 2, 0
    )
    curvature = np.maximum(
        H[:, 0, 0] + (cross * per_tau).sum(axis=1), 1e-14 * H[:, 0, 0]
    )
    slope = force[:, 0] - (cross * at_zero).sum(axis=1)
    tau = (slope + np.sqrt(slope * slope + 4 * curvature * count)) / (2 * curvature)
    return np.column_stack([tau, at_zero + per_tau * tau[:, None]])
