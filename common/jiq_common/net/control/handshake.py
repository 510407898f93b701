"""The four frames that open a link and prove the secret both ways. No I/O.

    dialer    greeting  ["jiq", version, role, name, instance, nonce, has secret]
    listener  greeting
    dialer    proof     [HMAC of both greetings]
    listener  proof

The dialer proves first, so that whoever merely connects gets nothing to guess the secret from.
"""

import hmac
import secrets
from dataclasses import dataclass, field
from typing import Any

from jiq_common.net.control.frames import ProtocolError, pack, unpack
from jiq_common.net.control.secret import derive_key

VERSION = 1
AGENT = "agent"
DISPATCHER = "dispatcher"
MAX_NAME_LENGTH = 255
_MAGIC = "jiq"
_NONCE_BYTES = 16
_MAX_FIELDS = 16


class Refusal(ProtocolError):
    """The other end speaks the protocol but cannot be admitted."""


def is_name(value: object) -> bool:
    return type(value) is str and 0 < len(value) <= MAX_NAME_LENGTH and value.isprintable()


@dataclass(frozen=True)
class Identity:
    role: str
    name: str
    # Tells a restart or a namesake from the same process at another address.
    instance: bytes = field(default_factory=lambda: secrets.token_bytes(_NONCE_BYTES))


class Handshake:
    def __init__(self, local: Identity, secret: bytes | None, *, dialing: bool) -> None:
        self.remote: Identity | None = None  # not to be trusted until `done`
        self.done = False
        self.outgoing: list[bytes] = []
        self._dialing = dialing
        self._has_secret = secret is not None
        self._key = derive_key(secret or b"", "control link")
        nonce = secrets.token_bytes(_NONCE_BYTES)
        self._greeting = pack(
            (_MAGIC, VERSION, local.role, local.name, local.instance, nonce, self._has_secret)
        )
        self._transcript = b""
        if dialing:
            self.outgoing.append(self._greeting)

    def receive(self, payload: bytes) -> None:
        """Take the next frame. `outgoing` is to be sent even if this raises: it says why."""
        if self.remote is None:
            self._greeted(payload)
        else:
            self._proved(unpack(payload, _MAX_FIELDS))

    def _greeted(self, payload: bytes) -> None:
        greeting = unpack(payload, _MAX_FIELDS)
        if len(greeting) < 2 or greeting[0] != _MAGIC or type(greeting[1]) is not int:
            raise ProtocolError("the first frame is no jiq greeting")
        if not self._dialing:
            self.outgoing.append(self._greeting)
        if greeting[1] != VERSION:
            raise Refusal(
                f"it speaks version {greeting[1]} of the control protocol and this is "
                f"version {VERSION}; run the same release on both"
            )
        self.remote = self._identify(greeting)
        if self._dialing:
            self._transcript = self._greeting + payload
            self.outgoing.append(pack((self._proof(b"dialer"),)))
        else:
            self._transcript = payload + self._greeting

    def _identify(self, greeting: tuple[Any, ...]) -> Identity:
        if tuple(map(type, greeting)) != (str, int, str, str, bytes, bytes, bool):
            raise ProtocolError("the greeting has the wrong fields")
        role, name, instance, nonce, has_secret = greeting[2:]
        roles = (DISPATCHER,) if self._dialing else (DISPATCHER, AGENT)
        if role not in roles or not is_name(name) or len(nonce) != _NONCE_BYTES:
            raise ProtocolError("the greeting has a bad role, name or nonce")
        if has_secret != self._has_secret:
            lacking = "this end" if has_secret else "the other end"
            raise Refusal(f"{lacking} has no secret; give both the same --secret-file")
        return Identity(role, name, instance)

    def _proved(self, frame: tuple[Any, ...]) -> None:
        if len(frame) != 1 or type(frame[0]) is not bytes:
            raise ProtocolError("a proof of the secret was due")
        valid = hmac.compare_digest(
            frame[0], self._proof(b"listener" if self._dialing else b"dialer")
        )
        if not self._dialing:
            self.outgoing.append(pack((self._proof(b"listener") if valid else b"",)))
        if not valid:
            raise Refusal("the secrets differ; give both ends the same --secret-file")
        self.done = True

    def _proof(self, side: bytes) -> bytes:
        return hmac.digest(self._key, side + self._transcript, "sha256")
