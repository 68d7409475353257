"""Size and power of the hypothesis tests, and coverage of regions and intervals."""

import warnings

import numpy as np
from pinned import gamma_regression, ml_estimator, ml_regressor

from esag_learn import ESAG
from esag_learn.inference import (
    bootstrap,
    covariate_test,
    isotropy_test,
    prediction_region,
)

M1 = ESAG([2, -2, 3, -3], [2, 3, 5, 8, 2])


def isotropy(rng, n, effect, shape, **options):
    gamma = [effect, 0, 0, 0, 0 if shape == "isotropic" else 4]
    Y = ESAG(M1.mu, gamma).rvs(n, rng)
    test = isotropy_test(
        ml_estimator(), Y, shape=shape, n_bootstrap=99, random_state=rng, **options
    )
    return test.pvalue


def regression_isotropy(rng, n, effect):
    X = rng.standard_normal((n, 1))
    y = ESAG([5, 5, 5] + X * [1, -1, 0], [effect, 0]).rvs(random_state=rng)
    model = ml_regressor(gamma_features=[])
    return isotropy_test(model, X, y, n_bootstrap=19, random_state=rng).pvalue


def covariate(rng, n, effect, settings, affects, **options):
    X, y = gamma_regression(
        n,
        n_features=1,
        n_dims=3,
        link=settings["link"],
        mu_effect=1 if affects == "gamma" else 0.3 * effect,
        gamma_effect=0
        if affects == "mu"
        else effect * (2 if affects == "gamma" else 1),
        random_state=rng,
    )
    model = ml_regressor(**settings)
    options = {"statistic": "lr", **options}
    options |= {"affects": affects, "n_bootstrap": 19, "random_state": rng}
    return covariate_test(model, X, y, features=[0], **options).pvalue


LOG, GAMMA = {"link": "log"}, {"link": "gamma", "n_init": 2}
CONSTANT = {"link": "gamma", "gamma_features": []}
# The label, the number of data sets for the size, the test and its arguments.
TESTS = [
    ("isotropy", 2000, isotropy, ["isotropic"], {}),
    ("isotropy, χ²", 2000, isotropy, ["isotropic"], {"method": "chi2"}),
    ("partial isotropy (2, 1)", 2000, isotropy, [(2, 1)], {}),
    ("isotropy in a regression", 400, regression_isotropy, [], {}),
    ("covariate in μ, LR", 400, covariate, [CONSTANT, "mu"], {}),
    ("covariate in μ, RoC", 400, covariate, [CONSTANT, "mu"], {"statistic": "roc"}),
    ("covariate in μ, D", 400, covariate, [CONSTANT, "mu"], {"statistic": "d"}),
    ("covariate in the shape, log link", 400, covariate, [LOG, "gamma"], {}),
    ("covariate in both, log link", 400, covariate, [LOG, "both"], {}),
    (
        "covariate in both, log link, χ²",
        2000,
        covariate,
        [LOG, "both"],
        {"method": "chi2"},
    ),
    ("covariate in both, γ link", 400, covariate, [GAMMA, "both"], {}),
]


def rejects(seed, number, n, effect):
    _, _, test, arguments, options = TESTS[number]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rng = np.random.default_rng([seed, number, n, effect])
        return test(rng, n, effect, *arguments, **options) <= 0.05


def marginal_coverage(seed, n):
    rng = np.random.default_rng([seed, n])
    Y, new = M1.rvs(n, rng), M1.rvs(2000, rng)
    model = ml_estimator().fit(Y)
    regions = (
        prediction_region(model, Y, level=0.9, random_state=rng),
        model.distribution_.region(0.9),
    )
    result = bootstrap(model, Y, n_bootstrap=500, random_state=rng)
    intervals = result.confidence_interval(0.9)
    truths = {
        name: getattr(M1, name)
        for name in ("mu", "concentration", "eigenvalues", "covariance")
    }
    return [
        *(region.contains(new).mean() for region in regions),
        result.mean_direction_region(0.9).contains(M1.mu),
        *(
            np.mean((intervals[name][0] <= x) & (x <= intervals[name][1]))
            for name, x in truths.items()
        ),
    ]


def regression_coverage(seed, n):
    rng = np.random.default_rng([seed, n, 1])
    X, slope = rng.standard_normal((n, 1)), np.array([1, 1, 0, 0])
    y = ESAG(2 * M1.mu + X * slope, M1.gamma).rvs(random_state=rng)
    new = ESAG(2 * M1.mu + slope, M1.gamma).rvs(2000, rng)
    model = ml_regressor(gamma_features=[]).fit(X, y)
    options = {"n_bootstrap": 99, "random_state": rng}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        calibrated = prediction_region(model, X, y, at=[[1]], level=0.9, **options)
        low, high = bootstrap(model, X, y, **options).confidence_interval(0.9)[
            "mu_coef"
        ]
    regions = calibrated, model.predict_distribution([[1]]).region(0.9)
    within = (low[:, 0] <= slope) & (slope <= high[:, 0])
    return [*(region.contains(new).mean() for region in regions), within.mean()]


def designs(args):
    for number, (name, runs, *_) in enumerate(TESTS):
        for n, effect in (50, 0), (250, 0), (50, 1), (50, 2):
            count = runs // 4 if effect else runs
            yield (
                f"{name}, n = {n}, effect {effect}",
                "rejects",
                count,
                rejects,
                number,
                n,
                effect,
            )
    regions = "prediction_region; ESAG.region"
    marginal = (
        f"{regions}; the mean's region; mu; concentration; eigenvalues; covariance"
    )
    for n in 30, 250:
        yield f"90% coverage, n = {n}", marginal, 1000, marginal_coverage, n
        yield (
            f"90% coverage in a regression, n = {n}",
            f"{regions}; mu_coef",
            150,
            regression_coverage,
            n,
        )
