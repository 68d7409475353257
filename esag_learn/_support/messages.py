"""The wording that all messages share."""

import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np


def listing(noun: str, items: Iterable[Any], most: int = 5) -> str:
    """Return, say, "rows 1, 4 and 7", cut short after `most` items."""
    items = list(items)
    words = [repr(x.item() if isinstance(x, np.generic) else x) for x in items[:most]]
    if len(items) == 1:
        return f"{noun} {words[0]}"
    last = f"{len(items) - most} more" if len(items) > most else words.pop()
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{plural} {', '.join(words)} and {last}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
