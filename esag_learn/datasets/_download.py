"""A checked, atomic download."""

import hashlib
import os
import time
import uuid
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

_TIMEOUT = 30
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
