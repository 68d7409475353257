"""How often the sphere models warn about data that are drawn from them."""

import warnings

import numpy as np
from common import run_sections, share, simulate, table
from sklearn.compose import TransformedTargetRegressor

from esag_learn import ESAG, ESAGClassifier, ESAGEstimator, ESAGRegressor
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


if __name__ == "__main__":
    run_sections(__doc__, rates)
