"""A law around any regressor, on new groups of real rows.

    python benchmarks/calibrated.py --data FOLDER [--splits 3]

Each regressor gets our law, and a von Mises–Fisher law whose concentration is a power
of 1 - ‖m‖, fitted to the same held-out rows. A linear `ESAGRegressor` stands beside
them. On the soils' texture the peer is NGBoost, if it is installed: a bivariate normal
on the gnomonic chart about the mean.
"""

import argparse
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import ive
from sklearn import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, GroupShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, normalize

from esag_learn import ESAGCalibratedRegressor, ESAGRegressor
from esag_learn.metrics import mean_angular_error, region_coverage

REGRESSORS = {
    "extra trees": ExtraTreesRegressor(min_samples_leaf=5, random_state=0),
    "kernel ridge": make_pipeline(
        StandardScaler(), Nystroem(n_components=300, random_state=0), Ridge(0.1)
    ),
}


def tables(folder):
    quakes = pd.read_csv(folder / "quakes.csv.gz")
    X = quakes[["lat", "lon", "depth", "Mw"]].assign(lon=quakes.lon % 360)
    yield "quakes", X, quakes.filter(regex=r"m\d").to_numpy(), quakes.month
    wind = pd.read_csv(folder / "airports.csv.gz")
    X = pd.get_dummies(wind.drop(columns=["week", "wind_dir"]), drop_first=True)
    turn = np.radians(wind.wind_dir)
    yield "airports", X.astype(float), np.c_[np.cos(turn), np.sin(turn)], wind.week
    soils = pd.read_csv(folder / "gemas.csv").dropna()
    X = np.log(soils.loc[:, "Al":]).join(soils[["MeanTemp", "AnnPrec"]])
    yield "texture", X, np.sqrt(soils[["sand", "silt", "clay"]].values), soils.index


def fisher(numbers, means, y):
    """Return the mean log-density of the von Mises–Fisher law."""
    order, lengths = y.shape[1] / 2 - 1, np.linalg.norm(means, axis=1)
    kappa = np.exp(numbers[0]) * np.maximum(1 - lengths, 1e-4) ** numbers[1]
    constant = order * np.log(kappa) - (order + 1) * np.log(2 * np.pi)
    cosines = (normalize(means) * y).sum(axis=1)
    return np.mean(constant - np.log(ive(order, kappa)) + kappa * (cosines - 1))


def with_fisher(regressor, X, y, groups, X_new, y_new):
    """Return that law's score, and the time of the regressor's own six fits."""
    start = time.perf_counter()
    means = cross_val_predict(regressor, X, y, groups=groups, cv=GroupKFold(5))
    fit = clone(regressor).fit(X, y)
    seconds = time.perf_counter() - start
    best = minimize(lambda x: -fisher(x, means, y), [0, -1], method="Nelder-Mead").x
    return fisher(best, fit.predict(X_new), y_new), seconds


def ngboost(X, y, X_new, y_new):
    from ngboost import NGBRegressor
    from ngboost.distns import MultivariateNormal

    centre = normalize(y.mean(axis=0)[None])[0]
    chart, new = (v @ null_space([centre]) / (v @ centre)[:, None] for v in (y, y_new))
    start = time.perf_counter()
    model = NGBRegressor(Dist=MultivariateNormal(2), verbose=False, random_state=0)
    model.fit(X.values, chart)
    seconds = time.perf_counter() - start
    log_f = model.pred_dist(X_new.values).logpdf(new) - 3 * np.log(y_new @ centre)
    return {"score": log_f.mean(), "seconds": seconds}


def measure(model, X, y, groups, X_new, y_new):
    start = time.perf_counter()
    model.fit(X, y, groups=groups)
    return {
        "seconds": time.perf_counter() - start,
        "angle": mean_angular_error(y_new, model.predict(X_new), degrees=True),
        "score": model.score(X_new, y_new),
        "holds": region_coverage(model, X_new, y_new),
    }


def compare(name, X, y, groups, X_new, y_new):
    split = X, y, groups, X_new, y_new
    for label, regressor in REGRESSORS.items():
        found = measure(ESAGCalibratedRegressor(regressor), *split)
        found["Fisher"], found["six fits"] = with_fisher(regressor, *split)
        yield label, found
    yield "linear", measure(ESAGRegressor(), *split)
    yield "linear, no factor", measure(ESAGRegressor(concentration_features=[]), *split)
    if name == "texture" and find_spec("ngboost"):
        yield "NGBoost", ngboost(X, y, X_new, y_new)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, X, y, groups in tables(options.data):
        y, groups, results = normalize(y), np.asarray(groups), []
        splitter = GroupShuffleSplit(options.splits, test_size=0.25, random_state=0)
        for a, b in splitter.split(X, y, groups):
            found = compare(name, X.iloc[a], y[a], groups[a], X.iloc[b], y[b])
            results += [{"model": label, **x} for label, x in found]
        table = pd.DataFrame(results).groupby("model", sort=False).mean()
        print(name, table.round(3).to_string(), sep="\n", flush=True)
