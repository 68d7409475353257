"""What scikit-learn's meta-estimators expect."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.ensemble import VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, permutation_test_score
from sklearn.pipeline import make_pipeline

from esag_learn import (
    ESAG,
    AngleEstimator,
    CompositionEstimator,
    CompositionRegressor,
    ESAGClassifier,
    ESAGEstimator,
    ESAGMixture,
    ESAGRegressor,
    GoodnessOfFit,
)
from esag_learn._distribution.low_rank_frames import FactorFrame, SpikedFrame
from esag_learn.datasets import make_esag_regression
from esag_learn.inference import bootstrap, isotropy_test
from esag_learn.metrics import log_likelihood_scorer, simplex_log_likelihood_scorer
from esag_learn.plotting import RegionDisplay
from esag_learn.preprocessing import CompositionToSphere

X, y = load_iris(return_X_y=True)
WEIGHTS = np.where(X[:, 0] > 6, 10.0, 1.0)


def test_a_class_of_zero_weight_keeps_its_column():
    vote = VotingClassifier([("esag", ESAGClassifier())], voting="soft")
    assert vote.fit(X, y, sample_weight=1.0 * (y > 0)).score(X[50:], y[50:]) > 0.9
    for priors in [0.2, 0.8], [0.5, 0.1, 0.4]:
        model = ESAGClassifier(priors=priors).fit(X, y, y > 0)
        assert_allclose(model.priors_, [0, 0.2, 0.8])


def test_scorers_take_routed_weights_alone_and_in_a_dictionary():
    def best(model, scoring, **options):
        search = GridSearchCV(model, {"alpha": [0]}, scoring=scoring, **options)
        return search.fit(X, sample_weight=WEIGHTS).best_score_

    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            ESAGEstimator()
            .set_fit_request(sample_weight=True)
            .set_score_request(sample_weight=True)
        )
        expected = best(model, None)
        assert best(model, log_likelihood_scorer) == pytest.approx(expected)
        assert best(model, {"x": log_likelihood_scorer}, refit="x") == pytest.approx(
            expected
        )
        declining = log_likelihood_scorer.set_score_request(sample_weight=False)
        assert best(model, pickle.loads(pickle.dumps(declining))) != pytest.approx(
            expected
        )
    assert np.isfinite(best(ESAGEstimator(), {"x": log_likelihood_scorer}, refit="x"))
    assert pickle.loads(pickle.dumps(log_likelihood_scorer)) is log_likelihood_scorer


@pytest.mark.parametrize("model", [ESAGMixture(), GoodnessOfFit(n_bootstrap=1)])
def test_every_score_takes_weights(model):
    with sklearn.config_context(enable_metadata_routing=True):
        assert np.isfinite(make_pipeline(CompositionToSphere(), model).fit(X).score(X))
    expected = ESAGEstimator().fit(X).score(X, sample_weight=WEIGHTS)
    assert model.fit(X).score(X, sample_weight=WEIGHTS) == pytest.approx(expected)


def test_frozen_models_are_read_but_never_refitted():
    model = make_pipeline(CompositionToSphere(), ESAGEstimator()).fit(X)
    frozen = FrozenEstimator(model)
    assert simplex_log_likelihood_scorer(frozen, X) == simplex_log_likelihood_scorer(
        model, X
    )
    assert RegionDisplay.from_estimator(frozen, X).kind == "pairs"
    search = FrozenEstimator(GridSearchCV(ESAGEstimator(), {"alpha": [0]}).fit(X))
    for refitted in frozen, search, make_pipeline(model[0], FrozenEstimator(model[1])):
        with pytest.raises(ValueError, match=r"FrozenEstimator.*frozen.estimator"):
            isotropy_test(refitted, X[:50], method="chi2")
    steps_frozen = make_pipeline(FrozenEstimator(model[0]), ESAGEstimator())
    assert "mean_composition" in bootstrap(steps_frozen, X, n_bootstrap=5).estimate


def test_no_seed_follows_numpys():
    draws = []
    for seed in 0, 0, 1:
        np.random.seed(seed)  # noqa: NPY002
        draws.append(
            [
                *ESAG([1, 2]).rvs(),
                *GoodnessOfFit(n_bootstrap=3, statistic="cvm")
                .fit(X)
                .null_distribution_,
            ]
        )
    assert_array_equal(draws[0], draws[1])
    assert draws[0] != draws[2]


def test_a_permutation_test_may_shuffle_a_labelled_y():
    table, labels = (
        pd.DataFrame(X, index=np.arange(150) + 7),
        pd.Series(y, np.arange(150) + 7),
    )
    assert (
        permutation_test_score(ESAGClassifier(), table, labels, n_permutations=3)[2]
        == 0.25
    )


def test_a_fitted_attribute_is_set_or_refused_as_an_attribute():
    X, y = make_esag_regression(100, random_state=0)
    regressor = ESAGRegressor(gamma_features=[]).fit(X, y)
    regressor.mu_coef_ = np.zeros((4, 2))
    assert np.ptp(regressor.predict(X), axis=0).max() == 0
    for model, name in (ESAGEstimator().fit(y), "mu_"), (regressor, "shape_alpha_"):
        with pytest.raises(AttributeError, match=r"setter|can't set"):
            setattr(model, name, 2 * getattr(model, name))


def test_a_subclass_keeps_the_settings_that_it_fixes():
    class SquareRoot(CompositionEstimator):
        def __init__(self):
            super().__init__(power=0.5, df=5, alpha=1)

    class Strikes(AngleEstimator):
        def __init__(self, label="joints"):
            super().__init__(convention="compass", period=180)
            self.label = label

    rng = np.random.default_rng(0)
    model = SquareRoot().fit(rng.gamma(9, 1, (60, 3)))
    assert (model.power_, model.df_, model.alpha_) == (0.5, 5, 1)
    assert Strikes().fit(rng.normal(170, 9, 99) % 180).mean_ == pytest.approx(
        170, abs=3
    )


def test_showing_a_wide_fit_builds_no_square_matrix(monkeypatch):
    rows = np.random.default_rng(0).gamma(5, 1, (40, 150))
    X, labels = rows[:, :1], np.arange(40) % 2
    models = [
        ESAGEstimator(rank=1).fit(rows),
        ESAGClassifier(rank=0).fit(rows, labels),
        CompositionRegressor(power=0.5, df=8).fit(X, rows),
    ]
    assert "covariance_" in dir(ESAGEstimator().fit(rows[:, :3]))
    for kind in FactorFrame, SpikedFrame:
        monkeypatch.setattr(kind, "in_full", None)
    for model in models:
        assert {"df_", "fit"} < set(dir(model))
        assert type(model).__name__ in model._repr_mimebundle_()["text/html"]
