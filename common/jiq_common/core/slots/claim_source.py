"""The source of slots at plain backends, which is the shared table.

Every dispatcher knows every backend's load from the table, so any may take a free slot. Under a
strict cap it must claim the slot first (claims.py), and otherwise it only counts it (counts.py).
A slot whose request has just ended goes straight to one that waits, here or at a peer.
"""

from typing import Final

from jiq_common import causes
from jiq_common.core.messages import LENT, RETURNED, TAKEN, BetweenPeers, Loan
from jiq_common.core.model import states
from jiq_common.core.model.pools import Pools
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import UNLIMITED, Worker
from jiq_common.core.peers.peers import Peers, Topic
from jiq_common.core.peers.rows import AT_ONCE, MOST_SLACK, SOON, count_due
from jiq_common.core.peers.table import Table
from jiq_common.core.slots.claims import Claims
from jiq_common.core.slots.counts import Counts
from jiq_common.core.slots.learned import LearnedSlots
from jiq_common.core.slots.ledger import Ledger
from jiq_common.core.slots.slot import Slot
from jiq_common.core.slots.source import SlotSource
from jiq_common.core.slots.voters import Voters
from jiq_common.core.structures.sampling import Uniform

LOAN_TIME: Final = 1.0  # seconds, after which a loan that got no answer is over
NEARLY_FULL: Final = 0.75  # of a backend's slots; beyond that, each change is told at once
_NO_PEERS: Final[list[str]] = []


class FreedSlot(Slot):
    __slots__ = ("number", "returners")

    def __init__(
        self, now: float, worker: Worker, number: int, returners: list[str], lender: str = ""
    ) -> None:
        Slot.__init__(self, now, worker, True, lender)
        self.returners = returners  # the peers that could not use it
        self.number = number  # of the claim or the loan; 0 for a slot that we only count

    def can_be_lent(self) -> bool:
        return not self.lender  # only the dispatcher that holds a slot can pass it on

    def was_returned_by(self, peer: str) -> bool:
        """A peer's requests may wait on though it has no use for this backend."""
        return peer in self.returners


class _Loan:
    def __init__(self, backend: str, until: float, slack: float) -> None:
        self.backend = backend
        self.until = until
        self.slack = slack  # seconds for which the peers may count the slot twice


class ClaimSource(SlotSource, Topic):
    """It keeps no books until `activate`, since one dispatcher with no cap needs none."""

    def __init__(
        self, pools: Pools, peers: Peers, table: Table, uniform: Uniform, sent: list[Request]
    ) -> None:
        super().__init__(False, "shared_counts")
        self.active = False
        self.strict = False
        self.ledger = Ledger(pools.workers)
        self._claims = Claims(peers, table, self.ledger, uniform, sent)
        self._counts = Counts(table, self.ledger)
        self.learned = LearnedSlots(pools, peers, table, self.ledger)
        self.voters = Voters(peers, table, self.ledger, self._claims)
        self.denied = self._claims.denied
        self.revoked = self._claims.revoked
        self._pools = pools
        self._peers = peers
        self._sent = sent
        self._counted: dict[Request, None] = {}
        self._loans: dict[int, _Loan] = {}  # of counted slots, by number
        self._returners: dict[int, list[str]] = {}  # of slots that are lent anew, by number
        # With the number of the claim, if any, and the peers that have returned the slot
        self._ended: list[tuple[Worker, int, list[str]]] = []

    def activate(self) -> None:
        self.active = self.unsettled = True

    def can_acquire(self, now: float) -> bool:
        return not self.strict or self._claims.quorum.can_decide(now)

    def known_load(self, worker: Worker) -> int:
        return worker.in_flight + worker.others

    def tie_rank(self) -> int:
        return self._peers.rank if self.active else -1

    # Our own requests

    def acquire(self, now: float, request: Request, worker: Worker, slot: Slot | None) -> None:
        attempt = request.attempt
        freed = slot if isinstance(slot, FreedSlot) else None
        if self.active and not request.slot_free:
            if self._is_capped(worker):
                attempt.state = states.RESERVE[attempt.state]
                self._claim(now, request, worker, freed)
                return
            self._counted[request] = None
            if request.generates:
                self.learned.sent(now, request, worker)
            self._counts.change(now, worker.name, 1, self._due(now, request, worker))
        if freed is not None and freed.lender:
            self._peers.send(freed.lender, Loan(worker.name, freed.number, TAKEN))
        attempt.state = states.SEND[attempt.state]
        self._sent.append(request)

    def _claim(self, now: float, request: Request, worker: Worker, freed: FreedSlot | None) -> None:
        if freed is None:
            self._claims.claim(now, request, worker, "", 0)
        elif freed.lender:
            self._claims.claim(now, request, worker, freed.lender, freed.number)
        else:
            self._claims.reuse(request, freed.number)

    def abort(self, now: float, request: Request) -> None:
        self._claims.withdraw(now, request)

    def release(self, now: float, request: Request, worker: Worker, cause: str) -> None:
        if not self.active:
            return
        if request in self._counted:
            del self._counted[request]
            if request.generates:
                self.learned.ended(now, request, worker, cause == causes.OK)
            self._counts.change(now, worker.name, -1, self._due(now, request, worker))
            if worker.limit != UNLIMITED:
                self._ended.append((worker, 0, _NO_PEERS))
        elif number := self._claims.ended(now, request):
            self._ended.append((worker, number, _NO_PEERS))

    def _due(self, now: float, request: Request, worker: Worker) -> float:
        load = worker.in_flight + worker.others
        if load + 1 > NEARLY_FULL * worker.limit:
            return AT_ONCE
        service_time = self._pools.stats(request.attempt.pool).loads.service_time.mean
        if request.prompt is not None:  # the peers count it by the row of its prompt too
            return now + SOON * service_time
        return count_due(now, load, service_time)

    def _is_capped(self, worker: Worker) -> bool:
        return self.strict and worker.limit != UNLIMITED

    # Slots that come free

    def restore(self, now: float, worker: Worker) -> None:
        self.taker.fill(now, worker)

    def pass_on(self, now: float) -> bool:
        freed = self.ledger.freed
        if self._ended:
            holder, number, returners = self._ended.pop()
            self._offer_own(now, holder, number, returners)
        elif freed:
            worker = self._pools.workers.get(freed.pop())
            if worker is not None:
                self.taker.fill(now, worker)
        elif self.voters.changed:
            self.voters.changed = False
            if self.taker.wants_slots():
                workers = self._pools.workers.values()
                freed += [
                    each.name for each in workers if each.in_flight + each.others < each.limit
                ]
        else:
            self.taker.forget_taken()
            return False
        return True

    def _offer_own(self, now: float, worker: Worker, number: int, returners: list[str]) -> None:
        """Give a slot whose request has ended to one that waits, or else let it go."""
        if number:
            usable = self._is_capped(worker) and self._claims.is_usable(now, number, worker)
        else:
            usable = not self.strict and worker.in_flight + worker.others < worker.limit
        usable = usable and worker.eligible
        if usable and self.taker.offer(now, FreedSlot(now, worker, number, returners)):
            return
        if number:
            self._claims.release(now, number)
        else:
            self.ledger.freed.append(worker.name)

    # Loans

    def lend(self, now: float, slot: Slot, path: list[str]) -> bool:
        assert isinstance(slot, FreedSlot)
        borrower, backend, number = path[0], slot.worker.name, slot.number
        if borrower not in self._peers.names:
            return False
        if not number:  # it counts as ours until the borrower has answered
            number = self._claims.next_number()
            slack = MOST_SLACK * self._pools.stats(slot.keys[0]).loads.service_time.mean
            self._loans[number] = _Loan(backend, now + LOAN_TIME, slack)
            self._counts.change(now, backend, 1, AT_ONCE)
            self.ledger.count(backend, 1)
        if slot.returners:
            self._returners[number] = slot.returners
        self._peers.send(borrower, Loan(backend, number, LENT))
        return True

    def hear(self, now: float, peer: str, message: BetweenPeers) -> None:
        assert isinstance(message, Loan)
        worker, number = self._pools.workers.get(message.backend), message.number
        if message.stage == LENT:
            usable = self.active and worker is not None and worker.eligible
            if worker is None or not (
                usable and self.taker.offer(now, FreedSlot(now, worker, number, _NO_PEERS, peer))
            ):
                self._peers.send(peer, Loan(message.backend, number, RETURNED))
            return
        loan = self._loans.get(number)
        if loan is not None:
            self._end_loan(now, number, now + loan.slack if message.stage == TAKEN else AT_ONCE)
        if message.stage == RETURNED and worker is not None:
            returners = [*self._returners.pop(number, _NO_PEERS), peer]
            self._ended.append((worker, 0 if loan is not None else number, returners))
        elif loan is None:
            self._claims.release(now, number)

    def awaits_peers(self) -> bool:
        if self.strict or self._claims.holds_slots:  # the peers' requests wait for our votes
            return True
        return bool(self._loans) or self.taker.wants_slots()

    def beat(self, now: float) -> None:
        self._returners.clear()  # most were taken, and any other is at worst offered once more
        for number, loan in list(self._loans.items()):
            if loan.until <= now:
                self._end_loan(now, number, AT_ONCE)
                self.ledger.freed.append(loan.backend)

    def _end_loan(self, now: float, number: int, due: float) -> None:
        backend = self._loans.pop(number).backend
        self._counts.change(now, backend, -1, due)
        self.ledger.count(backend, -1)
