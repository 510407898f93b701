"""A dispatcher accepts agents and peers, and dials a bounded number of peers."""

import asyncio
import contextlib
import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Protocol

from jiq_common.control.absences import Absences
from jiq_common.control.address_book import AddressBook
from jiq_common.control.end import MAX_HANDSHAKES, End, log
from jiq_common.control.frames import ProtocolError
from jiq_common.control.handshake import AGENT, DISPATCHER, Identity, Refusal
from jiq_common.control.link import HANDSHAKE_TICKS, SILENT, TICK, Batch, Link, new_protocol
from jiq_common.control.messages import PARTED, Dispatchers, Limits, LinkToAll, Parting, Retired
from jiq_common.control.security import Security
from jiq_common.control.widening import Widening
from jiq_common.core.budgets.budgets import Budgets
from jiq_common.core.messages import Hello, Message, Update
from jiq_common.core.structures.subsets import DEFAULT_PEERS, choose_peers
from jiq_common.errors import UsageError
from jiq_common.net.addresses import LOOPBACK, Address, parse_address
from jiq_common.net.listen import Acceptor, bind, bound_address

MAX_WORKERS = 65_536
MAX_KNOWN_PEERS = 4096
_ROSTER = frozenset({Hello, Dispatchers})


class DispatcherEvents(Protocol):
    """This protocol is the part of DispatcherCore that links drive."""

    def worker_joined(self, now: float, hello: Hello, /) -> object: ...
    def worker_lost(self, now: float, name: str, /) -> object: ...
    def peer_joined(self, now: float, name: str, /) -> object: ...
    def peer_lost(self, now: float, name: str, /) -> object: ...
    def receive(self, now: float, link: str, message: Message, /) -> object: ...


def retired_name(name: str) -> str:
    """No --name has a space, so no other dispatcher goes by this."""
    return f"{name[:200]} (draining, {secrets.token_hex(3)})"


def check_control_address(address: Address, security: Security) -> None:
    if address.path:
        raise UsageError(f"--control {address} is no TCP address; write it like 127.0.0.1:7000")
    if not address.is_loopback and not security.is_named:
        raise UsageError(
            f"--control {address} is for other hosts, which need the cluster's secret; "
            "add --secret-file (`jiq secret FILE` makes one)"
        )
    if security.client_tls and not security.server_tls:
        raise UsageError("a dispatcher with --cluster-ca serves TLS too; add --cluster-cert")


class DispatcherLinks(End):
    """It passes what the links bring to `core`, and calls `settle` once after each batch."""

    def __init__(
        self,
        name: str,
        core: DispatcherEvents,
        settle: Callable[[], object],
        *,
        security: Security | None = None,
        peers: Iterable[Address] = (),
        peer_limit: int = DEFAULT_PEERS,
        needs_every_worker: Callable[[], bool] = lambda: False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(Identity(DISPATCHER, name), security or Security(), peers)
        self.on_loss: Callable[[str, str], object] = lambda worker, reason: None
        self._peer_limit = peer_limit
        self._widening = Widening(needs_every_worker)
        self._book = AddressBook()
        self._absences = Absences(self._book)
        self._limits: Limits | None = None
        self._core = core
        self._settle = settle
        self._clock = clock
        self._workers: dict[str, Link] = {}
        self._announced: dict[Link, set[str]] = {}  # by agent, with names that another took over
        self._hearsay: dict[Link, Dispatchers] = {}
        self._addresses_changed = False
        self._successor: list[Address] = []
        self._acceptor: Acceptor | None = None
        self._accepting: dict[asyncio.Task[None], socket.socket] = {}  # oldest first

    async def start(self, address: Address) -> Address:
        """Listen, and return where."""
        check_control_address(address, self.security)
        listener = bind(address, "--control")
        self._start()
        self._widening.review((), ())
        self._acceptor = Acceptor(listener, self._accept)
        self._address = bound_address(listener)
        return self._address

    def watch_peers_for(self, budgets: Budgets) -> None:
        """Call it before `start`. Once there are budgets, this end links to every peer."""
        self._absences.budgets = budgets
        budgets.await_peers(self._clock())

    def retire(self, name: str) -> None:
        """Leave the port and the name to a successor, and stay in the cluster as `name`.

        Agents keep their links, as they could not dial again. Peers are dialed from here.
        """
        self._stop_listening()
        self._leave_budgets()
        self.identity = Identity(DISPATCHER, name)
        for link in list(self._links):
            if link in self._announced:
                link.send("", Retired(name))
            else:
                link.close("this dispatcher has a successor")
        address = self._address
        self._successor = [Address(LOOPBACK, address.port) if address.is_wildcard else address]
        self.dialer.forget_own()
        self._discovered(self.discovery.addresses)

    async def close(self) -> None:
        self._stop_listening()
        self._leave_budgets()
        await super().close()

    def _leave_budgets(self) -> None:
        self._absences.leave(self._clock())
        self._settle()

    def _stop_listening(self) -> None:
        if self._acceptor:
            self._acceptor.close()
        for task in list(self._accepting):
            self._abandon(task)

    def send_all(self, outbox: Iterable[tuple[str, Message]]) -> None:
        """Queue messages for workers and peers; those for a name that is not linked are dropped."""
        for name, message in outbox:
            if link := self._workers.get(name):
                link.send(name, message)
            elif link := self.dispatchers.get(name):
                link.send("", message)

    def tell_limits(self, limits: Limits) -> None:
        """Tell every agent, and those that link later."""
        self._limits = limits
        for link in self._announced:
            link.send("", limits)

    def link_up(self, link: Link) -> None:
        assert link.remote is not None
        if link.remote.role == AGENT:
            log.debug("linked to %s", link)
            self._announced[link] = set()
            self._widening.greet(link)
            if self._limits:
                link.send("", self._limits)
            return
        if link.name == self.identity.name or link.name in self._workers:
            raise Refusal(f"the name {link.name} is taken; give each process its own --name")
        if rival := self.dispatchers.get(link.name):
            if self._outranks(rival, link):
                link.close("both ends dialed")
                return
            rival.close("replaced by a newer link")
        log.debug("linked to %s", link)
        if not link.carries(Update):
            self.complain(
                f"{link} runs an older release, so the two share no counts, caps or prompts; "
                "see the changelog on upgrading"
            )
        self.dispatchers[link.name] = link
        self._widening.greet(link)
        self._book.linked(link.name)
        self._absences.linked(link.name)
        self._core.peer_joined(self._clock(), link.name)
        self._review_absences()
        self._settle()

    def link_down(self, link: Link) -> None:
        now = self._clock()
        self._widening.forget(link)
        if link in self._announced:
            self._log_loss(link)
            self._addresses_changed |= bool(self._hearsay.pop(link, None))
            for name in sorted(self._announced.pop(link)):
                if self._workers.get(name) is link:
                    self.on_loss(name, link.reason)
                self._lose_worker(now, link, name)
        elif self.dispatchers.get(link.name) is link:
            log.debug("link to %s is down: %s", link, link.reason)
            del self.dispatchers[link.name]
            self._core.peer_lost(now, link.name)
            hung_up = not link.reason.startswith(SILENT)
            self._absences.lost(now, link.name, hung_up=hung_up, here=link.is_on_this_host)
            self._review_absences()
        self._settle()

    def answered(self, address: Address, name: str) -> None:
        link = self.dispatchers.get(name)
        self._book.answered(address, name, here=link is not None and link.is_on_this_host)
        self._review_absences()

    def unanswered(self, address: Address, *, refused: bool) -> None:
        self._book.unanswered(address, refused=refused)
        self._review_absences()

    def review_peers(self) -> None:
        """Call it when the budgets have changed."""
        self._addresses_changed = True

    def _review_absences(self) -> None:
        absences, missed = self._absences, self._absences.missed
        if not self._closing and (absences.is_on or missed):
            linked = self.dispatchers.keys()
            absences.review(self._clock(), self.identity.name, linked, self.discovery.servers())
            self._addresses_changed |= absences.missed != missed
            self._settle()

    def deliver(self, link: Link, batch: Batch) -> None:
        now = self._clock()
        core, workers = self._core, self._workers
        try:
            if link not in self._announced:
                self._idle_ticks = 0  # peers speak only for the sake of some request
                for _, message in batch:
                    if type(message) is LinkToAll:
                        self._widening.hear(link, message)
                    else:
                        core.receive(now, link.name, message)
                return
            for name, message in batch:
                if workers.get(name) is link and type(message) not in _ROSTER:
                    core.receive(now, name, message)
                elif link in self._announced:
                    self._update_roster(now, link, name, message)
        finally:
            self._settle()

    def _update_roster(self, now: float, link: Link, name: str, message: object) -> None:
        if isinstance(message, Hello):
            self._admit_worker(now, link, name, message)
        elif isinstance(message, Dispatchers):
            self._addresses_changed |= self._hearsay.get(link) != message
            is_first = not self._hearsay
            self._hearsay[link] = message
            if is_first and self._absences.is_on:  # requests may come before the next tick
                self._share_addresses()
        elif isinstance(message, Parting):
            link.close(PARTED)
        elif name in self._announced[link] and name not in self._workers:
            raise Refusal(f"a namesake of its worker {name} came and went; it must join again")

    def _admit_worker(self, now: float, link: Link, name: str, hello: Hello) -> None:
        if hello.name != name:
            raise ProtocolError("a Hello names another worker than its row")
        if name in self.dispatchers or name == self.identity.name:
            raise Refusal(f"the name {name} is a dispatcher's; give the worker another --name")
        if max(len(self._workers), len(self._announced[link])) >= MAX_WORKERS:
            raise Refusal(f"a dispatcher takes at most {MAX_WORKERS:,} workers")
        # The newest wins: a worker that restarts is back before its old link is found dead.
        if previous := self._workers.get(name):
            if previous.remote != link.remote:
                self.complain(
                    f"worker {name} at {link.remote_host} replaces the one at "
                    f"{previous.remote_host}; unless it restarted, give each its own --name"
                )
            self._lose_worker(now, previous, name)
        self._announced[link].add(name)
        self._workers[name] = link
        self._core.worker_joined(now, hello)

    def _lose_worker(self, now: float, link: Link, name: str) -> None:
        if self._workers.get(name) is link:
            del self._workers[name]
            self._core.worker_lost(now, name)

    def _outranks(self, old: Link, new: Link) -> bool:
        """When two peers dial each other at once, both keep the link of the lower name."""
        if old.remote != new.remote or bool(old.dialed) == bool(new.dialed):
            return False
        return bool(old.dialed) == (self.identity.name < old.name)

    def choose(self, addresses: list[str]) -> list[str]:
        # Dialing all of a small cluster links it fully, even while views of the ring differ.
        if len(addresses) <= 2 * self._peer_limit or self._absences.is_on:
            return addresses
        # The others know this dispatcher by its address, so that is its place on the ring.
        own = Counter(told.yours for told in self._hearsay.values()).most_common(1)
        return choose_peers(own[0][0] if own else self.identity.name, addresses, self._peer_limit)

    def _discovered(self, addresses: frozenset[Address]) -> None:
        self._addresses_changed = True
        self._share_addresses()

    def _share_addresses(self) -> None:
        if not self._addresses_changed:
            return
        self._addresses_changed = False
        lists = {frozenset(told.others) for told in self._hearsay.values()}
        heard = {text: parse_address(text) for text in sorted(set[str]().union(*lists))}
        heard_of = [[heard[text] for text in each] for each in lists]
        self._absences.hear_of(self._clock(), heard_of, is_alone=not self.dispatchers)
        self._review_absences()
        # Lost peers are dialed too, since only a refusal there proves that they are dead.
        others = self._absences.missed.union(list(heard.values())[:MAX_KNOWN_PEERS])
        known = self.discovery.addresses | others
        self._book.keep_only(known.union(*map(self._book.addresses_of, self.dispatchers)))
        self.dialer.follow(known.union(self._successor))

    def _tick(self) -> None:
        super()._tick()
        if self._absences.missed:
            self._review_absences()  # the budgets may have forgotten one
        self._widening.review(self.dispatchers.values(), self._announced)

    def _accept(self, connection: socket.socket, _peer: Address) -> None:
        if len(self._accepting) >= MAX_HANDSHAKES:
            self._abandon(next(iter(self._accepting)))
        task = self._loop.create_task(self._adopt(connection))
        self._accepting[task] = connection
        task.add_done_callback(lambda done: self._accepting.pop(done, None))

    async def _adopt(self, connection: socket.socket) -> None:
        tls = self.security.server_tls
        with contextlib.suppress(OSError):  # a failed TLS handshake, which the dialer reports
            await self._loop.connect_accepted_socket(
                lambda: new_protocol(self),
                connection,
                ssl=tls,
                ssl_handshake_timeout=HANDSHAKE_TICKS * TICK if tls else None,
            )

    def _abandon(self, task: "asyncio.Task[None]") -> None:
        # Shutting down, unlike closing, is safe whether or not the loop has the socket yet.
        with contextlib.suppress(OSError):
            self._accepting.pop(task).shutdown(socket.SHUT_RDWR)
