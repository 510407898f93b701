"""Tells the budgets which peers have no link, and which of those are not running. No I/O.

A peer that may be running keeps its part of every budget. So a death must be proved: its address
refuses connections, or the operator has taken it off the list. Since a firewall can refuse too, a
refusal counts only for a peer that has hung up by itself, or that ran on this very host.
"""

from collections.abc import Collection

from jiq_common.control.address_book import AddressBook
from jiq_common.control.peer_list import Server
from jiq_common.core.budgets.budgets import Budgets
from jiq_common.net.addresses import Address


class Absences:
    """It does nothing until it has been given `budgets`, and a tenant has one."""

    def __init__(self, book: AddressBook) -> None:
        self.budgets: Budgets | None = None
        self.missed: frozenset[Address] = frozenset()  # of lost peers, which must still be dialed
        self._book = book
        self._heard_of: list[list[Server]] = []
        self._listed: set[Address] = set()  # by --peer, now or earlier
        self._hung_up: set[str] = set()
        self._cut_off: set[str] = set()  # those on other hosts that fell silent
        self._unlinked = 0

    @property
    def is_on(self) -> bool:
        return self._active() is not None

    def leave(self, now: float) -> None:
        if budgets := self._active():
            budgets.leave(now)

    def linked(self, name: str) -> None:
        self._hung_up.discard(name)
        self._cut_off.discard(name)

    def lost(self, now: float, name: str, *, hung_up: bool, here: bool) -> None:
        if not (budgets := self._active()):
            return
        if hung_up:
            self._hung_up.add(name)
            if not self._book.addresses_of(name):
                budgets.peer_vanished(now, name)
        elif not here:
            self._cut_off.add(name)

    def hear_of(self, now: float, lists: list[list[Address]], *, is_alone: bool) -> None:
        """Each list has the other dispatchers that some worker can reach."""
        if budgets := self._active():
            if is_alone and any(lists) and not any(self._heard_of):
                budgets.await_peers(now)
            self._heard_of = [[(address,) for address in each] for each in lists]

    def review(
        self, now: float, own_name: str, linked: Collection[str], listed: list[Server]
    ) -> None:
        """`listed` is from --peer."""
        if not (budgets := self._active()):
            self.missed = frozenset()
            return
        in_list = {address for server in listed for address in server}
        self._listed |= in_list
        lost = {name for name in budgets.spenders.missing() if name not in linked}
        for name in sorted(lost):
            addresses = self._book.addresses_of(name)
            is_unlisted = not (addresses & in_list or self._listed.isdisjoint(addresses))
            if is_unlisted or (addresses and self._is_gone(addresses)):
                budgets.peer_died(now, name, name in self._hung_up)
                lost.remove(name)

        lists = [*self._heard_of, listed]
        unlinked = max(self._count_unlinked(each, own_name, linked) for each in lists)
        if unlinked != self._unlinked:
            self._unlinked = unlinked
            budgets.expect(now, unlinked)

        names = self._book.names
        self._listed &= in_list | names.keys()
        self._cut_off &= set(names.values())
        self._hung_up &= lost
        self.missed = frozenset(at for at, name in names.items() if name in lost)

    def _active(self) -> Budgets | None:
        return self.budgets if self.budgets and self.budgets.spending.enabled else None

    def _is_gone(self, addresses: Collection[Address]) -> bool:
        book = self._book
        return all(
            at in book.refusing and book.names.get(at) not in self._cut_off for at in addresses
        )

    def _count_unlinked(self, servers: list[Server], own_name: str, linked: Collection[str]) -> int:
        names = self._book.names
        others = [each for each in servers if own_name not in map(names.get, each)]
        running = [each for each in others if not self._is_gone(each)]
        unlinked = [each for each in running if not any(names.get(at) in linked for at in each)]
        # A peer that has dialed us may stand at an address that we cannot reach.
        return max(min(len(unlinked), len(running) - len(linked)), 0)
