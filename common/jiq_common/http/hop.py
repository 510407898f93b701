"""This module holds what a dispatcher and a worker say to each other in HTTP fields.

Every name starts with `jiq-`. Such fields reach neither the app nor the client, and a client's
own are dropped.
"""

from collections.abc import Mapping
from typing import Final
from urllib.parse import quote, unquote

from jiq_common.net.secret import derive_key

PREFIX: Final[bytes] = b"jiq-"

# On a request
FROM: Final[bytes] = b"jiq-from"  # the dispatcher's name
AUTH: Final[bytes] = b"jiq-auth"
TOKEN: Final[bytes] = b"jiq-token"  # INCARNATION.SERIAL
SLOT_FREE: Final[bytes] = b"jiq-slot-free"
MODEL: Final[bytes] = b"jiq-model"  # that the app must have, percent-encoded
KEYED: Final[bytes] = b"jiq-keyed"  # its tenant's key was removed; the app is to get its own
RELEASE: Final[bytes] = b"jiq-release"  # the slot is free again once the app accepts the upgrade
RELEASE_AT_HEAD: Final[bytes] = b"jiq-release-at-head"  # the same once the app begins a 2xx
# A body too large to keep is held back until the worker has admitted the request. This says who
# wants the 100 Continue, the "client" or only the "dispatcher", and marks a sidecar's own 100.
EXPECT: Final[bytes] = b"jiq-expect"
# For a sidecar's access log, which knows neither the dispatcher's routes nor its proxies.
PRIVATE: Final[bytes] = b"jiq-private"  # the query parameters not to be logged, with commas
CLIENT: Final[bytes] = b"jiq-client"  # the client's address, if a proxy has told it

# On a worker's 503: the app has not seen the request. The value is one of the reasons below.
REFUSED: Final[bytes] = b"jiq-refused"
# On a worker's 502: the app may have seen the request, and broke the connection.
DROPPED: Final[bytes] = b"jiq-dropped"
# On any error that a sidecar makes: the reason, for the dispatcher's log.
CAUSE: Final[bytes] = b"jiq-cause"

FULL: Final[bytes] = b"full"  # no slot is free, or the token was revoked
UNREACHABLE: Final[bytes] = b"unreachable"  # the app is not up, or this is not the worker meant

SLOT_FREE_FIELD: Final[bytes] = SLOT_FREE + b": 1\r\n"
KEYED_FIELD: Final[bytes] = KEYED + b": 1\r\n"
RELEASE_FIELD: Final[bytes] = RELEASE + b": 1\r\n"
RELEASE_AT_HEAD_FIELD: Final[bytes] = RELEASE_AT_HEAD + b": 1\r\n"


def releases_slot(fields: Mapping[bytes, bytes], status: int) -> bool:
    """This says whether a request with these `jiq-*` fields gives up its slot as its response
    begins.
    """
    return RELEASE in fields if status == 101 else status < 300 and RELEASE_AT_HEAD in fields


def proof(secret: bytes, worker: str) -> bytes:
    """This shows `worker` that the sender knows the secret. It is worth nothing to another worker.

    It is the same on every request, so only TLS keeps it from someone who reads the network.
    """
    return derive_key(secret, f"hop/{worker}")[:16].hex().encode()


def sender_fields(dispatcher: str, worker: str, secret: bytes | None) -> bytes:
    """This returns the lines that go with every request to `worker`. Compute them once."""
    fields = b"%b: %b\r\n" % (FROM, dispatcher.encode())
    return fields + b"%b: %b\r\n" % (AUTH, proof(secret, worker)) if secret else fields


def model_field(model: str) -> bytes:
    return b"%b: %b\r\n" % (MODEL, quote(model).encode())


def model_in(fields: Mapping[bytes, bytes]) -> str:
    return unquote(fields.get(MODEL, b"").decode("latin-1"))


def token_field(incarnation: int, serial: int) -> bytes:
    return b"jiq-token: %d.%d\r\n" % (incarnation, serial)


def parse_token(value: bytes) -> tuple[int, int]:
    """This returns the incarnation and the serial.

    What is malformed reads as a token that nobody issued.
    """
    incarnation, _, serial = value.partition(b".")
    if len(value) <= 37 and incarnation.isdigit() and serial.isdigit():
        return int(incarnation.decode()), int(serial.decode())  # mypyc is quick only with text
    return -1, -1
