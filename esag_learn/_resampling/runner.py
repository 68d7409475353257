"""Runs replicates in batches, each replicate on a random stream of its own."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import TypeAlias

import numpy as np

from .._input.arguments import (
    as_generator,
    check_count,
    check_flag,
    check_n_jobs,
    is_integer,
)
from .._support.messages import warn
from .._support.parallel import ordered_map
from .._support.typing import Array, Seed

Streams: TypeAlias = list[np.random.Generator]
# Arrays with one row for each replicate that could be fitted; empty if none could.
Results: TypeAlias = dict[str, Array]
Task: TypeAlias = Callable[[Streams], Results]


def _streams(entropy: list[int], numbers: range) -> Streams:
    seeds = (np.random.SeedSequence(entropy, spawn_key=(i,)) for i in numbers)
    return [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]


def _run_batch(task: Task, entropy: list[int], numbers: range) -> Results:
    return task(_streams(entropy, numbers))


class Runner:
    """Checks the options that every resampling function takes, and applies them."""

    def __init__(
        self, n_bootstrap: int, n_jobs: int | None, random_state: Seed, verbose: bool
    ) -> None:
        self.n_bootstrap = check_count("n_bootstrap", n_bootstrap)
        check_n_jobs(n_jobs)
        self._n_jobs = n_jobs
        self._verbose = (
            verbose if is_integer(verbose) else check_flag("verbose", verbose)
        )
        self._entropy = as_generator(random_state).integers(2**32, size=4).tolist()

    def own_stream(self) -> Streams:
        """Return the stream that is kept for the observed data."""
        return _streams(self._entropy, range(1))

    def run(self, task: Task, batch_size: int) -> tuple[Results, int]:
        """Return the replicates' results, and the number that failed."""
        numbers = range(1, self.n_bootstrap + 1)
        batches = [
            numbers[i : i + batch_size] for i in range(0, len(numbers), batch_size)
        ]
        outputs = ordered_map(
            partial(_run_batch, task, self._entropy), batches, self._n_jobs
        )
        results: Results = {}
        count = 0
        with closing(outputs), ExitStack() as stack:
            if self._verbose:
                from tqdm.auto import tqdm

                bar = stack.enter_context(tqdm(total=len(numbers), desc="Bootstrap"))
            for output, batch in zip(outputs, batches, strict=True):
                size = 0
                for name, rows in output.items():
                    if name not in results:
                        results[name] = np.empty((len(numbers), *rows.shape[1:]))
                    size = len(rows)
                    results[name][count : count + size] = rows
                count += size
                if self._verbose:
                    bar.update(len(batch))
        n_failed = len(numbers) - count
        self._report(n_failed)
        return {name: rows[:count] for name, rows in results.items()}, n_failed

    def _report(self, n_failed: int) -> None:
        message = (
            f"{n_failed} of {self.n_bootstrap} bootstrap replicates could not be "
            "fitted (too few distinct rows, a lost category, or no convergence)."
        )
        remedy = "Use more rows, a simpler model, a larger alpha or a larger max_iter."
        if n_failed == self.n_bootstrap:
            raise ValueError(f"{message} {remedy}")
        if n_failed:
            warn(f"{message} The result leaves them out, and may be biased. {remedy}")


def bootstrap_pvalue(observed: float, null: Array) -> float:
    """Return (1 + the number at least as large)/(1 + the number of replicates)."""
    # What differs only by rounding is a tie.
    extreme = null >= observed - 1e-9 * max(1.0, abs(observed))
    return (1 + int(extreme.sum())) / (1 + len(null))
