"""Each row's influence on the coefficients, and its scores for a test by sign flips."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._distribution.frames import WhitenedRows
from ..._distribution.laws import Density, radial_law
from ..._utils.arrays import Array, polar, row_chunks
from ..._utils.messages import remedies
from .likelihood import ConstantShapeProblem, Problem, by_coefficient, constant_design
from .links import GammaLink, LogLink, TransportedBasis, make_link
from .solver import from_marginal, reference_axes

# Scores are differenced over this share of one row's standard deviation. The error of a
# forward difference is then about as much, and that of rounding seldom more.
_STEP = 1e-6
_DF_STEP = 1e-3  # of log df


class Influence(NamedTuple):
    """The errors of the raw coefficients: μ's d, and then those of a shape that varies.

    Beside a factor exp(κ·x), μ's are those of a + Bx with that factor 1 at the mean
    covariates. Then d + 1 more outputs follow: a + Bx with it 1 at the origin, and κ.

    The 1 + p columns are each divided by their `unit`, so that no square overflows.
    """

    rows: Array  # (n, outputs, 1 + p) what each row adds to the error
    covariances: Array  # (1 + p, outputs, outputs) of each column, if the model is true
    units: Array  # (1 + p,)


def influence(
    problem: Problem, theta: Array, free: Array, df_was_chosen: bool
) -> Influence:
    """Return the influence values and the inverse Hessian at a (1, P) maximum.

    `free` masks the entries of θ that were estimated.
    """
    n, row_scores = problem.n, _row_scores(problem, theta)
    scores = _by_coefficients(problem, theta, row_scores)[free]
    curvature = -hessian(problem, theta, row_scores)[np.ix_(free, free)]
    if df_was_chosen and problem.law.df < math.inf:
        curvature, scores = _with_df(problem, theta, free, curvature, scores)
    inverse = np.zeros((problem.size, len(curvature)))
    inverse[free] = _inverse_if_maximum(curvature)[: free.sum()]

    designs = [problem.mean, *([] if problem.shape.constant else [problem.shape])]
    every = [x for x in (*designs, problem.factor) if x]
    units = np.max([np.abs(x.to_raw[0]).max(axis=0) for x in every], axis=0)
    units[units == 0] = 1

    def in_raw_terms(values: Array) -> Array:
        """Turn (m, P) values of θ into (m, outputs, 1 + p) ones."""
        pairs = zip(problem.split(values), designs, strict=False)
        parts = [x @ (design.to_raw[0] / units) for x, design in pairs]
        if problem.factor:
            to_raw, linear = problem.factor.to_raw[0], problem.split(theta)[0]
            own, changes = (problem.kappa(x) @ to_raw for x in (theta, values))
            stretch = changes[..., :1] * (linear @ problem.mean.to_raw[0] / units)
            changes[..., 0] = 0
            parts += [np.exp(own[..., :1]) * (parts[0] + stretch), changes / units]
        return np.hstack(parts)

    solved = in_raw_terms(inverse.T)
    centred = scores - scores.mean(axis=1, keepdims=True)  # a penalty shifts the mean
    rows = (centred.T @ solved.reshape(len(solved), -1)).reshape(n, *solved.shape[1:])
    selector = in_raw_terms(np.eye(problem.size)[free])
    covariances = selector.transpose(2, 1, 0) @ solved[: free.sum()].transpose(2, 0, 1)
    return Influence(rows / n, covariances / n, units)


def _row_scores(problem: Problem, theta: Array) -> Array:
    general, runs = problem.variant(Problem), row_chunks(problem.n, problem.row_width)
    return np.hstack([general.scores(theta, x)[1][:, 0] for x in runs])


def hessian(problem: Problem, theta: Array, scores: Array) -> Array:
    """Return the objective's (P, P) Hessian at a (1, P) θ, given the (m, n) scores.

    A row's score depends only on its own m = d + g linear predictors. So the scores are
    differenced in those, with one pass for each, whatever the number of covariates.
    With h_i the row's m × m Hessian and x_i its covariates, the sum is Σ h_i ⊗ x_i
    x_iᵀ.
    """
    end, cut = problem.linear_size, problem.mean_size
    H = np.zeros((problem.size, problem.size))
    for rows in row_chunks(problem.n, problem.row_width + problem.link.d**2 // 4):
        H[:end, :end] += _hessian_of_mean(problem, theta, scores[:, rows], rows)
    if problem.link.size:
        H[:, cut:] = _hessian_by_shape(problem, theta, scores)
        H[cut:, :cut] = H[:cut, cut:].T
    has_weights = problem.leverage_weights is not None
    if problem.alpha or problem.shape_alpha.any() or has_weights:
        steps = 100 * _STEP * np.maximum(np.abs(theta.T), 1)
        moves = steps * np.eye(problem.size)
        up, down = (problem.penalty(theta + x)[1] for x in (moves, -moves))
        H -= (up - down) / (2 * steps)
    for j, move in enumerate(100 * _STEP * np.eye(problem.size)[end:cut], end):
        up, down = problem.evaluate(theta + np.array([move, -move])).gradient  # of κ
        H[j] = H[:, j] = (up - down) / (2 * move[j])
    return 0.5 * (H + H.T)


def _hessian_of_mean(
    problem: Problem, theta: Array, scores: Array, rows: slice
) -> Array:
    """Return some rows' share of the block for μ's coefficients.

    The curvature along μ can be 1e10 times less than across it. So each row is moved
    along its own axes, each by a like share of its standard deviation there.
    """
    link, d, Z = problem.link, problem.link.d, problem.scaled_design(theta, rows)[0]
    Y, (mu, shape) = problem.directions(rows), problem.predictors(theta, rows)
    frames = link.frames(mu[:, 0], problem.central_predictors(theta)[1]).in_full()
    lengths = _STEP * frames.scales().T
    lengths[-1] *= np.hypot(1, frames.concentration)
    changes = np.empty((Z.shape[1], d, d))
    axes = frames.axes.transpose(1, 2, 0)
    for j, (axis, length) in enumerate(zip(axes, lengths, strict=True)):
        nudged = mu + (length * axis)[:, None]
        moved = link.scores(nudged, shape, Y, problem.law, False)[1]
        changes[:, :, j] = ((moved[:d, 0] - scores[:d]) / length).T
    each = (changes @ frames.axes).reshape(-1, d * d)
    products = by_coefficient((Z * problem.weights[:, rows])[None], Z[None])[0]
    block = (products @ each).reshape(len(Z), len(Z), d, d)
    return block.transpose(2, 0, 3, 1).reshape(problem.linear_size, -1)


def _hessian_by_shape(problem: Problem, theta: Array, scores: Array) -> Array:
    """Return the log-likelihood's Hessian in the columns of the shape's θ."""
    link, d = problem.link, problem.link.d
    end, cut = problem.linear_size, problem.mean_size
    # Along these directions the information is near I, so one length suits them all.
    information = scores[d:] * problem.weights @ scores[d:].T
    share = min(1.0, link.size / problem.n)  # with few rows it is singular
    information += np.diag(share * information.diagonal() + 1e-12)
    root = np.linalg.cholesky(information)
    steps = _STEP * np.linalg.inv(root)

    if isinstance(problem, ConstantShapeProblem):  # its predictors are its coefficients
        unpenalised = replace(problem, alpha=0.0, shape_alpha=np.zeros(1))
        unpenalised.leverage_weights = None
        moves = np.pad(steps, [(1, 0), (cut, 0)])
        gradients = unpenalised.evaluate(theta + moves).gradient
        return (gradients[1:] - gradients[0]).T @ root.T / _STEP

    changes = np.zeros((link.size, problem.size, problem.shape.rank))
    for rows in row_chunks(problem.n, problem.row_width):
        Y, (mu, shape) = problem.directions(rows), problem.predictors(theta, rows)
        weighted = problem.shape.Z[0, :, rows] * problem.weights[:, rows]
        designs = problem.scaled_design(theta, rows), problem.shape.Z[..., rows]
        by_mean, by_shape = (by_coefficient(Z, weighted[None])[0].T for Z in designs)
        for change, step in zip(changes, steps, strict=True):
            stepped = shape + step[:, None, None]
            moved = link.scores(mu, stepped, Y, problem.law)[1][:, 0]
            moved -= scores[:, rows]
            change[:end] += (moved[:d] @ by_mean).reshape(end, -1)
            change[cut:] += (moved[d:] @ by_shape).reshape(-1, len(weighted))
    columns = np.tensordot(root / _STEP, changes, 1)
    return columns.swapaxes(0, 1).reshape(problem.size, -1)


def _inverse_if_maximum(curvature: Array) -> Array:
    """Invert minus the Hessian, or say that it is not positive definite."""
    sizes = np.sqrt(np.abs(curvature.diagonal()))
    try:
        factor = cho_factor(curvature / np.outer(sizes, sizes))
    except ValueError as error:  # LinAlgError is one
        raise ValueError(
            "The likelihood is not curved like a maximum here, so its Hessian gives no "
            "standard errors. "
            + remedies("use bootstrap", "use a constant shape", link="use link='log'")
        ) from error
    return cho_solve(factor, np.diag(1 / sizes)) / sizes[:, None]


def _by_coefficients(problem: Problem, theta: Array, scores: Array) -> Array:
    """Turn the (m, n) scores of the linear predictors into the (P, n) ones of θ."""
    mu_bar, shape_bar = np.split(scores[None], [problem.link.d], axis=1)
    of_mean = problem.mean_scores(theta, mu_bar, slice(None))
    return np.hstack([of_mean, by_coefficient(shape_bar, problem.shape.Z)])[0]


def _with_df(
    problem: Problem, theta: Array, free: Array, curvature: Array, scores: Array
) -> tuple[Array, Array]:
    """Border the curvature and the scores with log df, which trades off against ρ."""
    rows = problem.link.whiten(*problem.predictors(theta), problem.directions())
    laws = [radial_law(problem.law.df * math.exp(x)) for x in (_DF_STEP, -_DF_STEP)]
    up, down = (rows.density(law).log()[0] for law in laws)
    score = (up - down) / (2 * _DF_STEP)
    up, down = (replace(problem, law=law).evaluate(theta).gradient[0] for law in laws)
    cross = (down - up)[free] / (2 * _DF_STEP)
    # df comes from a grid, so the fit is not quite at the top along it. The variance
    # of the part of its score that the others do not explain is always positive.
    slopes = np.linalg.solve(curvature, cross)
    own = (score - slopes @ scores).var() + cross @ slopes
    bordered = np.block([[curvature, cross[:, None]], [cross, own]])
    return bordered, np.vstack([scores, score])


def marginal_influence(model: Any, Y: Array) -> Influence:
    """Treat the fit of a `Marginal` as a regression on nothing, under the log link."""
    frame, shape = model.parameters.in_full(), model.shape
    (d, n), design = Y.shape, constant_design(Y.shape[1])
    link = make_link("isotropic" if shape.isotropic else "log", frame.axes[0])
    kind = ConstantShapeProblem if link.size else Problem
    weights, penalties = np.full((1, n), 1 / n), (0.0, np.array([model.alpha]))
    problem = kind(link, model.law, Y[None], weights, design, design, *penalties)
    free = np.ones(problem.size, bool)
    if link.size:  # S is diagonal here, so ties fix the entries within their blocks
        apart = shape.between_blocks()
        free[d:] = np.append(apart.diagonal(1), apart[np.triu_indices(d - 1, 1)])
    return influence(problem, from_marginal(problem, frame), free, model.df is None)


class EffectScores(NamedTuple):
    """Each row's scores for its own μ and shape, as (n, columns) arrays.

    They are in the log link's coordinates whatever the model's link, because γ's have
    kinks and can turn abruptly from row to row.
    """

    mu: Array
    direction: Array  # the part of μ's that is tangent to the sphere
    shape: Array
    residual: Array  # about V times the direction's: the main axes of variation lead
    radial: Array  # for log ρ


def effect_scores(
    fit: Any, W: Array, Y: Array, whitened: bool, with_shape: bool
) -> EffectScores:
    """Return a `Regression`'s, or their leading terms `whitened` by its own shape."""
    (mu, shape), link, law = fit.predictors(W), fit.link, fit.law
    basis, d = TransportedBasis(reference_axes(fit.marginal)), link.d
    smooth, runs = LogLink(d, basis), []
    for rows in row_chunks(Y.shape[1], d * d):
        means, own = mu[:, rows], shape[:, rows] if shape.shape[1] > 1 else shape
        if isinstance(link, GammaLink):
            own = smooth.shape_of(link.frames(means, own))
        elif not link.size:
            own = np.zeros((smooth.size, 1))
        arguments = means[:, None], own[:, None], Y[:, None, rows]
        placed, u = smooth.whiten(*arguments), polar(means)[1]
        density = placed.density(law)
        if whitened:
            own_scores = _whitened_scores(smooth, placed, density, with_shape)
        else:
            scores = smooth.scores(*arguments, law, with_shape)[1][:, 0]
            own_scores = [scores[:d], basis.coordinates(u, scores[:d]), scores[d:]]
        residual = basis.coordinates(u, Y[:, rows]) * density.first_moment()[0]
        runs.append([*own_scores, residual, placed.rho * density.rho_score()])
    return EffectScores(*(np.hstack(part).T for part in zip(*runs, strict=True)))


def _whitened_scores(
    link: LogLink, rows: WhitenedRows, density: Density, with_shape: bool
) -> list[Array]:
    z = rows.w[0] / density.root_q
    tangent = z * density.first_moment()
    radial = density.rho_score() * np.hypot(1, rows.rho) / math.sqrt(2 * len(z))
    shape = z[:0]
    if with_shape:
        shape = link.coordinates.of(z[:, None] * (z * density.second_moment()))
    return [np.vstack([tangent, radial]), tangent, shape]
