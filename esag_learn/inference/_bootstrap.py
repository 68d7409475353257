"""The sampling distribution of a fit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._distribution.frame import Frame
from .._distribution.gamma_map import gamma_norms
from .._input.arguments import check_choice, check_count
from .._input.tables import check_labelled
from .._resampling.runner import Runner
from .._resampling.study import Study
from .._resampling.tasks import case_fits, parametric_fits
from .._support.messages import listing
from .._support.typing import Array, Seed, Table
from ._bootstrap_result import BootstrapResult

_QUANTITIES: dict[str, Callable[[Frame], Array]] = {
    "mu": lambda frame: frame.mu,
    "mean_direction": lambda frame: frame.direction,
    "concentration": lambda frame: frame.concentration,
    "eigenvalues": lambda frame: frame.eigenvalues,
    "gamma_norms": lambda frame: gamma_norms(frame.eigenvalues),
    "covariance": lambda frame: frame.covariance,
}
_COEFFICIENTS = "mu_intercept", "mu_coef", "gamma_intercept", "gamma_coef"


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
    verbose: bool = False,
) -> BootstrapResult:
    """Estimate standard errors and confidence intervals by resampling.

    The quantities are "mu", "mean_direction", "concentration", "eigenvalues",
    "gamma_norms" (of γ's groups) and "covariance". A regression adds "mu_intercept",
    "mu_coef", "gamma_intercept" and "gamma_coef". Several γ give the same V, so each
    replicate's γ is first given the signs that bring it closest to the fitted one.

    Parameters
    ----------
    estimator : ESAGEstimator or ESAGRegressor
    X : array-like of shape (n, d) or (n, p)
    y : array-like of shape (n, d), default=None
        A regression's directions.
    method : {"cases", "parametric"}, default="cases"
        Resample the rows, or draw from the fitted model.
    groups : array-like of shape (n,), default=None
        Labels, such as sites. With them, whole groups are resampled.
    at : array-like of shape (m, p), default=None
        For a regression, the covariates at which "mu" to "covariance" are taken; these
        gain a leading axis of length m. None is the mean of the model's covariates.
    statistics : dict of str to callable, default=None
        Further quantities. Each function gets a fitted estimator, in the same wrappers
        as `estimator`, and returns a number or an array.
    n_bootstrap : int, default=1000
    n_jobs : int, default=None
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False

    Returns
    -------
    BootstrapResult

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
    if groups is not None and method != "cases":
        raise ValueError("groups are resampled whole, which needs method='cases'.")
    statistics = _check_statistics(statistics)
    runner = Runner(
        check_count("n_bootstrap", n_bootstrap, 2), n_jobs, random_state, verbose
    )
    study = Study(estimator, X, y, "bootstrap")
    inner, procedure = study.inner, study.procedure
    covariates = study.covariates_at(at)
    if inner.regression and at is None:
        covariates = study.W.mean(axis=0, keepdims=True)
    estimate = {name: _number(name, f(inner.outer)) for name, f in statistics.items()}
    if method == "cases":
        task = partial(case_fits, procedure, study.Y, _units(groups, procedure.n))
    else:
        task = partial(parametric_fits, procedure, study.truth)
    fits, n_failed = runner.run(task, procedure.batch_size)

    frame, frames = inner.frames(covariates), procedure.frames(fits, covariates)
    if at is None:
        frame, frames = frame.take(0), frames.take((slice(None), 0))
    replicates = {name: get(frames) for name, get in _QUANTITIES.items()}
    estimate |= {name: get(frame)[()] for name, get in _QUANTITIES.items()}
    if inner.regression or statistics:
        models = [study.refitted_model(fits, b) for b in range(len(fits["ok"]))]
        for name in _COEFFICIENTS if inner.regression else ():
            estimate[name] = getattr(inner.model, f"{name}_")
            replicates[name] = np.array([getattr(m, f"{name}_") for m in models])
        for name, f in statistics.items():
            replicates[name] = np.array(
                [_number(name, f(inner.around(m))) for m in models]
            )
    # How far the fitted direction lies from each replicate's, in that one's own units.
    pivots = frames.concentration * frames.angle(frame.direction[..., None])[..., 0]
    return BootstrapResult(
        {name: estimate[name] for name in replicates},
        replicates,
        _axis_labels(study, X, y, at is not None),
        "groups" if groups is not None else method,
        n_failed,
        frame,
        pivots,
    )


def _check_statistics(statistics: Any) -> Mapping[str, Callable[[Any], Any]]:
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(
        map(callable, statistics.values())
    ):
        raise ValueError(
            "statistics must be a dict of functions, such as "
            "{'first': lambda model: model.mu_[0]}."
        )
    taken = [name for name in statistics if name in (*_QUANTITIES, *_COEFFICIENTS)]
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


def _units(groups: Table, n: int) -> Array:
    """Number the things that are resampled."""
    if groups is None:
        return np.arange(n)
    labels = np.asarray(groups)
    if labels.shape != (n,):
        raise ValueError(
            f"groups has shape {labels.shape}, but there are {n} rows. Pass one label "
            "a row."
        )
    check_labelled(labels, "groups")
    numbers: dict[Any, int] = {}
    units = np.array([numbers.setdefault(x, len(numbers)) for x in labels.tolist()])
    if len(numbers) < 2:
        raise ValueError("groups has only one label. Resampling needs several groups.")
    return units


def _axis_labels(study: Study, X: Table, y: Table, rows: bool) -> dict[str, list[Any]]:
    """Return, for each quantity, the names along its axes; None means numbers."""
    names, lead = study.inner.direction_names(X, y), [None] * rows
    labels: dict[str, list[Any]] = {
        "mu": [*lead, names],
        "mean_direction": [*lead, names],
        "covariance": [*lead, names, names],
    }
    if study.inner.regression:
        features = study.inner.feature_names(X)
        labels["mu_intercept"], labels["mu_coef"] = [names], [names, features]
        labels["gamma_coef"] = [None, features]
    return labels
