import numpy as np
import pandas as pd
import pytest
from conftest import data_file
from helpers import GIVEN, closed, survey, without_zeros
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score

from esag_learn import (
    AngleRegressor,
    CompositionEstimator,
    CompositionRegressor,
    ESAGRegressor,
)
from esag_learn.inference import anova, effects
from esag_learn.metrics import simplex_log_likelihood_scorer
from esag_learn.preprocessing import (
    AnglesToSphere,
    CompositionImputer,
    CompositionToSphere,
)

X, y = survey()
SHARES, DEPTH = closed(y), X[["depth"]]
LEVELS = pd.DataFrame(
    np.random.default_rng(0).lognormal([3, 2, 0], 0.6, (90, 3)),
    columns=["Ca", "K", "As"],
)
BELOW = LEVELS.As < 0.7
ZEROED = LEVELS.assign(As=LEVELS.As.mask(BELOW, 0))


@pytest.fixture(scope="module")
def model():
    return CompositionRegressor().fit(X, y)


def test_expected_shares_average_to_the_observed_in_every_level(model):
    for level in X.site.unique():
        rows = X.site == level
        assert_allclose(
            model.predict(X[rows]).mean(axis=0), SHARES[rows].mean(axis=0), atol=1e-5
        )
    assert_allclose(CompositionEstimator().fit(y).mean_, SHARES.mean(axis=0), atol=1e-5)


def test_the_same_table_gives_the_same_fit_with_any_jobs(model):
    again = CompositionRegressor(n_jobs=2).fit(X, y)
    assert_array_equal(again.predict(X), model.predict(X))
    assert_allclose(
        again.score_samples(X[::-1], y[::-1])[::-1],
        model.score_samples(X, y),
        rtol=1e-10,
    )


def test_what_was_chosen_is_shown(model):
    assert f"{model.power_:g}  chosen" in str(model)
    assert "chosen" in model._repr_mimebundle_()["text/html"]
    assert str(CompositionRegressor()) == "CompositionRegressor()"


def test_without_censored_cells_it_is_the_sphere_model():
    ours = CompositionRegressor(**GIVEN).fit(DEPTH, without_zeros(y))
    sphere = ESAGRegressor(link="log", gamma_features=[], df=8, shape_alpha=0.05)
    theirs = TransformedTargetRegressor(
        sphere, transformer=CompositionToSphere(power=0.2), check_inverse=False
    ).fit(DEPTH, without_zeros(y))
    expected = simplex_log_likelihood_scorer(theirs, DEPTH, without_zeros(y))
    assert ours.score(DEPTH, without_zeros(y)) == pytest.approx(expected, abs=1e-5)
    assert simplex_log_likelihood_scorer(ours, DEPTH, without_zeros(y)) == ours.score(
        DEPTH, without_zeros(y)
    )


@pytest.mark.filterwarnings("ignore:y repeats earlier rows")
def test_a_weight_counts_a_row_twice():
    weights = np.arange(90) % 4
    rows = np.repeat(np.arange(90), weights)
    weighted = CompositionRegressor().fit(X, without_zeros(y), sample_weight=weights)
    repeated = CompositionRegressor().fit(X.iloc[rows], without_zeros(y).iloc[rows])
    assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-6)


def test_a_plain_search_compares_formulas_and_powers():
    grid = {"formula": ["depth", "site"], "power": [0.2, 1]}
    search = GridSearchCV(CompositionRegressor(**GIVEN), grid).fit(X, y)
    assert search.best_params_ == {"formula": "site", "power": 0.2}
    assert anova(search, X, y, n_bootstrap=19).terms == ["site"]


def test_penalties_reach_the_expected_shares():
    ridge = CompositionRegressor(alpha=1e4, **GIVEN).fit(X, y).predict(X)
    assert np.ptp(ridge, axis=0).max() < 0.01
    lasso = CompositionRegressor(alpha=0.3, l1_ratio=1, **GIVEN).fit(X, y)
    assert_allclose(lasso.predict(X.assign(depth=1)), lasso.predict(X))
    assert np.ptp(lasso.predict(X)[:, 0]) > 0.1


def test_a_shape_formula_lets_the_shape_vary():
    fit = CompositionRegressor("site", shape_formula="depth", **GIVEN).fit(X, y)
    assert fit.regressor_.gamma_coef_.any(axis=0).tolist() == [False, False, True]
    assert (
        fit.score(X, y)
        > CompositionRegressor("site", **GIVEN).fit(X, y).score(X, y) - 0.02
    )


def test_more_parts_than_rows():
    rng, group = np.random.default_rng(0), np.arange(30)[:, None] % 2
    amounts = rng.lognormal(
        rng.normal(0, 1, 50) + group * (np.arange(50) < 10), 0.5, (30, 50)
    )
    wide = CompositionRegressor().fit(group, rng.multinomial(2000, closed(amounts)))
    assert_allclose(
        wide.predict([[1]])[0], closed(amounts)[1::2].mean(axis=0), atol=0.01
    )


def test_draws_have_the_tables_zeros_and_the_given_totals(model):
    rows, totals = X.iloc[np.arange(1800) % 90], 150 + np.arange(1800) % 100
    counts = model.sample(rows, 0, totals=totals)
    assert_array_equal(counts.sum(axis=1), totals)
    for draws in counts, model.sample(rows, 0):
        assert_allclose((draws == 0).mean(axis=0), (y == 0).mean(), atol=0.08)


def test_every_way_to_state_a_limit_gives_one_fit():
    def fitted(table, limits=None):
        fit = CompositionEstimator(detection_limits=limits, power=0.2, df=8).fit(table)
        return [*fit.mean_, fit.score(table)]

    def marked(*texts):
        return LEVELS.assign(
            As=LEVELS.As.astype(object).mask(BELOW, np.resize(texts, 90))
        )

    expected = fitted(ZEROED, {"As": 0.7})
    for limits in 0.7, [1, 1, 0.7], pd.Series({"As": 0.7}), 0 * LEVELS + 0.7:
        assert_allclose(fitted(ZEROED, limits), expected)
    assert_allclose(fitted(marked("<0.7", "< 0,7", "n.d.", "BDL")), expected)
    assert_allclose(fitted(marked("ND<0.7", "not detected", "ND (<0.7)")), expected)
    truth, naive = (closed(table)[:, 2].mean() for table in (LEVELS, ZEROED))
    assert abs(expected[2] - truth) < 0.5 * abs(naive - truth)


def test_a_table_of_limits_follows_the_folds():
    scores = [
        cross_val_score(
            CompositionRegressor(detection_limits=x, **GIVEN), DEPTH, ZEROED, cv=2
        )
        for x in (0.7, 0 * LEVELS + 0.7)
    ]
    assert_allclose(*scores)


@pytest.mark.parametrize(
    "table, limits, message",
    [
        (ZEROED.assign(K=-LEVELS.K), None, "Negative.*'K'"),
        (
            ZEROED.mul(np.arange(90) != 4, axis=0),
            None,
            "all zero in row 4",
        ),
        (ZEROED, {"Ass": 1}, "Did you mean 'As'"),
        (ZEROED, [1, 2], "shape"),
        (ZEROED, 0, "positive"),
        (ZEROED.assign(As="<1,250"), None, "'As'.*thousands"),
        (ZEROED.assign(As="-"), None, "'As'.*Write 0 for"),
        (np.ones((5, 50_001)), None, "limit is 50,000"),
    ],
)
def test_refusals(table, limits, message):
    with pytest.raises(ValueError, match=message):
        CompositionEstimator(detection_limits=limits).fit(table)


def test_limits_are_not_applied_in_another_unit():
    with pytest.warns(UserWarning, match="another unit"):
        CompositionEstimator().fit(ZEROED).score(1000 * ZEROED)
    with pytest.warns(UserWarning, match="another unit"):
        CompositionImputer().fit(ZEROED).transform(1000 * ZEROED)


def test_rows_that_say_little():
    fit = CompositionEstimator(power=0.2, df=np.inf).fit(ZEROED)
    rows = pd.DataFrame(
        [[20, 8, "<1e9"], [20, 8, None], [20, None, None], [20, 0, 0]],
        columns=LEVELS.columns,
    )
    loose, missing, alone, one_seen = fit.score_samples(rows)
    assert loose == pytest.approx(missing, abs=1e-6)
    assert alone == pytest.approx(0, abs=1e-4)
    assert one_seen < -3


def test_parts_that_are_absent():
    table = LEVELS.assign(As=LEVELS.As.mask(X.site == "bog", 0), Hg=0.0)
    with pytest.warns(UserWarning, match="never above its limit in column 'Hg'"):
        fit = CompositionRegressor("site", **GIVEN).fit(X, table)
    assert (fit.predict(X[:1])[0, 2:] < 1e-5).all()
    ratios = effects(fit, X, table, scale="ratio", reference={"site": "dune"})
    assert ratios.estimate[0, 2] == 0
    assert np.isnan([ratios.low[0, 2], ratios.estimate[0, 3]]).all()


def test_depth_is_no_finding():
    rng, deep = np.random.default_rng(0), np.repeat([0, 1], 30)
    shares = closed(
        (0.6 ** np.arange(12) * rng.lognormal(size=(12, 60, 12))).reshape(-1, 12)
    )
    tables = rng.multinomial(np.tile(200 + 3800 * deep, 12), shares).reshape(12, 60, 12)
    model = CompositionRegressor(power=0.02, df=np.inf, shape_alpha=0.5)
    pvalues = [
        anova(model, deep[:, None], x, n_bootstrap=99, random_state=0).pvalue
        for x in tables
    ]
    assert np.sum(np.less_equal(pvalues, 0.05)) <= 2


def test_the_water_table_fits_as_it_is_read():
    water = pd.read_csv(data_file("water.csv"))
    filled = CompositionImputer().fit_transform(water)
    assert_allclose(
        CompositionEstimator().fit(water).mean_, closed(filled).mean(axis=0), rtol=0.02
    )


def test_the_imputer_uses_the_rest_of_the_row():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(
        np.exp(
            rng.normal(size=(200, 1)) * [0, 1, 1.5, -1] + rng.normal(0, 0.2, (200, 4))
        ),
        columns=[*"abcd"],
    )
    censored = truth.c < 0.4
    table = truth.assign(c=truth.c.mask(censored, 0))
    imputer = CompositionImputer(detection_limits={"c": 0.4}, n_imputations=40)
    filled = imputer.set_output(transform="pandas").fit_transform(table)
    assert (
        np.log(filled.c / truth.c)[censored].std()
        < 0.5 * np.log(truth.c[censored]).std()
    )
    assert_allclose(imputer.transform(table[7:30]), filled[7:30])
    low, high = np.quantile(imputer.sample(table)[:, censored, 2], [0.1, 0.9], axis=0)
    assert 0.6 < ((low < truth.c[censored]) & (truth.c[censored] < high)).mean() < 0.95


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 6), st.floats(-6, 6))
def test_the_imputer_keeps_observed_cells_and_limits(seed, d, log_unit):
    rng, unit = np.random.default_rng(seed), 10**log_unit
    table = unit * rng.lognormal(size=(30, d))
    table[:, 1:][table[:, 1:] < 0.5 * unit] = 0
    table[3, -1] = np.nan
    before, filled = (
        table.copy(),
        CompositionImputer(detection_limits=0.5 * unit).fit_transform(table),
    )
    assert_array_equal(table, before)
    assert_array_equal(filled[table > 0], table[table > 0])
    assert (filled > 0).all()
    assert (filled[table == 0] <= 0.5 * unit).all()


def test_angles_in_and_angles_out():
    rng = np.random.default_rng(0)
    angles = pd.DataFrame(
        rng.normal([350, 40] + 20 * (X[["site"]] == "dune").to_numpy(), 4) % 360,
        columns=["dec", "inc"],
    )
    fit = AngleRegressor("site", convention="dec_inc").fit(X, angles)
    assert_allclose(fit.predict(X[1:3]), [[350, 40], [10, 60]], atol=2)
    directions = AnglesToSphere("dec_inc").fit_transform(angles)
    assert fit.score(X, angles) == pytest.approx(
        fit.regressor_.score(np.eye(3)[np.arange(90) % 3, 1:], directions)
    )
    assert fit.sample(X, 0)[2::3, 1].mean() == pytest.approx(60, abs=3)
    result = effects(fit, X, angles, n_bootstrap=20, random_state=0)
    assert (result.outputs, result.units) == (["dec", "inc"], "degrees")
    assert_allclose(result.estimate[1], 20, atol=3)
    radians = AngleRegressor("site", convention="compass", degrees=False).fit(
        X, np.radians(angles.dec)
    )
    assert_allclose(radians.predict(X[1:3]), np.radians([350, 10]), atol=0.04)


def test_messages_about_a_regressions_angles_name_y():
    bearings = np.random.default_rng(0).normal(2, 0.3, len(X))
    with pytest.warns(UserWarning, match="No angle in y exceeds"):
        AngleRegressor("site", convention="compass").fit(X, bearings)
    with pytest.raises(ValueError, match="y holds -999 in row 0"):
        AngleRegressor("site", convention="compass").fit(X, np.r_[-999, bearings[1:]])


@pytest.mark.parametrize("text", ["", "NA", "n/a", "#N/A", "not measured", "?"])
def test_words_for_no_value_are_cells_that_were_not_measured(text):
    gap = LEVELS.index == 3
    tables = (
        LEVELS.assign(K=LEVELS.K.astype(object).mask(gap, x)) for x in (text, None)
    )
    assert_allclose(*(CompositionImputer().fit_transform(x) for x in tables))


def test_shares_score_as_their_counts(model):
    # Shares cannot show a factor that all of a row's counts have in common.
    rows = np.gcd.reduce(y.to_numpy(), axis=1) == 1
    assert_allclose(
        model.score_samples(X, SHARES)[rows], model.score_samples(X, y)[rows]
    )
