"""Tests of covariates on real tables with random labels, and on simulated ones."""

import warnings

import numpy as np
import tables
from pinned import gamma_regression, ml_estimator, ml_regressor

from esag_learn import ESAG
from esag_learn.inference import covariate_test, isotropy_test
from esag_learn.preprocessing import AnglesToSphere, CompositionToSphere

LOG = ml_regressor(link="log")
CONSTANT = ml_regressor(link="log", gamma_features=[])


def coin_flip(seed, Y, groups, rows, share, model, method):
    """Label a share of the groups at random, so that the null hypothesis is true."""
    rng = np.random.default_rng([seed, int(100 * share)])
    Y = Y[rng.permutation(len(Y))[:rows]] if rows else Y
    units = (
        np.arange(len(Y))
        if groups is None
        else np.unique(groups, return_inverse=True)[1]
    )
    count = units.max() + 1
    X = (rng.permutation(count) < share * count)[units, None]
    options = (
        {"groups": groups, "n_bootstrap": 199}
        if method == "flip"
        else {"n_bootstrap": 19}
    )
    try:
        test = covariate_test(
            model, X, Y, features=[0], method=method, random_state=rng, **options
        )
    except ValueError:  # too few rows for the full model
        return np.nan
    return test.pvalue <= 0.05


def true_model(seed, effect, model):
    rng = np.random.default_rng([seed, int(10 * effect)])
    varies = effect * (model.gamma_features is None)
    X, y = gamma_regression(
        50,
        n_features=1,
        link="log",
        mu_effect=0.35 * effect,
        gamma_effect=varies,
        random_state=rng,
    )
    options = {"features": [0], "n_bootstrap": 39, "random_state": rng}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        refits = covariate_test(model, X, y, statistic="lr", **options)
    chi2 = covariate_test(model, X, y, method="chi2", **options)
    warned = any("sign flips" in str(x.message) for x in caught)
    return [
        *(p <= 0.05 for p in (refits.robust_pvalue, refits.pvalue, chi2.pvalue)),
        warned,
    ]


def reversal(seed):
    rng, X = np.random.default_rng(seed), np.repeat([0, 1], 25)[:, None]
    y = ESAG((1 + 2 * X) * [3, 3, 3], [1, 1]).rvs(random_state=rng)
    options = {"features": [0], "affects": "direction", "random_state": rng}
    return covariate_test(LOG, X, y, n_bootstrap=199, **options).pvalue <= 0.05


def isotropic_t(seed, df):
    rng = np.random.default_rng([seed, 4])
    Y = ESAG([5, 5, 5, 5], df=4).rvs(200, rng)
    return (
        isotropy_test(ml_estimator(df=df), Y, n_bootstrap=19, random_state=rng).pvalue
        <= 0.05
    )


def designs(args):
    root, rivers = CompositionToSphere().fit_transform, tables.rivers(args)
    soils = root(tables.soil_elements(args).iloc[:, :10])
    wind = AnglesToSphere("compass").fit_transform(tables.read(args, "wind.csv"))
    wide = ml_regressor(link="log", gamma_features=[], shape_alpha=0.5)
    cases = {
        "200 soils": (soils, None, 200, LOG),
        "gut, 10 genera": (root(tables.genera(args, 10)), None, None, LOG),
        "gut, 60 genera": (root(tables.genera(args)), None, None, wide),
        "rivers by site": (root(rivers.data[tables.CATIONS]), rivers.site, None, LOG),
        "wind by night": (wind, np.arange(len(wind)) // 5, None, LOG),
    }
    for name, (*rows, model) in cases.items():
        for method in "flip", "bootstrap":
            for share in 0.5, 0.2:
                label = f"{name}, {method}, {share:.0%} labelled"
                yield label, "rejects", 500, coin_flip, *rows, share, model, method
    for name, model in ("μ", CONSTANT), ("μ and the shape", LOG):
        for effect in 0, 1:
            outputs = "flips; bootstrap; χ²; warned"
            yield f"{name}, effect {effect}", outputs, 500, true_model, effect, model
    yield "equal directions, threefold concentration", "rejects", 500, reversal
    for df in np.inf, "auto":
        yield f"isotropy of t(4) rows, df = {df}", "rejects", 500, isotropic_t, df
