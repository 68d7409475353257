"""Tables as people save or type them are read right, or get a remedy that works."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from esag_learn import (
    AngleEstimator,
    AngleRegressor,
    CompositionRegressor,
    ESAGClassifier,
    ESAGEstimator,
    ESAGRegressor,
)
from esag_learn.exceptions import InputWarning
from esag_learn.metrics import angular_error, mean_angular_error

RNG = np.random.default_rng(0)
Y, HOURS = RNG.normal([5, 3, 2], 1, (60, 3)), RNG.normal(17, 1, 100)
CLOCK = AngleEstimator(convention="clock")


def test_an_arrow_array_keeps_its_zone():
    times = pd.date_range(
        "2020-01-01 22:00", periods=60, freq="1442min", tz="Asia/Tokyo"
    )
    assert CLOCK.fit(pa.array(times)).mean_ == pytest.approx(22 + 59 / 60)


def test_polars_embeddings_are_a_table_and_a_lazy_frame_is_to_be_collected():
    column = pl.DataFrame({"embedding": Y})["embedding"]
    assert_allclose(ESAGEstimator().fit(column).mu_, ESAGEstimator().fit(Y).mu_)
    with pytest.raises(ValueError, match="collect"):
        ESAGEstimator().fit(pl.DataFrame(Y).lazy())


def test_durations_in_another_cycle_are_to_be_numbers():
    tide = AngleEstimator(convention="clock", period=12.42)
    durations = pd.Series(pd.to_timedelta(HOURS - 11, unit="h"))
    with pytest.raises(ValueError, match=r"pd\.Timedelta\(hours=1\)"):
        tide.fit(durations)
    assert tide.fit(durations / pd.Timedelta(hours=1)).mean_ == pytest.approx(
        6, abs=0.3
    )


@pytest.mark.parametrize(
    ("times", "remedy"),
    [(HOURS // 1 + HOURS % 1 * 60 // 1 / 100, "17:30"), (HOURS / 24, "period=1")],
)
def test_times_saved_as_other_numbers_are_doubted(times, remedy):
    with pytest.warns(InputWarning, match=remedy):
        CLOCK.fit(times)


def test_a_date_that_begins_with_its_year_is_not_day_first():
    X = pd.DataFrame({"date": [f"2021/{1 + i % 12:02}/01" for i in range(60)]})
    with pytest.warns(InputWarning, match=r"pd\.to_datetime\(column\)"):
        CompositionRegressor().fit(X, np.exp(Y))


def test_a_zenith_angle_is_no_latitude():
    rows = pd.DataFrame({"zenith": 3 * Y[:, 0], "azimuth": 100 + 10 * Y[:, 1]})
    AngleEstimator(convention="hyperspherical").fit(rows)
    with pytest.warns(InputWarning, match="'hyperspherical'"):
        AngleEstimator(convention="lat_lon").fit(rows)


def test_stray_spaces_are_no_class():
    with pytest.raises(ValueError, match="'b '"):
        ESAGClassifier().fit(Y, np.resize(["a", "b", "b "], 60))


def test_a_row_of_totals_is_noticed():
    with pytest.warns(InputWarning, match="last row of y is the sum"):
        ESAGRegressor().fit(np.c_[:61], np.vstack([Y, Y.sum(axis=0)]))


def test_a_spline_goes_straight_on():
    X = pd.DataFrame({"x": np.linspace(0, 10, 60)})
    model = AngleRegressor("bs(x, df=4)", convention="compass").fit(
        X, 90 + X.x + Y[:, 0] / 10
    )
    found = model.predict(pd.DataFrame({"x": [-0.8, 5, 10.8]}))
    assert_allclose(found, [89.7, 95.5, 101.3], atol=0.4)


def test_an_empty_cell_has_no_prediction():
    X = pd.DataFrame({"a": [*"xxy"] * 20, "b": [*"uvu"] * 20})
    with pytest.warns(InputWarning, match="cannot be told apart"):
        model = CompositionRegressor("a * b").fit(X, np.exp(Y))
    with pytest.warns(InputWarning, match="do not determine"):
        found = model.predict(pd.DataFrame({"a": [*"yx"], "b": [*"vv"]}))
    assert np.isnan(found[0]).all() and found[1].sum() == pytest.approx(1)


def test_a_formula_may_name_a_type():
    X, y = pd.DataFrame({"x": Y[:, 0]}), 20 * Y[:, 1] + 30
    typed, given = (
        AngleRegressor(x, convention="compass") for x in ("I(x.astype(int))", "x")
    )
    assert_allclose(typed.fit(X, y).predict(X), given.fit(X // 1, y).predict(X // 1))


def test_a_metric_reads_angles_only_by_a_convention():
    a, b = np.array([[350.0, 0], [10, 89]]), np.array([[10.0, 0], [190, 89]])
    assert_allclose(angular_error(a, b, degrees=True, convention="dec_inc"), [20, 2])
    lines = angular_error(
        [[10, 1]], [[190, 1]], degrees=True, convention="trend_plunge"
    )
    assert_allclose(lines, 2)
    named = pd.DataFrame(10 * Y[:, :2], columns=["dec", "inc"])
    with pytest.warns(InputWarning, match="look like angles"):
        mean_angular_error(named, named + 1)
