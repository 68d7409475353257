"""The simulations of Yu and Huang, and the size of the fit test in further settings."""

import warnings

import numpy as np
from common import run_sections, share, simulate, table
from scipy import stats
from speed import random_esag

from esag_learn import ESAG, ESAGEstimator, ESAGRegressor, GoodnessOfFit
from esag_learn._resampling.runner import Runner, bootstrap_pvalue
from esag_learn._resampling.study import Study
from esag_learn.datasets import make_esag_regression, make_paper_sample
from esag_learn.inference._goodness_of_fit import pooled_statistics

SECTION_3 = ESAG([2, -2, -1, -3], [-2, 5, 3, 5, -8])
SIZES = 250, 500, 1000
# The paper's Table 1, at each of the three sizes.
POWER = {
    ("M2", 0.05): (0.10, 0.17, 0.26),
    ("M2", 0.1): (0.27, 0.42, 0.69),
    ("M2", 0.2): (0.65, 0.89, 0.99),
    ("M3", 0.05): (0.27, 0.38, 0.60),
    ("M3", 0.1): (0.17, 0.30, 0.46),
    ("M3", 5): (0.14, 0.22, 0.30),
    ("M3", 10): (0.17, 0.33, 0.52),
    ("M4", 0.1): (0.47, 0.73, 0.96),
    ("M4", 0.5): (0.16, 0.26, 0.42),
    ("M4", 2.5): (0.75, 0.98, 1.00),
    ("M4", 5): (1.00, 1.00, 1.00),
}


def pvalues(estimator, X, y, seed, B=200):
    """Return what GoodnessOfFit gives for "pivot" and "ks", from shared refits."""
    names = "pivot", "ks"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failed replicates are returned instead
        study = Study(estimator, X, y, "the benchmark")
        pooled, _, failed = pooled_statistics(
            study, names, Runner(B, None, seed, False)
        )
    return [*(bootstrap_pvalue(pooled[x][0], pooled[x][1:]) for x in names), failed / B]


def errors(seed, n):
    fit = ESAGEstimator().fit(SECTION_3.rvs(n, np.random.default_rng([seed, n])))
    gaps = fit.mu_ - SECTION_3.mu, fit.covariance_ - SECTION_3.covariance
    return [np.linalg.norm(gap) for gap in gaps]


def convergence(args):
    """Section 3.2: median errors of 100 fits"""
    rows = []
    for n in (100, 1000, 10_000, 100_000)[: 3 if args.quick else 4]:
        medians = np.median(simulate(errors, 100, args, f"n = {n}", n), axis=0)
        rows.append([f"{n:,}", *(f"{x:.3f}" for x in medians)])
    table(["n", "‖μ̂ − μ‖", "‖V̂ − V‖ (Frobenius)"], rows)


def chi_squared(args):
    """T0 and T1: Kolmogorov distance from χ² with 3 degrees of freedom"""
    rows, n = [], 10_000 if args.quick else 200_000
    for factor in 0.5, 1, 2, 5, 25:
        esag = ESAG(factor * SECTION_3.mu, SECTION_3.gamma)
        Y = esag.rvs(n, 0)
        test = GoodnessOfFit(n_bootstrap=1, random_state=0)
        Q, T1, tails = test.fit_transform(Y).T
        T0 = test.estimator_.concentration_**2 * Q
        laws = (T0, stats.chi2(3)), (T1, stats.chi2(3)), (tails, stats.uniform)
        distances = [f"{stats.kstest(x, law.cdf).statistic:.3f}" for x, law in laws]
        rows.append([f"{esag.concentration:.1f}", *distances])
    table(["‖μ‖", "T0", "T1", "tail probability, from uniform"], rows)


def paper_test(seed, model, alpha, n):
    rng = np.random.default_rng([seed, n, int(model[1]), int(100 * (alpha or 0))])
    Y = make_paper_sample(model, n, alpha=alpha, random_state=rng)
    return pvalues(ESAGEstimator(), Y, None, rng)


def marginal_test(seed, d, concentration):
    esag = ESAG(np.array([2, -2, 3, -3]) * concentration / 26**0.5, [2, 3, 5, 8, 2])
    if d != 4:
        esag = random_esag(d, np.random.default_rng(0), concentration)
    rng = np.random.default_rng([seed, d, concentration])
    return pvalues(ESAGEstimator(), esag.rvs(250, rng), None, rng, B=99)


def regression_test(seed, link):
    rng = np.random.default_rng([seed, len(link)])
    X, y = make_esag_regression(
        100, n_features=1, n_dims=3, link=link, random_state=rng
    )
    return pvalues(ESAGRegressor(link=link), X, y, rng, B=19)


def size(args):
    """Rejection rates of true models at level 0.05"""
    cases = [
        *((f"(M1), n = {n}", 1000, 200, paper_test, "M1", None, n) for n in SIZES),
        ("d = 10, n = 250", 1000, 99, marginal_test, 10, 10),
        ("‖μ‖ = 1, n = 250", 500, 99, marginal_test, 4, 1),
        ("‖μ‖ = 1000, n = 250", 1000, 99, marginal_test, 4, 1000),
        ("regression, γ link", 1600, 19, regression_test, "gamma"),
        ("regression, log link", 1600, 19, regression_test, "log"),
    ]

    def row(label, count, B, function, *settings):
        count //= 50 if args.quick else 1
        pivot, ks, failed = simulate(function, count, args, label, *settings).T
        rates = share(pivot <= 0.05), share(ks <= 0.05)
        return [label, count, B, *rates, f"{failed.mean():.2%}"]

    table(
        ["model", "data sets", "B", '`"pivot"`', '`"ks"`', "failed replicates"],
        (row(*case) for case in cases),
    )


def power(args):
    """Table 1: rejection rates at level 0.05, as paper / ks / pivot"""
    wins = []

    def row(model, alpha):
        yield f"({model}), α = {alpha}"
        for n, figure in zip(SIZES, POWER[model, alpha], strict=True):
            count, label = 5 if args.quick else 300, f"{model} {alpha}, n = {n}"
            results = simulate(paper_test, count, args, label, model, alpha, n)
            pivot, ks = (results[:, :2] <= 0.05).mean(axis=0)
            wins.append(pivot >= figure)
            yield f"{figure:.2f} / {ks:.2f} / **{pivot:.2f}**"

    table(["model", *(f"n = {n}" for n in SIZES)], (row(*key) for key in POWER))
    print(f"\nThe pivot matches or beats the paper in {sum(wins)} of 33 cells.")


if __name__ == "__main__":
    run_sections(__doc__, convergence, chi_squared, size, power)
