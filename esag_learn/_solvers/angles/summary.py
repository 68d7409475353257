"""The mean of (d, n) directions, its 95% arc or cone, and their concentration."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtri, i0e, i1e

from ..._input.groups import group_sums
from ..._support.saving import stored
from ..._support.typing import Array
from .uniformity import one_or_two_modes, rayleigh

LEVEL = 0.95


@stored("summary of angles")
class Summary(NamedTuple):
    n: float
    mean: Array  # (d,)
    resultant_length: float
    kappa: float
    half_width: float  # in radians; NaN if the rows may have no mean
    rayleigh_pvalue: float
    uniformity_pvalue: float

    @classmethod
    def of(
        cls, Y: Array, weights: Array | None = None, groups: Array | None = None
    ) -> "Summary":
        """Weights count rows. They cannot go with groups."""
        counts = np.ones(Y.shape[1]) if weights is None else weights
        n, resultant = counts.sum(), Y @ counts
        length = min(float(np.linalg.norm(resultant)) / n, 1)
        mean = resultant / (n * length) if length > 0 else Y[:, 0]
        units = np.arange(Y.shape[1]) if groups is None else groups
        pvalue, width = rayleigh(Y, units, weights).pvalue, np.nan
        if len(Y) == 3 and groups is None:
            width = _fishers_cone(n, length)
        elif pvalue <= 1 - LEVEL:
            width = _sandwich_cone(Y, counts, groups, mean, length)
        either = one_or_two_modes(Y, units, weights).pvalue
        return cls(
            float(n), mean, length, _kappa(len(Y), n, length), width, pvalue, either
        )

    @property
    def may_be_uniform(self) -> bool:
        return self.rayleigh_pvalue > 1 - LEVEL


def _kappa(d: int, n: float, R: float) -> float:
    if 1 - R < 1e-14:
        return np.inf
    if d == 2:  # von Mises's, by maximum likelihood
        return brentq(lambda k: i1e(k) / i0e(k) - R, 0, 2 / (1 - R))
    if d == 3:  # Fisher's k
        return (n - 1) / (n - n * R)
    return R * (d - R * R) / (1 - R * R)  # Banerjee et al. (2005)


def _fishers_cone(n: float, R: float) -> float:
    if n <= 1 or not R:
        return np.nan
    cosine = 1 - (1 - R) / R * np.expm1(-np.log(1 - LEVEL) / max(n - 1, 0.1))
    return float(np.arccos(cosine)) if cosine > -1 else np.nan


def _sandwich_cone(
    Y: Array, counts: Array, groups: Array | None, mean: Array, R: float
) -> float:
    """On a circle it is Fisher and Lewis's (1983) arc, with Student's t."""
    n, tangents = counts.sum(), Y.T - np.outer(mean @ Y, mean)
    units, scatter = n, counts @ (tangents**2).sum(axis=1)
    if groups is not None:
        units, scatter = groups.max() + 1, (group_sums(tangents, groups) ** 2).sum()
    k, spare = len(Y) - 1, max(units - 1, 1e-3)
    sine = np.sqrt(fdtri(k, k * spare, LEVEL) * scatter * units / spare) / (n * R)
    return float(np.arcsin(sine)) if sine < 1 else np.nan
