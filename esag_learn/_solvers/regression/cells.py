"""Designs that only tell groups apart. Their fit is one marginal fit for each cell."""

import numpy as np

from ..._distribution.eigenframe import EigenFrame
from ..._support.typing import Array
from ..distinct import label_distinct
from ..marginal.shapes import Shape
from ..marginal.solver import fit_frames
from ..marginal.stack import Stack
from .bfgs import Maximum
from .links import GammaLink
from .problem import Problem


def find_cells(problem: Problem) -> Array | None:
    """Number each row's cell, if every cell has its own μ and its own shape."""
    mean, shape = problem.mean, problem.shape
    if problem.leverage_weights is not None and problem.leverage_weights.any():
        return None
    if problem.alpha and not (mean.constant and shape.constant):
        return None
    if problem.link.size and shape.rank != mean.rank:
        return None
    if problem.link.size and problem.shape_alpha.any() and not mean.constant:
        return None
    cells = label_distinct(np.vstack([mean.Z[0], shape.Z[0]]), tolerance=1e-10)
    return cells if cells.max() + 1 == mean.rank else None


def fit_cells(
    problem: Problem, cells: Array, marginal: EigenFrame, tol: float, max_iter: int
) -> Maximum:
    link, B = problem.link, problem.n_sets
    shape = Shape.parse("full" if link.size else "isotropic", link.d)
    fits, A, G = [], np.zeros((B, 1, 1)), np.zeros((B, 1, 1))
    for cell in range(cells.max() + 1):
        members = np.flatnonzero(cells == cell)
        weights = np.broadcast_to(problem.weights[:, members], (B, len(members))).copy()
        stack = Stack.of(problem.Y.take(members, axis=2), weights, problem.shape_alpha)
        fit = fit_frames(stack, shape, problem.law, tol=tol, max_iter=max_iter)
        if isinstance(link, GammaLink):  # keep the cells' γ on one side
            values = link.shape_of(fit.frame, link.shape_of(marginal).T)
        else:
            values = link.shape_of(fit.frame)
        share = weights.sum(axis=1)[:, None, None]
        A = A + share * fit.frame.mu[..., None] * problem.mean.Z[:, None, :, members[0]]
        G = G + share * values.T[..., None] * problem.shape.Z[:, None, :, members[0]]
        fits.append(fit)
    theta = problem.merge(A, G)
    return Maximum(
        theta,
        problem.evaluate(theta).value,
        np.max([fit.n_iter for fit in fits], axis=0),
        np.all([fit.converged for fit in fits], axis=0),
        np.any([fit.degenerate for fit in fits], axis=0),
    )
