"""A bootstrap's null distribution."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._support.saving import public
from .._support.typing import Array
from ..inference._goodness_of_fit import GoodnessOfFit
from ..inference._hypothesis_result import STATISTIC_LABELS, HypothesisResult
from ._canvas import Display, label_axes, legend, panels

_LABELS = {
    "pivot": "Pivot statistic (−log₁₀ of the smaller p-value)",
    "ks": "Kolmogorov–Smirnov distance",
    "cvm": "Cramér–von Mises statistic",
}


@public("esag_learn.plotting")
class NullDistributionDisplay(Display):
    """A histogram of bootstrap statistics, with the observed one marked.

    Attributes
    ----------
    null_distribution : ndarray of shape (n_bootstrap,)
    statistic, pvalue : float
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import GoodnessOfFit
    >>> from esag_learn.plotting import NullDistributionDisplay
    >>> test = GoodnessOfFit(random_state=0).fit(load_iris().data[:50])
    >>> NullDistributionDisplay.from_estimator(test).pvalue == test.pvalue_
    True
    """

    def __init__(
        self, null_distribution: Array, statistic: float, pvalue: float, *, label: str
    ) -> None:
        self.null_distribution = null_distribution
        self.statistic, self.pvalue, self._label = statistic, pvalue, label

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, ax: Any = None
    ) -> "NullDistributionDisplay":
        """Plot a test of fit.

        Parameters
        ----------
        estimator : fitted GoodnessOfFit, or a Pipeline that ends in one
        ax : matplotlib Axes, default=None

        Returns
        -------
        NullDistributionDisplay
        """
        test = estimator
        while isinstance(test, Pipeline):
            test = test[-1]
        if not isinstance(test, GoodnessOfFit):
            raise ValueError(
                f"A fitted GoodnessOfFit is needed; got {type(test).__name__}. For the "
                "tests in esag_learn.inference, use from_result."
            )
        check_is_fitted(test)
        label = _LABELS[test.statistic]
        return cls(
            test.null_distribution_, test.statistic_, test.pvalue_, label=label
        ).plot(ax)

    @classmethod
    def from_result(
        cls, result: HypothesisResult, *, ax: Any = None
    ) -> "NullDistributionDisplay":
        """Plot the outcome of `isotropy_test` or `covariate_test`.

        Parameters
        ----------
        result : HypothesisResult
        ax : matplotlib Axes, default=None

        Returns
        -------
        NullDistributionDisplay
        """
        if result.null_distribution is None:
            raise ValueError(
                "This test has no replicates. Run it with method='bootstrap'."
            )
        label = f"Statistic ({STATISTIC_LABELS[result.statistic_name]})"
        return cls(
            result.null_distribution, result.statistic, result.pvalue, label=label
        ).plot(ax)

    def plot(self, ax: Any = None) -> "NullDistributionDisplay":
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, default=None

        Returns
        -------
        self
        """
        (ax,), values = panels(ax, size=(5.2, 3.8)), self.null_distribution
        bins: Any = int(np.clip(np.sqrt(len(values)), 5, 40))
        distinct = np.unique(values.round(12))
        if 1 < len(distinct) < len(values) / 2:
            # Bins must span whole steps of a discrete statistic, or they alternate.
            step = np.diff(distinct).min()
            width = step * np.ceil(np.ptp(distinct) / (bins * step))
            bins = np.arange(distinct[0] - step / 2, distinct[-1] + width, width)
        bars = ax.hist(values, bins=bins, color="0.72")[2]
        # The room above the line is for the legend.
        line = ax.axvline(self.statistic, ymax=0.78, color="C3", lw=2)
        ax.margins(y=0.3)
        entries = [
            (bars[0], f"{len(values)} replicates under the null"),
            (line, f"Observed, p = {self.pvalue:.2g}"),
        ]
        legend(ax, entries)
        label_axes(ax, self._label, "Replicates")
        self._drawn_on([ax])
        return self
