"""A request that has a slot keeps it for a while after its client has left.

Many gRPC servers cannot stop a unary handler, so its answer is worth waiting for. A stream that has
yet to send a message looks the same, and may stay silent for ever. The cap comes first, so a call
is waited for like any request until its method has shown itself to be a stream.
"""

from time import monotonic
from typing import Final

from jiq_common import causes
from jiq_common.http.editor import Editor
from jiq_common.http.exchange import Exchange
from jiq_common.http.fields import lookup
from jiq_common.http.grpc import Call
from jiq_common.http.head import ResponseHead

STREAM_HOLD: Final = 5.0  # seconds for a cancelled call of a stream
_PREFIX: Final = 5  # bytes before each message, of which the last four are its length
_MAX_METHODS: Final = 1024
_MAX_METHOD_NAME: Final = 256

# What is known of a method. Each of these overrules those before it.
_UNKNOWN: Final = 0
_STAYS_OPEN: Final = 1  # a call went on after a message, or was silent for the whole wait
_UNARY: Final = 2  # a call succeeded with one message
_STREAMS: Final = 3  # a call had several, or succeeded with none
_kinds: Final[dict[bytes, int]] = {}


def hold_slot(exchange: Exchange, most: float) -> None:
    """Have the exchange wait for its backend for at most this long once its client has left."""
    if most and isinstance(exchange.head, Call):
        method = exchange.head.path[:_MAX_METHOD_NAME]
        exchange.editor = exchange.editor or _Messages(exchange, method)
    exchange.hold_after_leave = most


def _learn(method: bytes, kind: int) -> None:
    kind = max(kind, _kinds.pop(method, _UNKNOWN))
    if len(_kinds) >= _MAX_METHODS:
        del _kinds[next(iter(_kinds))]
    _kinds[method] = kind


class _Messages(Editor):
    """It finds what a call's response says of its method."""

    def __init__(self, exchange: Exchange, method: bytes) -> None:
        super().__init__()
        self._exchange = exchange
        self._method = method
        self._size = self._first_size = 0  # the second stays zero if it is not known
        self._has_ended = False

    def open(self, head: ResponseHead) -> None:
        self._size = self._first_size = 0

    def feed(self, data: bytes, end: bool) -> bytes:
        if not self._size and len(data) >= _PREFIX:
            self._first_size = _PREFIX + int.from_bytes(data[1:_PREFIX])
        if self._size <= self._first_size < self._size + len(data) and self._first_size:
            _learn(self._method, _STREAMS)
        self._size += len(data)
        return data

    def on_trailers(self, fields: bytes) -> None:
        self._has_ended = True
        if lookup(fields, b"grpc-status") == b"0":
            _learn(self._method, _UNARY if self._size else _STREAMS)

    def on_detach(self) -> None:
        # Only now, since other calls may have shown what the method is while this one was open.
        if _kinds.get(self._method, _UNKNOWN) in (_STAYS_OPEN, _STREAMS):
            self._exchange.hold_after_leave = min(self._exchange.hold_after_leave, STREAM_HOLD)

    def close(self) -> None:
        exchange = self._exchange
        waited = monotonic() - exchange.forwarded_at
        was_silent = 0 < exchange.hold_after_leave <= waited  # a response would have cleared it
        was_left = exchange.cause == causes.CLIENT_LEFT and not self._has_ended
        if was_left and (was_silent or 0 < self._first_size <= self._size):
            _learn(self._method, _STAYS_OPEN)
