"""A client's connection: one exchange at a time, in order, with back-pressure both ways."""

from __future__ import annotations

import asyncio
import contextlib
import re
from typing import TYPE_CHECKING, cast

from jiq_common.net import transports
from jiq_common.net.addresses import in_networks
from jiq_common.net.http import forwarding
from jiq_common.net.http.client import Client, discard
from jiq_common.net.http.exchange import Exchange
from jiq_common.net.http.fields import Malformed
from jiq_common.net.http.response import refusal

if TYPE_CHECKING:
    from jiq_common.net.http.server import Relay

# How long input is read and dropped before a close, lest a reset overtake the last response.
_LINGER = 5.0
# How long a connection must have been idle for a drain to close it without a last response.
_DRAIN_GRACE = 1.0
_NOT_HTTP = re.compile(rb"\A[\0-\x1f\x7f-\xff]|[^\r]\n")


class ClientConnection(Client, asyncio.Protocol):
    __slots__ = (
        "router",
        "_transport",
        "_unread",
        "_paused",
        "_closing",
        "_lost",
        "_unsent",
        "_searched",
    )

    def __init__(
        self, relay: Relay, host: str, scheme: bytes, router: str | None, early: bytes
    ) -> None:
        """`router` is who sent a PROXY header, and `early` what was read in search of one."""
        super().__init__(relay, host, scheme, in_networks(host, relay.settings.forwarded_from))
        self.router = router
        self._unread = bytearray(early)
        self._paused = self._closing = self._lost = False
        self._unsent = self._searched = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.write = self._transport.write
        self.last_request = self.relay.draining
        self.relay.enlist(self)
        if self._unread:
            self.read_unread()

    def data_received(self, data: bytes) -> None:
        exchange = self.exchange
        if exchange is not None:
            self._take_more(exchange, data)
        elif self._unread or self._closing or self.blocked:
            self._take_piece(data)
        else:
            end = data.find(b"\r\n\r\n") + 4
            if 4 <= end <= self.relay.settings.max_header_size and data[0] > 13:
                self._start(data, end)
            else:
                self._take_piece(data)

    def _start(self, data: bytes, end: int) -> None:
        self.quiet_since = 0.0
        try:
            exchange = Exchange(self, data[:end])
        except Malformed as error:
            return self._refuse(error)
        if end < len(data):
            # The body goes in first, so that it leaves in one write with the head.
            rest = data[end:]
            try:
                self._unread += exchange.upload.feed(rest) if exchange.upload else rest
            except Malformed as error:
                return self._refuse(error)
        self.exchange = exchange
        relay = self.relay
        if relay.settings.request_id:
            exchange.response_fields = forwarding.identify(exchange)
        if exchange.is_last_hop:
            exchange.respond(200 if exchange.method == b"OPTIONS" else 405, fields=b"Allow: \r\n")
        else:
            self.handler.on_request(exchange)
        if end < len(data):
            self.pace()

    def _take_more(self, exchange: Exchange, data: bytes) -> None:
        upload = exchange.upload
        if upload is not None and not upload.done:
            self.quiet_since = 0.0
            try:
                data = upload.feed(data)
            except Malformed as error:
                return self._refuse(error)
        if not self._closing:
            self._unread += data
            self.pace()

    def _take_piece(self, data: bytes) -> None:
        if not self._closing:
            if not self._unread and not self.blocked and data.strip():
                self.quiet_since = 0.0
            self._unread += data
            self.read_unread()

    def read_unread(self) -> None:
        """Go on with bytes that came early: part of a head, the next request, or a tunnel's."""
        unread, exchange = self._unread, self.exchange
        if self._closing:
            return
        if exchange is not None:
            self._unread = bytearray()
            return self._take_more(exchange, bytes(unread))
        if self.blocked:
            return self.pace()
        if unread.startswith((b"\r", b"\n")):  # empty lines may come before a request
            del unread[: len(unread) - len(unread.lstrip(b"\r\n"))]
        limit, searched = self.relay.settings.max_header_size, self._searched
        end = unread.find(b"\r\n\r\n", searched, limit) + 4
        self._searched = 0 if end >= 4 else max(len(unread) - 3, 0)
        if end >= 4:
            self._unread = bytearray()
            self._start(bytes(unread), end)
        elif len(unread) >= limit:
            status = 431 if b"\n" in unread[:limit] else 414
            self._refuse(Malformed(f"the head exceeds {limit} bytes", status, "header-size"))
        elif _NOT_HTTP.search(unread, searched):
            self._refuse(Malformed("this is not HTTP with CRLF line ends"))
        self.pace()

    def _read_next_request(self) -> None:
        if self.exchange is None:
            self.read_unread()

    def pace(self) -> None:
        upload = self.exchange.upload if self.exchange is not None else None
        if self._lost:
            return
        full = not self._closing and (
            len(self._unread) >= self.relay.settings.max_header_size
            or (upload is not None and upload.congested)
        )
        if full != self._paused and not self._transport.is_closing():
            self._paused = full
            if full:
                self._transport.pause_reading()
            else:
                self.quiet_since = 0.0
                self._transport.resume_reading()

    def pause_writing(self) -> None:
        self.blocked = True
        if self.exchange is not None and self.exchange.backend is not None:
            self.exchange.backend.pace()

    def resume_writing(self) -> None:
        self.blocked = False
        self.quiet_since = 0.0
        if self.exchange is None:
            self._read_next_request()
        elif self.exchange.backend is not None:
            self.exchange.backend.pace()

    def finish(self, exchange: Exchange) -> None:
        self.exchange = None
        self.quiet_since = 0.0
        relay = self.relay
        if relay.access_log is not None:
            relay.access_log.record(exchange)
        if self._lost:
            relay.delist(self)
        elif not exchange.keep_alive:
            upload = exchange.upload
            more_may_come = bool(self._unread) or (upload is not None and not upload.done)
            # Lingering under TLS would leave a tunnel's client waiting for the close.
            self._close(more_may_come and (exchange.status != 101 or self.scheme == b"http"))
        elif self._unread:
            asyncio.get_running_loop().call_soon(self._read_next_request)
        elif self._paused:
            self.pace()

    def break_off(self, exchange: Exchange) -> None:
        exchange.keep_alive = False
        if exchange.old_version:  # it may take a plain close for the body's end
            self._closing = True
            transports.reset(self._transport)
        self.finish(exchange)

    def abort(self) -> None:
        if not self._lost:
            transports.reset(self._transport)
        self._leave()

    def _refuse(self, error: Malformed) -> None:
        self.relay.rejected[error.kind] += 1
        exchange = self.exchange
        if exchange is not None and not exchange.unanswered:
            return self.abort()
        self.write(refusal(error.status, str(error)))
        self._close(linger=True)
        if exchange is not None:
            exchange.status = error.status
            self._leave()
        elif self.relay.access_log is not None:
            self.relay.access_log.record_refusal(self.host, error.status)

    def _close(self, linger: bool) -> None:
        if self._closing:
            return
        self._closing = True
        self.write = discard
        self.quiet_since = 0.0
        self._unread = bytearray()
        if not linger:
            return self._transport.close()
        self.pace()
        if self._transport.can_write_eof() and not self._transport.is_closing():
            with contextlib.suppress(OSError):
                self._transport.write_eof()

    def eof_received(self) -> None:
        # TCP cannot tell a client that has left from one that only stopped sending.
        self._leave()

    def connection_lost(self, error: Exception | None) -> None:
        self._lost = True
        self._leave()
        if self.exchange is None:
            self.relay.delist(self)

    def _leave(self) -> None:
        if not self.gone:
            self.gone = self._closing = True
            self.blocked = False
            self.write = discard
            if self.exchange is not None:
                self.exchange.client_left()

    def sweep(self, now: float) -> None:
        if not self.quiet_since:
            self.quiet_since = now
            return
        quiet = now - self.quiet_since
        exchange, settings = self.exchange, self.relay.settings
        if self.gone and exchange is not None:
            return  # the backend has until the deadline that `hold_after_leave` set
        unsent = transports.unacknowledged(self._transport) if self.blocked or self._closing else 0
        if unsent or self.blocked:
            if unsent != self._unsent:
                self._unsent, self.quiet_since = unsent, now
            elif quiet >= settings.idle_timeout:
                self.relay.rejected["read-timeout"] += 1
                self.abort()
        elif self._closing:
            if quiet >= (_DRAIN_GRACE if self.last_request else _LINGER):
                self._transport.abort()
        elif exchange is None:
            if self._unread:
                if quiet >= settings.header_timeout:
                    self._refuse(Malformed("the head took too long", 408, "header-timeout"))
            elif quiet >= settings.idle_timeout or (self.last_request and quiet >= _DRAIN_GRACE):
                self._close(linger=False)
        elif self._owes_body(exchange):
            if quiet >= settings.idle_timeout:
                self._refuse(Malformed("the body stalled", 408, "body-timeout"))
        else:
            super().sweep(now)

    def _owes_body(self, exchange: Exchange) -> bool:
        upload = exchange.upload
        if upload is None or upload.done or self._paused or not exchange.unanswered:
            return False
        return not exchange.expects_continue or upload.kept is None or len(upload.kept) > 0
