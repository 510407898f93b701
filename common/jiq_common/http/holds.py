"""A request that has a slot keeps it for a while after its client has left.

Many gRPC servers cannot stop a unary handler, so its answer is worth waiting for. A stream that has
yet to send a message looks the same, and may stay silent for ever. So the wait for a call goes by
what its method's successful calls were.
"""

from typing import Final

from jiq_common.http.editor import Editor
from jiq_common.http.exchange import Exchange
from jiq_common.http.fields import lookup
from jiq_common.http.grpc import Call
from jiq_common.http.head import ResponseHead

STREAM_HOLD: Final = 5.0  # seconds for a cancelled call that may be a stream
_PREFIX: Final = 5  # bytes before each message, of which the last four are its length
_MAX_METHODS: Final = 1024
_MAX_METHOD_NAME: Final = 256
_is_unary: Final[dict[bytes, bool]] = {}  # by method, whether each success had one message


def hold_slot(exchange: Exchange, most: float) -> None:
    """Have the exchange wait for its backend for at most this long once its client has left."""
    if most and isinstance(exchange.head, Call):
        method = exchange.head.path[:_MAX_METHOD_NAME]
        exchange.editor = exchange.editor or _Messages(method)
        most = most if _is_unary.get(method) else min(most, STREAM_HOLD)
    exchange.hold_after_leave = most


class _Messages(Editor):
    """It finds whether a call's response is one message."""

    def __init__(self, method: bytes) -> None:
        super().__init__()
        self._method = method
        self._size = self._first_size = 0  # the second stays zero if it is not known

    def open(self, head: ResponseHead) -> None:
        self._size = self._first_size = 0

    def feed(self, data: bytes, end: bool) -> bytes:
        if not self._size and len(data) >= _PREFIX:
            self._first_size = _PREFIX + int.from_bytes(data[1:_PREFIX])
        self._size += len(data)
        return data

    def on_trailers(self, fields: bytes) -> None:
        if lookup(fields, b"grpc-status") == b"0":
            is_one = self._size > 0 and self._first_size in (0, self._size)
            is_unary = _is_unary.pop(self._method, True) and is_one
            if len(_is_unary) >= _MAX_METHODS:
                del _is_unary[next(iter(_is_unary))]
            _is_unary[self._method] = is_unary
