"""What one batch of replicates does. Each task returns None if none could be fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._distribution.laws.student import radial_law
from .._distribution.pairing import Truth
from .._solvers.procedure import Fits, Procedure
from .._support.records import by_value
from .._support.typing import Array, Streams


def truth_of(procedure: Procedure, fit: Fits) -> Truth:
    """Return the distributions of a batch of one."""
    return Truth(procedure.frames(fit)[0], radial_law(fit.df[0]))


def parametric_task(
    procedure: Procedure,
    truth: Truth,
    summarise: Callable[[Array, Fits, Streams], Any] | None,
    streams: Streams,
) -> Any:
    """Draw and refit. Return the fits, or a summary of the data, fits and streams."""
    Y = truth.draw(streams, procedure.n)
    fits = procedure.refit(Y, streams, truth=truth.frames)
    ok = np.flatnonzero(fits.ok)
    if not ok.size:
        return None
    if summarise is None:
        return fits[ok]
    return summarise(Y[ok], fits[ok], [streams[b] for b in ok])


def case_task(
    procedure: Procedure, Y: Array, groups: Array, streams: Streams
) -> Fits | None:
    """Resample the groups, numbered from 0, to which the columns of Y belong."""
    size = int(groups.max()) + 1
    counts = [
        np.bincount(rng.integers(size, size=size), minlength=size) for rng in streams
    ]
    fits = procedure.refit(Y[None], streams, weights=np.array(counts, float)[:, groups])
    return fits[fits.ok] if fits.ok.any() else None


def future_tails(
    procedure: Procedure,
    at: Array | None,
    future: Truth,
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
