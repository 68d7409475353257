"""The density of the seen cells' direction, times the chance of the hidden ones.

With the seen parts first, V's Cholesky factor gives both. The first is an integral over
the radius. The second is an orthant probability, taken by conditioning on one cell
after another (the GHK method), on the same fixed points for every row and model.
"""

import math

import numpy as np
from scipy.special import gammaincinv, logsumexp

from ..._distribution.stratified import stratified_uniforms
from ..._support.typing import Array
from .gibbs import normal_below
from .latent import Latent
from .radius import Radius
from .rows import CensoredRows

# Enough to report a likelihood, and enough to compare models on the same points.
DRAWS, ROUGH_DRAWS = 512, 16
_VALUES_AT_ONCE = 2**19


def censored_log_density(
    rows: CensoredRows, latent: Latent, draws: int = DRAWS
) -> Array:
    """Return (B, n) values, on the sphere of each row's seen parts."""
    (B, d, n), V = rows.Y.shape, latent.covariance()
    spreads, result = np.sqrt(V.diagonal()), np.empty((B, n))
    size = max(_VALUES_AT_ONCE // (d * max(d, draws)), 4)
    for b in range(B):
        # Rows with as many seen parts share most steps.
        by_count = np.argsort(rows.censored[b].sum(axis=0), kind="stable")
        for some in np.array_split(by_count, -(-n // size)):
            y, upper, censored, sides, mu, spread = (
                x[b].T[some] for x in (*rows.parts(), latent.mu, spreads)
            )
            length = np.linalg.norm(y * ~censored, axis=1, keepdims=True)
            # A coordinate above its bound is, with its sign changed, one below it.
            y, upper, mu = y * ~censored / length, sides * upper / length, sides * mu
            # The tightest bounds go first, which makes the draws' weights most even.
            slack = ((y * mu).sum(axis=1, keepdims=True) * upper - mu) / spread
            order = np.argsort(
                np.where(censored, slack, -np.inf), axis=1, kind="stable"
            )
            each = np.arange(len(some))[:, None]
            signs = sides[:, :, None] * sides[:, None]
            matrices = (signs * V.dense(b, some))[
                each[..., None], order[..., None], order[:, None]
            ]
            vectors = (x[each, order] for x in (y, upper, ~censored, mu))
            result[b, some] = _in_order(matrices, *vectors, df=latent.df, draws=draws)
    return result


def _factor_and_whiten(V: Array, vectors: Array) -> tuple[Array, Array]:
    """Return Cholesky factors L, and L⁻¹ times (m, 2, d) vectors, by bordering V."""
    m, d, _ = V.shape
    bordered = np.zeros((m, d + 2, d + 2))
    bordered[:, :d, :d], bordered[:, d:, :d] = V, vectors
    bordered[:, d:, d:] = 1e100 * np.eye(2)
    factor = np.linalg.cholesky(bordered)  # it reads the lower triangle alone
    return factor[:, :d, :d], factor[:, d:, :d]


def _in_order(
    V: Array,
    y: Array,
    upper: Array,
    observed: Array,
    mu: Array,
    *,
    df: float,
    draws: int,
) -> Array:
    """Take (m, d) rows whose seen parts come first, and the unmeasured ones last."""
    L, whitened = _factor_and_whiten(V, np.stack([y, mu], axis=1))
    whitened = whitened * observed[:, None]
    k, diagonal = observed.sum(axis=1), L.diagonal(0, 1, 2)
    length = np.linalg.norm(whitened[:, 0], axis=1)
    unit = whitened[:, 0] / length[:, None]
    along = (unit * whitened[:, 1]).sum(axis=1)
    across = ((whitened[:, 1] - along[:, None] * unit) ** 2).sum(axis=1)
    law = Radius(k, df, along, across, half_width=7)
    log_density = (
        law.angular_term()
        - k * np.log(length)
        - (np.log(diagonal) * observed).sum(axis=1)
    )
    bounded = ~observed & np.isfinite(upper)
    if not bounded.any():
        return log_density

    levels = stratified_uniforms(y.shape[1] + 2, draws)
    radii, root_weights = law.quantiles(levels[:1]), np.ones(1)
    if df < np.inf:
        counts, index = np.unique(k, return_inverse=True)
        gammas = gammaincinv((df + counts[:, None]) / 2, levels[1])[index]
        root_weights = np.sqrt(gammas / law.weight_rates(radii))
    # Given s, a hidden cell's mean is μ + s·slope - offset.
    slope, offset = (whitened @ L.swapaxes(1, 2)).swapaxes(0, 1)
    gain, shift = np.where(bounded, upper - slope, np.inf), mu - offset
    radii, log_levels = radii / length[:, None], np.log(levels[2:])
    positions = np.flatnonzero(bounded.any(axis=0))
    first, z = positions[0], np.zeros((len(y), y.shape[1], draws))
    log_chances = np.zeros((len(y), draws))
    for j in positions:
        room = root_weights * (radii * gain[:, j, None] - shift[:, j, None])
        room -= (L[:, j, None, first:j] @ z[:, first:j])[:, 0]
        drawn, log_mass = normal_below(room / diagonal[:, j, None], log_levels[j - k])
        z[:, j] = drawn * bounded[:, j, None]
        log_chances += log_mass
    return log_density + logsumexp(log_chances, axis=1) - math.log(draws)
