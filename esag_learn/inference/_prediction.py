"""Prediction regions that allow for estimated parameters."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._frozen.region import Region
from .._input.arguments import check_level
from .._resampling.runner import Runner
from .._resampling.tasks import future_tails, parametric_task
from .._study.study import fit_study
from .._support.memory import batch_size
from .._support.messages import warns_caller
from .._support.typing import Seed, Table

# The number of simulated directions that should fall beyond the region's edge.
_EXCEEDANCES = 400
_MOST_TAILS = 1e8


@warns_caller
def prediction_region(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    at: Table = None,
    level: float = 0.95,
    n_bootstrap: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Region:
    """Return the region in which a new direction falls with probability `level`.

    `ESAG.region` takes the parameters as known, so on fitted ones it covers too little.
    This region has the same centre and shape, and is widened until it covers `level`
    in a parametric bootstrap.

    Parameters
    ----------
    estimator : ESAGEstimator or ESAGRegressor
    X : array-like of shape (n, d) or (n, p)
    y : array-like of shape (n, d), default=None
        A regression's directions.
    at : array-like of shape (m, p), default=None
        For a regression, the covariates of the new directions, in X's columns. None is
        X itself.
    level : float, default=0.95
    n_bootstrap : int, default=200
    n_jobs : int, default=None
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False

    Returns
    -------
    Region
        For a regression it stands for m regions. It lies on the sphere, so its
        `contains` takes directions, not raw compositions or angles.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import prediction_region
    >>> X = load_iris().data
    >>> region = prediction_region(ESAGEstimator(), X[:30], random_state=0)
    >>> region.contains(X[[39, 50]]).tolist()
    [True, False]
    """
    level = check_level(level)
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    study = fit_study(estimator, X, y, "prediction_region")
    procedure, truth, covariates = (
        study.procedure,
        study.truth,
        study.covariates_at(at),
    )
    future = truth if at is None else truth._replace(frames=study.frames(covariates))
    frames, n_draws = (
        future.frames,
        math.ceil(_EXCEEDANCES / (min(level, 1 - level) * n_bootstrap)),
    )
    if n_draws * n_bootstrap * len(frames.axes) > _MOST_TAILS:
        raise ValueError(
            f"Calibrating {len(frames.axes)} region(s) at level={level} would take "
            f"over {_MOST_TAILS:.0e} draws. Use a less extreme level, or fewer rows "
            "in at."
        )
    summarise = partial(future_tails, procedure, covariates, future, n_draws)
    size = min(procedure.batch_size, batch_size(frames.d * len(frames.axes) * n_draws))
    tails, _ = runner.run(partial(parametric_task, procedure, truth, summarise), size)
    tail = np.quantile(tails, 1 - level, axis=(0, 2))
    angle = truth.law.angle_with_tail(frames.d, frames.concentration, tail)
    angle, origin = (
        np.where(tail > 0, angle, np.pi),
        study.response.origin(),
    )
    if study.has_covariates:
        return Region(frames, angle, level, origin)
    return Region(frames[0], angle[0], level, origin)
