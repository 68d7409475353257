"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(
    total: int, label: str, verbose: bool
) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances the bar, or does nothing if none is wanted."""
    if not verbose:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label) as bar:
        yield bar.update
