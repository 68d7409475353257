"""A seeded program that uses every public name of the first release."""

import tempfile

import numpy as np
from recording import attributes
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import load_iris
from sklearn.pipeline import make_pipeline

import esag_learn as el
from esag_learn import datasets, inference, metrics, plotting, preprocessing

IRIS, SPECIES = load_iris(return_X_y=True)
Y = datasets.make_paper_sample("M1", 80, random_state=0)
X, y = datasets.make_esag_regression(150, n_dims=3, link="log", random_state=0)
SEEDED = {"n_bootstrap": 12, "random_state": 0}
REGRESSORS = {
    "gamma": el.ESAGRegressor(gamma_features=[0], n_init=1),
    "log": el.ESAGRegressor(link="log", alpha=0.01),
    "constant gamma": el.ESAGRegressor(gamma_features=[]),
    "constant log": el.ESAGRegressor(link="log", gamma_features=[]),
    "isotropic": el.ESAGRegressor(shape="isotropic", mu_features=[1]),
}


def distribution():
    esag, rows = el.ESAG([2, -2, 3], [2, 3]), Y[:4, :3]
    region = esag.region(0.9)
    yield from attributes(esag, "mu gamma covariance mean_direction concentration")
    yield from attributes(esag, "eigenvalues eigenvectors")
    yield from (f(rows) for f in (esag.logpdf, esag.pdf, esag.tail_probability))
    yield esag.rvs(3, 0), esag.rvs(3, np.random.RandomState(0))
    yield el.ESAG.from_covariance(esag.mu, esag.covariance).to_paine()
    yield el.ESAG.from_paine([1, 3, 5], [2, 6]).gamma
    yield el.ESAG(5 * rows, [1, 2]).rvs(2, 0)
    yield from attributes(region, "center axes semi_axes level")
    yield from (region.contains(rows), region.boundary(5))


def estimator():
    for settings in {}, {"shape": (2, 1), "alpha": 0.1}, {"shape": "isotropic"}:
        fit = el.ESAGEstimator(**settings).fit(Y, sample_weight=1 + np.arange(80) % 3)
        yield from attributes(fit, "mu_ covariance_ eigenvalues_ mean_direction_")
        yield from attributes(fit, "concentration_ log_likelihood_ converged_")
        yield fit.score(Y), fit.aic(Y), fit.bic(Y), fit.n_features_in_
        yield from (fit.score_samples(Y[:3]), fit.distribution_.mu)
    fit = el.ESAGEstimator().fit(Y)
    yield from (fit.gamma_, fit.sample(2, 0))


def regressor():
    for model in REGRESSORS.values():
        fit = model.fit(X, y)
        yield from attributes(fit, "mu_intercept_ mu_coef_ gamma_intercept_")
        yield from attributes(fit, "gamma_coef_ reference_axes_ log_likelihood_")
        yield from attributes(fit, "start_log_likelihoods_ converged_")
        yield fit.score(X, y), fit.aic(X, y), fit.bic(X, y)
        yield fit.predict(X[:2]), fit.sample(X[:2], 0)
        yield fit.predict_distribution(X[:2]).covariance
        yield fit.score_samples(X[:3], y[:3])
    yield (
        el.ESAGRegressor().fit(*datasets.make_esag_regression(random_state=0)).mu_coef_
    )


def mixture_and_classifier():
    mixture, rows = el.ESAGMixture(2, random_state=0), IRIS[::30]
    yield mixture.fit_predict(IRIS)[::30], mixture.predict(rows)
    yield from attributes(mixture, "weights_ mu_ covariance_ log_likelihood_")
    yield (
        mixture.lower_bound_,
        mixture.score(IRIS),
        mixture.aic(IRIS),
        mixture.bic(IRIS),
    )
    yield from (mixture.predict_proba(rows), mixture.score_samples(rows))
    yield from (*mixture.sample(3), mixture.distributions_[1].mu)
    classifier = el.ESAGClassifier(priors=[0.2, 0.3, 0.5]).fit(IRIS, SPECIES)
    yield from attributes(classifier, "classes_ priors_ mu_ covariance_")
    yield from (classifier.predict(rows), classifier.score(IRIS, SPECIES))
    yield classifier.predict_proba(rows), classifier.predict_log_proba(rows)


def goodness_of_fit():
    for statistic in "pivot", "ks", "cvm":
        for model, data in (None, [Y]), (REGRESSORS["log"], [X, y]):
            test = el.GoodnessOfFit(model, statistic=statistic, **SEEDED)
            yield test.fit_transform(*data)[:3]
            yield from attributes(test, "statistic_ pvalue_ null_distribution_")
            yield test.n_failed_, test.score(*data), *test.component_pvalues_.values()
    yield from (test.transform(X, y)[:2], test.residuals(X, y)[:2])
    yield test.get_feature_names_out() == ["Q", "T1", "tail_probability"]


def transformers():
    to_sphere = preprocessing.CompositionToSphere().fit(IRIS)
    yield to_sphere.transform(IRIS[:2]), to_sphere.inverse_transform(Y[:2])
    for convention in "lat_lon", "lon_lat", "dec_inc", "hyperspherical", "circular":
        angles = 12 * IRIS[:2, : 1 if convention == "circular" else 2]
        to_sphere = preprocessing.AnglesToSphere(convention, True)
        rows = to_sphere.fit_transform(angles)
        yield from (rows, to_sphere.inverse_transform(-rows))
        yield len(to_sphere.get_feature_names_out())


def bootstraps():
    own = {"statistics": {"first": lambda fit: fit.mu_[0]}}
    shared = ["mu", "mean_direction", "concentration", "eigenvalues", "gamma_norms"]
    coefficients = ["mu_intercept", "mu_coef", "gamma_intercept", "gamma_coef"]
    for model, data, options, names in [
        (el.ESAGEstimator(), [Y], own, ["first", "covariance"]),
        (el.ESAGEstimator(), [Y], {"groups": np.arange(80) // 2}, []),
        (el.ESAGEstimator(), [Y], {"method": "parametric"}, []),
        (REGRESSORS["log"], [X, y], {"at": X[:2]}, coefficients),
        (REGRESSORS["constant gamma"], [X, y], {"method": "parametric"}, coefficients),
    ]:
        result = inference.bootstrap(model, *data, **options, **SEEDED)
        for name in shared + names:
            yield result.estimate[name], result.replicates[name][0]
            yield result.standard_error[name], *result.confidence_interval(0.8)[name]
        yield from (result.mean_direction_region(0.8).semi_axes, result.n_failed)
    yield inference.prediction_region(el.ESAGEstimator(), Y, **SEEDED).semi_axes
    region = inference.prediction_region(REGRESSORS["log"], X, y, at=X[:2], **SEEDED)
    yield region.semi_axes


def hypothesis_tests():
    marginal, log = el.ESAGEstimator(), el.ESAGRegressor(link="log")
    constant, tested = REGRESSORS["constant gamma"], {"features": [1], **SEEDED}
    for result in [
        inference.isotropy_test(marginal, Y, shape=(2, 1), **SEEDED),
        inference.isotropy_test(marginal, Y, method="chi2"),
        inference.isotropy_test(constant, X, y, **SEEDED),
        inference.covariate_test(log, X, y, affects="gamma", **tested),
        inference.covariate_test(log, X, y, method="chi2", **tested),
        inference.covariate_test(log, X[:, ::-1] > 0, y, **tested),
        inference.covariate_test(constant, X, y, statistic="roc", **tested),
        inference.covariate_test(constant, X, y, statistic="d", **tested),
    ]:
        yield attributes(result, "statistic pvalue df n_failed")
        yield attributes(result, "log_likelihood_null log_likelihood_full")
        yield [] if result.null_distribution is None else result.null_distribution
        yield len(result.hypothesis), len(result.statistic_name)


def scores():
    yield metrics.angular_error(Y[:3], Y[3:6], degrees=True)
    yield metrics.mean_angular_error(Y[:3], Y[3:6], sample_weight=[1, 2, 3])
    to_sphere = preprocessing.CompositionToSphere()
    wrapped = TransformedTargetRegressor(
        REGRESSORS["log"], transformer=to_sphere, check_inverse=False
    ).fit(X, y**2)
    piped = make_pipeline(to_sphere, el.ESAGEstimator()).fit(IRIS)
    for scorer in metrics.log_likelihood_scorer, metrics.neg_angular_error_scorer:
        yield scorer(wrapped, X, y**2), scorer(piped, IRIS, None, 1 + SPECIES)


def plots():
    test, fit = el.GoodnessOfFit(**SEEDED).fit(Y), REGRESSORS["log"].fit(X, y)
    null = plotting.NullDistributionDisplay
    yield null.from_estimator(test).plot().pvalue
    result = inference.isotropy_test(el.ESAGEstimator(), Y, **SEEDED)
    yield null.from_result(result).statistic
    qq = plotting.QQDisplay.from_estimator(test, Y).plot()
    yield qq.expected[:3], qq.observed[:3], *qq.envelope[:, :3]
    regions = plotting.RegionDisplay.from_estimator(test, Y).plot()
    yield from (regions.directions[:2], regions.groups[:2], len(regions.ax_))
    region = el.ESAG([2, 3]).region()
    yield plotting.RegionDisplay.from_region(region).kind == "circle"
    curves = plotting.PredictionDisplay.from_estimator(fit, X, y, feature=1).plot()
    yield from (curves.grid[::40], curves.prediction[::40], curves.band[:, ::40])
    yield plotting.ResidualDisplay.from_estimator(fit, X, y).plot().residuals[:2]


def generators():
    for model in "M2", "M3", "M4":
        yield datasets.make_paper_sample(model, 2, alpha=0.5, random_state=0)
    yield from datasets.make_esag_regression(2, n_dims=5, random_state=1)
    with tempfile.TemporaryDirectory() as empty:
        try:
            datasets.fetch_hydrochem(data_home=empty, download_if_missing=False)
        except OSError as error:
            yield "download_if_missing" in str(error)


PARTS = (
    distribution,
    estimator,
    regressor,
    mixture_and_classifier,
    goodness_of_fit,
    transformers,
    bootstraps,
    hypothesis_tests,
    scores,
    plots,
    generators,
)
