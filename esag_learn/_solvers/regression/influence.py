"""Each row's influence on the coefficients, and its scores for a test by sign flips."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._distribution.density import Density
from ..._distribution.frames import EigenFrame
from ..._distribution.laws import RadialLaw, radial_law
from ..._distribution.residuals import WhitenedRows
from ..._utils.arrays import row_chunks
from ..._utils.linalg import polar
from ..._utils.messages import remedies
from ..._utils.typing import Array
from ..marginal.samples import Shape
from .design import constant_design
from .information import by_coefficient, dense_information
from .likelihood import ConstantShapeProblem, Problem
from .links import GammaLink, Link, LogLink, TransportedBasis, make_link
from .starts import from_marginal

# Differences are taken over this share of one row's standard deviation.
_STEP = 1e-4
_DF_STEP = 1e-3  # of log df


class Influence(NamedTuple):
    """For the (d, 1 + p) raw coefficients, flattened."""

    rows: Array  # (n, m) what each row adds to their error
    variances: Array  # (m,) if the model is true


def influence(
    problem: Problem, theta: Array, free: Array, df_was_chosen: bool
) -> Influence:
    """Return the influence values and the inverse Hessian at a (1, P) maximum.

    `free` masks the entries of θ that were estimated.
    """
    general, n = problem.variant(Problem), problem.n
    scores = np.hstack(
        [_coefficient_scores(general, theta, x) for x in row_chunks(n, problem.size)]
    )
    # In these directions the information is near I, so that one step size suits all.
    information = dense_information(general, theta)[0][np.ix_(free, free)]
    directions = np.zeros((free.sum(), problem.size))
    directions[:, free] = np.linalg.inv(np.linalg.cholesky(information))
    up, down = (
        problem.evaluate(theta + x * directions).gradient for x in (_STEP, -_STEP)
    )
    curvature, scores = (down - up) / (2 * _STEP) @ directions.T, directions @ scores
    if df_was_chosen and problem.law.df < math.inf:
        curvature, scores = _with_df(problem, theta, directions, curvature, scores)
    curvature = 0.5 * (curvature + curvature.T)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        raise ValueError(
            "The likelihood is not curved like a maximum here, so its Hessian gives no "
            "standard errors. "
            + remedies("use bootstrap", "use a constant shape", link="use link='log'")
        )
    to_raw = np.zeros((len(curvature), problem.link.d * problem.mean.to_raw.shape[2]))
    to_raw[: len(directions)] = (
        problem.split(directions)[0] @ problem.mean.to_raw
    ).reshape(len(directions), -1)
    solved = np.linalg.solve(curvature, to_raw)
    centred = scores - scores.mean(axis=1, keepdims=True)  # a penalty shifts the mean
    return Influence(centred.T @ solved / n, (to_raw * solved).sum(axis=0) / n)


def _coefficient_scores(problem: Problem, theta: Array, rows: slice) -> Array:
    scores, d = problem.scores(theta, rows)[1].swapaxes(0, 1), problem.link.d
    parts = (scores[:, :d], problem.mean), (scores[:, d:], problem.shape)
    return np.hstack([by_coefficient(x, y.Z[..., rows]) for x, y in parts])[0]


def _with_df(
    problem: Problem, theta: Array, directions: Array, curvature: Array, scores: Array
) -> tuple[Array, Array]:
    """Border the curvature and the scores with log df, which trades off against ρ."""
    rows = problem.link.whiten(*problem.predictors(theta), problem.directions())
    laws = [radial_law(problem.law.df * math.exp(x)) for x in (_DF_STEP, -_DF_STEP)]
    up, down = (rows.density(law).log()[0] for law in laws)
    score = (up - down) / (2 * _DF_STEP)
    up, down = (replace(problem, law=law).evaluate(theta).gradient[0] for law in laws)
    cross = directions @ (down - up) / (2 * _DF_STEP)
    # df comes from a grid, so the fit is not quite at the top along it. The variance
    # of the part of its score that the others do not explain is always positive.
    slopes = np.linalg.solve(curvature, cross)
    own = (score - slopes @ scores).var() + cross @ slopes
    bordered = np.block([[curvature, cross[:, None]], [cross, own]])
    return bordered, np.vstack([scores, score])


def marginal_influence(
    frame: EigenFrame,
    Y: Array,
    shape: Shape,
    law: RadialLaw,
    alpha: float,
    df_was_chosen: bool,
) -> Influence:
    """Treat a (1,) marginal fit as a regression on nothing, under the log link."""
    (d, n), design = Y.shape, constant_design(Y.shape[1])
    link = make_link("isotropic" if shape.isotropic else "log", frame.axes[0])
    kind = ConstantShapeProblem if link.size else Problem
    problem = kind(
        link,
        law,
        Y[None],
        np.full((1, n), 1 / n),
        design,
        design,
        0.0,
        np.array([alpha]),
    )
    free = np.ones(problem.size, bool)
    if link.size:  # S is diagonal here, so ties fix the entries within their blocks
        apart = shape.between_blocks()
        free[d:] = np.append(apart.diagonal(1), apart[np.triu_indices(d - 1, 1)])
    return influence(problem, from_marginal(problem, frame), free, df_was_chosen)


class EffectScores(NamedTuple):
    """Each row's scores for its own μ and shape, as (n, columns) arrays.

    They are in the log link's coordinates whatever the model's link, because γ's have
    kinks and can turn abruptly from row to row.
    """

    mu: Array
    direction: Array  # the part of μ's that is tangent to the sphere
    shape: Array
    residual: Array  # about V times the direction's: the main axes of variation lead


def effect_scores(
    link: Link,
    reference: Array,
    mu: Array,
    shape: Array,
    Y: Array,
    law: RadialLaw,
    whitened: bool,
    with_shape: bool,
) -> EffectScores:
    """Return the scores, or their leading terms `whitened` by the model's own shape."""
    basis, d = TransportedBasis(reference), link.d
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
        runs.append([*own_scores, residual])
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
