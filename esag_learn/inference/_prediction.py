"""Prediction regions that allow for estimated parameters."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import bdtrc

from .._distribution.frames import Frame
from .._distribution.laws import radial_law
from .._region import Region
from .._resampling.replicates import future_tails, parametric_task
from .._resampling.runner import Runner
from .._study.reading import fit_study
from .._study.study import Study
from .._utils.arrays import batch_size
from .._utils.messages import attempt, warn, warns_caller
from .._utils.typing import Array, Seed, Table
from .._validation.arguments import check_choice, check_level
from ..exceptions import InferenceWarning
from ._folds import Fold, held_out

# The number of simulated directions that should fall beyond the region's edge.
_EXCEEDANCES = 400
_MOST_TAILS = 1e8
_IMPLAUSIBLE = 0.05


@warns_caller
def prediction_region(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    at: Table = None,
    level: float = 0.95,
    method: str = "auto",
    groups: Table = None,
    n_bootstrap: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> Region:
    """Return the region in which a new row falls with probability `level`.

    `ESAG.region` takes the parameters as known, so on fitted ones it covers too little.
    This region has the same centre and shape, and is widened until it covers `level`.

    Parameters
    ----------
    estimator : a model
        ESAGEstimator, ESAGRegressor, CompositionEstimator, CompositionRegressor,
        AngleEstimator or AngleRegressor.
    X : array-like of shape (n, d) or (n, p)
        The rows that the model describes, or a regression's covariates.
    y : array-like of shape (n, d), default=None
        A regression's directions.
    at : array-like of shape (m, p), default=None
        For a regression, the covariates of the new directions, in X's columns. None is
        X itself.
    level : float, default=0.95
        The coverage, between 0 and 1.
    method : {"auto", "conformal", "bootstrap"}, default="auto"
        "conformal" takes the edge from held-out rows, in ten folds, and needs no true
        model. "bootstrap" takes it from draws of the fitted model. "auto" is
        "conformal" unless the rows are too few for it, as under 19 are at 0.95.
    groups : array-like of shape (n,), default=None
        Labels, such as sites. Whole groups are held out, so the region is for a row of
        a new group; or of a known one, if the groups are also a term.
    n_bootstrap : int, default=200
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
    Region
        For a regression it stands for m regions. Its `contains` takes rows in the
        table's own units, or directions.

    See Also
    --------
    esag_learn.ESAG.region : Takes the parameters as known.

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
    check_choice("method", method, ["auto", "conformal", "bootstrap"])
    study = fit_study(estimator, X, y, "prediction_region", groups=groups)
    if method == "bootstrap" and study.has_groups:
        raise ValueError(
            "method='bootstrap' takes the rows as independent, so groups need "
            "'conformal'."
        )
    covariates = study.covariates_at(at)
    frames = study.frames(covariates)
    conformal = partial(_conformal_tail, study, level, runner)
    tail = None
    if method == "conformal" or study.has_groups:
        tail = conformal()
    elif method == "auto":
        tail = attempt(conformal, np.isfinite)
    if tail is None:
        tail = _bootstrap_tail(study, covariates, frames, level, runner)
    angle = study.law.angle_with_tail(frames.d, frames.concentration, tail)
    angle = np.where(tail > 0, angle, np.pi)
    if study.has_covariates:
        return Region(frames, angle, level, study.response)
    return Region(frames[0], angle[0], level, study.response)


def _conformal_tail(study: Study, level: float, runner: Runner) -> Array:
    """Return the tail probability that all but 1 - level of held-out rows exceed."""
    # With a term for each of a few pairs, some folds leave too little to fit.
    shuffle, may_skip = runner.own_stream()[0], study.has_group_terms
    folds = [*held_out(study, runner, [], shuffle=shuffle, may_skip=may_skip)]
    # A held-out row's mean has the variance h/(1 - h), and a new row's only h. That
    # matters where each group has a term.
    shrink = 1 - study.has_group_terms * study.linear.leverage**2

    def tails_of(fold: Fold) -> Array:
        rho, c, Q = fold.locate()
        Q = Q * np.maximum(shrink[fold.rows], 1e-6)
        return radial_law(fold.df).tail_probability(len(fold.Y), rho, c, Q)

    tails = np.hstack([*map(tails_of, folds)])
    # The other rows fitted their own means, and would make the region too small.
    tails = tails[np.hstack([fold.is_foreseen for fold in folds])]
    rank = math.floor((1 - level) * (len(tails) + 1) + 1e-9)
    if not rank:
        which = " that the others can predict" * (len(tails) < study.n)
        remedy = (
            "add rows or drop terms" if study.has_groups else "use method='bootstrap'"
        )
        raise ValueError(
            f"A conformal region at level={level} needs "
            f"{math.ceil(level / (1 - level) - 1e-9)} rows{which}, and there are "
            f"{len(tails)}. Lower the level, or {remedy}."
        )
    return np.sort(tails)[rank - 1]


def _bootstrap_tail(
    study: Study, covariates: Array | None, frames: Frame, level: float, runner: Runner
) -> Array:
    """Return, for each region, the tail at which refits cover `level` of new draws."""
    fit, count = study.model, frames.count
    n_draws = math.ceil(_EXCEEDANCES / (min(level, 1 - level) * runner.n_bootstrap))
    if n_draws * runner.n_bootstrap * count > _MOST_TAILS:
        raise ValueError(
            f"Calibrating {count} region(s) at level={level} would take "
            f"over {_MOST_TAILS:.0e} draws. Use a less extreme level, or fewer rows "
            "in at."
        )
    summarise = partial(future_tails, covariates, frames, fit.law, n_draws)
    size = min(fit.batch_size(study.rows), batch_size(frames.d * count * n_draws))
    tails, _ = runner.run(partial(parametric_task, fit, study.rows, summarise), size)
    _warn_if_rows_stray(study, float(np.quantile(tails, 1 - level)), level)
    return np.quantile(tails, 1 - level, axis=(0, 2))


def _warn_if_rows_stray(study: Study, tail: float, level: float) -> None:
    """The fitted rows themselves should lie outside less often than new ones do."""
    outside = int((study.tails() < tail).sum())
    if outside and bdtrc(outside - 1, study.n, 1 - level) < _IMPLAUSIBLE:
        warn(
            f"This region holds only {1 - outside / study.n:.0%} of the rows that it "
            "was fitted to, so the model's tails are wrong and it will cover too "
            "little. Use method='conformal', with groups if rows share a site.",
            InferenceWarning,
        )
