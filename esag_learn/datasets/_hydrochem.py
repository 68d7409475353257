"""The paper's river data, which are downloaded once and checked."""

import hashlib
import os
import shlex
from http.client import HTTPException
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import fetch_file, get_data_home
from sklearn.utils import Bunch

from .._validation.arguments import check_count, check_non_negative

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
