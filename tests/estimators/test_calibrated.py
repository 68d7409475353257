"""A law around any regressor, distributions from pipelines, and frozen estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import unit
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    ShuffleSplit,
    cross_validate,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from esag_learn import (
    ESAG,
    ESAGCalibratedRegressor,
    ESAGEstimator,
    ESAGMixture,
    ESAGOutlierDetector,
    ESAGRegressor,
    GoodnessOfFit,
    inference,
    plotting,
    predict_distribution,
)
from esag_learn.metrics import (
    log_likelihood_scorer,
    mean_angular_error,
    neg_angular_error_scorer,
    region_area,
    region_coverage,
)
from esag_learn.preprocessing import AnglesToSphere

FEW = {"n_bootstrap": 39, "random_state": 0}


def law(X, d=3):
    """The means go right round the sphere, and the spread and the shape both move."""
    u = unit(np.c_[X[:, :3], np.zeros((len(X), d - 3))])
    mu = u * 8 * np.exp(0.5 * X[:, 3:])
    if d > 3:
        return ESAG(mu)
    along = unit(np.cross(u, [0, 0, 1]))
    across, ratio = np.cross(u, along), np.exp(1.5 * np.tanh(X[:, 3:]))[..., None]
    squares = [x[:, :, None] * x[:, None] for x in (u, along, across)]
    return ESAG.from_covariance(
        mu, squares[0] + ratio * squares[1] + squares[2] / ratio
    )


def rows(n, d=3, seed=0):
    X = np.random.default_rng(seed).normal(size=(n, 4))
    return X, law(X, d).rvs(random_state=seed + 100)


def around_ridge(**settings):
    return ESAGCalibratedRegressor(Ridge(), **settings)


X, y = rows(300)


@pytest.mark.parametrize("d", [3, 6, 11])
def test_it_comes_near_the_true_law(d):
    model, (X, y) = around_ridge().fit(*rows(2000, d)), rows(3000, d, 1)
    # A round law with the true μ is 0.4 behind at d = 3, and is the truth above it.
    assert model.score(X, y) > law(X, d).logpdf(y).mean() - 0.2
    for end in X[:, 3] < -1, X[:, 3] > 1:
        assert 0.82 < region_coverage(model, X[end], y[end]) < 0.96
    laws = model.predict_distribution(X[:200])
    assert_allclose(laws.logpdf(y[:200]), model.score_samples(X[:200], y[:200]))
    assert_allclose(laws.mean_direction, unit(model.estimator_.predict(X[:200])))
    tails = laws.tail_probability(model.sample(X[:200], random_state=0))
    assert stats.kstest(tails, "uniform").pvalue > 0.01


def test_regions_hold_with_many_columns():
    model = around_ridge().fit(*rows(300, 100))
    assert 0.85 < region_coverage(model, *rows(2000, 100, 1)) < 0.95


def test_groups_make_the_law_suit_new_groups():
    rng, groups = np.random.default_rng(0), np.arange(200).repeat(6)
    X = rng.normal(size=(200, 3))[groups] + 0.01 * rng.normal(size=(1200, 3))
    y = [0, 0, 6] + rng.normal(size=(200, 3))[groups] + 0.1 * rng.normal(size=X.shape)
    y, model = unit(y), ESAGCalibratedRegressor(KNeighborsRegressor(3))
    assert region_coverage(model.fit(X[:600], y[:600]), X[600:], y[600:]) < 0.5
    model.fit(X[:600], y[:600], groups=groups[:600])
    assert region_coverage(model, X[600:], y[600:]) > 0.82
    with config_context(enable_metadata_routing=True):
        found = cross_validate(
            model,
            X,
            y,
            cv=GroupKFold(2),
            params={"groups": groups},
            scoring=region_coverage,
        )
    assert found["test_score"].min() > 0.82


def test_x_goes_to_the_regressor_as_it_came():
    words = np.where(X[:, 0] > 0, "east", "west")
    table = pd.DataFrame(X, columns=[*"abcd"]).assign(side=words)
    encoder = make_column_transformer(
        (OneHotEncoder(), ["side"]), remainder="passthrough"
    )
    cases = [
        (make_pipeline(encoder, Ridge()), table),
        (make_pipeline(CountVectorizer(), Ridge()), [f"to the {x}" for x in words]),
        (Ridge(), sparse.csr_matrix(X)),
        (HistGradientBoostingRegressor(max_iter=5), np.where(X > 2, np.nan, X)),
    ]
    weights = np.arange(300) % 3
    for regressor, table in cases:
        model = ESAGCalibratedRegressor(regressor).fit(table, y, sample_weight=weights)
        assert model.score(table, y) > -np.log(4 * np.pi) + 0.1


def test_weights_of_zero_drop_rows_and_jobs_change_nothing():
    first = around_ridge().fit(X, y, sample_weight=np.arange(300) < 200)
    second = around_ridge(n_jobs=2).fit(X[:200], y[:200])
    second = pickle.loads(pickle.dumps(second))
    assert_allclose(first.score_samples(X, y), second.score_samples(X, y), atol=1e-4)


def test_folds_must_hold_each_row_out_once():
    with pytest.raises(ValueError, match="out once"):
        around_ridge(cv=ShuffleSplit(3)).fit(X, y)


@pytest.mark.parametrize("d", [3, 12])
def test_diagnostics_use_the_held_out_laws(d):
    """The nearest neighbour of a training row is itself."""
    (X, y), new = rows(400, d), rows(2000, d, 1)
    model = ESAGCalibratedRegressor(KNeighborsRegressor(1)).fit(X, y)
    tails = GoodnessOfFit(model, n_bootstrap=0).fit_transform(X, y)[:, 2]
    assert np.mean(tails > 0.1) == pytest.approx(0.9, abs=0.05)
    assert log_likelihood_scorer(model, X, y) == pytest.approx(model.score(X, y))
    region = inference.prediction_region(model, X, y, at=new[0], level=0.9)
    assert region.contains(new[1]).mean() == pytest.approx(0.9, abs=0.05)
    y[7] *= -1
    assert inference.outliers(around_ridge(), X, y).pvalue.argmin() == 7


def test_the_fit_test_tells_a_good_law_from_a_bad_one():
    noise = np.random.default_rng(1).normal(size=y.shape)
    good, groups = [0, 0, 9] + X[:, :3] + noise, np.arange(300) // 2
    for labels in None, groups:
        test = GoodnessOfFit(around_ridge(), **FEW)
        assert test.fit(X, unit(good), labels).pvalue_ > 0.05
        assert test.fit(X, unit([0, 0, 9] + noise**2), labels).pvalue_ <= 0.05


def test_the_plots_take_it():
    model = make_pipeline(StandardScaler(), around_ridge()).fit(X, y)
    shown = plotting.PredictionDisplay.from_estimator(model, X, y, feature=3)
    widths = (shown.band[1] - shown.band[0]).sum(axis=1)
    assert widths[0] > widths[-1]
    for name in "QQ", "Region", "Residual", "Ordination":
        assert getattr(plotting, f"{name}Display").from_estimator(model, X, y).figure_
    with pytest.raises(ValueError, match="has none"):
        plotting.PredictionDisplay.from_estimator(model, X, y, band="mean")
    plt.close("all")


@pytest.mark.parametrize(
    "name", ["anova", "effects", "standard_errors", "bootstrap", "isotropy_test"]
)
def test_what_needs_coefficients_says_what_to_call(name):
    with pytest.raises(ValueError, match="Use ESAGRegressor"):
        getattr(inference, name)(around_ridge(), X, y)


@pytest.mark.filterwarnings("ignore::esag_learn.exceptions.FitWarning")
@pytest.mark.parametrize("last", [ESAGRegressor(), around_ridge()])
def test_a_search_over_a_pipeline_gives_its_distribution(last):
    grid = {"standardscaler__with_std": [True]}
    search = GridSearchCV(make_pipeline(StandardScaler(), last), grid, cv=2).fit(X, y)
    laws = predict_distribution(search, X)
    assert laws.logpdf(y).mean() == pytest.approx(search.score(X, y))
    assert region_area(search, X, level=0.5) < laws.region(0.9).area.mean()


@pytest.mark.parametrize("level", [0.05, 0.5, 0.999])
@pytest.mark.parametrize(
    "mu, gamma", [([1, 1], None), ([0, 1, 1], [4, 1]), ([1] * 4, [2] * 5)]
)
def test_an_area_is_the_share_of_uniform_rows(mu, gamma, level):
    region = ESAG(mu, gamma, df=5).region(level)
    uniform = unit(np.random.default_rng(0).normal(size=(200_000, len(mu))))
    assert region.area == pytest.approx(region.contains(uniform).mean(), abs=0.004)


@pytest.mark.parametrize("d", [2, 3, 30, 200])
@pytest.mark.parametrize("rho", [3, 30])
def test_a_cap_has_its_area_however_small(d, rho):
    region = ESAG(rho * np.eye(d)[0]).region(0.9)
    height = np.sin(region.semi_axes[0] / 2) ** 2
    exact = stats.beta.cdf(height, (d - 1) / 2, (d - 1) / 2)
    assert region.area == pytest.approx(exact, rel=1e-6, abs=0)


def test_the_angle_scorer_takes_any_regressor():
    forest = RandomForestRegressor(5, random_state=0)
    expected = -mean_angular_error(y, forest.fit(X, y).predict(X))
    assert neg_angular_error_scorer(forest, X, y) == pytest.approx(expected)
    to_sphere = AnglesToSphere("lat_lon").fit(np.array([[10.0, 20.0], [30.0, 140.0]]))
    angles = to_sphere.inverse_transform(y)
    model = TransformedTargetRegressor(
        Ridge(), transformer=to_sphere, check_inverse=False
    )
    expected = -mean_angular_error(y, Ridge().fit(X, y).predict(X))
    assert neg_angular_error_scorer(model.fit(X, angles), X, angles) == pytest.approx(
        expected
    )


def test_a_frozen_model_gets_a_split_conformal_region():
    model, (X_new, y_new) = around_ridge().fit(X, y), rows(99, seed=1)
    frozen, before = FrozenEstimator(model), pickle.dumps(model)
    region = inference.prediction_region(frozen, X_new, y_new, level=0.9)
    tails = model.predict_distribution(X_new).tail_probability(y_new)
    expected = model.predict_distribution(X_new).region(1 - np.sort(tails)[9])
    assert_allclose(region.semi_axes, expected.semi_axes, rtol=1e-5)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("model", [ESAGEstimator(), ESAGMixture(1)])
def test_a_frozen_law_is_tested_as_it_stands(model):
    truth = ESAG([0, 0, 10], [1, 0])
    frozen = FrozenEstimator(model.fit(truth.rvs(5000, random_state=0)))
    wider = ESAG([0, 0, 7], [1, 0]).rvs(200, random_state=1)
    assert GoodnessOfFit(model, **FEW).fit(wider).pvalue_ > 0.05
    assert GoodnessOfFit(frozen, **FEW).fit(wider).pvalue_ <= 0.05
    assert (
        GoodnessOfFit(frozen, **FEW).fit(truth.rvs(200, random_state=2)).pvalue_ > 0.05
    )
    detector = ESAGOutlierDetector(frozen, contamination=0.1).fit(wider)
    assert detector.offset_ == np.quantile(model.score_samples(wider), 0.1)
    assert np.array_equal(detector.score_samples(wider), model.score_samples(wider))
