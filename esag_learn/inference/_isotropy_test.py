"""Tests of ties among the tangent eigenvalues."""

from collections.abc import Sequence
from typing import Any

from .._resampling.runner import Runner
from .._solvers.marginal.shape import Shape
from .._study.reading import fit_study
from .._utils.arrays import Seed, Table
from .._utils.messages import warns_caller
from .._validation.arguments import check_choice
from ._comparison import check_method, compare_fits
from ._hypothesis_result import HypothesisResult


@warns_caller
def isotropy_test(
    estimator: Any,
    X: Table,
    y: Table = None,
    *,
    shape: str | Sequence[int] = "isotropic",
    statistic: str = "lr",
    method: str = "bootstrap",
    n_bootstrap: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> HypothesisResult:
    """Test full or partial isotropy against the estimator's shape.

    Heavy tails pass for anisotropy, so leave the estimator's `df` at "auto". A
    shrinkage that it chose is not used. With a penalty, the likelihoods are the
    penalised ones.

    Parameters
    ----------
    estimator : a model
        ESAGEstimator, ESAGRegressor, CompositionEstimator, CompositionRegressor,
        AngleEstimator or AngleRegressor.
    X : array-like of shape (n, d) or (n, p)
        The rows that the model describes, or a regression's covariates.
    y : array-like of shape (n, d), default=None
        A regression's directions.
    shape : "isotropic" or tuple of int, default="isotropic"
        The null hypothesis, as in `ESAGEstimator`. A regression takes only "isotropic".
    statistic : {"lr", "roc", "d", "m"}, default="lr"
        As in `covariate_test`.
    method : {"bootstrap", "chi2"}, default="bootstrap"
        A parametric bootstrap under the null, or the large-sample χ² law. The latter
        is refused where it does not hold, and rejects too often in small samples.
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
    HypothesisResult

    See Also
    --------
    covariate_test : Defines the statistics.

    References
    ----------
    Yu and Huang (2025). Regression analysis of elliptically symmetric directional data.
    Computational Statistics & Data Analysis 208, 108167.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import isotropy_test
    >>> isotropy_test(ESAGEstimator(), load_iris().data, random_state=0).pvalue < 0.01
    True
    """
    check_method(check_choice("method", method, ["bootstrap", "chi2"]), statistic)
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    study = fit_study(estimator, X, y, "isotropy_test").for_test(
        "Add rows, or give the estimator a small rank."
    )
    if study.is_shrunk:
        raise ValueError(
            "Shrinkage draws the shape towards isotropy, which is the hypothesis to be "
            "tested. Test a model with shrinkage=None; if rows are few, give a rank."
        )
    given, tied = study.model.shape, Shape.parse(shape, len(study.Y))
    if tied.blocks == given.blocks or not given.refines(tied):
        raise ValueError(
            f"The null shape {tied.blocks} is not nested in the estimator's shape "
            f"{given.blocks}: it must tie strictly more eigenvalues. Give the "
            "estimator shape='full'. With 2 columns there is no shape to test."
        )
    hypothesis = f"the tangent eigenvalues have the multiplicities {tied.blocks}"
    hypothesis = "the shape is isotropic" if tied.isotropic else hypothesis
    null = study.model.with_shape(tied)
    return compare_fits(study, null, study.model, hypothesis, statistic, method, runner)
