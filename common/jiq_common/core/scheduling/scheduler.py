"""The scheduler puts requests in the queue, and gives each freed slot to the one whose turn it is.

That request may be at a peer (wants.py). timeouts.py ends the waits that no slot ends.
"""

from typing import Final

from jiq_common import causes
from jiq_common.core.model.pools import Pool, Pools
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import EVERYONE, Worker
from jiq_common.core.peers.peers import Peers
from jiq_common.core.queue.limits import Limits, expected_wait, standing_time
from jiq_common.core.queue.queue import WaitQueue
from jiq_common.core.queue.subqueue import FIRST_TRY, LOOK_AGAIN, NO_WORKER, RETRY, Subqueue
from jiq_common.core.scheduling.attempts import Attempts
from jiq_common.core.scheduling.holds import Holds
from jiq_common.core.scheduling.wait_rule import WaitRule
from jiq_common.core.scheduling.waiting import Waiting
from jiq_common.core.scheduling.wants import Wants, ask_interval
from jiq_common.core.slots.slot import Slot
from jiq_common.core.slots.source import SlotTaker

SENIORITY: Final = 0.5  # service times by which a peer's request must be older than ours to win
MAX_SKEW: Final = 0.02  # seconds allowed between two peers' news of one loan


class Scheduler(SlotTaker):
    def __init__(
        self,
        queue: WaitQueue,
        limits: Limits,
        pools: Pools,
        peers: Peers,
        attempts: Attempts,
        holds: Holds,
        wants: Wants,
        waiting: Waiting,
    ) -> None:
        self.rule: WaitRule | None = None  # None under a policy that never waits for a slot
        self._queue = queue
        self._limits = limits
        self._pools = pools
        self._peers = peers
        self._attempts = attempts
        self._holds = holds
        self._wants = wants
        self._waiting = waiting
        self._room_since: dict[Worker, float] = {}  # of those whose room is left to the peers

    # Joining the queue

    def wait(self, now: float, request: Request, pool: Pool) -> bool:
        """Let the request wait for a slot. False if it has been rejected instead."""
        attempt = request.attempt
        was_let_in = attempt.retries > 0 or attempt.waited > 0
        if not self._enqueue(now, request, pool, RETRY if was_let_in else FIRST_TRY):
            return False
        if self.rule is not None:
            self._queue.look_at(self.rule.limit(now, request, pool))
        return True

    def strand(self, now: float, request: Request, pool: Pool) -> None:
        """No worker is left to try, so the request waits for one to come or to recover."""
        attempt = request.attempt
        if attempt.repeats:  # an app may have run it, and its client should hear of that now
            self._attempts.reject(request, causes.NO_WORKER)
            return
        wait = attempt.waiting()
        wait.stranded = min(wait.stranded, now)
        attempt.tried, attempt.retries = None, min(attempt.retries, 1)
        self._enqueue(now, request, pool, NO_WORKER)

    def is_full(self, request: Request) -> bool:
        return self._queue.occupancy(request) >= self._limits.queue_limit(request)

    def others_wait(self, now: float, pool: Pool) -> bool:
        """Whether a request that is waiting, here or at a peer, could use a slot of this pool."""
        if self._queue.waits_under(pool.keys):
            return True
        return bool(self._wants.pending) and self._wants.go_first(now, pool)

    def refuse(self, request: Request, pool: Pool, cause: str) -> None:
        request.attempt.retry_after = expected_wait(self._queue, request, pool)
        self._attempts.reject(request, cause)

    def worker_wait_ends(self, now: float, request: Request, pool: Pool, kind: int) -> float:
        asks_peers = kind != NO_WORKER and bool(self._peers.names)
        return self._limits.for_a_worker(now, request, pool, asks_peers)

    def _enqueue(self, now: float, request: Request, pool: Pool, kind: int) -> bool:
        """If the queue is full, the least deserving makes room. False if that is this request."""
        queue = self._queue
        subqueue = queue.add(now, request, pool.keys, kind)
        if kind == NO_WORKER or not pool.workers:
            if self.worker_wait_ends(now, request, pool, kind) <= now:
                queue.remove(now, request)
                self._attempts.reject(request, causes.NO_WORKER)
                return False
            queue.look_at(now + LOOK_AGAIN)
        else:
            queue.look_at(self._limits.for_a_slot(request, pool))
            if request.service_class.adaptive and not subqueue.newest_first:
                queue.look_at(now + standing_time(pool))
        if kind != RETRY and queue.occupancy(request) > self._limits.queue_limit(request):
            victim = queue.least_deserving(request)
            cause = causes.OVER_SHARE if queue.is_over_share(victim) else causes.QUEUE_FULL
            queue.remove(now, victim)
            if not self._spills(now, victim):
                self.refuse(victim, pool, cause)
            return victim is not request
        return True

    def _spills(self, now: float, victim: Request) -> bool:
        """One that was only held back goes to a full worker, unless the user has set the limit."""
        rule = self.rule
        if rule is None or not victim.attempt.waiting().held:
            return False
        if self._limits.given_limit(victim) is not None:
            return False
        return rule.give_up(now, victim, self._pools.for_request(victim))

    # Slots that come free

    def wants_slots(self) -> bool:
        return self._queue.size > 0

    def offer(self, now: float, slot: Slot) -> bool:
        rule = self.rule
        if rule is None:
            return False
        worker = slot.worker
        subqueue = self._next(now, rule, worker, slot.keys) if self._queue.size else None
        if slot.lender:
            self._waiting.correct(now)
        if self._wants.pending and slot.can_be_lent() and self._lend(now, slot, subqueue):
            return True
        request: Request | None
        if subqueue is not None:
            request = self._take(now, rule, subqueue)
        else:
            request = None if slot.spare else self._holds.take_for_token(slot.keys)
        if request is not None:
            reason = "borrowed" if slot.lender else "waited"
            self._attempts.assign(now, request, worker, reason, slot)
        return request is not None

    def fill(self, now: float, worker: Worker) -> None:
        rule = self.rule
        while rule is not None and self._queue.size:
            subqueue = self._next(now, rule, worker, worker.token_keys())
            if subqueue is None:
                return
            pool = self._pools.for_request(subqueue.head())
            best = pool.loads.soonest(now, pool.awake, len(pool.awake)) if pool.awake else worker
            if not (best.eligible and self._attempts.has_room(now, pool, best)):
                return
            if self._leaves_to_peers(now, best, subqueue, pool):
                self._room_since.setdefault(worker, now)  # it may be the best by then
                return
            self._attempts.assign(now, self._take(now, rule, subqueue), best, "waited")

    def take_what_peers_left(self, now: float) -> None:
        """The peer whose turn it was may have stopped waiting, or be paused."""
        for worker in list(self._room_since):
            self.fill(now, worker)

    def forget_taken(self) -> None:
        if self._room_since:
            for worker in list(self._room_since):
                has_room = worker.eligible and worker.in_flight + worker.others < worker.limit
                if not (has_room and self._queue.size):
                    del self._room_since[worker]

    def _leaves_to_peers(self, now: float, worker: Worker, ours: Subqueue, pool: Pool) -> bool:
        """All dispatchers see a slot that nobody has lent, and with no vote all would take it.

        Work that is held back waits at all of them for long, so they go by priority and name.
        Even the first waits a moment, since a slot that has been lent looks free if the lender's
        count arrives before the borrower's.
        """
        if not (self._wants.pending and ours.head().attempt.waiting().held):
            return False
        turn = ask_interval(pool)
        ahead = self._wants.peers_ahead(worker.token_keys(), ours.priority)
        until = self._room_since.setdefault(worker, now) + min(turn / 4, MAX_SKEW) + ahead * turn
        if until > now:
            self._queue.look_at(until)
        return until > now

    def _next(self, now: float, rule: WaitRule, worker: Worker, keys: list[str]) -> Subqueue | None:
        """The subqueue that gets this worker's free slot."""
        while True:
            subqueue = self._queue.first(now, keys)
            if subqueue is None or not rule.diverts(now, subqueue.head(), worker):
                return subqueue

    def _take(self, now: float, rule: WaitRule, subqueue: Subqueue) -> Request:
        request = subqueue.head()
        self._queue.remove(now, request)
        rule.on_dequeued(now, request, self._pools.get(subqueue.pool))
        return request

    def _lend(self, now: float, slot: Slot, ours: Subqueue | None) -> bool:
        """Give the slot to a peer, if it has a request that outranks ours."""
        pool = self._pools.get(EVERYONE if ours is None else ours.pool)
        margin = SENIORITY * pool.loads.service_time.mean
        theirs = self._wants.first(now, slot.keys, ask_interval(pool), margin, slot)
        if theirs is None or (ours is not None and not theirs.outranks(now, ours, margin)):
            return False
        by_share = ours is not None and ours.priority == theirs.priority and ours.account(now)
        if by_share and slot.lender:
            return False  # accounts differ a little between peers, so it could go round for ever
        return self._wants.meet(now, theirs, slot)

    # Telling the peers

    def tell_peers(self, now: float) -> None:
        """Tell them what has changed in the queue."""
        queue = self._queue
        if queue.accounts.moved:
            queue.rerank()
        for subqueue in queue.changed:
            if subqueue.kind != NO_WORKER and self.rule is not None:
                to_all = self._wants.are_ranked()
                if to_all:
                    self._waiting.changed(now, subqueue)
                self._wants.ask(now, subqueue, to_all)
        queue.changed.clear()
