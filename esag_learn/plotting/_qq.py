"""Quantile plots of a fit."""

from typing import Any

import numpy as np
from scipy.special import betaincinv, chdtri, fdtri

from .._distribution.frames import draw
from .._persistence import public
from .._study.kinds import DENSITIES
from .._study.reading import read_study
from .._utils.typing import Array, Seed, Table
from .._validation.arguments import as_generator, check_choice, check_level
from ._canvas import Display, label_axes, legend, panels, percent

_LEAST_TAIL = 1e-8
_TAIL_TICKS = [1e-8, 1e-6, 1e-4, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.99999]


@public("esag_learn.plotting")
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

    def __init__(
        self,
        expected: Array,
        observed: Array,
        *,
        labels: tuple[str, str],
        envelope: Array | None = None,
        level: float = 0.95,
    ) -> None:
        self.expected, self.observed, self.envelope = expected, observed, envelope
        self._labels, self._level = labels, level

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
            CompositionRegressor, AngleEstimator or AngleRegressor.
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
            return cls(
                ranks / (n + 1),
                study.model.sorted_tails(study.rows),
                labels=("Uniform quantile", "Tail probability"),
                envelope=betaincinv(ranks, n + 1 - ranks, ends),
                level=level,
            ).plot(ax)
        if kind == "chi2":
            expected, label = _t1_quantiles((ranks - 0.5) / n, d - 1, study.law.df)
        else:
            reference = draw(study.frames(), [as_generator(random_state)], n, study.law)
            expected = np.sort(study.located(reference[0]).t1)
            label = "T1 of a sample from the fit"
        display = cls(
            expected, np.sort(study.located().t1), labels=(label, "T1 of the data")
        )
        return display.plot(ax)

    def _plot(self, ax: Any) -> list[Any]:
        (ax,), observed = panels(ax, size=(4.8, 4.4)), self.observed
        if self.envelope is not None:
            observed = np.clip(observed, _LEAST_TAIL, 1 - _LEAST_TAIL)
            band = ax.fill_between(self.expected, *self.envelope, color="0.87", lw=0)
            legend(ax, [(band, f"{percent(self._level)} pointwise envelope")])
            ax.set(xscale="logit", yscale="logit")
            ax.minorticks_off()
            for axis, values in (
                (ax.xaxis, self.expected),
                (ax.yaxis, np.append(observed, self.envelope)),
            ):
                ticks = [x for x in _TAIL_TICKS if values.min() <= x <= values.max()]
                axis.set_ticks(ticks, [f"{x:g}" for x in ticks])
        ends = self.expected[[0, -1]]
        ax.plot(ends, ends, color="0.3", lw=1)
        ax.plot(self.expected, observed, "o", ms=3.5, color="C0")
        label_axes(ax, *self._labels)
        return [ax]


def _t1_quantiles(levels: Array, k: int, df: float) -> tuple[Array, str]:
    if df == np.inf:
        return chdtri(k, 1 - levels), f"χ² quantile ({k} d.f.)"
    return k * fdtri(k, df, levels), f"{k} × F quantile ({k} and {df:g} d.f.)"
