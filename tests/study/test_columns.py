"""A column keeps its meaning, and a gap is never read, whatever holds them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from esag_learn import ESAG, ESAGClassifier, ESAGEstimator, ESAGRegressor
from esag_learn.inference import bootstrap, covariate_test, effects
from esag_learn.plotting import PredictionDisplay, ResidualDisplay

CODES, X = np.arange(90) % 3, np.random.default_rng(0).normal(6, 1, (90, 2))
y = ESAG(np.c_[3 * CODES, X[:, 0], np.full(90, 12)]).rvs(random_state=0)
MODEL, FEW = ESAGRegressor(shape="isotropic"), {"n_bootstrap": 3, "random_state": 0}
WORDS = np.array(["b", "a", "c"])[CODES].tolist()
DICTIONARY = pa.table({"f": pa.array(WORDS).dictionary_encode()})
DAYS = pd.date_range("2020-01-01", periods=90)
FACTORS = {
    "ordered": pd.DataFrame({"f": pd.Categorical(WORDS, [*"bac"], ordered=True)}),
    "numbered": pd.DataFrame({"f": pd.Categorical(7 - CODES, [7, 6, 5])}),
    "Arrow in pandas": DICTIONARY.to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": DICTIONARY,
    "batch": DICTIONARY.to_batches()[0],
    "polars": pl.DataFrame({"f": pl.Series(WORDS, dtype=pl.Enum([*"bac"]))}),
    "halves": CODES[:, None] + 0.5,
    "float32": pd.DataFrame({"f": np.float32(0.1) * CODES.astype("float32")}),
    "dates": pd.DataFrame({"f": DAYS[CODES]}),
}


def contrasts():
    rows = MODEL.fit(np.eye(3)[CODES], y).predict(np.eye(3))
    return rows[1:] - rows[0]


@pytest.mark.parametrize("unknown", ["error", "ignore"])
@pytest.mark.parametrize("table", FACTORS.values(), ids=FACTORS)
def test_what_an_encoder_takes_for_a_factor_is_one(table, unknown):
    steps = FunctionTransformer(np.asarray), OneHotEncoder(handle_unknown=unknown)
    result = effects(make_pipeline(*steps, MODEL), table, y, **FEW)
    assert_allclose(result.estimate, contrasts(), atol=1e-5)


@pytest.mark.parametrize("drop", [True, False])
def test_dummies_move_together(drop):
    dummies = pd.get_dummies(pd.DataFrame({"site": CODES.astype(str)}), drop_first=drop)
    result = effects(MODEL, dummies, y, **FEW)
    assert_allclose(result.estimate, contrasts(), atol=1e-5)
    assert result.features[1] == f"site: 2 vs {'reference' if drop else 0}"
    assert np.isfinite(result.pvalue).all()
    alone = effects(MODEL, dummies, y, features=["site_2"], **FEW)
    assert_allclose(alone.estimate, result.estimate[1:])


def test_flags_that_overlap_stay_apart():
    assert len(set(effects(MODEL, X > 6, y, **FEW).pvalue)) == 2


def in_days(table):
    times = pd.to_datetime(pd.Series(np.asarray(table["t"])), utc=True)
    return ((times - pd.Timestamp("2020", tz="UTC")) / pd.Timedelta(days=1)).to_frame()


@pytest.mark.parametrize(
    "table",
    [
        *(pd.DataFrame({"t": DAYS.as_unit(unit)}) for unit in ("s", "ms", "ns")),
        pd.DataFrame({"t": DAYS.tz_localize("Asia/Tokyo")}),
        pd.DataFrame({"t": DAYS.date}),
        pl.DataFrame({"t": DAYS.date.tolist()}),
        pa.table({"t": DAYS.date.tolist()}),
        pa.table({"t": pa.array(DAYS.to_numpy(), pa.timestamp("ns"))}),
    ],
)
def test_a_time_moves_by_a_day(table):
    model = make_pipeline(FunctionTransformer(in_days), MODEL)
    expected = effects(MODEL, np.arange(90.0)[:, None], y, **FEW).estimate
    assert_allclose(effects(model, table, y, **FEW).estimate, expected, rtol=1e-3)
    with pytest.raises(ValueError, match=r"dates.*column 't'"):
        MODEL.fit(table, y)


@pytest.mark.parametrize(
    "make", [pa.table, pa.RecordBatch.from_pydict, pl.DataFrame, pd.DataFrame]
)
def test_float32_columns_are_not_mixed(make):
    table = make(dict(zip("ab", X.T.astype("float32"), strict=True)))
    model = make_pipeline(FunctionTransformer(lambda x: np.log(np.asarray(x))), MODEL)
    assert covariate_test(model, table, y, features="a", method="flip").pvalue < 0.05
    expected = effects(model, X, y, **FEW).estimate
    assert_allclose(effects(model, table, y, **FEW).estimate, expected, atol=1e-5)


def test_sparse_rows():
    model = MODEL.fit(X, y)
    tables = X, sparse.csr_matrix(X)
    assert_allclose(
        *(
            PredictionDisplay.from_estimator(model, x, at=x[:1]).prediction
            for x in tables
        )
    )
    assert_allclose(
        model.predict(pd.DataFrame(X).astype(pd.SparseDtype(float))), model.predict(X)
    )


GAPPY = [None, *(CODES[1:] % 2).tolist()]
WITH_GAP = {
    "categorical": pd.Series(pd.Categorical(GAPPY)),
    "nullable": pd.Series(GAPPY, dtype="Int64"),
    "boolean": pd.Series(GAPPY, dtype="boolean"),
    "polars": pl.Series(GAPPY),
    "dictionary": pa.chunked_array([pa.array(GAPPY).dictionary_encode()]),
}


@pytest.mark.parametrize("column", WITH_GAP.values(), ids=WITH_GAP)
def test_a_gap_is_no_number(column):
    make = {pd.Series: pd.DataFrame, pl.Series: pl.DataFrame}.get(
        type(column), pa.table
    )
    with pytest.raises(ValueError, match=r"NaN.*row 0 .*column 'gap'"):
        MODEL.fit(make({"visits": CODES, "gap": column}), y)


@pytest.mark.parametrize(
    "labels",
    [
        *WITH_GAP.values(),
        [np.nan, *WORDS[1:]],
        [None, *[datetime.date(2020, 1, 1)] * 89],
    ],
)
def test_a_gap_is_no_label(labels):
    with pytest.raises(ValueError, match=r"groups contains NaN.*row 0 "):
        bootstrap(ESAGEstimator(), y, groups=labels)
    with pytest.raises(ValueError, match=r"y contains NaN.*row 0 "):
        ESAGClassifier().fit(y, labels)


def test_a_gap_passes_only_to_a_step_that_imputes():
    table = pd.DataFrame({"u": X[:, 0], "f": WORDS}).mask(np.eye(90, 2, dtype=bool))
    model = make_pipeline(SimpleImputer(), MODEL)
    moved = model.fit(table[["u"]], y).predict(table[["u"]] + 1) - model.predict(
        table[["u"]]
    )
    assert_allclose(
        effects(model, table[["u"]], y, **FEW).estimate[0], moved.mean(axis=0)
    )
    assert (
        ResidualDisplay.from_estimator(model, table[["u"]], y).residuals.shape
        == y.shape
    )
    for step, name, row in (
        (OneHotEncoder(), "f", 1),
        (FunctionTransformer(np.asarray), "u", 0),
    ):
        with pytest.raises(ValueError, match=f"NaN.*row {row} .*column '{name}'"):
            effects(
                make_pipeline(step, ESAGRegressor(alpha=1, shape="isotropic")),
                table[[name]],
                y,
            )
