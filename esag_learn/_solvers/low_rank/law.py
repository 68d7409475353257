"""What a law's raw parameters say of any rows."""

import numpy as np

from ..._distribution.frame import unit_columns
from ..._distribution.thin_frame import FactorFrame
from ..._support.typing import Array
from ..censored.rows import Amounts
from ..regression.design import predictors
from .cells import PoweredTable
from .rows import FactorParameters, RowLikelihood

_ROWS_AT_ONCE = 256


def means_of(parts: FactorParameters, W: Array) -> Array:
    """Return the (..., d, n) means of the latent vectors."""
    return predictors(parts.coefficients, W) / parts.precisions[..., None]


def frames_of(parts: FactorParameters, W: Array) -> FactorFrame:
    means = means_of(parts, W if W.shape[1] else W[:1])
    return FactorFrame.of(means.T, 1 / parts.precisions, parts.loadings)


def rows_of(
    parts: FactorParameters, W: Array, amounts: Amounts, power: float, df: float
) -> RowLikelihood:
    return RowLikelihood(
        PoweredTable.of(amounts, power), np.c_[np.ones(len(W)), W], parts, df
    )


def impute_low_rank(
    frames: FactorFrame,
    df: float,
    amounts: Amounts,
    power: float,
    rng: np.random.Generator | None,
) -> Array:
    """Return (d, n) directions, for rows that have a frame each or one for all."""
    n, precisions = len(amounts.values), 1 / frames.scales[0]
    loadings = frames.axes[0].T * np.sqrt(frames.variances[0] - 1)
    means, runs = frames.means * precisions, []
    for run in np.array_split(np.arange(n), -(-n // _ROWS_AT_ONCE)):
        Z, own = (
            (np.eye(len(run)), means[run])
            if len(means) > 1
            else (np.ones((len(run), 1)), means)
        )
        rows = RowLikelihood(
            PoweredTable.of(amounts.take(run), power),
            Z,
            FactorParameters(precisions, own.T, loadings),
            df,
        )
        runs.append(rows.completed(rows.posterior(), rng))
    return unit_columns(np.vstack(runs).T)
