"""The dispatcher's state machine, which takes each event to the part that it concerns.

After each event the driver acts on the requests in `decided`, whose attempts are `sent` or
`rejected`. It then sends `outbox`, clears both, and calls `wake` when `deadline` comes. Every
request that was sent must be ended with `finish`. Those in `revoked` have lost their slot at a
plain backend, so the driver cuts them, finishes them, and clears the list.
"""

from random import Random

from jiq_common import causes
from jiq_common.core.budgets.budgets import Budgets
from jiq_common.core.budgets.reservation import Reservation
from jiq_common.core.demand.demand import Demand
from jiq_common.core.dispatcher.backends import PlainBackends
from jiq_common.core.dispatcher.membership import Membership
from jiq_common.core.dispatcher.placing import Placing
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
from jiq_common.core.policies.base import Policy
from jiq_common.core.policies.registry import check_strict, make_policy
from jiq_common.core.scheduling.parts import Parts
from jiq_common.core.scheduling.wait_rule import WaitRule
from jiq_common.core.slots.iqueue import Token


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
        self._holds = parts.holds
        self._due = parts.table.due
        self._tokens = parts.tokens
        self._scheduler = parts.scheduler
        self._past_decisions: dict[tuple[str, str], int] = {}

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
        self.placing = Placing(parts, self.membership, self.backends, self.policy)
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
        self.placing.place(now, request)
        self._settle(now)

    def submit_batch(self, now: float, requests: list[Request]) -> None:
        """Tasks that share a pool are placed together."""
        self.requests += len(requests)
        self.placing.place_batch(now, requests)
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
            self.placing.count_out(now, request, worker, cause == causes.OK)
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
            self.placing.retry(now, request, worker, cause)
        else:
            attempt.state = states.FINISH[attempt.state]
        self._settle(now)
        return retried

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
            self.placing.place_pending(now)
        if self.queue.changed or self.queue.accounts.moved:
            self._scheduler.tell_peers(now)
        if self._due.deadline <= now:
            self.table.flush(now)
        if self.budgets.spending.unsettled:
            self.budgets.settle(now)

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
        self.policy = self.placing.policy = policy
        rule = self._scheduler.rule = policy if isinstance(policy, WaitRule) else None
        self._parts.wants.set_hops(0 if rule is None else rule.hops)
        self._tokens.wanted = policy.rule.placement != "none"
        self.prefixes.share(policy.shares_prefixes)
