"""Passive health: ejecting workers that fail, and easing workers in."""

from typing import Final

from jiq_common.core.roster import Roster
from jiq_common.core.settings import DispatcherSettings
from jiq_common.core.worker_view import EVERYONE, Worker

UNREACHABLE_PAUSE: Final = 1.0
MAX_EJECT_TIME: Final = 300.0


class Health:
    """Changes a worker's standing. The caller then asks admits() and acts on the answer."""

    def __init__(self, settings: DispatcherSettings, roster: Roster) -> None:
        self.settings = settings
        self.ejections = 0
        self._roster = roster
        self._watched: dict[Worker, None] = {}
        self._first_join = -1.0
        self._typical_in_flight = 0.0

    def admits(self, now: float, worker: Worker) -> bool:
        if worker.benched_until or worker.drained or not worker.available:
            return False
        if not (worker.linked or worker.static or worker.guest):
            return False
        return worker.warming_since < 0 or worker.in_flight < self._allowance(now, worker)

    def joined(self, now: float, worker: Worker) -> None:
        # Workers that join as this dispatcher starts are not new: the dispatcher is.
        if self._first_join < 0:
            self._first_join = now
        if now - self._first_join > self.settings.slow_start:
            self._warm_up(now, worker)

    def unreachable(self, now: float, worker: Worker) -> None:
        worker.benched_until = max(worker.benched_until, now + UNREACHABLE_PAUSE)
        self._watched[worker] = None

    def succeeded(self, worker: Worker) -> None:
        worker.failures = 0
        if worker.warming_since < 0 and not worker.ejected:
            worker.ejections = 0

    def failed(self, now: float, worker: Worker) -> None:
        worker.failures += 1
        limit = self.settings.eject_after
        if worker.ejected or not 0 < limit <= worker.failures:
            return
        if not self._can_spare(worker, counting_warming=False):
            return
        # `failures` stays, so a worker that comes back still broken costs one request.
        pause = self.settings.eject_time * float(1 << min(worker.ejections, 16))
        worker.benched_until = now + min(pause, max(MAX_EJECT_TIME, self.settings.eject_time))
        worker.ejected = True
        worker.ejections += 1
        worker.warming_since = -1.0
        self.ejections += 1
        self._watched[worker] = None

    def beat(self, now: float, in_flight: int) -> list[Worker]:
        """The workers whose standing may have changed with time."""
        self._typical_in_flight = in_flight / max(len(self._roster.workers), 1)
        watched = list(self._watched)
        for worker in watched:
            if 0 < worker.benched_until <= now:
                worker.benched_until = 0.0
                if worker.ejected:
                    worker.ejected = False
                    self._warm_up(now, worker)
            if now - worker.warming_since >= self.settings.slow_start:
                worker.warming_since = -1.0
            if worker.warming_since < 0 and not worker.benched_until:
                del self._watched[worker]
        return watched

    def forget(self, worker: Worker) -> None:
        self._watched.pop(worker, None)

    def _warm_up(self, now: float, worker: Worker) -> None:
        if self.settings.slow_start > 0 and self._can_spare(worker, counting_warming=True):
            worker.warming_since = now
            self._watched[worker] = None

    def _allowance(self, now: float, worker: Worker) -> float:
        """Requests in flight from this dispatcher: from one up to a full share."""
        progress = (now - worker.warming_since) / max(self.settings.slow_start, 1e-9)
        return max(1.0, progress * max(float(worker.slots), 2 * self._typical_in_flight))

    def _can_spare(self, worker: Worker, counting_warming: bool) -> bool:
        for label in [EVERYONE, *worker.labels]:
            pool = [
                other
                for other in self._roster.labelled(label)
                if other is not worker and other.available and (other.linked or other.static)
            ]
            out = [
                other
                for other in pool
                if other.ejected or (counting_warming and other.warming_since >= 0)
            ]
            if len(out) + 1 > self.settings.eject_share * (len(pool) + 1):
                return False
        return True
