"""A response on its way to the client, piece by piece: interim heads, the final one, the body."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from jiq_common.net import hop
from jiq_common.net.http import fields
from jiq_common.net.http.chunked import CHUNKED_FIELD, LAST_CHUNK, ChunkedDecoder, frame
from jiq_common.net.http.fields import Malformed
from jiq_common.net.http.handler import Ending
from jiq_common.net.http.request import CHUNKED
from jiq_common.net.http.response import UNTIL_CLOSE, Response, may_begin_head, repair
from jiq_common.net.http.settings import MAX_RESPONSE_HEAD
from jiq_common.net.http.upload import ENDLESS, Upload

if TYPE_CHECKING:
    from jiq_common.net.http.backend import BackendConnection
    from jiq_common.net.http.connection import ClientConnection
    from jiq_common.net.http.exchange import Exchange


class Download:
    __slots__ = (
        "_backend",
        "_exchange",
        "_partial",
        "_left",
        "_decoder",
        "_in_chunks",
        "_reusable",
    )

    def __init__(self, backend: BackendConnection, exchange: Exchange) -> None:
        self._backend = backend
        self._exchange = exchange
        self._partial = b""
        # What is left of the body: bytes, CHUNKED or UNTIL_CLOSE. It is 0 before the final head.
        self._left = 0
        self._decoder: ChunkedDecoder | None = None
        self._in_chunks = self._reusable = False

    def feed(self, data: bytes) -> None:
        """Take bytes from the backend. Raises Malformed."""
        if self._left:
            return self._relay_body(b"", data)
        data, self._partial = self._partial + data, b""
        while data:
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
                return self._relay_final(response, data)
            if response.status == 101:
                return self._open_tunnel(response, data)
            self._relay_interim(response)

    def end_by_close(self) -> bool:
        """The backend has closed. Returns whether that completes the response."""
        if self._left != UNTIL_CLOSE:
            return False
        if self._in_chunks:
            self._exchange.client.write(LAST_CHUNK)
        return True

    def _relay_interim(self, response: Response) -> None:
        exchange = self._exchange
        wanted = not exchange.old_version
        if response.status == 100:
            self._backend.release_body(exchange)
            wanted = exchange.expects_continue and hop.EXPECT not in response.internal
            if wanted:
                exchange.expects_continue = False
        if wanted:
            exchange.client.write(b"HTTP/1.1 " + response.line + response.section)

    def _relay_final(self, response: Response, data: bytes) -> None:
        exchange, status, length = self._exchange, response.status, response.length
        if response.internal and self._worker_declined(response, data):
            return
        if not self._announce(status):
            return
        self._reusable = response.keep_alive
        if length >= 0:
            added = b"Content-Length: %d\r\n" % length
        elif exchange.old_version:
            added, exchange.keep_alive = b"", False
        else:
            added, self._in_chunks = CHUNKED_FIELD, True
        if status == 204 or status == 304 or exchange.method == b"HEAD":
            if status == 204 or length == UNTIL_CLOSE:
                added = b""
            if status == 204 and length not in (0, UNTIL_CLOSE):
                self._reusable = False  # the body that it announces may yet come
            length, self._in_chunks = 0, False
        section = exchange.without_own_fields(response.section)
        if b"\ndate:" not in section.lower():
            added += fields.date_field()
        added += exchange.begin(status)
        self._left = length
        self._decoder = ChunkedDecoder() if length == CHUNKED else None
        if length != len(data):
            self._backend.release_body(exchange)
        self._relay_body(b"HTTP/1.1 %b%b%b\r\n" % (response.line, section[:-2], added), data)

    def _announce(self, status: int) -> bool:
        """Tell the handler of the response. Returns whether it is still wanted."""
        exchange = self._exchange
        exchange.status = status
        exchange.client.handler.on_response(exchange)
        return self._backend.exchange is exchange

    def _worker_declined(self, response: Response, data: bytes) -> bool:
        exchange = self._exchange
        refusal = response.internal.get(hop.REFUSED) if response.status == 503 else None
        failure = response.internal.get(hop.DROPPED) if response.status == 502 else None
        reason = failure if refusal is None else refusal
        if reason is None or exchange.upstream is None or not exchange.upstream.is_worker:
            return False
        whole = response.length == len(data) or (exchange.method == b"HEAD" and not data)
        ending = Ending.DROPPED if refusal is None else Ending.REFUSED
        self._backend.give_up(ending, reason.decode("latin-1"), response.keep_alive and whole)
        return True

    def _relay_body(self, head: bytes, data: bytes) -> None:
        exchange, left, decoder = self._exchange, self._left, self._decoder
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
        exchange.client.write(head + (frame(data) + last if self._in_chunks else data))
        if done:
            self._backend.complete(exchange, self._reusable and not surplus)
        elif exchange.client.blocked:
            self._backend.pace()

    def _open_tunnel(self, response: Response, data: bytes) -> None:
        exchange = self._exchange
        if not exchange.upgrade or (exchange.upload is not None and not exchange.upload.done):
            raise Malformed("the backend switched protocols unasked")
        client = cast("ClientConnection", exchange.client)  # sub-requests cannot ask for it
        if client.gone:
            return self._backend.give_up(Ending.ABANDONED)
        if not self._announce(101):
            return
        exchange.unanswered = exchange.keep_alive = False
        self._left = UNTIL_CLOSE
        exchange.upload = upload = Upload(ENDLESS)
        upload.kept, upload.sink = None, self._backend
        head = b"HTTP/1.1 %b%bConnection: Upgrade\r\nUpgrade: %b\r\n%b\r\n" % (
            response.line,
            exchange.without_own_fields(response.section)[:-2],
            response.upgrade or exchange.upgrade,
            exchange.response_fields,
        )
        self._relay_body(head, data)
        client.read_unread()
