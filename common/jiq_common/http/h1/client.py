"""A connection to a backend carries one stream at a time."""

import asyncio
import contextlib
import os
import ssl
from typing import Final

from jiq_common.http.fields import Malformed
from jiq_common.http.h1.chunked import ChunkedDecoder, frame, last_chunk
from jiq_common.http.h1.codec import may_begin_response, read_response, write_request
from jiq_common.http.h1.writer import Writer
from jiq_common.http.head import STREAMED, UNSTATED, RequestHead, ResponseHead
from jiq_common.http.pool import Upstream
from jiq_common.http.settings import MAX_RESPONSE_HEAD
from jiq_common.http.stream import BackendStream, Listener
from jiq_common.net import keepalive, transports
from jiq_common.net.half_close import HalfClosedTls

# How long a backend has to read the last of what a tunnel's client sent.
_TUNNEL_FLUSH: Final = 30.0
_ONE_WRITE: Final = 16 * 1024  # any socket takes so much at once

# The connection's states
_DIALLING: Final = 0
_IDLE: Final = 1  # nothing is sent, though it may be reserved for a listener
_SENT: Final = 2  # the request's head is out, and not a byte has come back
_IN_HEAD: Final = 3
_IN_BODY: Final = 4
_TUNNEL: Final = 5
_CLOSED: Final = 6


class Keeper(Upstream):
    """This protocol is what a connection asks of its pool."""

    def release(self, connection: "BackendConnection") -> None:
        """Take back a connection that can carry another request."""
        raise NotImplementedError

    def closed_idle(self, connection: "BackendConnection") -> None:
        raise NotImplementedError


class BackendConnection(BackendStream):
    """It is an asyncio protocol, and itself the stream of its present request."""

    __slots__ = (
        "listener",
        "transport",
        "idle_since",
        "served",
        "_keeper",
        "_writer",
        "_state",
        "_sent",
        "_sent_all",
        "_in_chunks",
        "_asked_head",
        "_partial",
        "_left",
        "_decoder",
        "_reusable",
        "_paused",
        "_cut",
        "_tls",
        "_watch",
    )

    def __init__(self, keeper: Keeper, listener: Listener) -> None:
        super().__init__()
        # The pool sets these two.
        self.listener: Listener | None = listener
        self.idle_since = 0.0

        self.served = 0  # the streams before this one
        self._keeper = keeper
        self._state = _DIALLING
        self._paused = False
        self._tls: ssl.SSLObject | None = None
        self._watch: asyncio.TimerHandle | None = None
        # The request
        self._sent = 0  # bytes
        self._sent_all = self._in_chunks = self._asked_head = False
        self._cut: HalfClosedTls | None = None
        # The response
        self._partial = b""
        self._left = 0  # of the body: bytes, STREAMED, or UNSTATED for all until the close
        self._decoder: ChunkedDecoder | None = None
        self._reusable = False

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self._writer = Writer(transport)
        self._tls = transport.get_extra_info("ssl_object")

    def open(self) -> None:
        """Start work, once connecting can no longer time out.

        A timeout can come just after `connection_made`, and uvloop then closes without a word.
        """
        if self.transport.is_closing():
            return
        self._state = _IDLE
        self._watch_host_later()
        early, self._partial = self._partial, b""
        if self.listener is None:
            self._keeper.release(self)
        else:
            self.listener.on_backend_ready(self)
        if early:
            self.data_received(early)

    # The request

    def is_unproven(self) -> bool:
        # llama.cpp closes after a stream, and does not say so.
        return not self._sent or self._left == STREAMED

    def hand_to(self, listener: Listener) -> None:
        self.listener = listener
        listener.on_backend_ready(self)

    def is_lost(self, size: int, whole: bool) -> bool:
        # After a pause, the backend's close may lie unread. One write would show that it came
        # first (see `eof_received`), but a second fails as if the backend had died on the request.
        # On a new connection, an early answer may lie before the close.
        one_write = whole and size <= _ONE_WRITE
        if one_write or not self.served or not transports.has_left(self.transport):
            return False
        self.transport.abort()
        return True

    def send_request(
        self, head: RequestHead, length: int, fields: bytes, data: bytes, end: bool
    ) -> None:
        self._state = _SENT
        self._sent_all = end
        self._asked_head = head.method == b"HEAD"
        self._in_chunks = length == STREAMED
        if self._in_chunks:
            data = frame(data, end)
        data = write_request(head, head.host or self._keeper.authority, length, fields, data)
        self._sent = len(data)
        self._writer.write(data)

    def send_data(self, data: bytes, end: bool) -> None:
        self._send(frame(data, end) if self._in_chunks else data, end)

    def send_trailers(self, fields: bytes) -> None:
        self._send(last_chunk(fields) if self._in_chunks else b"", True)

    def _send(self, data: bytes, end: bool) -> None:
        self._sent += len(data)
        self._sent_all = end
        self._writer.write(data)

    def cut_request(self) -> bool:
        self._writer.flush()
        if self.transport.is_closing():
            return False
        try:
            if self.transport.can_write_eof():
                self.transport.write_eof()
            else:
                self._cut = HalfClosedTls(self.transport)
        except OSError:
            return False
        return True

    def pause_writing(self) -> None:
        self.blocked = True
        if self.listener is not None:
            self.listener.on_backend_blocked()

    def resume_writing(self) -> None:
        self.blocked = False
        if self.listener is not None:
            self.listener.on_backend_blocked()

    # The response

    def data_received(self, data: bytes) -> None:
        listener, state = self.listener, self._state
        if state == _DIALLING:  # a server that answers before it has read
            self._partial += data
        elif listener is None or state == _IDLE:  # bytes that answer nothing, such as a 408
            self._keeper.closed_idle(self)
            self.transport.abort()
        else:
            try:
                if state >= _IN_BODY:
                    self._read_body(listener, None, data)
                else:
                    self._read_head(listener, data)
            except Malformed as error:
                if self.listener is listener:
                    self._detach(False)
                    listener.on_invalid_response(str(error))

    def _read_head(self, listener: Listener, data: bytes) -> None:
        is_unproven, self._state = self._state == _SENT, _IN_HEAD
        if self._partial:
            data, self._partial = self._partial + data, b""
        elif is_unproven and self.served and not may_begin_response(data[:7]):
            # This may be no answer, but the excess of the last one, so a new connection is tried.
            return self.fail("it sent bytes that are not HTTP", seen=True, stale=True)
        while data and self.listener is listener:
            text, blank, data = data.partition(b"\r\n\r\n")
            if len(text) >= MAX_RESPONSE_HEAD or not (blank or may_begin_response(text)):
                raise Malformed("the response's head is too large, or is not HTTP")
            if not blank:
                self._partial = text
                return
            head = read_response(text)
            status, length = head.status, head.length
            if status < 200 and status != 101:
                listener.on_interim(head)
                continue
            self._state = _IN_BODY
            self._reusable = b"close" not in head.options
            if status == 101:
                self._state, self._in_chunks, length = _TUNNEL, False, UNSTATED
            elif status == 204 or status == 304 or self._asked_head:
                if status == 204 and length != 0 and length != UNSTATED:
                    self._reusable = False  # the body that it announces may yet come
                length = 0
            elif length == STREAMED:
                self._decoder = ChunkedDecoder(head.options)
            self._left = length
            return self._read_body(listener, head, data)

    def _read_body(self, listener: Listener, head: ResponseHead | None, data: bytes) -> None:
        """Pass on `data`, with the `head` if that has just come."""
        left, decoder = self._left, self._decoder
        end, trailers = False, b""
        if decoder is not None:
            try:
                data = decoder.feed(data)
            except Malformed:
                if head is not None:  # the outcome must not depend on how the bytes were cut
                    listener.on_response(head, b"", False)
                raise
            trailers = decoder.trailers
            if decoder.done and not trailers:
                end = True
                self._detach(not decoder.rest)
        elif len(data) < left:
            self._left = left - len(data)
        elif left != UNSTATED:
            end = True
            self._detach(len(data) == left)
            if len(data) > left:
                data = data[:left]
        if head is not None:
            listener.on_response(head, data, end)
        else:
            listener.on_response_data(data, end)
        if trailers and decoder is not None and self.listener is listener:
            self._detach(not decoder.rest)
            listener.on_response_trailers(trailers)

    def pause(self, paused: bool) -> None:
        if paused != self._paused and not self.transport.is_closing():
            self._paused = paused
            if paused:
                self.transport.pause_reading()
            else:
                self.transport.resume_reading()

    # The end

    def reset(self) -> None:
        self._detach(False)

    def _watch_host_later(self) -> None:
        self._watch = asyncio.get_running_loop().call_later(keepalive.PROBE_EVERY, self._watch_host)

    def _watch_host(self) -> None:
        if self.transport.is_closing():
            return
        self._watch_host_later()
        if keepalive.has_vanished(self.transport.get_extra_info("socket")):
            self.fail("its host does not answer", seen=True, stale=False)

    def fail(self, reason: str, seen: bool, stale: bool) -> None:
        listener = self.listener
        if listener is not None:
            self._detach(False)
            listener.on_backend_reset(reason, seen, stale)

    def _detach(self, in_step: bool) -> None:
        """End the stream. `in_step` says that the response ended where the bytes did."""
        state = self._state
        self.listener = self._decoder = None
        self.served += 1
        if in_step and self._reusable and self._sent_all and not self.blocked:
            self._state = _IDLE
            if self._paused:
                self.pause(False)
            self._keeper.release(self)
        elif state == _TUNNEL:
            self._state = _CLOSED
            self._writer.flush()
            self.transport.close()
            if self.transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(_TUNNEL_FLUSH, self.transport.abort)
        elif state != _DIALLING:  # one that is still connecting can serve the next request
            self._state = _CLOSED
            self._writer.flush()
            if self._cut is not None:
                self._cut.close()
                self._cut = None
            if self._tls is None:
                self.transport.abort()
            else:  # asyncio's TLS raises if it is aborted while it hands over its last bytes
                asyncio.get_running_loop().call_soon(self.transport.abort)

    def eof_received(self) -> None:
        # A FIN acknowledges all that came before it. So if it left the whole request
        # unacknowledged, the backend had closed before the request reached it.
        self._writer.flush()
        origin = self._keeper.origin
        crossed = (
            self._state == _SENT
            and not (origin.tls or origin.address.path)
            and transports.unacknowledged(self.transport) >= self._sent
        )
        self._closed(clean=True, seen=self._state >= _SENT and not crossed)

    def connection_lost(self, error: Exception | None) -> None:
        if self._watch is not None:
            self._watch.cancel()
        if error is not None and _SENT <= self._state < _CLOSED and not self._keeper.origin.tls:
            self._read_last_words()
        self._closed(clean=error is None, seen=self._state >= _SENT)

    def _read_last_words(self) -> None:
        """A write failed, as when a backend answers 413 and closes. Its answer may be waiting."""
        self._sent_all = False
        with contextlib.suppress(OSError, ValueError, AttributeError):
            descriptor = self.transport.get_extra_info("socket").fileno()
            if data := os.read(descriptor, MAX_RESPONSE_HEAD):
                self.data_received(data)

    def _read_to_close_notify(self, tls: ssl.SSLObject) -> bool:
        """Pass on what TLS still holds, and say whether the backend's close_notify follows.

        The loops do not tell that alert from a cut, and uvloop drops what came during a pause.
        """
        try:
            while self.listener is not None and (data := tls.read(_ONE_WRITE)):
                self.data_received(data)
        except ssl.SSLError as error:
            return isinstance(error, ssl.SSLZeroReturnError)
        return True

    def _closed(self, clean: bool, seen: bool) -> None:
        if self._tls is not None and self._cut is None and _SENT <= self._state < _CLOSED:
            self._sent_all = False  # so that it is not kept
            # Without the alert, a body that ends with the connection may be a part (RFC 9112, 9.8).
            clean = self._read_to_close_notify(self._tls) or (clean and self._state == _TUNNEL)
        listener = self.listener
        if listener is None:
            self._keeper.closed_idle(self)
        elif self._cut is not None:
            self._cut.await_close(lambda: self.fail("it closed", seen=True, stale=False))
        elif clean and self._state >= _IN_BODY and self._left == UNSTATED:
            self._detach(False)
            listener.on_response_data(b"", True)
        else:
            self.fail("it closed early", seen, stale=self.served > 0 and self._state <= _SENT)
