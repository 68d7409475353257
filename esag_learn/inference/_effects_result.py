"""What `effects` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._support.reports import Report, Reported, blank_if_nan, data_frame
from .._support.saving import Saved, public
from .._support.typing import Array
from ._discoveries import DISCOVERY

# With more outputs, only each feature's clearest changes are printed.
_MOST_OUTPUTS, _MOST_LINES = 12, 72


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class EffectsResult(Saved, Reported):
    """Average changes of the prediction. It comes from `effects`.

    Attributes
    ----------
    estimate, low, high : ndarray of shape (n_features, n_outputs)
    pvalue : ndarray of shape (n_features,)
        By sign flips, for no effect of the whole column on the mean direction. The
        categories of one column share it.
    part_pvalue, part_qvalue : ndarray of shape (n_features, n_outputs)
        Each output's own p-value, by shuffling; and Benjamini and Hochberg's q-value
        among the outputs of that feature.
    features, outputs : list of str
        The names along the two axes. A category reads like "river: b vs a".
    units : str
        "share", "degrees", "radians" or "coordinate".
    scale : str
        "difference" or "ratio". A part that is absent on one side has the ratio 0 or
        infinity, with no interval.
    level : float
    n_failed : int
        The resamples that could not be fitted.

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
    n_failed: int
    part_pvalue: Array = field(default_factory=lambda: np.array(np.nan))
    part_qvalue: Array = field(default_factory=lambda: np.array(np.nan))
    scale: str = "difference"

    def __post_init__(self) -> None:
        for name in "part_pvalue", "part_qvalue":
            setattr(self, name, getattr(self, name) + np.zeros(np.shape(self.estimate)))

    def _from_format_2(self, state: dict[str, Any]) -> dict[str, Any]:
        unknown = np.full(state["estimate"].shape, np.nan)
        return {
            **state,
            "part_pvalue": unknown,
            "part_qvalue": unknown.copy(),
            "scale": "difference",
        }

    def to_frame(self) -> Any:
        """Return a row for each feature and output.

        Returns
        -------
        pandas.DataFrame, indexed by feature and output
            "pvalue" is that of the whole column, and "part_pvalue" the output's own.
        """
        rows = [
            [
                self.features[i],
                self.outputs[j],
                *self._values(i, j),
                self.pvalue[i],
                self.part_pvalue[i, j],
                self.part_qvalue[i, j],
            ]
            for i, j in np.ndindex(self.estimate.shape)
        ]
        columns = ["estimate", "low", "high", "pvalue", "part_pvalue", "part_qvalue"]
        return data_frame(rows, ["feature", "output", *columns], 2)

    def _values(self, i: int, j: int) -> tuple[float, float, float]:
        return self.estimate[i, j], self.low[i, j], self.high[i, j]

    def _figures(self, i: int, j: int) -> list[str]:
        values = self._values(i, j)
        if self.scale == "difference":
            return [blank_if_nan(x, "+.3g") for x in values]
        # A ratio near 1 needs the digits that its distance from 1 has.
        digits = int(
            np.clip(
                2 - np.log10(np.nanmax([*np.abs(np.subtract(values, 1)), 1e-9])), 3, 11
            )
        )
        return [blank_if_nan(x, f".{digits + (digits > 3)}g") for x in values]

    def _report(self) -> Report:
        level, (count, outputs) = f"{100 * self.level:g}%", self.estimate.shape
        what = "ratio" if self.scale == "ratio" else "change"
        rows = [["", what, f"{level} low", f"{level} high", "p-value", "q-value"]]
        most = int(np.clip(_MOST_LINES // count, 2, _MOST_OUTPUTS))
        for i, feature in enumerate(self.features):
            rows.append([feature, "", "", "", blank_if_nan(self.pvalue[i], ".3f"), ""])
            for j in range(outputs) if outputs <= most else ranking(self, i)[:most]:
                tests = (
                    blank_if_nan(x[i, j], ".3f")
                    for x in (self.part_pvalue, self.part_qvalue)
                )
                rows.append([f"  {self.outputs[j]}", *self._figures(i, j), *tests])
        notes = []
        if outputs > most:
            notes.append(
                f"These are the clearest {most} of {outputs}; to_frame() has all."
            )
        if self.units == "share":
            notes.append("Shares sum to 1, so one can fall only because another rose.")
        title = (
            f"Average {what} for one step more, or between categories ({self.units})"
        )
        return Report(title, rows, notes)


def sizes(result: EffectsResult) -> Array:
    if result.scale == "difference":
        return np.abs(result.estimate)
    return np.abs(np.log(np.clip(np.nan_to_num(result.estimate, nan=1), 1e-9, 1e9)))


def ranking(result: EffectsResult, i: int) -> Array:
    """Order one feature's outputs: discoveries by their size, then the rest."""
    q, p = (
        np.nan_to_num(x[i], nan=1) for x in (result.part_qvalue, result.part_pvalue)
    )
    return np.lexsort([-sizes(result)[i], np.where(q <= DISCOVERY, 0, p)])
