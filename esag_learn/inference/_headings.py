"""Angles inside groups: each is its group's heading, plus the design's turn.

Both are rotations, so they add whatever their sizes. They are fitted to each angle by
maximising the sum of the residuals' cosines. Angles here are in radians.
"""

import numpy as np

from .._design.clusters import Clusters, Hypothesis
from .._responses.angles import Angles
from .._responses.vectors import Response
from .._utils.arrays import Array, group_sums

# Headings would absorb columns with less than this share of their variance inside
# groups.
_LEAST_WITHIN = 0.1
# The search for a start: turns that are tried for each covariate, and passes over them.
_TRIED_TURNS, _PASSES = 24, 4
_MOST_STEPS, _TOL = 100, 1e-9


def has_headings(units: Response, hypothesis: Hypothesis) -> bool:
    """Tell whether angles can be compared inside the groups, along the columns."""
    is_grouped = isinstance(units, Angles) and not hypothesis.clusters.are_rows
    return is_grouped and bool(hypothesis.shares_within.min() >= _LEAST_WITHIN)


def with_headings(clusters: Clusters) -> Clusters:
    return clusters._replace(ratio=np.inf)


def rough_turns(angles: Array, W: Array, clusters: Clusters) -> Array:
    """Return (n, outputs) turns that are linear in W, by a coordinate search."""
    varies = np.abs(clusters.within(W)).max(axis=0) > 1e-9 * np.abs(W).max(axis=0)
    columns = (W - W.min(axis=0))[:, varies] / np.ptp(W[:, varies], axis=0)
    tried = 2 * np.pi * (np.arange(_TRIED_TURNS) / _TRIED_TURNS - 0.5)
    slopes = np.zeros((columns.shape[1], angles.shape[1]))
    for _ in range(_PASSES if len(slopes) > 1 else 1):
        for slope, x in zip(slopes, columns.T, strict=True):
            slope[:] = 0
            rest = np.exp(1j * (angles - columns @ slopes))
            turned = (rest * np.exp(-1j * turn * x[:, None]) for turn in tried)
            lengths = [np.abs(group_sums(z, clusters.groups)) for z in turned]
            slope[:] = tried[np.sum(lengths, axis=1).argmax(axis=0)]
    return columns @ slopes


def fit_turns(
    angles: Array, start: Array, basis: Array, clusters: Clusters
) -> tuple[Array, Array]:
    """Return the (n, outputs) turns, less their groups' means, and the residual angles.

    `basis` holds orthonormal rows that span the design inside the groups. The headings
    are circular means, and alternate with steps of the turns that cannot overshoot.
    """
    turns = basis.T @ (basis @ start)
    for _ in range(_MOST_STEPS):
        rest = np.exp(1j * (angles - turns))
        headings = group_sums(rest, clusters.groups)[clusters.groups]
        errors = np.angle(rest * headings.conj())
        step = basis.T @ (basis @ np.sin(errors))
        if np.abs(step).max(initial=0) < _TOL:
            break
        turns = turns + step
    return turns, errors
