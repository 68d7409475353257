"""Each row's own (α, β, φ), given the parts: its mode, likelihood and hidden cells."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._support.saving import stored
from ..._support.stacked import Stacked
from ..._support.typing import Array
from ..censored.gibbs import normal_below
from .cells import Block, PoweredTable

# Laplace's method works on α and β to this power, in which a chi law is nearly normal.
# The mode then lies above 0 even if one part is seen.
_ROOT = 2 / 3
# So many degrees of freedom are Gaussian tails, and keep the sums' digits.
_GAUSSIAN_DF = 1e7
_MOST_STEPS, _TOL = 60, 1e-9


@stored("low-rank law")
@dataclass(slots=True)
class FactorParameters(Stacked):
    precisions: Array  # (d,) τ
    coefficients: Array  # (d, r) b
    loadings: Array  # (d, k) l


class Posterior(NamedTuple):
    mode: Array  # (n, 2 + k) α, β and φ
    covariance: Array  # (n, 2 + k, 2 + k)


class PosteriorVariances(NamedTuple):
    """What the errors of b and l add to the squares of r, during a fit.

    Without them, rows that the design can fit exactly would take all the weight.
    """

    means: Array  # (n,) Σ_j c·Var(b·z), for each β²
    loadings: Array  # (d, k) Var(l)


class RowLikelihood(NamedTuple):
    """The rows of a table under one law."""

    cells: PoweredTable
    Z: Array  # (n, r)
    parts: FactorParameters
    df: float
    variances_of_parts: PosteriorVariances | None = None

    @property
    def _exponents(self) -> Array:
        """The (n, 2) powers of α and β."""
        counts = self.cells.n_observed, np.full(len(self.Z), min(self.df, _GAUSSIAN_DF))
        return np.maximum(np.column_stack(counts), 1) - _ROOT

    def residuals(self, block: Block, mode: Array) -> tuple[Array, Array, Array]:
        """Return r, and its derivatives by α and by -β."""
        own = self.parts[block.parts]
        scaled, means = block.A * own.precisions, self.Z @ own.coefficients.T
        r = scaled * mode[:, :1]
        r -= means * mode[:, 1:2]
        r -= mode[:, 2:] @ own.loadings.T
        return r, scaled, means

    def objective(self, mode: Array) -> Array:
        """Return the (n,) logs of what Laplace's method integrates."""
        df, k = min(self.df, _GAUSSIAN_DF), mode.shape[1] - 2
        total = (self._exponents * np.log(mode[:, :2])).sum(axis=1)
        total -= 0.5 * (df * mode[:, 1] ** 2 + (mode[:, 2:] ** 2).sum(axis=1))
        total += math.log(2) + df / 2 * math.log(df / 2) - gammaln(df / 2)
        for block in self.cells.blocks:
            r = self.residuals(block, mode)[0]
            total += block.log_terms(r, self.parts.precisions[block.parts])
        return total - k / 2 * math.log(2 * math.pi)

    def slope(self, mode: Array) -> tuple[Array, Array]:
        """Return the objective's gradients, and minus its Hessians."""
        (n, size), df = mode.shape, min(self.df, _GAUSSIAN_DF)
        k = size - 2
        gradient, H = np.zeros((n, size)), np.zeros((n, size, size))
        prior = np.ones((n, size)) * [0, df, *[1] * k]
        for block in self.cells.blocks:
            r, scaled, means = self.residuals(block, mode)
            (g, c), L = block.slopes(r), self.parts.loadings[block.parts]
            by_alpha, by_beta = c * scaled, c * means
            gradient[:, 0] += np.einsum("ij,ij->i", g, scaled)
            gradient[:, 1] -= np.einsum("ij,ij->i", g, means)
            gradient[:, 2:] -= g @ L
            H[:, 0, 0] += np.einsum("ij,ij->i", by_alpha, scaled)
            H[:, 0, 1] -= np.einsum("ij,ij->i", by_alpha, means)
            H[:, 1, 1] += np.einsum("ij,ij->i", by_beta, means)
            H[:, 0, 2:] -= by_alpha @ L
            H[:, 1, 2:] += by_beta @ L
            H[:, 2:, 2:] += (c @ outer_products(L)).reshape(n, k, k)
            if self.variances_of_parts is not None:
                prior[:, 2:] += c @ self.variances_of_parts.loadings[block.parts]
        if self.variances_of_parts is not None:
            prior[:, 1] += self.variances_of_parts.means
        H[:, 1:, 0], H[:, 2:, 1] = H[:, 0, 1:], H[:, 1, 2:]
        gradient -= prior * mode
        pull = self._exponents / mode[:, :2]
        gradient[:, :2] += pull
        prior[:, :2] += pull / mode[:, :2]
        H.reshape(n, -1)[:, :: size + 1] += prior
        return gradient, H

    def step(self, mode: Array) -> tuple[Posterior, Array]:
        """Take a Newton step in every row. Also return the gains that it promised."""
        gradient, H = self.slope(mode)
        covariance = np.linalg.inv(H)
        step = (covariance @ gradient[..., None])[..., 0]
        return Posterior(_moved(mode, step), covariance), (step * gradient).sum(
            axis=1
        ) / 2

    def first_guess(self) -> Array:
        """Match the seen cells' size to the mean's, with no axis in play."""
        have, want = np.full((2, len(self.Z)), 1e-12)
        mode = np.zeros((len(self.Z), 2 + self.parts.loadings.shape[1]))
        for block in self.cells.blocks:
            _, scaled, means = self.residuals(block, mode)
            have += (scaled * block.observed).sum(axis=1)
            want += (np.maximum(means, 1) * block.observed).sum(axis=1)
        mode[:, 0], mode[:, 1] = want / have, 1
        return mode

    def posterior(self, mode: Array | None = None, tol: float = _TOL) -> Posterior:
        mode = self.first_guess() if mode is None else mode
        for _ in range(_MOST_STEPS):
            found, gains = self.step(mode)
            mode = found.mode
            if gains.max() < tol:
                break
        return found

    def log_densities(self, found: Posterior) -> Array:
        """Return Laplace's (n,) values, on the sphere of each row's seen parts."""
        mode, size = found.mode, found.mode.shape[1]
        volume = np.linalg.slogdet(found.covariance)[1] + size * math.log(2 * math.pi)
        squares = sum((x.A * x.A * x.observed).sum(axis=1) for x in self.cells.blocks)
        return (
            self.objective(mode)
            + 0.5 * volume
            - (1 - _ROOT) * np.log(mode[:, :2]).sum(axis=1)
            + 0.5 * self.cells.n_observed * np.log(squares)
        )

    def noise(self, mode: Array) -> Array:
        """Return the (n, d) expected e, which is -g."""
        blocks = self.cells.blocks
        return -np.hstack([x.slopes(self.residuals(x, mode)[0])[0] for x in blocks])

    def completed(self, found: Posterior, rng: np.random.Generator | None) -> Array:
        """Return (n, d) values of a: drawn in the hidden cells, or else expected."""
        mode, columns = found.mode, []
        if rng is not None:
            root = np.linalg.cholesky(found.covariance)
            mode = _moved(mode, (root @ rng.standard_normal((*mode.shape, 1)))[..., 0])
        for block in self.cells.blocks:
            r = self.residuals(block, mode)[0]
            noise = -block.slopes(r)[0] if rng is None else _drawn_noise(block, r, rng)
            scales = mode[:, :1] * self.parts.precisions[block.parts]
            columns.append(block.A + (noise - r) / scales)
        return np.hstack(columns)


def outer_products(X: Array) -> Array:
    return (X[:, :, None] * X[:, None]).reshape(len(X), -1)


def _moved(mode: Array, step: Array) -> Array:
    """Shorten the steps that would take α or β below a third of its value."""
    fall = -1.5 * (step[:, :2] / mode[:, :2]).min(axis=1, keepdims=True)
    return mode + step / np.maximum(fall, 1)


def _drawn_noise(block: Block, r: Array, rng: np.random.Generator) -> Array:
    noise, room = r.copy(), r.take(block.bounded) * block.sides
    below = normal_below(room, -rng.standard_exponential(len(room)))[0]
    noise.put(block.bounded, below * block.sides)
    noise.put(block.missing, rng.standard_normal(len(block.missing)))
    return noise
