"""One seed gives one answer, however and wherever the replicates run."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event

import numpy as np
import psutil
import pytest
from helpers import M1, ignore_disagreement, survey
from joblib import Parallel, delayed, parallel_config
from numpy.testing import assert_array_equal
from pinned import gamma_regression, ml_estimator, ml_regressor
from threadpoolctl import threadpool_info

from esag_learn import CompositionRegressor, GoodnessOfFit
from esag_learn._utils import arrays, parallel
from esag_learn._utils.parallel import one_thread
from esag_learn.inference import (
    bootstrap,
    covariate_test,
    effects,
    isotropy_test,
    prediction_region,
)

pytestmark = ignore_disagreement
Y = M1.rvs(60, 0)
X, y = gamma_regression(60, n_features=1, n_dims=3, random_state=0)


def answers(n_jobs):
    options = {"n_bootstrap": 12, "random_state": 0, "n_jobs": n_jobs}
    model, regressor = ml_estimator(), ml_regressor(n_init=3)
    results = [
        GoodnessOfFit(**options).fit(Y).null_distribution_,
        GoodnessOfFit(statistic="cvm", **options).fit(Y).null_distribution_,
        bootstrap(model, Y, **options).replicates["mu"],
        isotropy_test(model, Y, shape=(2, 1), **options).null_distribution,
        prediction_region(model, Y, **options).semi_axes,
        covariate_test(regressor, X, y, features=[0], **options).null_distribution,
        ml_regressor(n_jobs=n_jobs).fit(X, y).gamma_coef_,
        bootstrap(ml_estimator(df="auto"), Y, **options).replicates["mu"],
        covariate_test(
            regressor, X, y, features=[0], method="flip", **options
        ).null_distribution,
        effects(ml_regressor(gamma_features=[], df=5), X, y, **options).low,
        GoodnessOfFit(ml_regressor(link="log"), statistic="omnibus", **options)
        .fit(X, y)
        .null_distribution_,
        bootstrap(ml_regressor(), X, y, method="parametric", **options).replicates[
            "mu_coef"
        ],
    ]
    return np.concatenate([np.ravel(x) for x in (*results, *searches(n_jobs))])


def searches(n_jobs):
    wide = gamma_regression(40, n_dims=12, gamma_effect=0, random_state=0)
    sphere = ml_regressor(
        link="log", gamma_features=[], shape_alpha="auto", n_jobs=n_jobs
    ).fit(*wide)
    samples, counts = survey()
    table = CompositionRegressor(n_jobs=n_jobs).fit(samples, counts)
    return sphere.shape_alpha_, sphere.mu_coef_, table.predict(samples)


@pytest.fixture(scope="module")
def serial():
    return answers(None)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(arrays, "VALUES_IN_CACHE", 3 * Y.size)


class Counted:
    """Stands for a task that holds large data."""

    pickled = 0

    def __call__(self, item):
        return item

    def __reduce__(self):
        Counted.pickled += 1
        return partial, (int,)


def process_id(_):
    return os.getpid()


def test_batch_size_changes_nothing(serial, small_batches):
    assert_array_equal(answers(None), serial)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_jobs_change_nothing(serial, small_batches, monkeypatch, backend):
    monkeypatch.setattr(parallel, "_SMALL_JOB", 0)
    monkeypatch.setattr(parallel, "_GLANCE", 0)
    with parallel_config(backend=backend):
        assert_array_equal(answers(2), serial)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_changes_nothing(serial, small_batches):
    from dask.distributed import Client

    # Port 0 takes a free one, since another cluster may hold the default.
    cluster = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    client = Client(n_workers=2, threads_per_worker=1, **cluster)
    with client, parallel_config(backend="dask"):
        assert_array_equal(answers(-1), serial)
        workers = set(client.run(os.getpid).values())
        assert set(parallel.ordered_map(process_id, range(8), -1)) <= workers
        Counted.pickled = 0
        assert list(parallel.ordered_map(Counted(), range(40), -1)) == list(range(40))
        assert Counted.pickled <= 2


def test_overlapping_fits_give_the_blas_threads_back():
    first_in, second_in, first_out = Event(), Event(), Event()

    def first():
        with one_thread():
            first_in.set()
            second_in.wait(30)
        first_out.set()

    def second():
        first_in.wait(30)
        with one_thread():
            second_in.set()
            first_out.wait(30)

    before = threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda f: f(), [first, second]))
        assert threadpool_info() == before


@pytest.mark.parametrize("count", [2, 3, 50])
def test_small_jobs_stay_in_the_process(count):
    assert set(parallel.ordered_map(process_id, range(count), 2)) == {os.getpid()}


def test_workers_do_not_wait_for_a_long_first_item(monkeypatch, tmp_path):
    def meet(item):
        (tmp_path / str(item)).touch()
        for _ in range(600):
            if (tmp_path / "1").exists():
                return item
            time.sleep(0.1)

    monkeypatch.setattr(parallel, "_SMALL_JOB", 0.05)
    assert list(parallel.ordered_map(meet, range(3), 2)) == [0, 1, 2]


def test_nested_jobs_start_no_workers():
    def inner():
        import threading

        def place(_):
            return os.getpid(), threading.get_ident()

        return set(parallel.ordered_map(place, range(4), 2)) == {place(0)}

    assert all(Parallel(n_jobs=2)(delayed(inner)() for _ in range(2)))


@pytest.mark.parametrize("make", [int, np.random.RandomState, np.random.default_rng])
def test_kinds_of_seed(make):
    first, second, other = (
        GoodnessOfFit(statistic="cvm", n_bootstrap=5, random_state=make(seed))
        .fit(Y)
        .null_distribution_
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, second)
    assert not np.array_equal(first, other)


def test_progress(capsys):
    GoodnessOfFit(n_bootstrap=7).fit(Y)
    assert capsys.readouterr() == ("", "")
    GoodnessOfFit(n_bootstrap=7, verbose=True).fit(Y)
    assert "7/7" in capsys.readouterr().err


LONG_TEST = """
import signal, sys
from threadpoolctl import threadpool_info, threadpool_limits
from esag_learn._utils.parallel import one_thread
from esag_learn import ESAG, GoodnessOfFit

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    GoodnessOfFit(n_bootstrap=10**6, n_jobs=2).fit(ESAG([3, 3, 3]).rvs(5000, 0))
except KeyboardInterrupt:
    print("stopped", flush=True)
    sys.stdin.read()  # stay alive, as a notebook would
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_leaves_no_workers():
    def wait_for(count):
        for _ in range(600):
            children = psutil.Process(child.pid).children()
            if sum(map(is_worker, children)) == count:
                return
            time.sleep(0.1)
        pytest.fail(f"there were never {count} workers")

    def is_worker(process):
        try:
            return "LokyProcess" in " ".join(process.cmdline())
        except psutil.NoSuchProcess:
            return False

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LONG_TEST], **pipes) as child:
        try:
            wait_for(2)
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            wait_for(0)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()


@pytest.mark.parametrize(
    "terminal, patience, shown",
    [(True, 1e-9, True), (True, 60, False), (False, 1e-9, False)],
)
def test_the_bar_waits_and_stays_out_of_logs(
    terminal, patience, shown, monkeypatch, capsys
):
    monkeypatch.setattr("esag_learn._utils.parallel._PATIENCE", patience)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    monkeypatch.setattr("threading.main_thread", threading.current_thread)
    GoodnessOfFit(n_bootstrap=7).fit(Y)
    assert bool(capsys.readouterr().err) == shown
