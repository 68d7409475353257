"""A table of a regression's terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._designs.design import Term
from .._designs.least_squares import LeastSquares
from .._resampling.flips import Effect
from .._resampling.probes import new_directions
from .._resampling.runner import Runner
from .._solvers.regression.model import Specification
from .._study.kinds import REGRESSION
from .._study.reading import fit_study
from .._study.study import Study
from .._support.messages import warns_caller
from .._support.reports import Report, Reported, blank_if_nan, data_frame
from .._support.saving import Saved, public
from .._support.typing import Array, Seed, Table
from ._flip_test import direction_test, flip_effects, warn_if_penalised

_LEVEL = 0.05


@public("esag_learn.inference")
@dataclass(repr=False, eq=False, kw_only=True)
class AnovaResult(Saved, Reported):
    """A test of each term. It comes from `anova`.

    Attributes
    ----------
    terms : list of str
    df : ndarray of int, of shape (n_terms,)
        The independent columns that each term adds to the design.
    statistic, pvalue : ndarray of shape (n_terms,)
        The score test of the mean direction, by sign flips. They are NaN for a term
        that repeats others, or that gives each of the `groups` a level of its own.
    explained : ndarray of shape (n_terms,)
        The share of the total sum of squares that each term adds, as R² does in
        PERMANOVA. It is that of the shares' square roots, or else of the directions.
    spread_pvalue : ndarray of shape (n_terms,)
        For no effect on how far the rows lie from their means.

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

    def _rows(self) -> list[tuple[Any, ...]]:
        columns = (
            self.df,
            self.statistic,
            self.explained,
            self.pvalue,
            self.spread_pvalue,
        )
        return list(zip(self.terms, *columns, strict=True))

    def to_frame(self) -> Any:
        """Return a row for each term.

        Returns
        -------
        pandas.DataFrame, indexed by term
        """
        return data_frame(
            self._rows(),
            ["term", "df", "statistic", "explained", "pvalue", "spread_pvalue"],
            1,
        )

    def _report(self) -> Report:
        rows, notes = [["", "df", "statistic", "explained", "p-value", "spread p"]], []
        for term, df, *values in self._rows():
            rows.append(
                [
                    term,
                    str(df),
                    *map(blank_if_nan, values, [".4g", ".1%", ".3f", ".3f"]),
                ]
            )
            if np.isnan(values[2]):
                cause = (
                    "gives each group a level of its own"
                    if df
                    else "cannot be told apart from the other terms"
                )
                notes.append(f"{term} {cause}, so it has no test.")
            elif values[3] <= _LEVEL:
                notes.append(
                    f"The spread differs with {term}. Its p-value is for a shift alone."
                )
        return Report(
            "Each term after those that do not contain it (sign flips)", rows, notes
        )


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

    The test flips the signs of the null model's scores. It needs no true model, and a
    difference in spread does not pass for a shift.

    Parameters
    ----------
    estimator : CompositionRegressor, AngleRegressor or ESAGRegressor
        Without a formula, the terms are the columns of X, and any mixtures of them that
        a pipeline makes.
    X : array-like of shape (n, p)
    y : array-like of shape (n, d)
    groups : array-like of shape (n,), default=None
        Labels of rows that are not independent, such as sites or subjects.
    n_bootstrap : int, default=999
        The number of flips.
    n_jobs : int, default=None
    random_state : int, RandomState or Generator, default=None
    verbose : bool or "auto", default="auto"

    Returns
    -------
    AnovaResult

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
    study = fit_study(estimator, X, y, "anova", REGRESSION, groups)
    model = study.specification
    warn_if_penalised(model)
    terms = [
        x for x in study.design.terms if np.isin(x.covariates, model.mu_columns).any()
    ]
    if not terms:
        raise ValueError(
            "This model has no term to test. Give it a formula with covariates."
        )
    values = study.response.euclidean(study.observed, study.Y.T)
    distances = _squared_distances(_linear(study, model), values)
    tested = [term for term in terms if not term.is_implied]
    rows = [_test_term(study, x, terms, values, distances, runner) for x in tested]
    df, statistic, explained, pvalue, spread_pvalue = np.array(rows).T
    return AnovaResult(
        terms=[term.name for term in tested],
        df=df.astype(int),
        statistic=statistic,
        explained=explained,
        pvalue=pvalue,
        spread_pvalue=spread_pvalue,
    )


def _linear(study: Study, model: Specification) -> LeastSquares:
    return LeastSquares(study.W, model.mu_columns, model.intercept)


def _squared_distances(linear: LeastSquares, values: Array) -> Array:
    """Return (n, 1) values about 0. A row that is fitted exactly has no say.

    Only squares are flat in the error of the fitted mean. In skewed rows, ranks or
    plain distances pass that error off as a difference in spread.
    """
    left = 1 - linear.leverage
    free, centred = left > 1e-6, np.zeros(len(left))
    squares = (linear.residuals(values) ** 2).sum(axis=1)[free] / left[free]
    if squares.size and squares.any():
        centred[free] = squares / squares.mean() - 1
    return centred[:, None]


def _test_term(
    study: Study,
    term: Term,
    terms: list[Term],
    values: Array,
    distances: Array,
    runner: Runner,
) -> list[float]:
    above = [k for other in terms if other.contains(term) for k in other.covariates]
    full = study.specification.without(np.array(above), True, True)
    after = _linear(study, full)
    before = _linear(study, full.without(term.covariates, True, True))
    tested = new_directions(after.basis.T, before.basis)
    total = ((values - values.mean(axis=0)) ** 2).sum()
    df, explained = tested.shape[1], ((tested.T @ values) ** 2).sum() / total
    is_the_groups = (
        study.has_groups
        and after.absorbs(study.groups)
        and not before.absorbs(study.groups)
    )
    shift = None
    if df and not is_the_groups:
        shift = direction_test(
            study, full, term.covariates, f"term {term.name!r}", runner
        )
    if shift is None:
        return [df, np.nan, explained, np.nan, np.nan]
    spread = flip_effects(
        [Effect(distances, False, tested, before.basis)], study.groups, runner
    )
    return [
        df,
        shift.statistic,
        explained,
        shift.pvalue,
        spread.pvalue if spread else np.nan,
    ]
