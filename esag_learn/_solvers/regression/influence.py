"""The large-sample covariance of μ's coefficients, from the Hessian and the scores."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.laws.base import RadialLaw
from ..._distribution.laws.choice import radial_law
from ..._support.memory import row_chunks
from ..._support.messages import remedies
from ..._support.typing import Array
from ..marginal.shapes import Shape
from .constant_shape import ConstantShapeProblem
from .design import constant_design
from .information import by_coefficient, dense_information
from .links import make_link
from .problem import Problem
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
    """Take one data set at its (1, P) maximum, and the mask of θ's free entries."""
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
