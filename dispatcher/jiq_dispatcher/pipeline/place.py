"""Place: the request is sent to the worker that the core has chosen, or gets its rejection."""

from functools import partial
from time import monotonic

from jiq_common import causes
from jiq_common.control.security import Security
from jiq_common.core.dispatcher.core import DispatcherCore
from jiq_common.core.model.worker import UNLIMITED, Worker
from jiq_common.http.holds import hold_slot
from jiq_common.http.hop import RELEASE_AT_HEAD_FIELD, RELEASE_FIELD
from jiq_dispatcher.backends.hops import Hop, client_field, open_hop, private_field
from jiq_dispatcher.config.settings import Settings
from jiq_dispatcher.pipeline.admit import Admission
from jiq_dispatcher.pipeline.move import Mover
from jiq_dispatcher.pipeline.ticket import PLACED, Ticket
from jiq_dispatcher.routes.route import private_parameters


class Place:
    def __init__(
        self, core: DispatcherCore, admission: Admission, mover: Mover, security: Security
    ) -> None:
        self._mover = mover
        self._core = core
        self._admission = admission
        self._security = security

    def configure(self, settings: Settings) -> None:
        self._private_field = private_field(private_parameters(settings.routes))
        # A sidecar does this for itself.
        keeps_cap = settings.core.strict and bool(settings.backends)
        self._hold_after_leave = settings.hold_after_leave if keeps_cap else 0.0
        self._releases_websockets = settings.websocket_slot == "release"
        self._has_models = bool(settings.inference.api)

    def on_decided(self, ticket: Ticket) -> None:
        attempt, exchange = ticket.attempt, ticket.exchange
        if exchange.notes is not None:  # it may have fallen back to another pool
            ticket.fill_in(exchange.notes, pooled=True)
        if ticket.cancelled:
            self._core.finish(monotonic(), ticket, causes.ABANDONED)
        elif attempt.worker is not None:
            self._forward(ticket, attempt.worker)
        else:
            # After a repeat, a 503 would tell the client that no app has seen it.
            cause = causes.DROPPED if attempt.repeats else attempt.rejection
            self._mover.give_up(ticket)
            exchange.fail(cause, attempt.retry_after)
            self._admission.close(ticket)

    def _forward(self, ticket: Ticket, worker: Worker) -> None:
        ticket.state = PLACED
        exchange, known = ticket.exchange, worker.context
        hop = known if isinstance(known, Hop) else open_hop(self._core.name, worker, self._security)
        ticket.hop = hop
        runs_model = ticket.answer is not None and ticket.answer.is_generated
        # An inference server gives a call up once the connection closes.
        if self._hold_after_leave and worker.limit != UNLIMITED and not runs_model:
            hold_slot(exchange, self._hold_after_leave)
        release = RELEASE_FIELD if self._releases_websockets and exchange.head.upgrade else b""
        if ticket.route is not None and ticket.route.release_slot:
            release += RELEASE_AT_HEAD_FIELD
        for_log = self._private_field
        if exchange.head.forwarded:
            for_log += client_field(exchange)
        fields = hop.fields_for(ticket, release + for_log)
        if runs_model:
            send = partial(hop.forward_for_model, exchange, ticket.attempt.pool, fields)
            self._mover.forward(ticket, worker, send)
        elif self._has_models:
            hop.forward_for_model(exchange, ticket.attempt.pool, fields)
        else:
            exchange.forward(hop.upstream, fields)
