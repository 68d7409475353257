"""`GoodnessOfFit`: the paper's diagnostics (Section 4), as a transformer.

The test itself is `bootstrap_fit_test`, in `_resampling/fit_test.py`, so that its
workers need not import scikit-learn.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from ._input.arguments import check_choice, check_count, is_auto
from ._models.base import Model
from ._persistence import public
from ._resampling.fit_parts import Probe
from ._resampling.fit_test import FitTest, bootstrap_fit_test
from ._resampling.runner import Runner, bootstrap_pvalue
from ._solvers.rows import Rows
from ._study.study import DENSITIES, Study, fit_study, read_study, with_one_mode
from ._study.wrappers import ModelTest
from ._utils.arrays import Array, Seed, Table, evenly_spread, label_distinct
from ._utils.messages import doubt_inference, warns_caller
from ._utils.parallel import one_thread
from ._utils.reports import Report
from .metrics import log_likelihood_scorer

# The conventional level, at which the summary words its verdict.
_LEVEL = 0.05
# What may mend each part's failure.
_REMEDIES = {
    "tails": ["df", "power", "mixture"],
    "variance": ["df", "power", "mixture"],
    "skewness": ["power", "mixture"],
    "clumps": ["mixture"],
}
# The settings that give a covariate to the mean, the size or the shape.
_SETTINGS = {
    "mean": ("mu_features", "formula"),
    "size": ("concentration_features", "concentration_formula"),
    "shape": ("gamma_features", "shape_formula"),
}


class FitSummary(str):
    """Text that can also be a table. It is made by `summarise_fit`."""

    _report: Report
    _table: Any

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)  # so that no pickle names this private class

    def _repr_html_(self) -> str:
        return self._report.html()

    def to_frame(self) -> Any:
        return self._table.copy()


def _remedies_of_the_law(study: Study) -> dict[str, str]:
    """Word those that the model has not used."""
    settings, words = study.settings, {}
    if study.law.df == math.inf and study.chosen.df is not None:
        words["df"] = 'df="auto"'
    if study.response.has_ratios and not is_auto(settings.get("power")):
        words["power"] = 'another power (power="auto")'
    words["mixture"] = "more components" if study.mixture else "a mixture"
    if study.has_covariates or study.response.censors:
        words["mixture"] = "a covariate that the model lacks"
    return words


def _located(probe: Probe, study: Study) -> tuple[str, str]:
    """Return the covariate of a pattern, and what would take the pattern up."""
    sources = (x for j in probe.covariates for x in study.sources_of(j))
    names = [*dict.fromkeys(sources)]
    covariate, model = ":".join(names), study.specification
    used = {"mean": model.mu_columns, "size": model.rho_columns}
    is_used = np.isin(probe.covariates, used.get(probe.of, model.shape_columns)).all()
    setting = next((x for x in _SETTINGS[probe.of] if x in study.settings), None)
    if "estimator" in study.settings:
        return covariate, "a more flexible regressor"
    if not names:
        return covariate, "splines or interactions of the covariates"
    if len(names) > 1:
        return covariate, f"terms for the interaction {covariate}"
    if setting and not is_used:
        return covariate, f"{covariate} in {setting}"
    is_curved = sum(study.sources_of(j) == names for j in range(study.W.shape[1])) > 1
    return covariate, f"{'a freer curve' if is_curved else 'splines'} of {covariate}"


def summarise_fit(test: Any, study: Study) -> FitSummary:
    """Take a fitted `GoodnessOfFit`, and the study of its model."""
    rejected, parts = test.pvalue_ <= _LEVEL, test.component_pvalues_
    words, largest = _remedies_of_the_law(study), max(test._misfits.values(), default=0)
    rows = {"overall": [test.pvalue_, largest if test._misfits else math.nan, "", ""]}
    for part, pvalue in parts.items():
        advice = "; ".join(words[x] for x in _REMEDIES.get(part, ()) if x in words)
        covariate, advice = test._patterns.get(part, ("", advice))
        advice = advice if rejected and pvalue <= _LEVEL else ""
        rows[part] = [pvalue, test._misfits.get(part, math.nan), covariate, advice]
    verdict = "is rejected" if rejected else "is not rejected"
    how = f"{test.statistic}, {len(test.null_distribution_)} replicates"
    title = f"Goodness of fit ({how}): {test._law} {verdict} at {_LEVEL}"
    if math.isnan(test.pvalue_):
        title = "Goodness of fit: there is no test, since n_bootstrap=0"
    notes = [f"For {part}, try {row[-1]}." for part, row in rows.items() if row[-1]]
    if rejected and not parts:
        notes = ['To see why, leave statistic at "omnibus".']
    columns = ["pvalue", "misfit", "covariate", "suggestion"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("part")
    report = Report(title, table[columns[: 3 if test._patterns else 2]], notes)
    summary = FitSummary(report.text())
    summary._report, summary._table = report, table
    return summary


# A rounded row is placed at one of so many points of its cell, in each round. Eight
# compass points hide so much that the fit needs this many rounds to settle.
_POINTS_IN_CELL, _ROUNDS = 16, 14


def _unrounded(study: Study) -> tuple[Model, Rows]:
    """Draw rounded rows from the fit within their cells, and refit: stochastic EM.

    Under the model they are then a sample from it. The draws go by the rows' values,
    and not by the seed or the rows' order.
    """
    (model, rows), df = study.of_observed_parts(), study.settings.get("df")
    recorded, rng = rows.Y, np.random.default_rng(0)
    points = evenly_spread(rows.d - 1, _POINTS_IN_CELL).T[:, None]
    places = np.argsort(np.lexsort(rows.keys.round(9)))
    for _ in range(_ROUNDS):
        offsets = (points + rng.random((rows.n, rows.d - 1))[places]) % 1 - 0.5
        if not (cells := study.response.within_rounding(recorded, offsets)):
            break
        Y, areas = cells
        merits = np.array([model.log_density(replace(rows, Y=y)) for y in Y])
        merits += np.log(areas + 1e-300) + rng.gumbel(size=areas.shape)[:, places]
        rows = replace(rows, Y=Y[merits.argmax(axis=0), :, range(rows.n)].T.copy())
        # The ties may have passed for heavy tails.
        refit = (replace(model, df=None) if is_auto(df) else model).refit(rows, [rng])
        model = refit if refit.ok[0] else model
    return model, rows


# Rounding to cells of probability p adds about n Σp³/12 to an EDF statistic whose null
# mean is near 0.05. Past this value of n Σp³, that shows in the test's size.
_COARSE_ROUNDING = 0.12
# Above d = 2, rounding alone rarely gives this share of repeats.
_MANY_REPEATS = 0.2


def _law_in_words(model: Model) -> str:
    df = model.law.df
    law = "ESAG" if df == math.inf else f"projected t (df = {df:g})"
    return f"the shrunk {law}" if model.shrinkage else f"the {law}"


def _warn_if_tied(Y: Array) -> None:
    (d, n), counts = Y.shape, np.bincount(label_distinct(Y)).astype(float)
    coarseness = (counts * (counts - 1) * (counts - 2)).sum() / n**2
    has_repeats = d > 2 and len(counts) < (1 - _MANY_REPEATS) * n
    if coarseness > _COARSE_ROUNDING or has_repeats:
        doubt_inference(
            f"The {n} rows hold only {len(counts)} distinct directions. The test takes "
            "them as continuous, so ties from rounding or repeats can make it reject a "
            "true model. Drop the repeats, or give rounded angles as they are, to "
            "GoodnessOfFit(AngleEstimator(...))."
        )


@public("esag_learn")
@dataclass(repr=False, eq=False)
class GoodnessOfFit(TransformerMixin, ModelTest):
    """Test whether an ESAG model fits, by parametric bootstrap.

    Each replicate is drawn from the fitted model and refitted with the same settings.
    A small `pvalue_` is evidence against the model, and `summary` says how large the
    misfit is. Rows must be independent, unless `fit` is given their groups.

    A table model's replicates get the table's totals, limits and missing cells. Rounded
    angles are first spread over their steps. In a mixture, each component's statistics
    weight the rows by their responsibilities, and are added up. A `FrozenEstimator` is
    tested as it stands, so the rows must be new to it.

    Parameters
    ----------
    estimator : a model, default=None
        ESAGEstimator, ESAGRegressor, ESAGMixture, CompositionEstimator,
        CompositionRegressor, AngleEstimator, AngleRegressor or
        ESAGCalibratedRegressor.
        It may be inside a `Pipeline` or a `TransformedTargetRegressor`, whose other
        steps are fitted once. None is the paper's ESAG, with Gaussian tails. A
        shrinkage or a set of μ's covariates that the model chose is not tested: the
        p-value is that of maximum likelihood, and is refused if there is no maximum.
    statistic : {"omnibus", "pivot", "ks", "cvm"}, default="omnibus"
        "pivot" joins an Anderson–Darling test of the rows' tail probabilities to a
        score test of the variance along μ. Both look only at distances from the mean.
        "omnibus" adds skewness and clumps, and in a regression a missed trend (any
        curve, or an interaction) and spread. "ks" follows Yu and Huang's Algorithm 1,
        and "cvm" its Cramér–von Mises variant; these two compare the data with one
        random sample, so their verdict varies with the seed.
    n_bootstrap : int, default=200
        The number of bootstrap replicates, up to 10⁸. With 0 there is no test: the
        model is fitted for `transform` and `residuals`, and `pvalue_` is NaN.
    n_jobs : int, default=None
        It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Show a progress bar.

    Attributes
    ----------
    statistic_ : float
        Large values reject. With parts, it is about -log10 of their least p-value.
    pvalue_ : float
        (1 + the number of replicates at least as large)/(1 + the number fitted).
    null_distribution_ : ndarray of shape (n_bootstrap - n_failed_,)
        The statistic of each replicate that could be fitted.
    component_pvalues_ : dict
        For "pivot", the p-values of "tails" and of "variance". "omnibus" adds
        "skewness", "clumps", and in a regression "trend" and "spread". Otherwise it is
        empty.
    n_failed_ : int
        The replicates that could not be fitted. If there are any, `fit` warns.
    estimator_ : estimator
        The fitted clone.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when X has column names.

    See Also
    --------
    esag_learn.plotting.QQDisplay : Shows where the tails fail.
    esag_learn.inference.outliers : Tests each row.

    Notes
    -----
    The null hypothesis is that the rows are independent draws from some member of the
    estimator's family. The test allows for the estimated parameters, since each
    replicate is refitted.

    "ks" differs from Algorithm 1 in two ways. A replicate that ties with the data
    counts against rejection, and T1 sums all d eigenvalues of V, as the paper's
    definition does.

    References
    ----------
    Yu and Huang (2024). A new parameterization for elliptically symmetric angular
    Gaussian distributions of arbitrary dimension. Electronic Journal of Statistics
    18(1), 301–334.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from esag_learn import GoodnessOfFit
    >>> X = load_iris().data
    >>> GoodnessOfFit(random_state=0).fit(X[100:]).pvalue_ > 0.05  # one species
    True
    >>> GoodnessOfFit(random_state=0).fit(X).pvalue_ > 0.05  # all three
    False
    """

    estimator: Any = None
    _: KW_ONLY
    statistic: str = "omnibus"
    n_bootstrap: int = 200
    n_jobs: int | None = None
    random_state: Seed = None
    verbose: bool | str = "auto"

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self._template)
        tags.input_tags, tags.target_tags = inner.input_tags, inner.target_tags
        return tags

    @warns_caller
    def fit(self, X: Table, y: Table = None, groups: Table = None) -> "GoodnessOfFit":
        """Fit a clone of the estimator, and test it.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
            Directions, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression's directions.
        groups : array-like of shape (n,), default=None
            Labels, such as sites. The rows of a group are then as alike in the
            replicates as in the data, or a little more. A search whose splitter takes
            groups is given them.

        Returns
        -------
        self
        """
        statistics = "pivot", "omnibus", "ks", "cvm"
        name = check_choice("statistic", self.statistic, statistics)
        count = check_count("n_bootstrap", self.n_bootstrap, 0)
        runner = Runner(count or 1, self.n_jobs, self.random_state, self.verbose)

        # Fit the model to the data.
        needs_t1 = count and name in ("ks", "cvm")
        given = with_one_mode(self._template) if needs_t1 else self._template
        study = fit_study(given, X, y, "GoodnessOfFit", DENSITIES, groups)
        tested, model = study, study.model

        # Compute the statistic on the data, and on refitted draws from the fit.
        pooled, findings, n_failed = FitTest({name: np.array([np.nan])}, {}, 0)
        if study.mixture and needs_t1:
            raise ValueError(
                f"statistic={name!r} compares T1, which has no one law in a mixture or "
                "for axes. Use statistic='omnibus'."
            )
        if count:
            tested = study.for_test(
                "Add rows, or give a shrinkage to test that very law. n_bootstrap=0 "
                "gives the residuals without a test."
            )
            with one_thread():
                model, rows = _unrounded(tested)
            _warn_if_tied(rows.Y)
            found = bootstrap_fit_test(model, rows, (name,), runner, study.probed)
            pooled, findings, n_failed = found

        self._note_columns(X)
        self.estimator_, self.n_failed_ = study.estimator, n_failed
        self._law = _law_in_words(model)
        self.statistic_ = float(pooled[name][0])
        self.null_distribution_ = pooled[name][1:]
        self.component_pvalues_ = {k: x.pvalue for k, x in findings.items()}
        self._misfits = {k: x.misfit for k, x in findings.items()}
        failed = {k: x.probe for k, x in findings.items() if x.pvalue <= _LEVEL}
        self._patterns = {k: _located(x, tested) for k, x in failed.items() if x}
        pvalue = bootstrap_pvalue(self.statistic_, self.null_distribution_)
        self.pvalue_ = pvalue if count else math.nan
        if self.pvalue_ <= _LEVEL and model.shrinkage and not model.is_frozen:
            doubt_inference(
                "The replicates were drawn from the shrunk fit, which is rounder than "
                "the rows. So this rejects that law, and with many columns it often "
                "does so for a true ESAG. To test the family, leave shrinkage at "
                "'auto'."
            )
        return self

    def _study(self, X: Table = None, y: Table = None) -> Study:
        check_is_fitted(self)
        return read_study(self.estimator_, X, y, "GoodnessOfFit", DENSITIES)

    def summary(self) -> FitSummary:
        """Return each part's p-value and misfit, and what a failure suggests.

        The misfit does not grow with the number of rows, so it compares models. It is
        like Cohen's w: 0.1 is small, and 0.5 is large. A trend's is the missed mean, in
        standard deviations of the residuals. The overall one is the largest.

        Returns
        -------
        str
            It also has `to_frame()`, and shows as a table in a notebook.
        """
        return summarise_fit(self, self._study())

    def to_frame(self) -> Any:
        """Return `summary` as a table.

        Returns
        -------
        pandas.DataFrame with a row for the whole test, and one for each part
            Its columns are "pvalue", "misfit", the "covariate" that a failed trend or
            spread points to, and a "suggestion".
        """
        return self.summary().to_frame()

    def transform(self, X: Table, y: Table = None) -> Array:
        """Return each row's Q, T1 and tail probability.

        Q is the residual's squared Mahalanobis length. T1 scales it to roughly χ² with
        d - 1 degrees of freedom. The tail probability is the fitted distribution's
        chance of a direction further out. In a mixture, a row is measured from the
        component in which it lies least far out.

        It would be uniform if the fit were the truth. But the fitted rows lie too near
        their own fit, and new rows too far from it, by much when there are few rows for
        each column. To flag new rows at a known rate, use
        `esag_learn.inference.prediction_region`.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
            The rows that the model describes, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression needs it.

        Returns
        -------
        ndarray of shape (n, 3)
        """
        study = self._study(X, y)
        if study.has_covariates and y is None:
            raise ValueError(
                "A regression's residuals need its response, but y is None. A Pipeline "
                "passes y to its steps only while it is fitted, so call "
                "transform(X, y) yourself, with the other steps inside: "
                "GoodnessOfFit(make_pipeline(..., regressor))."
            )
        found = study.located()
        return np.vstack([found.rows.Q, found.t1, found.rows.tails(study.law)]).T

    def fit_transform(self, X: Table, y: Table = None, groups: Table = None) -> Array:
        """Call `fit`, then `transform`, passing y to both.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
            The rows that the model describes, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression's response.
        groups : array-like of shape (n,), default=None
            As in `fit`. Every row is transformed.

        Returns
        -------
        ndarray of shape (n, 3)
        """
        return self.fit(X, y, groups).transform(X, y)

    def residuals(self, X: Table, y: Table = None) -> Array:
        """Return the part of each direction that is orthogonal to its fitted mean.

        For a table model it is each row less its prediction, in shares or in angles.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
            The rows that the model describes, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression needs it.

        Returns
        -------
        ndarray of shape (n, d)
        """
        return self._study(X, y).residuals()

    def score(self, X: Table, y: Table = None, sample_weight: Table = None) -> float:
        """Return the fitted model's mean log-likelihood per row.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n, p)
            The rows that the model describes, or a regression's covariates.
        y : array-like of shape (n, d), default=None
            A regression's response.
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice.

        Returns
        -------
        float
        """
        return log_likelihood_scorer(self, X, y, sample_weight)

    def get_feature_names_out(self, input_features: Table = None) -> Array:
        """Return the names of `transform`'s columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the columns seen in `fit`.

        Returns
        -------
        ndarray of str, of shape (3,)
        """
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(["Q", "T1", "tail_probability"], dtype=object)
