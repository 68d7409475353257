"""The paper's river data, which are downloaded once and checked."""

import hashlib
import os
import shlex
import time
import uuid
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
from sklearn.datasets import get_data_home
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
    except OSError as error:
        raise OSError(
            f"The cache cannot be written ({error}). Pass a writable folder as "
            "data_home=, or a copy of the file as path=."
        ) from error
    content = _read(cached) if cached.exists() else None
    if content is None:
        remedy = f"Get {_URL} by other means, and pass it as path=."
        if not download_if_missing:
            raise OSError(
                f"{cached} is missing or damaged, and download_if_missing is False. "
                f"{remedy}"
            )
        try:
            content = download(_URL, _SHA256, cached, n_retries, delay)
        except OSError as error:
            raise OSError(
                f"Could not download Hydrochem.txt: {error} {remedy}"
            ) from error
    return _parse(content, as_frame)


def _read(path: Path) -> bytes | None:
    """Return the file's content if it is the original, give or take line endings."""
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip().splitlines()
    forms = (end.join([*lines, b""]) for end in (b"\n", b"\r\n"))
    return next((form for form in forms if checksum(form) == _SHA256), None)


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
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError(
                "as_frame=True needs pandas: pip install pandas"
            ) from error
        frame = pd.DataFrame({**columns, **dict(zip(names, data.T, strict=True))})
        data, columns = frame[names], {name: frame[name] for name in columns}
    return Bunch(
        data=data, feature_names=names, frame=frame, DESCR=_DESCRIPTION, **columns
    )


# In seconds.
_TIMEOUT = 30
# 16 MB, which is far above the file's size.
_MOST_BYTES = 2**24


class _Damaged(OSError):
    pass


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def download(
    url: str, sha256: str, target: Path, n_retries: int, delay: float
) -> bytes:
    """Save the file at `target`, whole or not at all, and return its content."""
    for retries_left in range(n_retries, -1, -1):
        try:
            with urlopen(url, timeout=_TIMEOUT) as response:
                content = response.read(_MOST_BYTES)
            if checksum(content) != sha256:
                raise _Damaged(
                    "what arrived does not have the expected SHA-256 checksum"
                )
            break
        except (OSError, HTTPException) as error:
            if isinstance(error, HTTPError):
                error.close()
            # A refusal by the server will not change in a second.
            if not retries_left or 400 <= getattr(error, "code", 0) < 408:
                raise OSError(_explain(error)) from error
            time.sleep(delay)
    try:
        _save(content, target)
    except OSError as error:
        raise OSError(
            f"it arrived, but {target.parent} cannot be written ({error}). Pass a "
            "writable folder as data_home=."
        ) from error
    return content


def _explain(error: Exception) -> str:
    if isinstance(error, HTTPError):
        return f"the server answered {error.code} ({error.reason})."
    if isinstance(error, _Damaged):
        return f"{error}."
    return f"{error}. Are you offline?"


def _save(content: bytes, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{target.name}.{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
