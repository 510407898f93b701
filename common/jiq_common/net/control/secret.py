"""The cluster's shared secret: its file, and the keys derived from it."""

import hmac
import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from jiq_common.errors import UsageError

MIN_SECRET_BYTES = 16
MAX_SECRET_BYTES = 4096


def read_secret(path: str | Path) -> bytes:
    """The file's content, without the white space that editors and `echo` put around it."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_SECRET_BYTES + 1)
    except OSError as error:
        raise UsageError(
            f"cannot read the secret file {path}: {error.strerror}; "
            "copy the cluster's secret there, or make the first one with `jiq secret FILE`"
        ) from None
    secret = content.removeprefix(b"\xef\xbb\xbf").strip()
    if len(secret) < MIN_SECRET_BYTES or len(content) > MAX_SECRET_BYTES:
        raise UsageError(
            f"the secret in {path} must be {MIN_SECRET_BYTES} to {MAX_SECRET_BYTES} bytes long; "
            "make a new file with `jiq secret FILE`"
        )
    return secret


def create_secret(path: str | Path) -> bytes:
    """Read the secret at `path`, after making one that only its owner can read if there is none."""
    path = Path(path)
    try:
        if not path.exists():
            # Linking a finished file into place lets several processes race and still agree.
            with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".jiq-") as draft:
                print(secrets.token_hex(32), file=draft, flush=True)
                with suppress(FileExistsError):
                    os.link(draft.name, path)
    except OSError as error:
        raise UsageError(
            f"cannot create the secret file {path}: {error.strerror}; "
            "choose a directory that exists and that you may write to"
        ) from None
    return read_secret(path)


def derive_key(secret: bytes, purpose: str) -> bytes:
    """A key for one purpose, which reveals neither the secret nor the other purposes' keys."""
    return hmac.digest(secret, f"jiq/1/{purpose}".encode(), "sha256")
