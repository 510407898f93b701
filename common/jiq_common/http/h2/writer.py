"""This module turns what one end has to say into HTTP/2's frames."""

from jiq_common.http.h2 import frames
from jiq_common.http.h2.compression import NO_TABLE
from jiq_common.http.h2.limits import MAX_FRAME, MAX_STREAMS, NARROW_WINDOW


class Writer:
    """It gathers frames until they are taken. Its callers keep to the windows and the states."""

    __slots__ = ("_parts", "_opening")

    def __init__(self, is_client: bool, max_head: int) -> None:
        self._parts = [frames.PREFACE] if is_client else []
        self._opening = NO_TABLE
        told = {
            frames.ENABLE_PUSH: 0,
            frames.MAX_CONCURRENT_STREAMS: MAX_STREAMS,
            frames.INITIAL_WINDOW_SIZE: NARROW_WINDOW,
            frames.MAX_HEADER_LIST_SIZE: min(max_head, frames.MAX_WINDOW),
        }
        pairs = [key.to_bytes(2, "big") + value.to_bytes(4, "big") for key, value in told.items()]
        self.frame(frames.SETTINGS, 0, 0, b"".join(pairs))

    @property
    def has_output(self) -> bool:
        return len(self._parts) > 0

    def take(self) -> bytes:
        data = b"".join(self._parts)
        self._parts.clear()
        return data

    def frame(self, kind: int, flags: int, stream_id: int, body: bytes) -> None:
        parts = self._parts
        parts.append((len(body) << 16 | kind << 8 | flags).to_bytes(5, "big"))
        parts.append(stream_id.to_bytes(4, "big"))
        parts.append(body)

    def head(self, stream_id: int, block: bytes, end: bool) -> None:
        if self._opening:
            block, self._opening = self._opening + block, b""
        kind, flags = frames.HEADERS, frames.END_STREAM if end else 0
        while len(block) > MAX_FRAME:
            self.frame(kind, flags, stream_id, block[:MAX_FRAME])
            kind, flags, block = frames.CONTINUATION, 0, block[MAX_FRAME:]
        self.frame(kind, flags | frames.END_HEADERS, stream_id, block)

    def data(self, stream_id: int, data: bytes, end: bool) -> None:
        self.frame(frames.DATA, frames.END_STREAM if end else 0, stream_id, data)

    def reset(self, stream_id: int, code: int) -> None:
        self.frame(frames.RST_STREAM, 0, stream_id, code.to_bytes(4, "big"))

    def credit(self, stream_id: int, size: int) -> None:
        self.frame(frames.WINDOW_UPDATE, 0, stream_id, size.to_bytes(4, "big"))

    def ping(self, data: bytes) -> None:
        self.frame(frames.PING, 0, 0, data)

    def goaway(self, last_id: int, code: int, reason: str) -> None:
        body = last_id.to_bytes(4, "big") + code.to_bytes(4, "big") + reason.encode()[:256]
        self.frame(frames.GOAWAY, 0, 0, body)
