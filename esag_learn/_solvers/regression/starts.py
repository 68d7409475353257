"""Starting values for a regression: from simpler models, or near an earlier fit."""

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._distribution.gamma_map import gamma_groups
from ..._distribution.laws.gaussian import GAUSSIAN
from ..._support.memory import row_chunks
from ..._support.typing import Array
from ..distinct import label_distinct
from ..lbfgs import row_dot
from ..marginal.solver import MAX_ITER
from ..marginal.starts import starting_logs
from .bfgs import maximise
from .constant_shape import ConstantShapeProblem
from .curvature import MOST_DENSE
from .design import constant_design
from .links import GammaLink, IsotropicLink, LogLink, convert_shape, make_link
from .problem import Problem
from .vectors import dot, polar

# Starts need no more accuracy, and no more patience, than this.
ROUGH_TOL, _ROUGH_STEPS = 1e-3, 100
# The tangent variance of rows that lie within a few degrees of their means.
_PRECISE = 5e-3
# The rows' scatter about their overall mean, over that about their own.
_FAR_APART = 10
# A perturbation's size, relative to a group's coefficients, and its least base.
_LARGE_PERTURBATION, _SMALL_PERTURBATION, _LEAST_NORM = 1.0, 0.2, 0.3


def with_constant_shape(problem: Problem) -> Problem:
    """Return the same mean model, with one shape for all rows."""
    link, design = problem.link, constant_design(problem.n)
    if not link.size or isinstance(problem, ConstantShapeProblem):
        return problem
    matrix_link = LogLink(link.d, link.basis)
    return problem.variant(ConstantShapeProblem, link=matrix_link, shape=design)


def from_marginal(problem: Problem, marginal: EigenFrame) -> Array:
    """Return the θ that gives every row the (1,) marginal fit."""
    parts = marginal.mu.T, problem.link.shape_of(marginal)
    return problem.project(*(part[..., None] for part in parts))


def from_isotropic(problem: Problem) -> Array:
    """Fit an isotropic Gaussian, which is concave, and take its residuals' shape.

    The problem must have a constant shape.
    """
    link, d, weights = problem.link, problem.link.d, problem.weights
    isotropic = problem.variant(Problem, link=IsotropicLink(d), law=GAUSSIAN)
    Y = problem.directions()
    theta = isotropic.project(Y, np.zeros((0, 1, 1)))
    errors = Y - polar(isotropic.predictors(theta)[0])[1]
    variance = row_dot(dot(errors, errors), weights) / (d - 1)
    theta = theta / np.sqrt(np.maximum(variance, 1e-18))[:, None]
    if not isinstance(link, LogLink):
        return theta
    # Least squares misses how ρ varies, and that error swamps the noise of precise
    # rows.
    is_precise = variance < _PRECISE
    if problem.mean_size > MOST_DENSE:  # mending it is dear, so it must be large
        mean = (Y * weights).sum(axis=-1)
        is_precise &= 1 - dot(mean, mean) > _FAR_APART * (d - 1) * variance
    precise = np.flatnonzero(is_precise)
    if precise.size:
        theta[precise] = maximise(
            isotropic[precise], theta[precise], ROUGH_TOL, _ROUGH_STEPS
        ).theta
    scatter = np.zeros((len(theta), d - 1, d - 1))
    for rows in row_chunks(problem.n, d):
        mu = isotropic.predictors(theta, rows)[0]
        rho, _, z, _ = link.basis.locate(mu, problem.directions(rows))
        z = (z * (np.hypot(1, rho) * np.sqrt(weights[:, rows]))).swapaxes(0, 1)
        scatter += z @ z.swapaxes(1, 2)
    variances, turn = np.linalg.eigh(scatter)
    logs = starting_logs(variances, problem.shape_alpha)
    # With det V = 1, ρ follows the geometric mean of the variances.
    gain = np.sqrt(np.abs(variances).mean(axis=1) / np.exp(logs.mean(axis=1)))
    return np.hstack([gain[:, None] * theta, link.shape_from(logs, turn).T])


def from_constant_shape(
    problem: Problem, marginal: EigenFrame, tol: float | None
) -> Array:
    """Return a θ with one shape for all rows, fitted to any `tol` if that restricts."""
    constant = with_constant_shape(problem)
    candidates = from_marginal(constant, marginal), from_isotropic(constant)
    first, second = (constant.evaluate(theta).value for theta in candidates)
    theta = np.where((first >= second)[:, None], *candidates)
    if constant is problem:
        return theta
    if tol is not None:
        theta = maximise(constant, theta, tol, MAX_ITER).theta
    A, G = constant.split(theta)
    shape = convert_shape(G[..., 0].T, constant.link, problem.link)
    return problem.merge(A, shape.T[..., None] * problem.shape.centre[:, None])


def from_log_link(problem: Problem, reference: Array, constant: Array) -> Array:
    """Fit the log link, and regress its rows' γ on the covariates.

    `constant` is a θ of `problem` that gives every row the same γ.
    """
    link, log_link = problem.link, make_link("log", reference)
    assert isinstance(link, GammaLink)
    smooth = problem.variant(Problem, link=log_link)
    S = log_link.shape_of(link.frames(*problem.central_predictors(constant)))
    G = S.T[..., None] * problem.shape.centre[:, None]
    theta = smooth.merge(problem.split(constant)[0], G)
    theta = maximise(smooth, theta, ROUGH_TOL, _ROUGH_STEPS).theta
    guides = link.shape_of(log_link.frames(*smooth.central_predictors(theta))).T
    G = np.zeros(G.shape)
    for b, guide in enumerate(guides):
        one = smooth[[b]]
        for rows in row_chunks(problem.n, link.d**2):
            mu, shape = (x[:, 0] for x in one.predictors(theta[[b]], rows))
            gamma = link.shape_of(log_link.frames(mu, shape), guide)
            G[b] += one.shape.sums(gamma[:, None] * one.weights[:, rows], rows)[0]
    return problem.merge(smooth.split(theta)[0], G)


def perturbed(problem: Problem, theta: Array, rng: np.random.Generator) -> Array:
    """Disturb one or two groups of one data set's γ hard, and the rest a little.

    The noise is drawn for each distinct row and projected on the design. So it does not
    depend on the order of the rows, or on how the covariates are coded.
    """
    theta, labels = theta[None].copy(), label_distinct(problem.Y[0])
    G, Z = problem.split(theta)[1][0], problem.shape.Z[0]
    groups = gamma_groups(problem.link.d)
    chosen = rng.integers(len(groups), size=2)
    for j, group in enumerate(groups):
        strength = _LARGE_PERTURBATION if j in chosen else _SMALL_PERTURBATION
        noise = rng.standard_normal((len(G[group]), labels.max() + 1))[:, labels]
        change = (noise * problem.weights) @ Z.T
        size = strength * max(float(np.linalg.norm(G[group])), _LEAST_NORM)
        G[group] += change * (size * np.sqrt(len(Z)) / np.linalg.norm(change))
    return theta[0]
