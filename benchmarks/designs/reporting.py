"""Coverage of effects, standard errors and small sites, and selection by the lasso."""

import numpy as np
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


def designs(args):
    for name, step, centre in (
        ("shares", CompositionToSphere(), [8, 10, 7]),
        ("degrees", AnglesToSphere("dec_inc"), [8, 0, 6]),
    ):
        outputs = "a number's covers; an indicator's covers"
        yield (
            f"effects in {name}",
            outputs,
            500,
            effect_coverage,
            step,
            np.array(centre),
        )
    for df, clustered in (np.inf, False), ("auto", False), (np.inf, True):
        name = f"errors over the bootstrap's, df = {df}" + (
            ", 50 sites" if clustered else ""
        )
        yield name, "Hessian; sandwich", 20, error_ratios, df, clustered
    outputs = "isotropic covers; its radius; full covers; full radius; α95 covers; α95"
    for gamma in 0, 3:
        for n in 5, 8:
            yield f"a site of {n}, γ = {gamma}", outputs, 1000, site_coverage, n, gamma
    yield "the lasso", "finds the set; score; the ridge's; wins", 20, selection_run
