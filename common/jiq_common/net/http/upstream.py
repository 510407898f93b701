"""A server that requests are forwarded to, with its pool of idle connections."""

from __future__ import annotations

import asyncio
import ssl
from time import monotonic

from jiq_common.net import transports
from jiq_common.net.addresses import Origin
from jiq_common.net.http.backend import BackendConnection
from jiq_common.net.http.exchange import Exchange
from jiq_common.net.http.handler import Ending
from jiq_common.net.http.request import IDEMPOTENT
from jiq_common.net.tls import system_client_context

_KEEP_IDLE = 30.0
# A request that cannot be sent twice must not meet a closing connection. So it takes none that
# has been idle for longer than this: gunicorn closes after 2 s, and uvicorn after 5 s.
# Of a server that is seen to close sooner, it takes half that time.
_SAFE_IDLE = 0.9
# Some servers close unannounced after each response. Until a server is known not to, such a
# request waits for the connection to have stayed open this long.
_PROOF_IDLE = 0.05


class Upstream:
    """`is_worker` says that it is one of ours, whose refusals are believed."""

    def __init__(
        self,
        origin: Origin,
        is_worker: bool = False,
        tls: ssl.SSLContext | None = None,
        name: str | None = None,
    ) -> None:
        self.origin = origin
        self.is_worker = is_worker
        self.name = name or str(origin)
        self.authority = b"localhost" if origin.address.path else str(origin.address).encode()
        self.is_plain_tcp = not origin.tls and not origin.address.path
        self._tls = (tls or system_client_context()) if origin.tls else None
        self._idle: list[BackendConnection] = []  # oldest first
        self._keeps_alive = is_worker
        self._safe_idle = _SAFE_IDLE
        self._closed = False
        self._expiry: asyncio.TimerHandle | None = None
        self._connecting: set[asyncio.Task[None]] = set()

    def send(self, exchange: Exchange) -> None:
        idle = self._idle
        if idle and (exchange.upload is not None or exchange.method not in IDEMPOTENT):
            self._expire(exchange.forwarded_at - self._safe_idle)
            if idle and not self._keeps_alive and idle[-1].served == 1:
                wait = idle[-1].idle_since + _PROOF_IDLE - exchange.forwarded_at
                if wait > 0:
                    return self._send_after(wait, idle.pop(), exchange)
        while idle:
            connection = idle.pop()
            if not connection.transport.is_closing():
                return connection.send(exchange)
        self.connect(exchange)

    def _send_after(self, wait: float, connection: BackendConnection, exchange: Exchange) -> None:
        def send_if_still_open() -> None:
            if connection.exchange is exchange and not connection.transport.is_closing():
                self._keeps_alive = True
                connection.send(exchange)

        connection.reserve(exchange)
        asyncio.get_running_loop().call_later(wait, send_if_still_open)

    def connect(self, exchange: Exchange, maybe_seen: bool = False) -> None:
        """Send `exchange` on a new connection."""
        connection = BackendConnection(self, exchange)
        timeout = exchange.client.relay.settings.connect_timeout
        failure = Ending.DROPPED if maybe_seen else Ending.UNREACHABLE
        task = asyncio.create_task(self._connect(connection, timeout, failure))
        self._connecting.add(task)
        task.add_done_callback(self._connecting.discard)

    async def _connect(
        self, connection: BackendConnection, timeout: float, failure: Ending
    ) -> None:
        try:
            await transports.connect(lambda: connection, self.origin.address, timeout, self._tls)
        except OSError as error:
            connection.give_up(failure, str(error) or "connecting timed out")
        else:
            connection.open()

    def release(self, connection: BackendConnection) -> None:
        """Take back a connection that can carry another request."""
        if self._closed:
            return connection.transport.close()
        connection.idle_since = monotonic()
        self._idle.append(connection)
        if self._expiry is None:
            self._expiry = asyncio.get_running_loop().call_later(_KEEP_IDLE, self._on_expiry)

    def closed_idle(self, connection: BackendConnection) -> None:
        if connection in self._idle:
            self._idle.remove(connection)
            lasted = monotonic() - connection.idle_since
            self._safe_idle = min(max(lasted, _PROOF_IDLE) / 2, _SAFE_IDLE)
            if connection.served == 1 and lasted < _PROOF_IDLE:
                self._keeps_alive = self.is_worker

    def close(self) -> None:
        """Close the idle connections now, and the others as their exchanges end."""
        self._closed = True
        self._expire(float("inf"))
        if self._expiry is not None:
            self._expiry.cancel()

    def _expire(self, before: float) -> None:
        idle = self._idle
        while idle and idle[0].idle_since < before:
            idle.pop(0).transport.close()

    def _on_expiry(self) -> None:
        self._expire(monotonic() - _KEEP_IDLE)
        self._safe_idle = _SAFE_IDLE  # the early close may have been a restart
        loop = asyncio.get_running_loop()
        self._expiry = loop.call_later(_KEEP_IDLE, self._on_expiry) if self._idle else None
