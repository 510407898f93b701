"""A client's connection takes streams, times them, and sends the client away without loss."""

import asyncio
import contextlib
from time import monotonic
from typing import Final

from jiq_common.http.exchange import Exchange
from jiq_common.http.forwarding import Sender
from jiq_common.http.frontend import Frontend, Session
from jiq_common.http.h2 import frames, limits
from jiq_common.http.h2.channel import Channel
from jiq_common.http.h2.compression import Pairs
from jiq_common.http.h2.frames import LAST_ID, Violation
from jiq_common.http.h2.limits import Allowance
from jiq_common.http.h2.server_stream import Host, ServerStream
from jiq_common.net import transports

# How long input is read and dropped before a close, lest a reset overtake the last response.
_LINGER: Final = 1.0
# A client acknowledges as it reads, and a closed socket would answer that with a reset. So one that
# may not have read its last response is waited for, until it has been silent this long.
_STILL_READING: Final = 10.0
# How long a client has to acknowledge the first GOAWAY. A slower one has its last streams refused.
_NOTICE: Final = 2.0
# A client that was sent away at once would be back before the listener has closed.
_BEFORE_NOTICE: Final = 0.15
_NOTICE_PING: Final = b"draining"
# A silent client that has calls open is pinged after this long, and has as long again to answer.
_KEEPALIVE: Final = 15.0

# The connection's states, in the order in which it goes through them
_OPEN: Final = 0
_WINDING_DOWN: Final = 1  # notice is about to be given
_NOTIFIED: Final = 2  # streams that were on their way are still taken
_LAST: Final = 3  # it closes after the present streams
_CLOSING: Final = 4
_LOST: Final = 5


class ClientConnection(Host, Session):
    def __init__(self, frontend: Frontend, sender: Sender, router: str | None) -> None:
        super().__init__(frontend, sender)
        self._router = router
        self._state = _OPEN
        self._streams: set[ServerStream] = set()
        self._last_id = 0  # of the streams that were taken
        self._resets = Allowance(limits.RESET_BURST, limits.RESET_RATE)
        self._resets_exceeded = self._paused = self._is_dismissed = False
        self._notified_at = self._head_since = self._reading_until = 0.0
        self._quiet_since = monotonic()
        self._unsent = 0
        self._silent_since = self._asked_at = 0.0  # zero if it has been heard since the last sweep

    def connection_made(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        self.frontend.add_session(self, True)
        if self.frontend.draining:
            self.wind_down()

    def data_received(self, data: bytes) -> None:
        if self.ended and self._reading_until:
            self._reading_until = monotonic() + _STILL_READING
        self._silent_since = self._asked_at = 0.0
        super().data_received(data)
        # Only now, so that a request goes on with as much of its body as has come.
        while self.arrivals:
            arrivals, self.arrivals = self.arrivals, []
            for stream in arrivals:
                stream.serve()
        if self.backlogged and not self._paused and not self.transport.is_closing():
            self._paused = True
            self.transport.pause_reading()

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._paused and not self.transport.is_closing():
            self._paused = False
            self.transport.resume_reading()

    def on_new_stream(self, stream_id: int) -> Channel | None:
        self._head_since = 0.0
        if self._resets_exceeded and self._state < _LAST:
            # A real client goes on over a new connection, and loses nothing.
            self.frontend.rejected["flood"] += 1
            self._take_no_more(frames.ENHANCE_YOUR_CALM, "too many streams were reset")
            if self.ended:
                return None
        if self._state >= _LAST or len(self.channels) >= limits.MAX_STREAMS:
            if self._state < _LAST:
                self.frontend.rejected["too-many-streams"] += 1
            self.writer.reset(stream_id, frames.REFUSED_STREAM)
            self.count_reset()
            return None
        self._last_id = stream_id
        stream = ServerStream(self, stream_id)
        self._streams.add(stream)
        return stream.channel

    def on_late_head(self, pairs: Pairs) -> None:
        if any(name == b":method" for name, _ in pairs):  # trailers may have crossed a reset
            raise Violation("it opened a stream out of order")

    def count_reset(self) -> None:
        self._resets_exceeded = not self._resets.spend(monotonic(), 1)

    def retire(self, stream: ServerStream) -> None:
        self._streams.discard(stream)
        if not self._streams:
            self._quiet_since = monotonic()
            if self._state < _CLOSING:
                self._reading_until = self._quiet_since + _STILL_READING
            if self._state == _LOST:
                self.frontend.remove_session(self)
            elif self._state == _LAST:
                self._close()

    # Going away (RFC 9113, section 6.8)

    def came_through(self, router: str) -> bool:
        return router == self._router

    def wind_down(self) -> None:
        self._is_dismissed = True
        if self._state == _OPEN:
            self._state = _WINDING_DOWN
            # Sweeps are left out on a busy machine, and a busy client never goes by itself.
            asyncio.get_running_loop().call_later(_BEFORE_NOTICE, self._on_notice_due)

    def last_exchanges(self) -> list[Exchange]:
        if not self._is_dismissed:
            return []
        return [stream.exchange for stream in self._streams if stream.exchange is not None]

    def _on_notice_due(self) -> None:
        if self._state == _WINDING_DOWN:
            self._give_notice(monotonic())

    def _give_notice(self, now: float) -> None:
        self._state, self._notified_at = _NOTIFIED, now
        self.say_goaway(LAST_ID, frames.NO_ERROR)
        self.writer.ping(_NOTICE_PING)
        self.flush()

    def on_ping(self, data: bytes, is_answer: bool) -> None:
        if not is_answer:
            self.has_pinged = True
        elif data == _NOTICE_PING and self._state == _NOTIFIED:
            if self._quiet_since <= self._notified_at:  # it has read all that came before the ping
                self._reading_until = 0.0
            self._take_no_more(frames.NO_ERROR, "")

    def _take_no_more(self, code: int, reason: str) -> None:
        self._state = _LAST
        self.say_goaway(self._last_id, code, reason)
        if not self._streams:
            self._close()

    def on_violation(self, error: Violation) -> None:
        is_flood = error.code == frames.ENHANCE_YOUR_CALM
        self.frontend.rejected["flood" if is_flood else "malformed"] += 1
        self._send_away(error.code, str(error))

    def _send_away(self, code: int, reason: str) -> None:
        self.say_goaway(self._last_id, code, reason)
        self._reading_until = 0.0
        self._close()

    def _close(self) -> None:
        self.flush()
        self._state, self._quiet_since = _CLOSING, monotonic()
        self.end_streams("")
        if self.transport.can_write_eof() and not self.transport.is_closing():
            with contextlib.suppress(OSError):
                self.transport.write_eof()

    def abort(self) -> None:
        if self._state != _LOST:
            self._state = _CLOSING
            transports.reset(self.transport)
            self.end_streams("")

    def eof_received(self) -> None:
        self.flush()
        self._state = _CLOSING
        self.end_streams("")

    def connection_lost(self, error: Exception | None) -> None:
        self._state = _LOST
        self.end_streams("")
        if not self._streams:
            self.frontend.remove_session(self)

    # Timeouts

    def sweep(self, now: float) -> None:
        for stream in list(self._streams):
            stream.sweep(now)
        self.has_pinged = False
        self._check_client(now)
        if self._state == _NOTIFIED and now - self._notified_at >= _NOTICE:
            self._take_no_more(frames.NO_ERROR, "")
        elif self._state < _CLOSING and self._head_is_late(now):
            self.frontend.rejected["header-timeout"] += 1
            self._send_away(frames.ENHANCE_YOUR_CALM, "the head took too long")
        elif self._state != _LOST and not self.channels:
            self._sweep_idle(now)

    def _check_client(self, now: float) -> None:
        """A call may be quiet for ever, so a client that has frozen must be found by asking."""
        patience = min(_KEEPALIVE, self.frontend.settings.idle_timeout)
        if self.blocked or not self._silent_since:  # a ping would wait behind what is unread
            self._silent_since, self._asked_at = now, 0.0
        elif self.ended or now - (self._asked_at or self._silent_since) < patience:
            return
        elif not any(channel.of_call for channel in self.channels.values()):
            self._silent_since, self._asked_at = now, 0.0
        elif self._asked_at:
            self.frontend.rejected["read-timeout"] += 1
            self.abort()
        else:
            self._asked_at = now
            self.writer.ping(b"anybody?")
            self.flush()

    def _head_is_late(self, now: float) -> bool:
        if self._paused or not self.reader.awaits_head:
            self._head_since = 0.0
            return False
        self._head_since = self._head_since or now
        return now - self._head_since >= self.frontend.settings.header_timeout

    def _sweep_idle(self, now: float) -> None:
        unsent = transports.unacknowledged(self.transport) if self._state == _CLOSING else 0
        if unsent != self._unsent:
            self._unsent, self._quiet_since = unsent, now
        quiet, limit = now - self._quiet_since, self.frontend.settings.idle_timeout
        if self._state == _OPEN and quiet >= limit:
            self._give_notice(now)
        elif self._state == _CLOSING:
            is_reading = unsent > 0 or now < self._reading_until
            if quiet >= (limit if is_reading else _LINGER):
                self.transport.abort()
