"""The containers, codes and slips that users' tables hold."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from esag_learn import (
    AngleEstimator,
    AngleRegressor,
    CompositionEstimator,
    CompositionRegressor,
    ESAGClassifier,
    ESAGEstimator,
    ESAGEstimatorCV,
    ESAGMixture,
    ESAGRegressor,
)
from esag_learn.exceptions import InputWarning
from esag_learn.inference import anova, effects, prediction_region
from esag_learn.preprocessing import (
    AnglesToSphere,
    CompositionImputer,
    CompositionToSphere,
)

RNG, IDS = np.random.default_rng(0), [f"s{i}" for i in range(24)]
SHEET = pd.DataFrame({"arm": ["a", "b"] * 12}, IDS)
COUNTS = pd.DataFrame(RNG.poisson(RNG.lognormal(3, 1, (24, 12))) + 0.0, IDS).add_prefix(
    "t"
)
SHARES = COUNTS.div(COUNTS.sum(axis=1), axis=0)
QUICK = {"power": 0.3, "df": 8, "rank": 1}


def container(kind):
    if kind == "anndata":
        return pytest.importorskip(kind).AnnData(COUNTS)
    return pytest.importorskip(kind).Table(COUNTS.T.to_numpy(), COUNTS.columns, IDS)


@pytest.mark.parametrize("kind", ["anndata", "biom"])
def test_containers_are_read_as_data_frames(kind):
    table, model = container(kind), CompositionRegressor("arm", **QUICK)
    scores, pvalue = (
        model.fit(SHEET, COUNTS).score_samples(SHEET, COUNTS),
        anova(model, SHEET, COUNTS, random_state=0).pvalue,
    )
    assert model.fit(SHEET, table).parts_ == [*COUNTS]
    assert_allclose(model.score_samples(SHEET, table), scores)
    assert anova(model, SHEET, table, random_state=0).pvalue == pvalue
    assert_allclose(CompositionToSphere().fit(table).transform(table), np.sqrt(SHARES))
    assert_allclose(
        ESAGEstimator().fit(table).score(table),
        ESAGEstimator().fit(COUNTS).score(COUNTS),
    )
    with pytest.raises(ValueError, match="different order"):
        model.fit(SHEET[::-1], table)


FITS = [
    lambda x: ESAGEstimator().fit(x),
    lambda x: ESAGEstimatorCV().fit(x),
    lambda x: ESAGMixture().fit(x),
    lambda x: ESAGClassifier().fit(x, np.arange(len(x)) % 2),
    lambda x: ESAGRegressor().fit(np.arange(len(x))[:, None], x),
    lambda x: CompositionEstimator().fit(x),
    lambda x: CompositionToSphere().fit(x),
    lambda x: AngleEstimator(convention="dec_inc").fit(x),
]
TEXT = COUNTS.iloc[:, :2].to_csv(index=False)


@pytest.mark.parametrize(
    "text, cause",
    [
        (TEXT.replace(",", ";"), "unsplit line"),
        ("Table 1,,\n" + TEXT.replace("\n", ",3\n"), "a title"),
        (TEXT.replace("\n", "\nmg,mg\n", 1), "row of units"),
        ("sep=,\n" + TEXT, "skiprows=1"),
        (COUNTS.iloc[:, :3].to_csv(index=False, sep=";", decimal=","), "unsplit line"),
        (TEXT + "Total,500\n", "last row of . is a total"),
        (TEXT.replace("\n", ",\n"), "is empty.*Drop (it|that column)"),
    ],
    ids=["semicolons", "title", "units", "sep", "commas", "total", "trailing comma"],
)
def test_every_model_names_a_misread_file(text, cause):
    for fit in FITS:
        with pytest.raises(ValueError, match=cause):
            fit(pd.read_csv(io.StringIO(text)))


def test_nested_ranks_get_a_remedy_that_works():
    leaves = COUNTS.rename(columns=lambda x: f"k__B|p__{int(x[1:]) % 3}|g__{x}")
    X = leaves.assign(
        **{f"k__B|p__{k}": leaves.filter(like=f"p__{k}").sum(axis=1) for k in range(3)}
    )
    with pytest.warns(InputWarning, match="several ranks") as caught:
        CompositionEstimator(**QUICK).fit(X)
    remedy = str(caught[0].message).rpartition("as with ")[2][:-1]
    assert [*eval(remedy, {"X": X})] == [*leaves]


@pytest.mark.parametrize(
    "table, message",
    [
        (COUNTS.assign(Age=RNG.integers(20, 70, 24)), "'Age' looks like a covariate"),
        (
            (100 * SHARES).assign(w=RNG.uniform(50, 90, 24)),
            "'w' looks like a covariate",
        ),
        (np.sqrt(SHARES), r"Hellinger.*X\*\*2"),
        (np.log1p(COUNTS), "expm1"),
        (COUNTS.where(COUNTS > 9, 0) * 1000, "taken for counts.*detection_limits"),
        (
            COUNTS.loc[IDS + IDS[:2]].reset_index(drop=True),
            "repeats earlier rows.*24 and 25",
        ),
        (COUNTS.iloc[:, :4].loc[IDS * 2], "as after a join"),
    ],
)
def test_doubts_about_parts(table, message):
    with pytest.warns(InputWarning) as caught:
        CompositionEstimator(**QUICK).fit(table)
    assert pd.Series([str(x.message) for x in caught]).str.contains(message).any()


def test_stated_limits_free_the_answer_of_the_unit():
    ppm = (COUNTS + 0.5).where(COUNTS > 9, 0)
    both = (
        CompositionEstimator(detection_limits=10 * k, **QUICK).fit(k * ppm).mean_
        for k in (1, 1000)
    )
    assert_allclose(*both, rtol=1e-6)


LOGS = np.log(COUNTS + 0.5)


@pytest.mark.parametrize(
    "table, message",
    [
        (LOGS.sub(LOGS.mean(axis=1), axis=0), "centred log-ratios"),
        (LOGS - LOGS.mean(), "before they were centred"),
        (np.log(SHARES + 1e-4), "logarithms"),
        (COUNTS.astype(object).mask(COUNTS < 3, "0.1 U"), "as '<0.1'"),
        (
            pd.concat(
                [COUNTS, pd.DataFrame("k__B; p__F; c__", ["taxonomy"], COUNTS.columns)]
            ),
            "last row of X holds lineages",
        ),
    ],
)
def test_refusals_of_parts(table, message):
    for model in CompositionImputer(), CompositionToSphere():
        with pytest.raises(ValueError, match=message):
            model.fit(table)


def test_ids_that_differ_by_spaces_or_case():
    sheet = SHEET.assign(id=[f"p{i // 2}" + " " * (i == 3) for i in range(24)])
    with pytest.warns(InputWarning, match="In groups, the labels 'p1', 'p1 ' differ"):
        CompositionRegressor("arm", groups="id", **QUICK).fit(sheet, COUNTS)


def read(cells, period, convention="clock"):
    to_sphere = AnglesToSphere(convention, period=period)
    return to_sphere.inverse_transform(to_sphere.fit_transform(cells))[:, 0]


WHEN = datetime.datetime(2021, 2, 3, 18, 0)  # a Wednesday
STAMP = pd.Series([WHEN])


@pytest.mark.parametrize(
    "period, number",
    [(365.25, 34.75), (24, 18), (12, 6), (1, 0.75), (7, 2.75), (168, 66)],
)
def test_a_timestamp_is_read_in_the_period(period, number):
    zoned = STAMP.dt.tz_localize("Asia/Tokyo")
    forms = (
        [WHEN],
        STAMP,
        STAMP.to_numpy(),
        zoned,
        zoned.to_frame(),
        zoned.tolist(),
        pl.from_pandas(zoned),
    )
    for cells in *forms, ["2021/02/03 18:00"], ["2021-02-03T18:00:00+09:00"]:
        assert_allclose(read(cells, period), number)


def test_dates():
    dates = pd.Series(pd.date_range("2021-03-22", periods=40))
    for cells in dates, dates.dt.date, dates.astype(str):
        fit = AngleEstimator(convention="clock", period=365.25).fit(cells)
        assert fit.mean_ == pytest.approx(
            dates.dt.day_of_year.mean()
        ) and "100.5" in str(fit)
    assert_allclose(read(dates, 365, "circular"), dates.dt.day_of_year)
    with pytest.raises(ValueError, match=r"no time of day.*period=365\.25"):
        read(dates, None)
    with pytest.raises(ValueError, match="no date"):
        read(["17:30"], 365.25)
    with pytest.raises(ValueError, match="is no day, week or year"):
        read(STAMP, 12.42)


def test_compass_points():
    assert_allclose(
        read(["NNE", "south-west", " w ", "East", "10"], None, "compass"),
        [22.5, 225, 270, 90, 10],
    )
    assert_allclose(read(["NE", "SW"], 180, "compass"), 45)
    with pytest.raises(ValueError, match=r"'calm' in row 1.*sixteen compass points"):
        read(["N", "calm"], None, "compass")
    with pytest.raises(ValueError, match="convention='compass'"):
        read(["N", "NE"], None, "circular")


@pytest.mark.parametrize(
    "cells, convention, setting",
    [
        (RNG.vonmises(0, 1, 200) % (2 * np.pi), "clock", r"period=2 \* math.pi"),
        (RNG.vonmises(3, 1, 200), "clock", r"period=2 \* math.pi"),
        (RNG.integers(1, 9, 60), "compass", "period=8"),
        (RNG.integers(0, 16, 200), "compass", "period=16"),
    ],
)
def test_angles_in_another_code(cells, convention, setting):
    with pytest.warns(InputWarning, match=setting):
        read(cells, None, convention)


def test_a_regions_table_holds_its_bearings():
    region = prediction_region(
        AngleEstimator(convention="compass"),
        RNG.normal(355, 10, 100) % 360,
        random_state=0,
    )
    row = region.to_frame().iloc[0]
    assert (
        f"bearing {row.bearing:.1f}°, from {row['from']:.1f}° to {row.to:.1f}°"
        in str(region)
    )


def test_a_name_stays_on_its_line():
    X, y = (
        SHEET.replace("a", "a\nz"),
        pd.Series(RNG.normal(90, 9, 24), IDS, name="wind\r\nrose"),
    )
    text = str(
        effects(AngleRegressor("arm", convention="compass"), X, y, random_state=0)
    )
    assert "b vs a z" in text and "wind rose" in text
