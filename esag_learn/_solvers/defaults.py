"""What "auto" chooses, with no seed: whether to shrink, and the shape's covariates.

The aim is maximum likelihood wherever it is sound, and the shrunk closed form
elsewhere. The closed form is the pilot, since one decomposition gives its left-out
likelihood under every shrinkage and every df.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from .._distribution.laws import RadialLaw
from .._distribution.residuals import WhitenedRows
from .._search import COARSE_DFS, ROWS_FOR_RHO, SHRINKAGES
from .._utils.arrays import group_sums
from .._utils.linalg import angles
from .._utils.typing import Array
from .marginal.samples import Sample
from .marginal.solver import DOUBTFUL_RATIO
from .regression.design import RANK_TOLERANCE
from .shrunk.closed_form import Residuals, Training

# What shrinking must gain a row, left out, to take the place of maximum likelihood.
_LEAST_GAIN = 0.1
# Rows in a subspace are the likelier the less they are shrunk, so they stop here.
_LEAST_FOR_SUBSPACE = 0.002


def has_ample_rows(n: float, n_parameters: int) -> bool:
    """Maximum likelihood loses P/2n a row to the truth, so no pilot can gain more."""
    return n_parameters / (2 * n) <= _LEAST_GAIN


class Pilot(NamedTuple):
    """The best shrinkage, and its left-out log-likelihood a row."""

    shrinkage: float
    score: float

    @classmethod
    def of(cls, rows: Residuals, df: float | None) -> "Pilot":
        training, dfs = Training([rows]), COARSE_DFS if df is None else [df]
        pool, k = training.scatters.pool, len(rows.mean) - 1
        is_full = np.count_nonzero(pool * DOUBTFUL_RATIO > pool.max()) >= k

        def scores(shrinkages: Any, dfs: Any, most: int | None) -> Array:
            shapes = training.scatters.shapes(shrinkages, 1.0)
            return np.array([x for _, x in training.concentrations(shapes, dfs, most)])

        grid = [x for x in SHRINKAGES if is_full or x >= _LEAST_FOR_SUBSPACE]
        table = scores(grid, dfs, ROWS_FOR_RHO)
        i, j = np.unravel_index(table.argmax(), table.shape)
        return cls(grid[j], float(scores(grid[j], [dfs[i]], None)[0, 0]))

    def beats(self, score: float) -> bool:
        """Tell whether it predicts clearly better than a maximum of the likelihood."""
        return self.score - score >= _LEAST_GAIN


def left_out_score(rows: WhitenedRows, law: RadialLaw, w: Array, f: Array) -> float:
    """Approximate the left-out likelihood of a maximum, from the rows placed in it.

    w holds their shares. Leaving a row out multiplies its residual by f, and takes its
    leverage h out of the shape.
    """
    fitted, k = rows.density(law), rows.d - 1
    h = np.minimum(w * fitted.second_moment()[0] * fitted.sin2[0], 1 - 1e-9)
    Q = rows.Q[0] * f**2 * (1 - w) / (1 - h)
    log_f = law.density(rows.d, rows.rho[0], rows.c[0], Q).log()
    return float(w @ (log_f + 0.5 * (k * np.log1p(-w) - np.log1p(-h))))


# A mean strays if the rows lie further from it by this share, and by so many errors.
_FURTHER, _BEYOND_CHANCE = 0.02, 3.0
# Left-out predictions are at a disadvantage, so a lead of this many degrees is enough.
MOST_ANGLE_LOST = 0.5


def mean_strays(means: Array, sample: Sample, own: Array | None = None) -> bool:
    """Tell whether the rows lie clearly further from some means than from their own.

    Maximum likelihood can use μ to aim the shape, and leave the rows behind. Means are
    (d, n) or (d, 1), and `own` is by default the rows' resultant.
    """
    Y, shares = sample.Y, sample.shares
    from_own = angles(Y @ shares[:, None] if own is None else own, Y)
    excess = angles(means, Y) - from_own
    mean = shares @ excess
    error = np.sqrt(shares @ (excess - mean) ** 2 / sample.n_rows)
    chance = min(
        _BEYOND_CHANCE * error, np.inf if own is None else np.radians(MOST_ANGLE_LOST)
    )
    return bool(mean > max(_FURTHER * (shares @ from_own), chance))


# The chance that any covariate is let into a shape which none of them moves.
_LEVEL = 0.05


def covariates_that_move(
    scores: Array, W: Array, sample: Sample, groups: Array, most: int
) -> list[int]:
    """Select up to `most` columns of (n, p) W, by forward score tests of (n, g) scores.

    For a centred covariate x, Σ_a (Σ_i x_i s_ia)² / Σ_i (x_i s_ia)² is about χ² with g
    degrees of freedom. The products are summed within groups first.
    """
    shares, (n, p), g = sample.shares, W.shape, scores.shape[1]
    X = (W - W[0]) / (np.abs(W).max(axis=0) + 1e-300)
    X, scores = X - shares @ X, scores - shares @ scores
    least = RANK_TOLERANCE**2 * (shares @ X**2)
    # A whole weight stands for that many independent rows, and any other for one.
    is_counted = sample.n_rows == sample.total_weight and groups.max() == n - 1
    variance_weights = shares / sample.n_rows if is_counted else shares**2

    def statistic(x: Array) -> float:
        products = x[:, None] * scores
        sums = group_sums(products * np.sqrt(variance_weights)[:, None], groups)
        return ((shares @ products) ** 2 / ((sums**2).sum(axis=0) + 1e-300)).sum()

    chosen: list[int] = []
    while len(chosen) < most:
        is_new = shares @ X**2 > least
        statistics = [statistic(X[:, j]) if is_new[j] else 0 for j in range(p)]
        # A significant gain must also pass Akaike's criterion, corrected for few rows.
        room = max(1 - 2 * g * (2 + len(chosen)) / sample.n_rows, 1e-3)
        if max(statistics) < max(chdtri(g, _LEVEL / p), 2 * g / room):
            break
        chosen.append(int(np.argmax(statistics)))
        x = X[:, chosen[-1]] / np.sqrt(shares @ X[:, chosen[-1]] ** 2)
        X, scores = (a - np.outer(x, (shares * x) @ a) for a in (X, scores))
    return sorted(chosen)
