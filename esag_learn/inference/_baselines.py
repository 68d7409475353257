"""What fold changes are measured against."""

from typing import Any, NamedTuple

import numpy as np

from .._solvers.censored.rarefaction import RecordedTable
from .._utils.messages import listing, nearest, warn
from .._utils.typing import Array
from ..exceptions import InferenceWarning
from ._changes import Change
from ._contrasts import EstimatedChange

# Parts move together if they are within this fold of the typical one, or may be at it.
_TOGETHER, _FEWEST_TOGETHER, _LEAST_SHARE_TOGETHER = 1.25, 4, 0.5
# A ratio of shares that a reader would call large.
_SEVERALFOLD = 3
_REMEDY = 'Use baseline="total", or name parts that are known not to change.'


class Baseline(NamedTuple):
    name: str
    log_shares: Array  # (n,)
    parts: Array  # (d,) the mask of those that were named

    @classmethod
    def of(
        cls, recorded_table: RecordedTable, given: Any, names: list[str]
    ) -> "Baseline":
        zeros, parts = np.zeros(len(recorded_table.missing)), np.zeros(len(names), bool)
        if isinstance(given, str) and given in ("typical", "total"):
            return cls(given, zeros, parts).in_table(recorded_table)
        parts = _named_parts(given, names)
        if (
            lacking := ~(recorded_table.amounts.values[:, parts].sum(axis=1) > 0)
        ).any():
            raise ValueError(
                "The baseline is below its limit, or was not measured, in "
                f"{listing('row', np.flatnonzero(lacking))} (counting from 0). Name "
                'more parts, drop those rows, or use baseline="typical".'
            )
        logs = np.log(recorded_table.shares[:, parts].sum(axis=1))
        return cls(" + ".join(np.array(names)[parts]), logs, parts)

    @property
    def is_typical(self) -> bool:
        return self.name == "typical" and not self.parts.any()

    @property
    def lone_part(self) -> Array:
        """The mask of a part that is its own baseline."""
        return self.parts & (self.parts.sum() == 1)

    def in_table(self, recorded_table: RecordedTable) -> "Baseline":
        """Take the same rows at another depth."""
        if not self.is_typical:
            return self
        return self._replace(log_shares=recorded_table.typical_shares())


def _named_parts(given: Any, names: list[str]) -> Array:
    wanted = [given] if isinstance(given, str) or not np.iterable(given) else given
    wanted = [str(x) for x in wanted]
    unknown = [x for x in wanted if x not in names]
    if unknown or not wanted:
        raise ValueError(
            f'baseline must be "typical", "total" or the names of parts, but y has no '
            f"{listing('part', unknown or [given])}."
            f"{nearest(''.join(unknown[:1]), ['typical', 'total', *names])}"
        )
    return np.isin(names, wanted)


def warn_if_untypical(changes: list[Change], estimated: list[EstimatedChange]) -> None:
    scattered, moved = [], {}
    for change, found in zip(changes, estimated, strict=True):
        logs = np.log(found.estimate)
        is_together = (np.abs(logs) < np.log(_TOGETHER)) | (found.pvalue > 0.05)
        tested = np.isfinite(logs + found.pvalue).sum()
        if tested and is_together.sum() < max(
            _FEWEST_TOGETHER, _LEAST_SHARE_TOGETHER * tested
        ):
            scattered.append(change.label)
        if abs(np.log(found.baseline_change)) > np.log(_SEVERALFOLD):
            moved[change.label] = found.baseline_change
    if scattered:
        warn(
            f"In the {listing('change', scattered)}, too few parts move together to be "
            f"called typical. {_REMEDY}",
            InferenceWarning,
        )
    if moved:
        warn(
            f"In the {listing('change', [*moved])}, the typical part's own share moved "
            f"by a factor of {', '.join(f'{x:.2g}' for x in [*moved.values()][:5])}. "
            "If most parts did change, folds beside it mislead. " + _REMEDY,
            InferenceWarning,
        )
