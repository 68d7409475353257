"""Progress bars."""

import multiprocessing
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(
    total: int | None, label: str, verbose: bool | str
) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances the bar, if one is wanted."""
    started, done, bar = time.monotonic(), 0, None
    delay = _PATIENCE if verbose == "auto" else 0.0

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is not None:
            bar.update(count)
        elif (
            verbose
            and time.monotonic() - started >= delay
            and (not delay or _is_watched())
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that a notebook lacks widgets
                from tqdm.auto import tqdm

            bar = stack.enter_context(
                tqdm(total=total, initial=done, desc=label, leave=not delay)
            )

    with ExitStack() as stack:
        advance(0)
        yield advance
