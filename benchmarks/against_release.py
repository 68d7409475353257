"""Speed as ratios to release 500f2de, on one core. It needs the git history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
from common import ms, race, run_sections, table
from threadpoolctl import threadpool_limits

from esag_learn import ESAGEstimator, ESAGMixture, ESAGRegressor, GoodnessOfFit
from esag_learn.datasets import make_esag_regression, make_paper_sample

ROOT = Path(__file__).parents[1]
CONSTANT = {"link": "log", "gamma_features": []}


def fit(n, d, p, **settings):
    varies = settings.get("gamma_features") is None
    link = settings.get("link", "gamma")
    X, y = make_esag_regression(
        n, n_features=p, n_dims=d, link=link, gamma_effect=float(varies), random_state=0
    )
    return lambda: ESAGRegressor(**settings).fit(X, y).log_likelihood_


def test(**settings):
    X, y = make_esag_regression(200, link=settings.get("link", "gamma"), random_state=0)
    model = GoodnessOfFit(ESAGRegressor(**settings), random_state=0)
    return lambda: model.fit(X, y).estimator_.log_likelihood_


def marginal(model, inner=lambda model: model):
    Y = make_paper_sample("M1", 1000, random_state=0)
    return lambda: inner(model.fit(Y)).log_likelihood_


REGRESSIONS = {
    "constant shape, d = 50, 3 covariates, n = 1000": partial(
        fit, 1000, 50, 3, **CONSTANT
    ),
    "fit test, constant shape": partial(test, gamma_features=[]),
    "fit test, log link": partial(test, link="log"),
    "fit test, the defaults": test,
    "the defaults, d = 10, 3 covariates, n = 500": partial(fit, 500, 10, 3),
}
OTHERS = {
    "marginal fit": partial(marginal, ESAGEstimator()),
    "its fit test": partial(
        marginal, GoodnessOfFit(random_state=0), lambda x: x.estimator_
    ),
    "mixture of two": partial(marginal, ESAGMixture(2, random_state=0)),
    "one start, γ link": partial(fit, 1000, 4, 2, n_init=1),
    "one start, log link": partial(fit, 1000, 4, 2, link="log"),
}


@cache
def release_folder():
    command = ["git", "archive", "500f2de", "esag_learn"]
    archive = io.BytesIO(subprocess.check_output(command, cwd=ROOT))
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=archive) as files:
        files.extractall(folder.name, filter="data")
    return folder


def measure(work, source):
    """Time one work in a process that imports the package from `source`."""
    environment = {**os.environ, "PYTHONPATH": str(source), "ESAG_WORK": work}
    return json.loads(
        subprocess.check_output([sys.executable, __file__], env=environment)
    )


def compare(works, rounds):
    def row(work):
        sources = release_folder().name, ROOT
        runs = [[measure(work, source) for source in sources] for _ in range(rounds)]
        (before, theirs), (now, ours) = np.min(runs, axis=0)  # load only adds time
        return [
            work,
            ms(before),
            ms(now),
            f"{before / now:.1f}×",
            f"{theirs:.3f}",
            f"{ours:.3f}",
        ]

    table(["work", "release", "now", "ratio", "its log-lik.", "ours"], map(row, works))


def regressions(args):
    """Regressions. The fit tests have 200 replicates, n = 200, d = 4, 2 covariates"""
    compare(
        list(REGRESSIONS)[: 2 if args.quick else None], rounds=1 if args.quick else 2
    )


def others(args):
    """Other work, at n = 1000 and d = 4"""
    compare(OTHERS, rounds=1 if args.quick else 5)


def wide(args):
    """A constant shape at d = 100, with 10 covariates and n = 2000"""
    X, y = make_esag_regression(
        2000, n_features=10, n_dims=100, link="log", gamma_effect=0, random_state=0
    )
    models = (
        ESAGEstimator(),
        ESAGRegressor(**CONSTANT),
        ESAGRegressor(gamma_features=[]),
    )
    calls = [partial(models[0].fit, y), *(partial(x.fit, X, y) for x in models[1:])]
    results = race(*calls, rounds=3)
    table(
        ["model", "time", "in marginal fits", "log-lik."],
        (
            [
                name,
                ms(time),
                f"{time / results[0][0]:.0f}",
                f"{model.log_likelihood_:.1f}",
            ]
            for name, (time, model) in zip(
                ["marginal", "log link", "γ link"], results, strict=True
            )
        ),
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        if work := os.environ.get("ESAG_WORK"):
            warnings.simplefilter("ignore")
            print(
                json.dumps(race((REGRESSIONS | OTHERS)[work](), rounds=1, seconds=2)[0])
            )
        else:
            run_sections(__doc__, regressions, others, wide)
