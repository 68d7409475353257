"""A concentration with its own covariates, and a ridge that leaves the spread alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import unit
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize

from esag_learn import (
    ESAG,
    AngleRegressor,
    ESAGRegressor,
    GoodnessOfFit,
    predict_distribution,
)
from esag_learn.inference import anova, bootstrap, covariate_test, standard_errors
from esag_learn.metrics import mean_angular_error, region_coverage


def rows(n, d=3, kappa=1.2, seed=0, gamma=None):
    """The mean follows the first covariate, and the spread the second."""
    X = np.random.default_rng(seed).uniform(-1, 1, (n, 2))
    mu = 8 * np.c_[X[:, 0], np.zeros((n, d - 2)), np.ones(n)] * np.exp(kappa * X[:, 1:])
    return X, ESAG(mu, gamma).rvs(random_state=seed + 100)


def assert_holds_at_both_ends(model, X, y, x):
    for end in x < -0.6, x > 0.6:
        assert 0.85 < region_coverage(model, X[end], y[end]) < 0.95


@pytest.mark.parametrize("d", [2, 3, 6])
def test_regions_hold_at_both_ends(d):
    (X, y), new = rows(1000, d), rows(5000, d, seed=1)
    model = ESAGRegressor().fit(X, y)
    assert model.concentration_features_ == [1] and model.df_ == np.inf
    assert model.concentration_coef_ == pytest.approx([0, 1.2], abs=0.25)
    assert_holds_at_both_ends(model, *new, new[0][:, 1])
    linear = ESAGRegressor(concentration_features=[]).fit(X, y)
    errors = [mean_angular_error(new[1], x.predict(new[0])) for x in (model, linear)]
    assert errors[0] <= errors[1]


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_model_is_left_as_it_is(seed):
    X = np.random.default_rng(seed).uniform(-1, 1, (1500, 3))
    y = ESAG([1, 0, 5] + X @ [[3, 0, 0], [0, 1, 3], [0, 0, 0]]).rvs(random_state=9)
    linear = ESAGRegressor(concentration_features=[]).fit(X, y)
    assert np.array_equal(ESAGRegressor().fit(X, y).mu_coef_, linear.mu_coef_)


@pytest.mark.parametrize(
    "settings",
    [
        {"mu_features": [0, 1]},
        {"gamma_features": []},
        {"alpha": 1e-4},
        {"shrinkage": 0.1},
    ],
)
def test_auto_yields_to_what_is_set(settings):
    assert not ESAGRegressor(**settings).fit(*rows(400)).concentration_coef_.any()


@pytest.mark.parametrize("mu_features", [[], [0]])
@pytest.mark.parametrize("df", [np.inf, 4])
def test_the_maximum_and_its_errors_match_a_plain_optimiser(mu_features, df):
    X, y = rows(300, 2)
    X, p = X + np.array([1, 2]), len(mu_features)
    settings = {"mu_features": mu_features, "concentration_features": [1], "df": df}
    model = ESAGRegressor(**settings).fit(X, y)

    def loss(numbers):
        A = numbers[:-1].reshape(2, 1 + p)
        mu = np.exp(numbers[-1] * X[:, 1:]) * (A[:, 0] + X[:, :p] @ A[:, 1:].T)
        return -ESAG(mu, df=df).logpdf(y).sum()

    A = np.c_[model.mu_intercept_, model.mu_coef_[:, :p]]
    own = np.append(A, model.concentration_coef_[1])
    assert -loss(own) == pytest.approx(model.log_likelihood_)
    assert minimize(loss, own + 0.05).fun == pytest.approx(loss(own), abs=1e-5)
    hessian = approx_fprime(own, lambda x: approx_fprime(x, loss, 1e-5), 1e-5)
    errors = standard_errors(model, X, y, robust=False).standard_error
    found = np.append(errors[:2, : 1 + p], errors[2, 2])
    assert_allclose(found, np.sqrt(np.linalg.inv(hessian).diagonal()), rtol=0.02)


@pytest.mark.parametrize("settings", [{}, {"gamma_features": [0]}, {"link": "gamma"}])
@pytest.mark.filterwarnings("ignore:The starts disagree")
def test_nothing_depends_on_the_origin(settings):
    X, y = rows(400, gamma=[1.5, 0])
    model = ESAGRegressor(concentration_features=[1], **settings)
    near, far = (standard_errors(model, x, y).covariate_tests() for x in (X, X + 50))
    assert near.loc[("x1", "concentration"), "pvalue"] < 1e-6
    assert_allclose(near.statistic, far.statistic, rtol=0.02)
    first, second = (model.fit(x, y).score(x, y) for x in (X, X + 5000))
    assert first == pytest.approx(second, abs=1e-5)


def test_inference_takes_the_new_slopes():
    (X, y), options = rows(400), {"n_bootstrap": 99, "random_state": 0}
    model = ESAGRegressor(mu_features=[0], concentration_features=[1])
    table = standard_errors(model, X, y).to_frame()
    resampled = bootstrap(model, X, y, **options).standard_error["concentration_coef"]
    by_sandwich = table.standard_error["x1", "concentration"]
    assert resampled == pytest.approx([0, by_sandwich], rel=0.25)
    for statistic in "auto", "lr":
        test = covariate_test(model, X, y, features=[1], statistic=statistic, **options)
        assert test.pvalue == 0.01
    assert GoodnessOfFit(ESAGRegressor(), **options).fit(X, y).pvalue_ > 0.05
    failed = GoodnessOfFit(ESAGRegressor(mu_features=[0]), **options).fit(X, y)
    assert "concentration_features" in failed.to_frame().suggestion["spread"]
    assert anova(ESAGRegressor(), X, y, **options).pvalue[1] > 0.05
    saved = pickle.loads(pickle.dumps(model.fit(X, y)))
    assert saved.score(X, y) == model.score(X, y)


def test_a_lasso_is_refused():
    model = ESAGRegressor(concentration_features=[1], alpha=0.1, l1_ratio=1)
    with pytest.raises(ValueError, match="lasso cannot select"):
        model.fit(*rows(50))


def vane(n, seed):
    X, y = rows(n, 2, seed=seed)
    table = pd.DataFrame(X, columns=["hour", "speed"])
    table["site"] = np.resize(["a", "b", "c"], n)
    return table, np.degrees(np.arctan2(y[:, 0], y[:, 1])) % 360


@pytest.mark.parametrize(
    "formula, own", [(None, "auto"), ("hour", "speed"), ("hour", "bs(speed, df=4)")]
)
def test_angles_have_a_concentration_formula(formula, own):
    model = AngleRegressor(formula, convention="compass", concentration_formula=own)
    X, y = vane(1000, 0)
    X_new, y_new = vane(5000, 1)
    assert_holds_at_both_ends(model.fit(X, y), X_new, y_new, X_new.speed.values)
    assert len(predict_distribution(model, X)) == 1000
    assert standard_errors(model, X, y).to_frame().pvalue["hour"].item() < 1e-6
    model.set_params(concentration_formula="1").fit(X, y)
    assert not model.regressor_.concentration_coef_.any()


def test_levels_that_have_their_own_mu_need_no_factor():
    X, y = vane(200, 0)
    model = AngleRegressor("site", convention="compass", concentration_formula="site")
    plain = AngleRegressor("site", convention="compass")
    assert model.fit(X, y).score(X, y) == pytest.approx(plain.fit(X, y).score(X, y))


@pytest.mark.parametrize("alpha", [1e-3, 0.01, 0.1, 1, 1e4])
def test_a_ridge_keeps_the_regions(alpha):
    X = np.random.default_rng(0).normal(size=(4500, 2))
    y = ESAG(np.c_[6 * X, np.full(4500, 15.0)]).rvs(random_state=100)
    model = ESAGRegressor(alpha=alpha).fit(X[:500], y[:500])
    assert 0.87 < region_coverage(model, X[500:], y[500:]) < 0.94
    assert alpha > 0.01 or model.mu_intercept_[2] == pytest.approx(15, abs=0.5)


@pytest.mark.parametrize("alpha", [0.01, 0.1, 1, 10])
@pytest.mark.filterwarnings("ignore::esag_learn.exceptions.FitWarning")
def test_a_ridge_aims_no_lobes(alpha):
    rng, radii = np.random.default_rng(0), np.array([3, 1.5, 0.6])
    X = unit(rng.normal(size=(1000, 3))) * radii
    y = unit(X / radii**2) + 0.08 * rng.normal(size=X.shape)
    fits = (
        ESAGRegressor(shape=x, alpha=alpha, df=np.inf).fit(X, y)
        for x in ("full", "isotropic")
    )
    full, isotropic = (mean_angular_error(y, x.predict(X), degrees=True) for x in fits)
    assert full < isotropic + 2


def test_a_ridge_with_more_covariates_than_rows_is_not_too_sure():
    X = np.random.default_rng(0).normal(size=(2040, 60))
    y = ESAG(np.c_[2 * X[:, :2], np.full(2040, 10.0)]).rvs(random_state=100)
    for alpha in 1e-3, 0.1, 10:
        model = ESAGRegressor(alpha=alpha, gamma_features=[]).fit(X[:40], y[:40])
        assert region_coverage(model, X[40:], y[40:]) > 0.5


def test_a_tiny_ridge_is_maximum_likelihood():
    X, y = rows(300, kappa=0, gamma=[3, 1])
    tiny, none = (ESAGRegressor(alpha=x).fit(X, y).score(X, y) for x in (1e-9, 0))
    assert tiny == pytest.approx(none, abs=1e-5)
