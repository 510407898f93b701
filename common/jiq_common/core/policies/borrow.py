"""`jiq-borrow`: an idle worker if there is one, else the least loaded, else wait for a slot.

search.py finds the best worker with room, and patience.py says how long a slot is worth waiting
for. The waiting itself, and borrowing from peers, are the scheduler's work.
"""

from typing import Final

from jiq_common.core.messages import TokenRule
from jiq_common.core.model.pools import Pool
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import Worker, own_key
from jiq_common.core.policies.base import Policy
from jiq_common.core.policies.patience import Patience
from jiq_common.core.policies.search import Seeker, WorkerSearch
from jiq_common.core.policies.spec import Options
from jiq_common.core.scheduling.wait_rule import WaitRule
from jiq_common.core.scheduling.wants import ask_interval
from jiq_common.core.slots.iqueue import Token
from jiq_common.core.timing import NEVER

SCAN: Final = 64  # workers compared by load
ROUNDING: Final = 1e-6  # seconds
SLOW: Final = 1.25  # against the pool; such a worker is not taken just for being idle
TRY_ANYWAY: Final = 0.03  # so that a slow worker can show that it has recovered


class JiqBorrow(Policy, WaitRule, Seeker):
    def configure(self, options: Options) -> None:
        self.waits = True
        self.rule = TokenRule(placement="last")
        self._factor = options.number("patience", 1.0)
        self.hops = options.integer("hops", 7, low=1, high=64)
        self._search = WorkerSearch(self, self._parts, self.hops, options.integer("d", 6, low=1))
        self._patience: dict[str, Patience] = {}  # by pool
        self._pools = self._parts.pools
        self._iqueue = self._parts.iqueue
        self._slots = self._parts.slots
        self._scheduler = self._parts.scheduler
        self._limits = self._parts.limits

    def needs_agents(self) -> bool:
        return False

    def place(self, now: float, request: Request, pool: Pool) -> None:
        if request.spills and pool.awake and not self._scheduler.others_wait(now, pool):
            if not self._spend_token_of(now, request, pool.awake[0]):
                self._measure(now, request, pool)  # its token may lie at a peer
            return
        token = self._idle_token(now, pool)
        if token is not None:
            self._patience_for(now, request).found_slot()
            self._attempts.assign(now, request, token.worker, "token", token)
            return
        if not request.attempt.retries:
            self._iqueue.misses += 1
        if not self._may_have_room(now, pool):
            self._wait(now, request, pool)
        elif not self._search.search(now, request, pool):
            self._measure(now, request, pool)

    # An idle worker

    def _idle_token(self, now: float, pool: Pool) -> Token | None:
        iqueue = self._iqueue
        if pool.has_sleepers:  # gather the traffic, so that other workers can sleep
            return iqueue.spare.take(pool.keys, True) or iqueue.take(pool.keys, True)
        token = iqueue.take(pool.keys, False)
        if token is None or token.worker.slowness <= SLOW or self._uniform() < TRY_ANYWAY:
            return token
        token = iqueue.swap_for_faster(token, pool.keys, SCAN)
        if token.worker.slowness > SLOW and self._may_have_room(now, pool):
            loads, worker = pool.loads, token.worker
            busy = loads.soonest(now, pool.awake, SCAN) if pool.awake else worker
            # With a margin, since a request also slows those that it joins.
            if SLOW * loads.cost(now, busy) < worker.slowness / worker.slots:
                iqueue.add(token)
                return None
        return token

    def _spend_token_of(self, now: float, request: Request, worker: Worker) -> bool:
        token = self._iqueue.take_any([own_key(worker.name)])
        if token is not None:
            self._patience_for(now, request).found_slot()
            self._attempts.assign(now, request, worker, "token", token)
        return token is not None

    # The least loaded worker

    def _may_have_room(self, now: float, pool: Pool) -> bool:
        """Whether a worker that is not idle may be used without its token."""
        return pool.shares and not pool.has_sleepers and not self._scheduler.others_wait(now, pool)

    def after_search(self, now: float, request: Request) -> None:
        self._measure(now, request, self._pools.for_request(request))

    def _measure(self, now: float, request: Request, pool: Pool) -> None:
        if not (pool.awake and self._search.probe(now, request, pool)):
            self._place_by_load(now, request, pool, [])

    def after_probes(self, now: float, request: Request, probed: list[Worker]) -> None:
        self._place_by_load(now, request, self._pools.for_request(request), probed)

    def _place_by_load(
        self, now: float, request: Request, pool: Pool, probed: list[Worker]
    ) -> None:
        attempt = request.attempt
        if not pool.workers:
            self._attempts.unplaced.append(request)
        elif request.spills and not attempt.crowded:
            self._spill(now, request, pool, probed)
        elif not (pool.awake and self._take_least_loaded(now, request, pool, probed)):
            self._wait(now, request, pool)

    def _take_least_loaded(
        self, now: float, request: Request, pool: Pool, probed: list[Worker]
    ) -> bool:
        loads = pool.loads
        worker = loads.soonest(now, pool.awake, SCAN, self._slots.tie_rank())
        for rival in probed:
            if loads.cost(now, rival) < loads.cost(now, worker) and rival in pool.as_set():
                worker = rival
        room = self._attempts.has_room(now, pool, worker)
        if room:
            self._patience_for(now, request).found_slot()
        else:
            # If even the best worker is past its slots, the next request to end frees none.
            hopeless = loads.of(now, worker) > worker.limit + 0.5
            crowds = request.attempt.crowded or (hopeless and not self._holds_back(request, pool))
            if not (crowds and self.may_crowd(pool)):
                return False
        request.attempt.crowded = not room
        self._attempts.assign(now, request, worker, "probed" if probed else self._slots.reason)
        return True

    def _spill(self, now: float, request: Request, pool: Pool, probed: list[Worker]) -> None:
        """Take the first worker that has room, in the order of the ring."""
        for worker in pool.awake:
            if self._spend_token_of(now, request, worker):
                return
            if worker in probed:
                room, reason = worker.in_flight + worker.others < worker.limit, "probed"
            else:
                room, reason = self._attempts.has_room(now, pool, worker), self._slots.reason
            if room:
                self._patience_for(now, request).found_slot()
                self._attempts.assign(now, request, worker, reason)
                return
        self._wait(now, request, pool)

    # Waiting for a slot, or crowding a full worker

    def may_crowd(self, pool: Pool) -> bool:
        """Whether a request for this pool may be sent to a worker that has no room."""
        return bool(pool.awake) and not pool.strict and not self._limits.settings.strict

    def _holds_back(self, request: Request, pool: Pool) -> bool:
        """Whether it waits for a slot however long that takes, though it could crowd a worker.

        Crowding would undo the order of priorities and shares. And at an inference server whose
        slots are known, it would only move the wait to where nothing can be done about it.
        """
        if pool.degraded or not self.may_crowd(pool):
            return False
        if pool.assumed:
            return False  # a default must not throttle an app
        if pool.learns and not request.generates:
            return False  # such as counting tokens, which does not wait for the server's batch
        # The client of a call that has moved is in the middle of its answer, and a learned number
        # may be too low. If it is right, the wait at the server is as short as the wait here.
        may_wait = pool.learns and not request.attempt.repeats
        # All of its pool counts, or those tied to the one unknown server would pile up in there.
        is_known = may_wait and self._pools.get(request.attempt.pool).has_learned
        return is_known or self._has_rank(request)

    def _has_rank(self, request: Request) -> bool:
        is_ranked = request.service_class.priority != 0 or request.tenant != ""
        return is_ranked or self._limits.settings.ordered

    def _wait(self, now: float, request: Request, pool: Pool) -> None:
        """No worker is known to have room, so wait for one, unless that is futile."""
        request.attempt.crowded = False
        token = self._iqueue.take_any(pool.keys)
        if token is not None:
            self._attempts.assign(now, request, token.worker, "token", token)
            return
        patience = self._patience_for(now, request)
        held = request.attempt.waiting().held = self._holds_back(request, pool)
        if not held and self.may_crowd(pool) and self._is_futile(now, request, pool, patience):
            self._crowd_in(now, request, pool, patience)
        elif self._scheduler.wait(now, request, pool) and not pool.awake:
            self._parts.waker.demand(now, pool)

    def _is_futile(self, now: float, request: Request, pool: Pool, patience: Patience) -> bool:
        if pool.degraded or self._scheduler.is_full(request):
            return True
        is_guess = pool.learns and request.attempt.waiting().warm is None
        return is_guess or patience.limit(now, pool) <= 0

    def _crowd_in(self, now: float, request: Request, pool: Pool, patience: Patience) -> None:
        request.attempt.crowded = True
        self._measure(now, request, pool)
        if now >= patience.next_search:
            # Tokens may have come free elsewhere, and only their arrival makes us wait again.
            patience.next_search = now + ask_interval(pool)
            self._parts.wants.search(pool, False)
            self._parts.waker.demand(now, pool)

    def limit(self, now: float, request: Request, pool: Pool) -> float:
        wait = request.attempt.waiting()
        if self._holds_back(request, pool):
            wait.held = True  # it may have come before the slots were known
            return NEVER
        if not self.may_crowd(pool):
            return NEVER
        return wait.entered - wait.total + self._patience_for(now, request).limit(now, pool)

    def give_up(self, now: float, request: Request, pool: Pool) -> bool:
        if not self.may_crowd(pool):
            return False
        if self._holds_back(request, pool) and self._has_timed_out(request):
            return False
        self._patience_for(now, request).waited(now, pool, request.attempt.waited)
        self._parts.waker.demand(now, pool)
        request.attempt.crowded = True
        self._measure(now, request, pool)
        return True

    def _has_timed_out(self, request: Request) -> bool:
        timeout = self._limits.given_timeout(request)
        return timeout is not None and request.attempt.waited >= timeout - ROUNDING

    # Learning

    def on_dequeued(self, now: float, request: Request, pool: Pool) -> None:
        self._patience_for(now, request).waited(now, pool, request.attempt.waited)

    def on_served(self, now: float, request: Request, worker: Worker) -> None:
        attempt = request.attempt
        duration = now - attempt.sent
        self._patience_for(now, request).served(duration, attempt.crowded)
        self._pools.stats(attempt.pool).loads.served(worker, duration, attempt.crowded)

    def _patience_for(self, now: float, request: Request) -> Patience:
        patience = self._patience.get(request.attempt.pool)
        if patience is None:
            patience = self._patience[request.attempt.pool] = Patience(now, self._factor)
        return patience
