"""This module holds a connection to a backend, and the streams on it."""

import asyncio
import contextlib
import socket
from time import monotonic
from typing import Final

from jiq_common.http import grpc
from jiq_common.http.exchange import Exchange
from jiq_common.http.fields import Malformed
from jiq_common.http.h2 import frames, heads
from jiq_common.http.h2.channel import LOST, Channel, Receiver
from jiq_common.http.h2.compression import Pairs
from jiq_common.http.h2.connection import Connection
from jiq_common.http.h2.frames import LAST_ID, Violation, name_of
from jiq_common.http.h2.limits import MAX_STREAMS
from jiq_common.http.h2.server_stream import ServerStream
from jiq_common.http.h2.watchdog import TICK, Watchdog
from jiq_common.http.head import RequestHead
from jiq_common.http.pool import Upstream
from jiq_common.http.settings import MAX_RESPONSE_HEAD
from jiq_common.http.stream import BackendStream, Listener

# If the server's host has vanished, no new connection proves the old one dead. So that is given up
# once its data is unacknowledged for this many milliseconds.
_UNACKNOWLEDGED: Final = 30_000
_LAST_FLUSH: Final = 5.0


class Keeper(Upstream):
    """This protocol is what a connection asks of its pool."""

    def on_change(self, connection: "BackendConnection") -> None:
        """It has been greeted, has more room, or will take no more streams."""
        raise NotImplementedError

    def on_silence(self, connection: "BackendConnection") -> None:
        """It `is_silent`. This is repeated until it answers or is replaced."""
        raise NotImplementedError


class BackendConnection(Connection):
    def __init__(self, keeper: Keeper) -> None:
        super().__init__(True, MAX_RESPONSE_HEAD)
        self.keeper = keeper
        self.fault = ""  # why it takes no more streams
        self.idle_since = monotonic()
        self.served = 0
        self._limit = MAX_STREAMS
        self._watchdog = Watchdog()
        self._is_watched = False
        self._is_replaced = False

    @property
    def is_silent(self) -> bool:
        return self._watchdog.suspects

    @property
    def has_room(self) -> bool:
        is_usable = self.reader.greeted and not self.fault and not self.backlogged
        return is_usable and len(self.channels) < self._limit

    def connection_made(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        with contextlib.suppress(OSError, AttributeError):  # not Linux, or not TCP
            option = getattr(socket, "TCP_USER_TIMEOUT")  # noqa: B009
            sock = transport.get_extra_info("socket")
            sock.setsockopt(socket.IPPROTO_TCP, option, _UNACKNOWLEDGED)
        tls = transport.get_extra_info("ssl_object")
        if tls is not None and tls.selected_alpn_protocol() != "h2":
            self.fail("it does not offer HTTP/2 by ALPN")
        if self.ended:
            transport.abort()

    def new_channel(self, receiver: Receiver) -> Channel:
        stream_id = self.reader.highest_id = (self.reader.highest_id + 1) | 1
        if stream_id == LAST_ID:
            self.fault = "its stream ids are used up"
        self._watchdog.requested = True
        self._watch()
        return Channel(self, stream_id, receiver)

    # Silence

    def data_received(self, data: bytes) -> None:
        if self.is_silent:
            self._attend(True)
        self._watchdog.on_heard()
        self._is_replaced = False
        super().data_received(data)

    def _watch(self) -> None:
        if not self._is_watched:
            self._is_watched = True
            self._loop.call_later(TICK, self._on_tick)

    def _on_tick(self) -> None:
        watchdog, self._is_watched = self._watchdog, False
        if self.ended or not (self.channels or watchdog.is_waiting):
            return
        self._watch()
        was_silent = watchdog.suspects
        if watchdog.tick():
            self.writer.frame(frames.SETTINGS, 0, 0, b"")
            self.flush()
        elif watchdog.suspects and not self._is_replaced:
            if not was_silent:
                self._attend(False)
            self.keeper.on_silence(self)
        elif watchdog.has_given_up:
            self.fail("its connection went silent")
            self.transport.abort()

    def _attend(self, is_attended: bool) -> None:
        for channel in self.channels.values():
            if isinstance(channel.receiver, RequestStream) and channel.receiver.call is not None:
                channel.receiver.call.is_attended = is_attended

    def on_replaced(self) -> None:
        """The server answers on a new connection. Streams on this one have a while to go on."""
        self._is_replaced = True
        self.retire("its connection went silent")

    # Settings, and the end

    def on_settings(self, settings: dict[int, int]) -> None:
        super().on_settings(settings)
        self._limit = min(settings.get(frames.MAX_CONCURRENT_STREAMS, self._limit), MAX_STREAMS)
        self.keeper.on_change(self)

    def on_goaway(self, last_id: int) -> None:
        self.fault = "it is going away"
        for channel in list(self.channels.values()):
            if channel.id > last_id and not channel.closed:
                channel.close(frames.CANCEL)
                channel.receiver.on_reset(frames.REFUSED_STREAM, self.fault)
        self.on_room()

    def on_room(self) -> None:
        if not self.channels:
            self.idle_since = monotonic()
            if self.fault:
                self.retire(self.fault)
        self.keeper.on_change(self)

    def retire(self, reason: str) -> None:
        """Take no more streams, and close after the last."""
        self.fault = reason
        if not self.channels and not self.ended:
            self.say_goaway(0, frames.NO_ERROR)
            self._close(reason)

    def on_violation(self, error: Violation) -> None:
        self.say_goaway(0, error.code, str(error))
        self._close(str(error))

    def _close(self, reason: str) -> None:
        self.transport.close()
        if self.transport.get_write_buffer_size():
            asyncio.get_running_loop().call_later(_LAST_FLUSH, self.transport.abort)
        self.fail(reason)

    def fail(self, reason: str) -> None:
        if not self.ended:
            self.fault = reason
            self.end_streams(reason)
            self.keeper.on_change(self)

    def eof_received(self) -> None:
        self.fail("it closed early" if self.reader.greeted else "it does not speak HTTP/2")

    def connection_lost(self, error: Exception | None) -> None:
        self.fail("it closed early")


class RequestStream(BackendStream, Receiver):
    """It waits in its pool until it is given a connection."""

    __slots__ = ("listener", "call", "_connection", "_channel", "_head", "_answered", "_is_reuse")

    def __init__(self, listener: Listener) -> None:
        super().__init__()
        self.listener: Listener | None = listener
        self.call: grpc.Call | None = None
        self._connection: BackendConnection | None = None
        self._channel: Channel | None = None
        self._head: RequestHead | None = None
        self._answered = self._is_reuse = False

    def start(self, connection: BackendConnection) -> None:
        if self.listener is not None:
            self._connection = connection
            self._is_reuse = connection.served > 0
            self.listener.on_backend_ready(self)

    # The request

    def is_unproven(self) -> bool:
        return not self._is_reuse

    def hand_to(self, listener: Listener) -> None:
        self.listener = listener
        listener.on_backend_ready(self)

    def send_request(
        self, head: RequestHead, length: int, fields: bytes, data: bytes, end: bool
    ) -> None:
        connection = self._connection
        assert connection is not None
        self._head = head
        fields = grpc.fields_to_send(head) + fields
        if length >= 0:
            fields += b"content-length: %d\r\n" % length
        keeper = connection.keeper
        scheme, host = b"https" if keeper.origin.tls else b"http", head.host or keeper.authority
        channel = self._channel = connection.new_channel(self)
        if isinstance(head, grpc.Call):
            self.call, head.reset, head.is_attended = head, None, not connection.is_silent
            channel.of_call = channel.verbatim = True
        if isinstance(self.listener, Exchange) and isinstance(self.listener.client, ServerStream):
            # What comes on this channel may pile up in the client's.
            channel.window.share = self.listener.client.channel.share
        block = heads.write_request(
            head.method, scheme, host, head.target, fields, channel.verbatim
        )
        channel.send_head(block, end and not data)
        if data:
            channel.send_data(data, end)

    def send_data(self, data: bytes, end: bool) -> None:
        if self._channel is not None:
            self._channel.send_data(data, end)

    def send_trailers(self, fields: bytes) -> None:
        if self._channel is not None:
            self._channel.send_trailers(fields)

    def cut_request(self) -> bool:
        return False  # the end of the stream would pass for the end of the body

    def on_blocked(self, blocked: bool) -> None:
        self.blocked = blocked
        if self.listener is not None:
            self.listener.on_backend_blocked()

    # The response

    def on_head(self, pairs: Pairs, end: bool) -> None:
        head = heads.read_response(pairs, self.call is not None)
        listener, channel, request = self.listener, self._channel, self._head
        assert listener is not None and channel is not None and request is not None
        if head.status < 200:
            if end:
                raise Malformed("an interim response ends the stream")
            return listener.on_interim(head)
        is_empty = request.method == b"HEAD" or head.status in (204, 304)
        channel.expected = 0 if is_empty else head.length
        if end and channel.expected > 0:
            raise Malformed("the body is shorter than its Content-Length")
        self._answered = channel.has_head = True
        if end:
            self._complete()
        listener.on_response(head, b"", end)

    def on_data(self, data: bytes, end: bool) -> None:
        if (listener := self.listener) is not None:
            if end:
                self._complete()
            listener.on_response_data(data, end)

    def on_trailers(self, fields: bytes) -> None:
        if (listener := self.listener) is not None:
            self._complete()
            listener.on_response_trailers(fields)

    def pause(self, paused: bool) -> None:
        if self._channel is not None:
            self._channel.pause(paused)

    # The end

    def _complete(self) -> None:
        if self._connection is not None:
            self._connection.served += 1
        self._detach(frames.NO_ERROR)

    def reset(self) -> None:
        self._detach(frames.CANCEL)

    def _detach(self, code: int) -> None:
        channel, self._channel, self.listener = self._channel, None, None
        if channel is not None:
            if self.call is not None:
                self.call.is_attended = False
            channel.close(code)

    def on_malformed(self, error: Malformed) -> None:
        listener = self.listener
        self._detach(frames.PROTOCOL_ERROR)
        if listener is not None:
            listener.on_invalid_response(str(error))

    def on_reset(self, code: int, reason: str) -> None:
        if code == frames.REFUSED_STREAM and not self._answered:
            self.fail(reason, False, True)
        elif self.call is not None and self.call.is_late:
            # The server saw the deadline first. Let the client's stream end the call for that.
            loop = asyncio.get_running_loop()
            loop.call_later(2 * grpc.DEADLINE_SKEW, self.fail, reason, True, False)
        else:
            if self.call is not None and (apps := self._apps_code(code)) is not None:
                self.call.reset, reason = apps, f"it reset the stream with {name_of(apps)}"
            self.fail(reason, True, self._is_reuse and code == LOST)

    def _apps_code(self, code: int) -> int | None:
        """This returns None if the app did not reset the stream: the connection or a sidecar
        failed.
        """
        if self._connection is not None and self._connection.keeper.is_worker:
            code -= grpc.APPS_RESET
        return min(code, 0xFFFF) if code >= 0 else None

    def fail(self, reason: str, seen: bool, stale: bool) -> None:
        if (listener := self.listener) is not None:
            self._detach(frames.CANCEL)
            listener.on_backend_reset(reason, seen, stale)
