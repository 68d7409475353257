"""A mixture's fit test, angles with several modes, and axes."""

import time
import warnings
from functools import partial

import numpy as np
import tables
from common import ms, race, run_sections, share, simulate, table
from pinned import ml_estimator, ml_mixture
from scipy.optimize import minimize
from scipy.special import i0e, logsumexp
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from esag_learn import ESAG, AngleEstimator, GoodnessOfFit
from esag_learn.preprocessing import AnglesToSphere

RUNS, FOLDS = 400, KFold(10, shuffle=True, random_state=0)
FIRST, NEAR = ESAG([10, 0, 0], [0.5, 0.3]), ESAG([9.5, 3, 0], [-0.3, 0.2])
FAR, THIRD = ESAG([6, 8, 0], [0.8, -0.2]), ESAG([6, 0, 8], [0.2, 0.6])
# The components, the rows of each, and the model.
DESIGNS = {
    "two that overlap": ([FIRST, NEAR], [200, 200], ml_mixture(2)),
    "two apart, 80 rows and 20": ([FIRST, FAR], [80, 20], ml_mixture(2)),
    "three apart": ([FIRST, FAR, THIRD], [100] * 3, ml_mixture(3)),
    "two on a circle": ([ESAG([3, 0]), ESAG([-1, 2])], [120, 80], ml_mixture(2)),
    "two sets of axes": ([FIRST, FAR], [100, 100], ml_mixture(2, axial=True)),
    "two for three": ([FIRST, FAR, THIRD], [100] * 3, ml_mixture(2)),
    "two for three, the third small": (
        [FIRST, FAR, THIRD],
        [100, 100, 30],
        ml_mixture(2),
    ),
}


def rows_of(design, rng):
    laws, sizes, _ = DESIGNS[design]
    counts = rng.multinomial(sum(sizes), np.divide(sizes, sum(sizes)))
    return np.vstack([x.rvs(n, rng) for x, n in zip(laws, counts, strict=True)])


def pvalue(seed, design):
    model = DESIGNS[design][2].set_params(random_state=seed)
    test = GoodnessOfFit(model, statistic="omnibus", n_bootstrap=39, random_state=seed)
    return test.fit(rows_of(design, np.random.default_rng(seed))).pvalue_


def fit_test(args):
    """Rejections at 0.05 by the omnibus test; the last two lack a component"""

    def row(design):
        runs = 20 if args.quick else RUNS // 4 if " for " in design else RUNS
        return design, runs, share(simulate(pvalue, runs, args, design, design) <= 0.05)

    table(["design", "runs", "rejected"], map(row, DESIGNS))


def times(args):
    """A test of 200 replicates in default fits; and "auto" on 1,000 angles"""

    def row(design):
        X, model = rows_of(design, np.random.default_rng(0)), DESIGNS[design][2]
        test = GoodnessOfFit(model.set_params(random_state=0), statistic="omnibus")
        (fit, _), (whole, _) = race(
            partial(model.fit, X), partial(test.fit, X), rounds=3
        )
        return design, ms(fit), ms(whole), f"{whole / fit:.0f}"

    with threadpool_limits(1):
        table(["design", "fit", "test", "in fits"], map(row, [*DESIGNS][:5]))
        rng = np.random.default_rng(0)
        for name, hours in {
            "three peaks": rng.normal(rng.choice([5, 12, 19], 1000), 1.5) % 24,
            "camera traps": 24 * tables.read(args, "kerinci.csv").Time[:1000],
        }.items():
            start = time.perf_counter()
            model = AngleEstimator(convention="clock").fit(hours)
            print(
                f"Auto, {name}: {model.n_components_} in "
                f"{ms(time.perf_counter() - start)}"
            )


def held_out(score, rows):
    """Return the mean over ten folds of score(train, test), a row's log-density."""
    return np.hstack([score(rows[a], rows[b]) for a, b in FOLDS.split(rows)]).mean()


def by_model(model, train, test):
    return model.fit(train).score_samples(test)


def by_kernel(train, test):
    """Von Mises kernels, whose κ has the best likelihood of rows left out in turn."""

    def logs(kappa, at):
        cosines = np.cos(2 * np.pi * (at[:, None] - train))
        return kappa * (cosines - 1) - np.log(2 * np.pi * i0e(kappa))

    def left_out(kappa):
        return logsumexp(logs(kappa, train), axis=1, b=1 - np.eye(len(train))).sum()

    best = max(np.geomspace(0.25, 512, 34), key=left_out)
    return logsumexp(logs(best, test), axis=1) - np.log(len(train))


def activity(args):
    """Held-out log-likelihood a row of camera-trap times"""
    one = AngleEstimator(convention="clock", period=1, n_components=1)
    auto = AngleEstimator(convention="clock", period=1)
    scorers, rows = [partial(by_model, one), partial(by_model, auto), by_kernel], []
    for name, own in tables.read(args, "kerinci.csv").groupby("Sps").Time:
        scores = [held_out(x, own.to_numpy()) for x in scorers]
        rows.append([name, len(own), auto.fit(own).n_components_, *scores])
    sizes, scores = [x[1] for x in rows], [x[3:] for x in rows]
    rows.append(["mean of the species", "", "", *np.mean(scores, axis=0)])
    rows.append(["mean of the rows", sum(sizes), "", *np.average(scores, 0, sizes)])
    header = ["species", "rows", "components", "one", '"auto"', "kernel"]
    table(header, ([*x[:3], *(f"{s:.3f}" for s in x[3:])] for x in rows))


def by_bingham(train, test):
    """Maximum likelihood, with the constant by Gauss–Legendre quadrature."""
    values, axes = np.linalg.eigh(train.T @ train / len(train))
    z, weights = np.polynomial.legendre.leggauss(200)

    def log_constant(k):  # of exp(-k₀x² - k₁y²), after the longitude's integral
        flat = 1 - z * z
        rings = np.exp(-k.min() * flat) * i0e((k[0] - k[1]) / 2 * flat)
        return np.log(2 * np.pi * weights @ rings)

    k = minimize(lambda k: k @ values[:2] + log_constant(k), [3.0, 1.0]).x
    return -((test @ axes[:, :2]) ** 2) @ k - log_constant(k)


def girdle(seed):
    """Return 300 axes from Bingham's law with the density exp(-10 z²), by rejection."""
    rng = np.random.default_rng(seed)
    Y = rng.normal(size=(3000, 3))
    Y /= np.linalg.norm(Y, axis=1, keepdims=True)
    return Y[rng.random(3000) < np.exp(-10 * Y[:, 2] ** 2)][:300]


def axes(args):
    """Held-out log-likelihood a row of axes"""
    planes = tables.read(args, "joints.csv")[["dip_direction", "dip"]].to_numpy()
    to_poles = AnglesToSphere("dip_direction_dip").fit(planes)

    def by_sets(count, train, test):
        model = AngleEstimator(convention="dip_direction_dip", n_components=count)
        return by_model(model, *map(to_poles.inverse_transform, (train, test)))

    scorers = [
        partial(by_model, ml_estimator(axial=True)),
        partial(by_sets, 1),
        partial(by_sets, "auto"),
        by_bingham,
    ]
    samples = {
        "joints": [to_poles.transform(planes)],
        "ten girdles": [*map(girdle, range(10))],
    }
    table(
        ["rows", "`axial=True`", "`AngleEstimator`", 'with "auto"', "Bingham"],
        (
            [name, *(f"{np.mean([held_out(s, x) for x in each]):.3f}" for s in scorers)]
            for name, each in samples.items()
        ),
    )
    print(AngleEstimator(convention="dip_direction_dip").fit(planes))


def warns_of_modes(seed, n, kappa, step):
    angles = np.degrees(np.random.default_rng(seed).vonmises(seed, kappa, n))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        AngleEstimator(convention="compass", df=np.inf, n_components=1).fit(
            np.round(angles / step) * step
        )
    return any("several modes" in str(x.message) for x in caught)


def false_modes(args):
    """How often von Mises bearings draw the warning of several modes"""
    cases = [
        (30, 2, 0.01),
        (300, 0, 0.01),
        (300, 1, 10),
        (3000, 0.3, 45),
        (3000, 30, 5),
    ]
    runs = 20 if args.quick else RUNS
    table(
        ["n, κ and rounding", "warned"],
        ([x, share(simulate(warns_of_modes, runs, args, str(x), *x))] for x in cases),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, fit_test, times, activity, axes, false_modes, data=True)
