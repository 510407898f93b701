"""A connection to a backend: sends one request at a time, and says how each one ended."""

from __future__ import annotations

import asyncio
import contextlib
import os
from typing import TYPE_CHECKING, cast

from jiq_common.net import hop, transports
from jiq_common.net.http.download import Download
from jiq_common.net.http.fields import Malformed
from jiq_common.net.http.handler import Ending
from jiq_common.net.http.response import read_usual
from jiq_common.net.http.settings import MAX_RESPONSE_HEAD
from jiq_common.net.http.upload import Upload

if TYPE_CHECKING:
    from jiq_common.net.http.exchange import Exchange
    from jiq_common.net.http.upstream import Upstream

_COMPLETE = Ending.COMPLETE
# How long a backend has to read the last of what a tunnel's client sent.
_TUNNEL_FLUSH = 30.0
_EXPECT = b"Expect: 100-continue\r\n"
_ADMITTED = b"HTTP/1.1 100 Continue\r\n%b: admitted\r\n\r\n" % hop.EXPECT


class BackendConnection(asyncio.Protocol):
    """`sent` counts the present request's bytes, and `served` the exchanges before it."""

    __slots__ = (
        "exchange",
        "transport",
        "connected",
        "blocked",
        "idle_since",
        "served",
        "sent",
        "_upstream",
        "_download",
        "_early",
        "_paused",
        "_deadline",
    )

    def __init__(self, upstream: Upstream, exchange: Exchange) -> None:
        self.exchange: Exchange | None = None
        self.connected = self.blocked = self._paused = False
        self._early = b""
        self.idle_since = 0.0
        self.served = self.sent = 0
        self._upstream = upstream
        self._download: Download | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self.reserve(exchange)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def open(self) -> None:
        """Start work, once connecting can no longer time out.

        A timeout can come just after `connection_made`, and uvloop then closes without a word.
        """
        if self.transport.is_closing():
            return
        self.connected = True
        if self.exchange is None:
            self._upstream.release(self)
        else:
            self.send(self.exchange)
        if self._early:
            self.data_received(self._early)

    # The request

    def reserve(self, exchange: Exchange) -> None:
        """Belong to `exchange`, which is not sent yet."""
        self.exchange = exchange
        exchange.backend = self
        exchange.client.quiet_since = 0.0  # time in a queue is not the backend's silence

    def send(self, exchange: Exchange) -> None:
        self.exchange = exchange
        exchange.backend = self
        exchange.client.quiet_since = 0.0
        upload = exchange.upload
        if upload is None:
            self.sent = len(exchange.head)
            self.transport.write(exchange.head)
        elif upload.done:
            self.write(exchange.head + upload.attach(self))
        else:
            self._send_with_open_body(exchange, upload)

    def _send_with_open_body(self, exchange: Exchange, upload: Upload) -> None:
        asker = exchange.internal.get(hop.EXPECT) if exchange.from_dispatcher else None
        if asker:
            exchange.client.write(_ADMITTED)
            exchange.expects_continue = asker == b"client"
        head = exchange.head[:-2]
        if self._upstream.is_worker and upload.may_outgrow:
            asker = b"client" if exchange.expects_continue else b"dispatcher"
            self.write(b"%b%b%b: %b\r\n\r\n" % (head, _EXPECT, hop.EXPECT, asker))
        else:
            head += _EXPECT if exchange.expects_continue else b""
            self.write(head + b"\r\n" + upload.attach(self))
        exchange.client.pace()

    def release_body(self, exchange: Exchange) -> None:
        """Send the body, if it was held back."""
        upload = exchange.upload
        if upload is not None and upload.sink is None:
            self.write(upload.attach(self))
            exchange.client.pace()

    def end_request(self, upload: Upload | None) -> bool:
        """Let the backend see that no more of the body will come. False if TLS cannot say so."""
        if upload is None or upload.done:
            return True
        if self.transport.is_closing() or not self.transport.can_write_eof():
            return False
        self.transport.write_eof()
        return True

    def write(self, data: bytes) -> None:
        self.sent += len(data)
        self.transport.write(data)

    def pause_writing(self) -> None:
        self.blocked = True
        if self.exchange is not None:
            self.exchange.client.pace()

    def resume_writing(self) -> None:
        self.blocked = False
        if self.exchange is not None:
            self.exchange.client.quiet_since = 0.0
            self.exchange.client.pace()

    # The response

    def data_received(self, data: bytes) -> None:
        exchange = self.exchange
        if exchange is None or not self.sent:
            if not self.connected:  # a server that answers before it has read
                self._early += data
                return
            self._upstream.closed_idle(self)  # bytes that answer nothing, such as a 408
            return self.transport.abort()
        if self._download is None:
            if exchange.method != b"HEAD" and (usual := read_usual(data)):
                return self._relay_whole(exchange, usual)
            self._download = Download(self, exchange)
        exchange.client.quiet_since = 0.0
        try:
            self._download.feed(data)
        except Malformed as error:
            self.give_up(Ending.DROPPED, str(error))

    def _relay_whole(self, exchange: Exchange, usual: tuple[int, int, bytes]) -> None:
        client = exchange.client
        exchange.status, exchange.body_bytes, data = usual
        client.handler.on_response(exchange)
        if self.exchange is not exchange:
            return
        if added := exchange.begin(exchange.status):
            end = len(data) - exchange.body_bytes
            data = b"".join((exchange.without_own_fields(data[:end])[:-2], added, data[end - 2 :]))
        client.write(data)
        self.complete(exchange, True)

    def pace(self) -> None:
        """Read only while the client takes what it is sent."""
        blocked = self.exchange is not None and self.exchange.client.blocked
        if blocked != self._paused and self.connected and not self.transport.is_closing():
            self._paused = blocked
            if blocked:
                self.transport.pause_reading()
            else:
                self.transport.resume_reading()

    def discard_response(self, exchange: Exchange, seconds: float) -> None:
        """The client has left. Read on until the backend is done, or for so long."""
        loop = asyncio.get_running_loop()
        self._deadline = loop.call_later(seconds, self.give_up, Ending.ABANDONED)
        self.release_body(exchange)
        self.pace()

    # The end

    def complete(self, exchange: Exchange, reusable: bool) -> None:
        self._detach(exchange, reusable)
        client = exchange.client
        ending = Ending.ABANDONED if client.gone and exchange.status != 101 else _COMPLETE
        client.finish(exchange)
        client.handler.on_end(exchange, ending)

    def give_up(self, ending: Ending, reason: str = "", reusable: bool = False) -> None:
        exchange = self.exchange
        if exchange is not None:
            exchange.reason = reason
            self._detach(exchange, reusable)
            exchange.attempt_ended(ending if exchange.unanswered else Ending.BROKEN)

    def _detach(self, exchange: Exchange, reusable: bool) -> None:
        self.exchange = exchange.backend = self._download = None
        self.sent = 0
        self.served += 1
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None
        upload = exchange.upload
        if upload is not None:
            reusable &= upload.done and upload.sink is self and not self.blocked
            upload.sink = None
        if reusable:
            if self._paused:
                self.pace()
            self._upstream.release(self)
        elif self.connected and exchange.status == 101:
            self.transport.close()
            if self.transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(_TUNNEL_FLUSH, self.transport.abort)
        elif self.connected:
            self.transport.abort()

    def eof_received(self) -> None:
        # A FIN acknowledges all that came before it. So if it left the whole request
        # unacknowledged, the backend had closed before the request reached it.
        unseen = not self.sent or (
            self._download is None
            and self._upstream.is_plain_tcp
            and transports.unacknowledged(self.transport) >= self.sent
        )
        self._closed(clean=True, unseen=unseen)

    def connection_lost(self, error: Exception | None) -> None:
        self.connected = False
        if error is not None and self.sent and not self._upstream.origin.tls:
            self._read_last_words()
        self._closed(clean=error is None, unseen=not self.sent)

    def _read_last_words(self) -> None:
        """A write failed, as when a backend answers 413 and closes. Its answer may be waiting."""
        with contextlib.suppress(OSError, ValueError, AttributeError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            if data := os.read(descriptor, MAX_RESPONSE_HEAD):
                self.data_received(data)

    def _closed(self, clean: bool, unseen: bool) -> None:
        exchange, download = self.exchange, self._download
        if exchange is None:
            self._upstream.closed_idle(self)
        elif download is not None and clean and download.end_by_close():
            self.complete(exchange, False)
        elif (
            self.served
            and download is None
            and exchange.unanswered
            and exchange.replayable
            and (unseen or exchange.idempotent)
        ):
            # The backend closed a kept connection just as it was used: no fault of the backend's.
            self._detach(exchange, False)
            self._upstream.connect(exchange, maybe_seen=not unseen)
            exchange.client.pace()
        else:
            never_sent = unseen and exchange.replayable
            self.give_up(Ending.UNREACHABLE if never_sent else Ending.DROPPED, "it closed early")
