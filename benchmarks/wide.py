"""Whole studies and embeddings, with all defaults, in processor time on one core."""

import pickle
import time
import warnings
from functools import partial

import numpy as np
import tables
from analysis import seconds, simulated
from common import ms, race, run_sections, table
from pinned import ml_classifier, ml_mixture
from scale import peak
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from table_models import FOLDS, other_tables
from threadpoolctl import threadpool_limits

from esag_learn import CompositionRegressor, ESAGClassifier, GoodnessOfFit


def likelihood_tables(args):
    yield from ((f"mite {k}", *tables.mite(args, k)) for k in (10, 35))
    yield from ((f"gut {k}", *tables.gut(args, k)) for k in (15, 60))
    trimmed = [
        ("dune", ["A1", "Moisture"], 30),
        ("pyrifos", ["week", "dose"], 100),
        ("smokers", ["smoker", "sex"], 200),
        ("soil", ["day", "amendment"], 150),
    ]
    for name, columns, parts in trimmed:
        X, counts = tables.study(args, name)
        yield f"{name} {parts}", *tables.commonest(X[columns], counts, parts)
    X, shares = tables.study(args, "hmp2")
    yield "a quarter of hmp2", X[["diagnosis"]][::4], shares[::4]
    for name, X, y in other_tables(args):
        if name == "soils 18":
            yield from (
                (f"{n} soils, 18", X[:: len(X) // n][:n], y[:: len(X) // n][:n])
                for n in (40, 120, 500)
            )
        elif name != "soils 3":
            yield name, X, y


def held_out_likelihood(model, X, y):
    total = 0.0
    for a, b in FOLDS.split(X):
        total += len(b) * model.fit(X.iloc[a], y.iloc[a]).score(X.iloc[b], y.iloc[b])
    return total / len(y)


def shapes(args):
    """Held-out log-likelihood per row under each kind of shape, in five folds"""

    def row(name, X, y):
        models = [CompositionRegressor(rank=x) for x in (None, 12, "auto")]
        scores = [f"{held_out_likelihood(x, X, y):.2f}" for x in models]
        return [name, len(y), f"{(y == 0).to_numpy().mean():.2f}", *scores]

    table(
        ["table", "rows", "zeros", "full", "low rank", '"auto"'],
        (row(*x) for x in likelihood_tables(args)),
    )


def ranks(args):
    """The rank that a fit keeps, in ten simulated tables of positive parts"""

    def kept(seed, n, d, k):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, 1))
        means = rng.uniform(15, 30, d) + X * rng.normal(0, 0.5, d)
        axes = rng.normal(size=(n, k)) @ rng.normal(size=(k, d))
        parts = (means + axes + rng.normal(size=(n, d))) ** 4
        return CompositionRegressor(rank=12).fit(X, parts).rank_

    def row(*size):
        found = [kept(seed, *size) for seed in range(10)]
        return [*size, f"{min(found)} to {max(found)}"]

    sizes = (300, 30, 0), (300, 30, 3), (80, 300, 3), (1000, 10, 2)
    table(["rows", "parts", "true rank", "kept"], (row(*x) for x in sizes))


def studies(args):
    """A fit to each untrimmed study"""

    def row(name):
        X, y = tables.study(args, name)
        model = CompositionRegressor(tables.FORMULAS[name])
        fit = partial(model.fit, X, y)
        spent = np.median([seconds(fit) for _ in range(3)])
        size = "{:,} × {:,}".format(*y.shape)
        return [
            name,
            size,
            f"`{model.formula}`",
            model.rank_,
            ms(spent),
            f"{peak(fit) / 1e6:.0f} MB",
        ]

    table(
        ["study", "size", "formula", "rank", "time", "memory"],
        map(row, tables.FORMULAS),
    )


def growth(args):
    """Ten times the rows or the parts of simulated counts, 60% of them zeros"""

    def cost(n, d):
        fit = partial(CompositionRegressor().fit, *simulated(n, d, 0.6))
        return np.array([np.median([seconds(fit) for _ in range(3)]), peak(fit)])

    base = cost(120, 2000)
    table(
        ["from 120 × 2,000 to", "time", "memory"],
        (
            [f"{n:,} × {d:,}", *(f"{x:.1f}×" for x in cost(n, d) / base)]
            for n, d in ((1200, 2000), (120, 20_000))
        ),
    )


def omnibus(args):
    """The omnibus test of the smokers, by the clock"""
    X, y = tables.study(args, "smokers")
    model = CompositionRegressor(tables.FORMULAS["smokers"])
    fit = race(partial(model.fit, X, y))[0][0]
    for jobs in None, -1:
        start = time.perf_counter()
        test = GoodnessOfFit(
            model, statistic="omnibus", n_jobs=jobs, random_state=0
        ).fit(X, y)
        spent = time.perf_counter() - start
        print(
            f"n_jobs={jobs}: {ms(spent)}, or {spent / fit:.0f} fits; p =", test.pvalue_
        )


def embeddings(args):
    """Sentences of 25 intents in 384 dimensions"""
    rows = dict(np.load(args.data / "intents.npz"))
    X, y, new = rows["train"].astype(float), rows["train_labels"], rows["test"]
    both = np.vstack([new, rows["unrelated"]]).astype(float)
    is_related = np.arange(len(both)) < len(new)
    models = [LogisticRegression(), LogisticRegression(C=100)]
    models += [ml_classifier(rank=x) for x in (0, 3, "auto")]

    def row(spent, model):
        if isinstance(model, ESAGClassifier):
            scores = model.score_samples(both)
        else:
            scores = model.predict_proba(both).max(axis=1)
        figures = (
            model.score(new, rows["test_labels"]),
            roc_auc_score(is_related, scores),
        )
        return [
            f"`{model}`",
            *(f"{x:.3f}" for x in figures),
            ms(spent),
            f"{len(pickle.dumps(model)) / 1e6:.2f} MB",
        ]

    fits = race(*(partial(x.fit, X, y) for x in models))
    table(["classifier", "accuracy", "AUC", "time", "pickle"], (row(*x) for x in fits))

    def clustered(model, seed):
        spent = seconds(partial(model.set_params(random_state=seed).fit, X))
        return adjusted_rand_score(y, model.predict(X)), spent

    models = KMeans(25, n_init=3), ml_mixture(25, rank=3)
    runs = np.array([[clustered(x, seed) for x in models] for seed in range(10)])
    print()
    table(
        ["ten seeds", "adjusted Rand index", "least", "time"],
        (
            [name, f"{x[0].mean():.3f}", f"{x[0].min():.3f}", ms(np.median(x[1]))]
            for name, x in zip(
                ["`KMeans(25, n_init=3)`", "`ml_mixture(25, rank=3)`"],
                runs.transpose(1, 2, 0),
                strict=True,
            )
        ),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        run_sections(
            __doc__, shapes, ranks, studies, growth, omnibus, embeddings, data=True
        )
