"""A seeded program that uses every name and option that the second release added.

That release also gives the answers of `program_500f2de.py`, which uses the rest.
"""

import numpy as np
import pandas as pd
from recording import attributes
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.datasets import load_iris
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import esag_learn as el
from esag_learn import datasets, inference, metrics, plotting, preprocessing

IRIS, SPECIES = load_iris(return_X_y=True)
Y = el.ESAG([2, -2, 3, -3], [2, 3, 5, 8, 2], df=4).rvs(120, 0)
X, y = datasets.make_esag_regression(150, n_dims=3, link="log", random_state=0)
GROUPS, SEEDED = np.arange(150) // 3, {"n_bootstrap": 12, "random_state": 0}
CONSTANT = {"link": "log", "gamma_features": []}
SHEET = pd.DataFrame({"site": [*"abc"] * 50, "depth": X[:, 0]})
PARTS_TABLE = pd.DataFrame(
    np.random.default_rng(0).gamma([30, 20, 10] + 4 * X[:, :1] * [1, -1, 0]),
    columns=["sand", "silt", "clay"],
)
ANGLES = np.random.default_rng(0).normal([40, 30] + 3 * X, 4)


def wrapped(transformer, **settings):
    coding = make_column_transformer(
        (OneHotEncoder(), ["site"]), remainder="passthrough"
    )
    steps = make_pipeline(coding, el.ESAGRegressor(**CONSTANT, **settings))
    return TransformedTargetRegressor(
        steps, transformer=transformer, check_inverse=False
    )


def numbers(frame, names):
    return frame[names.split()].to_numpy(float)


def distribution():
    esag = el.ESAG([2, -2, 3], [2, 3], df=3)
    yield esag.df, *esag.logpdf(Y[:3, :3]), *esag.tail_probability(Y[:3, :3])
    yield from (esag.rvs(2, 0), esag.region(0.9).to_frame().to_numpy())
    yield el.ESAG.from_covariance(esag.mu, esag.covariance, df=5).pdf(Y[:2, :3])
    yield el.ESAG.from_paine([1, 3, 5], [2, 6], df=1).pdf(Y[:2, :3])


def chosen_settings():
    for rows in Y, Y[:15]:
        fit = el.ESAGEstimator(df="auto", alpha="auto").fit(rows)
        yield from (attributes(fit, "df_ alpha_ log_likelihood_"), fit.mu_)
    for settings in (
        {"df": "auto", "shape_alpha": "auto"},
        {"df": 5, "shape_alpha": 0.1, "verbose": False},
        {"alpha": 0.3, "l1_ratio": 0.5},
    ):
        fit = el.ESAGRegressor(**CONSTANT, **settings).fit(X, y)
        yield from (attributes(fit, "df_ shape_alpha_ log_likelihood_"), fit.mu_coef_)
    mixture = el.ESAGMixture(2, df="auto", random_state=0).fit(IRIS)
    yield mixture.df_, mixture.score(IRIS, sample_weight=1 + SPECIES)
    classifier = el.ESAGClassifier(df=6, alpha="auto").fit(IRIS, SPECIES)
    yield classifier.df_, classifier.alpha_, *classifier.predict_proba(IRIS[70:71])[0]


def transformers():
    with_zero = IRIS * (np.arange(600).reshape(150, 4) != 3)
    for settings in (
        {"power": "auto", "zeros": "replace"},
        {"power": 0.2, "zeros": 0.05},
    ):
        to_sphere = preprocessing.CompositionToSphere(**settings).fit(with_zero)
        yield from (to_sphere.power_, to_sphere.transform(with_zero[:2]))
        yield to_sphere.log_jacobian(with_zero[:2])
    yield preprocessing.AnglesToSphere("compass").fit_transform([[30], [200]])
    rows = IRIS * np.where(SPECIES, 1, -1)[:, None]
    flip = preprocessing.FlipToHemisphere().fit(rows)
    yield from (flip.axis_, flip.polarity(rows[::50]), flip.transform(rows[:2]))
    yield flip.inverse_transform(rows[:2])


def fit_tests():
    for model, data in (
        (el.ESAGEstimator(df=4), [Y]),
        (el.ESAGRegressor(**CONSTANT), [X, y]),
    ):
        test = el.GoodnessOfFit(model, statistic="omnibus", **SEEDED).fit(*data)
        yield from (test.null_distribution_, numbers(test.to_frame(), "pvalue"))
        yield test.summary().startswith("Goodness of fit")
        display = plotting.NullDistributionDisplay.from_estimator(test)
        yield list(display.component_pvalues.values())


def sign_flips():
    model = el.ESAGRegressor(link="log")
    for options in (
        {"method": "flip"},
        {"affects": "direction"},
        {"groups": GROUPS, "affects": "gamma"},
        {"statistic": "m"},
    ):
        result = inference.covariate_test(
            model, X, y, features=[1], **options, **SEEDED
        )
        yield numbers(result.to_frame(), "statistic pvalue df robust_pvalue")
        yield from (result.null_distribution, len(result.method))


def effects():
    to_shares = wrapped(preprocessing.CompositionToSphere(power=0.3))
    to_angles = wrapped(preprocessing.AnglesToSphere("dec_inc"))
    for model, data, options in [
        (el.ESAGRegressor(**CONSTANT), [X, y], {"features": [1], "level": 0.8}),
        (to_shares, [SHEET, PARTS_TABLE], {}),
        (to_angles, [SHEET, ANGLES], {"groups": GROUPS}),
    ]:
        result = inference.effects(model, *data, **options, **SEEDED)
        yield from attributes(result, "estimate low high pvalue level n_failed")
        yield [len(x) for x in (*result.features, *result.outputs, result.units)]
        yield numbers(result.to_frame(), "estimate low high pvalue")
    display = plotting.EffectsDisplay.from_result(result, max_outputs=1).plot()
    yield len(display.ax_)
    display = plotting.EffectsDisplay.from_estimator(
        to_shares, SHEET, PARTS_TABLE, **SEEDED
    )
    yield display.result.estimate


def standard_errors():
    model = el.ESAGRegressor(**CONSTANT)
    for result in [
        inference.standard_errors(el.ESAGEstimator(df="auto"), Y),
        inference.standard_errors(model, X, y),
        inference.standard_errors(model, X, y, robust=False),
        inference.standard_errors(model, X, y, groups=GROUPS),
    ]:
        yield from attributes(result, "estimate standard_error z pvalue")
        yield len(result.coordinates), len(result.terms), len(result.kind)
        yield numbers(result.to_frame(), "estimate standard_error z pvalue")


def in_own_units():
    model = make_pipeline(preprocessing.CompositionToSphere(), el.ESAGEstimator())
    result = inference.bootstrap(model, PARTS_TABLE, **SEEDED)
    yield result.confidence_interval()["mean_composition"]
    yield numbers(result.to_frame(0.8).loc["mean_composition"], "estimate low high")
    region = inference.prediction_region(model, PARTS_TABLE, level=0.5, **SEEDED)
    yield from (region.semi_axes, region.contains(np.sqrt(PARTS_TABLE[:9])))
    yield metrics.simplex_log_likelihood_scorer(model.fit(PARTS_TABLE), PARTS_TABLE)
    display = plotting.RegionDisplay.from_estimator(
        model, PARTS_TABLE, mean_region=result.mean_direction_region(), contours=True
    )
    yield display.directions[:2]
    model = make_pipeline(preprocessing.AnglesToSphere("dec_inc"), el.ESAGEstimator())
    yield inference.bootstrap(model, ANGLES, **SEEDED).standard_error["mean_angles"]
    fit = wrapped(preprocessing.CompositionToSphere()).fit(SHEET, PARTS_TABLE)
    yield metrics.simplex_log_likelihood_scorer(fit, SHEET, PARTS_TABLE)
    curves = plotting.PredictionDisplay.from_estimator(
        fit, SHEET, PARTS_TABLE, feature="site", at=SHEET[:1], separate=True
    )
    yield from (curves.prediction, curves.band)


PARTS = (
    distribution,
    chosen_settings,
    transformers,
    fit_tests,
    sign_flips,
    effects,
    standard_errors,
    in_own_units,
)
