"""Borrowing: asking peers for tokens, and remembering what they asked of us.

A want walks from peer to peer, which is cheap, and enough while any request is as good as another.
Where requests have ranks, or slots are claims, what waits stands in the table (waiting.py).
"""

from typing import Final

from jiq_common.core.messages import BetweenPeers, Want
from jiq_common.core.model.pools import Pool, Pools
from jiq_common.core.peers.peers import Peers, Topic
from jiq_common.core.queue.accounts import Account
from jiq_common.core.queue.queue import WaitQueue
from jiq_common.core.queue.rank import Contender, has_less
from jiq_common.core.queue.subqueue import Subqueue
from jiq_common.core.slots.iqueue import IQueue
from jiq_common.core.slots.lending import grant_of, send_grant
from jiq_common.core.slots.slot import Slot
from jiq_common.core.slots.source import SlotSource
from jiq_common.core.structures.sampling import Uniform, pick
from jiq_common.core.timing import NEVER

MAX_PENDING: Final = 4096
MAX_PATH: Final = 64
BUSY_HOP_COST: Final = 4
MIN_ASK_INTERVAL: Final = 0.005
MAX_ASK_INTERVAL: Final = 1.0


class PendingWant(Contender):
    """A peer's want that we could not meet."""

    def __init__(
        self, now: float, want: Want, count: int, name: str = "", priority: int = 0
    ) -> None:
        super().__init__(list(dict.fromkeys(want.keys)), priority)
        self.id = (want.path[0], want.keys[0], name)
        self.path = want.path
        self.count = count
        self.heard = now
        self.lasts = want.lasts
        self.accounts: list[Account] = []  # that wait, or the first of many
        self._oldest = now - want.oldest
        self._youngest = now - want.youngest
        self._spacing = (want.oldest - want.youngest) / max(count - 1, 1)

    def since(self) -> float:
        return self._youngest if self.newest_first else self._oldest

    def account(self, now: float) -> Account | None:
        best: Account | None = None
        for account in self.accounts:
            account.catch_up()
            if best is None or has_less(now, account, best):
                best = account
        return best

    def met(self, now: float) -> None:
        self.count -= 1
        self._oldest += self._spacing
        self._youngest -= self._spacing
        account = self.account(now)
        if account is not None:
            account.take_turn(now)


class Wants(Topic):
    def __init__(
        self,
        uniform: Uniform,
        peers: Peers,
        pools: Pools,
        queue: WaitQueue,
        iqueue: IQueue,
        slots: SlotSource,
    ) -> None:
        self.pending: dict[tuple[str, str, str], PendingWant] = {}
        self._hops = 0
        self._by_key: dict[str, dict[PendingWant, None]] = {}
        self._uniform = uniform
        self._peers = peers
        self._pools = pools
        self._queue = queue
        self._iqueue = iqueue
        self._slots = slots

    def set_hops(self, hops: int) -> None:
        """The policy has changed. With 0 hops it neither borrows nor lends."""
        self._hops = hops

    # Asking

    def are_ranked(self) -> bool:
        """Whether all peers must know what waits here, so that it stands in the shared table."""
        return self._queue.ranked or not self._slots.kept_by_peers

    def can_search(self) -> bool:
        return self._slots.kept_by_peers and bool(self._peers.names)

    def may_find_worker(self) -> bool:
        """Whether a peer may lend a slot of a worker that this dispatcher has no link to."""
        return self._slots.kept_by_peers and self._hops > 0

    def search(self, pool: Pool, idle_only: bool) -> None:
        """Ask for one token, for no request in the queue."""
        if self._slots.kept_by_peers:
            self._walk(Want([self._peers.own_name], pool.keys, 1, 0.0, 0.0, self._hops, idle_only))

    def ask(self, now: float, subqueue: Subqueue, in_table: bool) -> None:
        """Send a want on its way for the requests of a subqueue that have not been asked for."""
        count = min(subqueue.unasked, len(subqueue.requests))
        subqueue.unasked = 0
        if not count:
            return
        pool = self._pools.get(subqueue.pool)
        lasts = ask_interval(pool)
        subqueue.ask_again = now + lasts
        self._queue.look_at(subqueue.ask_again)
        if self._slots.kept_by_peers and not (in_table and pool.workers):
            path, no_worker = [self._peers.own_name], not pool.workers
            oldest, youngest = subqueue.ages(now)
            self._walk(
                Want(
                    path,
                    subqueue.keys,
                    count,
                    oldest,
                    youngest,
                    self._hops,
                    False,
                    no_worker,
                    lasts,
                )
            )

    # Lending

    def hear(self, now: float, peer: str, message: BetweenPeers) -> None:
        """Lend what we have. What is left of the want stands here, and walks on."""
        assert isinstance(message, Want)
        want = message
        if not (self._hops and want.path and want.keys):
            return
        self.forget((want.path[0], want.keys[0], ""))
        count = self._lend_from_iqueue(want) if self._iqueue.on_offer else want.count
        if count <= 0:
            return
        no_worker = want.no_worker and not self._introduce(want)
        # Where requests wait too, tokens are scarce everywhere and a long walk finds none.
        busy = self._queue.waits_under(want.keys)
        budget = want.budget - (0 if no_worker else BUSY_HOP_COST if busy else 1)
        if not want.idle_only:
            self._remember(PendingWant(now, want, count))
        if budget > 0 and len(want.path) < MAX_PATH:
            self._walk(want.onward([*want.path, self._peers.own_name], count, budget, no_worker))

    def stand(self, pending: PendingWant, want: Want) -> None:
        """Requests wait at a peer, by its row in the table. Lend what we have, now or later."""
        if self._slots.kept_by_peers:
            self._queue.ranked = True
        if self._hops and self._iqueue.on_offer:
            pending.count = self._lend_from_iqueue(want)
        if pending.count > 0:
            self._remember(pending)

    def go_first(self, now: float, pool: Pool) -> bool:
        """Whether a peer's request comes before a newcomer here, for a free slot of this pool."""
        if not (self._queue.ranked and self._slots.kept_by_peers):
            return False
        return self.first(now, pool.keys, ask_interval(pool), 0.0) is not None

    def _lend_from_iqueue(self, want: Want) -> int:
        """Returns how many tokens are still wanted."""
        iqueue, count = self._iqueue, want.count
        newest = iqueue.on_offer > 1 and self._pools.has_sleepers(want.keys)
        while count > 0:
            token = iqueue.take(want.keys, newest)
            if token is None and not want.idle_only:
                token = iqueue.spare.take(want.keys, newest)
            if token is None:
                break
            grant = grant_of(token.worker, token.serial, token.spare)
            if not send_grant(self._peers, want.path, grant):
                iqueue.put(token)
                return 0
            count -= 1
        return count

    def first(
        self, now: float, keys: list[str], lasts: float, margin: float, slot: Slot | None = None
    ) -> PendingWant | None:
        """The want whose turn it is. Of those about as old, the freshest is likeliest unmet."""
        best: PendingWant | None = None
        awaited = self._peers.awaited
        for key in keys:
            wants = self._by_key.get(key)
            if wants is None:
                continue
            for pending in reversed(list(wants)):
                if now - pending.heard > (pending.lasts or lasts):
                    self.forget(pending.id)
                elif awaited and now - awaited.get(pending.path[0], now) > lasts:
                    continue  # it may be paused, and would keep every slot that it is lent
                elif slot is not None and slot.was_returned_by(pending.path[0]):
                    continue
                elif best is None or pending.outranks(now, best, margin):
                    best = pending
        return best

    def peers_ahead(self, keys: list[str], priority: int) -> int:
        """How many peers wait under these keys with a higher priority, or else a later name."""
        own = (priority, self._peers.own_name)
        ahead: set[str] = set()
        for key in keys:
            for pending in self._by_key.get(key, {}):
                if (pending.priority, pending.path[0]) > own:
                    ahead.add(pending.path[0])
        return len(ahead)

    def meet(self, now: float, pending: PendingWant, slot: Slot) -> bool:
        sent = self._slots.lend(now, slot, pending.path)
        if sent and pending.lasts == NEVER:  # a row does not lapse, but its writer answers a loan
            self._peers.awaited.setdefault(pending.path[0], now)
        pending.met(now)
        if not sent or pending.count <= 0:
            self.forget(pending.id)
        return sent

    def _introduce(self, want: Want) -> bool:
        """Tell a dispatcher that has no worker for its request that one exists, if we know one."""
        workers = self._pools.members(want.keys[0])
        for worker in workers:
            if worker.linked and worker.available:
                return send_grant(self._peers, want.path, grant_of(worker, 0, True))
        return False

    def _walk(self, want: Want) -> None:
        peers = self._peers.names
        if len(want.path) > 1:
            peers = [peer for peer in peers if peer not in want.path]
        if peers:
            self._peers.send(pick(self._uniform, peers), want)

    def _remember(self, pending: PendingWant) -> None:
        if len(self.pending) >= MAX_PENDING:
            self.forget(next(iter(self.pending)))
        self.pending[pending.id] = pending
        for key in pending.keys:
            self._by_key.setdefault(key, {})[pending] = None

    def forget(self, id: tuple[str, str, str]) -> None:
        pending = self.pending.pop(id, None)
        if pending is not None:
            for key in pending.keys:
                del self._by_key[key][pending]
                if not self._by_key[key]:
                    del self._by_key[key]


def ask_interval(pool: Pool) -> float:
    """A want stands this long, and is then renewed."""
    return min(max(pool.loads.service_time.mean / 4, MIN_ASK_INTERVAL), MAX_ASK_INTERVAL)
