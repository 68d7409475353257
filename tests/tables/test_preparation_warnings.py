"""Habits that change the answer draw a warning, and sound tables draw none."""

import numpy as np
import pandas as pd
import pytest
from helpers import closed, survey

from esag_learn import CompositionEstimator
from esag_learn.preprocessing import CompositionImputer

COUNTS = survey()[1]
SHARES = pd.DataFrame(closed(COUNTS))
OXIDES = pd.DataFrame(
    np.random.default_rng(0).dirichlet([60, 20, 5], 60).round(4) * 100
)


def coded(table, code, rows):
    table = table.astype(float)
    table.iloc[rows, 2] = code
    return table


def named(*names):
    return OXIDES.set_axis(names, axis=1)


@pytest.mark.parametrize(
    "table, message",
    [
        (COUNTS.where(COUNTS > 0), "NaN and not one 0.*fillna"),
        (SHARES.where(SHARES > 0), "NaN and not one 0.*fillna"),
        (COUNTS + 1, "least value, 1, .*pseudocount"),
        (COUNTS + 0.5, "pseudocount"),
        (COUNTS.astype(float).where(COUNTS > 0, 0.65), "zeros are replaced"),
        (SHARES + 1e-6, "pseudocount"),
        (coded(OXIDES, 9999, [3, 7]), "9999 in rows 3 and 7 .*code"),
        (coded(OXIDES, 999.9, [3]), "999.9 in row 3 .*code"),
        (coded(COUNTS, 999, [3]), "999 in row 3 .*code"),
        (named("SiO2_pct", "FeO_pct", "Ba_ppm"), "'SiO2_pct' and 'Ba_ppm'.*unit"),
        (named("SiO2 (wt%)", "Ba (mg/kg)", "Sr"), "different units"),
        (named("Ca [mg/L]", "Mg [mg/L]", "As [µg/L]"), "different units"),
    ],
)
@pytest.mark.parametrize(
    "model", [CompositionEstimator(power=0.2, df=8), CompositionImputer()]
)
def test_a_habit_is_named(model, table, message):
    with pytest.warns(UserWarning, match=message):
        model.fit(table)


@pytest.mark.parametrize(
    "table",
    [
        coded(COUNTS, np.nan, range(9)),
        coded(OXIDES, np.nan, range(9)),
        coded(30 * COUNTS, 999, [3, 7]),
        OXIDES.round(),
        named("Ba_ppm", "Sr_mg/kg", "Happm"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*nothing lies between 0 and 30")
def test_what_is_sound_passes(table):
    assert np.isfinite(CompositionImputer().fit_transform(table)).all()
