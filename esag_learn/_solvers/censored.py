"""The likelihood of rows with censored cells under a full shape, and draws of them.

It is the density of the observed cells' direction, times the chance that the others lie
within their bounds. With the observed parts first, V's Cholesky factor gives both. The
first is an integral over the radius. The second is an orthant probability, found by
conditioning on one cell after another: the Geweke–Hajivassiliou–Keane (GHK) simulator.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, logsumexp

from .._distribution.frames import EigenFrame, Frame
from .._distribution.laws import RadialPeak, angular_term
from .._distribution.low_rank_frames import FactorFrame
from .._utils.arrays import Array, Streams, dot, join, polar, unit_columns
from .amounts import Amounts, CensoredRows
from .factor_likelihood import impute_low_rank, inverse_mills_ratio, normal_below
from .regression.links import Link, LogLink, TransportedBasis


@lru_cache(maxsize=16)
def stratified_uniforms(dimensions: int, count: int) -> Array:
    """Return a (dimensions, count) Latin hypercube in mirrored pairs. Do not write."""
    # NumPy keeps this generator's stream for good, and saved models rely on it.
    rng, half = np.random.RandomState(0), count // 2
    strata = np.array([rng.permutation(half) for _ in range(dimensions)])
    points = (strata + 0.5) / count
    points = np.where(rng.random_sample(points.shape) < 0.5, points, 1 - points)
    return np.hstack([points, 1 - points])


class RowMatrices(NamedTuple):
    """Row i's matrix is `shared` + left_i right_iᵀ."""

    shared: Array  # (B, d, d)
    left: Array  # (B, d, n, rank)
    right: Array

    def times(self, X: Array) -> Array:
        """Multiply each of (B, d, n) columns by its own matrix."""
        along = np.einsum("bjnk,bjn->bnk", self.right, X)
        return self.shared @ X + np.einsum("bjnk,bnk->bjn", self.left, along)

    def dense(self, b: int, rows: Array) -> Array:
        """Return the (m, d, d) matrices of some rows of one data set."""
        left, right = self.left[b][:, rows], self.right[b][:, rows]
        return self.shared[b] + left.swapaxes(0, 1) @ right.transpose(1, 2, 0)


class Latent(NamedTuple):
    """Each row's μ and V, for B data sets, as a link's linear predictors."""

    link: Link
    mu: Array  # (B, d, n)
    shape: Array  # (B, g, n or 1)
    df: float

    def covariance(self) -> RowMatrices:
        return self._power_of_V(1)

    def root(self) -> RowMatrices:
        return self._power_of_V(0.5)

    def _power_of_V(self, exponent: float) -> RowMatrices:
        link, (B, d, n) = self.link, self.mu.shape
        if not link.size:
            return _shared_matrices(np.broadcast_to(np.eye(d), (B, d, d)), n)
        if (
            self.shape.shape[2] > 1
            or not isinstance(link, LogLink)
            or not isinstance(link.basis, TransportedBasis)
        ):
            pairs = zip(self.mu, self.shape, strict=True)
            each_row = join([link.frames(*pair)[None] for pair in pairs])
            return _own_matrices(each_row, exponent)
        # Transport is a reflection along m, so it changes a matrix by a rank of two.
        centre = np.repeat(link.basis.reference[-1][:, None], B, axis=1)
        shared = _matrices(link.frames(centre, self.shape[..., 0].T), exponent)
        mirror = link.basis.mirror(polar(self.mu.swapaxes(0, 1))[1])
        m, dual = (x.swapaxes(0, 1) for x in mirror)
        image = shared @ dual
        image -= 0.5 * (image * dual).sum(axis=1, keepdims=True) * m
        left, right = np.stack([m, image], axis=-1), np.stack([image, m], axis=-1)
        return RowMatrices(shared, -left, right)


class FramedLatent(NamedTuple):
    """One data set of n rows, with a frame for each or one for all."""

    frames: Frame
    n: int
    df: float

    @property
    def mu(self) -> Array:
        return np.broadcast_to(self.frames.mu.T, (1, self.frames.d, self.n))

    def covariance(self) -> RowMatrices:
        if self.frames.count > 1:
            return _own_matrices(self.frames.in_full()[None], 1)
        return _shared_matrices(_matrices(self.frames.in_full(), 1), self.n)


def _shared_matrices(shared: Array, n: int) -> RowMatrices:
    none = np.zeros((*shared.shape[:2], n, 0))
    return RowMatrices(shared, none, none)


def _own_matrices(frames: EigenFrame, exponent: float) -> RowMatrices:
    B, n, d, _ = frames.axes.shape
    identity = np.broadcast_to(np.eye(d)[:, None], (B, d, n, d))
    own = _matrices(frames, exponent).swapaxes(1, 2)
    return RowMatrices(np.zeros((B, d, d)), own, identity)


def _matrices(frames: EigenFrame, exponent: float) -> Array:
    scaled = frames.axes * frames.scales()[..., None] ** exponent
    return scaled.swapaxes(-1, -2) @ scaled


# Of the trapezoid rule for the log of the radius, in widths of its peak.
_STEP = 0.25
# So many degrees of freedom give Gaussian tails to seven digits.
_GAUSSIAN_DF = 1e9


class Radius:
    """The law of the latent radius and weight, given the direction alone.

    It is for m rows of k coordinates each, in units in which V is I. μ has the
    component `along` each row's direction, and the squared length `across` it.
    """

    def __init__(
        self, k: Array | int, df: float, along: Array, across: Array, half_width: float
    ) -> None:
        self._k, self._df = k, min(df, _GAUSSIAN_DF)
        self._along, self._inflation = along[:, None], np.maximum(across, 0) / self._df
        self._scale = np.sqrt(1 + self._inflation)
        self._peak = RadialPeak.at(k, self._df, along / self._scale)
        self._grid = np.arange(-half_width, half_width + _STEP / 2, _STEP)
        self._heights = self._peak.heights(self._grid)

    def angular_term(self) -> Array:
        """Return g, which is the direction's log-density where V is I."""
        integral = self._peak.log_integral(self._heights, _STEP)
        return angular_term(self._k, self._df, integral, self._inflation)

    def quantiles(self, levels: Array) -> Array:
        """Return the radii at (m or 1, draws) probabilities."""
        ends = np.cumsum(self._heights, axis=1)
        mass = levels * ends[:, -1:]
        cell = (ends[:, None, :-1] < mass[..., None]).sum(axis=2)
        end = np.take_along_axis(ends, cell, axis=1)
        height = np.take_along_axis(self._heights, cell, axis=1)
        position = self._grid[cell] + _STEP * (0.5 - (end - mass) / height)
        ratios = np.exp(self._peak.log_ratios(position))
        return self._scale[:, None] * self._peak.mode * ratios

    def weight_rates(self, radii: Array) -> Array:
        """Return the rates of w's gamma law, whose shape is (df + k)/2."""
        return 0.5 * (self._df * self._scale[:, None] ** 2 + (radii - self._along) ** 2)


# Draws for each row: enough to report a likelihood to about 0.01, enough to compare
# models on the same points, and the pool from which an imputation is taken.
DRAWS, ROUGH_DRAWS, _POOL = 512, 16, 24
# The size of a block of rows' draws: 4 MB.
_VALUES_AT_ONCE = 2**19


def censored_log_density(
    rows: CensoredRows, latent: Latent, draws: int = DRAWS
) -> Array:
    """Return the (B, n) log-likelihoods, on the sphere of each row's observed parts."""
    result = np.empty(rows.Y[:, 0].shape)
    for b, some, ordered in _ordered_blocks(rows, latent, draws):
        log_density, log_weights, _ = _condition(ordered, latent.df, draws, None)
        result[b, some] = log_density + logsumexp(log_weights, axis=1)
        result[b, some] -= math.log(log_weights.shape[1])
    return result


def draw_censored_cells(
    rows: CensoredRows, latent: Latent | FramedLatent, streams: Streams, count: int = 1
) -> Array:
    """Return (count, B, d, n) directions whose censored cells are drawn.

    Each is one of its row's GHK draws, chosen with a chance in proportion to its weight
    (sampling-importance-resampling). Each data set has a stream of its own.
    """
    result, pool = np.tile(rows.Y, (count, 1, 1, 1)), max(_POOL, 2 * count)
    for b, some, ordered in _ordered_blocks(rows, latent, pool, only_censored=True):
        _, log_weights, points = _condition(ordered, latent.df, pool, streams[b])
        noise = streams[b].gumbel(size=(count, *log_weights.shape))
        each = np.arange(len(some))
        chosen = points[each, :, (log_weights + noise).argmax(axis=2)]
        chosen = chosen[:, each[:, None], np.argsort(ordered.order, axis=1)]
        result[:, b][..., some] = unit_columns(chosen.swapaxes(1, 2))
        result[:, b][..., some] *= rows.sides[b][:, some]
    return result


class _OrderedRows(NamedTuple):
    """m rows whose observed parts come first, and whose missing ones come last.

    A coordinate that lies above its bound has had its sign changed, to lie below one.
    """

    V: Array  # (m, d, d)
    y: Array  # (m, d) of length 1, and 0 in the censored cells
    upper: Array
    observed: Array
    mu: Array
    order: Array  # the parts' own numbers


def _ordered_blocks(
    rows: CensoredRows,
    latent: Latent | FramedLatent,
    draws: int,
    only_censored: bool = False,
) -> Iterator[tuple[int, Array, _OrderedRows]]:
    """Yield a data set's number, the numbers of some of its rows, and those rows."""
    (B, d, _), covariance = rows.Y.shape, latent.covariance()
    size = max(_VALUES_AT_ONCE // (d * max(d, draws)), 4)
    for b in range(B):
        # Rows with equally many censored cells share most steps.
        counts = rows.censored[b].sum(axis=0)
        by_count = np.argsort(counts, kind="stable")
        by_count = by_count[counts[by_count] >= only_censored]
        for start in range(0, len(by_count), size):
            some = by_count[start : start + size]
            y, upper, censored, sides = (x[b].T[some] for x in rows.parts())
            mu = latent.mu[b].T[some]
            V = sides[:, :, None] * sides[:, None] * covariance.dense(b, some)
            length = np.linalg.norm(y * ~censored, axis=1, keepdims=True)
            y, upper, mu = y * ~censored / length, sides * upper / length, sides * mu
            # The tightest bounds go first, which makes the draws' weights most even.
            slack = (y * mu).sum(axis=1, keepdims=True) * upper - mu
            slack /= np.sqrt(V.diagonal(0, 1, 2))
            order = np.where(censored, slack, -np.inf).argsort(axis=1, kind="stable")
            each = np.arange(len(some))[:, None]
            V = V[each[..., None], order[..., None], order[:, None]]
            y, upper, censored, mu = (x[each, order] for x in (y, upper, censored, mu))
            yield b, some, _OrderedRows(V, y, upper, ~censored, mu, order)


def _factor_and_whiten(V: Array, vectors: Array) -> tuple[Array, Array]:
    """Return Cholesky factors L, and L⁻¹ times (m, 2, d) vectors, by bordering V."""
    m, d, _ = V.shape
    bordered = np.zeros((m, d + 2, d + 2))
    bordered[:, :d, :d], bordered[:, d:, :d] = V, vectors
    bordered[:, d:, d:] = 1e100 * np.eye(2)
    factor = np.linalg.cholesky(bordered)  # it reads the lower triangle alone
    return factor[:, :d, :d], factor[:, d:, :d]


def _condition(
    rows: _OrderedRows, df: float, draws: int, rng: np.random.Generator | None
) -> tuple[Array, Array, Array]:
    """Draw the radius, and then each censored cell given those before it (GHK).

    Return the (m,) log-densities of the observed parts' directions, and the (m, draws)
    logs of the draws' weights, whose mean is the chance that every bound holds. With an
    `rng`, also return the (m, d, draws) latent vectors. Without one, all rows and
    models use the same fixed points, so that likelihoods can be compared.
    """
    V, y, upper, observed, mu, _ = rows
    (m, d), k = y.shape, observed.sum(axis=1)
    L, whitened = _factor_and_whiten(V, np.stack([y, mu], axis=1))
    whitened, diagonal = whitened * observed[:, None], L.diagonal(0, 1, 2)
    length = np.linalg.norm(whitened[:, 0], axis=1)
    unit = whitened[:, 0] / length[:, None]
    along = (unit * whitened[:, 1]).sum(axis=1)
    across = ((whitened[:, 1] - along[:, None] * unit) ** 2).sum(axis=1)
    law = Radius(k, df, along, across, half_width=4 if rng else 7)
    log_density = law.angular_term() - k * np.log(length)
    log_density -= (np.log(diagonal) * observed).sum(axis=1)
    # A missing cell has no bound, so the likelihood need not draw it.
    is_drawn = ~observed if rng else ~observed & np.isfinite(upper)
    if not is_drawn.any():
        return log_density, np.zeros((m, 1)), np.empty(0)

    fixed = stratified_uniforms(d + 2, draws)
    radii = law.quantiles(rng.random((m, draws)) if rng else fixed[:1])
    root_weights = np.ones((1, 1))
    if df < np.inf:
        shapes, index = np.unique((df + k) / 2, return_inverse=True)
        if rng:
            gammas = rng.standard_gamma(shapes[index, None], (m, draws))
        else:
            gammas = gammaincinv(shapes[:, None], fixed[1])[index]
        root_weights = np.sqrt(gammas / law.weight_rates(radii))

    # Given the radius s, the latent vector's mean is s·slope + shift.
    slope, offset = (whitened @ L.swapaxes(1, 2)).swapaxes(0, 1)
    gain, shift = np.where(is_drawn, upper - slope, np.inf), mu - offset
    radii, log_levels = radii / length[:, None], np.log(fixed[2:])
    positions = np.flatnonzero(is_drawn.any(axis=0))
    first, z, log_weights = positions[0], np.zeros((m, d, draws)), np.zeros((m, draws))
    for j in positions:
        room = root_weights * (radii * gain[:, j, None] - shift[:, j, None])
        room -= (L[:, j, None, first:j] @ z[:, first:j])[:, 0]
        levels = -rng.standard_exponential((m, draws)) if rng else log_levels[j - k]
        drawn, log_mass = normal_below(room / diagonal[:, j, None], levels)
        z[:, j] = drawn * is_drawn[:, j, None]
        log_weights += log_mass
    if not rng:
        return log_density, log_weights, np.empty(0)
    points = radii[:, None] * np.where(observed, y, slope)[..., None]
    points += (shift * ~observed)[..., None] + L @ z / root_weights[:, None]
    return log_density, log_weights, points


# Values for censored cells, under the distributions that their rows are given.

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
