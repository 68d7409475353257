"""Speed beside other ways of doing the same work, and on two cores."""

from functools import partial
from time import perf_counter, process_time

import baseline
import numpy as np
from common import ms, race, run_sections, table
from pinned import gamma_regression, ml_estimator, ml_regressor
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from esag_learn import ESAG, ESAGEstimator, GoodnessOfFit
from esag_learn._distribution.laws import GAUSSIAN
from esag_learn._solvers.regression.links import make_link
from esag_learn.datasets import make_paper_sample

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


def default_fit(Y):
    return ESAGEstimator().fit(Y).log_likelihood_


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
        row("default fit, d = 3", "spherical-stats", default_fit, peer, three),
        row("fit, d = 3", "spherical-stats", our_fit, peer, three),
        row("fit, d = 4, (M1)", "baseline", our_fit, baseline.fit, four),
        row("fit, d = 10", "baseline", our_fit, baseline.fit, ten, rounds=2),
        row("test, 200 replicates, (M1)", "one baseline fit", test, baseline.fit, four),
    ]
    table(HEADER, rows)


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


def cores(args):
    """The fit test on two cores, with the workers' start, and the parent's own share"""
    Y = make_paper_sample("M1", 1000, random_state=0)

    def compared(count):
        times = []
        for n_jobs in 1, 2:
            test = GoodnessOfFit(n_bootstrap=count, n_jobs=n_jobs, random_state=0)
            start = perf_counter(), process_time()
            test.fit(Y)
            times.append(np.subtract([perf_counter(), process_time()], start))
        (one, work), (two, serial) = times
        return count, ms(one), ms(two), f"{one / two:.2f}×", f"{serial / work:.1%}"

    counts = 200, 4000 if args.quick else 150_000
    header = ["replicates", "one core", "two", "speed-up", "in the parent"]
    table(header, map(compared, counts))


if __name__ == "__main__":
    with threadpool_limits(1):
        run_sections(__doc__, fits, regression, cores)
