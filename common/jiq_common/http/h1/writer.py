"""Small writes wait for the end of the event loop's turn, and then leave one after another.

A write that finds its reader asleep must wake it, which costs more than the write. In a burst, the
reader is woken once. Nothing waits for a timer, so a lone request is not held up.
"""

import asyncio
from collections.abc import Callable
from functools import lru_cache
from typing import Final

MAX_HELD: Final = 16 * 1024  # bytes; more leave at once, so that back-pressure is not late


class Writer:
    """Call `flush` before the transport is closed, or is asked what it has sent."""

    __slots__ = ("_write", "_is_closing", "_turn", "_held")

    def __init__(self, transport: asyncio.Transport) -> None:
        self._write: Callable[[bytes], None] = transport.write
        self._is_closing: Callable[[], bool] = transport.is_closing
        self._turn = _turn_of(asyncio.get_running_loop())
        self._held = b""

    def write(self, data: bytes) -> None:
        if len(self._held) + len(data) > MAX_HELD:
            self.flush()
            self._write_now(data)
        elif len(self._held):
            self._held += data
        elif len(data):
            self._held = data
            self._turn.add(self)

    def flush(self) -> None:
        if len(self._held):
            data, self._held = self._held, b""
            self._write_now(data)

    def _write_now(self, data: bytes) -> None:
        if not self._is_closing():
            self._write(data)


class _Turn:
    """These are the writers of one loop that hold something."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._writers: list[Writer] = []

    def add(self, writer: Writer) -> None:
        if not self._writers:
            self._loop.call_soon(self._end)
        self._writers.append(writer)

    def _end(self) -> None:
        writers, self._writers = self._writers, []
        for writer in writers:
            try:
                writer.flush()
            except Exception as error:  # a writer that was left out would never be flushed again
                self._loop.call_exception_handler({"message": "a write failed", "exception": error})


_turn_of: Final[Callable[[asyncio.AbstractEventLoop], _Turn]] = lru_cache(maxsize=1)(_Turn)
