"""Axes, whose density is (f(y) + f(-y))/2."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pinned import ml_estimator, ml_mixture
from scipy.optimize import minimize

from esag_learn import ESAG, GoodnessOfFit
from esag_learn.inference import bootstrap, outliers, prediction_region

LAW, OTHER = ESAG([3, 1, 0.2], [0.8, -0.4]), ESAG([0, 1, 6], [0.2, 0.1])
Y = LAW.rvs(200, random_state=0)
SETS = np.vstack([ESAG([7, 1, 0], [0.5, 0]).rvs(120, 0), OTHER.rvs(60, 1)])
MODELS = [
    ml_estimator(axial=True),
    ml_estimator(axial=True, df="auto", alpha="auto"),
    ml_estimator(axial=True, shrinkage=0.2),
    ml_mixture(2, axial=True, random_state=0),
    ml_mixture(2, axial=True, random_state=0, shrinkage=0.1, pooling=0.5),
]


def turned_over(rows, seed):
    return rows * np.random.default_rng(seed).choice([-1, 1], (len(rows), 1))


def axial_log_densities(law, rows):
    return np.log((law.pdf(rows) + law.pdf(-rows)) / 2)


def test_the_fit_is_the_maximum_that_a_general_optimiser_finds():
    fit = ml_estimator(axial=True).fit(turned_over(Y, 0))
    best = minimize(
        lambda x: -axial_log_densities(ESAG(x[:3], x[3:]), Y).sum(),
        [3, 1, 0.2, 0.8, -0.4],
    )
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)
    assert_allclose(fit.score_samples(Y), axial_log_densities(fit.distribution_, Y))
    assert fit.bic(Y) == pytest.approx(5 * np.log(200) + 2 * best.fun, abs=0.01)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_turning_rows_over_changes_no_answer(model, seed):
    mu, scores = model.fit(SETS).mu_, model.score_samples(SETS)
    assert_array_equal(model.fit(turned_over(SETS, seed)).mu_, mu)
    assert_allclose(model.score_samples(turned_over(SETS, seed + 1)), scores)


def test_a_weight_counts_an_axis_again():
    counts = np.arange(200) % 3
    weighted = ml_estimator(axial=True).fit(Y, sample_weight=counts)
    repeated = ml_estimator(axial=True).fit(Y.repeat(counts, axis=0))
    assert_allclose(weighted.mu_, repeated.mu_, rtol=1e-6)
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_)


def test_many_columns_under_a_low_rank():
    rows = np.random.default_rng(0).normal(size=(60, 100)) + 30 * np.eye(100)[0]
    fit = ml_estimator(axial=True, rank=2).fit(turned_over(rows, 0))
    assert abs(fit.mean_direction_[0]) > 0.99


def test_sets_of_axes_are_found_and_drawn_at_both_ends():
    mixture = MODELS[3].fit(turned_over(SETS, 0))
    assert_array_equal(mixture.predict(-SETS), np.repeat([0, 1], [120, 60]))
    for draws in mixture.sample(2000, 0)[0], MODELS[0].fit(Y).sample(2000, 0):
        assert np.abs(draws.mean(axis=0)).max() < 0.07


def test_tests_and_intervals_do_not_see_the_signs():
    rows = np.vstack([OTHER.rvs(80, 0), [1, 0, 0]])

    def answers(X):
        options = {"n_bootstrap": 19, "random_state": 0}
        test = GoodnessOfFit(MODELS[0], statistic="omnibus", **options).fit(X[:80])
        errors = bootstrap(MODELS[0], X[:80], **options).standard_error[
            "mean_direction"
        ]
        return [
            test.statistic_,
            *errors,
            *test.transform(X).ravel(),
            *outliers(MODELS[0], X).pvalue,
        ]

    found = answers(rows)
    assert_allclose(answers(turned_over(rows, 0)), found, rtol=1e-6)
    assert max(found[1:4]) < 0.05 and found[-1] < 1e-4 < min(found[-81:-1])
    with pytest.raises(ValueError, match=r"of axes. Use bootstrap"):
        prediction_region(MODELS[0], rows)
