"""This module holds middleware for aiohttp apps."""

import asyncio
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Unpack

from aiohttp import web
from aiohttp.typedefs import Handler
from multidict import CIMultiDict

from jiq_common.http import hop
from jiq_worker.agent.admission import Fields, Refusal
from jiq_worker.agent.aiohttp_answers import refuse
from jiq_worker.agent.app_headers import internal_fields, is_internal
from jiq_worker.middleware.gate import gate_from
from jiq_worker.middleware.options import Options

_LOOK_EVERY = 0.25  # aiohttp tells a handler of a closed connection only when that writes


@dataclass
class _Admitted:
    ticket: int
    fields: Fields
    look: asyncio.TimerHandle | None = None


# The request that the running task serves, once it is admitted.
_admitted: ContextVar[_Admitted | None] = ContextVar("jiq_admitted", default=None)


def add_aiohttp_middleware(app: web.Application, **options: Unpack[Options]) -> None:
    """This makes `app` a worker. Options that are left out come from the JIQ_* variables.

    A request holds its slot until its response has been written, or its client has left that.
    """
    gate = gate_from(options)
    if gate is None:
        return

    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        _admitted.set(None)
        fields = internal_fields(request.raw_headers)
        ticket = await gate.enter(request.method, request.path, fields)
        if isinstance(ticket, Refusal):
            return refuse(ticket)
        _admitted.set(admitted := _Admitted(ticket, fields))
        try:
            request = _without_internal_fields(request, fields)
            response = await handler(request)
            if isinstance(response, web.StreamResponse):
                with suppress(ConnectionError):
                    await response.prepare(request)
                    await response.write_eof()
            return response
        finally:
            if admitted.look is not None:
                admitted.look.cancel()
            gate.leave(ticket)

    def watch(request: web.Request, admitted: _Admitted) -> None:
        if request.transport is None:
            gate.release_slot(admitted.ticket)
        else:
            loop = asyncio.get_running_loop()
            admitted.look = loop.call_later(_LOOK_EVERY, watch, request, admitted)

    async def on_prepare(request: web.Request, response: web.StreamResponse) -> None:
        if (admitted := _admitted.get()) is None:
            return
        _drop_internal(response.headers)
        if response.status != 101 and gate.shared:
            # A kept connection would lead the next request to this process, busy or not.
            response.force_close()
            response.headers["Connection"] = "close"
        if hop.releases_slot(admitted.fields, response.status):
            gate.release_slot(admitted.ticket)
        elif response.status != 101 and not isinstance(response, web.Response):
            watch(request, admitted)

    async def on_startup(_: web.Application) -> None:
        gate.open()

    async def on_cleanup(_: web.Application) -> None:
        await gate.close()

    app.middlewares.insert(0, admit)
    app.on_response_prepare.append(on_prepare)
    app.on_startup.append(on_startup)
    app.on_cleanup.insert(0, on_cleanup)


def _without_internal_fields(request: web.Request, fields: Fields) -> web.Request:
    if not fields:
        return request
    headers = request.headers.copy()
    _drop_internal(headers)
    if fields.get(hop.EXPECT) == b"dispatcher":
        headers.popall("Expect", None)
    return request.clone(headers=[(name, _encodable(value)) for name, value in headers.items()])


def _encodable(value: str) -> str:
    """`clone` fails on a value that is not UTF-8, so such a one is read as Latin-1."""
    raw = value.encode(errors="surrogateescape")
    return value if raw.decode(errors="replace") == value else raw.decode("latin-1")


def _drop_internal(headers: CIMultiDict[str]) -> None:
    for name in [name for name in headers if is_internal(name.encode())]:
        headers.popall(name, None)
