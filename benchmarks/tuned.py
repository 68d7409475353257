"""The classes that tune themselves, beside scikit-learn's. Times are for one core."""

import time

import numpy as np
import pandas as pd
import tables
from common import ms, quietly, run_sections, simulate, table
from pinned import ml_estimator, ml_mixture
from releases import moving_shape
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import adjusted_rand_score, log_loss, roc_auc_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GroupShuffleSplit, StratifiedShuffleSplit
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from esag_learn import (
    ESAGClassifierCV,
    ESAGEstimatorCV,
    ESAGOutlierDetector,
    ESAGRegressor,
    ESAGRegressorCV,
    GoodnessOfFit,
)
from esag_learn.metrics import mean_angular_error
from esag_learn.preprocessing import CompositionToSphere

SPLITS = 4


def intents(args):
    with np.load(args.data / "intents.npz") as file:
        return {
            name: file[name] * 1.0 if file[name].ndim == 2 else file[name]
            for name in file
        }


def halves(X, y, groups=None):
    kind = StratifiedShuffleSplit if groups is None else GroupShuffleSplit
    splits = kind(SPLITS, test_size=0.5, random_state=100).split(X, y, groups)
    return [
        (X[a], y[a], X[b], y[b], None if groups is None else groups[a])
        for a, b in splits
    ]


def labelled_tables(args):
    """Yield each name with its splits: training rows, labels, test ones, and groups."""
    rows = intents(args)
    X, y, test = (
        rows["train"],
        rows["train_labels"],
        (rows["test"], rows["test_labels"]),
    )
    yield "intents", [(X, y, *test, None)]
    turns = pd.Series(y).groupby(y).cumcount().to_numpy() // 5
    yield (
        "intents, 5 a class",
        [(X[turns == j], y[turns == j], *test, None) for j in range(SPLITS)],
    )
    X, y = load_digits(return_X_y=True)
    yield "digits", halves(normalize(X), y)
    for name, load in ("wine", load_wine), ("breast cancer", load_breast_cancer):
        X, y = load(return_X_y=True)
        yield name, halves(normalize(X / X.std(axis=0)), y)

    def roots(counts):
        return np.asarray(quietly(CompositionToSphere().fit_transform, counts))

    yield (
        "hiv",
        halves(roots(tables.genera(args)), tables.read(args, "hiv.csv").hiv.to_numpy()),
    )
    samples, counts = tables.study(args, "smokers")
    yield (
        "smokers",
        halves(
            roots(counts), samples.smoker.to_numpy(str), samples.subject.to_numpy(str)
        ),
    )
    samples, counts = tables.study(args, "soil")
    yield "soil", halves(roots(counts), samples.amendment.to_numpy(str))


def timed(model, *rows, **options):
    start = time.process_time()
    quietly(lambda: model.fit(*rows, **options))
    return model, time.process_time() - start


def classifier(args):
    """ESAGClassifierCV, and LogisticRegressionCV tuned by log-loss"""

    def measure(X, y, new, labels, groups):
        peer = LogisticRegressionCV(scoring="neg_log_loss")
        return [
            [
                np.mean(fit.predict(new) == labels),
                log_loss(labels, fit.predict_proba(new)),
                seconds,
            ]
            for fit, seconds in (
                timed(ESAGClassifierCV(), X, y, groups=groups),
                timed(peer, X, y),
            )
        ]

    def row(name, splits):
        ours, peer = np.mean([measure(*x) for x in splits], axis=0)
        figures = (f"{x[j]:.3f}" for j in (0, 1) for x in (ours, peer))
        return name, *figures, ms(ours[2]), ms(peer[2])

    header = [
        "table",
        "accuracy",
        "the peer's",
        "log-loss",
        "the peer's",
        "time",
        "the peer's",
    ]
    table(header, (row(*x) for x in labelled_tables(args)))


def estimator(args):
    """Held-out log-likelihood a row, for the commonest class; "auto" chooses df too"""

    def score(model, X, new):
        is_slow = getattr(model, "alpha", 0) == "auto" and X.shape[1] > 2000
        return -np.inf if is_slow else quietly(model.fit, X).score(new)

    def row(name, splits):
        label = pd.Series(splits[0][1]).mode()[0]
        models = (
            ESAGEstimatorCV(),
            *(ml_estimator(df="auto", **{x: "auto"}) for x in ("rank", "alpha")),
        )
        wide = splits[0][0].shape[1] > 100
        scores = np.mean(
            [
                [score(x, X[y == label], new[labels == label]) for x in models]
                for X, y, new, labels, _ in splits[: 1 if wide else None]
            ],
            axis=0,
        )
        return name, *(f"{x:.2f}" if x > -np.inf else "too wide" for x in scores)

    table(
        ["table", "ESAGEstimatorCV", "rank", "alpha"],
        (row(*x) for x in labelled_tables(args)),
    )


def diffuse(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(800, 3))
    y = 0.3 + X @ rng.normal(0, 0.3, (3, 8)) + rng.normal(size=(800, 8))
    y = normalize(y * np.geomspace(3, 0.4, 8))
    return X[:400], y[:400], X[400:], y[400:]


def regressor(args):
    """ESAGRegressorCV on new sites of the rivers, and beside RidgeCV"""
    frame = tables.rivers(args).frame
    X = pd.get_dummies(frame.river, dtype=float).join(np.log(frame[["Cl", "SO4"]]))
    y, folds = np.sqrt(frame[tables.CATIONS]), frame.groupby("site").ngroup() % 5
    for model in ESAGRegressorCV(), ESAGRegressor():
        scores = []
        for new in (folds == j for j in range(5)):
            sites = {"groups": frame.site[~new]}
            scores += [
                *timed(model, X[~new], y[~new], **sites)[0].score_samples(
                    X[new], y[new]
                )
            ]
        print(f"rivers, {model}: {np.mean(scores):.2f} a row\n")

    def measure(X, y, new, truth):
        fits = timed(ESAGRegressorCV(), X, y), timed(RidgeCV(), X, y)
        return [
            [mean_angular_error(truth, normalize(x.predict(new)), degrees=True), t]
            for x, t in fits
        ]

    def row(name, splits):
        ours, peer = np.mean([measure(*x) for x in splits], axis=0)
        return name, f"{ours[0]:.2f}°", f"{peer[0]:.2f}°", ms(ours[1]), ms(peer[1])

    rows = intents(args)
    split = [
        y
        for x in (rows["train"], rows["test"])
        for y in (x[:, :192], normalize(x[:, 192:]))
    ]
    cases = (
        ("half an embedding", [split] * 5),
        ("diffuse", map(diffuse, range(100, 105))),
    )
    table(["rows", "angle", "RidgeCV's", "time", "RidgeCV's"], (row(*x) for x in cases))


def kept_groups(seed, d):
    X, y = moving_shape(d, p=2, seed=100 + seed)
    X = np.c_[X, np.random.default_rng(seed).normal(size=(len(X), 3))]
    best = ESAGRegressorCV().fit(X, y).best_params_
    kept = [
        *(range(5) if best["mu_features"] is None else best["mu_features"]),
        *best["gamma_features"],
    ]
    return sum(j < 2 for j in kept), sum(j >= 2 for j in kept)


def covariates(args):
    """Groups of slopes that are kept, in 20 data sets of 2,000 rows"""
    rows = (
        (d, *simulate(kept_groups, 20, args, f"d = {d}", d).mean(axis=0))
        for d in (5, 8)
    )
    table(["d", "of 4 true", "of 6 false"], rows)


def mixture(args):
    """The digits' adjusted Rand index, over ten seeds"""
    X, y = load_digits(return_X_y=True)
    X, found = normalize(X), []
    for seed in range(100, 110):
        ours = ml_mixture(10, shrinkage=0.1, pooling=0.5, df=16, random_state=seed)
        peer = GaussianMixture(10, covariance_type="tied", random_state=seed)
        fits = timed(ours, X), timed(peer, X)
        found.append([[adjusted_rand_score(y, x.predict(X)), t] for x, t in fits])
    rows = zip(
        ["ESAGMixture", "tied GaussianMixture"], np.swapaxes(found, 0, 1), strict=True
    )
    table(
        ["model", "mean", "worst", "time"],
        (
            (name, f"{x[:, 0].mean():.3f}", f"{x[:, 0].min():.3f}", ms(x[:, 1].mean()))
            for name, x in rows
        ),
    )


def detector(args):
    """The share of new rows that is flagged at 0.05, with no labels"""
    rows = intents(args)
    fit, both = (
        ESAGOutlierDetector().fit(rows["train"]),
        np.r_[rows["unrelated"], rows["test"]],
    )
    is_related = np.arange(len(both)) >= len(rows["unrelated"])
    print(
        "AUC on the unrelated sentences: "
        f"{roc_auc_score(is_related, fit.score_samples(both)):.4f}\n"
    )

    def row(name, splits):
        shares = [
            np.mean(timed(ESAGOutlierDetector(), X, groups=groups)[0].predict(new) < 0)
            for X, _, new, _, groups in splits
        ]
        return name, f"{np.mean(shares):.3f}"

    table(["table", "flagged"], (row(*x) for x in labelled_tables(args)))


def rejects(seed, d, n):
    rng = np.random.default_rng(seed)
    Y = rng.normal(size=(n, d)) * np.r_[np.exp(np.linspace(-1, 1, d - 1)), 1]
    Y[:, -1] += 5 * np.sqrt(d)
    model = ESAGEstimatorCV(
        shrinkages=[1, 0.7, 0.4, 0.2, 0.1, 0.03, 0.01], dfs=[np.inf]
    )
    return (
        GoodnessOfFit(model, n_bootstrap=19, random_state=seed).fit(Y).pvalue_ <= 0.05
    )


def fit_test(args):
    """How often the fit test of a shrunk fit rejects a true ESAG, in 200 runs"""
    sizes = (4, 100), (10, 30), (40, 100)
    table(
        ["d", "n", "rejects"],
        ((*x, simulate(rejects, 200, args, "", *x).mean()) for x in sizes),
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        run_sections(
            __doc__,
            classifier,
            estimator,
            regressor,
            covariates,
            mixture,
            detector,
            fit_test,
            data=True,
        )
