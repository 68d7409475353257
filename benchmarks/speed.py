"""Speed beside other ways of doing the same work, on one core."""

import itertools
import warnings
from functools import partial

import baseline
import numpy as np
import tables
from common import ms, race, run_sections, table
from pinned import gamma_regression, ml_estimator, ml_regressor
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from esag_learn import ESAG, ESAGMixture, GoodnessOfFit
from esag_learn._distribution.laws import GAUSSIAN, radial_table
from esag_learn._solvers.regression.links import make_link
from esag_learn.datasets import make_paper_sample
from esag_learn.inference import bootstrap, covariate_test
from esag_learn.preprocessing import CompositionToSphere

HEADER = ["work", "ours", "log-lik.", "other", "its time", "its log-lik.", "ratio"]
SEEDS = range(5)


def row(work, other, ours, theirs, inputs, **timing):
    """Race on each input. Times and log-likelihoods are means over the inputs."""
    results = [
        race(lambda x=x: ours(x), lambda x=x: theirs(x), **timing) for x in inputs
    ]
    (time, value), (their_time, their_value) = np.mean(results, axis=0)
    value = "" if np.isnan(value) else f"{value:.3f}"
    ratio = f"{their_time / time:,.1f}×"
    return [work, ms(time), value, other, ms(their_time), f"{their_value:.3f}", ratio]


def our_fit(Y):
    return ml_estimator().fit(Y).log_likelihood_


def random_esag(d, rng, concentration=10):
    mu = rng.standard_normal(d)
    gamma = rng.standard_normal((d - 2) * (d + 1) // 2) * 2 / d
    return ESAG(concentration * mu / np.linalg.norm(mu), gamma)


def fits(args):
    """One fit, n = 1000"""
    import spherical_stats

    def peer(Y):
        model = spherical_stats.ESAG()
        model.fit(Y)
        return np.log(model.pdf(Y)).sum()

    seeds = SEEDS[:1] if args.quick else SEEDS
    three = [ESAG.from_paine([1, 3, 5], [2, 6]).rvs(1000, seed) for seed in seeds]
    peer(three[0])  # it compiles on first use
    four = [make_paper_sample("M1", 1000, random_state=seed) for seed in seeds]
    ten = [random_esag(10, np.random.default_rng(0)).rvs(1000, 0)]

    def test(Y):
        return GoodnessOfFit(random_state=0).fit(Y).estimator_.log_likelihood_

    rows = [
        row("fit, d = 3", "spherical-stats", our_fit, peer, three),
        row("fit, d = 4, (M1)", "baseline", our_fit, baseline.fit, four),
        row("fit, d = 10", "baseline", our_fit, baseline.fit, ten, rounds=2),
        row("test, 200 replicates, (M1)", "one baseline fit", test, baseline.fit, four),
    ]
    table(HEADER, rows)


def resamples(args):
    """1,000 case resamples of the 67 Anoia rows"""
    rivers = tables.rivers(args)
    parts = rivers.data.loc[rivers.location == "At", ["K", "Na", "Ca", "Mg"]]
    Y = CompositionToSphere().fit_transform(parts)

    def ours(Y):
        bootstrap(ml_estimator(), Y, random_state=0)
        return np.nan

    def five_fits(Y):
        return np.mean([baseline.fit(Y) for _ in range(5)])

    table(
        HEADER,
        [row("1,000 resamples, Anoia", "five baseline fits", ours, five_fits, [Y])],
    )


def regression(args):
    """One start of a regression: n = 1000, d = 4, two covariates"""

    def ours(data):
        X, y, link, _ = data
        return ml_regressor(link=link, n_init=1).fit(X, y).log_likelihood_

    def finite_differences(data, informed):
        """Use the package's own likelihood."""
        X, y, name, flat = data
        link = make_link(name, flat.reference_axes_)
        Z, Y = np.vstack([np.ones(len(X)), X.T]), y.T.copy()
        start, scale = np.zeros((9, 3)), len(X) if informed else 1
        start[:4, 0] = 1
        if informed:
            start[:, 0] = np.append(flat.mu_intercept_, flat.gamma_intercept_)

        def loss(x):
            values = x.reshape(9, 3) @ Z
            return -link.log_density(values[:4], values[4:], Y, GAUSSIAN).sum() / scale

        with np.errstate(all="ignore"):
            return -scale * minimize(loss, start.ravel()).fun

    rows = []
    for link in "gamma", "log":
        inputs = []
        for seed in SEEDS[:1] if args.quick else SEEDS:
            X, y = gamma_regression(1000, link=link, random_state=seed)
            flat = ml_regressor(link=link, mu_features=[], gamma_features=[]).fit(X, y)
            inputs.append((X, y, link, flat))
        for informed, other in enumerate(["BFGS, the paper's start", "BFGS, helped"]):
            theirs = partial(finite_differences, informed=informed)
            rows.append(
                row(f"regression, {link} link", other, ours, theirs, inputs, rounds=2)
            )
            lead = min(ours(x) - theirs(x) for x in inputs)
            print(f"{link} link against {other}: we end at least {lead:+.2g} above\n")
    table(HEADER, rows)


def mixture(args):
    """One EM step: n = 10,000, d = 10, 5 components"""
    rng = np.random.default_rng(0)
    Y = np.vstack([random_esag(10, rng, 4).rvs(2000, rng) for _ in range(5)])
    warnings.simplefilter("ignore", ConvergenceWarning)
    contenders = [
        lambda kind=kind, steps=steps: kind(
            5, n_init=1, tol=0, max_iter=steps, random_state=0
        ).fit(Y)
        for kind in (ESAGMixture, GaussianMixture)
        for steps in (2, 22)
    ]
    times, models = zip(*race(*contenders), strict=True)
    assert [model.n_iter_ for model in models] == [2, 22, 2, 22]
    ours, theirs = (times[1] - times[0]) / 20, (times[3] - times[2]) / 20
    table(
        ["ESAGMixture", "GaussianMixture", "ours over theirs"],
        [[ms(ours), ms(theirs), f"{ours / theirs:.2f}"]],
    )


def heavy_tails(args):
    """Fits with heavy tails, over the Gaussian fit to Gaussian rows: n = 1000"""

    def rows():
        for d, df in itertools.product([4, 14], [4, np.inf]):
            esag = random_esag(d, np.random.default_rng(0))
            Y, plain = ESAG(esag.mu, esag.gamma, df=df).rvs(1000, 0), esag.rvs(1000, 0)
            models = ml_estimator(df=4), ml_estimator(df="auto")
            calls = [partial(model.fit, Y) for model in models]
            (unit, _), *results = race(partial(our_fit, plain), *calls)
            yield [d, df, *(f"{t / unit:.1f}×" for t, _ in results)] + [
                ms(first_call(call) - t)
                for call, (t, _) in zip(calls, results, strict=True)
            ]

    def first_call(call):
        radial_table.cache_clear()
        return race(call, rounds=1, seconds=0)[0][0]

    header = ["d", "true df", "`df=4`", '`"auto"`', "first call adds", 'with `"auto"`']
    table(header, rows())


def tests(args):
    """The omnibus test at d = 4, and 999 flips at n = 500 and d = 10"""
    rows = []
    Y = make_paper_sample("M1", 1000, random_state=0)
    pair = gamma_regression(random_state=0)
    constant = ml_regressor(gamma_features=[])
    for label, model, data in (
        ("n = 1000", None, [Y]),
        ("regression, n = 200", constant, pair),
    ):
        both = (
            GoodnessOfFit(model, statistic=x, random_state=0)
            for x in ("omnibus", "pivot")
        )
        (ours, _), (unit, _) = race(*(partial(test.fit, *data) for test in both))
        rows.append([f"omnibus, {label}", ms(ours), "pivot", f"{ours / unit:.1f}"])
    X, y = gamma_regression(500, n_dims=10, link="log", random_state=0)
    for label, model in (
        ("constant shape", constant),
        ("log link", ml_regressor(link="log")),
    ):
        options = {"features": [0], "method": "flip", "n_bootstrap": 999}
        (ours, _), (unit, _) = race(
            partial(covariate_test, model, X, y, **options),
            partial(model.fit, X[:, 1:], y),
        )
        rows.append([f"flips, {label}", ms(ours), "null fit", f"{ours / unit:.1f}"])
    table(["work", "time", "unit", "in that unit"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        run_sections(
            __doc__, fits, resamples, regression, mixture, heavy_tails, tests, data=True
        )
