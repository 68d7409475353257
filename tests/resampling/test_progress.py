"""Under verbose="auto", a bar is for a person who is waiting."""

import io
import sys
from types import SimpleNamespace

import pytest
from helpers import M1, survey
from joblib import Parallel, delayed

from esag_learn import CompositionRegressor, ESAGRegressor, GoodnessOfFit
from esag_learn._utils import parallel
from esag_learn.datasets import make_esag_regression

X, y = make_esag_regression(60, n_features=1, n_dims=3, random_state=0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def fit_test(**options):
    GoodnessOfFit(n_bootstrap=7, **options).fit(M1.rvs(60, 0))


JOBS = {
    "Bootstrap": fit_test,
    "Starts": lambda: ESAGRegressor(n_init=2).fit(X, y),
    "Fit": lambda: CompositionRegressor().fit(*survey()),
}


@pytest.fixture
def shown(monkeypatch):
    def run(job, stream, patience=1e-9):
        monkeypatch.setattr(parallel, "_PATIENCE", patience)
        monkeypatch.setattr(sys, "stderr", stream)
        job()
        return stream.getvalue()

    return run


@pytest.mark.parametrize("label", JOBS)
def test_a_long_job_shows_a_bar_in_a_terminal(shown, label):
    assert label in shown(JOBS[label], Terminal())


def test_a_notebook_gets_one_too(shown, monkeypatch):
    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell)
    )
    assert "Bootstrap" in shown(fit_test, io.StringIO())


def test_a_log_file_gets_none(shown):
    assert not shown(fit_test, io.StringIO())


def test_a_short_or_silenced_job_shows_none(shown):
    assert not shown(fit_test, Terminal(), patience=1e9)
    assert not shown(lambda: fit_test(verbose=False), Terminal())


def test_a_worker_shows_none(shown):
    def in_workers():
        Parallel(2, backend="threading")(delayed(fit_test)() for _ in range(2))

    assert not shown(in_workers, Terminal())


def broken(*_):
    raise OSError("the pipe is closed")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("verbose", ["auto", True])
@pytest.mark.parametrize(
    "stream",
    [
        None,
        SimpleNamespace(write=len, flush=bool),
        SimpleNamespace(write=broken, flush=broken, isatty=lambda: True),
        SimpleNamespace(write=len, flush=bool, isatty=broken),
    ],
)
def test_no_stream_stops_a_job(monkeypatch, stream, verbose):
    monkeypatch.setattr(parallel, "_PATIENCE", 1e-9)
    monkeypatch.setattr(sys, "stderr", stream)
    test = GoodnessOfFit(n_bootstrap=7, verbose=verbose).fit(M1.rvs(60, 0))
    assert len(test.null_distribution_) == 7
