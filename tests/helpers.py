import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from esag_learn import ESAG

M1 = ESAG([2, -2, 3, -3], [2, 3, 5, 8, 2])
CATIONS = ["K", "Na", "Ca", "Mg"]
ignore_disagreement = pytest.mark.filterwarnings("ignore:The starts disagree")
ignore_lobes = pytest.mark.filterwarnings("ignore:The fit to . has two opposite lobes")


def reference(name):
    path = Path(__file__).parent / "reference" / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8"))["cases"]


def roots(parts):
    parts = np.asarray(parts, dtype=float)
    return np.sqrt(parts / parts.sum(axis=1, keepdims=True))


def unit(X):
    return X / np.linalg.norm(X, axis=-1, keepdims=True)


def rotation(d, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((d, d)))[0]


def random_esag(d, seed=0, concentration=6.0):
    rng = np.random.default_rng(seed)
    gamma = rng.standard_normal((d - 2) * (d + 1) // 2) * 3 / d
    return ESAG(concentration * unit(rng.standard_normal(d)), gamma)


def survey(n=90, seed=0, depth=200):
    """Return a sheet of samples, and counts with zeros in which `site` moves "a"."""
    rng, site = np.random.default_rng(seed), np.arange(n) % 3
    sheet = pd.DataFrame(
        {
            "site": np.array(["bog", "control", "dune"])[site],
            "depth": rng.uniform(1, 9, n),
        }
    )
    amounts = rng.lognormal([3, 3, 2, 0, -2], 0.6, (n, 5))
    amounts[:, 0] *= np.array([3, 1, 1])[site]
    counts = rng.multinomial(depth, amounts / amounts.sum(axis=1, keepdims=True))
    return sheet, pd.DataFrame(counts, columns=[*"abcde"])


def without_zeros(counts):
    """Return positive amounts. Adding 1 to each would draw a warning."""
    return counts + np.random.default_rng(0).uniform(0.5, 1.5, counts.shape).round(3)


def closed(parts):
    parts = np.asarray(parts, dtype=float)
    return parts / parts.sum(axis=1, keepdims=True)


# Given settings spare a table model its search.
GIVEN = {"power": 0.2, "df": 8, "shape_alpha": 0.05}


def low_rank_table(n, d, k, seed=0, df=np.inf):
    """Return a covariate, parts whose fourth roots follow the law, and its Σ."""
    rng = np.random.default_rng(seed)
    X, scales = rng.normal(size=(n, 1)), rng.uniform(0.6, 1.4, d)
    means = rng.uniform(20, 40, d) + X * rng.normal(0, 1, d)
    loadings = rng.normal(size=(d, k))
    noise = (rng.normal(size=(n, k)) @ loadings.T + rng.normal(size=(n, d))) * scales
    if df < np.inf:
        noise /= np.sqrt(rng.chisquare(df, (n, 1)) / df)
    covariance = (np.eye(d) + loadings @ loadings.T) * np.outer(scales, scales)
    return X, np.maximum(means + noise, 0) ** 4, means, covariance
