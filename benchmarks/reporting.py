"""Coverage of effects, standard errors and small sites, and selection by the lasso."""

import numpy as np
from common import run_sections, share, simulate, table
from pinned import ml_estimator, ml_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV

from esag_learn import ESAG
from esag_learn.inference import bootstrap, effects, standard_errors
from esag_learn.preprocessing import AnglesToSphere, CompositionToSphere

MODEL = ml_regressor(gamma_features=[])
SLOPES = np.array([[1.0, -1, 0], [0, 1, 1.5]])


def effect_coverage(seed, transformer, centre):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.standard_normal(200), rng.random(200) < 0.4]
    to_units = transformer.fit(
        np.full((2, 3 - isinstance(transformer, AnglesToSphere)), 10)
    ).inverse_transform
    y = to_units(ESAG(centre + X @ SLOPES, [1, 0.5]).rvs(random_state=rng))
    pairs = (X + np.array([1, 0]), X), (np.c_[X[:, 0], np.ones(200)], X * [1, 0])
    gaps = [
        to_units(centre + a @ SLOPES) - to_units(centre + b @ SLOPES) for a, b in pairs
    ]
    truth = ((np.array(gaps) + 180) % 360 - 180).mean(axis=1)
    model = TransformedTargetRegressor(
        MODEL, transformer=transformer, check_inverse=False
    )
    result = effects(model, X, y, n_bootstrap=199, random_state=rng)
    return ((result.low <= truth) & (truth <= result.high)).mean(axis=1)


def effect_intervals(args):
    """Coverage of the 95% intervals of `effects`, n = 200"""
    cases = [
        ("shares", CompositionToSphere(), np.array([8, 10, 7])),
        ("degrees, about north", AnglesToSphere("dec_inc"), np.array([8, 0, 6])),
    ]

    def row(label, *settings):
        results = simulate(
            effect_coverage, 10 if args.quick else 500, args, label, *settings
        )
        return [label, *map(share, results.T)]

    table(["units", "numeric covariate", "indicator"], (row(*case) for case in cases))


def error_ratios(seed, df, clustered):
    rng = np.random.default_rng(seed)
    groups = np.arange(500) // 10 if clustered else None
    X = rng.standard_normal((500, 2))
    mu = 8 + X @ SLOPES
    if clustered:
        X = X[groups]
        mu = 8 + X @ SLOPES + 0.7 * rng.standard_normal((50, 3))[groups]
    y = ESAG(mu, [1, 0.5], df=5 if df == "auto" else df).rvs(random_state=rng)
    model = ml_regressor(gamma_features=[], df=df)
    resampled = bootstrap(model, X, y, groups=groups, n_bootstrap=200, random_state=rng)
    both = [
        standard_errors(model, X, y, robust=False),
        standard_errors(model, X, y, groups=groups),
    ]
    return [
        (x.standard_error[:, 1:] / resampled.standard_error["mu_coef"]).mean()
        for x in both
    ]


def errors(args):
    """Standard errors of slopes over the bootstrap's: n = 500, 20 data sets"""
    cases = [
        ("Gaussian", np.inf, False),
        ('t₅, `df="auto"`', "auto", False),
        ("50 sites of 10", np.inf, True),
    ]

    def row(label, *settings):
        ratios = simulate(error_ratios, 2 if args.quick else 20, args, label, *settings)
        return [label, *(f"{x:.2f}" for x in ratios.mean(axis=0))]

    table(["rows", "Hessian", "sandwich or clustered"], (row(*case) for case in cases))


def site_coverage(seed, n, gamma):
    rng = np.random.default_rng([seed, n])
    truth = ESAG([0, 0, 8], [gamma, 0])
    Y, row = truth.rvs(n, rng), []
    for shape in "isotropic", "full":
        options = {"method": "parametric", "n_bootstrap": 199, "random_state": rng}
        region = bootstrap(
            ml_estimator(shape=shape), Y, **options
        ).mean_direction_region()
        row += [region.contains(truth.mu), np.degrees(region.semi_axes.max())]
    length = np.linalg.norm(Y.sum(axis=0))
    alpha_95 = np.arccos(1 - (n - length) / length * (20 ** (1 / (n - 1)) - 1))
    return [*row, np.arccos(Y[:, 2].sum() / length) <= alpha_95, np.degrees(alpha_95)]


def small_sites(args):
    """Coverage (and median largest radius) of 95% regions for a site's mean, κ = 64"""

    def row(n, gamma):
        results = simulate(
            site_coverage, 20 if args.quick else 1000, args, f"n = {n}", n, gamma
        )
        pairs = zip(results.T[::2], results.T[1::2], strict=True)
        cells = [
            f"{covers.mean():.3f} ({np.median(size):.1f}°)" for covers, size in pairs
        ]
        return [n, "round" if not gamma else "2 : 1", *cells]

    header = ["specimens", "scatter", "isotropic", "full shape", "Fisher's α₉₅"]
    table(header, (row(n, gamma) for gamma in (0, 3) for n in (5, 8)))


def selection_run(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((2200, 40))
    slopes = np.array([[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1]])
    y = ESAG(5 + 0.6 * X[:, :3] @ slopes, np.ones(5)).rvs(random_state=rng)
    path, found = ml_regressor(gamma_features=[], l1_ratio=1, warm_start=True), False
    for alpha in np.geomspace(2, 0.1, 20):
        used = path.set_params(alpha=alpha).fit(X[:200], y[:200]).mu_coef_.any(axis=0)
        found |= np.flatnonzero(used).tolist() == [0, 1, 2]
    scores = []
    for l1_ratio in 1, 0:
        model = ml_regressor(gamma_features=[], l1_ratio=l1_ratio)
        search = GridSearchCV(model, {"alpha": np.geomspace(0.03, 3, 9)}).fit(
            X[:200], y[:200]
        )
        scores.append(search.score(X[200:], y[200:]))
    return [found, *scores, scores[0] > scores[1]]


def selection(args):
    """Three true covariates among 40, n = 200, over 20 data sets"""
    results = simulate(selection_run, 2 if args.quick else 20, args, "lasso")
    header = [
        "path holds the true set",
        "lasso's held-out score",
        "ridge's",
        "lasso wins",
    ]
    table(header, [[f"{x:.2f}" for x in results.mean(axis=0)]])


if __name__ == "__main__":
    run_sections(__doc__, effect_intervals, errors, small_sites, selection)
