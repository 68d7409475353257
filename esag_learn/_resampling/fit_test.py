"""The bootstrap test of fit: the paper's Algorithm 1, and the statistics that it ranks.

The paper's statistic compares T1 with one random reference sample. The others have no
such noise, and join the parts in `fit_parts`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._distribution.frames import WhitenedRows, draw
from .._models.base import Model
from .._solvers.rows import Rows
from .._tables.contrasts import Clusters
from .._utils.arrays import Array, Streams, by_value
from .._utils.parallel import one_thread
from . import fit_parts
from .runner import Runner, parametric_task

PIVOT_PARTS = "tails", "variance"


class Finding(NamedTuple):
    """What one part says of the data."""

    pvalue: float
    misfit: float
    probe: fit_parts.Probe | None  # along which a trend or a spread is clearest


class FitTest(NamedTuple):
    """What `bootstrap_fit_test` finds."""

    statistics: dict[str, Array]  # each on the data, and then on every replicate
    findings: dict[str, Finding]  # of the parts of the last statistic that has any
    n_failed: int


def bootstrap_fit_test(
    model: Model,
    rows: Rows,
    names: Sequence[str],
    runner: Runner,
    covariates: Array | None = None,
) -> FitTest:
    """Test a fit by parametric bootstrap: Algorithm 1, in Section 4.3.

    The replicates are drawn from the fitted `model`. They and the rows are then fitted
    in exactly the same way. Patterns are sought in `covariates`, or else in its own.

    With the name "ks" this is the paper's test, but for two things. A replicate is
    ranked by its Kolmogorov–Smirnov distance and not by that distance's p-value, which
    orders samples of one size alike. And `bootstrap_pvalue` takes the place of step
    16's s/B, which can be 0, and which counts the frequent ties towards rejection.
    """
    rough = model.roughly().with_law_held()

    # Steps 2 to 7: the statistics of the data.
    with one_thread():
        statistics = FitStatistics(names, model, rows, covariates)
        streams = runner.own_stream()
        fit = rough.refit(rows, streams) if rows.tables else model
        observed = statistics(rows, fit, streams)
        rows = replace(rows, correlation=correlation_in_groups(model, rows))

    # Steps 11 to 13: draw from the fit, refit, and compute them again, B times.
    replicate = partial(parametric_task, rough, rows, statistics)
    null, n_failed = runner.run(replicate, model.batch_size(rows))

    # A statistic of several parts is their least p-value, which is ranked in turn.
    values = dict(zip(statistics.columns, np.vstack([observed, null]).T, strict=True))
    pooled, findings = {name: x[0] for name, x in values.items()}, {}
    for name, parts in statistics.parts.items():
        pooled[name], pvalues = combine_parts({part: pooled[part] for part in parts})
        for part, pvalue in zip(parts, pvalues[:, 0].tolist(), strict=True):
            _, squares, places = values[part]
            probes = statistics.probes.get(part)
            probe = probes.labels[int(places[0])] if probes else None
            findings[part] = Finding(pvalue, misfit(part, squares, rows.n), probe)
    return FitTest(pooled, findings, n_failed)


def misfit(part: str, squares: Array, n: int) -> float:
    """Return √((T - its mean over the replicates)/n), as Cohen's w is of a χ²."""
    if part == "variance":  # a signed sum
        squares = (squares - squares[1:].mean()) ** 2 / (squares[1:].var() or math.inf)
    return math.sqrt(max(squares[0] - squares[1:].mean(), 0) / n)


# Rows that are nearer in time are more alike, and the parts feel the closest pairs
# most. So one correlation for all pairs must be higher than their mean.
_MARGIN, _MOST_CORRELATION = 1.15, 0.995


def correlation_in_groups(model: Model, rows: Rows) -> float:
    """Return an r at which the replicates' rows are at least as dependent as these.

    Under it ξ has the intraclass correlation r, and ‖ξ‖² has r².
    """
    if rows.groups is None or (clusters := Clusters(rows.groups)).are_rows:
        return 0.0
    scores = fit_parts.normal_scores(model.locate(rows).rows, model.law)[0][0].T
    sizes = (scores * scores).sum(axis=1, keepdims=True)
    ratios = [clusters.fitted_to(x - x.mean(axis=0)).ratio for x in (scores, sizes)]
    # Add a standard error of the first, which few groups hardly determine.
    error = math.sqrt(2 / (scores.shape[1] * (clusters.n_groups - 1)))
    ratios[0] += error * (ratios[0] + clusters.n_groups / rows.n)
    of_scores, of_sizes = (x / (1 + x) for x in ratios)
    return min(_MARGIN * max(of_scores, math.sqrt(of_sizes)), _MOST_CORRELATION)


def compare_with_reference_sample(
    fits: Model, given: Rows, rows: WhitenedRows, streams: Streams
) -> dict[str, Array]:
    """Steps 5 to 7 of Algorithm 1, for B fits and their own whitened rows.

    Draw a reference sample from each fit, find its T1 under that same fit, and return
    the Kolmogorov–Smirnov and Cramér–von Mises distances between the two samples.
    """
    frames = fits.frames(given.W)
    draws = [draw(frames[b], [x], given.n, fits.law) for b, x in enumerate(streams)]
    both = rows, fits.whiten(replace(given, Y=np.vstack(draws)))
    return two_sample_statistics(*(x.t1(frames.trace) for x in both))


def two_sample_statistics(first: Array, second: Array) -> dict[str, Array]:
    # The gap between the two empirical CDFs, at each of the pooled values.
    n, order = first.shape[-1], np.argsort(np.concatenate([first, second], -1))
    gaps = np.cumsum(np.where(order < n, 1, -1), axis=-1) / n
    return {"ks": np.abs(gaps).max(axis=-1), "cvm": 0.25 * (gaps * gaps).sum(axis=-1)}


class FitStatistics:
    """Computes what some of "pivot", "omnibus", "ks" and "cvm" need, as `columns`."""

    def __init__(
        self, names: Sequence[str], model: Model, rows: Rows, covariates: Array | None
    ) -> None:
        self.probes: dict[str, fit_parts.Probes] = {}
        if "omnibus" in names and rows.W is not None and rows.W.size:
            self.probes = fit_parts.make_probes(model, rows, covariates)
        omnibus = *PIVOT_PARTS, "skewness", "clumps", *self.probes
        every = {"pivot": PIVOT_PARTS, "omnibus": omnibus}
        self.parts = {name: x for name, x in every.items() if name in names}
        self.columns = [*max(self.parts.values(), key=len, default=())]
        self.columns += [name for name in ("ks", "cvm") if name in names]

    def __call__(self, rows: Rows, fits: Model, streams: Streams) -> Array:
        """Return a (B, 3, columns) array for a stack of data sets and their fits.

        It holds each statistic, that on the scale of a χ², and the number of its probe.
        """
        rows = replace(rows, Y=fits.completed(rows, streams))

        def under(df: float, index: Array) -> Array:
            values = self._values(rows[index], fits[index], [streams[b] for b in index])
            found = np.empty((len(index), 3, len(self.columns)))
            for j, name in enumerate(self.columns):
                found[..., j] = values[name].reshape(len(index), -1)
            return found

        return by_value(fits.dfs, under)

    def _values(self, given: Rows, fits: Model, streams: Streams) -> dict[str, Array]:
        (rows, Y, weights), law, values = fits.components(given), fits.law, {}
        if self.parts:
            scores, tails = fit_parts.normal_scores(rows, law)
            values["tails"] = 2 * fit_parts.anderson_darling(tails, weights)
            each = rows.density(law).variance_score()
            values["variance"] = (each if weights is None else each * weights).sum(-1)
        if "omnibus" in self.parts:
            leading = fit_parts.along_leading_axes(scores, Y, weights)
            values["skewness"] = fit_parts.skewness(scores, weights) / 6
            values["clumps"] = fit_parts.clumps(leading, weights)
            for name, probes in self.probes.items():
                values[name] = probes.search(scores, leading)
        if "ks" in self.columns or "cvm" in self.columns:
            values |= compare_with_reference_sample(fits, given, rows, streams)
        if weights is not None:  # add up a mixture's components
            values = {name: x.sum(keepdims=True) for name, x in values.items()}
        return values


# The paper's alternatives all change the tails, so other parts get less of the level.
_SHARE_OF_OTHERS = 0.35


def combine_parts(parts: dict[str, Array]) -> tuple[Array, Array]:
    """Return -log10 of each sample's least weighted p, and the (parts, B + 1) p-values.

    The arguments pool the data with the B replicates, and treat them all alike, which
    keeps the size. A statistic that lies far out moves up to one rank further.
    """
    sizes = np.array([_extremeness(name, values) for name, values in parts.items()])
    sizes /= np.sqrt((sizes * sizes).mean(axis=1, keepdims=True)) + 1e-300
    count = sizes.shape[1]
    ranks = count - np.array([np.searchsorted(np.sort(x), x) for x in sizes])
    shares = np.c_[[1 if name in PIVOT_PARTS else _SHARE_OF_OTHERS for name in parts]]
    weighted = (ranks - 1 + 1 / (1 + np.maximum(sizes, 0) ** 4)) / shares
    return -np.log10(weighted.min(axis=0) / count), ranks / count


def _extremeness(name: str, values: Array) -> Array:
    values = np.log(values) if name == "tails" else values
    centred = values - values.mean()
    return np.abs(centred) if name == "variance" else centred
