"""The recent and the waiting requests of each pool, route and tenant, for /state and /metrics."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import monotonic
from typing import Any, TypeVar

from jiq_common.http.notes import pool_name
from jiq_dispatcher.admin.running import Running
from jiq_dispatcher.pipeline.ticket import Ticket
from jiq_dispatcher.stats.traffic import MAX_ROUTES, MAX_TENANTS, NO_ROUTE, RouteKey, Tally, key_of

K = TypeVar("K")
Row = dict[str, Any]


class _Waiting:
    """How many wait, and since when the oldest has."""

    def __init__(self) -> None:
        self.count = 0
        self.since = monotonic()

    def add(self, count: int, since: float) -> None:
        self.count += count
        self.since = min(self.since, since)


class Waiters:
    def __init__(self, dispatcher: Running) -> None:
        self.pools: defaultdict[str, _Waiting] = defaultdict(_Waiting)
        self.routes: defaultdict[RouteKey, _Waiting] = defaultdict(_Waiting)
        self.tenants: defaultdict[str, _Waiting] = defaultdict(_Waiting)
        by_route = dispatcher.driver.admission.traffic.by_route
        for subqueue in dispatcher.core.queue.subqueues.values():
            # A queue may be long, so all but the oldest of each kind are only counted.
            oldest: dict[tuple[int, str], Ticket] = {}
            counts: Counter[tuple[int, str]] = Counter()
            for ticket in subqueue.requests:
                assert isinstance(ticket, Ticket)
                kind = ticket.route.number if ticket.route else 0, ticket.tenant
                oldest.setdefault(kind, ticket)
                counts[kind] += 1
            for kind, ticket in oldest.items():
                found = counts[kind], ticket.exchange.started
                self.pools[subqueue.pool].add(*found)
                if by_route or ticket.tenant:
                    self.routes[key_of(ticket, ticket.route)].add(*found)
                if ticket.tenant and (
                    len(self.tenants) < MAX_TENANTS or ticket.tenant in self.tenants
                ):
                    self.tenants[ticket.tenant].add(*found)


def recent_state(dispatcher: Running) -> Row:
    """A row leaves out what is zero, since there may be thousands.

    Only a pool that the metrics count among the others has its `in_flight` here.
    """
    traffic, waiters = dispatcher.driver.admission.traffic, Waiters(dispatcher)
    old, new = traffic.previous, traffic.current
    pools = _rows([old.pools, new.pools], waiters.pools)
    for label, stats in dispatcher.core.pools.all_stats.items():
        if stats.meter.in_flight and label not in dispatcher.core.demand.pools:
            pools.setdefault(label, {})["in_flight"] = stats.meter.in_flight
    idle: dict[RouteKey, Row] = {key: {} for key in configured_routes(dispatcher)}
    routes = idle | _rows([old.routes, new.routes], waiters.routes)
    tenants = _rows([old.tenants, new.tenants], waiters.tenants)
    for period in (old, new):
        for name, seconds in period.slot_time.items():
            row = tenants.setdefault(name, {})
            row["slot_time"] = round(row.get("slot_time", 0.0) + seconds, 6)
    return {
        "seconds": dispatcher.monitor.recent_seconds(),
        "pools": [{"name": pool_name(label), **row} for label, row in pools.items()],
        "routes": [{"name": key[0], "priority": key[1], **row} for key, row in routes.items()],
        "tenants": [{"name": name, **row} for name, row in tenants.items()],
    }


def route_totals(dispatcher: Running) -> tuple[dict[RouteKey, Tally], dict[RouteKey, int]]:
    """Return each route's tally since the start, and how many of its requests wait."""
    traffic, waiters = dispatcher.driver.admission.traffic, Waiters(dispatcher).routes
    idle = {key: Tally() for key in [(NO_ROUTE, 0), *configured_routes(dispatcher), *waiters]}
    tallies = summed([idle, traffic.earlier.routes, traffic.current.routes])
    waiting = {key: waiters[key].count for key in tallies}
    if not (traffic.earlier.routes or traffic.current.routes or traffic.by_route):
        # With nothing to tell apart, requests are spared a second count.
        for tally in (*traffic.earlier.pools.values(), *traffic.current.pools.values()):
            tallies[NO_ROUTE, 0].add(tally)
        waiting[NO_ROUTE, 0] = dispatcher.core.queue.size
    return tallies, waiting


def configured_routes(dispatcher: Running) -> list[RouteKey]:
    routes = dispatcher.driver.settings.routes[:MAX_ROUTES]
    return [
        (route.name or replace(route, number=number).label, route.service_class.priority)
        for number, route in enumerate(routes, 1)
    ]


def summed(periods: Iterable[Mapping[K, Tally]]) -> dict[K, Tally]:
    tallies: defaultdict[K, Tally] = defaultdict(Tally)
    for period in periods:
        for key, tally in period.items():
            tallies[key].add(tally)
    return tallies


def _rows(periods: list[dict[K, Tally]], waiting: Mapping[K, _Waiting]) -> dict[K, Row]:
    rows, now = {key: _row(tally) for key, tally in summed(periods).items()}, monotonic()
    for key, each in waiting.items():
        rows.setdefault(key, {}).update(waiting=each.count, oldest=round(now - each.since, 3))
    return rows


def _row(tally: Tally) -> Row:
    row: Row = {"ended": tally.ended}
    if tally.errors:
        row["errors"] = tally.errors
    if tally.refusals:
        row["refusals"] = tally.refusals
    if tally.timed:
        row["wait"], row["first"] = round(tally.wait, 6), round(tally.first, 6)
        row["longest"], row["buckets"] = round(tally.longest, 6), tally.buckets
    return row
