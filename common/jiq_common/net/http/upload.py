"""A request's body on its way from the client: kept while it is small, streamed when it is not."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from jiq_common.net.http.chunked import ChunkedDecoder, frame
from jiq_common.net.http.request import CHUNKED
from jiq_common.net.http.settings import REPLAY_LIMIT

if TYPE_CHECKING:
    from jiq_common.net.http.backend import BackendConnection

# The length of what a client sends through a tunnel.
ENDLESS = 1 << 62


class Upload:
    """`kept` is the payload so far, or None once some was sent on and not kept."""

    __slots__ = ("done", "kept", "limit", "sink", "on_progress", "_left", "_decoder")

    def __init__(self, length: int) -> None:
        self.done = False
        self.kept: bytearray | None = bytearray()
        self.limit = REPLAY_LIMIT
        self.sink: BackendConnection | None = None
        self.on_progress: Callable[[], None] | None = None
        self._left = length
        self._decoder = ChunkedDecoder() if length == CHUNKED else None

    @property
    def congested(self) -> bool:
        """Whether the client must wait before it sends more."""
        if self.done:
            return False
        if self.sink is not None:
            return self.sink.blocked
        return self.kept is None or len(self.kept) > self.limit

    @property
    def may_outgrow(self) -> bool:
        """Whether streaming it could leave too little to send it again."""
        if self.done or self.kept is None:
            return False
        return self._decoder is not None or len(self.kept) + self._left > self.limit

    def feed(self, data: bytes) -> bytes:
        """Take bytes from the client, and return those that follow the body."""
        decoder = self._decoder
        if decoder is None:
            payload, rest = data[: self._left], data[self._left :]
            self._left -= len(payload)
            self.done = not self._left
        else:
            payload, rest = decoder.feed(data), decoder.rest
            self.done = bool(decoder.last_chunk)
        if self.kept is not None:
            self.kept += payload
        if self.sink is not None:
            self.sink.write(self._passed_on(payload))
        elif self.on_progress is not None:
            self.on_progress()
        return rest

    def attach(self, sink: BackendConnection) -> bytes:
        """Stream to `sink` from now on. Returns what has come so far, for the caller to write."""
        assert self.kept is not None, "only a replayable request can be forwarded again"
        self.sink = sink
        return self._passed_on(bytes(self.kept))

    def _passed_on(self, payload: bytes) -> bytes:
        if self.kept is not None and len(self.kept) > self.limit and not self.done:
            self.kept = None
        if self._decoder is None:
            return payload
        return frame(payload) + self._decoder.last_chunk
