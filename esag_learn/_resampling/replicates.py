"""What one batch of replicates does. Each task returns None if none could be fitted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._distribution.frames import Frame, draw
from .._distribution.laws import RadialLaw
from .._models.base import TRACE_WEIGHT, Model
from .._rows import Rows
from .._utils.typing import Array, Streams

Summarise: TypeAlias = Callable[[Rows, Model, Streams], Any]


def _of_those_fitted(
    summarise: Summarise, rows: Rows, fits: Model, streams: Streams
) -> Any:
    ok = np.flatnonzero(fits.ok)
    return (
        summarise(rows[ok], fits[ok], [streams[b] for b in ok.tolist()])
        if ok.size
        else None
    )


def parametric_task(
    model: Model,
    rows: Rows,
    summarise: Summarise,
    streams: Streams,
    source: Model | None = None,
) -> Any:
    """Draw from the model or another `source`, refit, and summarise rows and refits."""
    drawn = (source or model).sample(rows, streams)
    return _of_those_fitted(
        summarise, drawn, model.refit(drawn, streams, source or model), streams
    )


def resampled_counts(size: int, streams: Streams) -> Array:
    """Return how often each of `size` groups is drawn, as (B, size) floats."""
    return np.array(
        [np.bincount(rng.integers(size, size=size), minlength=size) for rng in streams],
        float,
    )


def case_task(model: Model, rows: Rows, summarise: Summarise, streams: Streams) -> Any:
    """Resample the rows or their groups, refit, and summarise likewise."""
    groups = np.arange(rows.n) if rows.groups is None else rows.groups
    weights = resampled_counts(int(groups.max()) + 1, streams)[:, groups]
    resamples = replace(rows, weights=weights)
    return _of_those_fitted(
        summarise, resamples, model.refit(resamples, streams), streams
    )


def refit_without(model: Model, rows: Rows, left_out: Array) -> Model:
    """Fit all but a mask of rows. A level that has no other rows still gets a fit."""
    weights = np.where(left_out, TRACE_WEIGHT, 1.0)[None]
    return model.refit(replace(rows, weights=weights), [np.random.default_rng(0)])


def future_tails(
    at: Array | None,
    future: Frame,
    law: RadialLaw,
    n_draws: int,
    rows: Rows,
    refits: Model,
    streams: Streams,
) -> Array:
    """Return the tail probabilities, under each refit, of new draws from `future`."""
    new = np.stack([future.sample(rng, n_draws, law) for rng in streams])
    return refits.tail_probabilities(new, at)


# M's expectations are simulated from about this many times as many rows as the data's.
_DRAWS_PER_ROW = 10


def comparison(
    name: str, rows: Rows, null: Model, full: Model, streams: Streams
) -> Array:
    """Return the (B,) values of "lr", "roc", "d" or "m", given both models' fits."""
    if name == "m":  # the squared length of the mean of y² - E₀y²
        count = _DRAWS_PER_ROW * rows.n
        draws = (
            draw(null[[b]].frames(rows.W)[0], [x], count, null[[b]].law)[0]
            for b, x in enumerate(streams)
        )
        expected = [(x * x).mean(axis=1) for x in draws]
        return (((rows.stack().Y ** 2).mean(axis=2) - expected) ** 2).sum(axis=1)
    if name == "lr":
        return 2 * rows.n * np.maximum(full.objective - null.objective, 0)
    before, after = null.means(rows.W), full.means(rows.W)
    length = np.maximum(np.linalg.norm(before, axis=1), 1e-100)
    ratio = np.linalg.norm(after, axis=1) / length
    if name == "d":  # the ratio times 2 - cos
        ratio = 2 * ratio - (before * after).sum(axis=1) / length**2
    return ratio.mean(axis=1)


def compare_replicates(
    name: str, full: Model, source: Model, rows: Rows, null: Model, streams: Streams
) -> Array | None:
    """Fit the full model to draws from `source` too, if the statistic needs it."""
    if name == "m":
        return comparison(name, rows, null, full, streams)
    full = full.refit(rows, streams, source).at_least(null, rows)
    ok = full.ok
    return comparison(name, rows[ok], null[ok], full[ok], []) if ok.any() else None
