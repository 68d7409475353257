"""A table that can be read is fitted. A suspicion draws a warning."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import GIVEN, closed
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from esag_learn import CompositionEstimator, CompositionRegressor, ESAGEstimator
from esag_learn.inference import effects
from esag_learn.preprocessing import CompositionImputer

LEVEL = np.arange(60) % 3
y = np.random.default_rng(0).lognormal(np.outer(LEVEL == 1, [1, 0, 0]), 0.2)


def fit(column, formula="x", **settings):
    X = pd.DataFrame({"x": np.resize(column, 60)})
    return CompositionRegressor(formula, **GIVEN, **settings).fit(X, y), X


def slopes(model):
    return model.regressor_.mu_coef_.shape[1]


def assert_is_factor(model, X):
    means = [closed(y)[np.equal(LEVEL, k)].mean(axis=0) for k in range(3)]
    assert_allclose(model.predict(X[:3]), means, atol=1e-4)


@pytest.mark.parametrize("mark", [";", "|", "\t", "; ", ","])
def test_a_lineage_is_a_name(mark):
    names = [mark.join(["k__Bacteria", "p__Firmicutes", "c__", x]) for x in "ABC"]
    table, X = pd.DataFrame(y, columns=names), pd.DataFrame({names[0]: LEVEL})
    model = CompositionRegressor(**GIVEN).fit(X, table)
    assert (model.parts_, model.terms_) == (names, names[:1])
    assert_allclose(CompositionImputer().fit_transform(table), y)
    with pytest.raises(ValueError, match="Negative values"):
        model.fit(X, -table)


@pytest.mark.parametrize(
    "levels",
    [
        ["2009-10", "2010-11", "2011-12"],
        ["2018-19", "2019-20", "2020-21"],
        ["#1", "#2", "#3"],
        ["+", "-", "None"],
        ["1", "2", "3"],
        ["_v7_", "a`b", "{x}"],
    ],
)
def test_text_is_a_factor(levels):
    assert_is_factor(*fit(levels))


@pytest.mark.parametrize(
    "levels, message",
    [
        (["1.1", "1.2", "2.1"], "numbers as text"),
        (["2020-01", "2020-02", "2020-03"], "dates as text"),
        (["01/02/2020", "01/03/2020", "01/04/2020"], "dates as text"),
        (["1234-56-78", "1234-56-79", "1234-56-80"], "dates as text"),
    ],
)
def test_text_that_may_be_something_else(levels, message):
    with pytest.warns(UserWarning, match=f"'x'.*taken as a factor.*{message}"):
        assert_is_factor(*fit(levels))
    assert_is_factor(*fit(levels, "C(x)"))


def test_a_word_for_no_value_is_a_level():
    with pytest.warns(UserWarning, match="'n/a' may mean that there is no value"):
        assert_is_factor(*fit(["a", "n/a", "b"]))


@pytest.mark.filterwarnings("ignore:.*(may mean|differ only|taken as a factor)")
@settings(max_examples=15)
@given(
    st.lists(
        st.text(st.characters(categories="LNPS"), min_size=1),
        min_size=3,
        max_size=3,
        unique=True,
    )
)
def test_any_text_is_a_name_or_a_level(texts):
    X = pd.DataFrame({texts[0]: np.array(texts, object)[LEVEL]})
    model = CompositionRegressor(**GIVEN).fit(X, pd.DataFrame(y, columns=texts))
    assert model.parts_ == texts
    assert_is_factor(model, X)


def test_text_that_can_be_nothing_else():
    numbers = np.linspace(1, 9, 60).round(2)
    assert_allclose(
        *(m.predict(X) for m, X in map(fit, [numbers, numbers.astype(str)]))
    )
    assert slopes(fit(["0.5", "1.5", "2.5"], "log(x)")[0]) == 1
    assert (
        slopes(fit(pd.period_range("2000", periods=60, freq="M").astype(str))[0]) == 1
    )


@pytest.mark.filterwarnings("ignore:.*(may mean|only one row)")
def test_numbers_among_words_are_named():
    ages = ["not provided"] * 15 + [str(20 + x // 2) for x in range(45)]
    with pytest.warns(UserWarning, match="numbers, but for the text 'not provided'"):
        fit(ages)


@pytest.mark.filterwarnings("ignore:.*only one row")
def test_an_id_is_refused_only_if_it_cannot_be_fitted():
    with pytest.warns(UserWarning, match="looks like an id"):
        assert slopes(fit([f"S{i}" for i in range(60)], alpha=1)[0]) == 59


def test_decimals_are_numbers():
    tables = [
        pl.DataFrame({"x": LEVEL}).cast(pl.Decimal(8, 0)),
        pd.DataFrame({"x": [Decimal(int(x)) for x in LEVEL]}),
        pa.table({"x": [Decimal(int(x)) for x in LEVEL]}),
    ]
    expected = fit(LEVEL)[0].predict(pd.DataFrame({"x": LEVEL}))
    for X in tables:
        assert_allclose(
            CompositionRegressor("x", **GIVEN).fit(X, y).predict(X), expected
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda x, names: pd.DataFrame(x, columns=names),
        lambda x, names: pa.table([*x.T], names=names),
    ],
)
def test_repeated_names_are_numbered(make):
    table = make(np.c_[y, y[::-1, :1]], ["u", "B", "u", "u.1"])
    model = CompositionEstimator().fit(table)
    assert model.parts_ == ["u", "B", "u.2", "u.1"]
    for fitted in model, ESAGEstimator().fit(table):
        with pytest.raises(ValueError, match="in that order"):
            fitted.score(make(np.c_[y, y[:, :1]], ["B", "u", "u", "u.1"]))
    with pytest.raises(ValueError, match="several columns of that name"):
        CompositionRegressor("u").fit(table, y)
    assert effects(CompositionRegressor("B", **GIVEN), table, y).features == ["B"]


def test_limits_that_look_wrong_are_used():
    table = y * (y > 0.8)
    with pytest.warns(UserWarning, match="above most of the observed values"):
        imputer = CompositionImputer(detection_limits=5).fit(table)
    with pytest.warns(UserWarning, match="another unit"):
        assert imputer.transform(1000 * table).all()
