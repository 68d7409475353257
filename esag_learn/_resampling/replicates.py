"""What one batch of replicates does. Each task returns None if none could be fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._distribution.frames import Population
from .._distribution.laws import radial_law
from .._fit import TRACE_WEIGHT, Fits, Procedure, refit_above
from .._utils.arrays import by_value
from .._utils.typing import Array, Streams


def population_of(procedure: Procedure, fit: Fits) -> Population:
    """Return the distributions of a batch of one."""
    return Population(procedure.frames(fit)[0], radial_law(fit.df[0]))


def parametric_task(
    procedure: Procedure,
    population: Population,
    summarise: Callable[[Array, Fits, Streams], Any] | None,
    streams: Streams,
) -> Any:
    """Draw and refit. Return the fits, or a summary of the data, fits and streams."""
    Y = population.draw(streams, procedure.n)
    fits = procedure.refit(Y, streams, population=population.frames)
    ok = np.flatnonzero(fits.ok)
    if not ok.size:
        return None
    if summarise is None:
        return fits[ok]
    return summarise(Y[ok], fits[ok], [streams[b] for b in ok])


def resampled_counts(size: int, streams: Streams) -> Array:
    """Return how often each of `size` groups is drawn, as (B, size) floats."""
    return np.array(
        [np.bincount(rng.integers(size, size=size), minlength=size) for rng in streams],
        float,
    )


def case_task(
    procedure: Procedure,
    Y: Array,
    groups: Array,
    streams: Streams,
    *,
    least_weight: float = 0.0,
    summarise: Callable[[Array, Fits], Any] | None = None,
) -> Any:
    """Resample the groups, numbered from 0, to which the columns of Y belong.

    Return the fits, or a summary of the weights and fits.
    """
    weights = resampled_counts(int(groups.max()) + 1, streams)[:, groups]
    fits = procedure.refit(Y[None], streams, weights=np.maximum(weights, least_weight))
    if not fits.ok.any():
        return None
    return summarise(weights[fits.ok], fits[fits.ok]) if summarise else fits[fits.ok]


def refit_without(procedure: Procedure, Y: Array, left_out: Array) -> Fits:
    """Fit all but a mask of rows. A level that has no other rows still gets a fit."""
    weights = np.where(left_out, TRACE_WEIGHT, 1.0)[None]
    return procedure.refit(Y[None], [np.random.default_rng(0)], weights=weights)


def future_tails(
    procedure: Procedure,
    at: Array | None,
    future: Population,
    n_draws: int,
    Y: Array,
    fits: Fits,
    streams: Streams,
) -> Array:
    """Return the tail probabilities, under each refit, of new draws from `future`."""
    new = np.stack([future.frames.sample(rng, n_draws, future.law) for rng in streams])

    def tails(df: float, index: Array) -> Array:
        frames = procedure.frames(fits[index], at)
        return radial_law(df).tail_probability(frames.d, *frames.locate(new[index]))

    return by_value(fits.df, tails)


# M's expectations are simulated from about this many times as many rows as the data's.
_DRAWS_PER_ROW = 10


class ModelComparison(NamedTuple):
    """A statistic that compares a restricted model with a full one."""

    statistic: str  # "lr", "roc", "d" or "m"
    null: Procedure
    full: Procedure

    def between(self, Y: Array, low: Fits, high: Fits, streams: Streams) -> Array:
        """Return the (B,) statistics, from the restricted fits and the full ones."""
        if self.statistic == "m":
            return self._moment_gaps(Y, low, streams)
        if self.statistic == "lr":
            return 2 * self.full.n * np.maximum(high.objective - low.objective, 0)
        before, after = self.null.means(low), self.full.means(high)
        length = np.maximum(np.linalg.norm(before, axis=1), 1e-100)
        ratio = np.linalg.norm(after, axis=1) / length
        if self.statistic == "d":  # the ratio times 2 - cos
            ratio = 2 * ratio - (before * after).sum(axis=1) / length**2
        return ratio.mean(axis=1)

    def _moment_gaps(self, Y: Array, low: Fits, streams: Streams) -> Array:
        """Return M, the squared length of the mean of y² - E₀y²."""
        expected = []
        for b, rng in enumerate(streams):
            population = population_of(self.null, low[[b]])
            drawn = population.draw([rng], _DRAWS_PER_ROW * self.null.n)[0]
            expected.append((drawn * drawn).mean(axis=1))
        return (((Y * Y).mean(axis=2) - expected) ** 2).sum(axis=1)

    def of_replicates(
        self, population: Population, Y: Array, low: Fits, streams: Streams
    ) -> Array | None:
        """Fit the full model too, if the statistic needs it."""
        if self.statistic == "m":
            return self._moment_gaps(Y, low, streams)
        high = refit_above(
            self.full, Y, self.full.refit(Y, streams, population=population.frames), low
        )
        ok = high.ok
        return self.between(Y[ok], low[ok], high[ok], []) if ok.any() else None
