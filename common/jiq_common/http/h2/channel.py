"""Each stream of a connection sends as far as its own window and the socket allow."""

import asyncio
from time import monotonic
from typing import Final

from mypy_extensions import trait

from jiq_common.http.fields import Malformed
from jiq_common.http.h2 import frames, heads, limits
from jiq_common.http.h2.compression import Pairs
from jiq_common.http.h2.limits import MAX_FRAME
from jiq_common.http.h2.reader import Reader
from jiq_common.http.h2.window import RESERVE, Budget, Share, Window
from jiq_common.http.h2.writer import Writer

LOST: Final = -1  # in place of a reset's code: the whole connection has ended

_FLUSH_AT: Final = 64 * 1024


@trait
class Receiver:
    """This protocol is what a channel tells the stream that it belongs to."""

    __slots__ = ()

    def on_head(self, pairs: Pairs, end: bool) -> None:
        """It sets its channel's `has_head` at the final one, and may raise Malformed."""
        raise NotImplementedError

    def on_data(self, data: bytes, end: bool) -> None:
        raise NotImplementedError

    def on_trailers(self, fields: bytes) -> None:
        raise NotImplementedError

    def on_malformed(self, error: Malformed) -> None:
        raise NotImplementedError

    def on_reset(self, code: int, reason: str) -> None:
        """The peer reset the stream, or the connection ended. The channel is closed."""
        raise NotImplementedError

    def on_blocked(self, blocked: bool) -> None:
        raise NotImplementedError

    def on_sent(self) -> None:
        """The end of this side's message has gone out."""


class Channel:
    """A channel holds one stream's frames and windows. After its end, what is sent is dropped."""

    __slots__ = (
        "id",
        "receiver",
        "closed",
        "paused",
        "sent_all",
        "received_all",
        "expected",
        "moved",
        "of_call",
        "verbatim",
        "has_head",
        "send_window",
        "share",
        "window",
        "_connection",
        "_unsent",
        "_ending",
        "_blocked",
        "_last_byte",
    )

    def __init__(self, connection: "Carrier", stream_id: int, receiver: Receiver) -> None:
        self.id = stream_id
        self.receiver = receiver
        self.closed = self.paused = self.sent_all = self.received_all = False
        self.expected = -1  # what is left of the Content-Length, if the receiver has found one
        self.moved = True  # set by any progress, for whoever times the stream
        self.of_call = self.verbatim = False  # for `heads`, as it reads and as it writes
        self.has_head = False  # so what follows is the body, or trailers
        self.send_window = connection.first_window
        self.share = Share(connection.budget)
        self.window = Window(self.share, not connection.is_client, monotonic())
        self._connection = connection
        self._unsent = bytearray()
        self._ending: bytes | None = None  # what follows `_unsent`: trailers, or just the end
        self._blocked = False
        self._last_byte = b""
        connection.channels[stream_id] = self

    # Sending

    def send_head(self, block: bytes, end: bool) -> None:
        if not (self.closed or self.sent_all):
            self.moved = True
            self._connection.writer.head(self.id, block, end)
            self._connection.wrote(len(block))
            if end:
                self._sent_end()

    def send_data(self, data: bytes, end: bool) -> None:
        if self.closed or self.sent_all:
            return
        if not self._unsent and 0 < len(data) <= self._room():
            self._write(data, end)
        else:
            self._unsent += data
            if end:
                self._ending = b""
            self.pump()

    def send_trailers(self, fields: bytes) -> None:
        if not (self.closed or self.sent_all):
            self._ending = heads.write_fields(fields, self.verbatim)
            self.pump()

    def pump(self) -> None:
        """Send as much as the windows and the socket take."""
        connection, unsent = self._connection, self._unsent
        while unsent and (size := min(len(unsent), self._room())) > 0:
            last = size == len(unsent) and self._ending == b""
            data = bytes(unsent[:size])
            del unsent[:size]
            self._write(data, last)
            if last:
                return
        if unsent:
            if connection.blocked or connection.send_window <= 0:
                connection.waiting[self] = None
        elif (ending := self._ending) is not None:
            return self.send_head(ending, True) if ending else self._write(b"", True)
        if self._blocked != bool(unsent):
            self._blocked = not self._blocked
            self.receiver.on_blocked(self._blocked)

    def _room(self) -> int:
        """This returns how much the next frame may hold."""
        connection = self._connection
        if connection.blocked:
            return 0
        return min(min(self.send_window, connection.send_window), MAX_FRAME)

    def _write(self, data: bytes, end: bool) -> None:
        connection = self._connection
        self.send_window -= len(data)
        connection.send_window -= len(data)
        connection.writer.data(self.id, data, end)
        self.moved = True
        connection.wrote(len(data))
        if end:
            self._sent_end()

    def _sent_end(self) -> None:
        self.sent_all, self._ending = True, None
        self.receiver.on_sent()
        if self._blocked and not self.closed:
            self._blocked = False
            self.receiver.on_blocked(False)

    # Receiving

    def receive_data(self, data: bytes, size: int, end: bool) -> None:
        """`size` includes padding. It raises Malformed."""
        self.window.left -= size
        # A peer may use the default window until it has read the SETTINGS that narrow it.
        if size and self.window.left < 0 and self._connection.received > frames.DEFAULT_WINDOW:
            self.close(frames.FLOW_CONTROL_ERROR)
            raise Malformed("it sent more than the stream's window")
        self.received_all = end
        if data:
            self.moved = True
        if self.expected >= 0:
            self.expected -= len(data)
            if self.expected < 0 or (end and self.expected):
                raise Malformed("the body's length is not its Content-Length")
            # An HTTP/1 hop would take the last byte for the end, before more could prove it wrong.
            if end:
                data = self._last_byte + data
            elif data and not self.expected:
                data, self._last_byte = data[:-1], data[-1:]
        if data or end:
            self.receiver.on_data(data, end)
        self._give_credit()

    def receive_trailers(self, pairs: Pairs) -> None:
        """This raises Malformed."""
        self.received_all = True
        fields = heads.read_trailers(pairs, self.of_call)
        if not fields or self.expected > 0:
            return self.receive_data(b"", 0, True)
        if self._last_byte:
            self.receiver.on_data(self._last_byte, False)
        if not self.closed:
            self.receiver.on_trailers(fields)

    def pause(self, paused: bool) -> None:
        if paused != self.paused:
            self.paused, self.moved = paused, True
            self._give_credit()

    def _give_credit(self) -> None:
        if self.window.is_low and not (self.paused or self.closed or self.received_all):
            connection = self._connection
            credit = self.window.refill(monotonic(), connection.round_trip)
            connection.writer.credit(self.id, credit)
            connection.flush_soon()

    # The end

    def close(self, code: int) -> None:
        """Reset the stream with `code`, unless both messages are complete."""
        if not self.closed:
            connection = self._connection
            if not (self.sent_all and self.received_all):
                connection.writer.reset(self.id, code)
                connection.flush_soon()
            self.forget()
            connection.on_room()

    def forget(self) -> None:
        self.closed = True
        self.share.close()
        self._unsent.clear()
        self._ending = None
        del self._connection.channels[self.id]
        self._connection.waiting.pop(self, None)


class Carrier:
    """A carrier is a connection's writing half.

    All that is sent in one turn of the loop leaves in one write.
    """

    def __init__(self, is_client: bool, max_head: int) -> None:
        self.is_client = is_client
        self.writer = Writer(is_client, max_head)
        self.reader = Reader(is_client, max_head, self.writer)
        self.received = 0  # bytes of DATA
        self.send_window = frames.DEFAULT_WINDOW
        self.first_window = frames.DEFAULT_WINDOW  # the `send_window` of a new stream
        self.opened_at = self.round_trip = 0.0  # it is timed by the first SETTINGS
        # A backend's connection is shared by many clients, and each is held to its own budget.
        self.budget = Budget(limits.MAX_STREAMS if is_client else limits.MAX_WIDE_STREAMS, RESERVE)
        self.channels: dict[int, Channel] = {}
        self.waiting: dict[Channel, None] = {}  # for the socket or the shared window, in turn
        self.blocked = self.ended = False
        self._loop = asyncio.get_running_loop()
        self._unflushed = 0
        self._will_flush = False

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self.opened_at = monotonic()
        self.flush_soon()

    def on_room(self) -> None:
        """A stream has closed."""

    def wrote(self, size: int) -> None:
        """A part of a message has been given to the writer."""
        self.reader.unpaid -= limits.CONTROL_PER_FRAME + size // limits.BYTES_PER_CONTROL
        self._unflushed += size
        if self._unflushed >= _FLUSH_AT:
            self.flush()
        else:
            self.flush_soon()

    def flush_soon(self) -> None:
        if not self._will_flush:
            self._will_flush = True
            self._loop.call_soon(self._on_turn)

    def _on_turn(self) -> None:
        self._will_flush = False
        self.flush()

    def flush(self) -> None:
        self._unflushed = 0
        data = self.writer.take()
        if data and not self.ended and not self.transport.is_closing():
            self.transport.write(data)

    def say_goaway(self, last_id: int, code: int, reason: str = "") -> None:
        self.writer.goaway(last_id, code, reason)
        self.flush()

    @property
    def backlogged(self) -> bool:
        return self.blocked and self.transport.get_write_buffer_size() > limits.MAX_BACKLOG

    def pause_writing(self) -> None:
        self.blocked = True

    def resume_writing(self) -> None:
        self.blocked = False
        self._loop.call_soon(self.take_turns)

    def take_turns(self) -> None:
        waiting = self.waiting
        while waiting and not self.blocked and self.send_window > 0:
            channel = next(iter(waiting))
            del waiting[channel]
            channel.pump()
