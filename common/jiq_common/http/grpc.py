"""This module holds what gRPC adds to HTTP: a call's deadline, and its status (gRPC's
PROTOCOL-HTTP2.md).
"""

import math
import re
from time import monotonic
from typing import Final
from urllib.parse import quote_from_bytes

from jiq_common import causes
from jiq_common.http.fields import lookup, without
from jiq_common.http.head import RequestHead

CONTENT_TYPE: Final = b"Content-Type: application/grpc\r\n"

CANCELLED: Final = 1
UNKNOWN: Final = 2
DEADLINE_EXCEEDED: Final = 4
RESOURCE_EXHAUSTED: Final = 8
INTERNAL: Final = 13
UNAVAILABLE: Final = 14

# By gRPC status, the HTTP status that it counts as: the mapping of google/rpc/code.proto.
_COUNTS_AS: Final = (
    *(200, 499, 500, 400, 504, 404, 409, 403, 429),
    *(400, 409, 400, 501, 500, 503, 500, 401),
)
# gRPC's own http-grpc-status-mapping.md, and the statuses of jiq's that it leaves out.
_FOR_HTTP: Final = {
    400: 13,
    401: 16,
    403: 7,
    404: 12,
    429: 14,
    502: 14,
    503: 14,
    504: 14,
    413: 8,
    431: 8,
    500: 13,
}
# UNAVAILABLE would tell a client that the service is down, and many would retry at once.
_OVER_QUOTA: Final = (causes.REQUEST_BUDGET, causes.TOKEN_BUDGET, causes.MAX_SLOTS)
# By the code of a server's reset: REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM, INADEQUATE_SECURITY.
_FOR_RESET: Final = {7: UNAVAILABLE, 8: CANCELLED, 11: 8, 12: 7}
# A sidecar passes its app's reset on with this added to the code, to tell it from one of its own.
APPS_RESET: Final = 0x6A710000
_TIMEOUT: Final = b"grpc-timeout"
_UNITS: Final = {b"n": 1e-9, b"u": 1e-6, b"m": 1e-3, b"S": 1.0, b"M": 60.0, b"H": 3600.0}
_UNESCAPED: Final = bytes(range(0x20, 0x7F)).replace(b"%", b"")
_MAX_MESSAGE: Final = 200
# Each hop and the server time a call for themselves, and may find it late this much sooner.
DEADLINE_SKEW: Final = 0.02

_match_timeout: Final = re.compile(rb"(\d{1,8})([numSMH])").fullmatch
_match_type: Final = re.compile(rb"(?i)application/grpc(?:[+;]|\Z)").match


class Call(RequestHead):
    """This is the head of a gRPC call. It is streamed both ways, and must not be buffered."""

    __slots__ = ("deadline", "status", "reset", "is_attended")

    deadline: float  # by `monotonic`, or infinite
    status: int | None  # gRPC's, once the call has ended
    reset: int | None  # the code with which the app reset its latest attempt
    is_attended: bool  # it is on an HTTP/2 connection whose server still answers

    @property
    def is_late(self) -> bool:
        return monotonic() >= self.deadline - DEADLINE_SKEW


def read_call(method: bytes, target: bytes, protocol: str, lines: list[bytes]) -> Call:
    call = Call(method, target, protocol, lines)
    timeout = _match_timeout(call.header(_TIMEOUT) or b"")
    call.deadline = monotonic() + int(timeout[1]) * _UNITS[timeout[2]] if timeout else math.inf
    call.status = call.reset = None
    call.is_attended = False
    return call


def is_its_type(content_type: bytes) -> bool:
    return _match_type(content_type) is not None


def fields_to_send(head: RequestHead) -> bytes:
    """This returns a request's fields.

    A call's say that trailers get through, and how much time is left.
    """
    if isinstance(head, Call) and head.deadline != math.inf:
        left = write_timeout(head.deadline - monotonic())
        return b"grpc-timeout: %b\r\nte: trailers\r\n%b" % (left, without(head.fields, (_TIMEOUT,)))
    if isinstance(head, Call) or is_its_type(head.header(b"content-type") or b""):
        return b"te: trailers\r\n" + head.fields
    return head.fields


def write_timeout(seconds: float) -> bytes:
    """This writes in the finest unit, from microseconds up, that takes at most eight digits."""
    for unit in (b"u", b"m", b"S", b"M"):
        count = max(int(seconds / _UNITS[unit]), 1)
        if count < 10**8:
            return b"%d%b" % (count, unit)
    return b"%dH" % int(seconds / 3600)


def status_in(fields: bytes) -> int | None:
    value = lookup(fields, b"grpc-status")
    if value is None:
        return None
    return int(value) if value.isdigit() and len(value) < 10 else UNKNOWN


def status_for(http_status: int, cause: str = "") -> int:
    return RESOURCE_EXHAUSTED if cause in _OVER_QUOTA else _FOR_HTTP.get(http_status, UNKNOWN)


def status_for_reset(code: int) -> int:
    return _FOR_RESET.get(code, INTERNAL)


def counts_as(status: int) -> int:
    """This returns the HTTP status that stands for a call's own in health, metrics and logs."""
    return _COUNTS_AS[status if status < len(_COUNTS_AS) else UNKNOWN]


def status_fields(status: int, message: bytes) -> bytes:
    text = quote_from_bytes(message[:_MAX_MESSAGE].strip(), _UNESCAPED).encode()
    return b"grpc-status: %d\r\ngrpc-message: %b\r\n" % (status, text)
