"""The eigenvalues that suit a tangent scatter, when all but k of them are tied."""

import numpy as np

from ..._support.typing import Array

_MOST_NEWTON_STEPS, _LONGEST_LOG_STEP, _LOG_TOL = 100, 2.0, 1e-7
_LEAST_SHARE = 1e-18


def spiked_eigenvalues(variances: Array, total: float, d: int, alpha: float) -> Array:
    """Return the tied value and then the k others ascending, with a product of 1.

    They minimise Σ s_j / 2λ_j + alpha (log λ_j)², over all d - 1 axes, for the scatter
    s whose k largest `variances` descend, and whose trace is `total`.
    """
    counts = np.r_[d - 1 - len(variances), np.ones(len(variances))]
    tied = max((total - variances.sum()) / counts[0], _LEAST_SHARE * total, 1e-300)
    scatter = np.r_[tied, np.maximum(variances[::-1], tied)]
    if not alpha:
        logs = np.log(scatter)
        return np.exp(logs - counts @ logs / (d - 1))
    logs = np.zeros(len(scatter))
    for _ in range(_MOST_NEWTON_STEPS):
        pull = 0.5 * scatter * np.exp(-logs)
        slope, curvature = pull - 2 * alpha * logs, pull + 2 * alpha
        multiplier = counts @ (slope / curvature) / (counts @ (1 / curvature))
        step = (slope - multiplier) / curvature
        longest = np.abs(step).max()
        logs += step / max(1, longest / _LONGEST_LOG_STEP)
        if longest < _LOG_TOL:
            break
    return np.exp(logs)
