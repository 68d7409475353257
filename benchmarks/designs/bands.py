"""Pointwise coverage of the confidence bands about a regression's mean."""

import numpy as np
import pandas as pd
import tables
from matplotlib.figure import Figure
from pinned import ml_regressor
from scipy.special import softmax

from esag_learn import ESAG, AngleRegressor, CompositionRegressor
from esag_learn.plotting import PredictionDisplay

RUNS, PARTS = 200, 4


def sheet(subjects, visits):
    subject, visit = np.divmod(np.arange(subjects * visits), visits)
    time = visit / (visits - 1) if visits > 1 else subject / (subjects - 1)
    return pd.DataFrame(
        {"time": time, "arm": np.array([*"ab"])[subject % 2], "subject": subject}
    )


def bands(model, X, y, **options):
    axes = Figure().subplots(1, len(options.get("outputs", [0])))
    return PredictionDisplay.from_estimator(
        model.fit(X, y), X, y, feature="time", band="mean", ax=axes, **options
    )


def covers(band, truth):
    """A band that is left out, as for an unclear mean, claims nothing."""
    is_known = np.isfinite(band[0])
    return (
        ((band[0] <= truth) & (truth <= band[1]))[is_known].mean()
        if is_known.any()
        else 1
    )


def of_shares(seed, subjects, visits):
    rng, X = np.random.default_rng(seed), sheet(subjects, visits)

    def logs(time, is_b):
        return np.array([2.0, 1, 0, -1]) + np.multiply.outer(
            time * (2 * is_b - 1), [0, 0.8, -0.8, 0.4]
        )

    noise = (
        rng.normal(0, 0.5, (len(X), PARTS))
        + rng.normal(0, 0.5, (subjects, PARTS))[X.subject]
    )
    y = rng.multinomial(
        500, softmax(logs(X.time.to_numpy(), X.arm.to_numpy() == "b") + noise, axis=1)
    )
    model = CompositionRegressor("arm * time", groups="subject" if visits > 1 else None)
    found = bands(model, X, y, by="arm", outputs=range(PARTS))
    draws = np.random.default_rng(0).normal(0, 0.5**0.5, (4000, 1, PARTS))
    truth = [softmax(logs(found.grid, k) + draws, axis=2).mean(axis=0) for k in (0, 1)]
    return covers(found.band, np.array(truth))


def of_bearings(seed, subjects, visits, kappa=4):
    rng, X = np.random.default_rng(seed), sheet(subjects, visits)
    noise = (
        rng.vonmises(0, kappa, len(X))
        + (visits > 1) * rng.normal(0, 0.3, subjects)[X.subject]
    )
    y = 90 + 40 * X.time * (X.arm == "b") + np.degrees(noise)
    model = AngleRegressor(
        "arm * time", convention="compass", groups="subject" if visits > 1 else None
    )
    found = bands(model, X, y % 360, by="arm")
    return covers(found.band[..., 0], 90 + 40 * np.outer([0, 1], found.grid))


def of_vectors(seed, n):
    rng, X = np.random.default_rng(seed), sheet(n, 1)[["time"]]
    y = ESAG(np.array([4, 0, 1]) + np.outer(X.time, [-1, 3, 0]), [0.5, 0.3]).rvs(
        random_state=rng
    )
    found = bands(ml_regressor(link="log", gamma_features=[]), X, y)
    mu = np.array([4, 0, 1]) + np.outer(found.grid, [-1, 3, 0])
    return covers(found.band, mu / np.linalg.norm(mu, axis=1, keepdims=True))


def of_real_rows(seed, subjects, y):
    """Time is random, so the truth is the mean share of the whole table."""
    rng = np.random.default_rng(seed)
    drawn = [np.flatnonzero(subjects == x) for x in rng.choice(np.unique(subjects), 30)]
    rows = np.concatenate(drawn)
    X = pd.DataFrame(
        {
            "time": rng.random(len(rows)),
            "subject": np.repeat(range(30), [*map(len, drawn)]),
        }
    )
    model = CompositionRegressor("time", groups="subject", power=0.15, df=8, rank=2)
    common = np.argsort(-y.mean(axis=0))[:6].tolist()
    return covers(bands(model, X, y[rows], outputs=common).band, y.mean(axis=0))


def designs(args):
    samples, species = tables.study(args, "hmp2")
    shares = species.div(species.sum(axis=1), axis=0).to_numpy()
    cases = {
        "counts, 40 rows": (of_shares, 40, 1),
        "counts, 12 subjects × 6 visits": (of_shares, 12, 6),
        "counts, 40 subjects × 4 visits": (of_shares, 40, 4),
        "bearings, 40 rows": (of_bearings, 40, 1),
        "bearings, 200 rows, κ = 1": (of_bearings, 200, 1, 1),
        "bearings, 12 subjects × 6 visits": (of_bearings, 12, 6),
        "vectors, 40 rows": (of_vectors, 40),
        "hmp2, 30 subjects": (of_real_rows, samples.subject.to_numpy(), shares),
    }
    for name, call in cases.items():
        yield name, "covers", RUNS, *call
