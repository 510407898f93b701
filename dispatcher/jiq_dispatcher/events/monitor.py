"""Finds a dispatcher's events by polling twice a second, so that no request pays for them."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from time import monotonic

from jiq_common.causes import POLICY_FAILED, REJECTIONS, of_kind
from jiq_common.http.relay.server import Relay
from jiq_dispatcher.events.aliases import AliasEvents
from jiq_dispatcher.events.log import EventLog
from jiq_dispatcher.events.loops import FALLS, crash_loops
from jiq_dispatcher.events.workers import WorkerEvents
from jiq_dispatcher.pipeline.driver import Driver

POLL_EVERY = 0.5
PERIOD = 15.0  # the recent requests are those of this period and the one before
# These are refused before they become requests, and so have no status among the others.
UNREAD = ("malformed", "header-size", "too-many-connections")
FROZEN_AFTER = 2.0  # as long as a router waits
_THAW = 1.0  # for so long after a freeze, links that end were given up by the other side


class EventMonitor:
    def __init__(self, driver: Driver, relay: Relay, backend_fault: Callable[[str], str]) -> None:
        self.log = EventLog()
        self.workers = WorkerEvents(self.log, driver.core.workers, backend_fault)
        self.stopped = asyncio.Event()
        self._aliases = AliasEvents(self.log)
        self._driver = driver
        self._periods = (monotonic(), monotonic())  # when the previous and the current one began
        self._relay = relay
        self._counts: dict[str, int] = {}
        self._polled = monotonic()
        self._thawed = -_THAW
        self._unsure: Counter[str] = Counter()  # by routers' host, hang-ups less dials in a thaw
        driver.core.health.on_suspend = self.workers.suspended
        relay.routers.on_news = self._on_router
        self.log.add("dispatcher_started", driver.core.name)

    async def keep_polling(self) -> None:
        self._polled = monotonic()
        while True:
            self.poll()
            await asyncio.sleep(POLL_EVERY)

    def poll(self) -> None:
        if not self._just_froze():
            for host in +self._unsure:  # one that only gave us up has dialed again by now
                self.log.add("router_died", host)
            self._unsure.clear()
        self._polled = monotonic()
        self.workers.poll()
        self._poll_requests()
        core, relay, spool = self._driver.core, self._relay, self._driver.spool
        failures = core.attempts.rejections.get(POLICY_FAILED, 0)
        self._on_rise(failures, "policy_failed", core.policy.spec, "it raised an error")
        self._on_rise(spool.troubles, "buffer_full", "", spool.trouble)
        self._on_rise(relay.shortages, "descriptors_out", "", "raise `ulimit -n`")
        for cause, count in self._driver.counters.moves.items():
            if moved := self._rise(f"moves {cause}", count):
                self.log.add("requests_moved", cause, count=moved)
        if access_log := relay.access_log:
            self._on_rise(access_log.dropped, "log_dropped", "", "its disk is full or slow")

    def on_stop(self) -> None:
        self.log.add("dispatcher_stopped", self._driver.core.name)
        self.stopped.set()

    def recent_seconds(self) -> float:
        return monotonic() - self._periods[0]

    def crash_loops(self) -> list[str]:
        falls = (event for kind in FALLS for event in self.log.of_kind(kind))
        return list(crash_loops(((e.kind, e.subject, e.time) for e in falls), time.time()))

    def _poll_requests(self) -> None:
        traffic = self._driver.admission.traffic
        if self._polled - self._periods[1] >= PERIOD:
            self._periods = self._periods[1], self._polled
            traffic.turn()
            self._aliases.look(self._polled, self._driver)
        counts: Counter[str] = Counter()
        whom: defaultdict[str, defaultdict[str, Counter[str]]]
        whom = defaultdict(lambda: defaultdict(Counter))
        for (cause, *names), count in traffic.mishaps.items():
            counts[cause] += count
            for sort, name in zip(("route", "pool", "tenant"), names, strict=True):
                if name:
                    whom[cause][sort][name] += count
        traffic.mishaps.clear()
        for kind in UNREAD:
            if unread := self._rise(kind, self._relay.rejected[kind]):
                counts[of_kind(kind)] += unread
        for cause, count in counts.items():
            refused = cause in REJECTIONS or cause in map(of_kind, UNREAD)
            kind = "requests_refused" if refused else "requests_failed"
            self.log.add(kind, cause, count=count, whom=whom[cause])

    def worker_lost(self, name: str, reason: str) -> None:
        self.workers.lost(name, reason, our_fault=self._just_froze())

    def _on_router(self, host: str, news: str) -> None:
        if not self._just_froze():
            self._unsure.pop(host, None)
            self.log.add(f"router_{news}", host)
        else:
            self._unsure[host] += (news == "died") - (news == "joined")

    def _just_froze(self) -> bool:
        now = monotonic()
        if (pause := now - self._polled) > FROZEN_AFTER + POLL_EVERY:
            self._polled = self._thawed = now
            self.log.add("dispatcher_froze", self._driver.core.name, f"for about {pause:.0f} s")
        return now - self._thawed < _THAW

    def _on_rise(self, count: int, kind: str, subject: str, reason: str) -> None:
        if self._rise(kind, count):
            self.log.add(kind, subject, reason)

    def _rise(self, name: str, count: int) -> int:
        """Return by how much the count has risen since the last poll."""
        before, self._counts[name] = self._counts.get(name, 0), count
        return max(count - before, 0)
