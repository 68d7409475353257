"""Terms, parts, regions, outliers and polarities."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import GIVEN, M1, closed, survey, without_zeros
from numpy.testing import assert_allclose, assert_array_equal
from pinned import ml_estimator, ml_regressor
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from esag_learn import (
    ESAG,
    AngleRegressor,
    CompositionEstimator,
    CompositionRegressor,
    GoodnessOfFit,
)
from esag_learn._resampling.columns import StudentisedSlopes
from esag_learn._tables.contrasts import Clusters, Contrast, LeastSquares
from esag_learn._utils.reports import qvalues
from esag_learn.inference import (
    anova,
    bootstrap,
    covariate_test,
    effects,
    isotropy_test,
    outliers,
    prediction_region,
    reversal_test,
    standard_errors,
)

X, y = survey()
SHARES, SEED = closed(y), {"random_state": 0}
MODEL, SPHERE = (
    CompositionRegressor(**GIVEN),
    ml_regressor(link="log", gamma_features=[]),
)
BY_SITE = CompositionRegressor("site", **GIVEN).fit(X, y)


def sum_of_squares(*columns):
    Z = np.column_stack([np.ones(90), *columns])
    return np.linalg.lstsq(Z, np.sqrt(SHARES), rcond=None)[1].sum()


def test_each_term_comes_after_those_that_do_not_contain_it():
    result = anova(CompositionRegressor("site * depth", **GIVEN), X, y, **SEED)
    assert (result.terms, result.df.tolist()) == (
        ["site", "depth", "site:depth"],
        [2, 1, 2],
    )
    assert result.pvalue[0] == 0.001 < 0.01 < result.pvalue[1:].min()
    dummies = pd.get_dummies(X.site, drop_first=True, dtype=float)
    added = sum_of_squares(X.depth) - sum_of_squares(X.depth, dummies)
    assert result.to_frame().explained["site"] == pytest.approx(
        added / sum_of_squares()
    )


def test_rows_of_two_kinds_show_no_false_spread():
    group, pvalues = np.arange(60)[:, None] % 2, []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        mu = np.where(rng.random((60, 1)) < 0.45, [9, 3, 3], [3, 9, 3])
        model, Y = ml_regressor(shape="isotropic"), ESAG(mu).rvs(random_state=rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = anova(model, group, Y, n_bootstrap=99, random_state=rng)
        pvalues.append(result.spread_pvalue[0])
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.1


def test_a_difference_in_spread_is_no_shift():
    group = np.arange(200)[:, None] % 2
    truth = ESAG((1 + 2 * group) * [3, 3, 3])
    results = [
        anova(SPHERE, group, truth.rvs(random_state=k), **SEED) for k in range(10)
    ]
    assert all(x.spread_pvalue[0] < 0.01 for x in results)
    assert sum(x.pvalue[0] < 0.05 for x in results) <= 2
    assert "spread differs" in str(results[0])


def test_a_model_is_refitted_only_to_other_rows(monkeypatch):
    expected = anova(CompositionRegressor("site", **GIVEN), X, y, **SEED).statistic
    assert anova(BY_SITE, X[:60], y[:60], **SEED).statistic != expected
    monkeypatch.setattr(CompositionRegressor, "fit", None)
    assert anova(BY_SITE, X, y, **SEED).statistic == expected


def test_effects_of_one_factor_are_those_of_its_means():
    bog, control = SHARES[X.site == "bog"], SHARES[X.site == "control"]
    options = {"reference": {"site": "control"}, **SEED}
    result, ratios = (
        effects(BY_SITE, X, y, scale=x, **options) for x in ("difference", "ratio")
    )
    assert_allclose(
        result.estimate[0], bog.mean(axis=0) - control.mean(axis=0), atol=1e-5
    )
    assert_allclose(
        ratios.estimate[0], bog.mean(axis=0) / control.mean(axis=0), rtol=1e-3
    )
    errors = np.sqrt((bog.var(axis=0, ddof=1) + control.var(axis=0, ddof=1)) / 30)
    assert_allclose((result.high - result.low)[0] / 2, 2 * errors, rtol=0.15)
    assert_allclose(
        result.part_pvalue[0],
        stats.ttest_ind(bog, control, equal_var=False).pvalue,
        atol=0.06,
    )
    frame = result.to_frame()
    assert list(frame) == [
        "estimate",
        "low",
        "high",
        "term_pvalue",
        "part_pvalue",
        "part_qvalue",
        "mean_share",
        "prevalence",
        "contrast_pvalue",
    ]
    assert "because another rose" in str(result)


def test_qvalues():
    assert_allclose(
        qvalues(np.array([0.04, 0.01, 0.03, 0.5])), [0.16 / 3, 0.04, 0.16 / 3, 0.5]
    )


@pytest.mark.parametrize("groups", [np.arange(90), np.arange(90) // 5])
def test_a_parts_statistic_is_the_sandwich_t(groups):
    W = np.c_[X.depth, X.site == "bog"]
    linear, Z = LeastSquares(W, np.arange(2)), np.c_[np.ones(90), W]
    x = linear.contrast_weights(np.array([0, 0, 1.0]))
    assert_allclose(x, np.linalg.pinv(Z)[2], atol=1e-12)
    sums = (
        pd.DataFrame(x[:, None] * (SHARES - Z @ np.linalg.pinv(Z) @ SHARES))
        .groupby(groups)
        .sum()
    )
    hypothesis = Contrast.of(
        linear, np.array([0, 0, 1.0]), Clusters(groups), None
    ).hypothesis
    errors = SHARES - hypothesis.null.T @ hypothesis.null @ SHARES
    found = StudentisedSlopes(hypothesis, errors)(hypothesis.tested.T[None])
    assert_allclose(found[0], (x @ SHARES) ** 2 / (sums**2).sum(), rtol=1e-6)


def test_steps():
    model = CompositionRegressor("depth", **GIVEN).fit(X, y)
    for step, size in ({"depth": 2}, 2), ("sd", X.depth.std()):
        moved = model.predict(X.assign(depth=X.depth + size)) - model.predict(X)
        assert_allclose(effects(model, X, y, step=step).estimate[0], moved.mean(axis=0))
    with pytest.warns(UserWarning, match="one unit more changes nothing"):
        assert effects(MODEL, X[["depth"]] * 1e12, y).features == ["depth (+1e+12)"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"reference": {"site": "Control"}}, "Did you mean 'control'"),
        ({"reference": {"depth": 1}}, "not a factor"),
        ({"step": {"deep": 1}}, "Did you mean 'depth'"),
        ({"step": -1}, "step must be"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        effects(MODEL, X, without_zeros(y), **options)


@pytest.mark.parametrize("table_model", [True, False])
@pytest.mark.filterwarnings("ignore:.*Hellinger")
def test_before_and_after(table_model):
    rng, subject, after = (
        np.random.default_rng(0),
        np.arange(48) // 4,
        np.arange(48) % 2,
    )
    Y = ESAG(10 + rng.normal(0, 2, (12, 3))[subject] + np.outer(after, [2, 0, 0])).rvs(
        random_state=rng
    )
    sheet = pd.DataFrame({"subject": pd.Categorical(subject), "after": after})
    model = MODEL if table_model else make_pipeline(OneHotEncoder(), SPHERE)
    terms = anova(model, sheet, Y, groups=subject, **SEED)
    assert np.isnan(terms.pvalue[0]) and terms.pvalue[1] < 0.01
    result = effects(model, sheet, Y, groups=subject, n_bootstrap=40, **SEED)
    assert (result.features, result.n_failed) == (["after: 1 vs 0"], 0)
    assert result.low[0, 0] > 0 and result.part_pvalue[0, 0] < 0.01


def test_few_treated_sites():
    rng, site, rejected = np.random.default_rng(0), np.arange(200) // 10, []
    for _ in range(60):
        Y = ESAG([0, 0, 10] + rng.normal(0, 2, (20, 3))[site]).rvs(random_state=rng)
        rejected.append(
            standard_errors(SPHERE, site[:, None] < 2, Y, groups=site).pvalue[:2, 1]
            < 0.05
        )
    assert np.mean(rejected) < 0.1
    with pytest.warns(UserWarning, match="single group"):
        assert np.isnan(
            standard_errors(SPHERE, site[:, None] < 1, Y, groups=site).pvalue[:, 1]
        ).all()


def test_no_pvalue_for_a_repeated_column_and_a_warning_for_a_ridge():
    W, Y = (
        np.c_[X.depth, 2 * X.depth, X.site == "bog"],
        np.sqrt(closed(without_zeros(y))),
    )
    with pytest.warns(UserWarning, match="'x0' and 'x1'.*cannot be told apart"):
        assert np.isnan(standard_errors(SPHERE, W, Y).pvalue[0]).tolist() == [
            False,
            True,
            True,
            False,
        ]
    with pytest.warns(UserWarning, match="collinear"):
        result = effects(SPHERE, W, Y, n_bootstrap=5)
    assert np.isnan(result.part_pvalue[:, 0]).tolist() == [True, True, False]
    ridge = ml_regressor(link="log", gamma_features=[], alpha=0.1)
    for call in standard_errors, anova:
        with pytest.warns(UserWarning, match="ridge"):
            call(ridge, W[:, 1:], Y)


def test_standard_errors_in_the_tables_units():
    result = standard_errors(CompositionEstimator(), y)
    assert_allclose(
        [result.estimate, result.standard_error],
        [SHARES.mean(axis=0), stats.sem(SHARES)],
    )
    bearings = np.random.default_rng(0).normal(350 + 2 * X.depth, 5) % 360
    result, line = (
        standard_errors(AngleRegressor("depth", convention="compass"), X, bearings),
        stats.linregress(X.depth, (bearings + 180) % 360),
    )
    assert_allclose(
        [result.estimate[0, 1], result.standard_error[0, 1]],
        [line.slope, line.stderr],
        rtol=0.2,
    )


def test_a_conformal_region_covers_new_rows_in_their_own_units():
    new_X, new_y = survey(1500, seed=1)
    region = prediction_region(BY_SITE, X, y, at=new_X, level=0.8, **SEED)
    assert 0.72 < region.contains(new_y).mean() < 0.9
    assert region.contains(region.center).all()


def test_groups_widen_a_region():
    rng, site = np.random.default_rng(0), np.arange(400) // 20
    Y = 8 + rng.normal(size=(20, 8))[site] + rng.normal(0, 0.3, (400, 8))
    new = 8 + rng.normal(0, 1.044, (3000, 8))
    by_row, by_site = (
        prediction_region(
            ml_estimator(), Y, level=0.9, method="conformal", groups=x, **SEED
        )
        for x in (None, site)
    )
    assert by_row.contains(new).mean() < 0.7 < 0.8 < by_site.contains(new).mean()


@pytest.mark.parametrize("method", ["cases", "parametric"])
def test_the_bootstrap_gives_expected_shares_beside_the_centre(method):
    model = CompositionEstimator(power=0.2, df=np.inf).fit(y)
    result = bootstrap(
        model,
        y,
        method=method,
        statistics={"own": lambda x: x.mean_},
        n_bootstrap=40,
        **SEED,
    )
    assert_allclose(result.estimate["mean_composition"], model.centre_)
    assert_allclose(
        result.standard_error["expected_shares"], stats.sem(SHARES), rtol=0.5
    )
    assert_allclose(result.replicates["own"], result.replicates["expected_shares"])


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_cells_in_the_wrong_unit_do_not_hide_each_other(factor):
    table = pd.DataFrame(
        np.random.default_rng(0).lognormal([4, 3, 1, 0, 2], 0.3, (60, 5)),
        range(100, 160),
        [*"abcde"],
    )
    assert outliers(CompositionEstimator(), table).qvalue.min() > 0.05
    table.iloc[[5, 16, 27], 3] *= factor
    frame = outliers(CompositionEstimator(), table).to_frame().nsmallest(3, "qvalue")
    assert (sorted(frame.index), set(frame.part), set(frame.too_high)) == (
        [105, 116, 127],
        {"d"},
        {factor > 1},
    )
    assert frame.qvalue.max() < 0.05


def test_the_other_tests_take_a_table_model():
    assert covariate_test(MODEL, X, y, features="site", **SEED).method == "flip"
    refits = {"n_bootstrap": 9, **SEED}
    assert (
        covariate_test(
            MODEL, X, y, features="site", method="bootstrap", **refits
        ).pvalue
        == 0.1
    )
    assert isotropy_test(MODEL, X, y, **refits).df == 9
    check = GoodnessOfFit(BY_SITE, statistic="omnibus", **refits).fit(X, y)
    assert_allclose(check.residuals(X, y), SHARES - BY_SITE.predict(X))
    again = GoodnessOfFit(BY_SITE, statistic="omnibus", n_jobs=2, **refits).fit(X, y)
    assert_array_equal(check.null_distribution_, again.null_distribution_)


def test_repeated_visits_alone_do_not_reject_a_model():
    rng, site = np.random.default_rng(0), np.arange(800) // 20
    Y = 6 + rng.normal(size=(40, 3))[site] + rng.normal(0, 0.1, (800, 3))
    test = GoodnessOfFit(statistic="omnibus", n_bootstrap=99, **SEED)
    assert test.fit(Y).pvalue_ < 0.05 < test.fit(Y, groups=site).pvalue_


def test_the_critical_angle_is_mcfadden_and_mcelhinnys(polarities):
    from esag_learn.preprocessing import AnglesToSphere, FlipToHemisphere

    Y = AnglesToSphere("dec_inc").fit_transform(polarities)
    side, N = FlipToHemisphere().fit(Y).polarity(Y), len(Y)
    first, second = (x * Y[side == x].sum(axis=0) for x in (1, -1))
    R1, R2 = np.linalg.norm([first, second], axis=1)
    cosine = 1 - (N - R1 - R2) * (R1 + R2) / (R1 * R2) * (20 ** (1 / (N - 2)) - 1)
    result = reversal_test(polarities, **SEED)
    assert result.angle == pytest.approx(
        np.degrees(np.arccos(first @ second / R1 / R2))
    )
    assert result.critical_angle == pytest.approx(
        np.degrees(np.arccos(cosine)), rel=0.1
    )
    assert result.classification == "B"


def test_polarities_that_are_not_antipodal():
    angles = np.random.default_rng(0).normal(
        np.repeat([[10, 50], [190, -35]], 40, axis=0), 5
    )
    result = reversal_test(angles, groups=np.arange(80) // 4, **SEED)
    assert (result.classification, result.counts) == ("negative", (10, 10))
    assert result.to_frame().angle[0] == pytest.approx(15, abs=3)
    with pytest.raises(ValueError, match="0 of the other"):
        reversal_test(angles[:40])


@pytest.mark.parametrize("groups", [None, np.arange(60) // 3])
def test_folds_ignore_the_order_of_the_rows(groups):
    Y, order = M1.rvs(60, 0), np.random.default_rng(0).permutation(60)
    first, second = (
        prediction_region(
            ml_estimator(),
            Y[x],
            method="conformal",
            level=0.8,
            random_state=0,
            groups=None if groups is None else groups[x],
        )
        for x in (np.arange(60), order)
    )
    assert_allclose(first.semi_axes, second.semi_axes, rtol=1e-4)
    assert_allclose(
        outliers(ml_estimator(), Y[order]).pvalue,
        outliers(ml_estimator(), Y).pvalue[order],
        rtol=1e-3,
    )
