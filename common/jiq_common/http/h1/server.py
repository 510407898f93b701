"""A client's connection carries one stream at a time, in order, with back-pressure both ways."""

import asyncio
import contextlib
import re
from typing import Final

from jiq_common import causes
from jiq_common.http.answers import proxy_status
from jiq_common.http.exchange import PLAIN_TEXT, Exchange
from jiq_common.http.fields import Malformed
from jiq_common.http.forwarding import Sender
from jiq_common.http.frontend import Frontend, Session
from jiq_common.http.h1.chunked import ChunkedDecoder, frame, last_chunk
from jiq_common.http.h1.codec import (
    CHUNKED_FIELD,
    OLD,
    read_request,
    refusal,
    upgrade_fields,
    write_response,
)
from jiq_common.http.h1.writer import Writer
from jiq_common.http.head import STREAMED, UNSTATED, ResponseHead
from jiq_common.http.stream import ClientStream
from jiq_common.net import transports

# How long input is read and dropped before a close, lest a reset overtake the last response.
_LINGER = 5.0
# How long a connection must have been idle for a drain to close it without a last response.
_DRAIN_GRACE = 1.0
_NOT_HTTP: Final = re.compile(rb"\A[\0-\x1f\x7f-\xff]|[^\r]\n")

# The connection's states, in the order in which it goes through them
_KEPT: Final = 0  # more requests may follow this one
_LAST: Final = 1  # it closes after the present response
_CLOSING: Final = 2  # nothing more is read or written
_LEFT: Final = 3  # the client has left, and the exchange knows
_LOST: Final = 4  # the socket is closed

# What is left of the request's body, besides a number of bytes or STREAMED
_TUNNEL: Final = -3


class ClientConnection(ClientStream, Session):
    """It is an asyncio protocol, and itself the stream of its present request."""

    __slots__ = (
        "_frontend",
        "_sender",
        "_router",
        "_transport",
        "_writer",
        "_state",
        "_winding_down",
        "_exchange",
        "_left",
        "_decoder",
        "_in_chunks",
        "_held_back",
        "_paused",
        "_unread",
        "_searched",
        "_unsent",
        "_quiet_since",
    )

    def __init__(self, frontend: Frontend, sender: Sender, router: str | None) -> None:
        super().__init__()
        self._frontend = frontend
        self._sender = sender
        self._router = router
        self._state = _KEPT
        self._winding_down = False
        self._exchange: Exchange | None = None
        self._left = 0
        self._decoder: ChunkedDecoder | None = None
        self._in_chunks = False  # the response
        self._held_back = False  # by the exchange
        self._paused = False
        self._unread = bytearray()
        self._searched = self._unsent = 0
        # Progress sets this to zero and the next sweep to the time, so no request needs a timer.
        self._quiet_since = 0.0

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._writer = Writer(transport)
        self._winding_down = self._frontend.draining
        self._frontend.add_session(self, True)

    # The request

    def data_received(self, data: bytes) -> None:
        if self._state >= _CLOSING:
            return
        if self._exchange is not None:
            return self._take_more(self._exchange, data)
        if not self._unread and not self.blocked:
            text, blank, rest = data.partition(b"\r\n\r\n")
            if blank and data[0] > 13 and len(text) + 4 <= self._frontend.settings.max_header_size:
                return self._start(text, rest)
            if data.strip():
                self._quiet_since = 0.0  # a head's time runs from its first byte
        self._unread += data
        self._read_unread()

    def _start(self, text: bytes, rest: bytes) -> None:
        frontend = self._frontend
        self._quiet_since = 0.0
        try:
            head = read_request(text)
            exchange = Exchange(self, self._sender, head, frontend.settings)
            if head.length != UNSTATED:
                self._left = head.length
                self._decoder = ChunkedDecoder(head.options) if head.length == STREAMED else None
                if rest and self._left:  # it goes in first, to leave in one write with the head
                    rest = self._read_body(exchange, rest)
        except Malformed as error:
            return self._refuse(error, text)
        if head.options or head.protocol == OLD:
            implied = head.protocol != OLD or b"keep-alive" in head.options
            if b"close" in head.options or not implied:
                self._state = _LAST
        self._exchange = exchange
        if rest:
            self._unread += rest
            self._pace()
        frontend.serve(exchange)

    def _take_more(self, exchange: Exchange, data: bytes) -> None:
        if self._left:
            self._quiet_since = 0.0
            try:
                data = self._read_body(exchange, data)
            except Malformed as error:
                return self._refuse(error)
        if data and self._state < _CLOSING:
            self._unread += data
            self._pace()
            if self._exchange is None:  # the body's end brought the answer
                asyncio.get_running_loop().call_soon(self._read_next_request)

    def _read_body(self, exchange: Exchange, data: bytes) -> bytes:
        """This returns what follows the body."""
        left, decoder = self._left, self._decoder
        if left == _TUNNEL:
            exchange.on_request_data(data, False)
            return b""
        if decoder is None:
            if len(data) <= left:
                self._left = left - len(data)
                exchange.on_request_data(data, not self._left)
                return b""
            self._left = 0
            exchange.on_request_data(data[:left], True)
            return data[left:]
        data = decoder.feed(data)
        if decoder.done:
            self._left, self._decoder = 0, None
        exchange.on_request_data(data, decoder.done and not decoder.trailers)
        if decoder.trailers:
            exchange.on_request_trailers(decoder.trailers)
        return decoder.rest

    def _read_unread(self) -> None:
        """Go on with a head that comes in pieces, or that came before its turn."""
        unread = self._unread
        if self.blocked:
            return self._pace()
        if unread.startswith((b"\r", b"\n")):  # empty lines may come before a request
            del unread[: len(unread) - len(unread.lstrip(b"\r\n"))]
        limit, searched = self._frontend.settings.max_header_size, self._searched
        end = unread.find(b"\r\n\r\n", searched, limit)
        self._searched = 0 if end >= 0 else max(len(unread) - 3, 0)
        if end >= 0:
            self._unread = bytearray()
            self._start(bytes(unread[:end]), bytes(unread[end + 4 :]))
        elif len(unread) >= limit:
            status = 431 if unread.find(b"\n", 0, limit) >= 0 else 414
            self._refuse(Malformed(f"the head exceeds {limit} bytes", status, "header-size"))
        elif _NOT_HTTP.search(unread, searched):
            self._refuse(Malformed("this is not HTTP with CRLF line ends"))
        self._pace()

    def _read_next_request(self) -> None:
        if self._exchange is None and self._state < _CLOSING:
            self._read_unread()

    def pause(self, paused: bool) -> None:
        if paused != self._held_back:
            self._held_back = paused
            self._pace()

    def _pace(self) -> None:
        full = self._state < _CLOSING and (
            (self._held_back and self._left != 0)
            or len(self._unread) >= self._frontend.settings.max_header_size
        )
        if full != self._paused and self._state != _LOST and not self._transport.is_closing():
            self._paused = full
            if full:
                self._transport.pause_reading()
            else:
                self._quiet_since = 0.0
                self._transport.resume_reading()

    # The response

    def send_interim(self, head: ResponseHead) -> None:
        if self._exchange is not None and self._exchange.head.protocol != OLD:
            self._quiet_since = 0.0
            self._writer.write(write_response(head, b"", b"", b""))

    def send_response(self, head: ResponseHead, fields: bytes, data: bytes, end: bool) -> None:
        exchange = self._exchange
        assert exchange is not None
        request, status, length = exchange.head, head.status, head.length
        if status == 101:
            return self._open_tunnel(exchange, head, fields, data)
        if self._left or self._winding_down:
            self._state = _LAST
        if length >= 0:
            framing = b"Content-Length: %d\r\n" % length if status != 204 else b""
        elif request.protocol == OLD:
            framing, self._state = b"", _LAST
        elif status == 204 or status == 304 or request.method == b"HEAD":
            framing = CHUNKED_FIELD if length == STREAMED and status != 204 else b""
        else:
            framing, data, self._in_chunks = CHUNKED_FIELD, frame(data, end), True
        if status == 426 and head.upgrade:  # it must say what the client is to ask for
            fields += upgrade_fields(head.upgrade)
        if self._state == _LAST:
            fields += b"Connection: close\r\n"
        elif request.protocol == OLD:
            fields += b"Connection: keep-alive\r\n"
        self._writer.write(write_response(head, framing, fields, data))
        if end:
            self._finish()

    def _open_tunnel(
        self, exchange: Exchange, head: ResponseHead, fields: bytes, data: bytes
    ) -> None:
        self._state, self._left = _LAST, _TUNNEL
        upgrade = upgrade_fields(head.upgrade or exchange.head.upgrade)
        self._writer.write(write_response(head, upgrade, fields, data))
        early, self._unread = bytes(self._unread), bytearray()
        exchange.on_request_data(early, False)
        self._pace()

    def send_data(self, data: bytes, end: bool) -> None:
        self._writer.write(frame(data, end) if self._in_chunks else data)
        if end:
            self._finish()

    def send_trailers(self, fields: bytes) -> None:
        if self._in_chunks:
            self._writer.write(last_chunk(fields))
        self._finish()

    def pause_writing(self) -> None:
        self._set_blocked(True)

    def resume_writing(self) -> None:
        self._set_blocked(False)
        self._read_next_request()

    def _set_blocked(self, blocked: bool) -> None:
        self.blocked = blocked and self._state < _LEFT
        self._quiet_since = 0.0
        if self._exchange is not None:
            self._exchange.on_client_blocked()

    # The end

    def _finish(self) -> None:
        exchange, self._exchange = self._exchange, None
        self._in_chunks = self._held_back = False
        self._quiet_since = 0.0
        frontend = self._frontend
        if (
            frontend.access_log is not None or frontend.tracer is not None
        ) and exchange is not None:
            frontend.record(exchange)
        if self._state == _KEPT:
            if self._unread:
                asyncio.get_running_loop().call_soon(self._read_next_request)
            elif self._paused:
                self._pace()
        elif self._state == _LOST:
            self._frontend.remove_session(self)
        elif self._left == _TUNNEL:
            # Lingering under TLS would leave a tunnel's client waiting for the close.
            self._close(linger=self._sender.scheme == b"http")
        else:
            self._close(linger=bool(self._unread) or self._left != 0)

    def reset(self) -> None:
        if self._state < _CLOSING:
            self._state = _LAST
            if self._exchange is not None and self._exchange.head.protocol == OLD:
                self._state = _CLOSING  # it may take a plain close for the body's end
                self._reset_connection()
        self._finish()

    def abort(self) -> None:
        if self._state != _LOST:
            self._reset_connection()
        self._leave(_LEFT, 0)

    def _reset_connection(self) -> None:
        self._writer.flush()
        transports.reset(self._transport)

    def came_through(self, router: str) -> bool:
        return router == self._router

    def wind_down(self) -> None:
        self._winding_down = True

    def last_exchanges(self) -> list[Exchange]:
        return [self._exchange] if self._winding_down and self._exchange is not None else []

    def _refuse(self, error: Malformed, head: bytes = b"") -> None:
        """`head` is the request's, if that has left `_unread` and has no exchange yet."""
        frontend, exchange = self._frontend, self._exchange
        asked = exchange.head.method if exchange is not None else head or bytes(self._unread[:5])
        frontend.rejected[error.kind] += 1
        cause = causes.of_kind(error.kind)
        if exchange is not None:
            exchange.blame(cause)
            if not exchange.unanswered:
                return self.abort()
        content_type, text = PLAIN_TEXT, f"{error}\n".encode()
        if exchange is not None:
            content_type, text = exchange.error_page(error.status, text)
        why = proxy_status(cause, error.status, bool(exchange and exchange.from_dispatcher))
        self._writer.write(refusal(error.status, content_type, text, why, asked))
        self._close(linger=True)
        if exchange is not None:
            self._leave(_LEFT, error.status)
        else:
            frontend.record_refusal(self._sender.host, error.status, cause)

    def _close(self, linger: bool) -> None:
        if self._state >= _CLOSING:
            return
        self._state = _CLOSING
        self._quiet_since = 0.0
        self._unread = bytearray()
        self._writer.flush()
        if not linger:
            return self._transport.close()
        self._pace()
        if self._transport.can_write_eof() and not self._transport.is_closing():
            with contextlib.suppress(OSError):
                self._transport.write_eof()

    def eof_received(self) -> None:
        # TCP cannot tell a client that has left from one that only stopped sending.
        self._leave(_LEFT, 0)
        self._writer.flush()

    def connection_lost(self, error: Exception | None) -> None:
        self._leave(_LOST, 0)
        if self._exchange is None:
            self._frontend.remove_session(self)

    def _leave(self, state: int, refusal: int) -> None:
        before, self._state = self._state, max(self._state, state)
        self.blocked = False
        if before < _LEFT and self._exchange is not None:
            self._exchange.on_client_left(refusal)

    def sweep(self, now: float) -> None:
        exchange, settings = self._exchange, self._frontend.settings
        if self._state == _LOST or (self._state == _LEFT and exchange is not None):
            return  # the backend has until the deadline that `hold_after_leave` set
        if (
            self._paused
            and exchange is not None
            and exchange.unanswered
            and transports.has_left(self._transport)
        ):
            return self.abort()
        closing = self._state >= _CLOSING
        if exchange is not None and not self.blocked and (self._paused or not exchange.awaits_body):
            self._quiet_since = 0.0
            return exchange.sweep(now)
        if not self._quiet_since:
            self._quiet_since = now
            return
        quiet = now - self._quiet_since
        unsent = transports.unacknowledged(self._transport) if self.blocked or closing else 0
        if unsent or self.blocked:
            if unsent != self._unsent:
                self._unsent, self._quiet_since = unsent, now
            elif quiet >= settings.idle_timeout:
                self._frontend.rejected["read-timeout"] += 1
                if exchange is not None:
                    exchange.blame(causes.READ_TIMEOUT)
                self.abort()
        elif closing:
            if quiet >= (_DRAIN_GRACE if self._winding_down else _LINGER):
                self._transport.abort()
        elif exchange is not None:
            if quiet >= settings.idle_timeout:
                self._refuse(Malformed("the body stalled", 408, "body-timeout"))
        elif self._unread:
            if quiet >= settings.header_timeout:
                self._refuse(Malformed("the head took too long", 408, "header-timeout"))
        elif quiet >= settings.idle_timeout or (self._winding_down and quiet >= _DRAIN_GRACE):
            self._close(linger=False)
