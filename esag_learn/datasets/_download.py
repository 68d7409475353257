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
                raise OSError(
                    "what arrived does not have the expected SHA-256 checksum"
                )
            break
        except (OSError, HTTPException) as error:
            if isinstance(error, HTTPError):
                error.close()
            if not retries_left:
                raise OSError(str(error)) from error
            time.sleep(delay)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{target.name}.{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
    return content
