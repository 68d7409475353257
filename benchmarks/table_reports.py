"""Tests, intervals and regions of the table models, on real rows.

To save time, the power and the tails are chosen once for each table, without the
labels, on as many rows as a run has.
"""

import warnings

import numpy as np
import pandas as pd
import tables
from common import run_sections, share, simulate, table
from pinned import ml_estimator
from rivals import permanova

from esag_learn import (
    ESAG,
    CompositionEstimator,
    CompositionRegressor,
    GoodnessOfFit,
)
from esag_learn.inference import anova, effects, prediction_region, reversal_test


def runs(args, count=500):
    return count // (50 if args.quick else 1)


def iterate(parts, n):
    fit = CompositionEstimator().fit(parts.sample(min(n, len(parts)), random_state=0))
    return CompositionRegressor(power=fit.power_, df=fit.df_)


def random_labels(rng, X, y, design):
    groups = None
    if design == "by site":
        groups = np.unique(X.site, return_inverse=True)[1]
        sheet = pd.DataFrame({"label": (rng.permutation(30) < 15)[groups]})
    else:
        rows = rng.permutation(len(y))[:100]
        sheet = pd.DataFrame(
            {"label": rng.permutation(100) < (15 if "15%" in design else 50)}
        )
        if design == "confounded with `msm`":
            sheet["msm"] = X.msm.to_numpy()[rows]
            sheet["label"] = rng.random(100) < np.where(sheet.msm == "MSM", 0.75, 0.25)
        y = y.to_numpy()[rows]
    return sheet, y, groups


def null_run(seed, model, X, y, design):
    rng = np.random.default_rng([seed, len(design)])
    sheet, y, groups = random_labels(rng, X, y, design)
    options = {"groups": groups, "random_state": rng}
    terms = anova(model.fit(sheet, y), sheet, y, n_bootstrap=199, **options)
    parts = effects(model, sheet, y, features="label", n_bootstrap=20, **options)
    each = (parts.part_pvalue <= 0.05).mean()
    return [
        terms.pvalue[0] <= 0.05,
        terms.spread_pvalue[0] <= 0.05,
        each,
        (parts.part_qvalue <= 0.1).any(),
    ]


def null_cases(args):
    gut = tables.gut(args, 15)
    cases = [
        ("100 gut samples, 15 genera", gut, x)
        for x in ("15% in one group", "confounded with `msm`")
    ]
    cases.append(("rivers, 13 parts", tables.river_parts(args), "by site"))
    return cases


def sizes(args):
    """Random labels: rejections at 0.05, and runs with a false discovery at q = 0.1"""
    cases = null_cases(args)

    def row(name, data, design):
        model = iterate(data[1], 485 if design == "by site" else 100)
        return [
            name,
            design,
            *map(
                share,
                simulate(null_run, runs(args), args, design, model, *data, design).T,
            ),
        ]

    table(
        [
            "table",
            "labels",
            "`anova`",
            "spread",
            "a part's test",
            "false discovery",
        ],
        (row(*x) for x in cases),
    )


def two_samples(rng, y, side, n, replace):
    rows = [
        rng.choice(np.flatnonzero(side == x), n // 2, replace=replace) for x in (0, 1)
    ]
    return np.arange(n)[:, None] >= n // 2, y.to_numpy()[np.concatenate(rows)]


def coverage_run(seed, model, y, side):
    rng, shares = np.random.default_rng(seed), y.div(y.sum(axis=1), axis=0)
    before, after = (shares[side == x].mean().to_numpy() for x in (0, 1))
    common = np.argsort(-shares.mean().to_numpy())[:15]
    X, sample = two_samples(rng, y, side, 100, True)
    model.fit(X, sample)
    found = [
        effects(model, X, sample, scale=x, random_state=rng)
        for x in ("difference", "ratio")
    ]
    pairs = zip(found, (after - before, after / before), strict=True)
    return [
        ((x.low <= truth) & (truth <= x.high))[0, common].mean() for x, truth in pairs
    ]


def intervals(args):
    """Coverage of 95% intervals, 50 against 50, over the 15 commonest parts"""
    (X, gut), soils = tables.gut(args, 15), tables.read(args, "gemas.csv")
    cases = [
        ("gut, by `msm`", gut, (X.msm == "MSM").to_numpy()),
        (
            "soils, warm against cold",
            soils.loc[:, "Al":],
            (soils.MeanTemp > 9).to_numpy(),
        ),
    ]

    def row(name, y, side):
        return [
            name,
            *map(
                share,
                simulate(
                    coverage_run, runs(args), args, name, iterate(y, 100), y, side
                ).T,
            ),
        ]

    table(["population", "differences", "ratios"], (row(*x) for x in cases))


def region_run(seed, model, y, sites):
    rng = np.random.default_rng(seed)
    new = np.isin(sites, rng.permutation(np.unique(sites))[:6])
    region = prediction_region(
        model, y[~new], groups=sites[~new], level=0.9, random_state=rng
    )
    return region.contains(y[new]).mean()


def regions(args):
    """Coverage of 90% regions, on six of the 30 river sites that are held out"""
    frame, parts = tables.river_parts(args)

    def row(y):
        fit = CompositionEstimator().fit(y)
        model = CompositionEstimator(power=fit.power_, df=fit.df_, alpha=fit.alpha_)
        return [
            y.shape[1],
            share(
                simulate(
                    region_run,
                    runs(args),
                    args,
                    "regions",
                    model,
                    y,
                    frame.site.to_numpy(),
                )
            ),
        ]

    table(["parts", "coverage"], map(row, [parts[tables.CATIONS], parts]))


def power_run(seed, model, y, side, n):
    rng = np.random.default_rng([seed, n])
    X, sample = two_samples(rng, y, side, n, False)
    ours = anova(model, X, sample, n_bootstrap=199, random_state=rng).pvalue[0]
    return [
        ours,
        *(permanova(sample, X[:, 0], x, rng) for x in ("braycurtis", "euclidean")),
    ]


def power(args):
    """Rejections at 0.05 on subsamples of real effects"""
    X, gut = tables.gut(args, 35)
    peat, mites = tables.mite(args)
    soils = tables.read(args, "gemas.csv")
    cases = [
        ("gut 35, HIV status", gut, X.status == "Pos", 40),
        ("mite 35, hummock or blanket", mites, peat.Topo == "Hummock", 16),
        ("soils 18, wet or dry", soils.loc[:, "Al":], soils.AnnPrec > 700, 40),
    ]

    def row(name, y, side, n):
        found = simulate(
            power_run, runs(args), args, name, iterate(y, n), y, side.to_numpy(), n
        )
        return [name, n, *(share(x <= 0.05) for x in found.T)]

    table(
        ["effect", "rows", "`anova`", "Bray–Curtis", "log-ratios"],
        (row(*x) for x in cases),
    )


def censored_fit_test(seed, truth, X, totals):
    rng = np.random.default_rng(seed)
    model = CompositionRegressor(power=truth.power_, df=truth.df_)
    test = GoodnessOfFit(model, statistic="omnibus", n_bootstrap=19, random_state=rng)
    return test.fit(X, truth.sample(X, rng, totals=totals)).pvalue_


def low_rank_fit_test(seed):
    rng, spreads = np.random.default_rng(seed), np.r_[4, 3, np.ones(97)]
    spreads = spreads / np.exp(np.log(spreads).mean())
    rows = rng.normal(size=(60, 100)) * np.r_[spreads, 1] + 20 * np.eye(100)[-1]
    test = GoodnessOfFit(
        ml_estimator(rank=2), statistic="omnibus", n_bootstrap=19, random_state=rng
    )
    return test.fit(rows).pvalue_


def antipodal(seed):
    rng = np.random.default_rng(seed)
    means = np.repeat([[4, 0, 7], [-2.5, 0, -4.375]], [30, 15], axis=0)
    return reversal_test(
        ESAG(means, [1, 1]).rvs(random_state=rng),
        convention=None,
        n_bootstrap=199,
        random_state=rng,
    ).pvalue


def true_models(args):
    """Rejections of true hypotheses at 0.05"""
    X, y = tables.mite(args, 10)
    truth, (samples, swabs) = (
        CompositionRegressor().fit(X, y),
        tables.study(args, "smokers"),
    )
    samples, swabs = tables.commonest(samples[["smoker", "sex"]], swabs, 400)
    cases = [
        (
            "fit test, counts drawn from the model of smokers 400",
            200,
            censored_fit_test,
            CompositionRegressor().fit(samples, swabs),
            samples,
            swabs.sum(axis=1),
        ),
        ("fit test, 60 rows of 100 columns, at rank 2", 500, low_rank_fit_test),
        (
            "fit test, counts drawn from the model of mite 10",
            200,
            censored_fit_test,
            truth,
            X,
            y.sum(axis=1),
        ),
        ("`reversal_test`, 30 against 15 of unequal scatter", 500, antipodal),
    ]
    table(
        ["test", "runs", "size"],
        (
            [
                name,
                count,
                share(simulate(f, runs(args, count), args, name, *rest) <= 0.05),
            ]
            for name, count, f, *rest in cases
        ),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, sizes, intervals, regions, power, true_models, data=True)
