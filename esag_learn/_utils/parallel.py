"""Parallel work and its progress bars. This is the only module that imports joblib."""

import itertools
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Make rounding the same wherever work is done.

    The setting may be shared by fits that overlap in threads. One that finds the limit
    in place must not take it for the original, so only the one that set it restores.
    """
    with _LOCK:
        is_held = all(library.num_threads == 1 for library in _blas().lib_controllers)
        limit = nullcontext() if is_held else _blas().limit(limits=1)
    with limit:
        yield


_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Starting processes costs more than they save on less work than this, in seconds.
_SMALL_JOB = 2.5
# A shorter run than this is mostly the filling of caches, and predicts nothing.
_GLANCE = 0.05


def _call(function: Callable[[_Item], _Result], item: _Item) -> _Result:
    with one_thread():
        return function(item)


def ordered_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], n_jobs: int | None
) -> Generator[_Result, None, None]:
    """Yield the results in order, holding only a few at a time."""
    backend, _ = get_active_backend()
    # Inside another parallel loop the cores are taken. A cluster schedules for itself.
    nested = backend.nesting_level and getattr(backend, "uses_threads", False)
    workers = 1 if nested or len(items) < 2 else effective_n_jobs(n_jobs)
    with one_thread():
        if workers == 1:
            yield from (_call(function, item) for item in items)
        elif isinstance(backend, LokyBackend):
            yield from _here_until_it_pays(function, items, n_jobs)
        else:
            if hasattr(backend, "client"):  # Dask: send the function's data only once
                function = backend.client.scatter(function, hash=False)
            calls = (delayed(_call)(function, item) for item in items)
            if backend.supports_return_generator:
                yield from Parallel(n_jobs=n_jobs, return_as="generator")(calls)
            while wave := list(itertools.islice(calls, 8 * workers)):
                yield from Parallel(n_jobs=n_jobs)(wave)


def _here_until_it_pays(
    function: Callable[[_Item], _Result], items: Sequence[_Item], n_jobs: int | None
) -> Iterator[_Result]:
    """Work in place, and start processes once the rest is seen to be worth them."""
    pool, sent = Parallel(n_jobs=n_jobs, return_as="generator"), []

    def send(first: int) -> None:
        sent.append(pool(delayed(_call)(function, item) for item in items[first:]))

    # A long first item shows that before it ends, so the others need not wait for it.
    started = time.perf_counter()
    alarm = threading.Timer(_SMALL_JOB, send, [1])
    alarm.start()
    try:
        result = function(items[0])
    finally:
        alarm.cancel()
        alarm.join()
    yield result
    for done in range(1, len(items)):
        spent = time.perf_counter() - started
        is_long = spent > _GLANCE and spent / done * (len(items) - done) > _SMALL_JOB
        if is_long and not sent:
            send(done)
        if sent:
            yield from sent[0]
            return
        yield function(items[done])


# Under "auto", a job shows its bar after this many seconds.
_PATIENCE = 3.0


def _is_watched() -> bool:
    """Tell whether a person may see the bar: in a terminal or a notebook."""
    is_main = threading.current_thread() is threading.main_thread()
    in_worker = get_active_backend()[0].nesting_level
    if not is_main or multiprocessing.parent_process() or in_worker:
        return False
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()


@contextmanager
def progress_bar(
    total: int | None, label: str, verbose: bool | str
) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances the bar, if one is wanted."""
    started, done, bar = time.monotonic(), 0, None
    delay = _PATIENCE if verbose == "auto" else 0.0

    def draw(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is not None:
            bar.update(count)
        elif time.monotonic() - started >= delay and (not delay or _is_watched()):
            bar = _bar_class()(total=total, initial=done, desc=label, leave=not delay)

    def advance(count: int) -> None:
        nonlocal verbose
        try:
            if verbose:
                draw(count)
        except Exception:  # a stream that cannot be written to must not stop the job
            verbose = False

    advance(0)
    try:
        yield advance
    finally:
        with suppress(Exception):
            if bar is not None:
                bar.close()


def _bar_class() -> Any:
    """tqdm's own choice would warn in a notebook that lacks widgets."""
    has_widgets = "ipykernel" in sys.modules and find_spec("ipywidgets")
    return import_module("tqdm.notebook" if has_widgets else "tqdm").tqdm
