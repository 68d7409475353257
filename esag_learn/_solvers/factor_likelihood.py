"""A censored factor model for compositions: the parts are independent given k factors.

With a = shares^λ, a row z of the design and an unknown radius s,

    s·a_j = (b_j·z + (l_j·φ + e_j)/√w)/τ_j

where the factors φ and the noise e are standard normal, and w ~ gamma(ν/2, rate ν/2).
Put α = s√w and β = √w, and let A be a, or the limit^λ of a censored cell. A cell's
likelihood then depends on one residual,

    r_ij = α_i τ_j A_ij - β_i b_j·z_i - l_j·φ_i

through h(r): -r²/2 + log τ_j if it is observed, log Φ(r) below a limit, log Φ(-r) above
one, and 0 if it is missing. Write g = h′ and c = -h″. The sum is concave in a row's (α,
β, φ), and in a part's (τ, b, l). The fit is EM with a Laplace approximation in the
E-step. No cell is imputed, and nothing is random.

Here tables are (n, d), as users hold them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, gammaln, log_ndtr, ndtri_exp

from .._distribution.low_rank_frames import FactorFrame
from .._utils.arrays import VALUES_IN_CACHE, Array, Stacked, row_dot, unit_columns
from .amounts import Amounts
from .regression.likelihood import predictors

# Straight lines between these nodes are within 4e-8 of the slope.
_REACH, _NODES_PER_UNIT = 9, 1024


def inverse_mills_ratio(x: Array) -> Array:
    """Return φ(x)/Φ(x): minus the mean of a standard normal that is below x."""
    return math.sqrt(2 / math.pi) / erfcx(x * -math.sqrt(0.5))


_NODES = np.arange(2 * _REACH * _NODES_PER_UNIT + 2) / _NODES_PER_UNIT - _REACH
_VALUES = inverse_mills_ratio(_NODES)
_RISES = np.diff(_VALUES)


def normal_hazard(x: Array) -> tuple[Array, Array]:
    """Return φ(x)/Φ(x) and minus its derivative, by interpolation in a table.

    Most of the time of a fit to a sparse table goes here.
    """
    places = np.fmax(np.minimum(x, _REACH), -_REACH)
    places += _REACH
    places *= _NODES_PER_UNIT
    nodes = places.astype(np.intp)
    places -= nodes
    places *= _RISES.take(nodes)
    hazard = np.add(places, _VALUES.take(nodes), out=places)
    if x.size and x.min() < -_REACH:
        hazard[x < -_REACH] = inverse_mills_ratio(x[x < -_REACH])
    curvature = hazard + x
    curvature *= hazard
    return hazard, np.minimum(curvature, 1, out=curvature)


_FEWEST_PARTS = 64  # in a block


class Block(NamedTuple):
    """Some parts of a table, few enough to stay in cache."""

    parts: slice
    A: Array  # (n, m)
    observed: Array
    bounded: Array  # the flat places of the cells past a limit
    sides: Array  # for each of those: 1 below it, and -1 above
    missing: Array  # flat places

    def slopes(self, r: Array) -> tuple[Array, Array]:
        """Return each cell's g = h′(r) and c = -h″(r)."""
        g, c = np.negative(r, order="C"), np.ones(r.shape)
        hazard, curvature = normal_hazard(r.take(self.bounded) * self.sides)
        g.ravel()[self.bounded] = hazard * self.sides
        c.ravel()[self.bounded] = curvature
        g.put(self.missing, 0)
        c.put(self.missing, 0)
        return g, c

    def log_terms(self, r: Array, precisions: Array) -> Array:
        """Return each row's sum of h, with the normal's constant."""
        h = np.log(precisions / math.sqrt(2 * math.pi)) - 0.5 * r * r
        h.put(self.bounded, log_ndtr(r.take(self.bounded) * self.sides))
        h.put(self.missing, 0)
        return h.sum(axis=1)


class PoweredTable(NamedTuple):
    """The shares of a table, or their limits, raised to one power."""

    logs: Array  # (n, d) of each share, or of its limit; 0 where nothing was measured
    observed: Array
    power: float
    blocks: list[Block]
    n_observed: Array  # (n,)

    @classmethod
    def of(
        cls, amounts: Amounts, power: float, totals: Array | None = None
    ) -> "PoweredTable":
        values, totals = amounts.values, amounts.totals if totals is None else totals
        observed, sides = values > 0, amounts.sides
        known = np.where(observed, values, np.where(sides, amounts.limits, totals))
        logs, (n, d) = np.log(known / totals), values.shape
        width, blocks = max(VALUES_IN_CACHE // n, _FEWEST_PARTS), []
        for start in range(0, d, width):
            run = slice(start, start + width)
            bounded = np.flatnonzero(sides[:, run])
            missing = np.flatnonzero(~observed[:, run] & (sides[:, run] == 0))
            own = observed[:, run].copy(), bounded, sides[:, run].take(bounded), missing
            blocks.append(Block(run, np.empty(0), *own))
        return cls(logs, observed, power, blocks, observed.sum(axis=1)).at(power)

    def at(self, power: float) -> "PoweredTable":
        logs = ((x, np.ascontiguousarray(self.logs[:, x.parts])) for x in self.blocks)
        blocks = [x._replace(A=np.exp(power * own)) for x, own in logs]
        return self._replace(power=power, blocks=blocks)

    def times(self, logs: Array) -> "PoweredTable":
        """Multiply the shares and limits by the exponentials of these."""
        return self._replace(logs=self.logs + logs).at(self.power)


# Laplace's method works on α and β to this power, in which a chi law is nearly normal.
# The mode then lies above 0 even if one part is observed.
_ROOT = 2 / 3
# So many degrees of freedom are Gaussian tails, and keep the sums' digits.
_GAUSSIAN_DF = 1e7
# Of Newton's method for a row's mode, whose objective is concave.
_MOST_STEPS, _TOL = 60, 1e-9


@dataclass(slots=True)
class FactorParameters(Stacked):
    """Each part's precision, coefficients and loadings."""

    precisions: Array  # (d,) τ
    coefficients: Array  # (d, r) b
    loadings: Array  # (d, k) l


class Posterior(NamedTuple):
    """Laplace's approximation to the posterior of each row's latent variables."""

    mode: Array  # (n, 2 + k) α, β and φ
    covariance: Array  # (n, 2 + k, 2 + k)


class PosteriorVariances(NamedTuple):
    """What the uncertainty of b and l adds to the expected r², during a fit.

    Without it, rows that the design can fit exactly would take all the weight.
    """

    means: Array  # (n,) Σ_j c·Var(b·z), for each β²
    loadings: Array  # (d, k) Var(l)


class RowLikelihood(NamedTuple):
    """The likelihood of a table's rows, at given parameters."""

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
        """Return the (n,) joint log-densities of the rows and their latents."""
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
        return Posterior(_moved(mode, step), covariance), row_dot(step, gradient) / 2

    def first_guess(self) -> Array:
        """Match the size of the observed cells to their means, with factors of 0."""
        have, want = np.full((2, len(self.Z)), 1e-12)
        mode = np.zeros((len(self.Z), 2 + self.parts.loadings.shape[1]))
        for block in self.cells.blocks:
            _, scaled, means = self.residuals(block, mode)
            have += (scaled * block.observed).sum(axis=1)
            want += (np.maximum(means, 1) * block.observed).sum(axis=1)
        mode[:, 0], mode[:, 1] = want / have, 1
        return mode

    def posterior(self, mode: Array | None = None, tol: float = _TOL) -> Posterior:
        """Iterate Newton's steps to each row's mode."""
        mode = self.first_guess() if mode is None else mode
        for _ in range(_MOST_STEPS):
            found, gains = self.step(mode)
            mode = found.mode
            if gains.max() < tol:
                break
        return found

    def log_densities(self, found: Posterior) -> Array:
        """Return Laplace's (n,) values, on the sphere of each row's observed parts."""
        mode, size = found.mode, found.mode.shape[1]
        volume = np.linalg.slogdet(found.covariance)[1] + size * math.log(2 * math.pi)
        squares = sum((x.A * x.A * x.observed).sum(axis=1) for x in self.cells.blocks)
        value = self.objective(mode) + 0.5 * volume
        value -= (1 - _ROOT) * np.log(mode[:, :2]).sum(axis=1)
        return value + 0.5 * self.cells.n_observed * np.log(squares)

    def noise(self, mode: Array) -> Array:
        """Return the (n, d) expected e, which is -g."""
        blocks = self.cells.blocks
        return -np.hstack([x.slopes(self.residuals(x, mode)[0])[0] for x in blocks])

    def completed(self, found: Posterior, rng: np.random.Generator | None) -> Array:
        """Return (n, d) values of a, with censored cells drawn or at their means."""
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


# Rows with a frame each get an identity matrix of this side as their design.
_ROWS_AT_ONCE = 256


def means_of(parts: FactorParameters, W: Array) -> Array:
    """Return the (..., d, n) means of the latent vectors."""
    return predictors(parts.coefficients, W) / parts.precisions[..., None]


def frames_of(parts: FactorParameters, W: Array) -> FactorFrame:
    means = means_of(parts, W if W.shape[1] else W[:1])
    return FactorFrame.of(means.T, 1 / parts.precisions, parts.loadings)


def rows_of(
    parts: FactorParameters, W: Array, amounts: Amounts, power: float, df: float
) -> RowLikelihood:
    Z = np.c_[np.ones(len(W)), W]
    return RowLikelihood(PoweredTable.of(amounts, power), Z, parts, df)


def impute_low_rank(
    frames: FactorFrame,
    df: float,
    amounts: Amounts,
    power: float,
    rng: np.random.Generator | None,
) -> Array:
    """Return (d, n) directions, for rows that have a frame each or one for all."""
    n, precisions = len(amounts.values), 1 / frames.scales[0]
    loadings = frames.axes[0].T * np.sqrt(frames.variances[0] - 1)
    means, runs = frames.means * precisions, []
    for run in np.array_split(np.arange(n), -(-n // _ROWS_AT_ONCE)):
        Z = np.eye(len(run)) if len(means) > 1 else np.ones((len(run), 1))
        own = means[run] if len(means) > 1 else means
        cells = PoweredTable.of(amounts.take(run), power)
        law = FactorParameters(precisions, own.T, loadings)
        rows = RowLikelihood(cells, Z, law, df)
        runs.append(rows.completed(rows.posterior(), rng))
    return unit_columns(np.vstack(runs).T)


def normal_below(bounds: Array, log_levels: Array) -> tuple[Array, Array]:
    """Return quantiles of standard normals that are cut off above.

    Also return the logs of their probabilities of lying below the bounds.
    """
    log_mass = log_ndtr(bounds)
    return ndtri_exp(log_levels + log_mass), log_mass
