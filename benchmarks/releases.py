"""This checkout's time beside another's, such as an earlier release, on one core.

Each runs in a process of its own, and they take turns. A workload also returns a number
that sums up its answer, so that equal work is compared.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import calls
import numpy as np
import tables
from common import ms, table
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import esag_learn as el
from esag_learn import datasets, inference, preprocessing

# Naming μ's covariates leaves the concentration without any, in every release.
LINEAR = {"mu_features": [0, 1]}


def log_likelihood(model, *data):
    return model.fit(*data).log_likelihood_


def score(model, *data):
    return model.fit(*data).score(*(table[:50] for table in data))


def fit_test(model, *data, **options):
    test = el.GoodnessOfFit(model, random_state=0, **options).fit(*data)
    return test.null_distribution_.mean()


def random_rows(d, n, df=np.inf, concentration=10, seed=0):
    rng = np.random.default_rng(seed)
    mu = rng.standard_normal(d)
    gamma = rng.standard_normal((d - 2) * (d + 1) // 2) * 2 / d
    return el.ESAG(concentration * mu / np.linalg.norm(mu), gamma, df=df).rvs(n, rng)


def marginal_work(args):
    Y = datasets.make_paper_sample("M1", 1000, random_state=0)
    for d, n in (3, 1000), (10, 1000), (4, 200_000), (100, 20_000):
        rows = random_rows(d, n)
        yield f"fit, {n:,} × {d}", partial(log_likelihood, el.ESAGEstimator(), rows)
    heavy = random_rows(14, 1000, df=4)
    for name, value in ("df", 4), ("df", "auto"), ("alpha", "auto"):
        model = el.ESAGEstimator(**{name: value})
        yield f"fit, {name}={value}", partial(log_likelihood, model, heavy)
    for statistic in "pivot", "omnibus", "ks":
        yield f"fit test, {statistic}", partial(fit_test, None, Y, statistic=statistic)

    def resamples():
        result = inference.bootstrap(el.ESAGEstimator(), Y[:67], random_state=0)
        return result.standard_error["mu"].sum()

    yield "case resamples", resamples
    pooled = np.vstack([random_rows(10, 2000, np.inf, 4, seed) for seed in range(5)])
    mixture = el.ESAGMixture(5, n_init=1, tol=0, max_iter=20, random_state=0)
    yield "mixture", partial(log_likelihood, mixture, pooled)


def regression_work(args):
    X, y = datasets.make_esag_regression(1000, random_state=0)
    for name, settings in {
        "γ link, one start": {"link": "gamma", "df": np.inf, "n_init": 1},
        "γ link": {"link": "gamma", "df": np.inf},
        "log link": {"link": "log"},
        "constant shape": {"gamma_features": []},
        "isotropic": {"shape": "isotropic"},
        "heavy tails": {"link": "log", "df": "auto"},
        "lasso": {"link": "log", "alpha": 0.05, "l1_ratio": 1},
    }.items():
        model = el.ESAGRegressor(**settings)
        yield f"regression, {name}", partial(log_likelihood, model, X, y)
    for name, settings in {
        "constant shape": {"gamma_features": []},
        "γ link": {"link": "gamma", "df": np.inf},
    }.items():
        model = el.ESAGRegressor(**settings)
        work = partial(fit_test, model, X[:200], y[:200], n_bootstrap=50)
        yield f"regression's fit test, {name}", work
    wide = datasets.make_esag_regression(500, n_dims=10, link="log", random_state=0)

    def flips():
        model = el.ESAGRegressor(gamma_features=[])
        options = {"features": [0], "method": "flip", "n_bootstrap": 999}
        return inference.covariate_test(model, *wide, **options).statistic

    yield "sign flips", flips


def moving_shape(d, n=2000, p=5, seed=None):
    """Return rows whose μ and log-shape are both linear in p covariates.

    ‖μ‖ is near 4, and its slopes are about 0.25 a coordinate. The intercept of the
    log-shape has the spectral norm 1, and each slope 0.25.
    """
    rng = np.random.default_rng(seed or d)
    X, reference = rng.standard_normal((n, p)), np.eye(d)[-1]
    mu = 4 * reference + X @ rng.normal(0, 0.25, (p, d))
    S = rng.standard_normal((1 + p, d - 1, d - 1))
    S += S.swapaxes(1, 2)
    S -= np.einsum("jkk->j", S)[:, None, None] * np.eye(d - 1) / (d - 1)
    S *= (np.r_[1, [0.25] * p] / np.linalg.norm(S, 2, axis=(1, 2)))[:, None, None]
    logs, axes = np.linalg.eigh(np.tensordot(np.c_[np.ones(n), X], S, 1))
    noise = rng.standard_normal((n, d))
    noise[:, :-1] = np.einsum("nij,nj->ni", axes, np.exp(logs / 2) * noise[:, :-1])
    # One reflection carries the tangent space at the reference to that at each mean.
    normal = mu / np.linalg.norm(mu, axis=1, keepdims=True) + reference
    along = (noise * normal).sum(axis=1) / (normal * normal).sum(axis=1)
    return X, mu + noise - 2 * along[:, None] * normal


def moving_shape_work(args):
    model, resampling = el.ESAGRegressor(link="log"), {"n_bootstrap": args.replicates}

    def errors(X, y):
        return inference.standard_errors(model, X, y).standard_error.sum()

    def likelihood_ratio(X, y):
        options = {"features": [0], "random_state": 0, **resampling}
        return inference.covariate_test(model, X, y, **options).null_distribution.mean()

    for d in 3, 5, 8:
        for name, work in {
            "fit": partial(log_likelihood, model),
            "fit with errors": errors,
            "fit test": partial(fit_test, model, **resampling),
            "likelihood ratio": likelihood_ratio,
        }.items():
            yield f"moving shape, d = {d}, {name}", partial(work, *moving_shape(d))


def real_work(args):
    frame, parts = tables.river_parts(args)
    X, roots = np.log(frame[["Cl", "SO4"]]), np.sqrt(parts.to_numpy())
    for name, settings in {
        "log link": {"link": "log", **LINEAR},
        "constant shape": {"gamma_features": [], "shape_alpha": "auto"},
        "isotropic": {"shape": "isotropic", **LINEAR},
    }.items():
        model = el.ESAGRegressor(**settings)
        yield f"rivers, {name}", partial(log_likelihood, model, X, roots)
    with np.load(args.data / "intents.npz") as intents:
        rows, labels = intents["train"].astype(float), intents["train_labels"]
    yield "intents, classifier", partial(score, el.ESAGClassifier(rank=3), rows, labels)
    mixture = el.ESAGMixture(25, rank=3, n_init=1, random_state=0)
    k_means = partial(KMeans(25, n_init=1, random_state=0).fit, rows)
    yield "intents, mixture", partial(log_likelihood, mixture, rows), k_means
    regressor = el.ESAGRegressor(gamma_features=[], shape_alpha=0.1)
    work = partial(log_likelihood, regressor, rows[:500, :10], rows[:500, 10:40])
    yield "intents, regression", work

    mite, few_mites = tables.mite(args), tables.mite(args, parts=8)
    model = el.CompositionRegressor()
    yield "mite, fit", partial(score, model, *mite)
    yield "rivers, composition", partial(score, model, X, parts)
    yield (
        "mite, imputer",
        lambda: np.log(
            preprocessing.CompositionImputer().fit_transform(mite[1])
        ).mean(),
    )
    full_shape = el.CompositionRegressor(rank=None)
    yield "mite, full shape", partial(score, full_shape, *few_mites)
    work = partial(fit_test, full_shape, *few_mites, n_bootstrap=20)
    yield "mite, full shape's fit test", work

    def analysis(name):
        X, y = tables.study(args, name)
        fit = el.CompositionRegressor(tables.FORMULAS[name]).fit(X, y)
        inference.fold_changes(fit, X, y, random_state=0)
        return np.nansum(inference.anova(fit, X, y, random_state=0).statistic)

    for name in "dune", "smokers", "soil":
        yield f"{name}, analysis", partial(analysis, name)


def hard_work(args):
    """The fits that are dearest for their size."""
    rng, constant = np.random.default_rng(0), {"df": np.inf, "shrinkage": None}
    model = el.ESAGRegressor(link="log", gamma_features=None, **constant)
    for d in 20, 36:
        work = partial(log_likelihood, model, *moving_shape(d, 1000, 3))
        yield f"every slope of the shape, d = {d}", work
    for name, df in ("Gaussian", np.inf), ("t(4)", 4):
        rows, model = random_rows(4, 1000, df), el.ESAGEstimator(df="auto")
        yield f"fit test, df=auto, {name} rows", partial(fit_test, model, rows)
    for n, spread in (300, "tight"), (3000, "tight"), (3000, "scattered"):
        labels, model = np.arange(3).repeat(n), el.ESAGClassifier(**constant)
        rows = np.vstack([random_rows(100, n, seed=k) for k in range(3)])
        if spread == "tight":
            rows = rng.normal(size=rows.shape) + rng.normal(5, 1, (3, 100))[labels]
        work = partial(model.fit, rows, labels), partial(calls.QDA.fit, rows, labels)
        yield f"classifier by likelihood, {3 * n:,} × 100, {spread}", *work

    def from_ten_seeds(rows):
        """An unlucky start takes three times as long as a lucky one."""
        models = (el.ESAGMixture(4, random_state=k, **constant) for k in range(10))
        return np.mean([log_likelihood(x, rows) for x in models])

    for n in 2000, 20_000:
        rows = np.vstack([random_rows(10, n // 4, np.inf, 6, k) for k in range(4)])
        yield f"mixture, {n:,} × 10", partial(from_ten_seeds, rng.permutation(rows))

    def one_row(name):
        X = calls.tables("small")["regression"][0]
        return calls.fitted(name, "small").predict(X[:1])

    for name in "CompositionRegressor", "AngleRegressor":
        yield f"{name}, one row", partial(one_row, name)


WORK = marginal_work, regression_work, moving_shape_work, hard_work, real_work


def least_time(work):
    """Return it with the work's answer. What is refused has neither."""
    times = []
    while sum(times) < 0.1:
        start, n_fits = time.process_time(), calls.fitted.cache_info().misses
        try:
            answer = work()
        except (ValueError, AttributeError):
            return np.nan, np.nan
        if calls.fitted.cache_info().misses == n_fits:  # or the time includes a fit
            times.append(time.process_time() - start)
    return min(times), float(answer) if isinstance(answer, float) else np.nan


def serve(args):
    """List the workloads, and then time each one that is named on the input."""
    warnings.simplefilter("ignore")
    groups = [x for x in (*WORK, calls.every_call) if args.data or x is not real_work]
    works = {name: rest for group in groups for name, *rest in group(args)}
    print(json.dumps([x for x in works if re.search(args.only, x)]), flush=True)
    for line in sys.stdin:
        name, of_peer = json.loads(line)
        work = [*works[name], None][of_peer]
        print(json.dumps(least_time(work) if work else [np.nan] * 2), flush=True)


def compare(args):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    here, other = (
        subprocess.Popen(
            [sys.executable, *sys.argv, "--serve"],
            env={**os.environ, "PYTHONPATH": str(folder), "MPLBACKEND": "agg"},
            **pipes,
        )
        for folder in (Path(__file__).parents[1], args.other)
    )
    names, _ = (json.loads(worker.stdout.readline()) for worker in (here, other))

    def ask(worker, name, of_peer=False):
        print(json.dumps([name, of_peer]), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    def row(name):
        turns = [
            [ask(here, name), ask(other, name), ask(here, name, of_peer=True)]
            for _ in range(args.rounds)
        ]
        (ours, answer), (theirs, second), (peer, _) = np.min(turns, axis=0)
        times = ms(ours), ms(theirs), f"{theirs / ours:.2f}×", ms(peer)
        cells = [name, *times, f"{answer:.8g}", f"{second:.8g}"]
        return ["" if x.startswith("nan") else x for x in cells]

    header = [
        "work",
        "here",
        "other",
        "speed-up",
        "scikit-learn",
        "answer",
        "the other's",
    ]
    table(header, map(row, names))
    for worker in here, other:
        worker.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the top folder of another checkout")
    parser.add_argument("--data", type=Path, help="the folder of public tables")
    parser.add_argument("--only", default="", help="a pattern for the workloads' names")
    parser.add_argument("--rounds", type=int, default=3, help="the least time counts")
    parser.add_argument("--replicates", type=int, default=200, help="of a moving shape")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        (serve if arguments.serve else compare)(arguments)
