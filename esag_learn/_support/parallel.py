"""The only place that knows joblib."""

import itertools
import time
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend

from .threads import one_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Starting processes costs more than they save on less work than this, in seconds.
_SMALL_JOB = 1.5


def _call(function: Callable[[_Item], _Result], item: _Item) -> _Result:
    with one_thread():
        return function(item)


def ordered_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], n_jobs: int | None
) -> Generator[_Result, None, None]:
    """Yield the results in order, holding only a few at a time."""
    backend, _ = get_active_backend()
    # Inside another parallel loop the cores are taken. A cluster schedules for itself.
    nested = backend.nesting_level and backend.uses_threads
    workers = 1 if nested or len(items) < 2 else effective_n_jobs(n_jobs)
    done = 0
    with one_thread():
        if workers == 1:
            yield from (_call(function, item) for item in items)
            return
        if isinstance(backend, LokyBackend) and len(items) > 2 * workers:
            # Work here for a moment, to see whether the rest is worth sending out.
            started, spent = time.perf_counter(), 0.0
            while spent < 0.02 or spent / done * (len(items) - done) < _SMALL_JOB:
                yield function(items[done])
                done, spent = done + 1, time.perf_counter() - started
                if done == len(items):
                    return
        if hasattr(backend, "client"):  # Dask: send the function's data only once
            function = backend.client.scatter(function, hash=False)
        calls = (delayed(_call)(function, item) for item in items[done:])
        if backend.supports_return_generator:
            yield from Parallel(n_jobs=n_jobs, return_as="generator")(calls)
            return
        with Parallel(n_jobs=n_jobs) as parallel:
            while wave := list(itertools.islice(calls, 8 * workers)):
                yield from parallel(wave)


def in_worker() -> bool:
    return bool(get_active_backend()[0].nesting_level)
