"""The time and memory of fits at the limits of size, each in a process of its own."""

import resource
import time
import warnings
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import numpy as np
from common import ms, run_sections, table
from pinned import ml_estimator, ml_regressor
from threadpoolctl import threadpool_limits

from esag_learn import (
    CompositionEstimator,
    CompositionRegressor,
    ESAGEstimatorCV,
)

MOST_SECONDS = 300


def counts(rng, n, d):
    return rng.poisson(np.exp(rng.normal(0, 1.5, d) + rng.normal(0, 1, (n, d))))


def amounts(rng, n, d):
    return np.exp(rng.normal(0, 1, d) + rng.normal(0, 0.5, (n, d)))


def vectors(rng, n, d):
    return 1 + rng.normal(0, rng.uniform(0.5, 1.5, d), (n, d))


# The model, its kind of rows, their number, their columns, and the covariates.
CASES = {
    "counts": (CompositionEstimator(), counts, 2000, 50_000, 0),
    "counts on covariates": (CompositionRegressor(), counts, 1500, 400, 499),
    "concentrations, full shape": (
        CompositionRegressor(rank=None),
        amounts,
        1500,
        1000,
        3,
    ),
    "vectors, full shape": (ml_estimator(), vectors, 6000, 2000, 0),
    "vectors, `rank=3`": (ml_estimator(rank=3), vectors, 2000, 50_000, 0),
    "vectors, `ESAGEstimatorCV`": (ESAGEstimatorCV(), vectors, 2000, 50_000, 0),
    "vectors, a moving shape": (ml_regressor(link="log"), vectors, 3000, 30, 9),
}


def measure(name, scale):
    model, make, n, d, p = CASES[name]
    n, d, p = n // scale, max(d // scale, 3), -(-p // scale)
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    rng = np.random.default_rng(0)
    tables = [rng.normal(size=(n, p))] * bool(p) + [make(rng, n, d)]
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        started = time.process_time()
        model.fit(*tables)
        seconds = time.process_time() - started
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [name, f"{n:,} × {d:,}", str(p), ms(seconds), f"{gigabytes:.1f} GB"]


def fits(args):
    """Processor time on one core, and the peak memory of the process, under Linux"""

    def row(name):
        with ProcessPoolExecutor(1) as pool:
            try:
                return pool.submit(measure, name, 10 if args.quick else 1).result()
            except BrokenExecutor:
                return [name, "", "", f"stopped at {MOST_SECONDS} s", ""]

    table(["rows", "size", "covariates", "time", "memory"], map(row, CASES))


if __name__ == "__main__":
    run_sections(__doc__, fits)
