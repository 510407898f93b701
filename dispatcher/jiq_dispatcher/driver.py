"""Joins the relay and the control links to the core.

A request's way: `on_request` submits it, `settle` forwards it once the core has decided, and
`on_end` reports how that went. None of them makes a task, a future or a timer for it.
"""

import asyncio
import logging
from bisect import bisect_left
from collections.abc import Callable
from time import monotonic
from typing import Any

from jiq_common.core.dispatcher import DispatcherCore
from jiq_common.core.messages import Outbox
from jiq_common.core.request import (
    ABANDONED,
    DROPPED,
    ERROR,
    NO_WORKER,
    OK,
    QUEUE_FULL,
    QUEUE_TIMEOUT,
    REFUSED,
    UNREACHABLE,
    Request,
)
from jiq_common.core.timing import BEAT, NEVER
from jiq_common.errors import UsageError
from jiq_common.net import hop
from jiq_common.net.control.security import Security
from jiq_common.net.http.access_log import CLIENT_LEFT
from jiq_common.net.http.exchange import Exchange
from jiq_common.net.http.handler import Ending, Handler
from jiq_dispatcher.batches import Batches
from jiq_dispatcher.hops import hop_to_worker
from jiq_dispatcher.routes import AmbiguousPath, find_route
from jiq_dispatcher.settings import Settings
from jiq_dispatcher.tally import BOUNDS, Tally

log = logging.getLogger(__name__)

OVERLOADED = "overloaded"
REJECTIONS = {
    NO_WORKER: b"no worker can take the request\n",
    QUEUE_FULL: b"too many requests wait for a slot\n",
    QUEUE_TIMEOUT: b"no slot came free in time\n",
    OVERLOADED: b"the dispatcher holds too many requests\n",
}

_COMPLETE = Ending.COMPLETE
_OUTCOMES = {
    Ending.COMPLETE: ERROR,
    Ending.TIMED_OUT: ERROR,
    Ending.UNREACHABLE: UNREACHABLE,
    Ending.REFUSED: REFUSED,
    Ending.DROPPED: DROPPED,
    Ending.BROKEN: DROPPED,
    Ending.ABANDONED: ABANDONED,
}
# Any client can provoke these, so they say nothing about a worker's health.
_CLIENTS_DOING = (501, 505)
_FULL = hop.FULL.decode()
_RELEASE_FIELD = b"jiq-release: 1\r\n"
_TIMER_STEP = 0.001  # uvloop's; a shorter delay would spin


class Driver(Handler):
    """While a request is open, it and its exchange are each other's `context`."""

    def __init__(self, core: DispatcherCore, settings: Settings, security: Security) -> None:
        self.core = core
        self.tally = Tally()
        self.open_requests = 0
        self.send_all: Callable[[Outbox], None] = lambda outbox: None
        self._security = security
        self._decided = core.decided
        self._outbox = core.outbox
        self._batches = Batches(self)
        self._gathered: list[Request] = []
        self._gather_until = NEVER
        self._loop = asyncio.get_running_loop()
        self._next_beat = self._alarm = monotonic() + BEAT
        self._timer = self._loop.call_later(BEAT, self._on_timer)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """Call this after a change of policy, too."""
        self.settings = settings
        self._counts = self.tally.policies[self.core.policy.name]
        self._max_requests = settings.max_requests
        self._plain = not (settings.routes or settings.batch_path or settings.batch_window)
        self._batch_path = (settings.batch_path or "").encode()
        self._server_timing = settings.server_timing
        self._releases_websockets = settings.websocket_slot == "release"

    def close(self) -> None:
        self._timer.cancel()
        for worker in self.core.workers.values():
            if worker.context is not None:
                self.core.forgotten.append(worker)
        self._close_forgotten()

    # From the relay

    def on_request(self, exchange: Exchange) -> None:
        if self._plain and self.open_requests < self._max_requests:
            self.open_requests += 1
            request = exchange.context = Request(exchange)
        elif self._batch_path and exchange.path == self._batch_path:
            return self._batches.start(exchange)
        elif (routed := self._open(exchange)) is None:
            return None
        elif self.settings.batch_window and not routed.slot_free:
            return self._gather(routed)
        else:
            request = routed
        self.core.submit(exchange.started, request)
        self.settle()

    def on_response(self, exchange: Exchange) -> None:
        if self._server_timing:
            exchange.response_fields += b"Server-Timing: wait;dur=%.3f, %b;dur=%.3f\r\n" % (
                (exchange.forwarded_at - exchange.started) * 1e3,
                exchange.context.worker.context.timing,
                (monotonic() - exchange.forwarded_at) * 1e3,
            )
        if exchange.status == 101 and self._releases_websockets:
            self.core.finish(monotonic(), exchange.context, OK)
            self._close(exchange)
            self.settle()

    def on_end(self, exchange: Exchange, ending: Ending) -> None:
        request = exchange.context
        if request is None:  # a WebSocket that gave its slot back
            return
        now, status = monotonic(), exchange.status
        if ending is not _COMPLETE or not 199 < status < 500:
            return self._end_otherwise(now, exchange, ending)
        exchange.context = None
        self.open_requests -= 1
        counts = self._counts
        counts.statuses[status] += 1
        if not request.slot_free:
            took, latency = now - exchange.started, counts.latency
            latency.counts[bisect_left(BOUNDS, took)] += 1
            latency.sum += took
            if waited := request.sent - exchange.started:
                counts.wait.counts[bisect_left(BOUNDS, waited)] += 1
                counts.wait.sum += waited
        core = self.core
        core.finish(now, request, OK)
        if self._decided or self._outbox or core.policy.deadline < self._alarm:
            self.settle()

    def on_client_gone(self, exchange: Exchange) -> None:
        request = exchange.context
        if isinstance(request, Request):
            self.core.cancel(monotonic(), request)
            self._close(exchange)
            self.settle()
        elif request is not None:
            request.cancel()  # a batch

    # From a batch

    def submit_tasks(self, tasks: list[Exchange]) -> None:
        requests = [request for task in tasks if (request := self._open(task)) is not None]
        self.core.submit_batch(tasks[-1].started, requests)
        self.settle()

    def has_room_for(self, requests: int) -> bool:
        return self.open_requests + requests <= self._max_requests

    def shed(self, exchange: Exchange) -> None:
        self.tally.rejections[OVERLOADED] += 1
        self._counts.statuses[503] += 1
        self._refuse(exchange, OVERLOADED)

    # After every event

    def settle(self) -> None:
        """Do what the core has asked for. What is called from here may call it again."""
        decided = self._decided
        while decided:
            request: Any = decided.pop(0)
            worker = request.worker
            if worker is None or request.cancelled:
                self._end_unsent(request)
                continue
            way = worker.context or self._find_way(request)
            if way is None:
                continue
            if request.token:
                fields = way.fields + hop.token_field(request.incarnation, request.token)
            else:
                fields = way.slot_free_fields if request.slot_free else way.fields
            exchange = request.context
            if exchange.upgrade and self._releases_websockets and not worker.static:
                fields += _RELEASE_FIELD
            exchange.forward(way.upstream, fields)
        if outbox := self._outbox:
            sent = self.tally.sent
            for _, message in outbox:
                sent[type(message)] += 1
            self.send_all(outbox)
            outbox.clear()
        if self.core.policy.deadline < self._alarm:
            self._set_alarm(self.core.policy.deadline)

    def _open(self, exchange: Exchange) -> Request | None:
        """The exchange as the core's request, or None if it has been answered."""
        if self.open_requests >= self._max_requests:
            self.shed(exchange)
            return None
        try:
            route = find_route(self.settings.routes, exchange)
        except AmbiguousPath:
            self.tally.rejections["ambiguous_path"] += 1
            self._counts.statuses[400] += 1
            exchange.respond(400, b"the path can be read as belonging to two pools\n")
            return None
        self.open_requests += 1
        request = exchange.context = Request(exchange)
        if route is not None:
            request.pool, request.slot_free = route.pool, route.slot_free
            if route.hash_source:
                request.key, request.degree = route.key(exchange), route.degree
        return request

    def _close(self, exchange: Exchange) -> None:
        exchange.context = None
        self.open_requests -= 1
        self._counts.statuses[exchange.status or CLIENT_LEFT] += 1

    def _find_way(self, request: Any) -> Any:
        worker = request.worker
        try:
            worker.context = hop_to_worker(self.core.desk.name, worker, self._security)
        except UsageError as error:
            log.warning("worker %s advertises no usable address: %s", worker.name, error)
            self.core.finish(monotonic(), request, UNREACHABLE)
        return worker.context

    def _end_unsent(self, request: Any) -> None:
        if request.cancelled:
            self.core.finish(monotonic(), request, ABANDONED)
            return
        exchange = request.context
        if request.repeats:  # a 503 would tell the client that no app has seen it
            exchange.fail(Ending.DROPPED)
        else:
            self._refuse(exchange, request.rejection)
        self._close(exchange)

    def _refuse(self, exchange: Exchange, reason: str) -> None:
        exchange.respond(503, REJECTIONS[reason], b"Retry-After: 1\r\n")

    def _end_otherwise(self, now: float, exchange: Exchange, ending: Ending) -> None:
        request, outcome = exchange.context, _OUTCOMES[ending]
        if ending is _COMPLETE and (exchange.status == 101 or exchange.status in _CLIENTS_DOING):
            outcome = OK
        elif ending is Ending.REFUSED and exchange.reason != _FULL:
            ending, outcome = Ending.UNREACHABLE, UNREACHABLE
        if outcome != OK and outcome != ABANDONED:
            self.tally.failures["status_5xx" if ending is _COMPLETE else ending.name.lower()] += 1
            self.tally.stale_tokens += outcome == REFUSED and request.token != 0
        request.repeatable = exchange.idempotent
        request.cancelled = not (exchange.unanswered and exchange.replayable)
        if not self.core.finish(now, request, outcome):
            exchange.fail(ending)
            self._close(exchange)
        self.settle()

    # The one timer

    def _gather(self, request: Request) -> None:
        self._gathered.append(request)
        if len(self._gathered) >= self.settings.max_batch_tasks:
            self._submit_gathered(monotonic())
            self.settle()
        elif len(self._gathered) == 1:
            self._gather_until = monotonic() + self.settings.batch_window
            if self._gather_until < self._alarm:
                self._set_alarm(self._gather_until)

    def _submit_gathered(self, now: float) -> None:
        gathered, self._gathered, self._gather_until = self._gathered, [], NEVER
        self.core.submit_batch(now, [request for request in gathered if not request.cancelled])

    def _set_alarm(self, when: float) -> None:
        self._timer.cancel()
        self._alarm = when
        self._timer = self._loop.call_later(max(when - monotonic(), _TIMER_STEP), self._on_timer)

    def _on_timer(self) -> None:
        now, core = monotonic(), self.core
        try:
            if now >= self._gather_until:
                self._submit_gathered(now)
            if now >= core.policy.deadline:
                core.wake(now)
            if now >= self._next_beat:
                self._next_beat = now + BEAT
                core.beat(now)
                self._close_forgotten()
        finally:
            self._set_alarm(min(self._next_beat, self._gather_until, core.policy.deadline))
        self.settle()

    def _close_forgotten(self) -> None:
        while self.core.forgotten:
            way: Any = self.core.forgotten.pop().context
            way.upstream.close()
