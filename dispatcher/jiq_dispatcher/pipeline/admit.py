"""Admit: a request gets its route and is counted as open, or is turned away by its head alone."""

from jiq_common import causes
from jiq_common.api.labels import model_of
from jiq_common.core.model.request import Request
from jiq_common.http.access_log import CLIENT_LEFT
from jiq_common.http.body import Body
from jiq_common.http.exchange import Exchange
from jiq_common.http.owner import NOBODY
from jiq_dispatcher.bodies.whole import MAX_BODY, coding_of, is_read_by_its_ends, type_of
from jiq_dispatcher.config.settings import Settings
from jiq_dispatcher.pipeline.model import FindModel
from jiq_dispatcher.pipeline.spend import Spend
from jiq_dispatcher.pipeline.ticket import CLOSED, Ticket
from jiq_dispatcher.routes.paths import AmbiguousPath
from jiq_dispatcher.routes.table import RouteTable
from jiq_dispatcher.stats.counters import Counters
from jiq_dispatcher.stats.tenants import TenantTotals, outcome_of
from jiq_dispatcher.stats.traffic import Traffic


class Admission:
    """Every ticket that it admits must come back to `close`."""

    def __init__(self, counters: Counters, find_model: FindModel | None, spend: Spend) -> None:
        self.open_requests = 0
        self.traffic = Traffic()
        self.totals = TenantTotals()
        self._counters = counters
        self._find_model = find_model
        self._spend = spend

    def configure(self, settings: Settings, policy: str) -> None:
        routes = settings.routes
        self.routes = RouteTable(routes, settings.max_body_size) if routes else None
        self.traffic.by_route = bool(routes) or settings.tenants is not None
        if settings.tenants is not None:
            self.totals.keep_only(settings.tenants.by_name)
        self._max_requests = settings.max_requests
        self._max_body_size = settings.max_body_size
        self._statuses = self._counters.under(policy).statuses

    def admit(self, ticket: Ticket) -> bool:
        exchange = ticket.exchange
        cause = causes.OVERLOADED if self.open_requests >= self._max_requests else ""
        cause = cause or self.route(ticket, self.routes)
        if cause:
            self.turn_away(exchange, cause, ticket)
            return False
        self.open_requests += 1
        exchange.owner = ticket
        return True

    def route(self, ticket: Ticket, routes: RouteTable | None) -> str:
        """Give the ticket its route and its body a limit. Return a cause if that fails."""
        exchange = ticket.exchange
        if routes is not None:
            try:
                ticket.route = routes.find(exchange)
            except AmbiguousPath:
                return causes.AMBIGUOUS_PATH
        if exchange.notes is not None:
            ticket.fill_in(exchange.notes, pooled=False)
        route, body = ticket.route, exchange.body
        if (self._find_model is not None and self._find_model.applies_to(ticket)) or (
            body is not None and route is not None and route.awaits_body(exchange)
        ):
            ticket.needs_body = True
        return "" if body is None or self._fits(ticket, body) else causes.BODY_TOO_LARGE

    def has_room_for(self, requests: int) -> bool:
        return self.open_requests + requests <= self._max_requests

    def turn_away(self, exchange: Exchange, cause: str, ticket: Ticket | None = None) -> None:
        """Answer a request that has not been admitted."""
        self._counters.rejections[cause] += 1
        exchange.fail(cause)
        self.count_status(exchange)
        if ticket is None:
            self.traffic.end(Request(), None, exchange.status, cause)
        else:
            self._count_end(ticket, cause)

    def reject(self, ticket: Ticket, cause: str) -> None:
        self._counters.rejections[cause] += 1
        ticket.exchange.fail(cause)
        self.close(ticket)

    def close(self, ticket: Ticket) -> None:
        ticket.state = CLOSED
        ticket.exchange.owner = NOBODY
        if ticket.task is not None:
            ticket.task.cancel()
        if ticket.upload is not None:
            ticket.upload.close()
        if ticket.reservation is not None:
            self._spend.release(ticket, ticket.reservation)
        self.open_requests -= 1
        self.count_status(ticket.exchange)
        self._count_end(ticket, ticket.exchange.cause)

    def _count_end(self, ticket: Ticket, cause: str) -> None:
        status, caller, answer = ticket.exchange.status, ticket.caller, ticket.answer
        self.traffic.end(ticket, ticket.route, status, cause)
        if caller is not None or answer is not None:
            name = caller.name if caller else ""
            self.totals.add(name, model_of(ticket.pool), outcome_of(status, cause))
            if answer is not None and not answer.is_on_its_own:
                self.count_usage(ticket)

    def count_usage(self, ticket: Ticket) -> None:
        if ticket.answer is not None:
            name = ticket.caller.name if ticket.caller else ""
            self.totals.add_usage(name, model_of(ticket.pool), ticket.answer.usage)

    def count_status(self, exchange: Exchange) -> None:
        self._statuses[exchange.status or CLIENT_LEFT] += 1

    def _fits(self, ticket: Ticket, body: Body) -> bool:
        route, head = ticket.route, ticket.exchange.head
        own = route.max_body_size if route is not None else None
        most = self._max_body_size if own is None else own
        if ticket.needs_body and not (most or is_read_by_its_ends(type_of(head), coding_of(head))):
            most = MAX_BODY
        body.most = most
        return not most or max(body.length, body.size) <= most
