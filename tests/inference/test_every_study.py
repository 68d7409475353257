"""Responses, groups, depths, censoring and wrappers, crossed through every function."""

import traceback
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline

from esag_learn import (
    ESAG,
    AngleRegressor,
    CompositionRegressor,
    ESAGEstimator,
    ESAGRegressor,
    inference,
)
from esag_learn._study.study import fit_study
from esag_learn.inference import anova, covariate_test, effects, fold_changes
from esag_learn.plotting import PredictionDisplay
from esag_learn.preprocessing import (
    AnglesToSphere,
    CompositionToSphere,
    FlipToHemisphere,
)

FEW = {"n_bootstrap": 9, "random_state": 0}
CALLS = {
    "anova": FEW,
    "bootstrap": FEW,
    "covariate_test": {"features": ["age"], **FEW},
    "effects": FEW,
    "fold_changes": FEW,
    "isotropy_test": FEW,
    "outliers": {},
    "prediction_region": {"level": 0.8, **FEW},
    "standard_errors": {},
}


def on_sphere(step=None):
    columns = make_column_transformer(("passthrough", ["arm", "age"]))
    model = ESAGRegressor(df=np.inf)
    if step is not None:
        model = TransformedTargetRegressor(model, transformer=step, check_inverse=False)
    return make_pipeline(columns, model)


MODELS = {
    "vectors": on_sphere(),
    "angles": AngleRegressor("arm + age", convention="compass"),
    "wrapped angles": on_sphere(AnglesToSphere("compass")),
    "counts": CompositionRegressor("arm + age"),
    "wrapped counts": on_sphere(CompositionToSphere()),
    "amounts": CompositionRegressor("arm + age"),
}


def study(kind, seed):
    """The seed's bits give groups, uneven visits, and a depth or limit that varies."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(16), rng.integers(2, 7, 16) if seed & 2 else 4)
    X = pd.DataFrame({"arm": subject % 2, "age": rng.uniform(0, 2, len(subject))})
    logs = 0.5 * (rng.normal(size=(16, 5))[subject] + rng.normal(size=(len(X), 5)))
    amounts = np.exp(logs - np.arange(5))
    shares, harder = amounts / amounts.sum(axis=1, keepdims=True), 4**X.age * (seed & 4)
    y = {
        "vectors": logs[:, :3] + 3,
        "angles": 40 * logs[:, 0] % 360,
        "counts": rng.multinomial((60 + 10 * harder).astype(int), shares),
        "amounts": amounts * (amounts > 0.005 * harder.to_numpy()[:, None]),
    }[kind.removeprefix("wrapped ")]
    return X, y, subject if seed & 1 else None


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [0, 5, 7])
@pytest.mark.parametrize("kind", MODELS)
def test_each_call_answers_or_refuses_in_our_words(kind, seed):
    X, y, groups = study(kind, seed)
    answered, model = [], clone(MODELS[kind]).fit(X, y)
    for name, options in CALLS.items():
        grouped = {} if name in ("isotropy_test", "outliers") else {"groups": groups}
        try:
            result = getattr(inference, name)(model, X, y, **grouped, **options)
        except ValueError as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            assert "esag_learn" in last.filename and last.line.startswith("raise"), name
        else:
            answered += [name] * bool(repr(result))
    assert {"anova", "covariate_test", "effects", "bootstrap"} <= set(answered)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("test", [anova, partial(covariate_test, features=[0])])
@pytest.mark.parametrize(
    "model",
    [
        CompositionRegressor(),
        TransformedTargetRegressor(ESAGRegressor(), transformer=CompositionToSphere()),
    ],
)
def test_depth_alone_is_no_effect(model, test):
    x, pvalues = np.arange(120) % 2, []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        p = np.exp(np.linspace(0, -5, 6) + 0.4 * rng.normal(size=(120, 6)))
        y = rng.multinomial(np.where(x, 1000, 50), p / p.sum(axis=1, keepdims=True))
        pvalues.append(test(model, x[:, None], y, random_state=seed).pvalue)
    assert np.count_nonzero(np.array(pvalues) <= 0.05) <= 1


def test_a_sphere_models_intervals_cover_its_true_change():
    x, covered = np.arange(60)[:, None] % 2, []
    means = np.array([[0, 0, 6.0], [2, 0, 6]])
    truth = np.diff(means / np.linalg.norm(means, axis=1, keepdims=True), axis=0)
    for seed in range(40):
        y = ESAG(means[x[:, 0]], [1, 0.5]).rvs(random_state=seed)
        found = effects(ESAGRegressor(df=np.inf), x, y, random_state=seed)
        covered.append((found.low <= truth) & (truth <= found.high))
    assert 0.88 < np.mean(covered) < 1


def test_a_region_of_axes_holds_both_ends():
    Y = ESAG([0, 0, 8], [1, 1]).rvs(60, 0) * np.resize([1, -1], 60)[:, None]
    model = make_pipeline(FlipToHemisphere(), ESAGEstimator())
    region = inference.prediction_region(model, Y, level=0.9, random_state=0)
    assert region.contains(Y).mean() == region.contains(-Y).mean() > 0.85


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("groups", ["site", None])
def test_a_level_with_one_unit_has_no_band(groups):
    rng, site = np.random.default_rng(0), np.arange(120) // 6
    y = np.exp(0.4 * (rng.normal(size=(120, 3)) + rng.normal(size=(20, 3))[site]))
    is_rare = (site if groups else np.arange(120)) == 0
    X = pd.DataFrame({"soil": np.where(is_rare, "peat", "clay"), "site": site})
    model = CompositionRegressor("soil", groups=groups).fit(X, y)
    low, high = PredictionDisplay.from_estimator(
        model, X, y, feature="soil", band="mean"
    ).band
    assert (high > low)[0].all() and np.isnan(high[1]).all()


def test_the_reference_dummy_is_named_as_such():
    X = pd.get_dummies(pd.DataFrame({"site": np.resize([*"abc"], 60)})).astype(float)
    with pytest.raises(ValueError, match="reference level of 'site'"):
        effects(ESAGRegressor(), X, ESAG([0, 0, 8]).rvs(60, 0), features=["site_a"])


def test_a_uniformity_test_prints_its_decisive_statistic():
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    noise = 0.6 * np.random.default_rng(0).normal(size=(200, 3))
    found = inference.uniformity_test(np.tile(corners, (50, 1)) + noise)
    assert (found.statistic_name, found.df) == ("harmonic", 7) and found.statistic > 24


def test_unequal_spreads_are_few_discoveries():
    wide, found = np.arange(60)[:, None] >= 30, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        amounts = np.exp(rng.normal(size=(60, 12)) * np.where(wide, 1.5, 0.5))
        y = rng.multinomial(200, amounts / amounts.sum(axis=1, keepdims=True))
        model = CompositionRegressor(power=0.25, df=8, rank=1).fit(wide, y)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            reports = [
                x(model, wide, y, random_state=0) for x in (effects, fold_changes)
            ]
        found.append([(x.part_qvalue <= 0.1).any() for x in reports])
    assert (np.sum(found, axis=0) <= 4).all()


def test_intervals_cover_large_folds_of_rare_parts():
    treated, covered = np.arange(100)[:, None] < 50, []
    folds = np.where(np.arange(100) % 7 == 0, 1 / 50, 1.0)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        means = rng.lognormal(2, 0.5, 100) * rng.lognormal(0, 0.4, (100, 100))
        y = rng.poisson(means * folds**treated)
        found = fold_changes(CompositionRegressor(), treated, y, random_state=seed)
        covered += [*((found.low[0] <= folds) & (folds <= found.high[0]))[folds < 1]]
    assert np.mean(covered) > 0.9


def test_a_sphere_models_ratios_cover_the_true_folds():
    x, covered = (np.arange(70)[:, None] >= 55) * 1, []
    means = np.array([[12, 9, 9.0], [12, 9, 4]])
    shares = means**2 / (means**2).sum(axis=1, keepdims=True)
    model = TransformedTargetRegressor(
        ESAGRegressor(df=np.inf), transformer=CompositionToSphere(), check_inverse=False
    )
    for seed in range(40):
        y = ESAG(means[x[:, 0]]).rvs(random_state=seed) ** 2
        found = effects(model, x, y, scale="ratio", random_state=seed)
        truth = shares[1] / shares[0]
        covered.append((found.low <= truth) & (truth <= found.high))
    assert 0.88 < np.mean(covered) < 1


def visits_of_counts(seed, depth=500):
    """Twenty subjects, each with six nearly equal visits."""
    rng, subject = np.random.default_rng(seed), np.arange(20).repeat(6)
    X = pd.DataFrame({"arm": subject % 2, "age": rng.normal(size=120)})
    logs = rng.normal(size=(20, 4))[subject] + 0.05 * rng.normal(size=(120, 4))
    shares = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    return X, rng.multinomial(depth, shares), subject


def test_the_bootstrap_of_compositions_resamples_whole_groups():
    X, counts, subject = visits_of_counts(0)
    model, options = CompositionRegressor("age"), {"n_bootstrap": 60, "random_state": 0}
    by_row, by_group = (
        inference.bootstrap(model, X, counts, groups=groups, **options)
        for groups in (None, subject)
    )
    errors = [x.standard_error["expected_shares"].sum() for x in (by_row, by_group)]
    assert errors[1] / errors[0] == pytest.approx(np.sqrt(6), rel=0.3)


def test_a_rarefied_null_model_keeps_its_covariates():
    rng, arm = np.random.default_rng(0), np.arange(120) % 2
    X = pd.DataFrame({"arm": arm, "age": rng.normal(size=120)})
    logs = np.outer(X.age, [1, -1, 0, 0]) + 0.1 * rng.normal(size=(120, 4))
    shares = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    counts = rng.multinomial(np.where(arm, 5000, 500), shares)
    study = fit_study(MODELS["wrapped counts"], X, counts, "a test")
    model, tables = study.comparable((arm[:, None] - 0.5) / np.sqrt(30))
    assert tables[0].tables[0].totals.max() < 5000
    slopes = model.fit(tables[0]).mu_coef[:, 1]
    assert slopes[0] > slopes[2] > slopes[1]
