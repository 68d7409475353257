"""Functions of the covariates, along which residuals are searched for a pattern."""

import math
from typing import NamedTuple

import numpy as np

from .._solvers.marginal.shapes import Shape
from .._solvers.procedure import Covariates
from .._solvers.regression.design import make_design
from .._support.typing import Array

# More covariates than these give way to their principal components: the first for
# squares and slopes, the second for cubes and products.
_MOST_SQUARED, _MOST_CROSSED = 24, 5
_MOST_SHAPE_PROBES = 8
# What is left of a unit column after a regression is rounding, below this.
_NEGLIGIBLE = 1e-6


class Probes(NamedTuple):
    """Each has n rows and orthonormal columns, which may be none."""

    trend: Array  # curves, interactions and unused covariates, less μ's design
    size: Array  # the covariates and their curves, less a constant
    shape: Array  # the covariates, less the shape's design


def orthogonal_directions(columns: Array, known: Array) -> Array:
    """Return an orthonormal basis of what (n, m) columns add to orthonormal rows."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    residuals = columns - known.T @ (known @ columns)
    if not residuals.size:
        return residuals
    basis, lengths, _ = np.linalg.svd(residuals, full_matrices=False)
    return np.ascontiguousarray(basis[:, lengths > _NEGLIGIBLE])


def _at_most(count: int, X: Array) -> Array:
    if X.shape[1] <= count:
        return X
    components, lengths, _ = np.linalg.svd(X, full_matrices=False)
    return components[:, lengths > _NEGLIGIBLE * lengths[0]][:, :count]


def make_probes(covariates: Covariates, shape: Shape) -> Probes:
    W, n = covariates.W, len(covariates.W)
    design = make_design(
        W, np.arange(W.shape[1]), np.full(n, 1 / n), True, orthonormal=False
    )
    constant, X = design.Z[0, :1] / math.sqrt(n), design.Z[0, 1:].T
    many, few = _at_most(_MOST_SQUARED, X), _at_most(_MOST_CROSSED, X)
    first, second = np.triu_indices(few.shape[1], 1)
    curves = np.hstack([constant.T, many, many**2])
    richer = np.hstack([curves, few**3, few[:, first] * few[:, second]])
    unused = orthogonal_directions(
        _at_most(_MOST_SHAPE_PROBES, X), covariates.shape_basis
    )
    return Probes(
        orthogonal_directions(richer, covariates.mean_basis),
        orthogonal_directions(curves, constant),
        unused if shape.d > 2 else unused[:, :0],
    )
