"""Joins the relay and the control links to the core.

A request's way: `on_request` submits it, `settle` forwards it once the core has decided, and
`on_end` reports how that went. None of them makes a task, a future or a timer for it.
"""

import logging
from bisect import bisect_left
from collections.abc import Callable
from time import monotonic
from typing import Any

from jiq_common.core.dispatcher import DispatcherCore
from jiq_common.core.messages import Outbox
from jiq_common.core.policies.base import Policy
from jiq_common.core.request import ABANDONED, OK, REFUSED, Request
from jiq_common.net import hop
from jiq_common.net.control.security import Security
from jiq_common.net.http.access_log import CLIENT_LEFT
from jiq_common.net.http.exchange import Exchange
from jiq_common.net.http.handler import Ending, Handler
from jiq_dispatcher.batches import Batches
from jiq_dispatcher.endings import (
    AMBIGUOUS_PATH,
    NO_LESSON,
    OVERLOADED,
    POLICY_FAILED,
    judge,
    reject,
)
from jiq_dispatcher.hops import hop_to_worker
from jiq_dispatcher.routes import AmbiguousPath, find_route
from jiq_dispatcher.settings import Settings
from jiq_dispatcher.tally import BOUNDS, Tally
from jiq_dispatcher.timekeeper import Timekeeper

log = logging.getLogger(__name__)

_COMPLETE = Ending.COMPLETE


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
        self._faulty: Policy | None = None
        self._timekeeper = Timekeeper(core, self.settle, self._close_forgotten, self._submit_batch)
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
        self._timekeeper.close()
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
        elif (window := self.settings.batch_window) and not routed.slot_free:
            return self._timekeeper.gather(routed, window, self.settings.max_batch_tasks)
        else:
            request = routed
        try:
            self.core.submit(exchange.started, request)
        except Exception:
            self._survive_policy([request])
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
        if ending is not _COMPLETE or status >= 500 or status in NO_LESSON:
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
        if self._decided or self._outbox or core.policy.deadline < self._timekeeper.alarm:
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
        self._submit_batch(tasks[-1].started, requests)

    def has_room_for(self, requests: int) -> bool:
        return self.open_requests + requests <= self._max_requests

    def turn_away(self, exchange: Exchange, reason: str = OVERLOADED) -> None:
        """Answer what has not been given to the core."""
        self.tally.rejections[reason] += 1
        reject(exchange, reason)
        self._counts.statuses[exchange.status] += 1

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
            way = worker.context
            if way is None:
                way = worker.context = hop_to_worker(self.core.desk.name, worker, self._security)
            if request.token:
                fields = way.fields + hop.token_field(request.incarnation, request.token)
            else:
                fields = way.slot_free_fields if request.slot_free else way.fields
            exchange = request.context
            if exchange.upgrade and self._releases_websockets and not worker.static:
                fields += hop.RELEASE_FIELD
            exchange.forward(way.upstream, fields)
        if outbox := self._outbox:
            sent = self.tally.sent
            for _, message in outbox:
                sent[type(message)] += 1
            self.send_all(outbox)
            outbox.clear()
        if self.core.policy.deadline < self._timekeeper.alarm:
            self._timekeeper.set_alarm(self.core.policy.deadline)

    def _open(self, exchange: Exchange) -> Request | None:
        """The exchange as the core's request, or None if it has been answered."""
        if self.open_requests >= self._max_requests:
            self.turn_away(exchange)
            return None
        try:
            route = find_route(self.settings.routes, exchange)
        except AmbiguousPath:
            self.turn_away(exchange, AMBIGUOUS_PATH)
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

    def _end_unsent(self, request: Any) -> None:
        if request.cancelled:
            self.core.finish(monotonic(), request, ABANDONED)
            return
        exchange = request.context
        if request.repeats:  # a 503 would tell the client that no app has seen it
            exchange.fail(Ending.DROPPED)
        else:
            reject(exchange, request.rejection)
        self._close(exchange)

    def _end_otherwise(self, now: float, exchange: Exchange, ending: Ending) -> None:
        request = exchange.context
        outcome, failure = judge(exchange, ending)
        if failure:
            self.tally.failures[failure] += 1
            self.tally.stale_tokens += outcome == REFUSED and request.token != 0
        request.repeatable = exchange.idempotent
        request.cancelled = not (exchange.unanswered and exchange.replayable)
        try:
            retried = self.core.finish(now, request, outcome)
        except Exception:
            retried = True
            self._survive_policy([request])
        if not retried:
            exchange.fail(ending)
            self._close(exchange)
        self.settle()

    def _submit_batch(self, now: float, requests: list[Request]) -> None:
        try:
            self.core.submit_batch(now, requests)
        except Exception:
            self._survive_policy(requests)
        self.settle()

    def _survive_policy(self, requests: list[Request]) -> None:
        """A user's own policy raised. Answer those that it left undecided."""
        if self._faulty is not self.core.policy:
            self._faulty = self.core.policy
            log.exception("the policy %s failed; such requests get 500", self._faulty.name)
        for request in requests:
            if not (request.worker or request.rejection or self.core.desk.waiting.holds(request)):
                self.core.desk.reject(request, POLICY_FAILED)

    def _close_forgotten(self) -> None:
        while self.core.forgotten:
            way: Any = self.core.forgotten.pop().context
            way.upstream.close()
