"""The simulations of Yu and Huang, and the size of the fit test in further settings."""

import warnings

import numpy as np
from common import run_sections, share, simulate, table
from pinned import gamma_regression, ml_estimator, ml_regressor
from scipy import stats
from speed import random_esag

from esag_learn import ESAG, GoodnessOfFit
from esag_learn._resampling.fit_test import bootstrap_fit_test
from esag_learn._resampling.runner import Runner, bootstrap_pvalue
from esag_learn._study.study import fit_study
from esag_learn.datasets import make_paper_sample

SECTION_3 = ESAG([2, -2, -1, -3], [-2, 5, 3, 5, -8])
SIZES = 250, 500, 1000
# The margins over the paper are narrowest with few rows.
RUNS = {250: 500, 500: 100, 1000: 50}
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
    """Return what GoodnessOfFit gives for three statistics, from shared refits."""
    names = "pivot", "omnibus", "ks"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failed replicates are returned instead
        observed = fit_study(estimator, X, y, "the benchmark")
        runner = Runner(B, None, seed, False)
        pooled, _, failed = bootstrap_fit_test(
            observed.model, observed.rows, names, runner
        )
    return [*(bootstrap_pvalue(pooled[x][0], pooled[x][1:]) for x in names), failed / B]


def errors(seed, n):
    fit = ml_estimator().fit(SECTION_3.rvs(n, np.random.default_rng([seed, n])))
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
    return pvalues(ml_estimator(), Y, None, rng, B=99)


def marginal_test(seed, d, concentration):
    esag = ESAG(np.array([2, -2, 3, -3]) * concentration / 26**0.5, [2, 3, 5, 8, 2])
    if d != 4:
        esag = random_esag(d, np.random.default_rng(0), concentration)
    rng = np.random.default_rng([seed, d, concentration])
    return pvalues(ml_estimator(), esag.rvs(250, rng), None, rng, B=39)


def heavy_test(seed, df):
    rng = np.random.default_rng([seed, 4])
    Y = ESAG([2, -2, 3, -3], [2, 3, 5, 8, 2], df=4).rvs(200, rng)
    return pvalues(ml_estimator(df=df), Y, None, rng, B=39)


def regression_test(seed, link):
    rng = np.random.default_rng([seed, len(link)])
    if link == "constant":
        X, y = gamma_regression(200, gamma_effect=0, random_state=rng)
        return pvalues(ml_regressor(gamma_features=[]), X, y, rng, B=39)
    X, y = gamma_regression(100, n_features=1, n_dims=3, link=link, random_state=rng)
    return pvalues(ml_regressor(link=link), X, y, rng, B=19)


def size(args):
    """Rejection rates of true models at level 0.05"""
    cases = [
        ("(M1), n = 250", 1000, 99, paper_test, "M1", None, 250),
        *((f"(M1), n = {n}", 500, 99, paper_test, "M1", None, n) for n in SIZES[1:]),
        ("d = 10, n = 250", 500, 39, marginal_test, 10, 10),
        ("‖μ‖ = 1, n = 250", 500, 39, marginal_test, 4, 1),
        ("‖μ‖ = 1000, n = 250", 500, 39, marginal_test, 4, 1000),
        ("t₄ rows, `df=4`, n = 200", 500, 39, heavy_test, 4),
        ('t₄ rows, `df="auto"`, n = 200', 500, 39, heavy_test, "auto"),
        ("regression, constant shape", 1000, 39, regression_test, "constant"),
        ("regression, log link", 1000, 19, regression_test, "log"),
        ("regression, γ link", 500, 19, regression_test, "gamma"),
    ]

    def row(label, count, B, function, *settings):
        count //= 50 if args.quick else 1
        *pvalues, failed = simulate(function, count, args, label, *settings).T
        rates = [share(x <= 0.05) for x in pvalues]
        return [label, count, B, *rates, f"{failed.mean():.2%}"]

    table(
        [
            "model",
            "data sets",
            "B",
            '`"pivot"`',
            '`"omnibus"`',
            '`"ks"`',
            "failed replicates",
        ],
        (row(*case) for case in cases),
    )


def power(args):
    """Table 1: rejection rates at level 0.05, as paper / ks / pivot / omnibus"""
    wins = []

    def row(model, alpha):
        yield f"({model}), α = {alpha}"
        for n, figure in zip(SIZES, POWER[model, alpha], strict=True):
            count, label = 5 if args.quick else RUNS[n], f"{model} {alpha}, n = {n}"
            results = simulate(paper_test, count, args, label, model, alpha, n)
            pivot, omnibus, ks = (results[:, :3] <= 0.05).mean(axis=0)
            wins.append([pivot >= figure, omnibus >= figure])
            yield f"{figure:.2f} / {ks:.2f} / {pivot:.2f} / **{omnibus:.2f}**"

    table(["model", *(f"n = {n}" for n in SIZES)], (row(*key) for key in POWER))
    print(
        "\nOf 33 cells, pivot and omnibus match or beat the paper in", np.sum(wins, 0)
    )


if __name__ == "__main__":
    run_sections(__doc__, convergence, chi_squared, size, power)
