"""Subjects, pairs, changes within a level, and all contrasts."""

import numpy as np
import pandas as pd
import pytest
from helpers import GIVEN, survey, without_zeros
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from esag_learn import AngleRegressor, CompositionRegressor, GoodnessOfFit, inference
from esag_learn._select import deal_within, make_folds
from esag_learn._solvers.rows import Rows
from esag_learn._utils.reports import qvalues
from esag_learn.inference import anova, effects, fold_changes, prediction_region
from esag_learn.plotting import EffectsDisplay

QUICK, SEEDED = {"power": 0.1, "df": 20, "rank": 1}, {"random_state": 0}
PAIRS = pd.DataFrame({"id": np.repeat([*"abcdefghijkl"], 2), "after": [0, 1] * 12})
SUBJECT = np.arange(24) // 2


def paired_parts(seed=0, fold=2):
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 0.8, (12, 6))[SUBJECT] + rng.normal(0, 0.2, (24, 6))
    return np.exp(logs) * np.r_[fold, np.ones(5)] ** PAIRS[["after"]].to_numpy()


@pytest.mark.filterwarnings("ignore:.*too few parts")
@pytest.mark.parametrize(
    "name, options, attribute",
    [
        ("anova", SEEDED, "pvalue"),
        ("effects", SEEDED, "low"),
        ("fold_changes", SEEDED, "part_pvalue"),
        ("standard_errors", {}, "standard_error"),
        ("covariate_test", {"features": ["site"], **SEEDED}, "pvalue"),
        ("prediction_region", SEEDED, "semi_axes"),
        ("bootstrap", {"n_bootstrap": 10, **SEEDED}, "standard_error"),
    ],
)
def test_the_models_groups_serve_every_function(name, options, attribute):
    X, y = survey()
    X, y = X.assign(subject=np.arange(90) % 30), without_zeros(y)
    function, plain = getattr(inference, name), CompositionRegressor("site", **GIVEN)
    results = [
        function(clone(plain).set_params(groups="subject").fit(X, y), X, y, **options),
        function(plain, X, y, groups=X.subject, **options),
        function(plain, X, y, groups="subject", **options),
    ]
    first, *rest = (getattr(x, attribute) for x in results)
    for other in rest:
        np.testing.assert_equal(first, other)


def test_the_groups_are_no_covariate_and_the_fit_test_has_them():
    X, y = survey()
    X, y = X.assign(subject=np.arange(90) // 2), without_zeros(y)
    model = CompositionRegressor(groups="subject", **GIVEN).fit(X, y)
    assert model.terms_ == ["site", "depth"]
    assert model.predict(X[["site", "depth"]]).shape == (90, 5)
    plain = CompositionRegressor("site + depth", **GIVEN)
    first, second = (GoodnessOfFit(x, n_bootstrap=5, **SEEDED) for x in (model, plain))
    assert first.fit(X, y).statistic_ == second.fit(X, y, X.subject).statistic_


def test_shrinkage_is_chosen_on_whole_groups():
    """Near copies of a row in other folds would ask for too little."""
    rng, subject = np.random.default_rng(0), np.arange(120) // 10
    logs = rng.normal(size=(12, 10))[subject] + rng.normal(0, 0.05, (120, 10))
    X, options = (
        pd.DataFrame({"id": subject}),
        {"power": 0.1, "df": np.inf, "rank": None},
    )
    by_row, by_group = (
        CompositionRegressor("1", groups=x, **options).fit(X, np.exp(logs)).shape_alpha_
        for x in (None, "id")
    )
    assert by_group > 3 * by_row
    assert all(
        np.ptp(x.reshape(12, 10), axis=1).max() == 0
        for _, x in make_folds(Rows(logs.T, groups=subject))
    )
    assert_array_equal(
        np.sort(deal_within(logs.T, 10, subject, None).reshape(12, 10)),
        [range(10)] * 12,
    )


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"formula": "after + (1 | id)"}, "random effect.*groups='id'"),
        ({"formula": "after + (after || id / after)"}, "groups='id'"),
        ({"groups": "ID"}, "Did you mean 'id'"),
        ({"groups": SUBJECT}, "must name one column"),
    ],
)
def test_wrong_groups(settings, message):
    with pytest.raises(ValueError, match=message):
        CompositionRegressor(**settings).fit(PAIRS, paired_parts())


@pytest.mark.parametrize("formula", ["after", "id + after"])
def test_pairs_are_as_sharp_as_the_paired_test(formula):
    y, model = paired_parts(), CompositionRegressor(formula, groups="id", **QUICK)
    found = fold_changes(model, PAIRS, y, baseline="y1", **SEEDED)
    ratios = np.log(y[:, 0] / y[:, 1])
    ends = stats.ttest_rel(ratios[1::2], ratios[::2]).confidence_interval()
    assert_allclose(np.log([found.low[0, 0], found.high[0, 0]]), ends, atol=0.06)
    assert effects(model, PAIRS, y, **SEEDED).part_pvalue[0, 0] < 0.001
    assert anova(model, PAIRS, y, **SEEDED).pvalue[-1] < 0.01


@pytest.mark.filterwarnings("ignore:.*(converge|almost exactly)")
def test_a_term_for_each_pair_does_not_narrow_an_interval():
    y, widths = paired_parts()[:, :3], []
    for formula in "after", "id + after":
        model = CompositionRegressor(
            formula, groups="id", power=0.1, df=np.inf, rank=None
        )
        found = effects(model, PAIRS, y, scale="ratio", **SEEDED)
        widths.append(np.log(found.high[0, 0] / found.low[0, 0]))
    assert 0.5 < widths[1] / widths[0] < 1.5


def test_who_is_treated_more_is_no_effect():
    """Subjects that have more of the first part are treated at more of their visits."""
    rng, subject = np.random.default_rng(0), np.arange(200) // 5
    level = rng.normal(size=40)[subject]
    X = pd.DataFrame({"id": subject, "drug": level + rng.normal(size=200) > 0})
    y = rng.lognormal(np.outer(level, [1, 0, 0, 0]), 0.2)
    model = CompositionRegressor("drug", **QUICK)
    assert effects(model, X, y, scale="ratio").estimate[0, 0] > 1.5
    # A random intercept removes most of that confounding, and a term all of it.
    assert effects(model, X, y, groups="id", scale="ratio").estimate[0, 0] < 1.2
    model.set_params(formula="drug + C(id)")
    found = effects(model, X, y, groups="id", scale="ratio", **SEEDED)
    assert 0.9 < found.low[0, 0] < 1 < found.high[0, 0] < 1.1


@pytest.mark.parametrize("formula", ["after", "after + C(id)"])
@pytest.mark.parametrize("on_model", [False, True])
def test_a_turn_is_students_paired_one(formula, on_model):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.uniform(0, 360, 12)[SUBJECT] + 8 * PAIRS.after, 10)
    own, given = ("id", None) if on_model else (None, PAIRS.id)
    model = AngleRegressor(formula, convention="compass", groups=own, df=np.inf)
    case, options = (model, PAIRS, y % 360), {"groups": given, "n_bootstrap": 9999}
    found, paired = (
        effects(*case, **options, **SEEDED),
        stats.ttest_rel(y[1::2], y[::2]),
    )
    assert_allclose(
        [found.low[0, 0], found.high[0, 0]], paired.confidence_interval(), atol=0.3
    )
    for pvalue in found.part_pvalue[0, 0], anova(*case, **options, **SEEDED).pvalue[0]:
        assert pvalue == pytest.approx(paired.pvalue, abs=0.015)


def test_regions_of_subjects_that_are_a_term():
    rng = np.random.default_rng(0)
    centres, old, new = (
        rng.normal(0, 0.6, (20, 3)),
        np.arange(80) // 4,
        np.arange(600) % 20,
    )
    X, at = (pd.DataFrame({"id": rows}) for rows in (old, new))
    model = CompositionRegressor("C(id)", groups="id", **GIVEN)
    y = rng.lognormal(centres[old], 0.15)
    region = prediction_region(model, X, y, at=at, level=0.8, **SEEDED)
    assert 0.75 < region.contains(rng.lognormal(centres[new], 0.15)).mean() < 0.95


WEEKS = pd.DataFrame(
    {"id": np.arange(80) // 4, "week": [0, 1, 2, 8] * 20, "arm": np.repeat([*"ab"], 40)}
)
COURSE = np.array([1, 4, 2, 1])


def visits():
    rng = np.random.default_rng(0)
    y = rng.lognormal(rng.normal(0, 0.1, (20, 6))[WEEKS.id], 0.1)
    y[40:, 0] *= np.tile(COURSE, 10)
    return y


def test_changes_within_each_level():
    model, y = CompositionRegressor("arm * C(week)", groups="id", **QUICK), visits()
    found = fold_changes(model, WEEKS, y, by="week", **SEEDED)
    assert found.features[3] == "arm: b vs a | week = 8"
    assert_allclose(found.estimate[:, 0], COURSE, rtol=0.15)
    assert_array_equal(found.contrast_pvalue < 0.01, COURSE > 1)
    assert_allclose(found.part_qvalue, qvalues(found.part_pvalue))
    ax = EffectsDisplay.from_result(found, ax=Figure().subplots()).ax_
    assert ax.get_title() == "y0" and ax.get_xlabel() == "week"
    assert_allclose(ax.lines[1].get_xydata(), np.c_[[0, 1, 2, 8], found.estimate[:, 0]])
    found = effects(model, WEEKS, y, features="week", by="arm", **SEEDED)
    assert EffectsDisplay.from_result(found).ax_.shape == (6,)


def test_changes_at_given_values_are_those_of_predict():
    model = CompositionRegressor("arm * week", **QUICK).fit(WEEKS, visits())
    found = effects(model, WEEKS, visits(), by={"week": [0, 3.5]})
    after, before = (model.predict(WEEKS.assign(arm=x, week=3.5))[0] for x in "ba")
    assert_allclose(found.estimate[1], after - before)
    assert found.by == "week" and found.by_values.tolist() == [0, 3.5]
    dated = WEEKS.assign(week=pd.Timestamp("2020") + pd.to_timedelta(WEEKS.week, "D"))
    again = effects(clone(model), dated, visits(), by={"week": ["2020-01-04T12"]})
    assert_allclose(again.estimate[0], found.estimate[1], atol=1e-4)


@pytest.mark.parametrize(
    "by, message",
    [
        ("week", r"needs its values.*\[0, 8\]"),
        ("id", "does not use"),
        ({"arm": "c"}, "Choose from the levels"),
        (["arm", "week"], "by must be one column"),
    ],
)
def test_wrong_by(by, message):
    with pytest.raises(ValueError, match=message):
        effects(CompositionRegressor("arm * week", **QUICK), WEEKS, visits(), by=by)


def test_by_without_an_interaction_warns():
    with pytest.warns(UserWarning, match="no interaction with 'arm'"):
        effects(CompositionRegressor("arm + week", **QUICK), WEEKS, visits(), by="arm")


def test_all_pairs_have_their_own_pvalues():
    X, y = survey(240)
    model = CompositionRegressor("site", **QUICK)
    found = effects(model, X, y, reference="pairwise", **SEEDED)
    assert found.features[2] == "site: dune vs control"
    assert_allclose(found.estimate[2], found.estimate[1] - found.estimate[0])
    assert (found.pvalue <= 0.001).all()
    assert_array_equal(found.contrast_pvalue < 0.01, [True, True, False])
    assert (
        f"{found.contrast_pvalue[2]:.3f}" in str(found).split("dune vs control")[1][:60]
    )
