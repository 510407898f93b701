"""Read: what must be here before the request competes for a slot is taken in."""

import re
from functools import partial
from typing import Final

from jiq_common import causes
from jiq_common.core.model.pools import Pools
from jiq_common.core.model.worker import EVERYONE
from jiq_common.core.timing import NEVER
from jiq_common.http.grpc import Call
from jiq_dispatcher.backends.hops import Hop
from jiq_dispatcher.bodies.spool.backlog import Backlog
from jiq_dispatcher.bodies.spool.budget import Spool
from jiq_dispatcher.bodies.spool.store import IN_MEMORY
from jiq_dispatcher.bodies.spool.tentative import TentativeUpload
from jiq_dispatcher.bodies.spool.upload import Upload
from jiq_dispatcher.config.settings import Settings
from jiq_dispatcher.pipeline.ticket import READING, Stage, Ticket

# A body up to this size costs less than a head may, and is not counted against the budget.
SMALL_BODY: Final = 16 * 1024
_BATCHES_HELD: Final = 16  # by default, the budget has room for this many of the largest batches
_FORM: Final = (b"multipart/form-data", b"application/x-www-form-urlencoded")
_DOCUMENT: Final = re.compile(rb"(?:text|application)/(?:[^;]+\+)?(?:json|xml)\s*(?:;|$)")
_STREAM: Final = (
    b"application/connect+",
    b"application/grpc",
    b"text/event-",
    b"multipart/x-mixed",
)

# When a body is read
_LATER: Final = 0  # as its app takes it
_FIRST: Final = 1
_FIRST_IF_IT_ENDS: Final = 2


class Read(Stage):
    """A ticket that it holds resumes by itself, when its exchange reports the body's end."""

    def __init__(self, spool: Spool, pools: Pools) -> None:
        super().__init__(READING)
        self._spool = spool
        self._pools = pools

    def configure(self, settings: Settings) -> None:
        self._buffers = settings.buffer
        batches = _BATCHES_HELD * settings.max_batch_bytes if settings.batch_path else 0
        self._spool.configure(settings.spool, batches)

    def run(self, ticket: Ticket) -> bool:
        if ticket.batch is not None:  # its batch has been read whole
            return True
        exchange, route = ticket.exchange, ticket.route
        buffers = self._buffers
        if buffers or route is not None:
            is_final = not (ticket.needs_body and route is not None and route.awaits_body(exchange))
            buffers = is_final and self.buffer_response(ticket)
        body = exchange.body
        if body is None:
            return True
        is_small = 0 <= body.length <= SMALL_BODY
        if is_small and body.complete:
            return True
        when = _FIRST if ticket.needs_body else _when_read(ticket, buffers)
        if when == _LATER or (when == _FIRST_IF_IT_ENDS and self._app_decides(ticket)):
            return True
        exchange.queued_at = NEVER
        if not is_small:
            no_room = partial(ticket.reject, causes.BUFFER_FULL)
            if when == _FIRST:
                ticket.upload = Upload(self._spool, exchange, no_room)
            else:
                reads_chunks = partial(self._reads_chunks, ticket)
                is_document = _is_document(ticket)
                ticket.upload = TentativeUpload(
                    self._spool, exchange, no_room, reads_chunks, ticket.resume, is_document
                )
            ticket.upload.start()
            ticket.on_body()  # all of it may have come with the head
        elif exchange.head.expects_continue:
            exchange.read_body()
        return False

    def buffer_response(self, ticket: Ticket) -> bool:
        """Buffer the response if its final route asks for that, and return whether it does."""
        exchange, route = ticket.exchange, ticket.route
        buffers = self._buffers if route is None or route.buffer is None else route.buffer
        if buffers and not isinstance(exchange.head, Call):
            exchange.client = Backlog(self._spool, exchange)
        return buffers

    def _app_decides(self, ticket: Ticket) -> bool:
        """The app may refuse a body that is no document before it is sent, if it reads chunks."""
        may_refuse = ticket.exchange.head.expects_continue and not _is_document(ticket)
        return may_refuse and self._reads_chunks(ticket) is True

    def _reads_chunks(self, ticket: Ticket) -> bool | None:
        """Tell whether all apps that may get the request do, or return None if nobody knows."""
        hops = self._hops(ticket)
        if any(hop is not None and hop.is_wsgi for hop in hops):
            return False
        return True if hops and all(hop is not None and hop.reads_chunks for hop in hops) else None

    def _hops(self, ticket: Ticket) -> list[Hop | None]:
        pools = ticket.route.pools_and_fallback if ticket.route is not None else ()
        hops = [each.context for pool in pools or (EVERYONE,) for each in self._pools.members(pool)]
        return [hop if isinstance(hop, Hop) else None for hop in hops]


def _is_document(ticket: Ticket) -> bool:
    kind = ticket.exchange.head.header(b"content-type") or b""
    return _DOCUMENT.match(kind.lower()) is not None


def _when_read(ticket: Ticket, buffers: bool) -> int:
    """A request whose body is read first takes a slot only once that is in."""
    head, route = ticket.exchange.head, ticket.route
    if isinstance(head, Call):  # it may wait for an answer before it ends its request
        return _LATER
    if buffers:
        return _FIRST
    if head.length >= 0:
        return _FIRST if head.length <= IN_MEMORY and not head.expects_continue else _LATER
    # WSGI apps read a body of no stated length as empty, so it is measured, unless that would
    # lose its trailers. A form is never one half of a conversation, but other bodies may be.
    if (route is not None and route.buffer is False) or head.header(b"trailer") is not None:
        return _LATER
    kind = (head.header(b"content-type") or b"").lower()
    if kind.startswith(_STREAM):
        return _LATER
    return _FIRST if kind.startswith(_FORM) else _FIRST_IF_IT_ENDS
