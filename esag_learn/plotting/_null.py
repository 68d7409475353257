"""A bootstrap's null distribution."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._goodness_of_fit import GoodnessOfFit
from .._persistence import public
from .._resampling.fit_test import PIVOT_PARTS
from .._study.wrappers import last_step
from .._utils.typing import Array
from ..inference._hypothesis_result import STATISTIC_LABELS, HypothesisResult
from ._canvas import Display, label_axes, legend, panels, proxy

_LABELS = {
    "omnibus": "Omnibus statistic (−log₁₀ of the least p-value)",
    "pivot": "Pivot statistic (−log₁₀ of the smaller p-value)",
    "ks": "Kolmogorov–Smirnov distance",
    "cvm": "Cramér–von Mises statistic",
}


@public("esag_learn.plotting")
class NullDistributionDisplay(Display):
    """A histogram of bootstrap statistics, with the observed one marked.

    The omnibus test gets a second panel, with the p-value of each part.

    Attributes
    ----------
    null_distribution : ndarray of shape (n_bootstrap,)
        The statistic of each replicate.
    statistic, pvalue : float
        The observed statistic, and its p-value.
    component_pvalues : dict
        The p-value of each part of a fit test, by its name.
    ax_ : matplotlib Axes, or an array of two
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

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
        self,
        null_distribution: Array,
        statistic: float,
        pvalue: float,
        *,
        label: str,
        component_pvalues: dict[str, float] | None = None,
    ) -> None:
        self.component_pvalues = component_pvalues or {}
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
            The test to draw.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        NullDistributionDisplay
        """
        test = last_step(estimator)
        if not isinstance(test, GoodnessOfFit):
            raise ValueError(
                f"A fitted GoodnessOfFit is needed; got {type(test).__name__}. For the "
                "tests in esag_learn.inference, use from_result."
            )
        check_is_fitted(test)
        label = _LABELS[test.statistic]
        return cls(
            test.null_distribution_,
            test.statistic_,
            test.pvalue_,
            label=label,
            component_pvalues=test.component_pvalues_,
        ).plot(ax)

    @classmethod
    def from_result(
        cls, result: HypothesisResult, *, ax: Any = None
    ) -> "NullDistributionDisplay":
        """Plot the outcome of `isotropy_test` or `covariate_test`.

        Parameters
        ----------
        result : HypothesisResult
            The result to draw.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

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

    def _plot(self, ax: Any) -> list[Any]:
        parts, values = self.component_pvalues, self.null_distribution
        axes = panels(ax, 2 if len(parts) > len(PIVOT_PARTS) else 1, (5.2, 3.8))[:2]
        ax = axes[0]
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
        if len(axes) == 2 and parts:
            self._plot_parts(axes[1])
        elif len(parts) > len(PIVOT_PARTS):
            entries += [
                (proxy(ls=""), f"{name}, p = {p:.2g}") for name, p in parts.items()
            ]
        legend(ax, entries)
        label_axes(ax, self._label, "Replicates")
        return axes

    def _plot_parts(self, ax: Any) -> None:
        pvalues = np.array(list(self.component_pvalues.values()))
        rows, colors = np.arange(len(pvalues)), np.where(pvalues <= 0.05, "C3", "0.45")
        ax.hlines(rows, pvalues, 1, color=colors)
        ax.scatter(pvalues, rows, color=colors, zorder=3)
        ax.axvline(0.05, color="0.6", ls=":")
        least = min(0.6 / (len(self.null_distribution) + 1), 0.03)
        ax.set(xscale="log", xlim=(1.1, least), ylim=(len(rows) - 0.5, -0.5))
        ticks = [x for x in (1, 0.3, 0.1, 0.05, 0.01, 0.001, 0.0001) if x > least]
        ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
        ax.minorticks_off()
        ax.set_yticks(rows, list(self.component_pvalues))
        ax.set_xlabel("p-value of each part")
