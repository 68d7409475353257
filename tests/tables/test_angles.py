"""Samples of angles: summaries, uniformity, periods, large shifts and roses."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import cross_val_score

from esag_learn import AngleEstimator, AngleRegressor, ESAGRegressor, GoodnessOfFit
from esag_learn._utils.messages import remedies
from esag_learn.inference import (
    anova,
    bootstrap,
    effects,
    standard_errors,
    uniformity_test,
)
from esag_learn.plotting import OrdinationDisplay, PredictionDisplay, RegionDisplay
from esag_learn.preprocessing import AnglesToSphere

COMPASS, SEEDED = {"convention": "compass"}, {"random_state": 0}
BEARINGS = np.array([350, 10, 20, 40, 75, 300, 5, 15, 100, 170, 33, 61])
TWO = pd.DataFrame({"field": np.repeat(["a", "b"], [30, 12])})
IS_B, RNG = (TWO.field == "b").to_numpy(), np.random.default_rng(0)
NOISE = RNG.normal(0, 15, 42)


def test_the_summary_is_that_of_rs_circular():
    fit = AngleEstimator(**COMPASS).fit(BEARINGS)
    assert_allclose([fit.mean_, fit.resultant_length_], [31.42132679, 0.6407359293])
    assert fit.kappa_ == pytest.approx(
        stats.vonmises.fit(np.radians(BEARINGS), fscale=1)[0], rel=1e-4
    )
    for options, pvalue in ({"method": "rayleigh"}, 0.00495), ({"towards": 0}, 0.00301):
        found = uniformity_test(BEARINGS, **COMPASS, **options)
        assert found.pvalue == pytest.approx(pvalue, rel=0.1)
    assert all(x in str(fit) for x in ("12", "31.4°", "355.1° to 67.8°", "0.641"))


def test_the_summary_is_that_of_pmagpy():
    rows = [[10, 50], [355, 42], [22, 61], [3, 55], [15, 38], [340, 58]]
    fit = AngleEstimator(convention="dec_inc").fit(rows)
    assert_allclose(
        [*fit.mean_, fit.kappa_, fit.alpha95_, 6 * fit.resultant_length_],
        [4.399562216, 51.40540975, 40.36254879, 10.67264954, 5.876122788],
    )


def test_tied_rounded_bearings_have_a_summary():
    fit = AngleEstimator(**COMPASS).fit([0] * 30 + [45] * 3 + [315] * 2)
    assert fit.mean_ == pytest.approx(1.208, abs=1e-3) and fit.df_ == np.inf
    with pytest.raises(ValueError, match=r"'25:10' in rows 1 and 2.*no time of day"):
        AngleEstimator(convention="clock").fit(["17:30", "25:10", "noon", "3:00"])


def test_a_model_with_no_setting_to_change_still_gets_a_remedy():
    assert remedies().startswith("Check the rows")


def test_weights_are_repeats():
    counts = 1 + np.arange(12) % 3
    first = AngleEstimator(**COMPASS).fit(BEARINGS, sample_weight=counts)
    assert str(first) == str(AngleEstimator(**COMPASS).fit(BEARINGS.repeat(counts)))


def test_the_estimator_scores_draws_and_is_tested():
    y = (NOISE + 5) % 360
    fit = AngleEstimator(**COMPASS).fit(y)
    grid = np.linspace(0, 360, 720, endpoint=False)
    assert np.exp(fit.score_samples(grid)).mean() * 2 * np.pi == pytest.approx(1)
    assert stats.circmean(fit.sample(2000, 0), 180, -180) == pytest.approx(
        fit.centre_, abs=1.5
    )
    assert cross_val_score(fit, y).mean() > -0.5
    check = GoodnessOfFit(fit, n_bootstrap=19, **SEEDED).fit(y)
    assert check.pvalue_ > 0.05 and len(check.residuals(y)) == 42
    region = bootstrap(fit, y, n_bootstrap=99, **SEEDED).mean_direction_region()
    assert region.contains([fit.centre_, 90]).tolist() == [True, False]
    assert region.contains(region.center) and f"bearing {fit.centre_:.1f}°" in repr(
        region
    )


def test_rows_that_may_be_uniform_get_no_arc():
    y = np.random.default_rng(0).uniform(0, 360, 20)
    fit = AngleEstimator(**COMPASS).fit(y)
    assert np.isnan(fit.alpha95_) and "may be uniform" in str(fit)
    with pytest.warns(UserWarning, match="may be uniform"):
        bootstrap(fit, y, n_bootstrap=9)


@pytest.mark.parametrize("d, size", [(2, 1), (3, 1), (30, 1), (2, 4), (3, 4)])
def test_uniformity_holds_its_size_for_five_groups(d, size):
    rng, groups = np.random.default_rng(d), np.arange(5).repeat(size)
    samples = rng.normal(size=(600, 5, d))[:, groups] + rng.normal(
        0, 0.3, (600, 5 * size, d)
    )
    pvalues = [uniformity_test(x, groups=groups).pvalue for x in samples]
    assert 0.01 < np.mean(np.array(pvalues) <= 0.05) < 0.07


def test_two_modes_and_rotations():
    y = NOISE + 180 * (np.arange(42) % 2)
    assert uniformity_test(y, **COMPASS, method="rayleigh").pvalue > 0.5
    assert uniformity_test(y, **COMPASS).pvalue < 1e-6
    options = {**COMPASS, "groups": np.arange(12) // 2}
    turned = uniformity_test(BEARINGS, **options, n_bootstrap=9999, **SEEDED)
    assert turned.pvalue == pytest.approx(
        uniformity_test(BEARINGS, **options).pvalue, abs=0.015
    )
    with pytest.raises(ValueError, match="convention='compass'"):
        uniformity_test(BEARINGS)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from([1, 24, 180, 365.25]), st.floats(0, 1))
def test_a_period_is_a_change_of_unit(period, turn):
    plain = AngleEstimator(**COMPASS, df=8).fit(BEARINGS)
    y = (BEARINGS / 360 + turn) % 1 * period
    fit = AngleEstimator(**COMPASS, period=period, df=8).fit(y)
    for name in "mean_", "centre_":
        gap = getattr(fit, name) / period - getattr(plain, name) / 360 - turn
        assert abs(gap - round(gap)) < 1e-4
    assert fit.alpha95_ / period == pytest.approx(plain.alpha95_ / 360)


STAMPS = pd.to_datetime(["2020-03-01 17:30", "2021-07-09 00:15"])


@pytest.mark.parametrize(
    "times",
    [
        ["17:30", "0:15:00"],
        ["5:30 pm", "12:15 AM"],
        [datetime.time(17, 30), datetime.time(0, 15)],
        STAMPS,
        STAMPS.tz_localize("Asia/Jakarta"),
        STAMPS.astype(str),
        pd.to_timedelta([17.5, 0.25], "h"),
    ],
)
def test_clock_times(times):
    table = pd.DataFrame({"when": times})
    for X in table, pl.from_pandas(table):
        step = AnglesToSphere("clock").fit(X)
        assert_allclose(step.inverse_transform(step.transform(X)), [[17.5], [0.25]])
    fit = AngleEstimator(convention="clock", df=8).fit(23 + NOISE / 5 % 24)
    assert_allclose(fit.score_samples(table.when), fit.score_samples([17.5, 0.25]))


@pytest.mark.parametrize(
    "y, options, message",
    [
        ((23 + NOISE / 15) % 24, {}, "convention='clock'"),
        (2 * NOISE % 180, {}, "period=180"),
        (pd.Series(200 + NOISE, name="doy"), {}, "period=365.25"),
        (NOISE % 360, {"period": 24}, "twice the period"),
        (NOISE % 360 / 360, {"period": 24}, "period=1"),
        (NOISE % 360, {"shape_formula": "field"}, "circle has no shape"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*opposite lobes")
@pytest.mark.filterwarnings("ignore:The angles have several modes")
def test_warnings_about_a_table(y, options, message):
    with pytest.warns(UserWarning, match=message):
        AngleRegressor("1", **COMPASS, **options).fit(TWO, y)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"convention": "dec_inc", "period": 180}, "one angle"),
        ({"convention": "clock", "degrees": False}, "reads hours"),
        ({**COMPASS, "period": 0}, "period must be"),
    ],
)
def test_wrong_periods(options, message):
    with pytest.raises(ValueError, match=message):
        AngleEstimator(**options).fit(BEARINGS)


@pytest.mark.parametrize("shift", [60, 120, 175, 180])
@pytest.mark.parametrize("start", [0, 170, 300])
def test_any_shift_is_found_wherever_the_cut_lies(shift, start):
    y, model = (
        (start + shift * IS_B + NOISE) % 360,
        AngleRegressor(**COMPASS, df=np.inf),
    )
    assert anova(model, TWO, y, **SEEDED).pvalue[0] < 0.01
    row = effects(model, TWO, y, n_bootstrap=50, **SEEDED).to_frame().iloc[0]
    truth = shift if row.estimate > 0 else shift - 360
    assert row.part_pvalue < 0.01 and row.low * row.high > 0
    assert row.estimate == pytest.approx(truth, abs=12)
    table = standard_errors(model, TWO, y)
    assert table.estimate[0, 1] == pytest.approx(row.estimate)
    assert table.estimate[0, 0] == pytest.approx(model.fit(TWO, y).predict(TWO[:1])[0])
    assert table.standard_error[0, 1] == pytest.approx(
        15 * np.sqrt(1 / 30 + 1 / 12), rel=0.35
    )


def test_a_scattered_group_is_no_shift():
    rng, model = np.random.default_rng(0), AngleRegressor(**COMPASS, df=4)
    samples = np.degrees(rng.vonmises(0, np.where(IS_B, 1.5, 30), (120, 42))) % 360
    pvalues = [
        anova(model, IS_B[:, None], y, n_bootstrap=99, **SEEDED).pvalue for y in samples
    ]
    assert np.mean(np.array(pvalues) <= 0.05) < 0.1


def test_a_fitted_model_is_not_fitted_again(monkeypatch):
    model = AngleRegressor(**COMPASS).fit(TWO, NOISE % 360)
    monkeypatch.setattr(AngleRegressor, "fit", None)
    assert anova(model, TWO, NOISE % 360).df.tolist() == [1]


def test_opposite_vectors_and_opposite_pairs():
    Y = np.random.default_rng(0).normal(np.outer((-1) ** IS_B, [0, 6, 0, 0, 0]))
    model = ESAGRegressor(shape="isotropic")
    assert anova(model, IS_B[:, None], Y, **SEEDED).pvalue[0] < 0.01
    X = pd.DataFrame({"id": np.arange(42) // 2, "after": [0, 1] * 21})
    y = (np.arange(21)[X.id] * 97 + 180 * X.after + NOISE) % 360
    found = effects(AngleRegressor(**COMPASS, groups="id"), X, y, **SEEDED)
    assert found.part_pvalue[0, 0] < 0.01 and abs(abs(found.estimate[0, 0]) - 180) < 10


@pytest.mark.parametrize(
    "formula", ["periodic(wind, 360)", "sin(radians(wind)) + cos(wind * pi / 180)"]
)
def test_a_circular_covariate(formula):
    X = pd.DataFrame({"wind": np.linspace(0, 350, 42)})
    y, model = (
        (X.wind + 30 + NOISE) % 360,
        AngleRegressor(formula, **COMPASS, df=np.inf),
    )
    assert anova(model.fit(X, y), X, y, **SEEDED).pvalue.max() < 0.01
    assert len(model.terms_) == 1 + ("+" in formula)
    row = effects(model, X, y, n_bootstrap=99, **SEEDED).to_frame().iloc[0]
    assert row.estimate == pytest.approx(1, abs=0.05) and row.part_pvalue < 0.05
    ax = PredictionDisplay.from_estimator(
        model, X, y, feature="wind", ax=Figure().subplots()
    ).ax_
    assert np.ptp(ax.get_ylim()) <= 360
    assert max(np.nanmax(np.abs(np.diff(x.get_ydata()))) for x in ax.lines[1:2]) < 20


def test_a_steady_turn_names_the_spline_that_follows_it():
    X = pd.DataFrame({"day": np.arange(42) // 3})
    y = (15 * X.day + NOISE / 2) % 360
    with pytest.warns(UserWarning, match=r"bs\(day, df=5\)"):
        AngleRegressor("day", **COMPASS).fit(X, y)
    ends = AngleRegressor("bs(day, df=5)", **COMPASS).fit(X, y).predict(X[3:40:35])
    assert np.diff(ends)[0] == pytest.approx(165, abs=15)
    AngleRegressor("day", **COMPASS).fit(X, (6 * X.day + NOISE) % 360)


def test_a_rose_for_each_level():
    y = (23 + 8 * IS_B + NOISE / 15) % 24
    model = AngleRegressor(convention="clock").fit(TWO, y)
    for display in RegionDisplay, OrdinationDisplay:
        axes = display.from_estimator(model, TWO, y).ax_
        assert [x.name for x in axes] == ["polar"] * 2
    mean = AngleEstimator(convention="clock").fit(y[IS_B])
    assert "b, n = 12" in axes[1].get_title() and axes[1].get_title().split()[4] in str(
        mean
    )
    assert axes[1].get_xticklabels()[3].get_text() == "06:00"


def test_axes_are_drawn_both_ways_and_two_angles_apart():
    y = (10 + NOISE) % 180
    ax = RegionDisplay.from_estimator(
        AngleEstimator(**COMPASS, period=180).fit(y), y
    ).ax_
    drawn = np.hstack([x.get_xdata() for x in ax.lines if x.get_marker() == "o"])
    assert_allclose(np.sort(np.degrees(drawn) % 360), np.sort(np.r_[y, y + 180]))
    y = np.c_[(NOISE + 40 * IS_B) % 360, 40 + NOISE[::-1] / 2]
    model = AngleRegressor(convention="dec_inc").fit(TWO, y)
    assert PredictionDisplay.from_estimator(
        model, TWO, y, feature="field"
    ).ax_.shape == (2,)
    assert (
        "α95"
        in RegionDisplay.from_estimator(model, TWO, y)
        .ax_.get_legend()
        .texts[0]
        .get_text()
    )
