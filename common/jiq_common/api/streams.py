"""Reads an inference server's stream, as server-sent events or NDJSON, while it is relayed.

Each event is parsed until the first with content. From then on the bytes are only collected, and
searched a batch at a time, and just the lines that may hold an error and the last one are parsed.
So an event costs next to nothing, and what is found does not depend on how the bytes were cut.
"""

from typing import Final

from jiq_common.api import events
from jiq_common.api.events import SERVER_ERROR, Event
from jiq_common.http.fields import lookup

MAX_LINE: Final = 1 << 20  # bytes; a longer one is not understood
_BATCH: Final = 8192
_TYPES: Final = (b"text/event-stream", b"application/x-ndjson")
_EVENT_LINES: Final = (b"data:", b"error:", b"{")
_ERROR_NAMES: Final = (b"event: error", b"event:error")
_TOO_LONG: Final = b"data:"  # stands for such a line


def reader_for(fields: bytes) -> "StreamReader | None":
    """A reader for the response with these header fields, if that is a stream."""
    is_stream = (lookup(fields, b"content-type") or b"").lower().startswith(_TYPES)
    return StreamReader() if is_stream and not lookup(fields, b"content-encoding") else None


class StreamReader:
    __slots__ = (
        "begun",
        "events",
        "_unread",
        "_size",
        "_batch",
        "_skips",
        "_last",
        "_error",
        "_named_error",
    )

    def __init__(self) -> None:
        self.begun = False  # the first content has come
        self.events = 0  # of which most bring one token
        self._unread: list[bytes] = []
        self._size = 0
        self._batch = 0  # stays zero while every event is parsed
        self._skips = False  # the rest of a line that is too long
        self._last = b""  # the latest line with an event
        self._error = 0
        self._named_error = False

    def feed(self, data: bytes) -> bool:
        """Take the next bytes. True once, when they bring the first content."""
        self._unread.append(data)
        self._size += len(data)
        if self._size <= self._batch or (self._size <= MAX_LINE and data.find(b"\n") < 0):
            return False
        waited = not self.begun
        self._read()
        return waited and self.begun

    def finish(self, closed: bool) -> int:
        """Return the status that the stream has reported, or 0 if it has come to no end.

        `closed` says that the server has ended it, and not the client.
        """
        self._unread.append(b"\n")
        self._read()
        if self._error or self._named_error:
            return self._error or SERVER_ERROR
        last = self.last_event()
        if events.is_last(last):
            return 200
        # In the APIs that it imitates, Ollama leaves an error out, and just ends the stream.
        return SERVER_ERROR if closed and events.promises_more(last) else 0

    def last_event(self) -> Event:
        return events.parse(self._last) or {}

    def _read(self) -> None:
        """Read the lines that are whole, and keep the rest."""
        text = b"".join(self._unread)
        start, end = 0, text.rfind(b"\n") + 1
        if self._skips and end:
            start, self._skips = text.find(b"\n") + 1, False
        self.events += text.count(b"}\n", start, end)
        if not self._batch:
            start = self._read_each(text, start, end)
        self._find_error(text, start, end)
        self._find_last(text, start, end)
        if len(text) - end > MAX_LINE and not self._skips:
            self._skips, self._last = True, _TOO_LONG
        rest = b"" if self._skips else text[end:]
        self._unread, self._size = [rest], len(rest)

    def _read_each(self, text: bytes, start: int, end: int) -> int:
        """Returns where the lines after the first content begin."""
        while start < end and not self._batch:
            stop = text.find(b"\n", start)
            line, start = _line(text, start, stop), stop + 1
            if line.startswith(_EVENT_LINES):
                self._last = line
            event = self._take(line)
            if event is not None and events.has_content(event):
                self.begun, self._batch = True, _BATCH
        return start

    def _find_error(self, text: bytes, start: int, end: int) -> None:
        while not self._error and (found := text.find(b"error", start, end)) >= 0:
            stop = text.find(b"\n", found)
            self._take(_line(text, text.rfind(b"\n", 0, found) + 1, stop))
            start = stop + 1

    def _find_last(self, text: bytes, start: int, end: int) -> None:
        while end > start:
            stop, end = end - 1, text.rfind(b"\n", 0, end - 1) + 1
            if (line := _line(text, end, stop)).startswith(_EVENT_LINES):
                self._last = line
                return

    def _take(self, line: bytes) -> Event | None:
        event = events.parse(line)
        if event is None:
            self._named_error = self._named_error or line.rstrip() in _ERROR_NAMES
        elif not self._error:
            self._error = events.error_in(event)
        return event


def _line(text: bytes, start: int, stop: int) -> bytes:
    return text[start:stop] if stop - start <= MAX_LINE else _TOO_LONG
