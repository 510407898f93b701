"""This module holds middleware for ASGI apps."""

import logging
import os
import sys
import threading
from collections.abc import Awaitable, Callable
from typing import Unpack

from jiq_common.http import hop
from jiq_worker.agent.admission import Refusal
from jiq_worker.agent.app_headers import internal_fields, is_internal
from jiq_worker.middleware.departure import Departure, Event, Receive
from jiq_worker.middleware.gate import Gate, gate_from
from jiq_worker.middleware.options import Options

Send = Callable[[Event], Awaitable[None]]
Application = Callable[[Event, Receive, Send], Awaitable[None]]

log = logging.getLogger("jiq.worker")

LIFESPAN_WAIT = 10.0


class AsgiMiddleware:
    """It makes `app` a worker. Options that are left out come from the JIQ_* variables.

    A request holds its slot until `app` returns, or its client leaves a response that has begun.
    """

    def __init__(self, app: Application, **options: Unpack[Options]) -> None:
        self._app = app
        self._gate = gate_from(options)
        self._called = False
        if self._gate is not None:
            self._expect_no_lifespan(self._gate)

    def _expect_no_lifespan(self, gate: Gate) -> None:
        """Without those events, and with no request for a worker that has not joined, all waits."""
        if reactor := sys.modules.get("twisted.internet.reactor"):
            # Daphne loads the app, and then runs this reactor. Under other servers it never runs.
            reactor.callFromThread(reactor.callLater, 0, gate.open)

        def explain() -> None:
            if not self._called and not gate.is_open:
                log.warning(
                    "jiq's middleware has not joined, since the server sends no lifespan events; "
                    "turn them on, or send the app any request"
                )

        timer = threading.Timer(LIFESPAN_WAIT, explain)
        timer.daemon = True
        timer.start()
        os.register_at_fork(before=timer.cancel)  # a parent that only forks gets no events

    async def __call__(self, scope: Event, receive: Receive, send: Send) -> None:
        self._called = True
        if self._gate is not None and scope["type"] in ("http", "websocket"):
            await self._serve(self._gate, scope, receive, send)
        elif self._gate is not None and scope["type"] == "lifespan":
            await self._live(self._gate, scope, receive, send)
        else:
            await self._app(scope, receive, send)

    async def _serve(self, gate: Gate, scope: Event, receive: Receive, send: Send) -> None:
        gate.open()  # the server may send no lifespan events
        fields = internal_fields(scope["headers"])
        ticket = await gate.enter(scope.get("method", ""), _path_in_app(scope), fields)
        if isinstance(ticket, Refusal):
            return await _refuse(scope, send, ticket)
        # The dispatcher asks for a 100 of its own before it sends a large body.
        hidden = b"expect" if fields.get(hop.EXPECT) == b"dispatcher" else None
        headers = [
            (name, value)
            for name, value in scope["headers"]
            if name != hidden and not is_internal(name)
        ]
        departure = Departure(receive, lambda: gate.release_slot(ticket))

        async def send_on(event: Event) -> None:
            if event["type"] == "http.response.start":
                kept = [each for each in event.get("headers", ()) if not is_internal(each[0])]
                if gate.shared:
                    # A kept connection would lead the next request to this process, busy or not.
                    kept.append((b"connection", b"close"))
                event = {**event, "headers": kept}
                if hop.releases_slot(fields, event["status"]):
                    gate.release_slot(ticket)
                if not any(name.lower() == b"content-length" for name, _ in kept):
                    departure.watch()
            elif event["type"] == "websocket.accept" and hop.RELEASE in fields:
                gate.release_slot(ticket)
            elif event.get("more_body"):
                departure.watch()
            else:
                departure.stop()
            await send(event)

        try:
            await self._app({**scope, "headers": headers}, departure.receive, send_on)
        finally:
            departure.stop()
            gate.leave(ticket)

    async def _live(self, gate: Gate, scope: Event, receive: Receive, send: Send) -> None:
        """Join once the app has started, and part before it shuts down."""
        heard: list[Event] = []
        answered = False

        async def hear() -> Event:
            heard.append(await receive())
            if heard[-1]["type"] == "lifespan.shutdown":
                await gate.close()
            return heard[-1]

        async def answer(event: Event) -> None:
            nonlocal answered
            answered = True
            if event["type"] == "lifespan.startup.complete":
                gate.open()
            await send(event)

        try:
            await self._app(scope, hear, answer)
        except Exception:
            # Raising before reading an event is how an app says that it has no use for them.
            if heard or answered:
                raise
        if not answered:
            if not heard:
                await hear()
            await answer({"type": "lifespan.startup.complete"})
            await hear()
            await answer({"type": "lifespan.shutdown.complete"})


def _path_in_app(scope: Event) -> str:
    """Under --root-path, uvicorn puts the prefix before the path that was asked for."""
    path: str = scope["path"]
    root = scope.get("root_path", "")
    return path.removeprefix(root) if path.startswith(f"{root}/") else path


async def _refuse(scope: Event, send: Send, refusal: Refusal) -> None:
    kind = "http" if scope["type"] == "http" else "websocket.http"
    if kind != "http" and "websocket.http.response" not in (scope.get("extensions") or ()):
        return await send({"type": "websocket.close"})
    headers = [
        *refusal.fields,
        (b"content-type", b"text/plain; charset=utf-8"),
        (b"content-length", b"%d" % len(refusal.body)),
    ]
    await send({"type": f"{kind}.response.start", "status": refusal.status, "headers": headers})
    await send({"type": f"{kind}.response.body", "body": refusal.body})
