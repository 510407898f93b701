"""The start and the end of attempts, with all the counts that follow from them."""

from jiq_common.core.model import states
from jiq_common.core.model.pools import Pool, Pools
from jiq_common.core.model.request import Request
from jiq_common.core.model.worker import UNLIMITED, Standing, Worker
from jiq_common.core.prefixes.knowledge import Prefixes
from jiq_common.core.queue.accounts import Accounts
from jiq_common.core.scheduling.health import Health
from jiq_common.core.slots.slot import Slot
from jiq_common.core.slots.source import SlotSource
from jiq_common.core.structures.running import Count


class Attempts:
    """A policy ends its choice with `assign`. The request then goes to `decided`."""

    def __init__(
        self,
        pools: Pools,
        health: Health,
        slots: SlotSource,
        accounts: Accounts,
        prefixes: Prefixes,
        decided: list[Request],
    ) -> None:
        self.in_flight = 0
        self.reasons: dict[str, Count] = {}  # how workers were chosen, under the current policy
        self.rejections: dict[str, int] = {}  # by cause
        self.unplaced: list[Request] = []  # the core places these anew before the event ends
        self._pools = pools
        self._health = health
        self.slots = slots
        self._accounts = accounts
        self._prefixes = prefixes
        self._decided = decided

    def has_room(self, now: float, pool: Pool, worker: Worker) -> bool:
        if worker.limit != UNLIMITED and not self.slots.can_acquire(now):
            return False
        return pool.loads.has_room(now, worker)

    def assign(
        self, now: float, request: Request, worker: Worker, reason: str, slot: Slot | None = None
    ) -> None:
        attempt = request.attempt
        attempt.worker = worker
        attempt.reason = reason
        attempt.sent = now
        if not request.slot_free:
            worker.in_flight += 1
            worker.jobs += 1
            self.in_flight += 1
            meter = attempt.meter
            meter.in_flight += 1
            meter.offset -= now
            if request.prompt is not None:
                self._prefixes.sent(request, request.prompt, worker)
            if request.tenant or self._accounts.in_use:
                self._accounts.took_slot(now, request)
        times = self.reasons.get(reason)
        if times is None:
            times = self.reasons[reason] = Count()
        times.count += 1
        if worker.standing == Standing.WARMING and not self._health.admits(now, worker):
            self._pools.set_eligible(worker, False)
            self.slots.withhold(worker)
        self.slots.acquire(now, request, worker, slot)

    def count_out(self, now: float, request: Request, worker: Worker, answered: bool) -> None:
        """Undo what `assign` has counted."""
        if request.prompt is not None:
            if answered:
                self._prefixes.answered(now, request, worker)
            else:
                self._prefixes.withdraw(request)
        if self._accounts.in_use:
            self._accounts.freed_slot(now, request)
        worker.in_flight -= 1
        self.in_flight -= 1
        meter = request.attempt.meter
        meter.in_flight -= 1
        meter.ended += 1
        meter.offset += now

    def reject(self, request: Request, cause: str) -> None:
        attempt = request.attempt
        attempt.state = states.REJECT[attempt.state]
        attempt.rejection = cause
        self.rejections[cause] = self.rejections.get(cause, 0) + 1
        self._decided.append(request)
