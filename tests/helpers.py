import json
from pathlib import Path

import numpy as np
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
