"""Every doubt about a table that can be read as it is given.

A doubt takes a `Seen`, and returns its message or None. To add one, write it, list it
here, and see in `benchmarks/false_alarms.py` that sound tables seldom draw it.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils.messages import listing, warn
from ..exceptions import InputWarning
from . import angle_checks, column_checks, part_checks
from .column_checks import Seen

# Rows with so many different values are not equal by chance.
_TELLING_VALUES = 10
_FEW_COPIES = 0.02  # a smaller share of the rows changes no test


def copied_rows(seen: Seen) -> str | None:
    """Rows that share their label and their values have come from a join."""
    labels = seen.row_labels
    if labels is None or labels.is_unique:
        return None
    keys = [*zip(labels, map(np.ndarray.tobytes, seen.values), strict=True)]
    # Rounded rows under a subject's label agree at times, but a join copies them all.
    return _copies(seen.name, keys, 0.8 * labels.duplicated().sum())


def copied_parts(seen: Seen) -> str | None:
    """A wide row shows it by its values alone."""
    keys = [row.tobytes() for row in np.ascontiguousarray(seen.values)]
    counts = Counter(keys)
    for i, key in enumerate(keys):
        if counts[key] > 1 and len(np.unique(seen.values[i])) < _TELLING_VALUES:
            keys[i] = str(i).encode()
    return _copies(seen.name, keys, _FEW_COPIES * len(keys)) or copied_rows(seen)


def _copies(name: str, keys: list[Any], chance: float) -> str | None:
    first: dict[object, int] = {}
    copies = [i for i, key in enumerate(keys) if first.setdefault(key, i) != i]
    if len(copies) <= chance:
        return None
    return (
        f"{name} repeats earlier rows exactly in {listing('row', copies)} (counting "
        "from 0), as after a join. Each copy counts as a new sample, which makes "
        "tests far too sure. Drop the copies, as with drop_duplicates()."
    )


def spelt_apart(seen: Seen) -> str | None:
    """`values` holds the distinct labels of a factor, or of groups."""
    spellings = defaultdict(list)
    for label in seen.values.tolist():
        if isinstance(label, str):
            plain = unicodedata.normalize("NFKC", label).strip().casefold()
            spellings[plain].append(label)
    sets = [", ".join(map(ascii, x)) for x in spellings.values() if len(x) > 1]
    if not sets:
        return None
    more = f" So do {len(sets) - 1} more sets." * (len(sets) > 1)
    return (
        f"In {seen.name}, the labels {sets[0]} differ only by case, outer spaces or "
        f"Unicode form, and are being taken as different.{more} If they are the same, "
        "spell them alike."
    )


_OF_COLUMNS = [
    column_checks.transposed,
    column_checks.running_number,
    column_checks.total_column,
]
DOUBTS: dict[str, list[Callable[[Seen], str | None]]] = {
    "scale": [column_checks.shares_as_vectors],
    "vectors": [*_OF_COLUMNS, column_checks.angles_as_vectors],
    "rows": [copied_rows, column_checks.total_row],
    # Whatever holds for parts, whether or not their zeros are censored.
    "amounts": [
        *_OF_COLUMNS,
        part_checks.nested_ranks,
        part_checks.covariate_among_parts,
        part_checks.transformed_parts,
        copied_parts,
        column_checks.total_row,
    ],
    "censored parts": [
        part_checks.absences_left_empty,
        part_checks.pseudocount,
        part_checks.code_for_missing,
        part_checks.mixed_units,
        part_checks.whole_but_not_counts,
        part_checks.never_detected,
    ],
    "angles": [angle_checks.other_unit, angle_checks.other_convention, copied_rows],
    "labels": [spelt_apart],
}


def warn_of_doubts(seen: Seen, *kinds: str) -> None:
    for kind in kinds:
        for doubt in DOUBTS[kind]:
            if message := doubt(seen):
                warn(message, InputWarning)
