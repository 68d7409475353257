"""Every public call with its defaults, for `releases.py`.

Each is timed on a small table, and on the usual one with ten times its rows, columns or
covariates. A call yields its name, its work, and scikit-learn's counterpart if any.
"""

from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn import covariance, discriminant_analysis, linear_model, mixture
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor

import esag_learn as el
from esag_learn import inference, plotting

# Rows, columns and covariates. The usual table is 500 × 5, with 3 covariates.
SIZES = {
    "small": (60, 4, 2),
    "rows": (5000, 5, 3),
    "columns": (500, 50, 3),
    "covariates": (500, 5, 30),
}
RESAMPLING = {"n_bootstrap": 99, "random_state": 0}


@cache
def tables(size):
    """Return arguments of `fit`, by their kind."""
    (n, d, p), rng = SIZES[size], np.random.default_rng(2027)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    noise = rng.normal(size=(n, d)) * np.linspace(0.6, 1.6, d) + 6
    y = noise + X.to_numpy() @ rng.normal(0, 1 / np.sqrt(p), (p, d))
    labels = np.arange(n) % 3
    clusters = noise + rng.normal(0, 3, (3, d))[labels]
    shares = np.exp(0.7 * y) / np.exp(0.7 * y).sum(axis=1, keepdims=True)
    counts = rng.multinomial(60 * d, shares)
    bearings = np.degrees(np.arctan2(y[:, 0] - 6, y[:, 1] - 3)) % 360
    unit = {"vectors": noise, "y": y, "clusters": clusters}
    unit = {k: x / np.linalg.norm(x, axis=1, keepdims=True) for k, x in unit.items()}
    return {
        "vectors": (unit["vectors"],),
        "regression": (X, unit["y"]),
        "clusters": (unit["clusters"],),
        "classes": (unit["clusters"], labels),
        "counts": (counts,),
        "counts and X": (X, counts),
        "angles": (bearings,),
        "angles and X": (X, bearings),
    }


QDA = discriminant_analysis.QuadraticDiscriminantAnalysis(reg_param=1e-3, tol=0)
ESTIMATORS = {
    "ESAGEstimator": ("vectors", {}, covariance.LedoitWolf()),
    "ESAGEstimatorCV": ("vectors", {}, None),
    "ESAGRegressor": ("regression", {}, linear_model.RidgeCV()),
    "ESAGRegressorCV": ("regression", {}, linear_model.MultiTaskLassoCV()),
    "ESAGCalibratedRegressor": ("regression", {}, ExtraTreesRegressor()),
    "ESAGClassifier": ("classes", {}, QDA),
    "ESAGClassifierCV": ("classes", {}, None),
    "ESAGMixture": ("clusters", {"n_components": 3}, mixture.GaussianMixture(3)),
    "ESAGOutlierDetector": ("vectors", {}, covariance.EllipticEnvelope()),
    "CompositionEstimator": ("counts", {}, None),
    "CompositionRegressor": ("counts and X", {}, None),
    "AngleEstimator": ("angles", {"convention": "compass"}, None),
    "AngleRegressor": ("angles and X", {"convention": "compass"}, None),
}


def unfitted(name):
    return getattr(el, name)(**ESTIMATORS[name][1])


@cache
def fitted(name, size, of_peer=False):
    kind, _, peer = ESTIMATORS[name]
    return (clone(peer) if of_peer else unfitted(name)).fit(*tables(size)[kind])


def use(name, size, method, of_peer=False):
    kind, _, peer = ESTIMATORS[name]
    data = tables(size)[kind]
    if method == "fit":
        return (clone(peer) if of_peer else unfitted(name)).fit(*data)
    if method != "score":
        data = data[:1] if "Regressor" in name or method != "sample" else [len(data[0])]
    return getattr(fitted(name, size, of_peer), method)(*data)


def drawn(display, *arguments, **options):
    display.from_estimator(*arguments, **options).figure_.canvas.draw()
    plt.close("all")


def on_model(function, name, size, **options):
    return function(fitted(name, size), *tables(size)[ESTIMATORS[name][0]], **options)


def fit_test(model, *data):
    return el.GoodnessOfFit(model, **RESAMPLING).fit(*data)


def null_display(model, *data):
    drawn(plotting.NullDistributionDisplay, fit_test(model, *data))


def region(model, X, y=None):
    return inference.prediction_region(model, X, y, **RESAMPLING)


REGRESSIONS = "ESAGRegressor", "CompositionRegressor", "AngleRegressor"
SINGLE = "ESAGEstimator", *REGRESSIONS
FUNCTIONS = {
    "GoodnessOfFit": (fit_test, (*SINGLE, "ESAGMixture")),
    "anova": (partial(inference.anova, **RESAMPLING), REGRESSIONS),
    "bootstrap": (partial(inference.bootstrap, **RESAMPLING), SINGLE),
    "covariate_test": (
        partial(inference.covariate_test, features=["x0"], **RESAMPLING),
        REGRESSIONS,
    ),
    "effects": (partial(inference.effects, **RESAMPLING), REGRESSIONS),
    "fold_changes": (partial(inference.fold_changes, **RESAMPLING), REGRESSIONS[1:2]),
    "isotropy_test": (partial(inference.isotropy_test, **RESAMPLING), SINGLE[:1]),
    "outliers": (inference.outliers, SINGLE),
    "prediction_region": (region, SINGLE),
    "standard_errors": (inference.standard_errors, REGRESSIONS),
    "EffectsDisplay": (partial(drawn, plotting.EffectsDisplay), REGRESSIONS[1:2]),
    "NullDistributionDisplay": (null_display, SINGLE[:1]),
    "OrdinationDisplay": (partial(drawn, plotting.OrdinationDisplay), REGRESSIONS[1:2]),
    "PredictionDisplay": (partial(drawn, plotting.PredictionDisplay), REGRESSIONS[:2]),
    "QQDisplay": (partial(drawn, plotting.QQDisplay), SINGLE[:2]),
    "RegionDisplay": (partial(drawn, plotting.RegionDisplay), SINGLE[:1]),
    "ResidualDisplay": (partial(drawn, plotting.ResidualDisplay), REGRESSIONS[:1]),
}


def sizes_of(name):
    """Leave out those at which its table is the usual one."""
    skipped = ["columns"] * ("Angle" in name) + ["covariates"] * (
        "Regressor" not in name
    )
    return [size for size in SIZES if size not in skipped]


def reversal(size):
    Y = tables(size)["vectors"][0][:, :3]
    signs = np.resize([1, -1], (len(Y), 1))
    return inference.reversal_test(Y * signs, convention=None, **RESAMPLING)


def every_call(args):
    for name, (_, _, peer) in ESTIMATORS.items():
        for method in "fit", "predict", "score", "sample":
            # An older release may lack the class. Its calls then show no time.
            if hasattr(getattr(el, name, el.ESAGRegressor), method):
                for size in sizes_of(name):
                    work = partial(use, name, size, method)
                    theirs = (
                        partial(work, of_peer=True) if hasattr(peer, method) else None
                    )
                    yield f"{name}.{method}, {size}", work, theirs
    for label, (function, names) in FUNCTIONS.items():
        for name in names:
            for size in sizes_of(name):
                yield (
                    f"{label} of {name}, {size}",
                    partial(on_model, function, name, size),
                )
    for size in sizes_of(""):
        work = partial(inference.uniformity_test, *tables(size)["vectors"])
        yield f"uniformity_test, {size}", work
    for size in "small", "rows":
        yield f"reversal_test, {size}", partial(reversal, size)
