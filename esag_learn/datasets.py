"""The river data of the paper, and seeded simulations."""

import hashlib
import os
import shlex
from http.client import HTTPException
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import fetch_file, get_data_home
from sklearn.utils import Bunch

from ._distribution.parameterization import frame_from_gamma, gamma_groups, gamma_size
from ._esag import ESAG, esag_of
from ._input import arguments
from ._input.arguments import as_generator, check_count, check_non_negative
from ._solvers.regression.links import make_link
from ._utils.arrays import Array, Seed, unit_columns

_M1 = np.array([2.0, -2, 3, -3]), np.array([2.0, 3, 5, 8, 2])


def make_paper_sample(
    model: str = "M1",
    n_samples: int = 250,
    *,
    alpha: float | None = None,
    random_state: Seed = None,
) -> Array:
    """Draw from one of the four models in Yu and Huang's simulations.

    Parameters
    ----------
    model : {"M1", "M2", "M3", "M4"}, default="M1"
        M1 is ESAG with μ = (2, -2, 3, -3) and γ = (2, 3, 5, 8, 2). In M2 a row comes,
        with probability `alpha`, from a Cauchy about μ whose scale matrix is I. M3
        scales the tangent eigenvalues so that det V = `alpha`. M4 has Vμ = `alpha` μ
        and det V = 1.
    n_samples : int, default=250
        The number of rows to draw.
    alpha : float, default=None
        Needed for all but M1.
    random_state : int, RandomState or Generator, default=None
        The seed of the random draws. An integer gives the same result every time.

    Returns
    -------
    ndarray of shape (n_samples, 4)

    Examples
    --------
    >>> from esag_learn.datasets import make_paper_sample
    >>> make_paper_sample("M3", 100, alpha=5, random_state=0).shape
    (100, 4)
    """
    arguments.check_choice("model", model, ["M1", "M2", "M3", "M4"])
    n, rng = check_count("n_samples", n_samples), as_generator(random_state)
    if (alpha is None) != (model == "M1"):
        raise ValueError("M2, M3 and M4 need alpha, and M1 takes none.")
    alpha = 1.0 if alpha is None else check_non_negative("alpha", alpha)
    if alpha > 1 if model == "M2" else alpha == 0:
        raise ValueError(
            f"alpha must be <= 1 in M2, and > 0 in M3 and M4; got {alpha}."
        )
    frame, noise = frame_from_gamma(*_M1), rng.standard_normal((4, n))
    if model == "M3":
        noise[:-1] *= alpha ** (1 / 6)
    elif model == "M4":
        noise[:-1] *= alpha ** (-1 / 6)
        noise[-1] *= alpha**0.5
    noise = frame.root() @ noise
    if model == "M2":
        cauchy = rng.standard_normal((4, n)) / np.abs(rng.standard_normal(n))
        noise = np.where(rng.random(n) < alpha, cauchy, noise)
    return np.ascontiguousarray(unit_columns(frame.mu[:, None] + noise).T)


def make_esag_regression(
    n_samples: int = 200,
    *,
    n_features: int = 2,
    n_dims: int = 4,
    link: str = "log",
    concentration: float = 10.0,
    mu_effect: float = 1.0,
    gamma_effect: float = 1.0,
    return_distribution: bool = False,
    random_state: Seed = None,
) -> tuple[Array, Array] | tuple[Array, Array, ESAG]:
    """Draw standard normal covariates, and directions that depend on them.

    At x = 0 the mean direction is the diagonal, and each tangent eigenvalue is three
    times the one before (less above d = 4). The slopes point in random directions.

    Parameters
    ----------
    n_samples : int, default=200
        The number of rows to draw.
    n_features : int, default=2
        The number of covariates.
    n_dims : int, default=4
        The dimension d of the directions.
    link : {"log", "gamma"}, default="log"
        How the shape depends on the covariates, as in `ESAGRegressor`.
    concentration : float, default=10.0
        ‖μ‖ at x = 0.
    mu_effect, gamma_effect : float, default=1.0
        At 1, each covariate's slope is 15% as long as μ, or 25% as long as the shape's
        parameters. At 0 there is no effect.
    return_distribution : bool, default=False
        Whether also to return the rows' true distributions.
    random_state : int, RandomState or Generator, default=None
        One seed gives the same coefficients for every `n_samples`.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
    y : ndarray of shape (n_samples, n_dims)
    distribution : ESAG
        The rows' true distributions, if `return_distribution`.

    Examples
    --------
    >>> from esag_learn.datasets import make_esag_regression
    >>> X, y = make_esag_regression(50, n_dims=3, random_state=0)
    >>> X.shape, y.shape
    ((50, 2), (50, 3))
    """
    n, p = check_count("n_samples", n_samples), check_count("n_features", n_features)
    d, rng = check_count("n_dims", n_dims, 2), as_generator(random_state)
    arguments.check_choice("link", link, ["gamma", "log"])
    mu = np.full(d, check_non_negative("concentration", concentration) / np.sqrt(d))
    gamma = rng.standard_normal(gamma_size(d))
    for group in gamma_groups(d):
        gamma[group] *= (3 ** min(1, 2 / (d - 2)) - 1) / np.linalg.norm(gamma[group])
    centre = frame_from_gamma(mu[None], gamma[None])
    mapping = make_link(link if d > 2 else "isotropic", centre.axes[0])
    intercepts = mu[:, None], mapping.shape_of(centre)
    of_mu = 0.15 * check_non_negative("mu_effect", mu_effect)
    sizes = of_mu, 0.25 * check_non_negative("gamma_effect", gamma_effect)
    moves = [unit_columns(rng.standard_normal((len(x), p))) for x in intercepts]
    slopes = [sizes[k] * np.linalg.norm(x) * moves[k] for k, x in enumerate(intercepts)]
    X = rng.standard_normal((n, p))
    values = (a + b @ X.T for a, b in zip(intercepts, slopes, strict=True))
    distribution = esag_of(mapping.frames(*values))
    y = distribution.rvs(random_state=rng)
    return (X, y, distribution) if return_distribution else (X, y)


# The paper's river data, which are downloaded once and checked.

_URL = (
    "https://raw.githubusercontent.com/cran/compositions/"
    "1849b8d73f8fa5a0167ff869a7dd7dae4df88734/data/Hydrochem.txt"
)
_SHA256 = "8bd940b6ab9d7b7aac09b1189e865f6371260b41afe0342dfd0ecdbe17419b6b"
_DESCRIPTION = """\
485 water samples from 30 sites in the Llobregat basin, Spain, 1997 to 1999, with the
concentrations of 14 components as their source stores them.

Otero, Tolosana-Delgado, Soler, Pawlowsky-Glahn and Canals (2005), as distributed in the
R package compositions under the GPL, version 2 or later.
"""


def fetch_hydrochem(
    *,
    data_home: str | os.PathLike[str] | None = None,
    path: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    as_frame: bool = False,
    n_retries: int = 3,
    delay: float = 1.0,
) -> Bunch:
    """Load the Llobregat river data, which is downloaded once and then cached.

    The data are from Otero et al. (2005), by way of the R package `compositions`, under
    the GPL (version 2 or later).

    Parameters
    ----------
    data_home : str or path, default=None
        The cache's parent folder. None is scikit-learn's.
    path : str or path, default=None
        A local copy of `Hydrochem.txt` to read instead. Nothing is then cached.
    download_if_missing : bool, default=True
        If False, raise an error when the file is not at hand.
    as_frame : bool, default=False
        Return pandas objects.
    n_retries : int, default=3
        How often to try a failed download again.
    delay : float, default=1.0
        Seconds between tries.

    Returns
    -------
    Bunch
        `data` of shape (485, 14) and its `feature_names`; `code`, `site`, `location`,
        `river` and `date`, each of shape (485,); `frame`, with all of these columns if
        `as_frame` and otherwise None; and `DESCR`.

    Raises
    ------
    OSError
        If the file cannot be had, or fails its checksum.

    Examples
    --------
    >>> from esag_learn.datasets import fetch_hydrochem
    >>> rivers = fetch_hydrochem()
    >>> rivers.data[rivers.location == "At"].shape
    (67, 14)
    """
    check_count("n_retries", n_retries, 0)
    check_non_negative("delay", delay)
    if path is not None:
        content = _read(Path(path).expanduser())
        if content is None:
            raise OSError(
                f"{path} is not the original Hydrochem.txt: its checksum differs. Get "
                f"an unedited copy from {_URL}, or read your own table with pandas."
            )
        return _parse(content, as_frame)
    try:
        cached = Path(get_data_home(data_home), "esag_learn", "Hydrochem.txt")
        cached.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise OSError(
            f"The cache cannot be written ({error}). Pass a writable folder as "
            "data_home=, or a copy of the file as path=."
        ) from error
    remedy = f"Get {_URL} by other means, and pass it as path=."
    if not (cached.exists() and _read(cached)):
        if not download_if_missing:
            raise OSError(
                f"{cached} is missing or damaged, and download_if_missing is False. "
                + remedy
            )
        try:
            fetch_file(_URL, cached.parent, cached.name, _SHA256, n_retries, delay)
        except (OSError, HTTPException) as error:
            cause = f"Could not download Hydrochem.txt: {error}"
            raise OSError(f"{cause} {remedy}") from error
    return _parse(cached.read_bytes(), as_frame)


def _read(path: Path) -> bytes | None:
    """Return the file's content if it is the original, give or take line endings."""
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip().splitlines()
    forms = (end.join([*lines, b""]) for end in (b"\n", b"\r\n"))
    return next((x for x in forms if hashlib.sha256(x).hexdigest() == _SHA256), None)


def _parse(content: bytes, as_frame: bool) -> Bunch:
    header, *lines = map(shlex.split, content.decode().splitlines())
    cells = np.array(lines)[:, 1:]  # without R's row names
    dates = ["-".join(reversed(date.split("."))) for date in cells[:, 4]]
    columns = {
        "code": cells[:, 0].astype(int),
        "site": cells[:, 1].astype(int),
        "location": cells[:, 2],
        "river": cells[:, 3],
        "date": np.array(dates, dtype="datetime64[D]"),
    }
    names, data, frame = header[5:], cells[:, 5:].astype(float), None
    if as_frame:
        frame = pd.DataFrame({**columns, **dict(zip(names, data.T, strict=True))})
        data, columns = frame[names], {name: frame[name] for name in columns}
    about = {"feature_names": names, "DESCR": _DESCRIPTION}
    return Bunch(data=data, frame=frame, **about, **columns)


__all__ = ["fetch_hydrochem", "make_esag_regression", "make_paper_sample"]
