"""Judge: the core is told how an attempt went, and may then place the request again."""

import time
from email.utils import mktime_tz, parsedate_tz
from functools import partial
from time import monotonic
from typing import Final

from jiq_common import causes
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.http.access_log import CLIENT_LEFT
from jiq_common.http.fields import lookup
from jiq_common.http.head import ResponseHead
from jiq_dispatcher.config.settings import Settings
from jiq_dispatcher.inference.routing import Inference
from jiq_dispatcher.pipeline.admit import Admission
from jiq_dispatcher.pipeline.move import Mover
from jiq_dispatcher.pipeline.released import Released
from jiq_dispatcher.pipeline.ticket import CLOSED, WAITING, Ticket
from jiq_dispatcher.pipeline.wait import Wait
from jiq_dispatcher.stats.counters import Counters

# Any client can provoke these, at any worker and without work, so they are left out of the times.
UNTIMED: Final = frozenset({101, 400, 414, 417, 431, 501, 505})


class Judge:
    def __init__(
        self,
        core: DispatcherCore,
        counters: Counters,
        admission: Admission,
        wait: Wait,
        mover: Mover,
        inference: Inference | None,
    ) -> None:
        self._core = core
        self._counters = counters
        self._admission = admission
        self._wait = wait
        self._mover = mover
        self._inference = inference

    def configure(self, settings: Settings) -> None:
        self._times = self._counters.under(self._core.policy.name)
        self._server_timing = settings.server_timing
        self._releases_websockets = settings.websocket_slot == "release"
        self.watches_responses = self._server_timing or self._releases_websockets

    def on_response(self, ticket: Ticket, head: ResponseHead) -> bool:
        """See the head of the answer. Return True if the slot is given back at this point."""
        exchange = ticket.exchange
        upload = ticket.upload
        if upload is not None and upload.exhausted and not self._mover.keeps_body(ticket):
            upload.close()  # it will not be sent again, and the answer may take long
        if self._server_timing and ticket.hop is not None:
            exchange.response_fields += b"Server-Timing: wait;dur=%.3f, %b;dur=%.3f\r\n" % (
                (exchange.forwarded_at - exchange.queued_at) * 1e3,
                ticket.hop.timing,
                (monotonic() - exchange.forwarded_at) * 1e3,
            )
        if exchange.status == 101:
            releases = self._releases_websockets
        else:
            route = ticket.route
            releases = route is not None and route.release_slot and exchange.status < 300
        if not (releases and exchange.is_streaming):
            return False
        exchange.hold_after_leave = 0.0
        if ticket.answer is not None:
            ticket.answer.is_on_its_own = True
            self._stop_watching(ticket, causes.ABANDONED)
        self._core.finish(monotonic(), ticket, causes.OK)
        upload, ticket.upload = ticket.upload, None
        self._admission.close(ticket)
        if upload is not None or ticket.answer is not None:
            first = partial(self._time_first_token, ticket)
            exchange.owner = Released(upload, first, partial(self._on_released_end, ticket))
        return True

    def _on_released_end(self, ticket: Ticket) -> None:
        if ticket.answer is not None and ticket.answer.begun:  # a whole answer begins as it ends
            self._time_first_token(ticket)
        self._admission.count_usage(ticket)

    def _time_first_token(self, ticket: Ticket) -> None:
        model, ticket.model = ticket.model, ""
        if model and self._inference is not None:
            self._inference.time_first_token(model, monotonic() - ticket.exchange.started)

    def on_first_token(self, ticket: Ticket) -> None:
        now = monotonic()
        if self._inference is not None and ticket.exchange.status < 300:
            if ticket.model:  # else it has moved
                self._time_first_token(ticket)
                self._time_start(ticket, now)
            if ticket.answer is not None and not ticket.answer.is_stream:
                _count_tokens(ticket)
            self._core.first_token(now, ticket)

    def _time_start(self, ticket: Ticket, began: float) -> None:
        if not (ticket.is_timed or ticket.slot_free):
            ticket.is_timed, exchange = True, ticket.exchange
            waited = ticket.attempt.sent - exchange.queued_at
            self._admission.traffic.time(ticket, ticket.route, waited, began - exchange.started)

    def on_end(self, ticket: Ticket, ending: str) -> None:
        now, exchange = monotonic(), ticket.exchange
        if ticket.answer is not None:
            self._stop_watching(ticket, ending)
            if ticket.state == CLOSED:  # its client has left before a move was ready
                self._core.finish(now, ticket, causes.ABANDONED)
                return
        status = exchange.status
        answered = ending == causes.COMPLETE and status < 500 and status not in UNTIMED
        if answered and not ticket.slot_free:
            waited, started = ticket.attempt.sent - exchange.queued_at, exchange.started
            first_byte = ticket.first_data_at - started
            self._times.add_times(ticket.attempt.pool, waited, first_byte, now - started)
            self._time_start(ticket, ticket.first_data_at or now)
        if ticket.tenant and not ticket.slot_free:
            self._admission.traffic.hold(ticket.tenant, now - ticket.attempt.sent)
        if answered and status < 400:
            if ticket.model:
                self.on_first_token(ticket)
            _count_tokens(ticket)
            self._admission.close(ticket)
            self._core.finish(now, ticket, causes.OK)
        elif self._report_failure(now, ticket, _cause_of(ticket, ending)):
            ticket.state = WAITING
        else:
            self._mover.give_up(ticket)
            exchange.fail(ending)
            self._admission.close(ticket)

    def _stop_watching(self, ticket: Ticket, ending: str) -> None:
        if ticket.hop is not None and ticket.hop.silence is not None:
            ticket.hop.silence.remove(ticket.exchange, ending)

    def _report_failure(self, now: float, ticket: Ticket, cause: str) -> bool:
        """Return True if the core will decide on the request again."""
        exchange = ticket.exchange
        if cause in causes.FAILURES:
            self._counters.failures[cause] += 1
            self._counters.stale_tokens += cause == causes.REFUSED and ticket.attempt.token != 0
        pause = asked_pause(exchange.error_fields)
        has_head = ticket.answer is not None and ticket.answer.has_answered
        is_held = exchange.unanswered and exchange.replayable
        moves = is_held and self._mover.moves(ticket, cause)
        try:
            return self._core.finish(now, ticket, cause, pause, is_held and not has_head, moves)
        except Exception:
            self._wait.survive_policy([ticket])
            return True


def _count_tokens(ticket: Ticket) -> None:
    if ticket.answer is not None:
        ticket.attempt.tokens = max(ticket.answer.usage.completion_tokens, 1)


def _cause_of(ticket: Ticket, ending: str) -> str:
    """Say why an attempt was no success, for the core and the metrics."""
    exchange = ticket.exchange
    status = exchange.status
    if ending == causes.ABANDONED and exchange.unanswered and exchange.body_bytes:
        return ending  # a move has found nothing left to write
    if ending == causes.ABANDONED or (ending == causes.COMPLETE and status == CLIENT_LEFT):
        # An engine that hangs may well have sent its head, and events with no content.
        begun = ticket.answer.begun if ticket.answer is not None else exchange.body_bytes > 0
        # A 4xx here is the client's own doing.
        silent = not begun and status in (0, 200, CLIENT_LEFT)
        return causes.UNANSWERED if silent else causes.ABANDONED
    if ending != causes.COMPLETE:
        return exchange.cause_of(ending)
    if status == 101:  # a WebSocket's life is no service time
        return causes.ABANDONED
    if status < 500 or status in UNTIMED:
        return causes.DECLINED
    return causes.STREAM_ERROR if exchange.cause == causes.STREAM_ERROR else causes.APP_ERROR


def asked_pause(fields: bytes) -> float:
    """Return the seconds that Retry-After asks for, as a number or a date, or else 0."""
    value = (lookup(fields, b"retry-after") or b"")[:40]
    if value.isdigit():
        return float(value)
    try:
        date = parsedate_tz(value.decode("latin-1"))
        return max(mktime_tz(date) - time.time(), 0.0) if date else 0.0
    except (ValueError, OverflowError):
        return 0.0
