import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import GIVEN, survey, without_zeros
from numpy.testing import assert_allclose

from esag_learn import AngleRegressor, CompositionRegressor
from esag_learn.inference import anova, effects

X, COUNTS = survey()
y = without_zeros(COUNTS)


def fit(formula, table=X, **settings):
    return CompositionRegressor(formula, **GIVEN, **settings).fit(table, y)


@pytest.mark.parametrize(
    "formula, terms",
    [
        (None, ["site", "depth"]),
        ("~ .", ["site", "depth"]),
        ("site * log(depth)", ["site", "log(depth)", "site:log(depth)"]),
        ("bs(`depth`, df=4) + C(depth > 5)", ["bs(depth, df=4)", "C(depth > 5)"]),
        (
            "poly(depth, 2) + scale(Q('depth')):site",
            ["poly(depth, 2)", "scale(depth):site"],
        ),
        ("1", []),
    ],
)
@pytest.mark.filterwarnings("ignore:The covariates .* cannot be told apart")
def test_terms_keep_their_names_and_what_they_learnt(formula, terms):
    model = pickle.loads(pickle.dumps(fit(formula)))
    assert model.terms_ == terms
    assert_allclose(model.predict(X[4:5]), model.predict(X)[4:5])


def test_a_coding_changes_no_prediction_and_sets_the_reference():
    model = fit("C(site, contr.treatment('control'))")
    assert_allclose(model.predict(X), fit("site").predict(X), atol=1e-5)
    assert effects(model, X, y).features == [
        "site: bog vs control",
        "site: dune vs control",
    ]


@pytest.mark.parametrize("name", ["arm", "treatment"])
@pytest.mark.parametrize(
    "formula, reference",
    [
        ("{}", 1),
        ("C({}, contr.sum)", 1),
        ("C({}, contr.SAS)", 2),
        ("C({}, Treatment(reference=2))", 2),
        ("C({}, levels=[2, 1])", 2),
        ("depth + C({}, Treatment(2)):depth", 2),
    ],
)
def test_the_reference_comes_from_the_coding_alone(name, formula, reference):
    table = X.assign(**{name: 1 + X.index % 2})
    result = effects(fit(formula.format(name), table), table, y, features=name)
    assert result.features == [f"{name}: {3 - reference} vs {reference}"]


def test_a_column_that_is_taken_out_is_not_read():
    model = fit(". - sample", X.assign(sample=[f"S{i}" for i in X.index]))
    assert model.terms_ == ["site", "depth"]
    assert_allclose(model.predict(X), fit(None).predict(X))


@pytest.mark.parametrize(
    "make", [pl.DataFrame, pa.table, lambda x: pd.DataFrame(x).to_numpy()]
)
def test_any_table_gives_the_same_fit(make):
    table = make(X.to_dict("list"))
    assert_allclose(fit(None, table).predict(table), fit(None).predict(X))


@pytest.mark.parametrize(
    "name", ["1/0", "a`b", "C", "log", "x + y", "__import__('os').x", "_v0_"]
)
def test_a_columns_name_is_never_evaluated(name):
    table = X.rename(columns={"depth": name})
    assert fit(None, table).terms_ == ["site", name]
    if "`" not in name:
        model = fit(f"C(site) + log(`{name}`)", table)
        assert_allclose(model.predict(table), fit("site + log(depth)").predict(X))


def test_columns_go_by_name_and_unused_ones_may_have_missing_values():
    table = X.assign(notes=None)
    assert_allclose(
        fit("site + depth", table).predict(X[["depth", "site"]]), fit(None).predict(X)
    )


@pytest.mark.parametrize(
    "formula, table, message",
    [
        ("Depht", X, "'Depht'.*Did you mean 'depth'"),
        ("log(COUNTS)", X, "'COUNTS', which is not a column"),
        ("y ~ site", X, "left-hand side"),
        ("site - 1", X, "no intercept"),
        ("site +", X, "cannot be read"),
        ("nothing(depth)", X, r"'nothing\(depth\)' cannot be applied"),
        ("log(depth - 2)", X, r"NaN or infinity in rows.*log\(depth - 2\)"),
        (None, X.assign(depth=X.depth.mask(X.index == 3)), "row 3 .*column 'depth'"),
        (None, X.assign(site=X.site.mask(X.index == 3)), "keep_default_na"),
        (None, X.assign(id=[f"S{i}" for i in range(90)]), "'id'.*looks like an id"),
        (
            None,
            X.assign(day=pd.date_range("2020", periods=90).strftime("%d/%m/%Y")),
            "'day'.*dates as text",
        ),
    ],
)
def test_what_is_refused_is_named(formula, table, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, table)


@pytest.mark.parametrize(
    "formula, new, message",
    [
        ("site", X.replace("dune", "Dunes"), "level 'Dunes'.*Did you mean 'dune'"),
        ("C(np.floor(depth))", X.assign(depth=20), "cannot be applied"),
        ("depth", X.rename(columns={"depth": "Depth"}), "lacks the covariate 'depth'"),
        ("depth", X.assign(depth=pd.Timestamp("2020")), "was a number"),
    ],
)
def test_new_rows_are_never_guessed_at(formula, new, message):
    with pytest.raises(ValueError, match=message):
        fit(formula).predict(new)


@pytest.mark.parametrize("level", ["Bog", " bog", "ｂｏｇ"])
def test_levels_that_are_spelt_alike(level):
    with pytest.warns(UserWarning, match="differ only by case"):
        fit("site", X.assign(site=X.site.mask(X.index < 20, level)))


def test_a_level_of_one_row_is_named_and_stops_nothing():
    table = X.assign(site=X.site.mask(X.index == 0, "fen"))
    with pytest.warns(UserWarning, match="only one row for the level 'fen'"):
        model = fit("site", table)
    assert_allclose(model.predict(table[:1])[0], y.iloc[0] / y.iloc[0].sum(), atol=1e-4)
    rho = np.linalg.norm(
        model.regressor_.mu_intercept_ + model.regressor_.mu_coef_.T, axis=1
    )
    assert rho.max() < 2 * rho.min()


def test_columns_that_cannot_be_told_apart():
    table = X.assign(feet=X.depth * 3.28)
    with pytest.warns(UserWarning, match="'depth' and 'feet' cannot be told apart"):
        model = fit(None, table)
    assert_allclose(model.predict(table), fit(None).predict(X), atol=1e-5)
    assert anova(model, table, y).df.tolist() == [2, 0, 0]


@pytest.mark.parametrize(
    "freq, words, days", [("D", "per day", 1), ("30D", "per year", 365.25)]
)
def test_a_date_is_a_time(freq, words, days):
    dates = pd.date_range("2020", periods=90, freq=freq)
    elapsed = pd.DataFrame({"t": (dates - dates[0]).days})
    expected = effects(fit(None, elapsed), elapsed, y, step=days).estimate
    for column in dates, dates.as_unit("s"), dates.date, dates.strftime("%Y-%m-%d"):
        table = pd.DataFrame({"t": column})
        result = effects(fit(None, table), table, y)
        assert result.features == [f"t ({words})"]
        assert_allclose(result.estimate, expected, atol=1e-6)


def test_too_many_levels_are_refused_before_a_matrix_is_made():
    table = pd.DataFrame({"a": np.arange(90) % 45, "b": np.arange(90) // 2})
    with pytest.raises(ValueError, match="limit is 999"):
        fit("C(a) * C(b)", table)


@pytest.mark.parametrize("coding", ["Sum", "Helmert", "Poly", "Diff", "Treatment"])
def test_a_coding_may_go_by_its_bare_name(coding):
    table = X.assign(**{coding: X.depth})
    model = fit(f"C(site, {coding}) + {coding}", table)
    assert_allclose(model.predict(table), fit(None).predict(X), atol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [["site", "sex", "sex:depth", "site:depth"], ["site:sex", "site:arm", "depth"]],
)
def test_the_order_of_terms_changes_no_test(terms):
    table = X.assign(sex=np.resize([*"fm"], 90), arm=np.resize([*"uuvvv"], 90))
    first, second = (
        anova(fit(" + ".join(x), table), table, y, random_state=0).to_frame()
        for x in (terms, terms[::-1])
    )
    assert set(first.index) == set(terms)
    assert_allclose(first, second.loc[first.index], rtol=1e-3, atol=2e-3)
    if "sex:depth" in terms:
        assert first.df[terms].tolist() == [2, 1, 1, 2]


@pytest.mark.parametrize(
    "written, meant",
    [
        ("I(depth - depth.mean())", "center(depth)"),
        ("I((depth - np.mean(depth)) ** 2)", f"I((depth - {X.depth.mean()}) ** 2)"),
        ("{depth / max(depth)}:site", "depth:site"),
        ("C(depth > depth.median())", f"C(depth > {X.depth.median()})"),
        ("depth + depth**2", "poly(depth, 2)"),
        ("depth + depth^2 + depth^3", "poly(depth, 3)"),
        ("site + log(depth)^2", "site + I(log(depth)**2)"),
        ("(site + depth)**2", "site * depth"),
    ],
)
def test_a_formula_is_read_as_it_is_meant(written, meant):
    model = pickle.loads(pickle.dumps(fit(written)))
    assert_allclose(model.predict(X[4:5]), fit(meant).predict(X)[4:5], atol=1e-5)
    assert not any("5." in x for x in model.terms_)


@pytest.mark.parametrize(
    "formula",
    [
        "depth.rank()",
        "np.cumsum(depth)",
        "I(depth - depth.groupby(site, observed=True).transform('mean'))",
    ],
)
def test_a_term_that_needs_other_rows_is_refused(formula):
    with pytest.raises(ValueError, match="depends on the rows beside it"):
        fit(formula)


@pytest.mark.parametrize("formula", ["depth / ph", "depth - ph", "depth * depth"])
def test_arithmetic_that_is_none_draws_a_warning(formula):
    with pytest.warns(UserWarning, match="For arithmetic, write I"):
        fit(formula, X.assign(ph=np.sin(X.depth)))


@pytest.mark.parametrize("formula", ["site * wet", "site:wet"])
def test_an_empty_cell_is_named_where_it_is_asked_for(formula):
    table = X.assign(wet=(X.index % 2 == 0) & (X.site != "dune"))
    with pytest.warns(UserWarning, match="no row has some pair of levels"):
        model = fit(formula, table)
    model.predict(table)
    new = table[:3].assign(wet=True)
    for ask in model.predict, model.sample:
        with pytest.warns(UserWarning, match="not determine the answer for row 2 "):
            ask(new)
    with pytest.warns(UserWarning, match="'site: dune vs bog'.*no row has"):
        result = effects(model, table, y, features="site")
    assert np.isnan(result.estimate).all(axis=1).tolist() == [False, True]


def _bearings(formula, n=60, **options):
    rng = np.random.default_rng(0)
    sheet = pd.DataFrame(rng.uniform(-1, 1, (n, 20))).add_prefix("x")
    sheet["arm"], sheet["year"] = np.tile(["a", "b"], n // 2), 2015 + np.arange(n) % 10
    y = rng.normal(90 + 5 * 10**sheet.x0, 3)
    return AngleRegressor(formula, convention="compass", df=8, **options).fit(
        sheet, y
    ), sheet


@pytest.mark.parametrize(
    "formula, same",
    [
        ("exp10(x0)", "I(10 ** x0)"),
        ("I(exp10(x0) - exp10(x0).mean())", "I(10 ** x0)"),
        ("np.where(x0 > 0, 'hi', 'lo')", "I(x0 > 0)"),
        ("C(np.where(x0 > 0, 'hi', 'lo'))", "I(x0 > 0)"),
        ("C(np.where(x0 > 0, 1, 0))", "I(x0 > 0)"),
        ("cr(x0, df=4)", "cr(x0, df=3, constraints='center')"),
        ("arm * cc(x0, df=4)", "arm * cc(x0, df=3, constraints='center')"),
    ],
)
def test_formulas_mean_what_they_say(formula, same):
    (model, sheet), (other, _) = _bearings(formula), _bearings(same)
    assert_allclose(model.predict(sheet[:3]), other.predict(sheet[:3]), atol=1e-3)
    assert len(model.regressor_.mu_coef_.T) == len(other.regressor_.mu_coef_.T)


def test_powers_of_a_year_are_told_to_be_centred():
    with pytest.warns(UserWarning, match="centre it"):
        _bearings("year + year**2 + year**3")


@pytest.mark.parametrize(
    "formula", ["C(year // 5)", "C(year // 5, Treatment(404))", "C(center(year) // 5)"]
)
def test_an_unseen_computed_level_is_refused(formula):
    model, sheet = _bearings(formula)
    known = model.predict(sheet)[0]
    assert model.predict(sheet[:1])[0] == pytest.approx(known)
    with pytest.raises(ValueError, match="was not fitted to"):
        model.predict(sheet[:1].assign(year=2040))


@pytest.mark.parametrize(
    "formula, message",
    [
        (" * ".join(f"x{j}" for j in range(20)), "over 10,000 terms"),
        ("(x0 + x1 + x2 + x3 + x4 + x5)**12", "over 10,000 terms"),
        ("x0 + " * 30_000 + "x1", "too long"),
        ("(" * 500 + "x0" + ")" * 500, "brackets"),
        ("I(" + "x0 + " * 250 + "x1)", "operations|cannot be read"),
        ("bs(x0, df=1000000)", "1,000,000 covariates"),
        ("periodic(x0, 1, 500):poly(x1, 9)", "9,000 covariates"),
        ("C(x0 * 2):C(x1 * 2)", "3,481 covariates"),
    ],
    ids=lambda x: x[:20],
)
def test_a_huge_formula_is_refused_before_it_is_built(formula, message):
    with pytest.raises(ValueError, match=message):
        _bearings(formula)
