import numpy as np
import pandas as pd
import pytest
from helpers import M1, ignore_disagreement, unit
from numpy.testing import assert_allclose
from pinned import gamma_regression, ml_estimator, ml_mixture, ml_regressor
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from esag_learn import ESAG
from esag_learn.inference import (
    bootstrap,
    covariate_test,
    isotropy_test,
    prediction_region,
)
from esag_learn.preprocessing import CompositionToSphere

Y = M1.rvs(200, 0)
W, y = gamma_regression(120, n_features=1, n_dims=3, link="log", random_state=0)
X = pd.DataFrame({"depth": W[:, 0], "noise": np.random.default_rng(1).random(120)})
LOG, CONSTANT = ml_regressor(link="log"), ml_regressor(gamma_features=[])


@pytest.mark.parametrize("method", ["cases", "parametric"])
def test_standard_errors_match_repeated_samples(method):
    fits = [ml_estimator().fit(M1.rvs(1000, seed)) for seed in range(1, 201)]
    result = bootstrap(
        ml_estimator(), M1.rvs(1000, 0), method=method, n_bootstrap=300, random_state=0
    )
    for name in "mu", "concentration", "eigenvalues", "covariance":
        spread = np.std([getattr(fit, f"{name}_") for fit in fits], axis=0)
        assert_allclose(result.standard_error[name], spread, rtol=0.25)
        low, high = result.confidence_interval(0.9)[name]
        assert_allclose(high - low, 2 * 1.645 * spread, rtol=0.35)
        assert np.all((low < result.estimate[name]) & (result.estimate[name] < high))
    sizes = [np.linalg.norm(fit.gamma_[:2]) for fit in fits]
    assert result.standard_error["gamma_norms"][0] == pytest.approx(
        np.std(sizes), rel=0.25
    )


def test_groups_undo_repeated_rows():
    options = {"n_bootstrap": 50, "random_state": 0}
    plain = bootstrap(ml_estimator(), Y, **options)
    sites = np.repeat([f"site {i}" for i in range(len(Y))], 4)
    grouped = bootstrap(
        ml_estimator(), np.repeat(Y, 4, axis=0), groups=sites, **options
    )
    assert_allclose(grouped.replicates["mu"], plain.replicates["mu"], rtol=1e-4)


def test_statistics_get_the_users_wrappers_and_tables_get_their_names():
    parts = pd.DataFrame(
        ESAG([5, 6, 7]).rvs(50, 0) ** 2, columns=["sand", "silt", "clay"]
    )
    model = make_pipeline(CompositionToSphere(), ml_estimator())
    statistics = {"share": lambda fit: fit[0].inverse_transform([fit[-1].mu_])[0]}
    result = bootstrap(
        model, parts, statistics=statistics, n_bootstrap=20, random_state=0
    )
    assert_allclose(
        result.replicates["share"], result.replicates["mean_direction"] ** 2
    )
    assert all(
        x in str(result)
        for x in ("mu[silt]", "covariance[sand, clay]", "std. error", "0 failed")
    )


def test_resampled_splines_do_not_inflate_the_mean_direction_region():
    rng = np.random.default_rng(0)
    x, splines = rng.uniform(-1, 1, (40, 1)), SplineTransformer(4, include_bias=False)
    rows = x * [2, 0, 0] + [0, 0, 10] + rng.normal(size=(40, 3))
    case = make_pipeline(splines, CONSTANT), x, rows
    options = {"at": [[0.3]], "n_bootstrap": 99, "random_state": 0}
    cases, parametric = (
        bootstrap(*case, method=method, **options).mean_direction_region(0.9).area
        for method in ("cases", "parametric")
    )
    assert 0.4 < cases / parametric < 1.5


def test_the_mean_direction_region_covers():
    def covers(seed):
        result = bootstrap(
            ml_estimator(), M1.rvs(80, seed), n_bootstrap=59, random_state=seed
        )
        return result.mean_direction_region(0.8).contains(M1.mu)

    assert np.mean([covers(seed) for seed in range(100)]) == pytest.approx(0.8, abs=0.1)


@ignore_disagreement
def test_gamma_is_aligned_before_its_spread_is_taken():
    """The two entries tie in size, so the reported signs would flip between refits."""
    rng = np.random.default_rng(0)
    W = rng.standard_normal((400, 1))
    y = ESAG([6, 6, 6] + W * [1, 0, -1], [3, -3]).rvs(random_state=rng)
    result = bootstrap(CONSTANT, W, y, at=[[0], [1]], n_bootstrap=40, random_state=0)
    assert result.standard_error["gamma_intercept"].max() < 0.6
    assert result.standard_error["mu"].shape == (2, 3)
    errors = (result.estimate["mu_coef"][:, 0] - [1, 0, -1]) / result.standard_error[
        "mu_coef"
    ][:, 0]
    assert np.abs(errors).max() < 3.5


def test_lost_categories_and_rows_are_counted():
    rare = np.arange(len(y))[:, None] < 3
    for model, data in (CONSTANT, (rare, y)), (ml_estimator(), (Y[:7],)):
        with pytest.warns(UserWarning, match="of 40 bootstrap replicates could not"):
            result = bootstrap(model, *data, n_bootstrap=40, random_state=0)
        assert 0 < result.n_failed == 40 - len(result.replicates["mu"])


@pytest.mark.parametrize("shape, df", [("isotropic", 5), ((2, 1), 2), ((1, 2), 2)])
def test_isotropy_is_a_likelihood_ratio(shape, df):
    result = isotropy_test(ml_estimator(), Y, shape=shape, method="chi2")
    full, null = (ml_estimator(shape=x).fit(Y).log_likelihood_ for x in ("full", shape))
    assert result.statistic == pytest.approx(2 * (full - null))
    assert result.df == df
    assert_allclose(result.pvalue, stats.chi2(df).sf(result.statistic))


@pytest.mark.parametrize("shape", ["isotropic", (2, 1)])
def test_the_null_distribution_is_near_chi_squared(shape):
    result = isotropy_test(
        ml_estimator(), M1.rvs(600, 0), shape=shape, n_bootstrap=400, random_state=0
    )
    assert (
        stats.kstest(result.null_distribution, stats.chi2(result.df).cdf).pvalue > 0.01
    )
    assert result.pvalue == 1 / 401
    assert "p-value (bootstrap)" in str(result)


def test_isotropy_in_a_regression():
    result = isotropy_test(LOG, X, y, n_bootstrap=19, random_state=0)
    null = ml_regressor(shape="isotropic").fit(X, y)
    assert result.log_likelihood_null == pytest.approx(null.log_likelihood_)
    assert (result.df, result.pvalue) == (6, 0.05)


@pytest.mark.parametrize("affects, df", [("both", 5), ("mu", 3), ("gamma", 2)])
def test_covariates_are_dropped_where_asked(affects, df):
    result = covariate_test(
        LOG, X, y, features=["depth"], affects=affects, method="chi2"
    )
    kept = {
        f"{part}_features": ["noise"]
        for part in ("mu", "gamma")
        if affects in (part, "both")
    }
    null = ml_regressor(link="log", **kept).fit(X, y)
    assert result.statistic == pytest.approx(
        2 * (LOG.fit(X, y).log_likelihood_ - null.log_likelihood_)
    )
    assert result.df == df


@pytest.mark.parametrize("statistic", ["lr", "roc", "d"])
def test_an_effect_is_found_and_noise_is_not(statistic):
    options = {"statistic": statistic, "n_bootstrap": 19, "random_state": 0}
    result = covariate_test(CONSTANT, X, y, features="depth", **options)
    assert result.pvalue == 0.05
    assert covariate_test(CONSTANT, X, y, features=[1], **options).pvalue > 0.05
    fits = CONSTANT, ml_regressor(mu_features=["noise"], gamma_features=[])
    full, null = (fit.fit(X, y).predict_distribution(X).mu for fit in fits)
    ratio = np.linalg.norm(full, axis=1) / np.linalg.norm(null, axis=1)
    expected = {"roc": ratio, "d": ratio * (2 - (unit(full) * unit(null)).sum(axis=1))}
    if statistic in expected:
        assert result.statistic == pytest.approx(expected[statistic].mean(), rel=1e-4)


@ignore_disagreement
@pytest.mark.parametrize("link", ["gamma", "log"])
def test_two_samples(link):
    other = ESAG(M1.mu + 0.5, M1.gamma).rvs(80, 1)
    both, group = np.vstack([Y, other]), np.repeat([[0], [1]], [len(Y), 80], axis=0)
    model = ml_regressor(link=link, n_init=2)
    result = covariate_test(
        model, group, both, features=[0], statistic="lr", n_bootstrap=9, random_state=0
    )
    a, b, pooled = (ml_estimator().fit(x).log_likelihood_ for x in (Y, other, both))
    assert result.statistic == pytest.approx(2 * (a + b - pooled), abs=1e-4)
    assert (result.df, result.pvalue) == (9, 0.1)
    assert result.null_distribution.min() > 0


def test_raw_columns_are_followed_through_a_pipeline():
    table = X.assign(rock=np.resize(["chalk", "clay", "granite"], len(X)))
    columns = make_column_transformer(
        (OneHotEncoder(), ["rock"]), (SplineTransformer(3, degree=2), ["depth"])
    )
    model = make_pipeline(columns, CONSTANT)
    for feature, df in ("rock", 6), ("depth", 9):
        assert (
            covariate_test(model, table, y, features=[feature], method="chi2").df == df
        )
    with pytest.raises(ValueError, match="mixes column 'depth' with column 'noise'"):
        covariate_test(make_pipeline(PCA(), CONSTANT), X, y, features=["depth"])


def test_prediction_regions_cover_where_fitted_ones_do_not():
    new, shares = M1.rvs(2000, 0), []
    for seed in range(1, 61):
        rows = M1.rvs(30, seed)
        calibrated = prediction_region(
            ml_estimator(), rows, level=0.9, n_bootstrap=60, random_state=seed
        )
        fitted = ml_estimator().fit(rows).distribution_.region(0.9)
        shares.append([region.contains(new).mean() for region in (calibrated, fitted)])
    calibrated, fitted = np.mean(shares, axis=0)
    assert 0.88 < calibrated < 0.92
    assert fitted < 0.87


def test_prediction_regions_widen_away_from_the_data():
    at = pd.DataFrame({"depth": [0, 0], "noise": [0.5, 5]})
    region = prediction_region(
        CONSTANT, X, y, at=at, method="bootstrap", n_bootstrap=40, random_state=0
    )
    fitted = CONSTANT.fit(X, y).predict_distribution(at).region(0.95)
    near, far = (region.semi_axes / fitted.semi_axes)[:, 0]
    assert 0.98 < near < 1.15 < far
    assert_allclose(region.center, fitted.center)
    assert region.boundary(50).shape == (2, 50, 3)


MODEL = ml_estimator()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: isotropy_test(ml_mixture(), Y), "a mixture.*bic"),
        (lambda: bootstrap(MODEL, Y, groups=[1, 2]), "one label a row"),
        (lambda: bootstrap(MODEL, Y, groups=np.ones(200)), "only one label"),
        (
            lambda: bootstrap(MODEL, Y, groups=range(200), method="parametric"),
            "needs method='cases'",
        ),
        (lambda: bootstrap(MODEL, Y, statistics={"mu": len}), "built-in name 'mu'"),
        (
            lambda: bootstrap(MODEL, Y, statistics={"a": lambda _: np.nan}),
            "'a' returned NaN",
        ),
        (
            lambda: bootstrap(MODEL, Y, n_bootstrap=5).confidence_interval(95),
            "between 0 and 1",
        ),
        (lambda: prediction_region(MODEL, Y, level=1), "between 0 and 1"),
        (lambda: prediction_region(MODEL, Y, at=[[1]]), "this model has none"),
        (lambda: isotropy_test(MODEL, Y, shape="full"), "not nested"),
        (
            lambda: isotropy_test(ml_estimator(shape=(1, 2)), Y, shape=(2, 1)),
            "not nested",
        ),
        (lambda: isotropy_test(MODEL, Y[:, :2]), "no shape to test"),
        (
            lambda: isotropy_test(ml_estimator(alpha=0.1), Y, method="chi2"),
            "with a penalty",
        ),
        (
            lambda: isotropy_test(ml_estimator(shape=(2, 1)), Y, method="chi2"),
            "ties of its own",
        ),
        (lambda: covariate_test(MODEL, X, y, features=[0]), "needs an ESAGRegressor"),
        (
            lambda: covariate_test(LOG, X, y, features=["height"]),
            "unknown feature 'height'",
        ),
        (lambda: covariate_test(LOG, X, y, features=[]), "features is empty"),
        (
            lambda: covariate_test(CONSTANT, X, y, features=[0], affects="gamma"),
            "not strictly nested",
        ),
        (
            lambda: covariate_test(
                LOG, X, y, features=[0], statistic="d", method="chi2"
            ),
            "only for statistic='lr'",
        ),
        (
            lambda: covariate_test(
                ml_regressor(n_init=1), X, y, features=[0], method="chi2"
            ),
            "link='gamma'",
        ),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
