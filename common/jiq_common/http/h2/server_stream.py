"""Each stream of a client's connection is a request, or a gRPC call."""

import asyncio
import math
from time import monotonic
from typing import Final

from jiq_common import causes
from jiq_common.http import grpc, hop
from jiq_common.http.access_log import CLIENT_LEFT
from jiq_common.http.answers import proxy_status
from jiq_common.http.body import Body
from jiq_common.http.exchange import PLAIN_TEXT, Exchange
from jiq_common.http.fields import Malformed, date_field, lookup
from jiq_common.http.forwarding import Sender
from jiq_common.http.frontend import Frontend
from jiq_common.http.h2 import frames, heads
from jiq_common.http.h2.channel import Channel, Receiver
from jiq_common.http.h2.compression import Pairs
from jiq_common.http.h2.connection import Connection
from jiq_common.http.h2.frames import name_of
from jiq_common.http.h2.limits import NARROW_WINDOW
from jiq_common.http.head import ResponseHead
from jiq_common.http.states import DISCARDING
from jiq_common.http.stream import ClientStream

# How long the rest of an upload is read and dropped after its answer. RFC 9113 allows a reset at
# once, but some clients then discard the answer, as curl 7.88 does.
_LINGER: Final = 5.0


def _proxy_status_in(head: ResponseHead) -> bytes:
    why = lookup(head.fields, b"proxy-status")
    return b"proxy-status: %b\r\n" % why if why else b""


class Host(Connection):
    """This protocol is what a stream asks of its connection."""

    def __init__(self, frontend: Frontend, sender: Sender) -> None:
        super().__init__(False, frontend.settings.max_header_size)
        self.frontend = frontend
        self.sender = sender
        self.arrivals: list[ServerStream] = []  # to be served when the present input is read
        self.has_pinged = False  # since the last sweep

    def count_reset(self) -> None:
        raise NotImplementedError

    def retire(self, stream: "ServerStream") -> None:
        """Its exchange is over, and nothing is left to send."""
        raise NotImplementedError


class ServerStream(ClientStream, Receiver):
    __slots__ = ("channel", "_host", "_exchange", "_call", "_answered", "_timer", "_quiet_since")

    def __init__(self, host: Host, stream_id: int) -> None:
        super().__init__()
        self.channel = Channel(host, stream_id, self)
        self._host = host
        self._exchange: Exchange | None = None
        self._call: grpc.Call | None = None
        self._answered = False  # the final head has gone out
        self._timer: asyncio.TimerHandle | None = None
        self._quiet_since = 0.0

    @property
    def exchange(self) -> Exchange | None:
        return self._exchange

    # The request

    def on_head(self, pairs: Pairs, end: bool) -> None:
        host, self.channel.has_head = self._host, True
        try:
            head = heads.read_request(pairs, end, host.frontend.settings.max_header_size)
        except Malformed as error:
            host.frontend.record_refusal(host.sender.host, error.status, causes.of_kind(error.kind))
            as_status = heads.is_call(pairs) and hop.FROM not in dict(pairs)
            return self._refuse(error, as_status, (b":method", b"HEAD") in pairs)
        self._exchange = Exchange(self, host.sender, head, host.frontend.settings)
        self.channel.expected = head.length
        if isinstance(head, grpc.Call):
            self._call, self.channel.of_call = head, True
            if head.deadline != math.inf:
                left = head.deadline - monotonic()
                self._timer = asyncio.get_running_loop().call_later(left, self._on_deadline)
        if end or head.length != 0:  # an empty body is believed only at its end
            host.arrivals.append(self)

    def serve(self) -> None:
        if self._call is not None and monotonic() >= self._call.deadline:
            self._on_deadline()
        elif self._exchange is not None:
            self._host.frontend.serve(self._exchange)

    def on_data(self, data: bytes, end: bool) -> None:
        exchange = self._exchange
        if self.channel.sent_all:
            if end:
                # curl 7.88 ends an upload at an early answer, and then waits until a frame comes.
                self._host.writer.ping(b"answered")
                self._host.flush_soon()
                self._stop_lingering()
        elif exchange is not None and exchange.body is not None:
            exchange.on_request_data(data, end)
        elif exchange is not None:
            self._host.arrivals.append(self)

    def on_trailers(self, fields: bytes) -> None:
        exchange = self._exchange
        if exchange is not None and exchange.body is not None and not self.channel.sent_all:
            exchange.on_request_trailers(fields)
        else:
            self.on_data(b"", True)

    def pause(self, paused: bool) -> None:
        body = self._exchange.body if self._exchange is not None else None
        share = self.channel.share
        # A large body that is not spooled is under no budget but its connection's.
        if body is not None and type(body) is Body and not 0 <= body.length <= NARROW_WINDOW:
            if body.pending:
                paused = True
            elif body.size > NARROW_WINDOW and not body.complete and share.is_crowded_out:
                body.replayable = False
        self.channel.pause(paused)

    # The response

    def send_interim(self, head: ResponseHead) -> None:
        self.channel.send_head(heads.write_response(head.status, head.fields), False)

    def send_response(self, head: ResponseHead, fields: bytes, data: bytes, end: bool) -> None:
        status, own, call = head.status, None, self._call
        if call is not None:
            own = grpc.status_in(head.fields)
            upstream = self._exchange.upstream if self._exchange is not None else None
            self.channel.verbatim = upstream is not None and upstream.origin.http2
        if status == 502 and call is not None and call.reset is not None:
            self._pass_reset(call.reset, fields + _proxy_status_in(head))
        elif status != 200 and own is None and self._wants_statuses:
            is_text = (lookup(head.fields, b"content-type") or b"").startswith(b"text/plain")
            message = b"HTTP %d: %b" % (status, data) if is_text and data else b"HTTP %d" % status
            cause = self._exchange.cause if self._exchange is not None else ""
            self._end_call(grpc.status_for(status, cause), message, fields + _proxy_status_in(head))
        else:
            # A call that breaks off still ends with a status, which a length would forbid.
            if head.length >= 0 and status != 204 and (end or not self._wants_statuses):
                fields += b"content-length: %d\r\n" % head.length
            self._send_head(status, head.fields + fields, data, end)
            if end and status == 200:
                self._count(own)
        if end:
            self._finish()

    def _send_head(self, status: int, fields: bytes, data: bytes, end: bool) -> None:
        self._answered = True
        block = heads.write_response(status, fields, self.channel.verbatim)
        self.channel.send_head(block, end and not data)
        if data:
            self.channel.send_data(data, end)

    def send_data(self, data: bytes, end: bool) -> None:
        self.channel.send_data(data, end)
        if end:
            self._finish()

    def send_trailers(self, fields: bytes) -> None:
        self.channel.send_trailers(fields)
        if self._call is not None:
            self._count(grpc.status_in(fields))
        self._finish()

    def on_blocked(self, blocked: bool) -> None:
        self.blocked = blocked
        self.channel.moved = True
        if self._exchange is not None:
            self._exchange.on_client_blocked()

    def on_sent(self) -> None:
        self.blocked = False
        if self.channel.received_all or self._call is not None:
            self._stop_lingering()
        else:
            self._quiet_since = monotonic()
            self.channel.pause(False)

    def _stop_lingering(self) -> None:
        self.channel.close(frames.NO_ERROR)
        if self._exchange is None:
            self._host.retire(self)

    # gRPC

    @property
    def _wants_statuses(self) -> bool:
        """A dispatcher must see a worker's refusal as it is, to try another worker."""
        return self._call is not None and hop.FROM not in self._call.internal

    def _count(self, status: int | None) -> None:
        call, exchange = self._call, self._exchange
        if call is not None and exchange is not None and status is not None and call.status is None:
            call.status = status
            # The client chose the deadline, so to miss it is no fault of the worker's.
            gave_up = status == grpc.DEADLINE_EXCEEDED and call.is_late
            exchange.restate(CLIENT_LEFT if gave_up else grpc.counts_as(status))

    def _end_call(self, status: int, message: bytes, fields: bytes = b"") -> None:
        if self._call is not None and self._call.status is None:
            self._call.status = status
        fields += grpc.status_fields(status, message)
        if self._answered:
            self.channel.send_trailers(fields)
        else:
            self._send_head(200, grpc.CONTENT_TYPE + fields, b"", True)

    def _pass_reset(self, code: int, fields: bytes = b"") -> None:
        if self._wants_statuses:
            message = f"the server reset the stream with {name_of(code)}".encode()
            self._end_call(grpc.status_for_reset(code), message, fields)
        else:
            self.channel.close(grpc.APPS_RESET + code)

    def _on_deadline(self) -> None:
        if self._exchange is not None and not self.channel.closed:
            self._exchange.blame(causes.DEADLINE)
            if not self.blocked:
                why = self._proxy_status(causes.DEADLINE, 504)
                self._end_call(grpc.DEADLINE_EXCEEDED, b"the deadline passed", why)
            self._leave(frames.CANCEL, 0)

    # The end

    def _proxy_status(self, cause: str, status: int) -> bytes:
        """RFC 9209 allows it in trailers only if the head had it too."""
        to_dispatcher = self._exchange is not None and self._exchange.from_dispatcher
        return b"" if self._answered else proxy_status(cause, status, to_dispatcher)

    def _finish(self) -> None:
        exchange, self._exchange = self._exchange, None
        if self._timer is not None:
            self._timer.cancel()
        frontend = self._host.frontend
        if (
            frontend.access_log is not None or frontend.tracer is not None
        ) and exchange is not None:
            frontend.record(exchange)
        if self.channel.closed:
            self._host.retire(self)

    def reset(self) -> None:
        if self._call is not None and self._call.reset is not None and not self.channel.closed:
            self._pass_reset(self._call.reset)
        elif self._wants_statuses and not self.channel.closed:
            self._end_call(grpc.UNAVAILABLE, b"the response broke off")
        elif not self.channel.sent_all:
            self.channel.close(frames.INTERNAL_ERROR)
        self._finish()

    def abort(self) -> None:
        self._leave(frames.CANCEL, 0)

    def on_reset(self, code: int, reason: str) -> None:
        # A dispatcher passes on the resets of all its clients, and has limited each of them.
        exchange = self._exchange
        if not self._answered and not (exchange is not None and exchange.from_dispatcher):
            self._host.count_reset()
        self._leave(code, 0)

    def on_malformed(self, error: Malformed) -> None:
        self._refuse(error, self._wants_statuses)

    def _refuse(self, error: Malformed, as_status: bool, asked_head: bool = False) -> None:
        self._host.frontend.rejected[error.kind] += 1
        self._host.count_reset()
        answered, text = self._answered, f"{error}\n".encode()
        cause = causes.of_kind(error.kind)
        why = self._proxy_status(cause, error.status)
        if self._exchange is not None:
            self._exchange.blame(cause)
        if as_status and error.status != 400:
            self._end_call(grpc.status_for(error.status), text, why)
        elif not answered:
            # What is malformed must end in a reset, so that response is left open for one.
            kind = PLAIN_TEXT
            if self._exchange is not None:
                kind, text = self._exchange.error_page(error.status, text)
                asked_head = self._exchange.head.method == b"HEAD"
            fields = b"Content-Type: %b\r\nContent-Length: %d\r\n" % (kind, len(text))
            text = b"" if asked_head else text
            self._send_head(error.status, fields + why + date_field(), text, error.status != 400)
        self._leave(frames.PROTOCOL_ERROR, 0 if answered else error.status)

    def _leave(self, code: int, refusal: int) -> None:
        if not self.channel.sent_all:
            self.channel.close(code)
        self.blocked = False
        exchange, call = self._exchange, self._call
        if exchange is None:
            return self._finish()
        if call is not None and not refusal:
            call.status = grpc.DEADLINE_EXCEEDED if call.is_late else grpc.CANCELLED
            refusal = CLIENT_LEFT
            if call.is_late:
                exchange.blame(causes.DEADLINE)
        exchange.on_client_left(refusal)

    def sweep(self, now: float) -> None:
        exchange, channel = self._exchange, self.channel
        if channel.sent_all and not channel.closed:
            return self._stop_lingering() if now - self._quiet_since >= _LINGER else None
        if channel.moved:
            channel.moved, self._quiet_since = False, now
        stalled = now - self._quiet_since >= self._host.frontend.settings.idle_timeout
        if self.blocked:
            if stalled:
                self._host.frontend.rejected["read-timeout"] += 1
                if exchange is not None:
                    exchange.blame(causes.READ_TIMEOUT)
                self.abort()
        elif exchange is None or (channel.closed and exchange.state == DISCARDING):
            return  # the backend has until the deadline that `hold_after_leave` set
        elif channel.closed:  # an HTTP error has ended the call, and its body goes on
            if now - self._quiet_since >= _LINGER:
                exchange.on_client_left(0)
        elif not self._awaits_body(exchange):
            self._quiet_since = now
            if self._may_rest(exchange):
                exchange.keep_alive()
            else:
                exchange.sweep(now)
        elif stalled:
            self._refuse(Malformed("the body stalled", 408, "body-timeout"), False)

    def _may_rest(self, exchange: Exchange) -> bool:
        """This says whether it is a call that both ends still attend, so that its silence is no
        fault.

        One with no answer yet may have hung, unless its client pings. A dispatcher judges that.
        """
        if self._call is None or not self._call.is_attended:
            return False
        return self._answered or self._host.has_pinged or exchange.from_dispatcher

    def _awaits_body(self, exchange: Exchange) -> bool:
        if exchange.body is None:
            return not self.channel.received_all
        # A call that streams its messages may rightly fall silent.
        return exchange.awaits_body and not self.channel.paused and self._call is None
