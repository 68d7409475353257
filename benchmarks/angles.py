"""Tests of angles, beside Watson and Williams's and Rayleigh's."""

import warnings

import numpy as np
import tables
from common import run_sections, simulate, table
from scipy import stats
from table_models import FOLDS

from esag_learn import AngleRegressor
from esag_learn.inference import anova, effects, uniformity_test
from esag_learn.preprocessing import AnglesToSphere


def runs(args, count):
    return count // (20 if args.quick else 1)


def watson_williams(radians, labels):
    points, n = np.exp(1j * radians), len(radians)
    within = sum(abs(points[labels == x].sum()) for x in (0, 1))
    kappa = stats.vonmises.fit(
        radians - np.angle([points[labels == x].sum() for x in (0, 1)])[labels],
        fscale=1,
    )[0]
    F = (1 + 3 / (8 * kappa)) * (n - 2) * (within - abs(points.sum())) / (n - within)
    return stats.f.sf(F, 1, n - 2)


def judged(seed, radians, labels, shift):
    X, y = labels[:, None], np.degrees(radians) % 360
    model = AngleRegressor(convention="compass").fit(X, y)
    found = effects(model, X, y, n_bootstrap=100, random_state=seed)
    truth = found.estimate + (shift - found.estimate + 180) % 360 - 180
    return [
        anova(model, X, y, random_state=seed).pvalue[0] <= 0.05,
        found.part_pvalue.item() <= 0.05,
        watson_williams(radians, labels) <= 0.05,
        ((found.low <= truth) & (truth <= found.high)).item(),
    ]


def shift_run(seed, shift, kappas):
    rng, labels = np.random.default_rng([seed, shift]), np.repeat([0, 1], [20, 10])
    radians = rng.vonmises(np.radians(shift) * labels, np.array(kappas)[labels])
    return judged(seed, radians, labels, shift)


def real_run(seed, radians):
    rng = np.random.default_rng(seed)
    return judged(seed, rng.permutation(radians)[:40], np.repeat([0, 1], [28, 12]), 0)


def shifts(args):
    """Rejections at 0.05, for 20 rows against 10; and the coverage of 95% intervals"""
    cases = [(f"{x}°, κ = 4", shift_run, 100, x, (4, 4)) for x in (45, 90, 135, 180)]
    cases += [
        (f"none, κ = {a} and {b}", shift_run, 400, 0, (a, b))
        for a, b in ((4, 4), (16, 2), (2, 16))
    ]
    swallows, traps = (tables.read(args, x) for x in ("swallows.csv", "kerinci.csv"))
    cases += [
        (
            "random labels, swallows",
            real_run,
            200,
            np.radians(swallows.heading.to_numpy()),
        ),
        (
            "random labels, tapirs",
            real_run,
            200,
            2 * np.pi * traps.Time[traps.Sps == "tapir"].to_numpy(),
        ),
    ]

    def row(name, function, count, *rest):
        rates = simulate(function, runs(args, count), args, name, *rest).mean(axis=0)
        return [name, count, *(f"{x:.3f}" for x in rates)]

    header = ["shift", "runs", "`anova`", "`effects`", "Watson–Williams", "coverage"]
    table(header, (row(*x) for x in cases))


def space_run(seed, d, is_opposite):
    rng, labels = np.random.default_rng([seed, d]), np.repeat([0, 1], [30, 12])
    Y = rng.normal(size=(42, d)) * np.where(labels, 1, 0.5)[:, None]
    Y[:, 1] += np.sqrt(3 * d) * (-1) ** (labels * is_opposite)
    angles = (
        AnglesToSphere("hyperspherical").fit(np.ones((1, d - 1))).inverse_transform(Y)
    )
    model = AngleRegressor(convention="hyperspherical", df=np.inf)
    return anova(model, labels[:, None], angles, random_state=seed).pvalue[0] <= 0.05


def dimensions(args):
    """Rejections by `anova`, for 30 rows against 12 of twice the spread"""

    def row(d):
        cases = (False, runs(args, 400)), (True, runs(args, 60))
        return [
            d,
            *(f"{simulate(space_run, n, args, '', d, x).mean():.3f}" for x, n in cases),
        ]

    table(["d", "no shift", "180°"], map(row, (3, 6)))


def uniformity(args):
    """Rejections at 0.05, in 4,000 samples"""
    rng, compass = np.random.default_rng(0), {"convention": "compass"}

    def bearings(n, step=1e-9):
        return step * np.rint(rng.uniform(0, 360, n) / step)

    def modes(kappa, ends):
        return np.degrees(rng.vonmises(0, kappa, 20)) + 180 * rng.integers(
            ends, size=20
        )

    animals = np.repeat(range(8), [2, 3, 4, 5, 6, 8, 10, 22])
    cases = {
        "5 uniform bearings": (lambda: bearings(5), compass),
        "5 uniform directions, d = 3": (lambda: rng.normal(size=(5, 3)), {}),
        "5 uniform directions, d = 100": (lambda: rng.normal(size=(5, 100)), {}),
        "30 bearings, rounded to 45°": (lambda: bearings(30, 45), compass),
        "30 bearings, rounded to 90°": (lambda: bearings(30, 90), compass),
        "8 animals with their own headings": (
            lambda: rng.normal(bearings(8)[animals], 20),
            {**compass, "groups": animals},
        ),
        "one mode, 20 rows, κ = 0.9": (lambda: modes(0.9, 1), compass),
        "two opposite modes, κ = 4": (lambda: modes(4, 2), compass),
    }

    def row(name):
        draw, options = cases[name]
        tests = {}, {"method": "rayleigh"}
        pvalues = [
            [uniformity_test(X, **options, **x).pvalue for x in tests]
            for X in (draw() for _ in range(runs(args, 4000)))
        ]
        return [name, *(f"{x:.3f}" for x in np.mean(np.array(pvalues) <= 0.05, axis=0))]

    table(["sample", '`"auto"`', '`"rayleigh"`'], map(row, cases))


def held_out_likelihood(X, y, period):
    radians, totals = 2 * np.pi * y / period, np.zeros(2)
    for a, b in FOLDS.split(X):
        model = AngleRegressor(convention="circular", period=period).fit(
            X.iloc[a], y[a]
        )
        totals[0] += model.score_samples(X.iloc[b], y[b]).sum()
        for level in X.iloc[:, 0].unique():
            train, test = (rows[X.iloc[rows, 0] == level] for rows in (a, b))
            law = stats.vonmises.fit(radians[train], fscale=1)
            totals[1] += stats.vonmises.logpdf(radians[test], *law).sum()
    return totals / len(y)


def prediction(args):
    """Held-out log-likelihood per row, beside a von Mises law for each level"""
    cases = [
        ("swallows.csv", "treatment", "heading", 360),
        ("kerinci.csv", "Sps", "Time", 1),
        ("maps.csv", "Maze", "Error", 360),
    ]

    def row(name, factor, angle, period):
        rows = tables.read(args, name)
        scores = held_out_likelihood(rows[[factor]], rows[angle].to_numpy(), period)
        return [name, *(f"{x:.3f}" for x in scores), f"{-np.log(2 * np.pi):.3f}"]

    table(
        ["table", "`AngleRegressor`", "von Mises", "uniform"], (row(*x) for x in cases)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, shifts, dimensions, uniformity, prediction, data=True)
