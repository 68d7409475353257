"""Checks of a fit: quantile plots, null distributions, and residuals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betaincinv, chdtri, fdtri
from sklearn.utils.validation import check_is_fitted

from .._distribution.frames import draw
from .._goodness_of_fit import GoodnessOfFit
from .._input.arguments import as_generator, check_choice, check_level
from .._persistence import public
from .._resampling.fit_test import PIVOT_PARTS
from .._study.study import DENSITIES, PREDICTIVE, read_study
from .._study.wrappers import last_step
from .._utils.arrays import Array, Seed, Table
from .._utils.reports import shorten
from ..inference._model_tests import STATISTIC_LABELS, HypothesisResult
from . import _canvas as canvas
from ._canvas import Covariate, Display, legend, panels, percent, proxy

# Quantile plots of a fit.

_LEAST_TAIL = 1e-8
_TAIL_TICKS = [1e-8, 1e-6, 1e-4, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.99999]


@public("esag_learn.plotting")
@dataclass(repr=False, eq=False)
class QQDisplay(Display):
    """A quantile plot. Points near the diagonal support the model.

    Attributes
    ----------
    expected, observed : ndarray of shape (n,)
        Both ascending.
    envelope : ndarray of shape (2, n) or None
        The lower and upper ends of the band in which a true model would lie.
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.plotting import QQDisplay
    >>> X = load_iris().data
    >>> QQDisplay.from_estimator(ESAGEstimator().fit(X), X).envelope.shape
    (2, 150)
    """

    expected: Array
    observed: Array
    labels: tuple[str, str]
    envelope: Array | None = None
    level: float = 0.95

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table = None,
        *,
        kind: str = "tail",
        level: float = 0.95,
        random_state: Seed = None,
        ax: Any = None,
    ) -> "QQDisplay":
        """Compare a fitted model with data.

        Parameters
        ----------
        estimator : a fitted model, or a GoodnessOfFit around one
            ESAGEstimator, ESAGRegressor, ESAGMixture, CompositionEstimator,
            CompositionRegressor, AngleEstimator, AngleRegressor or
            ESAGCalibratedRegressor.
        X : array-like of shape (n, d) or (n, p)
            The rows that the model describes, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression's directions.
        kind : {"tail", "chi2", "reference"}, default="tail"
            "tail" plots tail probabilities against uniform quantiles, on logit axes cut
            at 1e-8; outliers fall below the diagonal on the left. The others plot T1
            against χ² (a scaled F, for heavy tails) or against a sample from the fit.
        level : float, default=0.95
            The pointwise coverage of the envelope of "tail". It takes the parameters
            as known, so on training data it is a little wide.
        random_state : int, RandomState or Generator, default=None
            For "reference".
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QQDisplay
        """
        check_choice("kind", kind, ["tail", "chi2", "reference"])
        study = read_study(estimator, X, y, "QQDisplay", DENSITIES)
        level = check_level(level)
        d, n = study.Y.shape
        if study.mixture and kind != "tail":
            raise ValueError(
                f"kind={kind!r} compares T1, which has no one law in a mixture or for "
                "axes. Use kind='tail'."
            )
        ranks = np.arange(1, n + 1)
        if kind == "tail":
            ends = 0.5 + np.array([[-0.5], [0.5]]) * level
            tails = study.model.sorted_tails(study.rows)
            labels = "Uniform quantile", "Tail probability"
            envelope = betaincinv(ranks, n + 1 - ranks, ends)
            return cls(ranks / (n + 1), tails, labels, envelope, level).plot(ax)
        if kind == "chi2":
            expected, label = _t1_quantiles((ranks - 0.5) / n, d - 1, study.law.df)
        else:
            reference = draw(study.frames(), [as_generator(random_state)], n, study.law)
            expected = np.sort(study.located(reference[0]).t1)
            label = "T1 of a sample from the fit"
        observed = np.sort(study.located().t1)
        return cls(expected, observed, (label, "T1 of the data")).plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        (ax,), observed = panels(ax, size=(4.8, 4.4)), self.observed
        if self.envelope is not None:
            observed = np.clip(observed, _LEAST_TAIL, 1 - _LEAST_TAIL)
            band = ax.fill_between(self.expected, *self.envelope, color="0.87", lw=0)
            legend(ax, [(band, f"{percent(self.level)} pointwise envelope")])
            ax.set(xscale="logit", yscale="logit")
            ax.minorticks_off()
            heights = np.append(observed, self.envelope)
            for axis, values in (ax.xaxis, self.expected), (ax.yaxis, heights):
                ticks = [x for x in _TAIL_TICKS if values.min() <= x <= values.max()]
                axis.set_ticks(ticks, [f"{x:g}" for x in ticks])
        ends = self.expected[[0, -1]]
        ax.plot(ends, ends, color="0.3", lw=1)
        ax.plot(self.expected, observed, "o", ms=3.5, color="C0")
        canvas.label_axes(ax, *self.labels)
        return [ax]


def _t1_quantiles(levels: Array, k: int, df: float) -> tuple[Array, str]:
    if df == np.inf:
        return chdtri(k, 1 - levels), f"χ² quantile ({k} d.f.)"
    return k * fdtri(k, df, levels), f"{k} × F quantile ({k} and {df:g} d.f.)"


# A bootstrap's null distribution.

_LABELS = {
    "omnibus": "Omnibus statistic (−log₁₀ of the least weighted p)",
    "pivot": "Pivot statistic (−log₁₀ of the smaller p-value)",
    "ks": "Kolmogorov–Smirnov distance",
    "cvm": "Cramér–von Mises statistic",
}


@public("esag_learn.plotting")
@dataclass(repr=False, eq=False)
class NullDistributionDisplay(Display):
    """A histogram of bootstrap statistics, with the observed one marked.

    The omnibus test gets a second panel, with the p-value and misfit of each part.

    Attributes
    ----------
    null_distribution : ndarray of shape (n_bootstrap,)
        The statistic of each replicate.
    statistic, pvalue : float
        The observed statistic, and its p-value.
    component_pvalues, component_misfits : dict
        The p-value and the size of each part of a fit test, by its name.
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

    null_distribution: Array
    statistic: float
    pvalue: float
    label: str
    component_pvalues: dict[str, float] = field(default_factory=dict)
    component_misfits: dict[str, float] = field(default_factory=dict)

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
        found = test.null_distribution_, test.statistic_, test.pvalue_
        parts = test.component_pvalues_, test._misfits
        return cls(*found, _LABELS[test.statistic], *parts).plot(ax)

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
        found = result.null_distribution, result.statistic, result.pvalue
        return cls(*found, label).plot(ax)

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
        entries = [(bars[0], f"{len(values)} replicates under the null")]
        entries.append((line, f"Observed, p = {self.pvalue:.2g}"))
        if len(axes) == 2 and parts:
            self._plot_parts(axes[1])
        elif len(parts) > len(PIVOT_PARTS):
            entries += [(proxy(ls=""), f"{x}, p = {p:.2g}") for x, p in parts.items()]
        legend(ax, entries)
        canvas.label_axes(ax, self.label, "Replicates")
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
        if misfits := self.component_misfits:
            side = ax.secondary_yaxis("right", ylabel="Misfit (0.1 small, 0.5 large)")
            side.set_yticks(rows, [f"{x:.2f}" for x in misfits.values()])


# A regression's residuals against a covariate.

_MOST_PANELS = 12


@public("esag_learn.plotting")
@dataclass(repr=False, eq=False)
class ResidualDisplay(Display):
    """Each coordinate of the directional residuals, against one column of X.

    A line joins their local means. It should stay near 0. A table model's residuals
    are in shares or angles.

    Attributes
    ----------
    residuals : ndarray of shape (n, d)
        The residual of each row and output.
    ax_ : matplotlib Axes, or an array of them
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.datasets import make_esag_regression
    >>> from esag_learn.plotting import ResidualDisplay
    >>> X, y = make_esag_regression(random_state=0)
    >>> model = ESAGRegressor(link="log").fit(X, y)
    >>> ResidualDisplay.from_estimator(model, X, y, feature=0).ax_.shape
    (4,)
    """

    residuals: Array
    covariate: Covariate
    names: list[str]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table,
        *,
        feature: int | str = 0,
        ax: Any = None,
    ) -> "ResidualDisplay":
        """Plot a fitted regression's residuals.

        Parameters
        ----------
        estimator : a fitted regression, or a GoodnessOfFit around one
            CompositionRegressor, AngleRegressor, ESAGRegressor or
            ESAGCalibratedRegressor.
        X : array-like of shape (n, p)
            The covariates.
        y : array-like of shape (n, d)
            The response: directions, angles or parts, as the model takes them.
        feature : int or str, default=0
            A column of X, numeric or categorical. The model need not use it.
        ax : matplotlib Axes, or several, default=None
            None makes a panel for each coordinate, or for the 12 that vary most.

        Returns
        -------
        ResidualDisplay
        """
        study = read_study(estimator, X, y, "ResidualDisplay", PREDICTIVE)
        covariate = canvas.covariate_of(study.design, feature)[1]
        return cls(study.residuals(), covariate, study.reported_names).plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        d, wider = self.residuals.shape[1], self.covariate.extra_width
        shown = np.arange(d)
        if ax is None and d > _MOST_PANELS:
            shown = np.argsort(-self.residuals.std(axis=0))[:_MOST_PANELS]
        axes = panels(ax, len(shown), (3.2 + wider, 2.9), 3 if wider else 4)[:d]
        dealt = [shown[k :: len(axes)].tolist() for k in range(len(axes))]
        dealt = canvas.outputs_on(axes, self.names) or dealt
        for ax, outputs in zip(axes, dealt, strict=True):
            canvas.remember(ax, "outputs", [self.names[j] for j in outputs])
            ax.axhline(0, color="0.6", lw=0.8)
            alone = len(outputs) == 1
            entries = [(self._draw(ax, j, alone), self.names[j]) for j in outputs]
            self.covariate.mark(ax)
            ax.set_ylabel("Residual")
            if alone:
                canvas.title(ax, shorten(self.names[outputs[0]]))
            else:
                legend(ax, entries, outside=True)
        return axes

    def _draw(self, ax: Any, j: int, alone: bool) -> Any:
        """Draw one output's residuals, and return the line of their local means."""
        x, values = self.covariate.positions, self.residuals[:, j]
        ax.plot(x, values, "o", ms=3, alpha=0.4, mew=0, color=f"C{0 if alone else j}")
        levels = self.covariate.categories or ()
        bins = [np.flatnonzero(x == k) for k in range(len(levels))]
        form, count = "D" if bins else "o-", int(np.clip(len(x) // 25, 1, 10))
        bins = bins or np.array_split(np.argsort(x)[: np.isfinite(x).sum()], count)
        means = np.transpose([(x[i].mean(), values[i].mean()) for i in bins if len(i)])
        color = "0.1" if alone else f"C{j}"
        return ax.plot(*means, form, color=color, ms=4, zorder=3)[0]
