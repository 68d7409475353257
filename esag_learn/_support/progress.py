"""Progress bars."""

import multiprocessing
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .parallel import in_worker

# Under "auto", a job shows its bar after this many seconds.
_PATIENCE = 3.0


def _is_watched() -> bool:
    """Tell whether a person may see the bar: in a terminal or a notebook."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or multiprocessing.parent_process() or in_worker():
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
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that a notebook lacks widgets
                from tqdm.auto import tqdm
            bar = tqdm(total=total, initial=done, desc=label, leave=not delay)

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
