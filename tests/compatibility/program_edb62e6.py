"""A seeded program that uses every name and option that the third release added.

That release also gives the answers of the earlier programs, which use the rest.
"""

import numpy as np
import pandas as pd
from recording import attributes
from sklearn.datasets import load_iris

import esag_learn as el
from esag_learn import datasets, inference, metrics, plotting, preprocessing

# How far answers that rest on draws, folds or a search may move: relative, absolute.
NOISE = {
    "hidden_cells": (0.05, 0.02),
    "chosen_settings": (0.05, 0.02),
    "imputation": (0.15, 0.02),
    "reports": (0.1, 0.02),
    "regions_and_outliers": (0.2, 0.05),
    "displays": (0.1, 0.05),
}

N, RNG = 150, np.random.default_rng(0)
SHEET = pd.DataFrame(
    {
        "site": [*"abc"] * 50,
        "depth": RNG.uniform(1, 9, N),
        "day": pd.date_range("2020", periods=N),
    }
)
SHIFTS = np.outer(SHEET.site == "b", [0.8, 0, 0, 0]) + np.outer(
    SHEET.depth, [0, 0.1, 0, 0]
)
PARTS_TABLE = pd.DataFrame(
    RNG.lognormal(SHIFTS + np.array([3, 2, 2, 0]), 0.4), columns=["Ca", "Mg", "K", "As"]
)
CENSORED = PARTS_TABLE.mask(PARTS_TABLE < 0.7, 0)
COUNTS = np.floor(1.5 * PARTS_TABLE)
ANGLES = pd.DataFrame(
    RNG.normal([40, 30] + 20 * SHIFTS[:, :2], 4), columns=["dec", "inc"]
)
GIVEN = {"power": 0.2, "df": 8, "shape_alpha": 0.05}
GROUPS, SEEDED = np.arange(N) // 3, {"random_state": 0}


def numbers(frame, names):
    return frame[names.split()].to_numpy(float)


def lengths(*lists):
    return [len(name) for names in lists for name in names]


def regression(table=PARTS_TABLE, formula="site + depth", **settings):
    return el.CompositionRegressor(formula, **GIVEN, **settings).fit(SHEET, table)


def whole_tables():
    for formula, settings in (
        (None, {"n_jobs": 1, "verbose": False}),
        ("site * log(depth)", {"alpha": 0.01}),
        ("C(site, contr.treatment('b')) + bs(depth, df=4)", {}),
        ("site + scale(depth)", {"alpha": 0.1, "l1_ratio": 0.5}),
        ("site", {"shape_formula": "depth", "random_state": 1}),
    ):
        fit = regression(formula=formula, **settings)
        yield from (fit.predict(SHEET[:3]), fit.score_samples(SHEET, PARTS_TABLE)[:3])
        yield attributes(fit, "power_ df_ shape_alpha_ n_features_in_")
        yield lengths(fit.terms_, fit.parts_, fit.feature_names_in_)
        yield fit.regressor_.log_likelihood_, *fit.regressor_.mu_coef_.shape
    weights = 1 + np.arange(N) % 2
    fit = el.CompositionRegressor("site", **GIVEN).fit(SHEET, PARTS_TABLE, weights)
    yield fit.score(SHEET, PARTS_TABLE, weights)
    yield metrics.simplex_log_likelihood_scorer(fit, SHEET, PARTS_TABLE)
    yield fit.sample(SHEET[:2], 0)
    fit = el.CompositionEstimator(power=0.2, df=8, alpha=0.05).fit(PARTS_TABLE)
    yield from attributes(fit, "mean_ centre_ power_ df_ alpha_")
    yield from (fit.score(PARTS_TABLE), fit.score_samples(PARTS_TABLE[:3]))
    yield fit.sample(2, 0)


def angles():
    settings = {"df": 8, "shape_alpha": 0.05}
    fit = el.AngleRegressor("site + depth", convention="dec_inc", **settings)
    fit.fit(SHEET, ANGLES)
    yield from (fit.predict(SHEET[:3]), fit.score_samples(SHEET, ANGLES)[:3])
    yield from (fit.sample(SHEET[:2], 0), fit.regressor_.mu_coef_)
    yield fit.score(SHEET, ANGLES), fit.df_, fit.shape_alpha_, len(fit.terms_)
    yield inference.effects(fit, SHEET, ANGLES, n_bootstrap=12, **SEEDED).estimate
    radians = np.radians(ANGLES.dec.to_numpy())
    fit = el.AngleRegressor("site", convention="compass", degrees=False, **settings)
    yield fit.fit(SHEET, radians).predict(SHEET[:3])
    both = ANGLES * np.where(GROUPS % 2, -1, 1)[:, None] ** [0, 1]
    both["dec"] += 180 * (GROUPS % 2)
    for options in {}, {"groups": GROUPS}:
        result = inference.reversal_test(both, n_bootstrap=99, **options, **SEEDED)
        yield numbers(result.to_frame(), "angle critical_angle pvalue")
        yield *result.counts, len(result.classification)


def hidden_cells():
    as_text = CENSORED.astype(object).mask(CENSORED == 0, "<0.7")
    gaps = CENSORED.mask(np.outer(np.arange(N) % 10 == 0, [0, 0, 1, 0]) > 0)
    for table, limits in (
        (COUNTS, None),
        (CENSORED, {"As": 0.7}),
        (CENSORED, 0 * CENSORED + 0.7),
        (as_text, None),
        (gaps, 0.7),
    ):
        fit = regression(table, detection_limits=limits)
        yield from (fit.predict(SHEET[:3]), fit.score(SHEET, table))
    draws = regression(COUNTS).sample(pd.concat([SHEET] * 20), 0, totals=60)
    yield from (draws.mean(axis=0) / 60, (draws == 0).mean())
    fit = el.CompositionEstimator(power=0.2, df=8, alpha=0.05).fit(COUNTS)
    yield from (fit.mean_, fit.centre_, fit.sample(3, 0, totals=9).sum(axis=1))


def chosen_settings():
    for table in PARTS_TABLE, COUNTS:
        fit = el.CompositionRegressor("site").fit(SHEET, table)
        yield from (fit.predict(SHEET[:3]), fit.regressor_.mu_coef_.shape)
        yield 0 < fit.power_ <= 1, fit.df_ >= 1, fit.shape_alpha_ >= 0
        fit = el.CompositionEstimator().fit(table)
        yield *fit.mean_, *fit.centre_, fit.alpha_ >= 0
    fit = el.AngleRegressor("site", convention="dec_inc").fit(SHEET, ANGLES)
    yield fit.predict(SHEET[:3])


def imputation():
    imputer = preprocessing.CompositionImputer(
        detection_limits={"As": 0.7}, df=20, n_imputations=30, random_state=1
    )
    hidden = (CENSORED == 0).to_numpy()
    yield imputer.fit_transform(CENSORED)[hidden].mean()
    yield imputer.sample(CENSORED, 0)[:, hidden].mean(), imputer.detection_limits_[3]
    yield lengths(imputer.get_feature_names_out())


def reports():
    for table in PARTS_TABLE, COUNTS:
        fit = regression(table)
        result = inference.anova(fit, SHEET, table, groups=GROUPS, **SEEDED)
        yield numbers(result.to_frame(), "df explained pvalue")
        yield (
            *lengths(result.terms),
            *(result.statistic > 0),
            *result.spread_pvalue.shape,
        )
        for options in {"scale": "ratio"}, {"reference": {"site": "b"}, "step": "sd"}:
            result = inference.effects(fit, SHEET, table, **options, **SEEDED)
            yield numbers(result.to_frame(), "estimate low high")
            yield lengths(result.features, result.outputs, [result.scale, result.units])
        yield result.pvalue[0], result.part_pvalue[0, 0], result.part_qvalue[0, 0]
        result = inference.standard_errors(fit, SHEET, table)
        yield from (result.estimate, result.standard_error, len(result.units))
        result = inference.bootstrap(fit, SHEET, table, n_bootstrap=20, **SEEDED)
        yield result.confidence_interval(0.5)["expected_shares"]
        yield inference.covariate_test(
            fit, SHEET, table, features=["site"], **SEEDED
        ).pvalue
    test = el.GoodnessOfFit(fit, statistic="omnibus", n_bootstrap=9, **SEEDED)
    test.fit(SHEET, COUNTS, groups=np.arange(N) // 2)
    yield len(test.to_frame()), *test.transform(SHEET, COUNTS).shape
    yield test.residuals(SHEET, COUNTS)[:3]
    X, y = datasets.make_esag_regression(N, link="log", random_state=0)
    result = inference.anova(el.ESAGRegressor(link="log"), X, y, **SEEDED)
    yield numbers(result.to_frame(), "df statistic explained pvalue")


def regions_and_outliers():
    region = inference.prediction_region(
        regression(), SHEET, PARTS_TABLE, level=0.8, **SEEDED
    )
    yield region.contains(PARTS_TABLE).mean(), *region.semi_axes.mean(axis=0)
    iris = load_iris().data[:50]
    region = inference.prediction_region(
        el.ESAGEstimator(), iris, level=0.8, method="conformal", **SEEDED
    )
    yield region.contains(iris).mean(), *region.semi_axes
    spoilt = PARTS_TABLE.copy()
    spoilt.loc[7, "K"] *= 1000
    result = inference.outliers(regression(spoilt), SHEET, spoilt)
    yield result.qvalue.argmin() == 7, result.part[7] == "K", result.too_high[7]
    yield result.pvalue[7], result.pvalue.mean(), len(result.to_frame())


def displays():
    fit = regression()
    display = plotting.OrdinationDisplay.from_estimator(
        fit, SHEET, PARTS_TABLE, by="site", level=0.9
    )
    yield from (display.scores[:3], display.loadings, display.explained)
    yield display.plot().groups[:3]
    display = plotting.PredictionDisplay.from_estimator(
        fit, SHEET, PARTS_TABLE, feature="site"
    )
    yield from (display.prediction, display.band)
    yield plotting.ResidualDisplay.from_estimator(fit, SHEET, PARTS_TABLE).residuals[:3]
    yield plotting.QQDisplay.from_estimator(fit, SHEET, PARTS_TABLE).observed[::30]


PARTS = (
    whole_tables,
    angles,
    hidden_cells,
    chosen_settings,
    imputation,
    reports,
    regions_and_outliers,
    displays,
)
