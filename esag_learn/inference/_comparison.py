"""Tests that fit both a restricted model and the one that the user gave."""

from functools import partial
from typing import Any

from scipy.special import chdtrc

from .._models.base import Model
from .._resampling.runner import (
    Runner,
    bootstrap_pvalue,
    compare_replicates,
    comparison,
    parametric_task,
)
from .._study.study import Study
from .._utils.arrays import Array
from .._utils.parallel import one_thread
from .._validation.arguments import check_choice
from ._hypothesis_result import HypothesisResult

# With less n‖μ‖² than this, the data barely fix the axis that the shape is built on.
_LEAST_SIGNAL = 25


def check_method(method: str, statistic: str) -> None:
    check_choice("statistic", statistic, ["lr", "roc", "d", "m"])
    if method == "chi2" and statistic != "lr":
        raise ValueError(
            "method='chi2' holds only for statistic='lr'. Use the bootstrap."
        )
    if method == "flip" and statistic != "lr":
        raise ValueError(
            "method='flip' has a score statistic of its own. Leave statistic out, or "
            "use method='bootstrap' on independent rows."
        )


def compare_fits(
    study: Study,
    null: Model,
    full: Model,
    hypothesis: str,
    statistic: str,
    method: str,
    runner: Runner,
) -> HypothesisResult:
    """Fit both models, and compare them."""
    streams, rows = runner.own_stream(), study.rows
    null = null.refit_to_data(rows, streams)
    with one_thread():
        full = full.refit(rows, streams).at_least(null, rows)
    value = float(comparison(statistic, rows, null, full, streams)[0])
    df = full.n_parameters - null.n_parameters
    if method == "chi2":
        _check_chi2(full, null.means(rows.W)[0], rows.n)
        replicates, n_failed, pvalue = None, 0, float(chdtrc(df, value))
    else:
        compare = partial(compare_replicates, statistic, full, null)
        task = partial(parametric_task, null, rows, compare)
        replicates, n_failed = runner.run(task, full.batch_size(rows))
        pvalue = bootstrap_pvalue(value, replicates)
    return HypothesisResult(
        hypothesis=hypothesis,
        statistic_name=statistic,
        statistic=value,
        pvalue=pvalue,
        df=df,
        log_likelihood_null=float(rows.n * null.log_likelihood[0]),
        log_likelihood_full=float(rows.n * full.log_likelihood[0]),
        null_distribution=replicates,
        n_failed=n_failed,
        method=method,
    )


def _check_chi2(full: Any, mu: Array, n: int) -> None:
    """Refuse the cases in which Wilks' theorem fails."""
    obstacle, signal = full.chi2_obstacle(), n * (mu * mu).sum(axis=0).mean()
    if not obstacle and not full.shape.isotropic and signal < _LEAST_SIGNAL:
        obstacle = "when the mean direction is barely determined"
    if obstacle:
        raise ValueError(
            f"The chi-squared approximation does not hold {obstacle}. Use "
            "method='bootstrap'."
        )
