"""How often sound data draw a warning."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import tables
from common import run_sections, share, simulate, table
from pinned import gamma_regression, ml_classifier, ml_estimator, ml_regressor
from sklearn.compose import TransformedTargetRegressor

from esag_learn import ESAG
from esag_learn._input.doubts import DOUBTS, Seen
from esag_learn.inference import covariate_test, prediction_region
from esag_learn.preprocessing import CompositionToSphere

CONSTANT = ml_regressor(link="log", gamma_features=[])


def regression(rng):
    CONSTANT.fit(
        *gamma_regression(100, n_dims=10, link="log", gamma_effect=0, random_state=rng)
    )


def default_test(rng):
    X, y = gamma_regression(
        50, n_features=1, link="log", mu_effect=0.35, gamma_effect=0, random_state=rng
    )
    covariate_test(CONSTANT, X, y, features=[0], n_bootstrap=39, random_state=rng)


def classifier(rng):
    labels = np.arange(100) % 2
    ml_classifier().fit(
        ESAG(4 + labels[:, None] * np.eye(6)[0]).rvs(random_state=rng), labels
    )


def region(rng):
    Y = ESAG([2, -2, 3, -3], [2, 3, 5, 8, 2]).rvs(300, rng)
    prediction_region(ml_estimator(), Y, n_bootstrap=50, random_state=rng)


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
    ml_estimator().fit(ESAG(3 * rng.standard_normal(2)).rvs(50, rng))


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


def sound_angles(rng):
    """Return bearings or hours, at times rounded, with one mode or two."""
    n, period = rng.choice([12, 40, 200]), rng.choice([360, 24])
    modes = rng.uniform(0, 2 * np.pi, rng.integers(1, 3))
    angles = (
        rng.vonmises(rng.choice(modes, n), rng.choice([0.5, 3, 30]))
        / (2 * np.pi)
        * period
    )
    angles = (angles % period).round(rng.integers(3))[:, None]
    is_clock = period == 24
    return Seen(
        angles,
        "y",
        convention="clock" if is_clock else "compass",
        period=24 if is_clock else None,
    )


def doubts(args):
    """The share of sound tables that draw any doubt, and the commonest doubt"""

    def simulated(kind, rng):
        return Seen(sound_table(rng, kind), "y")

    def real(parts, rng):
        rows, columns = (
            rng.permutation(x)[: rng.integers(min(x, 8) - 1, x + 1)]
            for x in parts.shape
        )
        part = parts.iloc[rows, columns]
        return Seen(part.to_numpy(float), "y", list(part.columns), part.index)

    def visits(rng):  # the index is the subject, whose rounded bearings may repeat
        bearings = np.degrees(rng.vonmises(1, 5, (40, 1))).round(-1) % 360
        return Seen(
            bearings, "y", None, pd.Index(np.arange(40) // 4), convention="compass"
        )

    public = {
        "rivers": tables.rivers(args).data,
        "soils": tables.soil_elements(args),
        "gut": tables.gut(args)[1],
        "mite": tables.mite(args)[1],
        "dune": tables.study(args, "dune")[1],
        "pyrifos": tables.study(args, "pyrifos")[1],
    }
    # A part that some rows never detect is a fact, and no suspicion.
    of_parts = [
        x
        for x in DOUBTS["amounts"] + DOUBTS["censored parts"]
        if x.__name__ != "never_detected"
    ]
    cases = {
        f"simulated {x}": (partial(simulated, x), of_parts)
        for x in ("counts", "shares", "concentrations")
    }
    cases |= {
        f"rows and columns of the {x}": (partial(real, y), of_parts)
        for x, y in public.items()
    }
    cases |= {
        "simulated angles": (sound_angles, DOUBTS["angles"]),
        "rounded bearings by subject": (visits, DOUBTS["angles"]),
    }

    def row(name, make, checks):
        seen = (
            make(np.random.default_rng(x)) for x in range(20 if args.quick else 2000)
        )
        found = np.array([[bool(check(x)) for check in checks] for x in seen])
        commonest = checks[found.sum(axis=0).argmax()].__name__ if found.any() else ""
        return name, share(found.any(axis=1)), commonest

    table(
        ["tables", "warns", "most often"], (row(x, *case) for x, case in cases.items())
    )


if __name__ == "__main__":
    run_sections(__doc__, rates, doubts, data=True)
