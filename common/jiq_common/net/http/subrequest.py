"""Requests that a handler makes up, and that then travel like any other."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Callable
from typing import NamedTuple

from jiq_common.net.http import fields
from jiq_common.net.http.client import Client, discard
from jiq_common.net.http.exchange import Exchange
from jiq_common.net.http.fields import Malformed
from jiq_common.net.http.handler import Handler

_is_start = re.compile(rb"%b /[!-~\x80-\xff]*" % fields.TOKEN).fullmatch
_are_fields = re.compile(rb"(?:%b:%b\r\n)*" % (fields.TOKEN, fields.VALUE)).fullmatch
_TEXT = [(b"Content-Type", b"text/plain; charset=utf-8")]


class Result(NamedTuple):
    status: int
    fields: list[tuple[bytes, bytes]]
    body: bytes


def subrequest(
    parent: Exchange,
    handler: Handler,
    method: bytes,
    target: bytes,
    more_fields: bytes,
    body: bytes,
    on_result: Callable[[Result], None],
    max_body: int,
) -> Exchange:
    """An exchange from `parent`'s client, not yet started, whose answer goes to `on_result`.

    `target` is a path, and the host is the parent's. Raises ValueError if any part is malformed.
    """
    start = b"%b %b" % (method, target)
    if not _is_start(start) or not _are_fields(more_fields):
        raise ValueError("the method, the path or a header is malformed")
    if body or method in (b"POST", b"PUT", b"PATCH"):
        more_fields += b"Content-Length: %d\r\n" % len(body)
    if request_id := parent.header(b"x-request-id"):
        more_fields += b"X-Request-Id: %b\r\n" % request_id
    collector = _Collector(parent.client, handler, on_result, max_body)
    try:
        # As HTTP/1.0, so that the response comes without interim heads or chunks.
        head = b"%b HTTP/1.0\r\nHost: %b\r\n%b\r\n" % (start, parent.host, more_fields)
        exchange = collector.exchange = Exchange(collector, head)
    except Malformed as error:
        raise ValueError(str(error)) from None
    if exchange.length != len(body):
        raise ValueError("Content-Length is set from the body; leave it out")
    exchange.forwarded, exchange.from_dispatcher = parent.forwarded, parent.from_dispatcher
    exchange.internal = {}
    if exchange.upload is not None:
        exchange.upload.feed(body)
    collector.relay.enlist(collector)
    return exchange


class _Collector(Client):
    __slots__ = ("_on_result", "_room", "_head", "_body")

    def __init__(
        self, parent: Client, handler: Handler, on_result: Callable[[Result], None], max_body: int
    ) -> None:
        super().__init__(parent.relay, parent.host, parent.scheme, parent.trusted)
        self.handler = handler
        self.write = self._collect
        self._on_result = on_result
        self._room = max_body
        self._head = b""
        self._body = bytearray()

    def _collect(self, data: bytes) -> None:
        if not self._head:
            self._head, _, data = data.partition(b"\r\n\r\n")
        self._body += data
        if len(self._body) > self._room:
            self.write = discard
            asyncio.get_running_loop().call_soon(self._stop_oversized)

    def _stop_oversized(self) -> None:
        if self.exchange is not None and not self.gone:
            self.abort()
            self._report_oversized()

    def _report_oversized(self) -> None:
        self._on_result(Result(502, _TEXT, b"the response exceeds %d bytes\n" % self._room))

    def finish(self, exchange: Exchange) -> None:
        self.exchange = None
        self.relay.delist(self)
        if self.gone:
            return
        if len(self._body) > self._room:
            return self._report_oversized()
        pairs = fields.pairs(fields.without(self._head + b"\r\n\r\n", (b"connection",)))
        self._on_result(Result(exchange.status, pairs, bytes(self._body)))

    def break_off(self, exchange: Exchange) -> None:
        self.exchange = None
        self.relay.delist(self)
        self._on_result(Result(502, _TEXT, b"the response broke off\n"))

    def abort(self) -> None:
        if self.exchange is not None and not self.gone:
            self.gone = True
            self.write = discard
            self.exchange.client_left()
