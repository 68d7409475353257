"""Goodness-of-fit statistics, and how several are joined into one test."""

from collections.abc import Sequence

import numpy as np

from .._distribution.laws.base import RadialLaw
from .._distribution.laws.choice import radial_law
from .._distribution.pairing import draw
from .._solvers.procedure import Fits, Procedure
from .._support.stacked import by_value
from .._support.typing import Array, Streams
from .omnibus import normal_scores, skewness, spread, trend
from .probes import make_probes

PIVOT_PARTS = "tails", "variance"


def anderson_darling(uniforms: Array) -> Array:
    n = uniforms.shape[-1]
    u = np.sort(np.clip(uniforms, 1e-300, 1 - 1e-16), axis=-1)
    odd = np.arange(1, 2 * n, 2) / n
    return -n - (np.log(u) * odd + np.log1p(-u) * odd[::-1]).sum(axis=-1)


def _ecdf_gaps(first: Array, second: Array) -> Array:
    """Return the gap between two empirical CDFs at each of the pooled values."""
    n = first.shape[-1]
    order = np.argsort(np.concatenate([first, second], axis=-1), axis=-1)
    return np.cumsum(np.where(order < n, 1, -1), axis=-1) / n


def two_sample_statistics(first: Array, second: Array) -> dict[str, Array]:
    gaps = _ecdf_gaps(first, second)
    return {"ks": np.abs(gaps).max(axis=-1), "cvm": 0.25 * (gaps * gaps).sum(axis=-1)}


class FitStatistics:
    """Computes what some of "pivot", "omnibus", "ks" and "cvm" need, as `columns`."""

    def __init__(self, names: Sequence[str], procedure: Procedure) -> None:
        self._procedure = procedure
        covariates = procedure.covariates if "omnibus" in names else None
        if covariates is not None and not covariates.W.size:
            covariates = None
        self._probes = (
            None if covariates is None else make_probes(covariates, procedure.shape)
        )
        self.parts: dict[str, tuple[str, ...]] = {}
        if "pivot" in names:
            self.parts["pivot"] = PIVOT_PARTS
        if "omnibus" in names:
            regression = () if covariates is None else ("trend", "spread")
            self.parts["omnibus"] = *PIVOT_PARTS, "skewness", *regression
        self.columns = list(self.parts.get("omnibus") or self.parts.get("pivot", ()))
        self.columns += [name for name in ("ks", "cvm") if name in names]

    def __call__(
        self, Y: Array, fits: Fits, streams: Streams, drawn: bool = True
    ) -> Array:
        """Return (B, columns) values for (B, d, n) directions and their fits."""
        Y = self._procedure.completed(fits, Y, streams, drawn)

        def under(df: float, index: Array) -> Array:
            own_streams = [streams[b] for b in index]
            values = self._values(radial_law(df), Y[index], fits[index], own_streams)
            return np.column_stack([values[name] for name in self.columns])

        return by_value(fits.df, under)

    def _values(
        self, law: RadialLaw, Y: Array, fits: Fits, streams: Streams
    ) -> dict[str, Array]:
        procedure, values = self._procedure, {}
        rows = procedure.whiten(fits, Y)
        if self.parts:
            tails = rows.tails(law)
            values["tails"] = anderson_darling(tails)
            values["variance"] = rows.density(law).variance_score().sum(axis=-1)
        if "omnibus" in self.parts:
            scores = normal_scores(rows, tails)
            values["skewness"] = skewness(scores)
            if self._probes:
                values["trend"] = trend(scores, self._probes)
                values["spread"] = spread(scores, self._probes)
        if "ks" in self.columns or "cvm" in self.columns:
            frames, n = procedure.frames(fits), procedure.n
            drawn = np.vstack(
                [draw(frames[b], [x], n, law) for b, x in enumerate(streams)]
            )
            values |= two_sample_statistics(
                rows.t1(), procedure.whiten(fits, drawn).t1()
            )
        return values


def combine_parts(parts: dict[str, Array]) -> tuple[Array, Array]:
    """Return -log10 of each sample's least p-value, and the (parts, B + 1) p-values.

    The arguments pool the data with the B replicates, and treat them all alike, which
    keeps the size. Equal ranks are ordered by how far out the statistic lies.
    """
    sizes = np.array([_extremeness(name, values) for name, values in parts.items()])
    sizes /= np.sqrt((sizes * sizes).mean(axis=1, keepdims=True)) + 1e-300
    count = sizes.shape[1]
    ranks = count - np.array([np.searchsorted(np.sort(x), x) for x in sizes])
    nudge = 0.5 - 0.5 / (1 + sizes.max(axis=0))
    return -np.log10((ranks.min(axis=0) - nudge) / count), ranks / count


def _extremeness(name: str, values: Array) -> Array:
    values = np.log(values) if name == "tails" else values
    centred = values - values.mean()
    return np.abs(centred) if name == "variance" else centred
