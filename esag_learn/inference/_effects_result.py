"""What `effects` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.reports import Report, Reported, data_frame
from .._support.saving import Saved, public
from .._support.typing import Array

# With more outputs, only each feature's largest changes are printed.
_MOST_OUTPUTS = 12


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
    features, outputs : list of str
        The names along the two axes. A category reads like "river: b vs a".
    units : str
        "share", "degrees", "radians" or "coordinate".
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

    def to_frame(self) -> Any:
        """Return a row for each feature and output.

        Returns
        -------
        pandas.DataFrame, indexed by feature and output
        """
        rows = [
            [self.features[i], self.outputs[j], *self._values(i, j), self.pvalue[i]]
            for i, j in np.ndindex(self.estimate.shape)
        ]
        return data_frame(
            rows, ["feature", "output", "estimate", "low", "high", "pvalue"], 2
        )

    def _values(self, i: int, j: int) -> tuple[float, float, float]:
        return self.estimate[i, j], self.low[i, j], self.high[i, j]

    def _report(self) -> Report:
        level = f"{100 * self.level:g}%"
        rows = [["", "change", f"{level} low", f"{level} high", "p-value"]]
        for i, feature in enumerate(self.features):
            rows.append([feature, "", "", "", f"{self.pvalue[i]:.3f}"])
            largest = np.argsort(-np.abs(self.estimate[i]))[:_MOST_OUTPUTS]
            for j in np.sort(largest):
                rows.append(
                    [
                        f"  {self.outputs[j]}",
                        *(f"{x:+.3g}" for x in self._values(i, j)),
                        "",
                    ]
                )
        notes = [f"These are the largest {_MOST_OUTPUTS} changes; to_frame() has all."]
        title = (
            f"Average change for one unit more, or between categories ({self.units})"
        )
        return Report(title, rows, notes if len(self.outputs) > _MOST_OUTPUTS else [])
