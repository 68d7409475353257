"""Fits the factor model by EM, and chooses its power and its tails."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._select import PILOT_DF, PILOT_POWER, POWERS, deal_folds, select_one, usable_dfs
from .._utils.arrays import Array, leading_axes, row_dot
from .amounts import Amounts, power_log_jacobian
from .factor_likelihood import (
    Block,
    FactorParameters,
    Posterior,
    PosteriorVariances,
    PoweredTable,
    RowLikelihood,
    outer_products,
)

# EM for the factor model.
#
# The E-step is one Newton step towards each row's mode. In the M-step, each part
# maximises the weighted sum of h(r) - c·Var(r)/2, with c held fixed. Without the second
# term, a factor could explain a part away. The ridges on coefficients and loadings are
# then estimated by empirical Bayes, and factors that are no larger than noise are
# dropped.

# The most numbers in the products of a run of rows.
_MOST_VALUES = 2**22


class LatentMoments(NamedTuple):
    """The rows' weighted posterior moments of α and of x = (βz, φ).

    In these terms, r = αAτ - x·(b, l).
    """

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
        weighted = weights * squared, weights[:, None] * alpha_x
        return cls(weights, mode, x, *weighted, Z, C)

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
    """Quadratic approximations to m parts' objectives, in θ = (τ, b, l).

    Each is n_observed·log τ + force·θ - θᵀHθ/2.
    """

    n_observed: Array  # (m,) the weight of the observed cells
    force: Array  # (m, 1 + q)
    H: Array  # (m, 1 + q, 1 + q)
    c: Array  # (n, m)


def quadratic(
    rows: RowLikelihood, block: Block, moments: LatentMoments, products: Array | None
) -> Quadratic:
    """Expand a block of parts' objectives. `products` may hold `all_products`."""
    r = rows.residuals(block, moments.mode)[0]
    (g, c), (n, q) = block.slopes(r), moments.x.shape
    # Newton's working response. It is 0 in an observed cell.
    g += c * r
    g *= moments.weights[:, None]
    force = np.column_stack([moments.mode[:, 0] @ (g * block.A), -g.T @ moments.x])
    H, by_tau = np.empty((len(force), 1 + q, 1 + q)), c * block.A
    H[:, 0, 0] = moments.alpha_squared @ (by_tau * block.A)
    H[:, 0, 1:] = H[:, 1:, 0] = -by_tau.T @ moments.alpha_x
    if products is None:
        size = max(_MOST_VALUES // q**2, 1)
        runs = (slice(i, i + size) for i in range(0, n, size))
        flat = sum(c[x].T @ moments.products(x) for x in runs)
        H[:, 1:, 1:] = np.reshape(flat, (-1, q, q))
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
    """Maximise each part's quadratic, shrinking τ to the others' as by `pool` rows."""
    moments, old = LatentMoments.of(found, rows.Z, weights), rows.parts
    (n, q), r = moments.x.shape, rows.Z.shape[1]
    mean_variances = np.zeros(n)
    products = moments.all_products()
    usual = np.exp(np.log(old.precisions).mean())
    before = np.column_stack(old.parts())
    after = before.copy()
    variances, curvatures, forces = np.empty((3, len(before), q))
    for block in rows.cells.blocks:
        count, force, H, c = quadratic(rows, block, moments, products)
        own, diagonal = block.parts, H.reshape(len(H), -1)[:, :: q + 2]
        curvatures[own] = diagonal[:, 1:]
        pulled = (H @ before[own, :, None])[..., 0]
        forces[own] = (force - pulled + diagonal * before[own])[:, 1:]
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
    each = (np.einsum("ik,ik->i", c[x] @ flat, outer_products(Z[x])) for x in runs)
    return np.hstack([*each])


def maximum(
    count: Array, force: Array, H: Array, solve: Callable[[Array], Array]
) -> Array:
    """Maximise the quadratics: b and l are linear in τ, and τ solves a quadratic."""
    cross = H[:, 1:, 0]
    solved = solve(np.stack([force[:, 1:], -cross], axis=2))
    at_zero, per_tau = np.moveaxis(solved, 2, 0)
    curvature = np.maximum(H[:, 0, 0] + row_dot(cross, per_tau), 1e-14 * H[:, 0, 0])
    slope = force[:, 0] - (cross * at_zero).sum(axis=1)
    tau = (slope + np.sqrt(slope * slope + 4 * curvature * count)) / (2 * curvature)
    return np.column_stack([tau, at_zero + per_tau * tau[:, None]])


# Each part's noise is drawn to the others' as by so many rows.
POOL = 3.0
# The steps of each kind that prepare the residuals, from which factors are started.
_FIRST_STEPS = 2
# Bounds on an estimated ridge. The second holds a coefficient at 0.
_LEAST_RIDGE, _MOST_RIDGE = 1e-3, 1e9
# A shift along an axis is one number, so more parts than this weigh no more against it.
_PARTS_AGAINST_A_SHIFT = 10


class FactorModel(NamedTuple):
    """What is fitted. The first column of Z is 1, and the others are standardised."""

    Z: Array  # (n, r)
    terms: Array  # (r,) numbers from 0; the columns that share one share a ridge
    weights: Array  # (n,) as counts of rows
    rank: int  # the most axes
    alpha: float = 0.0
    l1_ratio: float = 0.0
    pool: float = POOL


class EMState(NamedTuple):
    rows: RowLikelihood
    found: Posterior
    ridges: Array  # (r + k,) those that the table itself asks for
    penalties: Array  # (r,) and the user's
    change: float = math.inf  # the mean square of the last round's change in r
    n_rounds: int = 0


def first_parts(cells: PoweredTable, weights: Array, r: int) -> FactorParameters:
    """Match each part's mean and spread in its observed cells."""
    A, observed = np.hstack([x.A for x in cells.blocks]), cells.observed
    sizes = weights @ observed
    means = weights @ (A * observed) / sizes
    squares = weights @ ((A - means) ** 2 * observed) + 1e-12 * means**2
    spreads = np.sqrt((squares + POOL * squares.sum() / sizes.sum()) / (sizes + POOL))
    coefficients = np.outer(means / spreads, np.eye(1, r))
    return FactorParameters(1 / spreads, coefficients, np.zeros((len(means), 0)))


def first_state(model: FactorModel, cells: PoweredTable, df: float) -> EMState:
    """Fit each part alone, and start the factors from the residuals' main axes."""
    (n, r), weights = model.Z.shape, model.weights
    rows = RowLikelihood(cells, model.Z, first_parts(cells, weights, r), df)
    found = Posterior(np.ones((n, 2)), np.zeros((n, 2, 2)))
    ridges, penalties = np.append(0, np.full(r - 1, 10.0)), np.zeros(r)
    for _ in range(_FIRST_STEPS + 1):
        moved = part_step(rows, found, weights, ridges, model.pool)
        rows = rows._replace(parts=moved.parts)
    for _ in range(_FIRST_STEPS):
        found = rows.step(found.mode)[0]
    if not model.rank:
        return EMState(rows, found, ridges, penalties)
    noise = rows.noise(found.mode)
    roots = np.sqrt(weights / weights.sum())[:, None]
    variances, axes = leading_axes((roots * noise).T, model.rank)
    variances, axes = variances[variances > 1e-9], axes[variances > 1e-9]
    k = len(axes)
    mode = np.hstack([found.mode, noise @ axes.T / np.sqrt(variances)])
    covariance = np.zeros((n, 2 + k, 2 + k))
    covariance[:, :2, :2] = found.covariance
    covariance[:, 2:, 2:] = np.diag(0.5 / (1 + variances))
    parts = replace(rows.parts, loadings=np.zeros((axes.shape[1], k)))
    rows, found = rows._replace(parts=parts), Posterior(mode, covariance)
    ridges = np.append(ridges, np.full(k, 3.0))
    return m_step(model, EMState(rows, found, ridges, penalties))


def em_step(model: FactorModel, state: EMState) -> EMState:
    """Take an E-step and an M-step, and measure how far the residuals moved."""
    new = m_step(model, state._replace(found=state.rows.step(state.found.mode)[0]))
    block = state.rows.cells.blocks[0]
    before, after = (x.rows.residuals(block, x.found.mode)[0] for x in (state, new))
    squares = ((after - before) ** 2 * block.observed).sum(axis=1)
    n_cells = (model.weights @ block.observed).sum()
    return new._replace(change=model.weights @ squares / n_cells)


def m_step(model: FactorModel, state: EMState) -> EMState:
    """Update the parts, standardise the factors, and estimate the ridges anew."""
    r, ridges = model.Z.shape[1], state.ridges.copy()
    ridges[:r] += state.penalties
    step = part_step(state.rows, state.found, model.weights, ridges, model.pool)
    share = min(_PARTS_AGAINST_A_SHIFT / len(step.variances), 1)
    held = share * state.ridges[:r] + state.penalties
    parts, found = _rescaled(model, *_recentred(model, step.parts, state.found, held))
    parts, found, turn = _on_main_axes(model, parts, found)
    used = np.maximum(1 - ridges * step.variances, 0).sum(axis=0)
    used[r:] = used[r:] @ turn**2
    live = _axes_above_noise(model, parts, step)
    kept = np.append([0, 1], 2 + live)
    factor = (parts.precisions[0] / step.parts.precisions[0]) ** 2
    of_loadings = (step.variances[:, r:] @ turn**2)[:, live]
    variances = PosteriorVariances(step.mean_variances * factor, of_loadings)
    alive = replace(parts, loadings=parts.loadings[:, live])
    rows = state.rows._replace(parts=alive, variances_of_parts=variances)
    found = Posterior(found.mode[:, kept], found.covariance[:, kept[:, None], kept])
    ridges = _ridges(model, parts, used)[np.append(np.arange(r), r + live)]
    penalties = _penalties(model, step)
    return EMState(rows, found, ridges, penalties, n_rounds=state.n_rounds + 1)


def _ridges(model: FactorModel, parts: FactorParameters, used: Array) -> Array:
    """Return MacKay's update: effective parameters over squared coefficients."""
    squares = (np.hstack([parts.coefficients, parts.loadings]) ** 2).sum(axis=0)
    of_factors = len(model.terms) + np.arange(parts.loadings.shape[1])
    groups = np.append(model.terms, of_factors)
    ridges = np.bincount(groups, used) / (np.bincount(groups, squares) + 1e-200)
    return np.clip(ridges[groups], _LEAST_RIDGE, _MOST_RIDGE) * (groups > 0)


def _axes_above_noise(
    model: FactorModel, parts: FactorParameters, step: PartStep
) -> Array:
    """Return the factors above the Baik–Ben Arous–Péché threshold, √(d/n)."""
    n = model.weights.sum()
    information = step.curvatures[:, 0] / n
    chance = math.sqrt(information.sum() / n)
    return np.flatnonzero(information @ parts.loadings**2 > chance)


def _recentred(
    model: FactorModel, parts: FactorParameters, found: Posterior, ridges: Array
) -> tuple[FactorParameters, Posterior]:
    """Move the design's share of φ into b. No cell's r changes."""
    (r, k), L = (model.Z.shape[1], parts.loadings.shape[1]), parts.loadings
    if not k:
        return parts, found
    X = found.mode[:, 1:2] * model.Z
    weighted = X.T * model.weights
    # In the eigenbasis of LᵀL, each axis has a ridge regression of its own.
    lengths, turn = np.linalg.eigh(L.T @ L)
    penalty = ridges[:, None] * (parts.coefficients.T @ L)
    right = (weighted @ found.mode[:, 2:] - penalty) @ turn
    left = weighted @ X + lengths[:, None, None] * np.diag(ridges) + 1e-9 * np.eye(r)
    G = np.linalg.solve(left, right.T[..., None])[..., 0].T @ turn.T
    mode = found.mode.copy()
    mode[:, 2:] -= X @ G
    parts = FactorParameters(parts.precisions, parts.coefficients + L @ G.T, L)
    return parts, found._replace(mode=mode)


def _rescaled(
    model: FactorModel, parts: FactorParameters, found: Posterior
) -> tuple[FactorParameters, Posterior]:
    """Give w a mean of 1, as its law has. No cell's r changes."""
    mode, covariance = found
    squares = mode[:, 1] ** 2 + covariance[:, 1, 1]
    size = math.sqrt(np.average(squares, weights=model.weights))
    factors = np.ones(mode.shape[1])
    factors[:2] /= size
    scaled = size * parts.precisions, size * parts.coefficients
    posterior = Posterior(mode * factors, covariance * np.outer(factors, factors))
    return FactorParameters(*scaled, parts.loadings), posterior


def _on_main_axes(
    model: FactorModel, parts: FactorParameters, found: Posterior
) -> tuple[FactorParameters, Posterior, Array]:
    """Give φ a unit scatter, and make the loadings orthogonal, the longest first."""
    phi, shares = found.mode[:, 2:], model.weights / model.weights.sum()
    k = phi.shape[1]
    if not k:
        return parts, found, np.eye(0)
    scatter = (phi.T * shares) @ phi
    scatter += np.tensordot(shares, found.covariance[:, 2:, 2:], 1)
    root = np.linalg.cholesky(scatter)
    L = parts.loadings @ root
    turn = np.linalg.eigh(L.T @ L)[1][:, ::-1]
    change = np.eye(2 + k)
    change[2:, 2:] = turn.T @ np.linalg.inv(root)
    found = Posterior(found.mode @ change.T, change @ found.covariance @ change.T)
    return FactorParameters(parts.precisions, parts.coefficients, L @ turn), found, turn


def _penalties(model: FactorModel, step: PartStep) -> Array:
    """Return the ridges whose gradient, at the present b, is that of the penalty."""
    r, strength = model.Z.shape[1], model.alpha * model.weights.sum()
    penalties = np.full(r, 2 * strength * (1 - model.l1_ratio))
    if lasso := strength * model.l1_ratio:
        excess = np.linalg.norm(step.forces[:, :r], axis=0) - lasso
        lengths = np.linalg.norm(step.parts.coefficients, axis=0)
        lengths = np.maximum(lengths, excess / step.curvatures[:, :r].max(axis=0))
        penalties += np.where(excess > 0, lasso / (lengths + 1e-300), _MOST_RIDGE)
    return penalties * (np.arange(r) > 0)


def iterate(
    model: FactorModel, state: EMState, tol: float, most_rounds: int
) -> EMState:
    """Run EM until the residuals' mean squared change is below `tol`."""
    for _ in range(most_rounds):
        state = em_step(model, state)
        if state.change < tol:
            break
    return state


def at_power(model: FactorModel, state: EMState, power: float) -> EMState:
    """Start from a fit at another power, with the same slopes in the logs."""
    rows, (mode, covariance) = state.rows, state.found
    old, ratio = rows.parts, power / rows.cells.power
    scales = mode[:, 0] / mode[:, 1]
    usual = np.exp(np.average(np.log(scales), weights=model.weights))
    A = np.hstack([x.A for x in rows.cells.blocks]) * (scales / usual)[:, None]
    weights = model.weights[:, None] * rows.cells.observed
    typical = (weights * A).sum(axis=0) / weights.sum(axis=0)
    precisions = usual * old.precisions * typical ** (1 - ratio) / ratio
    coefficients = old.coefficients.copy()
    coefficients[:, 0] += usual * old.precisions * typical * (1 / ratio - 1)
    mode = np.column_stack([mode[:, 1] * (scales / usual) ** ratio, mode[:, 1:]])
    powered = FactorParameters(precisions, coefficients, old.loadings)
    rows = rows._replace(cells=rows.cells.at(power), parts=powered)
    return state._replace(rows=rows, found=Posterior(mode, covariance))


# A whole fit of the factor model: its design, its power and tails, and then EM.

# EM starts from so many factors, or one for so many rows, and drops those that it does
# not need. The cost grows with their square.
_MOST_AXES, _ROWS_PER_AXIS = 12, 5


def generous_rank(n: int, d: int) -> int:
    """Return the number of factors from which a fit starts."""
    return min(_MOST_AXES, d - 1, max(n // _ROWS_PER_AXIS, 2))


# Of the mean square change in r. A rough fit serves for scores and for replicates.
FINAL_TOL, ROUGH_TOL, MOST_ROUNDS = 1e-4, 1e-3, 200


class Solution(NamedTuple):
    parts: FactorParameters  # every one, with coefficients on the model's Z
    state: EMState  # of those that are observed


def solve(
    model: FactorModel,
    amounts: Amounts,
    power: float | None,
    df: float | None,
    tol: float,
) -> Solution:
    """Fit the model, choosing a power or a df that is None."""
    is_observed, state = amounts.is_ever_observed, None
    observed = amounts if is_observed.all() else amounts.of_parts(is_observed)
    if power is None or df is None:
        power, df, state = chosen(model, observed, power, df)
    state = state or first_state(model, PoweredTable.of(observed, power), df)
    state = iterate(model, state, tol, MOST_ROUNDS)
    return Solution(_with_unobserved_parts(model, state, amounts, is_observed), state)


def _with_unobserved_parts(
    model: FactorModel, state: EMState, amounts: Amounts, is_observed: Array
) -> FactorParameters:
    """Add the parts that are never observed, each expected in half a row."""
    fitted = state.rows.parts
    if is_observed.all():
        return fitted
    zeros = (np.zeros((len(is_observed), *x.shape[1:])) for x in fitted.parts())
    parts = FactorParameters(*zeros)
    parts[is_observed] = fitted
    sides, weights = amounts.sides[:, ~is_observed], model.weights
    known = weights[:, None] * (sides != 0) + 1e-9
    scales = state.found.mode[:, :1] / state.found.mode[:, 1:2]
    as_shares = amounts.limits[:, ~is_observed] / amounts.totals
    limits = scales * as_shares**state.rows.cells.power
    chances = (weights @ (sides < 0) + 0.5) / (known.sum(axis=0) + 1)
    tau = np.exp(np.log(fitted.precisions).mean())
    parts.precisions[~is_observed] = tau
    centres = np.average(tau * limits, axis=0, weights=known)
    variances = np.average((tau * limits - centres) ** 2, axis=0, weights=known)
    margins = np.sqrt(1 + variances) * ndtri(chances)
    parts.coefficients[~is_observed, 0] = centres + margins
    return parts


# The EM steps that a search spends on its pilot, and on each candidate.
_PILOT_ROUNDS, _ROUNDS = 4, 2
# The search works on a subtable of about this size, so that its cost is bounded.
_MOST_PARTS, _MOST_ROWS, _ROWS_PER_COLUMN = 100, 300, 5


def chosen(
    model: FactorModel, amounts: Amounts, power: float | None, df: float | None
) -> tuple[float, float, EMState | None]:
    """Choose the power and df by the likelihood of a subtable.

    Also return the fit at them, if the subtable was the whole table.
    """
    rows, parts = _sample(model, amounts)
    sample = amounts.take(rows).of_parts(parts)
    dfs = usable_dfs(2, model.weights.sum(), amounts.values.shape[1])
    model = model._replace(Z=model.Z[rows], weights=model.weights[rows])
    cells = PoweredTable.of(sample, power or PILOT_POWER)
    state = iterate(model, first_state(model, cells, df or PILOT_DF), 0, _PILOT_ROUNDS)
    shares = sample.observed_shares

    def judged(start: EMState) -> tuple[float, EMState]:
        state = iterate(model, start, 0, _ROUNDS)
        rows = state.rows._replace(variances_of_parts=None)
        found = rows.step(rows.step(state.found.mode)[0].mode)[0]
        jacobian = power_log_jacobian(shares, rows.cells.power)
        values = rows.log_densities(found) + jacobian
        return float(model.weights @ values), state

    def under(df: float, _: Any) -> tuple[float, EMState]:
        return judged(state._replace(rows=state.rows._replace(df=df)))

    if power is None:
        moved = partial(at_power, model, state)
        state = select_one(POWERS, PILOT_POWER, lambda x, _: judged(moved(x)))
    state = select_one(dfs, PILOT_DF, under) if df is None else state
    is_whole = sample.values.shape == amounts.values.shape
    return state.rows.cells.power, state.rows.df, state if is_whole else None


def _sample(model: FactorModel, amounts: Amounts) -> tuple[Array, Array]:
    """Take rows by their values, and parts evenly from the rarest to the commonest."""
    shares, (n, r) = amounts.observed_shares, model.Z.shape
    count = -(-n // max(_MOST_ROWS, _ROWS_PER_COLUMN * r))
    rows = np.flatnonzero(deal_folds(shares.T, count) == 0)
    order = np.argsort(-model.weights[rows] @ shares[rows], kind="stable")
    order = order[shares[rows][:, order].any(axis=0)]
    # The commonest hold the rows' scales in place.
    top = _MOST_PARTS // 5
    places = np.linspace(top, len(order) - 1, _MOST_PARTS - top).astype(int)
    is_few = len(order) <= _MOST_PARTS
    parts = np.sort(order if is_few else np.append(order[:top], order[places]))
    return rows[shares[rows][:, parts].any(axis=1)], parts


# Moderately heavy tails, so that outlying rows do not set the factors.
_DF = 6.0


class UnconditionalFit(NamedTuple):
    """The fit without covariates, which cannot leak a row's label into its cells."""

    rows: RowLikelihood
    found: Posterior

    @classmethod
    def of(cls, amounts: Amounts, power: float, rank: int) -> "UnconditionalFit":
        """Every part must be observed somewhere."""
        ones = np.ones(len(amounts.values))
        rank = min(rank, amounts.values.shape[1] - 1)
        model = FactorModel(ones[:, None], np.zeros(1, int), ones, rank)
        state = solve(model, amounts, power, _DF, ROUGH_TOL).state
        rows = state.rows._replace(variances_of_parts=None)
        return cls(rows, rows.step(state.found.mode)[0])

    def log_scales(self) -> Array:
        """Return the (n,) logs of the rows' estimated radii, about their mean."""
        logs = np.log(self.found.mode[:, 0] / self.found.mode[:, 1])
        return (logs - logs.mean()) / self.rows.cells.power

    def expected(self) -> Array:
        """Return (n, d) shares to the power, with censored cells at their means."""
        return self.rows.completed(self.found, None)
