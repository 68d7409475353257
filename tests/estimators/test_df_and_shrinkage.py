import numpy as np
import pytest
from helpers import M1, ignore_lobes
from numpy.testing import assert_allclose
from pinned import (
    gamma_regression,
    ml_classifier,
    ml_estimator,
    ml_mixture,
    ml_regressor,
)
from scipy.optimize import minimize

from esag_learn import ESAG
from esag_learn._select import DFS
from esag_learn.metrics import angular_error

DF_GRID = np.array(DFS)
T4 = ESAG(M1.mu, M1.gamma, df=4)
Y = T4.rvs(400, 0)
WIDE = 30 / np.sqrt(40) + np.random.default_rng(0).normal(size=(510, 40))


def test_a_general_optimiser_finds_nothing_better():
    fit = ml_estimator(df=4).fit(Y)
    best = minimize(
        lambda x: -ESAG(x[:4], x[4:], df=4).logpdf(Y).mean(), [*M1.mu, *M1.gamma]
    )
    assert fit.score(Y) == pytest.approx(-best.fun, abs=1e-6)
    assert fit.distribution_.df == fit.df_ == 4


@pytest.mark.parametrize("df", [1, 4, 15, np.inf])
def test_auto_is_the_best_of_the_grid_and_counts_as_a_parameter(df):
    rows = ESAG(3 * M1.mu, M1.gamma, df=df).rvs(500, 1)
    auto = ml_estimator(df="auto").fit(rows)
    near = DF_GRID[
        (auto.df_ / 3 < DF_GRID) & (3 * auto.df_ + 1 > DF_GRID) | (auto.df_ == DF_GRID)
    ]
    assert all(
        ml_estimator(df=x).fit(rows).score(rows) <= auto.score(rows) + 1e-6
        for x in near
    )
    assert 1 / auto.df_ == pytest.approx(1 / df, rel=0.3, abs=0.04)
    assert auto.aic(rows) == pytest.approx(
        ml_estimator(df=auto.df_).fit(rows).aic(rows) + 2
    )


def test_auto_can_choose_infinity():
    light = 10 + np.random.default_rng(0).uniform(-1, 1, (300, 3))
    assert ml_estimator(df="auto").fit(light).df_ == np.inf


@pytest.mark.parametrize(
    "settings",
    [
        {"link": "gamma", "n_init": 1},
        {"link": "log"},
        {"gamma_features": []},
        {"shape": "isotropic"},
    ],
)
def test_regressions_find_the_tails(settings):
    X = np.random.default_rng(0).normal(size=(1500, 1))
    gamma = None if "shape" in settings else [1, 1]
    truth = ESAG([8, 6, 7] + X * [1, -1, 0], gamma, df=3)
    y = truth.rvs(random_state=1)
    model = ml_regressor(df="auto", **settings).fit(X, y)
    assert 2.5 <= model.df_ <= 4
    assert_allclose(model.mu_coef_[:, 0], [1, -1, 0], atol=0.35)
    assert_allclose(
        model.predict_distribution(X).logpdf(y).sum(), model.log_likelihood_
    )
    fixed = ml_regressor(df=model.df_, **settings).fit(X, y)
    assert model.bic(X, y) == pytest.approx(fixed.bic(X, y) + np.log(1500))


def test_mixtures_and_classes_share_one_df():
    rows = np.vstack(
        [ESAG(mu, [1, 0], df=3).rvs(600, 0) for mu in ([12, 0, 3], [0, 12, 3])]
    )
    labels = np.repeat([0, 1], 600)
    mixture = ml_mixture(2, df="auto", random_state=0).fit(rows)
    classifier = ml_classifier(df="auto").fit(rows, labels)
    for model in mixture, classifier:
        assert 2.5 <= model.df_ == model.distributions_[1].df <= 4
    assert_allclose(
        classifier.mu_[0],
        ml_estimator(df=classifier.df_).fit(rows[:600]).mu_,
        atol=1e-4,
    )
    assert mixture.aic(rows) == pytest.approx(2 * 12 - 2 * mixture.log_likelihood_)


def test_outliers_do_not_turn_the_mean():
    rng = np.random.default_rng(0)
    rows, X = rng.normal([0, 0, 20], size=(100, 3)), rng.normal(size=(100, 1))
    rows[:5] = rng.normal(size=(5, 3))
    regressor = ml_regressor(gamma_features=[], df="auto").fit(X, rows)
    means = [ml_estimator(df="auto").fit(rows).mu_, regressor.mu_intercept_]
    assert angular_error(means, [[0, 0, 1]] * 2, degrees=True).max() < 1


@ignore_lobes
def test_a_tiny_sample_gets_no_df_that_would_collapse_it():
    assert ml_estimator(df="auto", shape="isotropic").fit(T4.rvs(3, 0)).converged_


def test_auto_alpha_on_a_wide_table():
    model = ml_estimator(alpha="auto").fit(WIDE[:10])
    assert 28 < model.concentration_ < 36
    assert model.distribution_.region(0.95).contains(WIDE[10:]).mean() > 0.6
    assert ml_estimator(alpha="auto").fit(WIDE[9::-1]).alpha_ == model.alpha_
    assert_allclose(ml_estimator(alpha=model.alpha_).fit(WIDE[:10]).mu_, model.mu_)


def test_auto_alpha_leaves_a_clear_shape_alone():
    assert ml_estimator(alpha="auto").fit(M1.rvs(500, 0)).alpha_ <= 0.005


@pytest.mark.parametrize("link", ["gamma", "log"])
def test_shape_alpha_is_the_estimators_penalty(link):
    X, y = gamma_regression(100, n_features=1, gamma_effect=0.3, random_state=0)
    plain = ml_regressor(link=link, mu_features=[], gamma_features=[], shape_alpha=0.2)
    assert_allclose(
        plain.fit(X, y).mu_intercept_, ml_estimator(alpha=0.2).fit(y).mu_, atol=1e-3
    )
    for features in [], None:
        model = ml_regressor(
            link=link, gamma_features=features, shape_alpha=0.2, n_init=1
        ).fit(X, y)
        logs = np.log(model.predict_distribution(X.mean(axis=0)[None]).eigenvalues)
        penalised = model.log_likelihood_ - 100 * 0.2 * (logs**2).sum()
        assert penalised == pytest.approx(model.start_log_likelihoods_[0])


def test_a_regression_with_more_parts_than_rows():
    X, y = gamma_regression(
        400, n_dims=30, gamma_effect=0, concentration=40, random_state=0
    )
    model = ml_regressor(gamma_features=[], link="log", shape_alpha="auto").fit(
        X[:24], y[:24]
    )
    isotropic = ml_regressor(shape="isotropic").fit(X[:24], y[:24])
    assert model.shape_alpha_ > 0
    assert model.score(X[24:], y[24:]) > isotropic.score(X[24:], y[24:]) - 0.5


def test_auto_avoids_tails_that_collapse_onto_repeated_rows():
    rows = ESAG([3, 4, 5]).rvs(50, 0)
    rows[:25] = rows[0]
    with pytest.raises(ValueError, match="a larger df"):
        ml_estimator(df=1).fit(rows)
    assert ml_estimator(df="auto").fit(rows).df_ >= 4
