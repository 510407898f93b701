"""This module holds the status page's HTTP server, and the guard on its controls."""

import asyncio
import hmac
import secrets
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import asdict
from importlib.resources import files
from typing import Any

from aiohttp import web

from jiq_cli.status import orders
from jiq_cli.status.fleet import Fleet
from jiq_cli.status.history import SPANS
from jiq_cli.status.switch import NoDispatcher, PolicySwitch
from jiq_cli.status.tables import TABLES, columns_of
from jiq_cli.status.view import FRESH_FOR, Reader
from jiq_cli.status.watch import Watch
from jiq_common.core.policies.registry import POLICIES
from jiq_common.core.policies.shorthand import spec_as_json, spec_from_json
from jiq_common.errors import UsageError
from jiq_common.look import ICON, STYLESHEET
from jiq_common.net.addresses import as_ip, parse_address
from jiq_common.net.web import serve_app

MAX_BODY_BYTES = 1 << 14
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}


class StatusPage:
    """It keeps events and history all the time, but asks for states only while someone looks."""

    def __init__(
        self,
        fleet: Fleet,
        switch: PolicySwitch,
        router: str | None = None,
        hosts: Sequence[str] = (),
    ) -> None:
        self._fleet = fleet
        self._policy = switch
        self._router = router
        self._hosts = {"localhost", *(host.lower() for host in hosts)}
        # The page's own token, good for its controls alone. Another origin cannot read it.
        self._switch_token = secrets.token_urlsafe(24) if fleet.token else None
        self._watch = Watch(fleet)
        self._reader = Reader(fleet, self._watch)
        self._latest: dict[str, Any] = {}
        self._viewed = -FRESH_FOR
        self._viewing = asyncio.Lock()
        self._files = {"base.css": STYLESHEET.encode(), "icon.svg": ICON.encode()} | {
            file.name: file.read_bytes() for file in (files(__package__) / "page").iterdir()
        }

    @asynccontextmanager
    async def serving(self, listener: socket.socket) -> AsyncIterator[None]:
        app = web.Application(client_max_size=MAX_BODY_BYTES, middlewares=[self._guard])
        app.add_routes(
            [
                web.get("/state", self._state),
                web.put("/policy", self._switch),
                web.put("/workers", self._drain),
                web.delete("/dead", self._dismiss),
                web.get("/healthz", self._health),
                web.get("/{file:[a-z.]*}", self._file),
            ]
        )
        watching = asyncio.create_task(self._watch.keep_looking(self._policy))
        try:
            async with serve_app(app, listener):
                yield
        finally:
            watching.cancel()

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info["file"] or "index.html"
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _TYPES.get(name.rpartition(".")[2])
        return web.Response(
            body=self._files[name], content_type=kind, charset="utf-8", headers=_HEADERS
        )

    async def _state(self, request: web.Request) -> web.Response:
        view, hint = await self._view(), self._why_read_only(request)
        span = next((each for each in SPANS if str(each) == request.query.get("span")), None)
        page = {
            "router": self._router,
            "chart": self._watch.history.chart(span),
            "columns": {name: list(map(asdict, columns_of(name, view))) for name in TABLES},
            "policies": list(POLICIES),
            "switch_token": None if hint else self._switch_token,
            "switch_hint": hint,
        }
        return web.json_response(view | page, headers=_HEADERS)

    async def _view(self) -> dict[str, Any]:
        async with self._viewing:
            if time.monotonic() - self._viewed >= FRESH_FOR:
                self._latest = await self._reader.view()
                self._viewed = time.monotonic()
            return self._latest

    def _why_read_only(self, request: web.Request) -> str | None:
        controls = "To drain workers and switch the policy here"
        if not self._switch_token:
            return f"{controls}, start jiq status with --admin-token-file."
        if self._is_own_host(request):
            return None
        return f"{controls}, open this page by its IP address, or use --allow-host."

    def _is_own_host(self, request: web.Request) -> bool:
        """Anyone can point a DNS name at this address, and so share the page's origin."""
        try:
            host = parse_address(request.headers.get("Host", ""), 80).host.lower()
        except UsageError:
            return False
        return bool(as_ip(host)) or host in self._hosts

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if request.method in ("GET", "HEAD"):
            return await handler(request)
        if request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
            return _refusal(403, "a page from another origin cannot change the cluster")
        # A read-only page may still put the dead out of its own sight.
        only_here = request.path == "/dead" and not self._fleet.token and self._is_own_host(request)
        if not (only_here or self._is_authorized(request)):
            return _refusal(401, "send the admin token as `Authorization: Bearer TOKEN`")
        try:
            return await handler(request)
        except UsageError as error:
            return _refusal(400, str(error))
        except NoDispatcher as error:
            return _refusal(503, str(error))
        finally:
            async with self._viewing:  # a reading that is under way may be from before the change
                self._viewed = -FRESH_FOR
                self._reader.forget()

    async def _switch(self, request: web.Request) -> web.Response:
        policy = spec_from_json(await _json(request))
        await self._policy.switch(policy)
        return web.json_response(spec_as_json(policy))

    async def _drain(self, request: web.Request) -> web.Response:
        match await _json(request):
            case {"name": str(name), "drained": bool(drained)} if name and name.isprintable():
                outcomes, workers = await orders.drain(self._fleet, name, drained)
            case _:
                raise UsageError('send {"name": NAME, "drained": true} or false')
        missed = [
            f"dispatcher {each.name or each.address}: {each.error}"
            for each in outcomes
            if each.error
        ]
        if not workers:
            raise NoDispatcher(missed[0] if missed else "no dispatcher is known")
        return web.json_response({"workers": sorted(workers), "missed": missed})

    async def _dismiss(self, request: web.Request) -> web.Response:
        """Dismiss the dead worker that the query names, or all of them."""
        dead = [row["name"] for row in (await self._view())["workers"] if row["state"] == "dead"]
        names = [name for name in dead if request.query.get("name", name) == name]
        await orders.dismiss(self._fleet, self._watch.events, names)
        return web.json_response({"workers": names})

    def _is_authorized(self, request: web.Request) -> bool:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        tokens = [token for token in (self._switch_token, self._fleet.token) if token]
        return any(hmac.compare_digest(given, f"Bearer {token}".encode()) for token in tokens)


async def _json(request: web.Request) -> object:
    try:
        return await request.json()
    except (ValueError, LookupError, RecursionError):
        return None


def _refusal(status: int, reason: str) -> web.Response:
    challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return web.json_response({"error": reason}, status=status, headers=_HEADERS | challenge)
