"""The dispatcher's state machine, which takes each event to the part that it concerns.

After each event the driver acts on the requests in `decided`, whose attempts are `sent` or
`rejected`. It then sends `outbox`, clears both, and calls `wake` when `deadline` comes. Every
request that was sent must be ended with `finish`. Those in `revoked` have lost their slot at a
plain backend, so the driver cuts them, finishes them, and clears the list.
"""

from collections.abc import Callable
from random import Random
from typing import Final

from jiq_common import causes
from jiq_common.core.budgets.budgets import Budgets
from jiq_common.core.budgets.reservation import Reservation
from jiq_common.core.demand.demand import Demand
from jiq_common.core.dispatcher.backends import PlainBackends
from jiq_common.core.dispatcher.membership import Membership
from jiq_common.core.dispatcher.retries import Retries
from jiq_common.core.messages import (
    BetweenPeers,
    Drain,
    Grant,
    Hello,
    Idle,
    Load,
    Message,
    QueueLength,
    QueueProbe,
    Slots,
    Status,
    Withdraw,
)
from jiq_common.core.model import states
from jiq_common.core.model.request import Request
from jiq_common.core.model.settings import DispatcherSettings
from jiq_common.core.model.tenant import Tenant
from jiq_common.core.model.worker import Worker
from jiq_common.core.policies.base import Policy, least_loaded_of_few
from jiq_common.core.policies.registry import check_strict, make_policy
from jiq_common.core.scheduling.parts import Parts
from jiq_common.core.scheduling.wait_rule import WaitRule
from jiq_common.core.slots.iqueue import Token

MAX_RETRIES: Final = 256  # for one request, however many workers turn it away


class DispatcherCore:
    """It serves workers that have an agent or, if `plain`, the plain backends in `backends`.

    By `incarnation` the peers tell this start of the dispatcher from its others.
    """

    def __init__(
        self,
        name: str,
        policy: str,
        settings: DispatcherSettings,
        rng: Random,
        plain: bool = False,
        incarnation: int = 1,
    ) -> None:
        self.name = name
        self.requests = 0
        self._parts = parts = Parts(name, settings, rng, plain, incarnation)
        self._uniform = rng.random
        self._holds = parts.holds
        self._due = parts.table.due
        self._tokens = parts.tokens
        self._scheduler = parts.scheduler
        self._past_decisions: dict[tuple[str, str], int] = {}
        # It hears of an error of the policy that no call of the driver's could raise.
        self.on_policy_error: Callable[[Exception], None] | None = None

        # The driver empties these after each event.
        self.decided = parts.decided
        self.outbox = parts.outbox
        self.revoked = parts.slots.revoked

        # The driver may read these, for its metrics and its admin API.
        self.pools = parts.pools
        self.workers = parts.pools.workers
        self.health = parts.health
        self.queue = parts.queue
        self.iqueue = parts.iqueue
        self.slots = parts.slots
        self.peers = parts.peers
        self.table = parts.table
        self.attempts = parts.attempts
        self.probes = parts.probes
        self.prefixes = parts.prefixes
        self.affinities = parts.affinities
        self.tenants: dict[str, Tenant] = {}
        self.budgets = Budgets(parts.peers, parts.table)
        self.retries = Retries(settings)
        self.demand = Demand(parts.pools, parts.queue, parts.peers, parts.table)
        self.membership = Membership(parts)
        self.backends = PlainBackends(parts, self.membership, self._settle)
        if not plain:
            self.peers.subscribe(self.membership, Grant)

        self.policy = make_policy(policy, parts)
        check_strict(settings.strict, self.policy.name, self.policy.waits)
        self._adopt(self.policy)
        self.backends.set_strict(settings.strict)

    @property
    def deadline(self) -> float:
        holds, queue = self._holds.deadline, self.queue.deadline
        soonest = holds if holds < queue else queue
        if self.budgets.deadline < soonest:
            soonest = self.budgets.deadline
        return soonest if soonest < self._due.deadline else self._due.deadline

    # Requests

    def limit_wait(self, now: float, request: Request, reservation: Reservation) -> None:
        """It waits for one of its tenant's slots within the limits of the queue."""
        limits = self._parts.limits
        held = not limits.settings.strict
        reservation.queue_limit = limits.most_waiting(request, held)
        reservation.deadline = now + limits.timeout(request, held)

    def submit(self, now: float, request: Request) -> None:
        self.requests += 1
        attempt = request.attempt
        attempt.arrived = now
        attempt.pool = request.pool
        self._place(now, request)
        self._settle(now)

    def submit_batch(self, now: float, requests: list[Request]) -> None:
        """Tasks that share a pool are placed together."""
        self.requests += len(requests)
        groups: dict[tuple[str, str | None, int], list[Request]] = {}
        for request in requests:
            request.attempt.arrived = now
            request.attempt.pool = request.pool
            if request.slot_free or request.affinity is not None:
                self._place(now, request)
            else:
                groups.setdefault((request.pool, request.key, request.degree), []).append(request)
        for tasks in groups.values():
            pool = self.pools.for_request(tasks[0])
            pool.meter.arrivals += len(tasks)
            for task in tasks:
                task.attempt.meter = pool.meter
            if pool.workers and not (pool.degraded and any(task.fallback for task in tasks)):
                self.policy.place_batch(now, tasks, pool)
            else:
                for task in tasks:
                    self._place(now, task)
        self._settle(now)

    def cancel(self, now: float, request: Request) -> None:
        """The client has left. A request that has no worker yet will get none."""
        attempt = request.attempt
        if attempt.state == states.QUEUED:
            self.queue.remove(now, request)
        elif attempt.state == states.RESERVING:
            self.slots.abort(now, request)
        if attempt.state in states.CANCEL:
            attempt.state = states.CANCEL[attempt.state]
        self._settle(now)

    def fail_undecided(self, requests: list[Request]) -> None:
        """The policy has raised an error. Reject the requests that it still had."""
        for request in requests:
            if request.attempt.state == states.CHOOSING:
                self.attempts.reject(request, causes.POLICY_FAILED)

    def first_token(self, now: float, request: Request) -> None:
        """The answer to a prompt has begun, so its worker has read it."""
        self.prefixes.first_token(now, request)
        if request.attempt.worker is not None and not request.attempt.tokens:
            self.backends.learned.first_token(now, request, request.attempt.worker)

    def finish(
        self,
        now: float,
        request: Request,
        cause: str,
        retry_after: float = 0.0,
        replayable: bool = True,
        moves: bool = False,
    ) -> bool:
        """End an attempt. True if the request is tried again, and so will be decided anew.

        A request is `replayable` if all of it can be sent again and its client has no answer yet.
        One that `moves` has been granted another attempt, whatever its client has.
        """
        attempt = request.attempt
        worker = attempt.worker
        if worker is None:
            return False
        worker.served += 1
        if not request.slot_free:
            self._count_out(now, request, worker, cause == causes.OK)
        self.slots.release(now, request, worker, cause)
        if request.affinity is not None:
            self.affinities.ended(request, request.affinity, cause)
        retried = False
        if cause == causes.OK:
            self.membership.succeeded(now, request, worker)
            rule = self._scheduler.rule
            if rule is not None and not request.slot_free:
                rule.on_served(now, request, worker)
        else:
            self.membership.failed(now, request, worker, cause, retry_after)
            retried = not request.cancelled and (
                (replayable and self.retries.allow(request, cause, self.requests)) or moves
            )
        if retried:
            self._avoid(now, request, worker, cause)
            attempt.state = states.RETRY[attempt.state]
            if self._start_over(request):
                self._place(now, request)
        else:
            attempt.state = states.FINISH[attempt.state]
        self._settle(now)
        return retried

    def _place(self, now: float, request: Request) -> None:
        attempt, affinity = request.attempt, request.affinity
        if affinity is not None and self.affinities.place(now, request, affinity):
            return
        pool = self.pools.for_request(request)
        if pool.degraded and self.pools.needs_fallback(now, request, pool):
            if attempt.meter is not pool.meter and not request.slot_free:
                pool.meter.arrivals += 1  # so that its own pool is asked for a worker
            pool = self.pools.fall_back(request)
        if not request.slot_free:
            if attempt.meter is not pool.meter:
                attempt.meter = pool.meter
                pool.meter.arrivals += 1
            if pool.workers or self._may_borrow(request):
                self.policy.place(now, request, pool)
            else:
                self._scheduler.strand(now, request, pool)
        elif pool.workers:
            worker = least_loaded_of_few(self._uniform, pool.awake or pool.workers, 2)
            self.attempts.assign(now, request, worker, "slot_free")
        else:
            self.attempts.reject(request, causes.NO_WORKER)  # a health check should not wait

    def _may_borrow(self, request: Request) -> bool:
        """Whether a peer may lend the request a worker that this dispatcher has no link to."""
        if request.key is not None or request.attempt.tried:
            return False
        return self._parts.wants.may_find_worker()

    def _count_out(self, now: float, request: Request, worker: Worker, answered: bool) -> None:
        self.attempts.count_out(now, request, worker, answered)
        if worker.jobs > worker.in_flight and not self.policy.rule.report_load:
            worker.jobs -= 1
        if worker.plain and self.workers.get(worker.name) is not worker:
            self.backends.ended_at_removed(worker)

    def _avoid(self, now: float, request: Request, worker: Worker, cause: str) -> None:
        """Steer a retry away from the worker at which the attempt has failed."""
        attempt = request.attempt
        refused = cause == causes.REFUSED
        if request.affinity is None and not (refused and (attempt.token or self.policy.waits)):
            attempt.tried = [*(attempt.tried or []), worker]
        elif refused and not attempt.token:  # it is full; a revoked token would not even say that
            self.pools.stats(attempt.pool).loads.measured(now, worker, worker.limit)

    def _start_over(self, request: Request) -> bool:
        """Clear the attempt for another. False if it has had too many, and is rejected instead."""
        attempt = request.attempt
        attempt.worker = None
        attempt.token = 0
        attempt.crowded = False
        attempt.meter.ended -= 1
        attempt.retries += 1
        if attempt.retries >= MAX_RETRIES:
            self.attempts.reject(request, causes.NO_WORKER)
        return attempt.retries < MAX_RETRIES

    # Workers and peers

    def worker_joined(self, now: float, hello: Hello) -> None:
        self.outbox.append((hello.name, self.policy.rule))
        self.membership.join(now, hello)

    def worker_lost(self, now: float, name: str) -> None:
        self.membership.lose(now, name)

    def drain(self, now: float, name: str, draining: bool) -> bool:
        """Take a worker out of service or put it back. False if there is no way to reach it."""
        worker = self.workers.get(name)
        if worker is None or not (worker.plain or worker.linked):
            return False
        if worker.linked:
            self.outbox.append((name, Drain(draining)))
        else:
            self.backends.drain(now, name, draining)
        return True

    def peer_joined(self, now: float, name: str) -> None:
        self.backends.describe()
        self.table.flush(now)
        self.peers.join(now, name)
        self._settle(now)

    def peer_lost(self, now: float, name: str) -> None:
        self.peers.lose(now, name)
        self._settle(now)

    def receive(self, now: float, link: str, message: Message) -> None:
        if isinstance(message, Load):
            self._receive_load(now, link, message)
        elif isinstance(message, BetweenPeers):
            self.peers.receive(now, link, message)
        else:
            worker = self.workers.get(link)
            if worker is not None and worker.linked:
                self._receive_from_worker(now, worker, message)
        self._settle(now)

    def _receive_load(self, now: float, link: str, load: Load) -> None:
        worker = self.probes.next_to_answer()  # among many workers, a look-up misses the cache
        if worker is None or worker.name != link or not worker.linked:
            worker = self.workers.get(link)
            if worker is None or not worker.linked:
                return
        worker.jobs = load.jobs
        if load.round:
            self.probes.receive(now, worker, load)
        else:
            self.policy.on_load(now, worker, load)

    def _receive_from_worker(self, now: float, worker: Worker, message: Message) -> None:
        if isinstance(message, Idle):
            worker.jobs = message.jobs
            spare = (message.spare or message.jobs > 0) and self.policy.waits
            self._tokens.receive(now, Token(now, worker, message.serial, spare))
        elif isinstance(message, QueueProbe):
            self.outbox.append((worker.name, QueueLength(message.serial, self.iqueue.size)))
        elif isinstance(message, Status):
            self.membership.reported(now, worker, message)
        elif isinstance(message, Withdraw):
            self.iqueue.discard(worker, message.serials)
        elif isinstance(message, Slots):
            self.membership.resized(now, worker, message)

    # Time

    def wake(self, now: float) -> None:
        if self._holds.deadline <= now:
            self._holds.wake(now)
        if self.queue.deadline <= now:
            self._parts.timeouts.wake(now)
        if self.budgets.deadline <= now:
            self.budgets.wake(now)
        self._settle(now)

    def beat(self, now: float) -> None:
        self.retries.beat()
        self._parts.limits.beat(now)
        self.membership.check(now)
        self._tokens.vouch()
        self.backends.describe()
        self.prefixes.placements.beat(self.workers)
        self.demand.beat(now)
        self.peers.beat(now)
        self._settle(now)

    def learn(self, now: float) -> None:
        """This is the part of a beat in which slots are learned, for a driver with no others."""
        self.backends.learned.beat(now)
        self._settle(now)

    def _settle(self, now: float) -> None:
        """Every event ends here, so that no slot stays free while a request waits for it."""
        if self.slots.unsettled or self.attempts.unplaced:
            self._place_pending(now)
        if self.queue.changed or self.queue.accounts.moved:
            self._scheduler.tell_peers(now)
        if self._due.deadline <= now:
            self.table.flush(now)
        if self.budgets.spending.unsettled:
            self.budgets.settle(now)

    def _place_pending(self, now: float) -> None:
        slots, unplaced = self.slots, self.attempts.unplaced
        while True:
            if slots.denied:
                self._after_denial(now, slots.denied.pop(0))
            elif unplaced:
                self._place_anew(now, unplaced.pop(0))
            elif not slots.pass_on(now):
                return

    def _place_anew(self, now: float, request: Request) -> None:
        """The event is not this request's own, so no caller could answer for an error."""
        try:
            self._place(now, request)
        except Exception as error:  # a user's own policy
            if self.on_policy_error is not None:
                self.on_policy_error(error)
            self.fail_undecided([request])

    def _after_denial(self, now: float, request: Request) -> None:
        attempt = request.attempt
        attempt.state = states.DENY[attempt.state]
        worker, attempt.worker = attempt.worker, None
        if worker is not None:
            self._count_out(now, request, worker, False)
            self.membership.review(now, worker)
        if not request.cancelled and self._start_over(request):
            self._place_anew(now, request)

    # Settings and the policy

    def configure(self, now: float, policy: str, settings: DispatcherSettings) -> None:
        """Take new settings and a policy, or raise UsageError and change nothing."""
        successor = self.policy if policy == self.policy.spec else make_policy(policy, self._parts)
        check_strict(settings.strict, successor.name, successor.waits)
        self.health.settings = self._parts.limits.settings = self.retries.settings = settings
        self.probes.timeout = settings.probe_timeout
        self.backends.set_strict(settings.strict)
        if successor is self.policy:
            self.queue.look_at(now)
            self.wake(now)
            return
        undecided = self.queue.everything()
        for request in undecided:
            self.queue.remove(now, request)
        self._settle(now)
        self._past_decisions = self.decisions()
        self.attempts.reasons.clear()
        if successor.rule != self.policy.rule:
            self.iqueue.clear()
            for worker in self.workers.values():
                if worker.linked:
                    self.outbox.append((worker.name, successor.rule))
        self.attempts.unplaced += undecided + self._holds.abandon()
        self._adopt(successor)
        self._settle(now)

    def set_tenants(self, now: float, tenants: dict[str, Tenant]) -> None:
        self.tenants = tenants
        weights = {name: each.weight for name, each in tenants.items() if each.weight != 1}
        self.queue.accounts.set_weights(now, weights)
        self.budgets.configure(now, tenants)
        self._settle(now)

    def set_policy(self, now: float, policy: str) -> None:
        self.configure(now, policy, self.health.settings)

    def decisions(self) -> dict[tuple[str, str], int]:
        """How many workers each policy has chosen, for each reason."""
        counts = dict(self._past_decisions)
        for reason, times in self.attempts.reasons.items():
            key = (self.policy.name, reason)
            counts[key] = counts.get(key, 0) + times.count
        return counts

    def _adopt(self, policy: Policy) -> None:
        self.policy = policy
        rule = self._scheduler.rule = policy if isinstance(policy, WaitRule) else None
        self._parts.wants.set_hops(0 if rule is None else rule.hops)
        self._tokens.wanted = policy.rule.placement != "none"
        self.prefixes.share(policy.shares_prefixes)
