"""Runs replicates in batches, each replicate on a random stream of its own."""

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import InitVar, dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from .._distribution.frames import draw
from .._input.arguments import as_generator, check_count, check_n_jobs, check_verbose
from .._models.base import TRACE_WEIGHT, Model
from .._solvers.rows import Rows
from .._utils.arrays import Array, Seed, Streams, join, reuse_freed_memory
from .._utils.messages import doubt_inference, remedies
from .._utils.parallel import ordered_map, progress_bar

# Returns an array or a record with a row for each replicate that could be fitted, or
# None if none could.
Task: TypeAlias = Callable[[Streams], Any]

# Past this share of failures, the case resamples that are left are mostly the data
# themselves, and understate the spread.
_MOST_FAILED_CASES = 0.5
_MOST_REPLICATES = 10**8


@dataclass
class _Seed(ISeedSequence):
    """The words that seed one stream. Hashing them costs more than a flip of signs."""

    words: Array

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Array:
        return self.words


def _streams(entropy: Array, numbers: range) -> Streams:
    # Philox gives four words for each value of its counter, in any order.
    source = np.random.Philox(counter=numbers.start, key=entropy)
    seeds: Any = map(_Seed, source.random_raw((len(numbers), 4)))
    return [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]


def _run_batch(task: Task, entropy: Array, starts: range, first: int) -> Any:
    reuse_freed_memory()
    return task(_streams(entropy, range(first, min(first + starts.step, starts.stop))))


@dataclass(eq=False)
class Runner:
    """Checks the options that every resampling function takes, and applies them."""

    n_bootstrap: int
    _n_jobs: int | None
    random_state: InitVar[Seed]
    _verbose: bool | str

    def __post_init__(self, random_state: Seed) -> None:
        if check_count("n_bootstrap", self.n_bootstrap) > _MOST_REPLICATES:
            raise ValueError(
                f"n_bootstrap={self.n_bootstrap:,} is past the limit of "
                f"{_MOST_REPLICATES:,}, since every replicate's result is kept. A "
                "million give a p-value to within 0.001."
            )
        check_n_jobs(self._n_jobs)
        self._verbose = check_verbose(self._verbose)
        self._entropy = as_generator(random_state).integers(2**63, size=2)

    def own_stream(self) -> Streams:
        """Return the stream that is kept for the observed data."""
        return _streams(self._entropy, range(1))

    def with_at_least(self, count: int) -> "Runner":
        """Return a runner on the same streams, for a task that is cheap as a rule."""
        runner = copy.copy(self)
        runner.n_bootstrap = max(count, self.n_bootstrap)
        runner._verbose = self._verbose and "auto"
        return runner

    def progress(
        self, label: str, total: int
    ) -> AbstractContextManager[Callable[[int], Any]]:
        """Return a bar for a report of many short jobs, shown if they take long."""
        return progress_bar(total, label, self._verbose and "auto")

    def run(self, task: Task, batch_size: int, cases: bool = False) -> tuple[Any, int]:
        """Return the replicates' results, and the number that failed."""
        starts = range(1, self.n_bootstrap + 1, batch_size)  # of the batches
        job = partial(_run_batch, task, self._entropy, starts)
        outputs = self.map(job, starts, "Bootstrap", batch_size, self.n_bootstrap)
        results = [output for output in outputs if output is not None]
        n_failed = self.n_bootstrap - sum(map(len, results))
        self._report(n_failed, cases)
        return join(results), n_failed

    def map(
        self,
        job: Callable[[Any], Any],
        items: Sequence[Any],
        label: str,
        size: int = 1,
        total: int = 0,
    ) -> list[Any]:
        """Do jobs on the workers, under a bar where each is `size` of a `total`."""
        results: list[Any] = []
        total, outputs = total or len(items), ordered_map(job, items, self._n_jobs)
        with closing(outputs), progress_bar(total, label, self._verbose) as advance:
            for output in outputs:
                advance(min(size, total - size * len(results)))
                results.append(output)
        return results

    def _report(self, n_failed: int, cases: bool) -> None:
        message = (
            f"{n_failed} of {self.n_bootstrap} bootstrap replicates could not be "
            "fitted (too few distinct rows, a lost category, or no convergence)."
        )
        if not n_failed:
            return
        parametric = {"method": 'try method="parametric"'} if cases else {}
        raised = {"alpha": "raise alpha", "max_iter": "raise max_iter"}
        remedy = remedies("use more rows or a simpler model", **parametric, **raised)
        if cases and n_failed > _MOST_FAILED_CASES * self.n_bootstrap:
            raise ValueError(
                f"{message} The rest would give intervals that are too narrow. {remedy}"
            )
        if n_failed == self.n_bootstrap:
            raise ValueError(f"{message} {remedy}")
        message += " The result leaves them out, and may be biased."
        doubt_inference(f"{message} {remedy}")


def is_as_extreme(observed: Array | float, null: Array) -> Array:
    """What differs only by rounding is a tie."""
    return null >= observed - 1e-9 * np.maximum(1.0, np.abs(observed))


def bootstrap_pvalue(observed: float, null: Array) -> float:
    """Return (1 + the number at least as large)/(1 + the number of replicates).

    The data count as one more draw under the null, so the p-value is never 0, and ties
    cannot raise the test's size.
    """
    return float((1 + is_as_extreme(observed, null).sum()) / (1 + len(null)))


# What one batch of replicates does. Each task returns None if none could be fitted.

Summarise: TypeAlias = Callable[[Rows, Model, Streams], Any]


def _of_those_fitted(
    summarise: Summarise, rows: Rows, fits: Model, streams: Streams
) -> Any:
    ok = np.flatnonzero(fits.ok)
    if not ok.size:
        return None
    return summarise(rows[ok], fits[ok], [streams[b] for b in ok.tolist()])


def parametric_task(
    model: Model,
    rows: Rows,
    summarise: Summarise,
    streams: Streams,
    source: Model | None = None,
) -> Any:
    """Draw from the model or another `source`, refit, and summarise rows and refits."""
    drawn = (source or model).sample(rows, streams)
    fits = model.refit(drawn, streams, source or model)
    return _of_those_fitted(summarise, drawn, fits, streams)


def resampled_counts(size: int, streams: Streams) -> Array:
    """Return how often each of `size` groups is drawn, as (B, size) floats."""
    draws = (rng.integers(size, size=size) for rng in streams)
    return np.array([np.bincount(x, minlength=size) for x in draws], float)


def case_task(model: Model, rows: Rows, summarise: Summarise, streams: Streams) -> Any:
    """Resample the rows or their groups, refit, and summarise likewise."""
    groups = np.arange(rows.n) if rows.groups is None else rows.groups
    weights = resampled_counts(int(groups.max()) + 1, streams)[:, groups]
    resamples = replace(rows, weights=weights)
    fits = model.refit(resamples, streams)
    return _of_those_fitted(summarise, resamples, fits, streams)


def refit_without(model: Model, rows: Rows, left_out: Array) -> Model:
    """Fit all but a mask of rows. A level that has no other rows still gets a fit."""
    weights = np.where(left_out, TRACE_WEIGHT, 1.0)[None]
    return model.refit(replace(rows, weights=weights), [np.random.default_rng(0)])


def future_tails(
    at: Array | None, sample: Any, rows: Rows, refits: Model, streams: Streams
) -> Array:
    """Return the tail probabilities, under each refit, of a `sample` of new rows."""
    return refits.tail_probabilities(np.stack([*map(sample, streams)]), at)


# M's expectations are simulated from about this many times as many rows as the data's.
_DRAWS_PER_ROW = 10


def comparison(
    name: str, rows: Rows, null: Model, full: Model, streams: Streams
) -> Array:
    """Return the (B,) values of "lr", "roc", "d" or "m", given both models' fits."""
    if name == "m":  # the squared length of the mean of y² - E₀y²
        count = _DRAWS_PER_ROW * rows.n
        each = ((null[[b]], rng) for b, rng in enumerate(streams))
        draws = (draw(x.frames(rows.W)[0], [rng], count, x.law)[0] for x, rng in each)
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
