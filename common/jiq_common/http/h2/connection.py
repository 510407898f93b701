"""Both ends of HTTP/2 carry many streams, each at its own pace."""

from time import monotonic

from jiq_common.http.fields import Malformed
from jiq_common.http.h2 import frames, limits
from jiq_common.http.h2.channel import LOST, Carrier, Channel
from jiq_common.http.h2.compression import Pairs
from jiq_common.http.h2.frames import FLOW_CONTROL_ERROR, PROTOCOL_ERROR, Violation, name_of
from jiq_common.http.h2.reader import Events


class Connection(Carrier, Events):
    """A connection is an asyncio protocol. It hands each frame to its channel.

    A frame for a stream that has closed is dropped, since it may have crossed a reset.
    """

    def __init__(self, is_client: bool, max_head: int) -> None:
        super().__init__(is_client, max_head)
        self.writer.credit(0, limits.CONNECTION_WINDOW - frames.DEFAULT_WINDOW)
        self._credited = 0  # of what was `received`

    # What each end does in its own way

    def on_new_stream(self, stream_id: int) -> Channel | None:
        return None

    def on_late_head(self, pairs: Pairs) -> None:
        """A head or trailers have come on a stream that is not open."""

    def on_violation(self, error: Violation) -> None:
        raise NotImplementedError

    # Reading

    def data_received(self, data: bytes) -> None:
        if self.ended:
            return
        try:
            self.reader.feed(data, self, monotonic())
        except Violation as error:
            return self.on_violation(error)
        if self.received - self._credited >= limits.CONNECTION_CREDIT:
            self.writer.credit(0, self.received - self._credited)
            self._credited = self.received
        if self.writer.has_output:
            self.flush_soon()

    def on_head(self, stream_id: int, pairs: Pairs, end: bool, is_new: bool) -> None:
        channel = self.on_new_stream(stream_id) if is_new else self.channels.get(stream_id)
        if channel is None:
            return None if is_new else self.on_late_head(pairs)
        try:
            if channel.received_all:
                self.on_stream_error(stream_id, frames.STREAM_CLOSED)
            elif not channel.has_head:
                self.reader.unpaid -= 2  # for the head, and for a reset, which is limited apart
                channel.received_all = end
                channel.receiver.on_head(pairs, end)
            elif end:
                channel.receive_trailers(pairs)
            else:
                self.on_stream_error(stream_id, PROTOCOL_ERROR)
        except Malformed as error:
            channel.receiver.on_malformed(error)

    def on_data(self, stream_id: int, data: bytes, size: int, end: bool) -> None:
        self.received += size
        channel = self.channels.get(stream_id)
        if channel is None:
            self.reader.unpaid -= 1 if data else 0
        elif channel.received_all:
            self.on_stream_error(stream_id, frames.STREAM_CLOSED)
        elif not channel.has_head:
            self.on_stream_error(stream_id, PROTOCOL_ERROR)
        else:
            self.reader.unpaid -= limits.CONTROL_PER_FRAME if data else 0
            try:
                channel.receive_data(data, size, end)
            except Malformed as error:
                channel.receiver.on_malformed(error)

    def on_credit(self, stream_id: int, size: int) -> None:
        if not stream_id:
            if code := _credit_error(self.send_window, size):
                raise Violation("it gave the connection a wrong credit", code)
            self.send_window += size
            self.take_turns()
        elif (channel := self.channels.get(stream_id)) is not None:
            if code := _credit_error(channel.send_window, size):
                return self.on_stream_error(stream_id, code)
            channel.send_window += size
            channel.pump()

    def on_reset(self, stream_id: int, code: int) -> None:
        if (channel := self.channels.get(stream_id)) is not None:
            channel.forget()
            channel.receiver.on_reset(code, f"it reset the stream with {name_of(code)}")
            self.on_room()

    def on_stream_error(self, stream_id: int, code: int) -> None:
        if (channel := self.channels.get(stream_id)) is not None:
            self.writer.reset(stream_id, code)
            channel.forget()
            channel.receiver.on_malformed(Malformed(f"it broke the stream: {name_of(code)}"))
            self.on_room()

    def on_settings(self, settings: dict[int, int]) -> None:
        change = settings.get(frames.INITIAL_WINDOW_SIZE, self.first_window) - self.first_window
        if change:
            self.first_window += change
            self.reader.unpaid += len(self.channels) // 8
            for channel in self.channels.values():
                channel.send_window += change
                if channel.send_window > frames.MAX_WINDOW:
                    raise Violation("a window is too large", FLOW_CONTROL_ERROR)
                self.waiting[channel] = None
            self.take_turns()

    def on_settings_ack(self) -> None:
        self.round_trip = self.round_trip or monotonic() - self.opened_at

    # The end

    def end_streams(self, reason: str) -> None:
        """Nothing more is read or written."""
        self.ended = self.reader.stopped = True
        channels = list(self.channels.values())
        for channel in channels:
            channel.forget()
        for channel in channels:
            channel.receiver.on_reset(LOST, reason)


def _credit_error(window: int, size: int) -> int:
    if window + size > frames.MAX_WINDOW:
        return FLOW_CONTROL_ERROR
    return frames.NO_ERROR if size else PROTOCOL_ERROR
