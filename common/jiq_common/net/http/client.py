"""Whoever awaits an exchange's answer: a connection, or the collector of a sub-request."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from jiq_common.net.http import forwarding
from jiq_common.net.http.handler import Ending

if TYPE_CHECKING:
    from jiq_common.net.http.exchange import Exchange
    from jiq_common.net.http.server import Relay


def discard(data: bytes) -> None:
    """Stands in for `write` once nobody listens."""


class Client:
    __slots__ = (
        "relay",
        "handler",
        "host",
        "scheme",
        "trusted",
        "forwarding",
        "exchange",
        "write",
        "blocked",
        "gone",
        "last_request",
        "quiet_since",
    )

    def __init__(self, relay: Relay, host: str, scheme: bytes, trusted: bool) -> None:
        self.relay = relay
        self.handler = relay.handler
        self.host = host
        self.scheme = scheme
        self.trusted = trusted
        self.forwarding = forwarding.own_fields(host, scheme)
        self.exchange: Exchange | None = None
        self.write: Callable[[bytes], None] = discard
        self.blocked = False
        self.gone = False
        self.last_request = False
        # Progress sets this to zero and the next sweep to the time, so no request needs a timer.
        self.quiet_since = 0.0

    def finish(self, exchange: Exchange) -> None:
        """Nothing more will be written for `exchange`."""
        raise NotImplementedError

    def break_off(self, exchange: Exchange) -> None:
        """Finish `exchange` so that its response is seen to be incomplete."""
        raise NotImplementedError

    def abort(self) -> None:
        """Drop the client, and treat its exchange as abandoned."""
        raise NotImplementedError

    def pace(self) -> None:
        """Pause or resume reading, by whether there is room for more."""

    def sweep(self, now: float) -> None:
        """Enforce the timeouts. The relay calls this a few times a second."""
        if not self.quiet_since:
            self.quiet_since = now
        elif (
            self.exchange is not None
            and self.exchange.backend is not None
            and now - self.quiet_since >= self.relay.settings.response_timeout
        ):
            self.exchange.backend.give_up(Ending.TIMED_OUT, "it was silent for too long")
