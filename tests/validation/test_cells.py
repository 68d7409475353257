import numpy as np
import pandas as pd
import pytest
from conftest import data_file
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from esag_learn import ESAG, ESAGClassifier, ESAGEstimator, GoodnessOfFit
from esag_learn.inference import bootstrap, prediction_region
from esag_learn.preprocessing import AnglesToSphere, CompositionToSphere

RNG = np.random.default_rng(0)
PARTS = pd.DataFrame(100 * RNG.dirichlet([30, 15, 10, 5], 80), columns=list("abcd"))
Y, ANGLES = np.sqrt(PARTS.to_numpy() / 100), RNG.normal(200, 20, (100, 1))


@pytest.mark.parametrize(
    "table, message",
    [
        (PARTS.assign(Total=100), "'Total' is the sum"),
        (PARTS.round().assign(Total=100), "'Total' is the sum"),
        (PARTS.assign(ID=range(1, 81)), "running number in column 'ID'"),
        (PARTS.assign(ID=RNG.permutation(80)), "running number"),
        (PARTS.assign(ID=range(80)).drop([4, 30]), "running number"),
        (PARTS.T, "transpose"),
        (PARTS.T.round(1), "transpose"),
    ],
)
def test_columns_that_are_not_parts(table, message):
    with pytest.warns(UserWarning, match=message):
        CompositionToSphere().fit(table)


def test_a_running_number_among_coordinates():
    with pytest.warns(UserWarning, match="running number"):
        ESAGEstimator().fit(np.c_[np.arange(80), 30 * Y])


def test_clean_tables_stay_quiet(rivers, poles, polarities):
    soils, gut = (pd.read_csv(data_file(name)) for name in ("gemas.csv", "hiv.csv"))
    textures = soils[["sand", "silt", "clay"]].dropna()
    for table in (
        rivers.loc[:, "H":],
        soils.loc[:, "Al":].dropna(),
        textures,
        gut.iloc[:, 1:],
    ):
        for rows in table, table[:20]:
            assert CompositionToSphere().fit(rows).n_features_in_ == table.shape[1]
    AnglesToSphere("compass").fit(pd.read_csv(data_file("wind.csv")))
    AnglesToSphere("dec_inc").fit(polarities)
    AnglesToSphere().fit(pd.read_csv(data_file("polar.csv")))


@pytest.mark.parametrize(
    "cell, remedy",
    [
        ("<0.05", "detection limit"),
        ("47%", "percent sign"),
        ("54,49", "decimal comma"),
        ("#DIV/0!", "spreadsheet error"),
        ("2021_07", "identifier"),
        ("3 mg/l", "unit"),
        ([1, 2], "give each value a column"),
        ({}, "give each value a column"),
    ],
)
def test_text_is_named_with_the_fitting_remedy(cell, remedy):
    table = PARTS.astype(object)
    table.iat[5, 1] = cell
    with pytest.raises(ValueError, match=f"row 5 .*column 'b'.*{remedy}") as caught:
        CompositionToSphere().fit(table)
    assert "OneHot" not in str(caught.value)


def test_numbers_as_text_are_read():
    assert_allclose(CompositionToSphere().fit_transform(PARTS.astype(str)), Y)


def masked(values):
    values = np.ma.array(values)
    values[(0,) * values.ndim] = np.ma.masked
    return values


@pytest.mark.parametrize(
    "call",
    [
        lambda: ESAG([1, 2, 3, 4]).logpdf(masked(Y[0])),
        lambda: ESAG([1, 2, 3, 4]).logpdf(list(masked(Y))),
        lambda: ESAG([1, 2, 3, 4]).region().contains(masked(Y[None])),
        lambda: ESAG(masked([1, 2, 3])),
        lambda: ESAGEstimator().fit(Y, sample_weight=masked(np.ones(80))),
        lambda: ESAGClassifier().fit(Y, masked(np.arange(80) % 2)),
        lambda: ESAGClassifier().fit(Y, masked(["a", "b"] * 40)),
        lambda: ESAGClassifier(priors=masked([0.5, 0.5])).fit(Y, np.arange(80) % 2),
        lambda: bootstrap(ESAGEstimator(), Y, groups=masked(np.arange(80) % 9)),
    ],
)
def test_a_mask_is_a_missing_value_everywhere(call):
    with pytest.raises(ValueError, match="NaN"):
        call()


@pytest.mark.parametrize("code", [-999, 999, 9999, -999.9])
def test_codes_among_angles_are_refused(code):
    fitted = AnglesToSphere("circular").fit(ANGLES)
    for call in fitted.fit, fitted.transform:
        with pytest.raises(ValueError, match=r"row 0 .*code for a missing value"):
            call(np.r_[[[code]], ANGLES].astype(np.float32))


@pytest.mark.parametrize(
    "settings, table, message",
    [
        (["circular"], np.r_[[[-99]] * 3, ANGLES], "code for a missing"),
        (["circular"], np.r_[[[7777]], ANGLES], "code for a missing"),
        (["circular"], np.radians(ANGLES), "degrees=False"),
        (["circular", False], pd.DataFrame({"dir_deg": [1.0, 2.0]}), "degrees=True"),
        (
            ["lat_lon"],
            pd.DataFrame({"Longitude": [9, 20], "Latitude": [50, 51]}),
            "'lon_lat'",
        ),
        (
            ["dec_inc"],
            pd.DataFrame({"site_inc": [9, 20], "site_dec": [50, 51]}),
            "contradict",
        ),
        (
            ["hyperspherical"],
            pd.DataFrame({"lat": [9, 20], "lon": [50, 51]}),
            "'lat_lon'",
        ),
    ],
)
def test_suspect_angles(settings, table, message):
    with pytest.warns(UserWarning, match=message):
        AnglesToSphere(*settings).fit(table)


def test_angles_that_count_whole_turns_are_fine():
    turns = np.arange(0.0, 2000)[:, None]
    assert_allclose(
        AnglesToSphere("circular").fit_transform(turns)[999],
        AnglesToSphere("circular").fit_transform([[279]])[0],
    )


def test_ties_are_reported_by_the_fit_test_unless_they_are_rounded_angles():
    test = make_pipeline(AnglesToSphere("circular"), GoodnessOfFit(n_bootstrap=1))
    with pytest.warns(UserWarning, match="distinct directions.*ties"):
        test.fit(ANGLES.round(-1))
    model = make_pipeline(AnglesToSphere("circular"), ESAGEstimator())
    GoodnessOfFit(model, n_bootstrap=1).fit(ANGLES.round(-1))


def test_raw_rows_in_a_region():
    model = make_pipeline(CompositionToSphere(), ESAGEstimator())
    regions = (
        prediction_region(model, PARTS, random_state=0),
        bootstrap(model, PARTS, n_bootstrap=20).mean_direction_region(),
    )
    for region in regions:
        within = region.contains(Y)
        for raw in PARTS, PARTS / 100, PARTS.mul(np.arange(1, 81), axis=0):
            assert region.contains(raw).tolist() == within.tolist()
        assert region.contains(PARTS.iloc[0]) == within[0]
    assert regions[0].contains(np.sqrt(PARTS)).mean() > 0.9
    with pytest.warns(UserWarning, match="raw compositions"):
        model.fit(PARTS)[-1].distribution_.region().contains(PARTS)
    on_circle = prediction_region(
        make_pipeline(AnglesToSphere("compass"), ESAGEstimator()), ANGLES
    )
    directions = AnglesToSphere("compass").fit_transform(ANGLES)
    assert (
        on_circle.contains(ANGLES).tolist() == on_circle.contains(directions).tolist()
    )
    assert 0.9 < on_circle.contains(ANGLES[:, 0]).mean() < 1
