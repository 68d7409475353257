"""What one batch of replicates does. Each task returns None if none could be fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._distribution.frames import Frame
from .._distribution.laws import RadialLaw
from .._fit import TRACE_WEIGHT, Estimates, Fit
from .._utils.typing import Array, Streams


def parametric_task(
    fit: Fit,
    summarise: Callable[[Array, Fit, Streams], Any],
    streams: Streams,
    source: Fit | None = None,
) -> Any:
    """Draw from the fit or another `source`, refit, and summarise rows and refits."""
    source = fit if source is None else source
    Y = source.sample(streams)
    refits = fit.refit(Y, streams, source=source)
    ok = np.flatnonzero(refits.ok)
    return summarise(Y[ok], refits[ok], [streams[b] for b in ok]) if ok.size else None


def resampled_counts(size: int, streams: Streams) -> Array:
    """Return how often each of `size` groups is drawn, as (B, size) floats."""
    return np.array(
        [np.bincount(rng.integers(size, size=size), minlength=size) for rng in streams],
        float,
    )


def case_task(
    fit: Fit,
    Y: Array,
    groups: Array,
    summarise: Callable[[Array, Fit], Any],
    streams: Streams,
    least_weight: float = 0.0,
) -> Any:
    """Resample the rows' groups, refit, and summarise the weights and the refits."""
    weights = resampled_counts(int(groups.max()) + 1, streams)[:, groups]
    refits = fit.refit(Y[None], streams, weights=np.maximum(weights, least_weight))
    return summarise(weights[refits.ok], refits[refits.ok]) if refits.ok.any() else None


def refit_without(fit: Fit, Y: Array, left_out: Array) -> Estimates:
    """Fit all but a mask of rows. A level that has no other rows still gets a fit."""
    weights = np.where(left_out, TRACE_WEIGHT, 1.0)[None]
    return fit.estimate(Y[None], [np.random.default_rng(0)], weights, None)


def estimates_of(weights: Array, refits: Fit) -> Estimates:
    return refits.estimates


def future_tails(
    at: Array | None,
    future: Frame,
    law: RadialLaw,
    n_draws: int,
    Y: Array,
    refits: Fit,
    streams: Streams,
) -> Array:
    """Return the tail probabilities, under each refit, of new draws from `future`."""
    new = np.stack([future.sample(rng, n_draws, law) for rng in streams])
    return refits.tail_probabilities(new, at)


# M's expectations are simulated from about this many times as many rows as the data's.
_DRAWS_PER_ROW = 10


def comparison(name: str, Y: Array, null: Fit, full: Fit, streams: Streams) -> Array:
    """Return the (B,) values of "lr", "roc", "d" or "m", given both models' fits."""
    if name == "m":  # the squared length of the mean of y² - E₀y²
        draws = (
            null[[b]].sample([x], _DRAWS_PER_ROW * null.n)[0]
            for b, x in enumerate(streams)
        )
        expected = [(x * x).mean(axis=1) for x in draws]
        return (((Y * Y).mean(axis=2) - expected) ** 2).sum(axis=1)
    if name == "lr":
        gains = full.estimates.objective - null.estimates.objective
        return 2 * full.n * np.maximum(gains, 0)
    before, after = null.means(), full.means()
    length = np.maximum(np.linalg.norm(before, axis=1), 1e-100)
    ratio = np.linalg.norm(after, axis=1) / length
    if name == "d":  # the ratio times 2 - cos
        ratio = 2 * ratio - (before * after).sum(axis=1) / length**2
    return ratio.mean(axis=1)


def compare_replicates(
    name: str, full: Fit, source: Fit, Y: Array, null: Fit, streams: Streams
) -> Array | None:
    """Fit the full model to draws from `source` too, if the statistic needs it."""
    if name == "m":
        return comparison(name, Y, null, full, streams)
    full = full.refit(Y, streams, source=source).at_least(null, Y)
    ok = full.ok
    return comparison(name, Y[ok], null[ok], full[ok], []) if ok.any() else None
