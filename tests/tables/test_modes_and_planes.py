"""Angles with several modes, and lines and planes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

from esag_learn import AngleEstimator, AngleRegressor, ESAGMixture, GoodnessOfFit
from esag_learn.exceptions import FitWarning, InputWarning
from esag_learn.inference import bootstrap, outliers, reversal_test, uniformity_test
from esag_learn.plotting import RegionDisplay
from esag_learn.preprocessing import AnglesToSphere

RNG = np.random.default_rng(0)
HOURS = RNG.normal(np.repeat([5.5, 18.0], [200, 100]), 1) % 24
POLES = RNG.normal([0.5, 0, 1], [0.1, 0.1, 0], (80, 3))
VERTICAL = RNG.normal([0, 1, 0], [0.12, 0, 0.12], (120, 3))
GIRDLE = RNG.normal(size=(200, 3)) * [1, 0.1, 1]


def as_angles(vectors, convention):
    return AnglesToSphere(convention).fit([[0, 0]]).inverse_transform(vectors)


def test_modes_and_their_shares_are_in_the_users_unit():
    model = AngleEstimator(convention="clock", n_components="auto").fit(HOURS)
    assert_allclose(model.modes_, [5.5, 18], atol=0.25)
    assert_allclose(model.weights_, [2 / 3, 1 / 3], atol=0.01)
    assert model.n_components_ == 2 and "mode 2 (33%)" in str(model)
    grid = np.arange(2400) / 100
    assert np.exp(model.score_samples(grid)).mean() == pytest.approx(0.5 / np.pi)
    assert np.mean(model.sample(3000, 0) < 12) == pytest.approx(2 / 3, abs=0.03)
    assert (
        GoodnessOfFit(model, n_bootstrap=19, random_state=0).fit(HOURS).pvalue_ > 0.05
    )
    errors = bootstrap(model, HOURS, n_bootstrap=40, random_state=0).standard_error
    assert_allclose(errors["mean_angles"][:, 0], [200**-0.5, 0.1], rtol=0.35)
    assert outliers(model, np.append(HOURS, 12)).pvalue.argmin() == 300
    rose = RegionDisplay.from_estimator(model, HOURS, ax=Figure().subplots())
    assert np.bincount(rose.groups).tolist() == [200, 100]


def test_auto_leaves_one_mode_as_it_was():
    plain, auto = (
        AngleEstimator(convention="clock", n_components=k).fit(HOURS[:200])
        for k in (1, "auto")
    )
    assert auto.modes_.tolist() == [plain.centre_] and auto.weights_.tolist() == [1]


@pytest.mark.parametrize("n", [7, 8, 51])
def test_median_and_standard_deviation(n):
    bearings = np.random.default_rng(n).normal(355, 30, n)
    model = AngleEstimator(convention="compass").fit(bearings % 360)
    assert model.median_ == pytest.approx(np.median(bearings) % 360)
    assert model.std_ == pytest.approx(stats.circstd(bearings, 360))
    assert not hasattr(model, "principal_values_")


def test_two_peaks_warn_once_and_are_not_told_to_flip():
    with pytest.warns(
        FitWarning, match="several modes.*n_components='auto'.$"
    ) as caught:
        AngleEstimator(convention="clock", n_components=1).fit(HOURS)
    assert len(caught) == 1
    sites = pd.DataFrame({"site": ["a", "b"] * 150})
    with pytest.warns(FitWarning) as caught:
        AngleRegressor("site", convention="clock").fit(sites, HOURS)
    said = " ".join(str(x.message) for x in caught)
    assert "where site = 'a'" in said and "mean directions only" in said
    assert "polarit" not in said and "reverse" not in said


@pytest.mark.parametrize("step", [1, 22.5, 30, 45, 90])
def test_rounding_is_no_mode(step):
    bearings = np.random.default_rng(0).uniform(0, 360, 5000)
    rounded = (np.round(bearings / step) * step).round()
    assert "may be uniform" in str(
        AngleEstimator(convention="compass", df=np.inf).fit(rounded)
    )


@pytest.mark.parametrize("count", [3, 4, 5, 9])
def test_uniformity_sees_any_number_of_modes(count):
    bearings = (
        np.random.default_rng(count).normal(np.arange(180) % count * 360 / count, 6)
        % 360
    )
    assert uniformity_test(bearings, convention="compass").pvalue < 1e-6
    assert (
        uniformity_test(bearings, convention="compass", method="rayleigh").pvalue > 0.5
    )


def test_uniformity_sees_the_corners_of_an_octahedron():
    corners = np.tile(np.vstack([np.eye(3), -np.eye(3)]), (15, 1))
    assert uniformity_test(np.random.default_rng(1).normal(corners, 0.15)).pvalue < 1e-6


@pytest.mark.parametrize("d, groups", [(2, None), (3, None), (4, np.arange(40) // 2)])
def test_uniform_rows_give_uniform_pvalues(d, groups):
    samples = np.random.default_rng(d).normal(size=(300, 40, d))
    pvalues = np.array([uniformity_test(x, groups=groups).pvalue for x in samples])
    assert 0.02 < np.mean(pvalues <= 0.05) < 0.08 and 0.45 < pvalues.mean() < 0.55


@pytest.mark.parametrize(
    "convention, angles",
    [
        ("trend_plunge", [270, 60]),
        ("strike_dip", [0, 30]),
        ("dip_direction_dip", [90, 30]),
    ],
)
def test_a_plane_that_dips_east_has_its_pole_to_the_west(convention, angles):
    pole, to_sphere = [[0, -0.5, np.sqrt(0.75)]], AnglesToSphere(convention)
    assert_allclose(to_sphere.fit_transform([angles]), pole, atol=1e-12)
    assert_allclose(to_sphere.inverse_transform(np.negative(pole)), [angles], atol=1e-9)


def test_planes_are_summarised_by_their_poles():
    model = AngleEstimator(convention="dip_direction_dip").fit(
        as_angles(POLES, "dip_direction_dip")
    )
    unit = POLES / np.linalg.norm(POLES, axis=1, keepdims=True)
    assert_allclose(
        model.principal_values_, np.linalg.eigvalsh(unit.T @ unit / 80)[::-1]
    )
    assert_allclose(model.mean_, [180, 26.6], atol=3)
    assert_allclose(
        model.principal_axes_[0], [(model.mean_[0] + 180) % 360, 90 - model.mean_[1]]
    )
    fisher = AngleEstimator(convention="dec_inc").fit(as_angles(POLES, "dec_inc"))
    assert_allclose(
        [model.kappa_, model.alpha95_], [fisher.kappa_, fisher.alpha95_], rtol=0.02
    )
    assert "is a cluster" in str(model)


def test_one_vertical_set_stays_one():
    planes = as_angles(VERTICAL, "strike_dip")
    assert 40 < (np.cos(np.radians(planes[:, 0])) > 0).sum() < 80  # they dip both ways
    model = AngleEstimator(convention="strike_dip", n_components="auto").fit(planes)
    assert model.n_components_ == 1 and model.modes_[0, 1] > 88
    errors = bootstrap(model, planes, n_bootstrap=30, random_state=0).standard_error
    assert errors["mean_angles"].max() < 1.2
    net = RegionDisplay.from_estimator(model, planes, ax=Figure().subplots()).ax_
    assert "Lower hemisphere" in [x.get_text() for x in net.get_legend().get_texts()]


def test_joint_sets():
    planes = as_angles(np.vstack([VERTICAL, POLES]), "strike_dip")
    with pytest.warns(FitWarning, match="n_components"):
        AngleEstimator(convention="strike_dip", n_components=1).fit(planes)
    model = AngleEstimator(convention="strike_dip").fit(planes)
    assert_allclose(model.weights_, [0.6, 0.4], atol=0.01)
    assert_allclose(model.modes_[1], [90, 26.6], atol=3)


def test_a_girdle_gives_its_pole():
    model = AngleEstimator(convention="trend_plunge").fit(
        as_angles(GIRDLE, "trend_plunge")
    )
    trend, plunge = model.principal_axes_[2]
    assert abs(trend % 180 - 90) < 3 and plunge < 3
    assert f"girdle, whose pole is {trend:.1f}°" in str(model)


def test_axes_are_tested_and_refused_as_axes():
    lines = as_angles(np.random.default_rng(1).normal(size=(100, 3)), "trend_plunge")
    assert uniformity_test(lines, convention="trend_plunge").pvalue > 0.05
    assert (
        uniformity_test(as_angles(GIRDLE, "strike_dip"), convention="strike_dip").pvalue
        < 1e-9
    )
    for call in (
        lambda: uniformity_test(lines, convention="trend_plunge", method="rayleigh"),
        lambda: reversal_test(lines, convention="trend_plunge"),
        lambda: AngleRegressor(convention="trend_plunge").fit(lines[:, :1], lines),
    ):
        with pytest.raises(ValueError, match="no sign"):
            call()


@pytest.mark.parametrize(
    "names, convention, advice",
    [
        (["Strike", "Dip"], "dec_inc", "poles.*'strike_dip'"),
        (["trend", "plunge"], "dec_inc", "'trend_plunge'"),
        (["dip_dir", "dip"], "strike_dip", "'dip_direction_dip'"),
        (["dip", "strike"], "strike_dip", "in that order"),
    ],
)
def test_names_of_lines_and_planes_are_heeded(names, convention, advice):
    with pytest.warns(InputWarning, match=advice):
        AnglesToSphere(convention).fit(
            pd.DataFrame([[30, 40], [50, 20]], columns=names)
        )


def test_two_specimens_get_fishers_summary():
    site = AngleEstimator(convention="dec_inc").fit([[10, 50], [12, 53]])
    found = [*site.mean_, site.kappa_, site.alpha95_]
    assert_allclose(found, [10.967, 51.504, 1244.99, 7.084], rtol=1e-3)
    assert "isotropic" in str(site)


def test_a_column_of_times_goes_into_a_mixture():
    model = make_pipeline(AnglesToSphere("clock"), ESAGMixture(2, random_state=0))
    assert np.bincount(model.fit_predict(pd.Series(HOURS, name="hour"))).tolist() == [
        200,
        100,
    ]


def test_a_mode_is_never_the_saddle_between_two_sets():
    east, north = VERTICAL[:60], VERTICAL[60:, [1, 0, 2]] * [1, 2, 2]
    planes = as_angles(np.vstack([east * [2, 1, 2], north, POLES]), "strike_dip")
    model = AngleEstimator(convention="strike_dip", n_components=2).fit(planes)
    peaks = model.score_samples(model.modes_)
    for nudge in [3, 0], [-3, 0]:
        assert (model.score_samples(model.modes_ + nudge) < peaks + 0.01).all()
