"""A message names the true cause, and a remedy that the caller has."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import GIVEN, survey
from pinned import ml_regressor

from esag_learn import AngleRegressor, CompositionRegressor
from esag_learn.inference import bootstrap, effects

X, y = survey()
SPHERE_ONLY = r"max_iter|gamma_features|mu_features|shape=|link=|ToSphere"


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return str(error)
    return " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize("table", [y.T, y.T.to_numpy(), y.assign(z=0).T, y[:80].T])
def test_a_transposed_table(table):
    with pytest.raises(ValueError, match=r"transposed.*y\.T"):
        CompositionRegressor().fit(X, table)


def test_tables_that_only_differ_in_length():
    assert "transposed" not in said(lambda: CompositionRegressor().fit(X, y[:80]))


def test_an_odd_cell_is_no_column_of_ids():
    table = y.astype(object).mask(np.outer(X.index == 3, [0, 0, 1, 0, 0]) > 0, "spilt")
    with pytest.raises(ValueError, match=r"'spilt'.*row 3 .*Put a number"):
        CompositionRegressor().fit(X, table)


def test_a_step_that_leaves_the_range():
    sheet = pd.DataFrame({"cover": X.depth / 10})
    model = CompositionRegressor("log(cover / (1 - cover))", **GIVEN).fit(sheet, y)
    with pytest.raises(ValueError, match=r"step of 1.*smaller step=.*0.008") as refusal:
        effects(model, sheet, y)
    assert "NaN" not in str(refusal.value)
    assert effects(model, sheet, y, step=0.008).features == ["cover (+0.008)"]


def test_failed_resamples_get_the_callers_own_remedies():
    sheet = pd.DataFrame({"group": np.repeat(["a", "b"], 10)})
    bearings = np.repeat([-20, -10, 0, -10, 0, 10, 20], [1, 7, 2, 3, 3, 3, 1])
    arguments = AngleRegressor("group", convention="compass"), sheet, bearings
    options = {"n_bootstrap": 100, "random_state": 0}
    assert not said(lambda: effects(*arguments, **options))  # it needs no refits
    advice = said(lambda: bootstrap(*arguments, **options))
    assert "could not be fitted" in advice and "method=" in advice
    assert not re.search(SPHERE_ONLY, advice)


def test_a_table_model_gets_no_advice_for_a_sphere_model():
    W = np.random.default_rng(0).normal(size=(30, 22))
    angles = np.random.default_rng(0).normal(40, 5, (30, 2))
    for model, data in (
        (AngleRegressor(convention="lat_lon"), [W, angles]),
        (AngleRegressor(convention="lat_lon"), [W[:, :2], 40 + 1e-9 * angles]),
        (
            AngleRegressor("x0", shape_formula="x1", convention="lat_lon"),
            [np.c_[W[:, 0], np.arange(30) < 2], angles],
        ),
    ):
        advice = said(lambda: model.fit(*data))  # noqa: B023
        assert advice
        assert not re.search(SPHERE_ONLY, advice)
    assert "gamma_features" in said(
        lambda: ml_regressor().fit(W, np.c_[angles, W[:, 0]])
    )
