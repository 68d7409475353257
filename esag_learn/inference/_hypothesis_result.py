"""What the hypothesis tests return."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._persistence import public
from .._utils.arrays import Array
from .._utils.reports import Report, Result, pvalue_text

STATISTIC_LABELS = {
    "lr": "likelihood ratio",
    "roc": "RoC",
    "d": "D",
    "m": "M",
    "score": "score statistic",
    "rayleigh": "d·n·R²",
    "bingham": "Bingham's statistic",
    "harmonic": "statistic of a higher harmonic",
    "v": "u of the V test",
}
_METHOD_LABELS = {
    "bootstrap": "bootstrap",
    "chi2": "chi-squared",
    "flip": "sign flips",
    "formula": "formula",
    "rotation": "rotations",
}


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class HypothesisResult(Result):
    """The outcome of `isotropy_test`, `covariate_test` or `uniformity_test`.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis, in words.
    statistic_name : str
        "lr", "roc", "d" or "m"; "score" for sign flips; for uniformity, that of the
        decisive test: "rayleigh", "bingham", "harmonic" or "v".
    statistic : float
        Large values reject.
    pvalue : float
        The p-value. Small values are evidence against the null hypothesis.
    df : int
        The number of parameters that the null hypothesis removes.
    log_likelihood_null, log_likelihood_full : float
        The second is NaN for sign flips, which do not fit the full model. So is the
        first, if they fitted censored or rarefied cells.
    null_distribution : ndarray of shape (n_bootstrap - n_failed,) or None
        None for the χ² approximation.
    n_failed : int
        The replicates that could not be fitted.
    method : str
        "bootstrap", "chi2" or "flip"; for uniformity, "formula" or "rotation".
    robust_pvalue : float or None
        For `covariate_test`, the p-value by sign flips.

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
    log_likelihood_null: float = math.nan
    log_likelihood_full: float = math.nan
    null_distribution: Array | None
    n_failed: int = 0
    method: str = "bootstrap"
    robust_pvalue: float | None = None

    def to_frame(self) -> Any:
        """Return the attributes but `null_distribution`, so that tests can be stacked.

        Returns
        -------
        pandas.DataFrame with one row
        """
        return pd.DataFrame([vars(self)]).drop(columns="null_distribution")

    def _report(self) -> Report:
        test, refits = self.to_frame().iloc[0], self.method != "flip"
        fits = {x: test[f"log_likelihood_{x}"] for x in ("null", "full")}
        rows = {f"log-likelihood, {k}": f"{x:.3f}" for k, x in fits.items() if x == x}
        rows["degrees of freedom"] = str(test.df)
        rows[STATISTIC_LABELS[test.statistic_name]] = f"{test.statistic:.5g}"
        rows[f"p-value ({_METHOD_LABELS[test.method]})"] = pvalue_text(test.pvalue)
        if refits and test.robust_pvalue is not None:
            rows["robust p-value (sign flips)"] = pvalue_text(test.robust_pvalue)
        if self.null_distribution is not None:
            rows["replicates" if refits else "flips"] = str(len(self.null_distribution))
        if test.method == "bootstrap":
            rows["failed replicates"] = str(test.n_failed)
        return Report(f"Null hypothesis: {test.hypothesis}", rows)
