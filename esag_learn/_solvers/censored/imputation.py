"""Draws of the hidden cells, given the seen ones and a model.

Completes rows with hidden cells, under the distributions that they are given.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import log_ndtr

from ..._distribution.frames import Frame
from ..._distribution.low_rank_frames import FactorFrame
from ..._utils.typing import Array, Streams
from ..low_rank.likelihood import impute_low_rank, normal_below
from .amounts import Amounts, CensoredRows
from .likelihood import FramedLatent, Latent, Radius

# From a first guess, the chain has forgotten it after this many sweeps.
BURN_IN = 8
_SWEEPS_TO_REST = 24


def _mean_below(bounds: Array) -> Array:
    return -np.exp(-0.5 * bounds**2 - log_ndtr(bounds)) / math.sqrt(2 * math.pi)


class Sampler:
    """A Gibbs sampler for one pattern of hidden cells, which it lists part by part."""

    def __init__(self, censored: Array) -> None:
        _, d, n = censored.shape
        part, b, i = np.nonzero(censored.swapaxes(0, 1))
        self._cells, self._owners = (b, part, i), b * n + i
        self._places = (b * d + part) * n + i
        edges = np.searchsorted(part, np.arange(d + 1)).tolist()
        runs = enumerate(itertools.starmap(slice, itertools.pairwise(edges)))
        self._runs = [(j, run) for j, run in runs if run.start < run.stop]
        # Each data set draws its own cells' numbers, whatever else is in the stack.
        self._from_sets = np.argsort(np.argsort(b, kind="stable"))
        self._counts = censored.sum(axis=(1, 2))

    def chain(
        self,
        rows: CensoredRows,
        latent: Latent | FramedLatent,
        streams: Streams,
        by_means: bool = False,
    ) -> Iterator[CensoredRows]:
        """Yield the rows after each sweep.

        With no streams nothing is drawn: each step takes its mode, or its mean.
        """
        P, cells, mu = latent.precision(), self._cells, latent.mu
        left, right, diagonal = P.left[cells], P.right[cells], P.diagonal()[cells]
        ones, sides = np.ones(left.shape[1]), rows.sides[cells]
        while True:
            radius, weight = _draw_radii(rows.Y, P.times(rows.Y), latent, streams)
            errors = np.ascontiguousarray(radius[:, None] * rows.Y - mu)
            flat = errors.reshape(-1)
            projections = P.project(errors).reshape(radius.size, -1)
            spread = 1 / np.sqrt(diagonal * weight.take(self._owners))
            room = (
                radius.take(self._owners) * rows.upper[cells]
                - mu[cells]
                - errors[cells]
            )
            log_levels = self._log_levels(streams)
            for j, run in self._runs:
                owners = self._owners[run]
                own = projections.take(owners, axis=0)
                pull = (P.shared[:, j, None] @ errors).take(owners)
                pull += (left[run] * own) @ ones
                to_mean = -pull / diagonal[run]
                bound = sides[run] * (room[run] - to_mean) / spread[run]
                if streams:
                    z = normal_below(bound, log_levels[run])[0]
                else:
                    z = _mean_below(bound) if by_means else np.minimum(bound, 0)
                move = to_mean + sides[run] * z * spread[run]
                flat[self._places[run]] += move
                projections[owners] = own + right[run] * move[:, None]
            rows = rows.with_points(
                np.where(rows.censored, (mu + errors) / radius[:, None], rows.Y)
            )
            yield rows

    def _log_levels(self, streams: Streams) -> Array:
        if not streams:
            return np.empty(0)
        pairs = zip(streams, self._counts, strict=True)
        return -np.concatenate([rng.standard_exponential(m) for rng, m in pairs])[
            self._from_sets
        ]

    def after(
        self,
        sweeps: int,
        rows: CensoredRows,
        latent: Latent | FramedLatent,
        streams: Streams,
    ) -> CensoredRows:
        return next(
            itertools.islice(self.chain(rows, latent, streams), sweeps - 1, None)
        )


def _draw_radii(
    Y: Array, solved: Array, latent: Latent | FramedLatent, streams: Streams
) -> tuple[Array, Array]:
    """Return the (B, n) s and w, given the directions and their products with P."""
    (B, d, n), mu, df = Y.shape, latent.mu, latent.df
    length = np.sqrt((Y * solved).sum(axis=1))
    along = (Y * mu).sum(axis=1) / length  # since Pμ = μ
    across = (mu * mu).sum(axis=1) - along * along
    if not streams:
        weights = (df + d - 1) / (df + across) if df < np.inf else np.ones((B, n))
        return np.maximum(along, 1) / length, weights
    law = Radius(d, df, along.ravel(), across.ravel(), half_width=4)
    radii = law.quantiles(np.concatenate([rng.random((n, 1)) for rng in streams]))
    weights = np.ones((B, n))
    if df < np.inf:
        gammas = np.array([rng.standard_gamma((df + d) / 2, n) for rng in streams])
        weights = gammas / law.weight_rates(radii).reshape(B, n)
    return radii.reshape(B, n) / length, weights


def completions(
    rows: CensoredRows, latent: Latent | FramedLatent, streams: Streams, count: int
) -> list[Array]:
    """Return successive (B, d, n) completions, from a first guess."""
    chain = Sampler(rows.censored).chain(rows, latent, streams)
    return [x.Y for x in itertools.islice(chain, BURN_IN, BURN_IN + count)]


def impute_full_shape(
    frames: Frame,
    df: float,
    rows: CensoredRows,
    streams: Streams,
    by_means: bool = False,
) -> Array:
    """Return one data set's (d, n) directions, as `impute` describes."""
    if not rows.censored.any():
        return rows.Y[0]
    chain = Sampler(rows.censored).chain(
        rows, FramedLatent(frames, rows.Y.shape[2], df), streams, by_means
    )
    return next(
        itertools.islice(chain, BURN_IN if streams else _SWEEPS_TO_REST, None)
    ).Y[0]


def impute(
    frames: Frame,
    df: float,
    amounts: Amounts,
    power: float,
    streams: Streams,
    by_means: bool = False,
) -> Array:
    """Return (d, n) directions, with the hidden cells drawn.

    With no streams they are put at their expected values. Under a full shape that takes
    `by_means`: otherwise the rows lie as near to their means as they can.
    """
    if isinstance(frames, FactorFrame) and amounts.censored.any():
        df = df if streams or by_means else np.inf  # a region knows no df
        return impute_low_rank(
            frames, df, amounts, power, streams[0] if streams else None
        )
    return impute_full_shape(frames, df, amounts.on_sphere(power), streams, by_means)
