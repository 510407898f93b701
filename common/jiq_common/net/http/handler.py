"""What the relay tells the role that runs it. Every hook is a plain call on the event loop."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jiq_common.net.http.exchange import Exchange


class Ending(Enum):
    """How one `Exchange.forward` ended."""

    COMPLETE = "complete"  # the whole response was relayed; see `exchange.status`
    UNREACHABLE = "unreachable"  # never sent: there was no connection
    REFUSED = "refused"  # never seen by the app: the worker said so, in `exchange.reason`
    DROPPED = "dropped"  # may have been seen; no response came, or a malformed one
    TIMED_OUT = "timed-out"  # may have been seen; no response came in time
    BROKEN = "broken"  # the response began and broke off; the client has been cut off
    ABANDONED = "abandoned"  # the client left, or sent a malformed body

    __hash__ = object.__hash__  # Enum's own is a Python call, and endings key tables


class Handler:
    """Decides what becomes of each request."""

    def on_request(self, exchange: Exchange) -> None:
        """A request's head has come. Now or later, `forward` it or `respond` to it."""
        raise NotImplementedError

    def on_response(self, exchange: Exchange) -> None:
        """The final head, or a 101, is about to be relayed.

        `exchange.status` is set, and `exchange.response_fields` can still be added to.
        """

    def on_end(self, exchange: Exchange, ending: Ending) -> None:
        """Called exactly once for each `forward`, and never from inside it.

        If `exchange.unanswered`, the client still waits: now or later, `respond`, `fail`, or
        (if `exchange.replayable`) `forward` again.
        """

    def on_client_gone(self, exchange: Exchange) -> None:
        """The client left while the handler had the exchange, held or half answered.

        While it is forwarded, `on_end` is called instead.
        """
