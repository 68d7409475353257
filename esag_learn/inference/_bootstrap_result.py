"""What `bootstrap` returns."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._distribution.frames import Frame
from .._persistence import public
from .._region import Region
from .._responses.vectors import Response
from .._utils.arrays import Array
from .._utils.reports import Report, Result
from .._validation.arguments import check_level

_MOST_LINES, _MOST_TECHNICAL_LINES = 40, 8
# Printed first, in this order. A user's own statistics follow the first line's.
_IN_OWN_UNITS = "expected_shares", "mean_composition", "mean_angles", "centre_angles"
_PLAIN = "mean_direction", "concentration", "eigenvalues"

_COLUMNS = "estimate", "standard_error", "low", "high"
_TECHNICAL = (
    "mu",
    "mu_intercept",
    "mu_coef",
    "gamma_norms",
    "covariance",
    "gamma_intercept",
    "gamma_coef",
)


@public("esag_learn.inference")
@dataclass(repr=False, eq=False)
class BootstrapResult(Result):
    """Estimates with their bootstrap replicates. It comes from `bootstrap`.

    It prints what is easiest to interpret first, and no constants. `to_frame` has all.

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

    estimate: dict[str, Array]
    replicates: dict[str, Array]
    n_failed: int
    _labels: dict[str, list[Any]]  # along each quantity's axes; None means numbers
    _method: str
    _frame: Frame
    _pivots: Array
    _response: Response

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
            The coverage, between 0 and 1.

        Returns
        -------
        dict of str to (low, high)
            Both ends have the shape of the estimate.
        """
        tail = 0.5 - 0.5 * check_level(level)
        draws = self.replicates
        return {k: _interval(k, self.estimate[k], draws[k], tail) for k in draws}

    def mean_direction_region(self, level: float = 0.95) -> Region:
        """Return a confidence region for the mean direction.

        It has the fitted distribution's shape, and its size comes from a studentised
        bootstrap.

        Parameters
        ----------
        level : float, default=0.95
            The coverage, between 0 and 1.

        Returns
        -------
        Region
        """
        level, frame = check_level(level), self._frame
        radius = np.quantile(self._pivots, level, axis=0, method="weibull")
        angle = np.minimum(radius / np.maximum(frame.concentration, 1e-100), np.pi)
        return Region(frame, angle, level, self._response)

    def _table(self, name: str, level: float) -> Any:
        """Return each entry's estimate, standard error and interval."""
        estimate, values = np.asarray(self.estimate[name]), self.replicates[name]
        interval = _interval(name, estimate, values, 0.5 - 0.5 * check_level(level))
        columns = map(np.ravel, [estimate, values.std(axis=0, ddof=1), *interval])
        labels = self._labels.get(name, [None] * estimate.ndim)
        axes = (labels[j] or map(str, range(k)) for j, k in enumerate(estimate.shape))
        entries = [*map(", ".join, itertools.product(*axes))]
        table = pd.DataFrame(np.column_stack([*columns]), entries, _COLUMNS)
        if name == "covariance":
            return table[np.triu(np.ones(estimate.shape, bool)).ravel()]
        return table

    def to_frame(self, level: float = 0.95) -> Any:
        """Return every estimate, with its standard error and interval.

        Parameters
        ----------
        level : float, default=0.95
            The coverage, between 0 and 1.

        Returns
        -------
        pandas.DataFrame, indexed by quantity and entry
        """
        built_in = *_IN_OWN_UNITS, *_PLAIN, *_TECHNICAL
        own = [x for x in self.estimate if x not in built_in]
        order = *_IN_OWN_UNITS, *own, *_PLAIN, *_TECHNICAL
        tables = {x: self._table(x, level) for x in order if x in self.estimate}
        return pd.concat(tables, names=["quantity", "entry"])

    def _report(self) -> Report:
        shown = []
        for name, table in self.to_frame().groupby("quantity", sort=False):
            if name in (*_PLAIN, *_TECHNICAL):  # leave out what is constant
                rounding = 1e-12 * max(table.estimate.abs().max(), 1e-2)
                table = table[table.standard_error > rounding]
            table.index = [f"{name}[{x}]" if x else str(name) for _, x in table.index]
            most = _MOST_TECHNICAL_LINES if name in _TECHNICAL else _MOST_LINES
            shown.append(table[:most].astype(object))
            if len(table) > most:
                more = f"... {len(table) - most} more in to_frame()"
                shown.append(pd.DataFrame("", [more], _COLUMNS))
        table = pd.concat(shown).rename(columns={"low": "95% low", "high": "95% high"})
        how = {"parametric": "Parametric bootstrap"}.get(self._method)
        counts = f"{len(self._pivots)} replicates, {self.n_failed} failed"
        note = "mean_composition is a centre, and not the mean share."
        notes = [note] if "mean_composition" in self.estimate else []
        how = how or f"Bootstrap of {self._method}"
        return Report(f"{how}: {counts}", table, notes)


def _interval(
    name: str, estimate: Array, values: Array, tail: float
) -> tuple[Array, Array]:
    B, ordered = len(values), np.sort(values, axis=0)

    def quantile(share: Array | float) -> Array:
        position = np.clip(share * (B + 1) - 1, 0, B - 1) * np.ones_like(ordered[:1])
        low = np.take_along_axis(ordered, np.floor(position).astype(int), axis=0)
        high = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=0)
        return (low + position % 1 * (high - low))[0]

    if name == "concentration":
        return estimate**2 / quantile(1 - tail), estimate**2 / quantile(tail)
    if name in ("mu", "mu_intercept", "mu_coef"):
        return 2 * estimate - quantile(1 - tail), 2 * estimate - quantile(tail)
    below = 0.5 * ((values < estimate).sum(axis=0) + (values <= estimate).sum(axis=0))
    shift, z = 2 * ndtri((below + 0.5) / (B + 1)), ndtri(tail)
    return quantile(ndtr(shift + z)), quantile(ndtr(shift - z))
