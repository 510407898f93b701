"""`jiq-borrow`: a request that finds no token waits for one, while peers are asked for theirs.

wants.py has the borrowing, patience.py and crowding.py whether and how long to wait, and waking.py
the call for sleepers.
"""

from typing import Final

from jiq_common.core.iqueue import Token
from jiq_common.core.messages import TokenRule, Want
from jiq_common.core.policies.base import fewest_in_flight, least_loaded
from jiq_common.core.policies.crowding import Crowding
from jiq_common.core.policies.patience import Patience
from jiq_common.core.policies.probing import ProbingPolicy
from jiq_common.core.policies.spec import Options
from jiq_common.core.policies.waking import Waker
from jiq_common.core.policies.wants import Wants
from jiq_common.core.request import NO_WORKER, QUEUE_FULL, QUEUE_TIMEOUT, Request
from jiq_common.core.roster import Pool
from jiq_common.core.sampling import sample
from jiq_common.core.worker_view import Worker

STRANGER_WAIT: Final = 0.25  # seconds for peers to lend a worker where we know none
SENIORITY: Final = 0.5  # service times by which a peer's request must be older than ours to win
LAST_RESORT_SCAN: Final = 8  # workers compared when there is no time to probe


class JiqBorrow(ProbingPolicy):
    def configure(self, options: Options) -> None:
        super().configure(options)
        self.waits = True
        self.rule = TokenRule(placement="last")
        self._patience = Patience(options.number("patience", 1.0))
        self._hops = options.integer("hops", 7, low=1, high=64)
        self._d = options.integer("d", 8, low=1)
        self._crowding = Crowding()
        self._wants = Wants(self.desk)
        self._waker = Waker(self.desk)
        self._batching = False
        self._next_blind_ask = 0.0
        self._asked: dict[str, float] = {}  # when each line of waiting requests last asked

    def place(self, now: float, request: Request, pool: Pool) -> None:
        desk = self.desk
        # With workers that can sleep, the newest token gathers traffic on few of them.
        token = desk.iqueue.take(pool.keys, desk.roster.sleep_capable)
        if token is not None:
            if self._patience.misses:
                self._patience.token_came()
            desk.spend(now, request, token, "token")
        elif self._go_without(now, request, pool) and not self._batching:
            self._ask(now, request, 1)

    def place_batch(self, now: float, tasks: list[Request], pool: Pool) -> None:
        self._batching = True  # one want speaks for all the tasks
        super().place_batch(now, tasks, pool)
        self._batching = False
        waiting = [task for task in tasks if self.desk.waiting.holds(task)]
        if waiting:
            self._ask(now, waiting[-1], len(waiting))

    def place_nowhere(self, now: float, request: Request, pool: Pool) -> None:
        if request.key is None and not request.tried:
            self.place(now, request, pool)
        else:
            self.desk.reject(request, NO_WORKER)

    def on_token(self, now: float, token: Token) -> None:
        desk = self.desk
        if not desk.waiting.size and not self._wants.standing.size:
            desk.iqueue.add(token)
            return
        request = desk.waiting.oldest(token.keys)
        standing = self._wants.neediest(now, token, self._patience.ask_interval())
        margin = SENIORITY * self._patience.service_time
        if (
            standing is not None
            and (request is None or standing.since + margin < request.since)
            and self._wants.meet(standing, token)
        ):
            return
        if request is None:
            desk.iqueue.add(token)
        else:
            desk.waiting.remove(request)
            self._patience.token_came()
            desk.spend(now, request, token, "borrowed" if token.lender else "waited")

    def on_want(self, now: float, peer: str, want: Want) -> None:
        self._wants.answer(now, want, self.desk.roster.sleep_capable)

    def on_served(self, now: float, request: Request) -> None:
        duration = now - request.sent
        if request.token:
            self._patience.learn(duration)
            self._crowding.in_a_slot.add(duration)
        elif request.crowded:
            self._crowding.served_in_a_crowd(duration)

    def distribute(self, now: float, tasks: list[Request], workers: list[Worker]) -> None:
        for task in tasks:
            worker = least_loaded(workers)
            task.crowded = worker.jobs >= worker.slots
            self.desk.assign(now, task, worker, "probed")

    def wake(self, now: float) -> None:
        super().wake(now)
        waiting = self.desk.waiting
        self._asked = {key: at for key, at in self._asked.items() if key in waiting.lines}
        for key in list(waiting.lines):
            self._attend(now, key)

    def surrender(self) -> list[Request]:
        waiting = self.desk.waiting.everything()
        for request in waiting:
            self.desk.waiting.remove(request)
        return super().surrender() + waiting

    def falls_back(self, pool: Pool) -> bool:
        """Whether a request for this pool may be sent without a token."""
        return bool(pool.awake) and not pool.strict and not self.desk.settings.strict

    def _go_without(self, now: float, request: Request, pool: Pool) -> bool:
        """There is no token: send the request, reject it, or let it wait and return True."""
        desk = self.desk
        if not request.attempts:
            desk.empty_queue += 1
        full = desk.waiting.size >= desk.settings.queue_limit
        pointless = self._patience.futile or self._crowding.harmless
        if (full or pool.degraded or pointless) and self.falls_back(pool):
            self._place_blind(now, request, pool)
            return False
        if not pool.workers and not desk.peers:
            desk.reject(request, NO_WORKER)
            return False
        if full and not request.attempts:
            desk.reject(request, QUEUE_FULL)
            return False
        request.keys = pool.keys
        request.since = request.arrived
        if request.attempts:
            desk.waiting.add_first(request)
        else:
            desk.waiting.add(request)
        if not pool.awake:
            self._waker.demand(now, pool)
        self.deadline = min(self.deadline, self._limit(request, pool))
        return True

    def _place_blind(self, now: float, request: Request, pool: Pool) -> None:
        worker = fewest_in_flight(self.desk.uniform, pool.awake, LAST_RESORT_SCAN)
        request.crowded = worker.in_flight >= worker.slots
        self.desk.assign(now, request, worker, "own_counts")
        if now >= self._next_blind_ask:
            # Tokens may have come free elsewhere, and only their arrival makes us wait again.
            self._next_blind_ask = now + self._patience.ask_interval()
            self._wants.ask(pool.keys, 1, 0.0, 0.0, self._hops)
            self._waker.demand(now, pool)

    def _ask(self, now: float, youngest: Request, count: int) -> None:
        oldest = self.desk.waiting.oldest(youngest.keys) or youngest
        self._wants.ask(youngest.keys, count, now - oldest.since, now - youngest.since, self._hops)
        for key in youngest.keys:
            self._asked[key] = now
        self.deadline = min(self.deadline, now + self._patience.ask_interval())

    def _limit(self, request: Request, pool: Pool) -> float:
        """When the request stops waiting."""
        wait = self.desk.settings.queue_timeout
        if not pool.workers:
            wait = min(wait, STRANGER_WAIT)
        elif self.falls_back(pool):
            wait = min(wait, self._patience.limit())
        return request.arrived + wait

    def _attend(self, now: float, key: str) -> None:
        """End the overdue waits of one line, and ask again for the rest."""
        desk = self.desk
        while True:
            request = desk.waiting.oldest([key])
            if request is None:
                return
            pool = desk.roster.pool_for(request)
            if pool.workers and pool.keys != request.keys:  # its key has moved on the ring
                desk.waiting.remove(request)
                self.place(now, request, pool)
                continue
            limit = self._limit(request, pool)
            if limit > now:
                break
            desk.waiting.remove(request)
            self._give_up(now, request, pool)
        self.deadline = min(self.deadline, limit)
        due = self._asked.get(key, 0.0) + self._patience.ask_interval()
        if due > now:
            self.deadline = min(self.deadline, due)
            return
        if not pool.awake or now - request.arrived > self._patience.limit():
            self._waker.demand(now, pool)
        self._ask(now, desk.waiting.newest([key]) or request, len(desk.waiting.lines[key]))

    def _give_up(self, now: float, request: Request, pool: Pool) -> None:
        if not pool.workers:
            self.desk.reject(request, NO_WORKER)
        elif not self.falls_back(pool):
            self.desk.reject(request, QUEUE_TIMEOUT)
        else:
            self._patience.ran_out()
            self._waker.demand(now, pool)
            self.probe(now, [request], sample(self.desk.uniform, pool.awake, self._d))
