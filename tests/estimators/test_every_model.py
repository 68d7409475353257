"""Every regression that the arguments describe fits, draws, and can be tested."""

import itertools
import pickle

import numpy as np
import pytest
from helpers import CATIONS, roots, unit
from pinned import gamma_regression, ml_regressor
from scipy import stats
from scipy.optimize import minimize

from esag_learn import ESAG, GoodnessOfFit
from esag_learn.inference import covariate_test

pytestmark = pytest.mark.filterwarnings(
    "ignore:The starts disagree", "ignore::esag_learn.exceptions.InferenceWarning"
)
LINKS = {
    "gamma": {"link": "gamma", "n_init": 2, "tol": 1e-5},
    "log": {"link": "log"},
    "isotropic": {"shape": "isotropic"},
}
PENALTIES = {
    "none": {},
    "ridge": {"alpha": 0.01, "shape_alpha": 0.01},
    "lasso": {"alpha": 0.05, "l1_ratio": 0.5, "tol": 1e-4},
}
FEATURES = list(itertools.product([[], [0], None], [[], [1], None]))


@pytest.mark.parametrize("indicators", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("df", [np.inf, 5])
@pytest.mark.parametrize("link", LINKS)
def test_the_product_of_settings(link, df, penalty, indicators):
    X, y = gamma_regression(
        120, n_dims=3, mu_effect=0.2, gamma_effect=0.1, random_state=0
    )
    X = (X > 0) * 1.0 if indicators else X
    settings = {**LINKS[link], **PENALTIES[penalty], "df": df}
    few = {"n_bootstrap": 2, "random_state": 0}
    for mu, gamma in FEATURES[:: 3 if link == "isotropic" else 1]:
        model = ml_regressor(mu_features=mu, gamma_features=gamma, **settings)
        model.fit(X, y)
        assert model.log_likelihood_ == pytest.approx(
            model.predict_distribution(X).logpdf(y).sum()
        )
        draws = model.sample(X, 0)
        assert (draws * model.predict(X)).sum(axis=1).mean() > 0.9
        assert 0 < GoodnessOfFit(model, **few).fit(X, y).pvalue_ <= 1
        if mu != [] or gamma != []:
            tested = [1] if mu == [] else [0]
            result = covariate_test(model, X, y, features=tested, **few)
            assert 0 < result.pvalue <= 1


# Each link carries one shape between two means in its own way, so those nulls differ.
@pytest.mark.parametrize(
    ("link", "affects", "ratio"),
    [("gamma", "mu", 31.6), ("log", "mu", 31.6), ("gamma", "gamma", 57.6)],
)
def test_the_two_rivers_of_the_second_paper(rivers, link, affects, ratio):
    two = rivers[rivers.location.isin(["At", "LLt"])]
    X, y = np.c_[two.location == "At"] * 1.0, roots(two[CATIONS])
    result = covariate_test(
        ml_regressor(link=link),
        X,
        y,
        features=[0],
        affects=affects,
        statistic="lr",
        n_bootstrap=3,
    )
    assert result.statistic == pytest.approx(ratio, abs=0.05)


@pytest.mark.parametrize("df", [np.inf, 4])
def test_a_large_isotropic_fit_is_the_maximum(df):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 9))
    y = unit(3 + X @ rng.normal(size=(9, 12)) + rng.normal(size=(80, 12)))
    model = ml_regressor(shape="isotropic", df=df).fit(X, y)

    def loss(theta):
        mu = np.c_[np.ones(80), X] @ theta.reshape(10, 12)
        return -ESAG(mu, df=df).logpdf(y).sum()

    start = np.vstack([model.mu_intercept_, model.mu_coef_.T]).ravel()
    assert -loss(start) == pytest.approx(model.log_likelihood_)
    better = minimize(loss, start, options={"maxiter": 2})
    assert -better.fun < model.log_likelihood_ + 1e-5


def test_an_isotropic_regression_has_no_cap():
    rng = np.random.default_rng(0)
    group, means = np.arange(300) % 5, rng.normal(size=(5, 2500))
    y = means[group] + rng.normal(size=(300, 2500))
    X = np.c_[np.eye(5)[group], rng.normal(size=300)]
    model = ml_regressor(shape="isotropic").fit(X, y)
    assert (model.predict(X) * unit(means)[group]).sum(axis=1).min() > 0.9
    assert model.sample(X[:3], 0).shape == (3, 2500)
    assert len(pickle.dumps(model)) < 20 * model.mu_coef_.nbytes


def test_isotropic_draws_are_those_of_the_distribution():
    X, y = gamma_regression(50, random_state=0)
    model = ml_regressor(shape="isotropic").fit(X, y)
    plain = ESAG(model.mu_intercept_ + X @ model.coef_.T)
    tails = [plain.tail_probability(model.sample(X, seed)) for seed in range(20)]
    assert stats.kstest(np.ravel(tails), "uniform").pvalue > 0.01
    own = model.predict_distribution(X)
    assert np.allclose(own.covariance, plain.covariance)
    assert np.allclose(own.tail_probability(y), plain.tail_probability(y))
    assert np.allclose(own.region().semi_axes, plain.region().semi_axes)
    assert model.gamma_coef_.shape == (5, 2)
    assert not model.gamma_coef_.any()


def test_a_column_of_zeros_is_not_off_centre():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (2000, 1)) * 1.0
    y = rng.normal(size=30) + X * rng.normal(size=30) + rng.normal(size=(2000, 30))
    y[:, [7, 20]] = 0
    model = ml_regressor(shape="isotropic").fit(X, y)  # a warning would fail it
    assert np.abs(model.predict(X)[:, 7]).max() < 1e-6
