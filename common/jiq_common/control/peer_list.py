"""Who stands behind the addresses that --peer gives. No I/O."""

from collections.abc import Iterable

from jiq_common.control.address_book import AddressBook
from jiq_common.net.addresses import Address

Server = tuple[Address, ...]  # the addresses of one dispatcher, as far as DNS tells

_WHY_REFUSING = "it is not running, the port is wrong, or a firewall rejects them"
_WHY_SILENT = "it is down or paused, a firewall drops packets, or its port, secret or TLS differs"


class PeerList:
    """A dispatcher whose name is not known yet goes by a text with a space, which no name has."""

    def __init__(self, book: AddressBook) -> None:
        self._book = book
        self._servers: list[Server] = []
        self._unresolved: list[str] = []
        self._listed: set[Address] = set()
        self._guesses: dict[Address, str] = {}  # of who is there, until a dial is answered

    def update(self, servers: Iterable[Server], unresolved: Iterable[str]) -> None:
        self._servers, self._unresolved = list(servers), list(unresolved)
        self._listed = {address for server in self._servers for address in server}
        self._guesses = {at: name for at, name in self._guesses.items() if at in self._listed}

    def names(self) -> list[str]:
        unresolved = (f"all of {host}" for host in self._unresolved)
        return sorted({*unresolved, *(n for server in self._servers for n in self._at(server))})

    def called(self, host: str, name: str) -> None:
        """A dispatcher has dialed us. If only one is listed at its host, it is that one.

        Otherwise it would count twice until our own dial is answered. The listed port may still be
        wrong, so a refusal there proves nothing yet.
        """
        there = [address for server in self._servers for address in server if address.host == host]
        if len(there) == 1 and not there[0].is_loopback and name not in self.names():
            self._guesses.setdefault(there[0], name)

    def dead_at(self, address: Address) -> list[str]:
        """Return those whom a refusal at this address proves to be dead.

        A firewall or a wrong port refuses connections too. So it is proof only of a peer that was
        linked at this address on this host, and only while all of its addresses refuse.
        """
        book = self._book
        dead = {book.names[at] for at in self._listed & book.here & book.refusing}
        for server in self._servers:
            if not book.refusing.issuperset(server):
                dead -= self._at(server)
        there = [self._at(server) for server in self._servers if address in server]
        return sorted(dead & set().union(*there))

    def fault(self, name: str) -> str:
        """Say why the dispatcher of this name is not linked, and what the cause may be."""
        for host in self._unresolved:
            if name == f"all of {host}":
                return f"{host} has no address in DNS"
        for server in self._servers:
            if name in self._at(server):
                who = str(server[0]) if " " in name else f"{name} at {server[0]}"
                if self._book.refusing.issuperset(server):
                    return f"{who} refuses connections ({_WHY_REFUSING})"
                if not self._book.silent.isdisjoint(server):
                    return f"{who} is silent ({_WHY_SILENT})"
                return f"{who} has not answered yet"
        return f"{name} has lost its link, and is not in --peer"

    def _at(self, server: Server) -> set[str]:
        known = {self._book.names.get(at) or self._guesses.get(at, "") for at in server} - {""}
        return known or {f"the one at {server[0]}"}
