"""The fetcher talks only to a loopback server here, about a made-up file."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from helpers import M1
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from esag_learn import ESAG, datasets
from esag_learn.datasets import (
    fetch_hydrochem,
    make_esag_regression,
    make_paper_sample,
)

CONTENT = b""""Code" "Site" "Location" "River" "Date" "Na" "K"
"1" 11 5 "At" "Anoia" "21.06.1997" 1.5 2e-3
"2" 12 6 "LLt" "Lower Llobregat" "01.07.1998" 3 4
"""


@pytest.fixture
def replies(monkeypatch):
    """Serve the replies that a test puts in this list, one for each request."""
    queue = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            reply = queue.pop(0) if queue else 503
            self.send_response(reply if isinstance(reply, int) else 200)
            self.send_header("Content-Length", len(CONTENT))
            self.end_headers()
            self.wfile.write(b"" if isinstance(reply, int) else reply)

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(
            datasets, "_URL", f"http://127.0.0.1:{server.server_port}/file"
        )
        monkeypatch.setattr(datasets, "_SHA256", hashlib.sha256(CONTENT).hexdigest())
        yield queue
        server.shutdown()


def test_downloads_once(replies, tmp_path):
    replies.append(CONTENT)
    rivers = fetch_hydrochem(data_home=tmp_path)
    assert_array_equal(rivers.data, [[1.5, 0.002], [3, 4]])
    assert rivers.river.tolist() == ["Anoia", "Lower Llobregat"]
    assert str(rivers.date[1]) == "1998-07-01"
    frame = fetch_hydrochem(data_home=tmp_path, as_frame=True, n_retries=0).frame
    assert list(frame) == ["code", "site", "location", "river", "date", "Na", "K"]


@pytest.mark.filterwarnings("ignore:Retry downloading")
@pytest.mark.parametrize("bad", [500, CONTENT[:40], CONTENT.replace(b"1.5", b"9.5")])
def test_a_bad_download_leaves_nothing_and_is_retried(replies, tmp_path, bad):
    replies += [bad, 500, CONTENT]
    with pytest.raises(OSError, match=r"(500|checksum|incomplete).*path="):
        fetch_hydrochem(data_home=tmp_path, n_retries=0)
    assert not [x for x in tmp_path.rglob("*") if x.is_file()]
    assert fetch_hydrochem(data_home=tmp_path, delay=0).data[0, 0] == 1.5


def test_a_refusal_or_an_unwritable_cache_is_not_blamed_on_the_network(
    replies, tmp_path
):
    replies += [404, CONTENT]
    with pytest.raises(OSError, match=r"404[^?]*$"):
        fetch_hydrochem(data_home=tmp_path, n_retries=0)
    (tmp_path / "esag_learn").rmdir()
    (tmp_path / "esag_learn").write_text("a file where the folder should be")
    for home in tmp_path, tmp_path / "esag_learn":
        with pytest.raises(OSError, match=r"cannot be written[^?]*data_home=[^?]*$"):
            fetch_hydrochem(data_home=home)


@pytest.mark.filterwarnings("ignore:SHA256 checksum")
def test_a_damaged_cache_is_replaced(replies, tmp_path):
    replies += [CONTENT, CONTENT]
    fetch_hydrochem(data_home=tmp_path)
    (cached,) = tmp_path.rglob("*.txt")
    cached.write_bytes(CONTENT[:50])
    with pytest.raises(OSError, match="missing or damaged"):
        fetch_hydrochem(data_home=tmp_path, download_if_missing=False)
    fetch_hydrochem(data_home=tmp_path)
    assert cached.read_bytes() == CONTENT


def test_a_local_copy(replies, tmp_path):
    copy = tmp_path / "copy.txt"
    copy.write_bytes(b"\xef\xbb\xbf" + CONTENT.replace(b"\n", b"\r\n"))
    assert fetch_hydrochem(path=copy).feature_names == ["Na", "K"]
    copy.write_bytes(CONTENT.replace(b"1.5", b"9.5"))
    with pytest.raises(OSError, match="checksum differs"):
        fetch_hydrochem(path=copy)


@pytest.mark.parametrize(
    "model, alpha", [("M1", None), ("M2", 0.3), ("M3", 5), ("M4", 5)]
)
def test_the_papers_models(model, alpha):
    rng, u, n = np.random.default_rng(1), M1.mean_direction, 20_000
    along = np.outer(u, u)
    V = M1.covariance
    if model == "M3":
        V = alpha ** (1 / 3) * (V - along) + along
    elif model == "M4":
        V = alpha ** (-1 / 3) * (V - along) + alpha * along
    points = rng.multivariate_normal(M1.mu, V, n)
    if model == "M2":
        points[: int(alpha * n)] = stats.multivariate_t(M1.mu, df=1).rvs(
            int(alpha * n), rng
        )
    ours = make_paper_sample(model, n, alpha=alpha, random_state=0)
    assert stats.ks_2samp(M1.logpdf(ours), M1.logpdf(points)).pvalue > 0.01


@pytest.mark.parametrize("link", ["gamma", "log"])
@pytest.mark.parametrize("d", [2, 3, 6])
def test_regression_data_follow_their_distribution(link, d):
    X, y, truth = make_esag_regression(
        2000, n_dims=d, link=link, return_distribution=True, random_state=0
    )
    assert stats.kstest(truth.tail_probability(y), "uniform").pvalue > 0.01
    design = np.c_[np.ones(2000), X]
    assert_allclose(
        design @ np.linalg.lstsq(design, truth.mu, rcond=None)[0], truth.mu, atol=1e-9
    )
    assert_array_equal(
        make_esag_regression(2000, n_dims=d, link=link, random_state=0)[1], y
    )


def test_no_effect_is_one_distribution():
    *_, truth = make_esag_regression(
        5, mu_effect=0, gamma_effect=0, return_distribution=True
    )
    one = ESAG(truth.mu[0], truth.gamma[0])
    assert_allclose(truth.covariance, [one.covariance] * 5, atol=1e-12)


@pytest.mark.parametrize(
    "model, alpha", [("M1", 1), ("M2", None), ("M2", 2), ("M4", 0)]
)
def test_bad_alpha(model, alpha):
    with pytest.raises(ValueError, match="alpha"):
        make_paper_sample(model, alpha=alpha)
