import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import M1
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from esag_learn import (
    ESAG,
    ESAGClassifier,
    ESAGEstimator,
    ESAGMixture,
    ESAGRegressor,
    GoodnessOfFit,
)
from esag_learn.datasets import make_esag_regression
from esag_learn.inference import isotropy_test
from esag_learn.plotting import (
    NullDistributionDisplay,
    PredictionDisplay,
    QQDisplay,
    RegionDisplay,
    ResidualDisplay,
)
from esag_learn.preprocessing import AnglesToSphere, CompositionToSphere

Y = M1.rvs(100, 0)
TEST = GoodnessOfFit(n_bootstrap=30, random_state=0).fit(Y)
# matplotlib would hide the first, and fail to draw the second as mathematics.
NAMES = ["_a", r"$\oops$", "c_d", "$5"]
# At a pole, across the ±180° seam, across the equator and on the far hemisphere.
CENTRES = [[0, 0, 6], [0, 0, -6], [-6, 0, 2], [3, 3, 0], [1, -3, -4]]


def words(display):
    display.figure_.canvas.draw()
    return "\n".join(text.get_text() for text in display.figure_.findobj(Text))


def contours(ax):
    return [line for line in ax.lines if line.get_color() == "0.15"]


def test_qq_plots():
    _, T1, tails = np.sort(TEST.transform(Y), axis=0).T
    chi2 = QQDisplay.from_estimator(TEST, Y, kind="chi2")
    assert_allclose(
        chi2.ax_.lines[-1].get_xydata(),
        np.c_[stats.chi2(3).ppf(np.arange(0.5, 100) / 100), T1],
    )
    reference = QQDisplay.from_estimator(
        TEST.estimator_, Y, kind="reference", random_state=1
    )
    assert_allclose(
        reference.expected,
        np.sort(TEST.transform(TEST.estimator_.sample(100, 1))[:, 1]),
    )
    tail = QQDisplay.from_estimator(TEST, Y, level=0.8)
    assert_allclose(tail.observed, tails)
    uniforms = np.sort(np.random.default_rng(0).random((5000, 100)))
    assert_allclose(tail.envelope, np.quantile(uniforms, [0.1, 0.9], axis=0), atol=0.01)
    assert all(
        x.ax_.get_xlabel() and x.ax_.get_ylabel() for x in (chi2, reference, tail)
    )


def test_null_distributions():
    result = isotropy_test(ESAGEstimator(), Y, n_bootstrap=30, random_state=0)
    _, (left, right) = plt.subplots(1, 2)
    NullDistributionDisplay.from_estimator(TEST, ax=left)
    NullDistributionDisplay.from_result(result, ax=right)
    for ax, statistic in (left, TEST.statistic_), (right, result.statistic):
        assert sum(bar.get_height() for bar in ax.patches) == 30
        assert ax.lines[0].get_xdata()[0] == statistic < ax.get_xlim()[1]


@pytest.mark.parametrize("mu", CENTRES)
@pytest.mark.parametrize("kind", ["net", "sphere"])
def test_contours_lie_at_their_level_and_do_not_jump(mu, kind):
    esag, count = ESAG(mu, [2, 1]), 0
    ax = RegionDisplay.from_region(esag.region(0.9), kind=kind).ax_
    for line in contours(ax):
        if kind == "net":
            flat = line.get_xydata()
            height = 1 - (flat**2).sum(axis=1, keepdims=True)  # Lambert's, inverted
            side = 1 if line.get_linestyle() == "-" else -1
            points = np.c_[flat * np.sqrt(1 + height), side * height]
        else:
            points = np.transpose(line.get_data_3d())
        assert not (np.linalg.norm(np.diff(points, axis=0), axis=1) > 0.02).any()
        points = points[np.isfinite(points[:, 0])]
        count += len(points)
        if len(points):
            assert_allclose(esag.tail_probability(points), 0.1, atol=0.005)
    assert count >= 721


def test_ternary_contours_lie_at_their_level():
    parts = ESAG([4, 6, 9], [1, 1]).rvs(80, 0) ** 2
    model = make_pipeline(CompositionToSphere(), ESAGEstimator()).fit(parts)
    display = RegionDisplay.from_estimator(model, parts, levels=0.8)
    x, y = contours(display.ax_)[0].get_data()
    top = y / 0.75**0.5
    shares = np.c_[1 - x - top / 2, x - top / 2, top]
    assert_allclose(model[-1].distribution_.tail_probability(np.sqrt(shares)), 0.2)


def test_an_arc_across_the_seam():
    esag = ESAG([-3, 0.1])
    (arc,) = contours(RegionDisplay.from_region(esag.region(0.9)).ax_)
    angles = arc.get_xdata()
    tails = esag.tail_probability(np.c_[np.cos(angles), np.sin(angles)])
    assert_allclose([tails[0], tails[-1], tails.min(), tails.max()], [0.1, 0.1, 0.1, 1])


def test_pairs_outline_the_region():
    from matplotlib.path import Path

    esag = ESAG(3 * M1.mu, M1.gamma)
    region, rows = esag.region(0.5), esag.rvs(4000, 0)
    display = RegionDisplay.from_region(region, rows[region.contains(rows)])
    assert len(display.ax_) == 3
    for ax in display.ax_:
        points, outline = (line.get_xydata() for line in ax.lines)
        assert Path(1.001 * outline).contains_points(points).all()
        assert not Path(0.9 * outline).contains_points(points).all()


@pytest.mark.parametrize(
    "d, kind", [(2, "circle"), (3, "net"), (3, "sphere"), (3, "ternary"), (4, "pairs")]
)
def test_names_and_classes_are_shown_literally(d, kind):
    X = pd.DataFrame(np.abs(Y[:, :d]), columns=NAMES[:d])
    labels = np.repeat(["_x", r"$\y$"], 50)
    display = RegionDisplay.from_estimator(
        ESAGClassifier().fit(X, labels), X, labels, kind=kind
    )
    axes = NAMES[:3] if d > 2 else ["90°"]
    assert all(name in words(display) for name in [*axes, *labels[[0, -1]]])
    assert_array_equal(display.groups, np.repeat([1, 0], 50))  # $ sorts before _


def test_declinations_run_clockwise_from_north_and_components_get_colours():
    rng = np.random.default_rng(0)
    angles = np.repeat([[90, 30], [0, -30]], [40, 20], axis=0) + rng.normal(
        0, 2, (60, 2)
    )
    model = make_pipeline(AnglesToSphere("dec_inc"), ESAGMixture(2, random_state=0))
    ax = RegionDisplay.from_estimator(model.fit(angles), angles).ax_
    east, north = (
        line for line in ax.lines if line.get_marker() == "o" and len(line.get_xdata())
    )
    assert_allclose(east.get_xydata().mean(axis=0), [0.71, 0], atol=0.02)
    assert_allclose(north.get_xydata().mean(axis=0), [0, 0.71], atol=0.02)
    assert (east.get_color(), north.get_color(), north.get_mfc()) == ("C0", "C1", "w")


def test_regression_plots():
    W, y = make_esag_regression(200, n_features=1, concentration=20, random_state=0)
    X = pd.DataFrame({r"$\x$": W[:, 0], "rock": np.resize(["_p", "$q"], 200)})
    parts = pd.DataFrame(y**2, columns=NAMES)
    columns = make_column_transformer(
        (OneHotEncoder(), ["rock"]), remainder="passthrough"
    )
    steps = make_pipeline(columns, ESAGRegressor(gamma_features=[]))
    model = TransformedTargetRegressor(
        steps, transformer=CompositionToSphere(), check_inverse=False
    ).fit(X, parts)
    for feature in X:
        residuals = ResidualDisplay.from_estimator(model, X, parts, feature=feature)
        curves = PredictionDisplay.from_estimator(model, X, parts, feature=feature)
        assert all(
            name in words(x) for x in (residuals, curves) for name in [*NAMES, feature]
        )
    u = model.regressor_.predict(X)
    assert_allclose(
        residuals.residuals, y - u * (y * u).sum(axis=1, keepdims=True), atol=1e-12
    )

    curves = PredictionDisplay.from_estimator(model, X, at=X[:1], level=0.8)
    grid = pd.DataFrame({r"$\x$": curves.grid, "rock": "_p"})
    assert_allclose(curves.prediction, model.predict(grid))
    fit = model.regressor_
    draws = fit[-1].predict_distribution(fit[0].transform(grid)).rvs(2000, 1) ** 2
    low, high = curves.band
    assert ((low < draws) & (draws < high)).mean() == pytest.approx(0.8, abs=0.02)


def test_a_predicted_angle_crosses_north_smoothly():
    x = np.linspace(-1, 1, 100)[:, None]
    angles = (30 * x + np.random.default_rng(0).normal(0, 3, x.shape)) % 360
    model = TransformedTargetRegressor(
        ESAGRegressor(), transformer=AnglesToSphere("circular"), check_inverse=False
    )
    display = PredictionDisplay.from_estimator(model.fit(x, angles), x, angles)
    assert np.abs(np.diff(display.prediction[:, 0])).max() < 2
    assert np.ptp(display.band, axis=0).max() < 20


def test_errors():
    with pytest.raises(ValueError, match="cannot show d = 4"):
        RegionDisplay.from_estimator(TEST, Y, kind="net")
    with pytest.raises(ValueError, match="needs an ESAGRegressor"):
        ResidualDisplay.from_estimator(TEST, Y, Y)
    with pytest.raises(ValueError, match="no replicates"):
        NullDistributionDisplay.from_result(
            isotropy_test(ESAGEstimator(), Y, method="chi2")
        )


def test_matplotlib_is_needed_only_to_draw():
    code = """
import sys
sys.modules["matplotlib"] = None
from esag_learn import ESAG
from esag_learn.plotting import RegionDisplay
RegionDisplay.from_region(ESAG([1, 2, 3]).region())
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'esag-learn[plot]'" in run.stderr.splitlines()[-1]


def test_a_compass_rose_has_north_up_and_true_areas():
    bearings = np.random.default_rng(0).normal(60, 25, (2000, 1)) % 360
    model = make_pipeline(AnglesToSphere("compass"), ESAGEstimator()).fit(bearings)
    ax = RegionDisplay.from_estimator(model, bearings).ax_
    assert (ax.name, ax.get_theta_direction(), ax.get_theta_offset()) == (
        "polar",
        -1,
        np.pi / 2,
    )
    angles, radii = ax.lines[1].get_data()
    assert np.degrees(angles[radii.argmax()]) == pytest.approx(60, abs=3)
    petals = sum(petal.get_xy()[:, 1].max() ** 2 for petal in ax.patches) / 36
    assert petals == pytest.approx((radii**2).mean(), rel=0.01)


@pytest.mark.parametrize("df", [3, np.inf])
def test_curves_in_many_dimensions_hold_their_level(df):
    from matplotlib.path import Path

    rows = ESAG(np.full(10, 6), np.full(44, 0.2), df=df).rvs(4000, 0)
    for ax in RegionDisplay.from_estimator(ESAGEstimator(df=df).fit(rows), rows).ax_:
        points, *curves = (line.get_xydata() for line in ax.lines)
        assert_allclose(
            [Path(x).contains_points(points).mean() for x in curves],
            [0.5, 0.95],
            atol=0.025,
        )


def test_a_net_with_contours_and_the_means_ellipse():
    rows = ESAG([2, 3, 6], [2, 1]).rvs(3000, 0)
    model = ESAGEstimator().fit(rows)
    mean = ESAG(model.mu_ * 20).region(0.95)
    display = RegionDisplay.from_estimator(
        model, rows, levels=0.8, contours=True, mean_region=mean
    )
    assert "Mean, 95% confidence" in words(display) and "Densest 80%" in words(display)
    (shaded,) = display.ax_.collections[0].get_paths()
    points = rows[:, :2] / np.sqrt(1 + np.abs(rows[:, 2:]))
    assert shaded.contains_points(points).mean() == pytest.approx(0.8, abs=0.025)
    with pytest.raises(ValueError, match="kind='net'"):
        RegionDisplay.from_estimator(model, rows, kind="sphere", contours=True)


def test_ternary_regions_and_predictions_follow_the_power():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 1))
    parts = np.exp(rng.normal([0, -1, -5] + x * [0.3, 0, 0], 0.3))
    shares, to_sphere = (
        parts / parts.sum(axis=1, keepdims=True),
        CompositionToSphere(power=0.1),
    )
    model = make_pipeline(to_sphere, ESAGEstimator()).fit(parts)
    across, up = contours(RegionDisplay.from_estimator(model, parts, levels=0.8).ax_)[
        0
    ].get_data()
    top = up / np.sqrt(0.75)
    edge = to_sphere.transform(np.c_[1 - across - top / 2, across - top / 2, top])
    assert_allclose(model[-1].distribution_.tail_probability(edge), 0.2, atol=1e-6)

    model = TransformedTargetRegressor(
        ESAGRegressor(gamma_features=[]), transformer=to_sphere, check_inverse=False
    ).fit(x, parts)
    display = PredictionDisplay.from_estimator(model, x, parts, level=0.8)
    assert_allclose(display.prediction, model.predict(display.grid[:, None]))
    low, high = display.band[:, np.searchsorted(display.grid, x[:, 0]).clip(max=79)]
    assert ((low < shares) & (shares < high)).mean() == pytest.approx(0.8, abs=0.04)
    assert display.ax_.get_yscale() == "log"
    panels = PredictionDisplay.from_estimator(model, x, parts, separate=True).ax_
    assert panels[2].get_ylim()[1] < 0.05 < panels[1].get_ylim()[1]


@pytest.mark.parametrize("d", [2, 3, 4])
def test_regions_along_a_covariate(d):
    X, y = make_esag_regression(200, n_dims=d, link="log", random_state=0)
    model = ESAGRegressor(link="log").fit(X, y)
    display = RegionDisplay.from_estimator(model, X, y, feature=1)
    assert np.all(np.diff(display.groups[X[:, 1].argsort()]) >= 0)
    legend = np.ravel(display.ax_)[-1].get_legend() or display.figure_.legends[0]
    middle = np.percentile(X[:, 1], 50, method="nearest")
    assert legend.get_texts()[1].get_text() == f"x1 = {middle:.4g}"
    with pytest.raises(ValueError, match="feature needs a regression"):
        RegionDisplay.from_estimator(ESAGEstimator().fit(y), y, feature=0)
