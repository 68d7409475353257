"""Rows as turns from their own groups' means."""

import numpy as np

from .._input.groups import group_sums
from .._support.typing import Array
from .frame import unit_columns


def about_group_means(Y: Array, groups: Array) -> Array:
    """Return (d, n) tangent vectors at one point, as long as each row's angle.

    They get there from their groups' means by the shortest rotation.
    """
    means = unit_columns(group_sums(Y.T, groups).T + 1e-12)[:, groups]
    cosines = (Y * means).sum(axis=0)
    tangents = Y - cosines * means
    sines = np.linalg.norm(tangents, axis=0)
    tangents *= np.arctan2(sines, cosines) / np.maximum(sines, 1e-300)
    # A point off the axes, so that no mean of rounded angles lies just opposite to it.
    centre = unit_columns(
        means.mean(axis=1, keepdims=True) + 1e-4 * np.cos(np.c_[: len(Y)])
    )
    between = means + centre
    return tangents - between * (centre.T @ tangents) / (1 + centre.T @ means)
