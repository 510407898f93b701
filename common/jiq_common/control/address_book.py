"""What the latest dial found at each dispatcher's address. No I/O.

The budgets and the strict caps read it, and each has its own rule for when it proves a death.
"""

from collections.abc import Set

from jiq_common.net.addresses import Address


class AddressBook:
    def __init__(self) -> None:
        self.names: dict[Address, str] = {}  # of whoever last answered there
        self.here: set[Address] = set()  # where that one ran on this very host
        self.refusing: set[Address] = set()
        self.silent: set[Address] = set()

    def addresses_of(self, name: str) -> set[Address]:
        return {address for address, there in self.names.items() if there == name}

    def answered(self, address: Address, name: str, *, here: bool = False) -> None:
        self.names[address] = name
        self.here = self.here | {address} if here else self.here - {address}
        self.refusing.discard(address)
        self.silent.discard(address)

    def unanswered(self, address: Address, *, refused: bool) -> None:
        (self.refusing if refused else self.silent).add(address)
        (self.silent if refused else self.refusing).discard(address)

    def linked(self, name: str) -> None:
        """A refusal from before it came back says nothing of it."""
        self.refusing -= self.addresses_of(name)

    def keep_only(self, addresses: Set[Address]) -> None:
        self.names = {at: name for at, name in self.names.items() if at in addresses}
        self.here &= addresses
        self.refusing &= addresses
        self.silent &= addresses
