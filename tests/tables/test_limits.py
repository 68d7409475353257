"""Limits belong to the right cells, and a row of weight 0 decides nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import GIVEN, M1, survey
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from esag_learn import (
    AngleRegressor,
    CompositionRegressor,
    ESAGEstimator,
    GoodnessOfFit,
)
from esag_learn.inference import anova, bootstrap
from esag_learn.preprocessing import CompositionImputer

VALUES = np.random.default_rng(0).lognormal([3, 0, 0], [0.3, 1, 1], (80, 3))
LIMITS = np.array([0.1, 0.8, 0.3]) * np.where(np.arange(80) % 2, 1, 0.25)[:, None]
TABLE = dict(zip(["Ca", "As", "Cd"], (VALUES * (VALUES > LIMITS)).T, strict=True))
MAKERS = [pd.DataFrame, pl.DataFrame, pa.table]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("rows", [slice(1, 2), slice(None)])
def test_columns_of_limits_go_by_name(make, rows):
    limits = make({"Cd": LIMITS[rows, 2], "As": LIMITS[rows, 1]})
    found, expected = (
        CompositionImputer(detection_limits=x).fit_transform(make(TABLE))
        for x in (limits, LIMITS[rows])
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize("make", MAKERS)
def test_rows_of_limits_stay_with_their_rows(make):
    limits = make(dict(zip(TABLE, LIMITS.T, strict=True)))
    imputer = CompositionImputer(detection_limits=limits)
    filled = imputer.fit_transform(make(TABLE))
    for rows in np.arange(80)[::-1], np.arange(5, 40):
        later = make({name: x[rows] for name, x in TABLE.items()})
        assert_allclose(imputer.transform(later), filled[rows])
    other = make({name: 1.1 * x for name, x in TABLE.items()})
    with pytest.warns(UserWarning, match="belongs to the rows of fit"):
        imputer.transform(other)
    censored = np.array([*TABLE.values()]).T == 0
    own = imputer.set_params(detection_limits=1.1 * LIMITS).transform(other)
    assert_allclose(own[censored], 1.1 * filled[censored])


def test_limits_of_other_samples_are_refused():
    table = pd.DataFrame(TABLE, index=[f"S{i}" for i in range(80)])
    limits = pd.DataFrame(LIMITS, [f"S{i + 1}" for i in range(80)], table.columns)
    with pytest.raises(ValueError, match="index labels in common"):
        CompositionImputer(detection_limits=limits).fit(table)


@pytest.mark.parametrize(
    "formula", ["site + depth", "bs(depth, df=4)", "I((depth - depth.mean())**2)"]
)
@pytest.mark.parametrize("as_counts", [True, False])
def test_weight_zero_is_as_good_as_dropped(formula, as_counts):
    X, y = survey()
    y = y.astype(float) * (1 if as_counts else 0.37)
    X.loc[0, "depth"], y.iloc[0] = 500, [1e-6, 7.5, 0, 1e5, 1e-6]
    model = CompositionRegressor(formula, **GIVEN)
    weighted = model.fit(X, y, X.index > 0).predict(X[1:]), model.score(X[1:], y[1:])
    model.fit(X[1:], y[1:])
    assert_allclose(weighted[0], model.predict(X[1:]), atol=1e-6)
    assert weighted[1] == pytest.approx(model.score(X[1:], y[1:]), abs=1e-5)


def test_weights_are_not_dropped_in_silence():
    (X, y), weights, Y = survey(), 1 + np.arange(90) % 2, M1.rvs(90, 0)
    bearings = np.degrees(Y[:, 0]) + 100
    sphere = make_pipeline(ESAGEstimator()).fit(Y, esagestimator__sample_weight=weights)
    for call in (
        lambda: anova(CompositionRegressor(**GIVEN).fit(X, y, weights), X, y),
        lambda: anova(
            AngleRegressor(convention="compass").fit(X, bearings, weights), X, bearings
        ),
        lambda: bootstrap(sphere, Y, n_bootstrap=9),
        lambda: GoodnessOfFit(sphere, n_bootstrap=9).fit(Y),
    ):
        with pytest.raises(ValueError, match=r"uneven sample_weight.*clone\(model\)"):
            call()
    bootstrap(ESAGEstimator().fit(Y, sample_weight=2), Y, n_bootstrap=9)
