"""Tests of covariates on real tables with random labels, and on simulated ones."""

import warnings

import numpy as np
import tables
from common import run_sections, share, simulate, table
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
    return test.pvalue


def random_labels(args):
    """Rejection rates at level 0.05 for labels drawn at random"""
    root, rivers = CompositionToSphere().fit_transform, tables.rivers(args)
    soils = root(tables.soil_elements(args).iloc[:, :10])
    wind = AnglesToSphere("compass").fit_transform(tables.read(args, "wind.csv"))
    wide = ml_regressor(link="log", gamma_features=[], shape_alpha=0.5)
    cases = [
        ("200 soils, 10 elements", soils, None, 200, LOG),
        ("gut, 10 genera", root(tables.genera(args, 10)), None, None, LOG),
        ("gut, 60 genera, μ alone", root(tables.genera(args)), None, None, wide),
        (
            "rivers, 4 cations, by site",
            root(rivers.data[tables.CATIONS]),
            rivers.site,
            None,
            LOG,
        ),
        ("wind, by night", wind, np.arange(len(wind)) // 5, None, LOG),
    ]

    def row(label, Y, groups, rows, model):
        yield label
        for method, count in ("flip", 500), ("bootstrap", 500):
            for part in 0.5, 0.2:
                runs = count // (50 if args.quick else 1)
                settings = (Y, groups, rows, part, model, method)
                pvalues = simulate(coin_flip, runs, args, label, *settings)
                failed = np.isnan(pvalues)
                yield share(pvalues[~failed] <= 0.05) + (
                    f" ({failed.sum()} refused)" if failed.any() else ""
                )

    header = [f"{x}, 1 in {k}" for x in ("flips", "bootstrap") for k in (2, 5)]
    table(["data", *header], (row(*case) for case in cases))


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
        refits = covariate_test(model, X, y, **options)
    chi2 = covariate_test(model, X, y, method="chi2", **options)
    warned = any("sign flips" in str(x.message) for x in caught)
    return [
        *(p <= 0.05 for p in (refits.robust_pvalue, refits.pvalue, chi2.pvalue)),
        warned,
    ]


def power(args):
    """Rejection rates under a true ESAG: n = 50, d = 4"""

    def row(label, model, effect):
        results = simulate(
            true_model, 20 if args.quick else 500, args, label, effect, model
        )
        return [label, effect, *map(share, results.T)]

    cases = [
        (*x, effect)
        for x in (("μ", CONSTANT), ("μ and shape", LOG))
        for effect in (0, 1)
    ]
    header = ["tested", "effect", "flips", "LR, bootstrap", "LR, χ²", "warned"]
    table(header, (row(*case) for case in cases))


def reversal(seed):
    rng, X = np.random.default_rng(seed), np.repeat([0, 1], 25)[:, None]
    y = ESAG((1 + 2 * X) * [3, 3, 3], [1, 1]).rvs(random_state=rng)
    options = {"features": [0], "affects": "direction", "random_state": rng}
    return covariate_test(LOG, X, y, n_bootstrap=199, **options).pvalue


def isotropic_t(seed, df):
    rng = np.random.default_rng([seed, 4])
    Y = ESAG([5, 5, 5, 5], df=4).rvs(200, rng)
    return isotropy_test(
        ml_estimator(df=df), Y, n_bootstrap=19, random_state=rng
    ).pvalue


def other_sizes(args):
    """Rejection rates of true hypotheses at level 0.05"""
    cases = [
        ("equal directions, threefold concentration, n = 50", reversal),
        ("isotropy of t₄ rows, n = 200, `df=inf`", isotropic_t, np.inf),
        ('the same, `df="auto"`', isotropic_t, "auto"),
    ]
    runs = 20 if args.quick else 500
    table(
        ["test", "size"],
        (
            [label, share(simulate(f, runs, args, label, *rest) <= 0.05)]
            for label, f, *rest in cases
        ),
    )


if __name__ == "__main__":
    run_sections(__doc__, random_labels, power, other_sizes, data=True)
