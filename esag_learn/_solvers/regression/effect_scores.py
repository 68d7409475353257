"""Each row's scores for its own μ and shape, which a test by sign flips works on.

They are in the log link's coordinates whatever the model's link, because γ's have
kinks and can turn abruptly from row to row.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._distribution.laws.base import Density, RadialLaw
from ..._distribution.whitened import WhitenedRows
from ..._support.memory import row_chunks
from ..._support.typing import Array
from .bases import TransportedBasis
from .links import GammaLink, Link, LogLink
from .vectors import polar


class EffectScores(NamedTuple):
    """Each is (n, columns)."""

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
