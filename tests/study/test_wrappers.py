"""Wrappers work as documented, and the caller's objects never change."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from pinned import ml_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from esag_learn import GoodnessOfFit
from esag_learn.inference import covariate_test, effects
from esag_learn.metrics import log_likelihood_scorer
from esag_learn.plotting import PredictionDisplay
from esag_learn.preprocessing import AnglesToSphere, CompositionToSphere

RNG, SITES = np.random.default_rng(0), np.arange(96) // 6
X = pd.DataFrame({"depth": RNG.normal(20, 5, 96)}, index=RNG.permutation(96))
PARTS = pd.DataFrame(RNG.dirichlet([30, 15, 10], 96), X.index, [*"abc"])
y = np.sqrt(PARTS)
MODEL, FEW = ml_regressor(shape="isotropic"), {"n_bootstrap": 3, "random_state": 0}


def behind(transformer):
    return TransformedTargetRegressor(
        MODEL, transformer=transformer, check_inverse=False
    )


@pytest.mark.parametrize("table", [X, X.to_numpy(copy=True)])
def test_a_step_that_writes_to_its_input(table):
    before, model = table.copy(), make_pipeline(StandardScaler(copy=False), MODEL)
    expected = effects(MODEL, table, y, **FEW).estimate
    assert_allclose(effects(model, table, y, **FEW).estimate, expected, atol=1e-6)
    PredictionDisplay.from_estimator(model.fit(table.copy(), y), table, y)
    log_likelihood_scorer(model, table, y)
    assert_array_equal(table, before)


def test_a_frozen_transformer_of_y_is_used_and_left_alone():
    to_sphere = CompositionToSphere(power=0.3).fit(PARTS.to_numpy())
    before = pickle.dumps(to_sphere)
    both = behind(FrozenEstimator(to_sphere)), behind(CompositionToSphere(power=0.3))
    assert_allclose(*(effects(model, X, PARTS, **FEW).estimate for model in both))
    assert pickle.dumps(to_sphere) == before


def test_the_fitted_clone_holds_the_users_own_transformer():
    fitted = (
        GoodnessOfFit(behind(CompositionToSphere()), **FEW).fit(X, PARTS).estimator_
    )
    assert type(fitted.transformer) is type(fitted.transformer_) is CompositionToSphere


def test_aligned_rows_draw_no_warning_under_pandas_output():
    model, expected = behind(CompositionToSphere()), MODEL.fit(X, y).mu_coef_
    with sklearn.config_context(transform_output="pandas"):
        assert_allclose(model.fit(X, PARTS).regressor_.mu_coef_, expected)
        assert effects(model, X, PARTS, **FEW).outputs == [*"abc"]
        assert np.isfinite(
            cross_val_score(model, X, PARTS, scoring=log_likelihood_scorer)
        ).all()


@pytest.mark.parametrize("ids", [np.arange(96) + 3, [f"s{i}" for i in range(96)]])
def test_labels_that_overlap_in_part_are_refused(ids):
    left, right = X.set_axis(ids)[:90], y.set_axis(ids)[6:]
    with pytest.raises(ValueError, match=r"only 84 of their index labels.*align"):
        MODEL.fit(left, right)


def test_ys_names_reach_its_transformer():
    angles = pd.DataFrame(RNG.normal([70, 10], 2, (96, 2)), X.index, ["lon", "lat"])
    with pytest.warns(UserWarning, match="contradict convention") as caught:
        effects(behind(AnglesToSphere()), X, angles, **FEW)
    assert [x.filename for x in caught] == [__file__]
    marked = PARTS.astype(object)
    marked.iloc[17, 2] = "<0.01"
    with pytest.raises(ValueError, match=r"row 17 .*column 'c'.*detection limit"):
        effects(behind(CompositionToSphere()), X, marked)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("folds", [GroupKFold(3), KFold(3)])
def test_groups_reach_a_search_that_wants_them(folds, routing):
    search = GridSearchCV(MODEL, {"alpha": [0]}, cv=folds)
    options = {"features": [0], "groups": SITES, "random_state": 0}
    expected = covariate_test(MODEL, X, y, **options).pvalue
    with sklearn.config_context(enable_metadata_routing=routing):
        for model in search, make_pipeline(StandardScaler(), search):
            assert covariate_test(model, X, y, **options).pvalue == expected


def test_a_search_that_keeps_no_model():
    search = GridSearchCV(MODEL, {"alpha": [0]}, refit=False).fit(X, y)
    for call in effects, log_likelihood_scorer:
        with pytest.raises(ValueError, match="refit=False"):
            call(search, X, y)


def test_a_scorer_that_declines_weights_does_so_without_routing():
    declining = log_likelihood_scorer.set_score_request(sample_weight=False)
    model, weights = MODEL.fit(X, y), RNG.exponential(size=96)
    assert declining(model, X, y, sample_weight=weights) == model.score(X, y)


def test_a_level_that_is_too_small_is_named():
    soil = pd.DataFrame({"soil": ["clay"] * 47 + ["loam"] * 47 + ["peat"] * 2}, X.index)
    model = make_pipeline(OneHotEncoder(sparse_output=False), ml_regressor(link="log"))
    with pytest.raises(ValueError, match=r"soil = 'peat' \(rows 94 and 95\)"):
        effects(model, soil, y)
    with pytest.raises(ValueError, match="soil_peat"):
        model.set_output(transform="pandas").fit(soil, y)
