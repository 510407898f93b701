"""Every synthetic worker listens, admits requests, and drains."""

import asyncio
import socket
from abc import ABC, abstractmethod
from time import monotonic

from aiohttp import HttpVersion11, web

from jiq_common.core.worker.core import HELD, REFUSED
from jiq_common.core.worker.job import Job
from jiq_common.net.listen import BACKLOG
from jiq_common.net.tls import ServerTls
from jiq_common.net.web import server_log
from jiq_worker.agent import admission
from jiq_worker.agent.admission import Authenticator
from jiq_worker.agent.aiohttp_answers import refuse
from jiq_worker.agent.app_headers import internal_fields
from jiq_worker.agent.hosted import HostedWorker
from jiq_worker.synthetic.alarm import Alarm

MAX_REQUESTS = 10_000  # in progress at one worker
_MAX_FIELD = 64 * 1024


class SyntheticServer(ABC):
    def __init__(self, worker: HostedWorker, authenticator: Authenticator) -> None:
        self.authenticator = authenticator
        self.worker = worker
        self.loop = asyncio.get_running_loop()
        self.alarm = Alarm(self.on_alarm)
        self.draining = False
        self._admitted: set[Job] = set()
        self._held: dict[Job, asyncio.Future[None]] = {}
        worker.on_released = self._end_hold
        worker.on_refused = self._turn_away

    @abstractmethod
    async def serve(self, request: web.BaseRequest, job: Job) -> web.StreamResponse:
        """Answer an admitted request. This is cancelled if the client leaves."""

    @abstractmethod
    def on_alarm(self) -> None:
        """Do what is due, and set the alarm again."""

    async def start(self, listener: socket.socket, tls: ServerTls | None) -> None:
        server = web.Server(
            self._handle,
            handler_cancellation=True,
            access_log=None,
            logger=server_log,
            max_line_size=_MAX_FIELD,
            max_field_size=_MAX_FIELD,
            max_headers=512,
            auto_decompress=False,
        )
        self._runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await self._runner.setup()
        context = tls.context if tls else None
        self._site = web.SockSite(self._runner, listener, ssl_context=context, backlog=BACKLOG)
        await self._site.start()

    async def drain(self, timeout: float | None) -> None:
        """Stop listening, and close each connection after its next response."""
        self.draining = True
        await self._site.stop()

    async def close(self) -> None:
        await self._runner.cleanup()
        self.alarm.close()

    def depart(self, now: float, job: Job) -> None:
        """Free the job's slot, if it has one still."""
        if job in self._admitted:
            self._admitted.remove(job)
            self.worker.depart(now, job)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        fields = internal_fields(request.raw_headers)
        if refusal := self.authenticator.check(fields):
            return refuse(refusal)
        # A bad request is admitted too, so that its token is spent.
        job, worker = admission.read_job(fields), self.worker
        verdict = worker.arrive(monotonic(), job) if worker.in_progress < MAX_REQUESTS else REFUSED
        if verdict == REFUSED:
            return refuse(worker.refusal())
        self._admitted.add(job)
        try:
            if verdict == HELD:
                self._held[job] = self.loop.create_future()
                await self._held[job]
                if job not in self._admitted:
                    return refuse(admission.UNREACHABLE)
            response = await self.serve(request, job)
        finally:
            self._held.pop(job, None)
            self.depart(monotonic(), job)
        if self.draining:
            response.force_close()
        return response

    def _end_hold(self, job: Job) -> None:
        conclude(self._held[job])

    def _turn_away(self, job: Job) -> None:
        self._admitted.remove(job)
        self._end_hold(job)


def conclude(wait: "asyncio.Future[None]") -> None:
    if not wait.done():  # it is cancelled a moment before its handler hears of it
        wait.set_result(None)


def invite_body(request: web.BaseRequest) -> None:
    if "Expect" in request.headers and request.version == HttpVersion11 and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
