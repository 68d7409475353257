"""A table of a regression's terms."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._persistence import public
from .._resampling import columns
from .._resampling.runner import Runner, bootstrap_pvalue
from .._study.study import REGRESSION, Study, fit_study
from .._tables.contrasts import (
    FLIPS,
    PERMUTATIONS,
    ROTATIONS,
    Hypothesis,
    absorbs,
    residuals,
)
from .._tables.design import Term
from .._utils.arrays import Array, Seed, Table, orthogonal_directions
from .._utils.messages import warns_caller
from .._utils.reports import USUAL_LEVEL, Report, Result, out_of_reach
from ._contrasts import method_of_terms, remarks
from ._term_tests import Scores, Shift, TermTest, score_test, warn_if_penalised


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class AnovaResult(Result):
    """A test of each term. It comes from `anova`.

    Attributes
    ----------
    terms : list of str
        The names of the terms.
    df : ndarray of int, of shape (n_terms,)
        The independent columns that each term adds to the design.
    statistic, pvalue : ndarray of shape (n_terms,)
        The score test of the mean direction. They are NaN for a term
        that repeats others, or that gives each of the `groups` a level of its own.
    explained : ndarray of shape (n_terms,)
        The share of the total sum of squares that each term adds, as R² does in
        PERMANOVA. It is that of the shares' square roots, or else of the directions.
    spread_pvalue : ndarray of shape (n_terms,)
        For no effect on how far the rows lie from their means.
    shuffled : ndarray of bool, of shape (n_terms,)
        Whether few rows carry the term, so that permutations took the place of flips.
    least_pvalue : ndarray of shape (n_terms,)
        The least that each term's rows could give, whatever they held.
    method : str
        How the tests were made, with references.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from esag_learn import CompositionRegressor
    >>> from esag_learn.inference import anova
    >>> wine = load_wine(as_frame=True).frame
    >>> phenols = wine[["flavanoids", "nonflavanoid_phenols", "proanthocyanins"]]
    >>> anova(CompositionRegressor("C(target) + alcohol"), wine, phenols).df.tolist()
    [2, 1]
    """

    terms: list[str]
    df: Array
    statistic: Array
    explained: Array
    pvalue: Array
    spread_pvalue: Array
    shuffled: Any = False
    least_pvalue: Any = np.nan
    method: str = ""
    _scheme: str
    _remarks: Any = ()

    def to_frame(self) -> Any:
        """Return a row for each term.

        Returns
        -------
        pandas.DataFrame, indexed by term
        """
        names = "df statistic explained pvalue spread_pvalue"
        return self._columns(names, pd.Index(self.terms, name="term"))

    def _report(self) -> Report:
        shuffled = np.broadcast_to(self.shuffled, len(self.terms))
        notes = [note for k, x in enumerate(shuffled) for note in self._notes(k, x)]
        if shuffled.any():
            notes.append(
                f"Few rows carry {', '.join(np.array(self.terms)[shuffled])}, so the "
                "test permutes them. That assumes equal spreads."
            )
        notes += self._remarks
        title = f"Each term after those that do not contain it ({self._scheme})"
        return Report(title, self.to_frame(), notes)

    def _notes(self, k: int, is_shuffled: bool) -> list[str]:
        term, least = self.terms[k], np.broadcast_to(self.least_pvalue, len(self.df))[k]
        if np.isnan(self.pvalue[k]):
            aliased = "cannot be told apart from the other terms"
            cause = "gives each group a level of its own" if self.df[k] else aliased
            return [f"{term} {cause}, so it has no test."]
        notes = out_of_reach(term, least)
        if self.spread_pvalue[k] <= USUAL_LEVEL:
            meaning = "may reflect that" if is_shuffled else "is for a shift alone"
            notes.append(f"The spread differs with {term}. Its p-value {meaning}.")
        return notes


@warns_caller
def anova(
    estimator: Any,
    X: Table,
    y: Table,
    *,
    groups: Table = None,
    n_bootstrap: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool | str = "auto",
) -> AnovaResult:
    """Test which terms move the mean, each after all that do not contain it (type II).

    The test flips the signs of the null model's scores. It allows for unequal spreads,
    depths and limits. Where few rows carry a term, it permutes them instead, and that
    assumes equal spreads.

    Parameters
    ----------
    estimator : CompositionRegressor, AngleRegressor or ESAGRegressor
        Without a formula, the terms are the columns of X, and any mixtures of them that
        a pipeline makes.
    X : array-like of shape (n, p)
        The covariates.
    y : array-like of shape (n, d)
        The response: directions, angles or parts, as the model takes them.
    groups : str or array-like of shape (n,), default=None
        A column of X, or labels, of rows that are not independent. None is the model's
        own. Each has a random intercept, and is flipped whole.
    n_bootstrap : int, default=999
        The number of flips.
    n_jobs : int, default=None
        The number of parallel workers; -1 is all cores. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.
    verbose : bool or "auto", default="auto"
        Whether to show a progress bar. "auto" does so after three seconds, in a
        terminal or a notebook.

    Returns
    -------
    AnovaResult

    See Also
    --------
    effects : Gives the size of each change.
    covariate_test : Also tests the shape.

    Notes
    -----
    It needs independent rows or groups, and a formula that can follow the mean. It does
    not need the model's tails or shape. The result's `method` says how it was made, in
    words for a paper.

    References
    ----------
    Goeman, van de Geer, de Kort and van Houwelingen (2004). A global test for groups of
    genes: testing association with a clinical outcome. Bioinformatics 20(1), 93–99.

    Hemerik, Goeman and Finos (2020). Robust testing in generalized linear models by
    sign flipping score contributions. Journal of the Royal Statistical Society B 82(3),
    841–864.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from esag_learn import CompositionRegressor
    >>> from esag_learn.inference import anova
    >>> wine = load_wine(as_frame=True).frame
    >>> phenols = wine[["flavanoids", "nonflavanoid_phenols", "proanthocyanins"]]
    >>> anova(CompositionRegressor("C(target)"), wine, phenols).pvalue.tolist()
    [0.001]
    """
    runner = Runner(n_bootstrap, n_jobs, random_state, verbose)
    study = fit_study(estimator, X, y, "anova", REGRESSION, groups).for_test(None)
    model = study.specification
    warn_if_penalised(model)
    in_mu = set(model.mu_columns)
    terms = [x for x in study.design.terms if not in_mu.isdisjoint(x.covariates)]
    if not terms:
        raise ValueError(
            "This model has no term to test. Give it a formula with covariates."
        )
    tested = [term for term in terms if not term.is_implied]
    rows, names = [], [term.name for term in tested]
    with runner.progress("Terms", len(tested)) as advance:
        for term in tested:
            rows.append(_test_term(study, term, terms, runner))
            advance(1)
    df, explained, spread_pvalue, shifts = zip(*rows, strict=True)
    each = pd.DataFrame(shifts)
    return AnovaResult(
        terms=names,
        df=np.array(df),
        statistic=np.array(each.statistic),
        explained=np.array(explained),
        pvalue=np.array(each.pvalue),
        spread_pvalue=np.array(spread_pvalue),
        least_pvalue=np.array(each.least_pvalue),
        shuffled=np.array([x.scheme == PERMUTATIONS for x in shifts]),
        method=method_of_terms(study, shifts),
        _scheme=min(each.scheme, key=[FLIPS, ROTATIONS, PERMUTATIONS].index),
        _remarks=remarks(study, names, shifts),
    )


def _test_term(
    study: Study, term: Term, terms: list[Term], runner: Runner
) -> tuple[int, float, float, Shift]:
    """Return its df, its share explained, the p-value of spread, and the shift."""
    above = [k for other in terms if other.contains(term) for k in other.covariates]
    full = study.specification.without(np.array(above), True, True)
    test = TermTest(study, full, term.covariates, runner)
    study.warn_if_zeros_decide(term.covariates)
    hypothesis, points = test.hypothesis, study.points
    null, tested = hypothesis.null, hypothesis.tested
    total = ((points - points.mean(axis=0)) ** 2).sum()
    df, explained = tested.shape[1], ((tested.T @ points) ** 2).sum() / total
    before, after = (absorbs(x, study.groups) for x in (null, hypothesis.design))
    is_the_groups = study.has_groups and after and not before
    shift = Shift() if is_the_groups else test.whole(f"term {term.name!r}")
    is_tested = not np.isnan(shift.pvalue)
    spread = spread_test(study, hypothesis, runner) if is_tested else np.nan
    return df, explained, spread, shift


# A test of whether some columns change how far the rows lie from their means.

# With fewer effective clusters of each column, flips are too liberal.
_FEW_FOR_SPREAD = 30


def spread_test(study: Study, hypothesis: Hypothesis, runner: Runner) -> float:
    """Distances are from the whole design's fit, which may have terms beyond these."""
    null, tested, design = hypothesis.null, hypothesis.tested, study.linear.basis
    # Side by side, several versions of the rows give the sums of their squared
    # distances.
    points = np.hstack(study.points_for_spread(tested))
    errors, scheme = residuals(design, points), hypothesis.scheme(_FEW_FOR_SPREAD)
    if scheme == FLIPS:
        leverage = (design**2).sum(axis=0)
        distances = columns.scaled_distances((errors**2).sum(axis=1), leverage)
        scores = Scores([distances[:, None]], [False])
        return score_test([(hypothesis, scores)], scheme, runner).pvalue
    errors = columns.at_most_n_columns(errors + tested @ (tested.T @ points))
    null = np.vstack([null, orthogonal_directions(design.T, hypothesis.design).T])
    statistic = partial(columns.spread_statistics, null, errors)
    observed, draws = columns.resample(hypothesis, scheme, statistic, runner)
    return bootstrap_pvalue(float(observed), draws)
