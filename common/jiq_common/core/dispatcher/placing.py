"""Brings a request to the policy: when it arrives, after a failed attempt, or a denied claim."""

from collections.abc import Callable
from typing import Final

from jiq_common import causes
from jiq_common.core.dispatcher.backends import PlainBackends
from jiq_common.core.dispatcher.membership import Membership
from jiq_common.core.model import states
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import Worker
from jiq_common.core.policies.base import Policy, least_loaded_of_few
from jiq_common.core.scheduling.parts import Parts

MAX_RETRIES: Final = 256  # for one request, however many workers turn it away


class Placing:
    """It finds the request's pool, and takes the cases in which the policy has no choice."""

    def __init__(
        self, parts: Parts, membership: Membership, backends: PlainBackends, policy: Policy
    ) -> None:
        self.policy = policy
        # It hears of an error of the policy that no call of the driver's could raise.
        self.on_policy_error: Callable[[Exception], None] | None = None
        self._uniform = parts.rng.random
        self._pools = parts.pools
        self._workers = parts.pools.workers
        self._slots = parts.slots
        self._attempts = parts.attempts
        self._affinities = parts.affinities
        self._scheduler = parts.scheduler
        self._wants = parts.wants
        self._membership = membership
        self._backends = backends

    def place(self, now: float, request: Request) -> None:
        attempt, affinity = request.attempt, request.affinity
        if affinity is not None and self._affinities.place(now, request, affinity):
            return
        pool = self._pools.for_request(request)
        if pool.degraded and self._pools.needs_fallback(now, request, pool):
            if attempt.meter is not pool.meter and not request.slot_free:
                pool.meter.arrivals += 1  # so that its own pool is asked for a worker
            pool = self._pools.fall_back(request)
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
            self._attempts.assign(now, request, worker, "slot_free")
        else:
            self._attempts.reject(request, causes.NO_WORKER)  # a health check should not wait

    def place_batch(self, now: float, requests: list[Request]) -> None:
        groups: dict[tuple[str, str | None, int], list[Request]] = {}
        for request in requests:
            request.attempt.arrived = now
            request.attempt.pool = request.pool
            if request.slot_free or request.affinity is not None:
                self.place(now, request)
            else:
                groups.setdefault((request.pool, request.key, request.degree), []).append(request)
        for tasks in groups.values():
            pool = self._pools.for_request(tasks[0])
            pool.meter.arrivals += len(tasks)
            for task in tasks:
                task.attempt.meter = pool.meter
            if pool.workers and not (pool.degraded and any(task.fallback for task in tasks)):
                self.policy.place_batch(now, tasks, pool)
            else:
                for task in tasks:
                    self.place(now, task)

    def _may_borrow(self, request: Request) -> bool:
        """Whether a peer may lend the request a worker that this dispatcher has no link to."""
        if request.key is not None or request.attempt.tried:
            return False
        return self._wants.may_find_worker()

    def count_out(self, now: float, request: Request, worker: Worker, answered: bool) -> None:
        self._attempts.count_out(now, request, worker, answered)
        if worker.jobs > worker.in_flight and not self.policy.rule.report_load:
            worker.jobs -= 1
        if worker.plain and self._workers.get(worker.name) is not worker:
            self._backends.ended_at_removed(worker)

    def retry(self, now: float, request: Request, worker: Worker, cause: str) -> None:
        self._avoid(now, request, worker, cause)
        request.attempt.state = states.RETRY[request.attempt.state]
        if self._start_over(request):
            self.place(now, request)

    def _avoid(self, now: float, request: Request, worker: Worker, cause: str) -> None:
        """Steer a retry away from the worker at which the attempt has failed."""
        attempt = request.attempt
        refused = cause == causes.REFUSED
        if request.affinity is None and not (refused and (attempt.token or self.policy.waits)):
            attempt.tried = [*(attempt.tried or []), worker]
        elif refused and not attempt.token:  # it is full; a revoked token would not even say that
            self._pools.stats(attempt.pool).loads.measured(now, worker, worker.limit)

    def _start_over(self, request: Request) -> bool:
        """Clear the attempt for another. False if it has had too many, and is rejected instead."""
        attempt = request.attempt
        attempt.worker = None
        attempt.token = 0
        attempt.crowded = False
        attempt.meter.ended -= 1
        attempt.retries += 1
        if attempt.retries >= MAX_RETRIES:
            self._attempts.reject(request, causes.NO_WORKER)
        return attempt.retries < MAX_RETRIES

    def place_pending(self, now: float) -> None:
        slots, unplaced = self._slots, self._attempts.unplaced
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
            self.place(now, request)
        except Exception as error:  # a user's own policy
            if self.on_policy_error is not None:
                self.on_policy_error(error)
            self.fail_undecided([request])

    def _after_denial(self, now: float, request: Request) -> None:
        attempt = request.attempt
        attempt.state = states.DENY[attempt.state]
        worker, attempt.worker = attempt.worker, None
        if worker is not None:
            self.count_out(now, request, worker, False)
            self._membership.review(now, worker)
        if not request.cancelled and self._start_over(request):
            self._place_anew(now, request)

    def fail_undecided(self, requests: list[Request]) -> None:
        """The policy has raised an error. Reject the requests that it still had."""
        for request in requests:
            if request.attempt.state == states.CHOOSING:
                self._attempts.reject(request, causes.POLICY_FAILED)
