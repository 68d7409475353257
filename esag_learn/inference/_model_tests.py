"""Tests within a model: of its covariates, and of ties in its shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._distribution.parameterization import gamma_size
from .._input.arguments import check_choice, is_auto
from .._models.base import Model
from .._persistence import public
from .._resampling.columns import needs_whitening
from .._resampling.fit_parts import anderson_darling
from .._resampling.runner import (
    Runner,
    bootstrap_pvalue,
    compare_replicates,
    comparison,
    parametric_task,
)
from .._solvers.regression.likelihood import Specification
from .._solvers.scoring import Shape
from .._study.study import REGRESSION, Study, fit_study, groups_of
from .._tables.contrasts import FLIPS, Hypothesis
from .._utils.arrays import Array, Seed, Table
from .._utils.messages import doubt_inference, listing, warns_caller
from .._utils.parallel import one_thread
from .._utils.reports import Report, Result, pvalue_text
from ._term_tests import SIDE_FLIPS, NullFit, Scores, hypothesis_of, score_test

# What the hypothesis tests return.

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


# Tests that fit both a restricted model and the one that the user gave.

# With less n‖μ‖² than this, the data barely fix the axis that the shape is built on.
_LEAST_SIGNAL = 25
_How = tuple[str, str]  # a call's `statistic` and `method`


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
    study: Study, models: Sequence[Model], hypothesis: str, how: _How, runner: Runner
) -> HypothesisResult:
    """Fit the null model and the full one, and compare them."""
    (null, full), (statistic, method) = models, how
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


# Tests of the effects of covariates.

# A test that trusts the model is doubted when it rejects at the first of these levels
# while sign flips give more than the second. The other statistics ask other contrasts
# than the scores do, so they must reject more clearly.
_REJECTS, _REJECTS_CLEARLY, _FAR_FROM_REJECTING = 0.05, 0.01, 0.4
# It is doubted as soon as they disagree, if the rows' tail probabilities are this far
# from uniform. A true model's are so once in 20, even with its parameters known.
_WRONG_TAILS = 2.5

# For each value of `affects`: whether covariates leave μ and the shape, and in words.
_AFFECTS = {
    "both": (True, True, "mu or the shape"),
    "mu": (True, False, "mu"),
    "gamma": (False, True, "the shape"),
    "direction": (True, True, "the mean direction"),
}


@warns_caller
def covariate_test(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    features: Any,
    affects: str = "both",
    statistic: str = "auto",
    method: str = "auto",
    groups: Table = None,
    n_bootstrap: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> HypothesisResult:
    """Test whether some covariates affect μ, the shape, or both.

    The restricted model drops them and keeps the rest. With a group indicator this is
    the two-sample test. By default it flips the signs of that model's scores. A named
    `statistic` trusts the model and independent rows, and rejects far too often when
    either fails. None is valid for covariates that a lasso selected on the same rows.

    Parameters
    ----------
    estimator : CompositionRegressor, AngleRegressor or ESAGRegressor
        The full model.
    X : array-like of shape (n, p)
        The covariates.
    y : array-like of shape (n, d)
        The response: directions, angles or parts, as the model takes them.
    features : list of str, int or bool
        Columns of X. In a pipeline, all that is derived from them is dropped; the
        names of derived columns, or of a formula's terms, may also be given.
    affects : {"both", "mu", "gamma", "direction"}, default="both"
        What they might change. "direction" is the mean direction alone, whatever the
        concentrations and shapes, as in a reversal test. "mu" includes the
        concentration's own slopes.
    statistic : {"auto", "lr", "roc", "d", "m"}, default="auto"
        "auto" is the score statistic of the flips, or under another `method` "lr":
        twice the gain in (penalised) log-likelihood. With μ₀ restricted and μ₁ full,
        RoC is the mean of ‖μ₁‖/‖μ₀‖, and D that of (2 - cos∠(μ₀, μ₁)) ‖μ₁‖/‖μ₀‖. M is
        ‖the mean of y² - E₀y²‖², with squares taken entry by entry.
    method : {"auto", "flip", "bootstrap", "chi2"}, default="auto"
        The last two are as in `isotropy_test`, and also report `robust_pvalue`. "auto"
        is "bootstrap" for a named `statistic`, unless there are `groups` or
        `affects="direction"`, and otherwise "flip".
    groups : array-like of shape (n,), default=None
        Labels of rows that are not independent, such as sites. Each gets one sign.
    n_bootstrap : int, default=200
        The number of replicates or flips.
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
    anova : Tests every term of a model.

    Notes
    -----
    M's expectation is simulated from ten draws a row, so M varies with the seed, and
    has less power than the other statistics. Its p-value allows for that noise.

    References
    ----------
    Yu and Huang (2025). Regression analysis of elliptically symmetric directional data.
    Computational Statistics & Data Analysis 208, 108167.

    Hemerik, Goeman and Finos (2020). Robust testing in generalized linear models by
    sign flipping score contributions. Journal of the Royal Statistical Society B 82(3),
    841–864.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import ESAGRegressor
    >>> from esag_learn.inference import covariate_test
    >>> y, species = (part[50:] for part in load_iris(return_X_y=True))
    >>> X = species[:, None]
    >>> covariate_test(ESAGRegressor(), X, y, features=[0], n_bootstrap=999).pvalue
    0.001
    """
    in_mu, in_shape, where = _AFFECTS[check_choice("affects", affects, _AFFECTS)]
    named = groups_of(estimator) if groups is None else groups
    method = _settle_method(method, statistic, affects, named)
    statistic = "lr" if is_auto(statistic) else statistic
    check_method(method, statistic)
    # The χ² law needs no seed, so its flips must not make it vary from call to call.
    seed = 0 if method == "chi2" and random_state is None else random_state
    runner = Runner(n_bootstrap, n_jobs, seed, verbose)
    study = fit_study(estimator, X, y, "covariate_test", REGRESSION, groups).for_test(
        None if method == "flip" else "Leave statistic and method at 'auto'."
    )
    model, (dropped, names) = study.specification, study.design.trace(features)
    what = listing("feature", names)
    if affects in ("both", "gamma") and study.selects_shape:
        model = model._replace(shape_columns=np.union1d(model.shape_columns, dropped))
    null = model.without(dropped, in_mu, in_shape)
    hypothesis = f"no effect of {what} on {where}"
    pairs = [*zip(_bases(null, study.W), _bases(model, study.W), strict=True)]
    is_nested = all(((a @ b.T) ** 2).sum() > len(a) - 1e-6 for a, b in pairs)
    if method != "flip" and not is_nested:
        raise ValueError(
            f"Dropping {what} leaves a constant, which a model without an intercept "
            "lacks, so the null model is not nested. Set fit_intercept=True."
        )
    mu, shape = (hypothesis_of(*x, study.clusters) for x in pairs)
    parts = {}
    if in_mu and np.isin(model.mu_columns, dropped).any():
        parts["direction" if affects == "direction" else "mu"] = mu
    if affects in ("both", "mu") and np.isin(model.rho_columns, dropped).any():
        parts["radial"] = mu
    if affects in ("both", "gamma") and np.isin(model.shape_columns, dropped).any():
        parts["shape"] = shape
    if not (parts := {name: x for name, x in parts.items() if x.tested.size}):
        raise ValueError(
            f"Dropping {what} from {where} removes no parameter, so the null model is "
            "not strictly nested. Check mu_features and gamma_features, and name all "
            "the columns of a collinear set, such as a one-hot coding."
        )
    study.warn_if_zeros_decide(dropped, None if method == "flip" else what)
    if method == "flip":
        return _by_flips(study, null, parts, hypothesis, runner, what)

    models = study.model.restricted(null), study.model.restricted(model)
    result = compare_fits(study, models, hypothesis, (statistic, method), runner)
    side = runner.with_at_least(SIDE_FLIPS)
    result.robust_pvalue = _by_flips(study, null, parts, hypothesis, side).pvalue
    _warn_if_contradicted(study, result.pvalue, result.robust_pvalue, statistic)
    return result


def _bases(model: Specification, W: Array) -> tuple[Array, Array]:
    """The concentration's covariates count among μ's."""
    columns = np.union1d(model.mu_columns, model.rho_columns).astype(int)
    return model._replace(mu_columns=columns).bases(W)


def _settle_method(method: str, statistic: str, affects: str, groups: Table) -> str:
    needs_flips = groups is not None or affects == "direction"
    if check_choice("method", method, ["auto", "bootstrap", "chi2", "flip"]) == "auto":
        method = "flip" if needs_flips or is_auto(statistic) else "bootstrap"
    if method != "flip" and needs_flips:
        alike = "takes the rows as independent, so it cannot use groups"
        cause = "cannot test the direction alone" if groups is None else alike
        raise ValueError(f"method={method!r} {cause}. Use method='flip'.")
    return method


def _by_flips(
    study: Study,
    null: Specification,
    parts: dict[str, Hypothesis],
    hypothesis: str,
    runner: Runner,
    what: str | None = None,
) -> HypothesisResult:
    """Test each of the `parts` of the model by the scores of that name."""
    fit = NullFit(study, null, next(iter(parts.values())), runner)
    scores = cache(partial(fit.scores, with_shape="shape" in parts))
    widths = {"mu": fit.d, "direction": fit.d - 1, "shape": gamma_size(fit.d)}
    widths["radial"], blocks, df = 1, [], 0
    for name, own in parts.items():
        whitened = needs_whitening(widths[name], own.null)
        if (block := getattr(scores(whitened), name)).size:
            blocks.append((own, Scores([block], [whitened])))
            df += block.shape[1] * own.tested.shape[1]
    if not blocks:
        raise ValueError(
            "The rows' depths or limits go with these features, and would pass for a "
            "change of shape. Rarefy the counts, or use common limits."
        )
    found = score_test(blocks, FLIPS, runner, what)
    return HypothesisResult(
        hypothesis=hypothesis,
        statistic_name="score",
        statistic=found.statistic,
        pvalue=found.pvalue,
        df=df,
        log_likelihood_null=float(study.n * fit.model.log_likelihood[0]),
        null_distribution=found.null_distribution,
        method="flip",
        robust_pvalue=found.pvalue,
    )


def _warn_if_contradicted(
    study: Study, pvalue: float, robust: float, statistic: str
) -> None:
    level = _REJECTS if statistic == "lr" else _REJECTS_CLEARLY
    if pvalue > _REJECTS:
        return
    is_far = pvalue <= level and robust > _FAR_FROM_REJECTING
    if is_far or anderson_darling(study.tails()) > _WRONG_TAILS:
        check = (
            "sign flips, which do not trust the model, do not"
            if robust > _REJECTS
            else "it trusts a model that does not fit; quote the sign flips instead"
        )
        doubt_inference(
            f"This test rejects (p = {pvalue:.2g}), but {check} (robust_pvalue = "
            f"{robust:.2g}). The likely cause is tails or skew that the model lacks, "
            "or too few rows for its parameters. Leave statistic and method at 'auto', "
            "and give groups if rows share a site."
        )


# Tests of ties among the tangent eigenvalues.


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
    models = study.model.with_shape(tied), study.model
    return compare_fits(study, models, hypothesis, (statistic, method), runner)
