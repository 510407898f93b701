"""How one processor shares its time among jobs.

The driver calls finish_due() before add() or remove() and whenever `deadline` comes. Work is
accounted from the deadlines, not from when the driver woke, so late timers do not add up.
"""

from collections import deque
from heapq import heapify, heappop, heappush
from typing import Final

from jiq_common.core.job import Job
from jiq_common.core.timing import NEVER
from jiq_common.errors import UsageError, unknown_name

DISCIPLINES: Final = ("ps", "fifo", "rr", "srpt", "spt")


class Processor:
    def __init__(self, speed: float) -> None:
        self.deadline = NEVER
        self._speed = speed

    def add(self, now: float, job: Job) -> None:
        raise NotImplementedError

    def remove(self, now: float, job: Job) -> None:
        """Drop an unfinished job."""
        raise NotImplementedError

    def step(self) -> Job | None:
        """Do what is due at `deadline`, and return the job that this finishes, if any."""
        raise NotImplementedError

    def finish_due(self, now: float) -> list[Job]:
        finished: list[Job] = []
        while self.deadline <= now:
            job = self.step()
            if job is not None:
                finished.append(job)
        return finished


class ProcessorSharing(Processor):
    """All jobs progress alike, so one virtual clock of work per job orders their ends."""

    def __init__(self, speed: float) -> None:
        super().__init__(speed)
        self._ends: list[tuple[float, int, Job]] = []
        self._virtual = 0.0
        self._updated = 0.0
        self._added = 0

    def add(self, now: float, job: Job) -> None:
        self._advance(now)
        self._added += 1
        heappush(self._ends, (self._virtual + job.size, self._added, job))
        self._plan()

    def remove(self, now: float, job: Job) -> None:
        self._advance(now)
        self._ends = [entry for entry in self._ends if entry[2] is not job]
        heapify(self._ends)
        self._plan()

    def step(self) -> Job | None:
        self._virtual, _, job = heappop(self._ends)
        self._updated = self.deadline
        self._plan()
        return job

    def _advance(self, now: float) -> None:
        if self._ends:
            self._virtual += (now - self._updated) * self._speed / len(self._ends)
        else:
            self._virtual = 0.0
        self._updated = now

    def _plan(self) -> None:
        if self._ends:
            left = max(self._ends[0][0] - self._virtual, 0.0)
            self.deadline = self._updated + left * len(self._ends) / self._speed
        else:
            self.deadline = NEVER


class RoundRobin(Processor):
    """Jobs take turns of one quantum. With an endless quantum this is FIFO."""

    def __init__(self, speed: float, quantum: float) -> None:
        super().__init__(speed)
        self._quantum = quantum
        self._running: Job | None = None
        self._waiting: deque[Job] = deque()

    def add(self, now: float, job: Job) -> None:
        if self._running is None:
            self._run(now, job)
        else:
            self._waiting.append(job)

    def remove(self, now: float, job: Job) -> None:
        if job is self._running:
            self._run_next(now)
        elif job in self._waiting:
            self._waiting.remove(job)

    def step(self) -> Job | None:
        job = self._running
        if job is not None and job.size - job.served > self._quantum * self._speed:
            job.served += self._quantum * self._speed
            self._waiting.append(job)
            job = None
        self._run_next(self.deadline)
        return job

    def _run(self, now: float, job: Job) -> None:
        self._running = job
        self.deadline = now + min((job.size - job.served) / self._speed, self._quantum)

    def _run_next(self, now: float) -> None:
        if self._waiting:
            self._run(now, self._waiting.popleft())
        else:
            self._running = None
            self.deadline = NEVER


class SmallestFirst(Processor):
    """Preemptive, by estimated remaining size (SRPT) or estimated total size (SPT).

    With `guard`, a job that outruns its estimate has the estimate doubled. It then sinks behind
    honest jobs of the size that it has proved to have, and cannot block the worker.
    """

    def __init__(self, speed: float, by_remaining: bool, guard: bool) -> None:
        super().__init__(speed)
        self._by_remaining = by_remaining
        self._guard = guard
        self._running: Job | None = None
        self._started = 0.0
        self._waiting: list[tuple[float, int, Job]] = []
        self._added = 0

    def add(self, now: float, job: Job) -> None:
        if self._guard:
            job.estimate = max(job.estimate, 1e-6)  # zero would never double
        self._preempt(now)
        self._enqueue(job)
        self._run_next(now)

    def remove(self, now: float, job: Job) -> None:
        self._preempt(now)
        self._waiting = [entry for entry in self._waiting if entry[2] is not job]
        heapify(self._waiting)
        self._run_next(now)

    def step(self) -> Job | None:
        job = self._running
        if job is not None and self._stop(job) < job.size:
            job.served = job.estimate
            job.estimate *= 2
            self._enqueue(job)
            job = None
        self._run_next(self.deadline)
        return job

    def _stop(self, job: Job) -> float:
        return min(job.size, job.estimate) if self._guard else job.size

    def _preempt(self, now: float) -> None:
        job = self._running
        if job is not None:
            job.served += (now - self._started) * self._speed
            # Ahead of its equals, or jobs of one size would keep displacing each other.
            heappush(self._waiting, (self._rank(job), -self._count(), job))

    def _enqueue(self, job: Job) -> None:
        heappush(self._waiting, (self._rank(job), self._count(), job))

    def _count(self) -> int:
        self._added += 1
        return self._added

    def _rank(self, job: Job) -> float:
        return job.estimate - job.served if self._by_remaining else job.estimate

    def _run_next(self, now: float) -> None:
        self._running = None
        self.deadline = NEVER
        if self._waiting:
            job = self._running = heappop(self._waiting)[2]
            self._started = now
            self.deadline = now + max(self._stop(job) - job.served, 0.0) / self._speed


def make_processor(
    discipline: str, speed: float = 1.0, quantum: float = 0.01, guard: bool = False
) -> Processor:
    if not 0 < speed < NEVER:
        raise UsageError(f"speed must be above 0, not {speed:g}")
    if discipline == "ps":
        return ProcessorSharing(speed)
    if discipline == "fifo":
        return RoundRobin(speed, NEVER)
    if discipline == "rr":
        if not quantum >= 1e-6:
            raise UsageError(f"the quantum must be at least 1us, not {quantum:g}s")
        return RoundRobin(speed, quantum)
    if discipline in ("srpt", "spt"):
        return SmallestFirst(speed, discipline == "srpt", guard)
    raise unknown_name("discipline", discipline, DISCIPLINES)
