"""Puts jiq's own questions to the server that is to take a request over."""

import asyncio
from functools import partial
from typing import Final

from jiq_common import causes
from jiq_common.api.calls import MODELS_PATH
from jiq_common.api.engines import Engine, Listing
from jiq_common.http.checks.client import Client
from jiq_common.http.checks.fetch import Fetch
from jiq_common.http.fields import without
from jiq_common.http.head import RequestHead
from jiq_common.http.hop import SLOT_FREE_FIELD
from jiq_dispatcher.backends.hops import Hop
from jiq_dispatcher.bodies.whole import MAX_BODY
from jiq_dispatcher.moves.calls import CannotContinue

ASK_FOR: Final = 10.0  # seconds
_OF_THE_CALL: Final = (b"content-type", b"content-encoding", b"content-digest", b"content-md5")
_JSON: Final = b"Content-Type: application/json\r\nContent-Length: %d\r\n"


class NoAnswer(Exception):
    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause


class Server:
    """The questions bear the fields of the client's request, and so its key. They take no slot."""

    def __init__(self, hop: Hop, head: RequestHead, connect_timeout: float) -> None:
        self.hop = hop
        self._client = Client(hop.upstream, connect_timeout, head.host.decode() or None)
        self._fields = without(head.fields, _OF_THE_CALL)
        if hop.upstream.is_worker:
            self._fields += hop.sender_fields + SLOT_FREE_FIELD

    async def engine(self) -> Engine:
        try:
            async with asyncio.timeout(ASK_FOR):
                answer = await self._ask(MODELS_PATH, b"", b"")
        except TimeoutError:
            raise NoAnswer(causes.UNREACHABLE) from None
        if answer.fault or answer.status >= 500:
            raise NoAnswer(causes.UNREACHABLE)
        try:
            return Listing(answer.body).engine
        except ValueError:
            raise CannotContinue("it lists no models, so its engine is unknown") from None

    async def post(self, path: bytes, body: bytes) -> bytes:
        answer = await self._ask(path, _JSON % len(body), body)
        if not answer.sent or answer.status == 503:
            raise NoAnswer(causes.UNREACHABLE)
        if not answer.status or answer.status == 502:  # the prompt may be what has ended it
            raise NoAnswer(causes.DROPPED)
        if answer.status != 200:
            raise CannotContinue(f"it answers POST {path.decode()} with {answer.status}")
        return answer.body

    async def _ask(self, path: bytes, fields: bytes, body: bytes) -> Fetch:
        answer = await self._client.ask(path, self._fields + fields, body, most=MAX_BODY)
        if answer.stale:
            answer = await self._client.ask(path, self._fields + fields, body, most=MAX_BODY)
        return answer


class Engines:
    """A death moves many streams at once, and those that go to one server share a question."""

    def __init__(self) -> None:
        self._asking: dict[Hop, asyncio.Task[Engine]] = {}

    async def of(self, server: Server) -> Engine:
        if server.hop not in self._asking:
            task = self._asking[server.hop] = asyncio.create_task(server.engine())
            task.add_done_callback(partial(self._forget, server.hop))
        return await asyncio.shield(self._asking[server.hop])

    def _forget(self, hop: Hop, task: "asyncio.Task[Engine]") -> None:
        del self._asking[hop]
        if not task.cancelled():
            task.exception()  # all who asked may have left
