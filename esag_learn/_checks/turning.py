"""A warning for directions that turn further than a linear μ can follow."""

import numpy as np

from .._designs.declared import FormulaDesign
from .._input.groups import group_sums
from .._support.messages import warn
from .._support.typing import Array

_TRIED = np.radians(np.arange(-1080, 1081, 30))  # over the covariate's whole range
_FAR = np.radians(149)
_CLEAR_RESULTANT = 10  # nR², which uniform rows reach in 1 of 20,000 tries
_MOST_ROWS = 2000


def warn_if_turning(design: FormulaDesign, rows: Array, Y: Array, means: Array) -> None:
    """Y and the fitted means are (d, n), for these rows of the design."""
    every = 1 + len(rows) // _MOST_ROWS
    rows, Y, means = rows[::every], Y[:, ::every], means[:, ::every]
    plane = np.array([1, 1j]) @ np.linalg.eigh(Y @ Y.T)[1][:, -2:].T
    points, fitted = plane @ Y, np.exp(1j * np.angle(plane @ means))
    levels = np.array([np.zeros(len(rows)), *(x.values[rows] for x in design.factors)])
    cells = np.unique(levels, axis=1, return_inverse=True)[1].ravel()
    alone = [x for x in design.terms if len(x.columns) == 1]
    for term in alone:
        x = design.W[rows, term.covariates[0]]
        is_bent = sum(len(y.covariates) for y in alone if y.columns == term.columns) > 1
        if is_bent or len(np.unique(x)) < 4:
            continue
        turned = points[:, None] * np.exp(
            -1j * np.outer(x - x.min(), _TRIED) / np.ptp(x)
        )
        lengths = np.abs(group_sums(turned, cells)).sum(axis=0)
        # Evenly spaced values cannot tell a turn from one that is whole circles more.
        best = np.argmax(lengths * (1 - 1e-3 * np.abs(_TRIED)))
        is_clear = lengths[best] ** 2 / len(x) > _CLEAR_RESULTANT + 2 * cells.max()
        if (
            is_clear
            and abs(_TRIED[best]) > _FAR
            and lengths[best] > (points / fitted).real.sum()
        ):
            warn(
                f"The direction turns by about {abs(_TRIED[best]) / (2 * np.pi):.2g} "
                f"of a circle along {term.name}. A linear μ cannot turn by half of "
                f"one, so its effects mislead. Write bs({term.name}, df="
                f"{3 + int(abs(_TRIED[best]) / np.pi * 2)}), or periodic(...) for a "
                "covariate that is itself an angle."
            )
