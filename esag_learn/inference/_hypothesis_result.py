"""What the hypothesis tests return."""

from dataclasses import dataclass

from .._support.saving import Saved, public
from .._support.typing import Array
from ._table import format_table

STATISTIC_LABELS = {"lr": "likelihood ratio", "roc": "RoC", "d": "D"}


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class HypothesisResult(Saved):
    """The outcome of `isotropy_test` or `covariate_test`.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis, in words.
    statistic_name : str
        "lr", "roc" or "d".
    statistic : float
        Large values reject.
    pvalue : float
    df : int
        The number of parameters that the null hypothesis removes.
    log_likelihood_null, log_likelihood_full : float
    null_distribution : ndarray of shape (n_bootstrap - n_failed,) or None
        None for the χ² approximation.
    n_failed : int
        The replicates that could not be fitted.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.inference import isotropy_test
    >>> isotropy_test(ESAGEstimator(), load_iris().data, method="chi2").df
    5
    """

    hypothesis: str
    statistic_name: str
    statistic: float
    pvalue: float
    df: int
    log_likelihood_null: float
    log_likelihood_full: float
    null_distribution: Array | None
    n_failed: int

    def __repr__(self) -> str:
        rows = [
            ["log-likelihood, null", f"{self.log_likelihood_null:.3f}"],
            ["log-likelihood, full", f"{self.log_likelihood_full:.3f}"],
            ["degrees of freedom", str(self.df)],
            [STATISTIC_LABELS[self.statistic_name], f"{self.statistic:.5g}"],
        ]
        if self.null_distribution is None:
            rows.append(["p-value (chi-squared)", f"{self.pvalue:.3g}"])
        else:
            rows.append(["p-value (bootstrap)", f"{self.pvalue:.3g}"])
            rows.append(["replicates", str(len(self.null_distribution))])
            rows.append(["failed replicates", str(self.n_failed)])
        return format_table(f"Null hypothesis: {self.hypothesis}", rows)
