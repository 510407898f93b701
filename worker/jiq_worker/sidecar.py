"""A worker in front of any HTTP server: it admits each request, and relays it."""

import socket
from time import monotonic
from typing import cast

from jiq_common.core.job import Job
from jiq_common.core.worker import REFUSED, START
from jiq_common.net import hop
from jiq_common.net.http.exchange import Exchange
from jiq_common.net.http.handler import Ending, Handler
from jiq_common.net.http.server import Relay
from jiq_common.net.http.upstream import Upstream
from jiq_common.net.tls import ServerTls
from jiq_worker import admission
from jiq_worker.admission import Doorman, Refusal
from jiq_worker.app import App
from jiq_worker.hosted import HostedWorker
from jiq_worker.settings import AppSettings

_DROPPED = hop.DROPPED + b": app\r\n"


class Sidecar(Handler):
    """An exchange's context is its job, until the job departs."""

    def __init__(self, worker: HostedWorker, doorman: Doorman, app: App) -> None:
        self.doorman = doorman
        self._worker = worker
        self._app = app
        self._upstream = Upstream(app.origin, tls=app.tls)
        self._relay = Relay(self, app.settings.relay)
        worker.on_released = lambda job: self._forward(cast(Exchange, job.context))
        worker.on_refused = self._on_refused

    async def start(self, listener: socket.socket, tls: ServerTls | None) -> None:
        self._app.attach(self._worker)
        self._relay.tls = tls
        self._relay.start(listener)

    def reconfigure(self, settings: AppSettings) -> None:
        self._app.reconfigure(settings)
        self._relay.settings = settings.relay

    async def drain(self, timeout: float) -> None:
        """Stop listening, and close each connection once its response has gone out."""
        await self._relay.drain(timeout)

    async def close(self) -> None:
        self._relay.close()
        self._upstream.close()

    def on_request(self, exchange: Exchange) -> None:
        fields = exchange.internal
        if refusal := self.doorman.check(fields):
            return _refuse(exchange, refusal)
        exchange.from_dispatcher = hop.FROM in fields
        job = admission.read_job(fields, exchange)
        verdict = self._worker.arrive(monotonic(), job)
        if verdict == REFUSED:
            return _refuse(exchange, self._worker.refusal())
        exchange.context = job
        if verdict == START:
            self._forward(exchange)

    def on_response(self, exchange: Exchange) -> None:
        if exchange.status == 101 and hop.RELEASE in exchange.internal:
            self._worker.release_slot(monotonic(), exchange.context)

    def on_end(self, exchange: Exchange, ending: Ending) -> None:
        self._depart(exchange)
        if not exchange.unanswered:
            return
        if ending is Ending.UNREACHABLE:
            _refuse(exchange, admission.UNREACHABLE)
        elif ending is Ending.DROPPED:
            exchange.respond(502, b"the app gave no valid answer\n", _DROPPED)
        else:
            exchange.fail(ending)

    def on_client_gone(self, exchange: Exchange) -> None:
        self._depart(exchange)

    def _forward(self, exchange: Exchange) -> None:
        if self._worker.core.settings.strict and not exchange.context.slot_free:
            exchange.hold_after_leave = self._app.settings.hold_after_leave
        exchange.forward(self._upstream)

    def _on_refused(self, job: Job) -> None:
        exchange = cast(Exchange, job.context)
        exchange.context = None
        _refuse(exchange, admission.UNREACHABLE)

    def _depart(self, exchange: Exchange) -> None:
        job, exchange.context = exchange.context, None
        if job is not None:
            self._worker.depart(monotonic(), job)


def _refuse(exchange: Exchange, refusal: Refusal) -> None:
    lines = b"".join([b"%b: %b\r\n" % field for field in refusal.fields])
    exchange.respond(refusal.status, refusal.body, lines)
