"""Move: a call whose inference server has failed goes on at another.

`judge.py` asks whether it may, the core places it as it does any retry, and `place.py` hands it
back here if its client has a part of the answer. The new server is then asked what it would make
of that, while the request holds its slot.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Final

from jiq_common import causes
from jiq_common.api.silence import Silence
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.dispatcher.moves import Moves
from jiq_common.core.model.power import ON
from jiq_common.core.model.worker import UNLINKED, Worker
from jiq_dispatcher.backends.hops import Hop
from jiq_dispatcher.bodies.spool.budget import Spool
from jiq_dispatcher.config.settings import Settings
from jiq_dispatcher.moves.calls import CannotContinue, examine, is_harmless
from jiq_dispatcher.moves.move import Move
from jiq_dispatcher.moves.server import ASK_FOR, Engines, NoAnswer, Server
from jiq_dispatcher.pipeline.edits import Edits
from jiq_dispatcher.pipeline.ticket import CLOSED, Ticket
from jiq_dispatcher.stats.counters import Counters

log = logging.getLogger(__name__)

MOST_REFUSALS: Final = 4  # by servers that cannot go on, for one request
_WARN_EVERY: Final = 10.0
_DO_NOT_RETRY: Final = b"x-should-retry: false\r\n"  # the OpenAI and Anthropic clients obey it


class Mover:
    """`on_end` is told of an attempt that ends here, as if the exchange had reported it."""

    def __init__(
        self,
        core: DispatcherCore,
        counters: Counters,
        spool: Spool,
        edits: Edits,
        on_end: Callable[[Ticket, str], None],
    ) -> None:
        self._core = core
        self._moves = Moves(core.pools, core.retries)
        self._counters = counters
        self._spool = spool
        self._edits = edits
        self._on_end = on_end
        self._engines = Engines()
        self._next_warning = 0.0

    def configure(self, settings: Settings) -> None:
        self._settings = settings

    # Sending

    def forward(self, ticket: Ticket, worker: Worker, send: Callable[[], None]) -> None:
        """Call `send` once the worker's server is ready for this call of a model, if ever."""
        move, answer, path = move_of(ticket), ticket.answer, ticket.exchange.head.path
        assert answer is not None
        answer.begun = False
        if move is not None and move.has_text:
            task = asyncio.create_task(self._prepare(ticket, move, worker))
            ticket.task = task
            task.add_done_callback(partial(self._on_prepared, ticket, move, worker, send))
            return
        if move is not None:
            move.restart()
            self._count(ticket, move)
        elif self._settings.core.retries and ticket.affinity is None and is_harmless(path):
            answer.sequel = Move(answer, path, self._spool.memory, partial(self._may_move, ticket))
        self._send(ticket, worker, send)

    def _send(self, ticket: Ticket, worker: Worker, send: Callable[[], None]) -> None:
        hop, health = ticket.hop, self._settings.health
        assert hop is not None
        if hop.silence is None:  # a sidecar watches its server, so this is for the sidecar's host
            hop.silence = Silence(partial(_is_cut_off, worker), health)
        hop.silence.settings = health
        hop.silence.add(ticket.exchange)
        send()

    def _count(self, ticket: Ticket, move: Move) -> None:
        cause, move.cause = move.cause, ""
        if cause:
            self._counters.moves[cause] += 1
            if ticket.exchange.notes is not None:
                ticket.exchange.notes.on_move(cause)

    async def _prepare(self, ticket: Ticket, move: Move, worker: Worker) -> bytes | None:
        exchange, relay, hop = ticket.exchange, self._settings.relay, ticket.hop
        assert isinstance(hop, Hop)
        if move.call is None:
            move.keep(await self._edits.read_request(ticket, partial(examine, move.api)))
        server = Server(hop, exchange.head, relay.connect_timeout)
        engine = await self._engines.of(server)
        try:
            # A server that sleeps has to wake first.
            async with asyncio.timeout(ASK_FOR if worker.power == ON else relay.response_timeout):
                return await move.next_body(engine, server.post, self._edits.work)
        except TimeoutError:
            raise NoAnswer(causes.DROPPED) from None

    def _on_prepared(
        self,
        ticket: Ticket,
        move: Move,
        worker: Worker,
        send: Callable[[], None],
        task: "asyncio.Task[bytes | None]",
    ) -> None:
        ticket.task = None
        error = None if task.cancelled() else task.exception()
        if ticket.state == CLOSED or task.cancelled():  # its client has left
            self._on_end(ticket, causes.ABANDONED)
        elif isinstance(error, NoAnswer):
            self._on_end(ticket, error.cause)
        elif error is not None:
            self._refuse(ticket, move, worker, error)
        elif (body := task.result()) is None:
            self._on_end(ticket, causes.ABANDONED)  # and `give_up` ends the stream
        else:
            no_room: list[bool] = []
            self._edits.replace(ticket, body, partial(no_room.append, True))
            if no_room:
                return self._on_end(ticket, causes.BUFFER_FULL)
            self._count(ticket, move)
            self._send(ticket, worker, send)

    def _refuse(self, ticket: Ticket, move: Move, worker: Worker, error: BaseException) -> None:
        is_expected = isinstance(error, CannotContinue)
        is_final = not isinstance(error, CannotContinue) or error.anywhere
        move.refusals += MOST_REFUSALS if is_final else 1
        if monotonic() >= self._next_warning:
            self._next_warning = monotonic() + _WARN_EVERY
            trace = None if is_expected else error
            log.warning("a stream cannot go on at %s: %s", worker.name, error, exc_info=trace)
        self._on_end(ticket, causes.CANNOT_CONTINUE)

    # Failing

    def keeps_body(self, ticket: Ticket) -> bool:
        """Tell whether to keep a large body, which must not crowd out those that are arriving."""
        spool = self._spool
        has_room = spool.roomy or (spool.disk.free > spool.disk.limit // 2)
        return has_room and move_of(ticket) is not None

    def moves(self, ticket: Ticket, cause: str) -> bool:
        """An attempt has failed, and the exchange is held. Return whether to place it again."""
        move = move_of(ticket)
        if move is None:
            return False
        if cause == causes.CANNOT_CONTINUE:
            return move.refusals < MOST_REFUSALS and self._moves.has_another(ticket)
        if cause in causes.CONNECTION_LOST or cause == causes.STREAM_ERROR:
            move.ask(False)
        is_granted, move.is_granted = move.is_granted, False
        if is_granted:
            move.cause = move.cause or cause
        return is_granted or cause in causes.NEVER_SENT

    def _may_move(self, ticket: Ticket, is_overloaded: bool) -> bool:
        move, answer = move_of(ticket), ticket.answer
        if move is None or answer is None or answer.is_on_its_own or not ticket.exchange.replayable:
            return False
        if is_overloaded:
            return self._moves.after_overload(ticket, move.history, self._core.requests)
        return self._moves.after_death(ticket, move.history, answer.begun)

    def give_up(self, ticket: Ticket) -> None:
        """No server is left for it. Its client is told so next, unless it has the whole answer."""
        move = move_of(ticket)
        if move is not None and move.is_whole:
            ticket.exchange.respond(200)
        elif move is not None and move.history.is_suspect:
            ticket.exchange.response_fields += _DO_NOT_RETRY


def move_of(ticket: Ticket) -> Move | None:
    sequel = ticket.answer.sequel if ticket.answer is not None else None
    return sequel if isinstance(sequel, Move) else None


def _is_cut_off(worker: Worker, has_stalled: bool) -> bool:
    return has_stalled and worker.link == UNLINKED
