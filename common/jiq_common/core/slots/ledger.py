"""What all dispatchers have at each plain backend, and whose claim on each slot came first."""

from typing import Final

from jiq_common.core.model.worker import Worker
from jiq_common.core.structures.sampling import Uniform

NOBODY: Final = "\n"  # the owner of a claim that only keeps a slot shut; no dispatcher's name


class Claim:
    """A claim on one slot under a strict cap, which is ours or a peer's."""

    def __init__(self, owner: str, incarnation: int, number: int, backend: str, slot: int) -> None:
        self.owner = owner
        self.incarnation = incarnation  # of the owner
        self.number = number
        self.backend = backend
        self.slot = slot  # from 1
        self.lender = ""  # whose claim on the slot this one succeeds, if any
        self.lent = 0  # the number of that claim
        self.voted = False  # we have said yes to it

    def succeeds(self, other: "Claim") -> bool:
        return self.lender == other.owner and self.lent == other.number


class Ledger:
    def __init__(self, workers: dict[str, Worker]) -> None:
        self.freed: list[str] = []  # backends that may have room now; the source empties this
        self._workers = workers
        self._others: dict[str, int] = {}  # by backend, also for those that we do not have
        self._rivals: dict[tuple[str, int], list[Claim]] = {}  # by slot, in the order heard
        self._unclaimed: dict[str, int] = {}  # requests that asked for no vote, by backend

    def count(self, backend: str, change: int) -> None:
        """Change the load of a backend that is not our own running requests."""
        others = add_count(self._others, backend, change)
        worker = self._workers.get(backend)
        if worker is not None:
            worker.others = others
            worker.jobs = others + worker.in_flight

    def count_unclaimed(self, backend: str, change: int) -> None:
        add_count(self._unclaimed, backend, change)

    def enter(self, claim: Claim) -> None:
        self._rivals.setdefault((claim.backend, claim.slot), []).append(claim)

    def enter_first(self, claim: Claim) -> None:
        """It is older than the claims that we have heard, so our votes for those are void."""
        rivals = self._rivals.setdefault((claim.backend, claim.slot), [])
        for rival in rivals:
            rival.voted = False
        rivals.insert(0, claim)

    def strike(self, claim: Claim) -> None:
        key = (claim.backend, claim.slot)
        self._rivals[key].remove(claim)
        if not self._rivals[key]:
            del self._rivals[key]
        self.freed.append(claim.backend)

    def claims(self) -> list[Claim]:
        return [claim for rivals in self._rivals.values() for claim in rivals]

    def rivals(self, claim: Claim) -> list[Claim]:
        return self._rivals.get((claim.backend, claim.slot)) or []

    def due_a_vote(self, claim: Claim) -> Claim | None:
        """The claim on this slot that we may now say yes to: the first, or its successor."""
        rivals = self.rivals(claim)
        if rivals and not rivals[0].voted:
            return rivals[0]
        if len(rivals) > 1 and not rivals[1].voted and rivals[1].succeeds(rivals[0]):
            return rivals[1]
        return None

    def free_slot(self, worker: Worker, uniform: Uniform) -> int:
        """A random one, so that two dispatchers seldom pick the same; 0 if there is none."""
        # Requests from before the cap was strict name no slot, so all take them to fill the last.
        slots = worker.limit - self._unclaimed.get(worker.name, 0)
        start = int(uniform() * slots)
        for step in range(slots):
            slot = (start + step) % slots + 1
            if (worker.name, slot) not in self._rivals:
                return slot
        return 0


def add_count(counts: dict[str, int], backend: str, change: int) -> int:
    """This returns the new count. One of zero is not kept."""
    before = counts.get(backend, 0)
    count = before + change
    if count:
        counts[backend] = count
    elif before:
        del counts[backend]
    return count
