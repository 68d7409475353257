"""How time and memory grow. Memory is the peak that tracemalloc sees."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import ms, race, run_sections, table
from pinned import ml_estimator, ml_mixture, ml_regressor
from sklearn.exceptions import ConvergenceWarning
from speed import random_esag
from threadpoolctl import threadpool_limits

from esag_learn import ESAG, GoodnessOfFit
from esag_learn.datasets import make_esag_regression, make_paper_sample


def peak(function):
    tracemalloc.start()
    function()
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return most


def rows(args):
    """Ten times the rows"""
    warnings.simplefilter("ignore", ConvergenceWarning)
    rng = np.random.default_rng(0)
    components = [random_esag(10, rng, 4) for _ in range(5)]
    mixture = ml_mixture(5, n_init=1, tol=0, max_iter=10, random_state=0)
    cases = [
        (
            "fit, d = 4",
            ml_estimator(),
            10**5,
            lambda n: [make_paper_sample("M1", n, random_state=0)],
        ),
        *(
            (
                f"regression, {link} link, one start",
                ml_regressor(link=link, n_init=1),
                10**4,
                partial(make_esag_regression, link=link, random_state=0),
            )
            for link in ("gamma", "log")
        ),
        (
            "mixture, 10 steps",
            mixture,
            10**4,
            lambda n: [np.vstack([esag.rvs(n // 5, 0) for esag in components])],
        ),
    ]
    lines = []
    for work, model, n, make in cases:
        n //= 10 if args.quick else 1
        data = make(n), make(10 * n)
        fits = [partial(model.fit, *arrays) for arrays in data]
        (small, _), (large, _) = race(*fits)
        less, more = map(peak, fits)
        size = sum(array.nbytes for array in data[1])
        ratios = [f"{x:.1f}×" for x in (large / small, more / less, more / size)]
        lines.append([work, f"{10 * n:,}", ms(large), *ratios])
    header = [
        "work",
        "n",
        "time",
        "time over n/10",
        "memory over n/10",
        "memory over input",
    ]
    table(header, lines)


def columns(args):
    """d = 100, n = 20,000"""
    rng, lines = np.random.default_rng(0), []
    mu, gamma = rng.standard_normal(100), rng.standard_normal(4949)
    for size in 0.007, 0.02:
        esag = ESAG(30 * mu / np.linalg.norm(mu), size * gamma)
        Y = esag.rvs(20_000, 0)
        (fit, _), (logpdf, _) = race(
            partial(ml_estimator().fit, Y), partial(esag.logpdf, Y)
        )
        ratio = esag.eigenvalues[-1] / esag.eigenvalues[0]
        lines.append([f"{ratio:,.0f}", ms(fit), ms(logpdf), f"{fit / logpdf:.1f}"])
    table(["eigenvalue ratio", "fit", "logpdf", "fit over logpdf"], lines)


def replicates(args):
    """A test's memory, (M1), n = 1000"""
    Y = make_paper_sample("M1", 1000, random_state=0)
    GoodnessOfFit(n_bootstrap=1).fit(Y)
    tests = [GoodnessOfFit(n_bootstrap=B, random_state=0) for B in (200, 2000, 20_000)]
    lines = [
        [test.n_bootstrap, f"{peak(partial(test.fit, Y)) / 1e6:.1f} MB"]
        for test in tests[: 2 if args.quick else 3]
    ]
    table(["replicates", "peak memory"], lines)


if __name__ == "__main__":
    with threadpool_limits(1):
        run_sections(__doc__, rows, columns, replicates)
