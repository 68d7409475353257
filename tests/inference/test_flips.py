import numpy as np
import pandas as pd
import pytest
from helpers import M1, rotation
from pinned import gamma_regression, ml_estimator, ml_regressor
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from esag_learn import ESAG, ESAGRegressor
from esag_learn._resampling.columns import score_statistics, standardised
from esag_learn._tables.contrasts import Clusters, Hypothesis
from esag_learn._utils.arrays import orthogonal_directions
from esag_learn.inference import covariate_test, isotropy_test

X, y = gamma_regression(120, link="log", mu_effect=0.5, random_state=0)
LOG, CONSTANT = ml_regressor(link="log"), ml_regressor(gamma_features=[], link="log")


def flips(model, X, y, features=0, **options):
    options = {"n_bootstrap": 99, "random_state": 0, **options}
    return covariate_test(model, X, y, features=features, method="flip", **options)


def test_the_statistic_is_the_plain_recipe():
    rng = np.random.default_rng(0)
    Z, x, scores = (rng.normal(size=(60, m)) for m in (3, 2, 4))
    groups, signs = np.arange(60) % 12, rng.choice([-1.0, 1.0], size=(1, 12))

    def residual(values):
        return values - Z @ np.linalg.lstsq(Z, values, rcond=None)[0]

    U, q = (
        np.linalg.qr(residual(v))[0]
        for v in (scores, residual(x) * signs[0, groups, None])
    )
    design = np.linalg.qr(Z)[0].T
    hypothesis = Hypothesis(design, orthogonal_directions(x, design), Clusters(groups))
    blocks = [(hypothesis, standardised(scores, False, design, False))]
    flipped = hypothesis.tested.T * signs[:, None, groups]
    assert score_statistics(blocks, flipped)[0, 0] == pytest.approx(
        60 * ((q.T @ U) ** 2).sum()
    )


@pytest.mark.parametrize("between", [True, False])
def test_the_size_holds_with_sites_and_skew(between):
    groups = np.arange(120) // 6

    def pvalue(seed):
        rng = np.random.default_rng(seed)
        Y = 8 + rng.normal(size=(20, 3))[groups] + rng.exponential(size=(120, 3))
        x = rng.normal(size=(20, 1))[groups] + (not between) * rng.normal(size=(120, 1))
        return flips(LOG, x, Y, groups=groups, n_bootstrap=19, random_state=seed).pvalue

    pvalues = np.array([pvalue(seed) for seed in range(150)])
    assert (pvalues <= 0.1).mean() < 0.1 + 3 * 0.0245
    assert pvalues.mean() == pytest.approx(0.525, abs=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"n_init": 1},
        {"link": "log", "df": "auto"},
        {"link": "log", "alpha": 0.1},
        {"shape": "isotropic"},
        {"link": "log", "alpha": 0.1, "l1_ratio": 1},
    ],
)
def test_every_model_finds_a_true_effect(settings):
    assert flips(ml_regressor(**settings), X, y).pvalue == 0.01


def test_units_and_rotations_change_nothing():
    result = flips(LOG, X, y)
    assert flips(LOG, X * [1e6, 1e-3] + 5, y @ rotation(4)).statistic == pytest.approx(
        result.statistic, rel=1e-4
    )
    assert (result.df, result.method, result.statistic_name) == (9, "flip", "score")
    assert "sign flips" in str(result)


def test_each_kind_of_effect_is_told_from_the_others():
    x = np.repeat([0, 1], 150)[:, None]
    tighter = ESAG((1 + 2 * x) * M1.mu * 2, M1.gamma).rvs(random_state=0)
    reshaped = ESAG(2 * M1.mu, x * M1.gamma + 0.5).rvs(random_state=0)
    turned = ESAG(2 * M1.mu + x * [1, 1, 0, 0], M1.gamma).rvs(random_state=0)
    assert flips(LOG, x, tighter, affects="mu").pvalue == 0.01
    assert flips(LOG, x, reshaped, affects="gamma").pvalue == 0.01
    assert flips(LOG, x, turned, affects="direction").pvalue == 0.01
    assert (
        min(flips(LOG, x, Y, affects="direction").pvalue for Y in (tighter, reshaped))
        > 0.05
    )


def test_pipelines_and_several_columns():
    table = pd.DataFrame({"x": X[:, 0], "kind": np.tile(list("abc"), 40)})
    columns = make_column_transformer(
        (SplineTransformer(3, 2), ["x"]), (OneHotEncoder(), ["kind"])
    )
    model = make_pipeline(columns, CONSTANT)
    by_kind, by_x = (flips(model, table, y, name) for name in ("kind", "x"))
    assert (by_kind.df, by_x.df) == (8, 12)
    assert by_x.pvalue == 0.01 < by_kind.pvalue


def test_more_parts_than_rows():
    rng, model = np.random.default_rng(0), ESAGRegressor()
    x, Y = rng.normal(size=(24, 1)), rng.normal(6, size=(24, 40))
    assert flips(model, x, Y).pvalue > 0.05
    assert flips(model, x, Y + x * np.resize([0.6, -0.6], 40)).pvalue == 0.01


def test_too_few_groups():
    with pytest.warns(UserWarning, match="5 groups.*0.0625"):
        assert flips(LOG, X, y, groups=np.arange(120) % 5).pvalue >= 0.0625


def test_auto_and_what_is_refused():
    groups = np.arange(120) % 20
    for options in {"groups": groups}, {"affects": "direction"}:
        assert covariate_test(LOG, X, y, features=0, **options).method == "flip"
        for method in "bootstrap", "chi2":
            with pytest.raises(ValueError, match="method='flip'"):
                covariate_test(LOG, X, y, features=0, method=method, **options)
    with pytest.raises(ValueError, match="statistic of its own"):
        flips(LOG, X, y, statistic="roc")
    with pytest.raises(ValueError, match="removes no parameter"):
        flips(CONSTANT, X, y, affects="gamma")
    with pytest.raises(ValueError, match="collinear"):
        flips(CONSTANT, X[:, [0, 0]], y)


def test_the_other_methods_report_the_flips_and_warn_when_contradicted():
    rng = np.random.default_rng(0)
    heavy, x = ESAG(30 * np.ones(6), df=2).rvs(200, rng), rng.random((200, 1)) < 0.5
    with pytest.warns(UserWarning, match="sign flips.*method at 'auto'"):
        result = covariate_test(LOG, x, heavy, features=0, method="chi2")
    assert result.pvalue < 0.001
    assert result.robust_pvalue == flips(LOG, x, heavy, n_bootstrap=999).pvalue


def test_the_authors_statistics():
    Y, options = M1.rvs(200, 0), {"n_bootstrap": 19, "random_state": 0}
    full, null = (ml_estimator(shape=shape).fit(Y) for shape in ("full", "isotropic"))
    ratio = full.concentration_ / null.concentration_
    gaps = (Y**2).mean(axis=0) - (null.sample(200_000, 0) ** 2).mean(axis=0)
    expected = {
        "roc": ratio,
        "d": ratio * (2 - full.mean_direction_ @ null.mean_direction_),
    }
    for name, value in expected.items():
        result = isotropy_test(ml_estimator(), Y, statistic=name, **options)
        assert (result.statistic, result.pvalue) == (pytest.approx(value), 0.05)
    m = isotropy_test(ml_estimator(), Y, statistic="m", **options).statistic
    assert np.sqrt(m) == pytest.approx(np.linalg.norm(gaps), abs=0.01)
    assert covariate_test(
        CONSTANT, X, y, features=0, statistic="m", **options
    ).null_distribution.shape == (19,)


def test_the_only_covariate_of_a_table_of_several_runs_of_rows():
    X = np.arange(2100)[:, None] % 2
    y = ESAG(5 + X * np.eye(18)[0]).rvs(random_state=0)
    model = ml_regressor(gamma_features=[], link="log")
    test = covariate_test(model, X, y, features=[0], method="flip", random_state=0)
    assert test.pvalue == 1 / 201
    marginal = ml_estimator().fit(y).log_likelihood_
    assert test.log_likelihood_null == pytest.approx(marginal)
