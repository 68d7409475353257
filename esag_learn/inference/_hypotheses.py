"""Tests of a restricted model against the one that the user gave."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._estimators.wrappers import REGRESSION
from .._input.arguments import check_choice
from .._resampling.procedures import MarginalProcedure, Procedure, RegressionProcedure
from .._resampling.runner import Runner, bootstrap_pvalue
from .._resampling.study import Study
from .._resampling.tasks import contrast, null_contrasts
from .._solvers.marginal.shapes import Shape
from .._support.messages import listing
from .._support.typing import Seed, Table
from ._hypothesis_result import STATISTIC_LABELS, HypothesisResult
from ._tracing import trace_features

_METHODS = "bootstrap", "chi2"


def isotropy_test(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    shape: str | Sequence[int] = "isotropic",
    method: str = "bootstrap",
    n_bootstrap: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> HypothesisResult:
    """Test full or partial isotropy against the estimator's shape, by likelihood ratio.

    With a penalty, the ratio is that of the penalised likelihoods.

    Parameters
    ----------
    estimator : ESAGEstimator or ESAGRegressor
    X : array-like of shape (n, d) or (n, p)
    y : array-like of shape (n, d), default=None
        A regression's directions.
    shape : "isotropic" or tuple of int, default="isotropic"
        The null hypothesis, as in `ESAGEstimator`. A regression takes only "isotropic".
    method : {"bootstrap", "chi2"}, default="bootstrap"
        A parametric bootstrap under the null, or the large-sample χ² law. The latter
        is refused where it does not hold, and rejects too often in small samples.
    n_bootstrap : int, default=200
    n_jobs : int, default=None
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False

    Returns
    -------
    HypothesisResult

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import isotropy_test
    >>> isotropy_test(ESAGEstimator(), load_iris().data, random_state=0).pvalue < 0.01
    True
    """
    check_choice("method", method, _METHODS)
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    study = Study(estimator, X, y, "isotropy_test")
    full, d = study.procedure, len(study.Y)
    tied = Shape.parse(shape, d)
    given = (
        full.shape
        if isinstance(full, MarginalProcedure)
        else full.model.marginal_shape(d)
    )
    if tied.blocks == given.blocks or not given.refines(tied):
        raise ValueError(
            f"The null shape {tied.blocks} is not nested in the estimator's shape "
            f"{given.blocks}: it must tie strictly more eigenvalues. Give the "
            "estimator shape='full'. With 2 columns there is no shape to test."
        )
    null: Procedure
    if isinstance(full, MarginalProcedure):
        null = full._replace(shape=tied)
    elif tied.isotropic:
        model = full.model._replace(link="isotropic", shape_columns=np.arange(0))
        null = full._replace(model=model)
    else:
        raise ValueError("A regression can only be tested against shape='isotropic'.")
    hypothesis = f"the tangent eigenvalues have the multiplicities {tied.blocks}"
    hypothesis = "the shape is isotropic" if tied.isotropic else hypothesis
    return _compare(study, null, hypothesis, "lr", method, runner)


def covariate_test(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    features: Any,
    affects: str = "both",
    statistic: str = "lr",
    method: str = "bootstrap",
    n_bootstrap: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> HypothesisResult:
    """Test whether some covariates affect μ, the shape, or both.

    The restricted model drops them and keeps the rest. With a group indicator this is
    the two-sample test.

    Parameters
    ----------
    estimator : ESAGRegressor
        The full model.
    X : array-like of shape (n, p)
    y : array-like of shape (n, d)
    features : list of str, int or bool
        Columns of X. In a pipeline, all that is derived from them is dropped; the
        names of derived columns may also be given.
    affects : {"both", "mu", "gamma"}, default="both"
        Where they are dropped.
    statistic : {"lr", "roc", "d"}, default="lr"
        Twice the gain in (penalised) log-likelihood; or, with μ₀ restricted and μ₁
        full, RoC = the mean of ‖μ₁‖/‖μ₀‖, or D = the mean of
        (2 - cos∠(μ₀, μ₁)) ‖μ₁‖/‖μ₀‖.
    method : {"bootstrap", "chi2"}, default="bootstrap"
        As in `isotropy_test`.
    n_bootstrap : int, default=200
    n_jobs : int, default=None
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False

    Returns
    -------
    HypothesisResult

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.inference import covariate_test
    >>> y, species = (part[50:] for part in load_iris(return_X_y=True))
    >>> model, X = ESAGRegressor(link="log"), species[:, None]
    >>> covariate_test(model, X, y, features=[0], n_bootstrap=19).pvalue
    0.05
    """
    check_choice("affects", affects, ["both", "mu", "gamma"])
    check_choice("statistic", statistic, STATISTIC_LABELS)
    if check_choice("method", method, _METHODS) == "chi2" and statistic != "lr":
        raise ValueError(
            "method='chi2' holds only for statistic='lr'. Use the bootstrap."
        )
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    study = Study(estimator, X, y, "covariate_test", REGRESSION)
    full = study.procedure
    assert isinstance(full, RegressionProcedure)
    dropped, names = trace_features(study.inner, X, features)
    model = full.model
    if affects != "gamma":
        model = model._replace(mu_columns=np.setdiff1d(model.mu_columns, dropped))
    if affects != "mu":
        model = model._replace(shape_columns=np.setdiff1d(model.shape_columns, dropped))
    null = full._replace(model=model)
    where = {"both": "mu or the shape", "mu": "mu", "gamma": "the shape"}[affects]
    what = listing("feature", names)
    if null.n_parameters >= full.n_parameters:
        raise ValueError(
            f"Dropping {what} from {where} removes no parameter, so the null model is "
            "not strictly nested. Check mu_features and gamma_features, and name all "
            "the columns of a collinear set, such as a one-hot coding."
        )
    if not null.is_within(full):
        raise ValueError(
            f"Dropping {what} leaves a constant, which a model without an intercept "
            "lacks, so the null model is not nested. Set fit_intercept=True."
        )
    return _compare(
        study, null, f"no effect of {what} on {where}", statistic, method, runner
    )


def _compare(
    study: Study,
    null: Procedure,
    hypothesis: str,
    statistic: str,
    method: str,
    runner: Runner,
) -> HypothesisResult:
    full, streams = study.procedure, runner.own_stream()
    low, high = null.refit(study.Y[None], streams), study.fit
    if not low["ok"][0]:
        raise ValueError(
            "The restricted model did not converge. Raise max_iter or alpha."
        )
    if high["objective"][0] < low["objective"][0]:
        high = full.refit(study.Y[None], streams, floor=low)
    value = float(contrast(statistic, null, low, full, high)[0])
    df, truth = full.n_parameters - null.n_parameters, null.frames(low).take(0)
    if method == "chi2":
        _check_chi2(full, float((truth.concentration**2).mean()))
        replicates, n_failed, pvalue = None, 0, float(chdtrc(df, value))
    else:
        task = partial(null_contrasts, statistic, null, full, truth)
        results, n_failed = runner.run(task, full.batch_size)
        replicates = results["statistic"]
        pvalue = bootstrap_pvalue(value, replicates)
    return HypothesisResult(
        hypothesis=hypothesis,
        statistic_name=statistic,
        statistic=value,
        pvalue=pvalue,
        df=df,
        log_likelihood_null=float(full.n * low["log_likelihood"][0]),
        log_likelihood_full=float(full.n * high["log_likelihood"][0]),
        null_distribution=replicates,
        n_failed=n_failed,
    )


def _check_chi2(full: Procedure, mean_square_rho: float) -> None:
    """Refuse the cases in which Wilks' theorem fails."""
    if isinstance(full, MarginalProcedure):
        alpha, shaped = full.alpha, True
        rough, why = not full.shape.full, "against a shape that has ties of its own"
    else:
        alpha, shaped = full.model.alpha, full.model.link != "isotropic"
        rough = full.model.link == "gamma" and len(full.model.shape_columns) > 0
        why = "when gamma depends on covariates under link='gamma' (unlike link='log')"
    if alpha:
        why = "with a penalty"
    elif shaped and full.n * mean_square_rho < 25:
        why = "when the mean direction is barely determined"
    elif not rough:
        return
    raise ValueError(
        f"The chi-squared approximation does not hold {why}. Use method='bootstrap'."
    )
