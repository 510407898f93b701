"""A sidecar admits each request, and relays it to any HTTP server."""

import asyncio
import socket
from time import monotonic

from jiq_common import causes
from jiq_common.api.calls import names_a_model, word_errors
from jiq_common.api.guard import Guard, guard
from jiq_common.api.silence import Silence
from jiq_common.api.tally import Tally
from jiq_common.control.messages import Limits
from jiq_common.core.capacity.learner import UNANSWERED
from jiq_common.core.worker.core import REFUSED, START
from jiq_common.core.worker.job import Job
from jiq_common.http import hop
from jiq_common.http.access_log import AccessLog
from jiq_common.http.exchange import Exchange
from jiq_common.http.handler import Handler
from jiq_common.http.head import ResponseHead
from jiq_common.http.holds import hold_slot
from jiq_common.http.owner import Owner
from jiq_common.http.pool import Upstream
from jiq_common.http.relay.protocols import upstream_for
from jiq_common.http.relay.server import Relay
from jiq_common.net.tls import ServerTls
from jiq_worker.agent import admission
from jiq_worker.agent.admission import Authenticator, Refusal
from jiq_worker.agent.hosted import HostedWorker
from jiq_worker.agent.settings import AppSettings
from jiq_worker.sidecar.app import App
from jiq_worker.sidecar.limits import raised
from jiq_worker.sidecar.models import ModelReporter
from jiq_worker.sidecar.strict_slots import StrictSlots

_DROPPED = hop.DROPPED + b": app\r\n"
_CAUSES = {hop.FULL: causes.REFUSED, hop.UNREACHABLE: causes.UNREACHABLE, b"": "stranger"}


class RelayedJob(Job, Owner):
    """This is the worker's record of a request, and the owner of its exchange."""

    __slots__ = ("exchange", "watched_by", "silence", "tally", "_worker")

    def __init__(self, worker: HostedWorker, exchange: Exchange) -> None:
        Job.__init__(self)
        self.exchange = exchange
        self.watched_by: StrictSlots | None = None
        self.silence: Silence | None = None
        self.tally: Tally | None = None
        self._worker = worker

    def on_response(self, head: ResponseHead) -> None:
        exchange = self.exchange
        if exchange.from_dispatcher:
            head.dated = True  # it adds the date itself, and learns from an app's giving none
        if exchange.is_streaming and hop.releases_slot(exchange.head.internal, exchange.status):
            exchange.hold_after_leave = 0.0
            self._unwatch()
            self._worker.release_slot(monotonic(), self)

    def _unwatch(self) -> None:
        if self.watched_by is not None:
            self.watched_by.remove(self.exchange)

    def on_first_content(self) -> None:
        generations = self._worker.core.generations
        if generations is not None:
            generations.first_token(monotonic(), self)

    def _tokens(self, ending: str) -> int:
        if ending != causes.COMPLETE or self.exchange.status != 200:
            return UNANSWERED
        return self.tally.tokens() if self.tally is not None else 0

    def on_end(self, ending: str) -> None:
        if self.silence is not None:
            self.silence.remove(self.exchange, ending)
        self._unwatch()
        generations = self._worker.core.generations
        if generations is not None:
            generations.end(monotonic(), self, self._tokens(ending))
        self._worker.depart(monotonic(), self)
        exchange = self.exchange
        if not exchange.unanswered:
            return
        if ending == causes.UNREACHABLE:
            _refuse(exchange, admission.UNREACHABLE)
        elif ending == causes.DROPPED:
            exchange.refuse(causes.DROPPED, 502, b"the app gave no valid answer\n", _DROPPED)
        else:
            exchange.fail(ending)

    def on_client_gone(self) -> None:
        self._worker.depart(monotonic(), self)


class Sidecar(Handler):
    def __init__(self, worker: HostedWorker, authenticator: Authenticator, app: App) -> None:
        self.authenticator = authenticator
        self._worker = worker
        self._app = app
        self._is_inference = app.watch is not None
        self._models = ModelReporter(worker, app, app.watch) if app.watch else None
        self._upstream: Upstream = (
            guard(app.watch, worker.name)
            if app.watch
            else upstream_for(app.origin, tls=app.tls, name=worker.name)
        )
        self._relay = Relay(self, app.settings.relay)
        self._relay.endless.has_generations = self._is_inference
        self._strict_slots = StrictSlots()
        worker.on_link = self._strict_slots.on_link
        self._told: list[Limits] = []
        worker.on_limits = self._take_limits
        worker.on_released = self._forward
        worker.on_refused = _on_refused

    async def start(self, listener: socket.socket, tls: ServerTls | None) -> None:
        self._app.attach(self._worker)
        self._relay.tls = tls
        self._relay.start(listener)

    def reconfigure(self, settings: AppSettings) -> None:
        self._app.reconfigure(settings)
        self._take_limits(self._told)

    def _take_limits(self, told: list[Limits]) -> None:
        self._told, settings = told, self._app.settings
        self._relay.settings = raised(settings.relay, settings.inherited, told)

    def log_to(self, access_log: AccessLog | None) -> None:
        self._relay.access_log = access_log

    async def drain(self, timeout: float | None, successor: asyncio.Event) -> None:
        """Finish the requests at hand. Meanwhile, those of the app's sessions may still come."""
        await self._relay.drain(timeout, successor)

    async def close(self) -> None:
        self._relay.close()
        self._upstream.close()
        if self._models is not None:
            self._models.close()

    def on_request(self, exchange: Exchange) -> None:
        fields = exchange.head.internal
        if self._is_inference:
            word_errors(exchange)
        if refusal := self.authenticator.check(fields):
            return _refuse(exchange, refusal)
        exchange.from_dispatcher = hop.FROM in fields
        if hop.KEYED in fields and exchange.head.header(b"authorization") is None:
            exchange.head.fields += self._app.key.field()
        if self._models is not None and self._models.answers(exchange):
            return None
        job = RelayedJob(self._worker, exchange)
        admission.describe(job, fields)
        verdict = self._worker.arrive(monotonic(), job)
        if verdict == REFUSED:
            return _refuse(exchange, self._worker.refusal())
        exchange.owner = job
        if verdict == START:
            self._forward(job)

    def _forward(self, job: Job) -> None:
        assert isinstance(job, RelayedJob)
        if self._is_inference and names_a_model(job.exchange.head):
            # Its server gives up once the connection closes.
            job.exchange.editor = job.tally = Tally()
            job.silence = self._app.silence
            if job.silence is not None:
                job.silence.add(job.exchange)
            generations = self._worker.core.generations
            if generations is not None:
                generations.begin(monotonic(), job)
        elif self._worker.core.settings.strict and not job.slot_free:
            hold_slot(job.exchange, self._app.settings.hold_after_leave)
            job.watched_by = self._strict_slots
            self._strict_slots.add(job.exchange, job.origin)
        upstream = self._upstream
        if isinstance(upstream, Guard):
            upstream = upstream.of(hop.model_in(job.exchange.head.internal))
        job.exchange.forward(upstream)


def _on_refused(job: Job) -> None:
    """A held job has departed unserved."""
    assert isinstance(job, RelayedJob)
    _refuse(job.exchange, admission.UNREACHABLE)


def _refuse(exchange: Exchange, refusal: Refusal) -> None:
    lines = b"".join([b"%b: %b\r\n" % field for field in refusal.fields])
    exchange.refuse(_CAUSES[refusal.reason], refusal.status, refusal.body, lines)
