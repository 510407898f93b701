"""A connection to a backend: sends one request at a time and relays its response."""

from __future__ import annotations

import asyncio
import contextlib
import os
from typing import TYPE_CHECKING, cast

from jiq_common.net import hop, transports
from jiq_common.net.http import fields
from jiq_common.net.http.chunked import CHUNKED_FIELD, ChunkedDecoder, frame
from jiq_common.net.http.fields import Malformed
from jiq_common.net.http.handler import Ending
from jiq_common.net.http.response import (
    CHUNKED,
    UNTIL_CLOSE,
    Response,
    may_begin_head,
    read_usual,
    repair,
)
from jiq_common.net.http.settings import MAX_RESPONSE_HEAD
from jiq_common.net.http.upload import ENDLESS, Upload

if TYPE_CHECKING:
    from jiq_common.net.http.connection import ClientConnection
    from jiq_common.net.http.exchange import Exchange
    from jiq_common.net.http.upstream import Upstream

_COMPLETE = Ending.COMPLETE
_EXPECT = b"Expect: 100-continue\r\n"
# A body too large to keep is held back until the worker has admitted the request. The field
# says who expects the 100, and marks the 100 that a sidecar sends on admission.
_ADMISSION = hop.PREFIX + b"expect"
_ADMITTED = b"HTTP/1.1 100 Continue\r\n%b: admitted\r\n\r\n" % _ADMISSION


class BackendConnection(asyncio.Protocol):
    __slots__ = (
        "exchange",
        "transport",
        "connected",
        "blocked",
        "idle_since",
        "served",
        "_upstream",
        "sent",
        "_heard",
        "_partial",
        "_left",
        "_decoder",
        "_reusable",
        "_paused",
        "_deadline",
    )

    def __init__(self, upstream: Upstream, exchange: Exchange) -> None:
        self.exchange: Exchange | None = None
        self.reserve(exchange)
        self.connected = self.blocked = False
        self.idle_since = 0.0
        self.served = 0
        self._upstream = upstream
        self._reusable = self._paused = False
        self._partial = b""
        # What is left of the response's body: bytes, CHUNKED or UNTIL_CLOSE; 0 before the head.
        self._left = 0
        self._decoder: ChunkedDecoder | None = None
        self._deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.connected = True
        if self.exchange is None:
            self._upstream.release(self)
        else:
            self.send(self.exchange)

    # The request.

    def reserve(self, exchange: Exchange) -> None:
        """Belong to `exchange`, which is not sent yet."""
        self.exchange = exchange
        exchange.backend = self
        self.sent = 0
        self._heard = False

    def send(self, exchange: Exchange) -> None:
        self.exchange = exchange
        exchange.backend = self
        exchange.client.quiet_since = 0.0
        self._heard = False
        upload, data = exchange.upload, exchange.head
        if upload is None:
            self.sent = len(data)
            self.transport.write(data)
            return
        self.sent = 0
        if upload.done:
            self.write(data + upload.attach(self))
        else:
            self._send_with_open_body(exchange, upload)

    def _send_with_open_body(self, exchange: Exchange, upload: Upload) -> None:
        asker = exchange.internal.get(_ADMISSION) if exchange.from_dispatcher else None
        if asker:
            exchange.client.write(_ADMITTED)
            exchange.expects_continue = asker == b"client"
        head = exchange.head[:-2]
        if self._upstream.is_worker and upload.may_outgrow:
            asker = b"client" if exchange.expects_continue else b"dispatcher"
            self.write(b"%b%b%b: %b\r\n\r\n" % (head, _EXPECT, _ADMISSION, asker))
        else:
            head += _EXPECT if exchange.expects_continue else b""
            self.write(head + b"\r\n" + upload.attach(self))
        exchange.client.pace()

    def _release_body(self, exchange: Exchange) -> None:
        upload = exchange.upload
        if upload is not None and upload.sink is None:
            self.write(upload.attach(self))
            exchange.client.pace()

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

    # The response.

    def data_received(self, data: bytes) -> None:
        exchange = self.exchange
        if exchange is None or not self.sent:
            self._upstream.closed_idle(self)  # bytes that answer nothing, such as a 408
            return self.transport.abort()
        if not self._heard:
            self._heard = True
            if exchange.method != b"HEAD" and (usual := read_usual(data)):
                return self._relay_whole(exchange, usual)
        exchange.client.quiet_since = 0.0
        try:
            if self._left:
                self._relay_body(exchange, b"", data)
            else:
                self._read_heads(exchange, data)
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
            data = b"".join((_without_own_id(exchange, data[:end])[:-2], added, data[end - 2 :]))
        client.write(data)
        self._reusable = True
        self._complete(exchange)

    def _read_heads(self, exchange: Exchange, data: bytes) -> None:
        data, self._partial = self._partial + data, b""
        while data and self.exchange is exchange:
            end = data.find(b"\r\n\r\n", 0, MAX_RESPONSE_HEAD) + 4
            if end < 4:
                if len(data) >= MAX_RESPONSE_HEAD or not may_begin_head(data):
                    raise Malformed("the response's head is too large, or is not HTTP")
                self._partial = data
                return
            try:
                response = Response(data[:end])
            except Malformed:
                response = Response(repair(data[:end]))
            data = data[end:]
            if response.status >= 200:
                return self._relay_final(exchange, response, data)
            if response.status == 101:
                return self._open_tunnel(exchange, response, data)
            self._relay_interim(exchange, response)

    def _relay_interim(self, exchange: Exchange, response: Response) -> None:
        wanted = not exchange.old_version
        if response.status == 100:
            self._release_body(exchange)
            wanted = exchange.expects_continue and _ADMISSION not in response.internal
            if wanted:
                exchange.expects_continue = False
        if wanted:
            exchange.client.write(b"HTTP/1.1 " + response.line + response.section)

    def _relay_final(self, exchange: Exchange, response: Response, data: bytes) -> None:
        status, length, section = response.status, response.length, response.section
        if response.internal and self._worker_declined(exchange, response, data):
            return
        client = exchange.client
        exchange.status = status
        client.handler.on_response(exchange)
        if self.exchange is not exchange:
            return
        self._reusable = response.keep_alive
        if length >= 0:
            added = b"Content-Length: %d\r\n" % length
        elif exchange.old_version:
            added = b""
            exchange.keep_alive = False
        else:
            added = CHUNKED_FIELD
        if status == 204 or status == 304 or exchange.method == b"HEAD":
            if status == 204 or length == UNTIL_CLOSE:
                added = b""
            if status == 204 and length not in (0, UNTIL_CLOSE):
                self._reusable = False  # the body that it announces may yet come
            length = 0
        if b"\nDate:" not in section and b"\ndate:" not in section.lower():
            added += fields.date_field()
        section = _without_own_id(exchange, section)
        head = b"".join(
            (b"HTTP/1.1 ", response.line, section[:-2], added, exchange.begin(status), b"\r\n")
        )
        if length == len(data):
            exchange.body_bytes = length
            client.write(head + data)
            return self._complete(exchange)
        self._left = length
        self._decoder = ChunkedDecoder() if length == CHUNKED else None
        self._release_body(exchange)
        self._relay_body(exchange, head, data)

    def _worker_declined(self, exchange: Exchange, response: Response, data: bytes) -> bool:
        internal = exchange.response_internal = response.internal
        refusal = internal.get(hop.REFUSED) if response.status == 503 else None
        failure = internal.get(hop.DROPPED) if response.status == 502 else None
        reason = failure if refusal is None else refusal
        if reason is None or not self._upstream.is_worker:
            return False
        exchange.reason = reason.decode("latin-1")
        whole = response.length == len(data) or (exchange.method == b"HEAD" and not data)
        self._reusable = response.keep_alive and whole
        self._detach(exchange)
        exchange.attempt_ended(Ending.DROPPED if refusal is None else Ending.REFUSED)
        return True

    def _relay_body(self, exchange: Exchange, head: bytes, data: bytes) -> None:
        left, decoder = self._left, self._decoder
        last = b""
        if decoder is not None:
            try:
                data = decoder.feed(data)
            except Malformed:
                exchange.client.write(head)
                raise
            last = decoder.last_chunk
            done, surplus = bool(last), bool(decoder.rest)
        elif left == UNTIL_CLOSE:
            done = surplus = False
        else:
            done, surplus = len(data) >= left, len(data) > left
            data = data[:left]
            self._left -= len(data)
        exchange.body_bytes += len(data)
        if left < 0 and not exchange.old_version and exchange.status != 101:
            data = frame(data) + last
        exchange.client.write(head + data)
        if done:
            self._reusable &= not surplus
            self._complete(exchange)
        elif exchange.client.blocked:
            self.pace()

    def _open_tunnel(self, exchange: Exchange, response: Response, data: bytes) -> None:
        upload = exchange.upload
        if not exchange.upgrade or (upload is not None and not upload.done):
            raise Malformed("the backend switched protocols unasked")
        client = cast("ClientConnection", exchange.client)  # sub-requests cannot ask for it
        if client.gone:
            return self.give_up(Ending.ABANDONED)
        exchange.status = 101
        client.handler.on_response(exchange)
        if self.exchange is not exchange:
            return
        exchange.unanswered = exchange.keep_alive = self._reusable = False
        self._left, self._decoder = UNTIL_CLOSE, None
        exchange.upload = upload = Upload(ENDLESS)
        upload.kept, upload.sink = None, self
        head = b"HTTP/1.1 %b%bConnection: Upgrade\r\nUpgrade: %b\r\n%b\r\n" % (
            response.line,
            response.section[:-2],
            response.upgrade or exchange.upgrade,
            exchange.response_fields,
        )
        self._relay_body(exchange, head, data)
        client.read_unread()

    def pace(self) -> None:
        """Read only while the client takes what it is sent."""
        blocked = self.exchange is not None and self.exchange.client.blocked
        if blocked != self._paused and self.connected and not self.transport.is_closing():
            self._paused = blocked
            if blocked:
                self.transport.pause_reading()
            else:
                self.transport.resume_reading()

    # The end.

    def _complete(self, exchange: Exchange) -> None:
        self._detach(exchange)
        client = exchange.client
        ending = Ending.ABANDONED if client.gone and exchange.status != 101 else _COMPLETE
        client.finish(exchange)
        client.handler.on_end(exchange, ending)

    def _detach(self, exchange: Exchange) -> None:
        self.exchange = exchange.backend = None
        self._left = 0
        self.served += 1
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None
        upload = exchange.upload
        if upload is not None:
            self._reusable &= upload.done and upload.sink is self and not self.blocked
            upload.sink = None
        if self._reusable:
            if self._paused:
                self.pace()
            self._upstream.release(self)
        elif exchange.status == 101:
            self.transport.close()
        elif self.connected:
            self.transport.abort()

    def give_up(self, ending: Ending, reason: str = "") -> None:
        exchange = self.exchange
        if exchange is not None:
            exchange.reason = reason
            self._reusable = False
            self._detach(exchange)
            exchange.attempt_ended(ending if exchange.unanswered else Ending.BROKEN)

    def close_tunnel(self) -> None:
        if self.exchange is not None:
            self._complete(self.exchange)

    def discard_response(self, seconds: float) -> None:
        """The client has left. Read on until the backend is done, or for so long."""
        loop = asyncio.get_running_loop()
        self._deadline = loop.call_later(seconds, self.give_up, Ending.ABANDONED)
        if self.exchange is not None:
            self._release_body(self.exchange)
        self.pace()

    def eof_received(self) -> None:
        # A FIN acknowledges all that came before it. So if it left the whole request
        # unacknowledged, the backend had closed before the request reached it.
        unseen = (
            self.exchange is not None
            and not self._heard
            and self._upstream.is_plain_tcp
            and transports.unacknowledged(self.transport) >= self.sent
        )
        self._closed(clean=True, unseen=unseen or not self.sent)

    def connection_lost(self, error: Exception | None) -> None:
        if error is not None and self.exchange is not None and not self._upstream.origin.tls:
            self._read_last_words()
        self.connected = False
        self._closed(clean=error is None, unseen=not self.sent)

    def _read_last_words(self) -> None:
        """A write failed, as when a backend answers 413 and closes. Its answer may be waiting."""
        with contextlib.suppress(OSError, ValueError, AttributeError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            if data := os.read(descriptor, MAX_RESPONSE_HEAD):
                self.data_received(data)

    def _closed(self, clean: bool, unseen: bool) -> None:
        exchange = self.exchange
        self._reusable = False
        if exchange is None:
            self._upstream.closed_idle(self)
        elif self._left == UNTIL_CLOSE and clean:
            if not exchange.old_version and exchange.status != 101:
                exchange.client.write(b"0\r\n\r\n")
            self._complete(exchange)
        elif (
            self.served
            and not self._heard
            and exchange.unanswered
            and exchange.replayable
            and (unseen or exchange.idempotent)
        ):
            # The backend closed a kept connection just as it was used: no fault of the backend's.
            self._detach(exchange)
            self._upstream.connect(exchange, maybe_seen=not unseen)
            exchange.client.pace()
        else:
            never_sent = unseen and exchange.replayable
            self.give_up(Ending.UNREACHABLE if never_sent else Ending.DROPPED, "it closed early")


def _without_own_id(exchange: Exchange, section: bytes) -> bytes:
    """The relay repeats the request's id, so a backend's copy would make two."""
    if exchange.client.relay.settings.request_id:
        return fields.without(section, (b"x-request-id",))
    return section
