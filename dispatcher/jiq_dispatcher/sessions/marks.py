"""The mark that a value gets on its way from a worker to a client, and loses on its way back.

A mark is `_jq`, the worker's tag, and a signature of that tag, the value and its scope. It follows
the value, since clients go by how an id begins. It needs no state but a secret.
"""

import re
from functools import lru_cache
from hashlib import blake2b
from hmac import compare_digest
from typing import Final, NamedTuple

from jiq_common.control.security import Security
from jiq_common.core.model.affinity import TAG_LENGTH, tag_of
from jiq_common.core.model.worker import Worker
from jiq_common.net.secret import derive_key

_START: Final = b"_jq"
_SIGNATURE_LENGTH: Final = 14  # with which an id of vLLM's fits the 64 characters of OpenAI's
_DIGITS: Final = TAG_LENGTH + _SIGNATURE_LENGTH
_LENGTH: Final = len(_START) + _DIGITS
MARK: Final = re.compile(rb"%b[0-9a-f]{%d}" % (_START, _DIGITS))


class Scope(NamedTuple):
    """A mark holds only for the kind of value, and the tenant, for which it was made."""

    kind: bytes
    tenant: str = ""


class Holder(NamedTuple):
    key: bytes
    tag: str


def unmarked(value: bytes) -> bytes:
    """Return the worker's own value, whether or not the mark is genuine."""
    return value[:-_LENGTH] if MARK.fullmatch(value[-_LENGTH:]) else value


class Marks:
    def __init__(self, security: Security) -> None:
        self._security = security

    def add(self, value: bytes, scope: Scope, worker: Worker) -> bytes:
        key = _key_of(self._secrets()[0])
        tag = tag_of(key, worker).encode()
        return value + _START + tag + _sign(key, scope, tag, value)

    def holder(self, marked: bytes, scope: Scope) -> Holder | None:
        """Return None if the value has no mark, or one that was not made for it."""
        value = unmarked(marked)
        digits = marked[len(value) + len(_START) :]
        tag, signature = digits[:TAG_LENGTH], digits[TAG_LENGTH:]
        for key in map(_key_of, self._secrets() if digits else ()):
            if compare_digest(signature, _sign(key, scope, tag, value)):
                return Holder(key, tag.decode())
        return None

    def _secrets(self) -> tuple[bytes, ...]:
        """With none named, this is the user's own, which is kept in a file where that can be."""
        return self._security.for_sessions or self._security.accepted


def _sign(key: bytes, scope: Scope, tag: bytes, value: bytes) -> bytes:
    text = b"\n".join((scope.kind, scope.tenant.encode(), tag, value))
    digest = blake2b(text, digest_size=_SIGNATURE_LENGTH // 2, key=key, person=b"mark")
    return digest.hexdigest().encode()


@lru_cache(maxsize=4)
def _key_of(secret: bytes) -> bytes:
    return derive_key(secret, "session")
