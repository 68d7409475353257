"""The sampling distribution of a fit."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from .._distribution.frames import EigenFrame, Frame
from .._distribution.low_rank_frames import FactorFrame, SpikedFrame
from .._distribution.parameterization import gamma_norms
from .._esag import Region
from .._input.arguments import MAX_DIMENSION, check_choice, check_count, check_level
from .._models.base import MOST_REPORTED_IN_FULL, Model
from .._models.regression import COEFFICIENT_TABLES, MEAN_TABLES, SHAPE_TABLES
from .._persistence import public
from .._resampling.runner import Runner, case_task, parametric_task
from .._solvers.circular import rayleigh
from .._solvers.rows import Rows
from .._study.study import WITH_PARAMETERS, Study, fit_study
from .._tables.angles import Angles
from .._tables.responses import Response
from .._utils.arrays import Array, Seed, Stacked, Streams, Table, boxed
from .._utils.messages import doubt_inference, listing, warns_caller
from .._utils.reports import Report, Result

# What `bootstrap` returns.

_MOST_LINES, _MOST_TECHNICAL_LINES = 40, 8
# Printed first, in this order. A user's own statistics follow the first line's.
_IN_OWN_UNITS = "expected_shares", "mean_composition", "mean_angles", "centre_angles"
_PLAIN = "mean_direction", "concentration", "eigenvalues"

_COLUMNS = "estimate", "standard_error", "low", "high"
_TECHNICAL = "mu", *MEAN_TABLES, "gamma_norms", "covariance", *SHAPE_TABLES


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

        It has the fitted distribution's shape. Its size comes from the replicates,
        which are studentised unless a regression's cases were resampled.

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


_QUANTITIES: dict[str, Callable[[Frame], Array]] = {
    "mu": lambda frame: frame.esag_concentration[..., None] * frame.direction,
    "mean_direction": lambda frame: frame.direction,
    "concentration": lambda frame: frame.esag_concentration,
}
_OF_ALL_AXES: dict[str, Callable[[EigenFrame], Array]] = {
    "eigenvalues": lambda frame: frame.eigenvalues,
    "gamma_norms": lambda frame: gamma_norms(frame.eigenvalues),
    "covariance": lambda frame: frame.covariance,
}


@warns_caller
def bootstrap(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    method: str = "cases",
    groups: Table = None,
    at: Table = None,
    statistics: Mapping[str, Callable[[Any], Any]] | None = None,
    n_bootstrap: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> BootstrapResult:
    """Estimate standard errors and confidence intervals by resampling.

    The quantities are "mu", "mean_direction", "concentration", "eigenvalues",
    "gamma_norms" (of γ's groups) and "covariance". A regression adds "mu_intercept",
    "mu_coef", "gamma_intercept", "gamma_coef" and any "concentration_coef". Several γ
    give the same V, so each replicate's γ is first given the signs that bring it
    closest to the fitted one.
    A mixture adds "weights", and its quantities gain a leading axis for the components.
    Its replicates start from the fit, and so keep the components' order.
    A low rank of over 100 columns leaves out the eigenvalues, V and γ.

    For a table model, or behind this package's transformers, the result leads with
    "mean_composition" or "mean_angles": the mean direction in the table's own columns.
    The first is a centre, like the geometric mean, and not the mean of the shares; a
    table model gives that too, as "expected_shares". Each replicate's angles lie within
    half a turn of the estimate, so an interval may pass 0° or 360°.

    Parameters
    ----------
    estimator : a model
        ESAGEstimator, ESAGRegressor, ESAGMixture, CompositionEstimator,
        CompositionRegressor, AngleEstimator or AngleRegressor.
    X : array-like of shape (n, d) or (n, p)
        The rows that the model describes, or a regression's covariates.
    y : array-like of shape (n, d), default=None
        A regression's directions.
    method : {"cases", "parametric"}, default="cases"
        Resample the rows, or draw from the fitted model. "cases" is refused if over
        half of the resamples cannot be fitted, as with a handful of rows.
    groups : array-like of shape (n,), default=None
        Labels, such as sites. With them, whole groups are resampled.
    at : array-like of shape (m, p), default=None
        For a regression, the covariates at which "mu" to "covariance" are taken; these
        gain a leading axis of length m. None is the mean of the model's covariates.
    statistics : dict of str to callable, default=None
        Further quantities. Each function gets a fitted estimator, in the same wrappers
        as `estimator`, and returns a number or an array.
    n_bootstrap : int, default=1000
        The number of bootstrap replicates.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    BootstrapResult

    See Also
    --------
    standard_errors : Needs no resampling.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import bootstrap
    >>> result = bootstrap(ESAGEstimator(), load_iris().data[:50], random_state=0)
    >>> result.standard_error["mu"].shape
    (4,)
    >>> low, high = result.confidence_interval(0.9)["concentration"]
    >>> bool(low < result.estimate["concentration"] < high)
    True
    """
    check_choice("method", method, ["cases", "parametric"])
    statistics = _check_statistics(statistics)
    check_count("n_bootstrap", n_bootstrap, 2)
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    study = fit_study(estimator, X, y, "bootstrap", WITH_PARAMETERS, groups)
    if study.has_groups and method != "cases":
        raise ValueError("groups are resampled whole, which needs method='cases'.")
    _warn_if_uniform(study)
    covariates = study.covariates_at(at)
    if study.has_covariates and at is None:
        covariates = study.W.mean(axis=0, keepdims=True)
    own = {name: _number(name, f(study.estimator)) for name, f in statistics.items()}
    (fits, resultants, responses), n_failed = _replicates(study, method, runner)

    frame = study.frames(covariates)
    W = np.empty((1, 0)) if covariates is None else covariates
    frames = fits.frames(W)
    has_rows = at is not None or study.has_components
    if not has_rows:
        frame, frames = frame[0], frames[:, 0]
    estimate, replicates = _in_own_units(study.response, frame, frames)
    if study.mixture:
        if study.has_components:
            estimate["weights"] = study.model.first.shares
            replicates["weights"] = np.array([x.shares for x in fits.parameters])
    elif study.response.censors:
        pick = 0 if at is None else slice(None)
        estimate["expected_shares"] = study.predict(W)[pick]
        shares = [x.predict(fits[[b]], W)[pick] for b, x in enumerate(responses)]
        replicates["expected_shares"] = np.array(shares)
    elif isinstance(study.reported, Angles) and not study.has_covariates:
        # The summary's mean is the rows' resultant. The fit's centre resists outliers.
        units = study.response
        for found in estimate, replicates:
            found["centre_angles"] = found["mean_angles"]
        estimate["mean_angles"] = units.of(study.Y.sum(axis=1))
        means = units.of(resultants)
        replicates["mean_angles"] = units.near(means, estimate["mean_angles"])
    elif study.response.has_ratios and not study.has_covariates:
        _warn_if_far_from_mean(study, estimate["mean_composition"])
    estimate |= {name: x[()] for name, x in _quantities(frame).items()}
    replicates |= _quantities(frames)
    coefficients = study.model.coefficient_tables() if study.has_covariates else {}
    if coefficients:
        tables = [fits[[b]].coefficient_tables(study.model) for b in range(len(fits))]
        replicates |= {k: np.array([x[k] for x in tables]) for k in coefficients}
    if statistics:
        models = [study.estimator_with(fits[[b]], x) for b, x in enumerate(responses)]
        for name, f in statistics.items():
            replicates[name] = np.array([_number(name, f(model)) for model in models])
            _warn_if_wrapped(name, replicates[name])
    # How far the fitted direction lies from each replicate's, in that one's own units.
    # But a flexible mean can pass through a resample's repeated rows, which makes its
    # concentration far too high. The distance is then in the fit's units.
    has_repeats = study.has_covariates and method == "cases"
    unit, other = (frame, frames) if has_repeats else (frames, frame)
    pivots = unit.concentration * unit.angle(other.direction[..., None])[..., 0]
    labels = {k: x for k, x in _axis_labels(study, has_rows).items() if k not in own}
    estimate |= coefficients | own
    how = "groups" if study.has_groups else method
    details = labels, how, frame, pivots, study.response
    return BootstrapResult(estimate, replicates, n_failed, *details)


def _quantities(frames: Frame) -> dict[str, Array]:
    found = {name: get(frames) for name, get in _QUANTITIES.items()}
    is_low_rank = isinstance(frames, FactorFrame | SpikedFrame)
    if frames.d <= (MOST_REPORTED_IN_FULL if is_low_rank else MAX_DIMENSION):
        full = frames.in_full()
        found |= {name: get(full) for name, get in _OF_ALL_AXES.items()}
    return found


@dataclass(slots=True)
class _Replicates(Stacked):
    fits: Model
    resultants: Array  # (B, d) of the rows
    responses: Array  # (B,)

    def __len__(self) -> int:
        return len(self.fits)


def _summed_up(
    response: Response, observed: Array, rows: Rows, fits: Model, streams: Streams
) -> _Replicates:
    resultants = (rows.Y @ rows.shares[..., None])[..., 0]
    return _Replicates(fits, resultants, boxed(response.refitted(fits, rows, observed)))


def _replicates(study: Study, method: str, runner: Runner) -> tuple[Any, int]:
    """Return the parts of `_Replicates`, and the number of failures."""
    model, rows, is_cases = study.model.with_law_held(), study.rows, method == "cases"
    summarise = partial(_summed_up, study.response, study.observed)
    task = partial(case_task if is_cases else parametric_task, model, rows, summarise)
    found, n_failed = runner.run(task, model.batch_size(rows), cases=is_cases)
    return found.parts(), n_failed


def _warn_if_far_from_mean(study: Study, centre: Array) -> None:
    mean = study.observed.mean(axis=0)
    error = study.observed.std(axis=0) / np.sqrt(study.n)
    gaps = np.abs(centre - mean)
    far = np.flatnonzero((gaps > 0.2 * mean) & (gaps > 4 * error))
    if far.size:
        j = far[gaps[far].argmax()]
        doubt_inference(
            "'mean_composition' is the fit's centre, like a geometric mean, and not "
            f"the mean of the shares: for {study.response.outputs[j]!r} it is "
            f"{centre[j]:.3g}, where the mean share is {mean[j]:.3g}. For the mean, "
            "bootstrap a CompositionEstimator."
        )


def _in_own_units(
    units: Response, frame: Frame, frames: Frame
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the mean composition or angles, if any, and their replicates."""
    if (name := units.mean_name) is None:
        return {}, {}
    centre = units.of_draws(frame.direction)
    return {name: centre}, {name: units.near(units.of_draws(frames.direction), centre)}


def _warn_if_wrapped(name: str, values: Array) -> None:
    """Look for replicates in two heaps that lie one whole turn apart."""
    ordered = np.sort(values.reshape(len(values), -1), axis=0)
    span = ordered[-1] - ordered[0]
    gap = np.diff(ordered, axis=0).max(axis=0, initial=0)
    for turn, unit in (360, "360°"), (2 * np.pi, "2π"):
        if ((0.95 * turn < span) & (span <= turn) & (gap > 0.5 * turn)).any():
            doubt_inference(
                f"The statistic {name!r} looks like an angle that wraps round at "
                f"{unit}, so its standard error and interval mean nothing. Use "
                "'mean_angles', or return the angle's signed difference from a value "
                "near it."
            )


def _check_statistics(statistics: Any) -> Mapping[str, Callable[[Any], Any]]:
    statistics = {} if statistics is None else statistics
    is_dict = isinstance(statistics, Mapping)
    if not is_dict or not all(map(callable, statistics.values())):
        raise ValueError(
            "statistics must be a dict of functions, such as "
            "{'first': lambda model: model.mu_[0]}."
        )
    built_in = *_QUANTITIES, *_OF_ALL_AXES, *COEFFICIENT_TABLES
    taken = [name for name in statistics if name in built_in]
    if taken:
        raise ValueError(
            f"statistics reuses the built-in {listing('name', taken)}. Rename."
        )
    return statistics


def _number(name: str, value: Any) -> Array:
    array = np.array(value, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(
            f"The statistic {name!r} returned NaN or infinity. It must be finite for "
            "every refitted model."
        )
    return array[()]


def _axis_labels(study: Study, rows: bool) -> dict[str, list[Any]]:
    """Return, for each quantity, the names along its axes; None means numbers."""
    names, lead = study.response.names, [None] * rows
    by_part = "mean_composition", "expected_shares", "mu", "mean_direction"
    labels: dict[str, list[Any]] = {name: [*lead, names] for name in by_part}
    labels["mean_angles"] = [*lead, study.response.outputs]
    labels["centre_angles"] = [study.response.outputs]
    labels["covariance"] = [*lead, names, names]
    if study.has_covariates:
        features = study.design.names
        labels["mu_intercept"], labels["mu_coef"] = [names], [names, features]
        labels["gamma_coef"] = [None, features]
        labels["concentration_coef"] = [features]
    return labels


def _warn_if_uniform(study: Study) -> None:
    """Rayleigh's test, of the rows' means under the design."""
    if study.response.has_ratios or study.mixture:
        return
    basis, d = study.linear.basis, len(study.Y)
    pvalue = chdtrc(d * len(basis), d * ((study.Y @ basis.T) ** 2).sum())
    if len(basis) == 1:
        pvalue = rayleigh(study.Y, study.groups).pvalue
    # A few tight rows cannot reject uniformity either, but their arc is sound.
    if pvalue > 0.05 and np.linalg.norm(study.Y @ basis.T) ** 2 < 0.8 * study.n:
        doubt_inference(
            f"The rows may be uniform (Rayleigh's p = {pvalue:.2g}). They would then "
            "have no mean, and the intervals of the mean and of the concentration do "
            "not hold. See uniformity_test."
        )
