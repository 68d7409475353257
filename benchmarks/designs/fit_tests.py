"""The size and the power of the default `GoodnessOfFit`, at level 0.05.

Rows are whitened noise about μ = (0, ..., 0, 10), with the named departure if any.
"""

import numpy as np
import pandas as pd
from pinned import ml_estimator, ml_mixture, ml_regressor

import esag_learn as el

CONSTANT = ml_regressor(link="log", gamma_features=[])


def rejects(model, rng, *data, groups=None, B=39):
    test = el.GoodnessOfFit(model, n_bootstrap=B, random_state=rng)
    return test.fit(*data, groups=groups).pvalue_ <= 0.05


def about_the_pole(z):
    return z + 10 * np.eye(z.shape[1])[-1]


def arms(rng, count, n):
    turns = rng.integers(count, size=n) * 2 * np.pi / count + 0.2 * rng.normal(size=n)
    return np.sqrt(rng.chisquare(2, (n, 1))) * np.c_[np.cos(turns), np.sin(turns)]


# What each departure puts in the first two coordinates.
SHAPES = {
    "no departure": lambda rng, z: z,
    "four arms": lambda rng, z: arms(rng, 4, len(z)),
    "five arms": lambda rng, z: arms(rng, 5, len(z)),
    "two equal modes": lambda rng, z: z + [1.5, 0] * rng.choice([-1, 1], (len(z), 1)),
    "three modes in a row": lambda rng, z: (
        z + [4, 0] * rng.integers(3, size=(len(z), 1))
    ),
    "a square": lambda rng, z: rng.uniform(-1.7, 1.7, z.shape),
    "a cross": lambda rng, z: (
        z * np.where(rng.random((len(z), 1)) < 0.5, [1, 0.4], [0.4, 1])
    ),
    "a gamma(8) coordinate": lambda rng, z: np.c_[
        rng.gamma(8, size=len(z)) / 8**0.5, z[:, 1]
    ],
    "a bend": lambda rng, z: z + [0, 0.3] * (z[:, :1] ** 2 - 1),
}


def marginal(seed, name, d):
    rng = np.random.default_rng([seed, d, len(name)])
    z = rng.normal(size=(200, d))
    z[:, :2] = SHAPES[name](rng, z[:, :2])
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    return rejects(None, rng, about_the_pole(z) @ turn, B=99)


# What each adds to the first coordinate, or makes of the noise, given five covariates.
PATTERNS = {
    "no departure": lambda x, z: z,
    "a wave": lambda x, z: z + [1, 0, 0] * np.sin(4 * np.pi * x[:, :1]),
    "a square": lambda x, z: z + [1, 0, 0] * x[:, :1] ** 2,
    "a step": lambda x, z: z + [1.5, 0, 0] * (x[:, :1] > 0.2),
    "a narrow bump": lambda x, z: z + [2, 0, 0] * np.exp(-((8 * x[:, :1]) ** 2)),
    "an interaction": lambda x, z: z + [1, 0, 0] * x[:, :1] * x[:, 1:2],
    "a spread that grows at both ends": lambda x, z: z * np.exp(0.7 * x[:, :1] ** 2),
    "a shape that moves": lambda x, z: z * np.exp([0.3, -0.3, 0] * x[:, :1]),
}


def regression(seed, name):
    rng = np.random.default_rng([seed, len(name)])
    X = rng.uniform(-1, 1, (200, 5))
    y = about_the_pole(PATTERNS[name](X, rng.normal(size=(200, 3))))
    return rejects(CONSTANT, rng, X, y, B=99)


def correlated(rng, G, m, kind):
    """Return (G·m, 4) standard normals, for G subjects with m visits each."""
    lags = np.abs(np.subtract.outer(range(m), range(m)))
    C = {"intercept": 0.5 + 0.5 * (lags == 0), "AR(1)": 0.8**lags, "none": lags == 0}
    noise = np.linalg.cholesky(C[kind] * 1.0) @ rng.normal(size=(G, m, 4))
    return noise.reshape(G * m, 4)


def grouped(seed, kind, rows="", G=40, m=10):
    rng, groups = (
        np.random.default_rng([seed, G, len(kind + rows)]),
        np.arange(G * m) // m,
    )
    z, model, X = correlated(rng, G, m, kind), ml_estimator(), ()
    if rows == "skewed":
        z[:, 0] = np.exp(0.4 * z[:, 0]) / 0.45
    elif rows.startswith("t(4)"):
        scales, model = np.sqrt(rng.chisquare(4, (G * m, 1)) / 4), el.ESAGEstimator()
        z /= scales[groups] if "a group's" in rows else scales
    elif rows == "a mixture":
        z[:, 0], model = z[:, 0] + 6 * (groups % 2), ml_mixture(2, random_state=0)
    elif rows.endswith("regression"):
        # The visit's number, two covariates of the subject, and one of the visit.
        own = rng.normal(size=(G, 2))[groups], rng.normal(size=G * m)
        X, model = (np.column_stack([np.arange(G * m) % m, *own]),), CONSTANT
        z[:, 0] += 0.3 * X[0].sum(axis=1) - 1.35
        if rows.startswith("a wave"):
            z[:, 1] += np.sin(3 * own[1])
    return rejects(model, rng, *X, about_the_pole(z), groups=groups)


def true_model(seed, name):
    rng = np.random.default_rng([seed, len(name)])
    z = rng.normal(size=(200, 4))
    if name == "a mixture":
        z[:80, 0] += 4
        return rejects(ml_mixture(2, random_state=0), rng, about_the_pole(z))
    z /= np.sqrt(rng.chisquare(4, (200, 1)) / 4) if name == "t(4) rows" else 1
    return rejects(el.ESAGEstimator(), rng, about_the_pole(z))


def rounded(seed, name, n):
    rng = np.random.default_rng([seed, n, len(name)])
    x, z = rng.uniform(-1, 1, n), rng.normal(size=(n, 3))
    if name == "declination and inclination to 5°":
        north, east, down = (z + np.array([3, 1, 9])).T
        angles = np.arctan2(east, north), np.arctan2(down, np.hypot(north, east))
        angles = (np.degrees(angles).T / 5).round() * 5
        return rejects(el.AngleEstimator(convention="dec_inc"), rng, angles)
    is_regression, step = "regression" in name, 45 if name[0] == "8" else 22.5
    bearings = np.degrees(np.arctan2(z[:, 1] + x * is_regression, z[:, 0] + 3))
    bearings = ((bearings + rng.uniform(0, 360)) / step).round() * step % 360
    if is_regression:
        model = el.AngleRegressor(convention="compass")
        return rejects(model, rng, pd.DataFrame({"x": x}), bearings)
    return rejects(el.AngleEstimator(convention="compass"), rng, bearings)


def censored(seed, with_groups):
    """Counts of six parts, a fifth of them zeros, from the model itself."""
    rng, subject = np.random.default_rng(seed), np.arange(120) // 4
    X = pd.DataFrame({"arm": subject % 2, "age": rng.normal(size=120)})
    noise = rng.normal(size=(120, 6))
    if with_groups:
        noise = (noise + rng.normal(size=(30, 6))[subject]) / np.sqrt(2)
    means = np.array([8, 6, 4, 2, 1, 1]) + np.outer(X.arm, [1, -1, 0, 0, 0, 0])
    parts = np.maximum(means + noise, 0) ** 2
    counts = (2000 * parts / parts.sum(axis=1, keepdims=True)).round()
    model = el.CompositionRegressor(power=0.5, df=np.inf)
    return rejects(model, rng, X, counts, groups=subject if with_groups else None, B=19)


def designs(args):
    for name in SHAPES:
        for d in 3, 6:
            runs = 1000 if name == "no departure" else 200
            yield f"{name}, d = {d}", "rejections", runs, marginal, name, d
    for name in PATTERNS:
        runs = 1000 if name == "no departure" else 200
        yield f"regression, {name}", "rejections", runs, regression, name
    for name in "default model", "t(4) rows", "a mixture":
        yield f"true, {name}", "rejections", 400, true_model, name
    for settings in [
        ("none",),
        ("intercept",),
        ("AR(1)",),
        ("intercept", "", 8, 30),
        ("AR(1)", "", 100, 3),
        ("intercept", "t(4)"),
        ("AR(1)", "t(4), a group's scale"),
        ("intercept", "a mixture"),
        ("intercept", "regression"),
        ("AR(1)", "regression"),
        ("intercept", "skewed"),
        ("AR(1)", "a wave in a regression"),
    ]:
        name = ", ".join(str(x) for x in settings if x)
        yield f"groups, {name}", "rejections", 400, grouped, *settings
    for name, n in [
        ("16 compass points", 200),
        ("8 compass points", 2000),
        ("16 compass points, regression", 500),
        ("declination and inclination to 5°", 500),
    ]:
        yield f"rounded, {name}, n = {n}", "rejections", 400, rounded, name, n
    for has in False, True:
        yield f"censored{', groups' * has}", "rejections", 400, censored, has
