"""The models with no arguments, on tables that chose none of their constants."""

import numpy as np
import pandas as pd
import tables
from common import ms, quietly, race, run_sections, share, simulate, table
from pinned import ml_estimator
from sklearn.datasets import load_diabetes, load_iris, make_classification
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from esag_learn import (
    ESAGClassifier,
    ESAGClassifierCV,
    ESAGEstimator,
    ESAGEstimatorCV,
    ESAGRegressor,
    ESAGRegressorCV,
    GoodnessOfFit,
)
from esag_learn.datasets import make_esag_regression
from esag_learn.inference import anova, covariate_test, isotropy_test
from esag_learn.metrics import mean_angular_error

SPLITS = 3
MOMENTS = [f"m{j}" for j in range(1, 6)]


def simulated(n, d, seed=100, df=np.inf, wild=0.0, length=12.0, ratio=4.0):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, d)) * np.r_[np.geomspace(ratio**-0.5, ratio**0.5, d - 1), 1]
    if df < np.inf:
        Z /= np.sqrt(rng.chisquare(df, (n, 1)) / df)
    Z[:, -1] += length * (rng.random(n) >= wild)
    return Z


def splits(n, size, groups=None):
    """Yield training rows and the others. Groups stay whole, but for one."""
    groups = np.arange(n) if groups is None else pd.factorize(groups)[0]
    for seed in range(100, 100 + SPLITS):
        turns = np.random.default_rng(seed).permutation(groups.max() + 1)[groups]
        order = np.argsort(turns, kind="stable")
        yield order[:size], order[size:]


def fitted(model, *rows, **options):
    return quietly(lambda: model.fit(*rows, **options))


def vectors(args):
    """Held-out log-likelihood a row: ESAGEstimator() and ESAGEstimatorCV()"""
    soils = np.sqrt(tables.soil_elements(args).to_numpy())
    cases = [
        ("soil elements", soils, 50),
        ("soil elements", soils, 500),
        ("moment tensors", tables.read(args, "quakes.csv.gz")[MOMENTS].to_numpy(), 200),
        ("mites", np.sqrt(tables.mite(args)[1].to_numpy()), 45),
        ("hmp2", np.sqrt(tables.study(args, "hmp2")[1].to_numpy()), 400),
        ("soil OTUs", np.sqrt(tables.study(args, "soil")[1].to_numpy()), 80),
        ("a true ESAG", simulated(2000, 6), 25),
        ("a true ESAG", simulated(2000, 25), 80),
        ("t(3) tails", simulated(2000, 12, df=3), 70),
        ("10% outliers", simulated(2000, 5, wild=0.1), 120),
    ]

    def row(name, Y, size):
        scores = [
            [fitted(x, Y[a]).score(Y[b]) for x in (ESAGEstimator(), ESAGEstimatorCV())]
            for a, b in splits(len(Y), size)
        ]
        figures = (f"{x:.2f}" for x in np.mean(scores, axis=0))
        return f"{name}, {size} × {Y.shape[1]:,}", *figures

    table(["rows", "default", "CV class"], (row(*x) for x in cases))


def regression_cases(args):
    soils = tables.read(args, "gemas.csv").dropna()
    elements, texture = (
        np.log(soils.loc[:, "Al":]),
        np.sqrt(soils[["sand", "silt", "clay"]]),
    )
    yield "soil texture", elements, texture, 150, None
    yield "soil texture", elements.iloc[:, :4], texture, 1500, None
    quakes = tables.read(args, "quakes.csv.gz")
    X = quakes.drop(columns=[*MOMENTS, "month"]).select_dtypes("number")
    yield "earthquakes", X, quakes[MOMENTS], 2000, quakes.month
    X, counts = tables.mite(args, 10)
    yield "mites", pd.get_dummies(X, drop_first=True), np.sqrt(counts), 50, None
    X, counts = tables.commonest(*tables.study(args, "pyrifos"), 12)
    yield "pyrifos", X[["week", "dose"]], np.sqrt(counts), 88, X.ditch
    body = load_diabetes(scaled=False).data
    yield "blood lipids", body[:, :4], body[:, 4:7], 300, None
    for n, p, d in (50, 3, 4), (150, 8, 6), (2000, 4, 6):
        X, y = make_esag_regression(n + 2000, n_features=p, n_dims=d, random_state=100)
        yield "simulated", X, y, n, None


def regressions(args):
    """ESAGRegressor(), beside ESAGRegressorCV() by score and RidgeCV() by angle"""

    def measure(X, y, a, b, groups):
        options = {} if groups is None else {"groups": np.asarray(groups)[a]}
        ours, tuned = (
            fitted(x, X[a], y[a], **options)
            for x in (ESAGRegressor(), ESAGRegressorCV())
        )
        misses = (
            mean_angular_error(y[b], normalize(x.predict(X[b])), degrees=True)
            for x in (ours, RidgeCV().fit(X[a], y[a]))
        )
        return ours.score(X[b], y[b]), tuned.score(X[b], y[b]), *misses

    def row(name, X, y, size, groups):
        X, y = np.asarray(X, float), normalize(np.asarray(y, float))
        found = [measure(X, y, *x, groups) for x in splits(len(X), size, groups)]
        figures = (f"{x:.2f}" for x in np.mean(found, axis=0))
        return f"{name}, {size:,} × {y.shape[1]} on {X.shape[1]}", *figures

    header = ["rows", "score", "CV class", "degrees missed", "RidgeCV"]
    table(header, (row(*x) for x in regression_cases(args)))


def classes(args):
    """Held-out log-loss: ESAGClassifier() and LogisticRegressionCV, tuned by it"""
    soils = tables.read(args, "gemas.csv").dropna()
    soils = soils[soils.groupby(soils.columns[0]).transform("size") > 120]
    quakes = tables.read(args, "quakes.csv.gz")
    X, y = make_classification(1000, 40, n_informative=8, n_classes=3, random_state=100)
    cases = [
        ("soils by country", np.sqrt(soils.loc[:, "Al":]), soils.iloc[:, 0], 300),
        (
            "deep earthquakes",
            quakes[MOMENTS],
            quakes.filter(like="depth").iloc[:, 0] > 40,
            500,
        ),
        ("iris", *load_iris(return_X_y=True), 45),
        ("simulated", X + 2, y, 200),
    ]

    def measure(X, y, a, b):
        peer = LogisticRegressionCV(scoring="neg_log_loss")
        fits = [fitted(x, X[a], y[a]) for x in (ESAGClassifier(), peer)]
        times = race(
            lambda: fitted(ESAGClassifier(), X[a], y[a]),
            lambda: fitted(ESAGClassifierCV(), X[a], y[a]),
            rounds=1,
        )
        losses = (log_loss(y[b], x.predict_proba(X[b])) for x in fits)
        return *losses, times[0][0] / times[1][0]

    def row(name, X, y, size):
        X, y = normalize(np.asarray(X, float)), np.asarray(y)
        halves = StratifiedShuffleSplit(
            SPLITS, train_size=size, test_size=len(y) - size, random_state=100
        )
        found = np.mean([measure(X, y, *x) for x in halves.split(X, y)], axis=0)
        return f"{name}, {size} × {X.shape[1]}", *(f"{x:.2f}" for x in found)

    header = ["rows", "default", "the peer", "time over the CV class's"]
    table(header, (row(*x) for x in cases))


def speed(args):
    """The default's time, over that of one fit by maximum likelihood"""

    def row(name, default, plain, *rows):
        (ours, model), (one, _) = race(
            lambda: default.fit(*rows), lambda: plain.fit(*rows)
        )
        return name, model.shrinkage_, model.df_, ms(ours), f"{ours / one:.1f}"

    def rows():
        for n, d in (300, 3), (1000, 6), (20_000, 5), (3000, 25):
            yield row(f"{n:,} × {d}", ESAGEstimator(), ml_estimator(), simulated(n, d))
        for n, p, d in (150, 2, 3), (500, 3, 4), (3000, 6, 6):
            X, y = make_esag_regression(n, n_features=p, n_dims=d, random_state=100)
            one = ESAGRegressor(gamma_features=None, df=np.inf)
            yield row(f"{n:,} × {d} on {p}", ESAGRegressor(), one, X, y)

    table(["rows", "shrinkage", "df", "time", "ratio"], rows())


def null_pvalues(seed, n, d, df):
    rng, options = (
        np.random.default_rng(seed),
        {"n_bootstrap": 39, "random_state": seed},
    )
    X, y = rng.normal(size=(n, 2)), simulated(n, d, seed + 10**6, df)
    round_rows = simulated(n, d, seed + 10**6, df, ratio=1)
    model = ESAGRegressor()
    return [
        anova(model, X, y, random_state=seed).pvalue[0],
        covariate_test(model, X, y, features=[0], random_state=seed).pvalue,
        isotropy_test(ESAGEstimator(), round_rows, **options).pvalue,
        GoodnessOfFit(ESAGEstimator(), **options).fit(y).pvalue_,
        GoodnessOfFit(model, **options).fit(X, y).pvalue_,
    ]


def sizes(args):
    """Rejections of true hypotheses at 0.05, with the default models"""

    def row(n, d, df):
        found = simulate(null_pvalues, 30 if args.quick else 1000, args, "", n, d, df)
        return f"{n} × {d}, df = {df}", *map(share, found.T <= 0.05)

    header = [
        "rows",
        "anova",
        "covariate_test",
        "isotropy",
        "fit",
        "a regression's fit",
    ]
    table(header, (row(*x) for x in [(100, 4, np.inf), (100, 4, 4), (40, 10, np.inf)]))


if __name__ == "__main__":
    with threadpool_limits(1):
        run_sections(__doc__, vectors, regressions, classes, speed, sizes, data=True)
