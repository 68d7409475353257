"""Findings are really there, and their reports can be printed as they are."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import closed
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from esag_learn import CompositionRegressor, ESAGRegressor
from esag_learn._solvers.amounts import Amounts
from esag_learn._solvers.single_parts import (
    RecordedTable,
    TobitRegressions,
    at_common_limits,
)
from esag_learn._utils.reports import pvalue_text, short_names, shorten
from esag_learn.inference import anova, effects, fold_changes, outliers, standard_errors
from esag_learn.plotting import EffectsDisplay, OrdinationDisplay

QUICK, SEEDED = {"power": 0.3, "df": 6, "rank": 1}, {"random_state": 0}
MODEL = CompositionRegressor(**QUICK)
ARM = pd.DataFrame({"arm": np.repeat(["a", "b"], 30)})
IS_B = (ARM == "b").to_numpy()


def community(seed, folds=1, d=24, least=-3, noise=0.8):
    rng = np.random.default_rng(seed)
    means = rng.lognormal(np.linspace(6, least, d), noise, (60, d))
    return pd.DataFrame(rng.poisson(means * folds**IS_B)).add_prefix("t").astype(float)


DESIGNS = ["three levels", "depth", "limits", "gaps"]


def null_case(seed, design):
    rng, y, X, limits = np.random.default_rng(seed), community(seed), ARM, None
    if design == "three levels":
        X = pd.DataFrame({"arm": np.repeat([*"abc"], [12, 18, 30])})
    if design == "depth":
        y = rng.binomial(y.astype(int), 0.1**IS_B)
    if design == "limits":
        y, limits = closed(y + rng.random(y.shape)), np.where(IS_B, 0.01, 0.001)
        y[y < limits] = 0
    if design == "gaps":
        y = y.mask(rng.random(y.shape) < IS_B * np.isin(range(24), [1, 5, 6]) * 0.6)
    y = closed(y) if seed % 2 and design in ("three levels", "depth") else y
    return CompositionRegressor(detection_limits=limits, **QUICK).fit(X, y), X, y


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_output_finds_random_labels():
    """A new output belongs here. The bounds are two errors above the nominal rates."""
    terms, parts, discoveries = [], [], []
    for design, seed in itertools.product(DESIGNS, range(12)):
        case = null_case(seed, design)
        found = anova(*case, n_bootstrap=99, **SEEDED)
        picture = OrdinationDisplay.from_estimator(*case, ax=Figure().subplots())
        sides = [picture.scores[picture.groups == k, 0] for k in set(picture.groups)]
        terms.append([*found.pvalue, *found.spread_pvalue, stats.f_oneway(*sides)[1]])
        tables = [f(*case, **SEEDED) for f in (effects, fold_changes)]
        each = [x.part_pvalue for x in tables], standard_errors(*case).pvalue[:, 1:]
        parts.append([np.mean(x <= 0.05) for x in (*each[0], each[1])])
        discoveries.append([(x.part_qvalue <= 0.1).any() for x in tables])
        if not seed:
            assert (outliers(*case).qvalue <= 0.1).sum() <= 3
    runs = len(terms)
    for found, rate in (np.array(terms) <= 0.05, 0.05), (discoveries, 0.1):
        assert np.mean(found, axis=0).max() <= rate + 2 * np.sqrt(
            rate * (1 - rate) / runs
        )
    assert np.reshape(parts, (len(DESIGNS), -1, 3)).mean(axis=1).max() < 0.09


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_random_labels_are_found_about_once_in_twenty():
    """A size of 0.12 would fail this three times in four."""
    results = [
        anova(*null_case(seed, DESIGNS[seed % len(DESIGNS)]), n_bootstrap=39, **SEEDED)
        for seed in range(100, 250)
    ]
    rejections = np.array([[x.pvalue[0], x.spread_pvalue[0]] for x in results]) <= 0.05
    assert rejections.mean(axis=0).max() <= 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_common_part_among_many_rare_ones_is_no_outlier():
    means = np.r_[2000, np.full(150, 0.3)] * np.random.default_rng(0).lognormal(
        0, 1.5, (60, 151)
    )
    y = (
        CompositionRegressor(**QUICK)
        .fit(ARM, np.floor(means))
        .sample(ARM, 0, totals=1000)
    )
    assert (outliers(MODEL, ARM, y).qvalue <= 0.1).sum() <= 1


def test_each_part_is_a_censored_regression():
    y = np.random.default_rng(0).lognormal([5, 0], [0.1, 0.6], (4000, 2))
    y[y < 0.8] = 0
    amounts = Amounts(y, np.full(y.shape, 0.8), False)
    each = (
        TobitRegressions.of(
            RecordedTable(amounts).powered(np.ones(2, bool), np.zeros(4000), 0.3)
        )
        .fit()
        .fit()
    )
    A, seen = each.rows.cells.blocks[0].A[:, 1], y[:, 1] > 0

    def loss(x):
        law = stats.norm(*x)
        return -np.where(seen, law.logpdf(A), law.logcdf(A)).sum()

    best = optimize.minimize(loss, [A.mean(), A.std()], method="Nelder-Mead").x
    parts = each.rows.parts[1]
    assert_allclose(np.r_[parts.coefficients, 1] / parts.precisions, best, rtol=0.01)
    assert abs(each.residuals()[0][:, 1].mean()) < 1e-3


def test_common_limits_hide_alike():
    values = np.array([[9, 0], [9, 1], [9, 6], [9, np.nan], [0, 2.0]])
    limits = np.array([[1, 5], [1, 0.2], [1, 0.2], [1, 1], [1, 0.2]])
    found = at_common_limits(Amounts(values, limits, False))
    assert_array_equal(found.values[:, 1], [0, 0, 6, np.nan, 2])
    assert found.limits[1, 1] == 5 and values[1, 1] == 1


@pytest.mark.parametrize("function", [effects, fold_changes])
def test_parts_that_the_levels_lack_have_no_finding(function):
    X = pd.DataFrame({"arm": np.repeat([*"abc"], 20)})
    y = community(0, least=2)
    y.loc[:39, "t3"], y.loc[20:39, "t4"] = 0, np.nan
    found = function(MODEL, X, y, **SEEDED)
    for values in found.part_pvalue, found.part_qvalue, found.low:
        assert np.isnan(values[0, 3:5]).all() and np.isfinite(values[1, 4])
    assert found.part_qvalue[1, 3] < 0.01 and "measured on both sides" in str(found)
    assert function is effects or found.high[1, 3] == np.inf
    assert_allclose(found.to_frame().prevalence.iloc[3:5], [1 / 3, 1])


@pytest.mark.parametrize("function", [effects, fold_changes, standard_errors])
def test_intervals_widen_as_cells_go_missing(function):
    y = community(0, d=8, least=4, noise=0.3)
    gaps = y.mask(np.outer(np.arange(60) % 3 > 0, np.arange(8) == 5))
    if function is standard_errors:
        whole, third = (function(MODEL, ARM, x).standard_error[5, 1] for x in (y, gaps))
    else:
        results = (function(MODEL, ARM, x, **SEEDED) for x in (y, gaps))
        whole, third = ((x.high - x.low)[0, 5] for x in results)
    assert 1.3 < third / whole < 2.6


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.8, 0.95]))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_interval_says_what_its_pvalue_does(seed, level):
    rng = np.random.default_rng(seed)
    X, y = (
        ARM.assign(age=rng.normal(size=60)),
        community(seed, rng.lognormal(0, 0.5, 24)),
    )
    rows, options = rng.permutation(60)[: rng.integers(12, 60)], {"level": level}
    case = MODEL, X.iloc[rows], y.iloc[rows]
    for found, none in (
        (effects(*case, **options), 0),
        (effects(*case, scale="ratio", **options), 1),
        (fold_changes(*case, **options), 1),
    ):
        table = found.to_frame().dropna()
        assert ((table.low <= table.estimate) & (table.estimate <= table.high)).all()
        excludes = (table.low > none) | (table.high < none)
        assert_array_equal(excludes, table.part_pvalue <= 1 - level)


FOLDS = np.r_[6, 1, 1, 1 / 4, 1, 1, 50, np.ones(17)]


@pytest.mark.filterwarnings("ignore:.*own share moved")
def test_fold_changes_are_not_those_of_shares():
    tables = [community(seed, FOLDS, least=0, noise=0.4) for seed in range(1, 11)]
    results = [fold_changes(MODEL, ARM, y, **SEEDED) for y in tables]
    assert np.mean([(x.low < FOLDS) & (x.high > FOLDS) for x in results]) > 0.92
    y, found = tables[0], results[0]
    assert_allclose(found.estimate[0, [0, 3, 6]], FOLDS[[0, 3, 6]], rtol=0.25)
    assert_array_equal(np.flatnonzero(found.part_qvalue <= 0.01), [0, 3, 6])
    same = fold_changes(MODEL, ARM, closed(y), **SEEDED)
    assert_allclose(same.estimate, found.estimate, rtol=1e-6)


def test_rare_parts_that_rise_in_a_small_group_keep_their_size():
    rng, treated = np.random.default_rng(0), np.arange(100)[:, None] < 20
    means = rng.lognormal(np.repeat([6, -3], [30, 20]), 2, (100, 50))
    y = rng.poisson(means * np.repeat([1, 50], [30, 20]) ** treated)
    logs = np.log(fold_changes(MODEL, treated, y, **SEEDED).estimate[0, 30:] / 50)
    assert abs(np.median(logs)) < 0.5 and logs.max() < 3


def test_baselines():
    y = community(1, FOLDS, least=2, noise=0.2)
    with pytest.warns(UserWarning, match='own share moved.*baseline="total"'):
        typical = fold_changes(MODEL, ARM, y, **SEEDED)
    total = fold_changes(MODEL, ARM, y, baseline="total", **SEEDED)
    spike = fold_changes(MODEL, ARM, y, baseline="t0", **SEEDED)
    means = np.exp(np.linspace(6, 2, 24))
    moved = means.sum() / (means @ FOLDS)
    assert typical.baseline_change[0] == pytest.approx(moved, rel=0.1)
    assert_allclose(total.estimate[0, :7], moved * FOLDS[:7], rtol=0.2)
    assert_allclose(spike.estimate[0, :7], FOLDS[:7] / 6, rtol=0.2)
    assert "beside t0" in str(spike) and "the typical part" in str(typical)


def test_parts_that_all_move_apart_have_no_typical_one():
    y = community(0, 2.0 ** np.arange(-4, 4), d=8, least=5, noise=0.2)
    with pytest.warns(UserWarning) as caught:
        fold_changes(MODEL, ARM, y)
    assert "too few parts move together" in str(caught[0].message)


@pytest.mark.parametrize(
    "model, baseline, message",
    [
        (MODEL, "typicl", "Did you mean 'typical'"),
        (MODEL, ["t0", "spike"], "no part 'spike'"),
        (MODEL, "t22", "below its limit.*in rows"),
        (ESAGRegressor(), "total", "CompositionRegressor"),
    ],
)
def test_wrong_baselines(model, baseline, message):
    with pytest.raises(ValueError, match=message):
        fold_changes(model, ARM, community(0), baseline=baseline)


def test_few_rows_are_permuted_and_too_few_draw_a_warning():
    y = community(0, np.r_[20, np.ones(7)], d=8, least=4, noise=0.2)
    found = anova(MODEL, ARM[18:33], y[18:33], **SEEDED)
    assert found.pvalue[0] < 0.01 and "assumes equal spreads" in str(found)
    for function in anova, effects:
        found = function(MODEL, ARM[27:33], y[27:33], **SEEDED)
        assert found.least_pvalue[0] == pytest.approx(2 / 20, abs=0.03)
        assert "cannot reach 0.05" in str(found)


def test_reports_lead_with_what_matters():
    y = community(0, np.r_[1 / 30, np.ones(39)], d=40, least=3, noise=0.3)
    y.iloc[:, 20:] = np.random.default_rng(0).poisson(0.5 * IS_B, (60, 20))
    found = effects(MODEL, ARM, y, scale="ratio", **SEEDED)
    assert str(found).splitlines()[3].split()[0] == "t0" and "0.000" not in str(found)
    display = EffectsDisplay.from_result(found, kind="volcano", ax=Figure().subplots())
    assert display.ax_.texts[0].get_text() == "t0"
    assert sum(len(x.get_offsets()) for x in display.ax_.collections) == 40


def test_ticks_do_not_touch_and_regions_are_whole():
    y = community(0, np.geomspace(1e-2, 1e3, 8), d=8, least=5, noise=0.3)
    found = fold_changes(MODEL, ARM, y, baseline="total", **SEEDED)
    ax = EffectsDisplay.from_result(found, ax=Figure((2, 3)).subplots()).ax_
    boxes = [x.get_window_extent() for x in ax.get_xticklabels()]
    assert all(x.count_overlaps(boxes) == 1 for x in boxes)
    case = CompositionRegressor(**QUICK).fit(ARM[24:36], y[24:36]), ARM[24:36], y[24:36]
    ax = OrdinationDisplay.from_estimator(*case, ax=Figure().subplots()).ax_
    assert all(ax.viewLim.contains(*xy) for x in ax.lines for xy in x.get_xydata())


def test_texts():
    assert [*map(pvalue_text, [4e-4, 1e-3, np.nan])] == ["4.0e-04", "0.001", "-"]
    lineage = "k__Bacteria; p__Firmicutes; f__Ruminococcaceae; g__Blautia; s__"
    assert shorten(lineage) == "…g__Blautia"
    assert len({*short_names([lineage, "x" + lineage])}) == 2
