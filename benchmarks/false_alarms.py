"""How often sound data draw a warning."""

import warnings
from functools import partial

import numpy as np
import tables
from common import run_sections, share, simulate, table
from sklearn.compose import TransformedTargetRegressor

from esag_learn import ESAG, ESAGClassifier, ESAGEstimator, ESAGRegressor
from esag_learn._validation.column_checks import warn_about_preparation
from esag_learn.datasets import make_esag_regression
from esag_learn.inference import covariate_test, prediction_region
from esag_learn.preprocessing import CompositionToSphere

CONSTANT = ESAGRegressor(link="log", gamma_features=[])


def regression(rng):
    CONSTANT.fit(
        *make_esag_regression(
            100, n_dims=10, link="log", gamma_effect=0, random_state=rng
        )
    )


def default_test(rng):
    X, y = make_esag_regression(
        50, n_features=1, link="log", mu_effect=0.35, gamma_effect=0, random_state=rng
    )
    covariate_test(CONSTANT, X, y, features=[0], n_bootstrap=39, random_state=rng)


def classifier(rng):
    labels = np.arange(100) % 2
    ESAGClassifier().fit(
        ESAG(4 + labels[:, None] * np.eye(6)[0]).rvs(random_state=rng), labels
    )


def region(rng):
    Y = ESAG([2, -2, 3, -3], [2, 3, 5, 8, 2]).rvs(300, rng)
    prediction_region(ESAGEstimator(), Y, n_bootstrap=50, random_state=rng)


def counts(rng):
    """Sequence the model's shares to uneven depths, and test a coin toss."""
    shares = ESAG(np.geomspace(20, 1.5, 10)).rvs(100, rng) ** 2
    reads = rng.multinomial(rng.lognormal(8, 0.5, 100).astype(int), shares)
    model = TransformedTargetRegressor(
        CONSTANT, transformer=CompositionToSphere(), check_inverse=False
    )
    toss = rng.integers(2, size=(100, 1))
    options = {"method": "flip", "n_bootstrap": 99, "random_state": rng}
    covariate_test(model, toss, reads, features=[0], **options)


def plane(rng):
    ESAGEstimator().fit(ESAG(3 * rng.standard_normal(2)).rvs(50, rng))


def warns(seed, work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work(np.random.default_rng(seed))
    return bool(caught)


def rates(args):
    """The share of 500 runs with any warning"""
    cases = {
        "a regression, n = 100, d = 10": regression,
        "the default `covariate_test` of a true effect, n = 50": default_test,
        "a classifier, two classes of 50, d = 6": classifier,
        "a prediction region, n = 300": region,
        "a test on counts with some zeros, n = 100, d = 10": counts,
        "vectors in the plane, n = 50": plane,
    }
    count = 10 if args.quick else 500
    table(
        ["work", "warns"],
        ([x, share(simulate(warns, count, args, x, f))] for x, f in cases.items()),
    )


def sound_table(rng, kind):
    """Return counts, shares or rounded concentrations, at times with gaps."""
    n, d = rng.choice([12, 40, 200]), rng.choice([3, 8, 30, 300])
    amounts = rng.lognormal(
        rng.normal(0, rng.uniform(0.5, 3), d), rng.uniform(0.3, 1.5), (n, d)
    )
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    if kind == "concentrations":
        values = (amounts * 10 ** rng.uniform(0, 3)).round(rng.integers(3))
    else:
        depths = rng.lognormal(rng.uniform(5, 11), 0.5, n).astype(int)
        values = rng.multinomial(depths, shares) / (
            depths[:, None] if kind == "shares" else 1
        )
    return np.where(rng.random((n, d)) < rng.choice([0, 0, 0.05]), np.nan, values)


def habits(args):
    """The share of sound tables in which a habit is suspected"""

    def simulated(kind, rng):
        warn_about_preparation(sound_table(rng, kind), "y", None)

    def real(parts, rng):
        rows, columns = (
            rng.permutation(x)[: rng.integers(min(x, 8) - 1, x + 1)]
            for x in parts.shape
        )
        part = parts.iloc[rows, columns]
        warn_about_preparation(part.to_numpy(float), "y", list(part.columns))

    cases = {
        f"simulated {x}": partial(simulated, x)
        for x in ("counts", "shares", "concentrations")
    }
    public = {
        "rivers": tables.rivers(args).data,
        "soils": tables.soil_elements(args),
        "gut": tables.gut(args)[1],
        "mite": tables.mite(args)[1],
    }
    cases |= {
        f"rows and columns of the {x}": partial(real, y) for x, y in public.items()
    }
    count = 20 if args.quick else 2000
    table(
        ["tables", "warns"],
        (
            [x, share([warns(seed, f) for seed in range(count)])]
            for x, f in cases.items()
        ),
    )


if __name__ == "__main__":
    run_sections(__doc__, rates, habits, data=True)
