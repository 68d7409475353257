import numpy as np
import pandas as pd
import pytest
from designs import fit_tests as designs
from helpers import M1
from numpy.testing import assert_allclose
from pinned import ml_estimator, ml_regressor
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from esag_learn import (
    ESAG,
    AngleEstimator,
    CompositionEstimator,
    ESAGCalibratedRegressor,
    ESAGRegressor,
    GoodnessOfFit,
)
from esag_learn._distribution.frames import WhitenedRows
from esag_learn._distribution.laws import radial_law
from esag_learn._resampling.fit_parts import normal_scores, skewness
from esag_learn._resampling.fit_test import FitStatistics, correlation_in_groups
from esag_learn._study.study import fit_study
from esag_learn.inference import bootstrap, isotropy_test, prediction_region
from esag_learn.plotting import NullDistributionDisplay

RNG, CONSTANT = np.random.default_rng(0), ml_regressor(gamma_features=[])
x, NOISE, MU = (
    RNG.uniform(-1, 1, (400, 1)),
    RNG.normal(size=(400, 4)),
    np.array([6, 6, 6, 6]),
)
TANGENT = np.array([1, -1, 0, 0])


def omnibus(model, *data, n_bootstrap=99):
    return GoodnessOfFit(
        model, statistic="omnibus", n_bootstrap=n_bootstrap, random_state=0
    ).fit(*data)


@pytest.mark.parametrize("df", [2, np.inf])
def test_normal_scores_are_standard_normal(df):
    esag = ESAG(M1.mu / 3, M1.gamma, df=df)
    rows = WhitenedRows.in_frames(esag._frame[None], esag.rvs(5000, 0).T[None])
    scores = normal_scores(rows, esag._law)[0][0]
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.cov(scores), np.eye(3), atol=0.06)


@pytest.mark.parametrize("k", [3, 8, 20])
def test_skewness_is_mardias(k):
    scores = RNG.exponential(size=(k, 50))
    cubes = (scores.T @ scores) ** 3
    assert skewness(scores[None])[0] == pytest.approx(
        (cubes.sum() - cubes.trace()) / 50
    )


@pytest.mark.parametrize(
    "part, y, advice",
    [
        ("skewness", MU + NOISE + TANGENT * RNG.exponential(size=(400, 1)), "lacks"),
        ("trend", MU + NOISE + TANGENT * x**2, "splines"),
        (
            "spread",
            MU + NOISE * np.exp(0.6 * x * np.array([1, 1, -1, -1])),
            "gamma_features",
        ),
        ("tails", ESAG(3 * MU, df=4).rvs(400, 0), 'df="auto"'),
    ],
)
def test_each_departure_shows_in_its_part(part, y, advice):
    test = omnibus(CONSTANT, x, y)
    assert test.pvalue_ <= 0.03 and test.component_pvalues_[part] == 0.01
    assert advice in test.to_frame().suggestion[part] and advice in test.summary()


def test_the_pivots_parts_are_unchanged():
    Y = M1.rvs(100, 0)
    test = GoodnessOfFit(statistic="pivot", n_bootstrap=99, random_state=0)
    pivot = test.fit(Y).component_pvalues_
    parts = omnibus(None, Y).component_pvalues_
    assert (
        list(parts) == ["tails", "variance", "skewness", "clumps"]
        and pivot.items() < parts.items()
    )


def test_pvalues_are_uniform_in_a_regression():
    def pvalue(seed):
        y = ESAG(MU + TANGENT * x[:60]).rvs(random_state=seed)
        return (
            GoodnessOfFit(
                CONSTANT, statistic="omnibus", n_bootstrap=19, random_state=seed
            )
            .fit(x[:60], y)
            .pvalue_
        )

    pvalues = np.array([pvalue(seed) for seed in range(100)])
    assert (pvalues <= 0.1).mean() < 0.1 + 3 * 0.03
    assert pvalues.mean() == pytest.approx(0.525, abs=0.1)


@pytest.mark.parametrize(
    "model, X",
    [
        (ml_regressor(link="log"), x > 0),
        (CONSTANT, np.eye(3)[np.arange(400) % 3]),
        (make_pipeline(SplineTransformer(), CONSTANT), x),
        (ml_regressor(shape="isotropic"), RNG.normal(size=(400, 30))),
        (CONSTANT, x[:, :0]),
    ],
)
def test_awkward_designs(model, X):
    test = omnibus(model, X, MU + NOISE, n_bootstrap=39)
    assert test.pvalue_ > 0.05 and np.isfinite(test.null_distribution_).all()
    assert "not rejected" in test.summary() and "try" not in test.summary()


def test_the_display_shows_the_parts():
    test = omnibus(None, M1.rvs(100, 0))
    labels = NullDistributionDisplay.from_estimator(test).ax_[1].get_yticklabels()
    assert [label.get_text() for label in labels] == list(test.component_pvalues_)


@pytest.mark.parametrize("df", [4, "auto"])
def test_resampling_follows_heavy_tails(df):
    truth, model = ESAG(3 * MU, df=4), ml_estimator(df=df)
    Y, options = truth.rvs(300, 1), {"n_bootstrap": 39, "random_state": 0}
    assert omnibus(model, Y, n_bootstrap=39).pvalue_ > 0.05
    assert GoodnessOfFit(model, statistic="ks", **options).fit(Y).pvalue_ > 0.05
    assert isotropy_test(model, Y, **options).pvalue > 0.05
    region = prediction_region(model, Y, level=0.9, **options)
    assert region.contains(truth.rvs(5000, 2)).mean() == pytest.approx(0.9, abs=0.04)
    result = bootstrap(model, Y, statistics={"df": lambda fit: 1 / fit.df_}, **options)
    assert (result.standard_error["df"] > 0) == (df == "auto")


@pytest.mark.parametrize("df", [1, 4, np.inf])
@pytest.mark.parametrize("d", [2, 3, 10, 300])
def test_tabulated_tails_are_the_exact_ones(d, df):
    rng, law = np.random.default_rng(d), radial_law(df)
    rho = np.exp(rng.uniform(-3, 12, (1, 300)))
    scales = np.sqrt(rng.chisquare(df, 300) / df) if df < np.inf else 1
    c = rho * scales + rng.normal(size=300)
    rows = WhitenedRows(rho, c, rng.normal(size=(1, d - 1, 300)))
    assert_allclose(
        normal_scores(rows, law)[1], rows.tails(law), atol=0.002 if d < 100 else 0.02
    )


@pytest.mark.parametrize(
    "design, settings",
    [
        (designs.marginal, ("four arms", 3)),
        (designs.marginal, ("three modes in a row", 6)),
        (designs.regression, ("a wave",)),
        (designs.grouped, ("AR(1)", "a wave in a regression")),
        (designs.grouped, ("intercept", "skewed")),
    ],
)
def test_departures_are_found(design, settings):
    assert sum(design(seed, *settings) for seed in range(6)) >= 4


@pytest.mark.parametrize(
    "design, settings",
    [
        (designs.grouped, ("AR(1)",)),
        (designs.grouped, ("AR(1)", "regression")),
        (designs.grouped, ("intercept", "a mixture", 20, 5)),
        (designs.rounded, ("8 compass points", 1000)),
        (designs.rounded, ("16 compass points, regression", 300)),
    ],
)
def test_true_models_pass_with_groups_and_rounding(design, settings):
    assert sum(design(seed, *settings) for seed in range(8)) <= 2


@pytest.mark.parametrize("rank", [None, 2])
def test_replicates_of_censored_tables_share_the_groups_dependence(rank):
    rng, subject = np.random.default_rng(0), np.arange(200) // 4
    noise = (rng.normal(size=(200, 6)) + rng.normal(size=(50, 6))[subject]) / 2**0.5
    counts = (10 * np.maximum(noise + np.array([8, 6, 4, 2, 1, 1]), 0) ** 2).round()
    model = CompositionEstimator(power=0.5, df=np.inf, rank=rank)
    study = fit_study(model, counts, None, "a test", groups=subject)
    assert 0.5 <= correlation_in_groups(*study.of_observed_parts()) < 0.75


@pytest.mark.parametrize("d", [4, 70])
def test_the_misfits_ignore_the_order_and_rotation_of_the_table(d):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(150, 3)), rng.normal(size=(150, d))
    y = designs.about_the_pole(z + z[:, :1] ** 2 / 5)
    turn, order = np.linalg.qr(rng.normal(size=(d, d)))[0], rng.permutation(150)
    model, found = designs.CONSTANT, []
    for tables in (X, y), (X[order, ::-1], y[order] @ turn):
        if d > 4:
            tables, model = tables[1:], ml_estimator(shape="isotropic")
        study = fit_study(model, *[*tables, None][:2], "a test")
        statistics = FitStatistics(["omnibus"], study.model, study.rows, None)
        found.append(statistics(study.rows, study.model, [rng])[0, :2])
    assert_allclose(*found, rtol=2e-3, atol=1e-3)


def waves(n):
    rng = np.random.default_rng(n)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["age", "dose", "depth"])
    return X, rng.normal(size=(n, 3))


@pytest.mark.parametrize("n", [1000, 8000])
def test_a_trends_misfit_is_the_missed_mean(n):
    X, z = waves(n)
    missed = 0.4 * np.sqrt(2) * np.cos(3 * np.pi * X.dose)
    y = designs.about_the_pole(z + np.outer(missed, [1, 0, 0]))
    table = omnibus(designs.CONSTANT, X, y, n_bootstrap=39).to_frame()
    assert table.misfit["trend"] == pytest.approx(
        0.4 / np.hypot(1, 0.4), abs=3 / n**0.5
    )
    assert table.covariate["trend"] == "dose"
    assert table.suggestion["trend"] == "splines of dose"
    assert table.misfit["overall"] == table.misfit["trend"]
    assert table.misfit.drop(["overall", "trend"]).max() < 0.2


@pytest.mark.parametrize(
    "pattern, before, part, advice, after",
    [
        (
            lambda X, z: z * np.exp(0.5 * X[["depth"]].to_numpy()),
            ESAGRegressor(concentration_features=[], mu_features=["age"]),
            "spread",
            "depth in concentration_features",
            ESAGRegressor(concentration_features=["depth"], mu_features=["age"]),
        ),
        (
            lambda X, z: z * np.exp(np.outer(X.age, [0.4, -0.4, 0])),
            designs.CONSTANT,
            "spread",
            "age in gamma_features",
            ESAGRegressor(gamma_features=["age"]),
        ),
        (
            lambda X, z: z + np.outer(X.dose, [1, 0, 0]),
            ESAGRegressor(mu_features=["age"]),
            "trend",
            "dose in mu_features",
            ESAGRegressor(mu_features=["age", "dose"]),
        ),
        (
            lambda X, z: z + np.outer(np.sin(7 * X.dose), [1, 0, 0]),
            make_pipeline(SplineTransformer(2), designs.CONSTANT),
            "trend",
            "a freer curve of dose",
            make_pipeline(SplineTransformer(9), designs.CONSTANT),
        ),
    ],
)
def test_the_advice_names_the_covariate_and_works(pattern, before, part, advice, after):
    X, z = waves(500)
    y = designs.about_the_pole(pattern(X, z))
    assert omnibus(before, X, y).to_frame().suggestion[part] == advice
    assert omnibus(after, X, y, n_bootstrap=39).component_pvalues_[part] > 0.05


def test_an_interaction_and_a_calibrated_law_name_their_covariates():
    X, z = waves(500)
    y = designs.about_the_pole(z + np.outer(2 * X.age * X.depth, [1, 0, 0]))
    for model in designs.CONSTANT, ESAGCalibratedRegressor(LinearRegression()):
        table = omnibus(model, X, y, n_bootstrap=39).to_frame()
        assert table.covariate["trend"] == "age:depth"


def test_rounding_makes_no_modes():
    north, east, down = (np.random.default_rng(2).normal(size=(500, 3)) + MU[:3]).T
    angles = np.arctan2(east, north), np.arctan2(down, np.hypot(north, east))
    rounded = (np.degrees(angles).T / 8).round() * 8
    assert len(AngleEstimator(convention="dec_inc").fit(rounded).weights_) == 1


def test_one_group_is_refused():
    with pytest.raises(ValueError, match="several groups"):
        GoodnessOfFit().fit(M1.rvs(50, 0), groups=np.zeros(50))
