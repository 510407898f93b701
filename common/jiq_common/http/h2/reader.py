"""This module reads HTTP/2's frames, and checks the rules of the whole connection (RFC 9113).

A stream's own rules are its channel's, and the fields are checked in `heads`.

No library does this work. h2 and jh2 take many times the instructions of all else that a call
needs, and end the whole connection at a GOAWAY and at most errors of one stream, where a proxy must
let the other streams go on. The bindings of nghttp2 are either young or no longer kept. The tests
compare this reader with h2.
"""

from typing import Final

from mypy_extensions import trait

from jiq_common.http.h2 import frames, limits
from jiq_common.http.h2.compression import Decoder, Pairs
from jiq_common.http.h2.frames import ENHANCE_YOUR_CALM, FRAME_SIZE_ERROR, LAST_ID, Violation
from jiq_common.http.h2.limits import MAX_FRAME, Allowance
from jiq_common.http.h2.writer import Writer

_FRAME_HEAD: Final = 9
_PRIORITY_SIZE: Final = 5
_SETTING_SIZE: Final = 6
_CHARGE_AT: Final = 100


@trait
class Events:
    """This protocol is what a reader tells. A stream that it names is open, or has been."""

    def on_head(self, stream_id: int, pairs: Pairs, end: bool, is_new: bool) -> None:
        """A head or trailers have come."""
        raise NotImplementedError

    def on_data(self, stream_id: int, data: bytes, size: int, end: bool) -> None:
        """`size` includes padding."""
        raise NotImplementedError

    def on_credit(self, stream_id: int, size: int) -> None:
        """Stream 0 is the connection."""
        raise NotImplementedError

    def on_reset(self, stream_id: int, code: int) -> None:
        raise NotImplementedError

    def on_stream_error(self, stream_id: int, code: int) -> None:
        raise NotImplementedError

    def on_settings(self, settings: dict[int, int]) -> None:
        raise NotImplementedError

    def on_settings_ack(self) -> None:
        raise NotImplementedError

    def on_ping(self, data: bytes, is_answer: bool) -> None:
        """The reader has answered a question itself."""

    def on_goaway(self, last_id: int) -> None:
        """The streams up to `last_id` go on."""


class Reader:
    """It reads one peer, and writes the acknowledgements that are due."""

    def __init__(self, is_client: bool, max_head: int, writer: Writer) -> None:
        self.greeted = False  # the peer's first SETTINGS have come
        self.stopped = False  # set to have the rest of the input ignored
        self.highest_id = 0  # of the streams that were opened. A client sets it
        self.unpaid = 0  # frames that have come, less what real work has earned
        self._is_client = is_client
        self._writer = writer
        self._control = Allowance(limits.CONTROL_BURST, limits.CONTROL_RATE)
        # A head somewhat over the limit is still read, so that only its own stream fails.
        self._max_block = 2 * max_head
        self._decoder = Decoder(self._max_block)
        self._preface = b"" if is_client else frames.PREFACE
        self._partial = b""
        # A head whose last frame is yet to come
        self._head_id = self._head_size = 0
        self._head_ends = False
        self._head_parts: list[bytes] = []

    @property
    def awaits_head(self) -> bool:
        """This says whether the peer is in the middle of its preface or of a head."""
        return not self.greeted or self._head_id != 0 or self._partial[3:4] == b"\1"

    def feed(self, data: bytes, events: Events, now: float) -> None:
        """This raises Violation."""
        if self._preface:
            data = self._read_preface(data)
        if self._partial:
            data = self._partial + data
        at, size = 0, len(data)
        while size - at >= _FRAME_HEAD:
            length = data[at] << 16 | data[at + 1] << 8 | data[at + 2]
            kind, flags = data[at + 3], data[at + 4]
            if not self.greeted and (kind != frames.SETTINGS or flags & frames.ACK):
                raise Violation("it does not speak HTTP/2")
            if length > MAX_FRAME:
                raise Violation("a frame is too large", FRAME_SIZE_ERROR)
            start = at + _FRAME_HEAD
            if start + length > size:
                break
            stream_id, at = _word(data, at + 5) & LAST_ID, start + length
            self.unpaid += 1
            self._read_frame(kind, flags, stream_id, data[start:at], events)
            if self.stopped:
                return
            if self.unpaid > _CHARGE_AT:
                self._charge(now)
        self._partial = data[at:]
        self._charge(now)

    def _read_preface(self, data: bytes) -> bytes:
        part = data[: len(self._preface)]
        if not self._preface.startswith(part):
            raise Violation("it does not speak HTTP/2")
        self._preface = self._preface[len(part) :]
        return data[len(part) :]

    def _charge(self, now: float) -> None:
        count, self.unpaid = self.unpaid, 0
        if not self._control.spend(now, count):
            raise Violation("too many frames carry nothing", ENHANCE_YOUR_CALM)

    def _read_frame(
        self, kind: int, flags: int, stream_id: int, body: bytes, events: Events
    ) -> None:
        if self._head_id or kind == frames.CONTINUATION:
            if kind != frames.CONTINUATION or not stream_id or stream_id != self._head_id:
                raise Violation("a head's frames are out of order")
            self._continue_head(flags, body, events)
        elif kind == frames.DATA:
            self._require_opened(stream_id)
            data = _unpadded(body, 0) if flags & frames.PADDED else body
            events.on_data(stream_id, data, len(body), flags & frames.END_STREAM != 0)
        elif kind == frames.HEADERS:
            self._begin_head(flags, stream_id, body, events)
        elif kind == frames.WINDOW_UPDATE:
            _require_size(len(body) == 4)
            if stream_id:
                self._require_opened(stream_id)
            events.on_credit(stream_id, _word(body, 0) & frames.MAX_WINDOW)
        elif kind == frames.RST_STREAM:
            _require_size(len(body) == 4)
            self._require_opened(stream_id)
            events.on_reset(stream_id, _word(body, 0))
        elif kind == frames.PRIORITY:
            if not stream_id:
                raise Violation("a priority names no stream")
            if len(body) != _PRIORITY_SIZE:
                _require_size(self._was_opened(stream_id))  # an idle stream cannot be reset
                events.on_stream_error(stream_id, FRAME_SIZE_ERROR)
        elif kind == frames.PUSH_PROMISE:
            raise Violation("it pushed")
        elif kind in (frames.SETTINGS, frames.PING, frames.GOAWAY):
            if stream_id:
                raise Violation("a frame for the whole connection names a stream")
            self._read_control(kind, flags & frames.ACK != 0, body, events)

    def _was_opened(self, stream_id: int) -> bool:
        return stream_id <= self.highest_id and stream_id & 1 == 1

    def _require_opened(self, stream_id: int) -> None:
        if not self._was_opened(stream_id):
            raise Violation("it used a stream that was never opened")

    # Heads

    def _begin_head(self, flags: int, stream_id: int, body: bytes, events: Events) -> None:
        if self._is_client or not stream_id & 1:
            self._require_opened(stream_id)
        skipped = _PRIORITY_SIZE if flags & frames.HAS_PRIORITY else 0
        if flags & frames.PADDED:
            body = _unpadded(body, skipped)
        elif skipped:
            _require_size(len(body) >= skipped)
            body = body[skipped:]
        self._head_id, self._head_size = stream_id, 0
        self._head_ends = flags & frames.END_STREAM != 0
        self._continue_head(flags, body, events)

    def _continue_head(self, flags: int, block: bytes, events: Events) -> None:
        parts = self._head_parts
        self._head_size += len(block)
        if self._head_size > self._max_block:
            raise Violation("a head is far too large", ENHANCE_YOUR_CALM)
        if not flags & frames.END_HEADERS:
            parts.append(block)
            if len(parts) >= limits.MAX_HEAD_FRAMES:
                raise Violation("a head has too many frames")
            return
        if parts:
            block = b"".join(parts) + block
            parts.clear()
        stream_id, self._head_id = self._head_id, 0
        is_new = stream_id > self.highest_id
        if is_new:
            self.highest_id = stream_id
        # Even that of a closed stream is decoded, for the table's sake (section 5.1).
        events.on_head(stream_id, self._decoder.decode(block), self._head_ends, is_new)

    # The whole connection

    def _read_control(self, kind: int, is_answer: bool, body: bytes, events: Events) -> None:
        if kind == frames.PING:
            _require_size(len(body) == 8)
            if not is_answer:
                self._writer.frame(frames.PING, frames.ACK, 0, body)
            events.on_ping(body, is_answer)
        elif kind == frames.GOAWAY:
            _require_size(len(body) >= 8)
            events.on_goaway(_word(body, 0) & LAST_ID)
        elif is_answer:
            _require_size(not body)
            events.on_settings_ack()
        else:
            settings = self._read_settings(body)
            self.greeted = True
            self._writer.frame(frames.SETTINGS, frames.ACK, 0, b"")
            events.on_settings(settings)

    def _read_settings(self, body: bytes) -> dict[int, int]:
        _require_size(len(body) % _SETTING_SIZE == 0)
        if len(body) > _SETTING_SIZE * limits.MAX_SETTINGS:
            raise Violation("it sent too many settings", ENHANCE_YOUR_CALM)
        settings: dict[int, int] = {}
        for at in range(0, len(body), _SETTING_SIZE):
            key, value = body[at] << 8 | body[at + 1], _word(body, at + 2)
            if key == frames.INITIAL_WINDOW_SIZE and value > frames.MAX_WINDOW:
                raise Violation("a window is too large", frames.FLOW_CONTROL_ERROR)
            if (key == frames.ENABLE_PUSH and value > (0 if self._is_client else 1)) or (
                key == frames.MAX_FRAME_SIZE and not MAX_FRAME <= value < 1 << 24
            ):
                raise Violation("a setting is out of its range")
            settings[key] = value
        return settings


def _word(data: bytes, at: int) -> int:
    return data[at] << 24 | data[at + 1] << 16 | data[at + 2] << 8 | data[at + 3]


def _require_size(is_right: bool) -> None:
    if not is_right:
        raise Violation("a frame has the wrong size", FRAME_SIZE_ERROR)


def _unpadded(body: bytes, skipped: int) -> bytes:
    """`skipped` bytes follow the padding's length."""
    _require_size(len(body) > skipped)
    start, end = 1 + skipped, len(body) - body[0]
    if end < start:
        raise Violation("a frame has more padding than room")
    return body[start:end]
