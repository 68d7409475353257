"""What a doubt about a table may look at."""

from typing import Any, NamedTuple

from .._utils.typing import Array


class Seen(NamedTuple):
    """A table as it was given. A part is 0 below its limit, and NaN if missing."""

    values: Array  # (n, d) numbers, or a vector of labels or weights
    name: str
    names: list[str] | None = None  # of the columns
    row_labels: Any = None
    has_limits: bool = False  # whether detection limits were stated
    convention: str = ""  # these three are for angles
    degrees: bool = True
    period: float | None = None
