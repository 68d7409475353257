"""What one batch of replicates does. `truth` is the (G,) frames to draw from."""

import numpy as np

from .._distribution.frame import Frame
from .._distribution.laws.gaussian_tail import tail_probability
from .._distribution.pairing import draw
from .._support.typing import Array
from .fit_statistics import fit_statistics
from .procedures import Procedure, select
from .runner import Results, Streams


def _simulate(
    procedure: Procedure, truth: Frame, streams: Streams
) -> tuple[Array, Results, Streams]:
    """Draw and refit. Return the data, fits and streams of those that worked."""
    Y = np.stack([draw(truth, rng, procedure.n) for rng in streams])
    fits = procedure.refit(Y, streams, truth=truth)
    ok = np.flatnonzero(fits["ok"])
    return Y[ok], select(fits, ok), [streams[b] for b in ok]


def parametric_fits(procedure: Procedure, truth: Frame, streams: Streams) -> Results:
    _, fits, streams = _simulate(procedure, truth, streams)
    return fits if streams else {}


def case_fits(
    procedure: Procedure, Y: Array, units: Array, streams: Streams
) -> Results:
    """Resample the units, numbered from 0, to which the columns of Y belong."""
    size = int(units.max()) + 1
    counts = [
        np.bincount(rng.integers(size, size=size), minlength=size) for rng in streams
    ]
    fits = procedure.refit(Y[None], streams, weights=np.array(counts, float)[:, units])
    return select(fits, fits["ok"]) if fits["ok"].any() else {}


def goodness_statistics(
    procedure: Procedure, truth: Frame, names: tuple[str, ...], streams: Streams
) -> Results:
    Y, fits, streams = _simulate(procedure, truth, streams)
    return fit_statistics(names, procedure.frames(fits), Y, streams) if streams else {}


def contrast(
    statistic: str, null: Procedure, low: Results, full: Procedure, high: Results
) -> Array:
    """Return the (B,) statistics that compare restricted fits with full ones."""
    if statistic == "lr":
        return 2 * full.n * np.maximum(high["objective"] - low["objective"], 0)
    before, after = null.frames(low), full.frames(high)
    ratio = after.concentration / np.maximum(before.concentration, 1e-100)
    if statistic == "d":
        ratio *= 2 - (before.direction * after.direction).sum(axis=-1)
    return ratio.mean(axis=1)


def null_contrasts(
    statistic: str, null: Procedure, full: Procedure, truth: Frame, streams: Streams
) -> Results:
    Y, low, streams = _simulate(null, truth, streams)
    if not streams:
        return {}
    high = full.refit(Y, streams, floor=low, truth=truth)
    ok = high["ok"]
    if not ok.any():
        return {}
    return {
        "statistic": contrast(statistic, null, select(low, ok), full, select(high, ok))
    }


def future_tails(
    procedure: Procedure,
    truth: Frame,
    at: Array | None,
    future: Frame,
    n_draws: int,
    streams: Streams,
) -> Results:
    """Return the tail probabilities, under each refit, of new draws from `future`."""
    _, fits, streams = _simulate(procedure, truth, streams)
    if not streams:
        return {}
    new = np.stack([future.sample(rng, n_draws) for rng in streams])
    return {"tails": tail_probability(truth.d, *procedure.frames(fits, at).locate(new))}
