"""Rounds of a step for the rows, a step for the parts, and new ridges."""

import math
from typing import NamedTuple

import numpy as np

from ..._support.typing import Array
from ..axes import leading_axes
from .cells import PoweredTable
from .parts import PartStep, part_step
from .rows import FactorParameters, Posterior, PosteriorVariances, RowLikelihood

# Each part's noise is drawn to the others' as by so many rows.
POOL = 3.0
_FIRST_STEPS = 2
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
    """Match each part's mean and spread in its seen cells."""
    A, observed = np.hstack([x.A for x in cells.blocks]), cells.observed
    sizes = weights @ observed
    means = weights @ (A * observed) / sizes
    squares = weights @ ((A - means) ** 2 * observed) + 1e-12 * means**2
    spreads = np.sqrt((squares + POOL * squares.sum() / sizes.sum()) / (sizes + POOL))
    coefficients = np.outer(means / spreads, np.eye(1, r))
    return FactorParameters(1 / spreads, coefficients, np.zeros((len(means), 0)))


def first_state(model: FactorModel, cells: PoweredTable, df: float) -> EMState:
    """Fit each part alone, and take the axes from the residuals."""
    (n, r), weights = model.Z.shape, model.weights
    rows = RowLikelihood(cells, model.Z, first_parts(cells, weights, r), df)
    found = Posterior(np.ones((n, 2)), np.zeros((n, 2, 2)))
    ridges, penalties = np.append(0, np.full(r - 1, 10.0)), np.zeros(r)
    for _ in range(_FIRST_STEPS + 1):
        rows = rows._replace(
            parts=part_step(rows, found, weights, ridges, model.pool).parts
        )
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
    parts = FactorParameters(
        rows.parts.precisions, rows.parts.coefficients, np.zeros((axes.shape[1], k))
    )
    rows, found = rows._replace(parts=parts), Posterior(mode, covariance)
    return m_step(
        model, EMState(rows, found, np.append(ridges, np.full(k, 3.0)), penalties)
    )


def em_step(model: FactorModel, state: EMState) -> EMState:
    new = m_step(model, state._replace(found=state.rows.step(state.found.mode)[0]))
    block = state.rows.cells.blocks[0]
    before, after = (x.rows.residuals(block, x.found.mode)[0] for x in (state, new))
    squares = ((after - before) ** 2 * block.observed).sum(axis=1)
    return new._replace(
        change=model.weights @ squares / (model.weights @ block.observed).sum()
    )


def m_step(model: FactorModel, state: EMState) -> EMState:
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
    rows = state.rows._replace(
        parts=FactorParameters(
            parts.precisions, parts.coefficients, parts.loadings[:, live]
        ),
        variances_of_parts=PosteriorVariances(
            step.mean_variances * (parts.precisions[0] / step.parts.precisions[0]) ** 2,
            (step.variances[:, r:] @ turn**2)[:, live],
        ),
    )
    return EMState(
        rows,
        Posterior(found.mode[:, kept], found.covariance[:, kept[:, None], kept]),
        _ridges(model, parts, used)[np.append(np.arange(r), r + live)],
        _penalties(model, step),
        n_rounds=state.n_rounds + 1,
    )


def _ridges(model: FactorModel, parts: FactorParameters, used: Array) -> Array:
    """MacKay's update: the coefficients that the rows determine, over their squares."""
    squares = (np.hstack([parts.coefficients, parts.loadings]) ** 2).sum(axis=0)
    groups = np.append(
        model.terms, len(model.terms) + np.arange(parts.loadings.shape[1])
    )
    ridges = np.bincount(groups, used) / (np.bincount(groups, squares) + 1e-200)
    return np.clip(ridges[groups], _LEAST_RIDGE, _MOST_RIDGE) * (groups > 0)


def _axes_above_noise(
    model: FactorModel, parts: FactorParameters, step: PartStep
) -> Array:
    """Below a variance of √(d/n), an axis cannot be told from noise (Baik's edge)."""
    n = model.weights.sum()
    information = step.curvatures[:, 0] / n
    return np.flatnonzero(
        information @ parts.loadings**2 > math.sqrt(information.sum() / n)
    )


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
    right = (
        weighted @ found.mode[:, 2:] - ridges[:, None] * (parts.coefficients.T @ L)
    ) @ turn
    left = weighted @ X + lengths[:, None, None] * np.diag(ridges) + 1e-9 * np.eye(r)
    G = np.linalg.solve(left, right.T[..., None])[..., 0].T @ turn.T
    mode = found.mode.copy()
    mode[:, 2:] -= X @ G
    return FactorParameters(
        parts.precisions, parts.coefficients + L @ G.T, L
    ), found._replace(mode=mode)


def _rescaled(
    model: FactorModel, parts: FactorParameters, found: Posterior
) -> tuple[FactorParameters, Posterior]:
    """Give w a mean of 1, as its law has. No cell's r changes."""
    mode, covariance = found
    size = math.sqrt(
        np.average(mode[:, 1] ** 2 + covariance[:, 1, 1], weights=model.weights)
    )
    factors = np.ones(mode.shape[1])
    factors[:2] /= size
    return (
        FactorParameters(
            size * parts.precisions, size * parts.coefficients, parts.loadings
        ),
        Posterior(mode * factors, covariance * np.outer(factors, factors)),
    )


def _on_main_axes(
    model: FactorModel, parts: FactorParameters, found: Posterior
) -> tuple[FactorParameters, Posterior, Array]:
    """Give φ a unit scatter, and make the loadings orthogonal, the longest first."""
    phi, shares = found.mode[:, 2:], model.weights / model.weights.sum()
    k = phi.shape[1]
    if not k:
        return parts, found, np.eye(0)
    scatter = (phi.T * shares) @ phi + np.tensordot(
        shares, found.covariance[:, 2:, 2:], 1
    )
    root = np.linalg.cholesky(scatter)
    L = parts.loadings @ root
    turn = np.linalg.eigh(L.T @ L)[1][:, ::-1]
    change = np.eye(2 + k)
    change[2:, 2:] = turn.T @ np.linalg.inv(root)
    found = Posterior(found.mode @ change.T, change @ found.covariance @ change.T)
    return FactorParameters(parts.precisions, parts.coefficients, L @ turn), found, turn


def _penalties(model: FactorModel, step: PartStep) -> Array:
    """Return the ridges that have the slope of the user's penalty where b stands."""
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
    rows = rows._replace(
        cells=rows.cells.at(power),
        parts=FactorParameters(precisions, coefficients, old.loadings),
    )
    return state._replace(rows=rows, found=Posterior(mode, covariance))
