"""What `bootstrap` returns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._distribution.frame import Frame
from .._distribution.region import Region
from .._input.arguments import check_level
from .._support.saving import Saved, public
from .._support.typing import Array
from ._table import format_table

_MOST_LINES = 40


@public("esag_learn.inference")
class BootstrapResult(Saved):
    """Estimates with their bootstrap replicates. It comes from `bootstrap`.

    Attributes
    ----------
    estimate : dict of str to ndarray
        Each quantity, fitted to the data.
    replicates : dict of str to ndarray
        The same, with a leading axis for the replicates that could be fitted.
    n_failed : int
        The number that could not.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import bootstrap
    >>> result = bootstrap(ESAGEstimator(), load_iris().data[:50], n_bootstrap=100)
    >>> result.replicates["eigenvalues"].shape
    (100, 3)
    >>> bool(result.mean_direction_region().contains(result.estimate["mu"]))
    True
    """

    def __init__(
        self,
        estimate: dict[str, Array],
        replicates: dict[str, Array],
        labels: dict[str, list[Any]],
        method: str,
        n_failed: int,
        frame: Frame,
        pivots: Array,
    ) -> None:
        self.estimate, self.replicates, self.n_failed = estimate, replicates, n_failed
        self._labels, self._method = labels, method
        self._parts, self._pivots = tuple(frame), pivots

    @property
    def standard_error(self) -> dict[str, Array]:
        """Each quantity's standard error, in the shape of its estimate."""
        return {name: x.std(axis=0, ddof=1) for name, x in self.replicates.items()}

    def confidence_interval(
        self, level: float = 0.95
    ) -> dict[str, tuple[Array, Array]]:
        """Return intervals, entry by entry.

        The length of μ is overestimated in small samples, so μ and its coefficients
        get basic (reflected) intervals, and so does the log of the concentration.
        Everything else gets bias-corrected percentile intervals.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        dict of str to (low, high)
            Both ends have the shape of the estimate.
        """
        tail = 0.5 - 0.5 * check_level(level)
        return {
            name: _interval(name, self.estimate[name], values, tail)
            for name, values in self.replicates.items()
        }

    def mean_direction_region(self, level: float = 0.95) -> Region:
        """Return a confidence region for the mean direction.

        It has the fitted distribution's shape, and its size comes from a studentised
        bootstrap.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        Region
        """
        level, frame = check_level(level), Frame(*self._parts)
        reach = np.quantile(self._pivots, level, axis=0, method="weibull")
        angle = np.minimum(reach / np.maximum(frame.concentration, 1e-100), np.pi)
        return Region(frame, angle, level)

    def _entries(self, name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
        """Yield the label and index of each entry that is worth printing."""
        values = self.replicates[name]
        axes = self._labels.get(name, [None] * (values.ndim - 1))
        for index in np.ndindex(values.shape[1:]):
            mirrored = name == "covariance" and index[-2] > index[-1]
            if not mirrored and (values[(slice(None), *index)].any() or not index):
                words = [
                    str(a[i] if a else i) for a, i in zip(axes, index, strict=True)
                ]
                yield f"{name}[{', '.join(words)}]" if index else str(name), index

    def __repr__(self) -> str:
        errors, intervals = self.standard_error, self.confidence_interval()
        rows = [["", "estimate", "std. error", "95% low", "95% high"]]
        for name, estimate in self.estimate.items():
            columns = estimate, errors[name], *intervals[name]
            entries = list(self._entries(name))
            for label, index in entries[:_MOST_LINES]:
                rows.append([label, *(f"{np.asarray(x)[index]:.4g}" for x in columns)])
            if len(entries) > _MOST_LINES:
                rows.append([f"... {len(entries) - _MOST_LINES} more", "", "", "", ""])
        how = "Parametric bootstrap" if self._method == "parametric" else ""
        title = (
            f"{how or f'Bootstrap of {self._method}'}: {len(self._pivots)} replicates, "
            f"{self.n_failed} failed"
        )
        return format_table(title, rows)


def _interval(
    name: str, estimate: Array, values: Array, tail: float
) -> tuple[Array, Array]:
    B, ordered = len(values), np.sort(values, axis=0)

    def quantile(share: Array | float) -> Array:
        position = np.clip(share * (B + 1) - 1, 0, B - 1) * np.ones_like(ordered[:1])
        low, high = (
            np.take_along_axis(ordered, end(position).astype(int), axis=0)
            for end in (np.floor, np.ceil)
        )
        return (low + position % 1 * (high - low))[0]

    if name == "concentration":
        return estimate**2 / quantile(1 - tail), estimate**2 / quantile(tail)
    if name in ("mu", "mu_intercept", "mu_coef"):
        return 2 * estimate - quantile(1 - tail), 2 * estimate - quantile(tail)
    below = 0.5 * ((values < estimate).sum(axis=0) + (values <= estimate).sum(axis=0))
    shift, z = 2 * ndtri((below + 0.5) / (B + 1)), ndtri(tail)
    return quantile(ndtr(shift + z)), quantile(ndtr(shift - z))
