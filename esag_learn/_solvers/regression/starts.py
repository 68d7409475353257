"""Starting values for a regression: from simpler models, or near an earlier fit."""

import numpy as np

from ..._distribution.frame import Frame, frame_from_tangent, row_chunks, unit_product
from ..._distribution.gamma_map import gamma_groups
from ..._support.typing import Array
from ..distinct import label_distinct
from .bfgs import climb
from .links import GammaLink, IsotropicLink, LogLink, polar
from .problem import Problem

# Starts need no more accuracy, and no more patience, than this.
ROUGH_TOL, _ROUGH_STEPS = 1e-3, 100


def from_marginal(problem: Problem, marginal: Frame) -> Array:
    """Return the θ that gives every row the (1,) marginal fit."""
    return problem.project(marginal.mu.T, problem.link.shape_of(marginal))


def from_least_squares(problem: Problem) -> Array:
    """Fit an isotropic model, which is concave, and take its residuals' shape."""
    link, d = problem.link, problem.link.d
    isotropic, nothing = problem.variant(IsotropicLink(d)), np.zeros((0, 1))
    theta = isotropic.project(problem.Y, nothing)
    u = polar(isotropic.predictors(theta)[0])[1]
    variance = ((problem.Y - u) ** 2).sum(axis=0) @ problem.weights / (d - 1)
    theta /= np.sqrt(max(variance, 1e-18))
    if not link.size:
        return theta
    theta = climb(isotropic, theta, ROUGH_TOL, _ROUGH_STEPS).theta
    mu = isotropic.predictors(theta)[0]
    rho, u = polar(mu)
    scatter = np.zeros((d - 1, d - 1))
    for rows in row_chunks(len(rho), d):
        z = link.tangent(u[:, rows], problem.Y[:, rows]) * np.hypot(1, rho[rows])
        scatter += (z * problem.weights[rows]) @ z.T
    variances, turn = np.linalg.eigh(scatter)
    logs = np.log(np.maximum(variances, 1e-12 * variances[-1] + 1e-100))
    basis = link.frames(mu[:, :1], np.zeros((link.size, 1))).axes
    frame = frame_from_tangent(rho[:1], basis, unit_product(logs)[None], turn)
    # With det V = 1, ρ follows the geometric mean of the variances.
    gain = np.sqrt(np.exp(logs).mean() / np.exp(logs.mean()))
    return problem.project(gain * mu, link.shape_of(frame))


def from_log_link(problem: Problem, reference: Array, constant: Array) -> Array:
    """Fit the log link, and regress its rows' γ on the covariates.

    `constant` is a θ of `problem` that gives every row the same γ.
    """
    link, log_problem = problem.link, problem.variant(LogLink(reference))
    assert isinstance(link, GammaLink)
    mu, gamma = problem.predictors(constant)
    frame = link.frames(*((x @ problem.weights)[:, None] for x in (mu, gamma)))
    theta = log_problem.project(mu, log_problem.link.shape_of(frame))
    theta = climb(log_problem, theta, ROUGH_TOL, _ROUGH_STEPS).theta
    mu, shape = log_problem.predictors(theta)
    centre = mu @ problem.weights, shape @ problem.weights
    guide = link.shape_of(log_problem.link.frames(*(x[:, None] for x in centre))).T
    parts = [
        link.shape_of(log_problem.link.frames(mu[:, rows], shape[:, rows]), guide)
        for rows in row_chunks(mu.shape[1], link.d**2)
    ]
    return problem.project(mu, np.hstack(parts))


def kicked(problem: Problem, theta: Array, rng: np.random.Generator) -> Array:
    """Disturb one or two groups of the shape's coefficients hard, the rest a little.

    The noise is drawn for each distinct row and projected on the design. So it does not
    depend on the order of the rows, or on how the covariates are coded.
    """
    theta, labels = theta.copy(), label_distinct(problem.Y)
    G, Z = problem.split(theta)[1], problem.designs[1].Z
    groups = gamma_groups(problem.link.d)
    hard = rng.integers(len(groups), size=2)
    for j, group in enumerate(groups):
        strength = 1.0 if j in hard else 0.2
        noise = rng.standard_normal((len(G[group]), labels.max() + 1))[:, labels]
        kick = (noise * problem.weights) @ Z.T
        size = strength * max(float(np.linalg.norm(G[group])), 0.3)
        G[group] += kick * (size * np.sqrt(len(Z)) / np.linalg.norm(kick))
    return theta
