"""Holds BLAS to one thread while a fit runs, and then gives the old number back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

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
