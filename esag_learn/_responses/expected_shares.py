"""Expected shares: a model's own means, calibrated to the observed shares.

The model's mean m(x) is simulated, from the same points for every row. The calibration
is softmax(log m(x) + Bᵀz), where z is the row of the design, and B maximises the
multinomial quasi-likelihood. So the expected shares average to the observed ones in
every level of every factor, whether or not the model is true.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, log_softmax, ndtri, softmax
from sklearn.exceptions import ConvergenceWarning

from .._distribution.power_map import clipped_shares
from .._solvers.censored.likelihood import Latent, stratified_uniforms
from .._solvers.low_rank.likelihood import FactorParameters, means_of
from .._solvers.regression.design import ModelMatrix
from .._utils.arrays import VALUES_IN_CACHE, Array
from .._utils.messages import remedies, warn

# The stratified points of that simulation. The calibration takes up their bias.
_DRAWS = 128
# A mean from so few draws says nothing far below a part's usual share.
_FLOOR = 0.01
# Of a part that is never observed, beside the rarest one that is.
_LEAST_SHARE = 1e-12
# Past this many parts, the draws are fewer. The calibration takes up their noise.
_MANY_PARTS, _FEW_DRAWS = 1000, 32


def _noise(dimensions: int, df: float, count: int) -> Array:
    """Return (dimensions, count) points of a spherical t."""
    levels = stratified_uniforms(dimensions + 1, count)
    weights = 2 * gammaincinv(df / 2, levels[-1]) / df if df < np.inf else 1
    return ndtri(levels[:-1]) / np.sqrt(weights)


def _runs(n: int, width: int) -> list[slice]:
    size = max(VALUES_IN_CACHE // width, 1)
    return [slice(start, start + size) for start in range(0, n, size)]


def full_mean_shares(latent: Latent, power: float) -> Array:
    """Return the (n, d) means of one data set."""
    mu, (_, d, n) = latent.mu[0], latent.mu.shape
    noise, roots, means = _noise(d, latent.df, _DRAWS), latent.root(), np.empty((n, d))
    shared = (roots.shared[0] @ noise).T
    for rows in _runs(n, d * _DRAWS):
        left, right = roots.left[0, :, rows], roots.right[0, :, rows]
        own = (noise.T @ right.swapaxes(0, 1)) @ left.transpose(1, 2, 0)
        points = mu.T[rows, None] + shared + own
        means[rows] = clipped_shares(points, power).mean(axis=1)
    return means


def low_rank_mean_shares(
    parts: FactorParameters, W: Array, df: float, power: float
) -> Array:
    (d, k), means = parts.loadings.shape, means_of(parts, W).T
    noise = _noise(k + d, df, _DRAWS if d <= _MANY_PARTS else _FEW_DRAWS)
    noise = (parts.loadings @ noise[:k] + noise[k:]).T / parts.precisions
    runs = (means[rows, None] + noise for rows in _runs(len(W), noise.size))
    return np.vstack([clipped_shares(x, power).mean(axis=1) for x in runs])


def log_offsets(means: Array, usual: Array) -> Array:
    return np.log(means + _FLOOR * usual)


def usual_shares(shares: Array, weights: Array) -> Array:
    """Return each part's mean share, or a trace if it is never observed."""
    means = weights @ shares
    return np.where(means > 0, means, _LEAST_SHARE * means[means > 0].min())


# The size of a temporary: 16 MB.
_MOST_VALUES = 2**21
# Conjugate gradients only give a Newton direction, which need not be exact.
_MOST_CG_STEPS, _CG_TOL = 50, 1e-6


class Curvature(NamedTuple):
    """The calibration's Hessian, as D - UᵀU, so that no large matrix is formed.

    D has an r × r block for each part. U has a row for each of m distinct rows of the
    design, and ties the parts together. Coefficients are (..., d, r).
    """

    shares: Array  # (m, d)
    roots: Array  # (m,) of the weights
    Z: Array  # (m, r)
    blocks: Array  # (d, r, r)
    inverses: Array

    @classmethod
    def at(cls, shares: Array, weights: Array, Z: Array, ridge: Array) -> "Curvature":
        (d, r), weighted = ridge.shape, shares * weights[:, None]
        if len(Z) * r * r <= _MOST_VALUES:
            blocks = (weighted.T @ _by_part(Z, Z)).reshape(d, r, r)
        else:
            blocks = np.array([(Z.T * column) @ Z for column in weighted.T])
        blocks.reshape(d, -1)[:, :: r + 1] += ridge
        return cls(shares, np.sqrt(weights), Z, blocks, np.linalg.inv(blocks))

    def _by_rows(self, steps: Array) -> Array:
        """Multiply by U."""
        return ((self.shares @ steps) * self.Z).sum(axis=-1) * self.roots

    def _by_parts(self, values: Array) -> Array:
        """Multiply (..., m) values by Uᵀ."""
        return self.shares.T @ ((values * self.roots)[..., None] * self.Z)

    def _divided(self, right: Array) -> Array:
        """Multiply by the inverse of D."""
        columns = right.reshape(-1, *right.shape[-2:]).swapaxes(0, 1)
        return (columns @ self.inverses).swapaxes(0, 1).reshape(right.shape)

    def solve(self, gradient: Array) -> Array:
        """Return a Newton step, by conjugate gradients with D as the preconditioner."""
        step, left = np.zeros(gradient.shape), gradient.copy()
        direction = guess = self._divided(left)
        first = size = (left * guess).sum()
        for _ in range(_MOST_CG_STEPS):
            image = (self.blocks @ direction[..., None])[..., 0]
            image -= self._by_parts(self._by_rows(direction))
            if size <= _CG_TOL * first or (curve := (direction * image).sum()) <= 0:
                break
            step, left = step + size / curve * direction, left - size / curve * image
            guess = self._divided(left)
            before, size = size, (left * guess).sum()
            direction = guess + size / before * direction
        # A rare part weighs nothing in `size`, and gets its own step here.
        step += guess
        # What all parts share changes no share.
        return step - (self.roots**2 @ self.shares) @ step


def _by_part(values: Array, Z: Array) -> Array:
    """Return the (n, dr) products of (n, d) values with the rows of Z."""
    return (values[:, :, None] * Z[:, None]).reshape(len(Z), -1)


# It keeps B finite where a part is absent. It is per mean share.
_TINY_RIDGE = 1e-7
# Of Newton's method: its steps, their length in the logits, and its relative tolerance.
_MOST_STEPS, _LONGEST_STEP, _TOL = 100, 4.0, 1e-5
# A logit may fall this many times as far as it may rise, since a fall cannot overflow.
_LONGER_FALL = 3


class Calibration(NamedTuple):
    """The quasi-likelihood of the m distinct rows of a design. The weights sum to 1."""

    offsets: Array  # (m, d)
    shares: Array  # (m, d) the mean of those rows' own
    weights: Array
    design: ModelMatrix
    alpha: float

    @property
    def _ridge(self) -> Array:
        """The (d, r) curvatures of the penalty."""
        usual = usual_shares(self.shares, self.weights)
        return np.outer(usual, _TINY_RIDGE + 2 * self.alpha * self.design.ridge[0])

    def _logits(self, B: Array) -> Array:
        return self.offsets + (B @ self.design.Z[0]).T

    def _objective(self, B: Array, ridge: Array) -> float:
        terms = (self.shares * log_softmax(self._logits(B), axis=1)).sum(axis=1)
        return float(self.weights @ terms - 0.5 * (ridge * B * B).sum())

    def _curvature(self, fitted: Array) -> Curvature:
        return Curvature.at(fitted, self.weights, self.design.Z[0].T, self._ridge)

    def solve(self) -> Array:
        """Return the (d, 1 + p) B in the covariates' units, by Newton's steps."""
        Z, ridge = self.design.Z[0], self._ridge
        usual, B = usual_shares(self.shares, self.weights), np.zeros(ridge.shape)
        B[:, 0] = np.log(usual / (self.weights @ softmax(self.offsets, axis=1)))
        for _ in range(_MOST_STEPS):
            fitted = softmax(self._logits(B), axis=1)
            gradient = ((self.shares - fitted).T * self.weights) @ Z.T - ridge * B
            # Rare parts hardly move the objective, so each is judged by its size.
            if np.abs(gradient / np.maximum(usual, 1e-9)[:, None]).max() < _TOL:
                return B @ self.design.to_raw[0]
            step = self._curvature(fitted).solve(gradient)
            # A part may rise freely as far as its usual share.
            gaps = np.log(np.maximum(fitted, 1e-300) / np.maximum(fitted, usual))
            rises = np.maximum(((step @ Z).T + gaps).max(axis=0), _LONGEST_STEP)
            # Where it is absent, nothing else keeps a fall from overshooting.
            rises = np.maximum(rises, np.abs(step).max(axis=1) / _LONGER_FALL)
            held = step * (_LONGEST_STEP / rises[:, None])
            is_uphill = (held * gradient).sum() > 0
            step = held if is_uphill else step * _LONGEST_STEP / rises.max()
            floor = self._objective(B, ridge) - 1e-13
            while self._objective(B + step, ridge) < floor:
                step /= 2
            B = B + step
            B -= usual @ B  # this changes no share, and leaves the least penalty
        remedy = remedies(
            "drop parts that are seldom detected", l1_ratio="set alpha > 0"
        )
        message = f"The expected shares did not converge to the observed ones. {remedy}"
        warn(message, ConvergenceWarning)
        return B @ self.design.to_raw[0]
