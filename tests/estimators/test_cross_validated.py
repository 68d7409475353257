"""The classes that tune themselves, the detector, and the advice that names them."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import M1, rotation, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import helmert
from sklearn import config_context
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeCV
from sklearn.metrics import adjusted_rand_score, log_loss
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from esag_learn import (
    ESAG,
    ESAGClassifier,
    ESAGClassifierCV,
    ESAGEstimator,
    ESAGEstimatorCV,
    ESAGMixture,
    ESAGOutlierDetector,
    ESAGRegressor,
    ESAGRegressorCV,
    GoodnessOfFit,
)
from esag_learn._select import make_folds
from esag_learn._solvers.rows import Rows
from esag_learn.datasets import make_esag_regression
from esag_learn.exceptions import InputWarning
from esag_learn.metrics import mean_angular_error
from esag_learn.preprocessing import CompositionToSphere, ProfilesToSphere

DIGITS, LABELS = load_digits(return_X_y=True)
DIGITS = unit(DIGITS)


def test_the_scores_are_those_of_the_plain_class_on_the_same_folds():
    Y, folds = M1.rvs(100, 0), KFold(4)
    model = ESAGEstimatorCV(shrinkages=[0.5, 0.01, None], dfs=[5, np.inf], cv=folds)
    results = pd.DataFrame(model.fit(Y).cv_results_)
    for params, row in zip(
        results.params, results.filter(like="split").to_numpy(), strict=True
    ):
        tolerance = 1e-6 if params["shrinkage"] else 0.05  # a fold's fit is rough
        assert_allclose(
            row, cross_val_score(ESAGEstimator(**params), Y, cv=folds), atol=tolerance
        )
    assert model.best_score_ == results.mean_test_score.max()
    assert_array_equal(ESAGEstimator(**model.best_params_).fit(Y).mu_, model.mu_)


def test_the_classifiers_score_is_the_smoothed_log_loss():
    X, y, folds = DIGITS[:150], LABELS[:150], KFold(3)
    model = ESAGClassifierCV(shrinkages=[0.3], poolings=[0.5], dfs=[8], cv=folds).fit(
        X, y
    )
    scores = []
    for train, test in folds.split(X):
        plain = ESAGClassifier(**model.best_params_).fit(X[train], y[train])
        targets = np.eye(10)[y[test]] * (1 - 1 / 150) + 0.1 / 150
        scores.append((plain.predict_log_proba(X[test]) * targets).sum() / 50)
    assert model.best_score_ == pytest.approx(np.mean(scores), abs=1e-5)


def test_the_regressors_scores_are_those_of_the_plain_class():
    X, y = make_esag_regression(120, link="log", random_state=0)
    model = ESAGRegressorCV(shrinkages=[0.2, None], dfs=[9], cv=KFold(3)).fit(X, y)
    results = model.cv_results_
    for j in 0, 1, 6:  # the ridge; all groups, with a constant shape and a moving one
        scores = cross_val_score(
            ESAGRegressor(**results["params"][j]), X, y, cv=KFold(3)
        )
        assert results["mean_test_score"][j] == pytest.approx(scores.mean(), abs=0.01)


def test_maximum_likelihood_wins_on_many_diffuse_rows_and_shrinkage_on_few():
    assert ESAGEstimatorCV().fit(M1.rvs(2000, 0)).best_params_["shrinkage"] is None
    threes = DIGITS[LABELS == 3]
    few = ESAGEstimatorCV().fit(threes[:10])
    assert few.score(threes[10:]) > ESAGEstimator(rank="auto").fit(threes[:10]).score(
        threes[10:]
    )


def test_the_digits_get_honest_probabilities():
    model = ESAGClassifierCV().fit(DIGITS[::4], LABELS[::4])
    assert model.score(DIGITS[1::4], LABELS[1::4]) > 0.95
    assert log_loss(LABELS[1::4], model.predict_proba(DIGITS[1::4])) < 0.15


def test_the_regressor_keeps_the_covariates_that_matter():
    X, y = make_esag_regression(1500, link="log", random_state=0)
    X = pd.DataFrame(
        np.c_[X, np.random.default_rng(1).normal(size=(1500, 2))], columns=[*"abcd"]
    )
    best = ESAGRegressorCV(dfs=[np.inf]).fit(X.assign(copy=X.a), y).best_params_
    assert best["mu_features"][:2] == best["gamma_features"][:2] == ["a", "b"]
    assert len(best["mu_features"] + best["gamma_features"]) <= 5  # of ten groups


def diffuse():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(800, 3))
    y = 0.3 + X @ rng.normal(0, 0.3, (3, 8)) + rng.normal(size=(800, 8))
    return X, unit(y * np.geomspace(3, 0.4, 8))


def test_on_diffuse_rows_the_search_predicts_well():
    X, y = diffuse()
    ours, ridge = (
        mean_angular_error(
            y[400:], unit(x.fit(X[:400], y[:400]).predict(X[400:])), degrees=True
        )
        for x in (ESAGRegressorCV(dfs=[np.inf]), RidgeCV())
    )
    assert ours < ridge + 1


@settings(max_examples=20)
@given(st.integers(2, 12), st.sampled_from([2, 3, 30]), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::esag_learn.exceptions.FitWarning")
def test_they_fit_any_rows_that_differ(n, d, seed):
    rng = np.random.default_rng(seed)
    Y = rng.poisson(0.5, (n + 2, d)) + np.eye(d)[0]
    Y[0], Y[1], X = 1, np.arange(d), rng.normal(size=(n + 2, 4))
    labels = np.r_[0, 0, rng.integers(1, 3, n)]
    assert np.isfinite(ESAGEstimatorCV(dfs=[8]).fit(Y).score(Y))
    assert np.isfinite(ESAGClassifierCV(dfs=[8]).fit(Y, labels).predict_proba(Y)).all()
    assert np.isfinite(ESAGRegressorCV(dfs=[8]).fit(X, Y).score(X, Y))


@given(st.integers(0, 999), st.booleans())
def test_folds_keep_groups_whole_and_every_class_in_training(seed, has_groups):
    rng = np.random.default_rng(seed)
    groups = rng.integers(12, size=40) if has_groups else np.arange(40)
    classes = rng.integers(4, size=40)[groups]
    Y = unit(rng.normal(size=(40, 3))).T
    groups, classes = (np.unique(x, return_inverse=True)[1] for x in (groups, classes))
    folds = np.array(
        make_folds(Rows(Y, groups=groups if has_groups else None, classes=classes))
    )
    sizes = np.array([len(set(groups[classes == k])) for k in set(classes)])
    assert len(folds) == min(5, sizes[sizes > 1].min())
    assert folds[:, 1].sum(axis=0).max() == 1
    for train, test in folds > 0:
        assert not set(groups[train]) & set(groups[test])
        assert set(classes[train]) == set(classes)


def test_groups_change_the_choice_and_reach_a_search_inside_a_test():
    rng, groups = np.random.default_rng(0), np.arange(60) // 4
    Y = 3 + rng.normal(size=(15, 30))[groups] + rng.normal(0, 0.05, (60, 30))
    by_row = ESAGEstimatorCV().fit(Y).best_params_["shrinkage"]
    for cv in 5, GroupKFold(5):
        test = GoodnessOfFit(ESAGEstimatorCV(cv=cv), n_bootstrap=0).fit(
            Y, groups=groups
        )
        assert test.estimator_.best_params_["shrinkage"] > 0.3 > 30 * by_row


def test_neither_jobs_nor_the_rows_order_matter(capsys):
    Y = M1.rvs(60, 0)
    one = ESAGEstimatorCV(dfs=[8], verbose=True).fit(Y).cv_results_["mean_test_score"]
    assert "Cross-validation" in capsys.readouterr().err
    two = ESAGEstimatorCV(dfs=[8], n_jobs=2).fit(Y[::-1]).cv_results_["mean_test_score"]
    assert_allclose(one, two, rtol=1e-7)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"shrinkages": 0.1}, "list of the values"),
        ({"shrinkages": [2]}, "In shrinkages, each"),
        ({"dfs": []}, "list of the values"),
        ({"cv": 1}, "cv must be"),
        ({"cv": "auto"}, "cv must be"),
    ],
)
def test_bad_grids(options, message):
    with pytest.raises(ValueError, match=message):
        ESAGEstimatorCV(**options).fit(M1.rvs(20, 0))


def test_refusals_name_the_default_first_and_no_setting_that_is_set():
    with pytest.raises(ValueError, match=r"\. Set shrinkage='auto', "):
        ESAGClassifier(shrinkage=None).fit(DIGITS, LABELS)
    X, y = make_esag_regression(100, random_state=0)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        ESAGRegressor(gamma_features=[], max_iter=1, df=np.inf).fit(X, y)
    assert "gamma_features" not in str(caught[0].message)


@settings(max_examples=15)
@given(st.integers(4, 40), st.sampled_from([4, 12]), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore")
def test_an_auto_rank_is_one_that_can_be_fitted(n, d, seed):
    rng = np.random.default_rng(seed)
    flat = rng.normal(size=(n, 2)) @ rng.normal(size=(2, d)) + 5 * rng.normal(size=d)
    assert ESAGEstimator(rank="auto").fit(flat).rank_ <= 1


@pytest.mark.filterwarnings("ignore:The classifier is overconfident")
def test_an_auto_rank_suits_the_df_that_is_chosen():
    rng, labels = np.random.default_rng(0), np.arange(90) // 6
    X = rng.normal(size=(15, 200))[labels] + rng.normal(size=(90, 200)) * rng.lognormal(
        0, 0.35, (90, 1)
    )
    both = ESAGClassifier(rank="auto", df="auto").fit(X, labels)
    assert both.rank_ == ESAGClassifier(rank="auto", df=both.df_).fit(X, labels).rank_


def test_profiles():
    X = np.random.default_rng(0).normal(np.arange(6), 1, (50, 6))
    centred, to_sphere = X - X.mean(axis=1, keepdims=True), ProfilesToSphere().fit(X)
    y = to_sphere.transform(1e6 + 3 * X)
    assert_allclose(y, unit(X @ helmert(6).T), atol=1e-9)
    assert_allclose(y @ y.T, np.corrcoef(X), atol=1e-9)
    assert_allclose(to_sphere.inverse_transform(y), unit(centred), atol=1e-9)
    with pytest.raises(ValueError, match="constant in row 1"):
        to_sphere.transform([X[0], [0.1] * 6])
    with pytest.raises(ValueError, match="ProfilesToSphere"):
        ESAGEstimator(shrinkage=None).fit(centred)
    with pytest.warns(InputWarning, match="ProfilesToSphere"):
        ESAGEstimatorCV().fit(centred)
    assert make_pipeline(to_sphere, ESAGEstimator()).fit(centred)[-1].converged_


def test_the_detector_flags_its_share_of_new_rows():
    rng = np.random.default_rng(0)
    Y = 4 + rng.standard_t(6, (4300, 60)) * np.linspace(0.2, 1, 60)
    detector = ESAGOutlierDetector(contamination=0.1).fit(Y[:300])
    assert np.mean(detector.predict(Y[300:]) < 0) == pytest.approx(0.1, abs=0.04)
    assert np.mean(detector.predict(Y[300:, ::-1]) < 0) > 0.8
    assert_allclose(
        detector.decision_function(Y[:3]) + detector.offset_,
        np.mean([x.score_samples(Y[:3]) for x in detector.estimators_], axis=0),
    )
    with pytest.raises(ValueError, match="contamination"):
        ESAGOutlierDetector(contamination=0.6).fit(Y)


@pytest.mark.parametrize("d, K", [(3, 2), (3, 5), (8, 3)])
@pytest.mark.filterwarnings("ignore:The starts disagree")
def test_a_mixture_finds_thin_clusters_side_by_side(d, K):
    labels, rng = np.arange(400) % K, np.random.default_rng(0)
    Y = rng.normal(size=(400, d)) * np.r_[0.003, [0.15] * (d - 1)]
    Y[:, 0], Y[:, -1] = Y[:, 0] + 0.03 * labels, 1
    found = ESAGMixture(K, random_state=0).fit_predict(Y @ rotation(d))
    assert adjusted_rand_score(labels, found) > 0.98


def test_a_mixture_says_when_its_starts_disagree():
    with pytest.warns(ConvergenceWarning, match="starts disagree"):
        ESAGMixture(6, shape="isotropic", n_init=2, random_state=0).fit(DIGITS[:300])


def test_wide_counts_go_through_a_pipeline():
    rng, labels = np.random.default_rng(0), np.arange(30) % 2
    counts = rng.poisson(rng.gamma(0.5, 1, (2, 2500))[labels])
    model = make_pipeline(CompositionToSphere(), ESAGClassifierCV(dfs=[8]))
    assert model.fit(counts[:20], labels[:20]).score(counts[20:], labels[20:]) == 1
    with pytest.raises(ValueError, match="Give the power"):
        CompositionToSphere(power="auto").fit(counts)


def test_folds_may_be_left_out_or_listed_but_not_spent():
    y = make_esag_regression(60, random_state=0)[1]
    assert (
        ESAGEstimatorCV(cv=None).fit(y).best_params_
        == ESAGEstimatorCV().fit(y).best_params_
    )
    folds = KFold(3).split(y)
    search = ESAGEstimatorCV(cv=folds).fit(y)
    with pytest.raises(ValueError, match="spent"):
        search.fit(y)
    listed = ESAGEstimatorCV(cv=list(KFold(3).split(y)))
    assert listed.fit(y).best_params_ == search.best_params_


def test_groups_are_routed_to_the_folds_and_to_the_final_fit():
    rng, groups = np.random.default_rng(0), np.arange(200) // 10
    X = rng.normal(size=(20, 6))[groups]
    y = 8 + X[:, :3] + rng.normal(size=(20, 3))[groups] + rng.normal(0, 0.1, (200, 3))
    plain = ESAGRegressorCV().fit(X, y, groups=groups)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(ESAGRegressorCV()).fit(X, y, groups=groups)
    again = ESAGRegressor(**plain.best_params_).fit(X, y, groups=groups)
    assert routed.score(X, y) == plain.score(X, y) == again.score(X, y)
    assert plain.score(X, y) != ESAGRegressorCV().fit(X, y).score(X, y)


def test_rows_that_cover_the_sphere_get_the_best_candidate():
    y = ESAG([0.3, 0, 1], [3, 1]).rvs(400, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        search = ESAGEstimatorCV().fit(y)
    assert search.best_score_ > np.nanmax(search.cv_results_["mean_test_score"]) - 0.02


def test_a_huge_sparse_table_is_refused_before_it_is_made_dense():
    X = sparse.csr_matrix((20_000, 50_000))
    with pytest.raises(ValueError, match="1,000,000,000 cells"):
        ESAGRegressorCV().fit(X, np.ones((20_000, 3)))


@pytest.mark.parametrize("settings", [{"shrinkage": 0.5}, {"shape": "isotropic"}])
def test_a_draw_needs_no_matrix_for_each_row(settings):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 2)), 3 + rng.normal(size=(1000, 80))
    model = ESAGRegressor(**settings).fit(X, y)
    tracemalloc.start()
    model.sample(X, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * y.nbytes
