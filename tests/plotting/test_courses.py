"""Curves by group, confidence bands, paths on a net, and drawing twice."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

from esag_learn import AngleRegressor, CompositionRegressor, ESAGRegressor
from esag_learn._study.study import fit_study
from esag_learn.inference import effects
from esag_learn.inference._standard_errors import mean_ellipses
from esag_learn.plotting import (
    EffectsDisplay,
    OrdinationDisplay,
    PredictionDisplay,
    RegionDisplay,
    ResidualDisplay,
)

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "arm": ["placebo", "treated"] * 40,
        "month": np.arange(80) // 10 * 1.0,
        "id": np.arange(80) % 10,
    }
)
SLOPES = np.outer(X.month * (X.arm == "treated"), RNG.normal(0, 0.15, 24))
Y = pd.DataFrame(
    RNG.poisson(RNG.lognormal(4, 0.3, (80, 24)) * np.exp(SLOPES))
).add_prefix("t")
QUICK = {"power": 0.3, "df": 8, "rank": 1}
MODEL = CompositionRegressor("arm * month", **QUICK).fit(X, Y)


def axes(count=1):
    return Figure().subplots(1, count)


def words(display):
    return " ".join(x.get_text() for x in display.figure_.findobj(Text)).replace(
        "\n", " "
    )


def draw(model=MODEL, y=Y, count=1, **options):
    return PredictionDisplay.from_estimator(
        model, X, y, **{"feature": "month", "ax": axes(count), **options}
    )


def test_each_level_gets_its_own_predictions():
    found = draw(by="arm", outputs=["t3", 5], count=2)
    for k, arm in enumerate(["placebo", "treated"]):
        assert_allclose(
            found.prediction[k],
            MODEL.predict(pd.DataFrame({"arm": arm, "month": found.grid})),
        )
    assert [x.get_title() for x in found.ax_] == ["t3", "t5"]
    assert "arm = treated 95% of new rows" in words(found) and "Held" not in words(
        found
    )
    assert "Held at arm = treated" in words(draw(outputs="t0", at=X[1:2]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"band": "mean", "y": None}, "Pass y"),
        ({"by": {"month": [1]}}, "both 'month'"),
        ({"by": "arm"}, "each output needs an Axes"),
        ({"outputs": ["t99"]}, "t99"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        draw(**options)


def test_a_levels_band_is_students_interval_of_its_subjects():
    model = CompositionRegressor("arm", groups="id", **QUICK).fit(X, Y)
    found = draw(model, feature="arm", band="mean", outputs="t0")
    means = (Y.t0 / Y.sum(axis=1)).groupby(X.id).mean()[::2]
    margin = stats.t.ppf(0.975, 4) * means.sem() / (means.mean() * (1 - means.mean()))
    logits = np.log(found.band[:, 0, 0] / (1 - found.band[:, 0, 0]))
    assert np.ptp(logits) / 2 == pytest.approx(margin, rel=1e-3)
    assert np.isnan(found.band[..., 1:]).all() and "confidence band" in words(found)


def test_the_band_of_tight_bearings_is_that_of_least_squares():
    y = 100 + 0.5 * X.month + np.random.default_rng(1).normal(0, 2, 80)
    found = draw(
        AngleRegressor("month", convention="compass", df=np.inf).fit(X, y),
        y,
        band="mean",
    )
    Z, at = np.c_[np.ones(80), X.month], np.c_[np.ones(80), found.grid]
    weights = at @ np.linalg.pinv(Z)
    errors = np.sqrt(weights**2 @ (y - Z @ np.linalg.lstsq(Z, y, rcond=None)[0]) ** 2)
    # The model also lets the spread vary with the month, which tells at the ends.
    margins = np.ptp(found.band[..., 0], axis=0) / 2
    assert_allclose(margins[20:60], 2.04 * errors[20:60], rtol=0.06)


def test_a_bearing_has_no_curve_where_it_has_no_mean():
    t = pd.DataFrame({"t": np.linspace(-1, 1, 200)})
    y = np.degrees(
        np.angle(2.5 * t.t + np.random.default_rng(0).normal(size=(200, 2)) @ [1, 1j])
    )
    model = AngleRegressor(convention="compass").fit(t, y)
    lines = PredictionDisplay.from_estimator(model, t, ax=axes()).ax_.lines
    drawn = np.array([x.get_ydata() for x in lines])
    assert np.nanmax(np.abs(np.diff(drawn))) < 10 and 60 < np.isfinite(drawn).sum() < 80


def test_a_rare_part_does_not_soar_between_the_visits():
    y = Y.iloc[:, :4].assign(rare=np.where(X.month.isin([3, 4]) & (X.id < 3), 1, 0))
    sheet = X.assign(month=X.month + 3 * (X.month > 3))
    model = CompositionRegressor("bs(month, df=4)", **QUICK).fit(sheet, y)
    along = model.predict(pd.DataFrame({"month": np.linspace(0, 10, 50)}))
    assert np.asarray(along)[:, -1].max() < 3 * (y.rare / y.sum(axis=1)).max()


@pytest.mark.parametrize("display", [PredictionDisplay, ResidualDisplay])
def test_a_second_drawing_adds_to_the_right_panels(display):
    first = display.from_estimator(MODEL, X[:40], Y[:40], feature="month")
    before = [(x.get_title(), len(x.lines)) for x in first.ax_]
    display.from_estimator(MODEL, X[41:], Y[41:], feature="month", ax=first.ax_)
    assert [(x.get_title(), len(x.lines) / 2) for x in first.ax_] == before
    other = Y.add_prefix("other")
    with pytest.raises(ValueError, match="already show other"):
        display.from_estimator(
            CompositionRegressor("month", **QUICK).fit(X, other), X, other, ax=first.ax_
        )


def test_other_axes_of_an_ordination_are_refused_until_they_are_cleared():
    ax = OrdinationDisplay.from_estimator(MODEL, X, Y, ax=axes()).ax_
    with pytest.raises(ValueError, match="already show other"):
        OrdinationDisplay.from_estimator(MODEL, X[:40], Y[:40], ax=ax)
    ax.clear()
    assert OrdinationDisplay.from_estimator(MODEL, X[:40], Y[:40], ax=ax).ax_ is ax


def test_a_figure_is_not_kept_alive():
    figure = weakref.ref(draw(outputs="t0").figure_)
    gc.collect()
    assert figure() is None


def test_displays_draw_in_a_subfigure():
    left, right = (x.subplots() for x in Figure().subfigures(1, 2))
    assert OrdinationDisplay.from_estimator(MODEL, X, Y, ax=left).ax_.texts
    result = effects(MODEL, X, Y, features="arm", scale="ratio", random_state=0)
    assert EffectsDisplay.from_result(result, ax=right).ax_.collections


def test_a_path_on_a_net_has_ellipses_and_a_close_view():
    y = np.random.default_rng(0).normal(np.c_[3 * X.month, 60 - X.month], 1)
    model = AngleRegressor("month", convention="dec_inc").fit(X, y)
    found = RegionDisplay.from_estimator(model, X, y, ax=axes())
    assert "Mean along month Its 95% confidence ellipses" in words(found)
    assert np.ptp(found.ax_.get_xlim()) < 0.3
    assert "ellipses" not in words(
        RegionDisplay.from_estimator(model, X[:40], y[:40], ax=axes())
    )


def test_ellipses_hold_the_true_mean():

    def holds(seed):
        rows = np.random.default_rng(seed).normal(
            np.c_[X.month / 7, 0 * X.month, [6] * 80]
        )
        study = fit_study(
            ESAGRegressor(link="log", gamma_features=[]), X[["month"]], rows, ""
        )
        (ring,) = mean_ellipses(study, np.zeros((1, 1)), 0.8)
        return Path(ring[:2].T).contains_point([0, 0])

    assert 0.72 <= np.mean([*map(holds, range(100))]) <= 0.88
