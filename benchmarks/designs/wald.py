"""The size of `StandardErrors.covariate_tests`, where no covariate has any effect."""

import numpy as np
import tables
from pinned import ml_regressor

from esag_learn import ESAG
from esag_learn.inference import standard_errors

DESIGNS = "numbers", "indicators", "heavy tails", "groups of 5", "rivers"
COVARIATES = 3


def rejections(seed, d, n, design, real):
    """Return the shares of the tests of μ and of the shape that reject at 0.05."""
    rng, groups = np.random.default_rng(seed), None
    gamma = rng.normal(0, 0.5, (d - 2) * (d + 1) // 2)
    truth = ESAG(6 * np.eye(d)[0], gamma, df=5 if design == "heavy tails" else np.inf)
    X, y = rng.standard_normal((n, COVARIATES)), truth.rvs(n, rng)
    if design == "indicators":
        X = X > 0.7
    elif design == "groups of 5":
        groups = np.arange(n) // 5
        X, y = X[groups], y + 0.7 * truth.rvs(n, rng)[groups]
    elif design == "rivers":
        y = real[rng.choice(len(real), n, replace=n > len(real)), :d]
    errors = standard_errors(ml_regressor(link="log"), X, y, groups=groups)
    pvalues = errors.covariate_tests().pvalue
    return [(pvalues[:, x].dropna() < 0.05).mean() for x in ("mu", "shape")]


def designs(args):
    parts = ["K", "Na", "Ca", "Mg", "Cl", "SO4", "HCO3", "NO3"]
    real = np.sqrt(tables.rivers(args).frame[parts].to_numpy())
    for d in 3, 5, 8:
        n = 8 * (1 + COVARIATES) * (d + (d - 2) * (d + 1) // 2)  # the fewest tested
        for design in DESIGNS:
            runs = 600 if d < 8 else 200
            yield f"{design}, d = {d}", "μ; shape", runs, rejections, d, n, design, real
