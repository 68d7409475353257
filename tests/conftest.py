import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from esag_learn.datasets import fetch_hydrochem

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The public data sets are not in the repository. Tests that need them skip without.
DATA = Path(
    os.environ.get("ESAG_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
)


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in the folder that ESAG_TEST_DATA names")
    return DATA / name


@pytest.fixture(scope="session")
def rivers():
    return fetch_hydrochem(path=data_file("Hydrochem.txt"), as_frame=True).frame


@pytest.fixture(scope="session")
def poles():
    return np.loadtxt(data_file("polar.csv"), delimiter=",", skiprows=1)


@pytest.fixture(scope="session")
def polarities():
    return np.loadtxt(data_file("revtest_example.txt"))


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread(request):
    """The workers fill the cores. Tests of parallel work keep the usual threads."""
    with threadpool_limits(None if request.path.parent.name == "resampling" else 1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
