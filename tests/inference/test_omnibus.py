import numpy as np
import pytest
from helpers import M1
from numpy.testing import assert_allclose
from pinned import ml_estimator, ml_regressor
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from esag_learn import ESAG, GoodnessOfFit
from esag_learn._distribution.frames import WhitenedRows
from esag_learn._resampling.fit_test import normal_scores, skewness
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
    scores = normal_scores(rows, rows.tails(esag._law))[0]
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
        ("skewness", MU + NOISE + TANGENT * RNG.exponential(size=(400, 1)), "mixture"),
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
        list(parts) == ["tails", "variance", "skewness"]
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
