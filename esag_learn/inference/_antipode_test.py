"""A test for shifts of about 180°, at which tangent scores vanish."""

import numpy as np
from scipy.special import fdtrc, stdtr

from .._design.clusters import Hypothesis
from .._design.contrasts import null_directions, residuals
from .._utils.arrays import distinct_rows, group_sums
from .._utils.typing import Array

# This test's p-value is multiplied by it, so that it adds little to the score test's
# size.
ANTIPODE_FACTOR = 5


def antipode_pvalue(hypothesis: Hypothesis, Y: Array) -> float:
    """Test whether some part of the design points away from the null's mean."""
    if hypothesis.clusters.ratio == np.inf:
        return _inside_groups(hypothesis, Y)
    null, groups = hypothesis.null, hypothesis.groups
    cosines = (Y * null_directions(null, Y)).sum(axis=0)
    Z = hypothesis.design.T
    coefficients, leverage = Z.T @ cosines, (Z**2).sum(axis=1)
    rows = distinct_rows(Z.round(9))[0]
    if (rows @ coefficients).min() >= 0:
        return 1.0
    errors = (
        residuals(Z.T, cosines[:, None])
        / np.sqrt(np.maximum(1 - leverage, 1e-9))[:, None]
    )
    sums = group_sums(Z * errors, groups)
    covariance = sums.T @ sums

    def t_of(points: Array) -> Array:
        return (
            points
            @ coefficients
            / np.sqrt((points @ covariance * points).sum(axis=1) + 1e-30)
        )

    # The tested columns must be the cause, and not a null design that fits badly.
    t = np.maximum(t_of(rows), t_of(rows * (np.arange(Z.shape[1]) >= len(null))))
    size = len(groups) / (groups.max() + 1)
    df = np.minimum(1 / ((rows**2).sum(axis=1) * size), groups.max() + 1) - 1
    t, df = np.where(df > 0.5, np.minimum(t, 0), 0), np.maximum(df, 0.5)
    bonferroni = len(rows) * stdtr(df, t)
    scheffe = fdtrc(Z.shape[1], df, t**2 / Z.shape[1])
    return float(np.minimum(bonferroni, scheffe).min())


def _inside_groups(hypothesis: Hypothesis, Y: Array) -> float:
    """With one heading, a group's rows cannot point away from each other on average."""
    pvalues = []
    for x in hypothesis.tested.T:
        high, low = (
            group_sums((Y * np.maximum(side * x, 0)).T, hypothesis.groups)
            for side in (1, -1)
        )
        weights = np.bincount(hypothesis.groups, np.abs(x)) ** 2
        used = weights > 1e-9 * weights.max()
        cosines = (high * low).sum(axis=1)[used] / weights[used]
        if len(cosines) > 2:
            t = cosines.mean() / (cosines.std(ddof=1) + 1e-15) * np.sqrt(len(cosines))
            pvalues.append(stdtr(len(cosines) - 1, t) * hypothesis.tested.shape[1])
    return float(min([1.0, *pvalues]))
