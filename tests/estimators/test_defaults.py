"""With no arguments, a model gives the right answer, and no test is spoilt by that."""

import numpy as np
import pandas as pd
import pytest
from helpers import CATIONS, M1, roots, unit
from numpy.testing import assert_allclose
from pinned import ml_estimator
from sklearn import config_context
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.linear_model import RidgeCV
from sklearn.metrics import adjusted_rand_score, log_loss
from sklearn.model_selection import GroupKFold, cross_validate

from esag_learn import (
    ESAG,
    AngleEstimator,
    ESAGClassifier,
    ESAGEstimator,
    ESAGEstimatorCV,
    ESAGMixture,
    ESAGOutlierDetector,
    ESAGRegressor,
    ESAGRegressorCV,
    GoodnessOfFit,
)
from esag_learn._solvers.rows import Rows
from esag_learn._solvers.shrunk import Ridge
from esag_learn.inference import (
    anova,
    covariate_test,
    isotropy_test,
    prediction_region,
    standard_errors,
)
from esag_learn.metrics import mean_angular_error, neg_angular_error_scorer


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def degrees(a, b):
    return mean_angular_error(np.atleast_2d(a), np.atleast_2d(b), degrees=True)


def test_a_true_esag_gets_maximum_likelihood():
    Y = M1.rvs(400, 0)
    model = ESAGEstimator().fit(Y)
    assert (model.df_, model.shrinkage_) == (np.inf, None)
    assert_allclose(model.mu_, ml_estimator().fit(Y).mu_)


@pytest.mark.parametrize(
    "location, mu",
    [("At", [1.99, 5.74, 7.95, 4.59]), ("LLt", [3.27, 8.56, 9.01, 5.78])],
)
def test_the_papers_rivers(rivers, location, mu):
    model = ESAGEstimator().fit(roots(rivers[rivers.location == location][CATIONS]))
    assert_allclose(model.mu_, mu, atol=0.006)


@pytest.mark.parametrize("seed", range(12))
def test_the_tails_are_those_of_an_exhaustive_search_by_bic(seed):
    n, df = 150, [np.inf, 20, 8][seed % 3]
    Y = ESAG([2, 9, 5, 1], df=df).rvs(n, seed)
    grid = [3, 4, 5, 6, 7, 8, 10, 12, 16, 25, 40, 100]
    best = max(ml_estimator(df=x).fit(Y).log_likelihood_ for x in grid)
    gain = best - ml_estimator().fit(Y).log_likelihood_
    assert (ESAGEstimator().fit(Y).df_ < np.inf) == (gain > np.log(n) / 2)


@pytest.mark.parametrize("n, d", [(200, 3), (40, 8), (3000, 5)])
def test_outliers_leave_the_mean_alone(n, d):
    Y = normal(0, n, d) + 15
    Y[: n // 20] -= 15
    assert degrees(ESAGEstimator().fit(Y).mean_direction_, np.ones(d)) < 3


def test_diffuse_rows_keep_their_mean():
    Y = unit((0.4 + normal(1, 600, 6)) * np.geomspace(4, 0.3, 6))
    assert degrees(ESAGEstimator().fit(Y).mean_direction_, Y.mean(axis=0)) < 5


@pytest.mark.parametrize("n, d", [(2, 3), (25, 15), (20, 300), (5, 1500)])
def test_few_rows_are_shrunk(n, d):
    truth = ESAG(np.full(d, 4.0))
    model, new = ESAGEstimator().fit(truth.rvs(n, 0)), truth.rvs(200, 1)
    assert (
        model.shrinkage_ and truth.logpdf(new).mean() - model.score(new) < 2 * d / n + 1
    )


def test_a_constant_column_stops_the_shrinkage_at_its_floor():
    X, y = load_digits(return_X_y=True)
    assert ESAGEstimator().fit(X[y == 1]).shrinkage_ >= 0.002


@pytest.mark.parametrize(
    "model",
    [
        ESAGEstimator(alpha=0.1),
        ESAGEstimator(rank=2),
        ESAGEstimator(shape="isotropic"),
        ESAGRegressor(alpha=0.0),
        ESAGRegressor(gamma_features=None, alpha=1),
        ESAGRegressor(shape_alpha=0.1),
        ESAGClassifier(alpha=1),
        ESAGMixture(2, alpha=1, random_state=0),
    ],
    ids=repr,
)
def test_auto_yields_to_what_is_set(model):
    Y, labels = 6 + normal(0, 16, 6), np.arange(16) % 2
    Y[:, 0] += 20 * labels
    if isinstance(model, ESAGRegressor):
        assert model.fit(normal(1, 16, 1), Y).shrinkage_ is None
    else:
        assert model.fit(Y, labels).shrinkage_ is None


def moving(n, seed=0):
    """Of four covariates, all move the mean, and "c" the shape."""
    X = pd.DataFrame(normal(seed, n, 4), columns=[*"abcd"])
    scales = np.exp(0.5 * X[["c"]].to_numpy() * [1, -1, 0])
    return X, [0, 0, 15] + X.to_numpy() @ normal(9, 4, 3) + scales * normal(
        seed + 1, n, 3
    )


def test_the_shape_follows_only_what_moves_it():
    X, y = moving(400)
    model = ESAGRegressor().fit(X, y)
    assert (model.gamma_features_, model.df_, model.alpha_) == (["c"], np.inf, 0)
    assert ESAGRegressor().fit(X.drop(columns="c"), y).gamma_features_ == []
    assert ESAGRegressor(link="gamma", n_init=1).fit(X, y).gamma_features_ == [*"abcd"]
    assert ESAGRegressor(shrinkage=0.1).fit(X, y).gamma_features_ == []


def test_the_regression_ignores_the_order_of_ys_columns():
    wine = load_wine().data
    X, y = wine[:, [1, 10]], wine[:, 4:9]
    one, other = (ESAGRegressor().fit(X, x).predict(X) for x in (y, y[:, ::-1]))
    assert_allclose(one, other[:, ::-1], atol=1e-5)


@pytest.mark.parametrize("n, p, centre", [(400, 3, 0.3), (50, 80, 3), (60, 25, 3)])
def test_it_predicts_as_well_as_a_ridge(n, p, centre):
    X = normal(0, n + 500, p)
    y = centre + X @ normal(1, p, 7) / np.sqrt(4 * p) + normal(2, n + 500, 7)
    y = unit(y * np.geomspace(3, 0.4, 7))
    ours, ridge = (
        degrees(y[n:], x.fit(X[:n], y[:n]).predict(X[n:]))
        for x in (ESAGRegressor(), RidgeCV(np.geomspace(0.1, 1e4, 12)))
    )
    assert ours < ridge + 1


def visits(count, seed):
    groups = np.repeat(np.arange(count), 10)
    X = normal(seed, count, 8)[groups]
    noise = normal(seed + 1, count, 4)[groups] + 0.2 * normal(seed + 2, len(groups), 4)
    return X, 10 + X @ normal(99, 8, 4) + noise, groups


def test_groups_keep_the_spread_honest():
    (X, y, groups), (new, truth, _) = visits(60, 3), visits(400, 500)
    fooled, told = (
        ESAGRegressor().fit(X, y, groups=x).predict_distribution(new).region(0.9)
        for x in (None, groups)
    )
    assert fooled.contains(truth).mean() < 0.8 and told.contains(truth).mean() > 0.83


def test_groups_are_left_out_as_by_refitting():
    X, y, groups = visits(10, 0)
    Y, every = unit(y).T, np.arange(3)
    found = Ridge(Rows(Y, W=X, groups=groups), every).left_out(0)[0]
    Z = np.c_[np.ones(100), X[:, :3]]
    refit = np.linalg.lstsq(Z[10:], Y.T[10:], rcond=None)[0]
    assert_allclose(found.T[:10], Z[:10] @ refit, atol=1e-6)


def test_routed_groups_go_to_the_splitter_alone():
    X, y, groups = visits(12, 0)
    with config_context(enable_metadata_routing=True):
        scores = cross_validate(
            ESAGRegressor(shrinkage=1, df=8),
            X,
            y,
            cv=GroupKFold(2),
            params={"groups": groups},
        )
    assert np.isfinite(scores["test_score"]).all()


def test_the_classifier_tunes_itself():
    X, y = load_digits(return_X_y=True)
    model = ESAGClassifier().fit(X[::4], y[::4])
    assert model.score(X[1::4], y[1::4]) > 0.95 and model.temperature_ > 1
    assert log_loss(y[1::4], model.predict_proba(X[1::4])) < 0.2
    given = ESAGClassifier(shrinkage=0.2).fit(X[::4], y[::4])
    assert (given.pooling_, given.temperature_) == (0, 1)


def test_the_mixture_shrinks_only_if_it_must():
    X, y = load_digits(return_X_y=True)
    model = ESAGMixture(3, random_state=0).fit(X[y < 3])
    assert (model.shrinkage_, model.pooling_) == (0.1, 0.5)
    assert adjusted_rand_score(y[y < 3], model.predict(X[y < 3])) > 0.8
    assert ESAGMixture(2, random_state=0).fit(load_iris().data).shrinkage_ is None


def test_tests_use_the_unshrunk_model_with_every_term():
    Y = 5 + normal(0, 30, 12)
    options = {"n_bootstrap": 19, "random_state": 0}
    plain = ESAGEstimator(shrinkage=None)
    for model in ESAGEstimator(), ESAGEstimatorCV():
        assert model.fit(Y).shrinkage_
        for ask in (
            lambda x: isotropy_test(x, Y, **options).statistic,
            lambda x: GoodnessOfFit(x, **options).fit(Y).null_distribution_,
            lambda x: standard_errors(x, Y).standard_error,
        ):
            assert_allclose(ask(model), ask(plain))
    X = normal(1, 80, 3)
    y = 5 + X[:, :1] * [2, -2, 0] + normal(2, 80, 3)
    assert len(anova(ESAGRegressorCV(dfs=[8]), X, y, **options).terms) == 3


def test_without_a_maximum_a_test_flips_or_names_a_remedy():
    X, Y = normal(1, 20, 1), 5 + normal(0, 20, 30)
    assert anova(ESAGRegressor(), X, Y + X * normal(2, 30)).pvalue[0] < 0.01
    with pytest.raises(ValueError, match="Use bootstrap"):
        standard_errors(ESAGEstimator(), Y)
    with pytest.raises(ValueError, match="n_bootstrap=0"):
        GoodnessOfFit(ESAGEstimator()).fit(Y)
    test = GoodnessOfFit(ESAGEstimator(), n_bootstrap=0)
    assert test.fit_transform(Y).shape == (20, 3)


def test_a_tested_covariate_enters_the_shape():
    X, y = moving(200)
    flips, ratio = (
        covariate_test(ESAGRegressor(), X, y, features="a", affects="gamma", method=x)
        for x in ("auto", "chi2")
    )
    assert (flips.method, flips.df, ratio.df) == ("flip", 2, 2)


def test_the_summary_names_the_law():
    Y = ESAG([0, 0, 9], df=3).rvs(300, 0)
    paper, auto = (
        GoodnessOfFit(x, n_bootstrap=39, random_state=0).fit(Y).summary()
        for x in (None, ESAGEstimator())
    )
    assert "the ESAG is rejected" in paper and "the projected t (df = " in auto


def test_regions_are_conformal_if_the_rows_allow():
    Y = M1.rvs(60, 0)
    for rows, method in (Y, "conformal"), (Y[:15], "bootstrap"):
        auto, named = (
            prediction_region(ESAGEstimator(), rows, method=x, random_state=0).semi_axes
            for x in ("auto", method)
        )
        assert_allclose(auto, named)


def peaks_of(model):
    grid = np.arange(0, 24, 0.01)
    f = model.score_samples(grid)
    return grid[(f > np.roll(f, 1)) & (f > np.roll(f, -1))]


def test_modes_are_the_densitys_peaks():
    hours = np.r_[
        6 + normal(0, 300), 18 + 0.4 * normal(1, 300), 17.5 + 2 * normal(2, 300)
    ]
    model = AngleEstimator(convention="clock", n_components=3, df=np.inf).fit(
        hours % 24
    )
    assert_allclose(np.sort(model.modes_), peaks_of(model), atol=0.011)
    assert_allclose(model.weights_, [2 / 3, 1 / 3], atol=0.02)
    assert len(AngleEstimator(convention="clock").fit(hours % 24).modes_) == 2
    skewed = AngleEstimator(convention="clock").fit(12 + np.exp(0.5 * normal(3, 800)))
    assert skewed.n_components_ == 1


def test_what_refuses_mixtures_reads_auto_as_one():
    hours = np.r_[6 + normal(0, 100), 14 + normal(1, 100)]
    model = AngleEstimator(convention="clock").fit(hours)
    assert model.n_components_ == 2 and neg_angular_error_scorer(model, hours) > -0.3
    with pytest.warns(UserWarning, match="several modes"):
        assert prediction_region(model, hours, level=0.9).contains(hours).mean() > 0.8


def test_uneven_weights_count_by_kishs_number():
    angles, weights = 180 + 30 * normal(0, 50), np.exp(2 + 0.5 * normal(1, 50))
    one, other, even = (
        AngleEstimator(convention="compass").fit(angles, sample_weight=x)
        for x in (weights, weights / 1000, None)
    )
    assert one.alpha95_ == pytest.approx(other.alpha95_)
    assert even.alpha95_ < one.alpha95_ < 1.4 * even.alpha95_
    assert f"{weights.sum() ** 2 / (weights @ weights):.1f} (effective)" in str(one)


def test_a_tight_batch_cannot_hide():
    Z = normal(0, 400, 12) + np.eye(12)[0] * 12
    Z[:30] = 0.4 * normal(1, 30, 12) + np.r_[8, 0, 9, np.zeros(9)]
    labels = ESAGOutlierDetector(ESAGEstimator(), contamination=0.1).fit_predict(Z)
    assert (labels[:30] == -1).all() and (labels == -1).sum() == 40


def test_a_far_class_is_not_trimmed_away():
    y = np.arange(400) < 20
    Z = normal(0, 400, 5) + np.where(y[:, None], [0, 12, 0, 0, 0], [12, 0, 0, 0, 0])
    detector = ESAGOutlierDetector(ESAGClassifier(), contamination=0.1).fit(Z, y)
    assert detector.estimator_.priors_[1] == pytest.approx(0.05)


def test_new_wide_rows_are_flagged_at_the_stated_rate():
    Y = 2 + normal(0, 2150, 400) * np.linspace(0.5, 1.5, 400)
    detector = ESAGOutlierDetector(ESAGEstimator(shrinkage=0.01)).fit(Y[:150])
    assert 0.015 < (detector.predict(Y[150:]) < 0).mean() < 0.11
