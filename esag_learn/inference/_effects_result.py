"""What `effects` and `fold_changes` return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._persistence import public
from .._utils.arrays import Array
from .._utils.messages import listing
from .._utils.reports import Report, Result, short_names, shorten
from ._discoveries import DISCOVERY, USUAL_LEVEL, out_of_reach

# With more outputs, only each feature's clearest changes are printed.
_MOST_OUTPUTS, _MOST_LINES = 12, 72
FEWEST_SEEN = 4  # the compared rows that must have a part, for its fold change
# A larger fold, or an absence, counts as this much in the order of the parts.
_VAST_FOLD = 30
_LONGEST_NAME = 44

_CENSORED = "* One side mostly lacks the part, so the fold's size means little."


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class EffectsResult(Result):
    """The change of each output. It comes from `effects` or `fold_changes`.

    Attributes
    ----------
    estimate, low, high : ndarray of shape (n_features, n_outputs)
        Each change, and the ends of its confidence interval.
    pvalue : ndarray of shape (n_features,)
        For no effect of the whole column on the mean direction. The categories of one
        column share it.
    contrast_pvalue : ndarray of shape (n_features,)
        Likewise for each change alone. It is the one that is printed.
    part_pvalue, part_qvalue : ndarray of shape (n_features, n_outputs)
        Each output's own p-value, and Benjamini and Hochberg's q-value among the
        outputs of that feature. An interval leaves out "no change"
        just when that p-value is at most 1 - level. They are NaN for a part that
        neither of the compared levels has, or that one of them never measured.
    least_pvalue : ndarray of shape (n_features,)
        About the least that a part's test can give in this design.
    mean_share, prevalence : ndarray of shape (n_outputs,), or None
        Of a table model's parts. The second is the share of rows that have the part.
    baseline : str or None
        Of `fold_changes`: "typical", "total", or the parts that were named.
    baseline_change : ndarray of shape (n_features,), or None
        The fold change of that baseline's own share.
    features, outputs : list of str
        The names along the two axes. A category reads like "river: b vs a".
    units : str
        "share", "degrees", "radians" or "coordinate".
    scale : str
        "difference" or "ratio". A part that is absent on one side has the ratio 0 or
        infinity, with no interval.
    by : str or None
        The variable within whose values the changes lie, as in "dose | week = 4".
    by_values : ndarray of shape (n_features,), or None
        Each change's value, if it is a number or a time (in days). Otherwise NaN.
    level : float
        The coverage of the intervals.
    n_failed : int
        It is 0, since no resample needs a fit.
    method : str
        How the estimates, intervals and tests were made, with references.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.inference import effects
    >>> X, y = make_esag_regression(random_state=0)
    >>> effects(ESAGRegressor(gamma_features=[]), X, y, n_bootstrap=50).features
    ['x0', 'x1']
    """

    estimate: Array
    low: Array
    high: Array
    pvalue: Array
    features: list[str]
    outputs: list[str]
    units: str
    level: float
    n_failed: int = 0
    part_pvalue: Array
    part_qvalue: Array
    scale: str = "difference"
    least_pvalue: Any = np.nan
    mean_share: Array | None = None
    prevalence: Array | None = None
    baseline: str | None = None
    baseline_change: Array | None = None
    contrast_pvalue: Any = None
    by: str | None = None
    by_values: Array | None = None
    method: str = ""
    _remarks: Any = ()
    _slope_units: Any = None  # of each feature whose label lacks one

    _wordings: Any = ()  # each feature's `ChangeName`
    _side_prevalence: Array | None = None  # (2, n_features, n_outputs)

    def to_frame(self) -> Any:
        """Return a row for each feature and output.

        Returns
        -------
        pandas.DataFrame, indexed by feature and output
            "term_pvalue" is that of the whole column, "contrast_pvalue" that of the
            change, and "part_pvalue" the output's own. A table model's parts also have
            "mean_share" and "prevalence".
        """
        (count, d), axes = self.estimate.shape, [self.features, self.outputs]
        index = pd.MultiIndex.from_product(axes, names=["feature", "output"])
        table = self._columns("estimate low high part_pvalue part_qvalue", index)
        table.insert(3, "term_pvalue", np.repeat(self.pvalue, d))
        for name in () if self.mean_share is None else ("mean_share", "prevalence"):
            table[name] = np.tile(getattr(self, name), count)
        return table.assign(contrast_pvalue=np.repeat(self.contrast_pvalue, d))

    def summary_frame(self) -> Any:
        """Return the printed table, whole: a row for each feature and output.

        Returns
        -------
        pandas.DataFrame, indexed by feature and output
            "pvalue" and "qvalue" are the output's own. Fold changes also have each
            side's prevalence, as "prevalence_before" and "prevalence_after", and
            "censored". That marks a fold for which one side mostly lacks the part, so
            that its size is an extrapolation below the limit. "baseline_change" is the
            fold of the baseline's own share.
        """
        own = self.to_frame()[["estimate", "low", "high", "part_pvalue", "part_qvalue"]]
        table = own.rename(columns=lambda name: name.removeprefix("part_"))
        if self.baseline_change is not None and self._side_prevalence is not None:
            before, after = self._side_prevalence.reshape(2, -1)
            table["prevalence_before"], table["prevalence_after"] = before, after
            is_rare = np.minimum(before, after) < 0.5
            table["censored"] = is_rare & np.isfinite(table.estimate)
            moved = np.repeat(self.baseline_change, len(self.outputs))
            table["baseline_change"] = moved
        return table

    def _line(self, row: Any) -> list[Any]:
        """Write a row of `summary_frame`."""
        values, form = [row.estimate, row.low, row.high], "+.3g"
        if self.scale == "ratio":  # one near 1 needs the digits of its distance from 1
            distance = np.nanmax([*np.abs(np.subtract(values, 1)), 1e-9])
            digits = int(np.clip(2 - np.log10(distance), 3, 11))
            form = f".{digits + (digits > 3)}g"
        figures = [x if np.isnan(x) else format(x, form) for x in values]
        return [*figures, row.pvalue, row.qvalue]

    def _report(self) -> Report:
        level, (count, d) = f"{100 * self.level:g}%", self.estimate.shape
        most = int(np.clip(_MOST_LINES // count, 2, _MOST_OUTPUTS))
        table, names = self.summary_frame(), short_names(self.outputs, _LONGEST_NAME)
        lines, notes = [], [*self._notes(most), *self._remarks]
        for i, feature in enumerate(self.features):
            unit = self._slope_units[i] if self._slope_units else ""
            lines.append([feature + unit, "", "", "", self.contrast_pvalue[i], ""])
            if self.baseline_change is not None and self.baseline != "total":
                moved = self.baseline_change[i]
                lines.append(["  (the baseline's share)", moved, "", "", "", ""])
            for j in range(d) if d <= most else ranking(self, i)[:most]:
                row = table.iloc[i * d + j]
                mark = " *" if row.get("censored") else ""
                lines.append([f"  {names[j]}{mark}", *self._line(row)])
                if mark and _CENSORED not in notes:
                    notes.insert(0, _CENSORED)
        what = "ratio" if self.scale == "ratio" else "change"
        title = (
            f"Average {what} for one step more, or between categories ({self.units})"
        )
        if self.baseline:
            what, title = "fold", f"Fold changes beside {baseline_words(self.baseline)}"
        columns = ["", what, f"{level} low", f"{level} high", "pvalue", "qvalue"]
        return Report(title, pd.DataFrame(lines, columns=columns).set_index(""), notes)

    def _notes(self, shown: int) -> list[str]:
        notes, outputs = [], len(self.outputs)
        if outputs > shown:
            notes.append(
                f"These are the leading {shown} of {outputs}; summary_frame() has all, "
                f"with {(self.part_qvalue <= DISCOVERY).sum()} at q <= {DISCOVERY}."
            )
        if self.mean_share is not None and np.isnan(self.part_pvalue).any():
            rule = f"detected in {FEWEST_SEEN} of" if self.baseline else "detected in"
            notes.append(
                f"A part is tested only if it is {rule} the compared rows, and was "
                "measured on both sides."
            )
        least = np.broadcast_to(self.least_pvalue, len(self.features))
        if (few := least > USUAL_LEVEL).any():
            features = listing("change", np.array(self.features)[few])
            notes += out_of_reach(f"the {features}", least[few].min())
        if self.units == "share" and self.baseline in (None, "total"):
            notes.append("Shares sum to 1, so one can fall only because another rose.")
        return notes


def baseline_words(baseline: str) -> str:
    usual = {"typical": "the typical part", "total": "the total"}
    return usual.get(baseline, shorten(baseline, _LONGEST_NAME))


def sizes(result: EffectsResult) -> Array:
    """Return how much each change matters: it is large, sure, and in no mere trace."""
    estimate, low, high = result.estimate, result.low, result.high
    if result.scale == "ratio":
        clipped = np.clip([estimate, low, high], 1 / _VAST_FOLD, _VAST_FOLD)
        estimate, low, high = np.log(clipped)
    size = np.nan_to_num(np.abs(estimate))
    assured = np.where(np.isnan(low), size / 2, np.maximum(np.maximum(low, -high), 0))
    if result.scale == "ratio" and result.mean_share is not None:
        return (size + assured) * np.sqrt(result.mean_share)
    return size + assured


def importance(result: EffectsResult) -> Array:
    """Weigh those sizes by how sure they are. Discoveries are all sure enough."""
    check = np.nan_to_num(result.part_pvalue, nan=0.5) + 1e-300
    sureness = np.where(result.part_qvalue <= DISCOVERY, 1e3, np.log(check) ** 2)
    return sizes(result) * sureness


def ranking(result: EffectsResult, i: int) -> Array:
    """Order one feature's outputs: discoveries first, and the untested last."""
    q, p = result.part_qvalue[i], result.part_pvalue[i]
    return np.lexsort([-importance(result)[i], np.isnan(p), ~(q <= DISCOVERY)])
