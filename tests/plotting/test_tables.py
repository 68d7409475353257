import numpy as np
import pandas as pd
import pytest
from helpers import GIVEN, closed, survey, without_zeros
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

from esag_learn import CompositionEstimator, CompositionRegressor
from esag_learn.inference import effects
from esag_learn.plotting import (
    EffectsDisplay,
    OrdinationDisplay,
    PredictionDisplay,
    QQDisplay,
    RegionDisplay,
    ResidualDisplay,
)

X, y = survey()
MODEL = CompositionRegressor("site", **GIVEN).fit(X, y)


def test_displays_answer_in_shares():
    assert_allclose(
        PredictionDisplay.from_estimator(MODEL, X, y, feature="site").prediction,
        MODEL.predict(X[:3]),
    )
    assert_allclose(
        ResidualDisplay.from_estimator(MODEL, X, y, feature="depth").residuals,
        closed(y) - MODEL.predict(X),
    )
    assert 0.35 < QQDisplay.from_estimator(MODEL, X, y).observed.mean() < 0.65
    three = y[[*"abe"]]
    assert (
        RegionDisplay.from_estimator(CompositionEstimator().fit(three), three).kind
        == "ternary"
    )


def test_ratios_are_on_a_log_axis_and_discoveries_are_filled():
    result = effects(MODEL, X, y, scale="ratio", random_state=0)
    ax = EffectsDisplay.from_result(result).ax_[0]
    assert ax.get_xscale() == "log"
    is_white = (ax.collections[1].get_facecolors() == 1).all(axis=1)
    assert is_white.tolist() == (result.part_qvalue[0] > 0.1).tolist()


def test_many_levels_become_the_lines_of_a_few_panels():
    sheet = pd.DataFrame({"plot": [f"p{i % 15}" for i in range(90)]})
    display = EffectsDisplay.from_estimator(
        CompositionRegressor(**GIVEN), sheet, without_zeros(y)
    )
    assert len(display.ax_) == 5 and len(display.ax_[0].get_yticks()) == 14
    assert (np.diff(display.ax_[0].collections[1].get_offsets()[:, 0]) <= 0).all()


def test_an_ordination_at_the_square_root_is_hellingers():
    model = CompositionRegressor(power=0.5, df=8).fit(X, without_zeros(y))
    display, pca = OrdinationDisplay.from_estimator(model, X, without_zeros(y)), PCA(2)
    assert_allclose(
        np.abs(display.scores),
        np.abs(pca.fit_transform(np.sqrt(closed(without_zeros(y))))),
        atol=1e-9,
    )
    assert_allclose(display.explained, pca.explained_variance_ratio_)
    assert display.groups[:3].tolist() == [0, 1, 2]
    assert {text.get_text() for text in display.ax_.texts} >= set("abcde")
    with pytest.raises(ValueError, match="Pass a factor"):
        OrdinationDisplay.from_estimator(model, X, without_zeros(y), by="depth")


@pytest.mark.parametrize("power", [0.01, 0.3, 1, 4])
def test_a_ratio_axis_has_a_tick_at_one(power):
    result = effects(MODEL, X, y, scale="ratio", random_state=0)
    for name in "estimate", "low", "high":
        setattr(result, name, getattr(result, name) ** power)
    for ax in EffectsDisplay.from_result(result).ax_:
        assert "1" in [text.get_text() for text in ax.get_xticklabels()]


def test_an_ordination_shows_its_regions_whole():
    ax = OrdinationDisplay.from_estimator(MODEL, X, y, level=0.999).ax_
    for line in ax.lines:
        assert all(ax.viewLim.contains(*point) for point in line.get_xydata())
