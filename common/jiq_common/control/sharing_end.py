"""The end of a dispatcher that shares plain backends: a link to every peer, and to no agent.

Beyond the messages, the core is told who the peers are, reachable or not, and when there is proof
that one of them is not running.
"""

from collections.abc import Callable, Iterable
from typing import Protocol

from jiq_common.control.dispatcher_end import DispatcherEvents, DispatcherLinks
from jiq_common.control.handshake import AGENT, Refusal
from jiq_common.control.link import Batch, Link
from jiq_common.control.peer_list import PeerList
from jiq_common.control.poller import Poller
from jiq_common.control.security import Security
from jiq_common.core.messages import Goodbye, Handover, Update
from jiq_common.net.addresses import Address

# What was learned before a pause of this process may no longer be true after it.
_PAUSE = 1.0


class SharingEvents(DispatcherEvents, Protocol):
    def expect_peers(self, now: float, names: list[str], /) -> object: ...
    def peer_died(self, now: float, name: str, /) -> object: ...
    def leave(self) -> object: ...
    def awaits_peers(self) -> bool: ...


class SharingLinks(DispatcherLinks):
    def __init__(
        self,
        name: str,
        core: SharingEvents,
        settle: Callable[[], object],
        *,
        security: Security | None = None,
        peers: Iterable[Address] = (),
    ) -> None:
        super().__init__(name, core, settle, security=security, peers=peers)
        self.poller = Poller(core.awaits_peers)
        self._events = core
        self._peers = PeerList(self._book)
        self._expected: list[str] | None = None
        self._is_local = True
        self._last_tick = self._clock()
        self._paused_at = -_PAUSE
        self._list_peers()

    async def start(self, address: Address) -> Address:
        self._is_local = address.is_loopback
        return await super().start(address)

    def retire(self, name: str) -> None:
        """Peers keep the old name's claims for a while, and hear them again under the new one."""
        self._say_goodbye()
        self._expected = None  # the old name is now a peer's
        super().retire(name)

    async def close(self) -> None:
        """Call it when this dispatcher will send no more requests."""
        self._say_goodbye()
        await super().close()
        self.poller.close()

    def _say_goodbye(self) -> None:
        self.poller.poll()  # closing on unread frames would reset the connection
        self._events.leave()
        self._settle()

    def why_absent(self, name: str) -> str:
        """Say why the peer of this name takes no part in the sharing."""
        link = self.dispatchers.get(name)
        if link is None:
            return self._peers.fault(name)
        if not link.carries(Update):
            return f"{name} runs an older release (see the changelog on upgrading)"
        return f"{name} shares no backends (give it the same --backend)"

    def choose(self, addresses: list[str]) -> list[str]:
        return addresses

    def link_up(self, link: Link) -> None:
        assert link.remote is not None
        if link.remote.role == AGENT:
            raise Refusal("a dispatcher with --backend takes no workers")
        super().link_up(link)
        self.poller.add(link)
        if not link.dialed and " " not in link.name:  # one that has retired listens nowhere
            self._peers.called(link.remote_host, link.name)
            self._tell_core()

    def hear_out(self, link: Link) -> None:
        self.poller.read(link)

    def link_down(self, link: Link) -> None:
        self.poller.remove(link)
        super().link_down(link)

    def deliver(self, link: Link, batch: Batch) -> None:
        if self._was_paused():
            batch = [entry for entry in batch if not isinstance(entry[1], Goodbye | Handover)]
        super().deliver(link, batch)

    def answered(self, address: Address, name: str) -> None:
        super().answered(address, name)
        self._tell_core()

    def unanswered(self, address: Address, *, refused: bool) -> None:
        if refused and self._is_local and not address.is_loopback:
            self.complain(
                f"the peer at {address} cannot reach loopback; add --control 0.0.0.0:PORT"
            )
        refused = refused and not self._was_paused()
        super().unanswered(address, refused=refused)
        if refused:
            for name in self._peers.dead_at(address):
                self._events.peer_died(self._clock(), name)
            self._settle()

    def _discovered(self, addresses: frozenset[Address]) -> None:
        self._list_peers()
        super()._discovered(addresses)

    def _tick(self) -> None:
        now = self._clock()
        if now - self._last_tick > _PAUSE:
            self._paused_at = now
        self._last_tick = now
        self.poller.poll()
        super()._tick()

    def _list_peers(self) -> None:
        self._peers.update(self.discovery.servers(), self.discovery.unresolved())
        self._tell_core()

    def _tell_core(self) -> None:
        if (names := self._peers.names()) != self._expected:
            self._expected = names
            self._events.expect_peers(self._clock(), names)
            self._settle()

    def _was_paused(self) -> bool:
        now = self._clock()
        return now - self._last_tick > _PAUSE or now - self._paused_at <= _PAUSE
