"""Tests, intervals, outliers and plots of a mixture."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pinned import ml_estimator, ml_mixture
from scipy import stats

from esag_learn import ESAG, GoodnessOfFit
from esag_learn._resampling.fit_parts import anderson_darling, skewness
from esag_learn.inference import bootstrap, outliers, standard_errors
from esag_learn.plotting import QQDisplay

LAWS = (
    ESAG([10, 0, 0], [0.5, 0.3]),
    ESAG([6, 8, 0], [0.8, -0.2]),
    ESAG([6, 0, 8], [0.2, 0.6]),
)
TWO = ml_mixture(2, random_state=0)


def rows(sizes, seed=0, laws=LAWS):
    rng = np.random.default_rng(seed)
    return np.vstack([law.rvs(n, rng) for law, n in zip(laws, sizes, strict=False)])


def pvalue(model, X, seed=0, **options):
    test = GoodnessOfFit(
        model, statistic="omnibus", n_bootstrap=19, random_state=seed, **options
    )
    return test.fit(X).pvalue_


def test_weights_count_rows_in_the_statistics():
    rng = np.random.default_rng(0)
    u, counts = rng.random((1, 30)), rng.integers(0, 4, (1, 30))
    repeated = u[0].repeat(counts[0])
    known = stats.goodness_of_fit(
        stats.uniform, repeated, known_params={"loc": 0, "scale": 1}, n_mc_samples=1
    )
    assert_allclose(anderson_darling(u, counts), known.statistic)
    scores, w = rng.normal(size=(1, 3, 30)), rng.random(30)
    pairs = np.outer(w, w) * (scores[0].T @ scores[0]) ** 3
    assert_allclose(skewness(scores, w[None]), (pairs.sum() - pairs.trace()) / w.sum())


def test_a_true_mixture_has_uniform_pvalues():
    near = LAWS[0], ESAG([9, 4, 0], [-0.3, 0.2])
    pvalues = np.array([pvalue(TWO, rows([60, 60], s, near), s) for s in range(40)])
    assert (pvalues <= 0.05).sum() <= 4 and 0.4 < pvalues.mean() < 0.65


def test_a_missing_component_is_found():
    test = GoodnessOfFit(TWO, statistic="omnibus", n_bootstrap=39, random_state=0)
    assert test.fit(rows([80, 80, 80])).pvalue_ == 0.025
    assert "more components" in test.summary()


def test_one_component_is_the_plain_model():
    X = rows([100])
    both = (
        GoodnessOfFit(x, n_bootstrap=0).fit_transform(X)
        for x in (ml_mixture(), ml_estimator())
    )
    assert_allclose(*both, rtol=1e-4)


@pytest.mark.parametrize("settings", [{"df": "auto"}, {"shrinkage": 0.1}, {"rank": 0}])
def test_replicates_keep_their_labels(settings):
    model = ml_mixture(2, random_state=0, **settings)
    first = {"first": lambda m: m.mu_[0, 1] / m.mu_[0, 0]}
    result = bootstrap(
        model, rows([51, 49]), n_bootstrap=30, random_state=0, statistics=first
    )
    assert result.standard_error["mean_direction"].shape == (2, 3)
    assert result.standard_error["mean_direction"].max() < 0.04
    assert result.standard_error["first"] < 0.05
    assert result.mean_direction_region().contains([[1, 0, 0], [3, 4, 0]]).all()


@pytest.mark.parametrize("method", ["cases", "parametric"])
def test_the_error_of_a_weight_is_binomial(method):
    result = bootstrap(
        TWO, rows([150, 50]), method=method, n_bootstrap=200, random_state=0
    )
    assert_allclose(
        result.standard_error["weights"], np.sqrt(0.75 * 0.25 / 200), rtol=0.15
    )
    assert "weights[0]" in str(result)


def test_workers_change_nothing():
    X = rows([60, 40])
    assert pvalue(TWO, X) == pvalue(TWO, X, n_jobs=2)


def test_a_row_between_the_components_is_an_outlier():
    X = np.vstack([rows([100, 100]), [[2, 1, 2]]])
    found = outliers(TWO, X)
    assert found.qvalue[200] < 1e-4 and np.median(found.pvalue[:200]) > 0.4


def test_the_quantile_plot_is_straight_where_components_overlap():
    X = rows([1500, 1500], laws=(LAWS[0], ESAG([10, 1, 0], [-1, 1])))
    plot = QQDisplay.from_estimator(TWO.fit(X), X, ax=Figure().subplots())
    assert np.abs(plot.observed - plot.expected).max() < 0.02
    with pytest.raises(ValueError, match="kind='tail'"):
        QQDisplay.from_estimator(TWO, X, kind="chi2")
    with pytest.raises(ValueError, match=r"standard_errors works on one.*bootstrap"):
        standard_errors(TWO, X)
