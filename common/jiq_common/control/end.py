"""The agent's end and the dispatcher's end each have a set of links and one timer."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

from jiq_common.control.dialer import Dialer
from jiq_common.control.frames import FrameWriter
from jiq_common.control.handshake import Identity
from jiq_common.control.link import TICK, Batch, Link, Traffic
from jiq_common.control.security import Security
from jiq_common.errors import UsageError
from jiq_common.net.addresses import Address
from jiq_common.net.discovery import Discovery

log = logging.getLogger("jiq.control")

MAX_HANDSHAKES = 1024
MAX_COMPLAINTS_A_MINUTE = 100
QUIET_AFTER_TICKS = 40  # with no request, after which an end lets its links fall quiet
_TICKS_A_MINUTE = round(60 / TICK)
_CLOSE_TIMEOUT = 0.5


class End(ABC):
    _loop: asyncio.AbstractEventLoop

    def __init__(self, identity: Identity, security: Security, targets: Iterable[Address]) -> None:
        targets = list(targets)
        for target in targets:
            if target.path or not target.port:
                raise UsageError(f"{target} is no control port; write it like lb1:7070")
        self.identity = identity
        self.security = security
        self.traffic = Traffic()
        self.writer = FrameWriter()
        self.dialer = Dialer(self)
        self.discovery = Discovery(targets, self._discovered)
        self.dispatchers: dict[str, Link] = {}
        self.is_busy: Callable[[], bool] = lambda: True  # asked at each tick
        # It hears True when a message is queued, and False just before this turn's write.
        self.on_queued: Callable[[bool], None] = lambda queued: None
        self.is_quiet = False
        self._idle_ticks = 0
        self._closing = False
        self._links: set[Link] = set()
        self._handshaking: dict[Link, None] = {}  # oldest first
        self._unflushed: list[Link] = []
        self._complaints: set[str] = set()
        self._ticks = 0
        self._secrets = security.accepted
        self._timer: asyncio.TimerHandle | None = None

    @abstractmethod
    def link_up(self, link: Link) -> None: ...

    @abstractmethod
    def link_down(self, link: Link) -> None: ...

    @abstractmethod
    def deliver(self, link: Link, batch: Batch) -> None:
        """Act on one frame, or raise ProtocolError."""

    @abstractmethod
    def choose(self, addresses: list[str]) -> list[str]:
        """This returns those of the dispatchers' addresses that this end should dial."""

    @abstractmethod
    def _discovered(self, addresses: frozenset[Address]) -> None: ...

    @abstractmethod
    def _share_addresses(self) -> None:
        """This is called every tick, so that a burst of changes costs one update."""

    def _start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._timer = self._loop.call_later(TICK, self._tick)
        self.discovery.start()

    async def close(self) -> None:
        """Send what is queued and close every link."""
        self._flush()
        self._closing = True
        self.discovery.close()
        if self._timer:
            self._timer.cancel()
        for link in list(self._links):
            link.close("shutting down")
        await self.dialer.close()
        for _ in range(round(_CLOSE_TIMEOUT / 0.01)):
            if not self._links:
                return
            await asyncio.sleep(0.01)
        for link in list(self._links):
            link.abort("shutting down")

    def connected(self, link: Link) -> None:
        self._links.add(link)
        self._handshaking[link] = None
        if self._closing:
            link.abort("shutting down")
        elif len(self._handshaking) > MAX_HANDSHAKES:
            # With the oldest dropped, idle connections have no way to shut workers out.
            oldest = next(iter(self._handshaking))
            del self._handshaking[oldest]
            self.traffic.refused += 1
            oldest.abort("too many handshakes at once")

    def wants(self, link: Link) -> bool:
        return self.dialer.wants(link)

    def answered(self, address: Address, name: str) -> None:  # noqa: B027
        """A dial has found this dispatcher there, which may be this very one."""

    def unanswered(self, address: Address, *, refused: bool) -> None:  # noqa: B027
        """A dial has found nobody. If it was `refused`, then just now nothing listened there."""

    def hear_out(self, link: Link) -> None:  # noqa: B027
        """The link's connection is lost. This is the last chance to read what it has brought."""

    def established(self, link: Link) -> None:
        self._handshaking.pop(link, None)
        self._idle_ticks = 0
        self.link_up(link)

    def disconnected(self, link: Link) -> None:
        self._links.discard(link)
        self._handshaking.pop(link, None)

    def flush_soon(self, link: Link) -> None:
        self._unflushed.append(link)
        if len(self._unflushed) == 1:
            self._loop.call_soon(self._flush)
            self.on_queued(True)

    def complain(self, line: str, level: int = logging.WARNING) -> None:
        """Log a line at most once a minute: whoever caused it will redial twice a second."""
        if line not in self._complaints and len(self._complaints) < MAX_COMPLAINTS_A_MINUTE:
            self._complaints.add(line)
            log.log(level, "%s", line)

    def _log_loss(self, link: Link) -> None:
        if not self._closing and not link.complained:
            log.info("link to %s is down: %s", link, link.reason)

    def _flush(self) -> None:
        if not self._unflushed:
            return
        try:
            self.on_queued(False)
        finally:
            links, self._unflushed = self._unflushed, []
            for link in links:
                link.flush()

    def _has_demand(self) -> bool:
        return self.is_busy()

    def _tick(self) -> None:
        self._timer = self._loop.call_later(TICK, self._tick)
        self._ticks += 1
        if self._ticks % _TICKS_A_MINUTE == 0:
            self._complaints.clear()
        self._idle_ticks = 0 if self._has_demand() else self._idle_ticks + 1
        self.is_quiet = self._idle_ticks > QUIET_AFTER_TICKS
        for link in list(self._links):
            link.set_quiet(self.is_quiet)
            link.tick()
        if self._secrets != self.security.accepted:
            self._secrets = self.security.accepted
            for link in list(self._links):
                link.follow_secrets()
        self._share_addresses()
