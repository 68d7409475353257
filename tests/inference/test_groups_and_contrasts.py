"""Random intercepts, CR2, and the contrasts of table models, against plain formulas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import linregress, ttest_rel

from esag_learn import AngleEstimator, AngleRegressor, CompositionRegressor
from esag_learn._distribution.frames import Dependence
from esag_learn._tables.contrasts import Clusters, Contrast, LeastSquares
from esag_learn.inference import anova, bootstrap, effects, fold_changes

GIVEN = {"power": 0.25, "df": 8, "rank": 1}
SEEDED = {"random_state": 0}


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([0.0, 0.3, 20.0]))
def test_a_contrast_is_generalised_least_squares_with_cr2(seed, ratio):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(9), rng.integers(1, 7, 9)))
    n, is_pair = len(groups), groups == groups[:, None]
    W, y = rng.normal(size=(n, 2)), rng.normal(size=(n, 1))
    clusters = Clusters(groups, True, ratio=ratio)
    plain = Contrast.of(
        LeastSquares(W, np.arange(2)), np.eye(3)[1], clusters._replace(ratio=0.0), None
    )
    contrast = plain.generalised(clusters)

    values, axes = np.linalg.eigh(np.eye(n) + ratio * is_pair)
    root = axes / np.sqrt(values) @ axes.T
    Z = root @ np.c_[np.ones(n), W]
    solver = np.linalg.pinv(Z)
    rest, columns = np.eye(n) - Z @ solver, []
    for rows in groups == np.arange(9)[:, None]:
        values, axes = np.linalg.eigh(rest[np.ix_(rows, rows)])
        columns.append(solver[1, rows] @ (axes / np.sqrt(values) @ axes.T) @ rest[rows])
    gram = np.array(columns) @ np.transpose(columns)
    assert_allclose(contrast.row_weights, solver[1] @ root, atol=1e-10)
    assert_allclose(contrast.error(y), np.linalg.norm(columns @ root @ y))
    assert contrast.df == pytest.approx(np.trace(gram) ** 2 / (gram**2).sum())


def test_the_variance_ratio_is_found_in_unequal_groups():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(300), rng.integers(1, 9, 300))
    values = Dependence(groups, 2 / 3).noise(rng, (20, len(groups)), np.inf)[0].T
    assert values.var() == pytest.approx(1, abs=0.05)
    assert Clusters(groups, True).fitted_to(values).ratio == pytest.approx(2, rel=0.1)


def visits(seed, is_case, subject, shift=0.0, memory=0.0, between=0.25):
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 0.6, (len(subject), 8))
    for i in np.flatnonzero(np.diff(subject) == 0) + 1:
        noise[i] = memory * noise[i - 1] + np.sqrt(1 - memory**2) * noise[i]
    noise += rng.normal(0, between, (subject.max() + 1, 8))[subject]
    noise[:, 0] += shift * is_case
    X = pd.DataFrame({"x": np.where(is_case, "b", "a"), "subject": subject})
    return CompositionRegressor("x", groups="subject", **GIVEN), X, np.exp(noise)


def test_correlated_visits_of_a_few_switchers_are_no_effect():
    subject, visit = np.divmod(np.arange(160), 8)
    is_case = (subject < 5) & (visit >= 2 + subject)
    results = [
        anova(*visits(seed, is_case, subject, memory=0.8), n_bootstrap=99, **SEEDED)
        for seed in range(30)
    ]
    assert sum(x.pvalue[0] <= 0.05 for x in results) <= 4
    assert "Few groups carry 'x'" in str(results[0])
    assert "random intercept" in results[0].method


def test_one_more_convert_changes_little():
    subject, visit = np.divmod(np.arange(96), 4)
    found = [
        fold_changes(
            *visits(1, (subject < 12) | ((subject < last) & (visit > 1)), subject, 1.0),
            **SEEDED,
        )
        for last in (14, 15)
    ]
    assert all(
        x.part_pvalue[0, 0] < 0.01 and x.low[0, 0] < np.e < x.high[0, 0] for x in found
    )
    assert_allclose(found[0].estimate, found[1].estimate, rtol=0.1)


def test_the_typical_baseline_moves_all_folds_alike():
    subject = np.arange(96) // 4
    case = visits(1, subject < 12, subject, 1.0)
    typical, total = (
        fold_changes(*case, baseline=x, **SEEDED) for x in ("typical", "total")
    )
    assert_allclose(
        typical.estimate * typical.baseline_change, total.estimate, rtol=0.02
    )


def test_draws_keep_the_subjects():
    subject = np.arange(240) // 8
    model, X, y = visits(0, subject % 2 == 1, subject, between=1.0)

    def between(parts):
        logs = pd.DataFrame((parts / parts.sum(axis=1, keepdims=True)) ** 0.25)
        return logs.groupby(subject).transform("mean").var().sum() / logs.var().sum()

    drawn = model.fit(X, y).sample(X, **SEEDED)
    assert between(drawn) == pytest.approx(between(y), abs=0.15)
    assert between(model.set_params(groups=None).fit(X, y).sample(X, **SEEDED)) < 0.25

    bearings = 90 + 20 * np.log(y[:, 0])
    angles = AngleRegressor("x", convention="compass", groups="subject").fit(
        X, bearings
    )
    drawn = pd.Series(angles.sample(X, **SEEDED))
    assert drawn.groupby(subject).transform("mean").var() > 0.5 * drawn.var()


@pytest.mark.parametrize("report", [effects, fold_changes])
def test_a_noisy_third_level_leaves_a_contrast_alone_and_levels_nest(report):
    rng, level = np.random.default_rng(0), np.arange(90) // 30
    y = np.exp(rng.normal(size=(90, 8)) * np.where(level == 2, 0.6, 0.05)[:, None])
    y[level == 1, 0] *= 1.1
    X, model = (
        pd.DataFrame({"x": np.array([*"abc"])[level]}),
        CompositionRegressor("x", **GIVEN),
    )
    alone, narrow, wide = (
        report(model, X[:60], y[:60], **SEEDED),
        *(
            report(model, X, y, level=x, n_bootstrap=999, **SEEDED)
            for x in (0.95, 0.99)
        ),
    )
    assert_allclose(
        (narrow.high - narrow.low)[0], (alone.high - alone.low)[0], rtol=0.5
    )
    assert (wide.low < narrow.low).all() and (narrow.high < wide.high).all()
    none = report is fold_changes
    assert ((narrow.low > none) | (narrow.high < none)).tolist() == (
        narrow.part_pvalue <= 0.05
    ).tolist()
    usual = narrow.part_pvalue[narrow.part_pvalue > 0.01]
    if report is effects:  # a fold's p-value may be Welch's
        assert_allclose(1000 * usual, np.rint(1000 * usual))


def test_a_steep_fold_has_the_interval_of_least_squares():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame({"x": rng.normal(size=60)}), np.exp(rng.normal(0, 0.2, (60, 8)))
    y[:, 0] *= np.exp(2 * X.x)
    others = [f"y{j}" for j in range(1, 8)]
    found = fold_changes(
        CompositionRegressor("x", **GIVEN), X, y, baseline=others, **SEEDED
    )
    line = linregress(X.x, np.log(y[:, 0] / y[:, 1:].sum(axis=1)))
    assert np.log(found.estimate[0, 0]) == pytest.approx(line.slope, abs=0.03)
    assert np.log(found.high / found.low)[0, 0] == pytest.approx(
        4 * line.stderr, rel=0.5
    )
    assert "x (+1)" in str(found) and found.features == ["x"]


def test_no_seed_decides_a_finding_in_thinned_counts():
    rng = np.random.default_rng(0)
    shares = np.exp(rng.normal(0, 2, 40) + rng.normal(size=(60, 40)))
    counts = rng.multinomial(
        np.tile([300, 3000], 30), shares / shares.sum(axis=1, keepdims=True)
    )
    X, model = pd.DataFrame({"x": ["a", "b"] * 30}), CompositionRegressor("x", **GIVEN)
    first, second = (fold_changes(model, X, counts, random_state=x) for x in (0, 1))
    assert np.nanmax(np.abs(first.part_pvalue - second.part_pvalue)) < 0.1
    assert "thinned" in first.method and "thinned" in str(first)
    table = first.summary_frame()
    assert_allclose(table.pvalue, first.part_pvalue[0])
    assert_allclose(table.prevalence_before, (counts[::2] > 0).mean(axis=0))
    assert (
        table.censored == ((table.prevalence_before < 0.5) & table.estimate.notna())
    ).all()


@pytest.mark.parametrize("turns", [[0, 90, 180, 270], [0, 30, 180], [0, 200, 100, 340]])
def test_turns_inside_groups_add_as_rotations(turns):
    rng, (bird, level) = (
        np.random.default_rng(0),
        np.divmod(np.arange(12 * len(turns)), len(turns)),
    )
    y = (
        rng.uniform(0, 360, 12)[bird]
        + np.array(turns)[level]
        + rng.normal(0, 10, len(bird))
    )
    X = pd.DataFrame({"bird": bird, "x": np.array([*"abcd"])[level]})
    found = effects(
        AngleRegressor("x", convention="compass", groups="bird"), X, y % 360, **SEEDED
    )
    assert (np.abs(found.estimate) <= 180).all() and (found.high - found.low < 40).all()
    assert (np.abs((found.estimate[:, 0] - turns[1:] + 180) % 360 - 180) < 12).all()
    assert (found.part_pvalue < 0.01).all() and (found.contrast_pvalue < 0.01).all()


def test_tight_pairs_of_angles_get_students_test():
    rng, (bird, is_second) = np.random.default_rng(3), np.divmod(np.arange(14), 2)
    y = rng.uniform(50, 300, 7)[bird] + 2 * is_second + rng.normal(0, 2, 14)
    model, X = (
        AngleRegressor("x", convention="compass", groups="bird"),
        pd.DataFrame({"bird": bird, "x": is_second}),
    )
    found, student = (
        effects(model, X, y, n_bootstrap=4999, **SEEDED),
        ttest_rel(y[1::2], y[::2]),
    )
    assert found.part_pvalue[0, 0] == pytest.approx(student.pvalue, abs=0.03)
    assert_allclose(
        [found.low[0, 0], found.high[0, 0]], student.confidence_interval(), atol=0.4
    )


@pytest.mark.parametrize(
    "report, options",
    [(effects, {}), (effects, {"scale": "ratio"}), (fold_changes, {})],
)
def test_an_interaction_says_which_part_diverges(report, options):
    subject, month = np.divmod(np.arange(120), 4)
    model, X, y = visits(0, subject % 2 == 1, subject, between=0.5)
    X, model = X.assign(month=month), model.set_params(formula="x * month")
    y[:, 0] *= np.exp(0.6 * month * (X.x == "b"))
    found = report(model, X, y, features="x:month", **options, **SEEDED)
    assert found.features == ["month (+1) × x: b vs a"]
    assert found.pvalue[0] < 0.01 and found.part_pvalue[0, 0] < 0.01
    slopes = report(model, X, y, features="month", by="x", **options, **SEEDED).estimate
    expected = (
        slopes[1] / slopes[0] if found.scale == "ratio" else slopes[1] - slopes[0]
    )
    assert found.estimate[0, 0] == pytest.approx(expected[0], rel=0.15)
    with pytest.raises(ValueError, match="no interaction"):
        report(model.set_params(formula="x + month"), X, y, features="x:month")


def test_one_sample_of_angles_takes_groups_and_its_bootstrap_has_its_mean():
    rng, night = np.random.default_rng(0), np.arange(100) // 10
    y = 100 + rng.normal(0, 20, 10)[night] + rng.normal(0, 1, 100)
    model = AngleEstimator(convention="compass", df=2)
    by_night = model.fit(y.reshape(10, 10).mean(axis=1)).alpha95_
    assert model.fit(y, groups=night).alpha95_ == pytest.approx(by_night, rel=0.02)
    found = bootstrap(model, y, n_bootstrap=20, **SEEDED).estimate
    assert_allclose(
        [found["mean_angles"][0], found["centre_angles"][0]],
        [model.mean_, model.centre_],
    )


def test_long_subjects_do_not_set_the_null_fit():
    groups = np.repeat(np.arange(6), [40, 40, 1, 1, 1, 1])
    weights = Clusters(groups, True, ratio=2.0).row_weights(np.zeros((84, 1)))[0]
    covariance = np.eye(84) + 2.0 * (groups == groups[:, None])
    by_least_squares = np.linalg.solve(covariance, np.ones(84))
    assert_allclose(weights, by_least_squares / by_least_squares.mean())


def test_rarefied_rows_are_resampled_as_they_were_drawn():
    """Averaged subsamples vary less than shallow rows, and their skew then misleads."""
    rng, is_deep = np.random.default_rng(0), np.arange(60) >= 30
    means = rng.lognormal(-1, 0.5, 1500) * np.where(is_deep, 20, 1)[:, None]
    model = CompositionRegressor(power=0.2, df=8, rank=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of parts that are never seen
        found = fold_changes(
            model, is_deep[:, None], rng.poisson(means), random_state=0
        )
    assert np.nanmin(found.part_qvalue) > 0.1
