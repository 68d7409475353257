"""Expected shares: the model's own means, calibrated to the observed shares.

The calibration is softmax(log m(x) + Bᵀz), where m is the model's mean and z the row of
the design. B maximises the multinomial quasi-likelihood. So the expected shares average
to the observed ones in every level of every factor, whether or not the model is true.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import gammaincinv, log_softmax, ndtri, softmax

from ..._distribution.power_map import clipped_shares
from ..._distribution.stratified import stratified_uniforms
from ..._support.memory import row_chunks
from ..._support.typing import Array
from ..censored.latent import Latent
from ..regression.design import ModelMatrix, predictors

_DRAWS = 128
# A mean from so few draws says nothing far below a part's usual share.
_FLOOR = 0.01
# It keeps B finite where a part is absent. Both it and the floor are per mean share.
_TINY_RIDGE = 1e-7
_LEAST_SHARE = 1e-12
_MOST_STEPS, _LONGEST_STEP, _TOL = 100, 4.0, 1e-5


def mean_shares(latent: Latent, power: float) -> Array:
    """Return the (n, d) means of one data set, from the same draws for every row."""
    mu, (_, d, n) = latent.mu[0], latent.mu.shape
    levels = stratified_uniforms(d + 1, _DRAWS)
    noise = ndtri(levels[:d])
    if latent.df < np.inf:
        noise = noise / np.sqrt(2 * gammaincinv(latent.df / 2, levels[d]) / latent.df)
    means, size = np.empty((n, d)), max(2**17 // (d * _DRAWS), 1)
    roots = latent.root()
    shared = (roots.shared[0] @ noise).T
    for start in range(0, n, size):
        rows = slice(start, start + size)
        own = (noise.T @ roots.right[0, :, rows].swapaxes(0, 1)) @ roots.left[
            0, :, rows
        ].transpose(1, 2, 0)
        means[rows] = clipped_shares(mu.T[rows, None] + shared + own, power).mean(
            axis=1
        )
    return means


def log_offsets(means: Array, usual: Array) -> Array:
    return np.log(means + _FLOOR * usual)


def usual_shares(shares: Array, weights: Array) -> Array:
    """Return each part's mean share, or a trace of the least where it is never seen."""
    means = weights @ shares
    return np.where(means > 0, means, _LEAST_SHARE * means[means > 0].min())


class Calibration(NamedTuple):
    """The quasi-likelihood of (n, d) shares, under weights that sum to 1."""

    offsets: Array
    shares: Array
    weights: Array
    design: ModelMatrix
    alpha: float

    @property
    def _ridge(self) -> Array:
        """The (d, r) curvatures of the penalty."""
        usual = usual_shares(self.shares, self.weights)
        return np.outer(usual, _TINY_RIDGE + 2 * self.alpha * self.design.ridge[0])

    def fitted(self, B: Array) -> Array:
        return softmax(self.offsets + (B @ self.design.Z[0]).T, axis=1)

    def _objective(self, B: Array) -> float:
        logs = log_softmax(self.offsets + (B @ self.design.Z[0]).T, axis=1)
        return float(
            self.weights @ (self.shares * logs).sum(axis=1)
            - 0.5 * (self._ridge * B * B).sum()
        )

    def solve_curvature(self, fitted: Array, right: Array) -> Array:
        """Divide (dr, m) columns by the curvature at these fitted shares."""
        Z, (d, r) = self.design.Z[0].T, self._ridge.shape
        curvature, own = np.zeros((d * r, d * r)), np.zeros((d, r, r))
        for rows in row_chunks(len(Z), d * r):
            roots = np.sqrt(self.weights[rows, None]) * Z[rows]
            wide = (fitted[rows, :, None] * roots[:, None]).reshape(len(roots), -1)
            curvature -= wide.T @ wide
            own += (wide.T @ roots).reshape(d, r, r)
        np.einsum("jajb->jab", curvature.reshape(d, r, d, r))[:] += own
        curvature.flat[:: d * r + 1] += self._ridge.ravel()
        return cho_solve(cho_factor(curvature, overwrite_a=True), right)

    def gradient(self, W: Array, shares: Array) -> Array:
        """Return the (dr, d) derivatives, by B, of the mean of these rows' shares."""
        Z, (n, d) = predictors(self.design.to_raw[0], W).T, shares.shape
        wide = (shares[:, :, None] * Z[:, None]).reshape(n, -1)
        gradient = -(wide.T @ shares)
        np.einsum("jaj->ja", gradient.reshape(d, -1, d))[:] += shares.T @ Z
        return gradient / n

    def influences(self, fitted: Array, gradients: list[Array]) -> Iterator[Array]:
        """Yield what each row adds to the errors of quantities with these gradients."""
        errors, Z = (self.shares - fitted) * self.weights[:, None], self.design.Z[0].T
        scores = (errors[:, :, None] * Z[:, None]).reshape(len(Z), -1)
        solved = self.solve_curvature(fitted, np.hstack(gradients))
        return (scores @ x for x in np.hsplit(solved, len(gradients)))

    def solve(self) -> tuple[Array, bool]:
        """Return the (d, r) B, by Newton's steps, and whether they converged."""
        Z, ridge = self.design.Z[0], self._ridge
        usual, B = usual_shares(self.shares, self.weights), np.zeros(ridge.shape)
        B[:, 0] = np.log(usual / (self.weights @ self.fitted(B)))
        for _ in range(_MOST_STEPS):
            fitted = self.fitted(B)
            gradient = ((self.shares - fitted).T * self.weights) @ Z.T - ridge * B
            # Rare parts hardly move the objective, so each is judged by its size.
            if np.abs(gradient / np.maximum(usual, 1e-9)[:, None]).max() < _TOL:
                return B, True
            step = self.solve_curvature(fitted, gradient.ravel()).reshape(B.shape)
            rises = (step @ Z).T + np.log(
                np.maximum(fitted, 1e-300) / np.maximum(fitted, usual)
            )
            step *= _LONGEST_STEP / max(rises.max(), _LONGEST_STEP)
            floor = self._objective(B) - 1e-13
            while self._objective(B + step) < floor:
                step /= 2
            B = B + step
        return B, False
