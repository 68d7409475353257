"""A seeded program that uses every name and option that the fourth release added.

That release also gives the answers of the earlier programs, which use the rest.
"""

import numpy as np
import pandas as pd
from recording import attributes

import esag_learn as el
from esag_learn import inference, plotting, preprocessing

# How far answers that rest on draws, folds or a search may move: relative, absolute.
NOISE = {
    "low_rank_tables": (0.05, 0.02),
    "full_shape_with_zeros": (0.05, 0.02),
    "table_estimates": (0.1, 0.02),
    "table_tests": (0.1, 0.02),
    "displays": (0.1, 0.05),
}

RNG, SEEDED = np.random.default_rng(0), {"random_state": 0}

CLASSES = np.arange(240) % 3
WIDE = (
    4 * RNG.standard_normal((3, 70))[CLASSES]
    + RNG.standard_normal((240, 2)) @ RNG.standard_normal((2, 70))
    + RNG.standard_normal((240, 70))
)

N = 90
SHEET = pd.DataFrame(
    {
        "subject": np.repeat([f"s{i}" for i in range(N // 3)], 3),
        "arm": np.repeat(["control", "drug"], N // 2),
        "site": np.repeat([*"abc"] * 10, 3),
        "week": np.tile([0.0, 2.0, 4.0], N // 3),
    }
)
LOGS = RNG.normal([3, 3, 2, 2, 1, 1, 0, -1], 0.5, (N, 8))
LOGS[:, 0] += 0.9 * (SHEET.arm == "drug")
LOGS[:, 2] += 0.2 * SHEET.week
COUNTS = pd.DataFrame(np.floor(2 * np.exp(LOGS)), columns=[*"ABCDEFGH"])
HOURS = RNG.normal(23 + 2 * (SHEET.arm == "drug") + 0.3 * SHEET.week, 1.2) % 24
POLES = pd.DataFrame(RNG.normal([40, 55], [6, 4], (N, 2)), columns=["dec", "inc"])


def composition(**settings):
    model = el.CompositionRegressor("arm * week + site", power=0.3, df=8, **settings)
    return model.fit(SHEET, COUNTS)


def clock():
    model = el.AngleRegressor("arm + week", convention="clock", df=8, groups="subject")
    return model.fit(SHEET, HOURS)


def ranks():
    one_class = WIDE[CLASSES == 0]
    for rows, rank in (one_class, 2), (one_class, "auto"), (one_class[:, :6], 1):
        model = el.ESAGEstimator(rank=rank).fit(rows)
        yield from attributes(model, "rank_ concentration_ log_likelihood_")
        yield from (model.mu_[:5], model.eigenvalues_[-3:], model.bic(rows))
    classifier = el.ESAGClassifier(rank=2).fit(WIDE, CLASSES)
    yield from (classifier.rank_, classifier.score_samples(WIDE[:4]))
    mixture = el.ESAGMixture(3, rank=2, **SEEDED).fit(WIDE)
    yield from (mixture.rank_, mixture.weights_, mixture.score(WIDE))


def samples_of_angles():
    for angles, settings in (
        (HOURS, {"convention": "clock"}),
        (HOURS * 7.5, {"convention": "compass", "period": 180}),
        (POLES, {"convention": "dec_inc"}),
    ):
        model = el.AngleEstimator(df=8, **settings).fit(angles)
        yield from attributes(model, "mean_ centre_ resultant_length_ kappa_ alpha95_")
        yield from (model.score(angles), model.sample(3, **SEEDED))
    to_sphere = preprocessing.AnglesToSphere("circular", period=24).fit(HOURS[:, None])
    yield to_sphere.transform(HOURS[:3, None])
    yield clock().predict(SHEET.iloc[[0, 1, -1]])


def uniformity_statistics():
    vectors = np.random.default_rng(1).normal(0.2, 1, (40, 3))
    yield inference.uniformity_test(vectors).statistic
    for options in {}, {"towards": [1, 1, 1]}, {"groups": np.arange(40) // 2}:
        result = inference.uniformity_test(vectors, method="rayleigh", **options)
        yield from attributes(result, "statistic pvalue df")


def default_uniformity_pvalues():
    vectors = np.random.default_rng(1).normal(0.2, 1, (40, 3))
    yield inference.uniformity_test(vectors).pvalue
    yield inference.uniformity_test(vectors, n_bootstrap=199, **SEEDED).pvalue
    yield inference.uniformity_test(HOURS[:6], convention="clock", period=24).pvalue


def low_rank_tables():
    fit = composition(rank=2)
    yield from (fit.predict(SHEET.iloc[[0, -1]]), fit.score(SHEET, COUNTS), fit.rank_)
    yield fit.loadings_.shape
    model = el.CompositionEstimator(rank=1, power=0.3, df=8).fit(COUNTS)
    yield from (model.mean_, model.centre_, model.score(COUNTS))


def full_shape_with_zeros():
    fit = composition(rank=None, shape_alpha=0.05)
    yield from (fit.predict(SHEET.iloc[[0, -1]]), fit.score(SHEET, COUNTS))


def reports():
    fit, options = composition(rank=2, groups="subject"), {"n_bootstrap": 999, **SEEDED}
    return [
        inference.fold_changes(fit, SHEET, COUNTS, features=["arm"], **options),
        inference.fold_changes(
            fit, SHEET, COUNTS, features=["week"], baseline="B", step=2, **options
        ),
        inference.effects(
            fit, SHEET, COUNTS, features=["site"], reference="pairwise", **options
        ),
        inference.effects(
            fit, SHEET, COUNTS, features=["arm"], by={"week": [0, 4]}, **options
        ),
    ]


def table_estimates():
    for result in reports():
        yield from (result.estimate[:, :4], result.mean_share, result.prevalence)
        yield [len(name) for name in result.features]
    yield result.by_values


def table_tests():
    for result in reports():
        yield from (
            result.low[:, :4],
            result.high[:, :4],
            result.contrast_pvalue < 0.01,
        )
    for fit, y in (composition(rank=2, groups="subject"), COUNTS), (clock(), HOURS):
        result = inference.anova(fit, SHEET, y, **SEEDED)
        yield from (result.pvalue < 0.01, result.explained, result.least_pvalue)


def displays():
    result = reports()[0]
    yield len(plotting.EffectsDisplay.from_result(result, kind="volcano").figure_.axes)
    display = plotting.RegionDisplay.from_estimator(clock(), SHEET, HOURS, by="site")
    yield from (display.directions[:3], display.groups[::15])


PARTS = (
    ranks,
    samples_of_angles,
    uniformity_statistics,
    default_uniformity_pvalues,
    low_rank_tables,
    full_shape_with_zeros,
    table_estimates,
    table_tests,
    displays,
)
