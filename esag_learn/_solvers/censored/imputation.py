"""Values for censored cells, under the distributions that their rows are given."""

import numpy as np

from ..._distribution.frames import Frame
from ..._distribution.low_rank_frames import FactorFrame
from ..._utils.linalg import dot
from ..._utils.typing import Array, Streams
from ..low_rank.likelihood import impute_low_rank, inverse_mills_ratio
from .amounts import Amounts, CensoredRows
from .likelihood import FramedLatent, draw_censored_cells

# Saved imputers give the values that this many sweeps reach.
_SWEEPS = 25


def impute(
    frames: Frame,
    df: float,
    amounts: Amounts,
    power: float,
    streams: Streams,
    by_means: bool = False,
) -> Array:
    """Return (d, n) directions, for rows that have a frame each or one for all.

    With a stream, the censored cells are drawn. Otherwise a low rank puts them at their
    expected values. A full shape does so `by_means`, and else puts each row as near to
    its mean as the limits allow.
    """
    if not amounts.censored.any():
        return amounts.on_sphere(power).Y[0]
    if isinstance(frames, FactorFrame):
        df = df if streams or by_means else np.inf  # a region knows no df
        rng = streams[0] if streams else None
        return impute_low_rank(frames, df, amounts, power, rng)
    rows = amounts.on_sphere(power)
    if streams:
        latent = FramedLatent(frames, len(amounts.values), df)
        return draw_censored_cells(rows, latent, streams)[0, 0]
    return _sweep(frames, df, rows, by_means)


def _sweep(frames: Frame, df: float, rows: CensoredRows, by_means: bool) -> Array:
    """Move each censored cell in turn to its conditional mean, or else to its mode."""
    (d, n), mu = rows.Y[0].shape, frames.mu.T
    censored, sides = rows.censored[0], rows.sides[0]
    precision = np.broadcast_to(frames.times(np.eye(d), -1), (n, d, d))
    for _ in range(_SWEEPS):
        Y, upper = rows.Y[0], rows.upper[0]
        # Each row's typical radius and weight, given its direction.
        length = np.sqrt(np.einsum("jn,njk,kn->n", Y, precision, Y))
        along = dot(Y, mu) / length  # since V⁻¹μ = μ
        across = dot(mu, mu) - along * along
        weight = (df + d - 1) / (df + across) if df < np.inf else np.ones(n)
        radius = np.maximum(along, 1) / length

        errors, limits = radius * Y - mu, radius * upper - mu
        for j in np.flatnonzero(censored.any(axis=1)):
            i = np.flatnonzero(censored[j])
            own = precision[i, j].T
            mean = errors[j, i] - dot(own, errors[:, i]) / own[j]
            spread = sides[j, i] / np.sqrt(own[j] * weight[i])
            bound = (limits[j, i] - mean) / spread
            z = -inverse_mills_ratio(bound) if by_means else np.minimum(bound, 0)
            errors[j, i] = mean + z * spread
        rows = rows.with_points(np.where(censored, (mu + errors) / radius, Y)[None])
    return rows.Y[0]
